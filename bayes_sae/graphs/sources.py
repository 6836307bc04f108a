"""Every form of neighbours, reduced to labelled links before any label is matched."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.errors import InputError, listing
from bayes_sae.graphs.matching import are_row_numbers, positions
from bayes_sae.tables.frames import as_frame, column_numbers, fold
from bayes_sae.tables.labels import loose_label

WEIGHT_NAMES = ("weight", "weights", "w")
FORMS = (
    "a two-column table of pairs, a mapping from each label to its neighbours, a matrix with "
    "labels on its rows and columns, a libpysal graph, a GAL or GWT file, or polygons (a "
    "GeoDataFrame, GeoJSON, GeoPackage or shapefile)"
)
_WIDEST = 12


@dataclass(frozen=True)
class Links:
    """Directed links as (area, neighbour, weight), and any further labels that the source names."""

    links: list[tuple[Any, Any, float]]
    named: list[Any]
    #: Whether the source names its islands too, so that an absent area is a mistake.
    complete: bool
    #: Whether it is a list of pairs, which may give each link once.
    paired: bool = False
    #: Whether it may cover more than the data, as a nation's list does.
    wider: bool = False
    #: The name of a format that may number its areas, and the column that it says they are from.
    form: str | None = None
    key: str | None = None
    remarks: tuple[str, ...] = ()


def read_links(source: Any, areas: pd.Index) -> Links:
    if isinstance(source, Links):
        return source
    if hasattr(source, "neighbors") and hasattr(source, "weights"):  # libpysal's W or Graph
        weights = source.weights
        weighted = {
            key: dict(zip(others, weights[key], strict=True))
            for key, others in source.neighbors.items()
        }
        return from_mapping(weighted, complete=True)
    if isinstance(source, Mapping | pd.Series):
        return from_mapping(source, complete=False)
    if isinstance(source, np.ndarray) and source.shape[1:] == (2,) and len(source) != 2:
        source = source.tolist()
    if isinstance(source, np.ndarray) or hasattr(source, "tocoo"):
        raise InputError(
            "The matrix of neighbours has no labels, and areas are never matched by position. "
            "Label it: pandas.DataFrame(matrix, index=labels, columns=labels)."
        )
    if hasattr(source, "columns"):
        table = as_frame(source, "neighbours")
        return pairs_among(table, areas) or _from_table(table)
    pairs: list[Any] = list(source) if isinstance(source, Iterable) else [None]
    if not all(pd.api.types.is_list_like(pair) and len(pair) == 2 for pair in pairs):
        raise InputError(
            f"Cannot read neighbours= from this {type(source).__name__}. Give {FORMS}."
        )
    return _from_pairs(pd.DataFrame(map(list, pairs), columns=[0, 1], dtype=object))


def from_mapping(source: Any, *, complete: bool) -> Links:
    links = []
    for area, others in source.items():
        if not isinstance(others, Mapping):
            listed = others if pd.api.types.is_list_like(others) else [others]
            others = {other: 1.0 for other in listed if not pd.isna(other)}
        links += [(area, other, weight) for other, weight in others.items()]
    return Links(links, list(source.keys()), complete)


def _same_labels(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return sorted(map(loose_label, first)) == sorted(map(loose_label, second))


def pairs_among(table: pd.DataFrame, areas: pd.Index) -> Links | None:
    """The links in a table of four or more columns, if just two of those hold labels.

    ArcGIS and the Census Bureau write such tables. The latter names an area on its first row only.
    """
    count, width = table.shape
    if not 4 <= width <= _WIDEST or width - count in (0, 1):
        return None
    names, found = [fold(name) for name in table.columns], []
    for place in range(width):
        column = table.iloc[:, place].dropna()
        if names[place] in WEIGHT_NAMES or (len(column) > len(areas) and are_row_numbers(column)):
            continue
        places = positions(column.unique(), areas)
        if (places >= 0).sum() > max(min(len(areas), len(places)) / 2, 1):
            found.append(place)
    if len(found) != 2:
        return None
    weight = [place for place in range(width) if names[place] in WEIGHT_NAMES][:1]
    pairs = table.iloc[:, found + weight].set_axis(range(2 + len(weight)), axis=1)
    pairs = pairs.dropna(how="all", subset=[0, 1]).copy()
    pairs[0] = pairs[0].ffill()
    # A slip in a label does not recur on both sides, as an area outside the data does.
    wider = set(pairs[1].dropna()) <= set(pairs[0])
    links = replace(_from_pairs(pairs), wider=wider)
    if names[found[1]] != "nid":
        return links
    return replace(links, form="ArcGIS table", key=str(table.columns[found[0]]))


def _from_table(table: pd.DataFrame) -> Links:
    count, width = table.shape
    if width == count + 1:  # the rows' labels may be the first column or the last
        for place in (0, count):
            if _same_labels(table.iloc[:, place], table.columns.delete(place)):
                return _from_matrix(table.set_index(table.columns[place]))
    if count == width and _same_labels(table.index, table.columns):
        return _from_matrix(table)
    weighted = table.columns.map(fold).isin(WEIGHT_NAMES)
    if (width, weighted.sum()) == (3, 1):
        table = table.iloc[:, np.argsort(weighted, kind="stable")]
    elif width != 2:
        sides = (table.index, table.columns)
        if width == count + 1:
            sides = (table.iloc[:, 0].dropna(), table.columns[1:])
        unlike = sorted(set(map(str, sides[0])) ^ set(map(str, sides[1])))
        square = width - count in (0, 1) and unlike
        hint = f" Here only one side has {listing(unlike)}." if square else ""
        raise InputError(
            f"The neighbours table has {count:,} rows and {width:,} columns. Pairs need two "
            "columns of labels, and may have a third named 'weight'. A matrix needs the same "
            f"labels on its rows and on its columns.{hint}"
        )
    return _from_pairs(table)


def _from_pairs(table: pd.DataFrame) -> Links:
    if table.iloc[:, 0].isna().any():
        row = int(np.flatnonzero(table.iloc[:, 0].isna())[0]) + 1
        raise InputError(f"Row {row} of the neighbours table has no area in its first column.")
    # A row with no second label declares an island.
    rows = table[table.iloc[:, 1].notna()]
    weights = np.ones(len(rows))
    if table.shape[1] == 3:
        weights = column_numbers(rows.iloc[:, 2], "The neighbours' weight")
    links = zip(rows.iloc[:, 0].tolist(), rows.iloc[:, 1].tolist(), weights.tolist(), strict=True)
    return Links(list(links), table.iloc[:, 0].tolist(), complete=False, paired=True)


def _from_matrix(table: pd.DataFrame) -> Links:
    labels, links = table.index.tolist(), []
    for other, column in table.items():
        weights = column_numbers(column, f"Column {other!r} of the neighbours matrix", labels)
        rows = np.flatnonzero(np.nan_to_num(weights))  # an empty cell is no link
        links += [(labels[row], other, weights[row]) for row in rows]
    return Links(links, labels, complete=True)
