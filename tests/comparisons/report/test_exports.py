"""The workbook and the LaTeX tables."""

import re
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from comparisons.report import exports
from tests.comparisons import shown

RESULTS = {
    "comparison": lambda: shown.awkward().with_study(shown.study()),
    "study": shown.study,
    "reproduction": shown.paper,
}


@pytest.mark.parametrize("kind", RESULTS)
def test_the_workbook_holds_every_table_as_numbers(kind, tmp_path):
    result = RESULTS[kind]()
    result.to_excel(tmp_path / "book.xlsx")
    sheets = pd.read_excel(tmp_path / "book.xlsx", None)
    assert list(sheets) == ["findings", *result.tables()]
    for name, table in result.tables().items():
        assert list(sheets[name]) == list(table)
        numeric = table.select_dtypes("number")
        np.testing.assert_allclose(sheets[name][list(numeric)], numeric, rtol=1e-15)


def test_labels_stay_text_in_the_workbook(tmp_path):
    shown.awkward().to_excel(tmp_path / "book.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "book.xlsx")["areas"]["A"][1:]
    assert {cell.data_type for cell in cells} == {"s"}
    # Excel reads _x005F_ as an underscore.
    read = [cell.value.replace("_x005F_", "_") for cell in cells]
    assert read == [label.replace("\x07", r"\x07") for label in shown.AWKWARD]
    with zipfile.ZipFile(tmp_path / "book.xlsx") as book:
        content = b"".join(book.read(name) for name in book.namelist())
    assert b"<f>" not in content
    assert b"_x005F_x0041_" in content


def test_the_first_sheet_has_the_findings_and_warnings(tmp_path):
    result = shown.boundary()
    result.to_excel(tmp_path / "book.xlsx")
    lines = list(openpyxl.load_workbook(tmp_path / "book.xlsx")["findings"].values)
    assert [text for name, text in lines if name == "Finding"] == result.findings()
    assert ("Warning", result.warnings[0]) in lines


def test_a_table_too_long_for_a_sheet_continues_on_another(tmp_path, monkeypatch):
    monkeypatch.setattr(exports, "SHEET_ROWS", 30)
    shown.of("fay-herriot").to_excel(tmp_path / "book.xlsx")
    parts = pd.read_excel(tmp_path / "book.xlsx", ["areas", "areas 2"])
    assert list(pd.concat(parts.values())["area"]) == list(range(1, 44))


def bodies(text):
    tables = re.findall(r"\\begin{longtable}{(\w+)}.*?\\endfoot\n(.*?)\\end{longtable}", text, re.S)
    return [
        (len(columns), [line.removesuffix(r" \\").split(" & ") for line in body.splitlines()])
        for columns, body in tables
    ]


@pytest.mark.parametrize("kind", RESULTS)
def test_latex_rows_fill_their_columns_and_use_only_known_commands(kind, tmp_path):
    text = RESULTS[kind]().to_latex(tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text("utf-8") == text
    assert bodies(text)
    for width, rows in bodies(text):
        assert {len(row) for row in rows} == {width}
        for cell in (cell for row in rows for cell in row):
            bare = re.sub(r"\\text[a-z]+{}|\\[&%$#_{}]|{[][*]}|\$(-|\\pm|\\infty)\$", "", cell)
            assert not set(bare) & set("\\&%$#_{}^~<>["), cell


def test_latex_has_the_table_s_labels_and_values():
    result = shown.awkward()
    ((_, rows),) = bodies(result.to_latex())
    labels = [row[0] for row in rows]
    assert labels[0] == r"\$x\$"
    assert labels[1].startswith(r"\textless{}script\textgreater{}")
    assert labels[2] == "=1+1"
    assert labels[5:7] == [r"\_50\% \& \#1 \{a\}", r"\$\textbackslash{}frac\{\$"]
    np.testing.assert_allclose([float(row[3]) for row in rows], result.table["eb_estimate"], 5e-4)
    assert r"\caption{Estimates of \$\textless{}b\textgreater{}所得\$ by area}" in result.to_latex()


def test_a_paper_s_notes_go_below_its_tables():
    table = shown.paper().table.head(3).assign(note=["5% off", "", "5% off"])
    text = exports.latex(SimpleNamespace(kind="reproduction", table=table))
    ((_, rows),) = bodies(text)
    assert [row[-1] for row in rows] == ["{[}1{]}", "", "{[}1{]}"]
    assert text.partition(r"\end{longtable}")[2].count(r"{[}1{]} 5\% off") == 1
