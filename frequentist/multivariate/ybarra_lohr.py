"""Ybarra and Lohr's (2008) estimator for covariates with error, and its jackknife.

With C an area's covariance of its covariates x, D its sampling variance and r = y − x′β, repeat

    β = (Σ w(xx′ − C))⁻¹ Σ wxy      A = max(0, Σ(r² − D − β′Cβ)/(m − p))      w = 1/(A + D + β′Cβ)

The predictor is y − Dwr. Were the parameters known, its MSE would be D(1 − Dw).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, blocks, take_rows
from bayes_sae.models.base import Parameters
from bayes_sae.models.joint import Joint
from bayes_sae.models.laws import Law, Normal
from bayes_sae.models.multivariate.blocks import root
from bayes_sae.models.multivariate.noisy import NoisyCovariates
from frequentist.batch import BatchFit, Terms, UnavailableError
from frequentist.resampling import Plan, Replicates, Resampled, jackknife, put_back

_STEPS, _SETTLED, _UNDAMPED = 400, 1e-11, 30
#: Above this many areas the jackknife deletes groups of them, so that its cost stays linear.
_MOST_GROUPS = 100


def _solve(
    model: NoisyCovariates, data: FloatArray, keep: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """β, (R, p), and A, (R,): NaN where the correction leaves no information, or never settles."""
    fitted, rows_of_slopes = model.fitted, model.slope_rows
    design, responses = model.design_of(data)[:, fitted], model.direct_estimates(data)
    errors, known = model.errors[fitted], model.sizes + model.blocks.finite[fitted, 0]
    count, width = len(keep), design.shape[2]
    weights = keep * model.starting_weights(data)[:, fitted]
    coefficients, variance = np.full((count, width), np.nan), np.full(count, np.nan)
    active = np.flatnonzero(keep.sum(axis=1) > width)
    for step in range(_STEPS):
        rows, values, old = take_rows(design, active), take_rows(responses, active), weights[active]
        weighted = rows * old[:, :, None]
        plain = weighted.mT @ rows
        information = plain - rows_of_slopes.T * (old @ errors)[:, None] @ rows_of_slopes
        usable = np.linalg.eigvalsh(information)[:, 0] > 1e-10 * np.trace(plain, axis1=1, axis2=2)
        information[~usable] = np.eye(width)
        found = np.linalg.solve(information, weighted.mT @ values[:, :, None])
        noise = known + (found[:, :, 0] @ rows_of_slopes.T) ** 2 @ errors.T
        excess = ((values - (rows @ found)[:, :, 0]) ** 2 - noise) * keep[active]
        spread = np.maximum(excess.sum(axis=1) / (keep[active].sum(axis=1) - width), 0)
        new = keep[active] / (spread[:, None] + noise)
        done = usable & (np.abs(new - old) <= _SETTLED * new * (1 + step)).all(axis=1)
        coefficients[active[done]], variance[active[done]] = found[done, :, 0], spread[done]
        weights[active] = new if step < _UNDAMPED else (new + old) / 2
        if not len(active := active[usable & ~done]):
            break
    return coefficients, variance


@dataclass(frozen=True)
class YbarraLohrFit(BatchFit[NoisyCovariates]):
    """Its MSE is the jackknife's."""

    @classmethod
    def estimate(
        cls, model: NoisyCovariates, data: FloatArray, method: str, keep: FloatArray | None = None
    ) -> Self:
        kept = np.ones((len(data), len(model.fitted))) if keep is None else keep
        coefficients, variance = _solve(model, data, kept)
        everywhere = np.ones((len(kept), len(model.areas)))
        everywhere[:, model.fitted] = kept
        dispersion = np.column_stack([variance, model.true_covariates(data, everywhere)])
        parameters = Parameters(coefficients, dispersion)
        return cls(model, method, data, parameters, variance == 0, np.isnan(variance))

    @cached_property
    def _unexplained(self) -> FloatArray:
        """A + β′Cβ, (R, M)."""
        model, parameters = self.model, self.parameters
        noise = (parameters.coefficients @ model.slope_rows.T) ** 2 @ model.errors.T
        return parameters.dispersion[:, :1] + model.blocks.finite[:, 0] + noise

    @cached_property
    def _shrinkage(self) -> FloatArray:
        """The weight on the regression: Dw, or 1 with no direct estimate."""
        return 1 / (1 + self._unexplained * np.nan_to_num(1 / self.model.direct_variance))

    @cached_property
    def law(self) -> Law:
        model = self.model
        synthetic = (model.design_of(self.data) @ self.parameters.coefficients[:, :, None])[:, :, 0]
        direct = model.lay_out(self.data)[:, :, 0]
        mean = direct + self._shrinkage * (synthetic - direct)
        return Normal(mean, self._shrinkage * self._unexplained)

    @cached_property
    def _deleted(self) -> Parameters:
        """The estimates without each group in turn, for each data set in turn."""
        model, count = self.model, len(self.model.fitted)
        groups, parts = min(count, _MOST_GROUPS), []
        # Areas are dealt by their variances and their labels, whatever the order of the rows.
        order = np.lexsort([model.areas[model.fitted].map(str).to_numpy(str), model.sizes])
        members = np.argsort(order) % groups
        for span in blocks(len(self.parameters) * groups, model.design.basis.size):
            owners, deleted = np.divmod(np.arange(span.start, span.stop), groups)
            keep = (members != deleted[:, None]).astype(float)
            without = self.estimate(model, take_rows(self.data, owners), self.method, keep)
            parts.append(without.parameters)
        return Parameters.stack(parts)

    def with_data(self, data: FloatArray) -> Self:
        other = super().with_data(data)
        vars(other)["_deleted"] = self._deleted
        return other

    def _jackknife(self, leading: Callable[[Self], FloatArray]) -> Terms:
        """The ``leading`` term less its bias, plus the predictor's own variance."""
        count, whole = len(self.parameters), leading(self)
        groups = len(self._deleted) // count
        sums = np.zeros((2, *self.estimates.shape))
        usable = ~np.isnan(self._deleted.dispersion[:, 0]).reshape(count, groups)
        for group in range(groups):
            parameters = self._deleted.take(slice(group, None, groups))
            without = replace(self, parameters=parameters)
            sums[0] += np.nan_to_num((without.estimates - self.estimates) ** 2)
            sums[1] += np.nan_to_num(whole - leading(without))
        squares, correction = sums * (groups - 1) / np.maximum(usable.sum(axis=1), 1)[:, None]
        return Terms(whole, np.zeros(()), squares, correction)

    def mse_terms(self) -> Terms:
        return self._jackknife(lambda fit: fit.law.variance)

    def conditional_terms(self) -> Terms:
        """Given its own data, an area's error includes the predictor's gap from the best one."""

        def error(fit: YbarraLohrFit) -> FloatArray:
            best = fit.model.target(fit.data, fit.parameters)
            return best.variance + (fit.estimates - best.mean) ** 2

        return self._jackknife(error)

    def area_specific_terms(self) -> Terms:
        return self.mse_terms()

    def naive_mse(self) -> FloatArray:
        return self.law.variance

    def coefficient_covariance(self) -> FloatArray:
        whole = self.parameters.coefficients
        gaps = self._deleted.coefficients.reshape(len(whole), -1, whole.shape[1]) - whole[:, None]
        usable = np.maximum((~np.isnan(gaps[:, :, 0])).sum(axis=1), 1)[:, None, None]
        return np.nan_to_num(gaps).mT @ np.nan_to_num(gaps) * (gaps.shape[1] - 1) / usable

    def leverage(self) -> FloatArray:
        model = self.model
        rows = model.design_of(self.data)[:, model.fitted]
        weighted = rows * (self._shrinkage[:, model.fitted] / model.sizes)[:, :, None]
        return (weighted @ np.linalg.pinv(np.nan_to_num(weighted.mT @ rows)) * rows).sum(axis=2)

    def joint(self) -> Joint:
        rows = self.model.design_of(self.data) * self._shrinkage[:, :, None]
        return Joint(self.estimates, self.law.variance, rows @ root(self.coefficient_covariance()))

    def explain_boundary(self) -> str:
        return (
            "The area variance is estimated as 0, so the areas are taken to differ only by their "
            "true covariates. Compare with full Bayes, which allows that they may differ more."
        )


@jackknife.register(YbarraLohrFit)
def _jackknife(fit: YbarraLohrFit, plan: Plan) -> Resampled:
    terms, failures = fit.mse_terms(), np.isnan(fit._deleted.dispersion[:, 0])
    failures = failures.reshape(len(fit.parameters), -1)
    mcse = np.zeros_like(fit.estimates)
    return Resampled(terms, mcse, failures.shape[1], failures.sum(axis=1), "Ybarra-Lohr")


@put_back.register(YbarraLohrFit)
def _put_back(
    fit: YbarraLohrFit, block: Replicates, free: YbarraLohrFit, refitted: IntArray
) -> tuple[FloatArray, FloatArray, BoolArray]:
    raise UnavailableError(
        "With covariate_variance= there is no conditional bootstrap. Use conditional_mse()."
    )
