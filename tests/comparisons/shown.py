"""Results for the tests of plots, reports and exports. Each is computed once: do not change it."""

from functools import cache

import numpy as np
import pandas as pd

import bayes_sae
import comparisons
from bayes_sae.errors import collecting

#: Labels that some format would run, typeset or drop.
AWKWARD = [
    "$x$",
    "<script>document.title='run'</script>",
    "=1+1",
    "東京都",
    "São Tomé",
    "_50% & #1 {a}",
    r"$\frac{$",
    "bell\x07",
    "[1] القاهرة",
    "#N/A",
    "01001",
    "_x0041_",
]


def area_data(count, seed=0, unsampled=0):
    rng = np.random.default_rng(seed)
    x, variances = rng.normal(size=count), np.exp(rng.normal(size=count))
    y = 6 + x + rng.normal(size=count) + np.sqrt(variances) * rng.normal(size=count)
    y[count - unsampled :] = np.nan
    labels = [f"District {index}" for index in range(count)]
    return pd.DataFrame({"area": labels, "y": y, "x": x, "D": variances})


def area_model(data, formula="y ~ x", **options):
    return bayes_sae.FayHerriot(formula, data, variance="D", area="area", **options)


def compare(model, **options):
    with collecting(silent=True):
        return comparisons.compare(model, engine="exact", seed=1, **options)


@cache
def example(name):
    return compare(bayes_sae.datasets.example(name))


@cache
def simulated(count):
    return compare(area_model(area_data(count, unsampled=count // 100)))


@cache
def awkward():
    data = area_data(len(AWKWARD), 3, unsampled=1).assign(area=AWKWARD)
    return compare(area_model(data.rename(columns={"y": "$<b>所得$"}), "`$<b>所得$` ~ x"))


@cache
def study():
    model = awkward().frequentist.model
    with collecting(silent=True):
        return comparisons.calibrate(
            model, replicates=200, sweep=[0.5, 1, 2], seed=1, progress=False
        )


@cache
def boundary():
    data = pd.DataFrame({"area": list("abcdef"), "y": [0.1, -0.1, 0.05, -0.05, 0, 0], "D": 1.0})
    return compare(area_model(data, "y ~ 1"))


def mixed_data(seed=0):
    rng, areas = np.random.default_rng(seed), np.repeat(np.arange(20), 8)
    x, effects = rng.normal(size=len(areas)), rng.normal(size=(20, 2))[areas]
    y = 10 + x + effects[:, 0] + 0.7 * effects[:, 1] * x + rng.normal(size=len(areas))
    return pd.DataFrame({"area": areas, "y": y, "x": x})


@cache
def mixed():
    return compare(bayes_sae.LinearMixed("y ~ x", mixed_data(), area="area", random="1 + x"))


@cache
def page(result):
    return result.to_html()
