"""The empirical best predictor of an indicator, and its variance (Molina and Rao 2010).

Given its effect v, an area's indicator has a mean A(v) and a variance C(v). Given the sample, v is
normal, so the predictor is E A(v) and its variance is Var A(v) + E C(v). Shapes use R for sets of
parameters, a for areas, C for their cells and K for values of v.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_sae.core.arrays import FloatArray, blocks, take_rows
from bayes_sae.models.census.cells import Cells
from bayes_sae.models.poverty.indicators import Average
from bayes_sae.models.poverty.moments import unit_moments
from bayes_sae.models.poverty.transforms import Transform
from bayes_sae.numerics.quadrature import hermite

_FEWEST_POINTS, _MOST_POINTS = 5, 61


@dataclass(frozen=True)
class Scene:
    """Some areas' cells under R sets of parameters."""

    areas: slice
    cells: Cells
    predictor: FloatArray  # (R, C) x'β
    variance: FloatArray  # (R, a or 1) of a unit about its cell's x'β + v


@dataclass(frozen=True)
class Effects:
    """Normal laws of v, (R, a), and the parameters that go with them."""

    coefficients: FloatArray  # (R, a or 1, p), in the census's basis
    unit_variance: FloatArray  # (R, a or 1)
    mean: FloatArray
    variance: FloatArray

    def take(self, rows: slice) -> "Effects":
        return Effects(*(take_rows(part, rows) for part in vars(self).values()))

    def drawn(self, rng: np.random.Generator) -> "Effects":
        """One value of each v, as a law with no variance."""
        values = self.mean + np.sqrt(self.variance) * rng.standard_normal(self.mean.shape)
        return replace(self, mean=values, variance=np.zeros_like(values))

    def at(self, points: FloatArray) -> FloatArray:
        """(K, R, a)."""
        return self.mean + np.sqrt(self.variance) * points[:, None, None]


@dataclass(frozen=True)
class Predictor(ABC):
    """One indicator over a census. Its methods give (R, a)."""

    cells: Cells
    tolerance: float = field(default=1e-7, kw_only=True)

    @abstractmethod
    def given(self, scene: Scene, effects: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A and C at ``effects``, (K, R, a)."""

    def rule(self, effects: Effects) -> tuple[FloatArray, FloatArray]:
        """A rule in v. Its error falls like v's share of a unit's variance, to the power K."""
        shares = np.nan_to_num(effects.variance / (effects.variance + effects.unit_variance))
        order = math.ceil(math.log(self.tolerance, np.clip(shares.max(), 1e-3, 0.99)))
        return hermite(min(max(order, _FEWEST_POINTS), _MOST_POINTS))

    def _mean(self, scene: Scene, effects: Effects) -> FloatArray:
        points, weights = self.rule(effects)
        means = self.given(scene, effects.at(points))[0]
        return means[0] + np.tensordot(weights, means - means[0], 1)  # exact for a constant

    def scenes(self, effects: Effects, areas: slice) -> Iterator[tuple[Scene, Effects]]:
        cells = self.cells.take(areas)
        for rows in blocks(len(effects.mean), 8 * len(cells), 2**16):
            some = effects.take(rows)
            predictor, scatter = cells.at(some.coefficients)
            yield Scene(areas, cells, predictor, some.unit_variance + scatter), some

    def mean(self, effects: Effects, areas: slice) -> FloatArray:
        return np.vstack([self._mean(*block) for block in self.scenes(effects, areas)])

    def moments(self, effects: Effects, areas: slice) -> FloatArray:
        """The mean and the variance, (2, R, a), by one rule in v."""
        parts = []
        for scene, some in self.scenes(effects, areas):
            points, weights = self.rule(some)
            means, noise = self.given(scene, some.at(points))
            offsets = means - means[0]
            shift = np.tensordot(weights, offsets, 1)
            parts.append(
                [means[0] + shift, np.tensordot(weights, (offsets - shift) ** 2 + noise, 1)]
            )
        return np.concatenate(parts, axis=1)

    def variance(self, effects: Effects, areas: slice) -> FloatArray:
        return self.moments(effects, areas)[1]

    def mean_variance(self, prior: Effects, shrinkage: FloatArray, areas: slice) -> FloatArray:
        """The variance averaged over samples, whose posterior means explain ``shrinkage`` of v's.

        By Mehler's formula, a sample leaves 1 − shrinkage^k of the variance that A has in its
        k-th Hermite polynomial.
        """
        parts, start = [], 0
        for scene, some in self.scenes(prior, areas):
            points, weights = self.rule(some)
            degrees = np.arange(1, len(points))
            norms = np.sqrt(np.cumprod(degrees, dtype=float))
            table = np.polynomial.hermite_e.hermevander(points, degrees[-1])[:, 1:] / norms
            means, noise = self.given(scene, some.at(points))
            terms = np.tensordot(table.T * weights, means - means[0], 1)
            left = 1 - shrinkage[start : start + len(some.mean)] ** degrees[:, None, None]
            parts.append((terms**2 * left).sum(axis=0) + np.tensordot(weights, noise, 1))
            start += len(some.mean)
        return np.vstack(parts)


@dataclass(frozen=True)
class ClosedForm(Predictor):
    """An average over units, without any linked units' part."""

    indicator: Average
    transform: Transform

    def _moments(
        self, scene: Scene, effects: FloatArray, variance: FloatArray, count: int
    ) -> list[FloatArray]:
        cells = scene.cells
        mean, deviation = scene.predictor + cells.at_cells(effects), np.sqrt(variance)
        return unit_moments(self.indicator, self.transform, mean, cells.at_cells(deviation), count)

    def given(self, scene: Scene, effects: FloatArray) -> tuple[FloatArray, FloatArray]:
        cells, (mean, variance) = scene.cells, self._moments(scene, effects, scene.variance, 2)
        noise = np.broadcast_to(variance, mean.shape) * cells.noise
        return cells.total(mean * cells.share), cells.total(noise)

    def _mean(self, scene: Scene, effects: Effects) -> FloatArray:
        (mean,) = self._moments(scene, effects.mean, scene.variance + effects.variance, 1)
        return scene.cells.total(mean * scene.cells.share)
