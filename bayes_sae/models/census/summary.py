"""One pass over a census, and all that a model keeps of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError, name_areas
from bayes_sae.models.census.cells import Cells
from bayes_sae.models.census.links import Links
from bayes_sae.models.census.pieces import Wanted, pieces
from bayes_sae.models.census.sample import UnitSample
from bayes_sae.models.census.tally import Tally
from bayes_sae.models.unit_level.population import RowLabels
from bayes_sae.models.unit_level.shares import ClusterTotals
from bayes_sae.tables.frames import name_rows, numbers
from bayes_sae.tables.labels import group_labels, match_labels


@dataclass(frozen=True)
class CensusColumns:
    """The census's optional columns, under the keywords that name them."""

    census_count: Any = None
    census_weight: Any = None
    link: Any = None


@dataclass(frozen=True)
class CensusSummary:
    """A census of M areas. Covariates are in the basis of the sample's ``rows``."""

    areas: pd.Index
    positions: IntArray  # (m,) of the sample's labels
    cells: Cells  # without the linked units
    units: FloatArray  # (M,)
    totals: FloatArray  # (M,) of the weights
    means: FloatArray  # (M, p)
    squares: FloatArray  # (M, p, p) the mean outer products
    linked: FloatArray | None  # (n,) each sampled unit's weight in the census
    notes: tuple[str, ...]
    clusters: ClusterTotals  # without the linked units


def _wanted(sample: UnitSample, columns: CensusColumns) -> list[Wanted]:
    covariates = [
        Wanted(key, "in the formula", text=sample.frame[key].dtype.kind not in "fiub")
        for key in sample.formula.columns
    ]
    optional = [
        Wanted(name, f"{keyword}=", text=keyword == "link")
        for keyword, name in vars(columns).items()
        if name is not None
    ]
    clusters = [Wanted(name, "cluster=", text=True, optional=True) for name in sample.clusters]
    return [*clusters, *covariates, *optional, Wanted(sample.area, "area=", text=True)]


def amounts(frame: pd.DataFrame, name: Any, role: str, labels: RowLabels) -> FloatArray:
    """A column of counts or weights, or ones if there is none."""
    if name is None:
        return np.ones(len(frame))
    values = numbers(frame, name, role, labels)
    if not (valid := values >= 0).all():
        raise InputError(
            f"Column {name!r} ({role}) is missing or negative in {name_rows(~valid, labels)}. "
            "Give each row a number, 0 or more."
        )
    return values


def _like_sample(labels: list[Any], sample: pd.Index) -> pd.Index:
    """Whole numbers in the sample's own type, since a file may hold them as text or as numbers."""
    areas = pd.Index(labels, name="area", tupleize_cols=False)
    if sample.dtype.kind in "iuf" and areas.inferred_type == "string":
        if areas.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
            return areas.astype(np.int64)
    elif sample.inferred_type == "string" and areas.dtype.kind in "iu":
        return areas.astype(str)
    return areas


class _Reader:
    def __init__(self, sample: UnitSample, columns: CensusColumns, tally: Tally) -> None:
        self.sample, self.columns, self.tally = sample, columns, tally
        self.links = None if columns.link is None else Links(sample.frame, columns.link)
        self.places: dict[Any, int] = {}
        self.sums = np.zeros((0, 2 + len(sample.formula.names)))
        self.clusters = ClusterTotals(sample.clusters)

    def add(self, piece: pd.DataFrame) -> None:
        codes, labels = group_labels(piece, self.sample.area)
        places = [self.places.setdefault(label, len(self.places)) for label in labels.tolist()]
        areas, names = np.array(places)[codes], RowLabels(codes, labels)
        count = amounts(piece, self.columns.census_count, "census_count=", names)
        weight = amounts(piece, self.columns.census_weight, "census_weight=", names)
        rows, mass = self.sample.rows(piece, names), count * weight
        self.sums = np.pad(self.sums, [(0, len(self.places) - len(self.sums)), (0, 0)])
        for place, values in enumerate([count, mass, *(rows.T * mass)]):
            self.sums[:, place] += np.bincount(areas, values, len(self.sums))
        if self.links is not None:
            count = self.links.remove(piece, areas, count, weight)
        self.tally.add(areas, rows, count, weight)
        self.clusters.add(piece, areas, count * weight)


def read(
    source: Any, sample: UnitSample, columns: CensusColumns, add: Callable[[pd.DataFrame], None]
) -> None:
    """Pass each piece of a table or a file to ``add``."""
    if source is None:
        raise InputError("census= must be a table of the population's covariates, or its file.")
    rows = 0
    try:
        for piece in pieces(source, _wanted(sample, columns)):
            add(piece)
            rows += len(piece)
    except InputError as error:
        counting = f", counting its row {rows + 1:,} as row 1" if rows else ""
        raise InputError(f"In the census table{counting}: {error}") from None
    if not rows:
        raise InputError("The census table has no rows.")


def summarise(
    source: Any, sample: UnitSample, columns: CensusColumns, tally: Tally, exact_rows: int
) -> CensusSummary:
    """Read a table or a file into ``tally``, and match its areas with the sample's."""
    reader = _Reader(sample, columns, tally)
    read(source, sample, columns, reader.add)
    areas = _like_sample(list(reader.places), sample.labels)
    units, totals, sums = reader.sums[:, 0], reader.sums[:, 1], reader.sums[:, 2:]
    if (empty := totals <= 0).any():
        raise InputError(
            f"The census has nobody in {name_areas(areas[empty])}: every count or weight there is "
            "0. Correct them, or remove those rows."
        )
    positions, notes = match_labels(sample.labels, areas, "census")
    cells, grams, linked = tally.cells(totals, exact_rows), tally.grams.copy(), None
    if reader.links is not None:
        linked = reader.links.weights(positions[sample.codes])
        for place, column in enumerate(sample.basis.T * linked):
            np.add.at(grams[:, place], positions[sample.codes], column[:, None] * sample.basis)
    return CensusSummary(
        areas,
        positions,
        cells,
        units,
        totals,
        sums / totals[:, None],
        grams / totals[:, None, None],
        linked,
        tuple(notes),
        reader.clusters,
    )
