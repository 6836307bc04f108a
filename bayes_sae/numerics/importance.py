"""Adaptive importance sampling, for a batch of R posteriors in d dimensions.

The proposal has Student's tails, so the weights are bounded. Points are scrambled Sobol sets, and
the scatter between the sets gives the Monte Carlo error. That error means nothing once the weight
has collapsed on a few points, so such a sample is never returned: the proposal is adapted, and if
that fails one posterior is refused, and a batch's gets weights of NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from scipy import special

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.errors import InputError

T = TypeVar("T")

#: Maps points, (R, K, d), to their log densities, (R, K), and whatever the caller wants kept.
Target = Callable[[FloatArray], tuple[FloatArray, T]]

#: Independent sets of points in one posterior's sample.
SETS = 16
#: Weights have collapsed if they are worth less than this share of the points, and fewer than this.
_LEAST_SHARE, _ENOUGH = 0.04, 400
_RESCUES = 12
_PILOT_WIDENING = 1.5


def sobol(count: int, dimension: int, sets: int, rng: np.random.Generator) -> FloatArray:
    """``count`` points strictly inside the unit cube, one scrambled set after another."""
    from scipy.stats import qmc  # slow to import

    each = count // sets
    power = int(np.ceil(np.log2(each)))
    parts = [qmc.Sobol(dimension, rng=rng).random_base2(power)[:each] for _ in range(sets)]
    return np.vstack(parts) + 2.0**-31


def normalise(logs: FloatArray) -> FloatArray:
    """Weights that sum to 1 along the last axis. A NaN log counts as no weight."""
    logs = np.where(np.isnan(logs), -np.inf, logs)
    with np.errstate(invalid="ignore"):
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def effective_size(weights: FloatArray) -> FloatArray:
    """Kish's number of equally weighted points that each row of weights is worth."""
    return 1 / (weights**2).sum(axis=-1)


def collapsed(weights: FloatArray) -> BoolArray:
    """Rows whose weight lies on too few points to be trusted. A row of NaN is not one."""
    return effective_size(weights) < min(max(_LEAST_SHARE * weights.shape[-1], 4), _ENOUGH)


def checked(weights: FloatArray, *, alone: bool) -> FloatArray:
    """The weights, (R, K), with NaN in collapsed rows. A posterior ``alone`` is refused instead."""
    lost = collapsed(weights)
    if alone and lost.any():
        raise InputError(
            f"The exact engine cannot follow this posterior: its {weights.shape[1]:,} weighted "
            f"points are worth only {effective_size(weights).min():.0f}. The data say too little "
            "about some parameter. Use engine='pymc', a proper prior or a simpler model."
        )
    return np.where(lost[:, None], np.nan, weights)


def _tempered(logs: FloatArray, wanted: float) -> FloatArray:
    """The weights to the largest power, of 1, 1/2, 1/4, …, that leaves them worth ``wanted``."""
    weights = normalise(logs)
    for halvings in range(1, 40):
        if not (poor := effective_size(weights) < wanted).any():
            break
        weights[poor] = normalise(logs[poor] / 2**halvings)
    return weights


@dataclass(frozen=True)
class Sample(Generic[T]):
    points: FloatArray  # (R, K, d)
    weights: FloatArray  # (R, K)
    sets: IntArray  # (K,)
    kept: T  # what the target returned beside its log densities
    proposal: "Proposal"  # as adapted


@dataclass(frozen=True)
class Proposal:
    """Independent Student variables, mapped by the Cholesky factor of each ``covariance``."""

    centre: FloatArray  # (R, d); NaN for a data set that has no posterior
    covariance: FloatArray  # (R, d, d)
    degrees: FloatArray | float = 6.0  # for all coordinates, or for each

    def weigh(self, target: Target[T], uniform: FloatArray) -> tuple[FloatArray, FloatArray, T]:
        """The images of points of the unit cube, (K, d), their log weights, and what is kept."""
        standard = special.stdtrit(self.degrees, uniform)
        points = self.centre[:, None] + standard @ np.linalg.cholesky(self.covariance).mT
        logs, kept = target(points)
        falls = (self.degrees + 1) / 2 * np.log1p(standard**2 / self.degrees)
        return points, logs + falls.sum(axis=1), kept

    def _towards(self, points: FloatArray, logs: FloatArray) -> "Proposal":
        """Move towards the weighted points' moments: the further, the more they are worth."""
        count, dimension = points.shape[1:]
        weights = np.nan_to_num(_tempered(logs, min(count / 8, 10 * dimension)))
        trust = weights.any(axis=1) / (1 + dimension * (weights**2).sum(axis=1))
        offsets = np.nan_to_num(points - self.centre[:, None])
        shift = (weights[:, None] @ offsets)[:, 0]
        offsets -= shift[:, None]
        scatter = (offsets * weights[..., None]).mT @ offsets
        covariance = self.covariance + trust[:, None, None] * (scatter - self.covariance)
        return replace(self, centre=self.centre + trust[:, None] * shift, covariance=covariance)

    def adapted(
        self, target: Target[T], count: int, rng: np.random.Generator, pilots: int = 1
    ) -> "Proposal":
        """The proposal after ``pilots`` runs of ``count`` points, each from a wider one."""
        proposal = self
        for _ in range(pilots):
            wider = replace(proposal, covariance=_PILOT_WIDENING * proposal.covariance)
            points, logs, _ = wider.weigh(target, sobol(count, self.centre.shape[1], 1, rng))
            proposal = proposal._towards(points, logs)
        return proposal

    def sample(
        self, target: Target[T], count: int, rng: np.random.Generator, *, alone: bool
    ) -> Sample[T]:
        """``count`` weighted points for each posterior.

        One that is reported ``alone`` gets ``SETS`` sets, and many attempts to mend a collapse. A
        study's get one set, whose halves stand in for two, and two attempts.
        """
        proposal, dimension = self, self.centre.shape[1]
        for _ in range(_RESCUES if alone else 3):
            used, uniform = proposal, sobol(count, dimension, SETS if alone else 1, rng)
            points, logs, kept = used.weigh(target, uniform)
            weights = normalise(logs)
            if not collapsed(weights).any():
                break
            proposal = proposal._towards(points, logs)
        sets = np.arange(count) // (count // (SETS if alone else 2))
        return Sample(points, checked(weights, alone=alone), sets, kept, used)


def until_accurate(run: Callable[[int], tuple[T, float]], count: int, most: float) -> T:
    """Repeat ``run`` with more points, up to ``most``, until its error is small enough.

    ``run`` maps a count to a result, and to its Monte Carlo error over the error that is aimed at.
    """
    while True:
        result, excess = run(count)
        if not excess > 1 or 2 * count > most:
            return result
        count *= 2 ** int(min(np.ceil(2 * np.log2(excess)), 3, np.log2(most / count)))
