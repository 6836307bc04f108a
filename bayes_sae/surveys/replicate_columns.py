"""Columns of replicate weights: found, checked, and given the multiplier c of their type."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import DataWarning, InputError, choose, listing, warn
from bayes_sae.surveys.stages import Stage
from bayes_sae.tables.frames import find_column, matching_names, name_rows, unchecked_numbers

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
#: A column is no replicate if its total is this many times the usual one, or as many times less.
_STRANGE = 10
#: Calibration and sampling fractions explain a level of the variance within this factor of 1.
_MISFIT = 1.6
_RECORDS_CHECKED = 5000
_GIVE_SCALE = "give the producer's multiplier as replicate_scale= (--replicate-scale)"


def read_type(name: Any) -> str:
    spelled = re.sub("[ _]", "-", name.strip().lower()) if isinstance(name, str) else name
    return choose(spelled, _TYPES, "replicate_type")


def find_columns(frame: pd.DataFrame, given: Any, weights: Hashable) -> list[Hashable]:
    """The columns in a list, or those that match a wildcard or a regular expression."""
    if isinstance(given, str | re.Pattern):
        others = [key for key in frame.columns if key != weights]
        keys = _numbered_series(matching_names(others, given), given)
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


def _numbered_series(keys: list[Hashable], pattern: Any) -> list[Hashable]:
    """A wildcard also takes in what lies beside a numbered series, such as a flag."""
    forms = [re.sub(r"\d+", "#", str(key)) for key in keys]
    series = Counter(form for form in forms if "#" in form)
    if series.total() < 3 or 2 * series.total() <= len(keys):
        return keys
    if strays := [key for key, form in zip(keys, forms, strict=True) if form not in series]:
        warn(
            f"replicate_weights={pattern!r} also matches {listing(strays)}, which has no number "
            "and is left out. If it is a replicate, list the columns in place of the pattern.",
            DataWarning,
        )
    if len(series) > 1:
        warn(
            f"replicate_weights={pattern!r} matches {len(series)} series of columns, "
            f"{listing(series)}, and all are used. If they belong to different weights, such as "
            "households' and persons', narrow the pattern.",
            DataWarning,
        )
    return [key for key in keys if key not in strays]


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
    _refuse_strangers(columns, keys)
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


def _refuse_strangers(columns: FloatArray, keys: list[Hashable]) -> None:
    """Every replicate estimates the same population, so their totals are alike."""
    totals = columns.sum(axis=1)
    usual = np.median(totals)
    if (strange := (totals > _STRANGE * usual) | (_STRANGE * totals < usual)).any() and usual > 0:
        place = int(strange.argmax())
        raise InputError(
            f"Column {keys[place]!r} (replicate_weights=) adds up to {totals[place]:.6g}, and the "
            f"others to about {usual:.6g}, so it is no replicate of the same weights. Leave out "
            f"{listing(key for key, odd in zip(keys, strange, strict=True) if odd)}."
        )


def multipliers(
    kind: str, replicates: FloatArray, weights: FloatArray, stage: Stage, rho: float | None
) -> FloatArray:
    """Each replicate's c, (R,)."""
    used = np.flatnonzero(weights > 0)
    some = used[:: -(-len(used) // _RECORDS_CHECKED)]
    factors = replicates[:, some] / weights[some]
    if kind == "jackknife":
        found = _jackknife(replicates, weights, stage, factors)
    else:
        if kind == "fay" and rho is None:
            rho = _fay_coefficient(replicates[0, used] / weights[used])
        found = np.full(len(replicates), _multiplier(kind, len(replicates), rho or 0))
    _check_type(kind, factors, found, 1 - stage.fractions[stage.record_groups()[some]])
    return found * (1 - len(replicates) / stage.available.sum()) if kind == "jk1" else found


def _multiplier(kind: str, count: int, rho: float = 0) -> float:
    others = {
        "bootstrap": 1 / (count - 1),
        "successive-difference": 4 / count,
        "jk1": 1 - 1 / count,
        "jk2": 1.0,
    }
    return others.get(kind, 1 / (count * (1 - rho) ** 2))


def _level(factors: FloatArray, multipliers: Any) -> float:
    """Σ c·(factor − 1)² for a typical record. It is 1 under the right c, whatever the type."""
    levels = (np.reshape(multipliers, (-1, 1)) * (factors - 1) ** 2).sum(axis=0)
    moved = levels > 0.01 * levels.mean()  # The others were sure to be sampled.
    return float(np.median(levels[moved])) if moved.any() else 0.0


def _check_type(
    kind: str, factors: FloatArray, multipliers: FloatArray, unsampled: FloatArray
) -> None:
    """``unsampled`` is each record's 1 − f, which a producer may have built into the factors."""
    level = _level(factors, multipliers)
    # Calibration moves every weight. Without it a jackknife's level is 1 exactly.
    exact = kind in ("jk1", "jk2") and (np.abs(factors - 1) < _SAME_FACTOR).mean() > 0.3
    highest = 1.1 if exact else _MISFIT
    if not unsampled.min() / _MISFIT <= level <= highest:
        warn(
            f"The replicate weights do not look like replicate_type={kind!r}: taken so, they give "
            f"about {level:.3g} times the right variance. {_advice(factors)}",
            DataWarning,
        )


def _advice(factors: FloatArray) -> str:
    """Name the type that the factors look like."""
    count, dropped, moves = len(factors), (factors == 0).mean(), np.abs(factors - 1)
    low, middle, high = np.quantile(moves, [0.2, 0.5, 0.8])
    if not dropped and 0 < middle < 1 and high - low < 0.5 * middle:
        rho = round(1 - middle, 2 if high - low < _SAME_FACTOR else 1)
        return (
            f"Factors of {rho:g} and {2 - rho:g} are Fay's: use replicate_type='fay' with "
            f"fay_rho={rho:g}."
        )
    kinds = ["successive-difference"]
    if dropped > 0.01 or (factors == 0).any(axis=0).mean() > 0.4:
        kinds = ["jk1", "jk2", "brr" if dropped > 0.45 else "bootstrap"]
        if (factors == 0).sum(axis=0).max() == 1 and (moves < _SAME_FACTOR).mean() > 0.3:
            kinds = ["jackknife"]
    fitting = [
        kind
        for kind in kinds
        if kind == "jackknife" or 0.8 < _level(factors, _multiplier(kind, count)) < 1.25
    ]
    guess = f"They look like {' or '.join(map(repr, fitting))}. " * bool(fitting)
    none = "No replicate drops a record. " * (not dropped)
    return f"{none}{guess}Look the type up in the survey's documentation, or {_GIVE_SCALE}."


def _fay_coefficient(factors: FloatArray) -> float:
    moves = np.abs(factors - 1)
    if np.ptp(moves) > _SAME_FACTOR or not _SAME_FACTOR < moves[0] <= 1:
        raise InputError(
            "Fay's coefficient cannot be read off these replicate weights, which were adjusted "
            "or rounded. Give the producer's value, often 0.5, as fay_rho= (--fay-rho)."
        )
    return float(1 - moves.mean())


def _jackknife(
    replicates: FloatArray, weights: FloatArray, stage: Stage, factors: FloatArray
) -> FloatArray:
    """c = (1 − f)(n − 1)/n, with n the PSUs in the stratum of the one that is dropped."""
    used, strata = weights > 0, stage.record_groups()
    dropped = [np.unique(strata[used & (row == 0)]) for row in replicates]
    if any(len(found) != 1 for found in dropped):
        cure = _advice(factors)
        if all(map(len, dropped)) and (factors == 0).sum(axis=0).max() == 1:
            cure = f"Use replicate_type='jk1' for groups that cut across strata, or {_GIVE_SCALE}."
        raise InputError(
            "Each jackknife replicate must give a weight of 0 to one PSU of one stratum, but "
            f"these do not. {cure}"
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
