import io

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from bayes_sae import DataWarning, InputError, read_table
from bayes_sae.tables.frames import numbers

pytestmark = pytest.mark.filterwarnings("error::bayes_sae.DataWarning")

TABLE = pd.DataFrame({"area": ["01001", "NA", "c"], "y": [1.234, 0.0, np.nan], "n": [1.0, 2, 3]})
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "indexed.parquet": lambda frame, path: frame.set_index("area").to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "114.dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "118.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, str(path), compress=True),
    "5.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=5),
    "8.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=8),
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    path = tmp_path / f"table.{request.param}"
    WRITERS[request.param](TABLE, path)
    return path


def test_each_format_gives_the_table(saved):
    assert_frame_equal(read_table(saved), TABLE, check_dtype=False, check_exact=True)
    assert read_table(io.BytesIO(saved.read_bytes()), text=["n"])["n"].tolist() == ["1", "2", "3"]


def test_a_file_cut_short_is_refused(saved):
    with pytest.raises(InputError, match="Cannot read"):
        read_table(io.BytesIO(saved.read_bytes()[:200]))


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_make_a_category_only_if_every_value_has_one(kind, tmp_path):
    frame = pd.DataFrame({"region": [2, 1, 2], "age": [30, 99, 41]}, dtype="int32")
    labels = {"region": {1: "South", 2: "North", 3: "Unused"}, "age": {99: "refused"}}
    path = str(tmp_path / f"table.{kind}")
    getattr(pyreadstat, f"write_{kind}")(frame, path, variable_value_labels=labels)
    with pytest.warns(DataWarning, match="'age' is read as numbers.*= refused"):
        read = read_table(path)
    assert read["region"].tolist() == ["North", "South", "North"]
    assert read["region"].cat.categories.tolist() == ["South", "North"]
    assert read["age"].tolist() == [30, 99, 41]


def workbook(formats=None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        for cell, number_format in (formats or {}).items():
            page[cell].number_format = number_format
    file = io.BytesIO()
    book.save(file)
    file.seek(0)
    return file


def test_a_sheet_is_chosen_by_name_or_number():
    sheets = {"Rural": [["a", "y"], ["p", 1]], "Urban": [["a", "y"], ["p", 2]]}
    with pytest.raises(InputError, match=r"'Rural' and 'Urban'.*sheet= \(--sheet\)"):
        read_table(workbook(**sheets))
    for sheet in ("urban", 3, "3"):
        assert read_table(workbook(**sheets), sheet=sheet)["y"].tolist() == [2]
    with pytest.raises(InputError, match="Did you mean 'Urban'"):
        read_table(workbook(**sheets), sheet="Urbn")


def test_a_page_of_notes_is_passed_over_with_a_warning():
    file = workbook(About=[["Survey", 2020], ["By area"]], Data=[["a", "y"], ["p", 1], ["q", 2]])
    with pytest.warns(DataWarning, match="'Data' was read.*'About'"):
        assert read_table(file)["y"].tolist() == [1, 2]


def test_a_formatted_report():
    rows = [["Table 1"], [], [None, "Area\ncode", "y"], [None, 1001, 0.5], [None, 12001, "-"]]
    with pytest.warns(DataWarning) as caught:
        frame = read_table(workbook({"B4": "00000"}, S=[*rows, [], ["Source: a survey"]]))
    assert ["Table 1" in str(caught[0].message), "a survey" in str(caught[1].message)] == [True] * 2
    assert list(frame) == ["Area code", "y"]
    assert frame["Area code"].astype(str).tolist() == ["01001", "12001"]
    np.testing.assert_array_equal(frame["y"], [0.5, np.nan])


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_stored_numbers_are_not_subject_to_the_conventions_of_text(options):
    frame = read_table(workbook(S=[["a", "y"], ["p", 1.234], ["q", "2,5"]]), **options)
    assert frame["y"].tolist() == [1.234, 2.5]


def test_an_error_cell_is_no_missing_value():
    frame = read_table(workbook(S=[["a", "y"], ["p", 1.234], ["q", "#DIV/0!"]]))
    with pytest.raises(InputError, match="'#DIV/0!' in row 2"):
        numbers(frame, "y", "se=")
    assert numbers(frame[:1], "y", "se=").tolist() == [1.234]


def test_an_uncalculated_formula_is_no_missing_value():
    with pytest.raises(InputError, match="B3 holds a formula"):
        read_table(workbook(S=[["a", "y"], ["p", 1], ["q", "=B2*2"]]))
