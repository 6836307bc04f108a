"""What the models share that are fitted to sampled units and averaged over a census.

The last two entries of each area's data are its direct estimate and that estimate's variance.
"""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from bayes_sae.core.arrays import FloatArray, frozen
from bayes_sae.core.errors import DataWarning, InputError, name_areas, warn
from bayes_sae.models.base import Census, Model, Parameters
from bayes_sae.models.census.agreement import compare_covariates
from bayes_sae.models.census.laws import Range, Steps
from bayes_sae.models.census.pieces import excerpt
from bayes_sae.models.census.sample import UnitSample
from bayes_sae.models.census.study import Resurvey
from bayes_sae.models.census.summary import CensusColumns, amounts, summarise
from bayes_sae.models.census.tally import Tally
from bayes_sae.models.exhibits import Exhibit
from bayes_sae.models.laws import Law
from bayes_sae.models.records import SurveyRecords
from bayes_sae.models.unit_level.grouping import Grouping
from bayes_sae.models.unit_level.population import RowLabels
from bayes_sae.surveys.areas import split_formula
from bayes_sae.surveys.census import read_truth
from bayes_sae.surveys.clustering import warn_of_clusters
from bayes_sae.surveys.sampling import CensusSampler
from bayes_sae.tables.frames import as_frame, fold, name_rows

#: Past this share of an area, treating the sample as apart from the census overstates the error.
_NOTICEABLE_SHARE = 0.02
#: Areas of up to this many units are simulated unit by unit.
FEW_UNITS = 64


class CensusModel(Model):
    """A model of units with one effect an area, whose target is a statistic of a census.

    Attributes:
        units: The sample.
        census: What is kept of the census.
        codes: Each sampled unit's area, as a row of the data.
        population_weights: Each sampled unit's weight in the survey, times that in the census.
        weights: The same, scaled so that each area's add up to 1.
        range: Where the targets lie.
    """

    size_name = "sample size"
    tables = ("census",)
    #: Whether this is one of a study's many samples, each of which needs less accuracy.
    in_study = False
    #: The error aimed at in reducing the census, and the distinct rows that are kept as they are.
    tolerance = 1e-8
    exact_rows: int
    units: UnitSample
    range: Range

    def _read_census(self, source: Any, columns: CensusColumns, tally: Tally) -> None:
        units, self._columns = self.units, columns
        self.census = census = summarise(source, units, columns, tally, self.exact_rows)
        self.areas, self.fitted = census.areas, np.sort(census.positions)
        self.sampled = frozen(np.isin(np.arange(len(self.areas)), self.fitted))
        self.codes = np.searchsorted(self.fitted, census.positions)[units.codes]
        self.grouping = Grouping(self.codes, len(self.fitted))
        self.sizes = frozen(self.grouping.sizes)
        self.formula, self.unit_totals = units.formula.text, frozen(census.totals)
        self.excerpt = partial(excerpt, units.area)
        self.notes = census.notes
        if units.survey is not None:
            self.notes += (units.survey.describe(), *units.survey.warnings)
        named = {"area": units.area, **vars(columns)}
        self.settings = {
            key: int(name) if isinstance(name, np.integer) else name for key, name in named.items()
        }
        if units.survey is not None:
            self.settings |= {"survey": units.survey.settings}
        self._weigh_sample()
        self._check_sizes()
        self._covariates = compare_covariates(units, census, self.population_weights)
        if self._covariates.warning:
            self.misfits += (self._covariates.warning,)
            self.warn_of_misfit()

    def _weigh_sample(self) -> None:
        name, units = self._columns.census_weight, self.units
        self._persons = self.census.linked if name is not None else None
        if name is not None and self._persons is None:
            if fold(name) in map(fold, units.frame.columns):
                self._persons = amounts(units.frame, name, "census_weight=", units.names)
            else:
                warn(
                    f"The sample has no column {name!r} (census_weight=), so the direct estimates "
                    "are not weighted by it, and may measure something else than the model's do.",
                    DataWarning,
                )
        weights = units.weights if self._persons is None else units.weights * self._persons
        totals = self.grouping.total(weights)
        if (empty := totals <= 0).any():
            raise InputError(
                f"Every sampled unit of {name_areas(self.areas[self.fitted[empty]])} has a weight "
                "of 0. Remove those rows."
            )
        self.population_weights, self.weights = weights, weights / totals[self.codes]

    def _check_sizes(self) -> None:
        shares = self.sizes / self.census.units[self.fitted]
        if (over := shares > 1).any():
            warn(
                f"The sample has more units than the census in "
                f"{name_areas(self.areas[self.fitted[over]])}, and the errors allow for chance "
                "among so few. If a row of the census stands for several units, name their number "
                "with census_count=.",
                DataWarning,
            )
        elif self.census.linked is None and (large := shares > _NOTICEABLE_SHARE).any():
            self.notes += (
                f"The sample is over {_NOTICEABLE_SHARE:.0%} of the census in {large.sum():,} "
                f"area(s), and up to {shares.max():.0%}. It is treated as apart from the census, "
                "so if the census includes the sampled units the errors there are overstated.",
            )

    def _check_clusters(self, response: FloatArray) -> None:
        """``response`` is on the scale of the model's units."""
        if (units := self.units).survey is not None and not units.clusters:
            warn_of_clusters(units.survey, units.kept, units.codes, units.basis, response)

    def in_all_areas(self, values: FloatArray, fill: float = 0.0) -> FloatArray:
        """(..., m) to (..., M)."""
        full = np.full((*values.shape[:-1], len(self.areas)), fill, dtype=float)
        full[..., self.fitted] = values
        return full

    def _direct_means(self, values: FloatArray) -> FloatArray:
        """Each area's weighted mean of ``values``, (R, n), and its variance: (R, m, 2)."""
        means = self.grouping.total(values, self.weights)
        squares = self.grouping.total((values - means[:, self.codes]) ** 2, self.weights**2)
        factors = self.sizes / np.maximum(self.sizes - 1, 1)
        return np.stack([means, squares * factors], axis=-1)

    def _observe(self, data: FloatArray, values: FloatArray | None) -> None:
        """Take a data set as the observed one. A survey gives the variance of mean ``values``."""
        variances = np.where(self.sizes > 1, data[0, :, -1], np.nan)
        if (survey := self.units.survey) is not None and values is not None:
            spread = self.units.at_records
            persons = None if self._persons is None else spread(self._persons)
            places = spread(self.fitted[self.codes], -1)
            self.records = SurveyRecords(survey, spread(values), places, persons)
            found = self.records.direct(np.arange(len(self.areas)), len(self.areas))
            variances = found.adjusted_variance[self.fitted]
            self.design_variance = frozen(found.variance)
        data[0, :, -1] = np.nan_to_num(variances)
        self.data = frozen(data)
        self.direct = frozen(self.in_all_areas(data[0, :, -2], np.nan))
        self.direct_variance = frozen(self.in_all_areas(variances, np.nan))

    def direct_estimates(self, data: FloatArray) -> FloatArray:
        return data[..., -2]

    def direct_variances(self, data: FloatArray) -> FloatArray:
        return np.where(np.isnan(self.direct_variance[self.fitted]), np.nan, data[..., -1])

    def law_with(self, mean: FloatArray, variance: FloatArray) -> Law:
        return self.range.law(mean, variance)

    def known_part(self, data: FloatArray) -> FloatArray:
        """The linked units' part of each area's average: (R or 1, M)."""
        return np.zeros((1, len(self.areas)))

    def own_law(self, data: FloatArray, mean: FloatArray, variance: FloatArray) -> Law:
        """The targets' own distribution given the data, with these moments."""
        return self.range.own_law(mean, variance, self.known_part(data))

    def _share_range(self, *, outward: bool = False) -> Range:
        """The range of a share of ones."""
        cells, units = self.census.cells, self.census.units
        whole = (units == np.rint(units)) & (self._columns.census_weight is None)
        grain = cells.total(cells.noise) / np.where(cells.covered > 0, cells.covered, 1) / 2
        return Range(0.0, 1.0, grain, cells.covered, Steps(np.where(whole, units, 0), outward))

    @property
    def density_of(self) -> str:
        return "yes-or-no records" if self.discrete else "unit records"

    @property
    def observations(self) -> int:
        return len(self.codes)

    def describe(self) -> str:
        census = f"{self.census.units.sum():,.0f} in the census"
        return f"{self.observations:,} units in the sample and {census}; {super().describe()}"

    def exhibits(self, parameters: Parameters) -> list[Exhibit]:
        return [self._covariates] if len(self._covariates.table) else []

    @abstractmethod
    def _statistic(self, responses: FloatArray, weights: FloatArray) -> float:
        """The target of an area whose units have these responses."""

    def _rebuilding(self) -> dict[str, Any]:
        """The keywords that build this model again, for another sample of a census of units."""
        settings = {key: value for key, value in self.settings.items() if key != "survey"}
        return settings | {"census_count": None}

    def against(self, census: Any) -> Census:
        if self.units.survey is None:
            return super().against(census)
        table, response = as_frame(census, "census"), split_formula(self.formula)[0]
        areas, responses = read_truth(table, response, self.units.area, self.areas)
        if (outside := areas < 0).any():
            raise InputError(
                f"The study's census has areas that the model's lacks, in {name_rows(outside)}. "
                "Give both the same table."
            )
        names = RowLabels(areas, self.areas)
        weights = amounts(table, self._columns.census_weight, "census_weight=", names)
        order = np.argsort(areas, kind="stable")  # so that each sample's model lists them alike
        members = np.split(order, np.cumsum(np.bincount(areas))[:-1])
        targets = np.array([self._statistic(responses[rows], weights[rows]) for rows in members])
        ordered = table.iloc[order]
        sampler = CensusSampler(self.units.survey, ordered)
        sizes = sampler.expected_sizes(areas[order], len(self.areas))
        constructor: Any = type(self)
        rebuild = partial(constructor, self.formula, **self._rebuilding())
        return Resurvey(targets, sizes, sampler, ordered, rebuild)
