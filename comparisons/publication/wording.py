"""What the workbook and the page both say, and how both write numbers."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.tables.calendar import time_order
from comparisons.publication.records import IndicatorRecord
from comparisons.publication.table import CAUTION, OK, SUPPRESSED

NOT_FOR_RELEASE = (
    "The folder details/ is not for release. It holds every suppressed estimate and every direct "
    "estimate, even those from one record."
)
HEADINGS = {
    "level": "Level",
    "area": "Area",
    "time": "Time",
    "estimate": "Estimate",
    "lower": "Lower limit",
    "upper": "Upper limit",
    "se": "Standard error",
    "cv": "CV",
    "flag": "Quality",
    "sample_size": "Sample size",
    "direct": "Direct estimate",
    "direct_se": "Its standard error",
}
GLOSSARY = {
    "Estimate": "A figure that combines the area's own data with what is known of like areas.",
    "Limits": "The ends of an interval that is meant to hold the true value at the stated level.",
    "CV": "The coefficient of variation: the standard error as a share of the estimate.",
    "Direct estimate": "The figure from the area's own data alone, with its standard error.",
}


def share(value: float) -> str:
    return f"{100 * value:g}%"


def decimals(table: pd.DataFrame, percent: bool) -> int:
    """As many as show two digits of a typical standard error, or one if that starts high."""
    errors = table["se"][(table["se"] > 0) & np.isfinite(table["se"])]
    typical = (errors.median() if len(errors) else 0.01) * (100 if percent else 1)
    return int(np.clip(-math.floor(math.log10(typical / 3)), int(percent), 12))


def figure(value: float, indicator: IndicatorRecord) -> str:
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
    form = "%" if indicator["percent"] else "f"
    return f"{value:z,.{indicator['decimals']}{form}}".replace("-", "−")


def flag_meanings(quality: dict[str, Any]) -> dict[str, str]:
    caution, suppress, least = map(quality.get, ("caution_cv", "suppress_cv", "least_sample"))
    high = f"the CV is above {share(suppress)}, or " if suppress else ""
    return {
        OK: f"The CV is at most {share(quality['caution_cv'])}.",
        CAUTION: f"The CV is above {share(caution or 0)}. Use the estimate with care.",
        SUPPRESSED: f"No figure is given, since {high}it would show a few people's own answers.",
        "withheld": f"A direct estimate from fewer than {least} records is not shown.",
    }


def quality_sentences(table: pd.DataFrame, indicator: IndicatorRecord) -> list[str]:
    """How many estimates can be relied on, and how wide their intervals are."""
    rows = table[table["level"] == indicator["areas"]]
    counts = rows["flag"].value_counts()
    ok, caution, hidden = (int(counts.get(flag, 0)) for flag in (OK, CAUTION, SUPPRESSED))
    parts = [
        f"{ok:,} {'is' if ok == 1 else 'are'} precise enough for general use" * bool(ok),
        f"{caution:,} should be used with caution" * bool(caution),
        f"{hidden:,} {'is' if hidden == 1 else 'are'} not shown" * bool(hidden),
    ]
    *others, last = filter(None, parts)
    listed = f"{', '.join(others)} and {last}" if others else f"all {last}"
    first = f"Of the {len(rows):,} estimates by {indicator['areas']}, {listed}."
    reach = ((rows["upper"] - rows["lower"]) / 2).dropna()
    if reach.empty:
        return [first]
    margin = figure(reach.median(), indicator).replace("%", " percentage points")
    unsampled = int((rows["sample_size"] == 0).sum())
    alone = f", and {unsampled:,} with no sample rest{'s' * (unsampled == 1)} on the model alone"
    return [
        first,
        f"A typical one is within {margin} of the true value, with {share(indicator['level'])} "
        f"confidence{alone * bool(unsampled)}.",
    ]


def latest(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the last time that has data of its own."""
    if "time" not in table:
        return table
    observed = table["time"][table["direct"].notna()]
    times = pd.Index((observed if len(observed) else table["time"]).unique())
    return table[table["time"] == times[np.argsort(time_order(times))[-1]]]
