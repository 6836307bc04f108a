"""Several areas at once, for empirical Bayes fits.

The errors' covariance is that of ``BatchFit.joint``, with its diagonal raised to the MSE. So it
allows for the estimated coefficients in full, and for the estimated dispersion area by area.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from bayes_sae.combinations.conditioning import Constraint, Reach, invert
from bayes_sae.combinations.interface import Combinable
from bayes_sae.combinations.sums import Sums
from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.models.base import Parameters
from bayes_sae.models.census.groups import POOLED_DRAWS, Pooling, pooled_table
from bayes_sae.models.joint import Joint
from frequentist import uncertainty
from frequentist.batch import BatchFit, refit
from frequentist.intervals import law_about
from frequentist.resampling import Plan, simulate

_FAR, _BISECTIONS = 40.0, 60
_POOLED_REFITS = 250


def sums(fit: BatchFit, joint: Joint, weights: Any, level: float) -> dict[str, FloatArray]:
    """Each weighted sum's ``estimate``, ``variance``, ``lower`` and ``upper``: (R, G)."""
    means = Sums(fit.model, weights)
    mean, variance = joint.mean @ means.weights, joint.variance_of(means.weights)
    law = means.law_with(mean, variance)
    return means.rescaled(
        mean, variance, law.quantile((1 - level) / 2), law.quantile((1 + level) / 2)
    )


class CombinableFit(Combinable):
    batch: BatchFit
    _seed: int
    #: The replicates of the MSE that combinations rest on, where that is a bootstrap.
    combining_replicates: int | None = None

    def mse(self, *, replicates: int | None = None) -> Any:
        raise NotImplementedError

    def _default_seed(self) -> int:
        return self._seed

    def _marginals(self) -> tuple[FloatArray, FloatArray]:
        return self.batch.estimates[0], self.mse(replicates=self.combining_replicates).to_numpy()

    def _joint(self) -> Joint:
        return self.batch.joint().with_variance(self._marginals()[1])

    def _working(self) -> tuple[BatchFit, FloatArray, Any]:
        """The fit on the scale where intervals are formed, its MSE there, and the map back."""
        working, back = self.batch.on_working_scale()
        if working is self.batch:
            return working, self._marginals()[1][None], back
        plan = Plan(2, np.random.default_rng(self._seed))
        return working, uncertainty.assess(working, "second-order", plan).value, back

    def _nodes(self) -> Iterator[tuple[FloatArray, Joint]]:
        yield np.ones(1), self._joint()

    def _sums(self, weights: Any, level: float) -> dict[str, FloatArray]:
        return sums(self.batch, self._joint(), weights, level)

    def _pooled(self, codes: IntArray, names: pd.Index, level: float) -> pd.DataFrame:
        """The estimate plugs the fit in. Its error lets the parameters vary as refits do."""
        rng, model = np.random.default_rng([self._seed, 12]), cast(Pooling, self.batch.model)
        seed, refits = rng.integers(2**63), []
        for block in simulate(self.batch, Plan(_POOLED_REFITS, rng)):
            again = refit(self.batch, block.data)
            refits.append(again.parameters.take(~again.failed))
        varied = Parameters.stack(refits).repeat(POOLED_DRAWS // _POOLED_REFITS)
        known, drawn = (
            model.pooled_draws(codes, parameters, np.random.default_rng(seed))
            for parameters in (self.batch.parameters.repeat(len(varied)), varied)
        )
        estimate = known.mean(axis=0)
        return pooled_table(model, estimate, ((drawn - estimate) ** 2).mean(axis=0), names, level)

    def _draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        working, mse, _ = self._working()
        joint, bounds = working.joint().with_variance(mse), working.model.bounds
        if np.isinf(bounds).all():
            return joint.mean + joint.errors(count, rng)[0]
        # An area's own error follows the model's law, whose skew matters with few events.
        shared = replace(joint, own=np.zeros_like(joint.own)).errors(count, rng)[0]
        near = [
            bound + (joint.mean - bound) / 100 if np.isfinite(bound) else bound for bound in bounds
        ]
        centre = np.clip(joint.mean + shared, *near)
        own = joint.own
        return working.model.law_with(centre, np.maximum(own, 0)).draw(rng)

    def _above(self, thresholds: FloatArray) -> FloatArray:
        working, mse, back = self._working()
        if working is self.batch:
            return 1 - law_about(working, "second-order", mse).cdf(thresholds[None])[0]
        scores, step = np.zeros(len(thresholds)), _FAR
        for _ in range(_BISECTIONS):
            step /= 2
            above = back(working.estimates[0] + scores * np.sqrt(mse[0])) > thresholds
            scores += np.where(above, -step, step)
        return special.ndtr(-scores)

    def _averaged_risk(
        self, constraint: Constraint, shares: FloatArray | None
    ) -> FloatArray | None:
        model, joint, codes = self.model, self._joint(), constraint.codes
        reach, mse = Reach(joint, constraint), joint.variance[0]
        if constraint.outside:
            if shares is None:
                return None
            gap = reach.covariance[0].diagonal() + constraint.variances
            return mse - 2 * shares * reach.own_group[0] + shares**2 * gap[codes]
        if not (self.batch.analytic and model.size_is_variance and model.independent_areas):
            return None
        # The gap is uncorrelated with the predictor's error, and the two add up to the survey's.
        survey = constraint.sums(constraint.weights * np.nan_to_num(model.direct_variance))
        gap = np.diag(survey) - Reach(self.batch.joint(), constraint).covariance
        if shares is not None:
            return mse + shares**2 * gap[0].diagonal()[codes]
        precision = invert(reach.covariance)
        return mse + reach.quadratic(precision @ gap @ precision)[0]
