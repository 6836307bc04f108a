"""Priors and the exact engine of the census models with several effects.

The coefficients and the logs of the deviations are importance sampled, from about their mode. The
named prior is that of the area variance; every other deviation keeps its default.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_sae.bayes import tabulated
from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.priors import Matching, Prior, Rayleigh, ScaledPrior, Scales
from bayes_sae.core.arrays import FloatArray, blocks, take_rows
from bayes_sae.core.display import number
from bayes_sae.core.errors import InputError
from bayes_sae.models.base import Parameters
from bayes_sae.models.census.multilevel import Multilevel
from bayes_sae.numerics.importance import Proposal
from bayes_sae.numerics.newton import positive_inverse

#: Degrees of freedom of the proposal's tails: in each coefficient, and in each log deviation.
_DEGREES = (30.0, 8.0)
#: No log deviation further than this from the mode has any weight.
_REACH_DOWN, _REACH_UP = 30.0, 4.0
_FEWEST_SPARE_AREAS = 5


def scale_prior(model: Multilevel, prior: Prior | None) -> ScaledPrior:
    prior, (area, *others) = prior or Rayleigh(), model.deviations.values()
    if isinstance(prior, Matching) or prior.coefficient_scale is not None:
        raise InputError(
            "A model with clusters or flexible=True takes neither the matching prior nor a "
            "coefficient_scale. Use the default, 'rayleigh'."
        )
    spare = len(model.fitted) - len(model.design.names)
    if prior.decay < np.inf and spare < _FEWEST_SPARE_AREAS:
        raise InputError(
            f"There are too few areas to bound their variance under the {prior.name} prior. Use "
            "the default, 'rayleigh', which has a lighter tail."
        )
    unit = prior.unit(Scales(model.balanced_spread, (area.prior_scale * area.unit) ** 2))
    parts = [
        f"rayleigh with scale {number(item.prior_scale * item.unit)} on the {item.title}"
        if np.isfinite(item.prior_scale)
        else f"flat on the log of the {item.title}"
        for item in others
    ]
    description = [prior.describe(unit, model.spread_name), *parts, "flat on the coefficients"]
    return ScaledPrior(prior, unit, "; ".join(description))


@dataclass(frozen=True)
class _LogPrior:
    """The density of the logs of the deviations, with its derivatives in the deviations."""

    model: Multilevel
    prior: ScaledPrior

    def _area(self, deviation: FloatArray) -> FloatArray:
        variance = (deviation * self.model.deviations["area_variance"].unit) ** 2
        return self.prior.log_density(variance) + np.log(variance)

    def __call__(self, deviations: FloatArray) -> tuple[FloatArray, FloatArray]:
        logs, derivatives = self.model.penalty(deviations)
        proper = np.isfinite([item.prior_scale for item in self.model.deviations.values()])
        logs += proper * np.log(np.abs(deviations))
        derivatives += proper / deviations
        low, logs[:, 0], high = self._area(np.outer([1 - 1e-4, 1, 1 + 1e-4], deviations[:, 0]))
        derivatives[:, 0] = (high - low) / (2e-4 * deviations[:, 0])
        return logs, derivatives


def integrate(
    model: Multilevel,
    data: FloatArray,
    prior: ScaledPrior,
    rng: np.random.Generator,
    bound: float = np.inf,
) -> Mixture:
    """The variances add up to at most ``bound``."""
    width, log_prior = len(model.design.names), _LogPrior(model, prior)
    found = model.search(data, np.tile(model.first_fit.points, (len(data), 1)), log_prior)
    usable = found.converged[:, None]
    mode = np.where(usable, found.points, model.first_fit.points)
    hessian = np.where(
        usable[..., None], found.expansion.hessian, model.first_fit.expansion.hessian
    )
    stretch = np.where(np.arange(mode.shape[1]) < width, 1, mode)
    covariance = positive_inverse(hessian * stretch[:, None] * stretch[..., None], 0.1)
    mode[:, width:] = np.log(mode[:, width:])

    def target(points: FloatArray) -> tuple[FloatArray, Parameters]:
        offsets, size = (points - mode[:, None])[..., width:], points.shape[1]
        inside = ((offsets > -_REACH_DOWN) & (offsets < _REACH_UP)).all(axis=2, keepdims=True)
        points = np.concatenate(np.where(inside, points, mode[:, None]))
        points[:, width:] = np.exp(points[:, width:])
        nodes, logs = model.parameters_at(points), log_prior(points[:, width:])[0].sum(axis=1)
        for rows in blocks(len(nodes), model.data.size, 2**21):
            own = take_rows(data, np.arange(rows.start, rows.stop) // size)
            logs[rows] += model.log_likelihood(own, nodes.take(rows)).sum(axis=1)
        allowed = inside.ravel() & (nodes.dispersion.sum(axis=1) <= bound)
        return np.where(allowed, logs, -np.inf).reshape(-1, size), nodes

    degrees = np.repeat(_DEGREES, [width, len(model.deviations)])
    proposal = Proposal(np.where(usable, mode, np.nan), covariance, degrees)
    return replace(tabulated.by_importance(model, data, target, proposal, rng), costly=True)


def draw_prior(
    model: Multilevel, prior: ScaledPrior, reference: Parameters, rng: np.random.Generator
) -> Parameters:
    if model.discrete:
        raise InputError("The coefficients have a flat prior, so nothing can be drawn from it.")
    points, width = model.points_of(reference), len(model.design.names)
    for place, item in enumerate(model.deviations.values(), width):
        if np.isfinite(item.prior_scale):
            points[:, place] = rng.rayleigh(item.prior_scale, len(points))
    spread = prior.unit * prior.prior.draw(rng, len(points))
    return model.with_spread(model.parameters_at(points), spread)
