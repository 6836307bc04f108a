"""Quadrature over the area variance."""

import numpy as np

from bayes_sae.bayes.fay_herriot.nodes import mix
from bayes_sae.bayes.fay_herriot.priors import tail_power
from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.core.arrays import BoolArray, FloatArray, blocks
from bayes_sae.models.fay_herriot.model import FayHerriot
from bayes_sae.numerics.grid import STUDY_ACCURACY, place_nodes

#: On the log scale, a moment counts as finite if the last 1e-6 of the posterior holds less than
#: this share of it.
_TAIL_MASS, _TAIL_SHARE = 1e-6, 1e-3


def integrate(
    model: FayHerriot, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    regression = model.regression
    residuals = regression.centre(data)[1]
    cost = regression.cost(len(data))

    def log_density(nodes: FloatArray) -> FloatArray:
        parts = (
            regression.solve(residuals, nodes[None, span]) for span in blocks(len(nodes), cost)
        )
        likelihood = np.hstack([part.log_likelihood(restricted=True) for part in parts])
        return likelihood + prior.log_density(nodes)

    # An unsampled area's variance grows like A, so its tail must be followed further.
    power, growth = tail_power(model, prior.prior), 0.0
    if not model.sampled.all() and model.transform is None:
        growth = 1.0 if power > 1 else 0.5 * (power > 0.5)
    start = max(model.balanced_spread, float(residuals.var(axis=1).mean()))
    accuracy = STUDY_ACCURACY if len(data) > 1 else 1e-10
    nodes, weights = place_nodes(log_density, start, growth=growth, accuracy=accuracy)
    return mix(model, data, prior, nodes, weights)


def infinite_moments(mixture: Mixture, prior: ScaledPrior) -> tuple[BoolArray, BoolArray]:
    model = mixture.model
    assert isinstance(model, FayHerriot)
    unsampled = ~model.sampled
    if model.transform is None:
        power = tail_power(model, prior.prior)
        return unsampled & (power <= 0.5), unsampled & (power <= 1)
    if np.isfinite(model.bounds[1]) or not unsampled.any():
        return unsampled & False, unsampled & False
    # exp(A) outgrows any prior's tail, so these moments are those of the posterior cut where its
    # density is negligible. They are reported only where the cut makes no difference.
    grid = integrate(model, model.data, prior, np.random.default_rng(0))
    tail = np.cumsum(grid.weights[0, ::-1])[::-1] < _TAIL_MASS
    tail[-1] = True
    verdicts = np.zeros((2, len(unsampled)), dtype=bool)
    for areas in blocks(len(unsampled), len(tail)):
        law = grid.conditional(slice(0, 1), areas).law
        for verdict, moment in zip(verdicts, (law.mean, law.variance), strict=True):
            parts = grid.weights[0, :, None] * moment[0]
            verdict[areas] = parts[tail].sum(axis=0) > _TAIL_SHARE * parts.sum(axis=0)
    return unsampled & verdicts[0], unsampled & verdicts.any(axis=0)
