"""What comparisons, studies and reproductions share: a record, some tables, and a folder."""

import json
import os
import platform
from collections.abc import Mapping
from functools import cache, partial
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd

import bayes_sae
from bayes_sae.display import Summarised
from bayes_sae.errors import InputError
from bayes_sae.models.base import Model
from comparisons import encoding, folders

FORMAT_VERSION = 1
REPORT = "report.html"

_KINDS = {"comparison": "Comparison", "study": "Study", "reproduction": "Reproduction"}
_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "pymc", "nutpie", "arviz")

PathLike = str | os.PathLike[str]


@cache
def _versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _LIBRARIES}
    return {"bayes-sae": bayes_sae.__version__, "python": platform.python_version(), **found}


def versions() -> dict[str, str]:
    return dict(_versions())


def describe_model(model: Model) -> dict[str, Any]:
    """What a record keeps of a model. Unit-level data are never stored."""
    return {
        "kind": model.kind,
        "title": model.title,
        "formula": model.formula,
        "settings": dict(model.settings),
        "size": model.describe(),
        "notes": list(model.notes),
        "target_name": model.target_name,
        "spread_name": model.spread_name,
        "size_name": model.size_name,
    }


class Result(Summarised):
    """A result that is the same whether just computed or loaded from a folder.

    Attributes:
        record: Everything but the tables, as stored in summary.json.
    """

    kind: ClassVar[str]

    def __init__(
        self, record: dict[str, Any], tables: Mapping[str, pd.DataFrame], areas: pd.Index
    ) -> None:
        self.record, self._tables, self._areas = record, dict(tables), areas

    @property
    def warnings(self) -> list[str]:
        """Every warning that was given on the way to this result."""
        return list(self.record["warnings"])

    @property
    def seed(self) -> int:
        return self.record["seed"]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Copies of all tables, by the name of their CSV file, with ``area`` as a column."""
        return {name: table.copy() for name, table in self._tables.items()}

    def to_html(self) -> str:
        """The report, as one self-contained page."""
        from comparisons.report import render

        return render(self)

    def to_excel(self, path: PathLike) -> None:
        """Write a workbook with the findings and a sheet for each table."""
        from comparisons.report.exports import write_workbook

        folders.write_file(Path(path), partial(write_workbook, self))

    def to_latex(self, path: PathLike | None = None) -> str:
        """The main table as LaTeX, written to ``path`` too if one is given."""
        from comparisons.report.exports import latex

        text = latex(self)
        if path is not None:
            folders.write_file(Path(path), lambda file: file.write_text(text, encoding="utf-8"))
        return text

    def _stored_record(self) -> dict[str, Any]:
        return self.record

    def _other_files(self) -> dict[str, folders.Writer]:
        return {}

    def save(self, folder: PathLike, *, xlsx: bool = False, latex: bool = False) -> Path:
        """Write the tables, summary.json and report.html, replacing an earlier result of this kind.

        If anything fails the folder stays as it was. Returns the folder.
        """
        tables = self.tables()
        writers: dict[str, folders.Writer] = {
            f"{name}.csv": partial(encoding.write_csv, table) for name, table in tables.items()
        }
        writers[REPORT] = lambda path: path.write_text(self.to_html(), encoding="utf-8")
        writers |= self._other_files()
        if xlsx:
            writers["results.xlsx"] = self.to_excel
        if latex:
            writers["results.tex"] = self.to_latex
        summary = {
            "format_version": FORMAT_VERSION,
            "generator": folders.GENERATOR,
            "kind": self.kind,
            **self._stored_record(),
            "files": list(writers),
            "tables": {
                name: {"rows": len(table), "columns": encoding.column_kinds(table)}
                for name, table in tables.items()
            },
            "areas": encoding.plain_labels(self._areas),
        }
        text = json.dumps(encoding.to_json(summary), indent=1, allow_nan=False)
        writers[folders.SUMMARY] = lambda path: path.write_text(text + "\n", encoding="utf-8")
        folders.write_folder(Path(folder), self.kind, writers)
        return Path(folder)

    @classmethod
    def _open(
        cls, record: dict[str, Any], tables: dict[str, pd.DataFrame], areas: pd.Index, folder: Path
    ) -> Self:
        return cls(record, tables, areas)


def load(folder: PathLike) -> Any:
    """Open a saved comparison, study or reproduction. Nothing in the folder is run or unpickled."""
    path = Path(folder)
    folders.recover(path)
    record = folders.read_summary(path, object_hook=encoding.from_json)
    if record is None:
        raise InputError(
            f"{str(path)!r} holds no saved result: it has no readable summary.json from bayes-sae."
        )
    version = record.pop("format_version", None)
    if version != FORMAT_VERSION:
        raise InputError(
            f"{str(path)!r} has format version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade bayes-sae."
        )
    try:
        kind = getattr(import_module("comparisons"), _KINDS[record.pop("kind")])
        areas = pd.Index(record.pop("areas"), name="area")
        tables = {
            name: encoding.read_csv(
                path / Path(f"{name}.csv").name, shape["columns"], shape["rows"], areas
            )
            for name, shape in record.pop("tables").items()
        }
        del record["generator"], record["files"]
        return kind._open(record, tables, areas, path)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, FileNotFoundError) as error:
        raise InputError(
            f"The result in {str(path)!r} is damaged ({error}). Restore its files, or run the "
            "analysis again."
        ) from error
