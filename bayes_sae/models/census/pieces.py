"""A census in pieces: only the columns that a model needs, and never all rows at once."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.core.errors import InputError, collecting
from bayes_sae.tables import read_table
from bayes_sae.tables.frames import as_frame, find_name, fold

ROWS = 2**18
#: Text is cut into blocks of this many bytes. A file of one block is read as any other table is.
BYTES = 2**23
_TRIAL_BYTES = 2**16
_NULL_PART = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Wanted:
    """A column to read: its name, who asked for it, and whether it holds labels."""

    name: Any
    role: str
    text: bool = False
    optional: bool = False


def pieces(source: Any, wanted: Sequence[Wanted]) -> Iterator[pd.DataFrame]:
    """The rows of a table, or of the file at a path, a piece at a time.

    Parquet (a file, or a folder of them) and delimited text (which may be gzipped) are streamed.
    Other formats are read whole.
    """
    if not isinstance(source, str | os.PathLike):
        return _slices(as_frame(source, "census"))
    path = Path(os.path.expanduser(source))
    if path.is_dir():
        return _folder(path, wanted)
    head = _head(path, BYTES + 1)
    if head.startswith(b"PAR1\x15"):
        return _parquet(path, wanted)
    if len(head) > BYTES and b"\0" not in head[:_TRIAL_BYTES] and b"\n" in head[:_TRIAL_BYTES]:
        return _text(path, wanted)
    return _slices(read_table(source, text=[item.name for item in wanted if item.text]))


def excerpt(area: Any, source: Any, column: Any) -> pd.DataFrame:
    """The areas of a file with up to two values of ``column`` in each; empty if it has none."""
    if column is None:
        return pd.DataFrame()
    wanted, parts = [Wanted(area, "area=", text=True), Wanted(column, "", text=True)], []
    try:
        for piece in pieces(source, wanted):
            keys = list(_keys(list(piece.columns), wanted))
            parts.append(piece[keys].drop_duplicates().groupby(keys[0], observed=True).head(2))
    except InputError:
        return pd.DataFrame()
    return pd.concat(parts).drop_duplicates()


def _slices(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    for start in range(0, len(frame), ROWS):
        yield frame.iloc[start : start + ROWS]


def _open(path: Path) -> IO[bytes] | gzip.GzipFile:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")


def _head(path: Path, count: int) -> bytes:
    """The first bytes. If there are none to read, ``read_table`` will say why."""
    try:
        if path.is_file():
            with _open(path) as file:
                return file.read(count)
    except (OSError, EOFError, zlib.error):
        pass
    return b""


def _keys(columns: Sequence[Any], wanted: Sequence[Wanted]) -> dict[Any, Wanted]:
    present = set(map(fold, columns))
    needed = [item for item in wanted if not item.optional or fold(item.name) in present]
    return {find_name(columns, item.name, item.role): item for item in needed}


def _parquet(path: Path, wanted: Sequence[Wanted]) -> Iterator[pd.DataFrame]:
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            keys = list(_keys(file.schema_arrow.names, wanted))
            for batch in file.iter_batches(ROWS, columns=keys, use_threads=False):
                if len(batch):
                    yield batch.to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{str(path)!r} is a damaged Parquet file ({error}).") from error


def _folder(folder: Path, wanted: Sequence[Wanted]) -> Iterator[pd.DataFrame]:
    """A Parquet data set. A subfolder named ``column=value`` gives its files that column."""
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and all(part[0] not in "._" for part in path.relative_to(folder).parts)
    ]
    if others := [path for path in files if not _head(path, 4).startswith(b"PAR1")]:
        raise InputError(
            f"A folder is read as a Parquet data set, but {str(others[0])!r} is not a Parquet "
            "file. Name the census's own file, or a folder that holds its parts alone."
        )
    for path in files:
        pairs = (part.split("=", 1) for part in path.relative_to(folder).parts[:-1] if "=" in part)
        named = {key: None if text == _NULL_PART else unquote(text) for key, text in pairs}
        inside = [item for item in wanted if fold(item.name) not in map(fold, named)]
        for piece in _parquet(path, inside):
            yield piece.assign(**named)


def _blocks(path: Path) -> Iterator[bytes]:
    """Runs of whole rows. A line break inside quotation marks does not end a row."""
    try:
        with _open(path) as file:
            while block := file.read(BYTES) + file.readline():
                quotes, more = block.count(b'"'), list[bytes]()
                while quotes % 2 and len(more) < 1000 and (line := file.readline()):
                    quotes += line.count(b'"')
                    more.append(line)
                yield b"".join([block, *more])
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{str(path)!r} is damaged ({error}).") from error


def _text(path: Path, wanted: Sequence[Wanted]) -> Iterator[pd.DataFrame]:
    """Plain comma-separated blocks go straight to Arrow, and any others to ``read_table``."""
    labels, header, keys = [item.name for item in wanted if item.text], b"", {}
    for block in _blocks(path):
        if not header:
            trial = block[: block.rfind(b"\n", 0, _TRIAL_BYTES)]
            header, _, block = block.partition(b"\n")
            with collecting(silent=True):
                keys = _keys(list(read_table(io.BytesIO(trial)).columns), wanted)
            if not all(str(key).encode() in header for key in keys if str(key).isascii()):
                raise InputError(
                    f"{str(path)!r} is read in pieces, so its first line must hold the column "
                    "names. Remove any title above them, or save the table as Parquet."
                )
        content = header + b"\n" + block
        frame = _plain(content, keys)
        if frame is None and block.strip():
            frame = read_table(io.BytesIO(content), header_row=1, text=labels)[list(keys)]
        if frame is not None and len(frame):
            yield frame


def _plain(content: bytes, keys: dict[Any, Wanted]) -> pd.DataFrame | None:
    from pyarrow import csv

    types = {key: pa.string() if item.text else pa.float64() for key, item in keys.items()}
    try:
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(use_threads=False),
            csv.ParseOptions(newlines_in_values=b'"' in content),
            csv.ConvertOptions(include_columns=list(keys), column_types=types),
        )
    except pa.ArrowException:
        return None
    columns = {
        key: pc.utf8_normalize(table[key], "NFC") if item.text else table[key]
        for key, item in keys.items()
    }
    return pa.table(columns).to_pandas()
