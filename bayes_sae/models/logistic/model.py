"""A 0/1 response of units, with covariates and an area effect on the scale of the log odds.

Each area's data are X'y and the number of ones, then the direct estimate and its variance.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bayes_sae.core.arrays import BoolArray, FloatArray, blocks, take_rows
from bayes_sae.core.errors import InputError
from bayes_sae.models.base import ALL, Batch, Parameters
from bayes_sae.models.census.model import FEW_UNITS, CensusModel
from bayes_sae.models.census.sample import UnitSample
from bayes_sae.models.census.summary import CensusColumns
from bayes_sae.models.census.tally import Tally
from bayes_sae.models.laws import Law
from bayes_sae.models.logistic import LOGISTIC_MIXED, checks
from bayes_sae.models.logistic.ascent import ascend, spans
from bayes_sae.models.logistic.prediction import Predictor
from bayes_sae.models.logistic.trials import Trials
from bayes_sae.models.noise import NORMAL, Errors
from bayes_sae.models.unit_level.clusters import effective_weights
from bayes_sae.models.unit_level.grouping import Grouping
from bayes_sae.models.unit_level.variants import with_variant

_FIRST_DEVIATION = 0.5


def weighted_sums(grouping: Grouping, basis: FloatArray, responses: FloatArray) -> FloatArray:
    """X'y and the number of ones, (R, m, p + 1), of ``responses``, (R, n)."""
    return np.stack([grouping.total(responses, column) for column in (*basis.T, None)], axis=-1)


@with_variant("bayes_sae.models.logistic.clustered", "ClusteredLogistic", "cluster")
class LogisticMixed(CensusModel):
    """The share of ones in every area, from a logistic mixed model (Jiang and Lahiri 2001).

    With a table of cell counts as the census, this is multilevel regression and
    post-stratification.

    Args:
        formula: Such as ``"employed ~ age + C(education)"``. The response is 0 or 1.
        data: The sample, one row a unit, or a ``Survey``.
        area: The column of area labels, in the sample and in the census.
        census: One row a population unit or a cell of them, with the covariates: a table, or the
            path of a file. Parquet and CSV files are read in pieces.
        census_count: The column that says how many units each row of the census stands for.
        census_weight: The column that says what each unit counts for, such as a household's size.
        cluster: The column of clusters within areas, or True for a survey's PSUs. Each gets an
            effect of its own. The census may have that column or not.

    Attributes:
        trials: The sample over the fitted areas. Working coefficients are those of its rows.
        start: The maximum of the observed likelihood, from which other fits set out: β, then σ.
    """

    description = LOGISTIC_MIXED
    parameter_names = ("area_variance",)
    spread_name = "area variance"
    bounds = (0.0, 1.0)
    discrete = True
    exact_rows = 2000

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str,
        census: Any,
        census_count: str | None = None,
        census_weight: str | None = None,
        cluster: str | bool | None = None,
    ) -> None:
        self.units = units = UnitSample(formula, data, area, cluster)
        self._likelihood_weights = effective_weights(units.weights, units.codes)
        checks.check_sample(units)
        self.start, self.between_areas = self._first_fit(), checks.between_areas(units)
        columns = CensusColumns(census_count, census_weight)
        self._read_census(census, columns, Tally(self.start[:-1], 1.0, self.tolerance))
        self._check_clusters(units.response)
        self.design, self.range, name = units.design, self._share_range(), units.response_name
        self._hold_sample()
        self._observe(self._summarise(units.response[None]), units.response)

        self.target_name = f"share of {name}"
        self.settings = {key: value for key, value in self.settings.items() if key != "link"}
        self.notes = (
            f"The target is the share with {name} = 1 in each area's census.",
            *self.notes,
            *checks.uniform_areas(
                self.areas[self.fitted], self.grouping.total(units.response), self.sizes, name
            ),
        )
        if units.survey is not None:
            self.notes += ("The likelihood uses the weights (Pfeffermann and others 1998).",)

    def _hold_sample(self) -> None:
        weights = self._likelihood_weights
        self.trials = trials = Trials.merge(self.units.basis, self.codes, len(self.fitted), weights)
        starts = trials.starts[np.searchsorted(self.fitted, np.arange(len(self.areas) + 1))]
        self.predictor = Predictor(Trials(starts, trials.rows, trials.counts), self.census.cells)

    def _first_fit(self) -> FloatArray:
        units, count = self.units, len(self.units.labels)
        weights = self._likelihood_weights
        data = weighted_sums(
            Grouping(units.codes, count), units.basis, units.response[None] * weights
        )
        level = units.basis.mean(axis=0) * special.logit(units.response.mean())
        trials = Trials.merge(units.basis, units.codes, count, weights)
        optimum = ascend(trials, data, np.append(level, _FIRST_DEVIATION)[None])
        if not optimum.converged[0]:
            raise checks.explain_failure(units)
        return optimum.points[0]

    def _summarise(self, responses: FloatArray) -> FloatArray:
        sums = weighted_sums(self.grouping, self.units.basis, responses * self._likelihood_weights)
        return np.concatenate([sums, self._direct_means(responses)], axis=-1)

    @staticmethod
    def ones(data: FloatArray) -> FloatArray:
        return data[..., -3]

    def law_at(
        self, data: FloatArray, coefficients: FloatArray, variance: FloatArray, areas: slice = ALL
    ) -> Law:
        """The targets' law at ``coefficients``, (R, a or 1, p), and ``variance``, (R, a or 1)."""
        if len(coefficients) < len(data):
            coefficients, variance = (
                item.repeat(len(data), 0) for item in (coefficients, variance)
            )
        ones = self.in_all_areas(self.ones(data))[:, areas]
        moments = self.predictor.take(areas).moments(ones, coefficients, np.sqrt(variance))
        return self.range.take(areas).own_law(moments[0], moments[1], np.zeros(()))

    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Law:
        return self.law_at(data, parameters.coefficients[:, None], parameters.dispersion, areas)

    def mean_target_variance(self, parameters: Parameters) -> FloatArray:
        deviation = np.sqrt(parameters.dispersion)
        return self.predictor.mean_variance(parameters.coefficients[:, None], deviation)

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        if len(parameters) < len(data):
            parameters = parameters.repeat(len(data))
        coefficients, deviation = parameters.coefficients[:, None], np.sqrt(parameters.dispersion)
        logs = np.vecdot(data[..., :-3], coefficients)
        for rows in spans(self.trials, len(logs)):
            odds, ones = self.trials.odds(coefficients[rows]), self.ones(take_rows(data, rows))
            logs[rows] += self.trials.integrate(odds, ones.T, deviation[rows].T).log_integral.T
        return logs

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """Those of each area's number of ones."""
        coefficients, deviation = parameters.coefficients[:, None], np.sqrt(parameters.dispersion)
        rules = [
            self.predictor.totals(coefficients[rows], deviation[rows])
            for rows in spans(self.trials, len(parameters))
        ]
        points, weights = np.concatenate(rules, axis=2)[..., self.fitted]
        mean = (weights * points).sum(axis=0)
        variance = (weights * (points - mean) ** 2).sum(axis=0)
        return (self.ones(data) - mean) / np.sqrt(np.where(variance > 0, variance, np.inf))

    def draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> tuple[FloatArray, FloatArray]:
        if errors.sampling.name != "normal" and errors.sampling != errors.effects:
            raise InputError(
                "A 0/1 response has no sampling errors to choose. Name the law of the area "
                "effects alone."
            )
        spans = blocks(len(parameters), self.observations + len(self.census.cells), 2**19)
        parts = [self._draw(parameters.take(rows), rng, errors) for rows in spans]
        data, targets = map(np.concatenate, zip(*parts, strict=True))
        return data, targets

    def _draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors
    ) -> tuple[FloatArray, FloatArray]:
        coefficients, shape = parameters.coefficients, (len(parameters), len(self.areas))
        effects = parameters.dispersion**0.5 * errors.effects.draw(rng, shape)
        data = self._draw_responses(coefficients, effects[:, self.fitted[self.codes]], rng)
        return data, self._shares(self.predictor.chances(coefficients[:, None], effects), rng)

    def _draw_responses(
        self, coefficients: FloatArray, effects: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Data sets in which the units have these ``effects``, (R, n)."""
        chances = special.expit(coefficients @ self.units.basis.T + effects)
        return self._summarise(1.0 * (rng.random(chances.shape) < chances))

    def replicate(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> Iterator[Batch]:
        # With weights, ``target`` is not the targets' law given all the data.
        for batch in super().replicate(parameters, rng, errors):
            yield batch if np.ptp(self.units.weights) == 0 else replace(batch, law=None)

    def _shares(self, chances: FloatArray, rng: np.random.Generator) -> FloatArray:
        """True shares given the cells' ``chances``. A small area's units are drawn one by one."""
        cells = self.census.cells
        shares = self.own_law(self.data, *self.predictor.given(chances)).draw(rng)
        for area in np.flatnonzero(cells.units <= FEW_UNITS).tolist():
            shape = (len(chances), max(round(cells.units[area]), 1))
            own = np.take_along_axis(chances, cells.pick(area, shape, rng), axis=1)
            shares[:, area] = (rng.random(shape) < own).mean(axis=1)
        return shares

    def undetermined(self, data: FloatArray) -> BoolArray:
        ones, counts = self.ones(data), self.trials.total(np.ones(len(self.trials.counts)))
        return np.count_nonzero(ones * (counts - ones) > 1e-9, axis=1) == 0

    def with_direct(self, row: int, values: FloatArray) -> FloatArray:
        """The ones go first to the units that have them, then to those likeliest to."""
        members, responses = np.flatnonzero(self.codes == row), self.units.response
        order = members[
            np.lexsort((-self.units.basis[members] @ self.start[:-1], -responses[members]))
        ]
        possible = np.append(0, np.cumsum(self.weights[order]))
        counts = np.abs(np.subtract.outer(values, possible)).argmin(axis=1)
        if (missed := ~np.isclose(possible[counts], values, rtol=0, atol=1e-3)).any():
            raise InputError(
                f"The {len(members)} units of area {str(self.areas[self.fitted[row]])!r} cannot "
                f"give a share of {np.asarray(values)[missed][0]:g}. The nearest is "
                f"{possible[counts][missed][0]:.4g}."
            )
        moved = np.tile(responses, (len(counts), 1))
        moved[:, order] = np.arange(len(order)) < counts[:, None]
        return self._summarise(moved)[:, row]

    @property
    def balanced_spread(self) -> float:
        share = self.units.response.mean()
        return float(1 / (np.median(self.sizes) * share * (1 - share)))

    def _statistic(self, responses: FloatArray, weights: FloatArray) -> float:
        if not np.isin(responses, (0, 1)).all():
            raise InputError(f"In the census, {self.units.response_name!r} must be 0 or 1.")
        return float(np.average(responses, weights=weights))
