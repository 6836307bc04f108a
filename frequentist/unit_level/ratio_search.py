"""The global maximum of a single-effect likelihood, over the ratio of the two variances."""

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.models.unit_level import stacks
from bayes_sae.models.unit_level.regression import Regression, Totals, transform
from bayes_sae.numerics.roots import global_maximum

_STEP = 2.0
_NODES_AT_ONCE = 8
_ROUNDS = 24


def _slopes(regression: Regression, restricted: bool) -> FloatArray:
    """The derivative of the profile log-likelihood, (R, K), times a positive number.

    With s the areas' strengths, w their precisions and r their residual scores, the derivative is
    half of degrees·Σsw²r²/rss less that of the log determinant. Dividing by the square of the
    latter leaves nearly a straight line in the ratio, whose root is quick to find.
    """
    totals, solution = regression.totals, regression.solution
    weights = regression.precision * totals.sample.strengths[:, None, None]
    gram, cross, squares = totals.between_sums(weights * regression.precision)
    squares = squares + stacks.dot(solution, transform(gram, solution) - 2 * cross)
    growth = stacks.flat(weights, 3).sum(axis=-1)
    if restricted:
        growth = growth - stacks.dot(stacks.flat(gram), stacks.flat(regression.covariance))
    return (totals.degrees(restricted) * squares / regression.residual - growth) / growth**2


def _scan(totals: Totals, restricted: bool) -> tuple[FloatArray, FloatArray]:
    """Ratios from 0 to beyond the global maximum, and the slopes at them.

    No ratio leaves a smaller residual than fixed effects do, and the log determinant only grows.
    Those two bound the deviance at all larger ratios, and the scan stops once that is too high.
    """
    floor = totals.degrees(restricted)[:, 0] * np.log(totals.within_residual)
    ratios = np.append(
        0, _STEP ** np.arange(-3, _NODES_AT_ONCE - 4) / totals.sample.strengths.max()
    )
    grids, slopes, best = [], [], np.full(len(totals), np.inf)
    for _ in range(_ROUNDS):
        regression = Regression(totals, ratios[None, :, None, None])
        grids.append(ratios)
        slopes.append(_slopes(regression, restricted))
        best = np.fmin(best, np.fmin.reduce(regression.deviance(restricted), axis=1))
        if not (floor + regression.log_determinant(restricted)[:, -1] <= best).any():
            break
        ratios = ratios[-1] * _STEP ** np.arange(1, _NODES_AT_ONCE + 1)
    return np.concatenate(grids), np.hstack(slopes)


def maximise(totals: Totals, restricted: bool) -> FloatArray:
    """The ratio for each data set, (R,): exactly 0 on the boundary."""

    def regress(rows: IntArray, ratios: FloatArray) -> Regression:
        whole = len(rows) == len(totals) and (np.diff(rows) == 1).all()
        return Regression(totals if whole else totals.take(rows), ratios[:, None, None, None])

    def slope(rows: IntArray, ratios: FloatArray) -> FloatArray:
        return _slopes(regress(rows, ratios), restricted)[:, 0]

    def height(rows: IntArray, ratios: FloatArray) -> FloatArray:
        return -regress(rows, ratios).deviance(restricted)[:, 0]

    return global_maximum(*_scan(totals, restricted), slope, height)
