"""Tables and textbook formulas that the count models' tests share."""

from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_sae import BinomialBeta, PoissonGamma
from bayes_sae.models.base import Parameters

KINDS = ["linear", "quadratic", "binomial"]


def make(kind, table, formula="z ~ x", **keywords):
    """A model of a table with counts ``z`` and sizes ``n``."""
    if kind == "binomial":
        return BinomialBeta(formula, table, trials="n", **keywords)
    return PoissonGamma(formula, table, exposure="n", variance_function=kind, **keywords)


def worked(kind):
    """A made-up example of 12 areas, with its expected results."""
    name = "binomial_beta" if kind == "binomial" else "poisson_gamma"
    table = pd.read_csv(Path(__file__).parent / "data" / f"worked_{name}.csv")
    return table.rename(columns={"cases": "z", "successes": "z", "exposure": "n", "trials": "n"})


def with_unsampled(table):
    extra = pd.DataFrame({"area": [98, 99], "z": [np.nan, 0], "n": [7, 0], "x": [0.25, -0.5]})
    return pd.concat([extra[:1], table[list(extra)], extra[1:]], ignore_index=True)


def crossed(kind, areas):
    """Five sizes crossed with five values of x, and the true parameters of that design."""
    index = np.arange(areas)
    sizes = np.array([3, 6, 10, 20, 40])[index % 5]
    table = pd.DataFrame({"n": sizes, "z": sizes // 3, "x": (index // 5 % 5 - 2) / 2})
    model = make(kind, table)
    coefficients = [-1, 0.5] if kind == "binomial" else [0, 0.4]
    return model, model.read_parameters({"coefficients": coefficients, "precision": 15})


def conjugate(kind, predictor, spread):
    """The two parameters of the targets' gamma (shape, rate) or beta law."""
    if kind == "binomial":
        return special.expit(predictor) / spread, special.expit(-predictor) / spread
    mean = np.exp(predictor)
    return (mean / spread, 1 / spread) if kind == "linear" else (1 / spread, 1 / (spread * mean))


def log_pmf(kind, count, size, predictor, spread):
    first, second = conjugate(kind, predictor, spread)
    if kind == "binomial":
        return stats.betabinom.logpmf(count, size, first, second)
    return stats.nbinom.logpmf(count, first, second / (second + size))


def posterior(kind, count, size, predictor, spread):
    """The target's mean and variance given its count."""
    first, second = conjugate(kind, predictor, spread)
    if kind == "binomial":
        total = first + second + size
        mean = (first + count) / total
        return mean, mean * (1 - mean) / (total + 1)
    return (first + count) / (second + size), (first + count) / (second + size) ** 2


def hostile_study(kind, rng, replicates, areas, width):
    """Data sets with precisions from 0.2 to 1,000 and sizes from 1 to 100,000."""
    sizes = np.round(10 ** rng.uniform(0, 5, areas)) + (np.arange(areas) <= width)
    table = pd.DataFrame({"n": sizes, "z": 1, "x": rng.normal(size=areas)})
    table["w"] = rng.normal(size=areas)
    model = make(kind, table, ["z ~ 1", "z ~ x", "z ~ x + w"][width - 1])
    slopes = rng.normal(0, 0.5, (replicates, width - 1))
    coefficients = np.column_stack([rng.uniform(-3, 1, replicates), slopes])
    precision = np.exp(rng.uniform(np.log(0.2), np.log(1000), (replicates, 1)))
    return model, model.draw(
        Parameters(model.working_coefficients(coefficients), 1 / precision), rng
    )[0]


def exact_log_density(kind, count, size, predictor, spread):
    """The textbook log density in mpmath's working precision."""
    count, size, lgamma = mp.mpf(count), mp.mpf(size), mp.loggamma
    if kind == "binomial":
        a, b = 1 / (1 + mp.exp(-predictor)) / spread, 1 / (1 + mp.exp(predictor)) / spread
        ways = lgamma(size + 1) - lgamma(count + 1) - lgamma(size - count + 1)
        rises = lgamma(a + count) - lgamma(a) + lgamma(b + size - count) - lgamma(b)
        return ways + rises - lgamma(a + b + size) + lgamma(a + b)
    shape = mp.exp(predictor) / spread if kind == "linear" else 1 / spread
    odds = size * mp.exp(predictor) / shape
    rise = lgamma(shape + count) - lgamma(shape) - lgamma(count + 1)
    return rise + count * mp.log(odds) - (shape + count) * mp.log1p(odds)


def extreme_areas(kind):
    """Rows of (count, size, predictor, spread), from no spread to a large one."""
    areas = [(0, 1, -1), (1, 1, 0.5), (0, 12, -7), (3, 9, -1), (40, 40, 2), (170, 500, -0.6)]
    areas += [(0, 1e7, -15), (2, 1e7, -3), (1e6, 1e7, -2.2 if kind == "binomial" else -2.302)]
    areas += [(1e7, 1e7, 14 if kind == "binomial" else 0.001)]
    spreads = [0, 1e-13, 1e-8, 1e-5, 2e-3, 0.04, 1, 300]
    return np.array([(*area, spread) for area in areas for spread in spreads], dtype=float)
