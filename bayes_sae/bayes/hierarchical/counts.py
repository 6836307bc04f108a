"""θ has the conjugate law about the regression's mean, and each count is Poisson or binomial."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.family import family_of
from bayes_sae.bayes.hierarchical.graph import Hierarchy, register
from bayes_sae.bayes.hierarchical.transforms import Standardised, rough
from bayes_sae.models.counts.censoring import SUPPRESSED
from bayes_sae.models.counts.model import CountModel


def _precision(model: CountModel, graph: Hierarchy) -> Any:
    own = graph.own("precision", 0, np.inf, 1 / model.balanced_spread)
    if own is not None:
        return own
    spread = graph.spread(
        "reciprocal_precision", "root_reciprocal_precision", model.balanced_spread
    )
    return pm.Deterministic("precision", 1 / spread)


def poisson_density(count: Any, size: Any, rate: Any) -> Any:
    return count * pt.log(size * rate) - size * rate - pt.gammaln(count + 1)


def binomial_density(count: Any, size: Any, rate: Any) -> Any:
    ways = pt.gammaln(size + 1) - pt.gammaln(count + 1) - pt.gammaln(size - count + 1)
    return ways + count * pt.log(rate) + (size - count) * pt.log1p(-rate)


def _observe(model: CountModel, graph: Hierarchy, theta: Any, binomial: bool) -> None:
    counts, density = model.data[0], binomial_density if binomial else poisson_density
    shown = counts != SUPPRESSED
    if model.suppressed is not None and not shown.all():
        listed = np.arange(model.suppressed[0], model.suppressed[1] + 1.0)[:, None]
        sizes = model.sizes[~shown]
        possible = np.minimum(listed, model.margin.largest(sizes))
        given = graph.constant(possible), graph.constant(sizes)
        logs = density(*given, theta[graph.constant(model.fitted[~shown])])
        pm.Potential(
            "suppressed", pt.logsumexp(logs - graph.constant(1e6 * (listed > possible)), 0)
        )

    graph.observe(model.fitted[shown])
    counts, sizes, rate = counts[shown], model.sizes[shown], graph.sampled(theta)
    whole = not (counts % 1).any() and not (binomial and (sizes % 1).any())
    y = graph.data("y", counts.astype(np.int64) if whole else counts, graph.observed)
    sizes = sizes.astype(np.int64) if whole and binomial else sizes
    size = graph.data(model.size_name, sizes, graph.observed)
    observed = {"observed": y, "dims": graph.observed}
    if not whole:  # a survey's effective counts, which PyMC's own distributions do not take
        draw = partial(_effective_counts, model.margin)
        pm.CustomDist("count", size, rate, logp=density, random=draw, **observed)
    elif binomial:
        pm.Binomial("count", size, rate, **observed)
    else:
        pm.Poisson("count", size * rate, **observed)


def _effective_counts(
    margin: Any, sizes: Any, rates: Any, rng: Any = None, size: Any = None
) -> Any:
    return margin.draw(np.asarray(sizes), np.broadcast_to(rates, size or np.shape(rates)), rng)


@register(CountModel)
def build(model: CountModel, graph: Hierarchy) -> list[Any]:
    graph.mix_draws = family_of(model).mix_draws
    binomial = model.size_name == "trials"
    filled = model.margin.filled(model.data, model.sizes)
    # The sampler works in each θ's conjugate posterior, on the scale of the link.
    counts = rough(model.widen(filled)[0])
    sizes = rough(model.area_sizes)

    def gamma(shape: Any, scale: Any) -> tuple[Any, Any]:
        return pt.log((shape + counts) / (1 / scale + sizes)), (shape + counts) ** -0.5

    def beta(ones: Any, zeros: Any) -> tuple[Any, Any]:
        ones, zeros = ones + counts, zeros + sizes - counts
        return pt.log(ones / zeros), pt.sqrt(1 / ones + 1 / zeros)

    rate = model.pooled_rate
    unit_variance = rate * (1 - rate * binomial)
    added = 0.5 / unit_variance  # a size that moves each direct estimate by about half an event
    direct = model.margin.link((filled[0] + added * rate) / (model.sizes + added))
    error, level = (
        (np.median(model.sizes) * unit_variance) ** -0.5,
        model.margin.link(np.array(rate)),
    )

    precision = _precision(model, graph)
    coefficients = graph.coefficients(model.fitted_basis, direct, float(error), float(level))
    predictor = graph.times(graph.covariates(model.design.basis), coefficients)
    mean = pm.Deterministic("mean", (pt.sigmoid if binomial else pt.exp)(predictor), dims="area")
    if binomial:
        shapes, placed = (precision * mean, precision * (1 - mean)), Standardised(beta, "logit")
        theta = pm.Beta("theta", *shapes, dims="area", default_transform=placed)
    else:
        shape = precision if model.margin.proportional else precision * mean
        placed = Standardised(gamma, "log")
        theta = pm.Gamma("theta", shape, shape / mean, dims="area", default_transform=placed)
    _observe(model, graph, theta, binomial)
    return [1 / precision]
