"""The mean and the variance of one unit's part in an average, when its transform is normal.

With t ~ N(μ, s²), line z and shift c, let u = z + c. Under the log,

    E[(y + c)^k; y < z] = exp(kμ + k²s²/2)·Φ((log u − μ)/s − ks)

and the binomial theorem gives every power of the shortfall 1 − y/z.
"""

import math

import numpy as np
from scipy import special

from bayes_sae.core.arrays import FloatArray, blocks
from bayes_sae.models.poverty.indicators import Average
from bayes_sae.models.poverty.transforms import Transform

#: Past this u/z the binomial sum cancels, and quadrature takes its place.
_LARGE_SHIFT = 30.0
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_REACH = 8.0


def unit_moments(
    indicator: Average, transform: Transform, mean: FloatArray, deviation: FloatArray, count: int
) -> list[FloatArray]:
    """The mean and, if ``count`` is 2, the variance of ``indicator.each`` of an income."""
    line, powers = indicator.line, [indicator.power, 2 * indicator.power][:count]
    if line is None and transform.power is None:
        return [mean, deviation**2][:count]
    if line is None and transform.power == 0:
        level = np.exp(mean + deviation**2 / 2)
        return [level - transform.shift, level**2 * np.expm1(deviation**2)][:count]
    if line is None:
        raw = _by_quadrature(indicator, transform, mean, deviation, np.inf, count)
    else:
        score = (transform.cut(line) - mean) / deviation
        if not indicator.power:
            raw = [special.ndtr(score)] * count
        elif transform.power is None:
            raw = _normal_shortfalls(score, deviation / line, powers)
        elif transform.power == 0 and 1 + transform.shift / line < _LARGE_SHIFT:
            ratio = 1 + transform.shift / line
            raw = _lognormal_shortfalls(score, deviation, ratio, powers)
        else:
            raw = _by_quadrature(indicator, transform, mean, deviation, score, count)
    return raw if count == 1 else [raw[0], np.maximum(raw[1] - raw[0] ** 2, 0)]


def _normal_shortfalls(score: FloatArray, scale: FloatArray, powers: list[int]) -> list[FloatArray]:
    below = special.ndtr(score)
    partial = [below, score * below + np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)]
    for power in range(2, max(powers) + 1):
        partial.append(score * partial[-1] + (power - 1) * partial[-2])
    return [np.maximum(partial[power], 0) * scale**power for power in powers]


def _lognormal_shortfalls(
    score: FloatArray, deviation: FloatArray, ratio: float, powers: list[int]
) -> list[FloatArray]:
    partial = [special.ndtr(score)]
    for power in range(1, max(powers) + 1):
        step = power * deviation
        partial.append(
            np.exp(np.minimum(step * (step / 2 - score), 700)) * special.ndtr(score - step)
        )
    sums = [
        sum(math.comb(power, k) * (-1) ** k * partial[k] for k in range(power + 1))
        for power in powers
    ]
    return [np.maximum(total, 0) * ratio**power for total, power in zip(sums, powers, strict=True)]


def _by_quadrature(
    indicator: Average,
    transform: Transform,
    mean: FloatArray,
    deviation: FloatArray,
    top: FloatArray | float,
    count: int,
) -> list[FloatArray]:
    """Gauss-Legendre up to the standard score ``top``. Mass below the range sits at its floor."""
    shape = np.broadcast_shapes(mean.shape, deviation.shape)
    mean, deviation, top = (np.broadcast_to(item, shape).ravel() for item in (mean, deviation, top))
    raw = np.zeros((count, len(mean)))
    for part in blocks(len(mean), len(_POINTS), 2**15):
        centre, scale = mean[part], deviation[part]
        high = np.minimum(top[part], _REACH)
        low = np.minimum(high - 2, -_REACH)
        if transform.power and transform.power > 0:
            edge = (-1 / transform.power - centre) / scale
            low = np.minimum(np.maximum(low, edge), high)
            least = indicator.each(np.array(transform.floor))
            raw[:, part] = least ** np.arange(1, count + 1)[:, None] * special.ndtr(edge)
        half = (high - low) / 2
        scores = (low + half) + half * _POINTS[:, None]
        values = indicator.each(transform.back(centre + scale * scores))
        terms = np.exp(-0.5 * scores**2)
        for row in raw:
            terms *= values
            row[part] += _WEIGHTS @ terms * half / np.sqrt(2 * np.pi)
    return [row.reshape(shape) for row in raw]
