"""θ is a mixture of conjugate laws about the regression's mean, and each direct estimate is gamma
or binomial about its θ.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.family import family_of
from bayes_sae.bayes.hierarchical.counts import binomial_density
from bayes_sae.bayes.hierarchical.graph import Hierarchy, register
from bayes_sae.bayes.hierarchical.transforms import Standardised, rough
from bayes_sae.models.means.members import EFFECT_TAILS, GammaMember, Tails
from bayes_sae.models.means.model import SurveyMeans


def _heavy(name: str, kind: Any, tails: Tails, shapes: Any, *arguments: Any, **options: Any) -> Any:
    """A mixture over ``tails`` of one ``kind`` of distribution, whose mean is the first argument.

    ``shapes`` maps a multiplier and the arguments to that distribution's two parameters.
    """

    def logp(value: Any, *given: Any) -> Any:
        parts = zip(*tails, strict=True)
        logs = [pm.logp(kind.dist(*shapes(c, *given)), value) + np.log(p) for c, p in parts]
        return pt.logsumexp(pt.stack(logs), axis=0)

    def random(*given: Any, rng: Any = None, size: Any = None) -> Any:
        size = size or np.shape(given[0])
        first, second = shapes(rng.choice(tails.multipliers, size, p=tails.probabilities), *given)
        if kind is pm.Beta:
            return rng.beta(first, second, size)
        drawn = rng.standard_gamma(first, size) / second
        return drawn if kind is pm.Gamma else 1 / drawn

    return pm.CustomDist(
        name,
        *arguments,
        logp=logp,
        random=random,
        support_point=lambda variable, size, mean, _: mean,
        class_name=f"{kind.__name__}Mixture",
        **options,
    )


def _mean(model: SurveyMeans, graph: Hierarchy, predictor: Any, excess: Any) -> None:
    """The laws are those of distances from the origin, over the whole sample's."""
    member, fitted = model.member, np.flatnonzero(model.member.size[0])
    assert isinstance(member, GammaMember)
    values = (member.origin[0, 0], (member.overall - member.origin)[0, 0])
    origin, reach = map(graph.constant, values)
    distances = (model.responses(model.data)[0] - values[0]) / values[1]
    size, pull = rough(member.size[0]), rough(member.size[0] * distances)

    def inverse_gamma(multiplier: Any, mean: Any, excess: Any) -> tuple[Any, Any]:
        shape = 2 + 1 / member.ceiling + 1 / (multiplier * excess)
        return shape, mean * (shape - 1)

    def gamma(multiplier: Any, mean: Any, size: Any) -> tuple[Any, Any]:
        return size / multiplier, size / multiplier / mean

    def place(mean: Any, excess: Any) -> tuple[Any, Any]:
        shape, scale = inverse_gamma(1, mean, excess)
        return pt.log((scale + pull) / (shape + size)), (shape + size) ** -0.5

    above = ((predictor - origin) / reach - member.floor) / member.bend
    mean = pm.Deterministic("mean", member.floor + member.bend * pt.softplus(above), dims="area")
    placed = {"dims": "area", "default_transform": Standardised(place, "log")}
    distance = _heavy(
        "distance", pm.InverseGamma, EFFECT_TAILS, inverse_gamma, mean, excess, **placed
    )
    _theta(model, graph, origin + reach * distance)
    y = graph.data("y", distances[fitted], graph.observed)
    given = graph.sampled(distance), graph.data("size", member.size[0, fitted], graph.observed)
    _heavy(
        "direct", pm.Gamma, member.sampling_tails, gamma, *given, observed=y, dims=graph.observed
    )


def _share(model: SurveyMeans, graph: Hierarchy, predictor: Any, excess: Any) -> None:
    trials, fitted = model.member.size[0], np.flatnonzero(model.member.size[0])
    counts = trials * model.responses(model.data)[0]

    def beta(multiplier: Any, mean: Any, odds: Any) -> tuple[Any, Any]:
        return mean / (multiplier * odds), (1 - mean) / (multiplier * odds)

    def place(mean: Any, odds: Any) -> tuple[Any, Any]:
        ones, zeros = beta(1, mean, odds)
        ones, zeros = ones + rough(counts), zeros + rough(trials - counts)
        return pt.log(ones / zeros), pt.sqrt(1 / ones + 1 / zeros)

    mean = pm.Deterministic("mean", pt.sigmoid(predictor), dims="area")
    odds = excess / graph.constant(1 - model.member.finite[0])
    placed = {"dims": "area", "default_transform": Standardised(place, "logit")}
    share = _heavy("share", pm.Beta, EFFECT_TAILS, beta, mean, odds, **placed)
    _theta(model, graph, share)
    pm.CustomDist(  # an effective count need not be whole
        "count",
        graph.data("size", trials[fitted], graph.observed),
        graph.sampled(share),
        logp=binomial_density,
        random=lambda trials, share, rng=None, size=None: rng.binomial(
            np.intp(trials), share, size
        ),
        observed=graph.data("y", counts[fitted], graph.observed),
        dims=graph.observed,
    )


def _theta(model: SurveyMeans, graph: Hierarchy, values: Any) -> None:
    if (whole := model.member.enumerated[0]).any():
        values = pt.where(whole, graph.constant(model.responses(model.data)[0]), values)
    pm.Deterministic("theta", values, dims="area")


@register(SurveyMeans)
def build(model: SurveyMeans, graph: Hierarchy) -> list[Any]:
    graph.mix_draws, member = family_of(model).mix_draws, model.member
    graph.observe(np.flatnonzero(member.size[0]))
    typical = np.full((1, 1), model.balanced_spread)
    information = member.information(member.centre, typical)[0, model.fitted]
    gaps = (model.data - member.overall) / member.slope(member.centre)
    predictors = (member.centre + member.unit * gaps)[0]
    error = float(member.unit[0, 0] / np.sqrt(information.mean()))

    area_variance = graph.variance("area_variance", model.balanced_spread / 2)
    reach = float(member.prior_scale * member.unit[0, 0] * np.sqrt(len(model.design.names)))
    basis, level = model.design.basis[model.fitted], float(member.centre[0, 0])
    coefficients = graph.coefficients(basis, predictors, error, level, reach)
    predictor = graph.times(graph.covariates(model.design.basis), coefficients)
    excess = area_variance * graph.constant(member.factor[0]) + graph.constant(member.finite[0])
    (_share if model.share else _mean)(model, graph, predictor, excess)
    return [area_variance]
