"""The likelihood's derivatives and its maximum, for a batch of data sets.

Symbols are those of ``trials``. A *point* is β followed by σ. The likelihood is smooth and even in
σ, so a maximum at σ = 0 is found like any other.
"""

from collections.abc import Callable

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray, blocks, take_rows
from bayes_sae.models.logistic.trials import Trials
from bayes_sae.numerics.newton import Expansion, Optimum, Step, maximise, positive_inverse

#: Maps points, (R, p + 1), to a log density, its gradient and its Hessian.
Penalty = Callable[[FloatArray], tuple[FloatArray, FloatArray, FloatArray]]

_STEPS, _LONGEST_STEP = 60, 1.5
#: The step after this one would be about its square.
_SETTLED = 1e-4
#: Past this σ nearly every area is all ones or all zeros, and the likelihood has no maximum.
_LARGEST_DEVIATION = 25.0
_FLAT = 1e-12
_BUDGET = 2**17


def _expand(trials: Trials, data: FloatArray, points: FloatArray, keep: FloatArray) -> Expansion:
    """By Louis's (1982) identities."""
    width, count = trials.rows.shape[1], len(points)
    coefficients, ones = points[:, :-1], data[..., width].T
    nodes = trials.integrate(trials.odds(coefficients[:, None]), ones, points[:, -1])
    failures = 1 / (1 + nodes.odds)
    chances = nodes.odds * failures
    spread, weights = chances * failures, nodes.weights * keep.T[..., None]
    scores = np.empty((width + 1, *nodes.scores.shape))
    scores[:-1] = -trials.cross(chances)
    scores[-1] = nodes.scores * (ones[..., None] - trials.total(chances))
    means = nodes.average(scores)
    cross = (keep[:, None] @ data[..., :width])[:, 0]
    gradient = (means * keep.T).sum(axis=1).T
    gradient[:, :-1] += cross

    centred = (scores - means[..., None]) * np.sqrt(weights)
    listed = centred.transpose(2, 0, 1, 3).reshape(count, width + 1, -1)
    hessian = listed @ listed.mT
    plain, tilted = (
        np.vecdot(spread, trials.at_cells(item)).T * trials.counts
        for item in (weights, weights * nodes.scores)
    )
    hessian[:, :-1, :-1] -= (trials.rows.T * plain[:, None]) @ trials.rows
    hessian[:, -1, :-1] -= tilted @ trials.rows
    hessian[:, :-1, -1] = hessian[:, -1, :-1]
    hessian[:, -1, -1] -= np.vecdot(trials.total(spread), weights * nodes.scores**2).sum(axis=0)
    value = np.vecdot(cross, coefficients) + np.vecdot(nodes.log_integral.T, keep)
    return Expansion(value, gradient, hessian)


def spans(trials: Trials, count: int) -> list[slice]:
    """Blocks of ``count`` sets of parameters whose nodes fit in the cache."""
    return list(blocks(count, 16 * (len(trials.counts) + trials.count), _BUDGET))


def expansion(
    trials: Trials, data: FloatArray, points: FloatArray, keep: FloatArray | None = None
) -> Expansion:
    """``data`` is (R or 1, a, ·): X'y, then s. ``keep``, (R, a), leaves areas out."""
    keep = np.ones((1, trials.count)) if keep is None else keep
    parts = [
        _expand(trials, take_rows(data, rows), points[rows], take_rows(keep, rows))
        for rows in spans(trials, len(points))
    ]
    return Expansion(*map(np.concatenate, zip(*parts, strict=True)))


def _rule(problems: IntArray, points: FloatArray, at: Expansion) -> Step:
    newton = (positive_inverse(at.hessian, _FLAT) @ at.gradient[..., None])[..., 0]
    length = np.linalg.norm(newton, axis=1)
    # Separation shows as long steps that gain nothing.
    adrift = (np.vecdot(newton, at.gradient) < 1e-7) & (length > 0.05)
    adrift |= np.abs(points[:, -1]) > _LARGEST_DEVIATION
    move = newton / np.maximum(length / _LONGEST_STEP, 1)[:, None]
    move[adrift] = np.nan
    return Step(move, np.minimum(length, _LONGEST_STEP), (length < _SETTLED) & ~adrift)


def covariance(hessian: FloatArray) -> FloatArray:
    """The inverse of minus each Hessian, with any upward curvature turned down."""
    return positive_inverse(np.nan_to_num(hessian), _FLAT)


def ascend(
    trials: Trials,
    data: FloatArray,
    start: FloatArray,
    keep: FloatArray | None = None,
    penalty: Penalty | None = None,
) -> Optimum:
    """The maximum from each ``start``, (R, p + 1), with σ ≥ 0."""

    def expand(rows: IntArray, points: FloatArray) -> Expansion:
        found = expansion(
            trials, take_rows(data, rows), points, keep if keep is None else keep[rows]
        )
        return found if penalty is None else Expansion(*map(np.add, found, penalty(points)))

    def slack(points: FloatArray, _: FloatArray) -> FloatArray:
        """The quadrature's own error, which the gradient does not share."""
        return 1e-6 * trials.count * np.maximum(points[:, -1] ** 4, 1)

    found = maximise(expand, start, _rule, radius=_LONGEST_STEP, slack=slack, steps=_STEPS)
    deviation = np.abs(found.points[:, -1])
    found.points[:, -1] = np.where(deviation < _SETTLED, 0, deviation)
    return found
