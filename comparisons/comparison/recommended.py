"""A study's measure, computed on the observed data."""

from typing import Any

import numpy as np
import pandas as pd

import bayes_sae
import frequentist
from bayes_sae.bayes import engines
from bayes_sae.core.errors import InputError
from comparisons.calibration import measures
from comparisons.calibration.verdict import keywords_of
from frequentist import intervals
from frequentist.resampling import Plan
from frequentist.result import DEFAULT_REPLICATES


def _full_bayes(result: Any, name: str, level: float) -> tuple[Any, ...]:
    posterior, model, asked = result.posterior, result.posterior.model, keywords_of(name)
    if engines.scale_prior(model, asked.get("prior")).description != posterior.prior_description:
        posterior = bayes_sae.fit(model, "exact", asked.get("prior"), result.seed)
    ends = posterior.intervals(level, asked.get("intervals", "equal-tailed"))
    return posterior.estimates, posterior.variance, ends["lower"], ends["upper"]


def _empirical_bayes(result: Any, name: str, level: float) -> tuple[Any, ...]:
    fit, replicates = result.frequentist, result.record["settings"]["replicates"]
    measure = measures.parse(fit.model, name)
    if not isinstance(measure, measures.EmpiricalBayes) or name.endswith(":raw"):
        raise InputError(f"{name} is no model's estimate to publish. Choose another measure.")
    if measure.method != fit.method:
        fit = frequentist.fit(fit.model, measure.method, seed=result.seed)
    mse = fit.mse(measure.mse, replicates=replicates)
    if measure.interval is not None:
        return fit.estimates, mse, *fit.intervals(level, measure.interval).to_numpy().T
    plan = Plan(replicates or DEFAULT_REPLICATES, np.random.default_rng(result.seed))
    ends = intervals.matching(fit.batch, measure.mse, mse.to_numpy()[None], level, plan)
    return fit.estimates, mse, ends.lower[0], ends.upper[0]


def columns(result: Any, name: str) -> pd.DataFrame:
    """By area, the ``estimate``, ``mse``, ``lower`` and ``upper`` of the measure ``name``."""
    if not hasattr(result.posterior, "model"):
        raise InputError(f"A saved comparison does not hold {name}. Fit the model again for that.")
    compute = _full_bayes if name.startswith("bayes:") else _empirical_bayes
    values = compute(result, name, result.record["settings"]["level"])
    names = ("estimate", "mse", "lower", "upper")
    return pd.DataFrame(dict(zip(names, values, strict=True)), result.posterior.model.areas)
