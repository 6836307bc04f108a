"""Files and plans for the tests of publishing."""

import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import comparisons
from bayes_sae import datasets
from bayes_sae.core.errors import collecting
from tests.comparisons.shown import AWKWARD

QUALITY = {"caution_cv": 0.2, "suppress_cv": 0.3, "least_sample": 3}
TITLE = "=<script>document.title='run'</script> & \x07 Sons"


@cache
def _home():
    return tempfile.TemporaryDirectory()


def written(name, table):
    path = Path(_home().name, name)
    path.write_text(json.dumps(table)) if isinstance(table, dict) else table.to_csv(
        path, index=False
    )
    return str(path)


def publish(plan, **options):
    with collecting(silent=True):
        return comparisons.publish(plan, **options)


@cache
def _schools():
    census, sample = datasets.load("schools"), datasets.load("schools_sample")
    census["region"] = [f"0{ord(county[0]) % 3}" for county in census["county"]]
    return {"file": written("sample.csv", sample), "census": written("schools.csv", census)}


def schools(*indicators, **data):
    design = {"area": "county", "weights": "weight", "strata": "type", "fpc": "stratum_size"}
    usual = [
        {"name": "score", "formula": "api00 ~ meals"},
        {"name": "low", "formula": "I(api00 < 600) ~ meals"},
    ]
    return {
        "title": "Schools",
        "seed": 1,
        "data": _schools() | design | {"aggregate": ["region"]} | data,
        "quality": dict(QUALITY),
        "indicator": list(indicators) or usual,
    }


@cache
def schools_release():
    return publish(schools())


def squares(labels, side=4):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    features = [
        {
            "type": "Feature",
            "properties": {"name": label},
            "geometry": {"type": "Polygon", "coordinates": [(corners + divmod(n, side)).tolist()]},
        }
        for n, label in enumerate(labels)
    ]
    return {"type": "FeatureCollection", "features": features}


def areas(shift=0.0):
    """Sixteen areas with awkward labels: the first is noisy, and the last has no sample."""
    rng, labels = np.random.default_rng(3), [*AWKWARD, *(f"d{n}" for n in range(16))][:16]
    x, error = np.linspace(-1, 1, 16), np.r_[3.0, np.full(15, 0.4)]
    y = 6 + 4.5 * x + rng.normal(size=16) * 1.2 + shift * (np.arange(16) == 8)
    sizes = np.r_[4, 40, 2, np.full(13, 50)]
    table = {"area": labels, "y": np.r_[y[:-1], np.nan], "x": x, "se": error, "n": sizes}
    return pd.DataFrame(table).assign(people=np.arange(16) + 100, half=["w", "e"] * 8)


def awkward(shift=0.0, name="awkward", **data):
    keys = {"area": "area", "se": "se", "area_weights": "people", "aggregate": "half"}
    keys |= {"sample_size": "n", "smoothing": "none", "formula": "y ~ x"}
    return {
        "title": TITLE,
        "data": {"file": written(f"{name}.csv", areas(shift)), **keys, **data},
        "quality": dict(QUALITY),
        "indicator": [
            {"name": "../=a*b", "title": "<b>Map</b>", "outlines": _outlines()},
            {"name": "Notes", "formula": "y ~ 1"},
        ],
    }


def _outlines():
    return written("squares.geojson", squares(areas()["area"]))


@cache
def awkward_release():
    return publish(awkward())


@cache
def incomes():
    """A census of 16 districts in 4 states, and a sample that misses two districts."""
    rng, district = np.random.default_rng(5), np.repeat(np.arange(16), 150)
    x = rng.normal(size=len(district)) + district / 16
    logs = 9 + 0.4 * x + rng.normal(0, 0.15, 16)[district] + rng.normal(0, 0.5, len(x))
    census = pd.DataFrame({"district": [f"d{n:02}" for n in district], "x": x.round(2)})
    census = census.assign(state=[f"s{n // 4}" for n in district], income=np.exp(logs).round())
    sample = census[~np.isin(district, [3, 9])].groupby("district").sample(25, random_state=1)
    return census, sample.assign(weight=6.0).drop(columns="state")


def poverty():
    census, sample = incomes()
    data = {
        "file": written("incomes.csv", sample),
        "census": written("people.csv", census.drop(columns="income")),
        "outlines": written("districts.geojson", squares(census["district"].unique())),
        "formula": "income ~ x",
        "area": "district",
        "weights": "weight",
        "line": 7000,
        "aggregate": ["state"],
        "benchmark": "direct",
        "replicates": 30,
        "flexible": False,
    }
    names = ("head-count", "gap", "gini")
    return {"data": data, "indicator": [{"name": name, "indicator": name} for name in names]}


def years():
    rng = np.random.default_rng(2)
    index = pd.MultiIndex.from_product(
        [list("abcdefghijkl"), range(2019, 2023)], names=["area", "year"]
    )
    table = index.to_frame(index=False).assign(se=0.5, people=np.repeat(np.arange(12) + 10, 4))
    table["rate"] = 10 + np.repeat(rng.normal(size=12), 4) + rng.normal(size=48) * 0.7
    table["half"] = np.repeat(["w", "e"], 24)
    data = {"file": written("years.csv", table), "area": "area", "time": "year", "se": "se"}
    data |= {"area_weights": "people", "aggregate": ["half"], "forecast": 1}
    return {"data": data, "indicator": [{"name": "rate", "formula": "rate ~ 1"}]}
