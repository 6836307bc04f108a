"""Empirical Bayes for poverty indicators: the nested error model's fit, and the bootstrap."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.laws import Law
from bayes_sae.models.poverty.model import PovertyModel
from bayes_sae.models.poverty.multilevel import MultilevelPoverty
from frequentist import census
from frequentist.batch import BatchFit, Family, family_of, register


@dataclass(frozen=True)
class PovertyFit(BatchFit[PovertyModel]):
    analytic: ClassVar[bool] = False
    refits_each_area: ClassVar[bool] = False

    #: Any fit of the nested error model by this method.
    template: BatchFit

    @cached_property
    def inner(self) -> Any:
        """The nested error model's fits to this batch."""
        return replace(
            self.template,
            data=self.model.inner_data(self.data),
            parameters=self.parameters,
            at_boundary=self.at_boundary,
            failed=self.failed,
        )

    def law_with(self, mse: FloatArray) -> Law:
        return self.model.own_law(self.data, self.estimates, mse)

    def coefficient_covariance(self) -> FloatArray:
        return self.inner.coefficient_covariance()

    def leverage(self) -> FloatArray:
        return self.inner.leverage()

    def restricted_log_likelihood(self) -> FloatArray:
        return self.inner.restricted_log_likelihood()

    def conditional_aic(self) -> FloatArray:
        return self.inner.conditional_aic()

    def explain_boundary(self) -> str:
        return self.inner.explain_boundary()

    def put_back(self, observed: FloatArray) -> Law:
        stepped = self.inner.stepped(self.model.inner_data(observed))
        return self.model.law_at(observed, self.model.own_effects(observed, *stepped))


def methods(model: PovertyModel) -> tuple[str, ...]:
    return family_of(model.inner).methods(model.inner)


def estimate(
    model: PovertyModel, data: FloatArray, method: str, keep: FloatArray | None = None
) -> PovertyFit:
    inner = family_of(model.inner).estimate(model.inner, model.inner_data(data), method, keep)
    return PovertyFit(model, method, data, inner.parameters, inner.at_boundary, inner.failed, inner)


register(PovertyModel, Family(methods, estimate))
register(MultilevelPoverty, census.FAMILY)
