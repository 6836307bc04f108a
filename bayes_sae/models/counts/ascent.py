"""Newton's method on the log-likelihood, for a batch of data sets.

A *point* is the p working coefficients followed by the spread. Maximum likelihood searches in all
of them; its scan of the profile and the exact engine search in the coefficients alone.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, blocks, take_rows
from bayes_sae.models.base import Parameters
from bayes_sae.models.counts.density import DENSITY_BLOCK
from bayes_sae.models.counts.margins import PREDICTOR_LIMIT
from bayes_sae.models.counts.model import CountModel
from bayes_sae.models.counts.rough import ROUGH_ERROR, roughly
from bayes_sae.numerics.newton import Expansion, Step, maximise, positive_inverse

_FIRST_RADIUS = 2.0
#: A search with this tolerance or more uses the rough density.
_ROUGH_TOLERANCE = 1e-7


def as_parameters(points: FloatArray) -> Parameters:
    return Parameters(points[:, :-1], points[:, -1:])


def gather_vector(basis: FloatArray, location: FloatArray, dispersion: FloatArray) -> FloatArray:
    """Sum the areas' derivatives in (ζ, spread), each (R, m), into a gradient: (R, p + 1)."""
    return np.column_stack([location @ basis, dispersion.sum(axis=1)])


def gather_matrix(
    basis: FloatArray, location: FloatArray, cross: FloatArray, dispersion: FloatArray
) -> FloatArray:
    """The same for second derivatives: (R, p + 1, p + 1)."""
    result = np.empty((len(location), basis.shape[1] + 1, basis.shape[1] + 1))
    for rows in blocks(len(location), basis.size):
        result[rows, :-1, :-1] = (location[rows, None] * basis.T) @ basis
    result[:, -1] = result[:, :, -1] = gather_vector(basis, cross, dispersion)
    return result


@dataclass(frozen=True)
class NormalPrior:
    """Independent normal priors on the working coefficients."""

    centre: FloatArray  # (p,)
    scale: float

    def log_density(self, coefficients: FloatArray) -> FloatArray:
        return -0.5 * (((coefficients - self.centre) / self.scale) ** 2).sum(axis=-1)


@dataclass(frozen=True)
class ProfilePoint:
    """Where a batch of searches ended. Rows that did not converge hold their last point."""

    points: FloatArray  # (R, p + 1)
    value: FloatArray  # (R,) the objective, less the likelihood's constant
    slope: FloatArray  # (R,) of the profile, in the spread
    drift: FloatArray  # (R, p) the best coefficients' derivative in the spread
    covariance: FloatArray  # (R, p, p) the inverse information of the coefficients
    converged: BoolArray  # (R,)


def _profile(at: Expansion) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The ``slope``, ``drift`` and ``covariance`` of a ``ProfilePoint``."""
    covariance = positive_inverse(-at.hessian[:, :-1, :-1])
    drift = (covariance @ at.hessian[:, :-1, -1:])[..., 0]
    return at.gradient[:, -1] + np.vecdot(drift, at.gradient[:, :-1]), drift, covariance


@dataclass(frozen=True)
class Surface:
    """The log-likelihoods of a batch of data sets, with any prior on the coefficients added."""

    model: CountModel
    data: FloatArray  # (R or 1, m)
    keep: FloatArray | None = None  # (R, m)
    prior: NormalPrior | None = None

    def start(self, rows: IntArray) -> FloatArray:
        """Points of spread 0, from a weighted regression of the smoothed direct estimates."""
        margin, sizes, basis = self.model.margin, self.model.sizes, self.model.fitted_basis
        counts = margin.filled(take_rows(self.data, rows), sizes)
        predictor = margin.link(margin.smoothed(counts, sizes))
        weights = sizes * margin.local(sizes, predictor, np.zeros(1)).variance
        weights = np.broadcast_to(weights, (len(rows), len(sizes)))
        if self.keep is not None:
            weights = weights * self.keep[rows]
        sums = gather_matrix(basis, weights, weights * predictor, weights)
        points = np.zeros((len(rows), basis.shape[1] + 1))
        points[:, :-1] = (positive_inverse(sums[:, :-1, :-1]) @ sums[:, :-1, -1:])[..., 0]
        return points

    def limited(self, moves: FloatArray, reach: FloatArray | float) -> FloatArray:
        """Moves of the coefficients, (..., p), shortened to shift no area's ζ beyond ``reach``."""
        size = np.abs(moves @ self.model.fitted_basis.T).max(axis=-1)
        return moves * (reach / np.maximum(size, reach))[..., None]

    def evaluate(self, rows: IntArray, points: FloatArray, rough: bool = False) -> Expansion:
        model, (count, width) = self.model, points.shape
        margin = roughly(model.margin) if rough else model.margin
        value, gradient = np.empty(count), np.empty((count, width))
        information = np.empty((count, width, width))
        for block in blocks(count, len(model.fitted), DENSITY_BLOCK):
            predictor = points[block, :-1] @ model.fitted_basis.T
            at = margin.local(model.sizes, predictor, points[block, -1:])
            parts = list(margin.derivatives(take_rows(self.data, rows[block]), at))
            # Where the mean has been kept from underflow, the log density is linear in ζ.
            parts[0] += parts[1] * (predictor - predictor.clip(-PREDICTOR_LIMIT, PREDICTOR_LIMIT))
            if self.keep is not None:
                parts = [part * self.keep[rows[block]] for part in parts]
            value[block] = parts[0].sum(axis=1)
            gradient[block] = gather_vector(model.fitted_basis, *parts[1:3])
            information[block] = -gather_matrix(model.fitted_basis, *parts[3:])
        if self.prior is not None:
            value += self.prior.log_density(points[:, :-1])
            gradient[:, :-1] -= (points[:, :-1] - self.prior.centre) / self.prior.scale**2
            information[:, :-1, :-1] += np.eye(width - 1) / self.prior.scale**2
        unusable = ~np.isfinite(value + information.sum(axis=(1, 2)))
        if unusable.any():
            value[unusable], gradient[unusable], information[unusable] = -np.inf, 0, np.eye(width)
        return Expansion(value, gradient, -information)

    @np.errstate(all="ignore")
    def maximise(
        self,
        rows: IntArray,
        points: FloatArray,
        *,
        floor: FloatArray | None = None,
        tolerance: float = 1e-12,
        slack: float = 0.0,
    ) -> ProfilePoint:
        """Search from ``points``, one for each of ``rows``.

        The spread moves only if ``floor`` is given, and then in log(spread + floor), stopping at
        0. A search ends with one last step once the squared Newton decrement is under
        ``tolerance``, or under ``slack`` times the profile's slope in the log spread.
        """
        rough, areas = tolerance >= _ROUGH_TOLERANCE, len(self.model.fitted)

        def rule(active: IntArray, points: FloatArray, at: Expansion) -> Step:
            (slope, drift, covariance), spread = _profile(at), points[:, -1]
            move, length = np.zeros_like(points), np.zeros(len(points))
            move[:, :-1] = (covariance @ at.gradient[:, :-1, None])[..., 0]
            if floor is not None:
                unit = spread + floor[active]
                curvature = at.hessian[:, -1, -1] + np.vecdot(drift, at.hessian[:, :-1, -1])
                in_logs = slope / np.maximum(-curvature * unit - slope, np.abs(slope) + 1e-300)
                move[:, -1] = np.maximum(unit * np.expm1(in_logs), -spread)
                move[:, :-1] += drift * move[:, -1:]
                length = np.abs(move[:, -1]) / unit
            shifts = np.abs(move[:, :-1] @ self.model.fitted_basis.T).max(axis=1)
            enough = np.maximum(tolerance, slack * np.abs(slope * spread))
            return Step(move, np.maximum(length, shifts), np.vecdot(move, at.gradient) <= enough)

        found = maximise(
            lambda active, trial: self.evaluate(rows[active], trial, rough),
            points,
            rule,
            radius=_FIRST_RADIUS,
            slack=lambda _, value: (
                1e-12 * (np.abs(value) + areas + 100) + rough * ROUGH_ERROR * areas
            ),
        )
        slope, drift, covariance = _profile(found.expansion)
        failed = ~found.converged
        slope[failed], drift[failed], covariance[failed] = np.nan, 0, np.eye(drift.shape[1])
        value = np.where(failed, np.nan, found.value)
        return ProfilePoint(found.points, value, slope, drift, covariance, found.converged)
