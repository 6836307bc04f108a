"""Batched searches in one dimension."""

from collections.abc import Callable

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray

#: Maps row numbers (n,) and one point for each of them (n,) to n values.
RowFunction = Callable[[IntArray, FloatArray], FloatArray]

_STEPS = 100
_TOLERANCE = 1e-13


def find_roots(
    function: RowFunction,
    rows: IntArray,
    bracket: tuple[FloatArray, FloatArray],
    values: tuple[FloatArray, FloatArray],
) -> FloatArray:
    """One root in each bracket, whose end ``values`` differ in sign (Anderson and Björck 1973).

    SciPy's elementwise solver does this job too, at several times the cost of a small fit.
    """
    (older, newer), (at_older, at_newer) = bracket, values
    roots = np.array(newer, dtype=float)
    active = np.arange(len(rows))
    for step in range(_STEPS):
        secant = (newer - older) * at_newer / np.where(at_newer == at_older, 1, at_newer - at_older)
        point = newer - secant
        if step % 8 == 7:  # an occasional bisection bounds the worst case
            point = np.where(np.abs(secant) > 1e-6 * np.abs(point), (older + newer) / 2, point)
        roots[active] = point
        going = np.abs(point - newer) > _TOLERANCE * np.abs(point)
        if not going.any():
            break
        if not going.all():
            active, point = active[going], point[going]
            older, newer, at_older, at_newer = np.array([older, newer, at_older, at_newer])[
                :, going
            ]
        value = function(rows[active], point)
        same_side = (value > 0) == (at_newer > 0)
        damping = 1 - value / at_newer
        at_older = np.where(same_side, at_older * np.where(damping > 0, damping, 0.5), at_newer)
        older = np.where(same_side, older, newer)
        newer, at_newer = point, value
    return roots


def global_maximum(
    grid: FloatArray, slopes: FloatArray, slope: RowFunction, objective: RowFunction
) -> FloatArray:
    """The highest local maximum of each of R functions, or NaN for a row that has none.

    ``slopes``, (R, K), holds positive multiples of their derivatives on the increasing ``grid``,
    (K,), which must reach beyond every maximum. The first grid point is itself a candidate where
    the function falls from it, so a maximum on the boundary is found exactly.
    """
    rising = slopes > 0
    rows, cells = np.nonzero(rising[:, :-1] & (slopes[:, 1:] <= 0))
    points = find_roots(
        slope, rows, (grid[cells], grid[cells + 1]), (slopes[rows, cells], slopes[rows, cells + 1])
    )
    falling = np.flatnonzero(slopes[:, 0] <= 0)
    rows, points = np.append(falling, rows), np.append(np.full(len(falling), grid[0]), points)
    contested = np.bincount(rows, minlength=len(slopes))[rows] > 1
    heights = np.zeros(len(rows))
    if contested.any():
        heights[contested] = objective(rows[contested], points[contested])
    order = np.lexsort((-heights, rows))
    winners = order[np.flatnonzero(np.diff(rows[order], prepend=-1))]
    best = np.full(len(slopes), np.nan)
    best[rows[winners]] = points[winners]
    return best
