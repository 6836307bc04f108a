"""Sums of terms on awkward data, each with its G as a dense matrix."""

import numpy as np
import pandas as pd
from scipy import special

import bayes_sae
from tests.correlated_cases import (
    AWKWARD_PAIRS,
    Case,
    adjacency,
    grid_pairs,
    sar_matrix,
    scaled_structure,
)

#: Each sum's terms, and a dispersion in the working form.
SUMS = {
    "space-time": (["sar", "ar1"], [0.8, 0.4, 0.5, 0.3]),
    "two-level": (["independent:region", "independent"], [0.7, 0.5]),
    "map-in-regions": (["independent:region", "sar"], [0.4, 0.8, 0.6]),
    "bym2-walks": (["bym2", "random-walk", "random-walk:common"], [0.3, 0.7, 0.2, 0.4]),
    "crossed": (["ar1:common", "independent:region", "ar1"], [0.5, 0.4, 0.6, 0.4, -0.3]),
    "short-series": (["independent:row", "ar1", "independent:year"], [0.3, 0.5, 0.4, 0.7]),
    "bym2": (["bym2"], [0.1, 0.3]),
}


def dense_effects(terms, table, links):
    """The function from a working dispersion to G."""
    areas = table["area"].to_numpy()
    same, years = areas[:, None] == areas, table.get("year", table["area"]).to_numpy()
    lags, elapsed = abs(years[:, None] - years), np.minimum(years[:, None], years) - years.min()
    fields = []
    for term in terms:
        name, _, by = term.partition(":")
        within = 1 if by == "common" else same
        if name == "independent":
            groups = table[by or "area"].to_numpy()
            fields.append(groups[:, None] == groups)
        elif name == "bym2":
            fields += [same, scaled_structure(links)[np.ix_(areas, areas)]]
        elif name == "sar":
            fields.append(lambda rho: sar_matrix(links, 1, rho)[np.ix_(areas, areas)])
        elif name == "ar1":
            fields.append(lambda rho, within=within: within * rho**lags / (1 - rho**2))
        else:
            fields.append(within * elapsed)

    def effects(dispersion):
        shapes = iter(dispersion[len(fields) :])
        parts = [field(next(shapes)) if callable(field) else field for field in fields]
        return sum(variance * part for variance, part in zip(dispersion, parts, strict=False))

    return effects


def composed(name, *, likelihood="normal", size=40, areas=None, seed=0, **more):
    """By default the map has components and an island, and a shuffled panel has gaps."""
    (terms, truth), rng = SUMS[name], np.random.default_rng(seed)
    count, timed = areas or 37, any(term.startswith(("ar1", "random")) for term in terms)
    pairs = AWKWARD_PAIRS if areas is None else grid_pairs(count // 10, 10)
    table, keywords = pd.DataFrame({"area": range(count)}), {"area": "area", "effects": terms}
    if timed:
        table = table.merge(pd.DataFrame({"year": [2015, 2016, 2017, 2019]}), how="cross")
        keywords["time"] = "year"
    if areas is None:
        table = table.sample(frac=0.9 if timed else 1, random_state=seed).reset_index(drop=True)
    table["region"], table["row"] = table["area"] // 5, table.index
    table["x"], links = rng.normal(size=len(table)), adjacency(pairs, count)
    if {"sar", "bym2"} & set(terms):
        keywords["neighbours"] = {a: np.flatnonzero(row).tolist() for a, row in enumerate(links)}
    effects = dense_effects(terms, table, links)
    drawn = rng.multivariate_normal(np.zeros(len(table)), effects(np.array(truth)), method="eigh")
    table["D"], sampling = rng.uniform(0.2, 1.2, len(table)), None
    if likelihood == "normal":
        sampling = np.diag(table["D"])
        table["y"] = 2 + table["x"] + drawn + np.sqrt(table["D"]) * rng.normal(size=len(table))
        keywords["variance"] = "D"
    else:
        table["n"], predictor = np.ceil(size * table["D"] / 0.7), -1.5 + table["x"] / 3 + drawn
        table["y"] = rng.binomial(table["n"].astype(int), special.expit(predictor))
        if likelihood == "exposure":
            table["y"] = rng.poisson(table["n"] * np.exp(predictor))
        keywords[likelihood] = "n"
    if areas is None:
        table.loc[[3, 20, 33], ["y", "D" if likelihood == "normal" else "n"]] = np.nan
    keywords |= more
    return Case(bayes_sae.AreaMixed("y ~ x", table, **keywords), table, sampling, effects, keywords)
