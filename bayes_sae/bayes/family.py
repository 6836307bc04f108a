"""What the two Bayesian engines need to know of a kind of model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.bayes.mixture import Mixture, at_parameters
from bayes_sae.bayes.priors import Prior, ScaledPrior
from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.errors import InputError
from bayes_sae.core.registry import Registry
from bayes_sae.models.base import Model, Parameters


def _no_graph(model: Model, prior: ScaledPrior) -> Any:
    raise InputError(f"No PyMC model is registered for a {model.title} model. Use engine='exact'.")


def mix_as_drawn(model: Model, prior: ScaledPrior, draws: Parameters, batches: IntArray) -> Mixture:
    weights = np.full((1, len(draws)), 1 / len(draws))
    return at_parameters(model, model.data, draws, weights, batches)


def _all_finite(mixture: Mixture, prior: ScaledPrior) -> tuple[BoolArray, BoolArray]:
    none = np.zeros(len(mixture.model.areas), dtype=bool)
    return none, none


def _draw_spread(
    model: Model, prior: ScaledPrior, reference: Parameters, rng: np.random.Generator
) -> Parameters:
    return model.with_spread(reference, prior.unit * prior.prior.draw(rng, len(reference)))


@dataclass(frozen=True)
class Family:
    """How a kind of model is fitted by full Bayes.

    Attributes:
        scale_prior: Settles the default and its unit. It refuses an improper posterior, naming a
            proper prior.
        integrate: The exact engine, on a batch of data sets. The generator serves the cases that
            need importance sampling.
        build: Makes the ``pm.Model`` that ``bayes_sae.bayes.sampling`` describes.
        mix_draws: The posterior of the observed data from a sampler's draws and their batch labels.
        infinite_moments: The areas, (M,), whose target has no posterior mean, and those with no
            variance.
        draw_prior: One draw from the prior for each row of a reference. A parameter whose prior is
            invariant (a flat location, a log-flat scale) keeps its reference value: ranks are
            exactly uniform at any value of it.
    """

    scale_prior: Callable[[Any, Prior | None], ScaledPrior]
    integrate: Callable[[Any, FloatArray, ScaledPrior, np.random.Generator], Mixture]
    build: Callable[[Any, ScaledPrior], Any] = _no_graph
    mix_draws: Callable[[Any, ScaledPrior, Parameters, IntArray], Mixture] = mix_as_drawn
    infinite_moments: Callable[[Mixture, ScaledPrior], tuple[BoolArray, BoolArray]] = _all_finite
    draw_prior: Callable[[Any, ScaledPrior, Parameters, np.random.Generator], Parameters] = (
        _draw_spread
    )


FAMILIES = Registry[Family]("bayes_sae")
family_of = FAMILIES.of


def register(model_class: type[Model], family: Family) -> None:
    """Say how to fit ``model_class`` and its subclasses by full Bayes."""
    FAMILIES.register(model_class, family)
