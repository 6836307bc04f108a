"""What all of a sample's records settle together: the outcome's shape, and its unit dispersion.

An area's own variance moves with its own error where the outcome is skewed, so it is never used
alone. With s² its adjusted variance, d the degrees of freedom and k its effective PSUs, the
dispersion φ solves Σ d·k·s²/V(y) = φ·Σ d·E[V(θ)/V(y)], or for a share Σ d·k·s² = φ·Σ d·(V(y) + s²).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.models.means.members import BinomialMember, GammaMember, Member
from bayes_sae.surveys.direct import Direct

#: Larger areas lie closer to the regression: their variance goes like N to this power.
SIZE_POWER = -0.15
#: The origin lies at most this many standard deviations away, which leaves a skewness of 0.1,
_FARTHEST = 20.0
#: and at least this multiple of the distance to the nearest record.
_CLEARANCE = 1.1
#: An area that is sampled almost in full keeps this share of its sampling variance.
_LEAST_UNSAMPLED = 0.01
_MOST_FINITE = 0.95
_ROUNDS = 30


@dataclass(frozen=True)
class Shape:
    """Each sample's weighted moments, (R, 1)."""

    mean: FloatArray
    deviation: FloatArray
    #: Where a gamma law with the sample's skewness starts.
    origin: FloatArray

    @classmethod
    def of(cls, values: FloatArray, weights: FloatArray, owners: IntArray) -> Self:
        """From the records of R samples laid end to end. ``owners`` gives each one's sample."""
        starts = np.flatnonzero(np.diff(owners, prepend=-1))

        def average(terms: FloatArray) -> FloatArray:
            return np.add.reduceat(weights * terms, starts) / np.add.reduceat(weights, starts)

        mean = average(values)
        gaps = values - mean[owners]
        deviation = np.sqrt(average(gaps**2))
        skewness = average((gaps / np.where(deviation > 0, deviation, 1)[owners]) ** 3)
        sign = np.where(skewness < -1e-9, -1, 1)
        nearest = np.maximum.reduceat(-sign[owners] * gaps, starts)
        reach = 2 * deviation / np.maximum(np.abs(skewness), 2 / _FARTHEST)
        origin = mean - sign * np.maximum(reach, _CLEARANCE * nearest)
        return cls(mean[:, None], deviation[:, None], origin[:, None])


def _total(values: FloatArray) -> FloatArray:
    return np.nansum(values, axis=1, keepdims=True)


@np.errstate(divide="ignore", invalid="ignore")
def dispersion(direct: Direct, shape: Shape, *, share: bool, corrected: bool) -> FloatArray:
    """φ, (R, 1); NaN where no area shows a variance.

    ``corrected`` says that the design's variances allow for its sampling fractions.
    """
    left = np.clip(1 - direct.n / direct.weight, 0, 1) if corrected else np.ones(())
    degrees = direct.adjusted_degrees * (left > _LEAST_UNSAMPLED)
    variances, sizes = direct.adjusted_variance / left, direct.effective_size
    variances = np.where(degrees > 0, variances, 0)
    if share:
        unit = direct.estimate * (1 - direct.estimate) + variances
        found = _total(degrees * sizes * variances) / _total(degrees * unit)
    else:
        scatter = _total(degrees * sizes * variances / (direct.estimate - shape.origin) ** 2)
        found = np.zeros_like(scatter)
        for _ in range(_ROUNDS):
            found = scatter / _total(degrees / (1 + found / sizes))
    return np.where(found > 0, found, np.nan)


def member(
    direct: Direct, units: FloatArray, shape: Shape, dispersion: FloatArray, *, share: bool
) -> Member:
    """The member for a batch of samples of areas with these numbers of ``units``, (M,)."""
    units = units[None]
    size = direct.effective_size / dispersion / np.maximum(1 - direct.n / units, _LEAST_UNSAMPLED)
    size, finite = np.where(direct.n > 0, size, 0), dispersion / units
    factor = (units / np.exp(np.log(units).mean())) ** SIZE_POWER
    enumerated, mean = direct.n >= units, shape.mean
    if share:
        size = np.where(size > 0, np.maximum(np.round(size), 1), 0)
        finite, factor = np.minimum(finite, _MOST_FINITE), factor / (mean * (1 - mean))
        return BinomialMember(size, finite, factor, enumerated, units, mean, np.ones((1, 1)))
    factor = factor / (mean - shape.origin) ** 2
    return GammaMember(size, finite, factor, enumerated, units, mean, shape.deviation, shape.origin)
