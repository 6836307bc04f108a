"""Scales on which a Fay-Herriot model may be linear, and the law of a back-transformed target."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.joint import Joint
from bayes_sae.models.laws import Normal
from bayes_sae.numerics.quadrature import hermite

_LARGEST_EXPONENT = 300.0


_INNER_RULE, _OUTER_RULE = hermite(32), hermite(9)
_INTERVAL_RULE = legendre.leggauss(32)


class Transform(ABC):
    """An increasing map from the user's scale to the working scale."""

    name: ClassVar[str]
    bounds: ClassVar[tuple[float, float]] = (0.0, 1.0)
    domain: ClassVar[str] = "strictly between 0 and 1 (divide percentages by 100)"

    @abstractmethod
    def forward(self, values: FloatArray) -> FloatArray: ...

    @abstractmethod
    def slope(self, values: FloatArray) -> FloatArray:
        """The derivative of ``forward``."""

    @abstractmethod
    def back(self, working: FloatArray) -> FloatArray: ...

    @abstractmethod
    def moments(self, mean: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of ``back`` of a normal variable."""

    def mean_variance(
        self, mean: FloatArray, between: FloatArray, within: FloatArray
    ) -> FloatArray:
        """The variance of ``moments(centre, within)``, averaged over centre ~ N(mean, between)."""
        deviation = np.sqrt(np.maximum(between, 0))
        parts = (
            weight * self.moments(mean + node * deviation, within)[1]
            for node, weight in zip(*_OUTER_RULE, strict=True)
        )
        return sum(parts, np.zeros(()))

    def back_jointly(self, working: Joint) -> Joint:
        """Exact means and variances on the user's scale, and covariances to first order."""
        variance = working.variance
        mean, exact = self.moments(working.mean, variance)
        step = 1e-3 * np.sqrt(np.where(variance > 0, variance, 1))
        above, below = (self.moments(working.mean + s * step, variance)[0] for s in (1, -1))
        shared = ((above - below) / (2 * step))[:, :, None] * working.shared
        return Joint(mean, np.zeros_like(mean), shared).with_variance(exact)


class Log(Transform):
    name = "log"
    bounds = (0.0, np.inf)
    domain = "above 0"

    def forward(self, values: FloatArray) -> FloatArray:
        return np.log(values)

    def slope(self, values: FloatArray) -> FloatArray:
        return 1 / values

    def back(self, working: FloatArray) -> FloatArray:
        # The cap keeps squares finite at quadrature nodes of no weight, far out in a tail.
        return np.exp(np.minimum(working, _LARGEST_EXPONENT))

    def moments(self, mean: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.back(mean + variance / 2), self.mean_variance(mean, np.zeros(()), variance)

    def mean_variance(
        self, mean: FloatArray, between: FloatArray, within: FloatArray
    ) -> FloatArray:
        return -np.expm1(-within) * self.back(mean + between + within) ** 2


class Logit(Transform):
    name = "logit"

    def forward(self, values: FloatArray) -> FloatArray:
        return special.logit(values)

    def slope(self, values: FloatArray) -> FloatArray:
        return 1 / (values * (1 - values))

    def back(self, working: FloatArray) -> FloatArray:
        return special.expit(working)

    def moments(self, mean: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        centre, deviation = self.back(mean), np.sqrt(variance)
        first = second = np.zeros(())
        for node, weight in zip(*_INNER_RULE, strict=True):
            gap = self.back(mean + node * deviation) - centre
            first, second = first + weight * gap, second + weight * gap**2
        return centre + first, np.maximum(second - first**2, 0)


class Arcsine(Transform):
    """The arcsine of the square root. Working values beyond 0 and π/2 map to 0 and 1."""

    name = "arcsine"

    def forward(self, values: FloatArray) -> FloatArray:
        return np.arcsin(np.sqrt(values))

    def slope(self, values: FloatArray) -> FloatArray:
        return 0.5 / np.sqrt(values * (1 - values))

    def back(self, working: FloatArray) -> FloatArray:
        return np.sin(np.clip(working, 0, np.pi / 2)) ** 2

    def moments(self, mean: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        # Gauss-Legendre between the two kinks, plus the masses that lie beyond them.
        centre, deviation = self.back(mean), np.sqrt(variance)
        scale = np.maximum(deviation, 1e-150)
        low, high = (np.clip((edge - mean) / scale, -7, 7) for edge in (0, np.pi / 2))
        below = np.where(low > -7, special.ndtr(low), 0)
        above = np.where(high < 7, special.ndtr(-high), 0)
        first = np.where(variance > 0, above * (1 - centre) - below * centre, 0)
        second = np.where(variance > 0, above * (1 - centre) ** 2 + below * centre**2, 0)
        middle, half = (high + low) / 2, (high - low) / 2
        for node, weight in zip(*_INTERVAL_RULE, strict=True):
            score = middle + node * half
            mass = weight * half * np.exp(-0.5 * score**2) / np.sqrt(2 * np.pi)
            gap = self.back(mean + score * deviation) - centre
            first, second = first + mass * gap, second + mass * gap**2
        return centre + first, np.maximum(second - first**2, 0)


TRANSFORMS: dict[str, Transform] = {kind.name: kind() for kind in (Log, Logit, Arcsine)}


@dataclass(frozen=True)
class BackTransformed:
    """The law of a target whose value on the working scale is normal."""

    working: Normal
    transform: Transform

    @cached_property
    def _moments(self) -> tuple[FloatArray, FloatArray]:
        return self.transform.moments(self.working.mean, self.working.variance)

    @property
    def mean(self) -> FloatArray:
        return self._moments[0]

    @property
    def variance(self) -> FloatArray:
        return self._moments[1]

    def cdf(self, values: FloatArray) -> FloatArray:
        low, high = self.transform.bounds
        with np.errstate(divide="ignore", invalid="ignore"):
            inside = self.working.cdf(self.transform.forward(np.clip(values, low, high)))
        return np.where(values >= high, 1, np.where(values < low, 0, inside))

    def pdf(self, values: FloatArray) -> FloatArray:
        low, high = self.transform.bounds
        inside = (values > low) & (values < high)
        safe = np.where(inside, values, 0.5)
        return inside * self.working.pdf(self.transform.forward(safe)) * self.transform.slope(safe)

    def quantile(self, probability: float) -> FloatArray:
        return self.transform.back(self.working.quantile(probability))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self.transform.back(self.working.draw(rng))
