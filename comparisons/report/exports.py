"""Results as a workbook and as LaTeX. Users' text stays text in both."""

import math
import re
from pathlib import Path
from typing import Any

from bayes_sae.core.display import printable
from comparisons.report import tables, verdicts
from comparisons.report.tables import Table

#: A worksheet's limits, less its header row.
SHEET_ROWS, _CELL_CHARACTERS = 1_048_575, 32_767
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
#: Excel would read _x0041_ as the letter A unless its underscore is itself written that way.
_EXCEL_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # after \\ they would be its options
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "−": "$-$",
        "±": r"$\pm$",
        "∞": r"$\infty$",
        "–": "--",
    }
)


def _about(result: Any) -> list[tuple[str, str]]:
    """The first sheet: what was done, what was found and every warning."""
    record = result.record
    if result.kind == "comparison":
        model, study = record["model"], result.study
        setting = [model["size"], *model["notes"]]
        setting.append(
            f"Empirical Bayes by {record['settings']['method']!r}. Prior: "
            f"{record['posterior']['prior_description']}. "
            f"Intervals at level {record['settings']['level']:g}."
        )
        findings = result.findings()
        if study is not None:
            findings = [*study.headline(), *findings, *study.recommendation()]
    elif result.kind == "study":
        setting, findings = result.setting(), [*result.headline(), *result.recommendation()]
    else:
        setting, findings = record["setting"], record["findings"]
    parts = {
        "Title": [result.summary().title_text],
        "Finding": findings,
        "Warning": verdicts.warnings(result),
        "Setting": setting,
        "Command": [record["command"]] if record["command"] else [],
        "Seed": [str(record["seed"])],
        "Versions": [
            ", ".join(f"{name} {version}" for name, version in record["versions"].items())
        ],
    }
    return [(name, text) for name, paragraphs in parts.items() for text in paragraphs]


def cell(sheet: Any, value: Any, **style: Any) -> Any:
    """A number as it is, and anything else as text that no spreadsheet will run."""
    from openpyxl.cell import WriteOnlyCell

    if isinstance(value, int | float) and math.isfinite(value):
        return value
    if value is None or value != value:
        return None
    text = _NOT_XML.sub(lambda match: ascii(match.group())[1:-1], str(value))
    made = WriteOnlyCell(sheet, _EXCEL_ESCAPE.sub("_x005F_", text)[:_CELL_CHARACTERS])
    made.data_type = "s"
    if text.lstrip().startswith(("=", "+", "-", "@")):
        made.quotePrefix = True  # it stays text when the user edits the cell, too
    for name, setting in style.items():
        setattr(made, name, setting)
    return made


def write_workbook(result: Any, path: Path) -> None:
    """A sheet of findings, then a sheet for each table, continued on another if it is too long."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    bold, wrapped = Font(bold=True), Alignment(wrap_text=True, vertical="top")
    sheet = book.create_sheet("findings")
    sheet.column_dimensions["A"].width, sheet.column_dimensions["B"].width = 12, 110
    for name, text in _about(result):
        sheet.append(
            [cell(sheet, name, font=bold, alignment=wrapped), cell(sheet, text, alignment=wrapped)]
        )
    for name, table in result.tables().items():
        for part, start in enumerate(range(0, max(len(table), 1), SHEET_ROWS), 1):
            sheet = book.create_sheet(name if part == 1 else f"{name} {part}")
            sheet.freeze_panes = "B2"
            for index, header in enumerate(table.columns, 1):
                sheet.column_dimensions[get_column_letter(index)].width = max(14, len(header) + 3)
            sheet.append([cell(sheet, header, font=bold) for header in table.columns])
            columns = (values.tolist() for _, values in table[start : start + SHEET_ROWS].items())
            for row in zip(*columns, strict=True):
                sheet.append([cell(sheet, value) for value in row])
    book.save(path)


def _escape(text: str) -> str:
    return printable(text).translate(_LATEX)


def _line(cells: Any) -> str:
    return " & ".join(cells) + r" \\"


def _longtable(table: Table) -> str:
    head, start, rules = [r"\toprule"], 1, ""
    if groups := table.groups():
        for name, width in groups:
            rules += rf"\cmidrule(lr){{{start}-{start + width - 1}}}" if name else ""
            start += width
        spans = (rf"\multicolumn{{{width}}}{{c}}{{{_escape(name)}}}" for name, width in groups)
        head += [_line(spans), rules]
    head += [_line(_escape(column.header) for column in table.columns), r"\midrule"]
    alignment = "".join("r" if column.numeric else "l" for column in table.columns)
    return "\n".join(
        [
            r"\begingroup\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\begin{{longtable}}{{{alignment}}}",
            rf"\caption{{{_escape(table.caption)}}} \\",
            *head,
            r"\endfirsthead",
            *head,
            r"\endhead",
            r"\bottomrule",
            r"\endfoot",
            *(_line(map(_escape, row)) for row in table.rows()),
            r"\end{longtable}",
            *(rf"\noindent {_escape(note)}\par" for note in table.notes),
            r"\endgroup",
        ]
    )


def latex(result: Any) -> str:
    """A result's main tables, to ``\\input`` into a document."""
    found, study = [], result
    if result.kind == "reproduction":
        found, study = tables.reproduced(result.table), None
    elif result.kind == "comparison":
        found, study = (
            [tables.areas(result.table, result.record["model"]["target_name"])],
            result.study,
        )
        found += tables.further(result)
    if study is not None:
        level = study.record["settings"]["level"]
        found.append(tables.calibration(study.groups, "group", level))
        if study is result:
            found.append(tables.calibration(study.table, "area", level))
    preamble = (
        r"% Needs \usepackage{booktabs,longtable}, and XeLaTeX or LuaLaTeX for other scripts."
    )
    return "\n\n".join([preamble, *map(_longtable, found)]) + "\n"
