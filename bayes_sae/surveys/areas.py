"""A survey reduced to one row an area, for the models that work on direct estimates."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.errors import DataWarning, InputError, name_areas, warn
from bayes_sae.formulas.formula import Formula
from bayes_sae.surveys.cautions import about_extremes
from bayes_sae.surveys.census import AreaCensus, as_rates
from bayes_sae.surveys.stages import add_up
from bayes_sae.surveys.survey import Survey
from bayes_sae.tables.frames import as_frame, name_rows, numbers
from bayes_sae.tables.labels import area_labels, group_labels, match_labels

#: A finite population matters where it moves a rate by more than this share of it.
_NOTICEABLE = 0.05
_SIDES = re.compile(r"((?:`[^`]*`|[^~`])+)~((?:`[^`]*`|[^~`])+)")


def split_formula(formula: Any) -> tuple[str, str]:
    """The two sides of a formula, which a survey and a population table supply in turn."""
    sides = _SIDES.fullmatch(formula.strip()) if isinstance(formula, str) else None
    if sides is None:
        raise InputError(
            f"The formula {formula!r} needs a response, one '~' and the covariates, as in "
            "'y ~ x'. Write 'y ~ 1' for no covariates."
        )
    return sides[1].strip(), sides[2].strip()


def check_tables(population: Any, census: Any, population_size: Any) -> None:
    """Refuse a combination of the keywords that describe a population."""
    if population is not None and census is not None:
        raise InputError(
            "Give population= (one row an area) or census= (one row a unit), not both."
        )
    if population_size is not None and census is not None:
        raise InputError("A census gives each area's size by its rows. Leave out population_size=.")
    if population_size is not None and population is None:
        raise InputError(
            "population_size= names a column of the population table. "
            "Pass that table, with one row an area, as population=."
        )


def read_sizes(frame: pd.DataFrame, name: Any, areas: pd.Index) -> FloatArray:
    """The number of units in each area's population."""
    sizes = numbers(frame, name, "population_size=", areas)
    if (wrong := ~(sizes >= 1)).any():
        raise InputError(
            f"Column {name!r} (population_size=) is missing or below 1 in "
            f"{name_rows(wrong, areas)}. Give the number of units in each area, the sampled ones "
            "included."
        )
    return sizes


def check_sizes(sampled: FloatArray, sizes: FloatArray, areas: pd.Index, source: str) -> None:
    """Refuse an area whose sample is larger than its population."""
    if (over := sampled > sizes).any():
        first = np.flatnonzero(over)[0]
        raise InputError(
            f"The sample has more units than the {source} table gives the whole of "
            f"{name_areas(areas[over])} ({sampled[first]:,.0f} against "
            f"{sizes[first]:,.10g}). The population must include the sampled units."
        )


def warn_of_small_populations(
    rate: float, unit_variance: float, sizes: FloatArray, areas: pd.Index, cure: str
) -> None:
    """Say so if a model of underlying rates is applied to areas whose own units would differ."""
    departures = np.sqrt(unit_variance / sizes)
    if (small := departures > _NOTICEABLE * rate).any():
        warn(
            "The target is each area's underlying rate. What its own units actually show departs "
            f"from that by over {_NOTICEABLE:.0%} of it in {small.sum():,} of the areas, and by "
            f"about {departures.max():.2g} in {name_areas([areas[departures.argmax()]])}. The "
            f"errors leave that out: for the actual values, {cure}.",
            DataWarning,
        )


def area_means(matrix: FloatArray, codes: IntArray, count: int) -> FloatArray:
    """The mean of each column over each area's rows, (count, p)."""
    sizes = add_up(codes, None, count)
    return np.column_stack([add_up(codes, column, count) / sizes for column in matrix.T])


class AreaSurvey:
    """A survey's direct estimates, beside each area's covariates.

    With ``population`` the formula's right side is evaluated on that table. With ``census`` its
    terms are averaged over each area's units. With neither, they must be constant within an area.

    Attributes:
        areas: All areas, sampled or not.
        response_name, names, matrix: The left side, and the design, (M, p).
        direct: The direct estimates, each (M,).
        sizes: Each area's number of units, or None if no table gives it.
        share: Whether every response is 0 or 1.
        values: Each record's response, over its ``exposure`` if a column is named for that.
        codes, exposures: Each record's position among the areas, and its exposure or None.
        certain: The areas whose every record was sure to be sampled, and which miss no known unit.
        tables: The keyword that was given a table, if any.
    """

    def __init__(
        self,
        formula: str,
        survey: Survey,
        area: Any,
        *,
        population: Any = None,
        census: Any = None,
        population_size: Any = None,
        exposure: Any = None,
    ) -> None:
        check_tables(population, census, population_size)
        self.survey, self.area, self.exposure = survey, area, exposure
        self.response, right = split_formula(formula)
        codes, self.areas = survey.areas(area)
        self.response_name, values = survey.response(self.response)
        about_extremes(self.response_name, values, survey.weights)
        self.values, exposures = as_rates(survey.data, values, exposure)
        self.share = bool(np.isin(self.values[~np.isnan(self.values)], (0, 1)).all())
        self.sizes: FloatArray | None = None
        self.tables: tuple[str, ...] = ()
        self.notes = [survey.describe(), *survey.warnings]
        if population is None and census is None:
            self._read_own_covariates(right, codes)
        else:
            sampled, source = self.areas, "population" if census is None else "census"
            frame = as_frame(population if census is None else census, source)
            try:
                self._read_table(right, frame, population_size, units=census is not None)
            except InputError as error:
                raise InputError(f"In the {source} table: {error}") from None
            positions, notes = match_labels(sampled, self.areas, source)
            codes, self.tables = positions[codes], (source,)
            self.notes += [f"Areas and covariates come from the {source} table.", *notes]

        self.codes, self.exposures = codes, exposures
        self.direct = survey.estimate(self.values, codes, len(self.areas), exposures=exposures)
        chance = add_up(codes, (survey.weights != 1) | np.isnan(values), len(self.areas))
        self.certain: BoolArray = (self.direct.n > 0) & (chance == 0) & (survey.weights.max() > 1)
        if self.sizes is not None:
            check_sizes(self.direct.n, self.sizes, self.areas, self.tables[0])
            self.certain &= self.direct.n == self.sizes

    def _read_table(self, right: str, frame: pd.DataFrame, size: Any, *, units: bool) -> None:
        if units:
            codes, self.areas = group_labels(frame, self.area)
            terms = Formula(right, frame, self.areas[codes], response=False)
            self.matrix = area_means(terms.matrix, codes, len(self.areas))
            self.sizes = add_up(codes, None, len(self.areas))
        else:
            self.areas = area_labels(frame, self.area)
            terms = Formula(right, frame, self.areas, response=False)
            self.matrix = terms.matrix
            self.sizes = None if size is None else read_sizes(frame, size, self.areas)
        self.names = terms.names

    def _read_own_covariates(self, right: str, codes: IntArray) -> None:
        terms = Formula(right, self.survey.data, self.areas[codes], response=False)
        self.names, self.matrix = terms.names, np.empty((len(self.areas), len(terms.names)))
        self.matrix[codes] = terms.matrix
        if (varies := (self.matrix[codes] != terms.matrix).any(axis=0)).any():
            raise InputError(
                f"The covariate {terms.names[varies.argmax()]!r} varies within areas, and its mean "
                "in a small sample is no better known than the response's. Give its true area "
                "means with population= (one row an area) or census= (one row a unit)."
            )

    def against(self, census: Any) -> AreaCensus:
        """The true area values in a table of every unit, and samples of it like the survey."""
        frame = as_frame(census, "census")
        return AreaCensus.read(
            self.survey, frame, self.response, self.area, self.areas, self.exposure
        )
