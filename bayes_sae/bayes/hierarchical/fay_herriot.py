"""θ = Xβ + u, and each direct estimate is normal about its θ, on the scale of any transform."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.hierarchical.graph import Hierarchy, register
from bayes_sae.bayes.hierarchical.transforms import BACK
from bayes_sae.models.fay_herriot.model import FayHerriot


@register(FayHerriot)
def build(model: FayHerriot, graph: Hierarchy) -> list[Any]:
    # A study's model has a row of variances for its one data set.
    precision, finite = (
        np.atleast_2d(item)[0] for item in (model.precision, model.finite_variance)
    )
    basis, responses = model.design.basis, np.nan_to_num(model.responses(model.data)[0])
    fitted = model.fitted[precision[model.fitted] > 0]
    residuals = responses - basis @ (responses[fitted] @ basis[fitted])
    typical = max(float(residuals[fitted].var()) / 2, model.balanced_spread / 4)
    graph.observe(fitted)

    area_variance = graph.variance("area_variance", typical)
    coefficients = graph.coefficients(basis[fitted], responses[fitted], (2 * typical) ** 0.5)
    variance = (
        area_variance + graph.constant(np.nan_to_num(finite)) if finite.any() else area_variance
    )
    effects = graph.effects("area_effect", pt.sqrt(variance), precision, residuals, dims="area")
    theta = graph.times(graph.covariates(basis), coefficients) + effects
    if model.enumerated.any():
        theta = pt.where(model.enumerated, graph.constant(responses), theta)
    if model.transform is None:
        theta = pm.Deterministic("theta", theta, dims="area")
    else:
        theta = pm.Deterministic(f"{model.transform.name}_theta", theta, dims="area")
        pm.Deterministic("theta", BACK[model.transform.name](theta), dims="area")
    se = graph.data("se", precision[fitted] ** -0.5, graph.observed)
    y = graph.data("y", responses[fitted], graph.observed)
    pm.Normal("direct", graph.sampled(theta), se, observed=y, dims=graph.observed)
    return [area_variance]
