"""What the graphs of models with several effects share."""

from typing import Any

import numpy as np
import pymc as pm

from bayes_sae.bayes.sampling.targets import add_targets
from bayes_sae.models.base import Model
from bayes_sae.models.census.multilevel import Multilevel


def add_coefficients(model: Multilevel) -> Any:
    """Flat working coefficients, in coordinates in which their posterior is nearly standard."""
    width = len(model.design.names)
    origin = pm.Data("origin", model.first_fit.points[0, :width] * model.scale)
    covariance = np.linalg.inv(-model.first_fit.expansion.hessian[0, :width, :width])
    axes = pm.Data("axes", np.linalg.cholesky((covariance + covariance.T) / 2) * model.scale)
    change = (axes * pm.Flat("standardised_coefficients", shape=width)).sum(axis=1)
    return pm.Deterministic("working_coefficients", origin + change)


def add_deviation(model: Multilevel, name: str) -> Any:
    """The standard deviation behind the variance ``name``, with its Rayleigh prior."""
    deviation = model.deviations[name]
    scale = pm.Data(f"{name}_scale", deviation.prior_scale * deviation.unit)
    return scale * pm.Weibull(f"{name}_relative_sd", alpha=2, beta=2**0.5)


def add_reported(model: Model, working: Any, dispersion: Any) -> None:
    """Add the parameters under users' names, and each target's moments, to the current graph."""
    origin = model.user_coefficients(np.zeros(len(model.design.names)))
    pm.Deterministic("coefficients", origin + model.design.to_user @ working, dims="coefficient")
    for place, name in enumerate(model.parameter_names):
        pm.Deterministic(name, dispersion[place])
    add_targets(model, working, dispersion)
