"""Intervals that cover each area, whatever its true value (Pratt 1963; Burris and Hoff 2020).

With y the direct estimate, σ its standard error, and μ and τ² the mean and variance that the other
areas predict for the target, a value θ lies inside if |Φ(T + b) − Φ(−T)| is below the level, where
T = (y − θ)/σ and b = 2(μ − θ)σ/τ². Coverage is exact because μ and τ² do not depend on y.
"""

import numpy as np
from scipy import special

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.numerics.roots import find_roots


def ends(
    direct: FloatArray, error: FloatArray, mean: FloatArray, variance: FloatArray, level: float
) -> tuple[FloatArray, FloatArray]:
    """The interval for each y, σ, μ and τ², which broadcast. An infinite τ² gives the usual one."""
    y, sigma, mu, tau2 = np.broadcast_arrays(direct, error, mean, variance)
    gaps, pull = (
        ((mu - y) / sigma).ravel(),
        (2 * sigma**2 / np.maximum(tau2, 1e-100 * sigma**2)).ravel(),
    )
    rows = np.flatnonzero(~np.isnan(gaps + pull))

    def reach(towards: FloatArray) -> FloatArray:
        """How many σ the interval extends above y, when μ is ``towards`` of them above it."""

        def excess(chosen: IntArray, steps: FloatArray) -> FloatArray:
            shift = pull[chosen] * (towards[chosen] - steps)
            return special.ndtr(steps) - special.ndtr(shift - steps) - level

        # The end lies between those of the one-sided interval and the two-sided one about μ.
        low = np.full(len(rows), special.ndtri(level) - 1e-9)
        high = np.maximum(towards[rows], 0) + special.ndtri((1 + level) / 2) + 1e-9
        found = np.full(len(gaps), np.nan)
        found[rows] = find_roots(excess, rows, (low, high), (excess(rows, low), excess(rows, high)))
        return found.reshape(y.shape)

    return y - sigma * reach(-gaps), y + sigma * reach(gaps)
