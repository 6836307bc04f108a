"""Gamma and beta laws, by mean and variance, down to a variance of 0."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayes_sae.arrays import BoolArray, FloatArray
from bayes_sae.models.laws import Normal

#: Past this shape the special functions are slow or inexact, and one Edgeworth term is good to 1e-7.
_NEARLY_NORMAL = 1e6
#: The precision of the beta law that stands in for a variance too large for any.
_LEAST_PRECISION = 1e-9


@dataclass(frozen=True)
class _Skewed(ABC):
    """A law with two shape parameters that turns normal as its variance vanishes."""

    mean: FloatArray
    variance: FloatArray

    @abstractmethod
    def _shapes(self) -> tuple[FloatArray, FloatArray, BoolArray]:
        """The usual two parameters, and where they are moderate enough to use."""

    @abstractmethod
    def _lean(self) -> FloatArray:
        """The skewness over twice the standard deviation, for a small variance."""

    @abstractmethod
    def _cdf(self, first: FloatArray, second: FloatArray, values: FloatArray) -> FloatArray: ...

    @abstractmethod
    def _log_pdf(self, first: FloatArray, second: FloatArray, values: FloatArray) -> FloatArray: ...

    @abstractmethod
    def _quantile(self, first: FloatArray, second: FloatArray, level: float) -> FloatArray: ...

    @abstractmethod
    def _draw(
        self, first: FloatArray, second: FloatArray, rng: np.random.Generator
    ) -> FloatArray: ...

    @cached_property
    def _safe(self) -> tuple[FloatArray, FloatArray, BoolArray]:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            first, second, moderate = self._shapes()
        return np.where(moderate, first, 1), np.where(moderate, second, 1), moderate

    def _either(self, exact: FloatArray, limit: Callable[[], FloatArray]) -> FloatArray:
        moderate = self._safe[2]
        if moderate.all():
            return exact
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where(moderate, exact, limit())

    def _at_score(self, score: FloatArray) -> FloatArray:
        skew = np.where(self.variance > 0, self._lean() * self.variance / 3, 0)
        return self.mean + score * np.sqrt(self.variance) + skew * (score**2 - 1)

    def cdf(self, values: FloatArray) -> FloatArray:
        def limit() -> FloatArray:
            deviation = np.sqrt(self.variance)
            score = np.clip((values - self.mean) / deviation, -40, 40)
            smooth = special.ndtr(score - self._lean() * deviation * (score**2 - 1) / 3)
            return np.where(self.variance == 0, values >= self.mean, smooth)

        return self._either(self._cdf(*self._safe[:2], values), limit)

    def pdf(self, values: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            exact = np.exp(self._log_pdf(*self._safe[:2], values))
        return self._either(exact, lambda: Normal(self.mean, self.variance).pdf(values))

    def quantile(self, probability: float) -> FloatArray:
        exact = self._quantile(*self._safe[:2], probability)
        return self._either(exact, lambda: self._at_score(special.ndtri(probability)))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        exact = self._draw(*self._safe[:2], rng)
        return self._either(exact, lambda: self._at_score(rng.standard_normal(exact.shape)))


class Gamma(_Skewed):
    """Gamma distributions."""

    def _shapes(self) -> tuple[FloatArray, FloatArray, BoolArray]:
        rate = self.mean / self.variance
        shape = self.mean * rate
        return shape, rate, (shape > 0) & (shape < _NEARLY_NORMAL)

    def _lean(self) -> FloatArray:
        return 1 / self.mean

    def _cdf(self, first: FloatArray, second: FloatArray, values: FloatArray) -> FloatArray:
        return special.gammainc(first, second * np.maximum(values, 0))

    def _log_pdf(self, first: FloatArray, second: FloatArray, values: FloatArray) -> FloatArray:
        scaled = second * values
        inside = first * np.log(scaled) - scaled - special.gammaln(first) - np.log(values)
        return np.where(values <= 0, -np.inf, inside)

    def _quantile(self, first: FloatArray, second: FloatArray, level: float) -> FloatArray:
        return special.gammaincinv(first, level) / second

    def _draw(self, first: FloatArray, second: FloatArray, rng: np.random.Generator) -> FloatArray:
        return rng.standard_gamma(first) / second


class Beta(_Skewed):
    """Beta distributions."""

    def _shapes(self) -> tuple[FloatArray, FloatArray, BoolArray]:
        precision = np.maximum(self.mean * (1 - self.mean) / self.variance - 1, _LEAST_PRECISION)
        first, second = self.mean * precision, (1 - self.mean) * precision
        smaller = np.minimum(first, second)
        return first, second, (smaller > 0) & (smaller < _NEARLY_NORMAL)

    def _lean(self) -> FloatArray:
        return 1 / self.mean - 1 / (1 - self.mean)

    def _cdf(self, first: FloatArray, second: FloatArray, values: FloatArray) -> FloatArray:
        return special.betainc(first, second, np.clip(values, 0, 1))

    @cached_property
    def _log_beta(self) -> FloatArray:
        return special.betaln(*self._safe[:2])

    def _log_pdf(self, first: FloatArray, second: FloatArray, values: FloatArray) -> FloatArray:
        inside = (first - 1) * np.log(values) + (second - 1) * np.log1p(-values) - self._log_beta
        return np.where((values <= 0) | (values >= 1), -np.inf, inside)

    def _quantile(self, first: FloatArray, second: FloatArray, level: float) -> FloatArray:
        return special.betaincinv(first, second, level)

    def _draw(self, first: FloatArray, second: FloatArray, rng: np.random.Generator) -> FloatArray:
        return rng.beta(first, second)
