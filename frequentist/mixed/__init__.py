"""Empirical Bayes for any likelihood, terms and scale."""

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.mixed.model import AreaMixed
from frequentist.batch import BatchFit, Family, register
from frequentist.mixed import conditional_bootstrap  # noqa: F401
from frequentist.mixed.fit import MixedFit
from frequentist.mixed.scaled import ScaledFit


def methods(model: AreaMixed) -> tuple[str, ...]:
    return ("reml", "ml")


def estimate(
    model: AreaMixed, data: FloatArray, method: str, keep: FloatArray | None = None
) -> BatchFit:
    if model.scale is None:
        return MixedFit.estimate(model, data, method, keep)
    found = MixedFit.estimate(model.untransformed(), data, method, keep)
    return ScaledFit(model, method, data, found.parameters, found.at_boundary, found.failed)


register(AreaMixed, Family(methods, estimate))
