"""Where work runs. Local workers never outlive it, and leave Ctrl-C to their parent."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bayes_sae.core.errors import InputError

#: Windows does not tell a worker that its parent has died. There it leaves after this long idle.
_IDLE_SECONDS = 30
_WATCH_SECONDS = 0.25
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def _follow(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes started meanwhile inherit the block, so Ctrl-C cannot break into their imports."""
    if os.name != "posix":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def local_pool(workers: int) -> Iterator[Any]:
    """An executor with one BLAS thread a process. Leaving ends the work that it still has."""
    import loky

    pool = loky.ProcessPoolExecutor(
        workers, timeout=_IDLE_SECONDS, initializer=_follow, initargs=[os.getpid()], env=_ONE_THREAD
    )
    finished = False
    try:
        with _interrupts_held():
            pool.submit(int)  # the first task starts every worker
        yield pool
        finished = True
    finally:
        pool.shutdown(wait=True, kill_workers=not finished)


def check_executor(executor: Any, workers: int) -> None:
    if executor is not None and (workers > 1 or not hasattr(executor, "submit")):
        raise InputError(
            "executor= takes a concurrent.futures executor or a Dask client, and then "
            "workers= must be left out."
        )


def submit(executor: Any, task: Callable[..., Any], *arguments: Any) -> Any:
    """A future of the task. Dask is told not to hash its arguments, which may be large."""
    options = {"pure": False} if hasattr(executor, "nthreads") else {}
    return executor.submit(task, *arguments, **options)
