"""REML and ML for the nested error model with a cluster effect, and its second-order MSE.

Symbols are those of ``bayes_sae.models.unit_level.twofold``. The search runs on √λv and √λu, in
which the likelihood is even, so a maximum at 0 is found like any other.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from bayes_sae.core import arrays
from bayes_sae.core.arrays import FloatArray, IntArray, take_rows
from bayes_sae.core.errors import choose
from bayes_sae.models.base import Parameters
from bayes_sae.models.laws import Law
from bayes_sae.models.unit_level.clustered import ClusteredError
from bayes_sae.models.unit_level.prediction import Targets
from bayes_sae.models.unit_level.shares import Shares
from bayes_sae.numerics.newton import by_differences, maximise, newton_rule
from frequentist.batch import BatchFit, Terms

#: The search starts from the best of these values of each inverse sinh of √λ.
_STARTS = np.array(list(product((0.05, 0.3, 1.0, 3.0), repeat=2)))
_SPACING, _ZERO = 1e-4, 1e-4
_STEP = 1e-6


@dataclass(frozen=True)
class ClusteredFit(BatchFit[ClusteredError]):
    @property
    def _unit(self) -> FloatArray:
        return self.parameters.dispersion[:, 2:]

    @cached_property
    def _ratios(self) -> FloatArray:
        return self.parameters.dispersion[:, :2] / self._unit

    def coefficient_covariance(self) -> FloatArray:
        return self.model.sums.solve(self.data, self._ratios).covariance * self._unit[..., None]

    def leverage(self) -> FloatArray:
        information = self.model.sums.information(np.nan_to_num(self._ratios))
        root = np.linalg.inv(np.linalg.cholesky(information.sum(axis=1)))[:, None]
        return np.linalg.eigvalsh(root @ information @ root.mT)[..., -1].astype(float)

    def restricted_log_likelihood(self) -> FloatArray:
        model, fits = self.model, self.model.solve(self.data, self._ratios)
        logs = model.log_likelihood(
            self.data, Parameters(fits.coefficients, self.parameters.dispersion)
        )
        volume = arrays.log_determinant(2 * np.pi * fits.covariance * self._unit[..., None])
        return logs.sum(axis=1) + volume / 2 + np.linalg.slogdet(model.design.to_user).logabsdet

    def regression_at(self, dispersion: FloatArray, data: FloatArray) -> Self:
        fits = self.model.sums.solve(data, dispersion[:, :2] / dispersion[:, 2:])
        flags = np.zeros(len(dispersion), dtype=bool)
        parameters = Parameters(fits.coefficients, dispersion)
        return replace(self, data=data, parameters=parameters, at_boundary=flags, failed=flags)

    def explain_boundary(self) -> str:
        return (
            "The area variance is estimated as 0: the areas differ no more than their clusters and "
            "units explain. The MSE formulas assume an interior estimate, and can be far off here. "
            "Compare with the full Bayesian fit, which averages over the plausible variances."
        )

    @cached_property
    def _dispersion_covariance(self) -> FloatArray:
        """The inverse of the expected information on λv, λu and log σ²: (R, 3, 3)."""
        plain, (area, cluster) = self.model.plain, self._ratios.T[..., None]
        precision = plain.precisions(cluster)[0]
        first, second, third = (plain.clusters.total(precision**power) for power in (1, 2, 3))
        kept = 1 / (1 + area * first)
        lost = area * kept
        mixed, by_area, by_cluster = second * kept**2, first * kept, first - lost * second
        rows = [
            [by_area**2, mixed, by_area],
            [mixed, second - 2 * lost * third + (lost * second) ** 2, by_cluster],
            [by_area, by_cluster, np.broadcast_to(plain.units, first.shape)],
        ]
        return arrays.inverse(np.array(rows).sum(axis=-1).T / 2)

    def _bias(self) -> FloatArray:
        """Of the ML estimates of λv, λu and log σ²: (R, 3)."""
        at, *moved = (
            arrays.log_determinant(self.model.solve(self.data, self._ratios + step).covariance)
            for step in _STEP * np.eye(3, 2, -1)
        )
        width = np.full(len(at), -self.model.plain.width)
        gradient = np.column_stack([*((at - item) / _STEP for item in moved), width])
        return np.vecdot(self._dispersion_covariance, gradient[:, None]) / 2

    def _terms(self, targets: Targets, shares: Shares) -> tuple[Terms, FloatArray]:
        """The second-order MSE, and g3 at each area's own residuals."""
        model, (area, cluster) = self.model, self._ratios.T[..., None]
        at, *moved = (
            model.linear(targets, shares, self._ratios + step) for step in _STEP * np.eye(3, 2, -1)
        )
        gradients = np.array([(item.weights - at.weights) / _STEP for item in moved])
        covariance = self._dispersion_covariance[:, :2, :2].T[..., None]

        def quadratic(values: FloatArray) -> FloatArray:
            return (covariance * values * values[:, None]).sum(axis=(0, 1))

        g3 = shares.total(quadratic(gradients) * (cluster + 1 / model.sums.clusters.counts))
        g3 = (g3 + area * quadratic(shares.total(gradients))) * self._unit
        gaps = model.sums.between(self.data, self.parameters.coefficients)
        g2 = np.vecdot(at.contrast @ self.coefficient_covariance(), at.contrast)
        correction = g3
        if self.method == "ml":
            changes = [*((item.variance - at.variance) / _STEP for item in moved), at.variance]
            correction = g3 - (self._bias().T[..., None] * changes).sum(axis=0) * self._unit
        terms = Terms(at.variance * self._unit, g2, g3, correction)
        return terms, quadratic(shares.total(gradients * gaps))

    @cached_property
    def _own_terms(self) -> tuple[Terms, FloatArray]:
        return self._terms(self.model.targets, self.model.shares)

    def mse_terms(self) -> Terms:
        return self._own_terms[0]

    def conditional_terms(self) -> Terms:
        return replace(self._own_terms[0], g3=self._own_terms[1])

    def interval_law(self) -> Law:
        """An area variance within a standard error of 0 is raised to that error.

        Clusters leave it poorly determined, and an interval about an estimate near 0 collapses.
        """
        model, terms, raised = self.model, self.mse_terms(), self._ratios.copy()
        raised[:, 0] = np.maximum(raised[:, 0], np.sqrt(self._dispersion_covariance[:, 0, 0]))
        g1 = model.linear(model.targets, model.shares, raised).variance * self._unit
        total = np.where(terms.total > 0, terms.total, terms.uncorrected)
        return self.law_with(total + np.maximum(g1 - terms.g1, 0))

    def mixed_effect(self, fixed: FloatArray, random: FloatArray) -> tuple[FloatArray, Terms]:
        """The predictor of h'β + λv in every area, (R, M), and its second-order MSE."""
        model, coefficients = self.model, self.parameters.coefficients
        targets = model.mixed_targets(np.asarray(fixed, float), np.asarray(random, float))
        shares = Shares.none(model.sums.clusters, model.fitted, len(model.areas))
        weights = model.linear(targets, shares, self._ratios).weights
        return model.predict(targets, weights, self.data, coefficients), self._terms(
            targets, shares
        )[0]


def methods(model: ClusteredError) -> tuple[str, ...]:
    return ("reml", "ml")


def _search(
    model: ClusteredError, data: FloatArray, restricted: bool, keep: FloatArray | None
) -> FloatArray:
    """(λv, λu) for each data set, (R, 2); NaN where there is no maximum."""

    def objective(rows: IntArray, points: FloatArray) -> FloatArray:
        found, ratios = np.empty(len(rows)), np.sinh(np.clip(points, -12, 12)) ** 2
        for span in model.plain.spans(len(rows)):
            kept = None if keep is None else keep[rows[span]]
            fits = model.solve(take_rows(data, rows[span]), ratios[span], kept)
            found[span] = fits.log_likelihood(restricted)
        return found

    count = len(data if keep is None else keep)
    with np.errstate(invalid="ignore", divide="ignore"):
        values = objective(np.arange(count).repeat(len(_STARTS)), np.tile(_STARTS, (count, 1)))
        start = _STARTS[np.nan_to_num(values, nan=-np.inf).reshape(count, -1).argmax(axis=1)]
        found = maximise(by_differences(objective, _SPACING), start, newton_rule(1e-10))
    roots = np.where(np.abs(found.points) < _ZERO, 0, found.points)
    return np.where(found.converged[:, None], np.sinh(roots) ** 2, np.nan)


def estimate(
    model: ClusteredError, data: FloatArray, method: str, keep: FloatArray | None = None
) -> ClusteredFit:
    choose(method, dict.fromkeys(methods(model)), "method for a model with clusters")
    ratios, parts = _search(model, data, method == "reml", keep), []
    for span in model.plain.spans(len(ratios)):
        given = take_rows(data, span), ratios[span], None if keep is None else keep[span]
        fits = model.solve(*given)
        unit = (fits.residual / fits.degrees(method == "reml"))[:, None]
        dispersion = np.hstack([ratios[span] * unit, unit])
        parts.append(Parameters(model.sums.solve(*given).coefficients, dispersion))
    parameters = Parameters.stack(parts)
    failed = np.isnan(parameters.coefficients.sum(axis=1) + parameters.dispersion.sum(axis=1))
    return ClusteredFit(model, method, data, parameters, ratios[:, 0] == 0, failed)
