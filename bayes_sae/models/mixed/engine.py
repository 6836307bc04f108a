"""A model's parts, applied to batches of data sets and parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_sae.core.arrays import (
    FloatArray,
    IntArray,
    inverse,
    log_determinant,
    take_rows,
)
from bayes_sae.models.base import Parameters
from bayes_sae.models.fay_herriot.transforms import Transform
from bayes_sae.models.mixed.covariance import Covariance
from bayes_sae.models.mixed.elimination import Precision
from bayes_sae.models.mixed.laplace import Approximation, Problem, Regression
from bayes_sae.models.mixed.likelihoods import Counts, Likelihood
from bayes_sae.numerics.quadrature import hermite

_POINTS = 15


@dataclass(frozen=True)
class Engine:
    """A model's parts, which pose a ``Problem`` for any data and parameters."""

    likelihood: Likelihood
    covariance: Covariance
    basis: FloatArray

    def problem(
        self, data: FloatArray, dispersion: FloatArray, coefficients: FloatArray | None = None
    ) -> Problem:
        basis, offset = self.basis, np.zeros((1, len(self.basis)))
        if coefficients is not None:
            basis, offset = basis[:, :0], coefficients @ basis.T
        return Problem(self.likelihood, self.covariance, basis, data, dispersion, offset)

    def each(
        self, data: FloatArray, dispersion: FloatArray, coefficients: FloatArray | None = None
    ) -> Iterator[tuple[slice, Approximation]]:
        """The best approximation for every row, a span at a time."""
        count = max(len(data), len(dispersion))
        if self.likelihood.linear and (dispersion == dispersion[:1]).all():
            data = np.broadcast_to(data, (count, data.shape[1]))
            yield slice(None), self.problem(data, dispersion[:1], coefficients).solve()
            return
        for rows in self.covariance.spans(count, self.basis.shape[1]):
            known = None if coefficients is None else take_rows(coefficients, rows)
            yield (
                rows,
                self.problem(take_rows(data, rows), take_rows(dispersion, rows), known).solve(),
            )

    def scatter(self, data: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each set of working data's variance by least squares, and that of its errors: (R,)."""
        fitted, working = self.likelihood.fitted, self.likelihood.working(data)
        basis, values = np.linalg.qr(self.basis[fitted]).Q, working.values[:, fitted]
        squares = ((values - values @ basis @ basis.T) ** 2).sum(axis=1)
        noise = 1 / working.precision.diagonal[:, fitted] + self.likelihood.finite[fitted]
        average = np.mean if self.likelihood.linear else np.median
        return squares / max(len(basis) - basis.shape[1], 1), average(noise, axis=1)

    def shared_likelihoods(
        self, dispersion: FloatArray, data: FloatArray, *, restricted: bool
    ) -> FloatArray:
        """Laplace's log-likelihood of R data sets at each of K dispersions: (R, K)."""
        if not self.likelihood.linear:
            rows, nodes = np.divmod(np.arange(len(data) * len(dispersion)), len(dispersion))
            likelihoods = self.likelihoods(data, restricted=restricted, tolerance=0.02)
            return likelihoods(rows, dispersion[nodes]).reshape(len(data), -1)
        values, precision = self.likelihood.working(data)
        parts = []
        for span in self.covariance.spans(len(dispersion), len(data)):
            elimination = self.covariance.given(dispersion[span], precision)
            found = Regression(elimination, self.basis, values.T[None])
            parts.append(found.log_determinant(restricted=restricted)[:, None] + found.squares)
        return np.vstack(parts).T / -2

    def likelihoods(
        self, data: FloatArray, *, restricted: bool, tolerance: float = 1e-5
    ) -> Callable[[IntArray, FloatArray], FloatArray]:
        """The function from n rows of ``data``, and a dispersion for each, to Laplace's n values.

        Each search for a mode starts from that at the data set's highest value so far.
        """
        counts = self.likelihood
        if not isinstance(counts, Counts):
            return self._normal_likelihoods(data, restricted=restricted)
        modes, highest = counts.start(data), np.full(len(data), -np.inf)

        def evaluate(owners: IntArray, dispersion: FloatArray) -> FloatArray:
            values = np.empty(len(owners))
            for span in self.covariance.spans(len(owners), self.basis.shape[1]):
                rows = owners[span]
                problem = self.problem(take_rows(data, rows), dispersion[span])
                found = problem.at_mode(modes[rows], tolerance)
                values[span] = found.log_likelihood(restricted=restricted)
                np.fmax.at(highest, rows, values[span])
                best = values[span] == highest[rows]
                modes[rows[best]] = found.mean[best][:, counts.fitted]
            return values

        return evaluate

    def _normal_likelihoods(
        self, data: FloatArray, *, restricted: bool
    ) -> Callable[[IntArray, FloatArray], FloatArray]:
        (values, precision), basis = self.likelihood.working(data), self.basis
        # Fitting the residuals from least squares keeps the sums of squares from cancelling.
        centred = (values - values @ basis @ basis.T)[:, :, None]

        def beside(rows: IntArray) -> FloatArray:
            return np.dstack([np.broadcast_to(basis, (len(rows), *basis.shape)), centred[rows]])

        alone = beside(np.arange(1))

        def evaluate(owners: IntArray, dispersion: FloatArray) -> FloatArray:
            totals = np.empty(len(owners))
            for span in self.covariance.spans(len(owners), basis.shape[1]):
                elimination = self.covariance.given(dispersion[span], precision)
                gram = elimination.gram(alone if len(data) == 1 else beside(owners[span]))
                information, moments = gram[:, :-1, :-1], gram[:, :-1, -1:]
                explained = moments.mT @ inverse(information) @ moments
                totals[span] = elimination.log_determinant + gram[:, -1, -1] - explained[:, 0, 0]
                totals[span] += log_determinant(information) if restricted else 0
            return totals / -2

        return evaluate

    def mean_variance(self, parameters: Parameters, scale: Transform | None) -> FloatArray:
        """Each target's variance given the data and the parameters, averaged over the data.

        For counts it is approximate: the other counts have the weights that they would have at
        their means, and the target's own has that at its η.
        """
        counts, mean = self.likelihood, parameters.coefficients @ self.basis.T
        whole = np.broadcast_to(self.covariance.variances(parameters.dispersion), mean.shape)
        precision = counts.working(counts.data).precision
        if isinstance(counts, Counts):
            precision = Precision(counts.expected_weights(mean))
        within = np.empty_like(mean)
        for rows in self.covariance.spans(len(mean)):
            own = replace(precision, diagonal=take_rows(precision.diagonal, rows))
            within[rows] = self.covariance.given(parameters.dispersion[rows], own).variances
        normal = within if scale is None else scale.mean_variance(mean, whole - within, within)
        if not isinstance(counts, Counts):
            return normal
        total = np.zeros_like(mean)
        for point, mass in zip(*hermite(_POINTS), strict=True):
            predictor = mean + point * np.sqrt(whole)
            gained = counts.expected_weights(predictor) - precision.diagonal
            slope = 1 if scale is None else counts.unit_variance(scale.back(predictor))
            total += mass * slope**2 * within / (1 + within * gained)
        return np.where(counts.sampled, total, normal)
