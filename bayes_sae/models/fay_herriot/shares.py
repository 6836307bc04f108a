"""Shares on a transformed scale: working values that are unbiased there, and their variances.

With few cases, g(y) is a biased and compressed estimate of g(θ), and may not exist. So a share y of
n effective records becomes T = g((ny + c)/(n + 2c)), and then z = a + b·T. The line is chosen so
that z − g(θ) has mean 0 and is uncorrelated with g(θ), as the model assumes, when ny is binomial
and g(θ) is normal with the mean and the variance that the areas show. In a large sample z is g(y).
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.models.fay_herriot.transforms import Transform
from bayes_sae.numerics.quadrature import hermite

_OFFSET = 3 / 8  # c, from Anscombe (1948)
#: Counts with a mean under the first of these are summed over the second; larger ones are normal.
_MANY, _TERMS = 20, 50
_MOST_HETEROGENEITY = 0.5
_ROUNDS = 25


@dataclass(frozen=True)
class ShareScale:
    """Each area's map from its share to its working value. Arrays are (M,) or (R, M)."""

    transform: Transform
    sizes: FloatArray  # n
    intercept: FloatArray  # a
    gain: FloatArray  # b

    def take(self, index: Any) -> Self:
        arrays = ("sizes", "intercept", "gain")
        return replace(self, **{name: getattr(self, name)[index] for name in arrays})

    def forward(self, shares: FloatArray) -> FloatArray:
        return self.intercept + self.gain * self.transform.forward(_inset(shares, self.sizes))

    def slope(self, shares: FloatArray) -> FloatArray:
        shrunk = self.sizes / (self.sizes + 2 * _OFFSET)
        return self.gain * self.transform.slope(_inset(shares, self.sizes)) * shrunk

    def back(self, working: FloatArray) -> FloatArray:
        inset = self.transform.back((working - self.intercept) / self.gain)
        return np.clip(inset + (2 * inset - 1) * _OFFSET / self.sizes, 0, 1)


def _inset(shares: FloatArray, sizes: FloatArray) -> FloatArray:
    return (sizes * shares + _OFFSET) / (sizes + 2 * _OFFSET)


def _true_values(transform: Transform, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Hermite nodes of g(θ), along a new first axis, at which θ has these moments."""
    points, weights = hermite(9)
    centre, width = transform.forward(mean), np.sqrt(variance) * transform.slope(mean)
    for _ in range(_ROUNDS):
        shares = np.minimum(transform.back(centre + np.multiply.outer(points, width)), 1)
        found = np.clip(np.tensordot(weights, shares, 1), 1e-12, 1 - 1e-12)
        scatter = np.tensordot(weights, (shares - found) ** 2, 1)
        centre = centre + transform.forward(mean) - transform.forward(found)
        width = width * np.clip(variance / (scatter + 1e-300), 1 / 8, 8) ** 0.25
    return centre + np.multiply.outer(points, width)


def _binomial_moments(
    transform: Transform, shares: FloatArray, sizes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mean and the variance of T, given θ."""
    trials, rare = np.maximum(np.round(sizes), 1), np.minimum(shares, 1 - shares)
    centre = transform.forward(_inset(shares, sizes))

    def gap(estimates: FloatArray) -> FloatArray:
        return transform.forward(_inset(np.clip(estimates, 0, 1), sizes)) - centre

    summed, normal = np.zeros((2, 2, *centre.shape))
    chance = (1 - rare) ** trials
    for count in range(int(min(trials.max() + 1, _TERMS))):
        gaps = gap(np.abs((shares > 0.5) - count / trials))
        summed += [chance * gaps, chance * gaps**2]
        chance = chance * (trials - count) / (count + 1) * rare / (1 - rare)
    for point, weight in zip(*hermite(5), strict=True):
        gaps = gap(shares + point * np.sqrt(rare * (1 - rare) / trials))
        normal += [weight * gaps, weight * gaps**2]
    first, second = np.where(trials * rare < _MANY, summed, normal)
    return centre + first, (second - first**2) * trials / sizes


def _heterogeneity(
    squares: FloatArray, sizes: FloatArray, usable: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """The variance between areas, over p(1 − p); and the same with a fit's own error added.

    The first is a posterior mean under a flat prior, so it is never 0. Of m areas' mean variance, a
    fit's error is about 1/m for its level, and from 0 to 4/m for the area variance.
    """

    def total(values: FloatArray) -> FloatArray:
        return np.maximum(np.where(usable, values, 0).sum(axis=-1, keepdims=True), 1)

    count = total(np.ones(()))
    score = (total(sizes * squares) - count) / np.sqrt(2 * count)
    truncated = score + np.sqrt(2 / np.pi) / special.erfcx(-score / np.sqrt(2))
    between = truncated * np.sqrt(2 * count) / total(sizes - 1)
    error = 3 / total(1 / (between + 1 / sizes))
    return np.minimum(between, _MOST_HETEROGENEITY), np.minimum(
        between + error, _MOST_HETEROGENEITY
    )


def calibrate(
    transform: Transform, estimates: FloatArray, sizes: FloatArray, pooled: FloatArray
) -> tuple[ShareScale, FloatArray]:
    """The scale, and the working values' variances. ``sizes`` are NaN where there is no sample."""
    usable, pooled = sizes > 0, np.where((pooled > 0) & (pooled < 1), pooled, 0.5)
    sizes, unit = np.where(usable, sizes, 1), pooled * (1 - pooled)
    between, widened = _heterogeneity((estimates - pooled) ** 2 / unit, sizes, usable)
    true, weights = _true_values(transform, pooled, between * unit), hermite(9)[1]
    means, variances = _binomial_moments(transform, np.minimum(transform.back(true), 1), sizes)

    def average(values: FloatArray) -> FloatArray:
        return np.tensordot(weights, values, 1)

    gaps = true - average(true)
    gain = average(gaps**2) / average(gaps * means)
    intercept = average(true) - gain * average(means)
    errors = average(gain**2 * variances + (intercept + gain * means - true) ** 2)
    # An estimate is a mean over the fit's own error, which the curved way back turns into a bias.
    intercept += average(_true_values(transform, pooled, widened * unit) - true)
    return ShareScale(transform, sizes, intercept, gain), np.where(usable, errors, np.nan)
