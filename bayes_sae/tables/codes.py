"""Numbers that stand for a missing value, such as -999.

A real value can have those digits too. So a code must be the column's extreme, and it is judged by
the chance that a very heavy tail would land on exactly that number.
"""

import re
from dataclasses import dataclass
from math import lgamma

import numpy as np

from bayes_sae.core.arrays import FloatArray

_CODE = re.compile(
    r"-?9{2,}(\.9+)?|-?9{3,}[5-8]|-?([78])\2{3,}|-9|-99[78]|-([678])\3+|-([1-5])\4{4,}"
    r"|-3276[78]|-?214748364[78]|-?(1e\+(20|30|3[5-8])|3\.4\d*e\+38|9\.9692\d*e\+36)"
)
_FEWEST_OTHERS = 4
#: Below the first chance a code is refused, and below the second it gets a warning.
_CERTAIN, _SUSPECT = 1e-4, 3e-3
#: The factor on that chance for a negative number in a column that has no other.
_WRONG_SIGN = 0.02
#: A code that is not all nines is rarer, and must be this much less likely to be refused.
_RARE = 0.03
_SMALL_NEGATIVES = tuple(range(-9, 0))
#: Those get a warning below this chance, beside this many other values: -1 and 1 are a contrast.
_SUSPECT_NEGATIVE, _FEWEST_DISTINCT = 5e-3, 8
#: Questionnaires' codes for no answer: 7 to 9; 77, 88 and 96 to 99; and so on. And their negatives.
_ABOVE = frozenset(
    {7, 8, 9}
    | {digit * ones for digit in (6, 7, 8) for ones in (11, 111, 1111, 11111)}
    | {10**places - less for places in range(2, 6) for less in range(1, 5)}
)
_BELOW = _ABOVE | set(range(1, 7))


@dataclass(frozen=True)
class Codes:
    """The values of a column that look like codes, and the range of the others."""

    values: list[float]
    certain: bool
    low: float
    high: float

    @property
    def written(self) -> list[str]:
        """The codes as a user would type them."""
        return [_written(value) for value in self.values]


def _written(value: float) -> str:
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else f"{value:.7g}"


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(_written(float(value))) is not None


def _resolution(values: FloatArray) -> float:
    """The unit of the last decimal place that the values use."""
    for places in range(6):
        scaled = values * 10.0**places
        if (np.abs(scaled - np.round(scaled)) <= 2e-7 * np.minimum(np.abs(scaled), 1e4)).all():
            return 10.0**-places
    return 1e-6


def find_codes(values: FloatArray, *, answers: bool = False) -> Codes | None:
    """The codes at either end of a column, if it has any. ``values`` may hold NaN.

    A column that may hold ``answers`` to a questionnaire is searched for short codes too.
    """
    if not len(values):
        return None
    found = _far_codes(values) or _small_negatives(values)
    if not answers:
        return found
    short = [code for sign in (1, -1) for code in _short_codes(values, sign)]
    if not short:
        return found
    codes = sorted({*short, *(found.values if found else ())})
    others = values[~np.isin(values, codes)]
    certain = found is not None and found.certain
    return Codes(codes, certain, float(np.nanmin(others)), float(np.nanmax(others)))


def _short_codes(values: FloatArray, sign: int) -> list[float]:
    """A questionnaire's codes above its answers, or below them if ``sign`` is −1.

    They are too near to be told by distance. But real counts thin out, while answers stop short: so
    judge the chance that the likeliest geometric tail leaves the gap empty, and lands beyond it.
    """
    known = _ABOVE if sign > 0 else _BELOW
    if np.fmax.reduce(sign * values) not in known:
        return []
    distinct, counts = np.unique(sign * values[~np.isnan(values)], return_counts=True)
    first = len(distinct)
    while first > 2 and distinct[first - 1] in known:
        first -= 1
    for start in range(first, len(distinct)):
        answers, beyond = distinct[:start], counts[start:]
        unit = max(float(np.median(np.diff(answers))), 1)
        steps = (distinct[start:] - answers[-1]) / unit
        # Sparse values may be an area's own, repeated for each of its units.
        if steps[0] < 2 or (unit > 1 and len(beyond) < 2):
            continue
        # A scale from −2 to 2, or one that has other negative numbers, holds no codes.
        if sign < 0 and (answers[-1] > 0 or distinct[-1] == -distinct[0]):
            continue
        edge, distance = counts[start - 1], beyond @ steps
        # Counts from 0, such as years of school, heap on some values and may skip one.
        if sign > 0 and steps[0] < 3 and answers[0] <= 0 and edge < 5 * beyond.sum():
            continue
        size = edge + beyond.sum()
        ratio = distance / (distance + size)
        orders = lgamma(size + 1) - sum(lgamma(count + 1) for count in (edge, *beyond))
        if orders + size * np.log1p(-ratio) + distance * np.log(ratio) < np.log(_CERTAIN):
            return (sign * distinct[start:]).tolist()
    return []


def _small_negatives(values: FloatArray) -> Codes | None:
    """Surveys number their reasons for no answer from -1 to -9. Such values are never certain."""
    if np.fmin.reduce(values) not in _SMALL_NEGATIVES:
        return None
    negatives, others = values[values < 0], np.unique(values[values >= 0])
    if len(others) < _FEWEST_DISTINCT or not np.isin(negatives, _SMALL_NEGATIVES).all():
        return None
    unit, gap = _resolution(others[:1000]), others[0] - negatives.max()
    reach = np.median(others) - others[0]
    chance = (unit * reach / (reach + gap) ** 2) ** min(len(negatives), 3)
    if gap <= 2 * unit or chance >= _SUSPECT_NEGATIVE:
        return None
    return Codes(np.unique(negatives).tolist(), False, float(others[0]), float(others[-1]))


def _far_codes(values: FloatArray) -> Codes | None:
    if not any(_is_code(end.reduce(values)) for end in (np.fmin, np.fmax)):
        return None
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    real = [place for place in range(min(len(distinct), 12)) if not _is_code(distinct[place])]
    if not real:
        return None
    first, last = real[0], len(distinct) - 1
    while _is_code(distinct[last]):
        last -= 1
    others = distinct[first : last + 1]
    if counts[first : last + 1].sum() < _FEWEST_OTHERS:
        return None
    low, high, unit = others[0], others[-1], _resolution(others[:1000])
    centre = np.median(others)

    found: dict[float, bool] = {}
    for place in [*range(first), *range(last + 1, len(distinct))]:
        code = float(distinct[place])
        gap, wrong_sign = max(low - code, code - high), code < 0 <= low
        far = gap > (high - low) / (2 if wrong_sign else 1)
        # A tail that falls like 1/distance has this density for the next value beyond the rest.
        reach = max(centre - low if code < low else high - centre, unit)
        chance = unit * reach / (reach + gap) ** 2
        if far:
            chance = (chance * (_WRONG_SIGN if wrong_sign else 1)) ** min(counts[place], 3)
        if chance < (_SUSPECT if far or wrong_sign else _CERTAIN / 10):
            bar = _CERTAIN * (1 if set(_written(code)) <= set("-9") else _RARE)
            found[code] = chance < bar and (far or (wrong_sign and code < -100))
    return Codes(list(found), any(found.values()), float(low), float(high)) if found else None
