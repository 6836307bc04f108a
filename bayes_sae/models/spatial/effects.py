"""What the two structures on a map share."""

import numpy as np

from bayes_sae.graphs.graph import Graph
from bayes_sae.models.correlated.effects import Effects
from bayes_sae.numerics.banded import narrow_order


class MapEffects(Effects):
    """One block, whose cells are the areas in an order that keeps neighbours close.

    Attributes:
        adjacency: The graph's matrix, in that order.
        degrees: Its row sums.
        components: Each cell's component. They come one after another.
        weights: D⁻¹, (N,).
    """

    def __init__(self, graph: Graph, correlation: float | None) -> None:
        order = narrow_order(graph.adjacency, graph.components)
        super().__init__(np.argsort(order), len(order), correlation)
        self.adjacency = graph.adjacency[order][:, order]
        self.degrees, self.components = self.adjacency.sum(axis=1), graph.components[order]

    def _prepare(self) -> None:
        self.weights = 1 / self.known_variances
        self.sampling_log_determinant = -np.log(self.weights[self.observed]).sum()
