"""estimates.xlsx: a sheet of notes, then one for each indicator."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from comparisons.publication import wording
from comparisons.publication.records import IndicatorRecord, ReleaseRecord
from comparisons.publication.table import CAUTION, FIGURES, SUPPRESSED
from comparisons.report.exports import SHEET_ROWS, cell

_NOT_IN_A_NAME = re.compile(r"[\[\]:*?/\\\x00-\x1f\ud800-\udfff\ufffe\uffff]|^'|'$")
_NAME_LENGTH = 31
_BOLD, _WRAPPED = Font(bold=True), Alignment(wrap_text=True, vertical="top")
_TINTS = {CAUTION: "FDF3E7", SUPPRESSED: "E8E8E8"}


def _sheet_names(names: list[str]) -> list[str]:
    """Names that Excel accepts: short, distinct whatever the case, and free of its own marks."""
    taken, found = {"notes", "history"}, []
    for name in names:
        plain = candidate = _NOT_IN_A_NAME.sub("_", name[:_NAME_LENGTH])
        while candidate.casefold() in taken:
            candidate = f"{plain[: _NAME_LENGTH - 6]} ({len(taken)})"
            taken.add(f"/{len(taken)}")
        taken.add(candidate.casefold())
        found.append(candidate)
    return found


def _notes(
    record: ReleaseRecord, tables: list[pd.DataFrame], sheets: list[str]
) -> Iterator[tuple[str, str]]:
    """Each line's heading and its text."""
    indicators = record["indicators"]
    usual = indicators[0]["quality"]
    yield "Title", record["title"]
    yield "Date", record["date"][:10]
    yield from (("Note", note) for note in record["notes"])
    yield "", ""
    yield from wording.GLOSSARY.items()
    yield from wording.flag_meanings(usual).items()
    for indicator, table, sheet in zip(indicators, tables, sheets, strict=True):
        yield "", ""
        yield f"Sheet {sheet}", indicator["title"]
        yield "Quality", " ".join(wording.quality_sentences(table, indicator))
        yield "Method", " ".join(indicator["method"])
        if indicator["quality"] != usual:
            yield from wording.flag_meanings(indicator["quality"]).items()
        yield from (("Warning", message) for message in indicator["warnings"])
    yield "", ""
    yield "Made with", f"bayes-sae {record['versions']['bayes-sae']}, seed {record['seed']}"


def _formats(indicator: IndicatorRecord) -> dict[str, tuple[str, int]]:
    """Each column's number format, and the decimals that it keeps: two more than it shows."""
    shown, percent = indicator["decimals"], indicator["percent"]
    form = "#,##0" + f".{'0' * shown}" * bool(shown) + "%" * percent
    own = {"sample_size": ("#,##0", 2), "cv": ("0.0%", 5)}
    return dict.fromkeys(FIGURES, (form, shown + 2 + 2 * percent)) | own


def _write_rows(sheet: Any, table: pd.DataFrame, indicator: IndicatorRecord) -> None:
    formats, fills = _formats(indicator), {k: PatternFill("solid", v) for k, v in _TINTS.items()}
    sheet.freeze_panes = f"{'D' if 'time' in table else 'C'}2"
    sheet.print_title_rows = "1:1"
    sheet.auto_filter.ref = f"A1:{get_column_letter(table.shape[1])}{len(table) + 1}"
    headings = [
        wording.HEADINGS[name].replace("limit", f"{wording.share(indicator['level'])} limit")
        for name in table
    ]
    for place, (heading, (name, values)) in enumerate(zip(headings, table.items(), strict=True), 1):
        longest = 0 if name in formats else values.astype(str).str.len().max()
        width = min(max(len(heading) + 5, longest + 2), 50)
        sheet.column_dimensions[get_column_letter(place)].width = width
    sheet.append([cell(sheet, heading, font=_BOLD) for heading in headings])

    def entry(name: str, value: Any) -> Any:
        if name == "flag" and value in fills:
            return cell(sheet, value, font=_BOLD, fill=fills[value])
        if name not in formats or not math.isfinite(value):
            return cell(sheet, value)
        made = WriteOnlyCell(sheet, round(value, formats[name][1]))
        made.number_format = formats[name][0]
        return made

    for row in table.to_dict("records"):
        sheet.append([entry(str(name), value) for name, value in row.items()])


def write(record: ReleaseRecord, tables: list[pd.DataFrame], path: Path) -> None:
    """``tables`` has each indicator's rows. One that is too long continues on further sheets."""
    parts = [
        (indicator, table[start : start + SHEET_ROWS], start)
        for indicator, table in zip(record["indicators"], tables, strict=True)
        for start in range(0, len(table), SHEET_ROWS)
    ]
    names = _sheet_names([indicator["name"] for indicator, *_ in parts])
    first = [name for name, (*_, start) in zip(names, parts, strict=True) if start == 0]

    book = Workbook(write_only=True)
    sheet = book.create_sheet("Notes")
    sheet.column_dimensions["A"].width, sheet.column_dimensions["B"].width = 24, 110
    for heading, text in _notes(record, tables, first):
        line = [cell(sheet, heading, font=_BOLD, alignment=_WRAPPED)]
        sheet.append([*line, cell(sheet, text, alignment=_WRAPPED)] if heading else [])
    for name, (indicator, table, _) in zip(names, parts, strict=True):
        columns = [column for column in wording.HEADINGS if column in table]
        _write_rows(book.create_sheet(name), table[columns], indicator)
    book.save(path)
