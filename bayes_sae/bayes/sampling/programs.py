"""A graph as nutpie samples it: from the stored machine code, or else compiled by nutpie itself.

The stored code leans on private parts of nutpie, PyTensor and Numba. Whatever goes wrong with it,
the fit goes on without.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes import compat
from bayes_sae.bayes.draws import Chains
from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import SaeWarning, warn
from bayes_sae.core.options import Sampling

_STATISTICS = {"diverging": "diverging", "energy": "energy", "depth": "tree_depth", "logp": "lp"}


@dataclass(frozen=True)
class _Plain:
    """nutpie's own compilation. It keeps no positions or gradients, so there are no controls."""

    compiled: Any

    @classmethod
    def of(cls, graph: Any, kept: Sequence[Any]) -> "_Plain":
        with graph:
            pm.Deterministic("record", pt.concatenate([[1.0 * kept[0].shape[0]], *kept]))
        return cls(nutpie.compile_pymc_model(graph, var_names=["record"]))

    def for_nutpie(self) -> Any:
        return self.compiled

    def split(self, records: FloatArray) -> list[FloatArray]:
        end = records.shape[-1]
        return np.split(records, [1, 1 + int(records[0, 0, 0]), end, end], axis=-1)[1:]


class Runner:
    """Runs chains of one graph, and keeps two of its vectors: ``Chains`` holds them in order."""

    def __init__(self, graph: Any, kept: Sequence[Any], settings: Sampling) -> None:
        self._graph, self._kept, self._settings = graph, kept, settings
        self._program: Any = None

    def run(self, draws: int, rng: np.random.Generator) -> tuple[Chains, FloatArray]:
        """The chains, and their positions and gradients: (2, chains, draws, dimension)."""
        settings, seed = self._settings, int(rng.integers(2**63))
        # nutpie draws its own bar in a terminal or a notebook; a log gets one line for each run.
        if settings.progress and not sys.stderr.isatty() and "ipykernel" not in sys.modules:
            text = f"Sampling {settings.chains} chains of {draws:,} draws"
            print(text, file=sys.stderr, flush=True)
        with compat.quiet():
            if self._program is not None:
                return self._sample(draws, seed)
            try:
                from bayes_sae.bayes.sampling import compilation

                self._program = compilation.compiled(self._graph, self._kept)
                return self._sample(draws, seed)
            except MemoryError:
                raise
            except Exception as error:
                warn(
                    f"The stored machine code cannot be used ({type(error).__name__}: {error}), so "
                    "nutpie compiles the model afresh. The posterior is the same, but each fit "
                    "takes longer. Check the versions of nutpie, PyTensor and Numba.",
                    SaeWarning,
                )
            self._program = _Plain.of(self._graph, self._kept)
            return self._sample(draws, seed)

    def _sample(self, draws: int, seed: int) -> tuple[Chains, FloatArray]:
        settings = self._settings
        trace = nutpie.sample(
            self._program.for_nutpie(),
            draws=draws,
            tune=settings.tune,
            chains=settings.chains,
            seed=seed,
            target_accept=settings.target_accept,
            save_warmup=False,
            progress_bar=settings.progress,
        )
        posterior, found = compat.group(trace, "posterior"), compat.group(trace, "sample_stats")
        if posterior.sizes["draw"] < draws:  # nutpie swallows Ctrl-C and returns what it has
            raise KeyboardInterrupt
        first, second, *path = self._program.split(posterior["record"].to_numpy())
        statistics = {ours: found[theirs].to_numpy() for theirs, ours in _STATISTICS.items()}
        return Chains(first, second, statistics), np.stack(path)
