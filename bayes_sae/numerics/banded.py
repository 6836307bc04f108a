"""Cholesky factors of matrices that are sparse on a graph, for many parameter values at once.

In a good order of the areas such a matrix is banded, and a map of m areas has a band about √m
wide. A stack of R banded matrices is itself one banded matrix, so one call of LAPACK factors all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray

#: LAPACK solves column by column. Beyond this many, products of dense panels are faster.
_FEW_COLUMNS = 12
_HALF_HEIGHTS = (12, 24)
#: Up to this width, single rows of many blocks are faster than panels.
_NARROW = 8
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
        return side_by_side.reshape(-1, rows, columns).transpose(1, 0, 2)
    if rows < count:
        right = right.repeat(count, axis=0)
    return apply(right.reshape(-1, columns)).reshape(count, -1, columns)


@dataclass(frozen=True)
class Product:
    """Multiplies arrays of shape (R or 1, m, columns) by R sparse matrices."""

    blocks: Any  # the matrices, along one diagonal
    count: int

    @classmethod
    def of(cls, values: FloatArray, columns: IntArray, starts: IntArray, width: int) -> "Product":
        """From each matrix's ``values``, (R, entries), in one compressed sparse row pattern."""
        count, entries = values.shape
        rows = np.arange(count, dtype=np.int32)[:, None]
        pointers = np.append(starts[:-1] + rows * entries, np.int32(count * entries))
        parts = (values.ravel(), (columns + rows * width).ravel(), pointers)
        return cls(sparse.csr_array(parts, (len(pointers) - 1, count * width)), count)

    def __call__(self, right: FloatArray) -> FloatArray:
        return _stacked(self.blocks.dot, self.count, right)

    @cached_property
    def transposed(self) -> "Product":
        return Product(self.blocks.T, self.count)


class Band:
    """Weighted sums of some fixed symmetric sparse matrices, plus some further entries.

    Those lie on the diagonal, or else at the places ``further``: rows, and columns no later.
    """

    def __init__(self, *matrices: Any, further: tuple[IntArray, IntArray] | None = None) -> None:
        self.size = matrices[0].shape[0]
        identity = sparse.eye_array(self.size)
        self.pattern = sparse.csr_array(sum(abs(item) for item in matrices) + identity)
        rows, columns = self.pattern.tocoo().coords
        #: Each matrix's entries, in the order of the pattern's.
        self.values = np.array([sparse.csr_array(item)[rows, columns] for item in matrices])
        last = np.zeros(self.size, dtype=np.intp)
        np.maximum.at(last, columns, rows)
        if further is not None:
            np.maximum.at(last, further[1], further[0])
        self.width = int((last - np.arange(self.size)).max())
        #: One past the last row that each column of the factor can fill.
        self.ends = np.maximum.accumulate(last) + 1
        lower = rows >= columns
        self._lower = self.values[:, lower]
        self._places = (columns * np.intp(self.width) + rows)[lower]
        self._further: Any = slice(None, None, self.width + 1)
        if further is not None:
            self._further = further[1] * self.width + further[0]

    def product(self, weights: FloatArray) -> Product:
        pattern = self.pattern
        return Product.of(weights @ self.values, pattern.indices, pattern.indptr, self.size)

    def factor(self, weights: FloatArray, further: FloatArray | None = None) -> "Factor":
        """Factor each Σ weights[r, j]·matrices[j] plus the entries further[r].

        One that is not positive definite has a log determinant of NaN, and harms no other.
        """
        count = len(weights) if further is None else max(len(weights), len(further))
        failed = np.zeros(count, dtype=bool)
        while True:
            entries = weights @ self._lower
            if self.width:
                band = np.zeros((count, self.size * (self.width + 1)))
                band[:, self._places] = entries
            else:
                band = entries.repeat(count // len(weights), axis=0)
            if further is not None:
                band[:, self._further] += further
            stack = band.reshape(count, self.size, -1)
            failed |= ~np.isfinite(stack[:, :, 0].sum(axis=1))
            stack[failed] = np.eye(1, self.width + 1)
            factor = Cholesky(stack, self.ends) if self.width > 1 else Tridiagonal(stack)
            if not factor.failed_at:
                factor.log_determinant[failed] = np.nan
                return factor
            failed[(factor.failed_at - 1) // self.size] = True


class Factor(Protocol):
    """R positive definite matrices of order m. Right-hand sides have shape (R or 1, m, columns)."""

    log_determinant: FloatArray  # (R,)

    def solve(self, right: FloatArray) -> FloatArray: ...

    def colour(self, noise: FloatArray) -> FloatArray:
        """Turn white noise into noise whose covariance is the matrix's inverse."""

    def inverse_diagonal(self, offset: int = 0) -> FloatArray:
        """The inverse's entries (i, i), or with an offset of 1 (i, i + 1) for even i: (R, m)."""


class Tridiagonal:
    """LΔL′ with L unit bidiagonal, or the identity, for which LAPACK has faster routines."""

    def __init__(self, band: FloatArray) -> None:
        self._shape, self._pivots, self._links = band.shape[:2], band[:, :, 0].ravel(), None
        if band.shape[2] == 1:
            self.failed_at = 0 if self._pivots.min() > 0 else int(self._pivots.argmin()) + 1
        else:
            links = band[:, :, 1].ravel()[:-1]
            self._pivots, self._links, self.failed_at = lapack.dpttrf(self._pivots, links)
        if not self.failed_at:
            self.log_determinant = np.log(self._pivots).reshape(self._shape).sum(axis=1)

    def _backwards(self, links: FloatArray, right: FloatArray) -> FloatArray:
        """The solution of x[i] + links[i]·x[i + 1] = right[i]."""
        band = np.ones((2, len(links) + 1), order="F")
        band[0, 1:] = links
        return _stacked(lambda x: lapack.dtbtrs(band, x, diag="U")[0], self._shape[0], right)

    def solve(self, right: FloatArray) -> FloatArray:
        if self._links is None:
            return right / self._pivots.reshape(*self._shape, 1)
        solve = partial(lapack.dpttrs, self._pivots, self._links)
        return _stacked(lambda stack: solve(stack)[0], self._shape[0], right)

    def colour(self, noise: FloatArray) -> FloatArray:
        scaled = noise / np.sqrt(self._pivots).reshape(*self._shape, 1)
        return scaled if self._links is None else self._backwards(self._links, scaled)

    def inverse_diagonal(self, offset: int = 0) -> FloatArray:
        diagonal = 1 / self._pivots.reshape(self._shape)
        if self._links is None:
            return diagonal * (offset == 0)
        diagonal = self._backwards(-(self._links**2), diagonal[:, :, None]).ravel()
        if offset:
            diagonal = np.append(-self._links * diagonal[1:], 0)
        return diagonal.reshape(self._shape)


class Cholesky:
    """LL′ for a wider band, which is overwritten: ``band[r, j, i]`` is the entry (j + i, j)."""

    def __init__(self, band: FloatArray, ends: IntArray) -> None:
        stack = band.reshape(-1, band.shape[2]).T
        factor, self.failed_at = lapack.dpbtrf(stack, 1, overwrite_ab=True)
        self._band, self._ends = factor.T.reshape(band.shape), ends
        if not self.failed_at:
            self.log_determinant = 2 * np.log(self._band[:, :, 0]).sum(axis=1)

    def _by_lapack(self, routine: Any, right: FloatArray, **options: Any) -> FloatArray:
        band = self._band.reshape(-1, self._band.shape[2]).T
        return _stacked(lambda stack: routine(band, stack, **options)[0], len(self._band), right)

    def colour(self, noise: FloatArray) -> FloatArray:
        return self._by_lapack(lapack.dtbtrs, noise, uplo="L", trans="T")

    @cached_property
    def _panels(self) -> list[tuple[int, int, int, FloatArray]]:
        """The matrix as U′ΔU, with U unit block triangular and Δ block diagonal.

        For the rows from ``start`` to ``stop``, which reach the column ``end``, a panel holds
        their block of Δ⁻¹ and then the rest of their rows of −U.
        """
        count, size, width = self._band.shape
        height = min(2 * int(np.clip(width // 6, *_HALF_HEIGHTS)), size)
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
        count, size = self._band.shape[:2]

        def by_panels(stack: FloatArray) -> FloatArray:
            work = np.array(stack, order="C").reshape(count, size, -1)
            for start, stop, end, panel in self._panels:
                work[:, stop:end] += panel[:, :, stop - start :].mT @ work[:, start:stop]
            for start, stop, end, panel in reversed(self._panels):
                work[:, start:stop] = panel @ work[:, start:end]
            return work

        return _stacked(by_panels, count, right)

    def inverse_diagonal(self, offset: int = 0) -> FloatArray:
        """Takahashi's recursion, within the band."""
        stops = np.flatnonzero(self._ends == np.arange(1, len(self._ends) + 1)) + 1
        longest = np.diff(stops, prepend=0).max()
        if self._band.shape[2] <= _NARROW and longest * _NARROW < self._band[:, :, 0].size:
            return self._by_rows(stops, longest, offset)
        diagonal = np.zeros(self._band.shape[:2])
        window = np.empty((len(diagonal), 0, 0))
        for start, stop, end, panel in reversed(self._panels):
            height, link = stop - start, panel[:, :, stop - start :]
            later, window = window, np.empty((len(diagonal), end - start, end - start))
            window[:, height:, height:] = later = later[:, : end - stop, : end - stop]
            window[:, :height, height:] = cross = link @ later
            window[:, height:, :height] = cross.mT
            window[:, :height, :height] = own = panel[:, :, :height] + cross @ link.mT
            diagonal[:, start : stop - offset] = own.diagonal(offset, 1, 2)
        return diagonal

    def _by_rows(self, stops: IntArray, longest: int, offset: int) -> FloatArray:
        """The same for a narrow band, back from the ``stops`` of all its blocks at once."""
        count, size, width = self._band.shape
        found, window = np.zeros((count, size)), np.zeros((width, width, count, len(stops)))
        for back in range(1, longest + 1):
            column = np.moveaxis(self._band[:, stops - back], 2, 0)
            links = column[1:] / column[0]
            window[1:, 1:] = window[:-1, :-1]
            window[0, 1:] = window[1:, 0] = -(window[1:, 1:] * links).sum(axis=1)
            window[0, 0] = column[0] ** -2 - (window[0, 1:] * links).sum(axis=0)
            found[:, stops - back] = window[0, offset]  # a short block runs on into the one before
        return found


class SumToZero:
    """A singular matrix's inverse among the vectors that sum to 0 in each of some runs of rows.

    ``factor`` is that of the matrix with 1 added at the first row of each run that is ``linked``.
    The others have no constraint. One correction of rank 1 in each run imposes the constraint, and
    another takes the added 1 out again. The log determinant is right up to a constant.
    """

    def __init__(self, factor: Factor, runs: IntArray, linked: BoolArray) -> None:
        first = np.diff(runs, prepend=-1) > 0
        self._factor, self._runs, self._starts = factor, runs, np.flatnonzero(first)
        self._ones, anchors = 1.0 * linked[None, :, None], 1.0 * (first & linked)[None, :, None]
        level, pinned = np.split(factor.solve(np.dstack([self._ones, anchors])), 2, axis=2)
        self._mass = self._totals(self._ones * level) + 1 - self._ones
        pinned = pinned - level * self._totals(pinned) / self._mass
        slack = 1 - self._totals(anchors * pinned)
        self._removed, self._restored = level / np.sqrt(self._mass), pinned / np.sqrt(slack)
        logs = np.log((self._mass * slack)[:, self._starts, 0])
        self.log_determinant = factor.log_determinant + logs.sum(axis=1)

    def _totals(self, vectors: FloatArray) -> FloatArray:
        return np.add.reduceat(vectors, self._starts, axis=1)[:, self._runs]

    def solve(self, right: FloatArray) -> FloatArray:
        solved = self._factor.solve(right) - self._removed * self._totals(self._removed * right)
        return solved + self._restored * self._totals(self._restored * right)

    def colour(self, noise: FloatArray) -> FloatArray:
        # What the constraint takes from a draw is independent of the rest, and so can drive the
        # second correction.
        free = self._factor.colour(noise)
        scores = self._totals(self._ones * free) / np.sqrt(self._mass)
        return free + (self._restored - self._removed) * scores

    def inverse_diagonal(self, offset: int = 0) -> FloatArray:
        return self._factor.inverse_diagonal() + (self._restored**2 - self._removed**2)[:, :, 0]
