"""The logistic mixed model in PyMC. It samples the area effects, and so checks the quadrature.

Each effect is standardised by what a normal model would say of it given the parameters. That
spares the sampler a funnel, in large areas and in small ones alike.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.census.pymc import add_coefficients, add_deviation, add_reported
from bayes_sae.bayes.logistic.priors import LogPrior, laplace
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.bayes.sampling.spread import spread_variable
from bayes_sae.bayes.sampling.targets import add_targets
from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.logistic.clustered import ClusteredLogistic
from bayes_sae.models.logistic.model import LogisticMixed
from bayes_sae.numerics.quadrature import hermite

_CLUSTER_POINTS = 9


def _data(name: str, values: Any) -> Any:
    return pm.Data(name, np.array(values, dtype=float, order="C"))


def _effects(model: LogisticMixed, mode: FloatArray, change: Any, variance: Any) -> Any:
    """The effects, given the coefficients' ``change`` from the ``mode``."""
    trials, ones, deviation = model.trials, model.ones(model.data).T, np.exp(mode[:1] / 2)
    odds = trials.odds(mode[None, None, 1:])
    likeliest = trials.mode(odds, ones, deviation)[0] * deviation
    chances = trials.chances(odds, likeliest)
    spread = chances * (1 - chances)
    information = trials.total(spread)
    pull = _data("area_pull", (information * likeliest + ones - trials.total(chances))[:, 0])
    pull -= (_data("area_cross", trials.cross(spread)[..., 0].T) * change).sum(axis=1)
    left = variance / (1 + variance * _data("area_information", information[:, 0]))
    effects = left * pull + pt.sqrt(left) * pm.Flat("standardised_effects", shape=trials.count)
    pm.Potential("effects_prior", (pt.log(left / variance) - effects**2 / variance).sum() / 2)
    return effects


def build(model: LogisticMixed, prior: ScaledPrior) -> pm.Model:
    trials, normal = model.trials, LogPrior.of(model, prior)
    (mode,), (covariance,) = laplace(model, model.data, normal)
    with pm.Model(coords={"area": model.areas, "coefficient": list(model.design.names)}) as graph:
        variance = spread_variable(prior)
        standardised = pm.Flat("standardised_coefficients", shape=len(mode) - 1)
        change = (_data("axes", np.linalg.cholesky(covariance[1:, 1:])) * standardised).sum(axis=1)
        working = _data("origin", mode[1:]) + change
        squares = ((working - _data("coefficient_centre", normal.centre)) ** 2).sum()
        pm.Potential("coefficient_prior", -_data("precision", normal.precision) * squares / 2)

        effects = _effects(model, mode, change, variance)
        owners = pm.Data("cell_area", trials.at_cells(np.arange(trials.count)))
        predictor = (_data("design", trials.rows) * working).sum(axis=1) + effects[owners]
        density = (_data("cross", model.data[0, :, :-3].sum(axis=0)) * working).sum()
        density += (_data("ones", model.ones(model.data)[0]) * effects).sum()
        density -= (_data("trials", trials.counts) * pt.softplus(predictor)).sum()
        pm.Potential("likelihood", density)

        pm.Deterministic("working_coefficients", working)
        dispersion = pm.Deterministic("dispersion", pt.stack([variance]))
        pm.Deterministic("area_variance", variance)
        user = (_data("to_user", model.design.to_user) * working).sum(axis=1)
        pm.Deterministic("coefficients", user, dims="coefficient")
        if not prior.general:
            add_targets(model, working, dispersion)
    return graph


def _integrated_clusters(model: ClusteredLogistic, log_odds: Any, deviation: Any) -> Any:
    """Each cluster's log-likelihood, but for the part that is linear in ``log_odds``.

    The rule follows a normal approximation to the cluster's likelihood, taken at the first fit.
    """
    trials, clusters, first = model.cluster_trials, model.shares.clusters, model.first_fit.points
    mode = model.mode(model.data, first)
    fitted = trials.rows @ first[0, :-2]
    fitted += trials.at_cells(
        first[0, -2] * mode.area[clusters.owners, 0] + first[0, -1] * mode.cluster[:, 0]
    )
    chances, ones = 1 / (1 + np.exp(-fitted)), model.cluster_ones(model.data)[:, 0]
    owners = pm.Data("cell_cluster", trials.at_cells(np.arange(trials.count)))
    spread, (points, weights) = chances * (1 - chances), hermite(_CLUSTER_POINTS)
    pull = _data("cluster_pull", ones - trials.total(chances - spread * fitted))
    pull = pt.inc_subtensor(pull[owners], -_data("information", trials.counts * spread) * log_odds)
    width = (1 + deviation**2 * _data("cluster_information", trials.total(spread))) ** -0.5
    scores = (deviation * pull * width**2)[:, None] + width[:, None] * points
    logs = _data("ones", ones)[:, None] * deviation * scores
    logs += (points**2 - scores**2) / 2 + np.log(weights)
    costs = pt.softplus(log_odds[:, None] + deviation * scores[owners])
    logs = pt.inc_subtensor(logs[owners], -_data("trials", trials.counts)[:, None] * costs)
    return pt.logsumexp(logs, axis=1) + pt.log(width)


def build_clustered(model: ClusteredLogistic, prior: ScaledPrior) -> pm.Model:
    """The areas' effects are sampled. The clusters' are integrated, so that weights can apply."""
    trials, clusters, width = model.cluster_trials, model.shares.clusters, len(model.design.names)
    with pm.Model(coords={"area": model.areas, "coefficient": list(model.design.names)}) as graph:
        working, area_variance = add_coefficients(model), spread_variable(prior)
        cluster_sd = add_deviation(model, "cluster_variance")
        effects = pt.sqrt(area_variance) * pm.Normal("area_effect", shape=len(model.fitted))
        log_odds = (_data("design", trials.rows) * working).sum(axis=1)
        log_odds += effects[pm.Data("cell_area", trials.at_cells(clusters.owners))]

        ones = clusters.total(clusters.weights * model.cluster_ones(model.data)[:, 0])
        linear = (_data("cross", model.data[0, :, :width].sum(axis=0)) * working).sum()
        linear += (_data("area_ones", ones) * effects).sum()
        rest = _data("weights", clusters.weights) * _integrated_clusters(
            model, log_odds, cluster_sd
        )
        pm.Potential("likelihood", linear + rest.sum())
        dispersion = pm.Deterministic("dispersion", pt.stack([area_variance, cluster_sd**2]))
        if not prior.general:
            add_reported(model, working, dispersion)
    return graph
