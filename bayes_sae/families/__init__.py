"""What the two Bayesian engines share about each model family."""

from importlib import import_module
from typing import Any, Protocol, cast

import numpy as np

from bayes_sae.arrays import BoolArray
from bayes_sae.mixture import Mixture
from bayes_sae.models.base import Model, Parameters
from bayes_sae.priors import Prior, ScaledPrior


class Family(Protocol):
    """The functions of a module in this package."""

    def scale_prior(self, model: Any, prior: Prior | None) -> ScaledPrior:
        """Settle the default and its unit. Refuse an improper posterior, naming a proper prior."""

    def infinite_moments(self, mixture: Mixture, prior: ScaledPrior) -> tuple[BoolArray, BoolArray]:
        """The areas, (M,), whose target has no posterior mean, and those with no variance."""

    def mix_draws(
        self, model: Any, prior: ScaledPrior, draws: Parameters, batches: np.ndarray
    ) -> Mixture:
        """The posterior of the observed data from a sampler's draws and their batch labels."""

    def draw_prior(
        self, model: Any, prior: ScaledPrior, reference: Parameters, rng: np.random.Generator
    ) -> Parameters:
        """One draw from the prior for each row of ``reference``.

        A parameter whose prior is invariant (a flat location, a log-flat scale) keeps its
        reference value: ranks are exactly uniform at any value of it.
        """


def family_of(model: Model) -> Family:
    return cast(Family, import_module(f"bayes_sae.families.{model.family}"))
