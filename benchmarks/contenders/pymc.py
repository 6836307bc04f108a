"""A textbook non-centred PyMC model, whose variances are those of its draws.

It gets the sampler that we use, and compiles outside the timed calls. Its run is short, and its
time is scaled to the length at which the median area would have a Monte Carlo error of 0.5%.
Half of the areas would still miss that, so the scaling favours the peer.
"""

from typing import Any

import arviz
import numpy as np
import nutpie
import pymc as pm
import xarray

from benchmarks.contenders import Answers
from benchmarks.designs import COVARIATES, Tables

#: Long enough that warm-up, which a longer run would not repeat, is a small share.
SAMPLING = {"chains": 4, "tune": 400, "draws": 8000}
_ACCURACY = 0.005
_compiled: list[Any] = []


def summarise(targets: np.ndarray) -> dict[str, Any]:
    """From draws of shape (chains, draws, areas)."""
    squares = (targets - targets.mean(axis=(0, 1))) ** 2
    draws = xarray.Dataset({"squares": (("chain", "draw", "area"), squares)})
    variance = squares.mean(axis=(0, 1))
    errors = arviz.mcse(draws, method="mean")["squares"].to_numpy() / variance
    kept = SAMPLING["draws"] / (SAMPLING["draws"] + SAMPLING["tune"])
    return {
        "estimate": targets.mean(axis=(0, 1)),
        "mean_variance": variance.mean(),
        "scale": 1 - kept + kept * (np.median(errors) / _ACCURACY) ** 2,
    }


def area_sampled(tables: Tables) -> Answers:
    data = tables["data"]
    if not _compiled:
        design = np.column_stack([np.ones(len(data)), data[COVARIATES]])
        with pm.Model() as graph:
            means = design @ pm.Flat("coefficients", shape=design.shape[1])
            effects = pm.Normal("effects", shape=len(data)) * pm.math.sqrt(pm.HalfFlat("variance"))
            targets = pm.Deterministic("targets", means + effects)
            pm.Normal("y", targets, np.sqrt(data["D"].to_numpy()), observed=data["y"].to_numpy())
        _compiled.append(nutpie.compile_pymc_model(graph, var_names=["targets"]))
    trace = nutpie.sample(_compiled[0], **SAMPLING, save_warmup=False, progress_bar=False)
    return lambda: summarise(trace.posterior["targets"].to_numpy())
