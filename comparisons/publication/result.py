"""The result of ``publish``, and its folder."""

import json
from collections.abc import Mapping
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bayes_sae.core.display import Block, Lines, Summarised, Summary
from bayes_sae.core.errors import DataWarning, InputError, warn
from bayes_sae.core.options import PathLike, as_path
from comparisons.publication import wording
from comparisons.publication.answer import WHOLE
from comparisons.publication.geography import Geography
from comparisons.publication.records import ReleaseRecord
from comparisons.publication.table import FLAGS
from comparisons.storage import encoding, folders

DETAILS = "details"
TABLE, WORKBOOK, PAGE = FILES = ("estimates.csv", "estimates.xlsx", "report.html")
_POLYGONS = "estimates.geojson"


def _write_table(table: pd.DataFrame, path: Path) -> None:
    """Sample sizes are written without a decimal point, if they are whole."""
    if "sample_size" in table and (table["sample_size"].dropna() % 1 == 0).all():
        table = table.astype({"sample_size": "Int64"})
    encoding.write_csv(table, path)


class Publication(Summarised):
    """Every indicator of a plan, with one estimate for each area.

    Attributes:
        record: Everything but the tables, as stored in manifest.json.
    """

    kind = folders.RELEASE

    def __init__(
        self,
        record: ReleaseRecord,
        tables: Mapping[str, pd.DataFrame],
        geography: Geography,
        details: Mapping[str, bytes],
    ) -> None:
        self.record, self._tables, self._geography = record, dict(tables), geography
        self._details = dict(details)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each indicator, level, area and any time."""
        return self._tables["estimates"].copy()

    @property
    def changes(self) -> pd.DataFrame | None:
        """One row for each change since the ``previous`` release, if one was given."""
        return self._tables["changes"].copy() if "changes" in self._tables else None

    @property
    def warnings(self) -> list[str]:
        """The warnings that bear on the figures, each after its indicator's name."""
        return list(self.record["warnings"])

    @property
    def seed(self) -> int:
        return self.record["seed"]

    def _by_indicator(self) -> list[pd.DataFrame]:
        groups = dict(list(self._tables["estimates"].groupby("indicator")))
        parts = [groups[item["name"]] for item in self.record["indicators"]]
        return [
            part.drop(columns="time") if "time" in part and (part["time"] == "").all() else part
            for part in parts
        ]

    def summary(self) -> Summary:
        rows = {}
        for indicator, table in zip(self.record["indicators"], self._by_indicator(), strict=True):
            whole = wording.latest(table).query("level == @WHOLE", local_dict={"WHOLE": WHOLE})
            flags = table["flag"][table["level"] == indicator["areas"]]
            rows[indicator["name"]] = {
                "model": indicator["model"],
                "overall": wording.figure(whole["estimate"].max(), indicator),
                **{flag: int((flags == flag).sum()) for flag in FLAGS},
            }
        blocks: list[Block] = [pd.DataFrame.from_dict(rows, orient="index")]
        if changes := self.record["changes"]:
            blocks += [f"Since the release of {changes['date'][:10]}:", Lines(changes["findings"])]
        blocks += [f"Warning: {message}" for message in self.warnings]
        return Summary(self.record["title"], blocks)

    def to_html(self) -> str:
        """The readers' page, as one self-contained file."""
        from comparisons.publication import page

        return page.render(self.record, self._by_indicator(), self._geography)

    def _write_workbook(self, path: Path) -> None:
        from comparisons.publication import workbook

        workbook.write(self.record, self._by_indicator(), path)

    def to_excel(self, path: PathLike) -> None:
        """Write the readers' workbook."""
        folders.write_file(as_path(path), self._write_workbook)

    def save(self, folder: PathLike) -> Path:
        """Write the readers' files, manifest.json and details/, replacing an earlier release.

        If anything fails the folder stays as it was. Returns the folder.
        """
        tables = self._tables.items()
        writers: dict[str, folders.Writer] = {
            **{f"{name}.csv": partial(_write_table, table) for name, table in tables},
            WORKBOOK: self._write_workbook,
            PAGE: lambda path: path.write_text(self.to_html(), encoding="utf-8"),
        }
        if self._geography.outlines:
            writers[_POLYGONS] = partial(self._geography.write, self._tables["estimates"])
        writers |= {name: methodcaller("write_bytes", data) for name, data in self._details.items()}
        manifest = {
            "format_version": folders.RELEASE_FORMAT_VERSION,
            "generator": folders.GENERATOR,
            "kind": self.kind,
            **self.record,
            "files": list(writers),
            "tables": {
                name: {"rows": len(table), "columns": encoding.column_kinds(table)}
                for name, table in tables
            },
        }
        text = json.dumps(encoding.to_json(manifest), indent=1, allow_nan=False)
        writers[folders.MANIFEST] = methodcaller("write_text", text, encoding="utf-8")
        folders.write_folder(as_path(folder), self.kind, writers)
        return as_path(folder)

    @classmethod
    def _open(cls, manifest: dict[str, Any], folder: Path) -> Self:
        """The caller holds the folder. Its details may be gone, as in a copy that was released."""
        if (version := manifest.pop("format_version")) != folders.RELEASE_FORMAT_VERSION:
            raise InputError(
                f"{str(folder)!r} has format version {version}, and this release reads versions up "
                f"to {folders.RELEASE_FORMAT_VERSION}. Upgrade bayes-sae."
            )
        files, digests = folders.inside(manifest.pop("files")), manifest.pop(folders.DIGESTS)
        tables = {
            name: encoding.read_csv(
                folder / Path(f"{name}.csv").name, shape["columns"], shape["rows"]
            )
            for name, shape in manifest.pop("tables").items()
        }
        if folders.digest(folder / TABLE) != digests[TABLE]:
            warn(f"{TABLE} in {str(folder)!r} has changed since it was published.", DataWarning)
        details = {
            name: (folder / name).read_bytes()
            for name in files
            if name.startswith(f"{DETAILS}/") and (folder / name).is_file()
        }
        mapped = (folder / _POLYGONS).is_file() and _POLYGONS in files
        geography = Geography.read(folder / _POLYGONS) if mapped else Geography()
        del manifest["generator"], manifest["kind"]
        record: Any = manifest
        return cls(record, tables, geography, details)
