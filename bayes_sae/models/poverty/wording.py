"""The sentences that say what a poverty model estimates, and how."""

from collections.abc import Mapping
from typing import Any

from bayes_sae.core.display import number
from bayes_sae.models.census.sample import UnitSample
from bayes_sae.models.poverty.scores import NormalScores
from bayes_sae.models.poverty.transforms import Transform

#: What ``benchmarks.proving.census`` shows of a model without normal scores.
FALLS_SHORT = "On real populations the intervals cover too little unless flexible=True."
ORDER_FALLS_SHORT = (
    "On real populations this model's 95% intervals hold under 90% of medians, and about two Gini "
    "coefficients in three. Use flexible=True (--flexible)."
)


def target(title: str, line: float | None, share: float | None, settings: Mapping[str, Any]) -> str:
    text = f"The target is each area's {title} over the census"
    if settings["census_weight"] is not None:
        text += f", weighted by {str(settings['census_weight'])!r}"
    if line is not None:
        text += f", at a line of {number(line)}"
    if share is not None:
        text += f": {100 * share:g}% of the sample's median, taken as known"
    return f"{text}."


def transform(chosen: Transform, units: UnitSample, estimated: str, link: Any) -> str:
    text = f"The model is fitted to {chosen.describe(units.response_name)}."
    if estimated:
        text += f" The {estimated} was estimated by REML, and the errors take it as known."
    if units.survey is not None and (units.clusters or isinstance(chosen, NormalScores)):
        text += " The likelihood uses the weights (Pfeffermann and others 1998)."
    elif units.survey is not None:
        text += " Area means and coefficients use the weights (Guadarrama, Molina and Rao 2018)."
    if link is not None:
        text += f" Sampled units, found in the census by {str(link)!r}, keep their own incomes."
    return text


def simulation(count: int, share: float) -> str:
    return (
        f"The estimates average {count:,} simulated populations, which leaves a Monte Carlo error "
        f"of at most {share:.1%} of an area's standard error."
    )
