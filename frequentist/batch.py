"""A batch of empirical Bayes fits: what each model family supplies to the shared layers.

Shapes are those of ``bayes_sae.models.base``. A user's fit is a batch of one; resampling and
calibration send thousands of data sets through the same objects. Nothing here warns or raises
about one data set: flags say what happened, and the caller decides.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import InputError
from bayes_sae.core.registry import Registry
from bayes_sae.models.base import Model, Parameters
from bayes_sae.models.joint import Joint
from bayes_sae.models.laws import Law

ModelType = TypeVar("ModelType", bound=Model)


class UnavailableError(InputError):
    """This estimator has no such quantity. The message says what to use instead."""


@dataclass(frozen=True)
class Terms:
    """A second-order estimate of an MSE, as four summands that broadcast to (R, M)."""

    g1: FloatArray  # the error that would remain were the parameters known
    g2: FloatArray  # from estimating the coefficients
    g3: FloatArray  # from estimating the dispersion
    correction: FloatArray  # minus the bias of g1 evaluated at the estimates

    @property
    def uncorrected(self) -> FloatArray:
        return self.g1 + self.g2 + self.g3

    @property
    def total(self) -> FloatArray:
        return self.uncorrected + self.correction


@dataclass(frozen=True)
class WeightedJackknife:
    """Prasad and Rao's weighted jackknife."""

    terms: Terms
    covariance: FloatArray  # (R, k, k), of the dispersion estimates
    estimates: FloatArray | None = None  # (R, M), the bias-reduced predictor where there is one


@dataclass(frozen=True)
class LeftOut:
    """Each area's normal direct estimate, and what a fit without it predicts: all (R, M).

    ``direct`` is NaN where an area has none.
    """

    direct: FloatArray
    direct_variance: FloatArray
    mean: FloatArray
    variance: FloatArray


@dataclass(frozen=True)
class BatchFit(ABC, Generic[ModelType]):
    """One estimator's fits to R data sets. Rows that ``failed`` may hold NaN."""

    #: Whether ``mse_terms`` and ``conditional_terms`` exist. If not, the bootstrap stands in.
    analytic: ClassVar[bool] = True
    #: Whether an overcorrected bootstrap gives way to the analytic value, not its own plain form.
    falls_back_to_analytic: ClassVar[bool] = False
    #: Whether the conditional bootstrap refits once for each area, when there are few.
    refits_each_area: ClassVar[bool] = True

    model: ModelType
    method: str
    data: FloatArray  # (R or 1, m, ...)
    parameters: Parameters  # R rows
    at_boundary: BoolArray  # (R,)
    failed: BoolArray  # (R,)

    @cached_property
    def law(self) -> Law:
        """The targets' law with the estimates plugged in."""
        return self.model.target(self.data, self.parameters)

    @property
    def estimates(self) -> FloatArray:
        return self.law.mean

    @property
    def strictly_positive(self) -> bool:
        """Whether this estimator never reaches the boundary."""
        return False

    def mse_terms(self) -> Terms:
        """The second-order unbiased estimate of the MSE."""
        raise UnavailableError(
            f"This {self.model.title} model has no analytic MSE. Use mse(), which is then the "
            "bootstrap, or mse('jackknife')."
        )

    def conditional_terms(self) -> Terms:
        """The same for the MSE given the area's own data. May raise ``UnavailableError``."""
        raise UnavailableError(
            f"This {self.model.title} model has no analytic conditional MSE. Use "
            "conditional_mse('bootstrap')."
        )

    def area_specific_terms(self) -> Terms:
        """The second-order MSE with one g3 replaced by its value at the area's own residual."""
        return replace(self.mse_terms(), g3=self.conditional_terms().g3)

    def naive_mse(self) -> FloatArray:
        """What is reported when the estimated dispersion is treated as known."""
        if not self.analytic:
            return self.law.variance
        terms = self.mse_terms()
        return terms.g1 + terms.g2

    def overcorrected(self, terms: Terms) -> BoolArray:
        """Where the bias correction has gone too far, so that it is better left out."""
        return (terms.total <= 0) & (terms.correction < 0)

    def safer(self, terms: Terms) -> FloatArray:
        """What is reported where the correction has gone too far."""
        return terms.uncorrected

    def explain_fallback(self, method: str, areas: str) -> str:
        return (
            f"The bias correction of the {method} MSE overshoots in {areas}, so a safer value is "
            "reported there, which may be too small. raw=True gives the formula's own value."
        )

    def interval_law(self) -> Law | None:
        """The law whose quantiles are the default intervals, where the MSE alone is too little."""
        return None

    def further_terms(self) -> dict[str, FloatArray]:
        """Parts of the second-order MSE that this model names apart."""
        return {}

    @abstractmethod
    def coefficient_covariance(self) -> FloatArray:
        """(R, p, p), in the working basis."""

    def joint(self) -> Joint:
        """The estimates and the covariance of their errors, were the dispersion known.

        Areas that are independent given the parameters share only the error in the coefficients.
        Its effect is a central difference, which is exact in a linear model.
        """
        values, vectors = np.linalg.eigh(self.coefficient_covariance())
        steps = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        coefficients, dispersion = self.parameters.coefficients, self.parameters.dispersion

        def moved(step: FloatArray) -> FloatArray:
            return self.model.target(self.data, Parameters(coefficients + step, dispersion)).mean

        shared = [(moved(step) - moved(-step)) / 2 for step in np.moveaxis(steps, 2, 0)]
        own = np.broadcast_to(self.law.variance, self.estimates.shape)
        return Joint(self.estimates, own, np.stack(shared, axis=2))

    @abstractmethod
    def leverage(self) -> FloatArray:
        """Each area's share in fixing the coefficients, (R, m): 1 if it alone fixes one."""

    def log_likelihood(self) -> FloatArray:
        """The full marginal log-likelihood at the estimates, (R,), whatever the estimator."""
        return self.model.log_likelihood(self.data, self.parameters).sum(axis=1)

    def conditional_aic(self) -> FloatArray:
        """Vaida and Blanchard's (2005) criterion, (R,), on the scale of ``log_likelihood``.

        It is −2 times the log density of the data given the predicted effects, plus twice the
        trace of the hat matrix. NaN where a model has none.
        """
        return np.full(len(self.parameters), np.nan)

    def restricted_log_likelihood(self) -> FloatArray:
        """The REML criterion, (R,), in the convention of lme4."""
        raise UnavailableError(f"A {self.model.title} model has no restricted likelihood.")

    def explain_boundary(self) -> str:
        """For a batch of one: what is at its boundary, what that does, and what to try."""
        return (
            f"The {self.model.spread_name} is estimated as 0, so no area's own data get any "
            "weight. Compare with full Bayes, which allows that the areas may differ."
        )

    def on_working_scale(self) -> tuple["BatchFit", Callable[[FloatArray], FloatArray]]:
        """The fit on the scale where intervals are formed, and the increasing map back from it."""
        return self, np.asarray

    def law_with(self, mse: FloatArray) -> Law:
        """A law about the estimates with this variance, which turns an MSE into an interval."""
        return self.model.law_with(self.estimates, mse)

    def with_data(self, data: FloatArray) -> Self:
        """The same parameter estimates, applied to other data."""
        return replace(self, data=data)

    def regression_at(self, dispersion: FloatArray, data: FloatArray) -> Self | None:
        """The fits to ``data`` at given dispersions, (R, k), with the coefficients refitted.

        Linear normal models have this, and their bootstrap is then that of Butar and Lahiri.
        """
        return None

    def at_dispersion(self, dispersion: FloatArray) -> Self:
        """The same data fitted at other dispersions, (R, k), in a linear normal model."""
        moved = self.regression_at(dispersion, self.data)
        if moved is None:
            raise UnavailableError("Only a linear normal model can be fitted at given dispersions.")
        return moved

    def put_back(self, observed: FloatArray) -> Law:
        """Each area's plug-in law after one step towards the fit with its ``observed`` data.

        For area i the parameters move by the influence of its observed data less that of its
        data in this batch, and the law is evaluated at its observed data: (R, M). An unsampled
        area keeps the batch's own parameters. ``observed`` has R rows or one.
        """
        raise UnavailableError(
            f"A {self.model.title} model has no one-step conditional bootstrap. Use "
            "conditional_mse('bootstrap-exact')."
        )

    def left_out(self) -> LeftOut:
        """On the working scale, where that has a closed form."""
        raise UnavailableError(
            "FAB intervals need independent areas whose direct estimates are normal with known "
            f"variances, which a {self.model.title} model does not have. Use method='calibrated'."
        )

    def left_out_scores(self) -> FloatArray | None:
        """For a batch of one, each area's log density given the others, (m,), where refitting
        without each area would cost too much.
        """
        return None

    def weighted_jackknife(self) -> WeightedJackknife:
        raise UnavailableError(
            "The weighted jackknife is defined for the moment estimators of the Fay-Herriot, "
            f"nested error and random slope models, not for a {self.model.title} model. "
            "Use mse('jackknife')."
        )


class Estimate(Protocol):
    def __call__(
        self, model: Any, data: FloatArray, method: str, keep: FloatArray | None = None
    ) -> BatchFit:
        """Fit each data set. Raises ``InputError`` only if the design itself defeats ``method``.

        ``keep``, (R, m) of 0 and 1, leaves areas out of each fit; ``data`` may then have one
        row. Such a batch need only be right in its ``parameters``, ``law`` and flags. A row
        whose kept areas cannot determine the coefficients has ``failed``.
        """


@dataclass(frozen=True)
class Family:
    """How a kind of model is fitted by empirical Bayes."""

    #: The estimators that suit a model, the default first.
    methods: Callable[[Any], tuple[str, ...]]
    estimate: Estimate


FAMILIES = Registry[Family]("frequentist")
family_of = FAMILIES.of


def register(model_class: type[Model], family: Family) -> None:
    """Say how to fit ``model_class`` and its subclasses by empirical Bayes."""
    FAMILIES.register(model_class, family)


def refit(fit: BatchFit, data: FloatArray, keep: FloatArray | None = None) -> BatchFit:
    """Fit other data with the same model and estimator."""
    return family_of(fit.model).estimate(fit.model, data, fit.method, keep)


def subset(fit: BatchFit, rows: BoolArray) -> BatchFit:
    """The fits of some rows of a batch."""
    data = fit.data if len(fit.data) == 1 else fit.data[rows]
    return replace(
        fit,
        model=fit.model.take(rows),
        data=data,
        parameters=fit.parameters.take(rows),
        at_boundary=fit.at_boundary[rows],
        failed=fit.failed[rows],
    )
