"""Independent effects, of areas or of any groups of targets."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bayes_sae.effects.layout import Layout
from bayes_sae.effects.term import Term


class Independent(Term):
    """One effect for each area, or for each value of the column ``by``.

    Its parameter is ``area_variance``, or for ``by="region"`` ``region_variance``.
    """

    def __init__(self, by: Any = None) -> None:
        self.by = by
        self._unit = "area" if by is None else re.sub(r"\W+", "_", str(by)).strip("_")
        self.variance = f"{self._unit}_variance"
        self.if_zero = f"one {self._unit} differs from another no more than the rest explains"

    def __repr__(self) -> str:
        return "Independent()" if self.by is None else f"Independent(by={self.by!r})"

    def spell(self) -> str:
        return "independent" if self.by is None else f"independent:{self.by}"

    def describe(self, names: Mapping[str, str]) -> str:
        return f"Each {self._unit} has an independent effect, with the {names[self.variance]}."

    def lay_out(self, layout: Layout) -> None:
        groups = layout.areas if self.by is None else layout.column(self.by)
        # Numbering the groups by area keeps those of one area together.
        first = np.full(groups.max() + 1, len(groups))
        np.minimum.at(first, groups, layout.areas)
        self.levels = np.argsort(np.argsort(first, kind="stable"))[groups]
        self.matrices = [sparse.eye_array(len(first))]

    def pymc(self, graph: Any, name: str, sd: Any, shape: Any) -> Any:
        return graph.pm.Normal(name, 0, sd, shape=self.size)
