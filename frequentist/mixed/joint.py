"""The joint law of a panel's errors, in which an area's times share the error in the dispersion."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.mixed.laws import CorrelatedJoint


@dataclass(frozen=True)
class SeriesJoint(CorrelatedJoint):
    """What an MSE adds to the naive one is correlated within an area, as the matrix g3 is.

    So under REML any sum of one area's times, such as a change, has its own second-order MSE. No
    field may link one area to another.
    """

    #: Gives C, (n, k, k).
    dispersion_covariance: Callable[[], FloatArray]
    #: A root of what has been added, (n, A, T, T).
    added: FloatArray | None = None

    def _g3(self) -> FloatArray:
        """Σ C_de·KG_d·V⁻¹·G_e·K′ for each area."""
        covariance, errors, parts = self.structure.covariance, self.dispersion_covariance(), []
        units = np.eye(covariance.places.shape[1])[None, covariance.ranks]
        for rows, elimination in self.structure.each(units.shape[2]):
            weights = units - elimination.precision(elimination.remaining(units))
            slopes = covariance.at(self.structure.dispersion[rows]).slopes(weights)
            left = np.stack([covariance.by_area(slope) for slope in slopes], axis=1)
            right = np.stack([covariance.by_area(elimination.solve(slope)) for slope in slopes], 1)
            parts.append((left.mT @ np.einsum("rde,re...->rd...", errors[rows], right)).sum(axis=1))
        return np.concatenate(parts)

    @property
    def variance(self) -> FloatArray:
        if self.added is None:
            return super().variance
        return super().variance + self.structure.covariance.by_target((self.added**2).sum(axis=3))

    def with_variance(self, variance: FloatArray) -> Self:
        excess = np.maximum(variance - replace(self, added=None).variance, 0)
        values, vectors = np.linalg.eigh(np.nan_to_num(self._g3()))
        root = vectors * np.sqrt(np.maximum(values, 0))[:, :, None]
        lengths = np.linalg.norm(root, axis=3, keepdims=True)
        sizes = np.sqrt(self.structure.covariance.by_area(excess[:, :, None]))
        widened = replace(self, added=root * sizes / np.where(lengths > 0, lengths, np.inf))
        return replace(widened, own=widened.own + (variance - widened.variance))

    def remaining(self, weights: FloatArray) -> FloatArray:
        if self.added is None:
            return super().remaining(weights)
        covariance = self.structure.covariance
        added = self.added @ (self.added.mT @ covariance.by_area(weights[None]))
        return super().remaining(weights) + covariance.by_target(added)

    def errors(self, count: int, rng: np.random.Generator) -> FloatArray:
        errors = super().errors(count, rng)
        if self.added is None:
            return errors
        noise = rng.standard_normal((*self.added.shape[:3], count))
        return errors + self.structure.covariance.by_target(self.added @ noise).mT
