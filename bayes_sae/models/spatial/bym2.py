"""BYM2 effects (Riebler and others 2016): G = a·I + b·R, an independent part and a smooth one.

R is the pseudo-inverse of the graph's Laplacian L, scaled so that its diagonal has a geometric mean
of 1 in each component; an island has R = 1. With w = 1/(D + a), and S the inverse of L + b·diag(w)
among the vectors that sum to 0 in each component,

    K = (I − a·w)(I − b·Sw)      V⁻¹ = w − b·wSw      KG = a(1 − a·w) + b(1 − a·w)S(1 − a·w)
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_sae.core.arrays import FloatArray
from bayes_sae.graphs.graph import Graph
from bayes_sae.models.correlated.effects import Covariance, Derivatives
from bayes_sae.models.spatial.effects import MapEffects
from bayes_sae.numerics.banded import Band


class Convolution(MapEffects):
    """The dispersion is (a, b), in which G is linear."""

    variance_count = 2

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph, correlation=0.0)
        self._starts = np.flatnonzero(np.diff(self.components, prepend=-1))
        self.counts = np.bincount(self.components)
        self.linked = (self.degrees > 0).astype(float)[None, :, None]
        #: One cell of each component. Tying it to 0 makes the Laplacian positive definite.
        self.anchors = np.zeros_like(self.linked)
        self.anchors[0, self._starts] = self.linked[0, self._starts]
        self._scale(np.ones(self.size))
        logs = self.totals(np.log(self.structure.diagonal())[:, :, None])[0, :, 0]
        self._scale(np.exp(logs / self.counts[self.components]))
        self.structure_variances = self.structure.diagonal()
        self.cost = self.size * (self.band.width + 4)

    def _scale(self, scales: FloatArray) -> None:
        laplacian = sparse.diags_array(self.degrees) - self.adjacency
        islands = sparse.diags_array(1 - self.linked[0, :, 0])
        self.laplacian = sparse.diags_array(scales) @ laplacian + islands
        self.band = Band(self.laplacian + sparse.diags_array(self.anchors[0, :, 0]))
        #: R.
        self.structure = _Constrained(self, np.zeros((1, self.size)))

    def totals(self, vectors: FloatArray) -> FloatArray:
        """Each cell's sum over its component."""
        return np.add.reduceat(vectors, self._starts, axis=1)[:, self.components]

    def structured(self, dispersion: FloatArray) -> "_Covariance":
        return _Covariance(self, dispersion)


class _Constrained:
    """The inverse of L + diag(extra) among the vectors that sum to 0 in each component.

    It is the anchored matrix's inverse, with one correction of rank 1 in each component for the
    constraint and one that takes the anchor out again.
    """

    def __init__(self, effects: Convolution, extra: FloatArray) -> None:
        self._totals, linked, anchors = effects.totals, effects.linked, effects.anchors
        self.factor = effects.band.factor(np.ones((len(extra), 1)), extra)
        level, pinned = np.split(self.factor.solve(np.dstack([linked, anchors])), 2, axis=2)
        mass = self._totals(level) + 1 - linked
        pinned = pinned - level * self._totals(pinned) / mass
        slack = 1 - self._totals(anchors * pinned)
        self._removed, self._restored = level / np.sqrt(mass), pinned / np.sqrt(slack)
        #: Up to a constant.
        self.log_determinant = self.factor.log_determinant + (anchors * np.log(mass * slack)).sum(
            axis=(1, 2)
        )

    def solve(self, vectors: FloatArray) -> FloatArray:
        solved = self.factor.solve(vectors) - self._removed * self._totals(self._removed * vectors)
        return solved + self._restored * self._totals(self._restored * vectors)

    def diagonal(self) -> FloatArray:
        return self.factor.inverse_diagonal() + (self._restored**2 - self._removed**2)[:, :, 0]


class _Covariance(Covariance):
    def __init__(self, effects: Convolution, dispersion: FloatArray) -> None:
        self._effects = effects
        self._independent, self._smooth = dispersion.T[:, :, None, None]
        #: 1 − a·w, and w.
        self._kept = 1 / (1 + self._independent * effects.weights[:, None])
        self._weights = self._kept * effects.weights[:, None]

    @cached_property
    def _given_data(self) -> _Constrained:
        return _Constrained(self._effects, (self._smooth * self._weights)[:, :, 0])

    def _smooth_part(self, vectors: FloatArray) -> FloatArray:
        return self._smooth * self._given_data.solve(vectors)

    @property
    def log_determinant(self) -> FloatArray:
        effects = self._effects
        ratio = self._given_data.log_determinant - effects.structure.log_determinant
        return ratio - np.log(self._kept).sum(axis=(1, 2)) + effects.sampling_log_determinant

    def solve(self, vectors: FloatArray) -> FloatArray:
        return self._weights * (vectors - self._smooth_part(self._weights * vectors))

    def smooth(self, vectors: FloatArray) -> FloatArray:
        weighted = self._weights * vectors
        return self._independent * weighted + self._kept * self._smooth_part(weighted)

    def error_weights(self, vectors: FloatArray) -> FloatArray:
        kept = self._kept * vectors
        return kept - self._weights * self._smooth_part(kept)

    def times(self, vectors: FloatArray) -> FloatArray:
        return self._independent * vectors + self._smooth * self._effects.structure.solve(vectors)

    def remaining(self, vectors: FloatArray) -> FloatArray:
        return self._kept * (self._independent * vectors + self._smooth_part(self._kept * vectors))

    @cached_property
    def _smooth_variances(self) -> FloatArray:
        return self._smooth * self._given_data.diagonal()[:, :, None]

    def remaining_variances(self) -> FloatArray:
        return (self._kept * (self._independent + self._kept * self._smooth_variances))[:, :, 0]

    def variances(self) -> FloatArray:
        return self._independent[:, 0] + self._smooth[:, 0] * self._effects.structure_variances

    def precisions(self) -> FloatArray:
        return (self._weights * (1 - self._weights * self._smooth_variances))[:, :, 0]

    def derivatives(self, vectors: FloatArray, *, second: bool = False) -> Derivatives:
        return Derivatives([vectors, self._effects.structure.solve(vectors)])

    def colour(self, noise: FloatArray) -> FloatArray:
        effects = self._effects
        smooth = effects.structure.factor.colour(noise[1])
        means = effects.totals(effects.linked * smooth) / effects.counts[effects.components, None]
        return np.sqrt(self._independent) * noise[0] + np.sqrt(self._smooth) * (smooth - means)
