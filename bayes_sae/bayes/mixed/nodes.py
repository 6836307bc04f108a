"""The posterior given the dispersion, with the coefficients and the effects integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_sae.bayes.mixture import Conditional, Mixture
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.core.arrays import FloatArray, IntArray, take_rows
from bayes_sae.models.base import ALL, Parameters
from bayes_sae.models.joint import Joint
from bayes_sae.models.mixed.elimination import Precision
from bayes_sae.models.mixed.laplace import Approximation, Marginals, Regression
from bayes_sae.models.mixed.laws import CorrelatedJoint, Remaining, at_errors, law_of
from bayes_sae.models.mixed.model import AreaMixed
from bayes_sae.numerics.quadrature import fewer_nodes, thin_each_set

#: The most conditional means that are held at once.
HELD = 2**24
#: The largest block of linked targets that a PyMC graph factors densely.
MOST_INTEGRATED = 200
_RUNS = 32

#: Draws a dispersion near each of some nodes.
Scatter = Callable[[IntArray, np.random.Generator], FloatArray]


def _root(covariances: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(np.nan_to_num(covariances))
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def smooth_features(model: AreaMixed, nodes: FloatArray, weights: FloatArray) -> FloatArray:
    """Coordinates of the nodes, (K, k), in which the targets' moments are near to polynomials."""
    features = nodes.copy()
    variances = model.dispersion.variances(features)
    variances[:] = np.log1p(variances / (weights @ np.sqrt(variances)) ** 2)
    return features


@dataclass(frozen=True)
class Table:
    """What r data sets give at K nodes. What does not depend on the data may have one row."""

    log_likelihood: FloatArray  # (r, K), restricted; NaN where the approximation failed
    coefficients: FloatArray  # (r, K, p)
    roots: FloatArray  # (r, K, p, p) of their covariance
    g1: FloatArray  # (r, K, a), for some targets
    marginals: list[FloatArray]  # each (r, K, a)


def _shared(model: AreaMixed, data: FloatArray, nodes: FloatArray, areas: slice) -> Table:
    """Normal data sets at the same nodes share each factorisation."""
    engine, parts = model.engine, []
    values, precision = engine.likelihood.working(data)
    for span in engine.covariance.spans(len(nodes), len(data) + engine.basis.shape[1]):
        elimination = engine.covariance.given(nodes[span], precision)
        found = Regression(elimination, engine.basis, values.T[None])
        logs = (found.log_determinant(restricted=True)[:, None] + found.squares) / -2
        g1, means = elimination.variances[:, areas], (values.T - found.residuals)[:, areas]
        own = [np.moveaxis(item, -1, 0) for item in (logs, found.coefficients, means)]
        parts.append(
            [*own, _root(found.covariance)[None], g1[None], (g1 + found.g2[:, areas])[None]]
        )
    logs, coefficients, means, roots, g1, variances = map(np.hstack, zip(*parts, strict=True))
    return Table(logs, coefficients, roots, g1, [means, variances])


def tabulate(model: AreaMixed, data: FloatArray, nodes: FloatArray, areas: slice = ALL) -> Table:
    """``nodes`` are dispersions, (r or 1, K, k)."""
    if len(nodes) == 1 and not model.discrete:
        return _shared(model, data, nodes[0], areas)
    shape, parts = (len(data), nodes.shape[1]), []
    listed = np.broadcast_to(nodes, (*shape, nodes.shape[2])).reshape(-1, nodes.shape[2])
    for _, found in model.engine.each(data if len(data) == 1 else data.repeat(shape[1], 0), listed):
        fitted, logs = found.regression, found.log_likelihood(restricted=True)
        by_target = [found.elimination.variances, *found.marginals().given()]
        own = (logs, fitted.coefficients[:, :, 0], _root(fitted.covariance))
        # A node that failed gets no weight, and must then spoil no average.
        usable = np.isfinite(logs)[:, None]
        parts.append([*own, *(np.where(usable, item[:, areas], 0) for item in by_target)])
    joined = (
        np.concatenate(item).reshape(*shape, *item[0].shape[1:])
        for item in zip(*parts, strict=True)
    )
    logs, coefficients, roots, g1, *marginals = joined
    return Table(logs, coefficients, roots, g1, marginals)


class _Given:
    """R data sets at K dispersions.

    An elimination gives all targets at once, so the last ones are kept for the next request.
    """

    def __init__(
        self,
        model: AreaMixed,
        data: FloatArray,
        nodes: FloatArray,
        weights: FloatArray,
        scatter: Scatter | None,
        table: Table | None,
    ) -> None:
        self.model, self.data, self.nodes, self.weights = model, data, nodes, weights
        self._scatter, self._table = scatter, table
        self._held = (range(len(data)), range(len(model.areas)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}

    def conditional(self, rows: slice, areas: slice) -> Conditional:
        wanted = (range(len(self.data))[rows], range(len(self.model.areas))[areas])
        inside = (a[0] in b and a[-1] in b for a, b in zip(wanted, self._held, strict=True))
        if self._table is None or not all(inside):
            self._table, (sets, targets) = None, wanted  # free it first
            room, count = HELD // self.nodes.shape[1], len(self.model.areas)
            if len(sets) * count > room:
                areas = slice(targets.start, max(targets.stop, targets.start + room // len(sets)))
            else:
                rows, areas = slice(sets.start, sets.start + room // count), ALL
            self._table = tabulate(self.model, self.data[rows], take_rows(self.nodes, rows), areas)
            self._held = (range(len(self.data))[rows], range(count)[areas])
        rows, areas = (
            slice(a.start - b.start, a.stop - b.start)
            for a, b in zip(wanted, self._held, strict=True)
        )
        g1, *columns = (
            take_rows(item, rows)[:, :, areas] for item in (self._table.g1, *self._table.marginals)
        )
        law, whole = law_of(Marginals(*columns), self.model.scale), columns[1]
        if self.model.scale is None and not self.model.discrete:
            return Conditional(law, g1)
        return Conditional(law, law.variance * np.minimum(g1 / np.where(whole > 0, whole, 1), 1))

    def _joint(self, found: Approximation) -> CorrelatedJoint:
        """That of η, as a normal law."""
        shared = found.regression.loadings @ _root(found.regression.covariance)
        remaining = Remaining(
            self.model.engine.covariance, found.problem.dispersion, found.working.precision
        )
        return CorrelatedJoint.of(found.mean, shared, remaining, found.elimination.variances)

    def joint(self, row: int, span: slice) -> Joint:
        nodes = self.nodes[row % len(self.nodes), span]
        # A node of no weight may be absurd, so the heaviest takes its place.
        heaviest = self.nodes[row % len(self.nodes), self.weights[row].argmax()]
        nodes = np.where(self.weights[row, span, None] > 0, nodes, heaviest)
        engine, parts = self.model.engine, []
        for rows in engine.covariance.spans(len(nodes), engine.basis.shape[1]):
            found = engine.problem(self.data[row : row + 1], nodes[rows]).solve()
            joint, law = self._joint(found), law_of(found.marginals(), self.model.scale)
            weights = found.working.precision.diagonal
            parts.append((joint.mean, joint.shared, joint.leading, law.mean, law.variance, weights))
        mean, shared, g1, *moments, weights = map(np.concatenate, zip(*parts, strict=True))
        precision = Precision(weights) if self.model.discrete else found.working.precision
        joint = CorrelatedJoint.of(mean, shared, Remaining(engine.covariance, nodes, precision), g1)
        return joint if self.model.scale is None else joint.back(self.model.scale, *moments)

    def draw_targets(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Joint draws for one data set, from a few nodes that each take one factorisation."""
        features = smooth_features(self.model, self.nodes[0], self.weights[0])
        kept, weights = fewer_nodes(
            features, self.weights[0], degree=4 if features.shape[1] < 4 else 3
        )
        parts = []
        for node, size in zip(self.nodes[0, kept], rng.multinomial(count, weights), strict=True):
            if size:
                found = self.model.engine.problem(self.data, node[None]).solve()
                errors = self._joint(found).errors(size, rng)[0]
                parts.append(at_errors(found.marginals(), self.model.scale, errors))
        return rng.permutation(np.vstack(parts))

    def complete(self, chosen: IntArray, rng: np.random.Generator) -> Parameters:
        rows, flat = np.arange(len(chosen)).repeat(chosen.shape[1]), chosen.ravel()
        table, places = self._table, flat
        if table is None or len(self._held[0]) < len(self.data):
            needed, places = np.unique(flat, return_inverse=True)
            table = tabulate(self.model, self.data, self.nodes[:, needed], slice(0))
        centres, roots = (
            item[rows % len(item), places] for item in (table.coefficients, table.roots)
        )
        noise = (roots @ rng.standard_normal((*centres.shape, 1)))[:, :, 0]
        if self._scatter is None:
            return Parameters(centres + noise, self.nodes[rows % len(self.nodes), flat])
        return Parameters(centres + noise, self._scatter(chosen, rng))


def mix(
    model: AreaMixed,
    data: FloatArray,
    nodes: FloatArray,
    weights: FloatArray,
    *,
    spread: FloatArray | None = None,
    batches: IntArray | None = None,
    scatter: Scatter | None = None,
    table: Table | None = None,
) -> Mixture:
    """The posteriors of R data sets from their ``nodes``, (R or 1, K, k), and any table of them."""
    given = _Given(model, data, nodes, weights, scatter, table)
    if spread is None:
        spread = nodes[:, :, : len(model.dispersion.fields)].sum(axis=2)
    parts = (given.conditional, given.complete)
    return Mixture(
        model,
        weights,
        spread,
        *parts,
        batches=batches,
        joint=given.joint,
        draw_targets=given.draw_targets,
    )


def integrates_effects(model: AreaMixed) -> bool:
    """Whether the PyMC graph integrates the effects out. A series is always short enough."""
    covariance = model.engine.covariance
    small = np.bincount(covariance.blocks).max() <= MOST_INTEGRATED or not covariance.crossing
    return bool(small) and not model.discrete


def mix_draws(
    model: AreaMixed, prior: ScaledPrior, draws: Parameters, batches: IntArray
) -> Mixture:
    nodes, weights = draws.dispersion[None], np.full((1, len(draws)), 1 / len(draws))
    whole = mix(model, model.data, nodes, weights, batches=batches)
    if integrates_effects(model):
        return whole
    # Sampled effects need long chains. In each long run, a few draws with the same moments stand
    # for all, under the label of its first.
    runs, features = (
        np.arange(len(draws)) * _RUNS // len(draws),
        smooth_features(model, nodes[0], weights[0]),
    )
    kept, masses = thin_each_set(features, weights[0], runs, max(len(draws) // _RUNS // 32, 32))
    table, labels = None, batches[np.searchsorted(runs, runs[kept])]
    if len(kept) * len(model.areas) <= HELD:
        table = tabulate(model, model.data, nodes[:, kept])
        masses = masses * np.isfinite(table.log_likelihood[0])
    found = mix(
        model, model.data, nodes[:, kept], masses[None] / masses.sum(), batches=labels, table=table
    )
    return replace(found, refined=partial(replace, whole))
