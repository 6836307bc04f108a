"""A model's compiled log density with one data set, as nutpie samples it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from nutpie.compile_pymc import CompiledPyMCModel

from bayes_sae.bayes.sampling.controls import MOST_CONTROLS
from bayes_sae.bayes.sampling.machine_code import Functions, functions_of
from bayes_sae.bayes.sampling.packing import Density
from bayes_sae.core.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Program:
    functions: Functions
    data: IntArray  # as ``entry_points`` reads it
    dimension: int

    def _start(self, seed: int) -> FloatArray:
        return np.random.default_rng(seed).uniform(-1, 1, self.dimension)

    @cached_property
    def _ends(self) -> IntArray:
        """Of each part of a record. A position too long to give control variates is left out."""
        lengths = self.functions.record_at(np.zeros(self.dimension), self.data, 2).astype(np.intp)
        return np.cumsum([2, *lengths, *[self.dimension * (self.dimension <= MOST_CONTROLS)] * 2])

    def split(self, records: FloatArray) -> list[FloatArray]:
        """The working coefficients, the dispersion, the position and the gradient."""
        return np.split(records, self._ends[:-1], axis=-1)[1:]

    def for_nutpie(self) -> Any:
        """A model whose one variable is ``record``."""
        width = int(self._ends[-1])
        given: dict[str, Any] = {
            "compiled_logp_func": self.functions.log_density,
            "compiled_expand_func": self.functions.record,
            "initial_point_func": self._start,
            "user_data": self.data,
            "n_expanded": width,
            "shape_info": (["record"], [slice(width)], [(width,)]),
            "_n_dim": self.dimension,
            "_shapes": {"record": (width,)},
            "_coords": {"unconstrained_parameter": list(map(str, range(self.dimension)))},
            "dims": {},
        }
        # The other fields serve to swap the data, and differ between releases.
        return CompiledPyMCModel(**{f.name: given.get(f.name) for f in fields(CompiledPyMCModel)})


def compiled(graph: Any, kept: Sequence[Any]) -> Program:
    """The log density of a model built by this package."""
    density = Density.of(graph, kept)
    return Program(functions_of(density), density.joined(), density.dimension)
