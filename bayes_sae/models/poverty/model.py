"""Poverty indicators, predicted over a census from a nested error model of transformed incomes.

Each area's data are those of the nested error model, then the linked units' part of an average,
then the direct estimate and its variance.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray, blocks
from bayes_sae.core.display import number
from bayes_sae.core.errors import DataWarning, InputError, collecting, warn
from bayes_sae.core.options import check_count
from bayes_sae.models.base import ALL, Batch, Parameters
from bayes_sae.models.census.laws import Deferred
from bayes_sae.models.census.sample import UnitSample
from bayes_sae.models.census.summary import CensusColumns
from bayes_sae.models.census.tally import Tally
from bayes_sae.models.exhibits import Exhibit
from bayes_sae.models.noise import NORMAL, Errors
from bayes_sae.models.poverty import POVERTY, simulated, transforms, wording
from bayes_sae.models.poverty.indicators import (
    Average,
    Function,
    Gini,
    Quantile,
    range_of,
    read_indicator,
    read_line,
    refuse_unsuitable,
)
from bayes_sae.models.poverty.normality import check_normality
from bayes_sae.models.poverty.pooling import draw_groups
from bayes_sae.models.poverty.prediction import ClosedForm, Effects, Predictor
from bayes_sae.models.poverty.regression import TransformedModel, nested_error
from bayes_sae.models.poverty.simulation import Linked, draw_targets, resampled_variance
from bayes_sae.models.poverty.transforms import RoughFit
from bayes_sae.models.unit_level.variants import with_variant

_SIMULATIONS = 200


@with_variant("bayes_sae.models.poverty.multilevel", "MultilevelPoverty", "flexible", "cluster")
class PovertyModel(TransformedModel):
    """Empirical best prediction of a poverty indicator in every area (Molina and Rao 2010).

    Args:
        formula: Such as ``"income ~ age + C(education)"``, with the income untransformed.
        data: The sample, one row a unit, or a ``Survey``.
        area: The column of area labels, in the sample and in the census.
        census: One row a population unit, with the covariates: a table, or the path of a file.
            Parquet and CSV files are read in pieces.
        indicator: ``"head-count"``, ``"gap"``, ``"severity"``, ``"mean"``, ``"gini"``,
            ``"median"``, a quantile such as 0.1, or a function of one area's incomes. If that
            takes ``weights=``, it is given each unit's.
        line: The poverty line, as an income or as a share of the sample's median such as
            ``"60%"``, which is the default.
        transform: ``"log"``, ``"box-cox"`` or ``"none"``.
        shift: Added to incomes before the transform. By default it is estimated for the log; for
            Box-Cox it is 0, or just enough to make every sampled income positive.
        census_count: The column that says how many units each row of the census stands for.
        census_weight: The column that says what each unit counts for, such as a household's size.
        power: The Box-Cox power; by default it is estimated.
        link: The column, in both tables, that finds each sampled unit in the census. Its income
            then enters the indicator as it was observed.
        simulations: The populations simulated for an indicator with no closed form.
        seed: Their seed.
        cluster: The column of clusters within areas, or True for a survey's PSUs. Each gets an
            effect of its own. The census may have that column or not.
        flexible: Use normal scores in place of a transform, and give each area a variance and a
            slope of its own. On real populations its intervals cover far better.

    Attributes:
        shift, power, line: The values in use. ``line`` is None for an indicator without one.
        monte_carlo_error: The standard error that simulation leaves in each area's estimate.
    """

    description = POVERTY
    exact_rows = 500

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str,
        census: Any,
        indicator: str | float | Callable[..., float] = "head-count",
        line: float | str | None = None,
        transform: str = "log",
        shift: float | None = None,
        census_count: str | None = None,
        census_weight: str | None = None,
        power: float | None = None,
        link: str | None = None,
        simulations: int = _SIMULATIONS,
        seed: int = 0,
        cluster: str | bool | None = None,
        flexible: bool = False,
    ) -> None:
        if not isinstance(flexible, bool):
            raise InputError(f"flexible= must be True or False, but is {flexible!r}.")
        self.units = units = UnitSample(formula, data, area, cluster)
        self.flexible = flexible
        self._simulations = check_count(simulations, "simulations", 10)
        self._seed, self._given_line = check_count(seed, "seed", 0), line
        # Refuse what can be refused before the census is read.
        if line is not None:
            read_line(line, 1.0)
        read_indicator(indicator, lambda: 1.0)
        columns = CensusColumns(census_count, census_weight, link)
        estimated = self._choose_transform(census, columns, transform, shift, power)
        self.shift, self.power = self.transform.shift, self.transform.power
        rough = self._rough_fit()(self.transform.forward(units.response))

        anchor = rough.fitted @ units.basis / len(units.basis)
        tally = Tally(anchor, rough.unit_variance**0.5, self.tolerance)
        self._read_census(census, columns, tally)
        self._hold_regression(rough)
        self._check_clusters(self.transform.forward(units.response))
        if caution := self._normality(self._first_fit)[0].warning:
            self.misfits += (caution,)
            self.warn_of_misfit()
        self._notes = (wording.transform(self.transform, units, estimated, link), *self.notes)
        self.settings = {
            **self.settings,
            "line": line if line is None or isinstance(line, str) else float(line),
            "transform": transform,
            "shift": None if shift is None else self.shift,
            "power": None if power is None else self.power,
            "simulations": None if simulations == _SIMULATIONS else self._simulations,
            "seed": self._seed or None,
        }
        self._aim(indicator)

    def _rough_fit(self) -> Callable[[FloatArray], RoughFit]:
        first = nested_error(self.units, self.units.response)
        return partial(RoughFit.of, first.sample, first.design.basis)

    def _choose_transform(
        self, census: Any, columns: CensusColumns, name: Any, shift: Any, power: Any
    ) -> str:
        """Set the transform, and return the name of what was estimated for it."""
        self.transform, estimated = transforms.settle(
            self.units, name, shift, power, self._rough_fit()
        )
        return estimated

    def with_indicator(self, indicator: str | float | Callable[..., float]) -> Self:
        """The same model for another indicator, without reading the census again."""
        other = copy.copy(self)
        with collecting() as messages:
            other._aim(indicator)
        other.warnings = tuple(dict.fromkeys([*self.warnings, *messages]))
        other.arguments = {**self.arguments, "indicator": indicator}
        return other

    def _read_line(self) -> float:
        incomes, weights = self.units.response, self.population_weights
        median = float(Quantile("median", 0.5).of(incomes[None], weights)[0])
        line, self._line_share = read_line(self._given_line, median)
        return line

    def _settle_line(self) -> float:
        incomes, line = self.units.response, self._read_line()
        if line <= self.transform.floor:
            raise InputError(
                f"The line of {number(line)} is not above {number(self.transform.floor)}, the "
                "least income that the shift allows, so nobody can be poor. Check line= and shift=."
            )
        if not incomes.min() < line <= incomes.max():
            warn(
                f"{'No' if line <= incomes.min() else 'Every'} sampled income is below the line of "
                f"{number(line)}, so the estimates rest on the model's tail alone. Check its "
                "units. A share of the median is written as line='60%'.",
                DataWarning,
            )
        return line

    def _aim(self, given: Any) -> None:
        """Set everything that depends on the indicator."""
        self._line_share = None
        self.indicator = indicator = read_indicator(given, self._settle_line)
        self.line = indicator.line if isinstance(indicator, Average) else None
        cells, incomes = self.census.cells, self.units.response
        refuse_unsuitable(indicator, self.transform, self.settings["census_weight"])
        self.range = range_of(
            indicator, self.transform, incomes.min(), self._share_range(outward=self.flexible)
        )
        self.additive = isinstance(indicator, Average)
        self.bounds = (self.range.low, self.range.high)
        self._populations = simulated.Populations(
            cells, self.census.totals, indicator, self.transform, self.bounds
        )
        self.predictor: Predictor
        self._resampled, errors = np.zeros(len(self.fitted)), np.zeros(len(self.areas))
        if isinstance(indicator, Average):
            self.predictor, values = self._closed_form(indicator), indicator.each(incomes)
        else:
            self.predictor, values = self._tabulate(), None
            errors = self.predictor.error(self._effects(self.inner.data, self._first_fit))
            self._resampled[:] = [
                resampled_variance(indicator, incomes[rows], self._weights_of(row))
                for row, rows in enumerate(self._sampled_members)
            ]
        self._observe(self._extend(self.inner.data, incomes[None]), values)
        self.monte_carlo_error: pd.Series = self.series(errors, "monte_carlo_error")
        self.target_name = indicator.title(self.units.response_name)
        self.settings = {**self.settings, "indicator": indicator.name}
        variance = self.target(self.data, self._first_fit).variance[0]
        share = float((errors / np.sqrt(np.where(variance > 0, variance, np.inf))).max())
        if isinstance(indicator, Gini | Quantile) and not self.flexible:
            warn(wording.ORDER_FALLS_SHORT, DataWarning)
        self.notes = (
            wording.target(self.target_name, self.line, self._line_share, self.settings),
            *([] if values is not None else [wording.simulation(self._simulations, share)]),
            *([] if self.flexible else [wording.FALLS_SHORT]),
            *self._notes,
        )

    def _closed_form(self, indicator: Average) -> Predictor:
        return ClosedForm(
            self.census.cells, indicator, self.transform, tolerance=10 * self.tolerance
        )

    def _tabulate(self) -> simulated.Simulated:
        linked = self._linked(self.units.response[None], np.zeros(()))
        return simulated.tabulate(
            self._populations,
            self.areas,
            [linked.of(area) for area in range(len(self.areas))],
            self._effects(self.inner.data, self._first_fit),
            float(self._first_fit.dispersion[0, 0]),
            self._simulations,
            self._seed,
        )

    def _linked(self, incomes: FloatArray, part: FloatArray) -> Linked:
        return Linked(incomes, self.census.linked, self._members, part)

    def _weights_of(self, row: int) -> FloatArray:
        """An area's sampled units' weights, scaled to add up to its total in the census."""
        return self.weights[self._sampled_members[row]] * self.census.totals[self.fitted[row]]

    def _extend(self, inner: FloatArray, incomes: FloatArray) -> FloatArray:
        """Whole data sets, from the nested error model's and the incomes, (R, n), behind them."""
        extra = np.zeros((*inner.shape[:2], 3))
        if isinstance(self.indicator, Average):
            values = self.indicator.each(incomes)
            extra[..., 1:] = self._direct_means(values)
            if self.census.linked is not None:
                sums = self.grouping.total(values, self.census.linked)
                extra[..., 0] = sums / self.census.totals[self.fitted]
        else:
            for row, rows in enumerate(self._sampled_members):
                extra[:, row, 1] = self.indicator.of(incomes[:, rows], self._weights_of(row))
            extra[..., 2] = self._resampled
        return np.concatenate([inner, extra], axis=-1)

    def known_part(self, data: FloatArray) -> FloatArray:
        return self.in_all_areas(data[..., -3])

    def pooled_draws(
        self, codes: IntArray, parameters: Parameters, rng: np.random.Generator
    ) -> FloatArray:
        effects = self._drawn_effects(parameters, rng)
        linked = self._linked(self.units.response[None], np.zeros(()))
        return draw_groups(self._populations, codes, effects, linked, rng)

    def _drawn_effects(self, parameters: Parameters, rng: np.random.Generator) -> Effects:
        return self._effects(self.inner.data, parameters).drawn(rng)

    def law_at(self, data: FloatArray, effects: Effects, areas: slice = ALL) -> Deferred:
        """The law of the targets, given the law of their effects."""
        known = self.known_part(data)[:, areas]
        mean = self.predictor.mean(effects, areas) + known
        variance = partial(self.predictor.variance, effects, areas)
        return Deferred(np.clip(mean, *self.bounds), variance, self.range.take(areas), known)

    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Deferred:
        return self.law_at(data, self._effects(self.inner_data(data), parameters, areas), areas)

    def mean_target_variance(self, parameters: Parameters) -> FloatArray:
        given = self._effects(self.inner.data, parameters)
        variance = np.broadcast_to(parameters.dispersion[:, :1], given.mean.shape)
        prior = replace(given, mean=np.zeros_like(variance), variance=variance)
        shrinkage = 1 - given.variance / np.where(variance > 0, variance, np.inf)
        return self.predictor.mean_variance(prior, shrinkage, ALL)

    def draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> tuple[FloatArray, FloatArray]:
        parts = [
            self._draw(parameters.take(rows), rng, errors)
            for rows in blocks(len(parameters), self.observations, 2**19)
        ]
        data, targets = map(np.concatenate, zip(*parts, strict=True))
        return data, targets

    def _draw_sample(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors
    ) -> tuple[FloatArray, Effects]:
        """The sampled units' transformed incomes, (R, n), and every area's true effects."""
        deviations, count = np.sqrt(parameters.dispersion), len(parameters)
        drawn = deviations[:, :1] * errors.effects.draw(rng, (count, len(self.areas)))
        coefficients = self.census_coefficients(parameters.coefficients)
        values = coefficients @ self.units.basis.T + drawn[:, self.fitted[self.codes]]
        values += deviations[:, 1:] * errors.sampling.draw(rng, values.shape)
        return values, Effects(
            coefficients[:, None], parameters.dispersion[:, 1:], drawn, 0 * drawn
        )

    def _draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors
    ) -> tuple[FloatArray, FloatArray]:
        values, effects = self._draw_sample(parameters, rng, errors)
        incomes = self.transform.back(values)
        data = self._extend(self.inner.data_of(values), incomes)
        linked = self._linked(incomes, self.known_part(data))
        tools = (self.predictor, self._populations, self.range)
        return data, draw_targets(*tools, effects, linked, errors.sampling, rng)

    def replicate(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> Iterator[Batch]:
        # With weights, ``target`` is given the weighted means alone, and not all the data.
        for batch in super().replicate(parameters, rng, errors):
            yield batch if self.units.survey is None else replace(batch, law=None)

    def with_direct(self, row: int, values: FloatArray) -> FloatArray:
        """Every transformed income of the area moves by the same amount, the least that serves."""
        rows, observed = self._sampled_members[row], self.transform.forward(self.units.response)
        reach = 10 * float(self._first_fit.dispersion.sum()) ** 0.5

        def direct(shifts: FloatArray) -> FloatArray:
            incomes = self.transform.back(observed[rows] + shifts[:, None])
            return self.indicator.of(incomes, self._weights_of(row))

        wanted, start = np.asarray(values, dtype=float), direct(np.zeros(1))
        rising = np.sign(np.diff(direct(np.array([-reach, reach]))))
        tolerance = 1e-3 * np.abs(wanted) if self.indicator.name == "head-count" else 0
        side = np.sign(wanted - start) * (np.abs(wanted - start) > tolerance)
        near, far = np.zeros(len(wanted)), reach * rising * side
        for _ in range(50):
            middle = (near + far) / 2
            reached = (direct(middle) - wanted) * side >= -tolerance
            near, far = np.where(reached, near, middle), np.where(reached, middle, far)
        far *= 1 + 1e-9
        if (missed := ~np.isclose(direct(far), wanted, rtol=2e-3, atol=1e-9)).any():
            raise InputError(
                f"No shift of the incomes in area {str(self.areas[self.fitted[row]])!r} gives a "
                f"direct estimate of {wanted[missed][0]:g}. The nearest is "
                f"{direct(far)[missed][0]:.4g}."
            )
        moved = observed + far[:, None] * (self.codes == row)
        return self._extend(self.inner.data_of(moved), self.transform.back(moved))[:, row]

    def read_parameters(
        self, truth: Mapping[str, Any], default: Parameters | None = None
    ) -> Parameters:
        parameters = super().read_parameters(truth, default)
        if isinstance(self.predictor, simulated.Simulated):
            effects = self._effects(self.inner.data, parameters)
            self.predictor.check_reach(effects, float(parameters.dispersion[0, 0]))
        return parameters

    def _normality(self, parameters: Parameters) -> list[Exhibit]:
        areas = self.inner.residuals(self.inner.data, parameters)[0]
        return check_normality(self.unit_residuals(parameters), areas, flexible=self.flexible)

    def exhibits(self, parameters: Parameters) -> list[Exhibit]:
        """Normality is judged at the first fit, so that one warning serves every estimator."""
        return [*self._normality(self._first_fit), *super().exhibits(parameters)]

    def _statistic(self, responses: FloatArray, weights: FloatArray) -> float:
        return float(self.indicator.of(responses[None], weights)[0])

    def _rebuilding(self) -> dict[str, Any]:
        """The transform is estimated afresh, as it was here. The line defines the target."""
        given = self.indicator
        return super()._rebuilding() | {
            "indicator": given.function if isinstance(given, Function) else given.name,
            "line": self.line,
            "simulations": self._simulations,
            "seed": self._seed,
        }
