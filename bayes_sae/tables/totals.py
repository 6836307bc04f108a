"""Rows that sum up other rows: a state among its counties, a country among its regions.

Such a row may go by any name. Its counts give it away, or else its code.
"""

import math
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.tables.cells import as_text

_MOST_COLUMNS = 12
#: The chance, in one table of counts that has no totals, of finding some.
_FALSE_ALARM = 1e-3
#: A total is within this share of its parts' sum; no area is this many times all the others.
_ROUNDED, _DWARFING = 0.005, 20
_NUTS = re.compile(r"[A-Z]{2}[1-9A-Z][0-9A-Z]{0,2}")

#: The sum's row, and the first row and the end of those that it sums up.
Block = tuple[int, int, int]


class _Counts:
    """One column of whole numbers, with a missing one as 0."""

    def __init__(self, values: FloatArray) -> None:
        self.values, self.running = values, np.append(0, values.cumsum())
        self._unit = float(np.gcd.reduce(values.astype(np.int64)))
        self._variety = len(np.unique(values[:2000]))

    def blocks(self) -> Iterator[Block]:
        """The rows that equal the sum of two or more rows straight below, or straight above."""
        rows, running = np.flatnonzero(self.values > 10 * self._unit), self.running
        for edge, sign, side in ((rows + 1, 1, "right"), (rows, -1, "left")):
            wanted = running[edge] + sign * self.values[rows]
            far = np.searchsorted(running, wanted, side) - (sign > 0)  # type: ignore[call-overload]
            found = (running[far] == wanted) & (np.abs(far - edge) > 1)
            ends = np.sort([edge[found], far[found]], axis=0)
            yield from zip(rows[found].tolist(), *ends.tolist(), strict=True)

    def surprise(self, row: int, total: float, parts: int) -> float:
        """Minus the log of the chance that a row equals a sum by accident; 0 if it does not."""
        if total != self.values[row] or total <= 0:
            return 0.0
        typical = total / parts / self._unit
        # Among a few values that repeat, such as planned sample sizes, sums agree easily.
        few = 2 * self._variety < min(len(self.values), 2000)
        return float(np.log(max(min(typical, self._variety) if few else typical, 1)))


def _count_columns(frame: pd.DataFrame, area: Hashable) -> list[_Counts]:
    found: dict[bytes, _Counts] = {}
    # Taking a column out costs as much as a small fit's step, and one cell rules most of them out.
    for key, first in zip(frame.columns.tolist(), frame.iloc[0].tolist(), strict=True):
        if key == area or (isinstance(first, float) and math.modf(first)[0] > 0):
            continue
        column = frame[key]
        if column.ndim == 1 and column.dtype.kind in "iuf" and len(found) < _MOST_COLUMNS:
            values = column.to_numpy(dtype=float, na_value=0)
            if values[-1] - values[0] == len(values) - 1 and (values[1:] > values[:-1]).all():
                continue  # The rows' numbers.
            if values[0].is_integer() and values.min() >= 0 and 10 < values.max() < 1e13:
                shape = (values[:200] / values.max()).round(9).tobytes()  # A multiple adds nothing.
                if shape not in found and (values == np.floor(values)).all():
                    found[shape] = _Counts(values)
    return list(found.values())


def _adjacent(columns: list[_Counts], needed: float) -> list[int]:
    """Sums beside their parts. Blocks that follow one another pool their evidence."""
    scores = {}
    for row, first, end in {block for column in columns for block in column.blocks()}:
        score = sum(
            c.surprise(row, c.running[end] - c.running[first], end - first) for c in columns
        )
        if score > 2:
            scores[min(row, first), max(row + 1, end), row] = score - 2
    chains: dict[tuple[int, bool], tuple[float, list[int]]] = {}
    found: set[int] = set()
    for (start, stop, row), score in sorted(scores.items()):
        before, rows = chains.get((start, row == start), (0.0, []))
        chains[stop, row == start] = (before + score, [*rows[-20:], row])
        if before + score > needed:
            found.update([*rows, row])
    return sorted(found)


def _grouped(frame: pd.DataFrame, columns: list[_Counts], needed: float) -> list[int]:
    """Sums anywhere in the table: each is half of the total of a group that a column names."""
    groupings = [np.zeros(len(frame), dtype=np.intp)]
    text = [key for key, dtype in frame.dtypes.items() if dtype.kind == "O"][:_MOST_COLUMNS]
    for key in text:
        head = frame[key].iloc[:200].tolist()
        if 2 * len(set(map(str, head))) <= len(head):
            groupings.append(
                np.asarray(as_text(frame[key]).fill_null("").dictionary_encode().indices)
            )
    found = []
    for groups in groupings:
        sizes, scores = np.bincount(groups), defaultdict[int, float](float)
        for column in columns:
            rest = np.bincount(groups, column.values)[groups] - column.values
            for row in np.flatnonzero((rest == column.values) & (sizes[groups] > 2)).tolist():
                scores[row] += column.surprise(row, rest[row], sizes[groups[row]] - 1)
        rows = [row for row, score in scores.items() if score > 2]
        if 2 * len(rows) >= (sizes > 2).sum() and sum(scores[row] - 2 for row in rows) > needed:
            found += rows
    return found


def _whole(frame: pd.DataFrame, columns: list[_Counts]) -> list[int]:
    """A row with more than all the rest together, as a nation has beside some of its counties.

    A city may outweigh its state's other counties too. So the row must also be unlike every other
    in two columns; or in one, if it is their sum but for rounding, or dwarfs that sum.
    """
    for column in columns:
        row = int(column.values.argmax())
        ratio = column.values[row] / max(column.running[-1] - column.values[row], 1)
        if ratio > 1 - _ROUNDED and np.count_nonzero(column.values) > len(frame) / 2:
            signs = sum(_stands_out(frame[key], row) for key in frame.columns[:200])
            if signs + (ratio < 1 + _ROUNDED) + (ratio > _DWARFING) > 1:
                return [row]
    return []


def _stands_out(column: pd.Series, row: int) -> bool:
    """Whether a row alone is blank, or breaks the others' one value or their length of code."""
    if column.dtype.kind not in "Oiu":
        return False
    text = pd.Series(column.to_numpy(dtype=object, na_value="")).map(str).str.strip()
    own, others = text[row], text.drop(row)
    if not own:
        return bool((others != "").all())
    if others.nunique() == 1:
        return column.dtype.kind == "O" and own != others.iloc[0]
    lengths = others.str.len()
    codes = lengths.min() > 3 and np.ptp(lengths) <= 1 and others.str.isdecimal().all()
    return bool(codes and len(own.lstrip("0")) < lengths.min() - 1)


def sums_of_rows(frame: pd.DataFrame, area: Hashable) -> BoolArray:
    """The rows whose counts are the sums of other rows' counts, or of those and more."""
    result = np.zeros(len(frame), dtype=bool)
    if len(frame) > 4 and (columns := _count_columns(frame, area)):
        needed = np.log(len(frame) * len(columns) / _FALSE_ALARM) - 2
        result[_adjacent(columns, needed)] = result[_grouped(frame, columns, needed - 2)] = True
        result[_whole(frame, columns)] = True
    return result


def parent_codes(labels: pd.Index) -> BoolArray:
    """The labels that are a higher level's code: 37000 beside 37001, or DE and DE1 beside DE11."""
    result = np.zeros(len(labels), dtype=bool)
    last = str(labels[-1])
    if labels.dtype.kind in "iu" or (last.isdecimal() and len(last) == 5):
        numbers = labels if labels.dtype.kind in "iu" else pd.to_numeric(labels, errors="coerce")
        codes = np.asarray(numbers, dtype=float)
        round_codes = np.flatnonzero((codes % 1000 == 0) & (codes < 80_000))
        if len(round_codes):
            # Counties have odd numbers, which tells them from a plain count that passes 1,000.
            near = [np.isin(codes[round_codes] + step, codes) for step in (-1, 1, 2, 3)]
            parents = round_codes[~near[0] & near[1] & ~near[2] & near[3]]
            if 2 * len(parents) >= len(np.unique(codes // 1000)) - 1 and len(parents):
                result[round_codes] = True
    elif _NUTS.fullmatch(last) or (len(last) == 2 and last.isupper()):
        names = [str(label) for label in labels]
        ordered = sorted(name for name in names if _NUTS.fullmatch(name))
        if any(len(name) == 2 and name.isalpha() for name in names):
            for row, name in enumerate(names):
                below = ordered[bisect_right(ordered, name) :][:1]
                result[row] = any(
                    other[:-1] == name and any(map(str.isdigit, other)) for other in below
                )
    return result
