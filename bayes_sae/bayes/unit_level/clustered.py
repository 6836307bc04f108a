"""The posterior of the nested error model with a cluster effect.

Symbols are those of ``bayes_sae.models.unit_level.twofold``. Given λv and λu, σ² is inverse gamma,
the coefficients are normal and each target is Student's t. The two logs are importance sampled.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sae.bayes.mixture import Conditional, Mixture, moments
from bayes_sae.bayes.priors import Prior, Rayleigh, ScaledPrior
from bayes_sae.bayes.unit_level import priors
from bayes_sae.bayes.unit_level.student import StudentT
from bayes_sae.core.arrays import FloatArray, IntArray, take_rows
from bayes_sae.core.errors import InputError
from bayes_sae.models.base import Parameters
from bayes_sae.models.joint import Joint
from bayes_sae.models.unit_level.clustered import ClusteredError
from bayes_sae.numerics.importance import Proposal, until_accurate
from bayes_sae.numerics.newton import by_differences, maximise, newton_rule, positive_inverse

_STUDY_NODES, _FEWEST_NODES, _MOST_WORK, _ACCURACY = 128, 1024, 2**22, 2.5e-3
#: No log of a ratio beyond this has any weight.
_REACH = 25.0


def cluster_unit(model: ClusteredError) -> float:
    """The λu at which clusters would explain all the variation of their means, and at least 1."""
    gaps = model.plain.between(model.unweighted(model.data), np.zeros(model.plain.width))
    within = model.plain.within(model.unweighted(model.data), np.zeros((1, model.plain.width)))[1]
    return max(float((gaps**2).mean() * (model.observations - gaps.size) / within.sum()), 1.0)


def scale_prior(model: ClusteredError, prior: Prior | None) -> ScaledPrior:
    scaled = priors.scale_prior(model, prior or Rayleigh())
    if priors.tail_power(model, scaled.prior) <= 1:
        raise InputError(
            f"There are too few areas to bound their variance under the {scaled.prior.name} prior. "
            "Use the default, 'rayleigh', which has a lighter tail."
        )
    cluster = Rayleigh().describe(cluster_unit(model), "same ratio for clusters")
    return ScaledPrior(scaled.prior, scaled.unit, f"{scaled.description}, {cluster}")


@dataclass(frozen=True)
class _Given:
    """R data sets, each at its own K pairs of ratios."""

    model: ClusteredError
    data: FloatArray
    ratios: FloatArray  # (R, K, 2)

    @property
    def _degrees(self) -> int:
        return self.model.observations - self.model.sums.width

    def _at(self, row: int, span: slice | IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The residual sum of squares, the coefficients and a root of their covariance over σ²."""
        given = self.data[row : row + 1], self.ratios[row, span]
        fits = self.model.sums.solve(*given)
        return (
            self.model.solve(*given).residual,
            fits.coefficients,
            np.linalg.cholesky(fits.covariance).astype(float),
        )

    def joint(self, row: int, span: slice) -> Joint:
        model, (residual, coefficients, root) = self.model, self._at(row, span)
        linear = model.linear(model.targets, model.shares, self.ratios[row, span])
        mean = model.predict(model.targets, linear.weights, self.data[row : row + 1], coefficients)
        unit = residual[:, None] / (self._degrees - 2)
        return Joint(
            mean, linear.variance * unit, linear.contrast @ (root * unit[..., None] ** 0.5)
        )

    def table(self) -> FloatArray:
        """Each target's mean, its variance, and that were the coefficients known: (3, R, K, M)."""
        count, size = self.ratios.shape[:2]
        found = np.empty((3, count, size, len(self.model.areas)))
        for row in range(count):
            for span in self.model.sums.spans(size):
                joint = self.joint(row, span)
                found[:, row, span] = joint.mean, joint.variance, joint.own
        return found

    def complete(self, chosen: IntArray, rng: np.random.Generator) -> Parameters:
        parts = []
        for row, nodes in enumerate(chosen):
            for span in self.model.sums.spans(len(nodes)):
                residual, centre, root = self._at(row, nodes[span])
                unit = (residual / rng.chisquare(self._degrees, len(residual)))[:, None]
                noise = np.vecdot(root, rng.standard_normal(centre.shape)[:, None]) * np.sqrt(unit)
                dispersion = np.hstack([self.ratios[row, nodes[span]] * unit, unit])
                parts.append(Parameters(centre + noise, dispersion))
        return Parameters.stack(parts)


@dataclass(frozen=True)
class _Table:
    values: FloatArray
    degrees: int

    def conditional(self, rows: slice, areas: slice) -> Conditional:
        mean, variance, sampling = self.values[:, rows, :, areas]
        return Conditional(StudentT(mean, variance, self.degrees), sampling)


def _mix(given: _Given, weights: FloatArray, batches: IntArray) -> Mixture:
    table, spread = _Table(given.table(), given._degrees), given.ratios[..., 0]
    parts = (table.conditional, given.complete)
    return Mixture(given.model, weights, spread, *parts, batches=batches, joint=given.joint)


def integrate(
    model: ClusteredError, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    unit, alone = cluster_unit(model), len(data) == 1 and not model.in_study

    def density(rows: IntArray, logs: FloatArray) -> FloatArray:
        ratios, found = np.exp(np.clip(logs, -_REACH, _REACH)), logs.sum(axis=1)
        found += prior.log_density(ratios[:, 0]) + Rayleigh().log_density(ratios[:, 1] / unit)
        for span in model.plain.spans(len(rows)):
            found[span] += model.solve(take_rows(data, rows[span]), ratios[span]).log_likelihood(
                True
            )
        return np.where((np.abs(logs) < _REACH).all(axis=1), found, -np.inf)

    def target(points: FloatArray) -> tuple[FloatArray, None]:
        logs = density(np.arange(len(data)).repeat(points.shape[1]), np.concatenate(points))
        return logs.reshape(points.shape[:2]), None

    start = np.tile(np.log([model.balanced_spread, unit / 4]), (len(data), 1))
    mode = maximise(by_differences(density, 0.02), start, newton_rule(1e-3))
    covariance = positive_inverse(np.nan_to_num(mode.expansion.hessian), 0.1)
    proposal = Proposal(mode.points, covariance).adapted(target, 256 if alone else 64, rng)

    def run(count: int) -> tuple[Mixture, float]:
        drawn = proposal.sample(target, count, rng, alone=alone)
        points = np.where(drawn.weights[..., None] > 0, drawn.points, start[:, None])
        mixture = _mix(_Given(model, data, np.exp(points)), drawn.weights, drawn.sets)
        error = moments(mixture).largest_relative_mcse(np.ones_like(model.sampled)) if alone else 0
        return mixture, error / _ACCURACY

    return until_accurate(
        run, _FEWEST_NODES if alone else _STUDY_NODES, _MOST_WORK / len(model.areas)
    )


def mix_draws(
    model: ClusteredError, prior: ScaledPrior, draws: Parameters, batches: IntArray
) -> Mixture:
    """Only each draw's ratios are used: integrating the rest out removes its Monte Carlo error."""
    given = _Given(model, model.data, (draws.dispersion[:, :2] / draws.dispersion[:, 2:])[None])
    return _mix(given, np.full((1, len(draws)), 1 / len(draws)), batches)


def draw_prior(
    model: ClusteredError, prior: ScaledPrior, reference: Parameters, rng: np.random.Generator
) -> Parameters:
    count = len(reference)
    area, cluster = prior.prior.draw(rng, count), Rayleigh().draw(rng, count)
    ratios = np.column_stack([prior.unit * area, cluster_unit(model) * cluster, np.ones(count)])
    return Parameters(reference.coefficients, ratios * reference.dispersion[:, 2:])
