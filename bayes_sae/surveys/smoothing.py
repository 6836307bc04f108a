"""Sampling variances that are themselves estimates, and what the areas can tell each other.

An area's estimate s² is its true variance D times χ²(d)/d. Across areas D is inverse gamma, with
ν + 2 degrees of freedom and mean k = κ·n^b, a power of the effective sample size n. So

    smoothed: k        moderated: E(D | s²) = (ν·k + d·s²)/(ν + d).

κ and b come from the gamma regression of s² on log n with weights d, which accepts zeros, and ν
from the scatter of s²/k beyond what χ² explains. Arrays are (..., M), with areas last.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray

SMOOTHINGS = ("moderated", "smoothed", "none")

_STEEPEST, _FLATTEST = -2.0, 0.0
_MOST_PRIOR_DEGREES = 1000.0
_STEPS = 60


def _total(values: FloatArray) -> FloatArray:
    return values.sum(axis=-1, keepdims=True)


def _exponent(masses: FloatArray, logs: FloatArray) -> FloatArray:
    """The b at which ``logs`` average 0 under the weights masses·exp(−b·logs).

    That average falls as b grows, so Newton's method is kept inside a shrinking bracket.
    """
    shape = (*masses.shape[:-1], 1)
    low, high, exponent = np.full(shape, _STEEPEST), np.full(shape, _FLATTEST), np.full(shape, -1.0)
    for _ in range(_STEPS):
        weights = masses * np.exp(-exponent * logs)
        weights /= _total(weights)
        mean = _total(weights * logs)
        low, high = np.where(mean > 0, exponent, low), np.where(mean < 0, exponent, high)
        newton = exponent + mean / np.maximum(_total(weights * (logs - mean) ** 2), 1e-200)
        newton = np.clip(newton, _STEEPEST, _FLATTEST)
        cycling = (newton != exponent) & (np.abs(newton - exponent) >= high - low)
        moved = np.where((newton < low) | (newton > high) | cycling, (low + high) / 2, newton)
        exponent, step = moved, np.abs(moved - exponent)
        if not (step > 1e-12).any():
            break
    return exponent


@dataclass(frozen=True)
class VarianceFunction:
    """The fitted law of the true sampling variances. Parameters have a last axis of 1."""

    raw: FloatArray  # s², 0 where d is
    degrees: FloatArray  # d
    smoothed: FloatArray  # k; NaN for an area with no sample, and for a set that ``failed``
    exponent: FloatArray  # b
    prior_degrees: FloatArray  # ν
    failed: BoolArray  # (...,): no area has a variance above 0

    @classmethod
    def fit(
        cls, raw: FloatArray, degrees: FloatArray, sizes: FloatArray, *, share: bool = False
    ) -> Self:
        """Fit s² = ``raw``, which may be NaN, given d and n. An unsampled area has n = 0.

        For a ``share`` b is −1: its s² moves with its estimate, and says little of the slope.
        """
        raw, degrees, sizes = np.broadcast_arrays(raw, degrees, sizes)
        degrees = np.where(np.isnan(raw) | ~(sizes > 0), 0, degrees)
        raw = np.where(degrees > 0, raw, 0)
        failed = ~(_total(degrees * raw) > 0)
        weights = np.where(failed, 1, degrees)
        weights /= _total(weights)
        values = np.where(failed, 1, raw)
        logs = np.log(np.where(sizes > 0, sizes, 1))
        logs -= _total(weights * logs)

        exponent = np.full(failed.shape, -1.0)
        if not share:
            constant = _total(weights * logs**2) < 1e-18
            exponent = np.where(constant, -1, _exponent(weights * values, logs))
        shape = np.exp(exponent * logs)
        smoothed = shape * _total(weights * values / shape)

        trust = np.where(failed, 1, degrees / (degrees + 2))
        terms = trust * values / smoothed
        scatter = _total(trust) * _total(terms**2) / _total(terms) ** 2 - 1
        prior_degrees = 2 + 2 / np.maximum(scatter, 2 / (_MOST_PRIOR_DEGREES - 2))
        smoothed = np.where((sizes > 0) & ~failed, smoothed, np.nan)
        return cls(raw, degrees, smoothed, exponent, prior_degrees, failed[..., 0])

    @property
    def moderated(self) -> FloatArray:
        pooled = self.prior_degrees * self.smoothed + self.degrees * self.raw
        return pooled / (self.prior_degrees + self.degrees)

    def times(self, factors: FloatArray) -> Self:
        """The same law on another scale, which multiplies each area's variance by its factor."""
        return replace(
            self, raw=np.nan_to_num(self.raw * factors), smoothed=self.smoothed * factors
        )

    def draw_true(self, count: int, rng: np.random.Generator) -> FloatArray:
        """True variances from their law given the estimates, (count, M)."""
        degrees = self.prior_degrees + self.degrees
        return self.moderated * degrees / rng.chisquare(degrees + 2, (count, degrees.shape[-1]))


def draw_estimates(true: FloatArray, degrees: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Estimates of the ``true`` variances, (R, M), with these ``degrees``; NaN where they are 0."""
    halves = np.where(degrees > 0, degrees / 2, 1)
    return np.where(degrees > 0, true * rng.standard_gamma(halves, true.shape) / halves, np.nan)
