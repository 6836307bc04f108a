"""What a user waits for: a PyMC fit in a fresh process, count posteriors and ``--help``.

Every figure is CPU seconds. The two sides of a ratio take turns, so that a slow spell of the
machine falls on both.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import bayes_sae
import frequentist
from benchmarks import designs
from benchmarks.report import Row, duration
from benchmarks.worker import timed

COLUMNS = ("What", "Measured", "Against", "Ratio", "Target")
_ROOT = Path(__file__).parents[1]

_PYMC_FIT = """
import sys, bayes_sae
from bayes_sae import datasets
from bayes_sae.models import MODELS
example = datasets.EXAMPLES[sys.argv[1]]
arguments = example.arguments()
arguments["data"] = arguments["data"][int(sys.argv[2]) :]
model = getattr(bayes_sae, MODELS[example.model])(**arguments)
bayes_sae.fit(model, "pymc", seed=int(sys.argv[3]), progress=False).to_frame()
"""
#: The most that each example's fit may cost, in imports of PyMC.
_PYMC_LIMITS = {"milk": 1.75, "corn": 1.75, "sids": 3, "tokyo": 3}


def _python(*arguments: str, **variables: str) -> tuple[float, str]:
    """The CPU seconds and the output of a process that imports this checkout."""
    before = os.times()
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=_ROOT,
        env=os.environ | {"PYTHONPATH": str(_ROOT), **variables},
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise RuntimeError(f"A process failed:\n{done.stderr[-2000:]}")
    return sum(os.times()[2:4]) - sum(before[2:4]), done.stdout + done.stderr


def _ratio(what: str, ours: float, against: str, theirs: float, limit: float) -> Row:
    cells = (duration(ours), f"{against}: {duration(theirs)}", f"{ours / theirs:.2f}")
    return Row((what, *cells, f"at most {limit:g}"), bool(ours <= limit * theirs))


def pymc_fits() -> Iterator[Row]:
    """An empty cache is filled by fitting each example less one row. The timed fits have all."""
    with tempfile.TemporaryDirectory() as cache:

        def cost(*arguments: str) -> float:
            return _python("-c", *arguments, PYTENSOR_FLAGS=f"base_compiledir={cache}")[0]

        for name, limit in _PYMC_LIMITS.items():
            yield Row((f"First PyMC fit of {name}", duration(cost(_PYMC_FIT, name, "1", "0"))))
            pairs = [(cost(_PYMC_FIT, name, "0", seed), cost("import pymc")) for seed in "123"]
            fit, bare = np.median(pairs, axis=0)
            yield _ratio(f"PyMC fit of {name}, fresh process", fit, "`import pymc`", bare, limit)


def _both_fits(build: Callable[[], bayes_sae.Model]) -> tuple[float, float, float]:
    def empirical() -> None:
        fit = frequentist.fit(build())
        fit.mse()
        fit.conditional_mse()

    full, posterior = timed(lambda: bayes_sae.fit(build(), "exact", seed=1))
    return timed(empirical)[0], full, timed(posterior.intervals)[0]


def count_posteriors() -> Iterator[Row]:
    """From the table to the estimates with their errors, and then with intervals too."""
    table = designs.counts(1000)["data"]
    rates = partial(bayes_sae.PoissonGamma, designs.FORMULA, table, exposure="n")
    models: dict[str, Callable[[], bayes_sae.Model]] = {
        "Poisson-gamma": rates,
        "Quadratic Poisson-gamma": partial(rates, variance_function="quadratic"),
        "Binomial-beta": partial(bayes_sae.BinomialBeta, designs.FORMULA, table, trials="n"),
    }
    for name, build in models.items():
        empirical, full, intervals = np.median([_both_fits(build) for _ in range(7)], axis=0)
        what = f"{name}, exact engine, 1,000 areas"
        yield _ratio(what, full, "the EB fit", empirical, 10)
        ratio = f"{(full + intervals) / empirical:.2f}"
        yield Row(("The same with its intervals", duration(full + intervals), "", ratio))


def help_imports() -> Row:
    log = _python("-X", "importtime", "-m", "comparisons", "--help")[1]
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    heavy = sorted(loaded & {"scipy", "pandas"})
    cells = (" and ".join(heavy) or "neither", "", "", "neither")
    return Row(("`bayes-sae --help` imports SciPy or pandas", *cells), not heavy)


def rows() -> Iterator[Row]:
    yield help_imports()
    yield from count_posteriors()
