"""Users' weights, groups and totals, matched to a model's areas by label."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.display import label_columns
from bayes_sae.core.errors import (
    DataWarning,
    InputError,
    did_you_mean,
    label_text,
    listing,
    name_areas,
    warn,
)
from bayes_sae.models.base import Model
from bayes_sae.models.sources import tables_of
from bayes_sae.tables.calendar import time_order
from bayes_sae.tables.frames import column_numbers, find_column
from bayes_sae.tables.labels import loose_label

#: The name that stands for each area's population in the census, unless a column has it.
UNITS = "units"


def _find(areas: pd.Index, labels: pd.Index) -> IntArray:
    """Each label's position, by its value or else by its text; −1 where it has none."""
    if labels.nlevels == areas.nlevels and (found := areas.get_indexer(labels)).min(initial=0) >= 0:
        return found
    for spell in (label_text, lambda label: loose_label(label_text(label))):
        by_text = {spell(label): position for position, label in enumerate(areas)}
        if len(by_text) == len(areas):
            found = np.array([by_text.get(spell(label), -1) for label in labels], dtype=np.intp)
            if (found >= 0).all():
                break
    return found


def positions(areas: pd.Index, labels: pd.Index, what: str) -> IntArray:
    found = _find(areas, labels)
    if (found < 0).any():
        unknown = labels[found < 0]
        raise InputError(
            f"{what} names {name_areas(unknown)}, which the model does not have."
            f"{did_you_mean(unknown[0], areas[:1000])} Use the model's own area labels."
        )
    return found


def _row_areas(model: Model, table: pd.DataFrame) -> tuple[IntArray, pd.Index]:
    """Each row's place among the table's distinct labels, and those labels."""
    names = [model.arguments.get(key) for key in label_columns(model.areas) if key != "response"]
    keys = [
        table.index if name is None else table[find_column(table, name, "area=")] for name in names
    ]
    return (pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])).factorize()


def _column(model: Model, name: Hashable, what: str) -> pd.Series:
    """A column of the model's own tables that has one value in each area."""
    if model.areas.nlevels > 1 and name in model.areas.names:
        return pd.Series(model.areas.get_level_values(name), model.areas, name=name)
    tables = tables_of(model, name)
    table = next((table for table in tables.values() if name in table.columns), None)
    if table is None and name == UNITS and model.unit_totals is not None:
        return pd.Series(model.unit_totals, model.areas, name=name)
    if table is None and name == UNITS and "census" in tables:
        codes, labels = _row_areas(model, tables["census"])
        return pd.Series(np.bincount(codes), labels, name=name)
    if table is None:
        columns = [column for table in tables.values() for column in table.columns]
        raise InputError(
            f"{what} names the column {name!r}, which the model's tables do not have."
            f"{did_you_mean(name, columns)} Name one that they have, or pass a Series by area."
        )
    codes, labels = _row_areas(model, table)
    grouped = table[name].groupby(codes)
    if len(labels) < len(table) and (mixed := grouped.nunique().to_numpy() > 1).any():
        raise InputError(
            f"Column {name!r} ({what}) has several values in {name_areas(labels[mixed])}. Name a "
            "column with one value an area, or pass a Series by area."
            + f" As weights, {UNITS!r} stands for each area's population."
            * ("census" in tables)
        )
    values = (table[name] if len(labels) == len(table) else grouped.first()).set_axis(labels)
    # A table has one row an area where the model has one for each of its responses.
    places = _find(model.areas if labels.nlevels > 1 else model.areas.unique(0), labels)
    values, places = values[places >= 0], places[places >= 0]
    if labels.nlevels == 1 or len(places) == len(model.areas):
        return values
    # A forecast, or a gap in a panel, has no row. It takes the value of its area's nearest.
    rows = pd.Series(range(len(places)), places).reindex(range(len(model.areas)))
    for fill in ("ffill", "bfill"):
        rows = rows.groupby(model.areas.codes[0]).transform(fill)
    return values.iloc[rows.dropna().astype(int)].set_axis(model.areas[rows.notna()])


def _aligned(model: Model, given: Any, what: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that ``given`` has, in the model's order, and which areas those are."""
    areas = model.areas
    if isinstance(given, str):
        given = _column(model, given, what)
    elif isinstance(given, Mapping):
        given = pd.Series(given)
    if not isinstance(given, pd.Series | pd.DataFrame):
        raise InputError(
            f"{what} takes a column's name, or a Series indexed by area, to match by label. It got "
            f"{type(given).__name__}: use pd.Series(values, index=model.areas)."
        )
    frame, rows = pd.DataFrame(given), np.full(len(areas), -1)
    # A value for an area holds in each of its periods.
    codes, keys = np.arange(len(areas)), areas
    if frame.index.nlevels < areas.nlevels:
        codes, keys = areas.get_level_values(0).factorize()
    found = positions(keys, frame.index, what)
    if (repeated := pd.Index(found).duplicated()).any():
        raise InputError(f"{what} repeats {name_areas(frame.index[repeated])}. Give each one once.")
    rows[found] = np.arange(len(found))
    present = rows[codes] >= 0
    return frame.iloc[rows[codes][present]], present


def _numbers(model: Model, given: Any, what: str) -> tuple[FloatArray, pd.Index, np.ndarray]:
    frame, present = _aligned(model, given, what)
    labels, values = model.areas[present], np.zeros((len(present), frame.shape[1]))
    for index, (name, column) in enumerate(frame.items()):
        plain = column.dtype.kind in "biuf"
        read = (
            column.to_numpy(float, na_value=np.nan)
            if plain
            else column_numbers(column, f"{what} {name!r}", labels)
        )
        if (bad := ~np.isfinite(read)).any():
            raise InputError(
                f"{what} is missing or infinite in {name_areas(labels[bad])}. Give a number."
            )
        values[present, index] = read
    return values, frame.columns, present


def refuse_unless_additive(model: Model, what: str) -> None:
    if not model.additive:
        raise InputError(
            f"{what} means nothing for the {model.target_name}, since a group's value is not a "
            "mean of its areas'. Use aggregate(), which pools their populations, or difference()."
        )


def periods(model: Model) -> IntArray:
    """Each target's time, or response, as a number from 0. Areas are compared only within one."""
    if model.areas.nlevels == 1:
        return np.zeros(len(model.areas), dtype=np.intp)
    return model.areas.get_level_values(1).factorize()[0]


def weight_matrix(model: Model, weights: Any, what: str = "weights=") -> tuple[Any, pd.Index]:
    """Sparse (M, G) weights, with 0 for the areas that are absent, and each column's name."""
    from scipy import sparse

    values, names, _ = _numbers(model, weights, what)
    if not len(names):
        raise InputError(f"{what} has no columns. Give one for each sum.")
    if (np.abs(values.sum(axis=0)) > 1e-9 * np.abs(values).sum(axis=0)).any():
        refuse_unless_additive(model, "A weighted sum of areas")
    if not isinstance(weights, pd.DataFrame) and names[0] == 0:
        names = pd.Index(["combination"])
    return sparse.csc_array(values), names


def by_area(model: Model, given: Any, what: str, *, whole: bool = False) -> FloatArray:
    """One number an area. Absent areas get 0 with a warning, unless the ``whole`` is needed."""
    values, names, present = _numbers(model, given, what)
    if len(names) != 1:
        raise InputError(f"{what} takes one column, not {len(names)}.")
    if not present.all():
        lacks = f"{what} has no value for {name_areas(model.areas[~present])}"
        if whole:
            raise InputError(f"{lacks}. Give one for each area.")
        warn(f"{lacks}, so the weight there is 0.", DataWarning)
    return values[:, 0]


def idle(model: Model, weights: FloatArray) -> BoolArray:
    """The targets at times that have no weight at all."""
    return (np.bincount(when := periods(model), weights) == 0)[when]


def _within_periods(
    model: Model, weights: FloatArray, codes: IntArray, names: pd.Index
) -> tuple[IntArray, pd.Index]:
    """Split groups that span several times. An ``idle`` target goes to the first group."""
    when, used = periods(model), ~idle(model, weights)
    times = model.areas.get_level_values(1).unique()
    if len(np.unique(codes[used] * len(times) + when[used])) == len(np.unique(codes[used])):
        return codes, names
    order = np.argsort(np.argsort(time_order(times))) if times.name == "time" else range(len(times))
    order = np.asarray(order)
    cells, places = np.unique(codes[used] * len(times) + order[when[used]], return_inverse=True)
    codes = np.zeros_like(codes)
    codes[used] = places
    labels = [names[cells // len(times)], times[np.argsort(order)[cells % len(times)]]]
    return codes, pd.MultiIndex.from_arrays(labels)


def mean_weights(model: Model, by: Any, weights: Any) -> tuple[FloatArray, IntArray, pd.Index]:
    """As ``group_weights``, with weights that add up to 1 in each group."""
    values, codes, names = group_weights(model, by, weights)
    return values / np.bincount(codes, values)[codes], codes, names


def group_weights(model: Model, by: Any, weights: Any) -> tuple[FloatArray, IntArray, pd.Index]:
    """Each area's weight and group, and the groups' names. Without ``by`` there is one group.

    In a panel a group is a different one at each time, unless ``by`` is ``"area"``.
    """
    values = by_area(model, weights, "weights=")
    if (values < 0).any():
        raise InputError(
            f"weights= is negative in {name_areas(model.areas[values < 0])}. Use sizes or shares, "
            "or combine() for a contrast."
        )
    codes, names = np.zeros(len(values), dtype=np.intp), pd.Index(["all"], name="group")
    if by is not None:
        frame, present = _aligned(model, by, "by=")
        codes[:] = -1
        codes[present], names = frame.iloc[:, 0].factorize(sort=True)
        names = pd.Index(names, name=frame.columns[0] or "group")
        if (codes < 0).any():
            raise InputError(
                f"by= has no group for {name_areas(model.areas[codes < 0])}. Give each area one."
            )
    if model.areas.nlevels > 1 and not (isinstance(by, str) and by == "area"):
        codes, names = _within_periods(model, values, codes, names)
    if (empty := np.bincount(codes, values) == 0).any():
        raise InputError(
            f"weights= is 0 in every area of the group {listing(names[empty])}. Give it a weight, "
            "or merge it with another."
        )
    return values, codes, names


def disjoint(weights: FloatArray, codes: IntArray) -> Any:
    """The sparse (M, G) weights of groups that share no area."""
    from scipy import sparse

    return sparse.csr_array((weights, codes, np.arange(len(codes) + 1)))


def by_group(model: Model, given: Any, codes: IntArray, names: pd.Index, what: str) -> FloatArray:
    """One number a group: a lone number, a mapping from groups, or a column that repeats it."""
    if isinstance(given, str):
        grouped = pd.Series(by_area(model, given, what, whole=True)).groupby(codes)
        if (mixed := grouped.nunique().to_numpy() > 1).any():
            raise InputError(
                f"Column {given!r} ({what}) has several values in the group "
                f"{listing(names[mixed])}. Repeat the group's figure in each of its rows."
            )
        return grouped.first().to_numpy()
    if isinstance(given, Mapping | pd.Series):
        given = pd.Series(given)
        lone = names.nlevels > given.index.nlevels and len(names.unique(0)) == 1
        found = _find(names.droplevel(0) if lone else names, given.index)
        if sorted(found) != list(range(len(names))):
            raise InputError(
                f"{what} needs one value for each of the groups {listing(names)}, but has "
                f"{listing(given.index)}."
            )
        given = given.iloc[np.argsort(found)]
    elif np.ndim(given):
        raise InputError(f"{what} takes a number, or a Series indexed by group.")
    values = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(float, na_value=np.nan)
    if not len(values) or not np.isfinite(values).all():
        raise InputError(f"{what} must hold finite numbers.")
    return np.broadcast_to(values, len(names))
