"""The poverty model with clusters, or in its flexible form. Symbols are those of ``varying``.

Given ξ and b, an area is one of the plain poverty model. Its effect is v plus the mean of u over
its units, and the variance of u about that mean adds to the units' own.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_sae.core.arrays import FloatArray, blocks, take_rows
from bayes_sae.core.display import number
from bayes_sae.core.errors import InputError, listing
from bayes_sae.core.options import check_positive
from bayes_sae.models.base import ALL, Model, Parameters
from bayes_sae.models.census.multilevel import Deviation, Multilevel
from bayes_sae.models.census.summary import CensusColumns
from bayes_sae.models.exhibits import Exhibit
from bayes_sae.models.laws import Law
from bayes_sae.models.noise import Errors
from bayes_sae.models.poverty.indicators import Average
from bayes_sae.models.poverty.model import PovertyModel
from bayes_sae.models.poverty.normality import check_normality
from bayes_sae.models.poverty.prediction import Effects, Predictor
from bayes_sae.models.poverty.scores import CovariateScores, NormalScores, Smoothed
from bayes_sae.models.poverty.transforms import RoughFit
from bayes_sae.models.poverty.varying import (
    Deviations,
    Evaluation,
    Given,
    Products,
    VaryingRegression,
)
from bayes_sae.models.unit_level.clusters import effective_weights

#: The variances, in the order of ``Deviations``.
_NAMES = (
    "area_variance",
    "cluster_variance",
    "unit_variance",
    "slope_variance",
    "log_variance_variance",
)
#: Values of (ξ, b), in posterior deviations, and their weights: three Gauss points on each axis.
_ROOT = 3**0.5
_CROSS = {
    (0, 0): 1 / 3,
    (_ROOT, 0): 1 / 6,
    (-_ROOT, 0): 1 / 6,
    (0, _ROOT): 1 / 6,
    (0, -_ROOT): 1 / 6,
}
_LINE = {(0, 0): 2 / 3, (_ROOT, 0): 1 / 6, (-_ROOT, 0): 1 / 6}


class MultilevelPoverty(Multilevel, PovertyModel):
    """What ``PovertyModel`` builds with ``cluster=`` or ``flexible=True``."""

    inner: VaryingRegression
    tolerance, slack = 1e-4, 1e-5

    def _choose_transform(
        self, census: Any, columns: CensusColumns, name: Any, shift: Any, power: Any
    ) -> str:
        self._scored: list[str] = []
        if not self.flexible:
            return super()._choose_transform(census, columns, name, shift, power)
        if name != "log" or shift is not None or power is not None:
            raise InputError(
                "flexible=True uses normal scores, so transform=, shift= and power= have no "
                "effect. Leave them out."
            )
        self._rough_fit()  # which refuses a sample that can determine no model
        weights = effective_weights(self.units.weights, self.units.codes)
        self.transform = NormalScores.of(self.units.response, weights)
        scores = CovariateScores.read(census, self.units, columns)
        self._scored = [self.units.formula.names[place] for place in scores.tables]
        if apart := [j for j, (_, values) in scores.tables.items() if np.ptp(values[1:-1]) == 0]:
            raise InputError(
                f"The census has no value of {listing(self.units.formula.names[j] for j in apart)} "
                "within the sample's range. Check that both use the same units."
            )
        self.units.recode(scores)
        return ""

    def _hold_regression(self, rough: RoughFit) -> None:
        units, values = self.units, self.transform.forward(self.units.response)
        self.design, self.scale = units.design, float(values.std())
        self.inner = VaryingRegression(units.basis, self._read_clusters(), values, rough.fitted)
        unit = rough.unit_variance**0.5
        deviations = (
            Deviation("areas' standard deviation", 1.0, self.scale),
            Deviation("clusters' standard deviation over the units'", 1.0),
            Deviation("units' standard deviation", np.inf, unit),
            Deviation("slopes' standard deviation", 0.25, self.scale),
            Deviation("standard deviation of the areas' log variances", 0.5),
        )
        sloped = self.flexible and bool(self.inner.direction.any())
        self._present = np.flatnonzero([True, units.clusters != (), True, sloped, self.flexible])
        self.deviations = {_NAMES[place]: deviations[place] for place in self._present}
        start = np.array([max(rough.area_variance**0.5 / self.scale, 0.1), 0.3, 1, 0.1, 0.3])
        start = np.append(np.zeros(len(self.design.names)), start[self._present])
        self._first_fit = self._find_first_fit(self.inner.data, start)
        if self.flexible:
            scored = f" It uses the normal scores of {listing(self._scored, 20)} over the census."
            self.settings = {**self.settings, "flexible": True}
            self.notes += (
                f"Each area has a variance{' and a slope' * sloped} of its own."
                f"{scored * bool(self._scored)} The errors take the scores as known, and no "
                "predicted income lies outside the sample's range.",
            )

    def _settle_line(self) -> float:
        incomes, line = self.units.response, self._read_line()
        if self.flexible and not incomes.min() < line <= incomes.max():
            raise InputError(
                f"The line of {number(line)} is outside the sampled incomes, which run from "
                f"{number(incomes.min())} to {number(incomes.max())}, and normal scores say "
                "nothing beyond them. Check its units. A share of the median is written as "
                "line='60%'."
            )
        return super()._settle_line()

    def _closed_form(self, indicator: Average) -> Predictor:
        if self.flexible and indicator.name != "head-count":
            return Smoothed(
                self.census.cells, indicator, self.transform, tolerance=10 * self.tolerance
            )
        return super()._closed_form(indicator)

    def parameters_at(self, points: FloatArray) -> Parameters:
        """The clusters' deviation is κ, so their variance is that times the units'."""
        parameters = super().parameters_at(points)
        if self.units.clusters:
            parameters.dispersion[:, 1] *= parameters.dispersion[:, 2]
        return parameters

    def points_of(self, parameters: Parameters) -> FloatArray:
        dispersion = parameters.dispersion.copy()
        if self.units.clusters:
            dispersion[:, 1] /= dispersion[:, 2]
        return super().points_of(Parameters(parameters.coefficients, dispersion))

    def _evaluate(self, data: FloatArray, points: FloatArray) -> Evaluation:
        points = np.broadcast_to(points, (max(len(data), len(points)), points.shape[1]))
        coefficients, present = np.split(points, [len(self.design.names)], axis=1)
        deviations = np.zeros((len(_NAMES), len(points), 1))
        deviations[self._present, :, 0] = (present * self._units).T
        return Evaluation(self.inner, data, coefficients * self.scale, Deviations(*deviations))

    def score(self, data: FloatArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        at = self._evaluate(data, points)
        coefficients, deviations = at.gradient()
        present = np.stack(deviations, axis=-1)[..., self._present] * self._units
        return at.log_likelihood, np.concatenate([coefficients * self.scale, present], axis=-1)

    def _effects_at(
        self, at: Evaluation, by_variance: FloatArray | float, by_slope: FloatArray | float
    ) -> Effects:
        """Every area's law where ξ and b lie so many posterior deviations from their means."""
        shares, inner, deviations = self.shares, self.inner, at.deviations
        mean, variance = at.score_moments()
        mean, width = self.in_all_areas(mean), np.sqrt(self.in_all_areas(variance, 1))
        products = Products(*map(self.in_all_areas, at.products))
        given = Given(products, deviations, mean + width * by_variance)
        change = np.sqrt(given.slope_variance * given.variance) * by_slope
        pull = given.covariance / np.where(given.slope_variance > 0, given.slope_variance, np.inf)
        slope, level = given.slope + change, given.level + pull * change
        level_variance = (given.level_variance - pull * given.covariance) * given.variance

        gains, prior = (
            inner.sums.gains(deviations.cluster**2),
            deviations.cluster**2 * given.variance,
        )
        left = (
            at.gaps
            - shares.at_clusters(level)
            - shares.at_clusters(slope) * inner.cluster_predictor
        )
        clusters = shares.moments(gains * left, (1 - gains) * shares.at_clusters(prior), prior)
        level_variance *= (1 - shares.total(shares.sampled * gains)) ** 2
        # The uncertain scatter of an area's few clusters widens the law of its log variance.
        total, own = given.variance + clusters.scatter, deviations.log_variance * width
        extra = np.log1p(clusters.scatter_variance / total**2)
        total *= np.exp((np.sqrt(own**2 + extra) - own) * by_variance - extra / 2)
        variance = level_variance + clusters.level_variance
        return self._sloped(at.coefficients, slope, total, level + clusters.level, variance)

    def _sloped(
        self,
        coefficients: FloatArray,
        slope: FloatArray,
        unit_variance: FloatArray,
        mean: FloatArray,
        variance: FloatArray,
    ) -> Effects:
        inner = self.inner
        coefficients = self.census_coefficients(coefficients)[:, None]
        if "slope_variance" in self.deviations:
            coefficients = coefficients + slope[..., None] * inner.direction
        return Effects(coefficients, unit_variance, mean - slope * inner.offset, variance)

    def _effects(
        self, inner_data: FloatArray, parameters: Parameters, areas: slice = ALL
    ) -> Effects:
        """At each area's most likely variance and slope, about which an indicator is tabulated."""
        return self._effects_at(self._evaluate(inner_data, self.points_of(parameters)), 0, 0)

    def _drawn_effects(self, parameters: Parameters, rng: np.random.Generator) -> Effects:
        at = self._evaluate(self.inner.data, self.points_of(parameters))
        scores = rng.standard_normal((2, len(parameters), len(self.areas)))
        return self._effects_at(at, scores[0], scores[1]).drawn(rng)

    def _moments(self, data: FloatArray, points: FloatArray, *, variance: bool) -> FloatArray:
        """The mean of each target's unknown part and, if asked, its variance: (1 or 2, R, M)."""
        at = self._evaluate(data, points)
        rule = _CROSS if "slope_variance" in self.deviations else _LINE
        laws, weights = [self._effects_at(at, *node) for node in rule], np.array([*rule.values()])
        if not variance:
            return np.tensordot(weights, [self.predictor.mean(law, ALL) for law in laws], 1)[None]
        means, variances = np.stack([self.predictor.moments(law, ALL) for law in laws], axis=1)
        offsets = means - means[0]  # exact for a constant
        shift = np.tensordot(weights, offsets, 1)
        return np.array(
            [means[0] + shift, np.tensordot(weights, variances + (offsets - shift) ** 2, 1)]
        )

    def _in_blocks(self, data: FloatArray, parameters: Parameters, *, variance: bool) -> FloatArray:
        points = self.points_of(parameters)
        spans = blocks(
            max(len(data), len(points)), len(self.shares.sampled) + len(self.areas), 2**15
        )
        parts = [
            self._moments(take_rows(data, rows), take_rows(points, rows), variance=variance)
            for rows in spans
        ]
        found = np.concatenate(parts, axis=1)
        found[0] = np.clip(found[0] + self.known_part(data), *self.bounds)
        return found

    def estimates_at(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        return self._in_blocks(data, parameters, variance=False)[0]

    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Law:  # type: ignore[override]
        mean, variance = self._in_blocks(data, parameters, variance=True)[..., areas]
        return self.range.take(areas).own_law(mean, variance, self.known_part(data)[:, areas])

    def _draw_sample(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors
    ) -> tuple[FloatArray, Effects]:
        inner, shares, count = self.inner, self.shares, len(parameters)
        deviations = self._evaluate(inner.data, self.points_of(parameters)).deviations
        level, slope, scores = (
            errors.effects.draw(rng, (count, len(self.areas))) for _ in range(3)
        )
        level, slope = deviations.area * level, deviations.slope * slope
        unit = deviations.unit * np.exp(deviations.log_variance * scores / 2)
        effects = shares.at_clusters(deviations.cluster * unit)
        effects *= errors.effects.draw(rng, effects.shape)
        areas = self.fitted[self.codes]
        values = self.census_coefficients(parameters.coefficients) @ self.units.basis.T
        values += (
            level[:, areas] + slope[:, areas] * inner.predictor + effects[:, shares.clusters.codes]
        )
        values += unit[:, areas] * errors.sampling.draw(rng, values.shape)
        clusters = shares.draw(effects, (deviations.cluster * unit) ** 2, rng)
        total, level = unit**2 + clusters.scatter, level + clusters.level
        return values, self._sloped(parameters.coefficients, slope, total, level, 0 * level)

    def draw_data(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors
    ) -> FloatArray:
        inner = self.inner.data_of(self._draw_sample(parameters, rng, errors)[0])
        return np.concatenate([inner, np.zeros((*inner.shape[:2], 3))], axis=-1)

    def unit_residuals(self, parameters: Parameters) -> FloatArray:
        """Gaps from the cluster's mean, or the area's, in their area's standard deviations."""
        inner, clusters = self.inner, self.shares.clusters
        at = self._evaluate(inner.data, self.points_of(parameters))
        given = Given(at.products, at.deviations, at.score_moments()[0])
        gaps = inner.responses - self.units.basis @ self.census_coefficients(at.coefficients[0])
        gaps -= given.slope[0, self.codes] * inner.predictor
        gaps -= (clusters.grouping.total(gaps) / clusters.sizes)[clusters.codes]
        variance = given.variance[0, self.codes] * (1 - 1 / clusters.sizes[clusters.codes])
        return gaps[variance > 0] / np.sqrt(variance[variance > 0])

    def _normality(self, parameters: Parameters) -> list[Exhibit]:
        units, areas = self.unit_residuals(parameters), self.residuals(self.inner.data, parameters)
        return check_normality(units, areas[0], flexible=self.flexible)

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """Those of the areas' mean transformed incomes."""
        at = self._evaluate(data, self.points_of(parameters))
        m, deviations = at.products, at.deviations
        variance = deviations.area**2 + (deviations.slope * m.one_z / m.one_one) ** 2
        variance += deviations.unit**2 * np.exp(deviations.log_variance**2 / 2) / m.one_one
        return m.one_r / m.one_one / np.sqrt(variance)

    def census_coefficients(self, working: FloatArray) -> FloatArray:
        return working + self.inner.centre

    def user_coefficients(self, working: FloatArray) -> FloatArray:
        return Model.user_coefficients(self, working + self.inner.centre)

    def working_coefficients(self, user: FloatArray) -> FloatArray:
        return Model.working_coefficients(self, user) - self.inner.centre

    spread, with_spread = Model.spread, Model.with_spread

    @property
    def balanced_spread(self) -> float:
        at = self._evaluate(self.inner.data, self.first_fit.points)
        return float(np.median(at.deviations.unit**2 / at.products.one_one))

    def read_dispersion(self, named: Mapping[str, Any]) -> FloatArray:
        check_positive(named["unit_variance"], "'unit_variance'")
        return Model.read_dispersion(self, named)
