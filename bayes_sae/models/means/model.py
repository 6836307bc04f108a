"""The mean or share of each finite area, from a survey's records."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, frozen
from bayes_sae.core.display import number
from bayes_sae.core.errors import InputError, name_areas
from bayes_sae.formulas.design import Design
from bayes_sae.models.base import ALL, Batch, Census, Model, Parameters
from bayes_sae.models.laws import Law
from bayes_sae.models.means import SURVEY_MEANS, pooling
from bayes_sae.models.means.members import GammaMember, Member, Update
from bayes_sae.models.noise import NORMAL, Errors
from bayes_sae.models.records import SurveyRecords
from bayes_sae.surveys.areas import AreaSurvey
from bayes_sae.surveys.census import CensusTruth
from bayes_sae.surveys.direct import Direct
from bayes_sae.surveys.stages import add_up
from bayes_sae.surveys.survey import Survey

#: The sampled areas needed beyond one for each coefficient.
_SPARE_AREAS = 4


class SurveyMeans(Model):
    """Each area's own mean or share, over its finite population, with error bars that hold on
    skewed outcomes and in small areas.

    Args:
        formula: The outcome and the covariates, such as ``"income ~ age"``. An outcome that is
            always 0 or 1 is a share.
        survey: A ``Survey``.
        area: The column of area labels.
        census: One row a population unit. Each term is averaged over an area's units.
        population: In place of a census: one row an area, with the covariates.
        population_size: The column of ``population`` that counts each area's units.

    Attributes:
        member: The laws of the targets and of their direct estimates. In the model of a batch of
            samples from a census it has a row for each, as has ``sampled``.
        dispersion: The pooled variance of one PSU, over the variance function.
    """

    description = SURVEY_MEANS
    parameter_names = ("area_variance",)
    spread_name = "area variance"
    size_name = "sample size"
    totals_from_records = True

    def __init__(
        self,
        formula: str,
        survey: Survey,
        *,
        area: str,
        census: Any = None,
        population: Any = None,
        population_size: str | None = None,
    ) -> None:
        _check_sources(survey, census, population_size)
        tables = {"census": census, "population": population, "population_size": population_size}
        self._reduced = reduced = AreaSurvey(formula, survey, area, **tables)
        assert reduced.sizes is not None
        self.formula, self.target_name, self.areas = formula, reduced.response_name, reduced.areas
        self.tables, self.share, self.unit_totals = reduced.tables, reduced.share, reduced.sizes
        self.settings = {"area": area, "survey": survey.settings}
        if population_size is not None:
            self.settings = {**self.settings, "population_size": population_size}
        self.records = SurveyRecords.of(reduced)
        self._corrected = bool(survey.columns.fpc)

        direct, kept = reduced.direct, (survey.weights > 0) & ~np.isnan(reduced.values)
        values, codes = reduced.values[kept], reduced.codes[kept]
        self.sampled, self.fitted = frozen(direct.n > 0), frozen(np.flatnonzero(direct.n))
        self._check_sample(values, len(reduced.names))
        self.design = Design(reduced.matrix, reduced.names, self.sampled)
        self._constant = self.design.basis[self.fitted].sum(axis=0)
        shape = pooling.Shape.of(values, survey.weights[kept], np.zeros(len(values), dtype=np.intp))
        plain = add_up(codes, values, len(self.areas)) / np.maximum(direct.n, 1)
        dispersion, estimates = self._settle(direct.reshape(1, -1), shape, plain)
        if np.isnan(dispersion).any():
            raise InputError(
                f"No area shows how {self.target_name!r} varies from one PSU to the next, so its "
                "sampling variance is not known. Some areas need two or more PSUs whose values "
                "differ: use larger areas, or a unit-level model."
            )
        self.dispersion = float(dispersion[0, 0])
        self.data, self.sizes = frozen(estimates[:, self.fitted]), direct.n[self.fitted]
        self.direct = frozen(np.where(self.sampled, estimates[0], np.nan))
        self.direct_variance = np.full(len(self.areas), np.nan)
        self.direct_variance[self.fitted] = self.direct_variances(self.data)[0]
        self.design_variance = frozen(direct.variance)
        self.bounds = (0.0, 1.0) if self.share else Model.bounds
        self.discrete = self.share
        typical = self.member
        noise = (1 / np.where(self.sampled, typical.size, 1) + typical.finite) / typical.factor
        self._balanced = float(np.median(noise[0, self.fitted]))
        self._typical = replace(typical.take(areas=slice(1)), units=np.median([reduced.sizes], 1))
        self.notes = (*reduced.notes, *self._remarks())

    def _check_sample(self, values: FloatArray, coefficients: int) -> None:
        if np.ptp(values) == 0:
            raise InputError(
                f"{self.target_name!r} is {number(values[0])} in every record, so the sample says "
                "nothing of how it varies. Check the outcome, and any subgroup."
            )
        if len(self.fitted) < coefficients + _SPARE_AREAS:
            raise InputError(
                f"There are too few areas: {len(self.fitted)} have a record of "
                f"{self.target_name!r}, but the area variance and {coefficients} coefficient(s) "
                f"need at least {coefficients + _SPARE_AREAS}. Use a formula with fewer terms, or "
                "Survey.direct for direct estimates."
            )

    def _settle(
        self, direct: Direct, shape: pooling.Shape, plain: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Set ``member`` from a batch of samples; return their dispersions and their estimates.

        An area that is sampled in full has its ``plain`` mean, whatever the weights.
        """
        assert self.unit_totals is not None
        dispersion = pooling.dispersion(direct, shape, share=self.share, corrected=self._corrected)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.member: Member = pooling.member(
                direct, self.unit_totals, shape, dispersion, share=self.share
            )
        estimates = np.where(self.member.enumerated, plain, direct.estimate)
        return dispersion, np.where(direct.n > 0, estimates, shape.mean)

    def _remarks(self) -> list[str]:
        member, kind = self.member, "share" if self.share else "mean"
        text = f"The target is each area's own {kind}, over all its units. Variances follow "
        if isinstance(member, GammaMember):
            text += (
                f"the squared distance from {number(member.origin[0, 0])}, which matches the "
                "sample's skewness"
            )
        else:
            text += "p(1 − p), and the coefficients are on the logit scale"
        remarks = [f"{text}; the dispersion pooled over areas is {number(self.dispersion)}."]
        if member.enumerated.any():
            whole = name_areas(self.areas[member.enumerated[0]])
            remarks.append(f"Sampled in full, so given with an error of 0: {whole}.")
        return remarks

    def on_samples(self, direct: Direct, shape: pooling.Shape, truth: FloatArray) -> Self:
        """The model of a batch of other samples, in which an enumerated area has its ``truth``."""
        other = copy.copy(self)
        other.data = other._settle(direct, shape, truth)[1]
        other.sampled, other.fitted = direct.n > 0, np.arange(len(self.areas))
        return other

    def take(self, rows: slice | IntArray | BoolArray) -> Self:
        if len(self.member.size) == 1:
            return self
        other = copy.copy(self)
        other.member, other.data, other.sampled = (
            self.member.take(rows),
            self.data[rows],
            self.sampled[rows],
        )
        return other

    def without_tables(self) -> Self:
        bare = super().without_tables()
        del bare._reduced
        return bare

    def with_terms_of(self, other: Self) -> Self:
        variant = copy.copy(self)
        variant.design, variant._constant = other.design, other._constant
        return variant

    def against(self, census: Any) -> Census:
        return _Census(self._reduced.against(census), self.without_tables())

    @property
    def coefficient_unit(self) -> FloatArray:
        """The working coefficient that moves a typical area's predictor by a unit: (R or 1, 1)."""
        return self.member.unit * np.sqrt(len(self.sizes))

    @property
    def coefficient_prior(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the standard deviation of each working coefficient: (R or 1, p or 1).

        The prior is too wide to matter, unless a covariate separates a share's cases.
        """
        return self.member.centre * self._constant, self.member.prior_scale * self.coefficient_unit

    def responses(self, data: FloatArray) -> FloatArray:
        """The data laid out over all areas, with the overall mean where unsampled: (R, M)."""
        if len(self.fitted) == len(self.areas):
            return data
        laid_out = np.full((len(data), len(self.areas)), self.member.overall)
        laid_out[:, self.fitted] = data
        return laid_out

    def predictors(self, parameters: Parameters, areas: slice = ALL) -> FloatArray:
        return parameters.coefficients @ self.design.basis[areas].T

    def update(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Update:
        return self.member.take(areas=areas).update(
            self.responses(data)[:, areas],
            self.predictors(parameters, areas),
            parameters.dispersion,
        )

    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Law:
        found = self.update(data, parameters, areas)
        return self.member.take(areas=areas).mixture(found.weights, found.means, found.variances)

    def law_with(self, mean: FloatArray, variance: FloatArray) -> Law:
        member = self._typical
        if isinstance(member, GammaMember):  # a mean may have been moved past the origin
            reach = (member.overall - member.origin)[0]
            origin = mean - reach * np.maximum((mean - member.origin[0]) / reach, member.floor)
            return replace(member, origin=origin).law(mean, variance)
        if np.shape(mean)[-1:] == (len(self.areas),):
            member = replace(member, units=self.member.units[0])
        return member.law(mean, variance)

    def mean_target_variance(self, parameters: Parameters) -> FloatArray:
        member, predictors = self.member, self.predictors(parameters)
        values, widths = member.outcomes(predictors, parameters.dispersion)
        found = member.update(values, predictors, parameters.dispersion)
        between = (found.probabilities(widths) * found.between_variance()).sum(axis=0)
        return member.within_variance(predictors, parameters.dispersion) + between

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        return self.update(data, parameters).log_density[:, self.fitted]

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        member, predictors = self.member, self.predictors(parameters)
        scale = np.sqrt(member.direct_variance(predictors, parameters.dispersion))
        return ((self.responses(data) - member.mean(predictors)) / scale)[:, self.fitted]

    def draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> tuple[FloatArray, FloatArray]:
        if not errors.normal:
            raise InputError(
                "errors= replaces normal errors, which a Survey means model does not have. Leave "
                "it out, or test the model against a census with census=."
            )
        direct, targets = self.member.draw(self.predictors(parameters), parameters.dispersion, rng)
        return direct[:, self.fitted], targets

    def direct_estimates(self, data: FloatArray) -> FloatArray:
        return data

    def direct_variances(self, data: FloatArray) -> FloatArray:
        """The pooled variances, at each estimate moved by one record towards the overall mean."""
        member = self.member
        size = np.where(member.size > 0, member.size, np.inf)
        centre = self.responses(data) + (member.overall - self.responses(data)) / (1 + size)
        return (member.variance(centre) / size * ~member.enumerated)[:, self.fitted]

    def with_direct(self, row: int, values: FloatArray) -> FloatArray:
        member, (low, high) = self.member, self.bounds
        possible, limit = (values >= low) & (values <= high), "from 0 to 1"
        if isinstance(member, GammaMember):
            origin, overall = member.origin[0, 0], member.overall[0, 0]
            possible = (values - origin) * (overall - origin) > 0
            limit = f"{'above' if overall > origin else 'below'} {number(origin)}"
        if not possible.all():
            label = name_areas(self.areas[self.fitted[[row]]])
            raise InputError(f"The direct estimate of {label} must be {limit}. Choose another.")
        return values

    @property
    def density_of(self) -> str:
        return "effective counts in finite areas" if self.share else super().density_of

    @property
    def balanced_spread(self) -> float:
        return self._balanced


def _check_sources(survey: Any, census: Any, population_size: Any) -> None:
    if not isinstance(survey, Survey):
        raise InputError(
            "SurveyMeans needs a survey's records, as a bayes_sae.Survey (--weights): its error "
            "bars rest on their skewness and range, which a table of estimates does not show. For "
            "a published table, use FayHerriot with sample_size=."
        )
    if census is None and population_size is None:
        raise InputError(
            "SurveyMeans needs each area's number of units. Give census= (one row a unit), or "
            "population= (one row an area) with population_size=."
        )


@dataclass(frozen=True)
class _Census(CensusTruth):
    """The census's true area means, and batches whose model has one row for each sample."""

    model: SurveyMeans

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Batch]:
        census, fewest = self.census, len(self.model.design.names) + _SPARE_AREAS
        for samples in census.sampler.draw(count, rng):
            direct = samples.estimate(census.values, census.codes, len(self.targets))
            inside = census.codes[samples.rows] >= 0
            values, weights = census.values[samples.rows[inside]], samples.weights[inside]
            shape = pooling.Shape.of(values, weights, samples.owners[inside])
            model = self.model.on_samples(direct, shape, self.targets)
            kept = (model.sampled.sum(axis=1) >= fewest) & ~np.isnan(model.member.finite[:, 0])
            if kept.any():
                model = model.take(kept)
                targets = np.tile(self.targets, (kept.sum(), 1))
                yield Batch(model, model.data, targets, ~model.sampled)
