"""Importance sampling of the effects' covariance, and the targets' law at each node."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from bayes_sae.bayes.mixture import Conditional, Mixture, moments
from bayes_sae.bayes.multivariate import priors
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.core.arrays import FloatArray, IntArray, blocks
from bayes_sae.models.base import ALL, Parameters
from bayes_sae.models.joint import Joint
from bayes_sae.models.laws import Normal
from bayes_sae.models.multivariate.base import BlockModel
from bayes_sae.models.multivariate.blocks import Regression, diagonal, loadings, times
from bayes_sae.models.multivariate.laws import joint_of
from bayes_sae.numerics.importance import Proposal, until_accurate
from bayes_sae.numerics.newton import by_differences, maximise, newton_rule, positive_inverse

#: Points for each coordinate in a study; and the first and the most for a posterior alone.
_STUDY_POINTS, _FEWEST, _MOST = 64, 2**10, 2**16
_ACCURACY = 0.003
#: No coordinate lies further than this from its start, where digits run out.
_REACH = 25.0


@dataclass(frozen=True)
class _Nodes:
    """The regressions of R data sets, (R, a, k), at K values of the structure each."""

    model: BlockModel
    responses: FloatArray
    values: FloatArray  # (R, K, width)
    coefficients: FloatArray  # (R, K, p)
    roots: FloatArray  # (R, K, p, p)
    log_likelihood: FloatArray  # (R, K)

    @classmethod
    def at(cls, model: BlockModel, responses: FloatArray, values: FloatArray) -> Self:
        flat, count, parts = values.reshape(-1, values.shape[2]), values.shape[1], []
        for span in blocks(len(flat), model.blocks.design.size):
            given = model.blocks.given(model.structure.covariance(flat[span]))
            found = Regression(given, responses[np.arange(span.start, span.stop) // count])
            parts.append((found.coefficients, found.root, found.log_likelihood(restricted=True)))
        whole = (np.concatenate(part) for part in zip(*parts, strict=True))
        shaped = (part.reshape(*values.shape[:2], *part.shape[1:]) for part in whole)
        return cls(model, responses, values, *shaped)

    def mend(self, weights: FloatArray) -> None:
        """Replace nodes of no weight by the heaviest, so that a NaN among them spoils nothing."""
        rows, columns = np.nonzero(~(weights > 0))
        heaviest = np.nan_to_num(weights).argmax(axis=1)[rows]
        for values in (self.values, self.coefficients, self.roots):
            values[rows, columns] = values[rows, heaviest]

    def _laws(
        self, row: int, nodes: slice, areas: slice
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The targets' means, covariances and loadings, as ``joint_of`` takes them."""
        model, count = self.model, self.model.targets_each
        part = model.blocks.part(areas)
        given = part.given(model.structure.covariance(self.values[row, nodes]))
        mean = given.predict(self.responses[row, areas], part.means(self.coefficients[row, nodes]))
        shared = loadings(given, self.roots[row, nodes])
        return mean[:, :, :count], given.remaining[:, :, :count, :count], shared[:, :, :count]

    def conditional(self, rows: slice, targets: slice) -> Conditional:
        areas, own = self.model.holding(targets)
        parts = []
        for row in range(*rows.indices(len(self.values))):
            mean, remaining, shared = self._laws(row, ALL, areas)
            moments = (mean, diagonal(remaining), np.vecdot(shared, shared))
            parts.append([self.model.of_targets(values)[:, own] for values in moments])
        mean, g1, g2 = np.swapaxes(parts, 0, 1)
        return Conditional(Normal(mean, g1 + g2), g1)

    def joint(self, row: int, span: slice) -> Joint:
        return joint_of(*self._laws(row, span, ALL))

    def complete(self, chosen: IntArray, rng: np.random.Generator) -> Parameters:
        places = np.arange(len(chosen)).repeat(chosen.shape[1]), chosen.ravel()
        centres = self.coefficients[places]
        linear = centres + times(self.roots[places], rng.standard_normal(centres.shape))
        return self.model.join(self.values[places], linear)

    def mix(self, weights: FloatArray, batches: IntArray) -> Mixture:
        parts = (self.values[:, :, 0], self.conditional, self.complete)
        return Mixture(self.model, weights, *parts, batches=batches, joint=self.joint)


def mix_draws(
    model: BlockModel, prior: ScaledPrior, draws: Parameters, batches: IntArray
) -> Mixture:
    nodes = _Nodes.at(model, model.lay_out(model.data), model.split(draws)[0][None])
    return nodes.mix(np.full((1, len(draws)), 1 / len(draws)), batches)


def integrate(
    model: BlockModel, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    assert isinstance(prior, priors.BlockPrior)
    structure, responses, units = model.structure, model.lay_out(data), priors.slope_units(model)
    start = np.zeros((len(data), structure.width))
    start[:, : structure.size] = np.log(model.rough_variances(data))

    @np.errstate(all="ignore")
    def weigh(rows: IntArray | slice, points: FloatArray) -> tuple[FloatArray, _Nodes]:
        inside = np.abs(points - start[rows, None]).max(axis=2) < _REACH
        flat = np.where(inside[..., None], points, start[rows, None]).reshape(-1, structure.width)
        values, density = priors.from_coordinates(structure, prior, units, flat)
        nodes = _Nodes.at(model, responses[rows], values.reshape(points.shape))
        logs = nodes.log_likelihood + density.reshape(inside.shape)
        return np.where(inside, logs, -np.inf), nodes

    expand = by_differences(lambda rows, points: weigh(rows, points[:, None])[0][:, 0])
    modes = maximise(expand, start, newton_rule(gain=1e-3))
    covariance = positive_inverse(np.nan_to_num(modes.expansion.hessian), least=0.1)
    target, alone = partial(weigh, ALL), data is model.data
    pilot = _FEWEST if alone else 2 ** int(np.log2(_STUDY_POINTS * structure.width))
    proposal = Proposal(modes.points, covariance).adapted(target, pilot, rng, pilots=1 + alone)

    def run(count: int) -> tuple[Mixture, float]:
        drawn = proposal.sample(target, count, rng, alone=alone)
        drawn.kept.mend(drawn.weights)
        mixture = drawn.kept.mix(drawn.weights, drawn.sets)
        if not alone:
            return mixture, 0.0
        finite = ~priors.infinite_moments(mixture, prior)[1]
        return mixture, moments(mixture).largest_relative_mcse(finite) / _ACCURACY

    return until_accurate(run, 2 * pilot, _MOST)
