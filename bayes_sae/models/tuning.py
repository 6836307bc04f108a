"""Tune an interval's nominal level by simulation, so that it covers at every plausible spread.

An interval that leaves out a share of a law on each side covers the truth whenever the truth's own
tail probability under that law is at least that share. So one simulation serves every level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.core.arrays import FloatArray, blocks
from bayes_sae.core.errors import ConvergenceWarning, InputError, collecting, listing, warn
from bayes_sae.core.memory import check_memory
from bayes_sae.core.options import check_count
from bayes_sae.core.progress import Progress
from bayes_sae.models.base import Batch, Model, Parameters
from bayes_sae.models.plausible import group_by_size, plausible_spreads

#: Gives the share of each law that lies below the true target, (R, M); NaN where a fit failed.
Below = Callable[[Batch, np.random.Generator], FloatArray]

_TRUTHS = 5
#: The range tried is the 99% likelihood interval, and at least this factor each way from the fit.
_DROP, _FACTOR = 3.32, 4.0
#: By default each truth gets this many areas' worth of data sets, within these numbers of them.
_VALUES, _FEWEST, _MOST = 40_000, 20, 2_000
_SMALLEST_TAIL = 1e-9


@dataclass(frozen=True)
class Tuned:
    tails: FloatArray  # (M,): the share to leave out on each side
    levels: dict[str, float]  # each group's nominal level
    spreads: FloatArray
    replicates: int
    level: float
    seed: int

    def record(self) -> dict[str, Any]:
        return {
            "method": "calibrated",
            "level": self.level,
            "nominal_levels": self.levels,
            "spreads": self.spreads.tolist(),
            "replicates": self.replicates,
            "seed": self.seed,
        }


def _nominal_tail(tails: FloatArray, level: float) -> float:
    """The tail share at which these areas, (R, a), are covered a standard error above ``level``."""
    tails = tails[~np.isnan(tails).all(axis=1)]
    if len(tails) < 2:
        return np.nan
    covered = np.nanmean(
        np.where(np.isnan(tails), np.nan, tails >= np.nanquantile(tails, 1 - level)), axis=1
    )
    margin = covered.std(ddof=1) / np.sqrt(len(covered))
    return float(np.nanquantile(tails, max(1 - level - margin, (1 - level) / 2)))


def share_below(
    cdf: Callable[[FloatArray], FloatArray], targets: FloatArray, bounds: tuple[float, float]
) -> FloatArray:
    """The share of a law that lies below each true target.

    A target on the edge of its range shares that point with part of the law, so it gets the value
    nearest the centre that the point spans.
    """
    low, high = bounds
    shares = cdf(np.minimum(targets, np.nextafter(high, low)))
    shares = np.where(targets >= high, np.maximum(shares, 0.5), shares)
    return np.where(targets <= low, np.minimum(shares, 0.5), shares)


def tune(
    model: Model, fitted: Parameters, below: Below, level: float, replicates: int | None, seed: int
) -> Tuned:
    areas, base = len(model.areas), model.interior(fitted)
    count = int(np.clip(_VALUES // areas, _FEWEST, _MOST))
    count = count if replicates is None else check_count(replicates, "replicates", _FEWEST)
    check_memory(count, "replicates", 32 * areas)
    centre = float(model.spread(fitted)[0] or model.spread(base)[0])
    low, high = plausible_spreads(model, fitted, _DROP)
    ends = np.array([min(low, centre / _FACTOR), max(high, centre * _FACTOR)])
    # Coverage follows the shrinkage, which changes little until the spread nears the balanced one.
    offset = model.balanced_spread / 4
    spreads = np.geomspace(ends[0] + offset, ends[1] + offset, _TRUTHS) - offset

    uncertain = model.mean_target_variance(base)[0] > 0
    among = uncertain[model.fitted]
    groups = group_by_size(model.fitted[among], model.sizes[among], model.size_name)
    groups += [("unsampled", np.flatnonzero(~model.sampled))] * (not model.sampled.all())
    found = np.empty((_TRUTHS, len(groups)))
    with Progress("Tuning intervals", _TRUTHS) as progress, collecting(silent=True):
        for index, spread in enumerate(spreads):
            truth = model.with_spread(
                fitted if model.spread(fitted)[0] else base, np.array([spread])
            )
            rng, shares = np.random.default_rng([seed, 13, index]), []
            for span in blocks(count, areas, 2**15):
                for batch in model.replicate(truth.repeat(span.stop - span.start), rng):
                    usable = ~batch.model.undetermined(batch.data)
                    shares.append(below(batch, rng)[usable])
            tails = 0.5 - np.abs(np.concatenate(shares) - 0.5)
            found[index] = [_nominal_tail(tails[:, members], level) for _, members in groups]
            progress.advance()
    nominal = np.fmin.reduce(found, axis=0)
    if np.isnan(nominal).any():
        raise InputError("The simulated data sets could not be fitted, so no level can be tuned.")
    if hopeless := [
        name for (name, _), tail in zip(groups, nominal, strict=True) if tail < _SMALLEST_TAIL
    ]:
        warn(
            f"No nominal level gives {level:.0%} coverage for {listing(hopeless)}, so the widest "
            "one is used. Do not rely on those intervals.",
            ConvergenceWarning,
        )
    tails, levels = np.full(areas, (1 - level) / 2), {}
    for (name, members), tail in zip(groups, np.maximum(nominal, _SMALLEST_TAIL), strict=True):
        tails[members], levels[name] = tail, float(1 - 2 * tail)
    return Tuned(tails, levels, spreads, count, level, seed)
