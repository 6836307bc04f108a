"""Sample a PyMC model until every posterior variance is accurate enough to compare."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_sae.bayes import compat
from bayes_sae.bayes.draws import Chains, batch_labels
from bayes_sae.bayes.family import family_of
from bayes_sae.bayes.mixture import Mixture, Moments, moments
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.bayes.sampling import KEPT
from bayes_sae.bayes.sampling.controls import balance, controls, orthonormal
from bayes_sae.bayes.sampling.programs import Runner
from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import InputError
from bayes_sae.core.options import Sampling
from bayes_sae.models.base import Model

#: Ask for this many times the draws that the error so far suggests, to need one more run at most.
_MARGIN = 1.3


@dataclass(frozen=True)
class Run:
    chains: Chains
    mixture: Mixture
    moments: Moments


def _set_own_data(graph: Any, ours: frozenset[str], name: str, *given: Any, **more: Any) -> None:
    if name in ours:
        raise InputError(
            f"{name!r} is one of many summaries of the data in this graph, and the rest would not "
            "follow it. Build a new model, or use build(model, form='hierarchical')."
        )
    type(graph).set_data(graph, name, *given, **more)


def build(model: Model, prior: ScaledPrior) -> Any:
    """The collapsed graph. Only data that the user adds to it can be set."""
    with compat.quiet():
        graph = family_of(model).build(model, prior)
    graph.set_data = partial(_set_own_data, graph, frozenset(graph.named_vars))
    return graph


def _mix(
    model: Model, prior: ScaledPrior, mix_draws: Any, chains: Chains, path: FloatArray
) -> Mixture:
    """The posterior from the draws, weighted by control variates where those can be used."""
    batches = batch_labels(*chains.shape)
    # A family may sort the draws. Given their numbers as labels, it hands back its order.
    mixture = mix_draws(model, prior, chains.flat(), np.arange(len(batches)))
    order = mixture.batches
    mixture = replace(mixture, batches=batches[order])
    # A divergence breaks the identity that gives the controls their mean of 0.
    if chains.statistics["diverging"].any() or np.ptp(mixture.weights) != 0:
        return mixture
    variates = controls(*path.reshape(2, len(batches), path.shape[-1]))[order]
    if (weights := balance(variates)) is None:
        return mixture
    return replace(mixture, weights=weights[None], controls=orthonormal(variates, weights))


def lengthen(
    runner: Runner,
    mixed: Callable[[Chains, FloatArray], Mixture],
    judged: Callable[[Mixture], BoolArray],
    settings: Sampling,
    rng: np.random.Generator,
) -> Run:
    """Run until the Monte Carlo error of the ``judged`` areas meets its target, or to the cap."""
    chains, path = runner.run(settings.first_draws, rng)
    while True:
        length, mixture = chains.shape[1], mixed(chains, path)
        summary = moments(mixture)
        error = summary.largest_relative_mcse(judged(mixture))
        if settings.draws is not None or error <= settings.accuracy or length >= settings.max_draws:
            return Run(chains, mixture, summary)
        wanted = min(
            math.ceil(_MARGIN * length * (error / settings.accuracy) ** 2), settings.max_draws
        )
        more, further = runner.run(wanted - length, rng)
        chains, path = chains.extended(more), np.concatenate([path, further], axis=2)


def of_parameters(
    model: Model,
    prior: ScaledPrior,
    mix_draws: Any,
    runner: Runner,
    settings: Sampling,
    rng: np.random.Generator,
) -> Run:
    """The posterior from draws of the parameters, given which the model knows each target's law."""

    def finite(mixture: Mixture) -> BoolArray:
        return ~family_of(model).infinite_moments(mixture, prior)[1]

    return lengthen(runner, partial(_mix, model, prior, mix_draws), finite, settings, rng)


def sample(model: Model, prior: ScaledPrior, settings: Sampling, rng: np.random.Generator) -> Run:
    graph = build(model, replace(prior, general=True))
    runner = Runner(graph, [graph[name] for name in KEPT], settings)
    return of_parameters(model, prior, family_of(model).mix_draws, runner, settings, rng)
