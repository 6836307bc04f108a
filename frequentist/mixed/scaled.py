"""A fit of η, seen from the scale of the rates, shares or means.

The estimate is the target's mean given the data. Each term of η's MSE adds what it adds to the
variance of a target whose η is normal about its estimate, so all depend on the area's own data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.fay_herriot.transforms import Transform
from bayes_sae.models.joint import Joint
from bayes_sae.models.mixed.laws import CorrelatedJoint
from frequentist.batch import BatchFit, Terms
from frequentist.mixed.fit import Guarded, GuardedTerms, MixedFit

#: No term adds to a target's variance more than this many times the share that it adds to η's.
_STEEPEST = 2.0


@dataclass(frozen=True)
class ScaledFit(Guarded):
    @cached_property
    def working(self) -> MixedFit:
        shared = (self.method, self.data, self.parameters, self.at_boundary, self.failed)
        return MixedFit(self.model.untransformed(), *shared)

    @property
    def _scale(self) -> Transform:
        assert self.model.scale is not None
        return self.model.scale

    def on_working_scale(self) -> tuple[BatchFit, Callable[[FloatArray], FloatArray]]:
        return self.working, self._scale.back

    def carried(self, mse: FloatArray) -> FloatArray:
        """The target's MSE, from that of η. One that is negative stays so."""
        law = self.working.law
        at, given = (self._scale.moments(law.mean, np.abs(item)) for item in (mse, law.variance))
        # A count of 0 cuts η's upper tail short, where a normal law's would explode on this scale.
        relative = np.abs(mse - law.variance) / np.where(law.variance > 0, law.variance, np.nan)
        added = np.fmin(np.abs(at[1] - given[1]), _STEEPEST * relative * self.law.variance)
        carried = self.law.variance + np.copysign(added, mse - law.variance)
        return np.where(mse < 0, -at[1], carried)

    def _carry(self, terms: Terms) -> Terms:
        assert isinstance(terms, GuardedTerms)
        steps = (terms.g1 + terms.g2, terms.uncorrected, terms.total)
        naive, uncorrected, total = map(self.carried, steps)
        guarded = terms.guarded if np.isnan(terms.guarded).all() else self.carried(terms.guarded)
        g1 = self.law.variance
        return GuardedTerms(g1, naive - g1, uncorrected - naive, total - uncorrected, guarded)

    def with_data(self, data: FloatArray) -> Self:
        other = super().with_data(data)
        vars(other)["working"] = self.working.with_data(data)
        return other

    def naive_mse(self) -> FloatArray:
        return self.carried(self.working.naive_mse())

    def mse_terms(self) -> Terms:
        return self._carry(self.working.mse_terms())

    def conditional_terms(self) -> Terms:
        return self._carry(self.working.conditional_terms())

    def area_specific_terms(self) -> Terms:
        return self._carry(self.working.area_specific_terms())

    def joint(self) -> Joint:
        working = self.working.joint()
        assert isinstance(working, CorrelatedJoint)
        return working.back(self._scale, self.estimates, self.naive_mse())

    def coefficient_covariance(self) -> FloatArray:
        return self.working.coefficient_covariance()

    def leverage(self) -> FloatArray:
        return self.working.leverage()

    def restricted_log_likelihood(self) -> FloatArray:
        return self.working.restricted_log_likelihood()

    def conditional_aic(self) -> FloatArray:
        return self.working.conditional_aic()

    def left_out_scores(self) -> FloatArray | None:
        return self.working.left_out_scores()
