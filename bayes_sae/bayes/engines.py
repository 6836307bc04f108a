"""The entry points of the Bayesian side."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sae.bayes import compat, priors
from bayes_sae.bayes.draws import Chains, batch_labels, convergence, inference_data, warn_of_chains
from bayes_sae.bayes.family import family_of
from bayes_sae.bayes.mixture import Mixture, Moments, draw_parameters, moments
from bayes_sae.bayes.posterior import Posterior, Source
from bayes_sae.bayes.priors import PriorLike, ScaledPrior
from bayes_sae.core.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    choose,
    name_areas,
    warn,
)
from bayes_sae.core.options import Sampling, settle_seed
from bayes_sae.models.base import Model, Parameters, check_model

_INDEPENDENT_CHAINS, _INDEPENDENT_DRAWS = 4, 1000


@dataclass(frozen=True)
class _Run:
    """What an engine found, and the draws that are made from it when they are first wanted."""

    engine: str
    prior: ScaledPrior
    seed: int
    rng: np.random.Generator
    mixture: Mixture
    sampled: Chains | None

    @cached_property
    def chains(self) -> Chains:
        if self.sampled is not None:
            return self.sampled
        drawn = draw_parameters(self.mixture, _INDEPENDENT_CHAINS * _INDEPENDENT_DRAWS, self.rng)
        return Chains.cut(drawn, _INDEPENDENT_CHAINS)

    def parameters(self) -> Parameters:
        return self.chains.flat()

    def _remix(self, draws: Parameters) -> Mixture:
        model = self.mixture.model
        return family_of(model).mix_draws(model, self.prior, draws, batch_labels(1, len(draws)))

    def idata(self) -> Any:
        attributes = {"engine": self.engine, "prior": self.prior.description}
        remix = None if self.mixture.tilt is None else self._remix
        rng = np.random.default_rng([self.seed, 1])
        return inference_data(self.mixture.model, self.chains, remix, rng, attributes)


#: An engine's mixture and its moments, any chains that it ran, and its diagnostics.
Outcome = tuple[Mixture, Moments, Chains | None, dict[str, Any]]


def scale_prior(model: Model, prior: PriorLike) -> ScaledPrior:
    """Settle a prior's default and scales for this model, or refuse it."""
    check_model(model)
    return family_of(model).scale_prior(model, priors.parse(prior))


def integrate(
    model: Model, data: np.ndarray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    """The exact engine on a batch of data sets."""
    return family_of(model).integrate(model, data, prior, rng)


def _sampler() -> Any:
    with compat.quiet():
        from bayes_sae.bayes.sampling import sampler
    return sampler


def sample(model: Model, prior: ScaledPrior, settings: Sampling, rng: np.random.Generator) -> Any:
    """The PyMC engine's chains, mixture and moments. PyMC is imported only now."""
    return _sampler().sample(model, prior, settings, rng)


def _exact(
    model: Model, prior: ScaledPrior, settings: Sampling, rng: np.random.Generator
) -> Outcome:
    mixture = integrate(model, model.data, prior, rng)
    if np.isnan(mixture.weights).any():
        raise InputError("The exact engine could not integrate this posterior. Use engine='pymc'.")

    return mixture, moments(mixture), None, {"nodes": mixture.weights.shape[1], "divergences": 0}


def _pymc(
    model: Model, prior: ScaledPrior, settings: Sampling, rng: np.random.Generator
) -> Outcome:
    run = sample(model, prior, settings, rng)
    chains = run.chains
    diagnostics = {
        "chains": chains.shape[0],
        "draws": chains.shape[1],
        "divergences": int(chains.statistics["diverging"].sum()),
        **convergence(np.concatenate([chains.coefficients, chains.dispersion], axis=2)),
    }
    warn_of_chains(diagnostics)
    return run.mixture, run.moments, chains, diagnostics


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
    model.warn_of_misfit()
    rng = np.random.default_rng([seed, 0])
    mixture, summary, sampled, diagnostics = run(model, scaled, settings, rng)
    family, name = family_of(model), priors.spell(scaled.prior)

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
    done = _Run(engine, scaled, seed, rng, mixture, sampled)
    source = Source(
        engine, name, scaled.description, seed, diagnostics, done.idata, done.parameters, scaled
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
    return _sampler().build(model, scaled)
