"""The model of a survey's means in PyMC, with each area's target integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.bayes.sampling.spread import spread_variable
from bayes_sae.bayes.sampling.targets import add_targets
from bayes_sae.models.means import likelihood
from bayes_sae.models.means.members import EFFECT_TAILS, GammaMember
from bayes_sae.models.means.model import SurveyMeans


def _data(name: str, values: Any) -> Any:
    return pm.Data(name, np.array(values, dtype=float, order="C"))


def _coefficients(model: SurveyMeans) -> Any:
    """The working coefficients, in coordinates in which their posterior is nearly standard."""
    fitted, _ = likelihood.estimate(model, model.data)
    mean, deviation = model.coefficient_prior
    rows = model.design.basis
    weights = model.member.information(model.predictors(fitted), fitted.dispersion)[0]
    precision = (rows.T * weights) @ rows / model.member.unit**2 + np.eye(
        len(rows.T)
    ) / deviation**2
    standardised = pm.Flat("standardised_coefficients", shape=len(precision))
    axes = _data("axes", np.linalg.cholesky(np.linalg.inv(precision)))
    working = _data("origin", fitted.coefficients[0]) + (axes * standardised).sum(axis=1)
    scores = (working - _data("coefficient_centre", mean[0])) / _data("deviation", deviation[0, 0])
    pm.Potential("coefficient_prior", -(scores**2).sum() / 2)
    return working


def _gamma(model: SurveyMeans, predictor: Any, excess: Any, size: Any) -> Any:
    """The log density of each direct estimate's distance from the origin, which is beta prime."""
    member = model.member
    assert isinstance(member, GammaMember)
    origin, reach = member.origin[0, 0], (member.overall - member.origin)[0, 0]
    above = (predictor - _data("gamma_origin", origin)) / _data("reach", reach) - member.floor
    mean = member.floor + member.bend * pt.softplus(above / member.bend)
    shape = 2 + 1 / excess + 1 / member.ceiling
    odds = _data("distance", (model.data[0] - origin) / reach) / mean * size / (shape - 1)
    constant = pt.gammaln(shape + size) - pt.gammaln(shape) - pt.gammaln(size)
    return constant - size * pt.log1p(1 / odds) - shape * pt.log1p(odds)


def _binomial(model: SurveyMeans, predictor: Any, excess: Any, size: Any) -> Any:
    """The beta-binomial log probability, but for its constant."""
    precision = _data("not_finite", 1 - model.member.finite[0, model.fitted]) / excess
    first, second = precision * pt.sigmoid(predictor), precision * pt.sigmoid(-predictor)
    ones = size * _data("share", model.data[0])
    rising = [(first, ones), (second, size - ones), (precision + size, -size)]
    return sum(pt.gammaln(start + count) - pt.gammaln(start) for start, count in rising)


def build(model: SurveyMeans, prior: ScaledPrior) -> pm.Model:
    member, fitted = model.member, model.fitted
    # One row for each pair of multipliers.
    effect, sampling = np.broadcast_arrays(
        np.array(EFFECT_TAILS)[:, :, None], np.array(member.sampling_tails)[:, None]
    )
    effect, sampling = effect.reshape(2, -1, 1), sampling.reshape(2, -1, 1)
    with pm.Model(coords={"area": model.areas, "coefficient": list(model.design.names)}) as graph:
        variance = pm.Deterministic("area_variance", spread_variable(prior))
        working = _coefficients(model)
        predictor = (_data("design", model.design.basis[fitted]) * working).sum(axis=1)
        excess = variance * _data("factor", effect[0] * member.factor[0, fitted])
        excess += _data("finite", effect[0] * member.finite[0, fitted])
        size = _data("size", member.size[0, fitted] / sampling[0])
        logs = (_binomial if model.share else _gamma)(model, predictor, excess, size)
        pm.Potential("likelihood", pt.logsumexp(logs + np.log(effect[1] * sampling[1]), 0).sum())

        pm.Deterministic("working_coefficients", working)
        dispersion = pm.Deterministic("dispersion", pt.stack([variance]))
        user = (_data("to_user", model.design.to_user) * working).sum(axis=1)
        pm.Deterministic("coefficients", user, dims="coefficient")
        if not prior.general:
            add_targets(model, working, dispersion)
    return graph
