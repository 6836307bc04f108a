"""The entry points of the Bayesian side."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sae.bayes import compat
from bayes_sae.bayes.choices import WEAK, Choices
from bayes_sae.bayes.draws import Chains, batch_labels, convergence, inference_data, warn_of_chains
from bayes_sae.bayes.family import family_of
from bayes_sae.bayes.mixture import Mixture, Moments, draw_parameters, moments
from bayes_sae.bayes.posterior import Posterior, Source
from bayes_sae.bayes.priors import Matching, PriorLike, ScaledPrior, parse, spell
from bayes_sae.core.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    choose,
    name_areas,
    warn,
)
from bayes_sae.core.options import Sampling, settle_seed
from bayes_sae.models import outliers
from bayes_sae.models.base import Model, Parameters, check_model

_INDEPENDENT_CHAINS, _INDEPENDENT_DRAWS = 4, 1000
#: Where the targets' own draws are summarised, an accuracy takes far more of them.
_ACCURACY_OF_DRAWS = 0.02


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
    return family_of(model).scale_prior(model, parse(prior))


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
    return _diagnosed(sample(model, prior, settings, rng))


def _diagnosed(run: Any) -> Outcome:
    chains = run.chains
    diagnostics = {
        "chains": chains.shape[0],
        "draws": chains.shape[1],
        "divergences": int(chains.statistics["diverging"].sum()),
        **convergence(np.concatenate([chains.coefficients, chains.dispersion], axis=2)),
    }
    warn_of_chains(diagnostics)
    return run.mixture, run.moments, chains, diagnostics


def hierarchy(model: Model, choices: Choices) -> Any:
    """The model's hierarchical graph, with what was stated in building it."""
    with compat.quiet():
        from bayes_sae.bayes.hierarchical.graph import assemble

        return assemble(model, choices)


def choose_priors(model: Model, engine: str, prior: PriorLike, priors: Any, tails: Any) -> Choices:
    """Read the three keywords, and refuse any that the engine cannot honour."""
    check_model(model)
    choices = Choices.read(model, prior, priors, tails)
    if choices.departs and engine == "exact":
        raise InputError(
            "The exact engine takes only the named priors of prior=, with normal effects. For "
            "priors= and tails=, use engine='pymc'."
        )
    return choices


def _departing(
    model: Model, choices: Choices, settings: Sampling, rng: np.random.Generator
) -> tuple[Outcome, dict[str, Any]]:
    """The hierarchical graph's posterior, and the fields of its ``Source`` that are its own."""
    graph = hierarchy(model, choices)
    from bayes_sae.bayes.hierarchical import sampling

    run, draws = sampling.sample(graph, settings, rng)
    stated = [WEAK] * choices.weak + [f"{name}={text}" for name, text in graph.stated.items()]
    departures = {"priors": stated, "tails": choices.tails}
    own = {
        "prior_description": graph.description,
        "scaled_prior": None,
        "departures": {name: value for name, value in departures.items() if value},
    }
    if draws is not None:
        own |= {"idata": draws.idata, "graph": sampling.builder(graph)}
    return _diagnosed(run), own


def _typical_parameters(mixture: Mixture) -> Parameters:
    drawn = draw_parameters(mixture, 200, np.random.default_rng(0))
    return Parameters(*(np.median(x, axis=0)[None] for x in (drawn.coefficients, drawn.dispersion)))


def _unbounded(model: Model, choices: Choices, infinite: Any) -> Any:
    """The exponential of a Student-t effect has no mean, unless the area's own data bound it."""
    if choices.tails is None or model.bounds[0] < 0 or model.bounds[1] < np.inf:
        return infinite
    if not model.sampled.all():
        warn(
            f"With Student-t effects on the log scale, {name_areas(model.areas[~model.sampled])} "
            "have no sample and so no posterior mean or variance. The intervals hold.",
            DataWarning,
        )
    return ~model.sampled, ~model.sampled


ENGINES = {"pymc": _pymc, "exact": _exact}


def fit(
    model: Model,
    engine: str = "pymc",
    prior: PriorLike = None,
    seed: int | None = None,
    *,
    priors: Any = None,
    tails: float | None = None,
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
        priors: PyMC distributions, or their texts, by the names of the parameters and
            ``"coefficients"``. ``area_sd`` stands for the root of ``area_variance``, and so on.
            ``"weak"`` makes every prior proper, with scales from the data.
        tails: The degrees of freedom of Student-t area effects, such as 4.
        draws: Draws for each chain. By default the sampler runs until ``accuracy`` is met.
        tune: Warm-up steps for each chain.
        chains: The number of chains.
        accuracy: The largest Monte Carlo error allowed in a variance, as a share of it. With
            ``tails``, or ``priors`` on correlated areas, the default is 0.02.
        max_draws: The cap on each chain's draws. Reaching it gives a warning.
        target_accept: The sampler's acceptance rate. Raise it if there are divergences.
        progress: Show the sampler's progress on standard error.
    """
    run = choose(engine, ENGINES, "engine")
    choices, seed = choose_priors(model, engine, prior, priors, tails), settle_seed(seed)
    drawn = choices.needs_targets(model)
    if drawn and accuracy == Sampling.accuracy:
        accuracy = _ACCURACY_OF_DRAWS
    settings = Sampling(draws, tune, chains, accuracy, max_draws, target_accept, progress)
    model.warn_of_misfit()
    scaled, rng, own = choices.scaled, np.random.default_rng([seed, 0]), dict[str, Any]()
    if choices.departs:
        outcome, own = _departing(model, choices, settings, rng)
    else:
        outcome = run(model, scaled, settings, rng)
    mixture, summary, sampled, diagnostics = outcome
    name = spell(scaled.prior)

    none = np.zeros_like(model.sampled)
    infinite = (none, none) if drawn else family_of(model).infinite_moments(mixture, scaled)
    if infinite[1].any():
        warn(
            f"Under the {name} prior the posterior variance of "
            f"{name_areas(model.areas[infinite[1]])} is infinite"
            f"{', and the mean does not exist' if infinite[0].any() else ''}: too few areas are "
            "sampled to bound it. The intervals hold. A prior with a lighter tail, such as "
            "'half-normal' with a modest scale, gives finite values.",
            DataWarning,
        )
    if tails is None and outliers.takes_tails(model):
        outliers.warn_of_outliers(model, _typical_parameters(mixture))
    infinite = _unbounded(model, choices, infinite)
    error = summary.largest_relative_mcse(model.sampled if drawn else ~infinite[1])
    if error > accuracy and (draws is None or engine == "exact"):
        other = "" if choices.departs else ", or use engine='exact'"
        cure = f"Raise max_draws{other}." if engine == "pymc" else "Use engine='pymc'."
        warn(
            f"The Monte Carlo error of a posterior variance is still {error:.2%} of it, above the "
            f"target of {accuracy:.2%}. {cure}",
            ConvergenceWarning,
        )
    described = replace(scaled, description=own.get("prior_description", scaled.description))
    done = _Run(engine, described, seed, rng, mixture, sampled)
    source = Source(
        engine, name, scaled.description, seed, diagnostics, done.idata, done.parameters, scaled
    )
    return Posterior(mixture, summary, replace(source, **own), infinite)


def build(
    model: Model,
    prior: PriorLike = None,
    *,
    form: str | None = None,
    priors: Any = None,
    tails: float | None = None,
) -> Any:
    """The model as a ``pm.Model``, to read, check or extend.

    Args:
        model: Any model of this package.
        prior: As in ``fit``. The matching prior differs by area, so no one graph holds it: it gives
            the uniform prior's graph, whose draws ``fit`` reweights.
        form: ``"hierarchical"`` is the textbook's: named priors, area effects, ``theta`` over
            ``area`` and an observed variable. ``"collapsed"`` has the effects integrated out, and
            each target's ``theta_mean`` and ``theta_variance`` given the parameters. It is the
            default, unless ``priors`` or ``tails`` is given. ``from_draws`` summarises either.
        priors: As in ``fit``.
        tails: As in ``fit``.
    """
    choices = choose_priors(model, "pymc", prior, priors, tails)
    forms = {"collapsed": False, "hierarchical": True}
    hierarchical = choices.departs if form is None else choose(form, forms, "form")
    if choices.departs and not hierarchical:
        raise InputError("The collapsed form takes neither priors= nor tails=. Leave out form=.")
    if isinstance(choices.scaled.prior, Matching):
        warn(
            "The matching prior differs by area, so this graph has the uniform prior. "
            "bayes_sae.fit(model, prior='matching') reweights its draws for each area.",
            DataWarning,
        )
    return (
        hierarchy(model, choices).built if hierarchical else _sampler().build(model, choices.scaled)
    )
