"""The parameters of a sum of terms, in the working form and by name.

The working *dispersion* holds each field's variance, and then each shape that is estimated. G is
linear in the variances. Users know a term of two fields by their sum and the second one's share.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import InputError
from bayes_sae.core.options import check_positive
from bayes_sae.effects import Layout, Shape, Term


@dataclass(frozen=True)
class Part:
    """A term, with the places of its parameters in the dispersion."""

    term: Term  # laid out
    variances: list[int]
    shape: int | None

    @property
    def second(self) -> Shape | None:
        """The share or the estimated shape."""
        return self.term.share or (None if self.shape is None else self.term.shape)


class Dispersion:
    """A model's terms, laid out.

    Attributes:
        fields: The J fields, in the order of their variances.
        shapes: For each field whose shape is estimated, its place in the dispersion and its range.
        names: Each parameter's name for users, by the name that its term gives it.
    """

    def __init__(self, terms: Sequence[Term], layout: Layout, renamed: Mapping[str, str]) -> None:
        for later, term in enumerate(terms):
            for earlier in (item for item in terms[:later] if item.variance == term.variance):
                raise InputError(
                    f"The effects {earlier!r} and {term!r} would both be the {term.variance}, and "
                    "the data can hardly tell them apart. Keep one, or rank the two models with "
                    "compare_models."
                )
        groups = [term.fields(layout) for term in terms]
        self.fields = [field for group in groups for field in group]
        self.shapes: dict[int, tuple[int, Shape]] = {}
        for index, field in enumerate(self.fields):
            if field.shape is not None and field.shape.fixed is None:
                self.shapes[index] = (len(self.fields) + len(self.shapes), field.shape)
        self.parts, self.names = list[Part](), dict[str, str]()
        for group in groups:
            places = [self.fields.index(field) for field in group]
            part = Part(group[-1], places, self.shapes.get(places[-1], (None,))[0])
            self.parts.append(part)
            for name in [part.term.variance, *([part.second.name] if part.second else [])]:
                self.names[name] = renamed.get(name, name)

    def __len__(self) -> int:
        return len(self.fields) + len(self.shapes)

    @property
    def prose(self) -> dict[str, str]:
        return {key: name.replace("_", " ") for key, name in self.names.items()}

    @property
    def spread_name(self) -> str:
        *others, last = (
            self.prose[part.term.variance].removesuffix(" variance") for part in self.parts
        )
        return (
            f"sum of the {', '.join(others)} and {last} variances" if others else f"{last} variance"
        )

    def describe(self) -> list[str]:
        sentences = []
        for term in (part.term for part in self.parts):
            sentences.append(term.describe(self.prose))
            if term.shape is not None and term.shape.fixed is not None:
                sentences[-1] += f" The correlation is fixed at {term.shape.fixed:g}."
        return sentences

    def variances(self, dispersion: FloatArray) -> FloatArray:
        """(R, J)."""
        return dispersion[:, : len(self.fields)]

    def shape_of(self, field: int, dispersion: FloatArray) -> FloatArray:
        """A field's shape: (R,), or (1,) if it is fixed or has none."""
        if field in self.shapes:
            return dispersion[:, self.shapes[field][0]]
        shape = self.fields[field].shape
        return np.array([0.0 if shape is None else shape.fixed])

    def identified(self, dispersion: FloatArray) -> BoolArray:
        """All but the shapes of fields that have no variance: (R, k)."""
        always = np.ones((len(dispersion), len(self.fields)), dtype=bool)
        return np.hstack([always, dispersion[:, list(self.shapes)] > 0])

    def inside(self, dispersion: FloatArray) -> BoolArray:
        """The parameters that are identified, and off the edges of their range: (R, k)."""
        ranges = [(0.0, np.inf)] * len(self.fields)
        low, high = np.transpose(
            ranges + [(item.low, item.high) for _, item in self.shapes.values()]
        )
        return self.identified(dispersion) & (dispersion > low) & (dispersion < high)

    def named(self, dispersion: Any) -> dict[str, Any]:
        """Each parameter's values. The last axis of ``dispersion``, an array or a tensor, is k."""
        named = {}
        for part in self.parts:
            total = sum(dispersion[..., place] for place in part.variances)
            named[self.names[part.term.variance]] = total
            if part.term.share is not None:
                share = dispersion[..., part.variances[-1]] / (total + 1e-300)
                named[self.names[part.term.share.name]] = share
            elif part.second is not None:
                named[self.names[part.second.name]] = dispersion[..., part.shape]
        return named

    def working(self, named: Mapping[str, Any]) -> list[Any]:
        """The inverse of ``named``, for numbers or tensors: k values."""
        values: list[Any] = [None] * len(self)
        for part in self.parts:
            total = values[part.variances[0]] = named[self.names[part.term.variance]]
            if part.second is not None:
                second = named[self.names[part.second.name]]
                if part.shape is not None:
                    values[part.shape] = second
                else:
                    values[part.variances[0]] = total * (1 - second)
                    values[part.variances[1]] = total * second
        return values

    def read(self, named: Mapping[str, Any]) -> FloatArray:
        """Users' values, checked: (k,)."""
        checked = {}
        for part in self.parts:
            name = self.names[part.term.variance]
            checked[name] = check_positive(named[name], name, zero=True)
            if part.second is not None:
                name = self.names[part.second.name]
                checked[name] = part.second.check(named[name], name)
        return np.array(self.working(checked))

    def explain_edges(self, dispersion: FloatArray, method: str) -> list[str]:
        """A sentence for each parameter of one fit, (k,), that is at the edge of its range."""
        named, prose, sentences = self.named(dispersion), self.prose, []
        for part in self.parts:
            term, second = part.term, part.second
            if named[self.names[term.variance]] == 0:
                sentences.append(
                    f"The {prose[term.variance]} is estimated as exactly 0 by {method!r}: "
                    f"{term.if_zero}."
                )
                if second is not None:
                    sentences.append(
                        f"Without those effects the {prose[second.name]} cannot be estimated, and "
                        "is shown as 0."
                    )
            elif second and (value := named[self.names[second.name]]) in (second.low, second.high):
                shown = f"exactly {value:g}" if term.share else f"{value:g}, the edge of its range"
                meaning = second.edges[int(value == second.high)]
                sentences.append(f"The {prose[second.name]} is estimated as {shown}: {meaning}.")
        return sentences
