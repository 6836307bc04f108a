"""Targets that are correlated within each area, and independent between areas."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.joint import Joint, weighted_sums
from bayes_sae.models.laws import Normal
from bayes_sae.models.multivariate.blocks import diagonal, root, times


@dataclass(frozen=True)
class BlockNormal(Normal):
    """All the targets, (n, M), with each area's covariance, (n or 1, a, t, t)."""

    covariance: FloatArray

    def draw(self, rng: np.random.Generator) -> FloatArray:
        noise = rng.standard_normal((len(self.mean), *self.covariance.shape[1:3]))
        return self.mean + times(root(self.covariance), noise).reshape(self.mean.shape)


@dataclass(frozen=True)
class BlockJoint(Joint):
    """A ``Joint`` whose covariance also has a block for each area, (n, a, t, t)."""

    blocks: FloatArray

    @property
    def variance(self) -> FloatArray:
        return super().variance + diagonal(self.blocks).reshape(self.mean.shape)

    def factors(self, weights: Any) -> tuple[FloatArray, FloatArray]:
        (left, right), sums = super().factors(weights), weights.shape[1]
        spread = self.blocks @ weights.toarray().reshape(*self.blocks.shape[1:3], sums)
        identity = np.broadcast_to(np.eye(sums), (len(left), sums, sums))
        return (
            np.concatenate([left, spread.reshape(*self.mean.shape, sums)], axis=2),
            np.concatenate([right, identity], axis=1),
        )

    def variance_of(self, weights: Any) -> FloatArray:
        size, rows = self.blocks.shape[2], weights.tocsr()
        variance = self.own @ weights.power(2)
        variance += (weighted_sums(weights, self.shared) ** 2).sum(axis=2)
        for i, j in product(range(size), repeat=2):
            variance += self.blocks[:, :, i, j] @ rows[i::size].multiply(rows[j::size])
        return np.maximum(variance, 0)

    def errors(self, count: int, rng: np.random.Generator) -> FloatArray:
        noise = rng.standard_normal((len(self.mean), count, *self.blocks.shape[1:3]))
        within = times(root(self.blocks)[:, None], noise)
        return super().errors(count, rng) + within.reshape(len(self.mean), count, -1)


def joint_of(mean: FloatArray, blocks: FloatArray, shared: FloatArray) -> Joint:
    """From means (n, a, t), their covariances (n, a, t, t) and loadings (n, a, t, p)."""
    flat, shared = mean.reshape(len(mean), -1), shared.reshape(len(mean), -1, shared.shape[3])
    if blocks.shape[2] == 1:
        return Joint(flat, blocks[:, :, 0, 0], shared)
    return BlockJoint(flat, np.zeros_like(flat), shared, blocks)
