"""Damped Newton's method, for a batch of R maximisations in k variables.

A step is cut to a trust radius, and kept only if the objective does not fall. The radius doubles
after a step that is kept, and shrinks fourfold after one that is not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray

#: A search whose radius falls below this can gain nothing that rounding does not hide.
_LEAST_RADIUS = 1e-9


class Expansion(NamedTuple):
    """An objective and its derivatives at n points. An unusable point has the value −inf or NaN."""

    value: FloatArray  # (n,)
    gradient: FloatArray  # (n, k)
    hessian: FloatArray  # (n, k, k)


class Step(NamedTuple):
    """What a step rule proposes at n points."""

    move: FloatArray  # (n, k)
    length: FloatArray  # (n,) in the units of the trust radius
    last: BoolArray  # (n,) the search has converged: make this move untested, and stop


#: Maps problem numbers, (n,), and a point for each, (n, k), to n values.
Objective = Callable[[IntArray, FloatArray], FloatArray]
#: Maps the same to the objective's expansion.
Expand = Callable[[IntArray, FloatArray], Expansion]
#: Maps the same and the expansion there to a step. A move of NaN gives that problem up.
StepRule = Callable[[IntArray, FloatArray, Expansion], Step]


@dataclass(frozen=True)
class Optimum:
    """Where the searches ended. One that did not converge holds its best point."""

    points: FloatArray  # (R, k)
    converged: BoolArray  # (R,)
    move: FloatArray  # (R, k) the last move, which was made after ``expansion``
    expansion: Expansion

    @property
    def value(self) -> FloatArray:
        return self.expansion.value + np.vecdot(self.move, self.expansion.gradient) / 2


def positive_inverse(matrices: FloatArray, least: float = 1e-100) -> FloatArray:
    """The inverses of symmetric matrices, with each eigenvalue's size, and at least ``least``."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.abs(values)
    values = np.maximum(values, 1e-15 * values.max(axis=1, keepdims=True) + least)
    return (vectors / values[:, None]) @ vectors.mT


def newton_rule(gain: float = 1e-8) -> StepRule:
    """Newton's step, turned uphill, until it predicts less than ``gain``.

    The objective's features must be about 1 wide, or narrower: no step is longer than that along
    a principal axis of the Hessian. A saddle is left even where the gradient is 0.
    """

    def rule(problems: IntArray, points: FloatArray, at: Expansion) -> Step:
        curvatures, axes = np.linalg.eigh(at.hessian)
        slopes = np.einsum("rij,ri->rj", axes, at.gradient)
        lengths = np.minimum(np.abs(slopes) / np.maximum(np.abs(curvatures), 1e-5), 1)
        lengths = np.where(curvatures > 1e-3, np.maximum(lengths, 0.2), lengths)
        last = (np.abs(slopes) * lengths + curvatures * lengths**2 / 2).sum(axis=1) < gain
        longest = lengths.max(axis=1)
        lengths[last & (longest > 0.01)] = 0  # along a flat ridge, an untested move is not safe
        return Step(np.einsum("rij,rj->ri", axes, np.copysign(lengths, slopes)), longest, last)

    return rule


def by_differences(objective: Objective, spacing: float = 4e-4) -> Expand:
    """The expansion of an objective from its values alone, (k + 1)(k + 2)/2 for each point."""

    def expand(problems: IntArray, points: FloatArray) -> Expansion:
        count, width = points.shape
        axes, pairs = np.eye(width), list(combinations(range(width), 2))
        offsets = np.vstack([np.zeros(width), axes, -axes, *(axes[i] + axes[j] for i, j in pairs)])
        around = (points[:, None] + spacing * offsets).reshape(-1, width)
        values = objective(problems.repeat(len(offsets)), around).reshape(count, -1)
        with np.errstate(invalid="ignore"):
            up, down, across = np.split(values[:, 1:] - values[:, :1], [width, 2 * width], axis=1)
            hessian = (up + down)[:, None] * axes
            for (i, j), rise in zip(pairs, across.T, strict=True):
                hessian[:, i, j] = hessian[:, j, i] = rise - up[:, i] - up[:, j]
            return Expansion(values[:, 0], (up - down) / (2 * spacing), hessian / spacing**2)

    return expand


def _usable(at: Expansion) -> BoolArray:
    return np.isfinite(at.value + at.hessian.sum(axis=(1, 2)))


def maximise(
    expand: Expand,
    start: FloatArray,
    rule: StepRule | None = None,
    *,
    radius: float = 1.0,
    slack: Callable[[FloatArray, FloatArray], FloatArray | float] | None = None,
    steps: int = 200,
) -> Optimum:
    """Search from each row of ``start``, (R, k), by ``newton_rule()`` unless given a ``rule``.

    ``slack`` maps trial points and the current values to the error of the objective: a step is
    kept if it loses no more than that.
    """
    rule = rule or newton_rule()
    points, count = np.array(start, dtype=float), len(start)
    converged, moves = np.zeros(count, dtype=bool), np.zeros_like(points)
    radii, at = np.full(count, radius), expand(np.arange(count), points)
    active = np.flatnonzero(_usable(at))
    for _ in range(steps):
        if not len(active):
            break
        step = rule(active, points[active], Expansion(*(part[active] for part in at)))
        moves[active[step.last]] = step.move[step.last]
        done = step.last | (radii[active] < _LEAST_RADIUS)
        converged[active[done]] = True
        going = ~done & np.isfinite(step.length + step.move.sum(axis=1))
        active, move, length = active[going], step.move[going], step.length[going]
        if not len(active):
            break
        allowed = np.minimum(radii[active], length)
        trial = points[active] + move * (allowed / np.maximum(length, 1e-300))[:, None]
        found, least = expand(active, trial), at.value[active]
        if slack is not None:
            least = least - slack(trial, least)
        kept = _usable(found) & (found.value >= least)
        radii[active] = np.where(kept, np.maximum(2 * allowed, radii[active]), allowed / 4)
        for old, new in zip((points, *at), (trial, *found), strict=True):
            old[active[kept]] = new[kept]
    return Optimum(points + moves, converged, moves, at)
