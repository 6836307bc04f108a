"""The entry points of the Bayesian side."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from bayes_sae import compat, priors
from bayes_sae.draws import Chains, batch_labels, convergence, inference_data, warn_of_chains
from bayes_sae.errors import ConvergenceWarning, DataWarning, InputError, choose, name_areas, warn
from bayes_sae.families import family_of
from bayes_sae.mixture import Mixture, Moments, draw_parameters, moments
from bayes_sae.models.base import Model, Parameters, check_model
from bayes_sae.options import Sampling, settle_seed
from bayes_sae.posterior import Posterior, Source
from bayes_sae.priors import PriorLike, ScaledPrior
from bayes_sae.user_draws import from_draws

__all__ = ["ENGINES", "build", "fit", "from_draws", "integrate", "scale_prior"]

_INDEPENDENT_CHAINS, _INDEPENDENT_DRAWS = 4, 1000

#: An engine's mixture and its moments, a function that gives its draws, and its diagnostics.
Outcome = tuple[Mixture, Moments, Callable[[], Chains], dict[str, Any]]


def scale_prior(model: Model, prior: PriorLike) -> ScaledPrior:
    """Settle a prior's default and scales for this model, or refuse it."""
    check_model(model)
    return family_of(model).scale_prior(model, priors.parse(prior))


def integrate(
    model: Model, data: np.ndarray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    """The exact engine on a batch of data sets."""
    return import_module(f"bayes_sae.exact.{model.family}").integrate(model, data, prior, rng)


def _exact(
    model: Model, prior: ScaledPrior, settings: Sampling, rng: np.random.Generator
) -> Outcome:
    mixture = integrate(model, model.data, prior, rng)
    if np.isnan(mixture.weights).any():
        raise InputError("The exact engine could not integrate this posterior. Use engine='pymc'.")

    @cache
    def chains() -> Chains:
        drawn = draw_parameters(mixture, _INDEPENDENT_CHAINS * _INDEPENDENT_DRAWS, rng)
        return Chains.cut(drawn, _INDEPENDENT_CHAINS)

    return mixture, moments(mixture), chains, {"nodes": mixture.weights.shape[1], "divergences": 0}


def _pymc(
    model: Model, prior: ScaledPrior, settings: Sampling, rng: np.random.Generator
) -> Outcome:
    run = compat.load("bayes_sae.pymc.sampler").sample(model, prior, settings, rng)
    chains = run.chains
    diagnostics = {
        "chains": chains.shape[0],
        "draws": chains.shape[1],
        "divergences": int(chains.statistics["diverging"].sum()),
        **convergence(np.concatenate([chains.coefficients, chains.dispersion], axis=2)),
    }
    warn_of_chains(diagnostics)
    return run.mixture, run.moments, lambda: chains, diagnostics


ENGINES = {"pymc": _pymc, "exact": _exact}


def fit(
    model: Model,
    engine: str = "pymc",
    prior: PriorLike = None,
    seed: int | None = None,
    *,
    draws: int | None = Sampling.draws,
    tune: int = Sampling.tune,
    chains: int = Sampling.chains,
    accuracy: float = Sampling.accuracy,
    max_draws: int = Sampling.max_draws,
    target_accept: float = Sampling.target_accept,
    progress: bool = Sampling.progress,
) -> Posterior:
    """Fit a model by full Bayes.

    Args:
        model: Any model of this package.
        engine: ``"pymc"`` samples; ``"exact"`` integrates numerically and is much faster.
        prior: A name, an object from ``bayes_sae.priors``, or None for the model's default.
        seed: Makes the result repeatable. One is chosen and recorded if none is given.
        draws: Draws for each chain. By default the sampler runs until ``accuracy`` is met.
        tune: Warm-up steps for each chain.
        chains: The number of chains.
        accuracy: The largest Monte Carlo error allowed in a variance, as a share of it.
        max_draws: The cap on each chain's draws. Reaching it gives a warning.
        target_accept: The sampler's acceptance rate. Raise it if there are divergences.
        progress: Show the sampler's progress on standard error.
    """
    run = choose(engine, ENGINES, "engine")
    settings = Sampling(draws, tune, chains, accuracy, max_draws, target_accept, progress)
    scaled, seed = scale_prior(model, prior), settle_seed(seed)
    mixture, summary, get_chains, diagnostics = run(
        model, scaled, settings, np.random.default_rng([seed, 0])
    )
    family, name = family_of(model), priors.spell(scaled.prior)

    def remix(parameters: Parameters) -> Mixture:
        return family.mix_draws(model, scaled, parameters, batch_labels(1, len(parameters)))

    def idata() -> Any:
        attributes = {"engine": engine, "prior": scaled.description}
        tilted, rng = None if mixture.tilt is None else remix, np.random.default_rng([seed, 1])
        return inference_data(model, get_chains(), tilted, rng, attributes)

    infinite = family.infinite_moments(mixture, scaled)
    if infinite[1].any():
        warn(
            f"Under the {name} prior the posterior variance of "
            f"{name_areas(model.areas[infinite[1]])} is infinite"
            f"{', and the mean does not exist' if infinite[0].any() else ''}: too few areas are "
            "sampled to bound it. The intervals hold. A prior with a lighter tail, such as "
            "'half-normal' with a modest scale, gives finite values.",
            DataWarning,
        )
    error = summary.largest_relative_mcse(~infinite[1])
    if error > accuracy and (draws is None or engine == "exact"):
        cure = (
            "Raise max_draws, or use engine='exact'." if engine == "pymc" else "Use engine='pymc'."
        )
        warn(
            f"The Monte Carlo error of a posterior variance is still {error:.2%} of it, above the "
            f"target of {accuracy:.2%}. {cure}",
            ConvergenceWarning,
        )
    source = Source(
        engine, name, scaled.description, seed, diagnostics, idata, lambda: get_chains().flat()
    )
    return Posterior(mixture, summary, source, infinite)


def build(model: Model, prior: PriorLike = None) -> Any:
    """The ``pm.Model`` that the PyMC engine samples, to inspect or extend.

    The area effects are integrated out. ``theta_mean`` and ``theta_variance`` are each target's
    moments given the parameters, from which ``from_draws`` summarises any trace of the model.
    The matching prior differs by area, so no one graph holds it: it gives the uniform prior's
    graph, whose draws ``fit`` reweights.
    """
    scaled = scale_prior(model, prior)
    if isinstance(scaled.prior, priors.Matching):
        warn(
            "The matching prior differs by area, so this graph has the uniform prior. "
            "bayes_sae.fit(model, prior='matching') reweights its draws for each area.",
            DataWarning,
        )
    return compat.load("bayes_sae.pymc.sampler").build(model, scaled)
