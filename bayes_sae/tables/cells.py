"""Numbers written as text, with either decimal mark."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.arrays import BoolArray, FloatArray

#: What a missing number looks like, in lower case.
MISSING = ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", ".", "..", "-", "–", "—", "−")

#: White space, with the invisible characters that pasted text brings along.
SPACES = " \t\r\n\v\f\u00a0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"

_GAPS = " \u00a0\u2009\u202f'’"
_MINUS = "−–‐‑"


class Ambiguous(str):
    """A cell such as ``1.234`` from a file in which the point may separate thousands.

    The doubt travels with the cell, so that it stops only a model that uses the column.
    """


def _pattern(decimal: str, group: str) -> str:
    western = rf"[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    whole = rf"\d+|{western}" + (f"|{indian}" if group == "," else "")
    sign = f"[-+{_MINUS}]?"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"^{sign}(?:(?:{digits})(?:[eE]{sign}\d+)?|(?i:inf|infinity))$"


#: A number, by its decimal mark.
NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}

#: A number, or one that is dressed as a percentage, an amount of money or a bound.
NUMBER_LIKE = rf"^[-+{_MINUS}(<>≤≥~$€£¥ ]*[.,]?\d[\d.,{_GAPS}]*(?:[eE][-+]?\d+)?[ %‰)*$€£¥]*$"

#: A whole number with a leading zero, which is a code and not a quantity.
PADDED = r"^0\d+$"


def as_text(values: Iterable[Any]) -> pa.Array:
    """Any values as an Arrow array of text, with null for a missing one."""
    if isinstance(getattr(values, "dtype", None), pd.StringDtype):
        text = pa.array(values, from_pandas=True)
        return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    objects = pd.Series(values, dtype=object).to_numpy()
    return pa.array([str(value) for value in objects], pa.string(), mask=pd.isna(objects))


def trim(text: pa.Array) -> pa.Array:
    """Remove surrounding spaces."""
    return pc.utf8_trim(text, SPACES)


def matches(text: pa.Array, pattern: str) -> BoolArray:
    """Which cells match a regular expression."""
    return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False))


class Cells:
    """A column of text, and the ways in which it can be read as numbers."""

    def __init__(self, text: pa.Array) -> None:
        self.text = trim(text.fill_null(""))

    @cached_property
    def missing(self) -> BoolArray:
        """Cells that stand for a missing number."""
        return np.asarray(pc.is_in(pc.ascii_lower(self.text), pa.array(MISSING)))

    @cached_property
    def valid(self) -> dict[str, BoolArray]:
        """For each decimal mark, the cells that are numbers under it."""
        return {mark: matches(self.text, pattern) for mark, pattern in NUMBER.items()}

    @cached_property
    def words(self) -> BoolArray:
        """Cells that are neither missing nor a number under either mark."""
        return ~(self.missing | self.valid["."] | self.valid[","])

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves: ``1,5`` proves one, ``1,500`` does not."""
        point, comma = self.valid["."], self.valid[","]
        return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}

    def doubtful(self, mark: str) -> BoolArray:
        """Cells in which ``mark`` could be the decimal mark or the thousands separator."""
        return self.valid["."] & self.valid[","] & np.asarray(pc.match_substring(self.text, mark))

    def mostly_numbers(self) -> bool:
        """Whether at least half of the cells that are present look like numbers."""
        like = int(matches(self.text, NUMBER_LIKE).sum())
        return like > 0 and 2 * like >= (~self.missing).sum()

    def read(self, decimal: str) -> FloatArray:
        """The correctly rounded values; NaN for a cell that is no number under this mark."""
        text = pc.if_else(pa.array(self.valid[decimal]), self.text, None)
        group = "," if decimal == "." else "."
        text = pc.replace_substring(text, group, "")
        if matches(text, f"[{_GAPS}{_MINUS}]").any():
            text = pc.replace_substring_regex(text, f"[{_GAPS}]", "")
            text = pc.replace_substring_regex(text, f"[{_MINUS}]", "-")
        if decimal == ",":
            text = pc.replace_substring(text, ",", ".")
        return np.array(text.cast(pa.float64()), dtype=float)
