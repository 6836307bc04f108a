"""Files of neighbours. All their cells are labels, so a header is known by holding no area."""

import json
import os
import re
import warnings
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_sae.core.errors import DataWarning, InputError, listing, warn
from bayes_sae.graphs.outlines import has_polygons, need, read_text
from bayes_sae.graphs.sources import WEIGHT_NAMES, Links, from_mapping, pairs_among, read_links
from bayes_sae.tables import read_table
from bayes_sae.tables.frames import fold
from bayes_sae.tables.labels import loose_label

_TEXT, _WORKBOOKS = (".csv", ".tsv", ".txt", ".tab", ".dat"), (".xlsx", ".xlsm", ".xls")
_INLA = (".adj", ".graph", ".inla")
_WINBUGS = re.compile(rb"(?s)\W*list\s*\(.*?\b(num|adj)\s*=")
#: The number of areas alone on a line, and then nothing but numbers.
_NUMBERED = re.compile(rb"\s*\d+[ \t]*\r?\n[\d\s]+")


def _rows(path: Path) -> list[list[str]]:
    from bayes_sae.tables import delimited, limits, workbooks

    limits.check_bytes(path.stat().st_size)
    if path.suffix.lower() in _WORKBOOKS:
        grid = workbooks.read_sheet(path.read_bytes(), None)
    else:
        grid = delimited.split(delimited.to_utf8(path.read_bytes(), None, repr(str(path))), None)
    return [row for row in grid.rows(range(len(grid))) if any(row)]


def _wide(rows: list[list[str]], areas: pd.Index) -> Links | None:
    """Pairs among other columns. The first row is a header if nothing in it recurs below."""
    rows = [row for row in rows if row[0] != "#"]
    # Where spaces part the cells, the Census Bureau's empty first two leave no trace.
    width = max(map(len, rows), default=0)
    if width == 4 and 2 * sum(len(row) == 2 for row in rows) > len(rows):
        rows = [["", "", *row] if len(row) == 2 else row for row in rows]
    table = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    if len(table) > 1 and not table.iloc[1:].isin(set(rows[0]) - {""}).any(axis=None):
        table = table.iloc[1:].set_axis(table.iloc[0], axis=1)
    return pairs_among(table.where(table != ""), areas)


def _table(path: Path, areas: pd.Index) -> pd.DataFrame | Links:
    rows, known = _rows(path), set(map(loose_label, areas))
    if links := _wide(rows, areas):
        return links
    hits = (sum(loose_label(cell) in known for cell in row if cell) for row in rows)
    first, count = next(((at, count) for at, count in enumerate(hits) if count), (0, 0))
    if not count:
        raise InputError(f"None of its cells is the label of an area, such as {listing(areas, 3)}.")
    matrix = count > 4 or 2 < count == len(rows) - first - 1
    header = first if matrix else first - 1
    if header > 0:
        titles = listing(" ".join(row).strip() for row in rows[:header])
        warn(f"In {str(path)!r}, these rows name no area and were skipped: {titles}.", DataWarning)
    body = rows[header + 1 :]
    width = max(map(len, body), default=0)
    table = pd.DataFrame([row + [""] * (width - len(row)) for row in body], dtype=object)
    names = rows[header] if header >= 0 else ["area", "neighbour", "unnamed"]
    if matrix and len(names) == table.shape[1] - 1:  # R writes no name above its row names
        names = ["", *names]
    table = table.where(table != "").set_axis(
        (names + [""] * table.shape[1])[: table.shape[1]], axis=1
    )
    used = table.notna().any().to_numpy() | (matrix & (table.columns != ""))
    table = table.loc[:, used | table.columns.map(fold).isin(WEIGHT_NAMES)]
    numbered = not matrix and table.shape[1] > 2 and table.columns[0] == ""
    return table.iloc[:, int(numbered) :]


def _json(path: Path) -> Any:
    found = json.loads(read_text(path))
    records = isinstance(found, list) and all(isinstance(row, dict) for row in found)
    return pd.DataFrame(found, dtype=object) if records else found


def _key(fields: list[str]) -> str | None:
    """The column of labels that GeoDa's header names: 0, the count, the map, the column."""
    named = len(fields) > 3 and fields[-1].lower() not in ("na", "unknown", "none", "null")
    return fields[-1] if named else None


def _gal(path: Path, form: str) -> Links:
    """A header, then for each area its label, its number of neighbours, and their labels.

    INLA's graphs differ only in their line breaks. Unlike libpysal, this needs no extra, and
    notices a file that is cut short.
    """
    header, *body = read_text(path).strip().splitlines() or [""]
    fields, words, place, found = header.split(), " ".join(body).split(), 0, {}
    try:
        stated = int(fields[len(fields) > 1])
        while place < len(words):
            area, count = words[place], int(words[place + 1])
            found[area] = words[place + 2 : place + 2 + count]
            if len(found[area]) != count:
                raise IndexError
            place += 2 + count
    except (ValueError, IndexError):
        raise InputError(
            f"It is damaged at its entry {len(found) + 1}. After the header, each area needs its "
            "label and its number of neighbours, then their labels. Labels cannot hold spaces."
        ) from None
    if stated != len(found):
        raise InputError(
            f"It announces {stated:,} areas but lists {len(found):,} different ones. It may be "
            "cut short: write it again."
        )
    return replace(from_mapping(found, complete=True), form=form, key=_key(fields))


def _gwt(path: Path) -> Links:
    """A header as in a GAL file, then pairs with a number that is a distance as often as not."""
    header, *rows = (line.split() for line in read_text(path).strip().splitlines() or [""])
    if wrong := [line for line, row in enumerate(rows, 2) if len(row) not in (0, 3)]:
        raise InputError(f"Line {wrong[0]} of a GWT file must hold two labels and a number.")
    rows = list(filter(None, rows))
    if not rows or (len(header) == 3 and header[0] != "0"):
        raise InputError("A GWT file has a header, such as 0 100 counties FIPS, and then links.")
    remarks = ("The GWT file's third column may hold distances, so each link counts alike.",)
    links = read_links([row[:2] for row in rows], pd.Index([]))
    named = list(dict.fromkeys(label for row in rows for label in row[:2]))
    varied = len({row[2] for row in rows}) > 1
    if varied:
        warn(f"{remarks[0]} To use weights, give pairs with a column 'weight'.", DataWarning)
    return replace(links, named=named, form="GWT file", key=_key(header), remarks=remarks * varied)


def _winbugs(path: Path) -> Links:
    libpysal = need("libpysal", "Reading a WinBUGS graph")
    damaged = InputError("A WinBUGS graph needs lists num and adj, with num adding up to adj's.")
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # Islands get our own remark.
            closing(libpysal.io.open(str(path), "r", "geobugs_text")) as file,
        ):
            graph = file.read()
    except (KeyError, TypeError, ValueError, IndexError):
        raise damaged from None
    links = read_links(graph, pd.Index([]))
    stated = re.search(r"sumNumNeigh\s*=\s*(\d+)", text := read_text(path))
    if not text.strip().endswith(")") or (stated and int(stated[1]) != len(links.links)):
        raise damaged
    return replace(links, form="WinBUGS graph")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(2**16)


def _read(path: Path, areas: pd.Index) -> Any:
    suffix = path.suffix.lower()
    if suffix in (".gal", *_INLA):
        return _gal(path, "GAL file" if suffix == ".gal" else "INLA graph")
    if suffix in (".gwt", ".json"):
        return _gwt(path) if suffix == ".gwt" else _json(path)
    start = _start(path)
    if _WINBUGS.match(start):
        return _winbugs(path)
    return _gal(path, "INLA graph") if _NUMBERED.fullmatch(start) else _table(path, areas)


def opened(source: Any, areas: pd.Index) -> Any:
    """What a file holds: a table, a mapping or links. Any other source is passed through."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source).expanduser()
    known = path.suffix.lower() in (".gal", ".gwt", ".json", *_INLA, *_TEXT, *_WORKBOOKS)
    if not (known or (path.is_file() and _WINBUGS.match(_start(path)))):
        return path if has_polygons(path) else read_table(path)
    try:
        return _read(path, areas)
    except (OSError, ValueError) as error:
        reason = f"{error.strerror}." if isinstance(error, OSError) else error
        raise InputError(f"Cannot read neighbours from {str(path)!r}. {reason}") from None
