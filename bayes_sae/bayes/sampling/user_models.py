"""Sample a user's own PyMC model of many data sets, compiling it as seldom as can be."""

from dataclasses import dataclass
from typing import Any

import nutpie
import pymc as pm
from pytensor.graph.basic import Constant, equal_computations
from pytensor.tensor.sharedvar import TensorSharedVariable

from bayes_sae.bayes import compat
from bayes_sae.core.errors import InputError

_TARGET = "theta"
_MOST_KEPT = 4


@dataclass(frozen=True)
class Shape:
    """A graph without its data."""

    outputs: list[Any]
    inputs: list[Any]
    #: The inputs that may be swapped. The lengths of dimensions are compiled in, with their labels.
    data: list[Any]
    dimensions: dict[str, Any]

    @classmethod
    def of(cls, graph: Any, kept: tuple[str, ...]) -> "Shape":
        outputs = [*graph.basic_RVs, *graph.potentials, *(graph[name] for name in kept)]
        outputs += [graph.rvs_to_values[variable] for variable in compat.observed(graph)]
        inputs = [item for item in compat.graph_inputs(outputs) if not isinstance(item, Constant)]
        shared = [item for item in inputs if isinstance(item, TensorSharedVariable)]
        lengths = {item.name: item for item in graph.dim_lengths.values() if item in shared}
        dimensions = {
            "labels": dict(graph.coords),
            "axes": dict(graph.named_vars_to_dims),
            "lengths": {name: int(item.get_value()) for name, item in lengths.items()},
            "shapes": [item.get_value(borrow=True).shape for item in shared],
        }
        data = [item for item in shared if item not in lengths.values()]
        return cls(outputs, inputs, data, dimensions)

    def _signature(self) -> list[Any]:
        return [
            self.dimensions,
            *((item.name, item.type) for item in (*self.outputs, *self.inputs)),
        ]

    def matches(self, other: "Shape") -> bool:
        """Compares the computations, constants included, so stale numbers cannot be reused."""
        return self._signature() == other._signature() and equal_computations(
            self.outputs, other.outputs, self.inputs, other.inputs
        )


_compiled: list[tuple[Shape, Any]] = []


def shape_of(graph: Any) -> Shape:
    if not isinstance(graph, pm.Model) or _TARGET not in graph.named_vars:
        raise InputError(
            f"build must return a pm.Model with a variable {_TARGET!r} that has dims='area', where "
            "coords={'area': model.areas}."
        )
    return Shape.of(graph, (_TARGET,))


def sample(graph: Any, seed: int, **settings: Any) -> Any:
    shape = shape_of(graph)
    program = next((program for known, program in _compiled if known.matches(shape)), None)
    with compat.quiet():
        if program is None:
            program = nutpie.compile_pymc_model(graph, var_names=[_TARGET])
            _compiled.append((shape, program))
            del _compiled[:-_MOST_KEPT]
        else:
            values = {item.name: item.get_value() for item in shape.data}
            program = program.with_data(**values)
        trace = nutpie.sample(
            program, seed=seed, cores=1, save_warmup=False, progress_bar=False, **settings
        )
    if compat.group(trace, "posterior").sizes["draw"] < settings["draws"]:
        raise KeyboardInterrupt  # nutpie swallows Ctrl-C and returns what it has
    return trace
