"""A panel's labels: each row's area and time, and the times as whole steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import IntArray
from bayes_sae.core.errors import DataWarning, InputError, listing, name_areas, warn
from bayes_sae.tables import calendar
from bayes_sae.tables.frames import find_column, name_rows
from bayes_sae.tables.labels import group_labels

#: A gap this many times the usual one is more likely a slip, or a code that is not understood.
_UNEVEN = 12
#: Series that end or begin midway are remarked on if at least this share of the areas are whole.
_MOSTLY_WHOLE = 0.7


@dataclass(frozen=True)
class Clock:
    """Some times, counted in steps from the first. A step is the largest that fits every gap."""

    steps: IntArray
    step: int  # in units of the times themselves
    unit: str

    def describe(self) -> str:
        plural = {"unit of time": "units of time", "category": "categories"}
        unit = self.unit if self.step == 1 else plural.get(self.unit, f"{self.unit}s")
        return f"One step of the series is {self.step:,} {unit}."


def warn_of_overlap(times: pd.Index, clock: Clock) -> None:
    """Two years may be one financial year. Three or more pool the samples of several."""
    if (years := calendar.years_spanned(times.unique())) > max(clock.step, 2):
        shared = [round(1 - lag / years, 2) for lag in range(clock.step, years, clock.step)]
        ordered = times.unique().sort_values(key=calendar.time_order)
        warn(
            f"The times {listing(ordered, 2)} overlap, so their sampling "
            "errors are correlated, but they were taken as independent. For averages of equal "
            f"yearly samples, give sampling_correlation={shared}.",
            DataWarning,
        )


def read_clock(times: pd.Index) -> Clock:
    codes, distinct = times.factorize()
    numbered = all(calendar.NUMBER.fullmatch(str(time)) for time in distinct)
    found: calendar.Counted | None
    if isinstance(times, pd.CategoricalIndex) and times.ordered and not numbered:
        found = np.asarray(distinct.codes), "category"
    else:
        found = calendar.count_times(pd.Index(list(distinct)))
    if found is None or (found[0] % 1 != 0).any():
        raise InputError(
            f"Cannot tell how far apart the times {listing(distinct, 4)} are. Give time= whole "
            "numbers (years, or waves 1, 2, 3), dates, or text such as '2021Q3' or '2021-07'."
        )
    counts, unit = found
    if (twins := pd.Index(counts).duplicated(keep=False)).any():
        raise InputError(f"The times {listing(distinct[twins])} are the same. Spell each one way.")
    elapsed = (counts - counts.min()).astype(np.intp)
    step = max(int(np.gcd.reduce(elapsed)), 1)
    _warn_of_jump(distinct, elapsed // step)
    return Clock(elapsed[codes] // step, step, unit)


def _warn_of_jump(times: pd.Index, steps: IntArray) -> None:
    order = np.argsort(steps)
    gaps = np.diff(steps[order])
    if len(gaps) > 1 and gaps.max() > _UNEVEN * np.median(np.sort(gaps)[:-1]):
        before, after = times[order[gaps.argmax() :][:2]]
        warn(
            f"The times {str(before)!r} and {str(after)!r} are taken as {gaps.max():,} steps "
            "apart, far more than the others. If that is wrong, correct the time, or number the "
            "times 1, 2, 3 in a column of their own.",
            DataWarning,
        )


def _warn_of_successors(areas: pd.Index, codes: IntArray, steps: IntArray) -> None:
    """An area whose code changes becomes two: one series ends just where another begins."""
    ranks = pd.Series(np.unique(steps, return_inverse=True)[1])
    spans = ranks.groupby(codes).agg(["min", "max", "nunique"])
    last, unbroken = ranks.max(), spans["nunique"] == spans["max"] - spans["min"] + 1
    if (spans["nunique"] > last).mean() < _MOSTLY_WHOLE:
        return
    ends = spans["max"][unbroken & (spans["min"] == 0)]
    starts = spans["min"][unbroken & (spans["max"] == last)]
    changes = [
        f"{name_areas(areas[ends.index[ends == rank]])} ends where "
        f"{listing(areas[starts.index[starts == rank + 1]])} begins"
        for rank in sorted(set(ends) & set(starts - 1))
    ]
    if changes:
        warn(
            f"The series of {'; that of '.join(changes[:5])}. They are taken as different areas. "
            "If a code has changed, give the area one label at all times, so that it borrows from "
            "its own past.",
            DataWarning,
        )


def read_labels(frame: pd.DataFrame, area: Any, time: Any) -> pd.MultiIndex:
    """Each row's area and time."""
    if area is None or time is None:
        raise InputError(
            "A model over time needs one row for each area at each time. Name the column of areas "
            "with area= (--area), and that of the years with time= (--time)."
        )
    codes, areas = group_labels(frame, area)
    key = find_column(frame, time, "time=")
    times = pd.Index(frame[key])
    if times.inferred_type == "string":
        times = times.str.strip()
    if (missing := times.isna() | (times.astype(object) == "")).any():
        raise InputError(
            f"Column {key!r} (time=) is missing in {name_rows(missing, areas[codes])}. Give every "
            "row its time."
        )
    if times.dtype.kind == "f" and not (times % 1).any():
        times = times.astype(np.int64)
    _warn_of_successors(areas, codes, read_clock(times).steps)
    return pd.MultiIndex.from_arrays([areas[codes], times], names=["area", "time"])


def flatten(labels: pd.MultiIndex) -> pd.Index:
    """Each (area, time) as one text."""
    area, time = (
        level.map(str).astype(object)[codes]
        for level, codes in zip(labels.levels, labels.codes, strict=True)
    )
    return area + ", " + time


def refuse_repeats(labels: pd.MultiIndex) -> None:
    if (repeated := labels.duplicated(keep=False)).any():
        twice = listing(flatten(labels[repeated]).unique())
        raise InputError(
            f"Each area must have one row at each time, but the table repeats {twice}, in "
            f"{name_rows(repeated)}. Keep one row of each, or pass records of units as a Survey."
        )


def later_times(times: pd.Index, clock: Clock, count: int) -> list[Any]:
    """The ``count`` times after the last, in the form that the others have."""
    last, steps = times[clock.steps.argmax()], clock.step * np.arange(1, count + 1)
    if isinstance(last, pd.Period):
        return [last + int(step) for step in steps]
    whole = times.dtype.kind in "iu" or (isinstance(last, str) and last.isdecimal())
    plain_years = whole and times.map(int).min() > 1800 and int(last) < 2200
    # A number that spells a quarter, a month or a date cannot be continued by adding to it.
    if whole and (clock.unit == "unit of time" or (clock.unit == "year" and plain_years)):
        later = (int(last) + steps).tolist()
        return list(map(str, later)) if isinstance(last, str) else later
    raise InputError(
        f"forecast= can continue whole numbers and pandas periods, but not {str(last)!r}. Add a "
        "row for each area at the new time, with no direct estimate."
    )
