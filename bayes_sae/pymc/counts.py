"""The count models in PyMC, with the area effects integrated out.

PyMC's own negative binomial and beta-binomial densities lose their digits as the precision grows,
which is where a posterior near the boundary lives. The density here is the one derived in
``bayes_sae.models.counts.density``, whose symbols it shares.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.arrays import FloatArray
from bayes_sae.families.counts import coefficient_prior, profile_of
from bayes_sae.models.counts import CountModel
from bayes_sae.priors import ScaledPrior
from bayes_sae.pymc.spread import spread_variable

# Short series keep the graph small. Each is good to 1e-12 on its side of the switch.
_STIRLING_FROM = 60.0
_SERIES_BELOW = 1e-3


def _stirling_error(s: Any) -> Any:
    """D(s). Each branch gets a harmless argument where it is unused, so its gradient is finite."""
    x = 1 / pt.maximum(s, 1 / _STIRLING_FROM)
    direct = pt.gammaln(x) - (x - 0.5) * pt.log(x) + x - 0.5 * np.log(2 * np.pi)
    return pt.switch(s > 1 / _STIRLING_FROM, direct, s * (1 / 12 - s * s / 360))


def negative_binomial(count: Any, mean: Any, excess: Any) -> Any:
    """The log density for variance mean·(1 + excess), less its constant."""
    s = excess / mean
    grown, e = 1 + count * s, (count - mean) / (1 + excess)
    u, ratio = s * e, grown / (1 + excess)
    small = pt.abs(u) < _SERIES_BELOW
    series = u * (-1 / 2 + u * (1 / 3 + u * (-1 / 4 + u / 5)))
    rest = pt.switch(small, series, pt.log(ratio) / pt.switch(small, 1, u) - 1)
    safe = pt.maximum(count, 1)
    shrunk = ratio * mean / safe
    deviance = e * rest + count * pt.log(shrunk) - (safe * shrunk - count)
    return deviance - 0.5 * pt.log(grown) + _stirling_error(s / grown) - _stirling_error(s)


def _poisson_gamma(count: Any, size: Any, predictor: Any, spread: Any) -> Any:
    return negative_binomial(count, size * pt.exp(predictor), size * spread)


def _binomial_beta(count: Any, size: Any, predictor: Any, spread: Any) -> Any:
    # Successes, failures and trials are rows of one array, so that the density compiles once.
    counts = pt.stack([count, size - count, size])
    means = size * pt.stack(
        [pt.sigmoid(predictor), pt.sigmoid(-predictor), pt.ones_like(predictor)]
    )
    signs = np.array([[1.0], [1.0], [-1.0]])
    return (signs * negative_binomial(counts, means, size * spread)).sum(axis=0)


def _coordinates(model: CountModel, prior: ScaledPrior) -> tuple[FloatArray, FloatArray]:
    """A centre and axes in which the coefficients' posterior is about standard normal."""
    profile = profile_of(model, model.data, prior)
    spreads = model.balanced_spread * np.exp(np.arange(-6.0, 20.0, 2.0))
    best = profile.find(spreads)[np.nanargmax(profile.log_density(spreads)[0] + np.log(spreads))]
    sizes, vectors = np.linalg.eigh(profile.covariances[best, 0])
    return profile.modes[best, 0], vectors * np.sqrt(sizes)


def _coefficients(model: CountModel, prior: ScaledPrior) -> Any:
    origin, axes = _coordinates(model, prior)
    standardised = pm.Flat("standardised_coefficients", shape=len(origin))
    working = pm.Data("origin", origin) + (pm.Data("axes", axes) * standardised).sum(axis=1)
    # A precision of 0 is the flat prior, so one graph serves both.
    normal = coefficient_prior(model, prior)
    centre = pm.Data("coefficient_centre", origin if normal is None else normal.centre)
    precision = pm.Data("coefficient_precision", 0.0 if normal is None else normal.scale**-2.0)
    pm.Potential("coefficient_prior", -0.5 * precision * ((working - centre) ** 2).sum())
    return working


def _varying(model: CountModel) -> Any:
    return _binomial_beta if model.bounds[1] == 1 else _poisson_gamma


def log_density(model: CountModel) -> Any:
    def logp(count: Any, size: Any, predictor: Any, spread: Any) -> Any:
        def constant(z: Any) -> Any:
            safe = pt.maximum(z, 1)
            return (z > 0) * (-0.5 * pt.log(2 * np.pi * safe) - _stirling_error(1 / safe))

        fixed = constant(count)
        if model.bounds[1] == 1:
            fixed += constant(size - count) - constant(size)
        return _varying(model)(count, size, predictor, spread) + fixed

    return logp


def _sampler(model: CountModel) -> Any:
    margin = model.margin

    def random(sizes: Any, predictor: Any, spread: Any, rng: Any = None, size: Any = None) -> Any:
        # The spread is already each area's own.
        at = margin.local(sizes, np.broadcast_to(predictor, size or np.shape(predictor)), spread)
        variance = at.variance * spread / (1 - at.curvature * spread)
        return margin.draw(np.asarray(sizes), margin.law(at.mean, variance).draw(rng), rng)

    return random


def build(model: CountModel, prior: ScaledPrior) -> pm.Model:
    coordinates = {"area": model.areas, "coefficient": list(model.design.names)}
    with pm.Model(coords=coordinates) as graph:
        spread, working = spread_variable(prior), _coefficients(model, prior)
        power = pm.Data("variance_power", float(model.margin.proportional))

        def local(basis: Any) -> tuple[Any, Any]:
            predictor = (basis * working).sum(axis=1)
            return predictor, spread if model.bounds[1] == 1 else spread * pt.exp(power * predictor)

        observed = pm.Data("response", np.array(model.data[0]))
        inputs = (
            pm.Data("size", np.array(model.sizes)),
            *local(pm.Data("fitted_design", np.array(model.fitted_basis, order="C"))),
        )
        if prior.general:
            # No two CustomDist compare equal, so the sampler could not reuse its compiled program.
            pm.Potential("count", _varying(model)(observed, *inputs).sum())
        else:
            pm.CustomDist(
                "count",
                *inputs,
                logp=log_density(model),
                random=_sampler(model),
                observed=observed,
            )

        pm.Deterministic("working_coefficients", working)
        pm.Deterministic("dispersion", pt.stack([spread]))
        pm.Deterministic("precision", 1 / spread)
        to_user = pm.Data("to_user", np.array(model.design.to_user))
        pm.Deterministic("coefficients", pt.dot(to_user, working), dims="coefficient")

        predictor, own = local(pm.Data("design", np.array(model.design.basis)))
        sizes, curvature = (
            pm.Data("area_size", np.array(model.area_sizes)),
            model.margin.polynomial[2],
        )
        prior_mean = pt.sigmoid(predictor) if curvature else pt.exp(predictor)
        counts = pm.Data("area_count", np.array(model.widen(model.data)[0]))
        mean = (prior_mean + own * counts) / (1 + own * sizes)
        variance = own * mean * (1 + curvature * mean) / (1 + (sizes - curvature) * own)
        pm.Deterministic("theta_mean", mean, dims="area")
        pm.Deterministic("theta_variance", variance, dims="area")
    return graph
