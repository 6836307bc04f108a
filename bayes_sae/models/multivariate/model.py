"""The area-level model of several responses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, frozen
from bayes_sae.core.errors import InputError, listing, name_areas
from bayes_sae.core.options import check_positive
from bayes_sae.formulas.design import Design
from bayes_sae.models.base import Census, Parameters
from bayes_sae.models.fay_herriot import inputs as single
from bayes_sae.models.fay_herriot.variances import Variances
from bayes_sae.models.multivariate import MULTIVARIATE, inputs
from bayes_sae.models.multivariate.base import BlockCensus, BlockModel, Structure
from bayes_sae.models.multivariate.blocks import Blocks, diagonal
from bayes_sae.models.records import SurveyRecords
from bayes_sae.surveys.areas import AreaSurvey
from bayes_sae.surveys.census import read_truth
from bayes_sae.surveys.direct import Direct
from bayes_sae.surveys.published import ErrorColumns
from bayes_sae.surveys.sampling import CensusSampler
from bayes_sae.surveys.stages import add_up
from bayes_sae.surveys.survey import Survey
from bayes_sae.tables.frames import as_frame

_MOST_RESPONSES = 5
#: A fully counted area gets this share of the median sampling variance, which keeps V invertible.
_COUNTED = 1e-8


class MultivariateFayHerriot(BlockModel):
    """Two to five responses, whose area effects and whose sampling errors are correlated.

    Results are indexed by (area, response). An area that lacks a response borrows from its others.
    The parameters are ``area_variance_1``, ``area_variance_2``, ``correlation_12`` and so on.

    Args:
        formula: One formula for each response, in a list or with semicolons between.
        data: One row an area; or a ``Survey``, whose design gives the sampling covariances.
        area: The column of labels; by default the table's index.
        variance: Each response's column of sampling variances.
        se: Or of standard errors.
        covariance: The columns of sampling covariances, in the order 12, 13, 23.

    The other keywords are for a survey, as in ``FayHerriot``.
    """

    description = MULTIVARIATE
    independent_areas = False

    def __init__(
        self,
        formula: str | list[str],
        data: Any,
        *,
        area: str | None = None,
        variance: str | list[str] | None = None,
        se: str | list[str] | None = None,
        covariance: str | list[str] | None = None,
        smoothing: str | None = None,
        population: Any = None,
        census: Any = None,
        population_size: str | None = None,
    ) -> None:
        formulas = inputs.listed(formula, ";", None, "Give a list of formulas.")
        if not 2 <= (count := len(formulas)) <= _MOST_RESPONSES:
            raise InputError(
                f"This model takes 2 to {_MOST_RESPONSES} formulas, as a list or with semicolons "
                f"between ('y1 ~ x; y2 ~ x'), and got {count}. For one response use FayHerriot."
            )
        columns: dict[str, Any] = {"variance": variance, "se": se, "covariance": covariance}
        for name, given in columns.items():
            wanted = count * (count - 1) // 2 if name == "covariance" else count
            cure = f"With {count} responses, {name}= (--{name}) names {wanted} column(s)."
            columns[name] = None if given is None else inputs.listed(given, ",", wanted, cure)

        options = single.Options(None, False, smoothing, None)
        self._surveys: list[AreaSurvey] = []
        self._sources: list[single.Source] = []
        for place, own in enumerate(formulas):
            errors = ErrorColumns(
                *(columns[name] and columns[name][place] for name in ("variance", "se"))
            )
            tables = (population, census, population_size)
            if reduced := single.reduce_survey(own, data, area, errors, None, *tables):
                self._surveys.append(reduced)
                self._sources.append(single.from_survey(reduced, options))
            else:
                table = (own, data, area, errors, None, population_size, options)
                self._sources.append(single.from_table(*table))
        self.formula = "; ".join(formulas)
        self._build(data, columns["covariance"])
        further = {"smoothing": smoothing, "population_size": population_size}
        self.settings = {"area": area, **columns, **further}
        if self._surveys:
            self.settings |= {"survey": data.settings}
            self.tables = self._surveys[0].tables

    def _build(self, data: Any, covariance: list[str] | None) -> None:
        sources, areas = self._sources, self._sources[0].areas
        self.responses = names = [source.response_name for source in sources]
        if len(set(names)) < len(names):
            raise InputError(f"Each formula needs its own response, but they are {listing(names)}.")
        self.areas = pd.MultiIndex.from_product([areas, names], names=["area", "response"])
        self.target_name = ", ".join(names)
        self.structure, self.targets_each = Structure(len(names)), len(names)
        self.variance_names = [f"area variance of {name}" for name in names]
        self.spread_name = self.variance_names[0]
        self.parameter_names = (  # type: ignore[misc]
            *(f"area_variance_{place + 1}" for place in range(len(names))),
            *(f"correlation_{i + 1}{j + 1}" for i, j in zip(*self.structure.pairs, strict=True)),
        )

        self._variances = [single.settle_variances(source) for source in sources]
        directs, used = [source.direct for source in sources], self._used(self._variances)
        self.design = inputs.StackedDesign(list(map(_design, sources, used.T)), names)
        if not self._surveys:
            correlations = inputs.stated_correlations(as_frame(data), covariance, used, areas)
        elif covariance is not None:
            raise InputError("A Survey gives its own covariances. Leave out covariance=.")
        else:
            values = np.column_stack([reduced.values for reduced in self._surveys])
            correlations = self._correlations(data, values, self._surveys[0].codes, directs)
            if (wrong := inputs.singular(correlations, used > 0)).any():
                raise InputError(
                    f"The sampling covariances of {name_areas(areas[wrong])} are not positive "
                    "definite. If one response follows from the others, as when shares add up to "
                    "1, leave it out; and leave out smoothing='none'."
                )
        self._observe(*self._blocks(directs, self._variances, correlations))
        self._require_overlap()
        raw = np.column_stack([source.design_variance for source in sources])
        self.design_variance = frozen(raw.ravel())
        wholes = {source.rule.whole for source in sources}
        if wholes == {1.0}:
            self.bounds = (0.0, 1.0)
        self.notes = self._notes()
        if len(wholes) > 1:
            self.notes += ("Beside a mean, a share's interval is not cut at 0 and 1.",)

    def _used(self, variances: Sequence[Variances]) -> FloatArray:
        """The sampling variances, (a, k): NaN where there is no estimate to fit."""
        return np.column_stack(
            [
                np.where(source.rule.enumerated, _COUNTED * np.nanmedian(first.used), own.used)
                for source, first, own in zip(
                    self._sources, self._variances, variances, strict=True
                )
            ]
        )

    def _correlations(
        self, survey: Survey, values: FloatArray, codes: IntArray, directs: Sequence[Direct]
    ) -> FloatArray:
        raw = inputs.design_correlations(survey, values, codes, directs)
        return inputs.moderate(raw, directs, [source.rule.smoothing for source in self._sources])

    def _blocks(
        self, directs: Sequence[Direct], variances: Sequence[Variances], correlations: FloatArray
    ) -> tuple[Blocks, FloatArray]:
        estimates, used = np.column_stack([one.estimate for one in directs]), self._used(variances)
        observed = ~np.isnan(estimates + used)
        blocks = Blocks(
            self.design.basis.reshape(*used.shape, -1),
            inputs.scaled(correlations, np.where(observed, used, 0)),
            observed,
            np.column_stack([own.finite for own in variances]),
        )
        return blocks, estimates

    def _require_overlap(self) -> None:
        observed = self.blocks.observed
        for i, j in zip(*self.structure.pairs, strict=True):
            if (both := (observed[:, i] & observed[:, j]).sum()) < 3:
                raise InputError(
                    f"Only {both} area(s) have estimates of both {self.responses[i]!r} and "
                    f"{self.responses[j]!r}, too few to tell their correlation. Fit each with "
                    "FayHerriot."
                )

    def _notes(self) -> tuple[str, ...]:
        numbered = ", ".join(f"{place} is {name}" for place, name in enumerate(self.responses, 1))
        notes = [f"In the parameters' names, {numbered}."]
        notes += [note for source in self._sources for note in source.notes]
        if not self._surveys:
            notes.append("The sampling variances and covariances were taken as known.")
            return tuple(dict.fromkeys(notes))
        for name, source, own in zip(self.responses, self._sources, self._variances, strict=True):
            text = single.describe_variances(source.rule, own)
            notes.append(f"For {name}: {text[0].lower()}{text[1:]}")
        notes.append("The sampling correlations come from the design, and are treated alike.")
        return tuple(dict.fromkeys(notes))

    @property
    def sampling_covariances(self) -> pd.DataFrame:
        """Those that the fit uses: a row for each (area, response), a column for each response."""
        rows = self.blocks.sampling.reshape(len(self.areas), -1)
        return pd.DataFrame(rows, self.areas, self.responses, copy=True)

    def direct_by(self, codes: IntArray, count: int) -> tuple[FloatArray, ...] | None:
        by_response = codes.reshape(-1, self.targets_each).T
        members = np.array([np.isin(np.arange(count), own) for own in by_response])
        if not self._surveys or (members.sum(axis=0) > 1).any():
            return None
        found = [
            SurveyRecords.of(reduced).direct(own, count)
            for reduced, own in zip(self._surveys, by_response, strict=True)
        ]
        table = np.array([(own.n, own.estimate, own.variance) for own in found])
        return tuple(table[members.argmax(axis=0), :, np.arange(count)].T)

    def split(self, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        return parameters.dispersion, parameters.coefficients

    def join(self, values: FloatArray, linear: FloatArray) -> Parameters:
        return Parameters(linear, values)

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """An area's log density is shared equally among its estimates."""
        (given, means), owners = self.at(parameters), self.fitted // self.targets_each
        densities = given.log_densities(self.lay_out(data) - means)
        return densities[:, owners] / np.bincount(owners)[owners]

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        given, means = self.at(parameters)
        variances = diagonal(given.effects + self.blocks.sampling)
        return (data - self._fitted(means)) / np.sqrt(self._fitted(variances))

    def interior(self, parameters: Parameters) -> Parameters:
        variances, correlations = np.split(parameters.dispersion, [self.targets_each], axis=1)
        raised = np.maximum(variances, self.balanced_variances / 4)
        return Parameters(parameters.coefficients, np.hstack([raised, 0.8 * correlations]))

    def read_dispersion(self, named: Mapping[str, Any]) -> FloatArray:
        names, count = self.parameter_names, self.targets_each
        values = [check_positive(named[name], name, zero=True) for name in names[:count]]
        correlations = [named[name] for name in names[count:]]
        if all(isinstance(value, Real) and abs(float(value)) <= 1 for value in correlations):
            matrix = self.structure.covariance(np.array([[1.0] * count + correlations]))
            if np.linalg.eigvalsh(matrix).min() > -1e-8:
                return np.array(values + correlations, dtype=float)
        raise InputError(
            f"{listing(names[count:])} must lie from -1 to 1, and be possible together."
        )

    def redraw_sampling(
        self, count: int, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray] | None:
        if any(own.law is None or own.law.failed for own in self._variances):
            return None
        pairs = [
            source.rule.redraw(own, source.direct, count, rng)
            for source, own in zip(self._sources, self._variances, strict=True)
        ]
        true, estimated = (np.stack([pair[i].used for pair in pairs], axis=2) for i in (0, 1))
        return true, estimated

    def against(self, census: Any) -> Census:
        if not self._surveys:
            return super().against(census)
        frame, first = as_frame(census, "census"), self._surveys[0]
        read = [read_truth(frame, one.response, one.area, one.areas) for one in self._surveys]
        codes, values = read[0][0], np.column_stack([own for _, own in read])
        inside, count = codes >= 0, len(first.areas)
        totals = np.column_stack([add_up(codes[inside], own[inside], count) for own in values.T])
        targets = totals / add_up(codes[inside], None, count)[:, None]
        sampler = CensusSampler(first.survey, frame)
        sizes = sampler.expected_sizes(codes, count).repeat(self.targets_each)
        samples = _Samples(self.without_tables(), sampler, codes, values)
        return BlockCensus(targets.ravel(), sizes, sampler.description, samples)

    def on_sample(self, survey: Survey, values: FloatArray, codes: IntArray) -> Self | None:
        """The model of another sample's records; None if its covariances are singular."""
        directs = [survey.estimate(own, codes, len(self.blocks.design)) for own in values.T]
        variances = [one.rule.apply(own) for one, own in zip(self._sources, directs, strict=True)]
        correlations = self._correlations(survey, values, codes, directs)
        blocks, estimates = self._blocks(directs, variances, correlations)
        if inputs.singular(correlations, blocks.observed).any():
            return None
        return self.observing(blocks, estimates)

    def without_tables(self) -> Self:
        bare = super().without_tables()
        bare._surveys = []
        return bare

    def describe(self) -> str:
        unsampled, count = int((~self.sampled).sum()), len(self.design.names)
        extra = f", of which {unsampled:,} with no direct estimate" if unsampled else ""
        return (
            f"{len(self.blocks.design):,} areas and {self.targets_each} responses: "
            f"{len(self.areas):,} targets{extra}; {count} coefficients."
        )


def _design(source: single.Source, variances: FloatArray) -> Design:
    fitted = ~np.isnan(variances)
    if fitted.sum() < len(source.names) + 2:
        raise InputError(
            f"There are too few areas: {fitted.sum()} with a direct estimate in "
            f"{source.response_name!r}, which needs at least {len(source.names) + 2}. Add areas, "
            "or use a formula with fewer terms."
        )
    noisy = fitted & ~source.rule.enumerated
    single.check_magnitudes(source.direct.estimate[noisy], variances[noisy], source.areas[noisy])
    return Design(source.matrix, source.names, fitted)


@dataclass(frozen=True)
class _Samples:
    model: MultivariateFayHerriot
    sampler: CensusSampler
    codes: IntArray
    values: FloatArray

    def __call__(
        self, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[BlockModel, BoolArray]]:
        areas, responses = self.model.blocks.finite.shape
        for rows, survey in self.sampler.surveys(count, rng):
            if model := self.model.on_sample(survey, self.values[rows], self.codes[rows]):
                yield model, ~np.isin(np.arange(areas), self.codes[rows]).repeat(responses)
