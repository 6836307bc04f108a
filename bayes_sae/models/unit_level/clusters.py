"""The sample's clusters within areas, and their survey weights.

A cluster that reaches into several areas counts as one cluster in each. Shapes use C for the
sampled clusters and m for the sampled areas.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError, listing
from bayes_sae.models.unit_level.grouping import Grouping
from bayes_sae.models.unit_level.identifiers import identifiers
from bayes_sae.models.unit_level.variants import is_set
from bayes_sae.surveys.survey import Survey
from bayes_sae.tables.frames import find_column, name_rows


def cluster_labels(frame: pd.DataFrame, columns: tuple[Hashable, ...]) -> np.ndarray:
    parts = [
        identifiers(frame, name, "cluster=").to_numpy(zero_copy_only=False) for name in columns
    ]
    if (blank := np.any([part == "" for part in parts], axis=0)).any():
        raise InputError(
            f"Column {listing(columns)} (cluster=) is missing in {name_rows(blank)}. Give every "
            "unit its cluster."
        )
    return parts[0] if len(parts) == 1 else parts[0] + ", " + parts[1]


def cluster_columns(
    given: Any, frame: pd.DataFrame, areas: IntArray, survey: Survey | None
) -> tuple[Hashable, ...]:
    """The columns that ``cluster=`` means: none, one, or the stratum where PSUs' labels repeat."""
    if not is_set(given):
        return ()
    if given is not True:
        return (find_column(frame, given, "cluster="),)
    if survey is None or not survey.columns.psu:
        raise InputError(
            "cluster=True means a survey's PSUs, but none are named. Pass a Survey with psu= "
            "(--psu), or give cluster= the name of a column."
        )
    psu, strata = survey.columns.psu[0], survey.columns.strata
    if strata is None:
        return (psu,)
    keys = pd.DataFrame({"area": areas, "psu": cluster_labels(frame, (psu,))})
    repeats = keys.assign(stratum=cluster_labels(frame, (strata,))).drop_duplicates()
    return (strata, psu) if repeats.duplicated(["area", "psu"]).any() else (psu,)


def effective_weights(weights: FloatArray, codes: IntArray) -> FloatArray:
    """Weights that add up to each group's effective size (Pfeffermann and others 1998).

    A weighted mean then has the variance of a plain mean of that many units.
    """
    return weights * (np.bincount(codes, weights) / np.bincount(codes, weights**2))[codes]


class Clusters:
    """The sample's clusters, in the order of their areas. With no ``columns``, each area is one.

    Attributes:
        codes: (n,), each unit's cluster.
        owners: (C,), each cluster's row of the data.
        unit_weights: (n,), effective within each cluster.
        weights: (C,), each cluster's mean survey weight, effective within each area.
        sizes, counts: (C,), each cluster's units, and the sum of their ``unit_weights``.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        columns: tuple[Hashable, ...],
        areas: IntArray,
        weights: FloatArray | None = None,
    ) -> None:
        self.columns = columns
        codes, labels = np.zeros_like(areas), np.array([""])
        if columns:
            codes, labels = pd.factorize(cluster_labels(frame, columns), sort=True)
        keys, self.codes = np.unique(areas * len(labels) + codes, return_inverse=True)
        self.owners, self.labels = keys // len(labels), labels[keys % len(labels)]
        self.starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        self._places = np.arange(len(keys)) - self.starts[self.owners]
        self.grouping = Grouping(self.codes, len(keys))
        self.sizes = self.grouping.sizes
        weights = np.ones(len(areas)) if weights is None else weights
        self.unit_weights = effective_weights(weights, self.codes)
        self.weights = effective_weights(self.grouping.total(weights) / self.sizes, self.owners)
        self.counts = self.grouping.total(self.unit_weights)
        if columns:
            self._check()

    def _check(self) -> None:
        if len(self) == len(self.starts):
            fault = "Every sampled area has one cluster, so their effects are the areas' own"
        elif len(self) == len(self.codes):
            fault = "Every cluster has one sampled unit, so their effects are the units' errors"
        else:
            return
        raise InputError(
            f"{fault}. Check the column {listing(self.columns)}, or leave out cluster=."
        )

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def weighted(self) -> bool:
        return not np.allclose(np.append(self.weights, self.unit_weights), 1, rtol=1e-9)

    @property
    def most(self) -> int:
        """The largest number in one area."""
        return int(self._places.max()) + 1

    def total(self, values: FloatArray) -> FloatArray:
        """(..., C) to (..., m)."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def pack(self, values: FloatArray) -> FloatArray:
        """(R, C) as part of a data set, (R, m, ``most``)."""
        packed = np.zeros((len(values), len(self.starts), self.most))
        packed[:, self.owners, self._places] = values
        return packed

    def unpack(self, packed: FloatArray) -> FloatArray:
        return packed[:, self.owners, self._places]
