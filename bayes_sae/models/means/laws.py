"""The laws of an area's mean or share: finite mixtures of inverse gammas, or of betas."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.counts.laws import Beta, Gamma
from bayes_sae.models.laws import Law

#: From this shape on a cube root is taken as normal, which moves a probability by under 2e-5.
_NORMAL_FROM = 400.0
_QUANTILE_STEPS = 60
_TINY = 1e-12


@dataclass(frozen=True)
class InverseGamma:
    """``origin`` plus or minus an inverse gamma variable, on whichever side ``mean`` lies."""

    mean: FloatArray
    variance: FloatArray
    origin: FloatArray

    @cached_property
    def _reciprocal(self) -> Gamma:
        """The law of (mean − origin)/(value − origin)."""
        squared_cv = self.variance / (self.mean - self.origin) ** 2
        mean = (1 + 2 * squared_cv) / (1 + squared_cv)
        return Gamma(mean, mean * squared_cv / (1 + squared_cv), _NORMAL_FROM)

    def _ratio(self, values: FloatArray) -> FloatArray:
        return 1 / np.clip((values - self.origin) / (self.mean - self.origin), _TINY, 1 / _TINY)

    def _value(self, ratio: FloatArray) -> FloatArray:
        values = self.origin + (self.mean - self.origin) / ratio
        return np.where(self.variance > 0, values, self.mean)

    def cdf(self, values: FloatArray) -> FloatArray:
        beyond = self._reciprocal.cdf(self._ratio(values))
        below = np.where(self.mean > self.origin, 1 - beyond, beyond)
        return np.where(self.variance > 0, below, values >= self.mean)

    def pdf(self, values: FloatArray) -> FloatArray:
        ratio = self._ratio(values)
        return self._reciprocal.pdf(ratio) * ratio**2 / np.abs(self.mean - self.origin)

    def quantile(self, probability: Any) -> FloatArray:
        beyond: Any = np.where(self.mean > self.origin, 1 - probability, probability)
        return self._value(self._reciprocal.quantile(beyond))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self._value(self._reciprocal.draw(rng))


@dataclass(frozen=True)
class Share:
    """A beta law for a share of N units. Within ``grain``, half a unit, of an end, it is that end.

    An interval can then hold a share of exactly 0 or 1, which is common in a small area.
    """

    mean: FloatArray
    variance: FloatArray
    grain: FloatArray

    @cached_property
    def _beta(self) -> Beta:
        return Beta(self.mean, self.variance, _NORMAL_FROM)

    def cdf(self, values: FloatArray) -> FloatArray:
        inside = self._beta.cdf(np.clip(values, self.grain, 1 - self.grain))
        below = np.where(values >= 1, 1.0, inside * (values >= 0))
        return np.where(self.variance > 0, below, values >= self.mean)

    def pdf(self, values: FloatArray) -> FloatArray:
        return self._beta.pdf(values) * (np.abs(values - 0.5) < 0.5 - self.grain)

    def quantile(self, probability: Any) -> FloatArray:
        values = self._beta.quantile(probability)
        ends = (np.abs(values - 0.5) >= 0.5 - self.grain) & (self.variance > 0)
        return np.where(ends, np.round(values), values)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self._beta.draw(rng)


def pool(weights: FloatArray, means: FloatArray, variances: FloatArray) -> tuple[FloatArray, ...]:
    """The mean and the variance of a mixture whose components lie along the first axis."""
    gaps = means - means[0]  # so that components which agree add no rounding error
    shift = (weights * gaps).sum(axis=0)
    return means[0] + shift, (weights * (variances + (gaps - shift) ** 2)).sum(axis=0)


@dataclass(frozen=True)
class FiniteMixture:
    """A mixture of the ``components``, which lie along their first axis, as do their weights."""

    weights: FloatArray
    components: Law

    @cached_property
    def _moments(self) -> tuple[FloatArray, ...]:
        return pool(self.weights, self.components.mean, self.components.variance)

    @property
    def mean(self) -> FloatArray:
        return self._moments[0]

    @property
    def variance(self) -> FloatArray:
        return self._moments[1]

    def cdf(self, values: FloatArray) -> FloatArray:
        return (self.weights * self.components.cdf(values)).sum(axis=0)

    def pdf(self, values: FloatArray) -> FloatArray:
        return (self.weights * self.components.pdf(values)).sum(axis=0)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def quantile(self, probability: Any) -> FloatArray:
        """Newton's method, kept between the components' own quantiles."""
        ends = self.components.quantile(probability)
        lower, upper = ends.min(axis=0), ends.max(axis=0)
        upper = np.where(self.cdf(lower) >= probability, lower, upper)
        lower = np.where(self.cdf(np.nextafter(upper, -np.inf)) < probability, upper, lower)
        value = np.clip((self.weights * ends).sum(axis=0), lower, upper)
        for _ in range(_QUANTILE_STEPS):
            gap = self.cdf(value) - probability
            if not ((np.abs(gap) > 1e-9) & (lower < upper)).any():
                break
            lower, upper = np.where(gap < 0, value, lower), np.where(gap > 0, value, upper)
            newton = value - gap / self.pdf(value)
            value = np.where((newton >= lower) & (newton <= upper), newton, (lower + upper) / 2)
        return value

    def draw(self, rng: np.random.Generator) -> FloatArray:
        chosen = (np.cumsum(self.weights[:-1], axis=0) < rng.random(self.mean.shape)).sum(axis=0)
        return np.take_along_axis(self.components.draw(rng), chosen[None], axis=0)[0]
