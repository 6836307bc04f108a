"""What the census models with several effects share: one search, by the likelihood's gradient.

A *point* is the working coefficients and then a standard deviation for each variance, each in a
unit that makes it about 1 or less. The likelihood is even in every deviation.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayes_sae.core.arrays import FloatArray, IntArray, blocks, take_rows
from bayes_sae.core.errors import InputError
from bayes_sae.models.base import Parameters
from bayes_sae.models.census.model import CensusModel
from bayes_sae.models.noise import Errors, Noise, Shape
from bayes_sae.models.unit_level.clusters import Clusters
from bayes_sae.models.unit_level.shares import Sampled, Shares
from bayes_sae.models.unit_level.variants import Variant
from bayes_sae.numerics.newton import Expansion, Optimum, maximise, newton_rule

#: Maps deviations, (R, k), to each one's log prior density and its derivative.
Penalty = Callable[[FloatArray], tuple[FloatArray, FloatArray]]

_SPACING, _GAIN, _STEPS = 1e-5, 1e-7, 60
#: Data sets that the best predictor's variance is averaged over: once, and at other parameters.
_MANY_SETS, _FEW_SETS = 128, 16


@dataclass(frozen=True)
class Deviation:
    """The standard deviation behind one variance.

    Attributes:
        title: Its name in prose.
        prior_scale: That of its Rayleigh prior, in ``unit``s; infinite if its log has a flat one.
    """

    title: str
    prior_scale: float
    unit: float = 1.0


class _Stratified(Noise):
    """Normal values that cover the whole range evenly along the first axis."""

    def draw(self, rng: np.random.Generator, shape: Shape) -> FloatArray:
        scores = special.ndtri((rng.random(shape).argsort(axis=0) + 0.5) / shape[0])
        return scores / scores.std(axis=0)


class Multilevel(Variant, CensusModel):
    """A census model whose effects are integrated out numerically.

    Attributes:
        deviations: By the names of their variances.
        scale: The unit of the coefficients.
        first_fit: The penalised maximum for the observed data, from which other fits set out.
        shares: How the census's units fall into clusters.
    """

    deviations: dict[str, Deviation]
    scale: float = 1.0
    spread_name = "area variance"
    #: The error of the quadrature in one area's log-likelihood.
    slack: float

    @abstractmethod
    def score(self, data: FloatArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each area's log-likelihood, (R, m), and its gradient, (R, m, p + k)."""

    @abstractmethod
    def draw_data(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors
    ) -> FloatArray:
        """As ``draw``, without the targets."""

    def estimates_at(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """The mean of ``target``, where that alone is cheaper."""
        return self.target(data, parameters).mean

    def _read_clusters(self) -> Clusters:
        units = self.units
        clusters = Clusters(units.frame, units.clusters, self.codes, units.weights)
        apart = self.census.linked is not None
        sample = Sampled(clusters, self.fitted, units.survey, units.kept, apart)
        self.shares: Shares = self.census.clusters.shares(sample, self.census.cells.units)
        if units.clusters:
            self.settings = {**self.settings, "cluster": units.psus or str(units.clusters[0])}
            self.notes += (self.shares.note,)
        return clusters

    def _find_first_fit(self, data: FloatArray, start: FloatArray) -> Parameters:
        self.parameter_names = tuple(self.deviations)  # type: ignore[misc]
        self.first_fit = self.search(data, start[None], self.penalty)
        if not self.first_fit.converged[0]:
            raise InputError(
                f"The likelihood has no maximum: within areas or clusters, the formula predicts "
                f"{self.units.response_name!r} almost perfectly. Use fewer terms."
            )
        return self.parameters_at(self.first_fit.points)

    @property
    def _units(self) -> FloatArray:
        return np.array([deviation.unit for deviation in self.deviations.values()])

    def parameters_at(self, points: FloatArray) -> Parameters:
        coefficients, deviations = np.split(points, [len(self.design.names)], axis=1)
        return Parameters(coefficients * self.scale, (deviations * self._units) ** 2)

    def points_of(self, parameters: Parameters) -> FloatArray:
        deviations = np.sqrt(parameters.dispersion) / self._units
        return np.hstack([parameters.coefficients / self.scale, deviations])

    def penalty(self, deviations: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The default priors, which keep each deviation off 0 (Chung and others 2013)."""
        scales = np.array([deviation.prior_scale for deviation in self.deviations.values()])
        logs = np.isfinite(scales) * np.log(np.abs(deviations)) - (deviations / scales) ** 2 / 2
        return logs, np.isfinite(scales) / deviations - deviations / scales**2

    def scores(self, data: FloatArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """``score`` for any number of points."""
        spans = blocks(len(points), max(self.observations, 16 * len(self.fitted)), 2**16)
        with np.errstate(all="ignore"):
            parts = [self.score(take_rows(data, rows), points[rows]) for rows in spans]
        values, gradients = map(np.concatenate, zip(*parts, strict=True))
        return values, gradients

    def expansion(
        self, data: FloatArray, points: FloatArray, penalty: Penalty | None, keep: FloatArray | None
    ) -> Expansion:
        """The Hessian is a forward difference of the gradient."""
        size, width = points.shape[1], len(self.design.names)
        keep = np.ones((1, len(self.fitted))) if keep is None else keep

        def total(at: FloatArray) -> tuple[FloatArray, FloatArray]:
            values, gradients = self.scores(data, at)
            value, gradient = np.vecdot(values, keep), (keep[:, None] @ gradients)[:, 0]
            if penalty is not None:
                logs, derivatives = penalty(at[:, width:])
                value += logs.sum(axis=1)
                gradient[:, width:] += derivatives
            return value, gradient

        with np.errstate(all="ignore"):
            value, gradient = total(points)
            changes = [total(points + _SPACING * axis)[1] - gradient for axis in np.eye(size)]
            hessian = np.stack(changes, axis=1) / _SPACING
            return Expansion(value, gradient, (hessian + hessian.mT) / 2)

    def search(
        self,
        data: FloatArray,
        start: FloatArray,
        penalty: Penalty | None,
        keep: FloatArray | None = None,
    ) -> Optimum:
        """The maximum from each ``start``, with no deviation below 0."""

        def expand(rows: IntArray, points: FloatArray) -> Expansion:
            kept = None if keep is None else keep[rows]
            return self.expansion(take_rows(data, rows), points, penalty, kept)

        slack, rule = self.slack * len(self.fitted), newton_rule(_GAIN)
        found = maximise(expand, start, rule, radius=0.3, slack=lambda *_: slack, steps=_STEPS)
        signs = np.where(found.points < 0, -1, 1)
        signs[:, : len(self.design.names)] = 1
        value, gradient, hessian = found.expansion
        mirrored = Expansion(value, gradient * signs, hessian * signs[:, None] * signs[..., None])
        return replace(found, points=found.points * signs, expansion=mirrored)

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        points = self.points_of(parameters)
        return self.scores(
            data, np.broadcast_to(points, (max(len(data), len(points)), points.shape[1]))
        )[0]

    def _averaged_variance(self, parameters: Parameters, count: int) -> FloatArray:
        """For a batch of one, with the same random numbers every time."""
        repeated, errors = parameters.repeat(count), Errors(_Stratified())
        data = self.draw_data(repeated, np.random.default_rng(0), errors)
        return self.target(data, repeated).variance.mean(axis=0)

    @cached_property
    def _variance_correction(self) -> FloatArray:
        at = self.parameters_at(self.first_fit.points)
        few, many = (self._averaged_variance(at, count) for count in (_FEW_SETS, _MANY_SETS))
        return np.divide(many, few, out=np.ones_like(few), where=few > 0)

    def mean_target_variance(self, parameters: Parameters) -> FloatArray:
        """By a few simulated samples, whose error is measured once at the first fit and removed."""
        found = np.full((len(parameters), len(self.areas)), np.nan)
        for row in np.flatnonzero(np.isfinite(parameters.dispersion).all(axis=1)).tolist():
            found[row] = self._averaged_variance(parameters.take(slice(row, row + 1)), _FEW_SETS)
        return found if self.in_study else found * self._variance_correction
