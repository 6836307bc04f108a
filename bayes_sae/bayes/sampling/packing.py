"""A model's log density as one function of three vectors: a position, the data, and their layout.

No size is then part of the function, so one compilation serves data sets of every size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.scalar.math import Psi
from pytensor.tensor.sharedvar import TensorSharedVariable
from pytensor.tensor.variable import TensorConstant

from bayes_sae.bayes import compat
from bayes_sae.bayes.sampling import KEPT
from bayes_sae.core.arrays import FloatArray, IntArray


def _layout(shapes: Sequence[tuple[int, ...]]) -> list[int]:
    """Where each array starts when they are laid end to end, the total, and then their shapes."""
    starts = np.cumsum([0, *map(prod, shapes)])
    return [*starts, *(length for shape in shapes for length in shape)]


def _views(variables: Sequence[Any], vector: Any, layout: Any, first: int) -> list[Any]:
    """The variables as parts of ``vector``, whose `_layout` starts at ``layout[first]``."""
    views, place = [], first + len(variables) + 1
    for index, variable in enumerate(variables, start=first):
        start, stop = layout[index], layout[index + 1]
        view = vector[start:stop] if variable.ndim else vector[start]
        if variable.ndim > 1:
            view = view.reshape([layout[place + axis] for axis in range(variable.ndim)])
        place += variable.ndim
        views.append(pt.cast(view, variable.dtype))
    return views


def _digamma(x: Any) -> Any:
    """For x above 0, to about 1e-12: six steps of the recurrence, and the asymptotic series."""
    pair, far = x * (x + 5), 1 / (x + 6)
    series: Any = 0.0
    for coefficient in (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) * (far * far)
    steps = (2 * x + 5) * (1 / pair + 1 / (pair + 4) + 1 / (pair + 6))
    return pt.log(x + 6) - far / 2 - series - steps


def _in_plain_arithmetic(outputs: list[Any]) -> list[Any]:
    """PyTensor reaches SciPy's digamma through an address, with which no code can be stored."""
    graph = FunctionGraph(outputs=outputs, copy_inputs=False)
    for node in graph.toposort():
        if isinstance(getattr(node.op, "scalar_op", None), Psi):
            graph.replace(node.outputs[0], _digamma(node.inputs[0]).astype(node.outputs[0].dtype))
    return list(graph.outputs)


def _constants_as_data(outputs: list[Any]) -> list[Any]:
    """The same graph for other numbers. Halves and whole numbers stay, for rewrites to see."""
    swaps = {}
    for item in compat.graph_inputs(outputs):
        real = isinstance(item, TensorConstant) and item.dtype == "float64"
        if (
            real
            and np.isfinite(item.data).all()
            and (item.data.size > 1 or (item.data % 0.5).any())
        ):
            data = pytensor.shared(item.data)
            swaps[item] = pt.specify_shape(data, item.type.shape) if item.ndim else data
    return graph_replace(outputs, swaps) if swaps else outputs


@dataclass(frozen=True)
class Density:
    """PyMC's own log density of a model, and the two vectors that are kept of each draw.

    Attributes:
        outputs: Those three, in terms of ``free`` and ``data``.
        free: The model's variables, on their unconstrained scales, with their ``shapes``.
    """

    outputs: list[Any]
    free: list[Any]
    shapes: list[tuple[int, ...]]
    data: list[Any]

    @classmethod
    def of(cls, graph: Any, kept: Sequence[Any] = ()) -> "Density":
        """A collapsed graph names what is kept of it, and holds all its numbers as data."""
        # A flat density adds nothing but its length, which would tie the graph to one size.
        flat = [
            variable
            for variable in graph.free_RVs
            if isinstance(variable.owner.op, FlatRV) and graph.rvs_to_transforms[variable] is None
        ]
        terms = [item for item in (*graph.basic_RVs, *graph.potentials) if item not in flat]
        outputs = [
            graph.logp(terms),
            *graph.replace_rvs_by_values(list(kept) or [graph[name] for name in KEPT]),
        ]
        shapes = [value.type.shape for value in graph.value_vars]
        if any(None in shape for shape in shapes):
            found = graph.eval_rv_shapes()
            shapes = [tuple(map(int, found[value.name])) for value in graph.value_vars]
        opened = {graph.rvs_to_values[item]: pt.dvector() for item in flat if item.ndim == 1}
        outputs = clone_replace(outputs, opened, rebuild_strict=False)
        outputs = outputs if KEPT[0] in graph.named_vars else _constants_as_data(outputs)
        inputs = compat.graph_inputs(outputs)
        data = [item for item in inputs if isinstance(item, TensorSharedVariable)]
        return cls(outputs, [opened.get(value, value) for value in graph.value_vars], shapes, data)

    @property
    def dimension(self) -> int:
        return sum(map(prod, self.shapes))

    def arguments(self) -> tuple[FloatArray, IntArray]:
        """The data end to end, and the layout of the position and of the data."""
        arrays = [np.asarray(variable.get_value(), dtype=float) for variable in self.data]
        layout = [*_layout(self.shapes), *_layout([array.shape for array in arrays])]
        values = np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
        return values, np.array(layout, dtype=np.int64)

    def joined(self) -> IntArray:
        """The same in one array, as ``entry_points`` reads it."""
        values, layout = self.arguments()
        return np.concatenate([[len(layout), len(values)], layout, values.view(np.int64)])

    def packed(self) -> tuple[list[Any], list[Any]]:
        """The three inputs, and the outputs: the log density, its gradient, and a record.

        The record holds the lengths of the kept vectors, those vectors, the position and the
        gradient.
        """
        inputs = position, values, layout = pt.dvector(), pt.dvector(), pt.lvector()
        logp = pytensor.graph.rewrite_graph(self.outputs[0], include=["canonicalize", "stabilize"])
        slopes = pytensor.grad(logp, self.free, disconnected_inputs="ignore")
        gradient, kept = pt.concatenate([slope.ravel() for slope in slopes]), self.outputs[1:]
        lengths = pt.stack([vector.shape[0] for vector in kept]).astype("float64")
        outputs = [logp, gradient, pt.concatenate([lengths, *kept, position, gradient])]
        views = _views(self.free, position, layout, 0)
        views += _views(self.data, values, layout, len(_layout(self.shapes)))
        swaps = dict(zip([*self.free, *self.data], views, strict=True))
        return list(inputs), _in_plain_arithmetic(graph_replace(outputs, swaps, strict=False))
