"""The logistic mixed model with a cluster effect, by one adaptive quadrature inside another.

A unit's log odds are η + v + u, where v = σv·z belongs to its area and u = σu·w to its cluster.
Given v, a cluster is an area of ``trials``, whose log-likelihood counts b times under survey
weights. Each area's data are X'y, each of its clusters' ones, and the plain model's last three.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, blocks, take_rows
from bayes_sae.models.base import ALL, Parameters
from bayes_sae.models.census.multilevel import Deviation, Multilevel
from bayes_sae.models.laws import Law
from bayes_sae.models.logistic.model import LogisticMixed, weighted_sums
from bayes_sae.models.logistic.trials import Nodes, Trials
from bayes_sae.models.noise import Errors
from bayes_sae.numerics.quadrature import hermite

_MODE_STEPS, _MOST_POINTS = 30, 25
#: The logistic function p and its first three derivatives, as polynomials in p.
_DERIVATIVES = np.array([[1, 0, 0, 0], [1, -1, 0, 0], [1, -3, 2, 0], [1, -7, 12, -6]], dtype=float)


def _order(deviation: FloatArray) -> int:
    """Points that give about four digits."""
    return int(min(5 + 3 * float(np.nan_to_num(deviation).max()) ** 2, _MOST_POINTS))


class Mode(NamedTuple):
    """Roughly the joint mode of z, (m, R), and of w, (C, R), with the curvatures there."""

    area: FloatArray
    area_curvature: FloatArray  # with w integrated out
    cluster: FloatArray
    cluster_curvature: FloatArray
    drift: FloatArray  # how far the mode of w moves with z


@dataclass(frozen=True)
class _Effects:
    """The law of z in each area, at K nodes, and that of each cluster's w given z."""

    scores: FloatArray  # (m, R, K)
    weights: FloatArray  # (m, R, K)
    log_integral: FloatArray  # (m, R)
    inner: Nodes  # with R·K sets of parameters


class ClusteredLogistic(Multilevel, LogisticMixed):
    """What ``LogisticMixed(..., cluster=)`` builds.

    Attributes:
        cluster_trials: The sample, with each cluster in the place of an area.
    """

    tolerance, slack, exact_rows = 1e-4, 3e-4, 200

    def _hold_sample(self) -> None:
        super()._hold_sample()
        units, clusters = self.units, self._read_clusters()
        given = units.basis, clusters.codes, len(clusters), clusters.unit_weights
        self.cluster_trials = Trials.merge(*given)
        self.deviations = {
            "area_variance": Deviation("areas' standard deviation", 1.5),
            "cluster_variance": Deviation("clusters' standard deviation", 1.5),
        }
        start = np.append(self.start[:-1], [max(self.start[-1], 0.3), 0.5])
        self._find_first_fit(self._summarise(units.response[None]), start)

    def _summarise(self, responses: FloatArray) -> FloatArray:
        clusters = self.shares.clusters
        sums = weighted_sums(clusters.grouping, self.units.basis, responses * clusters.unit_weights)
        cross = clusters.total(sums[..., :-1].mT * clusters.weights).mT
        plain = super()._summarise(responses)[..., -3:]
        return np.concatenate([cross, clusters.pack(sums[..., -1]), plain], axis=-1)

    def cluster_ones(self, data: FloatArray) -> FloatArray:
        """(C, R)."""
        return self.shares.clusters.unpack(data[..., len(self.design.names) : -3]).T

    def _total(self, values: FloatArray) -> FloatArray:
        """Each area's weighted sum over its clusters: (C, ...) to (m, ...)."""
        clusters = self.shares.clusters
        return clusters.total(values.T * clusters.weights).T

    def mode(self, data: FloatArray, points: FloatArray) -> Mode:
        trials, owners, (area, cluster) = (
            self.cluster_trials,
            self.shares.clusters.owners,
            points.T[-2:],
        )
        odds, ones = trials.odds(points[:, None, :-2]), self.cluster_ones(data)
        z, w = np.zeros((len(self.fitted), len(points))), np.zeros((len(owners), len(points)))
        for _ in range(_MODE_STEPS):
            chances = trials.chances(odds, area * z[owners] + cluster * w)
            pull, information = ones - trials.total(chances), trials.total(chances * (1 - chances))
            kept = 1 / (1 + cluster**2 * information)
            curvature = 1 + area**2 * self._total(information * kept)
            outer = (area * self._total((pull + cluster * information * w) * kept) - z) / curvature
            inner = (cluster * (pull - information * area * outer[owners]) - w) * kept
            # A long step in the log odds overshoots, so each area's is cut as in ``Trials.mode``.
            moves = np.abs(area * outer[owners] + cluster * inner)
            length = np.maximum.reduceat(moves, self.shares.clusters.starts) + 1e-300
            share = np.log1p(length) / length
            z, w = z + share * outer, w + share[owners] * inner
            if not (length > 0.05).any():
                break
        return Mode(z, curvature, w, 1 / kept, -area * cluster * information * kept)

    def _integrate(self, data: FloatArray, points: FloatArray) -> _Effects:
        trials, owners, (area, cluster) = (
            self.cluster_trials,
            self.shares.clusters.owners,
            points.T[-2:],
        )
        mode, (nodes, masses) = self.mode(data, points), hermite(_order(area))
        steps = nodes / np.sqrt(mode.area_curvature)[..., None]
        scores = mode.area[..., None] + steps
        effects = np.clip(scores * area[:, None], -300, 300)[owners]
        odds = trials.odds(points[:, None, :-2])[..., None] * trials.at_cells(np.exp(effects))
        ones = np.broadcast_to(self.cluster_ones(data)[..., None], effects.shape)
        centres = mode.cluster[..., None] + mode.drift[..., None] * steps[owners]
        inner = trials.integrate_about(
            centres.reshape(len(owners), -1),
            mode.cluster_curvature.repeat(len(nodes), axis=1),
            _order(cluster),
            odds.reshape(len(odds), -1),
            ones.reshape(len(owners), -1),
            cluster.repeat(len(nodes)),
        )
        logs = self._total(inner.log_integral.reshape(effects.shape) + ones * effects)
        logs += (nodes**2 - scores**2) / 2 + np.log(masses)
        total = special.logsumexp(logs, axis=-1)
        return _Effects(
            scores, np.exp(logs - total[..., None]), total - np.log(mode.area_curvature) / 2, inner
        )

    def score(self, data: FloatArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        trials, owners, width = (
            self.cluster_trials,
            self.shares.clusters.owners,
            points.shape[1] - 2,
        )
        found = self._integrate(data, points)
        inner, weights = found.inner, found.weights[owners]
        chances = inner.odds / (1 + inner.odds)
        pulls = self.cluster_ones(data)[..., None, None] - trials.total(chances).reshape(
            *weights.shape, -1
        )
        pulls *= inner.weights.reshape(pulls.shape) * weights[..., None]
        expected = np.vecdot(chances, trials.at_cells(inner.weights)).reshape(
            -1, *weights.shape[1:]
        )
        cross = trials.cross(np.vecdot(expected, trials.at_cells(weights)))
        by_area = np.vecdot(pulls.sum(axis=-1), found.scores[owners])
        by_cluster = np.vecdot(pulls, inner.scores.reshape(pulls.shape)).sum(axis=-1)
        gradient = self._total(np.stack([*-cross, by_area, by_cluster], axis=-1)).swapaxes(0, 1)
        gradient[..., :width] += data[..., :width]
        return found.log_integral.T + np.vecdot(data[..., :width], points[:, None, :-2]), gradient

    def _batches(self, points: FloatArray) -> Iterator[IntArray]:
        """Rows with like deviations, since the largest in a batch sets the order of its rules."""
        keys = np.nan_to_num(3 * points[:, -2:] ** 2).clip(max=_MOST_POINTS).astype(np.intp)
        order = np.lexsort(keys.T)
        cost = len(self.cluster_trials.counts) + len(self.census.cells)
        for like in np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1):
            yield from (like[span] for span in blocks(len(like), cost, 2**14))

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        points = self.points_of(parameters.repeat(len(data) // len(parameters) or 1))
        logs = np.vecdot(data[..., : points.shape[1] - 2], points[:, None, :-2])
        with np.errstate(all="ignore"):
            for rows in self._batches(points):
                logs[rows] += self._integrate(take_rows(data, rows), points[rows]).log_integral.T
        return logs

    def _chances(
        self, coefficients: FloatArray, level: FloatArray, variance: FloatArray
    ) -> FloatArray:
        """The chance in each cell of the census and its first three derivatives in ``level``,
        (4, ..., C), where the units' effects have this mean and variance.
        """
        cells = self.census.cells
        predictor, scatter = cells.at(coefficients[:, None])
        deviation, against = np.sqrt(variance + scatter), np.exp(-np.clip(predictor, -300, 300))
        powers = np.zeros((4, *level.shape[:-1], len(cells)))
        for point, weight in zip(*hermite(_order(deviation)), strict=True):
            odds = cells.at_cells(np.exp(-np.clip(level + point * deviation, -300, 300)))
            term, chances = weight, 1 / (1 + against * odds)
            for power in powers:
                term = term * chances
                power += term
        return np.tensordot(_DERIVATIVES, powers, 1)

    def _moments(self, data: FloatArray, points: FloatArray) -> FloatArray:
        found, cells, (area, cluster) = (
            self._integrate(data, points),
            self.census.cells,
            points.T[-2:],
        )
        inner, shape = found.inner, (-1, *found.scores.shape[1:])
        means = inner.average(inner.scores)
        variances = inner.average((inner.scores - means[..., None]) ** 2)
        prior = cluster[:, None] ** 2
        effects = self.shares.moments(
            means.reshape(shape).T * cluster[:, None], variances.reshape(shape).T * prior, prior
        )
        scores, weights = (
            np.tile(part[:, None, None], (1, len(points), len(self.areas)))
            for part in hermite(shape[-1])
        )
        scores[..., self.fitted], weights[..., self.fitted] = found.scores.T, found.weights.T
        level, variance = area[:, None] * scores + effects.level, effects.level_variance
        chances = self._chances(points[:, :-2], level, variance + effects.scatter)
        given = cells.total(chances * cells.share)
        # What the uncertain mean of u adds to a variance is a series in the derivatives there.
        factors = np.array([variance, variance**2 / 2, variance**3 / 6])
        noise = cells.total(chances[0] * (1 - chances[0]) * cells.noise)
        noise += (factors * (given[1:] ** 2 - cells.total(chances[1:] ** 2 * cells.noise))).sum(0)
        mean = (weights * given[0]).sum(axis=0)
        squares = (given[0] - mean) ** 2 + noise + given[2] ** 2 * effects.scatter_variance / 4
        return np.array([mean, (weights * np.maximum(squares, 0)).sum(axis=0)])

    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Law:
        points = self.points_of(parameters.repeat(len(data) // len(parameters) or 1))
        found = np.empty((2, len(points), len(self.areas)))
        for rows in self._batches(points):
            found[:, rows] = self._moments(take_rows(data, rows), points[rows])
        mean, variance = found[..., areas]
        return self.range.take(areas).own_law(mean, variance, np.zeros(()))

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """Those of each area's number of ones."""
        trials, clusters, found = self.cluster_trials, self.shares.clusters, []
        (points, weights), ones = hermite(9), self._total(self.cluster_ones(data)).T
        for row, (area, cluster) in zip(
            parameters.coefficients, np.sqrt(parameters.dispersion), strict=True
        ):
            chances = special.expit(
                (trials.rows @ row)[:, None, None] + area * points[:, None] + cluster * points
            )
            sums = trials.total(chances)
            within = (trials.total(chances * (1 - chances)) + sums**2) @ weights - (
                sums @ weights
            ) ** 2
            given = self._total(sums @ weights)
            second = (self._total(within * clusters.weights[:, None]) + given**2) @ weights
            found.append([given @ weights, second - (given @ weights) ** 2])
        mean, variance = np.swapaxes(found, 0, 1)
        return (ones - mean) / np.sqrt(np.where(variance > 0, variance, np.inf))

    def _draw_sample(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The data, and the effects of the areas and of the sampled clusters."""
        shares, (area, cluster) = self.shares, np.sqrt(parameters.dispersion.T[..., None])
        areas = area * errors.effects.draw(rng, (len(area), len(self.areas)))
        effects = cluster * errors.effects.draw(rng, (len(area), len(shares.sampled)))
        added = (shares.at_clusters(areas) + effects)[:, shares.clusters.codes]
        return self._draw_responses(parameters.coefficients, added, rng), areas, effects

    def draw_data(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors
    ) -> FloatArray:
        return self._draw_sample(parameters, rng, errors)[0]

    def _draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors
    ) -> tuple[FloatArray, FloatArray]:
        data, areas, effects = self._draw_sample(parameters, rng, errors)
        drawn = self.shares.draw(effects, parameters.dispersion[:, 1:], rng)
        chances = self._chances(parameters.coefficients, areas + drawn.level, drawn.scatter)[0]
        return data, self._shares(chances, rng)

    def undetermined(self, data: FloatArray) -> BoolArray:
        """The priors bound both variances, so only a sample of one outcome determines nothing."""
        ones = self.ones(data).sum(axis=1)
        return (ones < 1e-9) | (ones > self.trials.counts.sum() - 1e-9)
