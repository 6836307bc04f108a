"""Make weighted estimates add up to totals, and say what that does to their errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.combinations import conditioning, inputs
from bayes_sae.combinations.conditioning import Constraint, Nodes
from bayes_sae.combinations.sums import Sums
from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.display import number
from bayes_sae.core.errors import DataWarning, InputError, listing, name_areas, warn
from bayes_sae.models.base import Model
from bayes_sae.models.joint import Joint

METHODS = ("optimal", "difference", "ratio")
#: Totals that leave less than this share of a posterior's nodes with any weight conflict with it.
_FEW_NODES = 0.01
#: Weights whose shares differ from the population's by more than this, in all, are something else.
_OTHER_WEIGHTS = 0.2


@dataclass(frozen=True)
class Side:
    """What a fit or a posterior says before benchmarking."""

    model: Model
    estimates: FloatArray
    variances: FloatArray
    nodes: Nodes
    averaged_risk: Callable[[Constraint, FloatArray | None], FloatArray | None]


def _own_totals(
    model: Model, weights: FloatArray, codes: IntArray, names: pd.Index
) -> tuple[FloatArray, FloatArray]:
    """The weights that count, and each group's total by the survey itself.

    A time with no direct estimate at all, such as a forecast, has no total and so no weight.
    """
    weights = np.where(inputs.idle(model, 1.0 * ~np.isnan(model.direct)), 0, weights)
    lacking = (weights > 0) & np.isnan(model.direct)
    populations = _are_populations(model, weights, codes)
    if not (lacking.any() or (model.totals_from_records and populations)):
        return weights, np.bincount(codes, weights * np.nan_to_num(model.direct)).astype(float)
    own = model.direct_by(np.where(weights > 0, codes, -1), len(names))
    if own is None or not populations:
        reason = "it was not given as a Survey" if own is None else "these are not populations"
        raise InputError(
            f"The survey has no total of its own for these weights: it has no direct estimate for "
            f"{name_areas(model.areas[lacking])}, and {reason}. Give total=, or set weights= to 0 "
            "there."
        )
    sizes = np.bincount(codes, weights).astype(float)
    if (missed := np.isnan(own[1]) & (sizes > 0)).any():
        warn(
            f"The survey has no record in the group {listing(names[missed])}, so there is no total "
            "to benchmark its areas to.",
            DataWarning,
        )
    return np.where(missed[codes], 0, weights), sizes * np.nan_to_num(own[1])


def _are_populations(model: Model, weights: FloatArray, codes: IntArray) -> bool:
    """Whether each group's weights could be in proportion to its areas' populations."""
    if model.unit_totals is None:
        return True
    units = model.unit_totals * (weights > 0)
    shares = [
        part / np.maximum(np.bincount(codes, part), 1e-300)[codes] for part in (weights, units)
    ]
    return bool(np.bincount(codes, np.abs(shares[0] - shares[1])).max() <= _OTHER_WEIGHTS)


def read_constraint(
    model: Model, weights: Any, total: Any = None, total_variance: Any = 0, by: Any = None
) -> Constraint:
    inputs.refuse_unless_additive(model, "Benchmarking")
    values, codes, names = inputs.group_weights(model, by, weights)
    variances = inputs.by_group(model, total_variance, codes, names, "total_variance=")
    if (variances < 0).any() or (total is None and variances.any()):
        raise InputError("total_variance= must be 0 or more, and goes with an outside total=.")
    if total is None:
        values, totals = _own_totals(model, values, codes, names)
    elif len(names) > 1 and isinstance(total, Real):
        raise InputError(f"total= needs a value for each group and time: {listing(names)}.")
    else:
        totals = inputs.by_group(model, total, codes, names, "total=")
    means = totals / np.where((sizes := np.bincount(codes, values)) > 0, sizes, np.nan)
    if (outside := (means < model.bounds[0]) | (means > model.bounds[1])).any():
        raise InputError(
            f"The total of the group {listing(names[outside])} needs a mean of "
            f"{number(means[outside][0])}, outside the targets' range. total= is the sum of "
            "weight × estimate: check the scale of both."
        )
    return Constraint(values, codes, totals, variances, names, total is not None)


def _given_totals(
    side: Side, constraint: Constraint, centre: FloatArray, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each target's mean and variance once outside totals are known."""
    mean, variance, worth = conditioning.condition(side.nodes, constraint, centre)
    sums, spread = constraint.sums(centre), covariance.diagonal()
    far = conditioning.conflicts(constraint.totals - sums, spread + constraint.variances)
    if far.any() or worth < _FEW_NODES:
        first, where = far.argmax(), f" in the group {listing(constraint.names[far])}"
        warn(
            f"The total conflicts with the data{where if far.any() and len(far) > 1 else ''}: it "
            f"is {number(constraint.totals[first])}, and the estimates sum to "
            f"{number(sums[first])} ± {number(spread[first] ** 0.5)}. The stated errors do not "
            "hold if either is wrong. Check the scale and the definition of total= and weights=, "
            "or give total_variance=.",
            DataWarning,
        )
    return mean, variance


def _refuse_unmet(
    constraint: Constraint, before: FloatArray, after: FloatArray, method: str
) -> None:
    size = np.abs(constraint.totals) + constraint.sums(np.abs(before))
    unmet = np.abs(constraint.sums(after) - constraint.totals) > 1e-8 * size
    if (unmet := unmet & (constraint.variances == 0)).any():
        raise InputError(
            f"The total of the group {listing(constraint.names[unmet])} cannot be met by the "
            f"{method} method: its areas have no error, or no size, to share the gap by. Use "
            "method='difference'."
        )


def adjust(side: Side, constraint: Constraint, method: str, level: float) -> pd.DataFrame:
    model, codes, finite = side.model, constraint.codes, np.isfinite(side.variances)
    if (unbounded := ~finite & (constraint.weights > 0)).any():
        raise InputError(
            f"The posterior variance of {name_areas(model.areas[unbounded])} is infinite, so a gap "
            "cannot be shared out. Use a prior with a lighter tail, such as 'half-normal'."
        )
    estimates, variances = np.nan_to_num(side.estimates), np.where(finite, side.variances, 0)
    gaps = constraint.totals - constraint.sums(estimates)
    covariance = conditioning.sum_covariance(side.nodes, constraint, constraint.sums(estimates))
    # The survey's own totals tell nothing new about the targets.
    mean, variance = estimates, variances
    if constraint.outside:
        mean, variance = _given_totals(side, constraint, estimates, covariance)

    adjusted, shares, direction = mean, None, variances * constraint.weights
    if method != "optimal":
        direction = estimates if method == "ratio" else np.ones(len(codes))
        direction = np.where(inputs.idle(model, constraint.weights), 0, direction)
        room = constraint.sums(direction)
        shares = direction / np.where(room != 0, room, np.inf)[codes]
        adjusted = estimates + shares * gaps[codes]
    elif not constraint.outside:
        pull = conditioning.invert(covariance) @ gaps
        adjusted = estimates + conditioning.optimal_shift(side.nodes, constraint, estimates, pull)
    risk = side.averaged_risk(constraint, shares)
    risk = variance + (adjusted - mean) ** 2 if risk is None else np.maximum(risk, 0)

    if (outside := (adjusted < model.bounds[0]) | (adjusted > model.bounds[1])).any():
        warn(
            f"The adjustment would take {name_areas(model.areas[outside])} out of range, so it "
            "stops at the bound there, and the group's other areas take the rest.",
            DataWarning,
        )
        kept = conditioning.keep_in_range(adjusted, direction, constraint, model.bounds)
        adjusted, risk = kept, risk + (kept - adjusted) ** 2
    _refuse_unmet(constraint, estimates, adjusted, method)

    law, (low, high) = model.law_with(adjusted, risk), model.bounds
    adjusted = np.where(np.isnan(side.estimates), np.nan, adjusted)
    columns = {
        "estimate": adjusted,
        "variance": np.where(finite, risk, np.inf),
        "lower": np.where(finite, np.maximum(law.quantile((1 - level) / 2), low), low),
        "upper": np.where(finite, np.minimum(law.quantile((1 + level) / 2), high), high),
        "adjustment": adjusted - estimates,
    }
    return pd.DataFrame(columns, model.areas)


def of_sums(
    side: Side, constraint: Constraint, adjusted: FloatArray, weights: Any, level: float
) -> dict[str, FloatArray]:
    """Weighted means of the ``adjusted`` estimates, with their errors. ``weights`` is (M, H)."""
    from scipy import sparse

    count, both = weights.shape[1], sparse.hstack([weights, constraint.matrix]).tocsc()

    def nodes() -> Iterator[tuple[FloatArray, Joint]]:
        return ((shares, joint.of_sums(both)) for shares, joint in side.nodes())

    # The means join the constrained sums as targets of no weight.
    totals, mean = len(constraint.totals), np.nan_to_num(side.estimates) @ both
    codes = np.append(np.zeros(count, dtype=np.intp), np.arange(totals))
    joined = replace(constraint, weights=np.repeat([0.0, 1.0], [count, totals]), codes=codes)
    if constraint.outside:
        mean, variance, _ = conditioning.condition(nodes, joined, mean)
    else:
        parts = [shares @ (joint.variance + (joint.mean - mean) ** 2) for shares, joint in nodes()]
        variance = np.sum(parts, axis=0)
    estimates = adjusted @ weights
    risk = variance[:count] + (estimates - mean[:count]) ** 2
    means = Sums(side.model, weights)
    law = means.law_with(estimates, risk)
    return means.rescaled(
        estimates, risk, law.quantile((1 - level) / 2), law.quantile((1 + level) / 2)
    )
