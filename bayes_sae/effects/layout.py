"""What a term may know of a model's targets: their areas, times, neighbours and groups."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import IntArray
from bayes_sae.core.errors import InputError
from bayes_sae.graphs import Graph, read_neighbours
from bayes_sae.numerics.banded import narrow_order


class Layout:
    """The M targets of a model.

    Attributes:
        areas: (M,), each target's area, numbered from 0.
        labels: The areas' labels, in that order.
        column: Maps the name of a column to each target's value of it, numbered from 0.
        graph: The first map that a term read.
    """

    def __init__(
        self,
        targets: pd.Index,
        steps: IntArray | None,
        column: Callable[[Any], IntArray],
        area_column: Any,
    ) -> None:
        self.areas, self.labels = targets.get_level_values(0).factorize()
        self.column, self._steps, self._area_column = column, steps, area_column
        self.graph: Graph | None = None

    def steps(self, term: object) -> IntArray:
        """Each target's time, in whole steps from the first of all times: (M,)."""
        if self._steps is None:
            raise InputError(f"{term!r} is a series. Name the column of times with time= (--time).")
        return self._steps

    def map(self, neighbours: Any) -> tuple[IntArray, Any]:
        """Each target's level, (M,), and the sparse matrix of links between the levels.

        The levels are the areas, in an order that keeps neighbours close and components together.
        """
        graph = read_neighbours(neighbours, self.labels, self._area_column)
        self.graph = self.graph or graph
        order = narrow_order(graph.adjacency, graph.components)
        return np.argsort(order)[self.areas], graph.adjacency[order][:, order]
