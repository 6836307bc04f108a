"""When a second response, or allowing for a noisy covariate, pays; and what each costs.

``python -m benchmarks.borrowing [gains|schools|errors|speed]`` prints the manual's figures.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_sae
import comparisons
import frequentist
from bayes_sae.bayes import engines
from bayes_sae.bayes.mixture import moments
from bayes_sae.surveys.sampling import CensusSampler
from frequentist.batch import family_of

_METAFOR = """
d <- read.csv(commandArgs(TRUE)[1]); m <- nrow(d)
long <- data.frame(area = rep(1:m, each = 2), response = factor(rep(1:2, m)),
                   y = c(rbind(d$y1, d$y2)), x = rep(d$x, each = 2))
V <- metafor::bldiag(lapply(1:m, function(i) matrix(c(d$D1[i], d$C12[i], d$C12[i], d$D2[i]), 2)))
spent <- system.time(metafor::rma.mv(y, V, mods = ~ response * x, random = ~ response | area,
                                     struct = "UN", data = long, sparse = TRUE))
cat(spent[["user.self"]] + spent[["sys.self"]])
"""


def table(areas: int, noise: float = 0.25) -> pd.DataFrame:
    """Sampling variances about 1, with a sampling correlation of 0.2 and a more precise y2."""
    rng = np.random.default_rng(areas)
    scale, true = rng.uniform(0.5, 1.5, areas), rng.normal(size=areas)
    frame = pd.DataFrame({"D1": scale, "D2": scale / 4, "C12": 0.1 * scale})
    frame["C"] = noise * rng.uniform(0.2, 1.8, areas)
    frame["x"], shared = rng.normal(true, np.sqrt(frame["C"])), rng.normal(size=areas)
    frame["y1"] = rng.normal(true + shared, np.sqrt(frame["D1"]))
    return frame.assign(y2=rng.normal(true + 0.6 * shared, np.sqrt(0.64 + frame["D2"])))


def several(frame: pd.DataFrame) -> Any:
    columns: dict[str, Any] = {"variance": ["D1", "D2"], "covariance": ["C12"]}
    return bayes_sae.MultivariateFayHerriot(["y1 ~ x", "y2 ~ x"], frame, **columns)


def noisy(frame: pd.DataFrame) -> Any:
    return bayes_sae.FayHerriot("y1 ~ x", frame, variance="D1", covariate_variance={"x": "C"})


def _truth(model: Any, correlation: float | None = None) -> dict[str, Any]:
    truth: dict[str, Any] = dict.fromkeys(model.parameter_names, 1.0)
    truth |= {} if correlation is None else {"correlation_12": correlation}
    return truth | {"coefficients": np.resize([0.0, 1.0], len(model.design.names))}


def _estimates(model: Any, data: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """By empirical Bayes and by full Bayes."""
    family, prior = family_of(model), engines.scale_prior(model, None)
    fitted = family.estimate(model, data, family.methods(model)[0]).estimates
    return [fitted, moments(engines.integrate(model, data, prior, rng)).mean]


def gains(count: int = 400) -> None:
    """The MSE of y1 over that of the plain model by REML, at 50 areas."""
    rng, frame = np.random.default_rng(1), table(50)
    cases = [(f"correlation {value}", several(frame), value) for value in (0, 0.3, 0.6, 0.9)]
    cases += [(f"noise {value}", noisy(table(50, value)), None) for value in (0.1, 0.25, 0.5, 1)]
    for name, model, correlation in cases:
        data, targets = model.draw(
            model.read_parameters(_truth(model, correlation)).repeat(count), rng
        )
        laid_out, first = model.lay_out(data), slice(None, None, model.targets_each)
        plain = []
        for own in laid_out:
            rows = frame.assign(y1=own[:, 0], x=own[:, 1] if correlation is None else frame["x"])
            plain.append(frequentist.fit(bayes_sae.FayHerriot("y1 ~ x", rows, variance="D1")))
        base = np.mean(([fit.estimates for fit in plain] - targets[:, first]) ** 2)
        errors = ((found - targets)[:, first] ** 2 for found in _estimates(model, data, rng))
        print(name, *(f"{np.nanmean(squares) / base:.2f}" for squares in errors))


def schools(count: int = 200) -> None:
    """The same for county means of api00 in samples of the schools, borrowing from meals."""
    census, rng = bayes_sae.datasets.load("schools"), np.random.default_rng(1)
    design: dict[str, Any] = {"weights": "weight", "strata": "type", "fpc": "stratum_size"}
    sampler = CensusSampler(
        bayes_sae.Survey(bayes_sae.datasets.load("schools_sample"), **design), census
    )
    truth, squares = census.groupby("county")["api00"].mean(), []
    for _ in range(count):
        (_, survey), (_, other) = sampler.surveys(2, rng)
        side = bayes_sae.FayHerriot("meals ~ 1", other, area="county")
        table = pd.DataFrame({"meals": side.direct, "v": side.direct_variance}, side.areas)
        shared: dict[str, Any] = {"area": "county", "population": truth.reset_index()[["county"]]}
        own: dict[str, Any] = {"area": "county", "population": table.reset_index(names="county")}
        seen = survey.subset(survey.data["county"].isin(table.index).to_numpy())
        models = [
            bayes_sae.FayHerriot("api00 ~ 1", survey, **shared),
            bayes_sae.MultivariateFayHerriot("api00 ~ 1; meals ~ 1", survey, **shared),
            bayes_sae.FayHerriot("api00 ~ meals", seen, **own),
        ]
        try:
            models.append(
                bayes_sae.FayHerriot(
                    "api00 ~ meals", seen, covariate_variance={"meals": "v"}, **own
                )
            )
        except bayes_sae.InputError:
            continue
        row = []
        for model in models:
            first = slice(None, None, getattr(model, "targets_each", 1))
            wanted = truth[model.areas.get_level_values("area")[first]].to_numpy()
            found = _estimates(model, model.data.copy(), rng)
            row.append([np.mean((values[0, first] - wanted) ** 2) for values in found])
        squares.append(row)
    usable = np.array(squares)[~np.isnan(squares).any(axis=(1, 2))]
    means = usable.mean(axis=0)
    print(f"{len(usable)} of {count} samples")
    print("second response", (means[1] / means[0, 0]).round(2))
    print("noisy covariate", (means[3] / means[2, 0]).round(2))


def errors(count: int = 1000) -> None:
    """The stated errors' mean relative bias, and the coverage, at 50 areas."""
    cases = [(f"correlation {value}", several(table(50)), value) for value in (0, 0.6, 0.9)]
    cases += [(f"noise {value}", noisy(table(50, value)), None) for value in (0.1, 0.25, 0.5)]
    for name, model, correlation in cases:
        truth = _truth(model, correlation)
        rows = comparisons.calibrate(model, truth, replicates=count, seed=1, sweep=False).table
        print(name, rows.groupby("measure")[["relative_bias", "coverage"]].mean(), sep="\n")


def _seconds(job: Callable[[], Any]) -> float:
    spent = []
    for _ in range(3):
        start = time.process_time()
        job()
        spent.append(time.process_time() - start)
    return min(spent)


def speed() -> None:
    """CPU seconds to build, fit and state the MSE; and for the exact posterior."""
    for build in (several, noisy):
        for frame in map(table, (100, 500, 1000, 5000)):
            jobs = (
                lambda: frequentist.fit(build(frame)).mse(),  # noqa: B023
                lambda: bayes_sae.fit(build(frame), "exact", seed=1),  # noqa: B023
            )
            print(build.__name__, len(frame), *(f"{_seconds(job):.4f}" for job in jobs))
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            table(500).to_csv(path := Path(folder, "table.csv"))
            run = subprocess.run(["Rscript", "-e", _METAFOR, path], capture_output=True, text=True)
        print("metafor 500", run.stdout or run.stderr)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bayes_sae.SaeWarning)
    parts: dict[str, Callable[[], None]] = {
        part.__name__: part for part in (gains, schools, errors, speed)
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
