"""Empirical Bayes for the census models with several effects.

The estimates' covariance is the inverse of the observed information. What they add to an error
is measured by moving them one standard error each way along each of its axes (Kass and Steffey
1989), so the default MSEs need no refit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import choose
from bayes_sae.models.census.multilevel import Multilevel, Penalty
from bayes_sae.models.laws import Law
from bayes_sae.numerics.newton import positive_inverse
from frequentist.batch import BatchFit, Family, Terms

_ZERO, _SPACING = 1e-3, 1e-5


def _penalty(model: Multilevel, method: str) -> Penalty | None:
    return choose(method, {"penalised": model.penalty, "ml": None}, f"{model.title} method")


@dataclass(frozen=True)
class MultilevelFit(BatchFit[Multilevel]):
    @property
    def strictly_positive(self) -> bool:
        return self.method == "penalised"

    @cached_property
    def _points(self) -> FloatArray:
        points = self.model.points_of(self.parameters)
        return np.where(self.failed[:, None], self.model.first_fit.points, points)

    @cached_property
    def _covariance(self) -> FloatArray:
        """Of a point. No deviation's error is taken to pass 1, where the likelihood is flat."""
        found = self.model.expansion(
            self.data, self._points, _penalty(self.model, self.method), None
        )
        return positive_inverse(np.nan_to_num(found.hessian), 1.0)

    @cached_property
    def estimates(self) -> FloatArray:
        return self.model.estimates_at(self.data, self.parameters)

    def coefficient_covariance(self) -> FloatArray:
        width = self.parameters.coefficients.shape[1]
        return self._covariance[:, :width, :width] * self.model.scale**2

    def leverage(self) -> FloatArray:
        """The largest share that the area holds of the information on any one contrast."""
        width, size = self.parameters.coefficients.shape[1], self._points.shape[1]
        at, *moved = (
            self.model.scores(self.data, self._points + step)[1][..., :width]
            for step in _SPACING * np.eye(width + 1, size, -1)
        )
        own = at[..., None] - np.stack(moved, axis=-1)
        root = np.linalg.cholesky(positive_inverse(own.sum(axis=1)))[:, None]
        return np.clip(np.linalg.eigvalsh(root.mT @ own @ root)[..., -1], 0, 1)

    @cached_property
    def _estimation_errors(self) -> tuple[FloatArray, FloatArray]:
        """g2 and g3. With the deviations first, a triangular root's last axes move β alone."""
        model, width = self.model, self.parameters.coefficients.shape[1]
        axes = np.linalg.cholesky(self._covariance[:, ::-1, ::-1])[:, ::-1, ::-1]

        def squares(axis: FloatArray) -> FloatArray:
            moved = model.parameters_at(self._points + axis)
            return (model.estimates_at(self.data, moved) - self.estimates) ** 2

        parts = np.array([squares(axis) + squares(-axis) for axis in np.moveaxis(axes, 2, 0)]) / 2
        return parts[:width].sum(axis=0), parts[width:].sum(axis=0)

    def conditional_terms(self) -> Terms:
        g2, g3 = self._estimation_errors
        return Terms(self.law.variance, g2, g3, g3)

    def mse_terms(self) -> Terms:
        return replace(self.conditional_terms(), g1=self._leading)

    @cached_property
    def _leading(self) -> FloatArray:
        return self.model.mean_target_variance(self.parameters)

    def naive_mse(self) -> FloatArray:
        return self.law.variance + self._estimation_errors[0]

    def law_with(self, mse: FloatArray) -> Law:
        return self.model.own_law(self.data, self.estimates, mse)

    def interval_law(self) -> Law:
        """Areas differ so in their errors that an interval must follow the area's own data.

        Each variance is raised from its mode to its mean, which matters where it is barely seen.
        """
        points, width = self._points.copy(), self.parameters.coefficients.shape[1]
        errors = np.sqrt(np.diagonal(self._covariance, axis1=1, axis2=2))
        points[:, width:] = np.hypot(points, errors)[:, width:]
        leading = self.model.target(self.data, self.model.parameters_at(points)).variance
        g2, g3 = self._estimation_errors
        return self.law_with(leading + g2 + 2 * g3)

    def explain_boundary(self) -> str:
        return (
            "The area variance is estimated as 0, so the MSE is likely too small. The default "
            "method, 'penalised', keeps every variance above 0."
        )


def estimate(
    model: Multilevel, data: FloatArray, method: str, keep: FloatArray | None = None
) -> MultilevelFit:
    start = np.tile(model.first_fit.points, (len(data if keep is None else keep), 1))
    found = model.search(data, start, _penalty(model, method), keep)
    points, width = found.points, len(model.design.names)
    failed = ~found.converged | model.undetermined(data)
    if method == "ml":
        points[:, width:] *= points[:, width:] > _ZERO
    parameters = model.parameters_at(np.where(failed[:, None], np.nan, points))
    return MultilevelFit(model, method, data, parameters, parameters.dispersion[:, 0] == 0, failed)


def methods(model: Multilevel) -> tuple[str, ...]:
    return ("penalised", "ml")


FAMILY = Family(methods, estimate)
