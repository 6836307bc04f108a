"""Run a study's chunks here, in local processes or on a cluster, adding them up in order."""

import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import BrokenExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

from bayes_sae.core.progress import Progress
from comparisons.calibration import checkpoints
from comparisons.calibration.checkpoints import State
from comparisons.calibration.chunks import Tally, run_chunk, thread_pools
from comparisons.calibration.experiment import Experiment
from comparisons.workers import check_executor, local_pool, submit

_CHECKPOINT_SECONDS = 2.0
_RESTARTS = 3

Chunks = Generator[Tally, None, None]


def _here(experiment: Experiment, start: int) -> Chunks:
    for chunk in range(start, experiment.chunks):
        yield run_chunk(experiment, chunk)


def _on_executor(experiment: Experiment, start: int, executor: Any, shared: bool = True) -> Chunks:
    """Keep a few chunks in flight for each worker, so that waiting results stay bounded.

    What is left over is taken back from an executor that is ``shared`` with the user's other work.
    """
    on_dask = hasattr(executor, "nthreads")
    workers = (
        sum(executor.nthreads().values()) if on_dask else getattr(executor, "_max_workers", 16)
    )
    pending: deque[Any] = deque()
    try:
        for chunk in range(start, experiment.chunks):
            pending.append(submit(executor, run_chunk, experiment, chunk))
            if len(pending) >= 4 * max(workers, 2):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending if shared else ():
            future.cancel()


def _in_processes(experiment: Experiment, start: int, workers: int) -> Chunks:
    """A pool that loses a worker is replaced, and goes on from the last chunk added."""
    for attempt in range(_RESTARTS + 1):
        try:
            with local_pool(workers) as pool:
                for tally in _on_executor(experiment, start, pool, shared=False):
                    start += 1
                    yield tally
            return
        except BrokenExecutor:
            if attempt == _RESTARTS:
                raise


def execute(
    experiment: Experiment,
    state: State,
    *,
    executor: Any,
    workers: int,
    checkpoint: Path | None,
    progress: bool,
) -> None:
    """Add the remaining chunks to ``state``."""
    check_executor(executor, workers)
    if executor is not None:
        chunks = _on_executor(experiment, state.done, executor)
    elif workers > 1:
        chunks = _in_processes(experiment, state.done, workers)
    else:
        chunks = _here(experiment, state.done)
    due = time.monotonic() + _CHECKPOINT_SECONDS
    bar = Progress("Simulating", experiment.chunks, shown=progress)
    with thread_pools().limit(limits=1), closing(chunks), bar:
        bar.advance(state.done)
        for tally in chunks:
            state.tallies[experiment.schedule[state.done][0]].add(tally)
            state.done += 1
            bar.advance()
            if checkpoint is not None and time.monotonic() >= due:
                checkpoints.write(checkpoint, state)
                due = time.monotonic() + _CHECKPOINT_SECONDS
