"""The count models' data, likelihood, targets and simulation."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, blocks, frozen
from bayes_sae.core.errors import InputError, choose
from bayes_sae.formulas.design import Design
from bayes_sae.formulas.formula import Formula
from bayes_sae.models.base import ALL, Census, Model, Parameters
from bayes_sae.models.counts import BINOMIAL_BETA, POISSON_GAMMA, checks, margins
from bayes_sae.models.counts.censoring import SUPPRESSED, censor
from bayes_sae.models.counts.census import CountCensus
from bayes_sae.models.counts.margins import Local, Margin
from bayes_sae.models.counts.suppression import Gaps, read_range
from bayes_sae.models.laws import Law
from bayes_sae.models.noise import NORMAL, Errors
from bayes_sae.models.records import SurveyRecords
from bayes_sae.surveys.areas import AreaSurvey
from bayes_sae.surveys.effective import effective_counts
from bayes_sae.surveys.survey import Survey
from bayes_sae.tables.frames import as_frame, find_column, numbers
from bayes_sae.tables.labels import area_labels

_VARIANCE_FUNCTIONS = {"linear": margins.Poisson, "quadratic": margins.ClaytonKaldor}


class CountModel(Model):
    """What the count models share. A data set is the fitted areas' counts, (R, m),
    with ``SUPPRESSED`` for one that is only known to lie in the range ``suppressed``.

    Attributes:
        margin: The kind of count.
        area_sizes: Each area's exposure or trials, (M,); 0 where it is unsampled.
        sizes, fitted_basis: The sizes and the working design of the fitted areas.
        pooled_rate: The total count over the total size.
    """

    parameter_names = ("precision",)
    discrete = True
    spread_name = "reciprocal of the precision"
    #: Whether this is the model of one sample in a study, which needs less accuracy.
    redrawn = False
    _reduced: AreaSurvey | None = None

    def __init__(
        self,
        formula: str,
        data: Any,
        area: Any,
        keyword: str,
        size: Any,
        margin: Margin,
        suppressed: Any,
        population: Any,
        census: Any,
    ) -> None:
        self.suppressed = read_range(suppressed)
        if self.suppressed is not None:
            margin = censor(margin, *self.suppressed)
        self.formula, self.margin, self.size_name = formula, margin, keyword
        if isinstance(data, Survey):
            self._read_survey(data, area, size, population, census)
        elif population is not None or census is not None:
            raise InputError(
                "population= and census= go with a survey's records: pass a bayes_sae.Survey "
                "(--weights). A table of counts holds its own covariates."
            )
        elif size is None:
            raise InputError(f"A table of counts needs {keyword}= (--{keyword}). Name that column.")
        else:
            self._read_table(as_frame(data), area, size)
        columns = self._words
        self.target_name = f"{columns.count} per {columns.size}"
        self.settings = {
            keyword: None if size is None else columns.size,
            "area": None if area is None else str(area),
        }
        if self._reduced is not None:
            self.settings = {**self.settings, "survey": self._reduced.survey.settings}
        self.notes = (f"The target is each area's underlying {self.target_name}.", *self.notes)
        if self.suppressed is not None:
            self.settings = {**self.settings, "suppressed": list(self.suppressed)}
            self.notes += (
                "Counts from {} to {} are suppressed. ".format(*self.suppressed)
                + f"In the {(self.data == SUPPRESSED).sum():,} areas concerned, the fit, the "
                "estimates and their errors use the likelihood of that range, and there is no "
                "direct estimate.",
            )

    def _read_table(self, table: pd.DataFrame, area: Any, size: Any) -> None:
        gaps, keyword = Gaps(self.formula, table, self.suppressed), self.size_name
        frame = gaps.frame
        self.areas = area_labels(frame, area)
        terms = Formula(self.formula, frame, self.areas)
        size_name = str(find_column(frame, size, f"{keyword}="))
        self._words = columns = checks.Columns(terms.response_name, size_name, keyword)
        sizes = numbers(frame, size, f"{keyword}=", self.areas)
        hidden = gaps.settle(terms.response, sizes, self.areas, columns)
        counts, sizes, _ = checks.read_counts(
            np.where(hidden, 0, terms.response), sizes, self.areas, columns
        )
        counts[hidden] = SUPPRESSED
        self._build(counts, sizes, terms.matrix, terms.names)

    def _read_survey(
        self, survey: Survey, area: Any, size: Any, population: Any, census: Any
    ) -> None:
        if self.suppressed is not None:
            raise InputError("suppressed= is for published counts. A Survey holds the records.")
        self._reduced = reduced = AreaSurvey(
            self.formula, survey, area, population=population, census=census, exposure=size
        )
        size_name = "unit" if size is None else str(find_column(survey.data, size, "the size"))
        self._words = checks.Columns(reduced.response_name, size_name, self.size_name)
        found = effective_counts(reduced, binomial=self._words.binomial)
        self.design_variance = reduced.direct.variance
        self.areas, self.tables, self._matrix = reduced.areas, reduced.tables, reduced.matrix
        self.notes, self.records = (*reduced.notes, found.describe()), SurveyRecords.of(reduced)
        self._build(found.counts, found.sizes, reduced.matrix, reduced.names)

    def _build(
        self, counts: FloatArray, sizes: FloatArray, matrix: FloatArray, names: Sequence[str]
    ) -> None:
        """Take each area's count and size, which is 0 where it is unsampled."""
        margin, columns, sampled, hidden = self.margin, self._words, sizes > 0, counts == SUPPRESSED
        self.area_sizes, self.sampled = frozen(sizes), frozen(sampled)
        self.fitted = frozen(np.flatnonzero(sampled))
        self.design = Design(matrix, names, sampled)
        self.sizes = frozen(sizes[sampled])
        self.fitted_basis = frozen(np.asfortranarray(self.design.basis[sampled]))
        self.data = frozen(counts[sampled][None])
        if len(self.fitted) <= len(names):
            raise InputError(
                f"There are too few sampled areas: {len(self.fitted)}, where the coefficients and "
                f"the precision need at least {len(names) + 1}. Use fewer terms."
            )
        if self.undetermined(self.data)[0]:
            informative = margin.informative(counts, sizes)
            raise InputError(
                checks.explain_undetermined(
                    self.design, counts, sampled, informative, self.areas, columns
                )
            )

        self.pooled_rate = float(margin.filled(counts, sizes).sum() / sizes.sum())
        divisor = np.where(sampled & ~hidden, sizes, np.nan)
        self.direct = frozen(counts / divisor)
        self.direct_variance = frozen(
            self.direct * (1 + margin.polynomial[2] * self.direct) / divisor
        )

    def on_sample(self, counts: FloatArray, sizes: FloatArray) -> Self:
        """The model of another sample of a survey's areas."""
        other = copy.copy(self)
        other.redrawn = True
        for cached in ("_columns", "balanced_spread"):
            vars(other).pop(cached, None)
        other._build(counts, sizes, self._matrix, self.design.names)
        return other

    def against(self, census: Any) -> Census:
        if self._reduced is None:
            return super().against(census)
        return CountCensus(self._reduced.against(census), self.without_tables())

    def without_tables(self) -> Self:
        bare = super().without_tables()
        bare._reduced = None
        return bare

    def with_data(self, data: FloatArray) -> Self:
        other = super().with_data(data)
        other.direct[self.fitted[data[0] == SUPPRESSED]] = np.nan
        return other

    def local(self, parameters: Parameters, areas: slice = ALL) -> Local:
        """All areas, or a slice of them, at each row of parameters."""
        predictor = parameters.coefficients @ self.design.basis[areas].T
        return self.margin.local(self.area_sizes[areas], predictor, parameters.dispersion)

    def fitted_local(self, parameters: Parameters) -> Local:
        """The fitted areas at each row of parameters."""
        predictor = parameters.coefficients @ self.fitted_basis.T
        return self.margin.local(self.sizes, predictor, parameters.dispersion)

    def widen(self, values: FloatArray, areas: slice = ALL) -> FloatArray:
        """Values for the fitted areas, (..., m), laid over ``areas`` with 0 for the unsampled."""
        if len(self.fitted) == len(self.areas):
            return values[..., areas]
        return np.where(self.sampled[areas], values[..., self._columns[areas]], 0)

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.cumsum(self.sampled) - 1

    def undetermined(self, data: FloatArray, keep: FloatArray | None = None) -> BoolArray:
        """Data sets whose counts off the ends of their range do not span the design: (R,)."""
        informative = self.margin.informative(data, self.sizes)
        if keep is not None:
            informative = informative & (keep > 0)
        basis = self.fitted_basis
        result = np.zeros(len(informative), dtype=bool)
        doubtful = np.flatnonzero(~informative.all(axis=1))
        for block in blocks(len(doubtful), basis.size):
            rows = doubtful[block]
            sizes = np.linalg.eigvalsh((informative[rows, None] * basis.T) @ basis)
            result[rows] = sizes[:, 0] <= checks.RANK_TOLERANCE * sizes.sum(axis=1)
        return result

    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Law:
        return self.margin.target(self.widen(data, areas), self.local(parameters, areas))

    def mean_target_variance(self, parameters: Parameters) -> FloatArray:
        return self.margin.mean_target_variance(self.local(parameters))

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        varying = self.margin.log_density(data, self.fitted_local(parameters))
        return varying + self.margin.constant(data, self.sizes)

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        at = self.fitted_local(parameters)
        return (self.margin.expected(data, at) / self.sizes - at.mean) / np.sqrt(
            at.marginal_variance
        )

    def draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> tuple[FloatArray, FloatArray]:
        if not errors.normal:
            raise InputError(
                f"errors='{errors}' applies to the normal models only. A {self.title} model "
                "draws from its own distributions: leave errors= out."
            )
        at = self.local(parameters)
        variance = at.variance * at.spread / (1 - at.curvature * at.spread)
        targets = self.margin.law(at.mean, variance).draw(rng)
        counts = self.margin.draw(self.sizes, targets[:, self.fitted], rng)
        return self.margin.publish(counts), targets

    def direct_estimates(self, data: FloatArray) -> FloatArray:
        """Where a count is suppressed, the middle of its range stands in for it."""
        return self.margin.filled(data, self.sizes) / self.sizes

    def direct_variances(self, data: FloatArray) -> FloatArray:
        rates = self.direct_estimates(data)
        return rates * (1 + self.margin.polynomial[2] * rates) / self.sizes

    def with_direct(self, row: int, values: FloatArray) -> FloatArray:
        size = self.sizes[row : row + 1]
        values = np.asarray(values, dtype=float)
        wanted = np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1) * size
        counts = np.round(wanted).clip(0, self.margin.largest(size))
        # Six digits of a rate identify its count.
        wrong = np.abs(wanted - counts) > 1e-5 * counts
        if wrong.any():
            first = wrong.argmax()
            raise InputError(
                f"Area {str(self.areas[self.fitted[row]])!r} cannot have the direct estimate "
                f"{values[first]:g}: it must be a whole count divided by {size[0]:g}"
                f"{', from 0 to 1' * (self.bounds[1] == 1)}. "
                f"The nearest possible value is {counts[first] / size[0]:.10g}."
            )
        return self.margin.publish(np.abs(counts))

    def possible_directs(self, row: int, parameters: Parameters) -> FloatArray:
        values = super().possible_directs(row, parameters)
        return np.unique(np.round(values * self.sizes[row])) / self.sizes[row]

    def balancing_spread(self, size: float) -> float:
        """The spread at which an area of this size gives its own data half of the weight."""
        return 1 / (size * self.pooled_rate) if self.margin.proportional else 1 / size

    @cached_property
    def balanced_spread(self) -> float:
        return self.balancing_spread(float(np.median(self.sizes)))

    def name_dispersion(self, dispersion: FloatArray) -> dict[str, Any]:
        return {"precision": math.inf if dispersion[0] == 0 else 1 / float(dispersion[0])}

    def read_dispersion(self, named: Mapping[str, Any]) -> FloatArray:
        precision = named["precision"]
        if (
            isinstance(precision, bool)
            or not isinstance(precision, Real)
            or not float(precision) > 0
        ):
            raise InputError(
                f"'precision' must be a number above 0, or inf for areas that do not differ, "
                f"but is {precision!r}."
            )
        return np.array([1 / float(precision)])

    def dispersion_draws(self, dispersion: FloatArray) -> dict[str, FloatArray]:
        with np.errstate(divide="ignore"):
            return {"precision": 1 / dispersion[:, 0]}

    def law_with(self, mean: FloatArray, variance: FloatArray) -> Law:
        return self.margin.law(mean, variance)


class PoissonGamma(CountModel):
    """Cases that are Poisson given each area's rate, with gamma rates about a log-linear mean.

    Args:
        formula: Such as ``"cases ~ x"``. An area with no count is predicted as unsampled.
        data: A table with one row per area; or a ``Survey``, whose weighted rates become counts
            out of effective sizes. A record's size is then 1, unless a column is named for it.
        exposure: The column of person-time or population, which makes the target a rate, or of
            expected counts, which makes it a relative risk.
        area: The column of area labels; by default the table's index.
        variance_function: How the rates' variance follows their mean μ. ``"linear"`` is
            μ/precision (Sugasawa and Kubokawa); ``"quadratic"`` is μ²/precision (Clayton and
            Kaldor), the usual negative binomial regression.
        suppressed: The smallest and the largest value, such as ``(0, 9)``, of a count that is
            missing because it was too small to publish.
        population: For a survey: one row an area, with the covariates.
        census: For a survey: one row a population unit, in place of ``population``.
    """

    description = POISSON_GAMMA
    bounds = (0.0, np.inf)

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        exposure: Any = None,
        area: Any = None,
        variance_function: str = "linear",
        suppressed: tuple[int, int] | None = None,
        population: Any = None,
        census: Any = None,
    ) -> None:
        margin = choose(variance_function, _VARIANCE_FUNCTIONS, "variance_function")()
        super().__init__(
            formula, data, area, "exposure", exposure, margin, suppressed, population, census
        )
        self.variance_function = variance_function
        self.settings = {**self.settings, "variance_function": variance_function}
        power = "squared mean" if margin.proportional else "mean"
        self.notes += (
            f"The variance function is {variance_function}: a rate's variance is its {power} "
            "over the precision.",
        )


class BinomialBeta(CountModel):
    """Successes that are binomial given each area's proportion, with beta proportions about a
    logistic mean.

    Args:
        formula: Such as ``"successes ~ x"``. An area with no count is predicted as unsampled.
        data: A table with one row per area; or a ``Survey``, whose weighted rates become counts
            out of effective sizes. A record's size is then 1, unless a column is named for it.
        trials: The column of numbers of trials.
        area: The column of area labels; by default the table's index.
        suppressed: The smallest and the largest value, such as ``(0, 9)``, of a count that is
            missing because it was too small to publish.
        population: For a survey: one row an area, with the covariates.
        census: For a survey: one row a population unit, in place of ``population``.
    """

    description = BINOMIAL_BETA
    bounds = (0.0, 1.0)

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        trials: Any = None,
        area: Any = None,
        suppressed: tuple[int, int] | None = None,
        population: Any = None,
        census: Any = None,
    ) -> None:
        super().__init__(
            formula,
            data,
            area,
            "trials",
            trials,
            margins.Binomial(),
            suppressed,
            population,
            census,
        )
