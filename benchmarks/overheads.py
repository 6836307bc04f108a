"""Start-up, compilation, parallel workers, and the memory of large jobs."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import bayes_sae
import comparisons
from benchmarks import designs
from benchmarks.report import Row, duration
from benchmarks.worker import timed

COLUMNS = ("What", "Measured", "Against", "Ratio", "Target")

_PEAK_OF_STUDY = """
import sys, bayes_sae, comparisons
from benchmarks import designs, worker
model = bayes_sae.FayHerriot("y ~ 1", designs.study(1)["data"], variance="D")
measures = ["reml:second-order", "bayes:default"]
comparisons.calibrate(model, None, measures, int(sys.argv[1]), level=None, progress=False)
print(*worker.peak_megabytes())
"""

_PEAK_OF_FITS = """
import bayes_sae, frequentist
from benchmarks import designs, worker
model = bayes_sae.{}
frequentist.fit(model).to_frame()
bayes_sae.fit(model, "exact").to_frame()
print(*worker.peak_megabytes())
"""
_LARGE_MODELS = {
    "100,000 areas": (
        "FayHerriot(designs.FORMULA, **designs.area_level(10**5), variance='D')",
        1000,
    ),
    "3,000,000 units": (
        "NestedError(designs.FORMULA, **designs.unit_level(3 * 10**6, 30_000), area='area')",
        2000,
    ),
}


def _elapsed(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _python(*arguments: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def start_up() -> Iterator[Row]:
    commands = {
        "`import pandas, scipy, formulaic`": (
            "-c",
            "import pandas, scipy, formulaic",
        ),
        "`bayes-sae --help`": ("-m", "comparisons", "--help"),
        "`import frequentist`": ("-c", "import frequentist"),
    }
    rounds = [[_elapsed(partial(_python, *line)) for line in commands.values()] for _ in range(9)]
    (baseline, allowed), *ours = zip(commands, np.median(rounds, axis=0), strict=True)
    for name, seconds in ours:
        against, ratio = f"{baseline}: {duration(allowed)}", seconds / allowed
        yield Row((name, duration(seconds), against, f"{ratio:.2f}", "at most 1"), ratio <= 1)


def compilation() -> Iterator[Row]:
    """Other data, another number of areas and another prior, after a first fit."""

    def fit(areas: int, prior: str) -> None:
        model = bayes_sae.FayHerriot(designs.FORMULA, **designs.area_level(areas), variance="D")
        bayes_sae.fit(model, prior=prior, seed=1, progress=False)

    first = timed(partial(fit, 50, "uniform-variance"))[0]
    second = timed(partial(fit, 60, "half-normal"))[0]
    cells = (duration(second), f"the first: {duration(first)}", f"{second / first:.2f}")
    yield Row(("A second PyMC fit", *cells))


def studies() -> Iterator[Row]:
    data = designs.counts(100)["data"]
    models = (
        bayes_sae.PoissonGamma("y ~ x1", data, exposure="n"),
        bayes_sae.BinomialBeta("y ~ x1", data, trials="n"),
    )
    for model in models:
        seconds = timed(partial(comparisons.calibrate, model, replicates=1000, progress=False))[0]
        name = f"{model.title} study with Bayes, 1,000 replicates of 100 areas"
        yield Row((name, duration(seconds), "", "", "under a minute"), seconds < 60)

    normal = bayes_sae.FayHerriot("y ~ 1", designs.study(1)["data"], variance="D")
    long = partial(comparisons.calibrate, normal, replicates=300_000, seed=1, progress=False)
    one, two = (_elapsed(partial(long, workers=workers)) for workers in (1, 2))
    cells = (duration(two), f"one worker: {duration(one)}", f"{one / two:.2f}", "at least 1.7")
    yield Row(("Two workers, 300,000 replicates, elapsed", *cells), one / two >= 1.7)

    peaks = [_python("-c", _PEAK_OF_STUDY, count) for count in ("100000", "1000000")]
    if peaks[0].strip():
        less, more = map(float, peaks)
        cells = (f"{more:.0f} MB", f"100,000: {less:.0f} MB", f"{more / less:.2f}", "at most 1.5")
        yield Row(("Peak memory, 1,000,000 replicates", *cells), more / less <= 1.5)


def large_fits() -> Iterator[Row]:
    """Empirical Bayes and the exact engine, with intervals."""
    for size, (model, limit) in _LARGE_MODELS.items():
        for peak in map(float, _python("-c", _PEAK_OF_FITS.format(model)).split()):
            cells = (f"{peak:.0f} MB", "", "", f"under {limit:,} MB")
            yield Row((f"Peak memory, both fits of {size}", *cells), peak < limit)


def rows() -> Iterator[Row]:
    yield from start_up()
    yield from studies()
    yield from large_fits()
    yield from compilation()
