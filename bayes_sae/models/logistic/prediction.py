"""The best predictor of each area's share, and its variance (Jiang and Lahiri 2001).

Given its effect v, an area's share over the census has a mean A(v) and a variance C(v). The
predictor is E A(v) and its variance is Var A(v) + E C(v), over the law of v given the sample.
Symbols are those of ``trials``.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sae.core.arrays import FloatArray, blocks, take_rows
from bayes_sae.models.census.cells import Cells
from bayes_sae.models.census.tally import two_points
from bayes_sae.models.logistic.trials import Trials
from bayes_sae.numerics.quadrature import gauss_rules, hermite

#: Values of s at which the variance is averaged, and values of z from which their law is built.
_TOTALS, _EFFECTS = 4, 9


@dataclass(frozen=True)
class Predictor:
    """The same areas in the sample and in the census.

    In each method ``coefficients`` is (R, a or 1, p), and ``deviation`` is σ, (R, a or 1).
    """

    trials: Trials
    cells: Cells

    def take(self, areas: slice) -> "Predictor":
        return Predictor(self.trials.take(areas), self.cells.take(areas))

    def chances(self, coefficients: FloatArray, effects: FloatArray) -> FloatArray:
        """The probability of a 1 in each of the census's cells, (K, R, C), at ``effects``."""
        predictor, scatter = self.cells.at(coefficients)
        against = np.exp(-np.clip(predictor, -300, 300))
        chances = 1 / (1 + against * self.cells.at_cells(np.exp(-np.clip(effects, -300, 300))))
        if self.cells.scatter is not None:  # the second-order effect of the spread within a cell
            half = self.cells.at_cells(np.minimum(scatter, 2) / 2)
            chances += half * chances * (1 - chances) * (1 - 2 * chances)
        return chances

    def given(self, chances: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A and C."""
        cells = self.cells
        return cells.total(chances * cells.share), cells.total(
            chances * (1 - chances) * cells.noise
        )

    def _spans(self, count: int) -> list[slice]:
        return list(blocks(count, 16 * (len(self.cells) + len(self.trials.counts))))

    def _moments(
        self, ones: FloatArray, coefficients: FloatArray, deviation: FloatArray
    ) -> FloatArray:
        nodes = self.trials.integrate(self.trials.odds(coefficients), ones.T, deviation.T)
        effects = np.ascontiguousarray(nodes.scores.T) * deviation
        means, noise = self.given(self.chances(coefficients, effects))
        mean = (nodes.weights.T * means).sum(axis=0)
        return np.array([mean, (nodes.weights.T * ((means - mean) ** 2 + noise)).sum(axis=0)])

    def moments(
        self, ones: FloatArray, coefficients: FloatArray, deviation: FloatArray
    ) -> FloatArray:
        """The predictor and its variance, (2, R, a), for samples with ``ones``, (R or 1, a)."""
        parts = [
            self._moments(take_rows(ones, rows), coefficients[rows], deviation[rows])
            for rows in self._spans(len(coefficients))
        ]
        return np.concatenate(parts, axis=1)

    def totals(self, coefficients: FloatArray, deviation: FloatArray) -> FloatArray:
        """A Gauss rule for the marginal law of s: its points and weights, (2, _TOTALS, R, a).

        Given v, two points match three cumulants of s. They are exact for one unit.
        """
        points, weights = hermite(_EFFECTS)
        effects = np.broadcast_to(deviation.T, (self.trials.count, len(deviation)))
        chances = self.trials.chances(
            self.trials.odds(coefficients)[..., None], effects[..., None] * points
        )
        spread = chances * (1 - chances)
        mean, variance, third = map(
            self.trials.total, (chances, spread, spread * (1 - 2 * chances))
        )
        steps, shares = two_points(variance + 1e-30, third)
        values = np.nan_to_num(mean[..., None] + steps).ravel()
        masses = np.nan_to_num(shares * weights[:, None], nan=1).ravel()
        starts = np.arange(0, len(values), 2 * _EFFECTS)
        rules = gauss_rules(values, masses, starts, np.empty((len(values), 0)), _TOTALS, 1e-12)
        places = np.arange(len(rules.groups)) - np.searchsorted(rules.groups, rules.groups)
        found = np.zeros((2, _TOTALS, len(starts)))
        found[:, places, rules.groups] = rules.points, rules.weights
        return found.reshape(2, _TOTALS, *effects.shape).swapaxes(2, 3)

    def mean_variance(self, coefficients: FloatArray, deviation: FloatArray) -> FloatArray:
        """The variance averaged over samples, (R, a). It depends on a sample through s alone."""
        parts = []
        for rows in self._spans(len(coefficients)):
            at = coefficients[rows], deviation[rows]
            rule = zip(*self.totals(*at), strict=True)
            parts.append(sum(weights * self._moments(ones, *at)[1] for ones, weights in rule))
        return np.vstack(parts)
