"""Each example's hierarchical graph against the exact engine, and heavy tails against an outlier.

Run it as ``python -m benchmarks.hierarchical [EXAMPLE | outlier]...``.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

import bayes_sae
from bayes_sae import datasets
from bayes_sae.bayes import compat
from bayes_sae.core.errors import InputError, collecting


def agreement(model: Any, draws: int = 12_000) -> tuple[float, np.ndarray, int]:
    """The largest gap between the means, in standard deviations; the variances' ratios; and the
    number of divergences. The graph is sampled as a user would, with nothing integrated out.
    """
    nutpie = compat.load("nutpie")
    with collecting(silent=True), compat.quiet():
        graph, exact = (
            bayes_sae.build(model, form="hierarchical"),
            bayes_sae.fit(model, "exact", seed=1),
        )
        program = nutpie.compile_pymc_model(graph, var_names=["theta"])
        trace = nutpie.sample(
            program, draws=draws, chains=2, seed=1, target_accept=0.9, progress_bar=False
        )
    theta = np.concatenate(compat.group(trace, "posterior")["theta"].to_numpy())
    uncertain = exact.variance.to_numpy() > 0
    gaps = np.abs(theta.mean(axis=0) - exact.estimates) / np.sqrt(exact.variance)
    ratios = (theta.var(axis=0) / exact.variance).to_numpy()[uncertain]
    return (
        gaps[uncertain].max(),
        ratios,
        int(compat.group(trace, "sample_stats")["diverging"].sum()),
    )


def outlier(count: int = 150) -> pd.DataFrame:
    """One area of 40 is fixed at 5, with A = D = 1: its coverage, and the others' lengths."""
    rng, rows = np.random.default_rng(1), []
    for seed in range(count):
        theta = np.append(5, rng.standard_normal(39))
        table = pd.DataFrame({"y": theta + rng.standard_normal(40), "D": 1.0})
        model = bayes_sae.FayHerriot("y ~ 1", table, variance="D")
        sampled = {"tails": 4, "draws": 1000, "chains": 2, "progress": False}
        for name, options in {"normal": {"engine": "exact"}, "tails=4": sampled}.items():
            with collecting(silent=True):
                lower, upper = bayes_sae.fit(model, seed=seed, **options).intervals().to_numpy().T
            rows.append((name, lower[0] <= 5 <= upper[0], (upper - lower)[1:].mean()))
    return pd.DataFrame(rows, columns=["effects", "covered", "length"]).groupby("effects").mean()


def main(names: list[str]) -> None:
    for name in names or [*datasets.EXAMPLES, "outlier"]:
        try:
            if name == "outlier":
                print(outlier().round(3), flush=True)
                continue
            gap, ratios, divergences = agreement(datasets.example(name))
            span = f"{ratios.min():.2f} to {ratios.max():.2f}"
            print(
                f"{name}: gap {gap:.3f}, variance ratios {span}, {divergences} divergences",
                flush=True,
            )
        except InputError as error:
            print(f"{name}: {error}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
