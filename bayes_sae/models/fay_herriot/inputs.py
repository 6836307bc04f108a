"""A Fay-Herriot model's direct estimates and covariates, from a table or from a survey."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.display import number
from bayes_sae.core.errors import DataWarning, InputError, choose, listing, name_areas, warn
from bayes_sae.formulas.formula import Formula
from bayes_sae.models.fay_herriot.transforms import Transform
from bayes_sae.models.fay_herriot.variances import Rule, Variances
from bayes_sae.surveys import published
from bayes_sae.surveys.areas import AreaSurvey, check_sizes, read_sizes, warn_of_small_populations
from bayes_sae.surveys.direct import Direct
from bayes_sae.surveys.published import ErrorColumns
from bayes_sae.surveys.smoothing import SMOOTHINGS
from bayes_sae.surveys.survey import Survey
from bayes_sae.tables.frames import as_frame
from bayes_sae.tables.labels import area_labels


@dataclass(frozen=True)
class Options:
    """The keywords that apply to either source."""

    transform: Transform | None
    enumerated: bool
    smoothing: str | None
    share: bool | None

    def __post_init__(self) -> None:
        if self.smoothing is not None:
            choose(self.smoothing, dict.fromkeys(SMOOTHINGS), "smoothing")
        if not (self.share is None or isinstance(self.share, bool | np.bool_)):
            raise InputError(f"share= must be True or False, but is {self.share!r}.")

    def settle_smoothing(self, whole: float | None) -> str:
        return self.smoothing or ("moderated" if whole is None else "smoothed")


@dataclass(frozen=True)
class Source:
    """One row an area."""

    areas: pd.Index
    response_name: str
    names: tuple[str, ...]
    matrix: FloatArray
    direct: Direct  # its sizes are 0 throughout where none are known
    rule: Rule
    notes: list[str]

    @property
    def design_variance(self) -> FloatArray:
        """Each direct estimate's variance as the design or the table gives it, unsmoothed."""
        return np.where(self.rule.enumerated, 0, self.direct.variance)


def reduce_survey(
    formula: str,
    data: Any,
    area: Any,
    errors: ErrorColumns,
    sample_size: Any,
    population: Any,
    census: Any,
    population_size: Any,
) -> AreaSurvey | None:
    """The direct estimates of a survey; None for a table. Each refuses the other's keywords."""
    if not isinstance(data, Survey):
        if population is not None or census is not None:
            raise InputError(
                "population= and census= go with a survey's records: pass a bayes_sae.Survey "
                "(--weights). A table of direct estimates holds its own covariates."
            )
        return None
    if named := errors.given + ["sample_size"] * (sample_size is not None):
        raise InputError(
            f"A Survey gives its own variances and sample sizes. Leave out {named[0]}=."
        )
    return AreaSurvey(
        formula, data, area, population=population, census=census, population_size=population_size
    )


def from_survey(reduced: AreaSurvey, options: Options) -> Source:
    direct, whole = reduced.direct, 1.0 if reduced.share else None
    if options.share is not None:
        whole = _whole(direct.estimate, reduced.response_name) if options.share else None
    enumerated = reduced.certain & (options.enumerated or reduced.sizes is not None)
    rule = Rule(
        options.settle_smoothing(whole), options.transform, enumerated, whole, reduced.sizes
    )
    if whole is not None and rule.smoothing != "none" and reduced.sizes is None:
        share, sizes = direct.pooled[0] / whole, np.where(direct.n > 0, direct.weight, np.inf)
        cure = "give population= with population_size=, or census="
        warn_of_small_populations(share, share * (1 - share), sizes, reduced.areas, cure)
    terms = (reduced.response_name, reduced.names, reduced.matrix)
    return Source(reduced.areas, *terms, direct, rule, reduced.notes)


def from_table(
    formula: str,
    data: Any,
    area: Any,
    errors: ErrorColumns,
    sample_size: Any,
    population_size: Any,
    options: Options,
) -> Source:
    frame = as_frame(data)
    areas = area_labels(frame, area)
    terms = Formula(formula, frame, areas)
    values, name = np.array(terms.response), terms.response_name
    if sample_size is None:
        if options.smoothing not in (None, "none") or population_size is not None:
            raise InputError(
                "smoothing= and population_size= need each area's sample size. Name its "
                "column with sample_size= (--sample-size), or pass a Survey in place of the table."
            )
        stated = errors.read(frame, areas, values, options.transform)
        whole = _whole(values, name) if options.share else None
        rule = Rule("none", options.transform, stated.variances == 0, whole)
        check_domain(values, areas, rule, name)
        published.require_usable(stated, values, areas, options.enumerated)
        direct = published.as_direct(values, stated.variances, np.zeros(len(areas)))
        return Source(areas, name, terms.names, terms.matrix, direct, rule, [stated.note])

    sizes = published.read_sample_sizes(frame, sample_size, areas, values)
    if not sizes.any():
        raise InputError(f"No area has a direct estimate in {name!r}.")
    totals = None if population_size is None else read_sizes(frame, population_size, areas)
    if totals is not None:
        check_sizes(sizes, totals, areas, "data")
    if errors.given:
        stated = errors.read(frame, areas, values, options.transform)
        direct, rule = _with_sizes(stated, values, sizes, totals, areas, name, options)
        notes = [stated.note]
        if (
            errors.variance == "variance"
            and "adjusted_variance" in frame
            and rule.smoothing != "none"
        ):
            warn(
                "This table seems to come from Survey.direct, whose 'variance' is too small in a "
                "small area. Use variance='adjusted_variance' with sample_size='effective_size', "
                "or pass the Survey itself.",
                DataWarning,
            )
    else:
        direct, rule = _from_sizes_alone(values, sizes, totals, name, options)
        notes = [f"Column {sample_size!r} was read as effective sample sizes."]
    return Source(areas, name, terms.names, terms.matrix, direct, rule, notes)


def _whole(values: FloatArray, name: str) -> float:
    if np.nanmin(values) < 0 or np.nanmax(values) > 100:
        raise InputError(f"With share=True, {name!r} must lie from 0 to 1, or from 0 to 100.")
    return 1.0 if np.nanmax(values) <= 1 else 100.0


def _from_sizes_alone(
    values: FloatArray, sizes: FloatArray, totals: FloatArray | None, name: str, options: Options
) -> tuple[Direct, Rule]:
    fractions = np.nanmin(values) >= 0 and np.nanmax(values) <= 1
    if not (fractions if options.share is None else options.share):
        raise InputError(
            f"A sample size alone gives the variance of a share, but {name!r} is not one from 0 to "
            "1. Name its sampling errors too, with se=, variance= or margin=; or, if it is a "
            "percentage, pass share=True (--share)."
        )
    if options.smoothing not in (None, "smoothed"):
        raise InputError(
            f"smoothing={options.smoothing!r} needs stated sampling errors: se=, variance= or "
            "margin=. Leave it out to work the variances out from the sample sizes."
        )
    nothing = np.zeros(len(values), dtype=bool)
    rule = Rule("smoothed", options.transform, nothing, _whole(values, name), totals, binomial=True)
    return published.as_direct(values, np.full(len(values), np.nan), sizes), rule


def _with_sizes(
    stated: published.Stated,
    values: FloatArray,
    sizes: FloatArray,
    totals: FloatArray | None,
    areas: pd.Index,
    name: str,
    options: Options,
) -> tuple[Direct, Rule]:
    """Stated variances that are estimates. One of 0 is none, unless a share is 0 or 1."""
    enumerated = stated.counted(options.enumerated)
    variances = np.where(published.negligible(stated.variances, values), 0, stated.variances)
    whole = _whole(values, name) if options.share else None
    if options.share is None:
        whole = published.whole_of_shares(published.as_direct(values, variances, sizes))
    smoothing = options.settle_smoothing(whole)
    published.require_usable(stated, values, areas, options.enumerated, known=smoothing == "none")
    if smoothing != "none":
        ends = np.isin(values, () if whole is None else (0, whole))
        variances = np.where((variances == 0) & ~ends, np.nan, variances)
        if (lacking := (sizes > 1) & np.isnan(variances) & ~enumerated).any():
            warn(
                f"{stated.subject} is missing or 0 in {lacking.sum():,} of the sampled areas: "
                f"{listing(areas[lacking])}. Each gets the smoothed variance for its size.",
                DataWarning,
            )
    rule = Rule(smoothing, options.transform, enumerated, whole, totals)
    return published.as_direct(values, variances, sizes), rule


def settle_variances(source: Source) -> Variances:
    """The variances of the observed sample, with an error or a warning where it has none."""
    direct, rule, name = source.direct, source.rule, source.response_name
    check_domain(direct.estimate, source.areas, rule, name)
    variances = rule.apply(direct)
    lacking = ~np.isnan(direct.estimate) & np.isnan(variances.used) & ~rule.enumerated
    if lacking.any() and rule.smoothing != "none":
        raise InputError(
            f"No area shows how {name!r} varies from unit to unit, so there is no sampling "
            "variance to smooth. Some areas need two or more clusters whose values differ."
        )
    if lacking.any():
        warn(
            f"There is no raw variance above 0 in {lacking.sum():,} of the sampled areas: "
            f"{listing(source.areas[lacking])}. With smoothing='none' each is predicted as "
            "unsampled. Leave smoothing= out to use their records.",
            DataWarning,
        )
    if variances.scale is not None and rule.transform and rule.transform.name != "arcsine":
        sizes = variances.scale.sizes[~np.isnan(variances.used)]
        if (cases := sizes.mean() * min(direct.pooled[0], 1 - direct.pooled[0])) < 1:
            warn(
                f"An area has only {cases:.1g} cases of {name!r} on average, so on the "
                f"{rule.transform.name} scale the full Bayes estimates can be 15% off overall. Use "
                "SurveyMeans or BinomialBeta.",
                DataWarning,
            )
    return variances


def describe_variances(rule: Rule, variances: Variances) -> str:
    """A sentence or two on how the variances were got."""
    law = variances.law
    if law is None and not rule.binomial:
        return (
            "The sampling variances were taken as known. If they were estimated from small "
            "samples, the errors here are too small: give sample_size= or a Survey."
        )
    if rule.smoothing == "none":
        return (
            "The raw sampling variances were taken as known (smoothing='none'), which makes the "
            "errors too small where samples are small."
        )
    if law is None:
        text = "Each variance is p(1 − p)/n, with p the share in all areas together."
    elif rule.smoothing == "smoothed":
        text = (
            "The sampling variances were smoothed: each is a common multiple of the effective "
            f"sample size to the power {number(law.exponent[0])}."
        )
    else:
        text = (
            "The sampling variances were moderated: each area's own is averaged with a curve in "
            f"the effective sample size (power {number(law.exponent[0])}), which counts for "
            f"{law.prior_degrees[0]:,.0f} degrees of freedom."
        )
    if rule.whole is None:
        return text
    target = "of finite populations, so p(1 − p)/N is added to each area's variance"
    if rule.population_sizes is None:
        target = "and no population size is known, so the target is each area's underlying rate"
    return f"The estimates are shares {target}. {text}"


def check_magnitudes(responses: FloatArray, variances: FloatArray, areas: pd.Index) -> None:
    """Refuse values, of the fitted areas, that double precision cannot carry through the fit."""
    extreme = (variances < 1e-50) | (variances > 1e50) | (np.abs(responses) > 1e30)
    if extreme.any():
        raise InputError(
            f"The direct estimate or its variance is too large or too small to compute with in "
            f"{name_areas(areas[extreme])}. Correct the value, or change the unit of measure."
        )
    if (tiny := variances < 1e-12 * np.median(variances)).any():
        raise InputError(
            f"The sampling variance of {name_areas(areas[tiny])} is under 1e-12 of the median. If "
            "the area was fully counted, set it to 0 and pass enumerated=True (--enumerated); "
            f"otherwise {published.SMOOTHING_CURE}."
        )


def check_domain(direct: FloatArray, areas: pd.Index, rule: Rule, name: str) -> None:
    transform, outside = rule.transform, rule.outside(direct)
    if transform is None or not outside.any():
        return
    cure = "use a count model, which allows zeros"
    if transform.bounds[1] == 1 and np.isin(direct[outside], (0, 1)).all():
        cure = "give sample_size= or a Survey, with smoothed variances, which allows 0 and 1"
    raise InputError(
        f"With transform={transform.name!r}, {name!r} must be {transform.domain}, but is not "
        f"in {name_areas(areas[outside])}. Correct the value, clear it to have the area "
        f"predicted as unsampled, or {cure}."
    )
