"""Formats whose columns have types already: Parquet, Arrow, Stata, SPSS, SAS, R and dBase."""

import io
import struct
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayes_sae.core.errors import DataWarning, InputError, warn
from bayes_sae.tables.cells import Cells, as_text
from bayes_sae.tables.conversion import Conventions, to_frame
from bayes_sae.tables.declared import Declared
from bayes_sae.tables.frames import as_frame
from bayes_sae.tables.layout import Table
from bayes_sae.tables.limits import check_bytes, check_shape
from bayes_sae.tables.value_labels import apply_labels, has_codes

#: A table, and each column's value labels.
Contents = tuple[pd.DataFrame, Mapping[str, Mapping[Any, Any]]]


def read_binary(content: bytes, kind: str, option: Any, conventions: Conventions) -> pd.DataFrame:
    """Read a file of the given kind. Text stays text, unless the conventions say how to read it.

    ``option`` is the text's encoding, or for an R file the name of a data frame.
    """
    try:
        frame, labels = _READERS[kind](content, option)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # A damaged file can fail anywhere in its reader.
        raise InputError(f"It is in {kind} format, but damaged ({error}).") from error
    check_shape(*frame.shape)
    frame = as_frame(frame, kind)
    kept = conventions.text_columns(frame.columns)
    for key, meanings in conventions.declared.by_column(frame.columns).items():
        if key in kept:
            continue
        column = original = frame[key]
        if column.dtype.kind == "O" and pd.api.types.infer_dtype(column) == "string":
            text = as_text(column).fill_null("")
            declared = meanings.in_text(text)
            marked = conventions.decimal or conventions.ungrouped
            if marked or (not declared.equals(text) and Cells(declared).all_numbers):
                plain = replace(conventions, text=(), declared=Declared())
                converted = to_frame(Table({key: declared}, {}, None if marked else ","), plain)
                column = converted[key]
                for name, keys in converted.attrs.items():
                    frame.attrs[name] = [*frame.attrs.get(name, ()), *keys]
            elif not declared.equals(text):
                column = declared.to_pandas().replace("", None)
        if meanings or column is not original:
            frame[key] = meanings.with_labels(labels.get(key, {})).in_values(column)
    apply_labels(frame, labels)
    for key in kept:
        column = frame[key]
        if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
            column = column.map("{:.0f}".format, na_action="ignore")
        if not has_codes(column):
            frame[key] = as_text(column).to_pandas()
    return frame


def _from_arrow(table: pa.Table) -> Contents:
    frame = table.to_pandas()
    saved = [name for name in frame.index.names if name is None or name not in frame.columns]
    if isinstance(frame.index, pd.RangeIndex) and not frame.index.name:
        saved = []
    if 0 < len(saved) < frame.index.nlevels:
        frame = frame.droplevel([name for name in frame.index.names if name not in saved])
    return frame.reset_index(drop=not saved), {}


def _parquet(content: bytes, encoding: str | None) -> Contents:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    check_shape(file.metadata.num_rows, file.metadata.num_columns)
    return _from_arrow(file.read())


def _arrow(content: bytes, encoding: str | None) -> Contents:
    if content.startswith(b"ARROW1"):
        file = pa.ipc.open_file(pa.BufferReader(content))
        batches = map(file.get_batch, range(file.num_record_batches))
    else:
        batches = file = pa.ipc.open_stream(pa.BufferReader(content))
    kept, rows, size = [], 0, 0
    for batch in batches:
        rows, size = rows + batch.num_rows, size + batch.get_total_buffer_size()
        check_shape(rows, batch.num_columns)
        check_bytes(size)
        kept.append(batch)
    return _from_arrow(pa.Table.from_batches(kept, file.schema))


def _feather_1(content: bytes, encoding: str | None) -> Contents:
    from pyarrow import feather

    with warnings.catch_warnings(action="ignore"):  # Arrow means to drop this version.
        return _from_arrow(feather.read_table(pa.BufferReader(content)))


def _r(content: bytes, name: Any) -> Contents:
    from bayes_sae.tables.r_data import read_r

    return read_r(content, name)


def _dbase(content: bytes, encoding: str | None) -> Contents:
    import shapefile

    rows, start, length = struct.unpack_from("<IHH", content, 4)
    check_shape(rows, (start - 33) // 32, slow=True)
    if start + rows * length > len(content):
        raise ValueError("it ends before its last record")

    codec = encoding or "utf-8"
    try:
        content[start:].decode(codec)
    except LookupError as error:
        raise InputError(f"encoding= (--encoding) does not know {encoding!r}.") from error
    except UnicodeError:
        if encoding is None:
            codec = "cp1252"
            warn(
                "The dBase file is not UTF-8, so it was read as Windows-1252. If labels are "
                "garbled, put its .cpg file beside it, or give encoding= (--encoding).",
                DataWarning,
            )
    with shapefile.Reader(dbf=io.BytesIO(content), encoding=codec) as file:
        records = [list(record) for record in file.iterRecords()]
        return pd.DataFrame(records, columns=[field[0] for field in file.fields[1:]]), {}


def _stata(content: bytes, encoding: str | None) -> Contents:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        # pandas has no public way to tell which set of labels belongs to which column.
        owners = getattr(reader, "_lbllist", frame.columns)
        formats = getattr(reader, "_fmtlist", ())
    for key, form in zip(frame, formats, strict=False):
        if form.startswith(("%ty", "%-ty")) and frame[key].dtype.kind == "M":  # A year is a number.
            frame[key] = frame[key].dt.year
    labels = {key: sets[name] for key, name in zip(frame, owners, strict=True) if name in sets}
    return frame, labels


def _sas(content: bytes, encoding: str | None) -> Contents:
    return pd.read_sas(io.BytesIO(content), format="sas7bdat", encoding=encoding or "infer"), {}


def _readstat(function: str, content: bytes, encoding: str | None) -> Contents:
    try:
        import pyreadstat
    except ImportError as error:
        raise InputError(
            "SPSS and SAS transport files need one more package: pip install pyreadstat."
        ) from error
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        read = partial(getattr(pyreadstat, function), str(path), encoding=encoding)
        about = read(metadataonly=True)[1]
        check_shape(about.number_rows or 0, about.number_columns)
        frame, about = read()
    return frame, about.variable_value_labels


_READERS: dict[str, Callable[[bytes, Any], Contents]] = {
    "Parquet": _parquet,
    "Arrow": _arrow,
    "Feather": _feather_1,
    "R": _r,
    "dBase": _dbase,
    "Stata": _stata,
    "SAS": _sas,
    "SPSS": partial(_readstat, "read_sav"),
    "SAS transport": partial(_readstat, "read_xport"),
}
