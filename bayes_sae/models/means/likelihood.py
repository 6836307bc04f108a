"""The adjusted likelihood of a ``SurveyMeans`` model, and its maximum.

An area's terms depend on the parameters only through its predictor η and u = log A, so every
derivative comes from central differences on a 3 × 3 stencil in those two.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, take_rows
from bayes_sae.models.base import Parameters
from bayes_sae.models.means.members import Member
from bayes_sae.models.means.model import SurveyMeans
from bayes_sae.numerics.newton import Expansion, maximise

#: The likelihood is multiplied by A to this power, so that its maximum is never at 0.
ADJUSTMENT = 0.75
#: Plain maximum likelihood stops at this share of the balanced spread, which counts as 0.
LEAST_SPREAD = 1e-3
_STEP = 2e-3
_OFFSETS = np.array([-_STEP, 0, _STEP])


class Local(NamedTuple):
    """A function of (η/unit, u) with its derivatives: (...), (..., 2) and (..., 2, 2)."""

    value: FloatArray
    gradient: FloatArray
    hessian: FloatArray

    @classmethod
    def of(cls, values: FloatArray) -> "Local":
        """From the values on a ``stencil``."""
        centre, (down, up), (left, right) = values[1, 1], values[::2, 1], values[1, ::2]
        cross = (values[2, 2] - values[2, 0] - values[0, 2] + values[0, 0]) / 4
        hessian = np.stack([up + down - 2 * centre, cross, cross, right + left - 2 * centre], -1)
        gradient = np.stack([up - down, right - left], axis=-1) / (2 * _STEP)
        return cls(centre, gradient, hessian.reshape(*centre.shape, 2, 2) / _STEP**2)


def stencil(member: Member, predictors: FloatArray, variance: FloatArray) -> tuple[FloatArray, ...]:
    """η and A about these values, (R, M) and (R, 1), along two new leading axes."""
    return (
        predictors + member.unit * _OFFSETS[:, None, None, None],
        variance * np.exp(_OFFSETS[None, :, None, None]),
    )


@dataclass(frozen=True)
class Coordinates:
    """The parameters as p + 1 numbers of about unit scale: the coefficients' distances from their
    prior mean, over ``model.coefficient_unit``, and then u.
    """

    model: SurveyMeans

    @property
    def slopes(self) -> FloatArray:
        """The derivatives of each area's (η/unit, u) in the coordinates: (M, 2, p + 1)."""
        basis = self.model.design.basis
        slopes = np.zeros((len(basis), 2, basis.shape[1] + 1))
        slopes[:, 0, :-1], slopes[:, 1, -1] = basis * np.sqrt(len(self.model.sizes)), 1
        return slopes

    def parameters(self, points: FloatArray) -> Parameters:
        coefficients = (
            self.model.coefficient_prior[0] + self.model.coefficient_unit * points[:, :-1]
        )
        return Parameters(coefficients, np.exp(points[:, -1:]))

    def points(self, parameters: Parameters) -> FloatArray:
        gaps = parameters.coefficients - self.model.coefficient_prior[0]
        return np.hstack([gaps / self.model.coefficient_unit, np.log(parameters.dispersion)])

    def total_vector(self, local: FloatArray) -> FloatArray:
        """The sum over areas of their own vectors, (R, M, 2): (R, p + 1)."""
        slopes = self.slopes
        return local.reshape(len(local), -1) @ slopes.reshape(-1, slopes.shape[2])

    def total_matrix(self, local: FloatArray) -> FloatArray:
        """The same for matrices, (R, M, 2, 2)."""
        slopes = self.slopes
        flat = slopes.reshape(-1, slopes.shape[2])
        return flat.T @ (local @ slopes).reshape(len(local), *flat.shape)


def _softplus(values: FloatArray) -> FloatArray:
    """log(1 + exp x) and its first two derivatives."""
    slope = special.expit(values)
    return np.array([np.logaddexp(0, values), slope, slope * (1 - slope)])


def penalty(model: SurveyMeans, points: FloatArray, *, adjusted: bool) -> Expansion:
    """What is added to the log likelihood: the coefficients' prior, and a function of A.

    If ``adjusted``, that is Li and Lahiri's factor, with what REML would allow for the coefficients
    if all areas were typical. Either way it falls once A passes V(μ), where the likelihood is flat.
    """
    member, logs = model.member, points[:, -1] - np.log(model.balanced_spread)
    gradient = -points / member.prior_scale**2
    curvature = np.full(points.shape, -(member.prior_scale**-2))
    half, power = (len(model.design.names) / 2, ADJUSTMENT) if adjusted else (0, 0)
    beyond = points[:, -1] - np.log(member.variance(member.overall)[:, 0])
    terms = power * np.array([logs, np.ones_like(logs), np.zeros_like(logs)])
    terms += half * _softplus(logs) - (half + power + 0.25) * _softplus(beyond)
    if not adjusted:
        depth = np.minimum(logs - np.log(LEAST_SPREAD), 0)
        terms -= [depth**2 / 2, depth, depth < 0]
    value = terms[0] + (gradient * points)[:, :-1].sum(axis=1) / 2
    gradient[:, -1], curvature[:, -1] = terms[1:]
    return Expansion(value, gradient, curvature[:, None] * np.eye(points.shape[1]))


def _start(model: SurveyMeans, responses: FloatArray, keep: FloatArray) -> FloatArray:
    """One step of weighted least squares from the overall mean, at the balanced spread."""
    member, balanced = model.member, np.full((1, 1), model.balanced_spread)
    rows = Coordinates(model).slopes[:, 0, :-1]
    weights, slope = keep * member.information(member.centre, balanced), member.slope(member.centre)
    gram = (rows.T * weights[:, None]) @ rows + np.eye(rows.shape[1]) / member.prior_scale**2
    pull = (weights * (responses - member.overall) / slope) @ rows
    steps = np.linalg.solve(gram, pull[:, :, None])[:, :, 0]
    return np.column_stack([steps, np.full(len(steps), np.log(model.balanced_spread))])


def estimate(
    model: SurveyMeans, data: FloatArray, keep: FloatArray | None = None, *, adjusted: bool = True
) -> tuple[Parameters, BoolArray]:
    """Each data set's maximum, and whether it was found. ``keep`` is as in ``Estimate``."""
    responses, kept = model.responses(data), np.ones((1, len(model.areas)))
    if keep is not None:
        kept = np.zeros((len(keep), len(model.areas)))
        kept[:, model.fitted] = keep

    def expand(rows: IntArray, points: FloatArray) -> Expansion:
        own = model.take(rows)
        coordinates = Coordinates(own)
        parameters = coordinates.parameters(points)
        around = stencil(own.member, own.predictors(parameters), parameters.dispersion)
        logs = own.member.update(take_rows(responses, rows), *around).log_density
        local, added = (
            Local.of(logs * take_rows(kept, rows)),
            penalty(own, points, adjusted=adjusted),
        )
        return Expansion(
            added.value + local.value.sum(axis=1),
            added.gradient + coordinates.total_vector(local.gradient),
            added.hessian + coordinates.total_matrix(local.hessian),
        )

    with np.errstate(all="ignore"):
        # The slack is the rounding error of log gamma functions of large arguments.
        found = maximise(expand, _start(model, responses, kept), slack=lambda *_: 1e-6)
    return Coordinates(model).parameters(found.points), found.converged
