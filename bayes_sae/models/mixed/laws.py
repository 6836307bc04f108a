"""The laws of correlated targets, one at a time and jointly, with no matrix of areas by areas."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_sae.core.arrays import FloatArray, blocks, take_rows
from bayes_sae.models.fay_herriot.transforms import BackTransformed, Transform
from bayes_sae.models.joint import Joint
from bayes_sae.models.laws import Law, Normal
from bayes_sae.models.mixed.covariance import Covariance
from bayes_sae.models.mixed.elimination import Elimination, Precision
from bayes_sae.models.mixed.laplace import Marginals


@dataclass(frozen=True)
class ShiftedLogNormal(Normal):
    """Distributions by their first three moments. With no skewness they are normal."""

    skewness: FloatArray

    @property
    def _shape(self) -> tuple[FloatArray, FloatArray]:
        """The log-normal's coefficient of variation, and its σ, both with the skewness's sign."""
        ratio = 2 * np.sinh(np.arcsinh(self.skewness / 2) / 3)
        ratio = np.where(np.abs(ratio) < 1e-9, 1e-9, ratio)
        return ratio, np.copysign(np.sqrt(np.log1p(ratio**2)), ratio)

    def _to_normal(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The values of the same rank under the normal law, and their derivatives."""
        (ratio, sigma), deviation = self._shape, np.sqrt(self.variance)
        with np.errstate(invalid="ignore"):
            relative = np.nan_to_num(ratio * self._standardise(values)[0]).clip(1e-15 - 1, 1e15)
        moved = self.mean + deviation * (np.log1p(relative) / sigma + sigma / 2)
        return np.where(deviation > 0, moved, values), ratio / sigma / (1 + relative)

    def from_normal(self, values: FloatArray) -> FloatArray:
        ratio, sigma = self._shape
        scores = np.expm1(sigma * self._standardise(values)[0] - sigma**2 / 2) / ratio
        return self.mean + np.sqrt(self.variance) * scores

    def cdf(self, values: FloatArray) -> FloatArray:
        return super().cdf(self._to_normal(values)[0])

    def pdf(self, values: FloatArray) -> FloatArray:
        moved, slope = self._to_normal(values)
        return super().pdf(moved) * slope

    def quantile(self, probability: Any) -> FloatArray:
        return self.from_normal(super().quantile(probability))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self.from_normal(super().draw(rng))


@dataclass(frozen=True)
class _Rates(BackTransformed):
    """The law of rates whose own mean and variance are known."""

    known: tuple[Any, Any]

    @property
    def mean(self) -> FloatArray:
        return self.known[0]

    @property
    def variance(self) -> FloatArray:
        return self.known[1]


def law_of(found: Marginals, scale: Transform | None) -> Law:
    """The law of each target, which is η itself if there is no ``scale``."""
    if found.skewness is None:
        normal = Normal(found.mean, found.variance)
        return normal if scale is None else BackTransformed(normal, scale)
    skewed = ShiftedLogNormal(found.mean, found.variance, found.skewness)
    known = (found.target_mean, found.target_variance)
    return skewed if scale is None else _Rates(skewed, scale, known)


@dataclass(frozen=True)
class Remaining:
    """S, the covariance of η given the data and all parameters, for n rows of dispersions."""

    covariance: Covariance
    dispersion: FloatArray
    precision: Precision

    def each(self, columns: int = 1) -> Iterator[tuple[slice, Elimination]]:
        """The rows, a span at a time. Rows that are all alike share one elimination."""
        dispersion, weights = self.dispersion, self.precision.diagonal
        if len(weights) == 1 and (dispersion == dispersion[:1]).all():
            yield slice(None), self.covariance.given(dispersion[:1], self.precision)
            return
        for rows in self.covariance.spans(max(len(dispersion), len(weights)), columns):
            precision = replace(self.precision, diagonal=take_rows(weights, rows))
            yield rows, self.covariance.given(take_rows(dispersion, rows), precision)

    def errors(self, laws: int, count: int, rng: np.random.Generator) -> FloatArray:
        """(laws, M, count)."""
        errors = np.empty((laws, len(self.covariance.areas), count))
        for rows, elimination in self.each(count):
            errors[rows] = elimination.errors(len(errors[rows]), count, rng)
        return errors


def at_errors(found: Marginals, scale: Transform | None, errors: FloatArray) -> FloatArray:
    """The targets that go with normal errors in η. Skewed laws are joined by a normal copula."""
    values = found.mean + errors
    if found.skewness is not None:
        values = ShiftedLogNormal(found.mean, found.variance, found.skewness).from_normal(values)
    return values if scale is None else scale.back(values)


class CorrelatedLaw:
    """The law of the targets ``areas``, whose draws are joint."""

    def __init__(
        self, found: Marginals, scale: Transform | None, remaining: Remaining, areas: slice
    ) -> None:
        self._found = Marginals(*(item[:, areas] for item in found.given()))
        self._scale, self._remaining, self._areas = scale, remaining, areas
        self._law = law = law_of(self._found, scale)
        self.cdf, self.pdf, self.quantile = law.cdf, law.pdf, law.quantile

    @property
    def mean(self) -> FloatArray:
        return self._law.mean

    @property
    def variance(self) -> FloatArray:
        return self._law.variance

    def draw(self, rng: np.random.Generator) -> FloatArray:
        errors = self._remaining.errors(len(self._found.mean), 1, rng)
        return at_errors(self._found, self._scale, errors[:, self._areas, 0])


@dataclass(frozen=True)
class CorrelatedJoint(Joint):
    """A joint law whose covariances also include S, times each target's slope in η."""

    structure: Remaining
    leading: FloatArray  # (n, M), the diagonal of that part
    slopes: FloatArray  # (n, M, 1), or (1, 1, 1) where the targets are η

    @classmethod
    def of(cls, mean: FloatArray, shared: FloatArray, structure: Remaining, g1: FloatArray) -> Self:
        """That of η."""
        return cls(mean, np.zeros_like(mean), shared, structure, g1, np.ones((1, 1, 1)))

    def back(self, scale: Transform, mean: FloatArray, variance: FloatArray) -> "CorrelatedJoint":
        """From η to targets with these moments. Their covariances are taken to first order."""
        step = 1e-3 * np.sqrt(np.where(self.variance > 0, self.variance, 1))
        above, below = (scale.moments(self.mean + s * step, self.variance)[0] for s in (1, -1))
        slopes = ((above - below) / (2 * step))[:, :, None]
        leading = self.leading * slopes[:, :, 0] ** 2
        moved = replace(
            self, mean=mean, shared=slopes * self.shared, leading=leading, slopes=slopes
        )
        return moved.with_variance(variance)

    @property
    def variance(self) -> FloatArray:
        return super().variance + self.leading

    def remaining(self, weights: FloatArray) -> FloatArray:
        """The correlated part times dense ``weights``: (n, M, G)."""
        result = np.empty((len(self.mean), *weights.shape))
        for rows, elimination in self.structure.each(weights.shape[1]):
            slopes = take_rows(self.slopes, rows)
            result[rows] = slopes * elimination.remaining(slopes * weights)
        return result

    def factors(self, weights: Any) -> tuple[FloatArray, FloatArray]:
        (left, right), count = super().factors(weights), weights.shape[1]
        identity = np.broadcast_to(np.eye(count), (len(left), count, count))
        left = np.concatenate([left, self.remaining(weights.toarray())], axis=2)
        return left, np.concatenate([right, identity], axis=1)

    def variance_of(self, weights: Any) -> FloatArray:
        entries, linked = weights.tocoo(), self.structure.covariance.blocks
        links = np.unique([entries.col, linked[entries.row]], axis=1)
        shared = np.array([((weights.T @ item) ** 2).sum(axis=1) for item in self.shared])
        if links.shape[1] == len(np.unique(links[1])):
            # No two sums share a block, so one product serves them all.
            together = np.asarray(weights.sum(axis=1)).reshape(-1, 1)
            correlated = self.remaining(together)[:, :, 0] @ weights
        else:
            spans = blocks(weights.shape[1], self.mean.size, 2**21)
            parts = (weights.tocsc()[:, span].toarray() for span in spans)
            correlated = np.hstack([(self.remaining(part) * part).sum(axis=1) for part in parts])
        return np.maximum(self.own @ weights.power(2) + shared + correlated, 0)

    def errors(self, count: int, rng: np.random.Generator) -> FloatArray:
        correlated = self.slopes * self.structure.errors(len(self.mean), count, rng)
        return super().errors(count, rng) + correlated.mT
