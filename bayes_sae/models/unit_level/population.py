"""The population means of the covariates, from a table of means or from a census."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.errors import InputError, did_you_mean, listing
from bayes_sae.surveys.areas import area_means, check_tables, read_sizes
from bayes_sae.tables.frames import as_frame, column_numbers, find_column, fold, name_rows
from bayes_sae.tables.labels import area_labels, group_labels, match_labels

#: Shares that were rounded for publication may miss a total of 1 by this much.
_ROUNDED_SHARES = 0.02


class Columns(Protocol):
    """The fixed or the random part of a model, as ``Formula`` gives it."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def matrix(self) -> FloatArray: ...

    @property
    def plain(self) -> Mapping[str, Hashable]: ...

    def evaluate(self, other: pd.DataFrame, labels: Any = None) -> FloatArray: ...


@dataclass(frozen=True)
class RowLabels:
    """Each unit's area label, looked up only when an error needs it."""

    codes: IntArray
    labels: pd.Index

    def __getitem__(self, row: int) -> Any:
        return self.labels[self.codes[row]]


@dataclass(frozen=True)
class Population:
    """The areas to estimate, with the means of the user's fixed and random columns."""

    areas: pd.Index  # (M,)
    positions: IntArray  # (m,) of the sample's labels
    fixed: FloatArray  # (M, p)
    random: FloatArray  # (M, q)
    sizes: FloatArray | None  # (M,) where the target is the finite-population mean
    source: str
    notes: list[str]
    codes: IntArray  # the area of each row of the table


def read_population(
    parts: tuple[Columns, Columns],
    labels: pd.Index,
    area: Any,
    population: Any,
    census: Any,
    size: Any,
) -> Population | None:
    """Read whichever table was given. ``labels`` are the sample's."""
    check_tables(population, census, size)
    if population is None and census is None:
        return None
    source = "population" if census is None else "census"
    frame = as_frame(population if census is None else census, source)
    try:
        if census is None:
            areas, codes = area_labels(frame, area), np.arange(len(frame))
            fixed, random = (_stated_means(part, frame, areas) for part in parts)
            sizes = None if size is None else read_sizes(frame, size, areas)
        else:
            codes, areas = group_labels(frame, area)
            sizes = np.bincount(codes).astype(float)
            tables = (part.evaluate(frame, RowLabels(codes, areas)) for part in parts)
            fixed, random = (area_means(table, codes, len(areas)) for table in tables)
    except InputError as error:
        raise InputError(f"In the {source} table: {error}") from None
    positions, notes = match_labels(labels, areas, source)
    return Population(areas, positions, fixed, random, sizes, source, notes, codes)


def _stated_means(part: Columns, frame: pd.DataFrame, areas: pd.Index) -> FloatArray:
    present = {fold(key) for key in frame.columns}
    wanted = {name: part.plain.get(name, name) for name in part.names}
    if "Intercept" not in part.plain:
        wanted.pop("Intercept", None)
    if absent := [name for name, key in wanted.items() if fold(key) not in present]:
        raise _no_means(absent, part, frame)
    means = np.ones((len(frame), len(part.names)))
    for name, key in wanted.items():
        place, found = part.names.index(name), find_column(frame, str(key), "a covariate's mean")
        means[:, place] = values = column_numbers(frame[found], f"Column {found!r}", areas)
        _refuse(np.isnan(values), areas, f"Column {found!r} is missing", "Fill in the mean.")
    for factor, places in _categories(part).items():
        _check_shares(
            factor, [part.names[place] for place in places], means[:, places], frame, areas
        )
    return means


def _categories(part: Columns) -> dict[str, list[int]]:
    """The positions of each category's own dummy columns, under the category's name."""
    found: dict[str, list[int]] = {}
    for place, name in enumerate(part.names):
        factor, _, level = name.partition("[")
        alone = level.endswith("]") and "]:" not in level and ":" not in factor
        if alone and name not in part.plain and np.isin(part.matrix[:, place], (0, 1)).all():
            found.setdefault(factor, []).append(place)
    return found


def _check_shares(
    factor: str, names: list[str], shares: FloatArray, frame: pd.DataFrame, areas: pd.Index
) -> None:
    total = shares.sum(axis=1)
    _refuse(
        (shares.min(axis=1) < 0) | (total > 1 + _ROUNDED_SHARES),
        areas,
        f"The shares in {listing(names)} are negative or add up to more than 1",
        "Give each level's share of the area's units, not a count or a percentage.",
    )
    known, prefix = {fold(name) for name in names}, fold(factor) + "["
    others = [
        key for key in frame.columns if fold(key).startswith(prefix) and fold(key) not in known
    ]
    extra = {key: column_numbers(frame[key], f"Column {key!r}", areas) for key in others}
    extra = {key: values for key, values in extra.items() if np.nansum(values) > 0}
    # One further column that completes the shares is the reference level's, and does no harm.
    has_reference = names[0].startswith(f"{factor}[T.")
    completes = np.abs(total + sum(extra.values()) - 1).max() <= _ROUNDED_SHARES
    if extra and not (has_reference and len(extra) == 1 and completes):
        raise InputError(
            f"{listing(extra)} gives a share to a level of {factor!r} that no sampled unit has, so "
            "its effect cannot be estimated. Merge it with a sampled level. The table needs only "
            f"{listing(names)}."
        )


def _no_means(absent: list[str], part: Columns, frame: pd.DataFrame) -> InputError:
    if plain := [str(part.plain[name]) for name in absent if name in part.plain]:
        return InputError(
            f"There is no column for the population mean of {listing(plain)}."
            f"{did_you_mean(plain[0], frame.columns)} Name each mean as its covariate is named "
            f"in the sample. The columns are {listing(frame.columns, most=20)}."
        )
    return InputError(
        f"There is no column for the population mean of {listing(absent, most=20)}. "
        "The mean of a transformed or interacted term cannot be worked out from the means of its "
        "parts, and the mean of a category is its share of the units. Add a column with exactly "
        "that name for each, or pass census=, a table with one row for each population unit."
    )


def _refuse(wrong: BoolArray, areas: pd.Index, fault: str, cure: str) -> None:
    if wrong.any():
        raise InputError(f"{fault} in {name_rows(wrong, areas)}. {cure}")
