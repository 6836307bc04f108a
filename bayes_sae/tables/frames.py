"""Tables of any kind as pandas frames, and their columns as checked numbers."""

import fnmatch
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import DataWarning, InputError, did_you_mean, listing, name_areas, warn
from bayes_sae.tables.cells import SPACES, Ambiguous, Cells, as_text
from bayes_sae.tables.codes import find_codes
from bayes_sae.tables.symbols import Published, advise, is_no_answer
from bayes_sae.tables.value_labels import code_of, has_codes

#: The key, in a frame's ``attrs``, of the columns in which `read_table` took dashes for missing.
DASHED = "bayes_sae.dashes"


def as_frame(table: Any, what: str = "data") -> pd.DataFrame:
    """A pandas, polars or Arrow table, or a dict of columns, as a pandas frame.

    A pandas frame is returned itself, so the caller must not change the result.
    """
    frame = table if isinstance(table, pd.DataFrame) else _convert(table, what)
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"The {what} table has several header levels. Give each column one name.")
    if not frame.columns.is_unique:
        raise _repeated_columns(frame.columns, what)
    if len(frame) == 0:
        raise InputError(f"The {what} table has no rows.")
    return frame


def _repeated_columns(names: Iterable[Hashable], what: str) -> InputError:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    return InputError(
        f"The {what} table has more than one column named {listing(repeated)}. "
        "Give each column its own name."
    )


def _convert(table: Any, what: str) -> pd.DataFrame:
    if isinstance(table, str | os.PathLike):
        raise InputError(
            f"The {what} must be a table, not a file name. "
            f"Read the file first: bayes_sae.read_table({os.fspath(table)!r})."
        )
    if isinstance(table, Mapping):
        return _from_columns(table, what)
    names = getattr(table, "column_names", None)
    if isinstance(names, list) and len(set(names)) < len(names):
        raise _repeated_columns(names, what)

    import narwhals

    frame = narwhals.from_native(table, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise InputError(
            f"The {what} must be a pandas, polars or Arrow table, or a dict of columns, "
            f"not {type(table).__name__}."
        )
    return frame.to_pandas()


def _from_columns(columns: Mapping[Any, Any], what: str) -> pd.DataFrame:
    lengths = {
        name: len(values)
        for name, values in columns.items()
        if pd.api.types.is_list_like(values) and hasattr(values, "__len__")
    }
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name!r} has {length:,}" for name, length in lengths.items())
        raise InputError(f"The columns of the {what} table differ in length: {found}.")
    try:
        return pd.DataFrame(dict(columns), copy=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Each entry of the {what} dict must be a column of values ({error})."
        ) from error


def fold(name: object) -> str:
    """A name without its differences of spacing, letter case and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).strip(SPACES).casefold().split())


def find_column(frame: pd.DataFrame, name: Any, role: str) -> Hashable:
    """The key of the column that ``name`` means. ``role`` says who asked, as in "variance="."""
    if isinstance(name, str) and name in frame.columns:
        return name
    return find_name(frame.columns, name, role)


def find_name(columns: Iterable[Hashable], name: Any, role: str) -> Hashable:
    """As `find_column`, given the column keys alone."""
    if not isinstance(name, str | int | np.integer) or isinstance(name, bool):
        raise InputError(
            f"{role} must be the name of a column, not {type(name).__name__}. "
            "Put the values in the table and pass the column's name."
        )
    keys = list(columns)
    for form in (str, lambda key: str(key).strip(SPACES), fold):
        wanted = form(name)
        found = [key for key in keys if form(key) == wanted]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{name!r} ({role}) could mean the columns {listing(found)}. Spell it exactly."
            )
    raise InputError(
        f"There is no column {name!r} ({role}).{did_you_mean(name, keys)} "
        f"The columns are {listing(keys, most=20)}."
    )


def matching_names(keys: list[Hashable], pattern: str | re.Pattern[str]) -> list[Hashable]:
    """A pattern is tried as a wildcard, as a whole regular expression, then as a prefix; and
    then again in any letter case.
    """
    forms = [pattern]
    if isinstance(pattern, str):
        forms = [fnmatch.translate(pattern), pattern, rf"(?:{pattern})[_.]?\d+"]
        forms += [f"(?i){form}" for form in forms]
    for form in forms:
        try:
            found = [key for key in keys if re.fullmatch(form, str(key))]
        except re.error:
            continue
        if len(found) > 1:
            return found
    return []


def hashable(column: pd.Series) -> pd.Series:
    """The column in a type that pandas can group by: neither half precision nor byte-swapped."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and (dtype.char == "e" or not dtype.isnative):
        return column.astype(float if dtype.kind == "f" else dtype.newbyteorder("="))
    return column


def name_rows(wrong: BoolArray, labels: Any = None, most: int = 8) -> str:
    """``rows 2 and 5 (areas 'b' and 'e')``. Rows count from 1, below the header."""
    rows = np.flatnonzero(wrong)
    shown = [str(row + 1) for row in rows[:most]]
    if len(rows) > most:
        shown.append(f"{len(rows) - most:,} more")
    text = f"row {shown[0]}" if len(rows) == 1 else f"rows {', '.join(shown[:-1])} and {shown[-1]}"
    if labels is None:
        return text
    by_position = labels.iloc if isinstance(labels, pd.Series) else labels
    areas = name_areas(dict.fromkeys(by_position[int(row)] for row in rows[:most]), most)
    return f"{text} ({areas}{', among others' if len(rows) > most else ''})"


def numbers(frame: pd.DataFrame, name: Any, role: str, labels: Any = None) -> FloatArray:
    """A copy of a column as floats, with NaN for a missing value.

    ``labels`` gives each row's area by position, and is used only to word an error.
    """
    key = find_column(frame, name, role)
    return column_numbers(frame[key], f"Column {key!r} ({role})", labels)


def column_numbers(
    column: pd.Series,
    subject: str,
    labels: Any = None,
    *,
    if_real: str | None = None,
    answers: bool = False,
) -> FloatArray:
    """As `numbers`, given the column itself and the words that name it in an error.

    ``if_real`` tells the user how to keep a value that only looks like a code for missing.
    ``answers`` says that the column may come from a questionnaire.
    """
    values = unchecked_numbers(column, subject, labels)
    if codes := find_codes(values, answers=answers):
        found = ", ".join(codes.written)
        declare = f"missing=[{found}] (--missing={codes.written[0]})"
        if abs(codes.values[0]) < 100:  # Other columns may well hold so short a number.
            declare = (
                f"missing={{{column.name!r}: [{found}]}} (--missing {column.name}="
                f"{codes.written[0]}), or with zero= for a code that means none"
            )
        message = (
            f"{subject} has {found} in {name_rows(np.isin(values, codes.values), labels)}, while "
            f"its other values lie from {codes.low:.7g} to {codes.high:.7g}. That looks like a "
            f"code for a missing value. If it is one, empty the cell, or read the file with "
            f"{declare}. If it is a real value, "
            f"{if_real or 'round it so that it no longer looks like a code'}."
        )
        if codes.certain:
            raise InputError(message)
        warn(message, DataWarning)
    return values


def unchecked_numbers(column: pd.Series, subject: str, labels: Any = None) -> FloatArray:
    """As `column_numbers`, taking every number at face value."""
    kind = column.dtype.kind
    if kind in "fiub" and isinstance(column.dtype, np.dtype):
        values = np.array(column.to_numpy(), dtype=float)
    elif kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    elif kind in "mMc":
        raise InputError(
            f"{subject} holds {'complex numbers' if kind == 'c' else 'dates or times'}. "
            "Convert it to plain numbers first."
        )
    elif has_codes(column):
        values = _read_codes(column, subject, labels)
    else:
        values = _read_text(column, subject, labels)
    infinite = np.isinf(values)
    if infinite.any():
        raise InputError(
            f"{subject} is infinite in {name_rows(infinite, labels)}. Correct the value."
        )
    return values


def _read_codes(column: pd.Series, subject: str, labels: Any) -> FloatArray:
    """The codes behind value labels."""
    places, found = column.factorize()
    blanks = np.flatnonzero([is_no_answer(str(label)) for label in found])
    if len(blanks):
        rows = name_rows(np.isin(places, blanks), labels)
        raise InputError(
            f"{subject} has {listing(found[blanks])} in {rows}, whose code is no quantity. "
            f"Read the file with missing=[{str(found[blanks[0]])!r}] "
            "(--missing), or leave those rows out with where= (--where)."
        )
    codes = [code_of(label) for label in found]
    values = _read_text(pd.Series([*codes, None], dtype=object), subject, None)[places]
    if set(codes) - {0, 1} and any(str(label) != str(code_of(label)) for label in found):
        pairs = sorted(zip(codes, found, strict=True), key=lambda pair: str(pair[0]).zfill(20))
        warn(
            f"{subject} is used by the codes of its labels: "
            f"{listing(f'{code} = {label}' for code, label in pairs)}. For the share of one "
            f"label, write I({column.name} == {str(found[0])!r}).",
            DataWarning,
        )
    return values


def _read_text(column: pd.Series, subject: str, labels: Any) -> FloatArray:
    if column.dtype == object and pd.api.types.infer_dtype(column) == "boolean":
        return column.astype("boolean").to_numpy(dtype=float, na_value=np.nan)
    published = Published.of(Cells(as_text(column)))
    cells = published.numbers

    def quote(wrong: BoolArray) -> str:
        found = dict.fromkeys(cells.text[row].as_py()[:40] for row in np.flatnonzero(wrong)[:3])
        return f"{listing(found)} in {name_rows(wrong, labels)}"

    if not cells.all_numbers:
        words = cells.text.filter(pa.array(cells.words)).unique()[:20].to_pylist()
        raise InputError(
            f"{subject} must hold numbers, but has {quote(cells.words)}. "
            f"{advise([word[:40] for word in words])}"
        )
    if published.symbols.any():
        published.announce(subject, name_rows(published.symbols, labels))
    if published.flagged.any():
        published.announce_flags(subject, name_rows(published.flagged, labels))
    # Cells that are numbers already are not subject to the convention of those that are text.
    typed = np.zeros(len(column), dtype=bool)
    marked = typed
    if column.dtype == object:
        typed = np.array([not isinstance(cell, str) for cell in column]) & ~cells.missing
        marked = np.array([isinstance(cell, Ambiguous) for cell in column])
    known = cells.read(".") if typed.any() else np.nan
    if typed.any():
        cells = Cells(pc.if_else(typed, "", cells.text))
    if len(cells.marks) > 1:
        point, comma = cells.valid["."], cells.valid[","]
        rare, common = sorted([point & ~comma, comma & ~point], key=np.count_nonzero)
        raise InputError(
            f"{subject} mixes decimal points and decimal commas: it has {quote(rare)}, "
            f"but {quote(common)}. Write every number in the same way."
        )
    doubtful = marked if cells.marks else marked | cells.doubtful(",")
    if doubtful.any():
        raise InputError(
            f"{subject} has {quote(doubtful)}, where the mark could be a decimal mark or a "
            "thousands separator. Say which when reading the file, with decimal= (--decimal) "
            "or thousands= (--thousands)."
        )
    return np.where(typed, known, cells.read(next(iter(cells.marks), ".")))
