"""What a user waits for: a PyMC fit in a fresh process, posteriors, saving and ``--help``.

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
import pandas as pd

import bayes_sae
import comparisons
import frequentist
from benchmarks import designs, space_time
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


def survey_means() -> Iterator[Row]:
    """The exact fit of a model that is already built."""

    def fit(kind: type[bayes_sae.Model], areas: int, outcome: str) -> Callable[[], object]:
        rng, area = np.random.default_rng(8), np.repeat(np.arange(areas), 9)
        table = pd.DataFrame({"area": range(areas), "x": rng.normal(size=areas), "units": 200})
        level = np.exp(0.2 * table["x"] + 0.2 * rng.normal(size=areas)).to_numpy()
        records = pd.DataFrame({"area": area, "mean": rng.gamma(2, level[area]), "w": 200 / 9})
        survey = bayes_sae.Survey(records.assign(share=1 * (records["mean"] > 3)), weights="w")
        tables = {"area": "area", "population": table, "population_size": "units"}
        return partial(bayes_sae.fit, kind(f"{outcome} ~ x", survey, **tables), "exact", seed=1)

    sizes = [
        (bayes_sae.FayHerriot, 131),
        (bayes_sae.SurveyMeans, 131),
        (bayes_sae.SurveyMeans, 1310),
    ]
    for outcome in ("mean", "share"):
        calls = [fit(*size, outcome) for size in sizes]
        plain, small, large = np.median([[timed(call)[0] for call in calls] for _ in range(15)], 0)
        yield _ratio(f"SurveyMeans of a {outcome}, 131 areas", small, "FayHerriot", plain, 10)
        yield _ratio("The same, 1,310 areas", large, "131 areas", small, 12)


def after_the_fit() -> Iterator[Row]:
    """Saving and ranking a large comparison, against multiples of the comparison, plus 2 s."""
    columns, maps = {"area": "area", "variance": "D"}, space_time.mapped(3000)
    spatial = partial(bayes_sae.SpatialFayHerriot, designs.FORMULA, **maps, **columns)
    models: dict[str, Callable[[], bayes_sae.Model]] = {
        "SAR": spatial,
        "BYM2": partial(spatial, structure="bym2"),
        "Rao-Yu": partial(
            bayes_sae.RaoYu, designs.FORMULA, **space_time.panel(3000), **columns, time="year"
        ),
    }
    for name, build in models.items():
        compare, result = timed(partial(comparisons.compare, build(), engine="exact", seed=1))
        with tempfile.TemporaryDirectory() as out:
            save = timed(partial(result.save, out))[0]
        yield _ratio(
            f"`save` of {name}, 3,000 areas", save, "2 × `compare` + 2 s", 2 * compare + 2, 1
        )
        yield _ratio(
            "Its `ranks`", timed(result.ranks)[0], "3 × `compare` + 2 s", 3 * compare + 2, 1
        )


def help_imports() -> Row:
    log = _python("-X", "importtime", "-m", "comparisons", "--help")[1]
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    heavy = sorted(loaded & {"scipy", "pandas"})
    cells = (" and ".join(heavy) or "neither", "", "", "neither")
    return Row(("`bayes-sae --help` imports SciPy or pandas", *cells), not heavy)


def rows() -> Iterator[Row]:
    yield help_imports()
    yield from count_posteriors()
    yield from survey_means()
    yield from after_the_fit()
