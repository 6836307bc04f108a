"""Simultaneous autoregressive effects: u = ρWu + ε, so that Q = (I − ρW)′(I − ρW).

W is the matrix of neighbours with each row divided by its sum.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bayes_sae.core.arrays import FloatArray
from bayes_sae.effects.layout import Layout
from bayes_sae.effects.term import Shape, Term
from bayes_sae.numerics.banded import Band, Factor

_CORRELATION = Shape(
    "spatial_correlation",
    edges=(
        "neighbours look as unlike as they can be, which is usually chance when their variance is "
        "small, or else a sign of wrong neighbours",
        "the effects look like one smooth trend across the map, which a covariate such as the "
        "latitude might explain",
    ),
)


class SAR(Term):
    """Each area's effect leans towards the mean of its neighbours' (Pratesi and Salvati 2008).

    Its parameters are ``spatial_variance``, that of the innovations, and ``spatial_correlation``,
    which ``correlation`` fixes. ``neighbours`` has any form that ``SpatialFayHerriot`` takes.
    """

    variance = "spatial_variance"
    if_zero = "areas differ no more than the rest explains, and none borrows from its neighbours"

    def __init__(self, neighbours: Any, correlation: float | None = None) -> None:
        self.neighbours, self.shape = neighbours, _CORRELATION.held_at(correlation)

    def __repr__(self) -> str:
        return "SAR(neighbours)"

    def spell(self) -> str:
        return (
            "sar" if self.shape is None or self.shape.fixed is None else f"sar:{self.shape.fixed}"
        )

    def describe(self, names: Mapping[str, str]) -> str:
        return (
            "The area effects are a simultaneous autoregression on the mean of their neighbours; "
            f"the {names[self.variance]} is that of its innovations."
        )

    def lay_out(self, layout: Layout) -> None:
        (self.levels, links), self.neighbours = layout.map(self.neighbours), None
        identity, sums = sparse.eye_array(links.shape[0]), links.sum(axis=1)
        scaling = sparse.diags_array(1 / np.where(sums > 0, sums, 1))
        averaging = scaling @ links
        self.matrices = [identity, -(averaging + averaging.T), averaging.T @ averaging]
        self._roots = np.sqrt(scaling.diagonal())[:, None]
        # W is similar to a symmetric matrix, whose band is half as wide as Q's.
        self._filter = Band(identity, -scaling.sqrt() @ links @ scaling.sqrt())

    def weights(self, shape: Any) -> Sequence[Any]:
        return [1.0, shape, shape**2]

    def _filtering(self, shapes: FloatArray) -> Factor:
        return self._filter.factor(self.weight_table(shapes)[:, :2])

    def log_determinant(self, shapes: FloatArray) -> FloatArray:
        return 2 * self._filtering(shapes).log_determinant

    def draw(self, shapes: FloatArray, innovations: FloatArray) -> FloatArray:
        return self._roots * self._filtering(shapes).solve(innovations / self._roots)
