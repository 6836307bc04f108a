"""What the three unit-level models share. Symbols are those of ``sample`` and ``prediction``."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray, frozen
from bayes_sae.core.errors import DataWarning, InputError, name_areas, warn
from bayes_sae.formulas.formula import Formula
from bayes_sae.models.base import ALL, Batch, Census, Model, Parameters
from bayes_sae.models.laws import Normal
from bayes_sae.models.noise import NORMAL, Errors
from bayes_sae.models.records import SurveyRecords
from bayes_sae.models.unit_level import checks, stacks
from bayes_sae.models.unit_level.census import UnitCensus
from bayes_sae.models.unit_level.effects import Effects
from bayes_sae.models.unit_level.population import (
    Columns,
    Population,
    RowLabels,
    read_population,
)
from bayes_sae.models.unit_level.prediction import Predictor, Targets
from bayes_sae.models.unit_level.sample import RotatedDesign, Sample
from bayes_sae.models.unit_level.simulation import Simulator
from bayes_sae.models.unit_level.variants import is_set
from bayes_sae.models.unit_level.weighted import WeightedSample
from bayes_sae.surveys.areas import check_sizes, split_formula
from bayes_sae.surveys.census import AreaCensus
from bayes_sae.surveys.clustering import warn_of_clusters
from bayes_sae.surveys.survey import Survey
from bayes_sae.tables.frames import as_frame, name_rows
from bayes_sae.tables.labels import group_labels

#: Population means typically this many of the sample's standard deviations away are suspect.
_FAR = 10.0


class UnitLevelModel(Model):
    """y = Xβ + Zv + e, with v ~ N(0, G) for each area and e ~ N(0, σ²) for each unit.

    Working coefficients are measured from ``centre``, a rough fit to the observed responses, so
    that no large number is ever squared. The dispersion is G's free entries, then σ².
    """

    size_name = "sample size"
    design: RotatedDesign
    #: Whether the model has a weighted form, and the survey that it was given, if any.
    takes_survey: ClassVar[bool] = False
    survey: Survey | None = None
    #: Whether this is one of a study's many samples, each of which needs less accuracy.
    in_study = False

    def __init__(
        self,
        formula: str,
        data: Any,
        random: Callable[[pd.DataFrame, RowLabels], Columns],
        *,
        area: Any,
        population: Any,
        census: Any,
        population_size: Any,
        correlated: bool = False,
        cluster: Any = None,
    ) -> None:
        if area is None:
            raise InputError("area= must name the column that gives each unit's area.")
        frame, weights = self._records(formula, data)
        codes, labels = group_labels(frame, area)
        rows = RowLabels(codes, labels)
        fixed, varying = Formula(formula, frame, rows), random(frame, rows)
        self.formula, self._response_name = formula, fixed.response_name
        if (missing := np.isnan(fixed.response)).any():
            raise InputError(
                f"The response {fixed.response_name!r} is missing in {name_rows(missing, rows)}. "
                "Remove those rows. An area with no sample belongs in the population table alone."
            )
        known = read_population((fixed, varying), labels, area, population, census, population_size)
        self.areas, self._population = labels if known is None else known.areas, known
        self.effects = Effects(varying.matrix, varying.names, correlated)
        self.effect_names = self.effects.names
        places = codes if known is None else known.positions[codes]
        self.design = RotatedDesign(fixed.matrix, fixed.names)
        self._build(fixed.response, places, self.effects.project(varying.matrix), weights)
        self._set_direct_variance(fixed.response, places)
        self.target_name = f"mean {fixed.response_name}"
        self.tables = (known.source,) if known else ()
        self.notes = (_describe_target(known), *(known.notes if known else ()))
        self.settings = {"area": _setting(area), "population_size": _setting(population_size)}
        if self.survey is not None:
            self._terms, self.settings = fixed, {**self.settings, "survey": self.survey.settings}
            self.notes += (
                self.survey.describe(),
                *self.survey.warnings,
                _describe_weights(self.survey, is_set(cluster)),
            )
        if is_set(cluster):
            self._read_clusters(cluster, frame, fixed.response, weights, census)
        elif self.survey is not None:
            warn_of_clusters(self.survey, self._kept, codes, self.design.basis, fixed.response)

    def _read_clusters(
        self, cluster: Any, frame: pd.DataFrame, response: FloatArray, weights: Any, census: Any
    ) -> None:
        raise InputError(f"A {self.title.lower()} model has no cluster effect. Use NestedError.")

    def _records(self, formula: str, data: Any) -> tuple[pd.DataFrame, FloatArray | None]:
        """The units to fit, and their weights. A survey's units need a response and a weight."""
        if not isinstance(data, Survey):
            return as_frame(data), None
        if not self.takes_survey:
            raise InputError(
                f"A {self.title.lower()} model has no weighted form. Use NestedError, or pass the "
                "table itself and put the design's variables among the covariates."
            )
        self.survey, values = data, data.response(split_formula(formula)[0])[1]
        self._kept = kept = (data.weights > 0) & ~np.isnan(values)
        return data.data if kept.all() else data.data[kept], data.weights[kept]

    def _build(
        self,
        response: FloatArray,
        places: IntArray,
        effects: FloatArray,
        weights: FloatArray | None,
    ) -> None:
        """Reduce the units of ``design``, whose areas are at these ``places``, to area sums."""
        design, name = self.design, self._response_name
        size = checks.check_response(response, name)
        self.sampled = frozen(np.bincount(places, minlength=len(self.areas)) > 0)
        self.fitted, codes = np.flatnonzero(self.sampled), (np.cumsum(self.sampled) - 1)[places]
        self.sample = sample = (
            Sample(design, effects, codes, len(self.fitted))
            if weights is None
            else WeightedSample(design, codes, len(self.fitted), weights)
        )
        self.sizes = frozen(sample.sizes)
        checks.check_design(sample, self.effects)
        self.centre, self.data = map(frozen, sample.centre(response, design.basis))
        #: The unit variance as the regression within areas estimates it.
        self.within_variance = checks.check_residual(sample, self.data, size, name)
        self.targets, unseen = self._aim(self._population)
        self._simulator = Simulator(sample, self.targets, self.fitted, unseen)
        gaps = response - response[0]
        means = sample.total(gaps, weights) / (
            sample.sizes if weights is None else sample.total(weights)
        )
        self.direct = frozen(self._in_all_areas(response[0] + means, np.nan))

    def on_sample(
        self,
        matrix: FloatArray,
        response: FloatArray,
        places: IntArray,
        weights: FloatArray,
        direct_variance: FloatArray,
    ) -> Self:
        """The weighted model of other units of the same population, given their design rows."""
        if len(response) == 0:
            raise InputError("The sample has no unit in the model's areas.")
        other = copy.copy(self)
        other.design, other.direct_variance = (
            RotatedDesign(matrix, self.design.names),
            direct_variance,
        )
        other._build(response, places, np.ones((len(places), 1)), weights)
        return other

    def data_of(self, responses: FloatArray) -> FloatArray:
        """The data sets, (R, m, ·), in which the fitted units have these ``responses``, (R, n)."""
        return self.sample.summarise(
            *self.sample.split(responses - self.design.basis @ self.centre)
        )

    def _in_all_areas(self, values: FloatArray, fill: float = 0.0) -> FloatArray:
        full = np.full((len(self.areas), *values.shape[1:]), fill)
        full[self.fitted] = values
        return full

    def mixed_targets(self, fixed: FloatArray, random: FloatArray) -> Targets:
        """h'β + λ'v in every area, for weights in user terms: one row, or one an area."""
        return self._model_targets(self.design.project(fixed), self.effects.project(random))

    def _model_targets(self, fixed: FloatArray, random: FloatArray) -> Targets:
        count, sample = len(self.areas), self.sample
        fixed = np.array(np.broadcast_to(fixed, (count, sample.width)), order="C")
        return Targets(
            offset=fixed @ self.centre,
            share=np.zeros(count),
            fixed=fixed,
            random=np.array(np.broadcast_to(random, (count, sample.effect_count)), dtype=float),
            noise=np.zeros(count),
            rows=np.maximum(np.cumsum(self.sampled) - 1, 0),
            root=self._in_all_areas(sample.target_root),
            between=self._in_all_areas(sample.target_between),
        )

    def _aim(self, known: Population | None) -> tuple[Targets, FloatArray]:
        """The targets, and the number of unsampled units whose errors enter each."""
        sample = self.sample
        if known is None:
            targets = self._model_targets(sample.direct_design, sample.effect_means)
            return targets, np.zeros(sample.count)
        targets = self.mixed_targets(known.fixed, known.random)
        distances = np.sqrt((targets.fixed**2).sum(axis=1) * sample.units / sample.width)
        if np.median(distances) > _FAR:
            warn(
                f"The covariate means from the {known.source} table lie far outside the sample's "
                "values. Check that they are means, not totals, and in the sample's units.",
                DataWarning,
            )
        sizes = self._in_all_areas(sample.sizes)
        if known.sizes is None:
            return targets, np.zeros(len(sizes))
        check_sizes(sizes, known.sizes, self.areas, known.source)
        share, unseen = sizes / known.sizes, known.sizes - sizes
        seen = self._in_all_areas(sample.fixed_means)
        fixed = targets.fixed - share[:, None] * seen
        random = targets.random - share[:, None] * self._in_all_areas(sample.effect_means)
        complete = unseen == 0
        if (odd := complete & (np.abs(fixed).max(axis=1) * sample.units**0.5 > 0.01)).any():
            warn(
                f"Every unit of {name_areas(self.areas[odd])} is in the sample, yet the covariate "
                f"means from the {known.source} table differ from the sample's. The sample mean "
                "is reported, with no error. Check the population sizes.",
                DataWarning,
            )
        fixed[complete], random[complete] = 0, 0
        offset = np.where(complete, seen @ self.centre, targets.offset)
        noise = unseen / known.sizes**2
        finite = replace(
            targets, offset=offset, share=share, fixed=fixed, random=random, noise=noise
        )
        return finite, unseen

    def _set_direct_variance(self, response: FloatArray, places: IntArray) -> None:
        sample, sizes = self.sample, self.sample.sizes
        remaining = 1 - self.targets.share[self.fitted]
        if self.survey is None:
            squares = sample.total((response - sample.at_units(self.direct[self.fitted])) ** 2)
            variances = remaining * squares / sizes / np.where(sizes > 1, sizes - 1, np.nan)
        else:
            values, codes = np.zeros(len(self._kept)), np.full(len(self._kept), -1)
            values[self._kept], codes[self._kept] = response, places
            self.records = SurveyRecords(self.survey, values, codes)
            found = self.survey.estimate(values, codes, len(self.areas))
            variances, self.design_variance = found.adjusted_variance[self.fitted], found.variance
        self.direct_variance = frozen(self._in_all_areas(np.where(remaining, variances, 0), np.nan))

    def predictor(self, dispersion: FloatArray, targets: Targets) -> Predictor:
        return Predictor(targets, self.effects.relative(dispersion)[:, None])

    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Normal:
        return self.law_of(self.targets.take(areas), data, parameters)

    def law_of(self, targets: Targets, data: FloatArray, parameters: Parameters) -> Normal:
        predictor = self.predictor(parameters.dispersion, targets)
        scores, known = targets.scores_and_known(self.sample, data)
        mean = predictor.mean(scores, known, parameters.coefficients[:, None])
        return Normal(mean, predictor.variance * parameters.dispersion[:, -1:])

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        sample, variance = self.sample, parameters.dispersion[:, -1:]
        marginal = sample.score_covariance(self.effects.relative(parameters.dispersion))
        residuals = sample.between_residuals(data, parameters.coefficients)
        squares = stacks.dot(residuals, stacks.apply(stacks.inverse(marginal), residuals))
        squares += sample.within_squares(data, parameters.coefficients)
        logs = sample.sizes * np.log(2 * np.pi * variance) + stacks.log_determinant(marginal)
        return -0.5 * (logs + squares / variance)

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        sample, means = self.sample, self.sample.effect_means
        variance = stacks.dot(means @ self.effects.covariance(parameters.dispersion), means)
        variance += parameters.dispersion[:, -1:] * sample.direct_noise
        gaps = sample.direct_means(data) - parameters.coefficients @ sample.direct_design.T
        return gaps / np.sqrt(variance)

    def draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> tuple[FloatArray, FloatArray]:
        covariance = self.effects.covariance(parameters.dispersion)
        return self._simulator.draw(
            parameters.coefficients, covariance, parameters.dispersion[:, -1], rng, errors
        )

    def replicate(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> Iterator[Batch]:
        # With weights, ``target`` is given the weighted means alone, and not all the data.
        for batch in super().replicate(parameters, rng, errors):
            yield replace(batch, law=None) if isinstance(self.sample, WeightedSample) else batch

    def against(self, census: Any) -> Census:
        if self.survey is None:
            return super().against(census)
        if self._population is None:
            raise InputError(
                "A study against a census scores population means. Give the model the covariates' "
                "means too, with census= or population=."
            )
        frame, response = as_frame(census, "census"), split_formula(self.formula)[0]
        truth = AreaCensus.read(self.survey, frame, response, self.settings["area"], self.areas)
        try:
            matrix = self._terms.evaluate(frame)
        except InputError as error:
            raise InputError(f"In the census: {error}") from None
        return UnitCensus(truth, self.without_tables(), matrix)

    def without_tables(self) -> Self:
        bare = super().without_tables()
        for name in ("survey", "_terms"):
            vars(bare).pop(name, None)
        return bare

    def direct_estimates(self, data: FloatArray) -> FloatArray:
        return self.sample.direct_means(data) + self.sample.direct_design @ self.centre

    def with_direct(self, row: int, values: FloatArray) -> FloatArray:
        """Every response of the area moves by the same amount."""
        if not np.isfinite(values).all():
            raise InputError("A sample mean to hold fixed must be a finite number.")
        sample, shifts = self.sample, np.asarray(values) - self.direct[self.fitted[row]]
        moved = np.repeat(self.data[:, row], len(shifts), axis=0)
        scores, cross, squares, means = sample.unpack(moved)
        if sample.constant_squares[row]:
            constant = sample.sizes[row] * means - scores @ sample.constant_scores[row]
            squares += shifts * (2 * constant + shifts * sample.constant_squares[row])
            cross += np.outer(shifts, sample.constant_cross[row])
        scores += np.outer(shifts, sample.constant_scores[row])
        moved[:, sample.mean_places] += shifts[:, None]
        return moved

    def spread(self, parameters: Parameters) -> FloatArray:
        relative = self.effects.relative(parameters.dispersion)
        return np.trace(relative, axis1=1, axis2=2) / self.effects.count

    def with_spread(self, parameters: Parameters, spread: FloatArray) -> Parameters:
        current = self.spread(parameters)[:, None, None]
        shape = self.effects.relative(parameters.dispersion) / np.where(current > 0, current, 1)
        shape = np.where(current > 0, shape, np.eye(self.effects.count))
        return self._with_relative(parameters, shape * np.reshape(spread, (-1, 1, 1)))

    def interior(self, parameters: Parameters) -> Parameters:
        """Each direction in which the effects vary little or not at all gets a modest variance."""
        relative = self.effects.relative(parameters.dispersion)
        raised = stacks.with_eigenvalues_at_least(relative, self.balanced_spread / 4)
        return self._with_relative(parameters, raised)

    def _with_relative(self, parameters: Parameters, relative: FloatArray) -> Parameters:
        dispersion = self.effects.dispersion(relative, parameters.dispersion[:, -1])
        return Parameters(parameters.coefficients, dispersion)

    @property
    def balanced_spread(self) -> float:
        strengths = self.sample.strengths
        return float(1 / np.median(strengths[strengths > 0]))

    @property
    def ample_spread(self) -> float:
        """The spread at which one effect would explain all the variation in the scores."""
        scores = self.sample.unpack(self.data)[0]
        ratio = (scores**2).sum() / self.sample.strengths.sum() / self.within_variance
        return max(float(ratio), self.balanced_spread)

    def user_coefficients(self, working: FloatArray) -> FloatArray:
        return super().user_coefficients(working + self.centre)

    def working_coefficients(self, user: FloatArray) -> FloatArray:
        return super().working_coefficients(user) - self.centre

    @property
    def density_of(self) -> str:
        return "unit records"

    @property
    def observations(self) -> int:
        return self.sample.units

    def describe(self) -> str:
        return f"{self.observations:,} units; {super().describe()}"


def _setting(value: Any) -> Any:
    return int(value) if isinstance(value, np.integer) else value


def _describe_weights(survey: Survey, clustered: bool) -> str:
    if clustered:
        return "The coefficients and the effects use the weights, and the three variances do not."
    clusters = " The errors allow for no likeness within a PSU: cluster=True adds that."
    return (
        "The estimates are pseudo-EBLUPs (You and Rao 2002): area means and coefficients use the "
        f"weights, and the two variances do not.{clusters * bool(survey.columns.psu)}"
    )


def _describe_target(known: Population | None) -> str:
    if known is None:
        return (
            "No population table was given, so the target is each area's model mean at the sample "
            "means of its covariates. Pass population= or census= to estimate population means."
        )
    if known.sizes is None:
        return (
            "The target is each area's model mean, at the covariate means of the population "
            "table. Pass population_size= for the finite-population mean."
        )
    return (
        "The target is each area's finite-population mean, with sizes and covariate means from "
        f"the {known.source} table."
    )
