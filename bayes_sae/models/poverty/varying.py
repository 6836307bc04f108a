"""A linear mixed model in which areas differ in level, slope and variance, and clusters in level.

    t = x'β + v + b·z + u + e      v ~ N(0, σv²)    b ~ N(0, σb²)    u ~ N(0, κ²s²)    e ~ N(0, s²)
    log s² = log σ² + ω·ξ          ξ ~ N(0, 1)

z is the standardised x'β of a first fit. Given ξ, an area's data enter through the sums M[a, b] of
products of 1, z and the residual r, with u integrated out; ξ is integrated by adaptive quadrature.
Other symbols are those of ``bayes_sae.models.unit_level.twofold``. Arrays put any nodes first.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.unit_level.clusters import Clusters
from bayes_sae.models.unit_level.twofold import TwoFold
from bayes_sae.numerics.quadrature import hermite

_POINTS, _MODE_STEPS = 9, 5


class Deviations(NamedTuple):
    """Each is (R, 1). One that the model lacks is 0."""

    area: FloatArray  # σv
    cluster: FloatArray  # κ
    unit: FloatArray  # σ
    slope: FloatArray  # σb
    log_variance: FloatArray  # ω


class Products(NamedTuple):
    """M, with each entry (R, areas)."""

    one_one: FloatArray
    one_z: FloatArray
    z_z: FloatArray
    one_r: FloatArray
    z_r: FloatArray
    r_r: FloatArray


class Given:
    """The normal law of v and b, given the data and ξ."""

    def __init__(self, products: Products, deviations: Deviations, scores: FloatArray) -> None:
        m = products
        self.variance = variance = deviations.unit**2 * np.exp(deviations.log_variance * scores)
        area, slope = deviations.area**2 / variance, deviations.slope**2 / variance
        minor = m.one_one * m.z_z - m.one_z**2
        self.determinant = det = 1 + area * m.one_one + slope * m.z_z + area * slope * minor
        # The first two derivatives of the log-likelihood in the means of v and of b, times s².
        self.level_pull = ((1 + slope * m.z_z) * m.one_r - slope * m.one_z * m.z_r) / det
        self.slope_pull = ((1 + area * m.one_one) * m.z_r - area * m.one_z * m.one_r) / det
        self.level_information = (m.one_one + slope * minor) / det
        self.slope_information = (m.z_z + area * minor) / det
        self.level, self.slope = area * self.level_pull, slope * self.slope_pull
        self.squares = m.r_r - self.level * m.one_r - self.slope * m.z_r
        # Their covariance, over s².
        self.level_variance = area * (1 + slope * m.z_z) / det
        self.slope_variance = slope * (1 + area * m.one_one) / det
        self.covariance = -area * slope * m.one_z / det
        self.degrees = area * self.level_information + slope * self.slope_information
        self.residual = self.squares - self.level * self.level_pull - self.slope * self.slope_pull


class VaryingRegression:
    """The sample of transformed incomes. Working coefficients are measured from ``centre``.

    Attributes:
        predictor: (n,), z, which is x'``direction`` − ``offset``.
    """

    def __init__(
        self, basis: FloatArray, clusters: Clusters, responses: FloatArray, fitted: FloatArray
    ) -> None:
        self.sums, self.responses, self._fitted = TwoFold(basis, clusters), responses, fitted
        self.centre = fitted @ basis / len(basis)
        scale = fitted.std() if fitted.std() > 1e-9 * responses.std() else np.inf
        self.direction, self.offset = self.centre / scale, fitted.mean() / scale
        self.predictor = basis @ self.direction - self.offset
        self.cluster_predictor = self.sums.means @ self.direction - self.offset
        self.within_predictor = self.sums.grams @ self.direction
        self.data = self.data_of(responses[None])

    def data_of(self, responses: FloatArray) -> FloatArray:
        return self.sums.summarise(responses - self._fitted)


@dataclass(frozen=True)
class Evaluation:
    """R data sets, each at its own parameters."""

    regression: VaryingRegression
    data: FloatArray
    coefficients: FloatArray
    deviations: Deviations

    @cached_property
    def gaps(self) -> FloatArray:
        """r̄, (R, C)."""
        return self.regression.sums.between(self.data, self.coefficients)

    @cached_property
    def _within(self) -> tuple[FloatArray, FloatArray]:
        return self.regression.sums.within(self.data, self.coefficients)

    @cached_property
    def _precisions(self) -> tuple[FloatArray, FloatArray]:
        return self.regression.sums.precisions(self.deviations.cluster**2)

    def _between(self, weights: FloatArray) -> Products:
        z, r, total = (
            self.regression.cluster_predictor,
            self.gaps,
            self.regression.sums.clusters.total,
        )
        return Products(*(total(weights * part) for part in (1, z, z * z, r, z * r, r * r)))

    @cached_property
    def products(self) -> Products:
        regression, (cross, squares) = self.regression, self._within
        between = self._between(self._precisions[0])
        return between._replace(
            z_z=between.z_z + regression.within_predictor @ regression.direction,
            z_r=between.z_r + cross @ regression.direction,
            r_r=between.r_r + squares,
        )

    def _rule(self) -> tuple[FloatArray, FloatArray]:
        """Values of ξ about its mode, (K, R, m), and the logs of their weights."""
        spread, scores = self.deviations.log_variance, np.zeros_like(self.products.r_r)
        if not spread.any():
            return scores[None], scores[None]
        for _ in range(_MODE_STEPS):
            given = Given(self.products, self.deviations, scores)
            size, count = (
                given.residual / given.variance,
                self.regression.sums.units - given.degrees,
            )
            # The logarithmic mean of the two makes a step exact where the data outweigh the prior.
            logs = np.log(np.maximum(size, 1e-3 * count) / count)
            mean = count * np.where(np.abs(logs) < 1e-8, 1, np.expm1(logs) / (logs + 1e-300))
            scores = scores + (spread * (size - count) / 2 - scores) / (1 + spread**2 * mean / 2)
        width = (1 + spread**2 * np.maximum(size, 0) / 2) ** -0.5
        points, weights = (part[:, None, None] for part in hermite(_POINTS))
        nodes = scores + width * points
        return nodes, np.log(weights * width) + (points**2 - nodes**2) / 2

    @cached_property
    def _nodes(self) -> tuple[FloatArray, FloatArray, Given, FloatArray]:
        """The values of ξ, their posterior weights, the laws there, and the log-likelihood."""
        scores, logs = self._rule()
        given = Given(self.products, self.deviations, scores)
        deviance = self.regression.sums.units * np.log(2 * np.pi * given.variance)
        deviance += np.log(given.determinant) + given.squares / given.variance
        logs = logs - (deviance + self._precisions[1]) / 2
        weights = np.exp(logs - (top := logs.max(axis=0)))
        return scores, weights / (total := weights.sum(axis=0)), given, top + np.log(total)

    def _average(self, values: FloatArray) -> FloatArray:
        return (self._nodes[1] * values).sum(axis=0)

    @property
    def log_likelihood(self) -> FloatArray:
        return self._nodes[3]

    def score_moments(self) -> tuple[FloatArray, FloatArray]:
        """The posterior mean and variance of ξ, (R, m)."""
        mean = self._average(self._nodes[0])
        return mean, self._average((self._nodes[0] - mean) ** 2)

    def gradient(self) -> tuple[FloatArray, Deviations]:
        """Each area's in β, (R, m, p), and in each deviation, (R, m), by Fisher's identity."""
        regression, sums, (scores, _, given, _) = self.regression, self.regression.sums, self._nodes
        deviations, clusters, (precision, _) = self.deviations, sums.clusters, self._precisions

        def scaled(values: FloatArray | float) -> FloatArray:
            return self._average(values / given.variance)

        one, level, slope = scaled(1.0), scaled(given.level), scaled(given.slope)
        left = one[:, clusters.owners] * self.gaps - level[:, clusters.owners]
        left -= slope[:, clusters.owners] * regression.cluster_predictor
        coefficients = clusters.total((precision * left)[:, None] * sums.means.T).mT
        coefficients += (
            one[..., None] * self._within[0] - slope[..., None] * regression.within_predictor
        )

        twice = self._between(precision**2 / clusters.weights)
        squares = twice.r_r * one - 2 * (twice.one_r * level + twice.z_r * slope)
        for weight, first, second, covariance in (
            (twice.one_one, given.level, given.level, given.level_variance),
            (2 * twice.one_z, given.level, given.slope, given.covariance),
            (twice.z_z, given.slope, given.slope, given.slope_variance),
        ):
            squares += weight * self._average(first * second / given.variance + covariance)
        by_log_variance = (given.residual / given.variance - sums.units + given.degrees) / 2
        return coefficients, Deviations(
            deviations.area
            * scaled(given.level_pull**2 / given.variance - given.level_information),
            deviations.cluster * (squares - self.products.one_one),
            2 * self._average(by_log_variance) / deviations.unit,
            deviations.slope
            * scaled(given.slope_pull**2 / given.variance - given.slope_information),
            self._average(scores * by_log_variance),
        )
