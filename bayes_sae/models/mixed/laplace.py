"""The one engine: η given the data and the dispersion, as a normal law.

For normal data that law is exact. For counts, Laplace's method takes it at the mode, where each
count is replaced by normal working data with the same score and weight. With few events the mode
is not the mean, so expectation propagation (Minka 2001) then refits each count's working data,
until η has the mean and variance that it would have with that count's own likelihood put back.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_sae.core.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    inverse,
    log_determinant,
    take_rows,
)
from bayes_sae.models.mixed.covariance import Covariance
from bayes_sae.models.mixed.elimination import Elimination, Precision
from bayes_sae.models.mixed.likelihoods import Counts, Likelihood, Working
from bayes_sae.numerics.quadrature import hermite

_NEWTON_STEPS, _LONGEST_STEP = 60, 2.0
#: The sweeps of expectation propagation, and those after which it takes half steps.
_SWEEPS, _UNDAMPED = 40, 6
#: Its last sweep follows one in which no η moves by this share of its standard deviation, and no
#: variance by this share of itself.
_SETTLED = 1e-2
_POINTS = 15
#: Quadrature takes this for a smaller variance, since its results are divided by it.
_LEAST_VARIANCE = 1e-8


class Regression:
    """Generalised least squares for each column of ``responses``, (R or 1, M, c).

    Data sets that share R eliminations are columns, and share their factors too. ``basis``, (M, p),
    is about orthonormal where observed. It has no columns where β is known and taken out.

    Attributes:
        loadings, weighted: KX and V⁻¹X, (R, M, p).
        information, covariance: X′V⁻¹X and its inverse, (R, p, p).
        coefficients: (R, p, c).
    """

    def __init__(self, elimination: Elimination, basis: FloatArray, responses: FloatArray) -> None:
        self.elimination, self.responses, width = elimination, responses, basis.shape[1]
        # Fitting the residuals from least squares keeps the sums of squares from cancelling.
        origin = basis.T @ responses
        self._centred = centred = responses - basis @ origin
        both = np.concatenate([np.broadcast_to(basis, (len(centred), *basis.shape)), centred], 2)
        kept = elimination.keep(both)
        self.loadings, self._kept = kept[:, :, :width], kept[:, :, width:]
        self.weighted = elimination.precision(self.loadings)
        self.information = basis.T @ self.weighted
        self.covariance = inverse(self.information) if width else self.information
        self._moments = self.weighted.mT @ centred
        self._shift = self.covariance @ self._moments
        self.coefficients = origin + self._shift

    @cached_property
    def residuals(self) -> FloatArray:
        """The responses less the predicted η: (R, M, c)."""
        return self._kept - self.loadings @ self._shift

    @property
    def squares(self) -> FloatArray:
        """y′Py: (R, c)."""
        whole = np.einsum(
            "...nc,...nc->...c", self._centred, self.elimination.precision(self._kept)
        )
        return whole - (self._moments * self._shift).sum(axis=1)

    @cached_property
    def g2(self) -> FloatArray:
        return np.einsum("rap,rap->ra", self.loadings @ self.covariance, self.loadings)

    def log_determinant(self, *, restricted: bool) -> FloatArray:
        """log|V| − log|D|, and if ``restricted`` log|X′V⁻¹X| too: (R,)."""
        logs = self.elimination.log_determinant
        return logs + log_determinant(self.information) if restricted else logs


class Marginals(NamedTuple):
    """Each η's mean and variance; for counts also its skewness, and the target's own moments."""

    mean: FloatArray
    variance: FloatArray
    skewness: FloatArray | None = None
    target_mean: FloatArray | None = None
    target_variance: FloatArray | None = None

    def given(self) -> list[FloatArray]:
        return [item for item in self if item is not None]


@dataclass(frozen=True)
class Problem:
    """n data sets, each with its dispersion. Either may have one row, shared by all.

    β is integrated out under a flat prior, unless ``offset``, (n or 1, M), gives Xβ. The
    ``basis`` then has no columns.
    """

    likelihood: Likelihood
    covariance: Covariance
    basis: FloatArray
    data: FloatArray
    dispersion: FloatArray
    offset: FloatArray

    def given(self, working: Working, failed: IntArray | None = None) -> "Approximation":
        """The normal law that these working data give."""
        elimination = self.covariance.given(self.dispersion, working.precision)
        responses = (working.values - self.offset)[:, :, None]
        found = Approximation(self, working, Regression(elimination, self.basis, responses))
        if failed is not None:
            found.failed = np.isin(np.arange(len(responses)), failed)
        return found

    def take(self, rows: IntArray) -> "Problem":
        data, dispersion, offset = (
            take_rows(item, rows) for item in (self.data, self.dispersion, self.offset)
        )
        return replace(self, data=data, dispersion=dispersion, offset=offset)

    def _newton(
        self, counts: Counts, start: FloatArray | None, tolerance: float
    ) -> tuple[Working, IntArray]:
        """The working data at the mode, and the rows that did not reach it."""
        active = np.arange(max(len(self.data), len(self.dispersion), len(self.offset)))
        predictor = np.empty((len(active), len(counts.fitted)))
        predictor[:] = counts.start(self.data) if start is None else start
        for _ in range(_NEWTON_STEPS):
            part, here = self.take(active), predictor[active]
            step = part.given(counts.at(part.data, here)).mean[:, counts.fitted] - here
            predictor[active] += np.nan_to_num(step).clip(-_LONGEST_STEP, _LONGEST_STEP)
            if not len(active := active[np.abs(step).max(axis=1) > tolerance]):
                break
        return counts.at(self.data, predictor), active

    @np.errstate(all="ignore")
    def at_mode(self, start: FloatArray | None = None, tolerance: float = 1e-5) -> "Approximation":
        """Laplace's approximation, by iteratively reweighted least squares from η = ``start``.

        The mode's error is about the square of ``tolerance``.
        """
        if not isinstance(self.likelihood, Counts):
            return self.given(self.likelihood.working(self.data))
        return self.given(*self._newton(self.likelihood, start, tolerance))

    @np.errstate(all="ignore")
    def solve(self) -> "Approximation":
        """The best approximation: exact, or that of expectation propagation."""
        if not isinstance(counts := self.likelihood, Counts):
            return self.at_mode()
        (values, precision), _ = self._newton(counts, None, tolerance=0.3)
        active, weights = np.arange(len(values)), precision.diagonal
        last = np.full((2, *values.shape), np.inf)
        for sweep in range(_SWEEPS):
            found = self.take(active).given(Working(values[active], Precision(weights[active])))
            better = Tilt(found, counts).matching(1 if sweep < _UNDAMPED else 0.5)
            values[active], weights[active] = better.values, better.precision.diagonal
            variance = np.maximum(found.variance, _LEAST_VARIANCE)
            moves = np.abs([found.mean, variance] - last[:, active]) / [variance**0.5, variance]
            last[:, active] = found.mean, variance
            if not len(active := active[moves.max(axis=(0, 2)) > _SETTLED]):
                break
        found = self.given(Working(values, Precision(weights)), active)
        found.tilt = Tilt(found, counts)
        return found


class Approximation:
    """The normal law of η, for each of n problems.

    Attributes:
        mean: (n, M).
        failed: (n,), where the iteration did not settle.
        tilt: The counts' own likelihoods put back, where expectation propagation has run.
    """

    def __init__(self, problem: Problem, working: Working, regression: Regression) -> None:
        self.problem, self.working, self.regression = problem, working, regression
        self.elimination = regression.elimination
        self.failed: BoolArray = np.zeros(1, dtype=bool)
        self.tilt: Tilt | None = None

    @cached_property
    def mean(self) -> FloatArray:
        return self.working.values - self.regression.residuals[:, :, 0]

    @cached_property
    def variance(self) -> FloatArray:
        return np.maximum(self.elimination.variances + self.regression.g2, 0)

    @cached_property
    def scores(self) -> FloatArray:
        """Py, which is the working data's score at the mean: (n, M)."""
        return self.working.precision(self.regression.residuals)[:, :, 0]

    @np.errstate(all="ignore")
    def log_likelihood(self, *, restricted: bool) -> FloatArray:
        """With the effects integrated out, and without the likelihood's ``constant``: (n,)."""
        problem, logs = self.problem, self.regression.log_determinant(restricted=restricted)
        if not isinstance(counts := problem.likelihood, Counts):
            return -(logs + self.regression.squares[:, 0]) / 2
        own = counts.log_kernel(problem.data, self.mean[:, counts.fitted])
        if self.tilt is not None:
            own += self.tilt.log_ratio
        penalty = np.vecdot(self.scores, self.mean - problem.offset)
        return np.where(self.failed, np.nan, own.sum(axis=1) - (logs + penalty) / 2)

    def given_others(self) -> FloatArray:
        """Each datum's log density given all the others: (n, m). NaN if it alone fixes a β."""
        problem, found, likelihood = self.problem, self.regression, self.problem.likelihood
        whole = self.elimination.precisions()
        precisions = whole - np.vecdot(found.weighted @ found.covariance, found.weighted)
        precisions = np.where(precisions > 1e-9 * whole, precisions, np.nan)[:, likelihood.fitted]
        scores = self.scores[:, likelihood.fitted]
        if not isinstance(likelihood, Counts):
            return (np.log(precisions / (2 * np.pi)) - scores**2 / precisions) / 2
        weights = self.working.precision.diagonal[:, likelihood.fitted]
        own = likelihood.log_kernel(problem.data, self.mean[:, likelihood.fitted])
        own += likelihood.constants(problem.data) + Tilt(self, likelihood).log_ratio
        return own + (np.log(precisions / weights) - scores**2 * (1 / precisions - 1 / weights)) / 2

    def marginals(self) -> Marginals:
        if self.tilt is None:
            return Marginals(self.mean, self.variance)
        return self.tilt.marginals(self.mean, self.variance)


class Tilt:
    """Each fitted η's normal law, times its count's likelihood over that of its working data.

    Attributes:
        log_ratio: (n, m), the log of that ratio's mean over its value at η's mean.
    """

    def __init__(self, found: Approximation, counts: Counts) -> None:
        self._counts, fitted, data = counts, counts.fitted, found.problem.data
        self._mean, self._scores = found.mean[:, fitted], found.scores[:, fitted]
        self._weights = found.working.precision.diagonal[:, fitted]
        self._deviation = np.sqrt(np.maximum(found.variance[:, fitted], _LEAST_VARIANCE))
        self._points, masses = hermite(_POINTS)
        gaps = self._points[:, None, None] * self._deviation
        self._nodes = self._mean + gaps
        logs = counts.log_kernel(data, self._nodes) - gaps * (
            self._scores - self._weights * gaps / 2
        )
        logs -= logs[_POINTS // 2].copy()
        peak = logs.max(axis=0)
        self._masses = masses[:, None, None] * np.exp(logs - peak)
        self._masses /= (total := self._masses.sum(axis=0))
        self.log_ratio = peak + np.log(total)
        powers = self._points ** np.arange(1, 4)[:, None]
        first, second, third = np.tensordot(powers, self._masses, 1)
        #: The mean, variance and third cumulant, in the normal law's standard deviations.
        self._cumulants = first, second - first**2, third - 3 * first * second + 2 * first**3

    def matching(self, share: float) -> Working:
        """Working data that move each η by this share of the way to its tilted moments."""
        first, second, _ = self._cumulants
        second = np.maximum(second, 0.1)
        weights = self._weights + share * (1 / second - 1) / self._deviation**2
        scores = self._scores + share * first / second / self._deviation
        return self._counts.matching(self._mean, scores, weights)

    def marginals(self, mean: FloatArray, variance: FloatArray) -> Marginals:
        """Of all targets. One with no count, or no variance, keeps the normal law given."""
        counts, (first, second, third) = self._counts, self._cumulants
        fitted, rates = counts.fitted, counts.scale.back(self._nodes)
        rate = (self._masses * rates).sum(axis=0)
        tilted = (
            *(self._mean + first * self._deviation, second * self._deviation**2),
            *(third / second**1.5, rate, (self._masses * (rates - rate) ** 2).sum(axis=0)),
        )
        found, plain = np.zeros((5, *mean.shape)), ~counts.sampled | (variance < _LEAST_VARIANCE)
        found[:, :, fitted] = tilted
        found[:3, plain] = mean[plain], variance[plain], 0 * mean[plain]
        found[3:, plain] = counts.scale.moments(mean[plain], variance[plain])
        return Marginals(*found)
