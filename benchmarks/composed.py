"""Sums of terms: their errors in simulation, and the exact engine against a long PyMC run.

Run it as ``python -m benchmarks.composed [simulation] [sampler]``.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_sae
import comparisons
from bayes_sae import AreaMixed, datasets
from benchmarks import report
from benchmarks.report import Row, duration

SIMULATION = ("Model", "MSE's bias", "Conditional", "EB covers", "Bayes's bias", "Bayes covers")
SAMPLER = ("Model", "Gap in s.d.", "Gap in variance", "Exact", "PyMC", "Faster by")
REPLICATES, DRAWS = 300, 10_000


def _counties() -> tuple[pd.DataFrame, dict[str, Any]]:
    table = datasets.load("sids").eval("x = nonwhite74 / births74")
    table["D"] = np.random.default_rng(1).uniform(0.2, 1.2, len(table))
    return table, {"area": "county", "neighbours": datasets.load("sids_neighbours")}


def sids() -> AreaMixed:
    table, keywords = _counties()
    return AreaMixed("sids74 ~ x", table, exposure="births74", effects=["bym2"], **keywords)


def few_successes(trials: int = 3) -> AreaMixed:
    (table, keywords), rng = _counties(), np.random.default_rng(2)
    chances = special.expit(2 * table["x"] - 1.5 + rng.normal(0, 0.7, len(table)))
    table = table.assign(n=trials, z=rng.binomial(trials, chances))
    return AreaMixed("z ~ x", table, trials="n", effects=["bym2"], **keywords)


def _designs() -> Iterator[tuple[str, AreaMixed, dict[str, Any]]]:
    table, keywords = _counties()
    table = table.assign(y=table["D"], region=np.arange(len(table)) // 5)
    panel = table.merge(pd.DataFrame({"year": range(4)}), how="cross")
    model = AreaMixed("y ~ x", panel, variance="D", time="year", effects=["sar", "ar1"], **keywords)
    truth = {"spatial_variance": 0.8, "spatial_correlation": 0.6, "coefficients": [2, 1]}
    yield "Space and time", model, truth | {"time_variance": 0.4, "time_correlation": 0.4}
    terms = ["independent:region", "independent"]
    model = AreaMixed("y ~ x", table, variance="D", area="county", effects=terms)
    yield (
        "Two levels",
        model,
        {"region_variance": 0.7, "area_variance": 0.5, "coefficients": [2, 1]},
    )
    truth = {"spatial_variance": 0.15, "spatial_share": 0.6}
    yield "Poisson", sids(), truth | {"coefficients": [-6.9, 2]}
    yield "Binomial", few_successes(20), truth | {"spatial_variance": 0.4, "coefficients": [-2, 2]}


def simulation(replicates: int = REPLICATES) -> Iterator[Row]:
    """In per cent, averaged over the areas. The targets are a bias within 10 and coverage of 93."""
    measures = ["reml:second-order", "reml:conditional", "bayes:default"]
    for title, model, truth in _designs():
        study = comparisons.calibrate(
            model, truth, measures, replicates, sweep=False, seed=1, progress=False
        )
        columns = ["relative_bias", "relative_bias_mcse", "coverage"]
        found = 100 * study.groups.groupby("measure", sort=False)[columns].mean().to_numpy()
        biases = [f"{bias:+.1f} ± {error:.1f}" for bias, error, _ in found]
        cells = (title, *biases[:2], f"{found[0, 2]:.1f}", biases[2], f"{found[2, 2]:.1f}")
        yield Row(cells, met=abs(found[0, 0]) <= 10 and found[::2, 2].min() >= 93)


def sampler() -> Iterator[Row]:
    """PyMC samples the effects too, so nothing in its run is approximate. Its time leaves out
    compilation, and its Monte Carlo error is larger than the exact engine's whole error."""
    import nutpie

    for title, model in (("Poisson, sids", sids()), ("Binomial, 3 trials", few_successes())):
        start = time.process_time()
        exact = bayes_sae.fit(model, "exact")
        ours = time.process_time() - start
        compiled = nutpie.compile_pymc_model(bayes_sae.build(model), var_names=["theta"])
        start = time.process_time()
        trace = nutpie.sample(compiled, draws=DRAWS, chains=4, seed=1, progress_bar=False)
        theirs, draws = time.process_time() - start, np.concatenate(trace.posterior["theta"].values)
        gap = ((exact.estimates - draws.mean(axis=0)) / draws.std(axis=0)).abs().max()
        ratio = (exact.variance / draws.var(axis=0) - 1).abs().max()
        times = (duration(ours), duration(theirs), f"{theirs / ours:.0f}×")
        met = gap <= 0.05 and ratio <= 0.05 and theirs >= 20 * ours
        yield Row((title, f"{gap:.3f}", f"{ratio:.1%}", *times), met=met)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bayes_sae.BoundaryWarning)
    parts = {"simulation": (SIMULATION, simulation), "sampler": (SAMPLER, sampler)}
    chosen = [(name, *parts[name]) for name in sys.argv[1:] or parts]
    sys.exit(sum(report.show(name.title(), columns, rows()) for name, columns, rows in chosen) > 0)
