"""Variances from replicate weights: v = Σ c·(replicate's estimate − centre)²."""

import fnmatch
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import InputError, choose, listing
from bayes_sae.surveys.direct import Occupied, Records
from bayes_sae.surveys.stages import Stage, add_up
from bayes_sae.tables.frames import find_column, name_rows, unchecked_numbers

_TYPES = {
    **{name: name for name in ("brr", "fay", "jackknife", "jk1", "jk2", "bootstrap")},
    "successive-difference": "successive-difference",
    "jkn": "jackknife",
    "sdr": "successive-difference",
    "acs": "successive-difference",
    "boot": "bootstrap",
}
#: Published weights are rounded, so factors that differ by less than this are the same.
_SAME_FACTOR = 1e-4
_GIVE_SCALE = "give the producer's multiplier as replicate_scale= (--replicate-scale)"


def read_type(name: Any) -> str:
    spelled = re.sub("[ _]", "-", name.strip().lower()) if isinstance(name, str) else name
    return choose(spelled, _TYPES, "replicate_type")


def find_columns(frame: pd.DataFrame, given: Any, weights: Hashable) -> list[Hashable]:
    """The columns in a list, or those that match a wildcard or a regular expression."""
    if isinstance(given, str | re.Pattern):
        keys = _matching([key for key in frame.columns if key != weights], given)
    elif pd.api.types.is_list_like(given) and not isinstance(given, pd.DataFrame):
        keys = [find_column(frame, name, "replicate_weights=") for name in given]
    else:
        raise InputError(
            "replicate_weights= must be a list of columns' names, or a pattern such as 'repw*'."
        )
    if len(keys) < 2 or len(set(keys)) < len(keys) or weights in keys:
        raise InputError(
            "replicate_weights= needs two or more different columns besides the full-sample "
            f"weights, but {given!r} gives {listing(keys) or 'none'}. The columns are "
            f"{listing(frame.columns, most=20)}."
        )
    return keys


def _matching(keys: list[Hashable], pattern: str | re.Pattern[str]) -> list[Hashable]:
    """A pattern is tried as a wildcard, as a whole regular expression, then as a prefix."""
    forms = [pattern]
    if isinstance(pattern, str):
        forms = [fnmatch.translate(pattern), pattern, rf"(?:{pattern})[_.]?\d+"]
    for form in forms:
        try:
            found = [key for key in keys if re.fullmatch(form, str(key))]
        except re.error:
            continue
        if len(found) > 1:
            return found
    return []


def read_weights(
    frame: pd.DataFrame, keys: list[Hashable], weights: FloatArray
) -> tuple[FloatArray, bool]:
    """The replicates' weights, (R, n), and whether the columns held factors on ``weights``.

    A record's replicates average to about its weight, or to about 1 if they are factors.
    """
    columns = np.empty((len(keys), len(frame)))
    for column, key in zip(columns, keys, strict=True):
        column[:] = unchecked_numbers(frame[key], f"Column {key!r} (replicate_weights=)")
        if np.isnan(column).any():
            raise InputError(
                f"Column {key!r} (replicate_weights=) is missing in {name_rows(np.isnan(column))}. "
                "Write 0 for a record that the replicate leaves out."
            )
    used = weights > 0
    means = columns.mean(axis=0)[used]
    factors = bool(np.abs(means - 1).sum() < np.abs(means / weights[used] - 1).sum())
    if factors:
        columns *= weights
    ratio = columns.sum() / len(keys) / weights.sum()
    if not 0.5 < ratio < 2:
        raise InputError(
            f"The replicate weights {listing(keys, most=3)} add up to {ratio:.3g} times the "
            "full-sample weights. Give weights on the same scale, or factors that average 1."
        )
    return columns, factors


def multipliers(
    kind: str, replicates: FloatArray, weights: FloatArray, stage: Stage, rho: float | None
) -> FloatArray:
    """Each replicate's c, (R,)."""
    count = len(replicates)
    if kind in ("jackknife", "jk1"):
        return _jackknife(replicates, weights, stage, unstratified=kind == "jk1")
    if kind == "fay" and rho is None:
        rho = _fay_coefficient(replicates[0, weights > 0] / weights[weights > 0])
    halves = 1 / (count * (1 - (rho or 0)) ** 2)
    others = {"bootstrap": 1 / (count - 1), "successive-difference": 4 / count, "jk2": 1.0}
    return np.full(count, others.get(kind, halves))


def _fay_coefficient(factors: FloatArray) -> float:
    moves = np.abs(factors - 1)
    if np.ptp(moves) > _SAME_FACTOR or not _SAME_FACTOR < moves[0] <= 1:
        raise InputError(
            "Fay's coefficient cannot be read off these replicate weights, which were adjusted "
            "or rounded. Give the producer's value, often 0.5, as fay_rho= (--fay-rho)."
        )
    return float(1 - moves.mean())


def _jackknife(
    replicates: FloatArray, weights: FloatArray, stage: Stage, *, unstratified: bool
) -> FloatArray:
    """c = (1 − f)(n − 1)/n, with n the PSUs in the stratum of the one that is dropped."""
    used, strata = weights > 0, stage.record_groups()
    dropped = [np.unique(strata[used & (row == 0)]) for row in replicates]
    if unstratified:
        sizes = np.full(len(replicates), float(len(replicates)))
        return (1 - sizes / stage.available.sum()) * (sizes - 1) / sizes
    if any(len(found) != 1 for found in dropped):
        raise InputError(
            "Each jackknife replicate must give a weight of 0 to one PSU of one stratum, but "
            "these do not. Use replicate_type='jk1' for groups that cut across the strata, or "
            f"{_GIVE_SCALE}."
        )
    own = np.concatenate(dropped)
    sizes = np.bincount(own)[own].astype(float)
    if len(stage.drawn) == 1:
        sizes = _stratum_sizes(replicates[:, used], weights[used])
    if (sizes == 1).all():  # one replicate for each pair of PSUs
        return np.ones(len(sizes))
    return (1 - sizes / stage.available[own]) * (sizes - 1) / sizes


def _stratum_sizes(replicates: FloatArray, weights: FloatArray) -> FloatArray:
    """Without labels, a stratum is known by the records whose weights its replicates move."""
    moved = []
    for row in replicates:
        factors = row / weights
        changed = np.abs(factors - 1) > _SAME_FACTOR / 100
        raised = factors[changed & (factors != 0)]
        if not len(raised) or np.ptp(raised) > _SAME_FACTOR:
            raise InputError(
                "The strata cannot be read off these jackknife weights, which were adjusted or "
                "rounded. Name them with strata=; or use replicate_type='jk1' if there are none, "
                f"or 'jk2' for one replicate a pair of PSUs; or {_GIVE_SCALE}."
            )
        moved.append(changed.argmax())
    return np.bincount(moved)[moved].astype(float)


@dataclass(frozen=True)
class Replicates:
    """Replicate weights with their multipliers. No weights stands for the design's jackknife."""

    weights: FloatArray | None  # (R, n)
    multipliers: FloatArray  # (R,), or for the design's jackknife one for each stratum
    about_mean: bool  # centre on the replicates' mean, not on the full sample's estimate

    def among(self, kept: BoolArray) -> Self:
        return self if self.weights is None else replace(self, weights=self.weights[:, kept])

    def variance(self, stage: Stage, records: Records, kept: BoolArray, total: bool) -> FloatArray:
        """``stage`` and ``records`` are those of the ``kept`` records.

        A replicate that gives an area no weight is left out of a mean, and is 0 in a total.
        """
        weight = records.total(records.weights)
        full = records.total(records.weights * records.values)
        if not total:  # About its own mean, so that nothing cancels.
            centred = records.values - (full / np.maximum(weight, 1e-300))[records.areas]
            records = Records(records.areas, records.count, records.weights, centred)
            full = np.zeros(records.count)
        sums = _Sums(weight, full, total)
        if self.weights is None:
            _drop_each_cluster(sums, stage, records, self.multipliers)
        else:
            areas = np.arange(records.count)
            for row, multiplier in zip(self.weights, self.multipliers, strict=True):
                weights = row[kept]
                totals = records.total(weights * records.values)
                sums.add(areas, totals, records.total(weights), multiplier)
        return sums.variance(self.about_mean)


class _Sums:
    """Running sums of the replicates' departures from the full-sample estimates."""

    def __init__(self, weight: FloatArray, full: FloatArray, total: bool) -> None:
        self.weight, self.full, self._total = weight, full, total
        self._sums = np.zeros((5, len(full)))

    def add(
        self, areas: Any, totals: FloatArray, weights: FloatArray, multipliers: Any, times: Any = 1
    ) -> None:
        """Count replicates that give these ``areas`` these totals and weights, ``times`` each."""
        present = self._total | (np.abs(weights) > 1e-12 * self.weight[areas])
        gaps = totals - self.full[areas] if self._total else totals / np.where(present, weights, 1)
        times = present * times
        scaled = times * multipliers
        parts = (times, times * gaps, scaled, scaled * gaps, scaled * gaps**2)
        self._sums += [add_up(areas, part, len(self.full)) for part in parts]

    def variance(self, about_mean: bool) -> FloatArray:
        count, gaps, scale, first, second = self._sums
        centre = gaps / np.maximum(count, 1) * about_mean
        return np.maximum(second - centre * (2 * first - centre * scale), 0)


def _drop_each_cluster(
    sums: _Sums, stage: Stage, records: Records, multipliers: FloatArray
) -> None:
    """The delete-one-PSU jackknife. The PSUs of a stratum that miss an area all move it alike."""
    cells = Occupied.of(stage, records.areas)
    groups, own = cells.groups, cells.groups.codes
    areas, drawn, scale = groups.rows, stage.drawn[groups.columns], multipliers[groups.columns]
    growth = drawn / np.maximum(drawn - 1, 1)
    missing, dropping = [], []
    for whole, values in ((sums.full, records.values), (sums.weight, 1)):
        parts = cells.by_cluster(records.weights * values)
        missing.append(whole[areas] + (growth - 1) * groups.total(parts))
        dropping.append(missing[-1][own] - growth[own] * parts)
    sums.add(areas[own], dropping[0], dropping[1], scale[own], (drawn > 1)[own])
    sums.add(areas, missing[0], missing[1], scale, drawn - groups.total())
    # The replicates of the other strata leave the area as it is.
    counts, count = stage.drawn * (stage.drawn > 1), records.count
    others = counts.sum() - cells.by_area(counts[groups.columns], count)
    their_scale = counts @ multipliers - cells.by_area(drawn * scale, count)
    sums.add(np.arange(count), sums.full, sums.weight, their_scale / np.maximum(others, 1), others)
