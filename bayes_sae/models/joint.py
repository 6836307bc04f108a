"""The joint law of all areas' targets, from which totals, differences and ranks follow."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_sae.core.arrays import FloatArray


def weighted_sums(weights: Any, columns: FloatArray) -> FloatArray:
    """Sparse ``weights``, (M, G), transposed, times each of ``columns``, (n, M, r): (n, G, r)."""
    count, areas, rank = columns.shape
    sums = weights.T @ columns.swapaxes(0, 1).reshape(areas, count * rank)
    return sums.reshape(weights.shape[1], count, rank).swapaxes(0, 1)


@dataclass(frozen=True)
class Joint:
    """n means and covariances of the M targets. Each covariance is diag(own) + shared·shared′.

    Correlated areas either put a whole factor in ``shared``, or subclass this to keep the cost
    down. ``weights`` are a SciPy sparse array, (M, G).
    """

    mean: FloatArray  # (n, M)
    own: FloatArray  # (n, M)
    shared: FloatArray  # (n, M, r)

    @classmethod
    def independent(cls, mean: FloatArray, variance: FloatArray) -> "Joint":
        return cls(mean, np.broadcast_to(variance, mean.shape), np.empty((*mean.shape, 0)))

    @property
    def variance(self) -> FloatArray:
        return self.own + np.einsum("nar,nar->na", self.shared, self.shared)

    def with_variance(self, variance: FloatArray) -> Self:
        """The same covariances between areas, about these variances. ``own`` may go negative."""
        return replace(self, own=self.own + (variance - self.variance))

    def factors(self, weights: Any) -> tuple[FloatArray, FloatArray]:
        """Each covariance times ``weights``, but for ``own``, as (n, M, r) times (n, r, G)."""
        return self.shared, weighted_sums(weights, self.shared).mT

    def variance_of(self, weights: Any) -> FloatArray:
        """The variances of the weighted sums: (n, G)."""
        left, right = self.factors(weights)
        shared = np.einsum("ngr,nrg->ng", weighted_sums(weights, left), right)
        return np.maximum(self.own @ weights.power(2) + shared, 0)

    def of_sums(self, weights: Any) -> "Joint":
        """The joint law of the weighted sums."""
        left, right = self.factors(weights)
        own = [(weights.T @ weights.multiply(row[:, None])).toarray() for row in self.own]
        values, vectors = np.linalg.eigh(weighted_sums(weights, left) @ right + own)
        shared = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        return Joint(self.mean @ weights, np.zeros_like(values), shared)

    def errors(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Normal draws with mean 0 and each covariance: (n, count, M)."""
        laws, areas, rank = self.shared.shape
        own = np.sqrt(np.maximum(self.own, 0))[:, None] * rng.standard_normal((laws, count, areas))
        return own + rng.standard_normal((laws, count, rank)) @ self.shared.mT
