"""Generalised least squares where each of a areas has a block of k correlated estimates.

An area's estimates are y = Xβ + u + e, where u has covariance G and e has D. With V = G + D over
the estimates that it has, W is V⁻¹ with zeros for the others, and K = I − GW. Given y, the
targets Xβ + u have mean Xβ + GW(y − Xβ) and covariance KG. A leading axis of n holds data sets, or
values of G.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, inverse


def times(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Each matrix times its vector."""
    return sum(matrices[..., j] * vectors[..., j, None] for j in range(vectors.shape[-1]))  # type: ignore[return-value]


def diagonal(matrices: FloatArray) -> FloatArray:
    return np.einsum("...jj->...j", matrices)


def root(covariances: FloatArray) -> FloatArray:
    """Cholesky factors of covariances that may be singular."""
    rest, factor = covariances.copy(), np.zeros(covariances.shape)
    for j in range(rest.shape[-1]):
        pivot = rest[..., j, j, None]
        scale = np.sqrt(np.where(pivot > 1e-12 * covariances[..., j, j, None], pivot, np.inf))
        factor[..., j:, j] = rest[..., j:, j] / scale
        rest -= factor[..., :, j, None] * factor[..., None, :, j]
    return factor


def _invert(matrices: FloatArray, observed: BoolArray) -> tuple[FloatArray, FloatArray]:
    """The inverse of each matrix's observed part, and its log determinant.

    The sweep runs over all areas at once, which is many times faster than LAPACK at these sizes.
    """
    shape = np.broadcast_shapes(matrices.shape[:-2], observed.shape[:-1])
    size, logs = matrices.shape[-1], np.zeros(shape)
    seen = np.moveaxis(np.broadcast_to(observed, (*shape, size)), -1, 0)
    swept = np.moveaxis(np.broadcast_to(matrices, (*shape, size, size)), (-2, -1), (0, 1))
    swept = np.multiply(swept, seen & seen[:, None], order="C")
    for j in range(size):
        pivot = np.where(seen[j], swept[j, j], 1)
        logs += np.log(pivot)
        row = swept[j] / pivot
        swept -= row[:, None] * swept[j].copy()
        swept[j], swept[:, j], swept[j, j] = row, row, -(seen[j] / pivot)
    return np.negative(np.moveaxis(swept, (0, 1), (-2, -1)), order="C"), logs


@dataclass(frozen=True)
class Blocks:
    """What is known of each area before any fit."""

    design: FloatArray  # (a, k, p): X
    sampling: FloatArray  # (a, k, k): D, with 0 for an estimate that is not observed
    observed: BoolArray  # (a, k); or (n, a, k) where each fit leaves some out
    finite: FloatArray  # (a, k): what a finite population adds to the diagonal of G

    def part(self, areas: slice) -> Self:
        return type(self)(*(values[areas] for values in vars(self).values()))

    def keeping(self, observed: BoolArray) -> Self:
        return replace(self, observed=observed)

    def means(self, coefficients: FloatArray) -> FloatArray:
        """Xβ, (n, a, k)."""
        return np.tensordot(coefficients, self.design, (1, 2))

    def determined(self) -> BoolArray:
        """Whether the observed estimates fix the coefficients, whose basis is orthonormal."""
        rows = (self.design * self.observed[..., None]).reshape(
            *self.observed.shape[:-2], -1, self.design.shape[2]
        )
        return np.linalg.eigvalsh(rows.mT @ rows)[..., 0] > 1e-10

    def given(self, covariance: FloatArray) -> "Given":
        """At n values of the effects' covariance, (n, k, k), or one for each area, (n, a, k, k)."""
        effects = covariance[:, None] if covariance.ndim == 3 else covariance
        if self.finite.any():
            effects = effects + self.finite[:, :, None] * np.eye(self.finite.shape[1])
        return Given(self, effects, *_invert(effects + self.sampling, self.observed))


@dataclass(frozen=True)
class Given:
    """The blocks at n values of G."""

    blocks: Blocks
    effects: FloatArray  # (n, a or 1, k, k): G
    precision: FloatArray  # (n, a, k, k): W
    log_determinants: FloatArray  # (n, a)

    @cached_property
    def shrinkage(self) -> FloatArray:
        """K."""
        return np.eye(self.effects.shape[-1]) - self.effects @ self.precision

    @cached_property
    def remaining(self) -> FloatArray:
        """KG, with no variance left below 0 by rounding."""
        covariance = self.shrinkage @ self.effects
        np.abs(diagonal(covariance), out=diagonal(covariance))
        return covariance

    def predict(self, responses: FloatArray, means: FloatArray) -> FloatArray:
        return means + times(self.effects, times(self.precision, responses - means))

    def log_densities(self, residuals: FloatArray) -> FloatArray:
        """Each area's, (n, a)."""
        squares = (residuals * times(self.precision, residuals)).sum(axis=2)
        constant = self.blocks.observed.sum(axis=-1) * np.log(2 * np.pi)
        return -(constant + self.log_determinants + squares) / 2


class Regression:
    """The coefficients of n data sets, (n or 1, a, k), at their G.

    Attributes:
        weighted: WX, (n, a, k, p).
        root: (n, p, p), whose product with its transpose is the coefficients' covariance.
        scores: W(y − Xβ), (n, a, k).
    """

    def __init__(self, given: Given, responses: FloatArray) -> None:
        self.given, design = given, given.blocks.design
        self.weighted = given.precision @ design
        flat = self.weighted.reshape(len(self.weighted), -1, design.shape[2])
        factor = root(design.reshape(flat.shape[1:]).T @ flat)
        pivots = diagonal(factor)
        pivots[~(pivots > 0)] = np.nan  # a view, so that a singular fit is NaN throughout
        self.root = inverse(factor).mT
        moments = responses.reshape(len(responses), 1, -1) @ flat
        self.coefficients = (moments @ self.root @ self.root.mT)[:, 0]
        self._residuals = responses - given.blocks.means(self.coefficients)
        self.scores = times(given.precision, self._residuals)
        self._log_information = 2 * np.log(pivots).sum(axis=1)

    def log_likelihood(self, *, restricted: bool) -> FloatArray:
        """The profile or restricted log-likelihood of G, without constants: (n,)."""
        squares = (self._residuals * self.scores).sum(axis=(1, 2))
        logs = self.given.log_determinants.sum(axis=1) + restricted * self._log_information
        return -(logs + squares) / 2


def loadings(given: Given, coefficient_root: FloatArray) -> FloatArray:
    """How the coefficients' error reaches each target: KX times their root, (n, a, k, p)."""
    moved = given.shrinkage @ given.blocks.design
    flat = moved.reshape(len(moved), -1, moved.shape[3]) @ coefficient_root
    return flat.reshape(moved.shape)
