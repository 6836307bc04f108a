"""Time one contender on one task, in a process of its own.

Usage: python -m benchmarks.worker CONTENDER TASK FOLDER SECONDS

The tables are the CSV files in FOLDER. The first call warms up; the task is then repeated at
least three times and for at least SECONDS. A first call that takes ten times SECONDS, with
nothing to compile, stands alone. Each line of FOLDER/found.txt is a name and its numbers.
"""

import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

NOT_INSTALLED = 3
_COMPILING = ("ours", "bambi", "pymc", "svy-sae")


def peak_megabytes() -> list[float]:
    """The process's peak resident memory, where Linux reports it."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return [int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """CPU seconds of all threads, user and system."""
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def repeated(call: Callable[[], Any], budget: float) -> list[float]:
    seconds: list[float] = []
    while len(seconds) < 3 or sum(seconds) < budget:
        seconds.append(timed(call)[0])
    return seconds


def main(contender: str, name: str, folder: str, budget: str) -> None:
    try:
        task = getattr(import_module(f"benchmarks.contenders.{contender.replace('-', '_')}"), name)
    except ModuleNotFoundError:
        sys.exit(NOT_INSTALLED)
    tables = {path.stem: pd.read_csv(path) for path in Path(folder).glob("*.csv")}
    first, answers = timed(lambda: task(tables))
    found = {"seconds": [first], "peak_megabytes": peak_megabytes()}
    if contender in _COMPILING or first < 10 * float(budget):
        found["seconds"] = repeated(lambda: task(tables), float(budget))
    lines = (
        " ".join([key, *map(repr, np.ravel(values).astype(float).tolist())])
        for key, values in (found | answers()).items()
    )
    Path(folder, "found.txt").write_text("\n".join(lines))


if __name__ == "__main__":
    main(*sys.argv[1:])
