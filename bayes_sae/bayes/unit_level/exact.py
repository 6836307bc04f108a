"""Quadrature in the variance ratio for one effect, and importance sampling for several."""

import numpy as np

from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.bayes.unit_level import importance
from bayes_sae.bayes.unit_level.nodes import Nodes, mix
from bayes_sae.bayes.unit_level.priors import tail_power, unbounded
from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.unit_level.model import UnitLevelModel
from bayes_sae.models.unit_level.regression import Totals
from bayes_sae.numerics.grid import STUDY_ACCURACY, place_nodes


def integrate(
    model: UnitLevelModel, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    if model.effects.count > 1:
        return importance.integrate(model, data, prior, rng)
    totals = Totals.of(model.sample, data)

    def at(ratios: FloatArray) -> Nodes:
        return Nodes.evaluate(totals, ratios[None, :, None, None])

    # Where an error grows like the ratio, the tail must be followed further.
    power, growth = tail_power(model, prior.prior), 0.0
    if unbounded(model).any():
        growth = 1.0 if power > 1 else 0.5 * (power > 0.5)
    ratios, weights = place_nodes(
        lambda ratios: at(ratios).log_likelihood + prior.log_density(ratios),
        model.ample_spread,
        growth=growth,
        accuracy=STUDY_ACCURACY if len(data) > 1 else 1e-10,
    )
    return mix(model, data, at(ratios), weights)
