"""Importance sampling of β and log σ², with every area's effect integrated out by quadrature.

The proposal starts from the mode and its curvature. Its tails are Student's, and the coefficients'
spread widens with σ as the posterior's does. For one posterior a pilot run then moves it to the
posterior's own mean and covariance.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sae.bayes import tabulated
from bayes_sae.bayes.logistic.priors import LogPrior, laplace
from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.core.arrays import FloatArray, blocks
from bayes_sae.models.base import Parameters
from bayes_sae.models.logistic.model import LogisticMixed
from bayes_sae.numerics.importance import Proposal

#: Degrees of freedom of the proposal's tails: in log σ², and in each coefficient.
_DEGREES = (5.0, 15.0)
#: No log σ² further than this from the mode has any weight.
_REACH_DOWN, _REACH_UP = 60.0, 12.0


@dataclass(frozen=True)
class _Target:
    """The posterior in log σ² and in coefficients that are yet to be widened."""

    model: LogisticMixed
    data: FloatArray
    prior: LogPrior
    mode: FloatArray  # (R, 1 + p)
    covariance: FloatArray

    def __call__(self, points: FloatArray) -> tuple[FloatArray, Parameters]:
        model, size, mode = self.model, points.shape[1], self.mode[:, None]
        inside = (points - mode)[..., 0] > -_REACH_DOWN
        inside &= (points - mode)[..., 0] < _REACH_UP
        points = np.where(inside[..., None], points, mode)
        variance, offsets = np.exp(points[..., 0]), points - mode
        # What only areas determine spreads about its trend in log σ² as an area's mean does.
        balanced, between = model.balanced_spread, model.between_areas
        widths = np.sqrt((variance + balanced) / (np.exp(mode[..., 0]) + balanced))
        trend = offsets[..., :1] * (self.covariance[:, :1, 1:] / self.covariance[:, :1, :1])
        free = (offsets[..., 1:] - trend) @ between @ between.T
        coefficients = points[..., 1:] + (widths[..., None] - 1) * free
        nodes = Parameters(np.concatenate(coefficients), variance.reshape(-1, 1))

        logs, order = np.empty(len(nodes)), np.argsort(nodes.dispersion[:, 0])
        for span in blocks(len(nodes), model.data.size):  # like variances need like rules
            rows = order[span]
            logs[rows] = model.log_likelihood(self.data[rows // size], nodes.take(rows)).sum(axis=1)
        logs = logs.reshape(-1, size) + self.prior.density(coefficients, variance)
        return np.where(inside, logs + between.shape[1] * np.log(widths), -np.inf), nodes


def integrate(
    model: LogisticMixed, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    log_prior = LogPrior.of(model, prior)
    mode, covariance = laplace(model, data, log_prior)
    target = _Target(model, data, log_prior, mode, covariance)
    proposal = Proposal(mode, covariance, np.repeat(_DEGREES, [1, mode.shape[1] - 1]))
    return tabulated.by_importance(model, data, target, proposal, rng)
