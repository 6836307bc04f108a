"""The posterior given the relative covariance Λ, at many values of it.

Given Λ, σ² is inverse gamma with shape (n − p)/2 and scale rss/2, and each target is Student's t.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayes_sae.arrays import FloatArray, IntArray, blocks, take_rows
from bayes_sae.families.unit_level.student import StudentT
from bayes_sae.mixture import Conditional, Mixture
from bayes_sae.models.base import Parameters
from bayes_sae.models.unit_level import UnitLevelModel
from bayes_sae.models.unit_level.prediction import Predictor
from bayes_sae.models.unit_level.regression import Regression, Totals
from bayes_sae.priors import ScaledPrior


@dataclass(frozen=True)
class Nodes:
    """The regressions of R data sets at K values of Λ. Variances are in units of σ²."""

    relative: FloatArray  # (R or 1, K, q, q)
    covariance: FloatArray  # (R or 1, K, p, p)
    coefficients: FloatArray  # (R, K, p)
    residual: FloatArray  # (R, K)
    log_likelihood: FloatArray  # (R, K), of Λ alone, up to a constant

    @classmethod
    def evaluate(cls, totals: Totals, relative: FloatArray) -> "Nodes":
        sample, count, size = totals.sample, len(totals), relative.shape[1]
        covariance = np.empty((len(relative), size, sample.width, sample.width))
        coefficients = np.empty((count, size, sample.width))
        residual, deviance = np.empty((2, count, size))
        cost = sample.root.size + sample.width**2
        for span in blocks(size, cost):
            each = cost if len(relative) > 1 else sample.width
            for rows in blocks(count, (span.stop - span.start) * each):
                fits = Regression(totals.take(rows), take_rows(relative, rows)[:, span])
                covariance[rows if len(relative) > 1 else slice(1), span] = fits.covariance
                coefficients[rows, span], residual[rows, span] = fits.coefficients, fits.residual
                deviance[rows, span] = fits.deviance(restricted=True)
        return cls(relative, covariance, coefficients, residual, -deviance / 2)


def mix(
    model: UnitLevelModel,
    data: FloatArray,
    nodes: Nodes,
    weights: FloatArray,
    batches: IntArray | None = None,
) -> Mixture:
    degrees, shared = model.observations - model.sample.width, len(nodes.relative) == 1

    @lru_cache(maxsize=1)  # Blocks of data sets that share their nodes come one after another.
    def predict(rows: tuple[int, ...], areas: tuple[int, ...]) -> tuple[Predictor, FloatArray]:
        targets = model.targets.take(slice(*areas))
        predictor = Predictor(targets, nodes.relative[slice(*rows), :, None])
        g2 = predictor.coefficient_variance(nodes.covariance[slice(*rows)])
        return predictor, predictor.variance + np.maximum(g2, 0)

    def conditional(rows: slice, areas: slice) -> Conditional:
        own = (0, 1) if shared else rows.indices(len(data))
        predictor, variance = predict(own, areas.indices(len(model.areas)))
        scores, known = predictor.targets.scores_and_known(model.sample, data[rows, None])
        mean = predictor.mean(scores, known, nodes.coefficients[rows, :, None])
        scale = nodes.residual[rows, :, None] / (degrees - 2)
        return Conditional(StudentT(mean, variance * scale, degrees), predictor.variance * scale)

    def complete(chosen: IntArray, rng: np.random.Generator) -> Parameters:
        rows = np.repeat(np.arange(len(chosen)), chosen.shape[1])
        place, own = (rows, chosen.ravel()), (rows * (not shared), chosen.ravel())
        variance = nodes.residual[place] / rng.chisquare(degrees, len(rows))
        noise = rng.standard_normal((len(rows), model.sample.width)) * np.sqrt(variance)[:, None]
        noise = (np.linalg.cholesky(nodes.covariance[own]) @ noise[..., None])[..., 0]
        dispersion = model.effects.dispersion(nodes.relative[own], variance)
        return Parameters(nodes.coefficients[place] + noise, dispersion)

    spread = np.trace(nodes.relative, axis1=2, axis2=3) / model.effects.count
    return Mixture(model, weights, spread, conditional, complete, batches=batches)


def mix_draws(
    model: UnitLevelModel, prior: ScaledPrior, draws: Parameters, batches: IntArray
) -> Mixture:
    """Only each draw's Λ is used: integrating the rest out removes its Monte Carlo error."""
    relative = model.effects.relative(draws.dispersion)[None]
    nodes = Nodes.evaluate(Totals.of(model.sample, model.data), relative)
    return mix(model, model.data, nodes, np.full((1, len(draws)), 1 / len(draws)), batches)
