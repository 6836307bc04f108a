"""BYM2 effects (Riebler and others 2016): an independent field plus an intrinsic one.

The intrinsic field's covariance is the pseudo-inverse of the graph's Laplacian, scaled so that its
diagonal has a geometric mean of 1 in each component. An island's variance is 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayes_sae.effects.independent import Independent
from bayes_sae.effects.layout import Layout
from bayes_sae.effects.term import Shape, Term
from bayes_sae.numerics.banded import Band, Factor, SumToZero


class BYM2(Term):
    """Area effects of which a share follows the map, and the rest is each area's own.

    Its parameters are ``spatial_variance`` and ``spatial_share``. ``neighbours`` has any form that
    ``SpatialFayHerriot`` takes.
    """

    variance = "spatial_variance"
    share = Shape(
        "spatial_share",
        0,
        1,
        edges=(
            "neighbours are no more alike than the covariates explain, so the map is not used",
            "all the variation between areas follows the map, and none is an area's own, so an "
            "area that differs from its neighbours is smoothed hard",
        ),
    )
    if_zero = "areas differ no more than the rest explains, and none borrows from its neighbours"
    intrinsic = True

    def __init__(self, neighbours: Any) -> None:
        self.neighbours = neighbours

    def __repr__(self) -> str:
        return "BYM2(neighbours)"

    def spell(self) -> str:
        return "bym2"

    def describe(self, names: Mapping[str, str]) -> str:
        return (
            f"The area effects are BYM2: the spatial share of the {names[self.variance]} follows "
            "the map, and the rest is independent."
        )

    def fields(self, layout: Layout) -> list[Term]:
        return [*Independent().fields(layout), *super().fields(layout)]

    def lay_out(self, layout: Layout) -> None:
        (self.levels, links), self.neighbours = layout.map(self.neighbours), None
        degrees, labels = links.sum(axis=1), csgraph.connected_components(links)[1]
        first = np.diff(labels, prepend=-1) != 0
        self._components, self._linked = first.cumsum() - 1, degrees > 0
        # Adding 1 at the first area of each component makes the Laplacian positive definite.
        laplacian, anchors = sparse.diags_array(degrees) - links, sparse.diags_array(1.0 * first)
        unscaled = self.constrained(Band(laplacian + anchors).factor(np.ones((1, 1))))
        logs = np.bincount(self._components, np.log(unscaled.inverse_diagonal()[0]))
        scales = np.exp(logs / np.bincount(self._components))[self._components]
        self.matrices = [sparse.diags_array(scales) @ laplacian + anchors]

    def constrained(self, factor: Factor) -> Factor:
        return SumToZero(factor, self._components, self._linked)

    def pymc(self, graph: Any, name: str, sd: Any, shape: Any) -> Any:
        """The intrinsic autoregression, less its mean in each component."""
        field = graph.markov_field(name, self, sd, shape)
        components = graph.data(f"{name}_component", self._components)
        shares = self._linked / np.bincount(self._components)[self._components]
        summands = graph.data(f"{name}_share_of_component", shares) * field
        means = graph.pt.zeros_like(field)[components].inc(summands)[components]
        if graph.tuned:
            # The model ignores the mean, so a density on it can replace that on the first area's
            # effect, near which chains would mix slowly.
            first = self._linked & (np.diff(self._components, prepend=-1) > 0)
            pinned = graph.data(f"{name}_first", 1.0 * first) * field**2
            graph.pm.Potential(f"{name}_mean", (pinned - means**2).sum() / (2 * sd**2))
        return field - means
