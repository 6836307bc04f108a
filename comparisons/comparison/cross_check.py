"""What ``SurveyMeans`` makes of another model's intervals for a survey's means.

No check within a model finds that its intervals fail on a real population. A model whose own
intervals hold there does, by the probability that it gives to the other's.
"""

from typing import Any

import numpy as np
import pandas as pd

import bayes_sae
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.core.errors import DataWarning, InputError, collecting, warn
from bayes_sae.models.base import Model
from bayes_sae.models.sources import tables_of
from bayes_sae.surveys.areas import split_formula

#: The alarm sounds when the intervals miss this many times as often as they claim: 92% for 95%.
_TOLERATED = 1.6
_SIDES = {"eb": "empirical Bayes", "hb": "full Bayes"}
_SIZE = "<units>"


def _population(model: Model) -> dict[str, Any]:
    """The model's own tables, as keywords. Without sizes, the weights' totals stand in for them."""
    given, records, area = model.arguments, model.records, model.arguments["area"]
    if given.get("census") is not None or given.get("population_size") is not None:
        return {name: given.get(name) for name in ("census", "population", "population_size")}
    assert records is not None
    direct = records.direct(np.arange(len(model.areas)), len(model.areas))
    sizes = np.maximum(direct.weight, direct.n + 1)
    sizes = pd.Series(np.where(direct.n > 0, sizes, sizes[direct.n > 0].min()), model.areas)
    table = tables_of(model).get("population", records.survey.data).drop_duplicates(area)
    return {"population": table.assign(**{_SIZE: table[area].map(sizes)}), "population_size": _SIZE}


def _rival(model: Model) -> Model | None:
    """``SurveyMeans`` with the same survey, formula and tables, if it has the same targets."""
    records, census = model.records, model.arguments.get("census")
    if records is None or records.exposures is not None or model.areas.nlevels > 1:
        return None
    # A census that the model reads in pieces may be too large to hold.
    if (
        isinstance(model, bayes_sae.SurveyMeans)
        or isinstance(census, str)
        or hasattr(census, "stat")
    ):
        return None
    outcome, used = records.survey.response(split_formula(model.formula)[0])[1], records.places >= 0
    if not np.array_equal(outcome[used], records.values[used], equal_nan=True):
        return None
    keywords = {"area": model.arguments["area"], **_population(model)}
    rival = bayes_sae.SurveyMeans(model.formula, records.survey, **keywords)
    return rival if rival.areas.symmetric_difference(model.areas).empty else None


def probabilities(model: Model, intervals: dict[str, pd.DataFrame]) -> dict[str, float] | None:
    """The mean probability of each side's intervals, or None where ``SurveyMeans`` cannot say."""
    try:
        with collecting(silent=True):
            if (rival := _rival(model)) is None:
                return None
            posterior = bayes_sae.fit(rival, "exact", seed=0)
    except InputError:
        return None
    return {side: probability(posterior, ends) for side, ends in intervals.items()}


def probability(posterior: Posterior, intervals: pd.DataFrame) -> float:
    """The mean, over the areas that have an interval, of its posterior probability."""
    ends, slack = intervals.reindex(posterior.model.areas), 1e-9 * np.nanstd(posterior.model.direct)
    lower, upper = ends["lower"].fillna(0) - slack, ends["upper"].fillna(0) + slack
    inside = posterior.exceedance(lower) - posterior.exceedance(upper)
    return float(inside[ends["lower"].notna()].mean())


def too_low(probability: float, level: float) -> bool:
    return 1 - probability > _TOLERATED * (1 - level)


def warn_of(found: dict[str, float], level: float) -> None:
    low = {_SIDES[side]: value for side, value in found.items() if too_low(value, level)}
    if low:
        figures = " and ".join(f"{value:.1%} for {side}" for side, value in low.items())
        warn(
            f"These {100 * level:g}% intervals are likely to cover too little. SurveyMeans, whose "
            f"intervals hold on real populations, gives them a mean probability of {figures}. Use "
            "SurveyMeans (--model survey-means).",
            DataWarning,
        )
