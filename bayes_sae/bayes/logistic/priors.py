"""Priors of the logistic mixed model, and the mode of its posterior."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.priors import Matching, Prior, ScaledPrior, Scales, UniformShrinkage
from bayes_sae.bayes.tabulated import tabulate
from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError
from bayes_sae.models.base import Parameters
from bayes_sae.models.logistic import ascent, checks
from bayes_sae.models.logistic.model import LogisticMixed


def scale_prior(model: LogisticMixed, prior: Prior | None) -> ScaledPrior:
    prior = prior or UniformShrinkage()
    if isinstance(prior, Matching):
        raise InputError(
            "The matching prior is defined for the Fay-Herriot model only. Use the default, "
            "'uniform-shrinkage'."
        )
    # As σ grows, each area with both outcomes costs the likelihood a power of it, and each flat
    # coefficient that only areas determine gives one back.
    mixed, free = checks.mixed_areas(model.units), model.between_areas.shape[1]
    if mixed - free * (prior.coefficient_scale is None) + 2 * (prior.decay - 1) <= 0:
        raise InputError(
            f"The posterior is improper under the {prior.name} prior: only {mixed} area(s) have "
            "both a 0 and a 1. Use 'half-normal', which has a lighter tail."
        )
    balanced = model.balanced_spread
    unit = prior.unit(Scales(balanced, model.start[-1] ** 2 + balanced, centre_is_size=True))
    if isinstance(prior, UniformShrinkage) and prior.centre is not None:
        unit *= balanced * np.median(model.sizes)
    coefficients = "flat on the coefficients"
    if prior.coefficient_scale is not None:
        coefficients = (
            "normal on the coefficients, centred on the pooled share, with standard deviation "
            f"{prior.coefficient_scale:g} for a typical unit's log odds"
        )
    return ScaledPrior(prior, unit, f"{prior.describe(unit, model.spread_name)}; {coefficients}")


@dataclass(frozen=True)
class LogPrior:
    """The prior's log density in the working coefficients and the log of the area variance."""

    prior: ScaledPrior
    centre: FloatArray
    precision: float  # 0 for flat coefficients

    @classmethod
    def of(cls, model: LogisticMixed, prior: ScaledPrior) -> "LogPrior":
        units, scale = model.units, prior.prior.coefficient_scale
        centre = units.basis.mean(axis=0) * special.logit(units.response.mean())
        return cls(prior, centre, 0.0 if scale is None else len(centre) / scale**2)

    def density(self, coefficients: FloatArray, variance: FloatArray) -> FloatArray:
        squares = ((coefficients - self.centre) ** 2).sum(axis=-1)
        return self.prior.log_density(variance) + np.log(variance) - self.precision * squares / 2

    def __call__(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The density at points of β and σ, with its derivatives there."""
        coefficients, deviation = points[:, :-1], points[:, -1]
        step = 1e-3 * deviation
        low, value, high = (
            self.density(coefficients, (deviation + k * step) ** 2) for k in (-1, 0, 1)
        )
        slope = (high - low) / (2 * step)
        gradient = np.column_stack([self.precision * (self.centre - coefficients), slope])
        hessian = np.tile(-self.precision * np.eye(points.shape[1]), (len(points), 1, 1))
        hessian[:, -1, -1] = (high - 2 * value + low) / step**2
        return value, gradient, hessian


def laplace(
    model: LogisticMixed, data: FloatArray, prior: LogPrior
) -> tuple[FloatArray, FloatArray]:
    """Each posterior's mode and covariance in log σ² and β, in that order; NaN with no mode."""
    start = np.append(model.start[:-1], np.sqrt(model.start[-1] ** 2 + model.balanced_spread / 4))
    optimum = ascent.ascend(model.trials, data, np.tile(start, (len(data), 1)), penalty=prior)
    points = np.where(
        optimum.converged[:, None] & (optimum.points[:, -1:] > 0), optimum.points, start
    )
    covariance = ascent.covariance(
        ascent.expansion(model.trials, data, points).hessian + prior(points)[2]
    )
    stretch = np.ones_like(points)
    stretch[:, -1], points[:, -1] = 2 / points[:, -1], 2 * np.log(points[:, -1])
    covariance *= stretch[:, None] * stretch[..., None]
    points[~optimum.converged] = np.nan
    return np.roll(points, 1, axis=1), np.roll(covariance, 1, axis=(1, 2))


def mix_draws(
    model: LogisticMixed, prior: ScaledPrior, draws: Parameters, batches: IntArray
) -> Mixture:
    return tabulate(model, model.data, draws, np.full((1, len(draws)), 1 / len(draws)), batches)


def draw_prior(
    model: LogisticMixed, prior: ScaledPrior, reference: Parameters, rng: np.random.Generator
) -> Parameters:
    normal = LogPrior.of(model, prior)
    if not normal.precision:
        raise InputError(
            "The coefficients have a flat prior, so nothing can be drawn from it. Give the prior "
            f"a coefficient_scale, as in '{prior.prior.name}(coefficient_scale=0.5)'."
        )
    coefficients = rng.normal(normal.centre, normal.precision**-0.5, reference.coefficients.shape)
    return Parameters(coefficients, prior.unit * prior.prior.draw(rng, len(reference))[:, None])
