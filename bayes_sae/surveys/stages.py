"""The stages of a sample, as arrays: which clusters were drawn, from which groups."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Cells:
    """The pairs of two codes that occur among n items, so that nothing is rows × columns."""

    codes: IntArray  # (n,) each item's cell
    rows: IntArray  # (cells,) each cell's first code
    columns: IntArray  # (cells,) and its second

    @classmethod
    def of(cls, rows: IntArray, columns: IntArray) -> Self:
        width = int(columns.max(initial=0)) + 1
        # A hash table that starts small stays in the cache, as cells are far fewer than items.
        pairs, hint = rows.astype(np.int64) * width + columns, min(len(rows), 2**14) + 1
        codes, keys = pd.factorize(pairs, size_hint=hint)
        return cls(codes, *np.divmod(keys, width))

    def total(self, values: FloatArray | None = None) -> FloatArray:
        """The sum of ``values`` in each cell, or its number of items."""
        return add_up(self.codes, values, len(self.rows))


def add_up(codes: IntArray, values: FloatArray | BoolArray | None, count: int) -> FloatArray:
    """The sum of ``values`` under each of ``count`` codes, or the number of items."""
    return np.bincount(codes, values, minlength=count).astype(float, copy=False)


@dataclass(frozen=True)
class Stage:
    """One stage: PSUs drawn from strata, or secondary units drawn from PSUs."""

    clusters: IntArray | None  # (n,) each record's cluster; None if each record is one
    groups: IntArray  # (clusters,) the stratum or PSU that each cluster was drawn from
    drawn: FloatArray  # (groups,) clusters in the sample
    available: FloatArray  # (groups,) clusters in the population; inf if not given

    @property
    def fractions(self) -> FloatArray:
        return self.drawn / self.available

    @property
    def lonely(self) -> BoolArray:
        """The groups whose one sampled cluster cannot show how their clusters vary."""
        return (self.drawn == 1) & (self.available > 1)

    def record_groups(self) -> IntArray:
        """Each record's group, (n,)."""
        return self.groups if self.clusters is None else self.groups[self.clusters]

    def record_clusters(self) -> IntArray:
        """Each record's cluster, (n,)."""
        return np.arange(len(self.groups)) if self.clusters is None else self.clusters

    def among(self, kept: BoolArray) -> Self:
        """The stage as some records see it. The numbers drawn stay those of the whole sample."""
        if self.clusters is None:
            return replace(self, groups=self.groups[kept])
        return replace(self, clusters=self.clusters[kept])


@dataclass(frozen=True)
class Stages:
    """A design, as far as the variance needs it.

    The second stage is present only with its population counts: without them the variation
    between PSUs stands for both stages.
    """

    first: Stage
    second: Stage | None = None
    lonely_psu: str = "refuse"

    def among(self, kept: BoolArray) -> Self:
        second = None if self.second is None else self.second.among(kept)
        return replace(self, first=self.first.among(kept), second=second)

    def random_clusters(self) -> IntArray | None:
        """Each record's largest cluster that was drawn at random; None if that is the record.

        A PSU that is taken with certainty is in effect a stratum of its secondary units.
        """
        first = self.first
        certain = (first.fractions == 1) | (first.lonely & (self.lonely_psu == "certainty"))
        if self.second is None or not certain.any():
            return first.clusters
        certain = certain[first.record_groups()]
        inner = len(first.groups) + self.second.record_clusters()
        return np.where(certain, inner, first.record_clusters())
