"""The readers' table: each estimate with its quality flag, less what must not be shown."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.errors import InputError
from bayes_sae.core.options import check_count, check_positive

LABELS = ["indicator", "level", "area", "time"]
FIGURES = ["sample_size", "direct", "direct_se", "estimate", "se", "cv", "lower", "upper"]
OK, CAUTION, SUPPRESSED = FLAGS = ("ok", "caution", "suppressed")

_USUAL_CAUTION = 0.2
_NAMES_A_RECORD = re.compile(r"\b(rows?|records?) \d")
_QUOTED_OR_NUMBER = re.compile(r"""((?<!\w)'[^']*'|"[^"]*")|\d(?:[\d,.]*\d)?(?:e[-+]?\d+)?""")


@dataclass(frozen=True)
class Quality:
    """The thresholds of the flags.

    Attributes:
        caution_cv: An estimate whose CV is above this is flagged; 0.2, or a lower ``suppress_cv``.
        suppress_cv: One whose CV is above this is not shown. By default none is held back.
        least_sample: A direct estimate from fewer records is withheld.
    """

    caution_cv: float | None = None
    suppress_cv: float | None = None
    least_sample: int = 3

    def __post_init__(self) -> None:
        given = {name: vars(self)[name] for name in ("caution_cv", "suppress_cv")}
        for name, value in given.items():
            if value is not None and 5 <= check_positive(value, name) <= 100:
                raise InputError(f"{name} is a share: for {value:g}%, write {value / 100:g}.")
        most = self.suppress_cv or np.inf
        if self.caution_cv is None:
            object.__setattr__(self, "caution_cv", min(_USUAL_CAUTION, most))
        elif self.caution_cv > most:
            raise InputError(f"caution_cv ({self.caution_cv:g}) is above suppress_cv ({most:g}).")
        object.__setattr__(self, "least_sample", check_count(self.least_sample, "least_sample", 0))


def flagged(indicator: str, parts: list[pd.DataFrame | None], quality: Quality) -> pd.DataFrame:
    """The rows of ``answer`` with their CVs and flags, and with no number that is held back.

    Each of several responses is an indicator of its own.
    """
    table = pd.concat(parts, ignore_index=True)
    table["indicator"] = f"{indicator}_" + table["response"] if "response" in table else indicator
    error, few = table["se"], table["sample_size"] < quality.least_sample
    table["cv"] = (error / table["estimate"].abs()).mask(error == 0, 0.0)
    cv = table["cv"].fillna(np.inf)
    # The estimate of a fully counted area is its direct one, and so a few people's own answers.
    hidden = (cv > (quality.suppress_cv or np.inf)) | (few & (table["sample_size"] > 0) & (cv == 0))
    table["flag"] = np.select([hidden, cv > quality.caution_cv], [SUPPRESSED, CAUTION], OK)
    table.loc[few, ["direct", "direct_se"]] = np.nan
    table.loc[hidden, FIGURES] = np.nan
    return table[[name for name in (*LABELS, *FIGURES, "flag") if name in table]]


def joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Several indicators in one table. Times stay numbers if every row has one."""
    timed = ["time" in table for table in tables]
    if any(timed) and not (all(timed) and all(t["time"].dtype.kind == "i" for t in tables)):
        tables = [t.assign(time=t["time"].astype(str) if "time" in t else "") for t in tables]
    table = pd.concat(tables, ignore_index=True)
    return table[[name for name in (*LABELS, *FIGURES, "flag") if name in table]]


def names_area(message: str, row: Any) -> bool:
    """Whether a warning quotes this row's label, with or without its time."""
    labels = [row.area, f"{row.area}, {getattr(row, 'time', '')}"]
    return any(repr(label) in message for label in labels)


def discreet(message: str, table: pd.DataFrame, quality: Quality) -> str:
    """A warning about one record, or about an area that is held back, loses its numbers."""
    few = (table["sample_size"] > 0) & (table["sample_size"] < quality.least_sample)
    held = table[few | (table["flag"] == SUPPRESSED)].itertuples()
    if _NAMES_A_RECORD.search(message) or any(names_area(message, row) for row in held):
        return _QUOTED_OR_NUMBER.sub(lambda match: match[1] or "…", message)
    return message
