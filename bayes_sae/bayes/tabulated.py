"""Posteriors from random nodes that fix every parameter, for models whose target is costly.

Each target's moments are computed once at every node, and kept.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_sae.bayes.mixture import Conditional, Mixture, moments
from bayes_sae.core.arrays import FloatArray, IntArray, blocks, take_rows
from bayes_sae.models.base import Parameters
from bayes_sae.models.census.model import CensusModel
from bayes_sae.numerics.importance import Proposal, Target, until_accurate

_FEWEST_NODES, _MOST_NODES = 2**10, 2**15
_STUDY_NODES, _PILOT_NODES = 128, 512
#: The Monte Carlo error aimed at, as a share of a variance, and the cap on nodes times cells.
_ACCURACY, _MOST_WORK = 4e-3, 2**24
#: A share with less variance than this is as good as known, and needs no more nodes.
_NEGLIGIBLE = 1e-12

#: Maps a number K, and whether one posterior is reported alone, to each data set's nodes in turn,
#: their weights, (R, K), and the labels of their independent sets, (K,).
Placing = Callable[[int, bool], tuple[Parameters, FloatArray, IntArray]]


@dataclass(frozen=True)
class _Table:
    model: CensusModel
    nodes: Parameters  # R·K rows
    means: FloatArray  # (R, K, M)
    variances: FloatArray
    known: FloatArray  # (R or 1, M)

    def conditional(self, rows: slice, areas: slice) -> Conditional:
        place = (rows, slice(None), areas)
        limits, known = self.model.range.take(areas), take_rows(self.known, rows)[:, None, areas]
        return Conditional(limits.unrounded(self.means[place], self.variances[place], known))

    def complete(self, chosen: IntArray, rng: np.random.Generator) -> Parameters:
        return self.nodes.take(
            (chosen + self.means.shape[1] * np.arange(len(chosen))[:, None]).ravel()
        )


def tabulate(
    model: CensusModel, data: FloatArray, nodes: Parameters, weights: FloatArray, batches: IntArray
) -> Mixture:
    """The posteriors of R data sets, each from its own K ``nodes``."""
    count, size = weights.shape
    # A node of no weight may be absurd, so the heaviest takes its place.
    places = np.where(weights > 0, np.arange(size), np.nan_to_num(weights).argmax(axis=1)[:, None])
    places += size * np.arange(count)[:, None]
    # Nodes from a grid must share its spreads, whatever rounding has done to them.
    spread = model.spread(nodes).astype(np.float32).astype(float)[places]
    order = np.argsort(spread, axis=1, kind="stable")
    places, spread, weights = (
        np.take_along_axis(item, order, 1) for item in (places, spread, weights)
    )
    nodes = nodes.take(places.ravel())
    table = np.empty((2, count * size, len(model.areas)))
    for rows in blocks(count * size, model.data.size + len(model.areas), 2**20):
        own = data if count == 1 else data[np.arange(rows.start, rows.stop) // size]
        law = model.target(own, nodes.take(rows))
        table[:, rows] = law.mean, law.variance
    means, variances = table.reshape(2, count, size, -1)
    found = _Table(model, nodes, means, variances, model.known_part(data))
    # Runs of nodes of nearly one spread stand in for runs that share it.
    runs = np.arange(0, size, max(int(size**0.5), size // 32))
    parts = (found.conditional, found.complete, runs, batches[order[0]])
    return Mixture(model, weights, spread, *parts, steps=model.range.steps)


def alone(model: CensusModel, data: FloatArray) -> bool:
    """Whether this posterior is reported, rather than being one of a study's many."""
    return len(data) == 1 and not model.in_study


def integrate(model: CensusModel, data: FloatArray, place: Placing, study_nodes: int) -> Mixture:
    """A study averages its errors away. One posterior gets nodes until its error is small."""
    if not alone(model, data):
        return tabulate(model, data, *place(study_nodes, False))

    def run(count: int) -> tuple[Mixture, float]:
        mixture = tabulate(model, data, *place(count, True))
        found = moments(mixture)
        settled = (found.variance[0] < _NEGLIGIBLE) & (model.bounds[1] < np.inf)
        error = found.largest_relative_mcse(~settled)
        return mixture, (error / _ACCURACY) ** 0.7  # Sobol points gain faster than random ones

    most = min(_MOST_WORK // len(model.census.cells), _MOST_NODES)
    return until_accurate(run, _FEWEST_NODES, most)


def by_importance(
    model: CensusModel,
    data: FloatArray,
    target: Target[Parameters],
    proposal: Proposal,
    rng: np.random.Generator,
) -> Mixture:
    """``target`` keeps the parameters that its points stand for."""
    if alone(model, data) and np.isfinite(proposal.centre).all():
        proposal = proposal.adapted(target, _PILOT_NODES, rng)

    def place(count: int, reported: bool) -> tuple[Parameters, FloatArray, IntArray]:
        nonlocal proposal
        sample = proposal.sample(target, count, rng, alone=reported)
        proposal = sample.proposal
        return sample.kept, sample.weights, sample.sets

    return integrate(model, data, place, _STUDY_NODES)
