"""Cholesky factors of matrices that are sparse on a graph, for many parameter values at once.

In a good order of the areas such a matrix is banded, and a map of m areas has a band about √m
wide. A stack of R banded matrices is itself one banded matrix, so one call of LAPACK factors all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from bayes_sae.core.arrays import FloatArray, IntArray

#: LAPACK solves column by column. Beyond this many, products of dense panels are faster.
_FEW_COLUMNS = 12
_PANEL_HEIGHTS = (24, 48)
_ROUNDS = 25


def _along_the_map(adjacency: Any, components: IntArray, place: FloatArray) -> FloatArray:
    """Relax ``place`` to each component's Fiedler vector, by inverse iteration."""
    degrees = adjacency.sum(axis=1) + 1e-9
    factor = splu((sparse.diags_array(degrees * (1 + 1e-6)) - adjacency).tocsc())
    for _ in range(_ROUNDS):
        means = np.bincount(components, degrees * place) / np.bincount(components, degrees)
        place = factor.solve(degrees * (place - means[components]))
        place /= np.sqrt(np.bincount(components, place**2) + 1e-300)[components]
    return place


def narrow_order(adjacency: Any, components: IntArray) -> IntArray:
    """An order that keeps neighbours close together, one component after another.

    Reverse Cuthill-McKee spreads outwards from a corner, and the Fiedler vector sweeps along a
    map's long axis. In each, the areas then move again and again to midway between their first
    and last neighbours. The narrowest result is kept.
    """
    linked = sparse.csr_array((adjacency != 0) + sparse.eye_array(len(components)))
    outwards = np.argsort(csgraph.reverse_cuthill_mckee(sparse.csr_matrix(adjacency), True))
    narrowest, best = np.inf, outwards
    for place in (
        outwards,
        _along_the_map((adjacency != 0) * 1.0, components, outwards.astype(float)),
    ):
        order = np.lexsort((place, components))
        for _ in range(_ROUNDS):
            rank = np.argsort(order)
            first, last = (
                end.reduceat(rank[linked.indices], linked.indptr[:-1])
                for end in (np.minimum, np.maximum)
            )
            reach = np.zeros_like(rank)
            np.maximum.at(reach, first, last)
            widths = np.maximum.accumulate(reach) - np.arange(len(rank))
            # A factorisation's cost follows the widest column, and a solve's the average one.
            if (width := widths.max() + 2 * widths.mean()) < narrowest:
                narrowest, best = width, order
            order = np.lexsort((rank, first + last, components))
    return best


def _stacked(
    apply: Callable[[FloatArray], FloatArray], count: int, right: FloatArray
) -> FloatArray:
    """Apply ``count`` stacked matrices. If there is one for many rows, they become its columns."""
    rows, size, columns = right.shape
    if count == 1 and rows > 1:
        side_by_side = apply(right.transpose(1, 0, 2).reshape(size, -1))
        return side_by_side.reshape(size, rows, columns).transpose(1, 0, 2)
    stack = np.broadcast_to(right, (count, size, columns)).reshape(-1, columns)
    return apply(stack).reshape(count, size, columns)


@dataclass(frozen=True)
class Product:
    """Multiplies arrays of shape (R or 1, m, columns) by R sparse matrices."""

    blocks: Any  # the matrices, along one diagonal
    count: int

    def __call__(self, right: FloatArray) -> FloatArray:
        return _stacked(self.blocks.dot, self.count, right)

    def within(self, rows: slice) -> "Product":
        """The product of vectors that are 0 outside ``rows``, on those rows."""
        size = self.blocks.shape[0] // self.count
        if rows.stop - rows.start == size:
            return self
        if self.count == 1:
            return Product(self.blocks[rows, rows], 1)
        kept = (size * np.arange(self.count)[:, None] + np.arange(size)[rows]).ravel()
        return Product(self.blocks[kept][:, kept], self.count)


class Band:
    """Weighted sums of some fixed symmetric sparse matrices."""

    def __init__(self, *matrices: Any) -> None:
        self.size = matrices[0].shape[0]
        identity = sparse.eye_array(self.size)
        self._pattern = sparse.csr_array(sum(abs(item) for item in matrices) + identity)
        rows, columns = self._pattern.tocoo().coords
        self.width = int((rows - columns).max())
        self._values = np.array([sparse.csr_array(item)[rows, columns] for item in matrices])
        lower = rows >= columns
        self._lower = self._values[:, lower]
        self._places = (columns * np.intp(self.width) + rows)[lower]
        last = np.zeros(self.size, dtype=np.intp)
        np.maximum.at(last, columns, rows)
        #: One past the last row that each column of the factor can fill.
        self.ends = np.maximum.accumulate(last) + 1

    def product(self, weights: FloatArray) -> Product:
        count, pattern = len(weights), self._pattern
        rows = np.arange(count, dtype=np.int32)[:, None]
        starts = np.append(pattern.indptr[:-1] + rows * pattern.nnz, np.int32(count * pattern.nnz))
        parts = ((weights @ self._values).ravel(), (pattern.indices + rows * self.size).ravel())
        return Product(sparse.csr_array((*parts, starts), (count * self.size,) * 2), count)

    def factor(self, weights: FloatArray, diagonal: FloatArray | float = 0.0) -> "Cholesky":
        """Factor each positive definite Σ weights[r, j]·matrices[j] + diag(diagonal[r])."""
        band = np.zeros((len(weights), self.size, self.width + 1))
        band.reshape(len(weights), -1)[:, self._places] = weights @ self._lower
        band[:, :, 0] += diagonal
        factor, failed = lapack.dpbtrf(band.reshape(-1, self.width + 1).T, 1, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("A matrix on the graph is not positive definite.")
        return Cholesky(factor.T.reshape(band.shape), self.ends)


class Cholesky:
    """R matrices LL′ of order m. Right-hand sides have shape (R or 1, m, columns)."""

    def __init__(self, band: FloatArray, ends: IntArray) -> None:
        self._band, self._ends = band, ends  # band[r, j, i] is L[j + i, j]

    @property
    def log_determinant(self) -> FloatArray:
        return 2 * np.log(self._band[:, :, 0]).sum(axis=1)

    def _by_lapack(self, routine: Any, right: FloatArray, **options: Any) -> FloatArray:
        band = self._band.reshape(-1, self._band.shape[2]).T
        return _stacked(lambda stack: routine(band, stack, **options)[0], len(self._band), right)

    def colour(self, noise: FloatArray) -> FloatArray:
        """Turn white noise into noise whose covariance is the matrix's inverse."""
        return self._by_lapack(lapack.dtbtrs, noise, uplo="L", trans="T")

    @cached_property
    def _panels(self) -> list[tuple[int, int, int, FloatArray]]:
        """The matrix as U′ΔU, with U unit block triangular and Δ block diagonal.

        For the rows from ``start`` to ``stop``, which reach the column ``end``, a panel holds
        their block of Δ⁻¹ and then the rest of their rows of −U.
        """
        count, size, width = self._band.shape
        height = min(int(np.clip(width // 3, *_PANEL_HEIGHTS)), size)
        number = -(-size // height)
        # Reading rows back with one element fewer than they were written with shears them.
        wide = np.zeros((count, number * height, height + width))
        wide[:, :size, :width], wide[:, size:, 0] = self._band, 1
        rows = wide.reshape(count, number, -1)[:, :, :-height].reshape(count, number, height, -1)
        root = np.linalg.inv(rows[..., :height])
        panels = np.concatenate([root @ root.mT, -root @ rows[..., height:]], axis=3)
        found = []
        for index, start in enumerate(range(0, size, height)):
            stop = min(start + height, size)
            end = int(self._ends[stop - 1])
            found.append((start, stop, end, panels[:, index, : stop - start, : end - start]))
        return found

    def solve(self, right: FloatArray) -> FloatArray:
        if right.shape[2] * max(len(right) // len(self._band), 1) <= _FEW_COLUMNS:
            return self._by_lapack(lapack.dpbtrs, right, lower=1)
        return self.solve_within(slice(0, self._band.shape[1]), right)

    def around(self, rows: slice, margin: int) -> slice:
        """The whole panels that hold ``rows`` and ``margin`` more on each side."""
        size, height = self._band.shape[1], self._panels[0][1]
        start = max(rows.start - margin, 0) // height * height
        return slice(start, min(-(-(rows.stop + margin) // height) * height, size))

    def solve_within(self, rows: slice, right: FloatArray) -> FloatArray:
        """Some whole panels' rows of the solution, from those of a right side that is 0 elsewhere.

        The later rows of the solution are taken as 0, so it must have died away by then.
        """
        count, first, size = len(self._band), rows.start, rows.stop - rows.start
        panels = [
            (start - first, stop - first, min(end - first, size), panel[:, :, : rows.stop - start])
            for start, stop, end, panel in self._panels
            if first <= start < rows.stop
        ]

        def by_panels(stack: FloatArray) -> FloatArray:
            work = np.array(stack, order="C").reshape(count, size, -1)
            for start, stop, end, panel in panels:
                work[:, stop:end] += panel[:, :, stop - start :].mT @ work[:, start:stop]
            for start, stop, end, panel in reversed(panels):
                work[:, start:stop] = panel @ work[:, start:end]
            return work

        return _stacked(by_panels, count, right)

    def inverse_diagonal(self) -> FloatArray:
        """The diagonal of the inverse, (R, m), by Takahashi's recursion within the band."""
        diagonal = np.empty(self._band.shape[:2])
        window = np.empty((len(diagonal), 0, 0))
        for start, stop, end, panel in reversed(self._panels):
            own, link = np.split(panel, [stop - start], axis=2)
            later = window[:, : end - stop, : end - stop]
            cross = link @ later
            own = own + cross @ link.mT
            window = np.block([[own, cross], [cross.mT, later]])
            diagonal[:, start:stop] = np.einsum("rii->ri", own)
        return diagonal
