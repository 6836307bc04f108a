"""The maximum of the likelihood over the relative covariance Λ of several effects.

Newton's method runs on a square root of Λ, taken afresh at each step along Λ's own axes, largest
first. Every root gives a valid Λ, and a maximum at a singular Λ is an ordinary stationary point
there, approached as fast as any other. That is how a variance of 0 or a correlation of ±1 is found
exactly.
"""

from itertools import combinations

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.models.unit_level import stacks
from bayes_sae.models.unit_level.effects import Effects
from bayes_sae.models.unit_level.regression import Regression, Totals
from bayes_sae.numerics import newton

#: A predicted fall in deviance below the first is too small to test; the second ends the search.
_TRUSTED, _SETTLED = 1e-6, 1e-15
#: A variance that gives a typical area's own data less weight than this is 0.
_ZERO = 1e-11
#: Fewer areas than this for each free entry of Λ call for more starting points.
_SMALL_SAMPLE = 10
#: Scattered starts, for each free entry of Λ, where the first ones leave room for doubt.
_RESTARTS = 3
#: The same for a data set that is fitted alone, whose maximum is published and not averaged.
_RESTARTS_ALONE = 12


def derivatives(
    totals: Totals, relative: FloatArray, restricted: bool
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The deviance, (R,), its gradient in Λ, (R, q, q), and its Hessian, (R, q², q²).

    For each area, with V in units of σ²: K = Z'V⁻¹Z, H = Z'V⁻¹X and u = Z'V⁻¹(y − Xβ).
    """
    sample, count, size = totals.sample, len(relative), relative.shape[-1]
    regression = Regression(totals, relative[:, None])
    covariance, residual = regression.covariance[:, 0], regression.residual[:, :, None]
    weight = totals.degrees(restricted)[:, :, None] / residual
    lift = sample.root.mT @ regression.precision[:, 0]
    k, h = lift @ sample.root, lift @ sample.between
    u = stacks.apply(
        lift, totals.scores - stacks.linear_predictor(sample.between, regression.solution)
    )

    squares = stacks.outer(u, u)
    explained = weight[..., None] * squares
    if restricted:
        explained += (h.reshape(count, -1, sample.width) @ covariance).reshape(h.shape) @ h.mT
    gradient = (k - explained).sum(axis=1)

    pairs = stacks.flat(2 * explained - k).mT @ stacks.flat(k)
    hessian = pairs.reshape(count, *[size] * 4).transpose(0, 1, 3, 2, 4).reshape(pairs.shape)
    pulls = (u.mT @ stacks.flat(h)).reshape(count, size**2, sample.width)
    falls = stacks.flat(squares.sum(axis=1))
    hessian -= weight * (2 * pulls @ covariance @ pulls.mT + stacks.outer(falls, falls) / residual)
    if restricted:
        grams = (stacks.flat(h).mT @ stacks.flat(h)).reshape(count, *[size, sample.width] * 2)
        turns = covariance[:, None] @ grams.swapaxes(2, 3).reshape(count, -1, *covariance.shape[1:])
        hessian -= stacks.flat(turns) @ stacks.flat(turns.mT).mT
    return regression.deviance(restricted)[:, 0], gradient, hessian


def _axes(relative: FloatArray, effects: Effects) -> tuple[FloatArray, FloatArray]:
    """Λ's variances, (R, q), along its own axes, (R, q, q)."""
    if not effects.correlated:
        axes = np.broadcast_to(np.eye(effects.count), relative.shape)
        return np.diagonal(relative, axis1=1, axis2=2), axes
    values, vectors = np.linalg.eigh(relative)
    return np.maximum(values[:, ::-1], 0), vectors[:, :, ::-1]


def _newton_step(
    relative: FloatArray, gradient: FloatArray, hessian: FloatArray, effects: Effects, unit: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A root of Λ, a step for it, and twice the fall in deviance that the step predicts."""
    values, axes = _axes(relative, effects)
    root = axes * np.sqrt(values)[:, None]
    rows, columns = effects.entries
    # Each free entry moves one column of the root along one axis, in steps that suit its size.
    lengths = np.sqrt(values + unit)[:, rows, None, None]
    moves = lengths * stacks.outer(axes.mT[:, rows], np.eye(effects.count)[columns])
    changes = moves @ root.mT[:, None]
    changes = stacks.flat(changes + changes.mT)
    slope = stacks.apply(changes, stacks.flat(gradient))
    curvature = changes @ hessian @ changes.mT
    curvature += 2 * stacks.flat(gradient[:, None] @ moves) @ stacks.flat(moves).mT

    bends, bases = np.linalg.eigh(curvature)
    along = stacks.apply(bases.mT, slope)
    step = -along / np.maximum(np.abs(bends), np.maximum(np.abs(along), 1e-12))
    # Where the deviance curves downwards, go downhill even if its slope is 0.
    falling = bends < -1e-9
    step = np.where(falling, -np.copysign(np.maximum(np.abs(step), 0.25), along), step)
    fall = (-step * along - falling * bends * step**2).sum(axis=1)
    return root, (stacks.apply(bases, step)[:, :, None, None] * moves).sum(axis=1), fall


def climb(
    totals: Totals, start: FloatArray, effects: Effects, restricted: bool, unit: float
) -> tuple[FloatArray, FloatArray]:
    """The local maximum reached from ``start``, and its deviance: infinite if it is not reached.

    A point of the search is a root of Λ, and its derivatives are those in Λ.
    """
    shape, previous = (-1, *start.shape[1:]), np.full(len(start), np.inf)

    def squared(points: FloatArray) -> FloatArray:
        return points.reshape(shape) @ points.reshape(shape).mT

    def expand(rows: IntArray, points: FloatArray) -> newton.Expansion:
        deviance, gradient, hessian = derivatives(totals.take(rows), squared(points), restricted)
        return newton.Expansion(-deviance, -stacks.flat(gradient), -hessian)

    def rule(rows: IntArray, points: FloatArray, at: newton.Expansion) -> newton.Step:
        gradient = -at.gradient.reshape(shape)
        root, step, fall = _newton_step(squared(points), gradient, -at.hessian, effects, unit)
        left, _, right = np.linalg.svd(root.mT @ points.reshape(shape))  # turns root into the point
        # Rounding puts a floor under the predicted fall: stop when it no longer shrinks.
        last = (fall < _SETTLED) | ((fall < 1e-3 * _TRUSTED) & (fall >= previous[rows]))
        previous[rows] = fall
        move = np.where(
            last[:, None, None], root + step - points.reshape(shape), step @ left @ right
        )
        return newton.Step(stacks.flat(move), np.ones(len(rows)), last)

    values, axes = _axes(start, effects)
    roots = stacks.flat(axes * np.sqrt(values)[:, None])
    found = newton.maximise(expand, roots, rule, slack=lambda *_: _TRUSTED)
    return squared(found.points), np.where(found.converged, -found.expansion.value, np.inf)


def _is_small(totals: Totals, effects: Effects) -> bool:
    sample = totals.sample
    return min(sample.count, sample.error_degrees) < _SMALL_SAMPLE * len(effects.directions)


def _starts(totals: Totals, effects: Effects, unit: float) -> list[FloatArray]:
    """Start on either side of the likely size of Λ.

    A small sample can have several maxima, most of them where Λ is nearly of rank one or where σ²
    is nearly 0. There the search also starts from each axis, each diagonal, and far out.
    """
    sample, axes = totals.sample, np.eye(effects.count)
    variance = totals.within_residual / sample.error_degrees
    ample = (totals.scores**2).sum(axis=(1, 2)) / sample.strengths.sum() / variance
    large = 4 * np.maximum(ample, unit)[:, None, None]
    small = np.full_like(large, unit / 10) * axes
    starts = [small, large * axes]
    if _is_small(totals, effects):
        lines = list(axes)
        if effects.correlated:
            lines += [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
        starts += [large * np.outer(line, line) + small / 100 for line in lines]
        starts.append(100 * large * axes)
    return starts


def _restarts(best: FloatArray, effects: Effects, unit: float, each: int) -> list[FloatArray]:
    """A rival maximum usually has another rank, or points elsewhere. The starts never vary."""
    values, axes = _axes(best, effects)
    size = np.maximum(values.max(axis=1), unit)[:, None, None]
    lines = [stacks.outer(axis, axis) for axis in np.moveaxis(axes, 2, 0)]
    starts = [4 * (best + size * line) for line in lines[effects.correlated :]]
    starts += [best - 0.999 * values[:, i, None, None] * line for i, line in enumerate(lines)]
    rng, count = np.random.default_rng(0), each * len(effects.directions)
    roots = rng.normal(size=(count, *best.shape[1:])) * np.geomspace(1, 0.1, effects.count)
    for root, scale in zip(roots, np.geomspace(0.3, 30, count), strict=True):
        starts.append(scale * size * (root @ root.T) * effects.directions.sum(axis=0))
    return starts


def _best_of(
    totals: Totals, starts: list[FloatArray], effects: Effects, restricted: bool, unit: float
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Each data set's highest maximum, its deviance, and whether every start reached it."""
    rows = np.arange(len(totals))
    copies = totals.take(np.tile(rows, len(starts)))
    found, deviances = climb(copies, np.concatenate(starts), effects, restricted, unit)
    deviances = deviances.reshape(len(starts), -1)
    lowest = deviances.min(axis=0)
    agreed = deviances.max(axis=0) < lowest + _TRUSTED
    return found[deviances.argmin(axis=0) * len(rows) + rows], lowest, agreed


def maximise(totals: Totals, effects: Effects, restricted: bool) -> tuple[FloatArray, BoolArray]:
    """Λ for each data set, (R, q, q), NaN where the search failed, and whether it is singular."""
    unit = 1 / float(totals.sample.strengths.mean())
    found, deviance, agreed = _best_of(
        totals, _starts(totals, effects, unit), effects, restricted, unit
    )
    if _is_small(totals, effects):
        singular = _axes(found, effects)[0].min(axis=1) < _TRUSTED * unit
        if len(rows := np.flatnonzero((singular | ~agreed) & np.isfinite(deviance))):
            each = _RESTARTS_ALONE if len(totals) == 1 else _RESTARTS
            starts = _restarts(found[rows], effects, unit, each)
            again, reached, _ = _best_of(totals.take(rows), starts, effects, restricted, unit)
            better = reached < deviance[rows] - _TRUSTED
            found[rows[better]] = again[better]
    values, axes = _axes(found, effects)
    zero = values < np.maximum(_ZERO * unit, 1e-14 * effects.correlated * values[:, :1])
    relative = (axes * np.where(zero, 0, values)[:, None]) @ axes.mT
    relative[np.isinf(deviance)] = np.nan
    return relative, zero.sum(axis=1) > 0
