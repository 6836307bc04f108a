"""Values as strict JSON and tables as CSV, so that both come back unchanged."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.display import label_columns
from bayes_sae.core.errors import InputError, name_areas

#: A spreadsheet would run a cell that starts with one of these, so it gets a leading apostrophe.
#: So does a cell that has one already, which makes the rule reversible.
_GUARDED = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def guard(cell: Any) -> Any:
    if isinstance(cell, str) and (cell.startswith(_GUARDED) or cell.lstrip().startswith(_GUARDED)):
        return f"'{cell}"
    return cell


def to_json(value: Any) -> Any:
    """Plain values, with what JSON lacks wrapped in objects whose one key starts with ``$``."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$number": str(value)}
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, pd.DataFrame):
        parts = {"index": value.index, "index_name": value.index.name, "columns": value.columns}
        return {"$table": to_json(parts | {"data": [column for _, column in value.items()]})}
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Series | pd.Index):
        return [to_json(item) for item in value]
    return str(value)


def from_json(item: dict[str, Any]) -> Any:
    """The ``object_hook`` that undoes ``to_json``."""
    if item.keys() == {"$number"} and item["$number"] in ("inf", "-inf", "nan"):
        return float(item["$number"])
    if item.keys() == {"$table"} and isinstance(table := item["$table"], dict):
        columns = dict(zip(table["columns"], table["data"], strict=True))
        return pd.DataFrame(columns, index=pd.Index(table["index"], name=table["index_name"]))
    return item


def plain_labels(areas: pd.Index) -> list[Any] | dict[str, Any]:
    """Numbers and text as they are, and any other label (a date, a tuple) as its text."""
    if areas.nlevels > 1:
        return {name: plain_labels(level) for name, level in label_columns(areas).items()}
    return [
        label if isinstance(label, str | int | float) else str(label) for label in areas.tolist()
    ]


def read_labels(labels: list[Any] | dict[str, Any]) -> pd.Index:
    if isinstance(labels, dict):
        return pd.MultiIndex.from_arrays(list(labels.values()), names=list(labels))
    return pd.Index(labels, name="area")


def column_kinds(table: pd.DataFrame) -> dict[str, str]:
    kinds = {"f": "number", "i": "whole", "b": "boolean"}
    return {str(name): kinds.get(column.dtype.kind, "text") for name, column in table.items()}


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Floats are written with the shortest digits that read back to the same value."""
    text = [name for name, kind in column_kinds(table).items() if kind == "text"]
    guarded = table.assign(**{name: table[name].astype(object).map(guard) for name in text})
    guarded.to_csv(path, index=False, encoding="utf-8", lineterminator="\r\n")


def read_csv(
    path: Path, kinds: Mapping[str, str], rows: int, areas: pd.Index | None = None
) -> pd.DataFrame:
    """Read a table back, with its columns of labels matched to the stored ones."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *body = (row for row in csv.reader(file) if row)
    if header != list(kinds) or len(body) != rows:
        raise ValueError(f"{path.name} no longer has the rows and columns that were saved")
    columns: dict[str, Any] = {}
    labels = {} if areas is None else label_columns(areas)
    for name, cells in zip(
        header, zip(*body, strict=True) if body else [()] * len(header), strict=True
    ):
        if name in labels:
            columns[name] = _match(cells, labels[name], path)
        elif kinds[name] == "number":
            columns[name] = np.array([float(cell or "nan") for cell in cells])
        elif kinds[name] == "whole":
            columns[name] = np.array([int(cell) for cell in cells], dtype=np.int64)
        elif kinds[name] == "boolean":
            columns[name] = np.array([cell.lower() == "true" for cell in cells])
        else:
            columns[name] = [cell.removeprefix("'") for cell in cells]
    return pd.DataFrame(columns)


def _match(cells: tuple[str, ...], areas: pd.Index, path: Path) -> pd.Index:
    positions = {str(guard(label)): position for position, label in enumerate(areas)}
    if unknown := [cell for cell in dict.fromkeys(cells) if cell not in positions]:
        raise InputError(
            f"{path.name} has been changed since it was saved: it did not hold "
            f"{name_areas(unknown)}. Restore the file, or run the analysis again."
        )
    return areas[[positions[cell] for cell in cells]]
