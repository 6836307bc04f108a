"""A survey's weighted rates as counts out of effective sizes, for the count models.

A count model gives a rate p from size n the variance V(p)/n, where V is p(1 − p) for trials and p
for an exposure. A design multiplies that by a design effect, taken to be the same in every area:

    effect = Σ d·s²·n / Σ d·V̂        effective size = n/effect        count = effective size × rate

Here n is the area's effective number of clusters times its records' mean exposure, s² and d are its
adjusted variance and degrees of freedom, and V̂ is unbiased for V. Pooling keeps a rate of 0, whose
own variance is 0, from looking exact. A simple random sample gets its own counts back.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.display import number
from bayes_sae.core.errors import InputError
from bayes_sae.surveys.areas import AreaSurvey, warn_of_small_populations
from bayes_sae.surveys.census import AreaCensus
from bayes_sae.surveys.columns import count_records
from bayes_sae.surveys.direct import Direct


@dataclass(frozen=True)
class Counts:
    """Effective counts and sizes, (M,) or (R, M): 0 where unsampled. Counts need not be whole."""

    counts: FloatArray
    sizes: FloatArray
    effect: FloatArray  # with a last axis of 1; NaN where no area shows a variance

    def describe(self) -> str:
        return (
            "Each count is the area's weighted rate times its effective size, with a design effect "
            f"of {number(self.effect[0])} beyond that of unequal weights, pooled over the areas."
        )


def _convert(
    estimate: Callable[..., Direct], values: FloatArray, exposures: Any, binomial: bool
) -> Counts:
    """``estimate`` takes each record's value, and as a keyword its exposure."""
    direct = estimate(values, exposures=exposures)
    sizes, rates = direct.effective_size, np.nan_to_num(direct.estimate)
    if exposures is not None:
        plain = estimate(np.where(np.isnan(values) | (exposures == 0), np.nan, exposures))
        sizes = plain.effective_size * np.nan_to_num(plain.estimate)
    variances, degrees = np.nan_to_num(direct.adjusted_variance), direct.adjusted_degrees
    units = rates * (1 - rates) + variances if binomial else rates
    stated, expected = (np.vecdot(degrees, part)[..., None] for part in (variances * sizes, units))
    effect = stated / np.where(stated > 0, expected, np.nan)
    sizes = np.nan_to_num(sizes / effect)
    if binomial:
        sizes = np.where(sizes > 0, np.maximum(np.round(sizes), 1), 0)
    return Counts(np.minimum(rates, 1 if binomial else np.inf) * sizes, sizes, effect)


def effective_counts(reduced: AreaSurvey, *, binomial: bool) -> Counts:
    """The counts of the observed survey. Trials are rounded to whole numbers."""
    name, values = reduced.response_name, reduced.values
    if (wrong := (values < 0) | (binomial & (values > 1))).any():
        limit = " or above its trials, which are 1 unless trials= names them" * binomial
        raise InputError(
            f"{name!r} is negative{limit} in {count_records(wrong)}. It must be a count."
        )

    estimate = partial(reduced.survey.estimate, codes=reduced.codes, count=len(reduced.areas))
    found = _convert(estimate, values, reduced.exposures, binomial)
    if np.isnan(found.effect[0]):
        raise InputError(
            f"No area shows how {name!r} varies from unit to unit, so the design effect is not "
            "known. Some areas need two or more clusters whose values differ."
        )
    if reduced.sizes is not None and reduced.exposures is None:
        rate = found.counts.sum() / found.sizes.sum()
        unit = rate * (1 - binomial * rate)
        warn_of_small_populations(rate, unit, reduced.sizes, reduced.areas, "use SurveyMeans")
    return found


def draw_counts(
    census: AreaCensus, count: int, rng: np.random.Generator, *, binomial: bool
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """The counts and the sizes of each of ``count`` samples from a census."""
    for samples in census.sampler.draw(count, rng):
        estimate = partial(samples.estimate, codes=census.codes, count=len(census.targets))
        found = _convert(estimate, census.values, census.exposures, binomial)
        yield from zip(found.counts, found.sizes, strict=True)
