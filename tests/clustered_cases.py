"""A census with clusters, a two-stage sample of it, and dense versions of the models."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import bayes_sae

LINE = 9000


@cache
def tables(areas=12, seed=0):
    """Each area has five clusters of twelve units. The last two areas have no sample."""
    rng, ids = np.random.default_rng(seed), np.arange(60 * areas)
    area, psu = ids // 60, ids // 12
    x = rng.normal(size=len(ids)) + np.sin(area) / 2
    level, slope, scale = rng.normal(0, [[0.3], [0.1], [0.2]], (3, areas))[:, area]
    shared = level + (0.4 + slope) * x + rng.normal(0, 0.3, 5 * areas)[psu]
    t = 9.4 + shared + 0.5 * np.exp(scale) * rng.normal(size=len(ids))
    y = 1 * (rng.random(len(ids)) < special.expit(2 * shared - 0.5))
    columns = {"id": ids, "area": area, "psu": psu, "x": x, "t": t, "income": np.exp(t), "y": y}
    census = pd.DataFrame(columns)
    taken = (area < areas - 2) & (psu % 5 <= area % 4) & (ids % 12 < 3 + psu % 4)
    return census[taken].assign(w=lambda rows: 2 + rows["psu"] % 3 + rows["id"] % 2), census


def survey(sample):
    return bayes_sae.Survey(sample, weights="w", psu="psu")


def linear(sample, census, **options):
    options = {"cluster": "psu", **options}
    return bayes_sae.NestedError("t ~ x", sample, area="area", census=census, **options)


def poverty(sample, census, **options):
    options = {"line": LINE, "flexible": True, "cluster": "psu", **options}
    return bayes_sae.PovertyModel("income ~ x", sample, area="area", census=census, **options)


def logistic(sample, census, **options):
    options = {"cluster": "psu", **options}
    return bayes_sae.LogisticMixed("y ~ x", sample, area="area", census=census, **options)


def same(rows, column):
    return np.equal.outer(rows[column].to_numpy(), rows[column].to_numpy())


def covariance(rows, area_variance, cluster_variance, unit_variance):
    shared = area_variance * same(rows, "area") + cluster_variance * same(rows, "psu")
    return shared + unit_variance * np.eye(len(rows))
