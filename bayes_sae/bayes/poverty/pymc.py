"""The poverty model in PyMC: the nested error model's graph, with the indicator as its target."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.census.pymc import add_coefficients, add_deviation, add_reported
from bayes_sae.bayes.family import family_of
from bayes_sae.bayes.poverty.priors import variance_bound
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.bayes.sampling.spread import spread_variable
from bayes_sae.bayes.sampling.targets import add_targets
from bayes_sae.models.poverty.model import PovertyModel
from bayes_sae.models.poverty.multilevel import MultilevelPoverty


def _add_bound(model: PovertyModel, dispersion: Any) -> None:
    if (bound := variance_bound(model)) < np.inf:
        pm.Potential("variance_bound", pm.math.switch(dispersion.sum() <= bound, 0.0, -np.inf))


def build(model: PovertyModel, prior: ScaledPrior) -> pm.Model:
    graph = family_of(model.inner).build(model.inner, prior)
    if prior.general:  # The engine keeps only the parameters, and applies the bound to its draws.
        return graph
    for name in ("theta_mean", "theta_variance"):
        graph.deterministics.remove(graph.named_vars.pop(name))
    with graph:
        _add_bound(model, graph["dispersion"])
        add_targets(model, graph["working_coefficients"], graph["dispersion"])
    return graph


def build_multilevel(model: MultilevelPoverty, prior: ScaledPrior) -> pm.Model:
    """The model of ``bayes_sae.models.poverty.varying``, with every effect sampled."""
    inner, clusters, names = model.inner, model.inner.sums.clusters, model.parameter_names
    coords = {
        "area": model.areas,
        "sampled_area": model.areas[model.fitted],
        "coefficient": list(model.design.names),
    }
    with pm.Model(coords=coords) as graph:
        area, working = pm.Data("unit_area", model.codes), add_coefficients(model)
        variances = {"area_variance": spread_variable(prior)}
        unit_sd = pm.Data("scale", model.scale) * pt.exp(pm.Flat("log_unit_sd"))
        variances["unit_variance"] = unit_sd**2

        def effect(name: str, deviation: Any) -> Any:
            return (deviation * pm.Normal(name, dims="sampled_area"))[area]

        mean = (pm.Data("design", np.ascontiguousarray(model.units.basis)) * working).sum(axis=1)
        mean += effect("area_effect", pt.sqrt(variances["area_variance"]))
        sd = unit_sd
        if "slope_variance" in names:
            slope_sd = add_deviation(model, "slope_variance")
            mean += effect("area_slope", slope_sd) * pm.Data("predictor", inner.predictor)
            variances["slope_variance"] = slope_sd**2
        if "log_variance_variance" in names:
            log_variance_sd = add_deviation(model, "log_variance_variance")
            sd = unit_sd * pt.exp(effect("area_log_variance", log_variance_sd) / 2)
            variances["log_variance_variance"] = log_variance_sd**2
        if "cluster_variance" in names:
            ratio = add_deviation(model, "cluster_variance")
            scores = pm.Normal("cluster_effect", shape=len(clusters))
            if clusters.weighted:  # so that a cluster's integrated likelihood counts b times
                weights, counts = pm.Data("b", clusters.weights), pm.Data("W", clusters.counts)
                scores /= pt.sqrt(weights)
                pm.Potential("cluster_weights", (1 - weights) * pt.log1p(ratio**2 * counts) / 2)
            mean += ratio * sd * scores[pm.Data("unit_cluster", clusters.codes)]
            variances["cluster_variance"] = (ratio * unit_sd) ** 2

        values = pm.Data("values", inner.responses - model.units.basis @ inner.centre)
        if clusters.weighted:
            weights = pm.Data("weights", clusters.unit_weights * clusters.weights[clusters.codes])
            pm.Potential("income", weights * pm.logp(pm.Normal.dist(mean, sd), values))
        else:
            pm.Normal("income", mean, sd, observed=values)

        dispersion = pm.Deterministic("dispersion", pt.stack([variances[name] for name in names]))
        if not prior.general:  # The engine keeps only the parameters, and bounds its own draws.
            _add_bound(model, dispersion)
            add_reported(model, working, dispersion)
    return graph
