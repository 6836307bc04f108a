"""Simultaneous autoregressive effects: u = ρWu + ε, with Var ε = A·I.

W is the adjacency matrix with each row divided by its sum. With Ω = (I − ρW)′(I − ρW), G = A·Ω⁻¹.
Everything comes from solves with the sparse M = Ω + A·D⁻¹:

    K = M⁻¹Ω      KG = A·M⁻¹      V⁻¹ = D⁻¹K      |V| = |D|·|M|/|Ω|
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bayes_sae.core.arrays import FloatArray
from bayes_sae.graphs.graph import Graph
from bayes_sae.models.correlated.effects import Covariance, Derivatives
from bayes_sae.models.spatial.effects import MapEffects
from bayes_sae.numerics.banded import Band, Cholesky, Product


class Autoregression(MapEffects):
    variance_count = 1

    def __init__(self, graph: Graph, correlation: float | None) -> None:
        super().__init__(graph, correlation)
        identity, sums = sparse.eye_array(self.size), np.where(self.degrees > 0, self.degrees, 1)
        self.averaging = sparse.diags_array(1 / sums) @ self.adjacency
        averaging, self.average = self.averaging, Product(self.averaging, 1)
        #: Ω, with the weights 1, ρ and ρ².
        self.precision = Band(identity, -(averaging + averaging.T), averaging.T @ averaging)
        # W is similar to a symmetric matrix, whose band is half as wide as Ω's.
        self.roots = np.sqrt(sums)[:, None]
        scaling = sparse.diags_array(1 / np.sqrt(sums))
        self.symmetric = scaling @ self.adjacency @ scaling
        self.filter = Band(identity, -self.symmetric)
        self.cost = self.size * (self.precision.width + 1)

    def eigenvalues(self) -> FloatArray:
        """Those of W."""
        band = [
            np.pad(self.symmetric.diagonal(-lag), (0, lag)) for lag in range(self.filter.width + 1)
        ]
        return linalg.eigvals_banded(np.array(band), lower=True)

    def structured(self, dispersion: FloatArray) -> "Autoregressive":
        return Autoregressive(self, *self.split(dispersion))


class Autoregressive(Covariance):
    """``given_data`` factors M, ``prior`` factors Ω, and ``precision`` multiplies by Ω."""

    def __init__(
        self, effects: Autoregression, variances: FloatArray, correlation: FloatArray
    ) -> None:
        self._effects, self._variance = effects, variances[:, :, None]
        self._powers = correlation[:, None] ** np.arange(3)
        self._weights = effects.weights[:, None]

    @cached_property
    def given_data(self) -> Cholesky:
        effects = self._effects
        return effects.precision.factor(self._powers, self._variance[:, 0] * effects.weights)

    @cached_property
    def prior(self) -> Cholesky:
        return self._effects.precision.factor(self._powers)

    @cached_property
    def _filter(self) -> Cholesky:
        return self._effects.filter.factor(self._powers[:, :2])

    @cached_property
    def precision(self) -> Product:
        return self._effects.precision.product(self._powers)

    @cached_property
    def decline(self) -> Product:
        """−∂Ω/∂ρ."""
        return self._effects.precision.product(self._powers[:, [0, 0, 1]] * [0, -1, -2])

    @property
    def log_determinant(self) -> FloatArray:
        ratio = self.given_data.log_determinant - 2 * self._filter.log_determinant
        return ratio + self._effects.sampling_log_determinant

    def solve(self, vectors: FloatArray) -> FloatArray:
        return self._weights * self.given_data.solve(self.precision(vectors))

    def smooth(self, vectors: FloatArray) -> FloatArray:
        return self.remaining(self._weights * vectors)

    def error_weights(self, vectors: FloatArray) -> FloatArray:
        return self.precision(self.given_data.solve(vectors))

    def times(self, vectors: FloatArray) -> FloatArray:
        return self._variance * self.prior.solve(vectors)

    def remaining(self, vectors: FloatArray) -> FloatArray:
        return self._variance * self.given_data.solve(vectors)

    def remaining_variances(self) -> FloatArray:
        return self._variance[:, 0] * self.given_data.inverse_diagonal()

    def variances(self) -> FloatArray:
        return self._variance[:, 0] * self.prior.inverse_diagonal()

    def precisions(self) -> FloatArray:
        weights = self._effects.weights
        return weights * (1 - weights * self.remaining_variances())

    def derivatives(self, vectors: FloatArray, *, second: bool = False) -> Derivatives:
        spread = self.prior.solve(vectors)
        if self._effects.correlation is not None:
            return Derivatives([spread])
        decline = self.decline(spread)
        slope = self.prior.solve(decline)
        curvature = 2 * (decline * slope - self._effects.average(spread) ** 2) if second else None
        return Derivatives([spread, slope], curvature)

    def colour(self, noise: FloatArray) -> FloatArray:
        roots = self._effects.roots
        return np.sqrt(self._variance) * self._filter.solve(roots * noise[0]) / roots
