"""The effects given the data, by eliminating one field after another.

With the sampling precision W, let S be the effects' covariance given the data, and K = I − SW, so
that V⁻¹ = WK. A field with the incidence Z, variance σ² and precision Q adds to S the term

    σ²·L·M⁻¹·L′        L = KZ        M = Q + σ²·Z′WL        log|V| grows by log|M| − log|Q|

where K is that of the fields before it. Fields within areas come first, then a map, and then
those that cross areas. So each M is banded or small, and each L has few entries in a row. Nothing
divides by σ², which may be 0, or even a little below.

Vectors have shape (R or 1, M, columns), over the M targets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.effects import Term
from bayes_sae.numerics.banded import Band, Factor, Product


@dataclass(frozen=True)
class Precision:
    """W, with rows and columns of 0 for a target that has no data."""

    diagonal: FloatArray  # (R or 1, M)
    #: The whole sparse matrix, where the sampling errors of an area are correlated.
    matrix: Any = None

    def __call__(self, vectors: FloatArray) -> FloatArray:
        if self.matrix is None or not vectors.size:
            return self.diagonal[:, :, None] * vectors
        return Product(self.matrix, 1)(vectors)


class Pattern:
    """Where a field's L and M can be other than 0, given the ``blocks`` of targets, (M,), that
    earlier fields have linked.

    Attributes:
        width: c, the entries in a row of L. They are those of the levels ``columns``, (M, c).
        blocks: The blocks once this field has linked them too.
    """

    def __init__(self, field: Term, blocks: IntArray) -> None:
        self.field, levels, size, count = field, field.levels, field.size, len(blocks)
        self._incidence = Product(
            sparse.csr_array((np.ones(count), (levels, range(count))), (size, count)), 1
        )
        self.one_to_one = count == size == len(np.unique(levels))
        self._order = np.argsort(levels)
        self._in_order = self.one_to_one and bool((np.diff(levels) == 1).all())
        member = np.empty(blocks.max() + 1, dtype=np.intp)
        member[blocks] = levels
        shared = sparse.csr_array((np.ones(count), (levels, member[blocks])), (size, size))
        groups = csgraph.connected_components(field.band.pattern + shared, directed=False)[1]
        self.width, self.columns, self.band = 1, levels[:, None], field.band
        if (member[blocks] != levels).any():
            if (np.diff(groups) < 0).any():
                groups = np.zeros_like(groups)
            starts = np.searchsorted(groups, groups)
            self.ranks = np.arange(size) - starts
            self.width = int(self.ranks.max()) + 1
            self.columns = np.minimum(starts[levels, None] + np.arange(self.width), size - 1)
            rows, ranks = self.lower = np.nonzero(self.ranks[:, None] >= np.arange(self.width))
            self.band = Band(*field.matrices, further=(rows, starts[rows] + ranks))
        self.blocks = groups[levels]

    def spread(self, effects: FloatArray) -> FloatArray:
        """Each target's entry of vectors over the levels."""
        return effects if self._in_order else effects.take(self.field.levels, axis=1)

    def gather(self, vectors: FloatArray) -> FloatArray:
        """Each level's sum of vectors over the targets."""
        if self.one_to_one:
            return vectors if self._in_order else vectors.take(self._order, axis=1)
        return self._incidence(vectors)

    def incidence(self, offset: int = 0) -> FloatArray:
        """Z in the pattern of L, before any loadings, with each level moved on by ``offset``."""
        if self.width == 1:
            return np.ones((1, len(self.columns), 1))
        return np.eye(self.width)[None, self.ranks[self.field.levels + offset]]


@dataclass(frozen=True)
class Setting:
    """A field at R values of its parameters."""

    pattern: Pattern
    variance: FloatArray  # (R, 1, 1)
    shapes: FloatArray  # (R or 1,)
    loadings: FloatArray | None  # (M,)

    def load(self, vectors: FloatArray) -> FloatArray:
        return vectors if self.loadings is None else self.loadings[:, None] * vectors


class Stage:
    """One field, eliminated after those ``before`` it.

    Attributes:
        reach: L, in its pattern: (R or 1, M, c).
    """

    def __init__(self, setting: Setting, before: Sequence["Stage"], precision: Precision) -> None:
        self.setting, self.pattern, self._precision = setting, setting.pattern, precision
        pattern, field = self.pattern, self.pattern.field
        self.reach = setting.load(pattern.incidence())
        for stage in before:
            self.reach = stage.keep(self.reach)
        added = setting.variance * pattern.gather(setting.load(precision(self.reach)))
        entries = (
            added[:, :, 0] if pattern.width == 1 else added[:, pattern.lower[0], pattern.lower[1]]
        )
        self._weights = field.weight_table(setting.shapes)
        self.factor: Factor = field.constrained(pattern.band.factor(self._weights, entries))
        # Then K is M⁻¹Q, a form that keeps its digits where a sampling variance is tiny.
        commutes = setting.loadings is None or field.band.width == 0
        self._direct = not before and pattern.one_to_one and commutes and not field.intrinsic

    def _product(self, values: FloatArray) -> Product:
        count, width = self.pattern.columns.shape
        parts = (self.pattern.columns.ravel(), width * np.arange(count + 1))
        return Product.of(values.reshape(len(values), -1), *parts, self.pattern.field.size)

    @cached_property
    def _sparse_reach(self) -> Product:
        return self._product(self.reach)

    @cached_property
    def _prior_precision(self) -> Product:
        return self.pattern.field.band.product(self._weights)

    def expand(self, effects: FloatArray) -> FloatArray:
        """L times vectors over the levels."""
        if self.pattern.width == self.pattern.field.size:
            return self.reach @ effects
        if self.pattern.width == 1:
            return self.reach * self.pattern.spread(effects)
        return self._sparse_reach(effects)

    def contract(self, vectors: FloatArray) -> FloatArray:
        """L′ times vectors over the targets."""
        if self.pattern.width == self.pattern.field.size:
            return self.reach.mT @ vectors
        if self.pattern.width == 1:
            return self.pattern.gather(self.reach * vectors)
        return self._sparse_reach.transposed(vectors)

    def keep(self, kept: FloatArray) -> FloatArray:
        """Kx with this field, from Kx without it."""
        pattern, setting = self.pattern, self.setting
        if self._direct:
            return pattern.spread(self.factor.solve(self._prior_precision(pattern.gather(kept))))
        scores = pattern.gather(setting.load(self._precision(kept)))
        return kept - self.expand(setting.variance * self.factor.solve(scores))

    @cached_property
    def _inverse(self) -> FloatArray:
        """The entries of M⁻¹ that L's pattern meets: (R, n, c)."""
        if self.pattern.width == 1:
            return self.factor.inverse_diagonal()[:, :, None]
        return self.factor.solve(np.eye(self.pattern.width)[None, self.pattern.ranks])

    def diagonal(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """The diagonal of A·M⁻¹·B′, for two matrices in the pattern of L: (R, M)."""
        if self.pattern.width == 1:
            return (left * right * self.pattern.spread(self._inverse))[:, :, 0]
        if self.pattern.width == self.pattern.field.size:
            return np.vecdot(left @ self._inverse, right)
        return np.vecdot(self._product(left)(self._inverse), right)

    def with_levels(self, offset: int) -> FloatArray:
        """The diagonal of L·M⁻¹·Z′, with each target's level in Z moved on by 0 or 1: (R, M)."""
        incidence = self.setting.load(self.pattern.incidence(offset))
        if self.pattern.width > 1 or not offset:
            return self.diagonal(self.reach, incidence)
        beside = self.factor.inverse_diagonal(offset)[:, :, None]
        return (self.reach * incidence * self.pattern.spread(beside))[:, :, 0]


class Elimination:
    """S, K and V⁻¹ at R values of the parameters."""

    def __init__(self, settings: Sequence[Setting], precision: Precision) -> None:
        self.precision, self.stages = precision, list[Stage]()
        for setting in settings:
            self.stages.append(Stage(setting, self.stages, precision))

    @cached_property
    def log_determinant(self) -> FloatArray:
        """log|V| − log|D| over the targets that have data: (R,)."""
        total = np.zeros(1)
        for stage in self.stages:
            shapes, field = stage.setting.shapes, stage.pattern.field
            if len(shapes) > 1 and shapes.ndim == 1 and field.band.width > 1:
                shapes, places = np.unique(shapes, return_inverse=True)
                prior = field.log_determinant(shapes)[places]
            else:
                prior = field.log_determinant(shapes)
            total = total + (stage.factor.log_determinant - prior)
        return total

    def keep(self, vectors: FloatArray) -> FloatArray:
        """Kx: what the predicted effects leave of the residuals x."""
        for stage in self.stages:
            vectors = stage.keep(vectors)
        return vectors

    def solve(self, vectors: FloatArray) -> FloatArray:
        """V⁻¹x."""
        return self.precision(self.keep(vectors))

    def gram(self, vectors: FloatArray) -> FloatArray:
        """x′V⁻¹x, (R, columns, columns), which spares the last field half of its work."""
        kept, (*first, last) = vectors, self.stages
        if not first:
            return vectors.mT @ self.solve(vectors)
        for stage in first:
            kept = stage.keep(kept)
        weighted = self.precision(kept)
        scores = last.pattern.gather(last.setting.load(weighted))
        return vectors.mT @ weighted - last.setting.variance * (
            scores.mT @ last.factor.solve(scores)
        )

    def remaining(self, vectors: FloatArray) -> FloatArray:
        """Sx."""
        parts = (
            stage.expand(stage.setting.variance * stage.factor.solve(stage.contract(vectors)))
            for stage in self.stages
        )
        return sum(parts, np.zeros(()))

    def _diagonal(self, weighted: int) -> FloatArray:
        """The diagonal of S, SW or WSW, as ``weighted`` is 0, 1 or 2: (R, M)."""
        total = np.zeros(())
        for stage in self.stages:
            left, right = (
                self.precision(stage.reach) if weighted > k else stage.reach for k in (1, 0)
            )
            total = total + stage.setting.variance[:, 0] * stage.diagonal(left, right)
        return total

    @cached_property
    def variances(self) -> FloatArray:
        """The diagonal of S, which is g1: (R, M)."""
        return self._diagonal(0)

    def smoother_trace(self) -> FloatArray:
        """tr(SW): (R,)."""
        return self._diagonal(1).sum(axis=1)

    def precisions(self) -> FloatArray:
        """The diagonal of V⁻¹: (R, M)."""
        return self.precision.diagonal - self._diagonal(2)

    def errors(self, rows: int, count: int, rng: np.random.Generator) -> FloatArray:
        """Normal vectors with the covariance S: (rows, M, count)."""
        total = np.zeros(())
        for stage in self.stages:
            noise = rng.standard_normal((rows, stage.pattern.field.size, count))
            total = total + stage.expand(
                np.sqrt(stage.setting.variance) * stage.factor.colour(noise)
            )
        return total
