"""Quadrature over the dispersion."""

from dataclasses import dataclass

import numpy as np

from bayes_sae.bayes.correlated.nodes import mix
from bayes_sae.bayes.correlated.priors import from_coordinates, tail_power
from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError
from bayes_sae.models.correlated.effects import Effects
from bayes_sae.models.correlated.model import CorrelatedModel
from bayes_sae.numerics import lattice
from bayes_sae.numerics.newton import by_differences, maximise, newton_rule

#: A batch's lattice is fitted to the modes of this many of its posteriors, and then filled for all.
_SCOUTS = 12
#: One data set gets the finer rule if a factorisation holds no more values than this.
_AFFORDABLE = 100_000
#: No node's log spread lies further than this above the data's own, where digits run out.
_REACH = 25.0


@dataclass(frozen=True)
class _Scatter:
    """Spreads draws over the cell of their node, keeping each posterior's mean and variance."""

    effects: Effects
    grid: lattice.Lattice
    nodes: IntArray
    weights: FloatArray

    def __call__(self, chosen: IntArray, rng: np.random.Generator) -> FloatArray:
        mean = (self.weights @ self.nodes)[:, None]
        variance = np.maximum((self.weights @ self.nodes**2)[:, None] - mean**2, 0)
        moved = self.nodes[chosen] + rng.uniform(-0.5, 0.5, (*chosen.shape, mean.shape[2]))
        moved = mean + (moved - mean) * np.sqrt(variance / (variance + 1 / 12))
        return from_coordinates(self.effects, self.grid.points(np.concatenate(moved)))[0]


def integrate(
    model: CorrelatedModel, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    effects, scatter = model.effects, model.scatter(data)
    noise = effects.known_variances[model.fitted_cells].mean()
    guesses = np.log(np.maximum(scatter - noise, model.balanced_spread / 4))

    def settle(points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The dispersion, and the log prior density."""
        spread = np.clip(points[:, 0], guesses.min() - 100, guesses.max() + _REACH)
        dispersion, logs = from_coordinates(effects, np.column_stack([spread, points[:, 1:]]))
        logs = logs + prior.log_density(np.exp(spread))
        return dispersion, np.where(spread == points[:, 0], logs, -np.inf)

    def of_all(points: FloatArray) -> FloatArray:
        dispersion, logs = settle(points)
        values = model.likelihoods(dispersion, data, restricted=True) + logs
        return np.where(np.isnan(values), -np.inf, values)

    def of_scouts(rows: IntArray, points: FloatArray) -> FloatArray:
        dispersion, logs = settle(points)
        return model.own_likelihoods(dispersion, data, scouts[rows], restricted=True) + logs

    scouts = np.argsort(scatter)[np.unique(np.linspace(0, len(data) - 1, _SCOUTS).astype(np.intp))]
    starts = np.zeros((len(scouts), len(model.parameter_names)))
    starts[:, 0] = guesses[scouts]
    peaks = maximise(by_differences(of_scouts), starts, newton_rule(gain=1e-3))
    if not peaks.converged.any():
        raise InputError(
            "The exact engine could not find this posterior's mode. Use engine='pymc'."
        )
    # An unsampled area's variance grows like the spread, so its tail must be followed further.
    power = tail_power(model, prior.prior)
    growth = 0.0 if model.sampled.all() else 1.0 if power > 1 else 0.5 * (power > 0.5)
    precise = len(data) == 1 and effects.cost <= _AFFORDABLE
    grid, nodes, weights = lattice.integrate(of_all, peaks, growth=growth, precise=precise)
    points = grid.points(nodes)
    # Nodes in one plane of the lattice must agree on the spread to the last digit.
    _, first, plane = np.unique(nodes[:, 0], return_index=True, return_inverse=True)
    spread, dispersion = np.exp(points[first, 0])[plane], from_coordinates(effects, points)[0]
    return mix(
        model, data, dispersion, weights, spread, None, _Scatter(effects, grid, nodes, weights)
    )
