"""The global maximum of the likelihood.

With uneven sizes the profile in the spread can have several peaks, so it is scanned from 0 upwards
and every peak that the scan passes is climbed.
"""

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray, take_rows
from bayes_sae.models.counts.ascent import Surface, as_parameters

#: The scan starts where the largest area's own data get about this weight,
_FIRST_WEIGHT = 0.1
#: and each spread is at least this multiple of the last.
_STRIDE = 3.0
_LONGEST_STRIDE = 300.0
_MOST_STRIDES = 100


def _scan_range(surface: Surface, rows: IntArray, pooled: FloatArray) -> list[FloatArray]:
    """The spreads that balance the largest area and the smallest one that can pull upwards."""
    model = surface.model
    at = model.fitted_local(as_parameters(pooled))
    counts = take_rows(surface.data, rows)
    sizes = at.size * (at.mean if model.margin.proportional else np.ones_like(at.mean))
    pulling = (counts != 0) if model.bounds[1] == np.inf else (at.size > 1)
    if surface.keep is not None:
        sizes, pulling = sizes * surface.keep[rows], pulling & (surface.keep[rows] > 0)
    largest = sizes.max(axis=1)
    smallest = np.where(pulling, sizes, np.inf).min(axis=1)
    return [1 / largest, 1 / np.maximum(smallest, 1e-12 * largest)]


def maximise(surface: Surface, rows: IntArray, tolerance: float = 1e-12) -> FloatArray:
    """Each row's best point, (len(rows), p + 1), or NaN where none was found."""
    pooled = surface.maximise(rows, surface.start(rows), tolerance=tolerance)
    floor, ceiling = _scan_range(surface, rows, pooled.points)
    owners, starts = [np.empty(0, dtype=np.intp)], [np.empty((0, pooled.points.shape[1]))]

    active = np.flatnonzero(pooled.converged)
    points, slope, drift = (part[active] for part in (pooled.points, pooled.slope, pooled.drift))
    for _ in range(_MOST_STRIDES):
        if not len(active):
            break
        spread, unit = points[:, -1], points[:, -1] + floor[active]
        # In the log spread no area's slope is below -1/2 or so, and an upward pull fades no faster
        # than 1/spread. A steep rise therefore rules out a peak for some way ahead.
        stride = np.clip(slope * spread / len(surface.model.fitted), _STRIDE, _LONGEST_STRIDE)
        ahead = np.maximum(spread * stride, _FIRST_WEIGHT * floor[active])
        distance = np.log1p((ahead - spread) / unit)
        moves = surface.limited(drift * (unit * distance)[:, None], 1 + distance)
        guess = np.column_stack([points[:, :-1] + moves, ahead])
        peak = surface.maximise(rows[active], guess, tolerance=0.01, slack=0.2)
        passed = (slope > 0) & (peak.slope <= 0)
        if passed.any():
            before, after = (slope * unit)[passed], (peak.slope * (ahead + floor[active]))[passed]
            share = before / (before - after)
            start = points[passed] + share[:, None] * (peak.points - points)[passed]
            start[:, -1] = spread[passed] + unit[passed] * np.expm1(share * distance[passed])
            owners.append(active[passed])
            starts.append(start)
        going = peak.converged & ((peak.slope > 0) | (ahead < ceiling[active]))
        active = active[going]
        points, slope, drift = (part[going] for part in (peak.points, peak.slope, peak.drift))

    inner = np.concatenate(owners)
    peaks = surface.maximise(
        rows[inner], np.concatenate(starts), floor=floor[inner], tolerance=tolerance
    )
    edge = np.flatnonzero(pooled.converged & (pooled.slope <= 0))
    owner = np.append(edge, inner)
    candidates = np.vstack([pooled.points[edge], peaks.points])
    order = np.lexsort((-np.append(pooled.value[edge], peaks.value), owner))
    winners = order[np.flatnonzero(np.diff(owner[order], prepend=-1))]
    best = np.full_like(pooled.points, np.nan)
    best[owner[winners]] = candidates[winners]
    best[inner[~peaks.converged]] = best[active] = np.nan
    return best
