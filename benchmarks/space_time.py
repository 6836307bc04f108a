"""Maps against R's sae and mgcv, and how the spatial and temporal models grow."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, spatial
from scipy.sparse.linalg import spsolve

import bayes_sae
import frequentist
from benchmarks import designs, race, scaling
from benchmarks.designs import FORMULA, Tables
from benchmarks.jobs import Job, Peer
from benchmarks.report import Row

YEARS = 10


def mapped(areas: int) -> Tables:
    """Random points in a 2 by 1 rectangle, with about six neighbours each, as counties have.

    The effects are autoregressive, with a variance of 1 and a correlation of 0.6.
    """
    rng, table = np.random.default_rng(6), designs.area_level(areas)["data"]
    points = rng.uniform(size=(areas, 2)) * [2, 1]
    starts, others = spatial.Delaunay(points).vertex_neighbor_vertices
    owners = np.repeat(np.arange(areas), np.diff(starts))
    lengths = np.linalg.norm(points[owners] - points[others], axis=1)
    near = lengths < 4 * np.median(lengths)  # the rest run along the map's edge
    owners, others = owners[near], others[near]
    averaging = sparse.csc_array((1 / np.bincount(owners)[owners], (owners, others)))
    effects = spsolve(sparse.eye_array(areas).tocsc() - 0.6 * averaging, rng.normal(size=areas))
    table["y"] = 1 + table["x1"] / 2 + effects + rng.normal(0, np.sqrt(table["D"]))
    return {"data": table, "neighbours": pd.DataFrame({"area": owners + 1, "other": others + 1})}


def panel(areas: int) -> Tables:
    """Ten years of each area, with an area variance of 1 and a series with correlation 0.5."""
    rng, table = np.random.default_rng(7), designs.area_level(areas * YEARS)["data"]
    lags = np.abs(np.subtract.outer(range(YEARS), range(YEARS)))
    effects = rng.multivariate_normal(np.zeros(YEARS), 1 + 0.5**lags / 2, areas).ravel()
    table["area"], table["year"] = np.divmod(np.arange(len(table)), YEARS)
    table["y"] = 1 + table["x1"] / 2 + effects + rng.normal(0, np.sqrt(table["D"]))
    return {"data": table}


JOB = Job(
    "spatial",
    "Spatial Fay-Herriot REML with MSE, 3,143 areas",
    "spatial_reml",
    partial(mapped, 3143),
    (Peer("sae", {"estimate": 1e-3, "mse": 1e-3}, 100),),
)


def mapped_panel(areas: int, years: int = 5) -> Tables:
    """That map's effects, plus a series in each area with correlation 0.5."""
    rng, tables = np.random.default_rng(8), mapped(areas)
    table = tables["data"].merge(pd.DataFrame({"year": range(years)}), how="cross")
    lags = np.abs(np.subtract.outer(range(years), range(years)))
    series = rng.multivariate_normal(np.zeros(years), 0.5**lags / 2, areas).ravel()
    table["y"] += series + rng.normal(0, np.sqrt(table["D"]))
    return tables | {"data": table}


def mapped_counts(areas: int) -> Tables:
    """About eight cases an area, whose log rates follow that map's estimates."""
    rng, tables = np.random.default_rng(9), mapped(areas)
    table = tables["data"].assign(n=rng.uniform(100, 900, areas))
    return tables | {"data": table.assign(y=rng.poisson(table["n"] * np.exp(table["y"] / 3 - 4.5)))}


JOBS = (
    JOB,
    Job(
        "spatial-1000",
        "Spatial Fay-Herriot REML with MSE, 1,000 areas",
        "spatial_reml",
        partial(mapped, 1000),
        (Peer("sae", {"estimate": 1e-3, "mse": 1e-3}, 80),),
    ),
    Job(
        "space-time",
        "Space and time REML, 1,000 areas by 5 years",
        "space_time",
        partial(mapped_panel, 1000),
        (Peer("sae", {"estimate": 1e-3}, 100),),
    ),
    Job(
        "mapped-counts",
        "BYM2 Poisson REML, 2,000 areas",
        "mapped_counts",
        partial(mapped_counts, 2000),
        (Peer("mgcv", {"estimate": 1e-2}, 50),),
    ),
)


def against_sae(**options: Any) -> Iterator[Row]:
    """Rows under ``race.COLUMNS``."""
    return (row for job in JOBS for row in race.race(job, **options))


def _fit(kind: Any, options: dict[str, str], tables: Tables) -> Any:
    return frequentist.fit(kind(FORMULA, **tables, area="area", variance="D", **options))


def _with_errors(*arguments: Any) -> None:
    fit = _fit(*arguments)
    fit.mse()
    fit.conditional_mse()


def growth() -> Iterator[Row]:
    """Rows under ``scaling.COLUMNS``. Only Rao-Yu is meant to be linear, and has that target."""
    sizes = [panel(3000), panel(30_000)]
    calls = (partial(_with_errors, bayes_sae.RaoYu, {"time": "year"}, item) for item in sizes)
    yield scaling._row(("Rao-Yu", "EB with both MSEs", f"3,000 areas by {YEARS} years"), *calls)
    sizes = [mapped(1000), mapped(10_000)]
    for structure in ("sar", "bym2"):
        for work, function in {"Estimates": _fit, "EB with both MSEs": _with_errors}.items():
            model = (bayes_sae.SpatialFayHerriot, {"structure": structure})
            calls = (partial(function, *model, item) for item in sizes)
            yield Row(scaling._row((structure.upper(), work, "1,000 areas"), *calls).cells)
