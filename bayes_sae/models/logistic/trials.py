"""The sample as binomial cells, and each area's effect integrated out by adaptive quadrature.

With η = x'β and v = σz, an area whose units have s ones in all has the log-likelihood

    β'X'y + log ∫ exp(s·v − Σ log(1 + exp(η + v))) φ(z) dz

so its responses speak of v through s alone. Arrays here put cells (c) or areas (a) first, then
sets of parameters (R), then nodes (K): a sum over each area's cells is then one sparse product.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.numerics.quadrature import hermite

_MODE_STEPS, _MOST_POINTS = 100, 61
#: Keeps the odds finite, whatever the parameters.
_LARGEST_LOG = 300.0


def _exp(values: FloatArray) -> FloatArray:
    return np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))


def order_for(deviation: FloatArray) -> int:
    """Points that give about eight digits: the integrand's poles lie π/σ from the axis of z."""
    largest = float(np.nan_to_num(deviation).max(initial=0))
    return min(math.ceil(9 + 9 * min(largest, 10) ** 2), _MOST_POINTS)


@dataclass(frozen=True)
class Nodes:
    """The law of z in each area, given its responses."""

    scores: FloatArray  # (a, R, K) values of z
    weights: FloatArray  # (a, R, K)
    log_integral: FloatArray  # (a, R)
    odds: FloatArray  # (c, R, K)

    def average(self, values: FloatArray) -> FloatArray:
        return np.vecdot(self.weights, values)


@dataclass(frozen=True)
class Trials:
    """Units of one area and equal covariates, as weighted counts. An area may have none."""

    starts: IntArray  # (a + 1,)
    rows: FloatArray  # (c, p)
    counts: FloatArray  # (c,)

    @classmethod
    def merge(cls, rows: FloatArray, codes: IntArray, count: int, weights: FloatArray) -> "Trials":
        marks = rows @ np.random.default_rng(0).standard_normal(rows.shape[1])
        order = np.lexsort((marks, codes))
        new = (np.diff(codes[order]) != 0) | (np.abs(np.diff(rows[order], axis=0)) > 1e-12).any(1)
        firsts = np.flatnonzero(np.append(True, new))
        starts = np.searchsorted(codes[order[firsts]], np.arange(count + 1))
        return cls(starts, rows[order[firsts]], np.add.reduceat(weights[order], firsts))

    def take(self, areas: slice) -> "Trials":
        first, last, _ = areas.indices(self.count)
        if last - first == self.count:
            return self
        span = slice(self.starts[first], self.starts[last])
        return Trials(
            self.starts[first : last + 1] - span.start, self.rows[span], self.counts[span]
        )

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def _lengths(self) -> IntArray:
        return np.diff(self.starts)

    @cached_property
    def _summing(self) -> Any:
        from scipy import sparse

        shape = (self.count, len(self.counts))
        return sparse.csr_array((self.counts, np.arange(shape[1]), self.starts), shape)

    @cached_property
    def _crossing(self) -> Any:
        from scipy import sparse

        return sparse.vstack([self._summing * column for column in self.rows.T], format="csr")

    def total(self, values: FloatArray) -> FloatArray:
        """Sums over units: (c, ...) to (a, ...)."""
        flat = values.reshape(len(values), math.prod(values.shape[1:]))
        return (self._summing @ flat).reshape(self.count, *values.shape[1:])

    def cross(self, values: FloatArray) -> FloatArray:
        """Sums over units of each covariate times ``values``: (c, ...) to (p, a, ...)."""
        sums = self._crossing @ values.reshape(len(values), -1)
        return sums.reshape(self.rows.shape[1], self.count, *values.shape[1:])

    def at_cells(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self._lengths, axis=0)

    def odds(self, coefficients: FloatArray) -> FloatArray:
        """exp η, (c, R), for ``coefficients``, (R, a or 1, p)."""
        if coefficients.shape[1] == 1:
            return _exp(self.rows @ coefficients[:, 0].T)
        return _exp(np.vecdot(self.at_cells(coefficients.swapaxes(0, 1)), self.rows[:, None]))

    def chances(self, odds: FloatArray, effects: FloatArray) -> FloatArray:
        """Each cell's probability of a 1, where its area has ``effects``."""
        moved = odds * self.at_cells(_exp(effects))
        return moved / (1 + moved)

    def mode(
        self, odds: FloatArray, ones: FloatArray, deviation: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Roughly the mode of z and the curvature there, (a, R).

        The third derivative in v never exceeds the second, so Newton's method converges from
        anywhere once a step of d in v is cut to log(1 + d).
        """
        scores = np.zeros((self.count, odds.shape[1]))
        for _ in range(_MODE_STEPS):
            chances = self.chances(odds, deviation * scores)
            curvature = 1 + deviation**2 * self.total(chances * (1 - chances))
            step = (deviation * (ones - self.total(chances)) - scores) / curvature
            length = np.abs(deviation * step) + 1e-300
            scores = scores + step * np.log1p(length) / length
            if not ((step**2 * curvature > 0.01) | (length > 0.03)).any():
                break
        return scores, curvature

    def integrate(self, odds: FloatArray, ones: FloatArray, deviation: FloatArray) -> Nodes:
        """``ones`` is s and ``deviation`` is σ; both broadcast to (a, R)."""
        mode, curvature = self.mode(odds, ones, deviation)
        return self.integrate_about(mode, curvature, order_for(deviation), odds, ones, deviation)

    def integrate_about(
        self,
        mode: FloatArray,
        curvature: FloatArray,
        order: int,
        odds: FloatArray,
        ones: FloatArray,
        deviation: FloatArray,
    ) -> Nodes:
        points, weights = hermite(order)
        scores = mode[..., None] + points / np.sqrt(curvature)[..., None]
        effects = np.clip(scores * deviation[..., None], -_LARGEST_LOG, _LARGEST_LOG)
        moved = self.at_cells(np.exp(effects))
        moved *= odds[..., None]
        logs = ones[..., None] * effects - self.total(np.log(1 + moved))
        logs += (points**2 - scores**2) / 2 + np.log(weights)
        top = logs[..., order // 2]  # near the mode, so near the largest
        masses = _exp(logs - top[..., None])
        total = masses @ np.ones(order)
        log_integral = top + np.log(total) - np.log(curvature) / 2
        return Nodes(scores, masses / total[..., None], log_integral, moved)
