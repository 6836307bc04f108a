"""The law of an average over a census: a bent normal law, matched to two exact moments.

In a large area a share is nearly Φ(a + bZ) and a mean income nearly lognormal, for a standard
normal Z, because both follow the area's one effect.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.laws import Law, Normal

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_EDGE = 1e-12


@dataclass(frozen=True)
class Steps:
    """The values that a share of ``units`` equally weighted units, (a,), can take: k/units.

    An area with 0 here has a continuous target.
    """

    units: FloatArray
    #: Whether an interval's ends go to the next value outwards, rather than to the nearest.
    outward: bool = False

    def _at(self, counts: FloatArray, otherwise: FloatArray) -> FloatArray:
        return np.where(self.units > 0, counts / np.maximum(self.units, 1), otherwise)

    def nearest(self, values: FloatArray) -> FloatArray:
        return self._at(np.rint(values * self.units), values)

    def end(self, values: FloatArray, probability: FloatArray | float) -> FloatArray:
        """The end of an interval, from the unrounded law's quantile at ``probability``."""
        push = self.outward * np.sign(probability - 0.5) * (0.5 - 1e-6)
        return self._at(np.rint(values * self.units + push), values)

    def edge(self, values: FloatArray) -> FloatArray:
        """The largest number that rounds to at most each value."""
        return self._at(np.floor(values * self.units + 1e-9) + 0.5, values)


@dataclass(frozen=True)
class Range:
    """Where each area's target lies.

    A share of few units is often exactly 0 or 1. So a bounded law lives on a range that is wider
    by ``grain``, (a,), at each end, and the mass out there is put on the end itself.
    """

    low: float = -np.inf
    high: float = np.inf
    grain: FloatArray | None = None
    #: For an average, the share of each area that is not known from linked units.
    unknown: FloatArray | None = None
    #: For a share of ones, the values that it can take.
    steps: Steps | None = None

    def take(self, areas: slice) -> "Range":
        grain, unknown = (
            part if part is None else part[areas] for part in (self.grain, self.unknown)
        )
        steps = self.steps and replace(self.steps, units=self.steps.units[areas])
        return Range(self.low, self.high, grain, unknown, steps)

    def law(self, mean: FloatArray, variance: FloatArray) -> Law:
        """A continuous law, which also suits a mean of several areas."""
        if self.low == -np.inf:
            return Normal(mean, variance)
        margin = np.zeros(()) if self.grain is None else self.grain
        if margin.shape not in ((), mean.shape[-1:]):  # some of the areas, but which is not known
            margin = np.array(np.median(margin))
        return _Bent(mean, variance, self.low, self.high, margin)

    def unrounded(self, mean: FloatArray, variance: FloatArray, known: FloatArray) -> Law:
        """Each area's own law before ``steps``, given its linked units' ``known`` part."""
        if self.unknown is None or self.grain is None:
            return self.law(mean, variance)
        low = np.maximum(known + self.unknown * self.low - _EDGE, self.low)
        high = np.minimum(known + self.unknown * self.high + _EDGE, self.high)
        return _Bent(mean, variance, low, high, self.grain)

    def own_law(self, mean: FloatArray, variance: FloatArray, known: FloatArray) -> Law:
        """Each area's own law, on the values that its target can take."""
        law = self.unrounded(mean, variance, known)
        return _Rounded(law, self.steps) if self.steps and isinstance(law, _Bent) else law


def _probit_spread(score: FloatArray, variance: FloatArray) -> FloatArray:
    """The b at which Φ(a + bZ) has the mean Φ(score) and this variance.

    With b²/(1 + b²) = sin t, the variance is the integral of exp(−score²/(1 + sin u))/2π from 0 to
    t. Newton's method on its log starts from above the root.
    """
    square, top = score**2, np.pi / 2 - 1e-3
    wanted = np.log(2 * np.pi * np.maximum(variance, 1e-300))
    angle = np.exp(np.minimum(wanted + square, np.log(top)))
    for _ in range(20):
        heights = sum(
            weight / 2 * np.exp(-square / (1 + np.sin(angle * (point + 1) / 2)))
            for point, weight in zip(_POINTS, _WEIGHTS, strict=True)
        )
        slope = np.exp(-square / (1 + np.sin(angle))) / heights
        moved = np.minimum(angle * np.exp((wanted - np.log(angle * heights)) / slope), top)
        angle, change = moved, np.abs(moved / angle - 1)
        if not (change > 1e-3).any():
            break
    return np.sqrt(np.sin(angle) / (1 - np.sin(angle)))


@dataclass(frozen=True)
class _Bent:
    """Lognormal above ``low`` or, where there is a ``high`` too, probit-normal between them."""

    mean: FloatArray
    variance: FloatArray
    low: FloatArray | float
    high: FloatArray | float
    margin: FloatArray

    @property
    def _open(self) -> bool:
        return bool(np.isinf(self.high).any())

    @property
    def _width(self) -> FloatArray:
        return self.high - self.low + 2 * self.margin

    @cached_property
    def _normal(self) -> Normal:
        """The law before it is bent."""
        above = self.mean - self.low + self.margin
        if self._open:
            above = np.maximum(above, 1e-100)
            spread = np.log1p(self.variance / above**2)
            return Normal(np.log(above) - spread / 2, spread)
        score = special.ndtri(np.clip(above / self._width, _EDGE, 1 - _EDGE))
        spread = _probit_spread(score, self.variance / self._width**2) ** 2
        return Normal(score * np.sqrt(1 + spread), spread)

    def _bend(self, values: FloatArray) -> FloatArray:
        above = np.exp(values) if self._open else special.ndtr(values) * self._width
        bent = np.clip(above + self.low - self.margin, self.low, self.high)
        return np.where(self.variance > 0, bent, self.mean)

    def _straighten(self, values: FloatArray) -> FloatArray:
        above = np.maximum(values - self.low + self.margin, 1e-100)
        if self._open:
            return np.log(above)
        return special.ndtri(np.minimum(above / self._width, 1 - 1e-16))

    def cdf(self, values: FloatArray) -> FloatArray:
        inside = self._normal.cdf(self._straighten(values))
        probability = np.where(values >= self.high, 1.0, inside * (values >= self.low))
        return np.where(self.variance > 0, probability, values >= self.mean)

    def pdf(self, values: FloatArray) -> FloatArray:
        straight = self._straighten(values)
        if self._open:
            slope = np.exp(straight)
        else:
            slope = self._width * np.exp(-(straight**2) / 2) / np.sqrt(2 * np.pi)
        inside = (values > self.low) & (values < self.high) & (self.variance > 0)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(inside, self._normal.pdf(straight) / slope, 0)

    def quantile(self, probability: float) -> FloatArray:
        return self._bend(self._normal.quantile(probability))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        if not self.margin.any():
            return self._bend(self._normal.draw(rng))
        # Moving the margin's mass on to the ends would raise a rare share's mean. A beta law has
        # the same two moments without a margin.
        width = self.high - self.low
        share = np.clip((self.mean - self.low) / width, _EDGE, 1 - _EDGE)
        size = share * (1 - share) * width**2 / np.maximum(self.variance, 1e-100) - 1
        size = np.clip(size, 1e-3, 1e30)
        drawn = self.low + width * rng.beta(share * size, (1 - share) * size)
        return np.where(self.variance > 0, drawn, self.mean)


def _draw_counts(
    units: FloatArray, chance: FloatArray, variance: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Counts out of ``units`` with the mean units·chance and this variance.

    Above the binomial variance they are beta-binomial. Below it they are binomial with fewer
    trials, of the rarer outcome.
    """
    rare = np.clip(np.minimum(chance, 1 - chance), _EDGE, 0.5)
    mean = np.maximum(units * rare, _EDGE)
    excess = variance / (mean * (1 - rare)) - 1
    size = np.clip((units - 1) / np.maximum(excess, _EDGE) - 1, 1e-3, None)
    fewer = np.maximum(mean / np.maximum(1 - variance / mean, rare), np.ceil(mean))
    trials = np.minimum(np.floor(fewer + rng.random(mean.shape)), units)
    chances = np.minimum(mean / np.maximum(trials, 1), 1)
    chances = np.where(excess > 0, rng.beta(rare * size, (1 - rare) * size), chances)
    counts = rng.binomial(np.where(excess > 0, units, trials).astype(np.int64), chances)
    return np.where(chance > 0.5, units - counts, counts)


@dataclass(frozen=True)
class _Rounded:
    """A share of equally weighted units: a bent law, rounded to the values that can occur."""

    law: _Bent
    steps: Steps

    @property
    def mean(self) -> FloatArray:
        return self.law.mean

    @property
    def variance(self) -> FloatArray:
        return self.law.variance

    def cdf(self, values: FloatArray) -> FloatArray:
        return self.law.cdf(self.steps.edge(values))

    def pdf(self, values: FloatArray) -> FloatArray:
        return self.law.pdf(values)

    def quantile(self, probability: float) -> FloatArray:
        return self.steps.end(self.law.quantile(probability), probability)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        law, units = self.law, self.steps.units
        usable = (units > 0) & (law.variance > 0)
        parts = (
            np.rint((law.high - law.low) * units),
            (law.mean - law.low) / (law.high - law.low),
            law.variance * units**2,
        )
        left, chance, variance = np.broadcast_arrays(*(np.where(usable, x, 0) for x in parts))
        counts = _draw_counts(left, chance, variance, rng)
        drawn = self.steps.nearest(law.low + counts / np.maximum(units, 1))
        return drawn if usable.all() else np.where(usable, drawn, law.draw(rng))


@dataclass(frozen=True)
class Deferred:
    """A law whose variance, which costs several times what its mean does, waits until asked for."""

    mean: FloatArray
    compute_variance: Callable[[], FloatArray]
    range: Range
    known: FloatArray

    @cached_property
    def variance(self) -> FloatArray:
        return self.compute_variance()

    @cached_property
    def _law(self) -> Law:
        return self.range.own_law(self.mean, self.variance, self.known)

    def cdf(self, values: FloatArray) -> FloatArray:
        return self._law.cdf(values)

    def pdf(self, values: FloatArray) -> FloatArray:
        return self._law.pdf(values)

    def quantile(self, probability: float) -> FloatArray:
        return self._law.quantile(probability)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self._law.draw(rng)
