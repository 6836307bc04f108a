"""Godambe and Thompson's optimal quadratic estimating equations, which need four moments only.

The residual g = y − μ is paired with g² − μ2 − κg, which is uncorrelated with it and has variance
e·w. No 2 × 2 matrix is inverted, so an area with one trial, where e = 0, needs no special case.
"""

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray, blocks, take_rows
from bayes_sae.models.counts.ascent import (
    Surface,
    as_parameters,
    gather_matrix,
    gather_vector,
)
from bayes_sae.models.counts.density import DENSITY_BLOCK
from bayes_sae.models.counts.margins import Local
from bayes_sae.numerics.newton import positive_inverse
from frequentist.counts.terms import Expectations, Pair, Triple

_STEPS = 1000
_LEAP_EVERY, _LONGEST_LEAP = 12, 200.0
#: On the squared length of a step, in standard errors.
_TOLERANCE = 1e-19


class Equations:
    """The estimating functions of sampled areas at given parameters."""

    def __init__(self, at: Local) -> None:
        self._at = at
        q, tau, v2 = at.variance, at.spread, at.curvature
        self._q1 = q1 = at.slope_at(at.mean)
        self._c1, self._c2 = c1, c2 = 1 - v2 * tau, 1 - 2 * v2 * tau
        a = tau + 1 / at.size
        self._e = 1 + v2 / at.size
        self._mu2, self._kappa = q * a / c1, q1 * (a + tau) / c2
        w = 2 * q * a * (a - v2 * tau / at.size) * (q * c2**2 + q1**2 * tau * c1)
        w /= (c1 * c2) ** 2 * (1 - 3 * v2 * tau)
        self._slopes = (-q * q1 * tau / (c1 * c2), q / c1**2)
        self._weights = (self._slopes[0] / w, self._slopes[1] / w)
        self._linear = c1 / a

    def scores(self, count: FloatArray) -> Pair:
        g = count / self._at.size - self._at.mean
        second = g * (g - self._kappa) - self._mu2
        return self._linear * g + self._weights[0] * second, self._weights[1] * second

    def information(self) -> Triple:
        location, spread = self._e * self._slopes[0], self._e * self._slopes[1]
        return (
            self._at.variance * self._linear + location * self._weights[0],
            location * self._weights[1],
            spread * self._weights[1],
        )

    def expectations(self) -> Expectations:
        at, q1, c1 = self._at, self._q1, self._c1
        scale = self._e * at.variance / c1
        k = (
            scale * (2 * at.variance - q1**2 * at.spread / self._c2),
            scale * q1 / c1,
            scale * 2 * at.curvature / c1**2,
        )
        first, second = self._weights
        return Expectations(
            self.information(),
            (
                (at.variance * q1 * self._linear + first * k[0], first * k[1], first * k[2]),
                (second * k[0], second * k[1], second * k[2]),
            ),
        )


def scoring_step(score: FloatArray, information: FloatArray, spread: FloatArray) -> FloatArray:
    """The step that solves the linearised equations, with the spread held at 0 or above."""
    covariance = positive_inverse(information[:, :-1, :-1])
    cross = information[:, :-1, -1]
    drift = -(covariance @ cross[..., None])[..., 0]
    slope = score[:, -1] + (drift * score[:, :-1]).sum(axis=1)
    change = np.maximum(slope / (information[:, -1, -1] + (drift * cross).sum(axis=1)), -spread)
    coefficients = (covariance @ score[:, :-1, None])[..., 0] + drift * change[:, None]
    return np.column_stack([coefficients, change])


def _sums(surface: Surface, rows: IntArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    model = surface.model
    score, information = np.empty_like(points), np.empty((*points.shape, points.shape[1]))
    for block in blocks(len(rows), len(model.fitted), DENSITY_BLOCK):
        equations = Equations(model.fitted_local(as_parameters(points[block])))
        parts = [*equations.scores(take_rows(surface.data, rows[block])), *equations.information()]
        if surface.keep is not None:
            parts = [part * surface.keep[rows[block]] for part in parts]
        score[block] = gather_vector(model.fitted_basis, *parts[:2])
        information[block] = gather_matrix(model.fitted_basis, *parts[2:])
    return score, information


@np.errstate(all="ignore")
def solve(surface: Surface, rows: IntArray, start: FloatArray) -> FloatArray:
    """The root reached from ``start`` by damped scoring, or NaN: (len(rows), p + 1)."""
    roots = np.full_like(start, np.nan)
    active, points = np.arange(len(rows)), start
    length, last = np.ones(len(rows)), np.zeros_like(start)
    for count in range(1, _STEPS):
        score, information = _sums(surface, rows[active], points)
        usable = np.isfinite(score.sum(axis=1) + information.sum(axis=(1, 2)))
        information[~usable] = np.eye(start.shape[1])
        step = scoring_step(score, information, points[:, -1])
        pulled = (information @ step[..., None])[..., 0]
        size = (pulled * step).sum(axis=1)
        done = usable & (size < _TOLERANCE)
        roots[active[done]] = (points + step)[done]
        going = usable & ~done
        if not going.any():
            break
        overshot = (pulled * last).sum(axis=1) < 0
        length = np.where(overshot, length / 2, np.minimum(1.2 * length, 1))
        stretch = length
        if count % _LEAP_EVERY == 0:
            # Near a double root the steps shrink slowly and keep their direction. Aitken's
            # extrapolation sums the rest of them.
            ratio = size / (pulled * last).sum(axis=1)
            leap = 1 / np.maximum(np.abs(1 - ratio), 1 / _LONGEST_LEAP)
            stretch = np.where((length == 1) & (ratio > 0.5) & (ratio < 1.1), leap, length)
        reach = np.abs(step[:, :-1] @ surface.model.fitted_basis.T).max(axis=1)
        points = points + step * np.minimum(stretch, 1 / reach)[:, None]
        points[:, -1] = np.maximum(points[:, -1], 0)
        active, points, length, last = (part[going] for part in (active, points, length, step))
    return roots
