"""The symbols and codes that a user declares to mean missing, or zero."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.core.errors import InputError, listing
from bayes_sae.tables.cells import NUMBER_LIKE, SPACES, Cells, matches, replaced
from bayes_sae.tables.frames import find_name, fold, matching_names
from bayes_sae.tables.symbols import DASHES


def _words(given: Any, keyword: str) -> tuple[str, ...]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(item, str | Real) for item in items):
        raise InputError(
            f"{keyword}= (--{keyword}) takes symbols or numbers, such as ['x', -999], or a dict "
            f"of such lists by column, not {given!r}."
        )
    return tuple(str(item).strip(SPACES).lower() for item in items)


def _named(keys: list[Hashable], name: str) -> list[Hashable]:
    return [key for key in keys if fold(key) == fold(name)] or matching_names(keys, name)


@dataclass(frozen=True)
class Meanings:
    """The cells of one column that are missing and those that are 0, as text in lower case."""

    missing: tuple[str, ...]
    zero: tuple[str, ...]

    def __bool__(self) -> bool:
        return bool(self.missing or self.zero)

    def with_labels(self, labels: Mapping[Any, Any]) -> "Meanings":
        """Add the codes whose value labels are declared."""

        def widened(words: tuple[str, ...]) -> tuple[str, ...]:
            named = (code for code, label in labels.items() if str(label).strip().lower() in words)
            return (*words, *map(str, named))

        return Meanings(widened(self.missing), widened(self.zero))

    def in_text(self, text: pa.Array) -> pa.Array:
        """Rewrite the declared cells. A column with no number in it gets no zeros."""
        if not self:
            return text
        lower = pc.utf8_lower(pc.utf8_trim(text, SPACES))
        text = replaced(text, pc.is_in(lower, pa.array(self.missing, pa.string())), "")
        if self.zero and matches(text, NUMBER_LIKE).any():
            text = replaced(text, pc.is_in(lower, pa.array(self.zero)), "0")
        return text

    def in_values(self, column: pd.Series) -> pd.Series:
        """The same for numbers, however they were written, and for a category's levels."""
        for words, value in ((self.missing, np.nan), (self.zero, 0)):
            numbers = Cells(pa.array(words, pa.string())).read(".")
            numbers = numbers[~np.isnan(numbers)]
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels = [level for level in column.cat.categories if str(level).lower() in words]
                column = column if value == 0 else column.cat.remove_categories(levels)
            elif len(numbers) and column.dtype.kind in "iufO":
                single = column.dtype == np.float32
                found = column.isin(numbers.astype(np.float32) if single else numbers)
                column = column.mask(found, value) if found.any() else column
        return column


@dataclass(frozen=True)
class Declared:
    """``missing=`` and ``zero=``, each by column, with None for every column."""

    missing: Mapping[Any, tuple[str, ...]] = field(default_factory=dict)
    zero: Mapping[Any, tuple[str, ...]] = field(default_factory=dict)
    #: Names or patterns of the columns that are not among "every column", such as a design's.
    spared: tuple[str, ...] = ()
    #: Whether a named column may be absent, because it belongs to another file.
    partial: bool = False

    @classmethod
    def given(cls, missing: Any, zero: Any) -> "Declared":
        """Check the keywords of `read_table`."""

        def by_column(given: Any, keyword: str) -> dict[Any, tuple[str, ...]]:
            parts = given if isinstance(given, Mapping) else {None: () if given is None else given}
            return {name: _words(part, keyword) for name, part in parts.items()}

        return cls(by_column(missing, "missing"), by_column(zero, "zero"))

    @property
    def words(self) -> set[str]:
        """Everything that is declared for any column."""
        return {word for part in (*self.missing.values(), *self.zero.values()) for word in part}

    def by_column(self, columns: Iterable[Hashable]) -> dict[Any, Meanings]:
        """What applies to each of a table's columns."""
        keys = list(columns)
        folded = set(map(fold, keys))
        spared = {fold(key) for name in self.spared for key in _named(keys, name)}

        def spread(parts: Mapping[Any, tuple[str, ...]], role: str) -> list[tuple[str, ...]]:
            named = {
                find_name(keys, name, role): part
                for name, part in parts.items()
                if name is not None and (not self.partial or fold(name) in folded)
            }
            everywhere = (
                parts.get(None, ()) * (fold(key) not in spared) + named.get(key, ()) for key in keys
            )
            # Nobody can tell one dash from another by eye.
            return [words + DASHES * ("-" in words) for words in everywhere]

        meanings = map(Meanings, spread(self.missing, "missing="), spread(self.zero, "zero="))
        found = dict(zip(keys, meanings, strict=True))
        for meaning in found.values():
            if both := sorted(set(meaning.missing) & set(meaning.zero)):
                raise InputError(f"{listing(both[:1])} is declared both as missing and as zero.")
        return found
