"""What comparisons, studies and reproductions share: a record, some tables, and a folder."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import ClassVar, Generic, Self, TypeVar

import pandas as pd

from bayes_sae.core.display import Summarised, Summary
from bayes_sae.core.options import PathLike, as_path
from comparisons.storage import folders, summary
from comparisons.storage.conventions import set_aside
from comparisons.storage.records import Record
from comparisons.storage.summary import Contents

REPORT = "report.html"
RecordType = TypeVar("RecordType", bound=Record)


class Result(Summarised, Generic[RecordType]):
    """A result that is the same whether just computed or loaded from a folder.

    Attributes:
        record: Everything but the tables, as stored in summary.json.
    """

    kind: ClassVar[str]

    def __init__(
        self, record: RecordType, tables: Mapping[str, pd.DataFrame], areas: pd.Index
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

        folders.write_file(as_path(path), partial(write_workbook, self))

    def to_latex(self, path: PathLike | None = None) -> str:
        """The main table as LaTeX, written to ``path`` too if one is given."""
        from comparisons.report.exports import latex

        text = latex(self)
        if path is not None:
            folders.write_file(as_path(path), lambda file: file.write_text(text, encoding="utf-8"))
        return text

    def _stored_record(self) -> RecordType:
        return self.record

    def _other_files(self) -> dict[str, folders.Writer]:
        return {}

    def _write_report(self, path: Path) -> None:
        """A page that cannot be made gives way to the summary, so that the tables are saved."""
        try:
            page = self.to_html()
        except OSError:
            raise
        except Exception as error:
            blocks = [set_aside("The full report", error), *self.summary().blocks]
            body = Summary(self.summary().title_text, blocks)._repr_html_()
            page = f'<!doctype html><meta charset="utf-8"><title>Summary</title>{body}'
        path.write_text(page, encoding="utf-8", errors="backslashreplace")

    def save(self, folder: PathLike, *, xlsx: bool = False, latex: bool = False) -> Path:
        """Write the tables, summary.json and report.html, replacing an earlier result of this kind.

        If a file cannot be written the folder stays as it was. Returns the folder.
        """
        writers = self._other_files()
        writers[REPORT] = self._write_report
        if xlsx:
            writers["results.xlsx"] = self.to_excel
        if latex:
            writers["results.tex"] = self.to_latex
        contents = Contents(self.kind, self._stored_record(), self.tables(), self._areas)
        summary.write(as_path(folder), contents, writers)
        return as_path(folder)

    @classmethod
    def _open(cls, contents: Contents, folder: Path) -> Self:
        return cls(contents.record, contents.tables, contents.areas)
