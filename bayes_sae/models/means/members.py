"""The two conjugate members of Sugasawa and Kubokawa's (2016) family, with heavy tails.

With V the member's variance function, η = x′β and A the area variance, an area's target θ and its
direct estimate y follow

    θ has the mean μ = h(η) and the variance about c·E·V(μ),     E = A·r + φ/N
    y has the mean θ and the variance e·V(θ)/ν,                  ν = k/(φ(1 − n/N))

for n of N units in k effective PSUs, a pooled unit dispersion φ, and a factor r that falls with N.
The multipliers c and e each take one of a few values, so the tails are heavy, and every law is a
finite mixture of conjugate ones.

Arrays over areas are (R or 1, M). The arguments may have further leading axes, and results have
the mixture's C components before those.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from bayes_sae.core.arrays import BoolArray, FloatArray, take_rows
from bayes_sae.models.laws import Law
from bayes_sae.models.means.laws import FiniteMixture, InverseGamma, Share, pool

#: The direct estimates at which an expectation over them is taken.
_OUTCOMES = 25


class Tails(NamedTuple):
    """The values that a multiplier of a variance takes, and their probabilities."""

    multipliers: tuple[float, ...]
    probabilities: tuple[float, ...]


EFFECT_TAILS = Tails((0.6, 2.6), (0.8, 0.2))


@dataclass(frozen=True)
class Update:
    """Each component's joint log density with y, and its mean and variance of θ given y."""

    log_joint: FloatArray  # (C, ...)
    means: FloatArray
    variances: FloatArray

    @cached_property
    def _normalised(self) -> tuple[FloatArray, FloatArray]:
        peak = self.log_joint.max(axis=0)
        weights = np.exp(self.log_joint - peak)
        total = weights.sum(axis=0)
        return weights / total, peak + np.log(total)

    @property
    def weights(self) -> FloatArray:
        return self._normalised[0]

    @property
    def log_density(self) -> FloatArray:
        """That of y; 0 for an area with no sample."""
        return self._normalised[1]

    def moments(self) -> tuple[FloatArray, ...]:
        return pool(self.weights, self.means, self.variances)

    def between_variance(self) -> FloatArray:
        """The part of θ's variance that comes from not knowing the component."""
        return pool(self.weights, self.means, np.zeros(()))[1]

    def probabilities(self, widths: FloatArray) -> FloatArray:
        """The weights that average over the values of ``Member.outcomes``."""
        weights = widths * np.exp(self.log_density - self.log_density.max(axis=0))
        return weights / weights.sum(axis=0)


@dataclass(frozen=True)
class Member(ABC):
    """What a sample settles before any fit."""

    sampling_tails: ClassVar[Tails]
    #: The prior standard deviation of a typical area's η, in ``unit``s.
    prior_scale: ClassVar[float]

    size: FloatArray  # ν; 0 where there is no sample
    finite: FloatArray  # φ/N
    factor: FloatArray  # r
    enumerated: BoolArray  # every unit was sampled, so y is θ
    units: FloatArray  # N
    overall: FloatArray  # (R or 1, 1): the whole sample's mean
    unit: FloatArray  # (R or 1, 1): a large change in η

    def take(self, rows: Any = slice(None), areas: slice = slice(None)) -> Self:
        arrays = {item.name: take_rows(getattr(self, item.name), rows) for item in fields(self)}
        taken: Any = {
            key: own[:, areas] if own.shape[1] > 1 else own for key, own in arrays.items()
        }
        return replace(self, **taken)

    def _components(self, *arguments: FloatArray) -> tuple[FloatArray, ...]:
        """c, e and the probability, with shapes that broadcast to (c's, e's, arguments' axes)."""
        trailing = (1,) * max(map(np.ndim, (self.size, *arguments)))
        effect = np.reshape(EFFECT_TAILS, (2, -1, 1, *trailing))
        sampling = np.reshape(self.sampling_tails, (2, 1, -1, *trailing))
        return effect[0], sampling[0], effect[1] * sampling[1]

    def update(self, direct: FloatArray, predictor: FloatArray, variance: FloatArray) -> Update:
        """Given y, η and A."""
        effect, sampling, probability = self._components(direct, predictor, variance)
        mean, excess = self.mean(predictor), self.excess(variance, effect)
        density, means, variances = self._conjugate(direct, mean, excess, self.size / sampling)
        log_joint = np.where(self.size > 0, density, 0) + np.log(probability)
        if self.enumerated.any():
            means, variances = (
                np.where(self.enumerated, direct, means),
                variances * ~self.enumerated,
            )
        shape = (-1, *log_joint.shape[2:])
        return Update(*(part.reshape(shape) for part in (log_joint, means, variances)))

    def mixture(self, weights: FloatArray, means: FloatArray, variances: FloatArray) -> Law:
        return FiniteMixture(weights, self.law(means, variances))

    def direct_variance(self, predictor: FloatArray, variance: FloatArray) -> FloatArray:
        """The variance of y about μ; infinite where there is no sample."""
        effect, sampling, probability = self._components(predictor, variance)
        excess = self.excess(variance, effect)
        noise = sampling * (1 + self.curvature * excess) / np.where(self.size > 0, self.size, 1)
        relative = (probability * (excess + noise)).sum(axis=(0, 1))
        return np.where(self.size > 0, relative * self.variance(self.mean(predictor)), np.inf)

    def slope(self, predictor: FloatArray) -> FloatArray:
        """The derivative of μ in η/unit."""
        step = 1e-4 * self.unit
        return (self.mean(predictor + step) - self.mean(predictor - step)) / 2e-4

    def information(self, predictor: FloatArray, variance: FloatArray) -> FloatArray:
        """What y would tell of η/unit, were it normal."""
        return self.slope(predictor) ** 2 / self.direct_variance(predictor, variance)

    def within_variance(self, predictor: FloatArray, variance: FloatArray) -> FloatArray:
        """The variance of θ given y and the component, averaged over both."""
        effect, sampling, probability = self._components(predictor, variance)
        excess = self.excess(variance, effect)
        kept = (1 + self.curvature * excess) / excess
        relative = (probability * excess * kept / (kept + self.size / sampling)).sum(axis=(0, 1))
        return relative * self.variance(self.mean(predictor)) * ~self.enumerated

    def draw(
        self, predictor: FloatArray, variance: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """y and θ. Where there is no sample, y means nothing."""
        effect, sampling = (
            rng.choice(tails.multipliers, predictor.shape, p=tails.probabilities)
            for tails in (EFFECT_TAILS, self.sampling_tails)
        )
        mean = self.mean(predictor)
        targets = self.law(mean, self.excess(variance, effect) * self.variance(mean)).draw(rng)
        direct = self._sample(targets, np.where(self.size > 0, self.size, 1) / sampling, rng)
        return np.where(self.enumerated, targets, direct), targets

    @property
    @abstractmethod
    def curvature(self) -> float:
        """Half of V's second derivative."""

    @property
    @abstractmethod
    def centre(self) -> FloatArray:
        """The η of the whole sample's mean."""

    @abstractmethod
    def mean(self, predictor: FloatArray) -> FloatArray:
        """h."""

    @abstractmethod
    def variance(self, mean: FloatArray) -> FloatArray:
        """V."""

    @abstractmethod
    def excess(self, variance: FloatArray, multiplier: FloatArray) -> FloatArray:
        """The variance of θ over V(μ), given A and c."""

    @abstractmethod
    def law(self, mean: FloatArray, variance: FloatArray) -> Law:
        """The conjugate law with these moments."""

    @abstractmethod
    def outcomes(self, predictor: FloatArray, variance: FloatArray) -> tuple[FloatArray, ...]:
        """Values of y along a new first axis, and the widths that they stand for."""

    @abstractmethod
    def _conjugate(
        self, direct: FloatArray, mean: FloatArray, excess: FloatArray, size: FloatArray
    ) -> tuple[FloatArray, ...]:
        """One component's log density of y, and its mean and variance of θ given y."""

    @abstractmethod
    def _sample(
        self, targets: FloatArray, size: FloatArray, rng: np.random.Generator
    ) -> FloatArray: ...


@dataclass(frozen=True)
class GammaMember(Member):
    """y − ``origin`` is gamma, and θ − ``origin`` inverse gamma: V(μ) = (μ − origin)².

    The origin lies above the data if they are skewed to the left, and far away if they are
    symmetric. h is the identity, but for a bend that keeps μ off the origin.
    """

    sampling_tails = Tails((0.9, 6.0), (0.92, 0.08))
    prior_scale = 10.0
    curvature = 1.0
    #: The least that μ − origin can be, as a share of the whole sample's, and the bend's width.
    floor: ClassVar[float] = 0.15
    bend: ClassVar[float] = 0.05
    #: c·E levels off here. Beyond it an inverse gamma changes only in its far tail, which the data
    #: cannot see, and which would make an unsampled area's variance infinite.
    ceiling: ClassVar[float] = 4.0

    origin: FloatArray  # (R or 1, 1)

    @property
    def centre(self) -> FloatArray:
        return self.overall

    def mean(self, predictor: FloatArray) -> FloatArray:
        reach = self.overall - self.origin
        above = ((predictor - self.origin) / reach - self.floor) / self.bend
        return self.origin + reach * (self.floor + self.bend * np.logaddexp(0, above))

    def variance(self, mean: FloatArray) -> FloatArray:
        return (mean - self.origin) ** 2

    def excess(self, variance: FloatArray, multiplier: FloatArray) -> FloatArray:
        excess = multiplier * (variance * self.factor + self.finite)
        return excess / (1 + excess / self.ceiling)

    def law(self, mean: FloatArray, variance: FloatArray) -> Law:
        return InverseGamma(mean, variance, self.origin)

    def outcomes(self, predictor: FloatArray, variance: FloatArray) -> tuple[FloatArray, ...]:
        """The trapezoid rule in s, where the log of y − origin is a multiple of sinh s."""
        size = np.where(self.size > 0, self.size, 1)
        width = np.sqrt(1 / size + 1 / (1 + 1 / self.excess(variance, np.ones(()))))
        steps = np.linspace(-1, 1, _OUTCOMES).reshape(-1, *(1,) * predictor.ndim)
        span = 2.6 + np.log1p(1 / size) / 2
        logs = np.clip(width * np.sinh(span * steps), -25, 25)
        gaps = (self.mean(predictor) - self.origin) * np.exp(logs)
        return self.origin + gaps, np.abs(gaps) * np.cosh(span * steps)

    def _conjugate(
        self, direct: FloatArray, mean: FloatArray, excess: FloatArray, size: FloatArray
    ) -> tuple[FloatArray, ...]:
        shape, known = 2 + 1 / excess, np.where(size > 0, size, 1)
        # Rounding can put a simulated estimate on the origin itself.
        ratio = np.maximum((direct - self.origin) / (mean - self.origin), 1e-14)
        odds = ratio * (known / (shape - 1))
        density = -known * np.log1p(1 / odds) - shape * np.log1p(odds)
        density -= special.betaln(shape, known)
        density -= np.log(ratio * np.abs(mean - self.origin))
        means = mean + (direct - mean) * (size / (size + shape - 1))
        return density, means, self.variance(means) / (size + shape - 2)

    def _sample(
        self, targets: FloatArray, size: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        return self.origin + (targets - self.origin) * rng.standard_gamma(size) / size


@dataclass(frozen=True)
class BinomialMember(Member):
    """ν·y is binomial out of a whole number ν, and θ is beta: V(μ) = μ(1 − μ), with h the expit.

    E/(1 − E) stands in the place of E, so that no variance passes V(μ).
    """

    sampling_tails = Tails((1.0,), (1.0,))
    prior_scale = 2.5
    curvature = -1.0

    @property
    def centre(self) -> FloatArray:
        return special.logit(self.overall)

    def mean(self, predictor: FloatArray) -> FloatArray:
        return special.expit(np.clip(predictor, -30, 30))

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean * (1 - mean)

    def excess(self, variance: FloatArray, multiplier: FloatArray) -> FloatArray:
        odds = multiplier * (variance * self.factor + self.finite) / (1 - self.finite)
        return odds / (1 + odds)

    def law(self, mean: FloatArray, variance: FloatArray) -> Law:
        return Share(mean, variance, 0.5 / self.units)

    def outcomes(self, predictor: FloatArray, variance: FloatArray) -> tuple[FloatArray, ...]:
        """Every count where there are few; otherwise counts that thin out away from the mean."""
        size, mean = np.maximum(self.size, 1), self.mean(predictor)
        width = np.sqrt(size * (1 + size * self.excess(variance, np.ones(()))) * mean * (1 - mean))
        low, high = (np.arcsinh(np.clip(size * (end - mean) / width, -12, 12)) for end in (0, 1))
        places = np.arange(_OUTCOMES).reshape(-1, *(1,) * predictor.ndim)
        counts = size * mean + width * np.sinh(low + (high - low) * places / (_OUTCOMES - 1))
        # No count is used twice, and past the last one the widths are 0.
        counts = np.maximum.accumulate(np.round(counts) - places, axis=0)
        counts = np.minimum(counts, np.maximum(size - _OUTCOMES + 1, 0)) + places
        edges = np.concatenate([counts[:1] - 1, counts, counts[-1:] + 1])
        return np.minimum(counts / size, 1), (edges[2:] - edges[:-2]) / 2 * (counts <= size)

    def _conjugate(
        self, direct: FloatArray, mean: FloatArray, excess: FloatArray, size: FloatArray
    ) -> tuple[FloatArray, ...]:
        precision, ones, zeros = 1 / excess - 1, size * direct, size * (1 - direct)
        first, second = precision * mean, precision * (1 - mean)
        density = special.gammaln(first + ones) - special.gammaln(first)
        density += special.gammaln(second + zeros) - special.gammaln(second)
        density += special.gammaln(precision) - special.gammaln(precision + size)
        density -= special.betaln(ones + 1, zeros + 1) + np.log1p(size)
        means = (first + ones) / (precision + size)
        return density, means, self.variance(means) / (precision + size + 1)

    def _sample(
        self, targets: FloatArray, size: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        return rng.binomial(size.astype(np.int64), np.clip(targets, 0, 1)) / size
