"""What agencies print in place of a number, or beside one."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.core.arrays import BoolArray
from bayes_sae.core.errors import DataWarning, listing, warn
from bayes_sae.tables.cells import Cells, as_text, matches

#: These stand for zero in some tables, and for a missing value in others.
DASHES = ("-", "–", "—", "−", "--", "---")

_PHRASES = (
    "supp(?:ressed|r)?|withheld|confidential|masked|unreliable|missing|unavailable|unknown|"
    r"no data|insufficient data|(?:data )?not (?:available|applicable|reported|published|shown)|"
    r"n[./]?[adprs]\.?|dsu|dn[ac]|k\. ?a\.|s\.o\."
)
_BRACKETED = r"\((?:[bdlnsxc]|na)\)|\[(?:[cuwxz])\]"
_SIGNS = r"\*+|: ?[a-z]{0,3}|\.{3,}|\.\.[cs]|…|-{2,3}|\^+|[/†‡~#·•?!]"
#: No value is given. A lone letter is a symbol only among numbers: it is also a name or a level.
SYMBOL = rf"(?i)^(?:{_SIGNS}|{_BRACKETED}|[(\[]?(?:{_PHRASES})[)\]]?)$"
_LETTER = r"(?i)^[cdfnsux]$"
_UNAVAILABLE = re.compile(r"(?i)^:( ?z)?$|^\(x\)$|^\[[xz]\]$|no data|avail|applic|missing|unknown")

_DIGITS = r"[-+−]?\d(?:[\d.,' \x{a0}\x{202f}]*\d)?"
#: Eurostat's and Statistics Canada's letters, and footnote marks. A unit such as k or m is none.
_FLAG = r" +[bcdefinprsuz]{1,3}| ?[E*†‡!^]+| ?[(\[](?:[a-z]{1,3}|[Uu]nreliable)[)\]]"
_FLAGGED = rf"^(?P<number>{_DIGITS})(?P<flag>{_FLAG})$"

_AMOUNT = r"[$€£]? ?(\d[\d.,]*)"
_AT_LEAST = re.compile(rf"(?i){_AMOUNT} ?(?:\+|or more|and over)|(?:[>≥]=?|over) ?{_AMOUNT}")
_AT_MOST = re.compile(rf"(?i){_AMOUNT} ?(?:-|or less|or fewer)|(?:[<≤]=?|under) ?{_AMOUNT}")
_COUNT_RANGE = re.compile(r"(?P<sign><=?|≤) ?(?P<top>\d+)|(?P<low>\d+) ?(?:-|–|to) ?(?P<high>\d+)")

_NO_ANSWER = re.compile(
    r"(?i)refus(ed|al)( to answer)?|declined( to answer)?|not sure|(do ?n[o'’]?t|does not) know|dk|"
    r"no (answer|response)|non-?response|"
    r"not (stated|answered|asked|known|ascertained|in universe)|niu|inapplicable|"
    r"prefer not to (say|answer)|keine angabe|weiß nicht|ne sait pas|no sabe|no contesta"
)


@dataclass(frozen=True)
class Published:
    """A column of text, with its symbols and flags told apart from its numbers.

    Attributes:
        cells: The column as it was written.
        numbers: The same with each symbol emptied and each flag removed.
        symbols, flagged: Where those were.
    """

    cells: Cells
    numbers: Cells
    symbols: BoolArray
    flagged: BoolArray

    @classmethod
    def of(cls, cells: Cells) -> "Published":
        """Look at the cells that are not plain numbers."""
        if cells.all_numbers:
            nowhere = np.zeros(len(cells.text), dtype=bool)
            return cls(cells, cells, nowhere, nowhere)
        encoded = cells.text.dictionary_encode()
        distinct, codes = encoded.dictionary, np.asarray(encoded.indices)
        symbols = matches(distinct, SYMBOL) | matches(distinct, _LETTER)
        bare = pc.if_else(symbols, "", pc.replace_substring_regex(distinct, _FLAGGED, r"\1"))
        flagged = matches(distinct, _FLAGGED)[codes]
        return cls(cells, Cells(bare.take(codes)), symbols[codes] & ~cells.missing, flagged)

    @property
    def is_numeric(self) -> bool:
        """Whether this is a column of numbers, and not of codes such as ``N`` or ``12 b``."""
        if not self.numbers.all_numbers:
            return False
        plain = ~(self.numbers.missing | self.flagged)
        return bool(plain.any()) or self.numbers.contains(".") or self.numbers.contains(",")

    def found_symbols(self) -> list[str]:
        """Each symbol, as often as it occurs."""
        return self.cells.text.filter(pa.array(self.symbols)).to_pylist()

    def announce(self, subject: str, place: str) -> None:
        """Warn of the symbols that were read as missing. ``place`` names their rows."""
        warn(
            f"{subject} has symbols that were read as missing values: "
            f"{counted(self.found_symbols())}, in {place}. Declare what they mean when reading "
            "the file, with missing= (--missing) or zero= (--zero).",
            DataWarning,
        )

    def announce_flags(self, subject: str, place: str) -> None:
        """Warn of the flags that were dropped."""
        flags = pc.replace_substring_regex(
            self.cells.text.filter(pa.array(self.flagged)), _FLAGGED, r"\2"
        )
        warn(
            f"{subject} has numbers with flags, which were read without them: "
            f"{counted(flag.strip() for flag in flags.to_pylist())}, in {place}. Look up what the "
            "flags mean, and empty any cell that should not be used.",
            DataWarning,
        )


def counted(items: Iterable[str]) -> str:
    """``'*' (2 cells), 'x' (1 cell)``."""
    counts = Counter(items).most_common(12)
    return ", ".join(f"{item!r} ({count:,} cell{'s' * (count > 1)})" for item, count in counts)


def is_symbol(cell: str) -> bool:
    """Whether one cell is a symbol for a missing value, wherever it stands."""
    return re.match(SYMBOL, cell) is not None


def is_no_answer(label: str) -> bool:
    """Whether a category's label says that there is no value."""
    words = re.sub(r"^[(\[]?-?\d+[.:)\]]? +", "", label).strip(" .")  # as in "9. Refused"
    parts = re.split(r" ?[/,;] ?| or ", words)
    return is_symbol(label) or all(_NO_ANSWER.fullmatch(part) or is_symbol(part) for part in parts)


def may_hide_a_count(symbol: str) -> bool:
    """Whether a symbol may stand for a count that is known, and too small to be published."""
    return _UNAVAILABLE.search(symbol) is None


def count_range(cell: str) -> tuple[int, int] | None:
    """The counts that a cell such as ``<5`` or ``1-4`` allows, ends included."""
    found = _COUNT_RANGE.fullmatch(cell)
    if found is None:
        return None
    if found["sign"]:
        return 0, int(found["top"]) - (found["sign"] == "<")
    return int(found["low"]), int(found["high"])


def advise(words: list[str]) -> str:
    """What to do about cells that are not numbers."""
    declare = f"missing=[{words[0]!r}] (--missing)"
    if top := [word for word in words if _AT_LEAST.fullmatch(word)]:
        return (
            f"{listing(top)} is top-coded: the value is only known to be at least that. Read it "
            f"as missing with missing=[{top[0]!r}] (--missing), or write a number in its place."
        )
    if low := [word for word in words if _AT_MOST.fullmatch(word) or count_range(word)]:
        limits = count_range(low[0])
        counts = f"For a count, give suppressed={limits} (--suppressed). " if limits else ""
        return (
            f"{listing(low)} is bottom-coded or a range, not an exact value. {counts}Otherwise "
            f"read it as missing with missing=[{low[0]!r}] (--missing), or write a number."
        )
    return (
        "Write a plain number, or leave the cell empty if the value is missing. If it is a symbol, "
        f"declare it when reading the file, with {declare} or zero= (--zero)."
    )


def controlled(column: pd.Series) -> BoolArray:
    """The margins that the American Community Survey marks as those of a controlled estimate."""
    if column.dtype.kind in "fiu":
        return np.asarray(column.isin([-555555555]))
    return matches(as_text(column).fill_null(""), r"^\s*(\*{5}|-555,?555,?555(\.0*)?)\s*$")
