"""Neighbours and outlines, matched to a model's areas by label and checked."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import IntArray
from bayes_sae.core.errors import DataWarning, InputError, did_you_mean, listing, name_areas, warn
from bayes_sae.graphs.files import opened
from bayes_sae.graphs.graph import Graph
from bayes_sae.graphs.matching import ADD_ROW, are_row_numbers, match_outlines, positions
from bayes_sae.graphs.outlines import Outline, has_polygons, touching
from bayes_sae.graphs.sources import FORMS, Links, read_links
from bayes_sae.tables.frames import fold


def read_outlines(
    source: Any, areas: Iterable[Any], area: Any = None, *, layer: str | None = None
) -> tuple[Outline, ...]:
    """Each area's polygons, in the order of ``areas``. Rows with one label are one area.

    Args:
        source: A GeoDataFrame, GeoJSON or TopoJSON; or the path of one of those, or of GeoParquet,
            a GeoPackage or a shapefile.
        areas: The labels to find.
        area: The name of the column of labels, if known.
        layer: The layer to read. By default it is the one that holds the labels.
    """
    return match_outlines(source, pd.Index(areas), area, layer)[0]


def _check_key(source: Links, areas: pd.Index, area: Any) -> None:
    """A file of weights may know its areas only by their rows in the map that it was made from."""
    if source.form is None or not are_row_numbers(sorted(set(source.named), key=_by_number)):
        return
    if source.key is not None and area is not None and fold(source.key) == fold(area):
        return
    numbering = f"The {source.form} numbers its areas by their rows in the map"
    cure = "the column of the data that holds those numbers"
    if source.key is not None:
        numbering = f"The {source.form} numbers its areas by {source.key!r}"
        cure = f"the data's column {source.key!r}"
    if positions(source.named, areas).max() < 0:
        raise InputError(
            f"{numbering}, but the data have labels such as {listing(areas, 3)}, and areas are "
            f"never matched by position. Give area= {cure}, or give the neighbours as polygons or "
            "as pairs of labels."
        )
    warn(
        f"{numbering}, and those numbers were matched to the labels"
        f"{f' in {area!r}' * (area is not None)}. If the labels are another numbering, the "
        f"neighbours are wrong: give area= {cure}, or give polygons or pairs of labels.",
        DataWarning,
    )


def _by_number(label: Any) -> tuple[int, str]:
    return len(str(label)), str(label)


def _within(source: Links, areas: pd.Index) -> Links:
    """The part of a wider map, such as a nation's, that lies among the areas."""
    ends = (positions([link[side] for link in source.links], areas) >= 0 for side in (0, 1))
    kept, inside = np.logical_and(*ends), positions(source.named, areas) >= 0
    if not inside.all():
        outside = dict.fromkeys(np.array(source.named, dtype=object)[~inside])
        warn(
            f"The neighbours also cover {name_areas(outside, 5)}, with no row in the data, whose "
            f"links are left out. To keep an area, {ADD_ROW}.",
            DataWarning,
        )
    links, named = list(compress(source.links, kept)), list(compress(source.named, inside))
    return replace(source, links=links, named=named)


def _name_links(areas: pd.Index, links: Any) -> str:
    rows, columns = links.nonzero()
    return listing((f"{areas[i]} → {areas[j]}" for i, j in zip(rows, columns, strict=True)), 5)


def _match(source: Links, areas: pd.Index) -> tuple[IntArray, IntArray]:
    labels = [*(link[0] for link in source.links), *(link[1] for link in source.links)]
    labels += source.named
    places = positions(labels, areas)
    absent = areas.delete(np.unique(places[places >= 0]))
    if unknown := list(dict.fromkeys(str(labels[row]) for row in np.flatnonzero(places < 0))):
        others = f" In the data but not among the neighbours: {listing(absent)}." * bool(
            len(absent)
        )
        raise InputError(
            f"The neighbours name {name_areas(unknown)}, unknown to the data."
            f"{did_you_mean(unknown[0], absent if len(absent) else areas)}{others} Correct the "
            f"label, or remove its links; or {ADD_ROW}."
        )
    if len(absent) and source.complete:
        raise InputError(
            f"The neighbours lack {name_areas(absent)} of the data. Add each, with no neighbours "
            "if it is an island."
        )
    if len(absent) and source.links:
        warn(
            f"The neighbours never mention {name_areas(absent)}, so each is taken as an island, "
            "with no neighbour to borrow from. To confirm that, list it with an empty neighbour.",
            DataWarning,
        )
    count = len(source.links)
    return places[:count], places[count : 2 * count]


def _matrix(source: Links, areas: pd.Index) -> Any:
    """The links as they were given, without self-links or repeats."""
    from scipy import sparse

    rows, columns = _match(source, areas)
    weights = pd.to_numeric(pd.Series([link[2] for link in source.links]), errors="coerce")
    links = pd.DataFrame({"row": rows, "column": columns, "weight": weights.astype(float)})
    links = links[links["weight"] != 0].drop_duplicates()
    wrong = ~links["weight"].between(0, np.inf, "neither") | links.duplicated(["row", "column"])
    if wrong.any():
        raise InputError(
            f"Each link needs one weight, a number of at least 0. Correct the links of "
            f"{name_areas(areas[links['row'][wrong].unique()])}."
        )
    own = links["row"] == links["column"]
    if own.any() and not source.wider:  # The Census Bureau lists each county beside itself.
        warn(
            f"An area cannot be its own neighbour, so the self-links of "
            f"{name_areas(areas[links['row'][own]])} are ignored.",
            DataWarning,
        )
    links = links[~own]
    ends = (links["row"].to_numpy(), links["column"].to_numpy())
    return sparse.csr_array((links["weight"].to_numpy(), ends), shape=(len(areas),) * 2)


def _mutual(given: Any, areas: pd.Index, *, paired: bool) -> tuple[Any, list[str]]:
    """Symmetric weights, and remarks on how they were reached."""
    largest = given.max(axis=1).toarray().ravel()
    present = (given != 0).astype(float)
    both = present.multiply(present.T)
    uneven = abs(given - given.T).multiply(both) > 1e-6 * given
    # Rows that were divided by their sums are even within themselves: the links are plain.
    even_rows = np.allclose(given.data, np.repeat(largest, np.diff(given.indptr)), 1e-6, 0)
    if even_rows and (uneven.nnz or np.allclose(given.sum(axis=1)[largest > 0], 1)):
        given = present
    elif uneven.nnz:
        raise InputError(
            f"A link must have the same weight both ways, unlike {_name_links(areas, uneven)}. "
            "Give symmetric weights, or 0 and 1: the model divides each row by its sum itself."
        )
    remarks = []
    if not both.nnz and paired:
        remarks.append("Each pair is listed once, and taken to hold both ways.")
    elif (one_way := present - both).count_nonzero():
        warn(
            f"Neighbours must be mutual, but {one_way.count_nonzero():,} link(s) go one way only: "
            f"{_name_links(areas, one_way)}. Each is taken to hold both ways. Add the reverse "
            "link to confirm it, or remove a link that is a mistake.",
            DataWarning,
        )
    if np.ptp(given.data) > 0:
        remarks.append("The links' weights are used.")
    return given.maximum(given.T).tocsr() / given.data.max(), remarks


def read_neighbours(
    source: Any,
    areas: Iterable[Any],
    area: Any = None,
    *,
    layer: str | None = None,
    tolerance: float | None = None,
) -> Graph:
    """Read neighbours in any form, and match them to ``areas`` by label.

    Args:
        source: Pairs of labels (a two-column table, or its file), a mapping from each label to its
            neighbours, a labelled matrix, a libpysal graph, polygons, or a GAL, GWT, ArcGIS,
            WinBUGS, INLA or Census adjacency file.
        areas: The labels, each once.
        area: The name of the data's column of labels, if known.
        layer: The layer of polygons. By default it is the one that holds the labels.
        tolerance: Polygons this far apart, in the map's units, are neighbours. By default only
            hairline gaps are closed.
    """
    labels, outlines, remarks = pd.Index(areas), None, []
    if source is None:
        raise InputError(f"neighbours= (--neighbours) is missing. Give {FORMS}.")
    if not (tolerance is None or (isinstance(tolerance, Real) and 0 <= float(tolerance) < np.inf)):
        raise InputError(f"tolerance= is a distance of 0 or more, not {tolerance!r}.")
    source = opened(source, labels)
    if (layer, tolerance) != (None, None) and not has_polygons(source):
        raise InputError("layer= and tolerance= are for polygons. Leave them out.")
    if isinstance(source, Graph):
        if source.areas.equals(labels):
            return source
        links = Links(list(source.pairs().itertuples(index=False)), list(source.areas), True)
        if source.outlines is not None:
            order = np.argsort(positions(source.areas, labels))
            outlines = tuple(source.outlines[place] for place in order)
    elif has_polygons(source):
        outlines, matched = match_outlines(source, labels, area, layer)
        pairs = zip(*(labels[ends] for ends in touching(outlines, labels, tolerance)), strict=True)
        links = Links([(first, second, 1.0) for first, second in pairs], list(labels), True)
        remarks += ["Polygons that share a border or a corner are neighbours.", matched]
    else:
        links = read_links(source, labels)
        _check_key(links, labels, area)
        links = _within(links, labels) if links.wider else links
        remarks += links.remarks
    given = _matrix(links, labels)
    if not given.nnz:
        raise InputError(
            "No two areas are neighbours, so there is nothing to borrow. Check neighbours=; "
            "polygons must touch."
        )
    adjacency, more = _mutual(given, labels, paired=links.paired)
    return Graph(labels, adjacency, outlines, (*remarks, *more))
