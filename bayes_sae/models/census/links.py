"""Sampled units found in the census by an identifier, so that only the others are predicted."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError, listing
from bayes_sae.models.unit_level.identifiers import identifiers
from bayes_sae.tables.frames import name_rows


class Links:
    """The census row of each sampled unit. Several units may share a row that has a count."""

    def __init__(self, sample: pd.DataFrame, name: Any) -> None:
        self._name, labels = name, identifiers(sample, name, "link=")
        if (blank := np.asarray(pc.equal(labels, ""))).any():
            raise InputError(
                f"Column {name!r} (link=) is missing in the sample's {name_rows(blank)}. Give "
                "every sampled unit its identifier, or leave out link=."
            )
        self._wanted = pc.unique(labels)
        self._owners = np.asarray(pc.index_in(labels, self._wanted))
        self._sampled = np.bincount(self._owners)
        self._found = np.zeros(len(self._wanted), dtype=np.intp)
        self._areas, self._weights = np.zeros_like(self._found), np.ones(len(self._wanted))

    def remove(
        self, piece: pd.DataFrame, areas: IntArray, count: FloatArray, weight: FloatArray
    ) -> FloatArray:
        """The counts of a piece's rows without their sampled units."""
        places = pc.index_in(identifiers(piece, self._name, "link="), self._wanted).fill_null(-1)
        rows = np.flatnonzero(np.asarray(places) >= 0)
        found, left = np.asarray(places)[rows], count.copy()
        np.add.at(self._found, found, 1)
        self._areas[found], self._weights[found] = areas[rows], weight[rows]
        left[rows] -= self._sampled[found]
        self._refuse(found[left[rows] < 0], "names more sampled units than the census has with")
        return left

    def weights(self, areas: IntArray) -> FloatArray:
        """Each sampled unit's weight in the census, given the area that the sample puts it in."""
        self._refuse(np.flatnonzero(self._found == 0), "has no row in the census for")
        self._refuse(np.flatnonzero(self._found > 1), "has several rows in the census for")
        moved = np.unique(self._owners[self._areas[self._owners] != areas])
        self._refuse(moved, "gives different areas in the sample and in the census for")
        return self._weights[self._owners]

    def _refuse(self, wrong: IntArray, fault: str) -> None:
        if len(wrong):
            raise InputError(
                f"Column {self._name!r} (link=) {fault} "
                f"{listing(self._wanted.take(wrong).to_pylist())}. Each sampled unit must be one "
                "unit of the census, in its own area. Correct the identifiers, or leave out link=."
            )
