"""A Fay-Herriot fit on a transformed scale, seen from the original one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.fay_herriot.model import FayHerriot
from bayes_sae.models.laws import Law
from frequentist.batch import BatchFit, Terms, UnavailableError, WeightedJackknife
from frequentist.fay_herriot.linear import LinearFit


@dataclass(frozen=True)
class TransformedFit(BatchFit[FayHerriot]):
    """The estimate is the conditional mean of the back-transformed target."""

    analytic = False

    @cached_property
    def working(self) -> LinearFit:
        shared = (self.method, self.data, self.parameters, self.at_boundary, self.failed)
        return LinearFit(self.model.untransformed(), *shared)

    def mse_terms(self) -> Terms:
        raise UnavailableError(
            "A back-transformed estimate has no analytic MSE. Use mse(), which is then the "
            "bootstrap, or mse('jackknife')."
        )

    def conditional_terms(self) -> Terms:
        return self.mse_terms()

    def weighted_jackknife(self) -> WeightedJackknife:
        raise UnavailableError(
            "The weighted jackknife is not defined on a transformed scale. Use mse('jackknife')."
        )

    def coefficient_covariance(self) -> FloatArray:
        return self.working.coefficient_covariance()

    def leverage(self) -> FloatArray:
        return self.working.leverage()

    def restricted_log_likelihood(self) -> FloatArray:
        return self.working.restricted_log_likelihood()

    def conditional_aic(self) -> FloatArray:
        return self.working.conditional_aic()

    def explain_boundary(self) -> str:
        return self.working.explain_boundary()

    def on_working_scale(self) -> tuple[BatchFit, Callable[[FloatArray], FloatArray]]:
        return self.working, self.model.on_original_scale

    def put_back(self, observed: FloatArray) -> Law:
        return self.model.back(self.working.put_back(observed))
