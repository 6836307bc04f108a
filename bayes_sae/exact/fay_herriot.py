"""Quadrature over the area variance."""

import numpy as np

from bayes_sae.arrays import FloatArray, blocks
from bayes_sae.exact.grid import STUDY_ACCURACY, place_nodes
from bayes_sae.families.fay_herriot import mix, tail_power
from bayes_sae.mixture import Mixture
from bayes_sae.models.fay_herriot import FayHerriot
from bayes_sae.priors import ScaledPrior


def integrate(
    model: FayHerriot, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    regression = model.regression
    residuals = regression.centre(data)[1]
    cost = len(regression.basis) * min(regression.basis.shape[1], len(data))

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
