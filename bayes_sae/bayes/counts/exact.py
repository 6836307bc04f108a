"""Count posteriors by quadrature.

Laplace's approximation places the nodes in the spread. At each, a rule about the best coefficients
integrates the true posterior, so the approximation leaves no error of its own.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from bayes_sae.bayes.counts import rules
from bayes_sae.bayes.counts.lattice import gauss_nodes, symmetric_roots
from bayes_sae.bayes.counts.merging import merge_runs
from bayes_sae.bayes.counts.nodes import mix_nodes
from bayes_sae.bayes.counts.priors import NEGLIGIBLE, finite_moments, profile_of
from bayes_sae.bayes.counts.rules import Rule
from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.core.arrays import FloatArray, IntArray, blocks
from bayes_sae.core.errors import ConvergenceWarning, warn
from bayes_sae.models.base import Parameters
from bayes_sae.models.counts.ascent import Surface
from bayes_sae.models.counts.density import DENSITY_BLOCK
from bayes_sae.models.counts.model import CountModel
from bayes_sae.models.counts.rough import roughly
from bayes_sae.numerics.grid import STUDY_ACCURACY, place_nodes
from bayes_sae.numerics.importance import checked, effective_size

#: Gauss-Hermite points an axis, tried in turn, by the number of coefficients.
_ORDERS = {
    1: (3, 5, 7, 11, 17, 27, 41, 61),
    2: (3, 5, 7, 11, 17, 27, 41),
    3: (3, 5, 7, 11, 15),
    4: (3, 5, 7),
    5: (3, 4, 5),
}
_STUDY_ORDERS = {1: (3, 5, 7, 11, 17), 2: (3, 4, 5, 7), 3: (3, 4, 5)}
#: Data sets of a study on which the order is tried out.
_PILOTS = 8
_FEWEST_EFFECTIVE = 200
_METROPOLIS_STEPS = 4
#: Quantiles converge more slowly than moments, so small problems get this many nodes × areas a run.
_SPARE_NODES = 12_000
#: Fewer areas than this for each coefficient leave a posterior too wide for the short rules.
_AREAS_EACH = 25
#: The departure from the normal law up to which a short rule serves a study, and one posterior.
_STUDY_DEPARTURE, _SINGLE_DEPARTURE = 0.02, 0.2
#: Past this share of a variance, a short rule's laws lie too far apart for quantiles.
_LARGEST_SHARE = 0.37
#: A variance errs by about a fiftieth of the departure times that share. This caps their product.
_SHARED_DEPARTURE = 0.006


@dataclass(frozen=True)
class _Centres:
    """The normal approximation to the coefficients at G spreads, for each of R data sets."""

    surface: Surface
    spread: FloatArray  # (R, G)
    shares: FloatArray  # (R, G) Laplace's posterior weights
    heights: FloatArray  # (R, G)
    modes: FloatArray  # (R, G, p)
    factors: FloatArray  # (R, G, p, p) symmetric roots, whose axes agree from spread to spread

    def _evaluate(
        self, rows: IntArray, runs: IntArray, offsets: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The coefficients at k standardised offsets from each of n centres, (n, k, p), and the
        log density there over the peak's."""
        model, prior = self.surface.model, self.surface.prior
        margin, areas = roughly(model.margin), len(model.fitted)
        coefficients = self.modes[rows, runs][:, None] + offsets @ self.factors[rows, runs].mT
        count = coefficients.shape[1]
        logs = np.empty((len(rows), count))
        # What the coefficients do not enter is computed once for a centre's block of offsets.
        for block in blocks(len(rows), count * areas, DENSITY_BLOCK):
            counts = self.surface.data[rows[block], None]
            spread = self.spread[rows[block], runs[block], None, None]
            for part in blocks(count, areas, DENSITY_BLOCK):
                at = margin.local(
                    model.sizes, coefficients[block, part] @ model.fitted_basis.T, spread
                )
                logs[block, part] = margin.log_density(counts, at).sum(axis=2)
        logs -= self.heights[rows, runs][:, None]
        return coefficients, logs if prior is None else logs + prior.log_density(coefficients)

    def weigh(self, rule: Rule, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """The coefficients at the rule's nodes, (r, K, p), and their weights, (r, K)."""
        weights = self.shares[rows[:, None], rule.groups]
        coefficients = self.modes[rows[:, None], rule.groups]
        starts = np.flatnonzero(np.diff(rule.groups, prepend=-1))
        lengths = np.diff(starts, append=len(rule.groups))
        for length in np.unique(lengths):
            firsts = starts[lengths == length]
            owners, which = np.nonzero(weights[:, firsts] > 0)
            nodes = firsts[which, None] + np.arange(length)
            used = owners[:, None], nodes
            coefficients[used], logs = self._evaluate(
                rows[owners], rule.groups[nodes[:, 0]], rule.offsets[nodes]
            )
            weights[used] *= np.exp(logs + rule.log_weights[nodes])
        return coefficients, weights / weights.sum(axis=1, keepdims=True)

    @np.errstate(all="ignore")
    def scatter(self, rule: Rule, nodes: IntArray, rng: np.random.Generator) -> Parameters:
        """Move draws off a rule's few nodes, by independence Metropolis steps at their spreads."""
        rows, nodes = np.repeat(np.arange(len(nodes)), nodes.shape[1]), nodes.ravel()
        runs, offsets = rule.groups[nodes], rule.offsets[nodes]
        count, width = offsets.shape
        degrees = rules.t_degrees(width)

        def excess(points: FloatArray) -> tuple[FloatArray, FloatArray]:
            found, logs = (part[:, 0] for part in self._evaluate(rows, runs, points[:, None]))
            return found, logs + (degrees + width) / 2 * np.log1p((points**2).sum(axis=1) / degrees)

        coefficients, current = excess(offsets)
        for _ in range(_METROPOLIS_STEPS):
            scale = np.sqrt(degrees / rng.chisquare(degrees, (count, 1)))
            proposed, logs = excess(scale * rng.standard_normal((count, width)))
            taken = logs - current > -rng.standard_exponential(count)
            coefficients[taken], current[taken] = proposed[taken], logs[taken]
        return Parameters(coefficients, self.spread[rows, runs][:, None])

    def departure(self, rule: Rule) -> float:
        """The root mean square of the log of the posterior over its normal approximation."""
        rule, rows = self.at_levels(rule), self.pilots
        if not len(rows):
            return np.inf
        runs, rule = np.unique(rule.groups), rule.take(rule.groups == rule.groups[0])
        _, logs = self._evaluate(np.repeat(rows, len(runs)), np.tile(runs, len(rows)), rule.offsets)
        squares = (rule.offsets**2).sum(axis=1) / 2
        weights = np.exp(rule.log_weights - squares)
        excess = (logs + squares).reshape(len(rows), len(runs), -1)
        variances = (excess - (excess @ weights)[..., None]) ** 2 @ weights
        return float(np.sqrt(np.average(variances, weights=self.shares[rows][:, runs])))

    @property
    def pilots(self) -> IntArray:
        return np.flatnonzero(~np.isnan(self.shares[:, 0]))[:_PILOTS]

    def at_levels(self, rule: Rule) -> Rule:
        """The runs at four typical spreads."""
        mass = self.shares[self.pilots].mean(axis=0).cumsum()
        return rule.take(np.isin(rule.groups, np.searchsorted(mass, [0.2, 0.5, 0.8, 0.99])))

    def hermite_order(self, orders: tuple[int, ...], tolerance: float) -> int | None:
        """The lowest order whose first two moments of the coefficients the next order confirms."""
        runs, width = self.modes.shape[1:]
        if not len(rows := self.pilots):
            return 1
        previous, last = 0, np.array(np.inf)
        for order in orders:
            rule = self.at_levels(rules.gauss_hermite(runs, width, order))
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
        shares = np.where(shares < accuracy / 3, 0, shares)
        needed = max(1, (shares > 0).sum(axis=1).max())
    own = np.sort(np.argsort(-shares, axis=1)[:, :needed], axis=1)
    place = (profile.find(spreads)[own], np.arange(len(data))[:, None])
    return _Centres(
        profile.surface,
        spreads[own],
        np.take_along_axis(shares, own, axis=1),
        profile.heights[place],
        profile.modes[place],
        symmetric_roots(profile.covariances[place]),
    )


def _mix(centres: _Centres, rule: Rule, coefficients: FloatArray, weights: FloatArray) -> Mixture:
    mixture = mix_nodes(
        centres.surface.model,
        centres.surface.data,
        coefficients,
        centres.spread[:, rule.groups],
        weights,
        np.flatnonzero(np.diff(rule.groups, prepend=-1)),
        rule.batches,
    )
    return replace(mixture, complete=partial(centres.scatter, rule))


def _many_areas(model: CountModel) -> bool:
    return len(model.fitted) >= _AREAS_EACH * max(len(model.design.names), 2)


def _coefficients_share(centres: _Centres) -> float:
    """Their largest share in a target's variance, as a cubic mean over the spreads."""
    model, basis = centres.surface.model, centres.surface.model.design.basis
    at = model.margin.local(model.area_sizes, centres.modes[0] @ basis.T, centres.spread.T)
    caused = ((basis @ centres.factors[0]) ** 2).sum(axis=2) * at.variance * at.shrinkage
    return float((centres.shares[0] @ (caused / (caused + at.spread)) ** 3).max() ** (1 / 3))


def _single_rule(centres: _Centres, rng: np.random.Generator) -> Rule:
    model, (runs, width) = centres.surface.model, centres.modes.shape[1:]
    orders = _ORDERS.get(width, ())
    spare = [order for order in orders if order**width * len(model.areas) <= _SPARE_NODES]
    if 3 < width < 9 and not spare and _many_areas(model):
        share = _coefficients_share(centres)
        allowed = min(_SINGLE_DEPARTURE, _SHARED_DEPARTURE / max(share, 1e-9))
        if share < _LARGEST_SHARE and centres.departure(rules.fifth_degree(runs, width)) < allowed:
            return rules.graded(centres.shares[0], width)
    order = centres.hermite_order(orders, tolerance=1e-4 if width <= 3 else 1e-3)
    if order is not None:
        return rules.gauss_hermite(runs, width, max([order, *spare]))
    total = int(np.clip(2**20 // len(model.fitted), 2**10, 2**14))
    return rules.importance_points(centres.shares[0], width, total, rng)


def _one_posterior(centres: _Centres, rng: np.random.Generator) -> Mixture:
    model, rule = centres.surface.model, _single_rule(centres, rng)
    coefficients, weights = centres.weigh(rule, np.arange(1))
    if rule.batches is not None:
        weights = checked(weights, alone=True)
    if rule.batches is not None and (effective := effective_size(weights[0])) < _FEWEST_EFFECTIVE:
        warn(
            f"Importance sampling over the coefficients is worth only {effective:.0f} draws, so "
            "the posterior summaries and their Monte Carlo errors are rough. Use engine='pymc'.",
            ConvergenceWarning,
        )
    if rule.batches is None and model.sampled.all():
        kept = ~(weights[0] < 1e-9)
        rule, coefficients, weights = rule.take(kept), coefficients[:, kept], weights[:, kept]
    return _mix(centres, rule, coefficients, weights / weights.sum())


def _study_rule(centres: _Centres, rng: np.random.Generator) -> Rule:
    model, (runs, width) = centres.surface.model, centres.modes.shape[1:]
    if width not in _STUDY_ORDERS:
        rule = rules.third_degree(runs, width)
        near = _many_areas(model) and centres.departure(rule) < _STUDY_DEPARTURE
        return rule if near else rules.balanced_points(runs, width, rng)
    # The coefficients cause about p/m of a posterior variance, so they need that much less care.
    order = centres.hermite_order(_STUDY_ORDERS[width], 5e-4 * len(model.fitted) / width)
    if order == 3 and width > 1 and _many_areas(model):
        return rules.fifth_degree(runs, width)  # the same degree, with fewer nodes
    return rules.gauss_hermite(runs, width, order or _STUDY_ORDERS[width][-1])


def _study(centres: _Centres, rng: np.random.Generator) -> Mixture:
    (count, runs), rule = centres.shares.shape, _study_rule(centres, rng)
    full = _mix(centres, rule, *centres.weigh(rule, np.arange(count)))
    return merge_runs(centres.surface.model, full, runs)


@np.errstate(all="ignore")
def _study_on_grid(
    model: CountModel, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    return _study(_find_centres(model, data, prior, accuracy=10 * STUDY_ACCURACY), rng)


@np.errstate(all="ignore")
def integrate(
    model: CountModel, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    if len(data) == 1 and not model.redrawn:
        return _one_posterior(_find_centres(model, data, prior, accuracy=1e-7), rng)
    # An unsampled area's moments may hang on the far tail of the spread.
    if _many_areas(model) and model.sampled.all():
        profile = profile_of(model, data, prior)
        if (nodes := gauss_nodes(profile)) is not None:
            refined = cache(partial(_study_on_grid, model, data, prior, rng))
            return replace(_study(_Centres(profile.surface, *nodes), rng), refined=refined)
    return _study_on_grid(model, data, prior, rng)
