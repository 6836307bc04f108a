"""The area-level model of Fay and Herriot (1979)."""

import copy
import functools
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, frozen
from bayes_sae.core.errors import InputError, choose, name_areas
from bayes_sae.formulas.design import Design
from bayes_sae.models.base import ALL, Batch, Census, Model, Parameters
from bayes_sae.models.exhibits import Exhibit
from bayes_sae.models.fay_herriot import FAY_HERRIOT, inputs
from bayes_sae.models.fay_herriot.census import FayHerriotCensus
from bayes_sae.models.fay_herriot.regression import AreaRegression
from bayes_sae.models.fay_herriot.transforms import TRANSFORMS, BackTransformed, Transform
from bayes_sae.models.fay_herriot.variances import Variances
from bayes_sae.models.laws import Law, Normal
from bayes_sae.models.noise import NORMAL, Errors
from bayes_sae.models.records import SurveyRecords
from bayes_sae.surveys.direct import Direct
from bayes_sae.surveys.published import ErrorColumns

_MOST_PLOTTED = 400
#: A log or a logit this far out stands for an infinite one.
_FAR = 100.0


class FayHerriot(Model):
    """Each area's direct estimate is its target plus a sampling error, and the targets scatter
    about a regression.

    Args:
        formula: The direct estimate and the covariates, such as ``"y ~ x + C(region)"``.
        data: One row per area, where a row with no direct estimate is predicted as unsampled; or
            a ``Survey``, whose weighted means by area are the direct estimates.
        variance: The column of sampling variances. A table needs this, ``se``, ``margin``, or
            ``lower`` and ``upper``; or, for shares, ``sample_size`` alone.
        se: The column of standard errors.
        area: The column of labels; by default the table's index.
        transform: ``"log"``, ``"logit"`` or ``"arcsine"``: the scale on which the model is linear.
            Input and results stay on the original scale.
        enumerated: Accept a variance of 0 as a fully counted area. It keeps its direct estimate,
            with an error of 0, and takes no part in the fit.
        margin: The column of margins of error.
        lower: The column of lower confidence limits.
        upper: The column of upper ones.
        margin_level: Their confidence level, unless a column's name shows it.
        sample_size: The column of sample sizes: effective ones, or numbers of clusters, if known.
        smoothing: ``"moderated"`` averages each variance with a curve fitted to all areas,
            ``"smoothed"`` uses the curve alone, and ``"none"`` takes the raw ones as known. Where
            sample sizes are known, means are moderated and shares smoothed by default.
        share: Whether the estimates are shares or percentages. By default the data decide.
        population: For a survey: one row an area, with the covariates.
        census: For a survey: one row a population unit. Each term is averaged over an area's units.
        population_size: The column, of ``population`` or of the table, that counts each area's
            units. It makes a share that of the finite population, as ``census`` does.
        covariate_variance: For covariates that are themselves estimates, the column of each one's
            variance, as in ``{"x": "x_variance"}``. The estimator is then ``"ybarra-lohr"``.

    Attributes:
        direct_variance: The sampling variances that the fit uses.
        precision: Their reciprocals on the working scale; 0 for an area that is not fitted.
        finite_variance: What a finite population adds to each area's variance, on that scale.

    The model of a study's batch has one row of these for each data set, (R, M); that of a batch of
    samples from a census also of ``sampled`` and ``direct``.
    """

    description = FAY_HERRIOT
    parameter_names = ("area_variance",)
    spread_name = "area variance"
    size_name, size_is_variance = "sampling variance", True

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        variance: str | None = None,
        se: str | None = None,
        area: str | None = None,
        transform: str | None = None,
        enumerated: bool = False,
        margin: str | None = None,
        lower: str | None = None,
        upper: str | None = None,
        margin_level: float | None = None,
        sample_size: str | None = None,
        smoothing: str | None = None,
        share: bool | None = None,
        population: Any = None,
        census: Any = None,
        population_size: str | None = None,
        covariate_variance: Mapping[str, str] | None = None,
    ) -> None:
        self.transform: Transform | None = (
            None if transform is None else choose(transform, TRANSFORMS, "transform")
        )
        errors = ErrorColumns(variance, se, margin, lower, upper, margin_level)
        options = inputs.Options(self.transform, bool(enumerated), smoothing, share)
        self._reduced = inputs.reduce_survey(
            formula, data, area, errors, sample_size, population, census, population_size
        )
        if self._reduced is None:
            source = inputs.from_table(
                formula, data, area, errors, sample_size, population_size, options
            )
        else:
            source, self.tables = inputs.from_survey(self._reduced, options), self._reduced.tables
            self.records = SurveyRecords.of(self._reduced)
        self.formula = formula
        self._build(source)
        further = vars(errors) | {
            "sample_size": sample_size,
            "smoothing": source.rule.smoothing if source.direct.n.any() else smoothing,
            "share": None if share is None else bool(share),
            "population_size": population_size,
            "survey": None if self._reduced is None else self._reduced.survey.settings,
        }
        self.settings = {
            "variance": variance,
            "se": se,
            "area": area,
            "transform": transform,
            "enumerated": bool(enumerated),
        } | {name: value for name, value in further.items() if value is not None}

    @functools.wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        """Covariates with error make another kind of model, which is built on the plain one."""
        if (columns := keywords.pop("covariate_variance", None)) is None:
            return super().__new__(cls)
        from bayes_sae.models.multivariate.noisy import with_noisy_covariates

        return with_noisy_covariates(cls(*arguments, **keywords), columns)

    def _build(self, source: inputs.Source) -> None:
        self.areas, self.target_name = source.areas, source.response_name
        self._rule, self._sample = source.rule, source.direct
        self._variances = variances = inputs.settle_variances(source)
        self.enumerated, fitted = frozen(source.rule.enumerated), ~np.isnan(variances.used)
        self.sampled, self.fitted = frozen(fitted | self.enumerated), frozen(np.flatnonzero(fitted))
        self.direct = frozen(np.where(self.sampled, source.direct.estimate, np.nan))
        if len(self.fitted) <= len(source.names):
            raise InputError(
                f"There are too few areas: {len(self.fitted)} with a direct estimate in "
                f"{self.target_name!r} and a sampling error, but the area variance and "
                f"{len(source.names)} coefficient(s) need at least {len(source.names) + 1}. "
                "Add areas, or use a formula with fewer terms."
            )
        responses = self._responses(self.direct, variances)
        inputs.check_magnitudes(responses[fitted], variances.used[fitted], self.areas[fitted])
        self.design = Design(source.matrix, source.names, fitted)
        self.data = frozen(responses[fitted][None])
        self._known = self._counted(self.direct)
        self._use(variances)
        self.design_variance = frozen(source.design_variance)
        if source.rule.smoothing == "none":  # to the last digit, whatever the transform
            stated = np.where(fitted, source.direct.variance, self.direct_variance)
            self.direct_variance = frozen(stated)
        self.sizes = self.direct_variance[fitted]
        if source.direct.n.any():
            self.sizes, self.size_name = source.direct.n[fitted], "sample size"
            self.size_is_variance = False
        if self.transform is not None:
            self.bounds = self.transform.bounds
        elif source.rule.whole is not None:
            self.bounds = (0.0, source.rule.whole)
        remark = inputs.describe_variances(source.rule, variances)
        self.notes = (*source.notes, remark, *self._remarks())

    def _forward(self, values: FloatArray) -> FloatArray:
        return values if self.transform is None else self.transform.forward(values)

    def _responses(self, direct: FloatArray, variances: Variances) -> FloatArray:
        """Direct estimates on the working scale."""
        if variances.scale is not None:
            return variances.scale.forward(direct)
        return self._forward(direct)

    def _counted(self, values: FloatArray) -> FloatArray:
        """The enumerated areas' values on the working scale, and 0 elsewhere."""
        known = np.zeros(len(values))
        with np.errstate(divide="ignore"):  # a share of 0 or 1 has no logit
            known[self.enumerated] = self._forward(values[self.enumerated])
        return np.nan_to_num(known, neginf=-_FAR, posinf=_FAR)

    def _use(self, variances: Variances) -> None:
        """Take these variances, (M,) or (R, M). One that is NaN leaves its area out of a fit."""
        lacking = np.isnan(variances.used)
        self._scale = variances.scale and variances.scale.take(np.s_[..., self.fitted])
        self.direct_variance = frozen(np.where(self.enumerated, 0, variances.on_original_scale))
        self.precision = frozen(1 / np.where(lacking, np.inf, variances.used))
        self.finite_variance = frozen(np.broadcast_to(variances.finite, lacking.shape))
        known = (variances.used + variances.finite)[..., self.fitted]
        present = None
        if lacking[..., self.fitted].any() or self.sampled.ndim == 2:
            present = 1.0 - lacking[..., self.fitted]
            known = np.where(present, known, self.balanced_spread)
        self.regression = AreaRegression(self.design.basis[self.fitted], frozen(known), present)

    def _with(self, variances: Variances) -> Self:
        other = copy.copy(self)
        other._use(variances)
        return other

    def on_samples(self, direct: Direct, truth: FloatArray) -> Self:
        """The model of a batch of other samples, in which an enumerated area has its ``truth``."""
        variances, other = self._rule.apply(direct), copy.copy(self)
        other.sampled = ~np.isnan(variances.used) | self.enumerated
        other.fitted, other.direct = np.flatnonzero(~self.enumerated), direct.estimate
        usable = ~(np.isnan(direct.estimate) | self._rule.outside(direct.estimate))
        filled = np.where(usable, direct.estimate, self.direct[self.fitted[0]])
        other.data = self._responses(filled, variances)[:, other.fitted]
        other._known = self._counted(truth)
        other._use(variances)
        return other

    def without_tables(self) -> Self:
        bare = super().without_tables()
        bare._reduced = None
        return bare

    def with_terms_of(self, other: Self) -> Self:
        return self.with_design(other.design)

    def with_design(self, design: Design) -> Self:
        """The same data with other covariates."""
        other, old = copy.copy(self), self.regression
        other.design = design
        other.regression = AreaRegression(design.basis[self.fitted], old.variances, old.present)
        return other

    def take(self, rows: slice | IntArray | BoolArray) -> Self:
        if self.regression.rows == 1:
            return self
        other = copy.copy(self)
        other.regression = self.regression.take(rows)
        own = ("data", "direct", "sampled") if self.sampled.ndim == 2 else ()
        if own and self._scale is not None:
            other._scale = self._scale.take(rows)
        for name in ("precision", "finite_variance", "direct_variance", *own):
            setattr(other, name, getattr(self, name)[rows])
        return other

    def _remarks(self) -> list[str]:
        remarks = []
        if self.enumerated.any():
            remarks.append(
                f"Fully enumerated, so kept with an error of 0 and left out of the fit: "
                f"{name_areas(self.areas[self.enumerated])}."
            )
        if self.transform is not None:
            carried = "sampling variances carried there by the delta method"
            if self._scale is not None:
                carried = "each share corrected for the bias that few cases give it there"
            remarks.append(
                f"The model is linear on the {self.transform.name} scale, with {carried}. "
                "Parameters and likelihoods are on that scale; estimates, errors and intervals are "
                "on the original one."
            )
        return remarks

    def untransformed(self) -> Self:
        """The linear model on the working scale, whose targets are the transformed values."""
        linear = copy.copy(self)
        linear.transform, linear._scale, linear.bounds = None, None, Model.bounds
        return linear

    def responses(self, data: FloatArray, areas: slice = ALL) -> FloatArray:
        """The data laid out over all areas, with 0 where unsampled: (R, areas)."""
        if len(self.fitted) == len(self.areas):
            return data[:, areas]
        first, last, _ = areas.indices(len(self.areas))
        span = slice(*np.searchsorted(self.fitted, [first, last]))
        laid_out = np.tile(self._known[areas], (len(data), 1))
        laid_out[:, self.fitted[span] - first] = data[:, span]
        return laid_out

    def shrinkage(self, area_variance: FloatArray, areas: slice = ALL) -> FloatArray:
        """The weight on the regression, with areas last: 1 if unsampled, 0 if enumerated."""
        relative = self.effect_variance(area_variance, areas) * self.precision[..., areas]
        return ~self.enumerated[areas] / (1 + relative)

    def effect_variance(self, area_variance: FloatArray, areas: slice = ALL) -> FloatArray:
        """The variance of each target about the regression, with areas last."""
        if self._rule.whole is None:
            return area_variance
        return area_variance + self.finite_variance[..., areas]

    def predict(
        self, responses: FloatArray, synthetic: FloatArray, shrinkage: FloatArray
    ) -> FloatArray:
        """The best predictor on the working scale."""
        return responses + shrinkage * (synthetic - responses)

    def back(self, working: Normal) -> Law:
        """The law on the user's scale of a target that is normal on the working scale."""
        return working if self.transform is None else BackTransformed(working, self.transform)

    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Law:
        shrinkage = self.shrinkage(parameters.dispersion, areas)
        synthetic = parameters.coefficients @ self.design.basis[areas].T
        mean = self.predict(self.responses(data, areas), synthetic, shrinkage)
        return self.back(
            Normal(mean, self.effect_variance(parameters.dispersion, areas) * shrinkage)
        )

    def mean_target_variance(self, parameters: Parameters) -> FloatArray:
        whole = self.effect_variance(parameters.dispersion)
        within = whole * self.shrinkage(parameters.dispersion)
        if self.transform is None:
            return within
        synthetic = parameters.coefficients @ self.design.basis.T
        return self.transform.mean_variance(synthetic, whole - within, within)

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        total = parameters.dispersion + self.regression.variances
        gaps = data - parameters.coefficients @ self.regression.basis.T
        return self.regression.mask(gaps / np.sqrt(total))

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        total = parameters.dispersion + self.regression.variances
        logs = self.regression.mask(np.log(2 * np.pi * total))
        return -0.5 * (logs + self.residuals(data, parameters) ** 2)

    def log_jacobian(self) -> FloatArray:
        if self.transform is None:
            return super().log_jacobian()
        return np.log((self._scale or self.transform).slope(self.direct[self.fitted]))

    def draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> tuple[FloatArray, FloatArray]:
        effects = errors.effects.draw(rng, (len(parameters), len(self.areas)))
        targets = parameters.coefficients @ self.design.basis.T
        targets += np.sqrt(self.effect_variance(parameters.dispersion)) * effects
        targets[:, self.enumerated] = self._known[self.enumerated]
        noise = errors.sampling.draw(rng, (len(parameters), len(self.fitted)))
        sampling = self.regression.variances - self.finite_variance[..., self.fitted]
        data = np.sqrt(np.maximum(sampling, 0)) * noise + targets[:, self.fitted]
        return data, self.on_original_scale(targets)

    def replicate(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> Iterator[Batch]:
        true, estimated = self.redraw_variances(len(parameters), rng)
        data, targets = true.draw(parameters, rng, errors)
        law = true.target(data, parameters) if errors.normal else None
        yield Batch(estimated, data, targets, law=law)

    def redraw_variances(self, count: int, rng: np.random.Generator) -> tuple[Self, Self]:
        """The models of ``count`` replicates, with their true variances and with estimates of them.

        Both are this model if its variances are taken as known.
        """
        law = self._variances.law
        if law is None or law.failed:
            return self, self
        true, estimated = self._rule.redraw(self._variances, self._sample, count, rng)
        return self._with(true), self._with(estimated)

    def against(self, census: Any) -> Census:
        if self._reduced is None:
            return super().against(census)
        return FayHerriotCensus(self._reduced.against(census), self.without_tables())

    def direct_variances(self, data: FloatArray) -> FloatArray:
        # A sampled area whose raw variance is 0 or missing shows no error bar at all.
        return np.nan_to_num(np.atleast_2d(self.direct_variance)[:, self.fitted])

    def direct_estimates(self, data: FloatArray) -> FloatArray:
        return self.on_original_scale(data) if self._scale is None else self._scale.back(data)

    def on_original_scale(self, targets: FloatArray) -> FloatArray:
        return targets if self.transform is None else self.transform.back(targets)

    def with_direct(self, row: int, values: FloatArray) -> FloatArray:
        if self.transform is None:
            return values
        label = self.areas[np.full(len(values), self.fitted[row])]
        inputs.check_domain(values, label, self._rule, "the direct estimate")
        return (self._scale.take(row) if self._scale else self.transform).forward(values)

    def possible_directs(self, row: int, parameters: Parameters) -> FloatArray:
        centre = parameters.coefficients[0] @ self.regression.basis[row]
        deviation = np.sqrt(parameters.dispersion[0, 0] + self.regression.variances[row])
        reach = max(3, abs(self.data[0, row] - centre) / deviation)
        working = centre + deviation * np.linspace(-reach, reach, 41)
        if self._scale is not None:
            return np.unique(self._scale.take(row).back(working))
        values = self.on_original_scale(working)
        return values[(values > self.bounds[0]) & (values < self.bounds[1])]

    @property
    def balanced_spread(self) -> float:
        return float(np.median(self.regression.variances))

    @property
    def sampling_variances(self) -> pd.DataFrame:
        """By area: ``n``, ``effective_size``, and variances ``raw``, ``smoothed`` and ``used``."""
        sample, law = self._sample, self._variances.law
        unknown = np.nan if not sample.n.any() else 1.0
        columns = {
            "n": sample.n * unknown,
            "effective_size": sample.effective_size * unknown,
            "raw": sample.variance,
            "smoothed": np.nan if law is None else law.smoothed / self._variances.stretch,
            "used": self.direct_variance,
        }
        return pd.DataFrame(columns, index=self.areas, copy=True)

    def exhibits(self, parameters: Parameters) -> list[Exhibit]:
        if self._variances.law is None or self._rule.smoothing == "none":
            return []
        used = f"{self._rule.smoothing} variance"
        table = self.sampling_variances.iloc[self.fitted][["n", "raw", "used"]].dropna()
        table = table.sort_values("raw").iloc[:: -(-len(table) // _MOST_PLOTTED)]
        caption = (
            "Each point is an area whose sample gives a variance. A variance from a few clusters "
            f"is often far too small or too large, so the fit uses the {used}. Points above the "
            "line are areas whose own error bar claimed too much."
        )
        table = table.rename(columns={"raw": "raw variance", "used": used})
        title = f"Raw and {used}s"
        return [Exhibit("variances", title, caption, table, "raw variance", used, diagonal=True)]
