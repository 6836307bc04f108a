"""Prediction intervals for a batch of fits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError, choose
from bayes_sae.core.memory import check_memory
from bayes_sae.models.laws import Law
from frequentist import fab, tuning
from frequentist.batch import BatchFit, refit
from frequentist.resampling import Plan, simulate
from frequentist.uncertainty import assess


@dataclass(frozen=True)
class Intervals:
    lower: FloatArray  # (R, M)
    upper: FloatArray
    #: For the bootstrap, (R,): the Monte Carlo error of an end, over the interval's length.
    relative_mcse: FloatArray | None = None
    failures: IntArray | None = None  # (R,)


def law_about(fit: BatchFit, name: str, mse: FloatArray) -> Law:
    """The fit's own law for its analytic MSEs, or else one with the variance ``mse``."""
    own = fit.interval_law() if name in FROM_MSE.values() else None
    return own or fit.law_with(mse)


def around(fit: BatchFit, name: str, mse: FloatArray, level: float) -> Intervals:
    """The central interval that goes with the MSE method ``name``, whose value is ``mse``."""
    law = law_about(fit, name, mse)
    lower, upper = (law.quantile(tail) for tail in ((1 - level) / 2, (1 + level) / 2))
    return Intervals(np.clip(lower, *fit.model.bounds), np.clip(upper, *fit.model.bounds))


def _from_mse(fit: BatchFit, level: float, plan: Plan, *, name: str) -> Intervals:
    return around(fit, name, assess(fit, name, plan).value, level)


def matching(fit: BatchFit, name: str, mse: FloatArray, level: float, plan: Plan) -> Intervals:
    """The interval that goes with the MSE method ``name``, whose value ``mse`` is at hand."""
    working, back = fit.on_working_scale()
    if working is fit:
        return around(fit, name, mse, level)
    found = _from_mse(working, level, plan, name=name)
    return Intervals(back(found.lower), back(found.upper))


def _cox(fit: BatchFit, level: float, plan: Plan) -> Intervals:
    return Intervals(fit.law.quantile((1 - level) / 2), fit.law.quantile((1 + level) / 2))


def _pivot_scale(fit: BatchFit, plan: Plan) -> FloatArray:
    """√g1 where that cannot be 0; otherwise the root of the second-order MSE."""
    if fit.strictly_positive:
        return np.sqrt(fit.law.variance)
    return np.sqrt(assess(fit, "second-order", plan).value)


def _order_statistic(ordered: FloatArray, counts: IntArray, probability: FloatArray) -> FloatArray:
    """The quantile at rank (n + 1)·probability, which a further draw falls below that often."""
    last = np.maximum(counts - 1, 0)
    position = np.clip((counts + 1) * probability - 1, 0, last)
    below, rows = position.astype(np.intp), np.arange(len(ordered))
    low, high = ordered[rows, below], ordered[rows, np.minimum(below + 1, last)]
    return low + (position - below)[:, None] * (high - low)


def _bootstrap(fit: BatchFit, level: float, plan: Plan) -> Intervals:
    """Chatterjee, Lahiri and Li (2008): quantiles of the standardised error among replicates."""
    tail = (1 - level) / 2
    if (plan.replicates + 1) * tail < 1 - 1e-9:
        raise InputError(
            f"A bootstrap interval at level {level} needs at least {np.ceil(1 / tail):.0f} "
            f"replicates, not {plan.replicates}."
        )
    batch, areas = fit.estimates.shape
    check_memory(plan.replicates, "replicates", 4 * batch * areas)
    pivots, filled = np.empty((batch * plan.replicates, areas), dtype=np.float32), 0
    for block in simulate(fit, plan, "Bootstrap intervals"):
        again = refit(fit, block.data)
        scale = _pivot_scale(again, plan)
        errors = (block.targets - again.estimates) / np.where(scale > 0, scale, np.inf)
        pivots[filled : filled + len(errors)] = np.where(again.failed[:, None], np.nan, errors)
        filled += len(errors)
    ordered = pivots.reshape(batch, plan.replicates, areas)
    ordered.sort(axis=1)
    counts = (~np.isnan(ordered[:, :, 0])).sum(axis=1)
    quantile = partial(_order_statistic, ordered, counts)
    low, high = quantile(np.array(tail)), quantile(np.array(1 - tail))
    # A quantile's standard error is √(p(1 − p)/n) over the density there, here that of a normal
    # law with the same interval; the spacing of a few extreme order statistics is too noisy.
    score = special.ndtri(1 - tail)
    density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) * 2 * score
    error = np.sqrt(tail * (1 - tail) / np.maximum(counts, 1)) / density
    scale = _pivot_scale(fit, plan)
    lower, upper = (np.clip(fit.estimates + end * scale, *fit.model.bounds) for end in (low, high))
    return Intervals(lower, upper, error, plan.replicates - counts)


def _fab(fit: BatchFit, level: float, plan: Plan) -> Intervals:
    if level <= 0.5:
        raise InputError(f"A FAB interval needs a level above 0.5, not {level}.")
    found = fit.left_out()
    error = np.sqrt(np.where(found.direct_variance > 0, found.direct_variance, np.nan))
    ends = fab.ends(found.direct, error, found.mean, found.variance, level)
    lower, upper = (np.where(np.isnan(error), found.direct, end) for end in ends)
    return Intervals(lower, upper)


def at_tails(fit: BatchFit, tails: FloatArray) -> Intervals:
    """Calibrated intervals, once ``tuning.tune`` has found each area's tail share."""
    working, back = fit.on_working_scale()
    law, bounds = tuning.steady_law(working), working.model.bounds
    lower, upper = (back(np.clip(law.quantile(share), *bounds)) for share in (tails, 1 - tails))
    return Intervals(lower, upper)


#: The intervals that go with an MSE, and its method.
FROM_MSE = {"mse": "second-order", "conditional": "conditional"}
METHODS: dict[str, Callable[[BatchFit, float, Plan], Intervals]] = {
    **{method: partial(_from_mse, name=name) for method, name in FROM_MSE.items()},
    "cox": _cox,
    "bootstrap": _bootstrap,
    "fab": _fab,
}


def intervals(fit: BatchFit, name: str, level: float, plan: Plan) -> Intervals:
    """Form the intervals on the working scale, and carry their ends back."""
    working, back = fit.on_working_scale()
    found = choose(name, METHODS, "interval method")(working, level, plan)
    return Intervals(back(found.lower), back(found.upper), found.relative_mcse, found.failures)
