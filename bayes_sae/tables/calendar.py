"""Times as people write them, counted on one even scale."""

import re
from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import DataWarning, InputError, collecting, listing, warn

#: Each time as a count of some unit, and that unit's name.
Counted = tuple[FloatArray | IntArray, str]

PLAIN = "unit of time"
NUMBER = re.compile(r"-?\d+(\.\d*)?")
_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
_IN_A_YEAR = {"half-year": 2, "quarter": 4, "month": 12, "week": 53}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: How each unit's number within its year is written. The year may stand before or after it.
_PARTS = {
    "half-year": r"[SH] ?0?([12])|([12])[SH]",
    "quarter": r"(?:Q|Qtr|Quarter) ?0?([1-4])|([1-4])Q",
    "week": r"(?:E?W|Wk|Week) ?(\d\d?)",
    "month": rf"M ?(\d\d?)|({'|'.join(_MONTHS)})[a-z]*\.?|(0[1-9]|1[0-2])",
}
_YEAR = r"(?:[A-Z]{2} ?)?(?P<year>\d{4})"
_YEARS = re.compile(
    r"(?i)(?:[A-Z]{2} ?)?(\d{4}|\d\d)(?P<split>/\d\d(?:\d\d)?(?= ?[-–]| to ))?"
    r"(?: ?[-/–] ?| to )(\d{4}|\d\d)(?(split)/\d\d(?:\d\d)?)"
)


def years_spanned(times: pd.Index) -> int:
    """The years that each time names, where all are alike, as in 2021/22 or 2017-2021. Else 0."""
    spans = [_YEARS.fullmatch(str(time)) for time in times]
    lengths = {(int(span[3]) - int(span[1])) % 100 + 1 if span else 0 for span in spans}
    return lengths.pop() if len(lengths) == 1 else 0


def count_times(times: pd.Index) -> Counted | None:
    """Distinct times on an even scale; None where their spacing cannot be told."""
    if isinstance(times, pd.PeriodIndex):
        return times.asi8, _UNITS.get(times.freqstr[0], "period")
    if times.inferred_type in ("datetime64", "datetime", "date"):
        return _dates(pd.DatetimeIndex(times))
    texts = [str(time) for time in times]
    if all(map(NUMBER.fullmatch, texts)):
        return _numbers(np.array(texts, dtype=float))
    if years_spanned(times):
        starts = np.array([re.findall(r"\d+", text)[0] for text in texts], dtype=float)
        return (_across_a_century(starts) if starts.max() < 100 else starts), "year"
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d", text) for text in texts):
        return _dates(pd.to_datetime(texts, errors="coerce"))
    for unit, form in _PARTS.items():
        pairs = [_year_and_part(text, form) for text in texts]
        if all(pairs):
            years, parts = np.array(pairs).T
            return _within_years(years, parts, unit, iso=True)
    # The same words about one number, as in FY2015 or Wave 3.
    pieces = [re.split(r"(\d+)", text.casefold().replace(" ", "")) for text in texts]
    if all(len(piece) == 3 and piece[::2] == pieces[0][::2] for piece in pieces):
        return _numbers(np.array([piece[1] for piece in pieces], dtype=float))
    return None


def time_order(times: pd.Index) -> pd.Index:
    """A key to sort times by, under which "10" follows "9", and "Q1 2021" follows "Q4 2020"."""
    codes, distinct = times.factorize()
    if isinstance(times, pd.CategoricalIndex) and times.ordered:
        return times
    with collecting(silent=True), suppress(InputError):
        if found := count_times(pd.Index(list(distinct))):
            return pd.Index(found[0][codes])
    return times


def _year_and_part(text: str, form: str) -> tuple[int, int] | None:
    for pattern in (rf"{_YEAR}[-/:_, ]*(?:{form})", rf"(?:{form})[-/:_, ]*{_YEAR}"):
        if found := re.fullmatch(pattern, text, re.IGNORECASE):
            part = next(group for group in found.groups() if group and group != found["year"])
            number = int(part) if part.isdecimal() else _MONTHS.index(part.lower()) + 1
            return int(found["year"]), number
    return None


def _dates(dates: pd.DatetimeIndex) -> Counted | None:
    """Dates as periods of the longest frequency that tells them apart."""
    found = (dates.tz_localize(None).to_period(frequency) for frequency in "YQMD")
    periods = next((periods for periods in found if periods.is_unique), None)
    return None if periods is None or dates.hasnans else count_times(periods)


def _within_years(
    years: FloatArray, parts: FloatArray, unit: str, *, iso: bool = False
) -> Counted | None:
    if parts.min() < 1 or parts.max() > _IN_A_YEAR[unit]:
        return None
    if unit != "week":
        return _IN_A_YEAR[unit] * years + parts, unit
    # Calendars differ on which years have 53 weeks, so the table's own word comes first.
    long = np.unique(years[parts == 53])
    if iso and not len(long):
        span = range(max(int(years.min()), 1), int(years.max()) + 1)
        long = np.array([year for year in span if date(year, 12, 28).isocalendar().week == 53])
    return 52 * years + np.searchsorted(long, years) + parts, unit


def _are_years(numbers: FloatArray) -> np.ndarray:
    return (numbers > 1800) & (numbers < 2200)


def _across_a_century(years: FloatArray) -> FloatArray:
    """Two-digit years, of which those below the widest gap may belong to the next century."""
    ordered = np.sort(years)
    gaps = np.diff(ordered, prepend=ordered[-1] - 100)
    return years + 100 * (years < ordered[gaps.argmax()])


def _numbers(numbers: FloatArray) -> Counted:
    """Numbers that spell a calendar follow it: 20213, 202107, 202152, 201516 and 20210701."""
    if (numbers % 1 != 0).any() or len(numbers) < 2:
        return numbers, "year" if _are_years(numbers).all() else PLAIN
    for base in (100, 10_000):  # School years: 1516, 201516 and 20152016.
        first, second = np.divmod(numbers, base)
        if ((first + 1) % base == second).all() and numbers.max() > 100:
            return (_across_a_century(first) if first.max() < 100 else first), "year"
    if (years := _are_years(numbers)).all():
        return numbers, "year"
    for unit, base in (("half-year", 10), ("quarter", 10), ("month", 100), ("week", 100)):
        first, parts = np.divmod(numbers, base)
        if _are_years(first).all() and (found := _within_years(first, parts, unit)):
            return found
    if _are_years(numbers // 10_000).all():
        dates = pd.to_datetime(numbers.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        if found := _dates(dates):
            return found
    if years.mean() > 0.5 and (slips := (numbers < 1000) | (numbers > 9000)).any():
        raise InputError(
            f"The times are years, such as {numbers[years][0]:.0f}, but for "
            f"{listing(numbers[slips].astype(int))}. Correct it in the column of time= (--time)."
        )
    if numbers.min() >= 0 and 90 <= numbers.max() < 100:
        moved = _across_a_century(numbers)
        if 2 * np.ptp(moved) < np.ptp(numbers):
            if numbers.min() > 0:
                warn(
                    f"The times {listing(np.sort(moved).astype(int) % 100)} were read as years "
                    "across a century, in that order. Write years with four digits.",
                    DataWarning,
                )
            return moved, "year"
    return numbers, PLAIN
