"""`read_table`: any supported file as a DataFrame. Each reader is imported when it is needed."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import struct
import sys
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from bayes_sae.core.errors import InputError, did_you_mean
from bayes_sae.tables import limits

if TYPE_CHECKING:
    import pandas as pd

    from bayes_sae.tables.conversion import Conventions

#: A format is known by its first bytes, whatever the file is called.
_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1\x15": "Parquet",
    b"ARROW1\x00": "Arrow",
    b"\xff\xff\xff\xff": "Arrow",
    b"FEA1\x00": "Feather",
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00\x00"], "R"),
    b"<stata_dta>": "Stata",
    **{bytes([version, order, 1]): "Stata" for version in range(102, 116) for order in (1, 2)},
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
}
_UNSUPPORTED = {
    b"%PDF-": "a PDF document",
    b"\x80\x04\x95": "a pickle, which is never loaded because it can run code",
    b"\x80\x05\x95": "a pickle, which is never loaded because it can run code",
}
_PACKINGS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*[\[{]|\{\s*")')
#: saveRDS(ascii=TRUE) writes the format's version, and two versions of R.
_R_AS_TEXT = re.compile(rb"A\r?\n[23]\r?\n(\d{6}\r?\n){2}")
_TEXT = "delimited text"
_APPLIES_TO = {
    "sheet": {"Excel", "R"},
    "encoding": {_TEXT, "JSON", "dBase", "SPSS", "SAS", "SAS transport"},
    "delimiter": {_TEXT},
    "header_row": {_TEXT, "Excel"},
}


def read_table(
    source: "str | os.PathLike[str] | IO[Any]",
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_row: int | None = None,
    text: Iterable[str] = (),
    missing: "Iterable[str | float] | Mapping[str, Any] | None" = None,
    zero: "Iterable[str | float] | Mapping[str, Any] | None" = None,
    where: str | None = None,
) -> "pd.DataFrame":
    """Read delimited text, JSON, or an Excel, Parquet, Arrow, Stata, SPSS, SAS, R or dBase file.

    The format and its conventions are detected. The keywords settle what a file leaves open.
    Titles and footnotes are skipped with a `DataWarning` that quotes them.

    Args:
        source: A path, ``"-"`` for standard input, or an open file. It may be compressed.
        sheet: A workbook's sheet, by name or by number from 1; or an R file's data frame.
        encoding: The text encoding, such as ``"cp1250"``.
        delimiter: The character between cells, or ``"tab"`` or ``"space"``.
        decimal: The decimal mark, ``"."`` or ``","``.
        thousands: The thousands separator: ``","``, ``"."``, ``" "`` or ``"'"``.
        header_row: The row that holds the column names, counted from 1.
        text: Columns to keep as text, such as area codes.
        missing: Symbols, numbers or value labels that mean a missing value, such as
            ``[-999, "x"]``; or a dict of such lists by column.
        zero: The same for those that mean 0, such as ``["-"]``.
        where: A condition that picks rows, such as ``"year == 2020"``. It is never run as Python.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way. A column of
            ambiguous numbers stays text, and raises only when a model uses it.
    """
    from bayes_sae.tables.conversion import Conventions
    from bayes_sae.tables.declared import Declared

    conventions = Conventions.given(decimal, thousands, text, Declared.given(missing, zero))
    layout: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter}
    return read_with(source, conventions, header_row=header_row, where=where, **layout)


def read_with(
    source: Any, conventions: "Conventions", *, where: str | None = None, **options: Any
) -> "pd.DataFrame":
    """As `read_table`, with what it says of the columns checked already."""
    from bayes_sae.tables.selection import Condition

    options = dict.fromkeys(_APPLIES_TO) | options
    condition, header_row = None if where is None else Condition(where), options["header_row"]
    if header_row is not None and not (hasattr(header_row, "__index__") and header_row >= 1):
        raise InputError(f"header_row= (--header-row) counts rows from 1; it is {header_row!r}.")
    name = _name(source)
    try:
        frame = _read(source, name, options, conventions)
    except InputError as error:
        raise InputError(f"Cannot read {name}. {error}") from error.__cause__
    except MemoryError:
        raise InputError(
            f"Cannot read {name}. It does not fit in memory. Keep only the columns that the model "
            "uses, and save them as Parquet."
        ) from None
    return frame if condition is None else condition.select(frame)


def _read(source: Any, name: str, options: dict[str, Any], conventions: Any) -> "pd.DataFrame":
    content, decoded = _content(source)
    kind, encoding = _kind(content), options["encoding"]
    for option, value in options.items():
        if value is not None and kind not in _APPLIES_TO[option]:
            flag = option.replace("_", "-")
            raise InputError(f"{option}= (--{flag}) does not apply: its format is {kind}.")
    if kind not in (_TEXT, "Excel", "JSON"):
        from bayes_sae.tables.binary import read_binary

        if kind == "dBase" and encoding is None and isinstance(source, str | os.PathLike):
            encoding = _code_page(Path(source).expanduser())
        return read_binary(content, kind, encoding or options["sheet"], conventions)

    import pyarrow

    from bayes_sae.tables import conversion, delimited, layout, records, workbooks

    if kind != "Excel":
        content = delimited.to_utf8(content, "utf-8" if decoded else encoding, name)
    if kind == "JSON":
        table = records.read_json(content, name)
    else:
        grid = (
            workbooks.read_sheet(content, options["sheet"])
            if kind == "Excel"
            else delimited.split(content, options["delimiter"])
        )
        table = layout.find_table(grid, options["header_row"], name, conventions.declared.words)
        del grid
    del content
    frame = conversion.to_frame(table, conventions)
    del table
    pyarrow.default_memory_pool().release_unused()  # NumPy cannot reuse what Arrow holds.
    return frame


def _code_page(path: Path) -> str | None:
    """The encoding that the .cpg file beside a dBase file names, as in 1250 or ISO 88592."""
    beside = [file for file in map(path.with_suffix, (".cpg", ".CPG")) if file.is_file()]
    name = beside[0].read_text("utf-8-sig", "replace").strip() if beside else ""
    if not name:
        return None
    codec = re.sub(r"(?i)^(?:iso[ _-]?)?8859[ _-]?", "iso8859-", name)
    codec = re.sub(r"(?i)^(?:(?:ansi|oem) ?)?(?=\d+$)", "cp", codec)
    try:
        return codecs.lookup(codec).name
    except (LookupError, ValueError):
        raise InputError(
            f"Its .cpg file names the unknown encoding {name[:40]!r}. Give encoding= (--encoding)."
        ) from None


def _name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else repr(os.fspath(source))
    if not hasattr(source, "read"):
        raise InputError(
            f"read_table needs a path, '-' or an open file, not {type(source).__name__}."
        )
    name = getattr(source, "name", None)
    return repr(name) if isinstance(name, str) else "the file"


def _content(source: Any) -> tuple[bytes, bool]:
    """The file's bytes, unzipped, and whether they came from text that was decoded already."""
    try:
        if source == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("Nothing is piped to it. Give a file name instead of '-'.")
            content = _read_all(getattr(sys.stdin, "buffer", sys.stdin))
        elif isinstance(source, str | os.PathLike):
            content = _read_path(Path(os.path.expanduser(source)))
        else:
            content = _read_all(source)
        if isinstance(content, str):
            return content.encode(), True
        if unpack := next((f for start, f in _PACKINGS.items() if re.match(start, content)), None):
            content = _read_all(unpack(io.BytesIO(content)))
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{getattr(error, 'strerror', None) or error}.") from error
    return content, False


def _read_path(path: Path) -> bytes:
    if path.is_dir():
        raise InputError("It is a folder, not a file.")
    if not path.exists():
        if path.parts[0] in ("http:", "https:", "ftp:", "s3:"):
            raise InputError("Only local files are read. Download it first.")
        near = os.listdir(path.parent) if path.parent.is_dir() else []
        raise InputError(f"There is no such file.{did_you_mean(path.name, near[:5000])}")
    size = path.stat().st_size
    limits.check_bytes(size)
    with path.open("rb") as file:
        return file.read(size) + _read_all(file)  # A pipe has size 0.


def _read_all(file: Any) -> Any:
    parts, size = [], 0
    while part := file.read(2**24):
        parts.append(part)
        size += len(part)
        limits.check_bytes(size)
    return part[:0].join(parts) if parts else b""


def _kind(content: bytes) -> str:
    for signature, kind in _SIGNATURES.items():
        if content.startswith(signature):
            return kind
    for signature, description in _UNSUPPORTED.items():
        if content.startswith(signature) and b"\0" in content[:4096]:
            raise InputError(f"It is {description}. Save the table as CSV, xlsx or Parquet.")
    if _R_AS_TEXT.match(content):
        return "R"
    if _is_dbase(content):
        return "dBase"
    return "JSON" if _JSON.match(content) else _TEXT


def _is_dbase(content: bytes) -> bool:
    """It has no signature: a version, a date, and a header whose first field has a known type."""
    if len(content) < 65 or content[0] not in b"\x03\x04\x05\x30\x31\x32\x83\x8b\xf5":
        return False
    month, day, _, start = struct.unpack_from("<BBIH", content, 2)
    typed = content[42] == 0 and content[43] in b"CNFDLMI"
    return typed and month <= 12 and day <= 31 and 64 < start <= len(content)
