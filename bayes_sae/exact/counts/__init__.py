"""Count posteriors by quadrature.

Laplace's approximation places the nodes in the spread. At each, a rule about the best coefficients
integrates the true posterior, so the approximation leaves no error of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_sae.arrays import FloatArray, IntArray, blocks
from bayes_sae.errors import ConvergenceWarning, warn
from bayes_sae.exact.counts import rules
from bayes_sae.exact.counts.rules import Rule
from bayes_sae.exact.grid import STUDY_ACCURACY, place_nodes
from bayes_sae.families.counts import NEGLIGIBLE, finite_moments, mix_nodes, profile_of
from bayes_sae.mixture import Conditional, Mixture
from bayes_sae.models.base import ALL, Parameters
from bayes_sae.models.counts import CountModel
from bayes_sae.models.counts.ascent import DENSITY_BLOCK, Surface
from bayes_sae.priors import ScaledPrior

#: Gauss-Hermite points an axis, tried in turn, by the number of coefficients.
_ORDERS = {
    1: (3, 5, 7, 11, 17, 27, 41, 61),
    2: (3, 5, 7, 11, 17, 27, 41),
    3: (3, 5, 7, 11, 15),
    4: (3, 5, 7),
    5: (3, 5),
}
#: Data sets of a study on which the order is tried out.
_PILOTS = 8
_FEWEST_EFFECTIVE = 200
#: Quantiles converge more slowly than moments, so small problems get this many nodes × areas a run.
_SPARE_NODES = 12_000
#: The shape from which a study's distribution functions use the cube-root approximation.
_NORMAL_FROM = 10.0


@dataclass(frozen=True)
class _Centres:
    """The normal approximation to the coefficients at G spreads, for each of R data sets."""

    surface: Surface
    spread: FloatArray  # (R, G)
    shares: FloatArray  # (R, G) Laplace's posterior weights
    heights: FloatArray  # (R, G)
    modes: FloatArray  # (R, G, p)
    factors: FloatArray  # (R, G, p, p)

    def weigh(self, rule: Rule, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """The coefficients at the rule's nodes, (r, K, p), and their weights, (r, K)."""
        model, prior = self.surface.model, self.surface.prior
        coefficients = np.empty((len(rows), *rule.offsets.shape))
        logs = np.empty(coefficients.shape[:2])
        for nodes in blocks(len(rule.groups), len(model.fitted), 2 * DENSITY_BLOCK):
            groups = rule.groups[nodes]
            for block in blocks(len(rows), len(groups) * len(model.fitted), 2 * DENSITY_BLOCK):
                place = (rows[block, None], groups)
                moves = np.einsum("rkij,kj->rki", self.factors[place], rule.offsets[nodes])
                coefficients[block, nodes] = self.modes[place] + moves
                predictor = coefficients[block, nodes] @ model.fitted_basis.T
                at = model.margin.local(
                    model.fitted_sizes, predictor, self.spread[place][..., None]
                )
                density = model.margin.log_density(self.surface.data[place[0]], at)
                logs[block, nodes] = density.sum(axis=2) - self.heights[place]
        if prior is not None:
            logs += prior.log_density(coefficients)
        shares = self.shares[rows[:, None], rule.groups]
        weights = np.where(shares == 0, 0, shares * np.exp(logs + rule.log_weights))
        return coefficients, weights / weights.sum(axis=1, keepdims=True)

    def hermite_order(self, tolerance: float) -> int | None:
        """The lowest order whose first two moments of the coefficients the next order confirms."""
        runs, width = self.modes.shape[1:]
        rows = np.flatnonzero(~np.isnan(self.shares[:, 0]))[:_PILOTS]
        if not len(rows):
            return 1
        levels = np.searchsorted(self.shares[rows].mean(axis=0).cumsum(), [0.2, 0.5, 0.8, 0.99])
        previous, last = 0, np.array(np.inf)
        for order in _ORDERS.get(width, ()):
            rule = rules.gauss_hermite(runs, width, order)
            rule = rule.take(np.isin(rule.groups, levels))
            found = self.weigh(rule, rows)[1] @ np.hstack([rule.offsets, rule.offsets**2])
            if np.abs(found - last).max(axis=1).mean() < tolerance:
                return previous
            previous, last = order, found
        return None


def _find_centres(
    model: CountModel, data: FloatArray, prior: ScaledPrior, accuracy: float
) -> _Centres:
    profile = profile_of(model, data, prior)
    unbounded = model.bounds[1] == np.inf and not model.sampled.all()
    growth = finite_moments(model, prior) if unbounded else 0
    if growth:
        accuracy = max(accuracy, 10 * NEGLIGIBLE)
    spreads, shares = place_nodes(
        profile.log_density, model.balanced_spread, growth=growth, accuracy=accuracy
    )
    # The grid serves every data set, and each needs only a part of it.
    needed = len(spreads)
    if len(data) > 1 and not growth:
        needed = max(1, (shares > accuracy / 10).sum(axis=1).max())
    own = np.sort(np.argsort(-shares, axis=1)[:, :needed], axis=1)
    place = (profile.find(spreads)[own], np.arange(len(data))[:, None])
    sizes, vectors = np.linalg.eigh(profile.covariances[place])
    return _Centres(
        profile.surface,
        spreads[own],
        np.take_along_axis(shares, own, axis=1),
        profile.heights[place],
        profile.modes[place],
        vectors * np.sqrt(np.abs(sizes))[..., None, :],
    )


def _mix(centres: _Centres, rule: Rule, coefficients: FloatArray, weights: FloatArray) -> Mixture:
    return mix_nodes(
        centres.surface.model,
        centres.surface.data,
        coefficients,
        centres.spread[:, rule.groups],
        weights,
        np.flatnonzero(np.diff(rule.groups, prepend=-1)),
        rule.batches,
    )


def _one_posterior(centres: _Centres, rng: np.random.Generator) -> Mixture:
    model, (runs, width) = centres.surface.model, centres.modes.shape[1:]
    order = centres.hermite_order(tolerance=1e-4 if width <= 3 else 1e-3)
    if order is None:
        total = int(np.clip(2**20 // len(model.fitted), 2**10, 2**14))
        rule = rules.importance_points(centres.shares[0], width, total, rng)
    else:
        spare = [n for n in _ORDERS.get(width, ()) if n**width * len(model.areas) <= _SPARE_NODES]
        rule = rules.gauss_hermite(runs, width, max([order, *spare]))
    coefficients, weights = centres.weigh(rule, np.arange(1))
    if order is None and (effective := 1 / (weights**2).sum()) < _FEWEST_EFFECTIVE:
        warn(
            f"Importance sampling over the coefficients is worth only {effective:.0f} draws, so "
            "the posterior summaries and their Monte Carlo errors are rough. Use engine='pymc'.",
            ConvergenceWarning,
        )
    if order is not None and model.sampled.all():
        kept = ~(weights[0] < 1e-9)
        rule, coefficients, weights = rule.take(kept), coefficients[:, kept], weights[:, kept]
    return _mix(centres, rule, coefficients, weights / weights.sum())


def _merge_runs(model: CountModel, full: Mixture, runs: int) -> Mixture:
    """One law for each run of nodes, with the run's mean and variance.

    No moment changes, and a quantile needs a fraction of the incomplete gamma or beta functions.
    """
    count = len(full.weights)
    nested = full.weights.reshape(count, runs, -1)
    weights = nested.sum(axis=2)
    within = np.where(weights[..., None] > 0, nested / weights[..., None], 1 / nested.shape[2])
    mean, variance, sampling = np.empty((3, count, runs, len(model.areas)))
    for rows in blocks(count, full.weights.shape[1] * len(model.areas), 2**15):
        law, shares = full.conditional(rows, ALL).law, within[rows, :, None]
        means = law.mean.reshape(*within[rows].shape, -1)
        mean[rows] = (shares @ means)[:, :, 0]
        sampling[rows] = (shares @ law.variance.reshape(means.shape))[:, :, 0]
        variance[rows] = sampling[rows] + (shares @ (means - mean[rows, :, None]) ** 2)[:, :, 0]

    def conditional(rows: slice, areas: slice) -> Conditional:
        place = (rows, ALL, areas)
        law = model.margin.law(mean[place], variance[place])
        return Conditional(replace(law, normal_from=_NORMAL_FROM), sampling[place])

    def complete(nodes: IntArray, rng: np.random.Generator) -> Parameters:
        steps = within.cumsum(axis=2)[np.arange(len(nodes))[:, None], nodes, :-1]
        picked = (rng.random((*nodes.shape, 1)) > steps).sum(axis=2)
        return full.complete(nodes * within.shape[2] + picked, rng)

    return Mixture(model, weights, full.spread[:, :: within.shape[2]], conditional, complete)


def _study(centres: _Centres, rng: np.random.Generator) -> Mixture:
    model, (count, runs, width) = centres.surface.model, centres.modes.shape
    # The coefficients cause about p/m of a posterior variance, so they need that much less care.
    if width <= 3:
        order = centres.hermite_order(tolerance=5e-4 * len(model.fitted) / width)
        rule = rules.gauss_hermite(runs, width, order or _ORDERS[width][-2])
    else:
        rule = rules.balanced_points(runs, width, rng)
    full = _mix(centres, rule, *centres.weigh(rule, np.arange(count)))
    return _merge_runs(model, full, runs)


@np.errstate(all="ignore")
def integrate(
    model: CountModel, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    if len(data) == 1:
        return _one_posterior(_find_centres(model, data, prior, accuracy=1e-7), rng)
    return _study(_find_centres(model, data, prior, accuracy=STUDY_ACCURACY), rng)
