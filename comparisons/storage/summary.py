"""A folder's summary.json, and the tables that it lists."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_sae.core.errors import InputError
from comparisons.storage import encoding, folders
from comparisons.storage.migration import FORMAT_VERSION, upgrade


@dataclass(frozen=True)
class Contents:
    """All that is stored of one result."""

    kind: str
    record: Any  # the kind's own record
    tables: dict[str, pd.DataFrame]
    areas: pd.Index


def write(folder: Path, contents: Contents, others: Mapping[str, folders.Writer]) -> None:
    """Replace the folder's result with these contents and ``others``, such as the report."""
    tables = contents.tables.items()
    writers: dict[str, folders.Writer] = {
        **{f"{name}.csv": partial(encoding.write_csv, table) for name, table in tables},
        **others,
    }
    summary = {
        "format_version": FORMAT_VERSION,
        "generator": folders.GENERATOR,
        "kind": contents.kind,
        **contents.record,
        "files": list(writers),
        "tables": {
            name: {"rows": len(table), "columns": encoding.column_kinds(table)}
            for name, table in tables
        },
        "areas": encoding.plain_labels(contents.areas),
    }
    text = json.dumps(encoding.to_json(summary), indent=1, allow_nan=False)
    writers[folders.SUMMARY] = lambda path: path.write_text(text + "\n", encoding="utf-8")
    folders.write_folder(folder, contents.kind, writers)


def read(folder: Path) -> Contents:
    """The folder's result, in today's format. The caller holds the folder."""
    summary = folders.read_summary(folder, object_hook=encoding.from_json)
    if summary is None:
        raise InputError(
            f"{str(folder)!r} holds no saved result: it has no readable summary.json from "
            "bayes-sae."
        )
    version = summary.pop("format_version", None)
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{str(folder)!r} has format version {version}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade bayes-sae."
        )
    upgrade(summary, version)
    areas = encoding.read_labels(summary.pop("areas"))
    tables = {
        name: encoding.read_csv(
            folder / Path(f"{name}.csv").name, shape["columns"], shape["rows"], areas
        )
        for name, shape in summary.pop("tables").items()
    }
    del summary["generator"], summary["files"]
    return Contents(summary.pop("kind"), summary, tables, areas)
