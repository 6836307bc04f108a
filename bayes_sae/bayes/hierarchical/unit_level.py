"""y = Xβ + Zu + e for each unit, and θ is the mean of an area's units, seen and unseen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.hierarchical.graph import Hierarchy, register
from bayes_sae.bayes.hierarchical.transforms import Standardised, rough
from bayes_sae.bayes.unit_level import pymc as collapsed
from bayes_sae.bayes.unit_level.priors import LKJ_SHAPE
from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import InputError, collecting
from bayes_sae.formulas.formula import Formula
from bayes_sae.models.unit_level.kinds import LinearMixed
from bayes_sae.models.unit_level.model import UnitLevelModel
from bayes_sae.models.unit_level.weighted import WeightedSample
from bayes_sae.tables.frames import as_frame


@dataclass(frozen=True)
class Regression:
    """The variables of a unit-level regression. ``effects`` is (M,), or (M, q) for several."""

    coefficients: Any
    effects: Any
    unit_variance: Any
    dispersion: list[Any]
    y: Any


def _from_scores(model: UnitLevelModel, scores: FloatArray) -> FloatArray:
    """Ut at the units, for ``scores`` t, (m, q)."""
    sample = model.sample
    axes = sample._axes if sample._axes is not None else sample.at_units(sample.sizes**-0.5)[None]
    return (axes * sample.at_units(scores.T)).sum(axis=0)


def responses(model: UnitLevelModel) -> FloatArray:
    """The units' responses. A study's data set is only sums, so it gets units with those sums."""
    sample, data = model.sample, model.data[0]
    if model.arguments:
        given = model.arguments["data"]
        with collecting(silent=True):
            frame = as_frame(given) if model.survey is None else given.data[model._kept]
            found = Formula(model.formula, frame).response
        if np.allclose(model.data_of(found[None])[0], data, atol=1e-6 * np.abs(data).max()):
            return found
    scores, cross, squares = sample.unpack(data)[:3]
    slopes = 1 / np.where(sample.within > 0, sample.within, np.inf)
    noise = sample.split(np.random.default_rng(0).standard_normal(sample.units))[1]
    noise -= sample.within_fit(slopes * (noise @ model.design.basis))
    left = max(squares.sum() - float(sample.within_explained(cross.sum(axis=0))), 0)
    within = sample.within_fit(slopes * cross.sum(axis=0)) + noise * np.sqrt(left / (noise @ noise))
    return model.design.basis @ model.centre + _from_scores(model, scores) + within


def _unit_variance(model: UnitLevelModel, graph: Hierarchy) -> Any:
    typical, error = model.within_variance, (2 / max(model.sample.error_degrees, 8)) ** 0.5
    if (own := graph.own_variance("unit_variance", typical)) is not None:
        return own
    if graph.choices.weak:
        graph.phrases.append(f"unit_variance ~ LogNormal(mu={np.log(typical):.4g}, sigma=1)")
        centre = graph.constant(np.log(typical))
        return pm.LogNormal("unit_variance", centre, 1, **graph.near(typical, error))
    graph.phrases.append("flat on the log of the unit variance")
    place = rough(np.log(typical)), rough(error)
    logs = pm.Flat("log_unit_variance", default_transform=Standardised(lambda *_: place))
    return pm.Deterministic("unit_variance", pt.exp(logs))


def _several_effects(
    model: UnitLevelModel, graph: Hierarchy, unit_variance: Any
) -> tuple[Any, Any]:
    """Each area's effects, (M, q), and their covariance in the model's working basis."""
    effects, to_user = model.effects, model.effects.to_user
    graph.built.add_coords(dict.fromkeys(["effect", "other_effect"], model.effect_names))
    typical = np.sqrt(model.ample_spread * model.within_variance * (to_user**2).sum(axis=1))
    if "effect_covariance" in graph.choices.priors:
        raise InputError(
            "Give the effects' standard deviations a prior, as 'effect_sd'. Their correlations "
            f"keep the LKJ({LKJ_SHAPE:g}) prior."
        )
    if (sd := graph.own("effect_sd", 0, np.inf, typical, "effect")) is None:
        ratios = graph.spread("variance_ratio", "sd_ratio", model.ample_spread, "effect")
        sd = pt.sqrt(unit_variance * ratios)
    else:
        to_user = np.eye(effects.count)
    graph.phrases += [f"LKJ({LKJ_SHAPE:g}) on the correlations"] * effects.correlated
    root = pt.stacklists(collapsed.with_correlations(model, [sd[a] for a in range(effects.count)]))
    root = graph.times(graph.constant(to_user)[:, None], root.T)
    pm.Deterministic(
        "effect_covariance", graph.times(root[:, None], root), dims=("effect", "other_effect")
    )
    scores = pm.Normal("standardised_effect", dims=("area", "effect"))
    found = pm.Deterministic(
        "area_effect", graph.times(scores[:, None], root), dims=("area", "effect")
    )
    working = graph.times(graph.constant(effects.from_user)[:, None], root.T)
    return found, graph.times(working[:, None], working)


def regression(
    model: UnitLevelModel, graph: Hierarchy, y: FloatArray, *, settable: bool
) -> Regression:
    """Add the priors, the effects and the likelihood. ``y`` is ``settable`` if all else follows."""
    sample, basis, weighted = (
        model.sample,
        model.design.basis,
        isinstance(model.sample, WeightedSample),
    )
    areas, within = sample.at_units(model.fitted), model.within_variance
    graph.built.add_coord("unit", np.arange(sample.units))
    if weighted and (graph.choices.tails or "coefficients" in graph.choices.priors):
        raise InputError(
            "With survey weights the coefficients and the effects follow the weighted estimates, "
            "so they take no prior and no tails=. Pass the table, with the design's variables as "
            "covariates."
        )

    unit_variance = _unit_variance(model, graph)
    coefficients = graph.coefficients(basis, y, within**0.5)
    mean = graph.times(graph.covariates(basis, "unit"), coefficients)
    index = graph.data("unit_area", areas, "unit")
    roots = sample.root.transpose(2, 0, 1)
    random = (
        np.column_stack([_from_scores(model, root) for root in roots]) @ model.effects.from_user
    )
    if isinstance(model, LinearMixed):
        effects, covariance = _several_effects(model, graph, unit_variance)
        mean += graph.times(graph.data("Z", random, ("unit", "effect")), effects[index])
        free = [covariance[a, b] for a, b in zip(*model.effects.entries, strict=True)]
    else:
        name = model.parameter_names[0]
        if (variance := graph.own_variance(name, model.ample_spread * within / 2)) is None:
            ratio = graph.spread("variance_ratio", "sd_ratio", model.ample_spread / 2)
            variance = pm.Deterministic(name, ratio * unit_variance)
        strengths = np.bincount(areas, random[:, 0] ** 2, len(model.areas))
        pulls = np.bincount(areas, random[:, 0] * (y - basis @ model.centre), len(model.areas))
        residuals = pulls / np.where(strengths > 0, strengths, 1)
        effects = graph.effects(
            "area_effect", variance**0.5, strengths / within, residuals, dims="area"
        )
        plain, free = np.allclose(random, 1), [variance]
        mean += effects[index] if plain else graph.data("z", random[:, 0], "unit") * effects[index]
    observed = graph.data("y", y, "unit") if settable and not weighted else graph.constant(y)
    pm.Normal("response", mean, pt.sqrt(unit_variance), observed=observed, dims="unit")
    if weighted:
        coefficients, effects = _weighted(model, graph, free[0], unit_variance)
    return Regression(coefficients, effects, unit_variance, [*free, unit_variance], observed)


def _weighted(
    model: UnitLevelModel, graph: Hierarchy, variance: Any, unit_variance: Any
) -> tuple[Any, Any]:
    """The coefficients and the effects that θ takes: normal about the weighted estimates."""
    sample, data = model.sample, model.data[0]
    assert isinstance(sample, WeightedSample)
    ratio = variance / unit_variance
    working = collapsed.weighted_coefficients(
        sample, data, ratio, unit_variance, lambda _, values: graph.constant(values)
    )
    user = graph.times(graph.constant(model.design.to_user), working + graph.constant(model.centre))
    coefficients = pm.Deterministic("weighted_coefficients", user, dims="coefficient")

    def widened(values: FloatArray) -> Any:
        return graph.constant(model._in_all_areas(values))

    gaps = widened(sample.direct_means(data)) - graph.times(widened(sample.direct_design), working)
    shrinkage = 1 / (1 + ratio * widened(1 / sample.direct_noise))
    noise = pt.sqrt(variance * shrinkage) * pm.Normal("weighted_effect_score", dims="area")
    return coefficients, pm.Deterministic(
        "weighted_effect", (1 - shrinkage) * gaps + noise, dims="area"
    )


@register(UnitLevelModel)
def build(model: UnitLevelModel, graph: Hierarchy) -> list[Any]:
    y, targets, sample = responses(model), model.targets, model.sample
    found = regression(model, graph, y, settable=True)
    theta = graph.times(graph.covariates(targets.fixed, name="X_target"), found.coefficients)
    loadings = graph.constant(targets.random @ model.effects.from_user)
    theta += graph.times(
        loadings, found.effects if found.effects.ndim == 2 else found.effects[:, None]
    )
    if targets.share.any():
        # The seen units' part: f·ȳ. Made-up units have the sums of a fit, but perhaps not the mean.
        areas, shares = sample.at_units(model.fitted), targets.share[model.fitted] / sample.sizes
        known = targets.scores_and_known(sample, model.data[0])[1] - targets.fixed @ model.centre
        parts = sample.at_units(shares)
        rest = graph.constant(known - np.bincount(areas, parts * y, len(known)))
        theta += rest[graph.constant(areas)].inc(graph.constant(parts) * found.y)
    if targets.noise.any():
        sd = pt.sqrt(found.unit_variance * graph.constant(targets.noise))
        theta += sd * pm.Normal("unseen_units_score", dims="area")
    pm.Deterministic("theta", theta, dims="area")
    return found.dispersion
