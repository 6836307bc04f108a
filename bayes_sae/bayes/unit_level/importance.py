"""Importance sampling of the relative covariance Λ, for a batch of posteriors.

The coordinates are the log of each variance and the inverse tanh of each partial correlation. The
proposal starts from the mode and its curvature, and is then matched to the posterior's mean and
covariance in pilot runs.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_sae.bayes.mixture import Mixture, moments
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.bayes.unit_level.nodes import Nodes, mix
from bayes_sae.bayes.unit_level.priors import partial_shapes, relative_covariance
from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.models.unit_level import stacks
from bayes_sae.models.unit_level.model import UnitLevelModel
from bayes_sae.models.unit_level.regression import Totals
from bayes_sae.numerics.importance import Proposal, until_accurate
from bayes_sae.numerics.newton import by_differences, maximise, newton_rule

_PILOTS = 2
#: The Monte Carlo error aimed at, as a share of a variance, and the cap on points times areas.
_ACCURACY, _MOST_WORK = 2.5e-3, 2**23
#: Points this far from the proposal's centre have no weight, and would strain the arithmetic.
_REACH_UP, _REACH_DOWN, _REACH_PARTIAL = 20.0, 60.0, 15.0
_DIFFERENCE, _LEAST_CURVATURE = 0.02, 0.1


@dataclass(frozen=True)
class _Posterior:
    model: UnitLevelModel
    totals: Totals
    prior: ScaledPrior

    def evaluate(self, points: FloatArray, rows: slice | IntArray) -> tuple[Nodes, FloatArray]:
        """The nodes at ``points``, (r, K, d), and their log densities."""
        logs, angles = np.split(points, [self.model.effects.count], axis=-1)
        relative = relative_covariance(np.exp(logs), np.tanh(angles))
        with np.errstate(invalid="ignore", divide="ignore"):
            nodes = Nodes.evaluate(self.totals.take(rows), relative)
        density = nodes.log_likelihood + (self.prior.log_density(np.exp(logs)) + logs).sum(axis=-1)
        density -= 2 * np.logaddexp(angles, -angles) @ partial_shapes(self.model)
        return nodes, np.where(np.isfinite(density), density, -np.inf)

    def near(self, mode: FloatArray, points: FloatArray) -> tuple[FloatArray, Nodes]:
        """The log densities and nodes of every data set, with no weight far from its ``mode``."""
        logs, angles = np.split(points - mode[:, None], [self.model.effects.count], axis=-1)
        inside = ((logs < _REACH_UP) & (logs > -_REACH_DOWN)).all(axis=-1)
        inside &= (np.abs(angles) < _REACH_PARTIAL).all(axis=-1)
        points = np.where(np.expand_dims(inside, -1), points, mode[:, None])
        nodes, density = self.evaluate(points, slice(None))
        return np.where(inside, density, -np.inf), nodes


def _laplace(posterior: _Posterior, start: FloatArray) -> Proposal:
    """Each posterior's mode, roughly, and the covariance that its curvature implies."""

    def density(rows: IntArray, points: FloatArray) -> FloatArray:
        return posterior.evaluate(points[:, None], rows)[1][:, 0]

    found = maximise(by_differences(density, _DIFFERENCE), start, newton_rule(0.025))
    curvature = -np.nan_to_num(found.expansion.hessian, posinf=0, neginf=0)
    return Proposal(found.points, stacks.with_eigenvalues_at_least(curvature, _LEAST_CURVATURE, -1))


def _point_count(model: UnitLevelModel, data_sets: int, size: int) -> int:
    """A study averages its errors away. One posterior needs fewer points the more areas it has."""
    exponent = 8.0 if data_sets > 1 else np.clip(20 - np.log2(model.sample.count), 10, 14)
    return 2 ** (int(exponent) + (size > 3) + (size > 6))


def integrate(
    model: UnitLevelModel, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    """A single posterior gets more points while its error is large and they are cheap."""
    totals = Totals.of(model.sample, data)
    posterior, effects = _Posterior(model, totals, prior), model.effects.count
    size = effects + len(partial_shapes(model))
    start = np.zeros((len(totals), size))
    start[:, :effects] = np.log(model.ample_spread / effects)
    laplace, alone = _laplace(posterior, start), len(data) == 1
    target, count = partial(posterior.near, laplace.centre), _point_count(model, len(totals), size)
    proposal = laplace.adapted(target, max(count // 8, 128), rng, _PILOTS if alone else 1)

    def run(count: int) -> tuple[Mixture, float]:
        drawn = proposal.sample(target, count, rng, alone=alone)
        nodes = _without_failures(drawn.kept, drawn.weights)
        mixture = mix(model, data, nodes, drawn.weights, drawn.sets)
        if not alone:
            return mixture, 0.0
        error = moments(mixture).largest_relative_mcse(np.ones_like(model.sampled))
        return mixture, error / _ACCURACY

    return until_accurate(run, count, _MOST_WORK / (len(model.areas) + model.sample.width**2))


def _without_failures(nodes: Nodes, weights: FloatArray) -> Nodes:
    """Replace nodes of no weight by the heaviest, so that a NaN among them spoils no average."""
    rows, columns = np.nonzero(weights == 0)
    heaviest = weights.argmax(axis=1)[rows]
    for values in vars(nodes).values():
        values[rows, columns] = values[rows, heaviest]
    return nodes
