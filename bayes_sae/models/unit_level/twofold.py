"""A linear model with an effect for each area and each cluster, reduced to sums.

    y = x'β + v + u + e,    with variances λv·σ², λu·σ² and σ²

A unit's log density counts a times and a cluster's b times, which are 1 without survey weights.
With W = Σa, a cluster's mean residual r̄ has the precision h/σ² about v, where h = bW/(1 + λu·W).
What is left within clusters follows an ordinary regression. A data set holds, for each area, the
sums of d·y and of y² within clusters, where d = x − x̄, and then its clusters' means.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sae.core import arrays
from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.unit_level.clusters import Clusters
from bayes_sae.models.unit_level.grouping import Grouping


@dataclass(frozen=True)
class Solution:
    """Generalised least squares at R pairs of ratios. Variances are in units of σ²."""

    coefficients: FloatArray  # (R, p)
    covariance: FloatArray  # (R, p, p)
    residual: FloatArray  # (R,)
    log_determinant: FloatArray  # (R,) of the responses' covariance
    units: FloatArray  # (R or 1,)

    def degrees(self, restricted: bool) -> FloatArray:
        return self.units - restricted * self.coefficients.shape[1]

    def log_likelihood(self, restricted: bool) -> FloatArray:
        """With β and σ² profiled out or, restricted, integrated out; up to a constant."""
        logs = np.log(np.where(self.residual > 0, self.residual, np.nan))
        volume = restricted * arrays.log_determinant(np.nan_to_num(self.covariance))
        return (volume - self.log_determinant - self.degrees(restricted) * logs) / 2


class TwoFold:
    """What the covariates say, cluster by cluster. Responses are arguments, never attributes.

    Attributes:
        means: (C, p), x̄.
        grams: (m, p, p), the sums of d·d'.
        units: (m,), the sums of a·b.
    """

    def __init__(self, basis: FloatArray, clusters: Clusters) -> None:
        self.clusters, self.width = clusters, basis.shape[1]
        self._areas = Grouping(clusters.owners[clusters.codes], len(clusters.starts))
        self._weights = clusters.unit_weights * clusters.weights[clusters.codes]
        means, within = self._split(basis.T)
        self.means, self._pulls = np.ascontiguousarray(means.T), within * self._weights
        self.grams = np.array([self._areas.total(within, pull) for pull in self._pulls]).T
        self.units = self._areas.total(self._weights)
        self.length = self.width + 1 + clusters.most

    def _split(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        clusters = self.clusters
        means = clusters.grouping.total(values, clusters.unit_weights) / clusters.counts
        return means, values - clusters.grouping.at_units(means)

    def summarise(self, responses: FloatArray) -> FloatArray:
        """The data sets, (R, m, ``length``), of ``responses``, (R, n)."""
        means, within = self._split(responses)
        sums = [self._areas.total(within, pull) for pull in self._pulls]
        sums.append(self._areas.total(within**2, self._weights))
        return np.concatenate([np.stack(sums, axis=-1), self.clusters.pack(means)], axis=-1)

    def between(self, data: FloatArray, coefficients: FloatArray) -> FloatArray:
        """r̄, (R, C)."""
        means = self.clusters.unpack(data[..., self.width + 1 : self.length])
        return means - coefficients @ self.means.T

    def within(self, data: FloatArray, coefficients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each area's sums within clusters of d·r, (R, m, p), and of r², (R, m)."""
        cross, squares = data[..., : self.width], data[..., self.width]
        left = cross - np.tensordot(coefficients, self.grams, (1, 1))
        return left, squares - np.vecdot(cross + left, coefficients[:, None])

    def precisions(self, ratio: FloatArray) -> tuple[FloatArray, FloatArray]:
        """At λu, (R, 1): h, (R, C), and each area's sum of b·log(1 + λu·W), (R, m)."""
        clusters, inflation = self.clusters, 1 + ratio * self.clusters.counts
        logs = clusters.total(clusters.weights * np.log(inflation))
        return clusters.weights * clusters.counts / inflation, logs

    def gains(self, ratio: FloatArray) -> FloatArray:
        """The share of r̄ − v that is a cluster's own effect, (R, C)."""
        return 1 - 1 / (1 + ratio * self.clusters.counts)

    def information(self, ratios: FloatArray) -> FloatArray:
        """Each area's X'V⁻¹X, (R, m, p, p), at (λv, λu), (R, 2)."""
        total, (precision, _) = self.clusters.total, self.precisions(ratios[:, 1:])
        rows = precision[:, None] * self.means.T
        sums, lost = total(rows).mT, ratios[:, :1] / (1 + ratios[:, :1] * total(precision))
        between = np.moveaxis(total(rows[:, None] * self.means.T[:, None]), -1, 1)
        return self.grams + between - lost[..., None, None] * sums[..., None] * sums[:, :, None]

    def log_likelihood(
        self, data: FloatArray, coefficients: FloatArray, dispersion: FloatArray
    ) -> FloatArray:
        """Each area's, (R, m), at the three variances, (R, 3)."""
        total, unit = self.clusters.total, dispersion[:, 2:]
        area, (precision, logs) = (
            dispersion[:, :1] / unit,
            self.precisions(dispersion[:, 1:2] / unit),
        )
        gaps, inflation = self.between(data, coefficients), 1 + area * total(precision)
        squares = self.within(data, coefficients)[1] + total(precision * gaps**2)
        squares -= area / inflation * total(precision * gaps) ** 2
        logs = logs + np.log(inflation) + self.units * np.log(2 * np.pi * unit)
        return -(logs + squares / unit) / 2

    def solve(
        self, data: FloatArray, ratios: FloatArray, keep: FloatArray | None = None
    ) -> Solution:
        """The fits at (λv, λu), (R, 2), to the areas in ``keep``, (R, m)."""
        total, width = self.clusters.total, self.width
        keep = np.ones((1, len(self.units))) if keep is None else keep
        precision, logs = self.precisions(ratios[:, 1:])
        precision, means = (
            precision * keep[:, self.clusters.owners],
            self.between(data, np.zeros(width)),
        )
        inflation = 1 + ratios[:, :1] * total(precision)
        lost, rows = ratios[:, :1] / inflation, precision[:, None] * self.means.T
        sums, level = total(rows), total(precision * means)
        within = (keep[:, None] @ data[..., : width + 1])[:, 0]
        gram = (
            np.tensordot(keep, self.grams, 1) + rows @ self.means - (sums * lost[:, None]) @ sums.mT
        )
        cross = within[:, :-1] + np.vecdot(rows, means[:, None])
        cross -= np.vecdot(sums, (lost * level)[:, None])
        squares = within[:, -1] + np.vecdot(precision, means**2) - np.vecdot(lost, level**2)
        covariance = arrays.inverse(gram)
        coefficients = np.vecdot(covariance, cross[:, None])
        residual = squares - np.vecdot(coefficients, cross)
        logs = (logs * keep + np.log(inflation)).sum(axis=1)
        return Solution(coefficients, covariance, residual, logs, keep @ self.units)

    def spans(self, count: int) -> list[slice]:
        """Blocks of ``count`` fits that ``solve`` can hold at once."""
        cost = max(len(self.clusters) * self.width, len(self.units) * self.length)
        return list(arrays.blocks(count, cost))
