"""What other programs mean by their attributes and codes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapefile
from numpy.testing import assert_allclose

import frequentist
from bayes_sae import DataWarning, FayHerriot, InputError, Survey, read_table
from bayes_sae.tables.codes import find_codes
from bayes_sae.tables.labels import area_labels

pytestmark = pytest.mark.filterwarnings("error::bayes_sae.DataWarning")


def test_r_s_classes():
    with pytest.warns(DataWarning, match="More than one column is named 'y'"):
        table = read_table(Path(__file__).parent / "published" / "classes.rds")
    assert_allclose(table["tract"], [37001020200, np.nan, -5])
    assert table["kind"].tolist()[::2] == ["a", "b"]
    assert table["kind"].isna().tolist() == [False, True, False]
    assert table["sex"].tolist()[:2] == ["Male", "Female"]
    assert pd.isna(table["sex"][2])
    assert_allclose(table["hours"], [40, np.nan, np.nan])
    assert str(table["seen"][0]) == "2020-12-31 23:30:00"
    assert table[["y_6", "y_7"]].to_numpy().T.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_dbase_file_follows_its_code_page(tmp_path):
    with shapefile.Writer(dbf=str(tmp_path / "map.dbf"), encoding="cp1250") as file:
        file.field("name", "C")
        file.record("Łódź")
    (tmp_path / "map.cpg").write_text("1250")
    assert read_table(tmp_path / "map.dbf")["name"].tolist() == ["Łódź"]


def test_a_stata_year_is_a_number(tmp_path):
    years = pd.DataFrame({"year": pd.to_datetime(["2019", "2020"]), "y": [1, 2]})
    years.to_stata(tmp_path / "years.dta", convert_dates={"year": "ty"}, write_index=False)
    assert read_table(tmp_path / "years.dta", where="year == 2020")["y"].tolist() == [2]


@pytest.mark.parametrize("mark", ["*****", "-555555555"])
@pytest.mark.parametrize("more", [{}, {"sample_size": "n"}])
def test_a_controlled_estimate_has_no_sampling_error(tmp_path, mark, more):
    rows = [f"{9 + row * 7 % 11},{mark if row == 2 else 2 + row % 3},30" for row in range(12)]
    (tmp_path / "acs.csv").write_text("\n".join(["y,moe90,n", *rows]))
    with pytest.warns(DataWarning, match="area '2' as controlled"):
        model = FayHerriot("y ~ 1", read_table(tmp_path / "acs.csv"), margin="moe90", **more)
    fit = frequentist.fit(model)
    assert (fit.estimates[2], fit.mse()[2]) == (12, 0)


@pytest.mark.parametrize(
    ("counts", "codes"),
    [
        ({1: 30, 2: 60, 9: 1}, [9]),
        ({1: 30, 2: 60, -8: 2, -9: 1}, [-9, -8]),
        ({1: 50, 2: 50, 3: 80, 4: 60, 5: 40, 8: 3, 9: 2}, [8, 9]),
        (dict.fromkeys(range(18, 86), 12) | {98: 3, 99: 4}, [98, 99]),
        (dict.fromkeys(range(8), 20) | {77: 2}, [77]),
        ({0: 50, 1: 30, 2: 12, 3: 5, 4: 2, 7: 1}, None),
        (dict.fromkeys(range(1, 8), 30) | {9: 12}, [9]),
        (dict.fromkeys(range(8), 30) | {9: 17}, None),
        (dict.fromkeys([1, 3, 5, 7, 9], 40), None),
        (dict.fromkeys([-2, -1, 1, 2], 40), None),
        (dict.fromkeys([3, 10, 25, 40, 88], 100), None),
        (dict.fromkeys(range(1, 10), 40), None),
    ],
)
def test_short_codes_are_told_from_answers(counts, codes):
    found = find_codes(
        np.repeat(np.array(list(counts), float), list(counts.values())), answers=True
    )
    assert (found and found.values) == codes


def test_no_answer_is_neither_yes_nor_no():
    answers = ["Yes", "No", "No", "Refused", "Don't know/Not sure", "Yes", "No"]
    survey = Survey({"smokes": answers, "code": [1, 2, 2, 1, 2, 1, 2], "w": [2] * 7}, weights="w")
    with pytest.warns(DataWarning, match="'Refused'.*rows 4 and 5|missing in 2 records"):
        assert survey.direct("I(smokes == 'Yes')")["estimate"].item() == 0.4
    with pytest.warns(DataWarning, match=r"always 1 or 2.*I\(code == 1\)"):
        survey.direct("code")
    with pytest.raises(InputError, match="needs values from 0 to 1"):
        survey.direct("I(code)", statistic="share")


def test_a_city_that_outweighs_its_state_is_no_total():
    people = [2_265_000, 486_000, 58_000, 53_000, 51_000, 49_000, 25_000, 17_000]
    area_labels(
        pd.DataFrame({"fips": 32001 + 2 * np.arange(8), "state": "NV", "n": people}), "fips"
    )
