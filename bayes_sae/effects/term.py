"""A term of the random effects: a normal field with a sparse precision.

A field has n levels, and each target takes the effect of one. The effects have the covariance
variance·Q⁻¹, where Q is a sum of fixed sparse matrices, weighted by at most one further parameter.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError
from bayes_sae.effects.layout import Layout
from bayes_sae.numerics.banded import Band, Factor

#: The range of a correlation. At ±1 the effects have no finite variance.
LARGEST_CORRELATION = 0.999


@dataclass(frozen=True)
class Shape:
    """A parameter that shapes a term's precision. Its default prior is uniform on its range.

    Attributes:
        low, high: Its range. The precision must be positive definite a little beyond both ends.
        edges: What an estimate at each end means, for the warning.
        fixed: Its value, if it is not to be estimated.
    """

    name: str
    low: float = -LARGEST_CORRELATION
    high: float = LARGEST_CORRELATION
    edges: tuple[str, str] = ("the data would have it lower", "the data would have it higher")
    fixed: float | None = None

    def check(self, value: Any, name: str | None = None) -> float:
        real = isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)
        if not (real and self.low <= value <= self.high):
            raise InputError(
                f"{name or self.name} must be a number from {self.low:g} to {self.high:g}, "
                f"not {value!r}."
            )
        return float(value)

    def held_at(self, value: Any) -> Self:
        return self if value is None else replace(self, fixed=self.check(value, "correlation="))

    def between(self, position: FloatArray) -> FloatArray:
        """The value at each position from −1, the low end, to 1."""
        return (self.high + self.low) / 2 + (self.high - self.low) / 2 * position


class Term(ABC):
    """The base of every term. A new one names its parameters, and writes ``lay_out`` and, if it
    has a shape, ``weights``. All else has a default that is right for any precision.

    Attributes:
        variance: The name of its variance.
        shape: Its further parameter, if any.
        levels: (M,), each target's level. Levels that Q links should have close numbers.
        matrices: Symmetric SciPy sparse arrays, each n by n.
        loadings: (M,), the multiple of its level's effect that each target takes, if not all 1.
    """

    variance: str
    shape: Shape | None = None
    #: For a term of two fields, whose variances add to ``variance``: the second one's share.
    share: Shape | None = None
    #: What an estimate of 0 for the variance means, for the warning.
    if_zero = "the data show no such effects beyond what the rest of the model explains"
    #: Whether the second-order MSE subtracts the shape's g4, the curvature of G in it.
    subtracts_g4 = True
    #: Whether Q is singular, so that the effects are constrained.
    intrinsic = False

    levels: IntArray
    matrices: Sequence[Any]
    loadings: FloatArray | None = None

    @abstractmethod
    def lay_out(self, layout: Layout) -> None:
        """Set ``levels`` and ``matrices``. This is called on a copy, once for each model."""

    def weights(self, shape: Any) -> Sequence[Any]:
        """Each matrix's weight in Q. Use arithmetic alone, which serves NumPy and PyTensor."""
        return [1.0]

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def spell(self) -> str:
        """The text that stands for the term in ``effects=`` and in saved results."""
        return repr(self)

    def describe(self, names: Mapping[str, str]) -> str:
        """A sentence for summaries. ``names`` gives each parameter's name in prose."""
        return f"The effects include {self!r}, with the {names[self.variance]}."

    def fields(self, layout: Layout) -> list["Term"]:
        """The independent fields whose sum the term is, laid over a model's targets."""
        field = copy.copy(self)
        field.lay_out(layout)
        return [field]

    # What follows is for a field that has been laid out. ``shapes`` holds R values of its shape.

    @property
    def size(self) -> int:
        return self.matrices[0].shape[0]

    @cached_property
    def band(self) -> Band:
        return Band(*self.matrices)

    def weight_table(self, shapes: FloatArray) -> FloatArray:
        """(R, matrices)."""
        table = np.empty((len(shapes), len(self.matrices)))
        for column, weight in enumerate(self.weights(shapes)):
            table[:, column] = weight
        return table

    def constrained(self, factor: Factor) -> Factor:
        """A factor of Q, or of Q plus a diagonal, under the field's constraints."""
        return factor

    def prior(self, shapes: FloatArray) -> Factor:
        """The factor of Q."""
        return self.constrained(self.band.factor(self.weight_table(shapes)))

    def log_determinant(self, shapes: FloatArray) -> FloatArray:
        """log|Q|: (R,)."""
        return self.prior(shapes).log_determinant

    def draw(self, shapes: FloatArray, innovations: FloatArray) -> FloatArray:
        """Effects with the precision Q, from white noise: both (R, n, columns)."""
        return self.prior(shapes).colour(innovations)

    def inflation(self, shapes: FloatArray) -> FloatArray:
        """What the shape multiplies the effects' variance by, if that is alike in all levels."""
        return np.ones(len(shapes))

    def pymc(self, graph: Any, name: str, sd: Any, shape: Any) -> Any:
        """Add the field to the current PyMC model, with the variance sd², and return its n effects.

        ``graph`` is a ``bayes_sae.bayes.mixed.pymc.Graph``, which holds ``pm`` and ``pt``.
        """
        return graph.markov_field(name, self, sd, shape)

    def pymc_covariance(self, graph: Any, name: str, shape: Any, levels: IntArray) -> Any:
        """Q⁻¹ among each row of ``levels``, (B, T): a tensor (B, T, T). No two rows are linked."""
        return graph.inverse_precision(name, self, shape, levels)
