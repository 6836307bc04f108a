"""Integration over the dispersion: a lattice for up to three parameters, or importance sampling.

For counts, Laplace's method places the nodes, and expectation propagation weighs them.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_sae.bayes.mixed.nodes import Table, mix, smooth_features, tabulate
from bayes_sae.bayes.mixed.priors import from_coordinates, tail_power
from bayes_sae.bayes.mixture import Mixture, moments
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import ConvergenceWarning, InputError, name_areas, warn
from bayes_sae.models.mixed.dispersion import Dispersion
from bayes_sae.models.mixed.model import AreaMixed
from bayes_sae.numerics import importance, lattice
from bayes_sae.numerics.newton import (
    Optimum,
    by_differences,
    maximise,
    newton_rule,
    positive_inverse,
)
from bayes_sae.numerics.quadrature import fewer_nodes, thin_each_set

#: A batch's lattice is fitted to the modes of this many of its posteriors, and then filled for all.
_SCOUTS = 12
#: One data set gets the finer rule if a factorisation holds no more values than this.
_AFFORDABLE = 100_000
#: Beyond this many nodes times targets, a few with the same moments stand for a coarse lattice.
_CONDENSED = 2**20
#: No node's log spread lies further than this above the data's own, where digits run out.
_REACH, _COUNTS_REACH = 25.0, 7.0
_STUDY_POINTS, _ACCURACY = 64, 4e-3
#: Laplace's lattice serves if its weights, once corrected, keep this share of their worth.
_LEAST_WORTH = 0.5
#: Past this skewness or variance of a sampled η, its normal law and quadrature are too rough.
_MOST_SKEWNESS, _MOST_VARIANCE = 0.9, 4.0


@dataclass(frozen=True)
class _Scatter:
    """Spreads draws over the cell of their node, keeping each posterior's mean and variance."""

    layout: Dispersion
    grid: lattice.Lattice
    nodes: IntArray
    weights: FloatArray

    def __call__(self, chosen: IntArray, rng: np.random.Generator) -> FloatArray:
        mean = (self.weights @ self.nodes)[:, None]
        variance = np.maximum((self.weights @ self.nodes**2)[:, None] - mean**2, 0)
        moved = self.nodes[chosen] + rng.uniform(-0.5, 0.5, (*chosen.shape, mean.shape[2]))
        moved = mean + (moved - mean) * np.sqrt(variance / (variance + 1 / 12))
        return from_coordinates(self.layout, self.grid.points(np.concatenate(moved)))[0]


class _Posteriors:
    """The log densities of R posteriors, in the coordinates of ``from_coordinates``."""

    def __init__(self, model: AreaMixed, data: FloatArray, prior: ScaledPrior) -> None:
        self.model, self.data, self._prior = model, data, prior
        scatter, noise = model.engine.scatter(data)
        self.guesses = np.log(np.maximum(scatter - noise, model.balanced_spread / 4))
        self._most = self.guesses.max() + (_COUNTS_REACH if model.discrete else _REACH)
        self._likelihoods = model.engine.likelihoods(data, restricted=True)

    def settle(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The dispersion at points, (..., k), and the log prior density."""
        listed = np.nan_to_num(points).reshape(-1, points.shape[-1])
        spread = np.clip(listed[:, 0], self.guesses.min() - 100, self._most)
        dispersion, logs = from_coordinates(
            self.model.dispersion, np.column_stack([spread, listed[:, 1:]])
        )
        logs = np.where(
            spread == listed[:, 0], logs + self._prior.log_density(np.exp(spread)), -np.inf
        )
        return dispersion.reshape(points.shape), logs.reshape(points.shape[:-1])

    def laplace(self, rows: IntArray, points: FloatArray) -> FloatArray:
        dispersion, logs = self.settle(points)
        return self._likelihoods(rows, dispersion) + logs

    def at_shared(self, points: FloatArray, *, corrected: bool = False) -> FloatArray:
        """(K, k) to (R, K)."""
        dispersion, logs = self.settle(points)
        if corrected:
            values = tabulate(self.model, self.data, dispersion[None], slice(0)).log_likelihood
        else:
            values = self.model.engine.shared_likelihoods(dispersion, self.data, restricted=True)
        return np.nan_to_num(values + logs, nan=-np.inf, neginf=-np.inf)

    def with_table(self, points: FloatArray) -> tuple[FloatArray, Table]:
        dispersion, logs = self.settle(points)
        table = tabulate(self.model, self.data, dispersion)
        return table.log_likelihood + logs, table

    def modes(self, rows: IntArray) -> Optimum:
        starts = np.zeros((len(rows), len(self.model.dispersion)))
        starts[:, 0] = self.guesses[rows]
        expand = by_differences(lambda own, points: self.laplace(rows[own], points), 2e-3)
        found = maximise(expand, starts, newton_rule(gain=1e-3))
        if (len(self.data) == 1 and not found.converged[0]) or (
            len(rows) < len(self.data) and not found.converged.any()
        ):
            raise InputError(
                "The exact engine could not find this posterior's mode. Use engine='pymc'."
            )
        return found


def _similar(corrected: FloatArray, rough: FloatArray) -> bool:
    return bool((corrected**2 / rough).sum() < 1 / _LEAST_WORTH)


def _on_lattice(posteriors: _Posteriors, prior: ScaledPrior) -> Mixture:
    model, data, table = posteriors.model, posteriors.data, None
    ranks = np.unique(np.linspace(0, len(data) - 1, _SCOUTS).astype(np.intp))
    modes = posteriors.modes(np.argsort(posteriors.guesses)[ranks])
    # An unsampled area's variance grows like the spread, so its tail must be followed further.
    power = tail_power(model, prior.prior)
    growth = 0.0 if model.sampled.all() else 1.0 if power > 1 else 0.5 * (power > 0.5)
    precise = len(data) == 1 and model.engine.covariance.cost <= _AFFORDABLE and not model.discrete
    fill = partial(lattice.integrate, modes=modes, growth=growth, precise=precise)
    grid, nodes, weights = fill(posteriors.at_shared)
    if model.discrete:
        logs, table = posteriors.with_table(grid.points(nodes)[None])
        rough, weights = weights, importance.normalise(logs + grid.log_volumes(nodes))
        if not _similar(weights, rough):
            (grid, nodes, weights), table = (
                fill(partial(posteriors.at_shared, corrected=True)),
                None,
            )
    points = grid.points(nodes)
    # Nodes in one plane of the lattice must agree on the spread to the last digit.
    _, first, plane = np.unique(nodes[:, 0], return_index=True, return_inverse=True)
    spread, dispersion = np.exp(points[first, 0])[None, plane], posteriors.settle(points[None])[0]
    scatter = _Scatter(model.dispersion, grid, nodes, weights)
    whole = mix(model, data, dispersion, weights, spread=spread, scatter=scatter, table=table)
    if (
        len(data) > 1
        or precise
        or table is not None
        or weights.size * len(model.areas) <= _CONDENSED
    ):
        return whole
    kept, masses = fewer_nodes(smooth_features(model, dispersion[0], weights[0]), weights[0], 5)
    return replace(
        mix(model, data, dispersion[:, kept], masses[None]), refined=partial(replace, whole)
    )


def _by_importance(posteriors: _Posteriors, rng: np.random.Generator) -> Mixture:
    model, data = posteriors.model, posteriors.data
    modes = posteriors.modes(np.arange(len(data)))
    usable, dimension = modes.converged & ~model.undetermined(data), modes.points.shape[1]
    hessians = np.where(usable[:, None, None], modes.expansion.hessian, -np.eye(dimension))
    proposal = importance.Proposal(modes.points, positive_inverse(-hessians, 0.1))
    if len(data) == 1:
        return _one_by_importance(posteriors, proposal, rng)
    sample = proposal.sample(
        posteriors.with_table, _STUDY_POINTS * (1 + (dimension > 3)), rng, alone=False
    )
    nodes, weights = (
        posteriors.settle(sample.points)[0],
        np.where(usable[:, None], sample.weights, np.nan),
    )
    return mix(model, data, nodes, weights, batches=sample.sets, table=sample.kept)


def _one_by_importance(
    posteriors: _Posteriors, proposal: importance.Proposal, rng: np.random.Generator
) -> Mixture:
    """Many points give the posterior of the dispersion. In each set, a few with the same moments
    then stand for all, since the targets' laws cost more than a density."""
    model, data, corrected = posteriors.model, posteriors.data, False

    def target(points: FloatArray) -> tuple[FloatArray, FloatArray]:
        logs = posteriors.at_shared(points[0], corrected=corrected)
        return logs, logs[0]

    def run(count: int) -> tuple[Mixture, float]:
        nonlocal corrected
        sample = proposal.sample(target, count, rng, alone=True)
        nodes, weights = posteriors.settle(sample.points)[0], sample.weights
        features = smooth_features(model, nodes[0], weights[0])
        each = max(count // importance.SETS // 4, 16)
        kept, masses = thin_each_set(features, weights[0], sample.sets, each)
        logs, table = posteriors.with_table(sample.points[:, kept])
        gains = np.nan_to_num(logs[0] - sample.kept[kept], nan=-np.inf)
        rough, masses = masses, importance.normalise(np.log(masses) + gains)
        if not (corrected or _similar(masses, rough)):
            corrected = True
            return run(count)
        # The correction is smooth, so the other points take it from a regression.
        terms, good = np.column_stack([np.ones(count), features, features**2]), masses > 0
        weights = importance.normalise(
            np.log(weights + 1e-300) + terms @ np.linalg.lstsq(terms[kept[good]], gains[good])[0]
        )
        whole = mix(model, data, nodes, weights, batches=sample.sets)
        found = mix(
            model, data, nodes[:, kept], masses[None], batches=sample.sets[kept], table=table
        )
        excess = moments(found).largest_relative_mcse(model.sampled) / _ACCURACY
        return replace(found, refined=partial(replace, whole)), excess

    count = 2 ** int(np.clip(20 - np.log2(len(model.areas)), 8, 11))
    proposal = proposal.adapted(target, max(count // 8, 128), rng, pilots=2)
    return importance.until_accurate(run, count, 8 * count)


def _check_roughness(mixture: Mixture) -> None:
    """Warn where so few events leave η too far from any normal law."""
    law: Any = mixture.conditional(slice(1), slice(None)).law
    law, weights = getattr(law, "working", law), mixture.weights[0]
    rough = np.abs(weights @ law.skewness[0]) > _MOST_SKEWNESS
    rough |= mixture.model.sampled & (weights @ law.variance[0] > _MOST_VARIANCE)
    if rough.any():
        warn(
            f"The counts are so small, and the effects so large, that the posterior variances of "
            f"{name_areas(mixture.model.areas[rough])} may be rough. Check them "
            "by sampling theta from bayes_sae.build(model), and summarise with from_draws.",
            ConvergenceWarning,
        )


def integrate(
    model: AreaMixed, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    posteriors, alone = _Posteriors(model, data, prior), len(data) == 1
    # A study of counts shares no factorisation, so each of its data sets gets a few points.
    if len(model.dispersion) > 3 or (model.discrete and not alone):
        mixture = _by_importance(posteriors, rng)
    else:
        mixture = _on_lattice(posteriors, prior)
    if model.discrete and alone:
        _check_roughness(mixture)
    return mixture
