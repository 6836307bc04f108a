"""Each prior on the spread as a PyMC random variable."""

from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes import priors

_RELATIVE_SPREADS: dict[str, Callable[[Any], Any]] = {
    "uniform-variance": lambda prior: pm.HalfFlat("relative_spread"),
    "matching": lambda prior: pm.HalfFlat("relative_spread"),
    "uniform-sd": lambda prior: pm.HalfFlat("relative_sd") ** 2,
    "uniform-shrinkage": lambda prior: pm.math.exp(pm.Logistic("log_relative_spread", 0, 1)),
    "half-normal": lambda prior: pm.HalfNormal("relative_sd", 1) ** 2,
    "half-cauchy": lambda prior: pm.HalfCauchy("relative_sd", 1) ** 2,
    "exponential": lambda prior: pm.Exponential("relative_sd", 1) ** 2,
    "rayleigh": lambda prior: pm.Exponential("relative_spread", 0.5),
    "inverse-gamma": lambda prior: pm.InverseGamma(
        "relative_spread", alpha=pm.Data("prior_shape", float(prior.shape)), beta=1
    ),
}


def _general_log_spread(form: priors.Form) -> Any:
    logs = pm.Flat("log_relative_spread")
    power, shifted, linear, reciprocal, root = (
        pm.Data(f"prior_{name}", float(value)) for name, value in form._asdict().items()
    )
    density = (power + 1) * logs - shifted * pt.softplus(logs) - root * pt.exp(logs / 2)
    pm.Potential("spread_prior", density - linear * pt.exp(logs) - reciprocal * pt.exp(-logs))
    return logs


def spread_variable(prior: priors.ScaledPrior) -> Any:
    """Add the prior to the current PyMC model and return the spread."""
    if prior.general:
        relative = pt.exp(_general_log_spread(prior.prior.form))
    else:
        relative = _RELATIVE_SPREADS[prior.prior.name](prior.prior)
    return relative * pm.Data("prior_unit", float(prior.unit))
