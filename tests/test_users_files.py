"""Surveys, maps and panels as their users have them, against R's survey package and libpysal."""

import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from bayes_sae import (
    DataWarning,
    FayHerriot,
    InputError,
    RaoYu,
    SpatialFayHerriot,
    Survey,
    read_table,
)
from bayes_sae.tables.codes import find_codes
from bayes_sae.tables.labels import area_labels
from comparisons.cli.commands import app
from frequentist import fit
from tests.conftest import REFERENCE

pytestmark = pytest.mark.filterwarnings("error::bayes_sae.DataWarning")

FOLDER = REFERENCE.parent / "inputs" / "surveys-and-maps"


@pytest.fixture(autouse=True)
def _among_the_files(monkeypatch):
    if not FOLDER.is_dir():
        pytest.skip("the users' files are not beside this checkout")
    monkeypatch.chdir(FOLDER)


@pytest.fixture
def direct(tmp_path):
    def run(line):
        arguments = ["direct", *shlex.split(line), "--out", str(tmp_path / "out")]
        result = CliRunner().invoke(app, arguments, obj=arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        assert "Warning" not in result.output or "is missing in" in result.output
        return pd.read_csv(tmp_path / "out" / "direct.csv")

    return run


@pytest.mark.parametrize(
    ("statistic", "wanted"), [("total", [232_472_137, 146_617_248.5]), ("mean", [5.333, 2.023])]
)
def test_where_keeps_the_design(direct, statistic, wanted):
    found = direct(
        "subgroup.csv --variable spend --area region --weights weight --strata stratum --psu psu "
        f"--statistic {statistic} --where 'age >= 65'"
    )
    assert_allclose(found["variance"], wanted, atol=5e-4, rtol=1e-8)


def test_fay_s_weights_are_no_half_samples():
    table, design = read_table("fay_weights.csv"), {"replicate_weights": "W_FSTURWT*"}
    with pytest.warns(DataWarning, match="Factors of 0.5 and 1.5 are Fay's"):
        Survey(table, weights="W_FSTUWT", replicate_type="brr", **design)
    found = Survey(table, weights="W_FSTUWT", replicate_type="fay", **design)
    assert_allclose(found.direct("score", "region")["variance"], [1520.04, 496.56, 305.75], 2e-5)


def test_successive_differences_are_no_jackknife_and_their_flag_no_replicate():
    def survey(pattern, kind):
        table = read_table("pums_weights.csv")
        return Survey(table, weights="PERWT", replicate_weights=pattern, replicate_type=kind)

    with pytest.warns(DataWarning, match="No replicate drops a record.*'successive-difference'"):
        survey("REPWTP[0-9]+", "jk1")
    with pytest.warns(DataWarning, match="also matches 'REPWTP'"):
        right = survey("REPWTP*", "successive-difference")
    assert_allclose(right.direct("AGE", "PUMA")["variance"], [9.756, 21.8, 6.649], atol=5e-4)
    totals = right.direct("AGE", "PUMA", statistic="total")
    assert_allclose(totals["variance"], [16_597_634, 57_776_530, 44_614_202], atol=0.5)


@pytest.mark.parametrize(
    ("variable", "named"),
    [
        ("poor_days", "'poor_days'.* 77, 88, 99 in"),
        ("smokes", "'smokes'.* 7, 9 in"),
        ("I(smokes == 1)", "'smokes'.* 7, 9 in"),
    ],
)
def test_a_questionnaire_s_codes_are_named(variable, named):
    with pytest.warns(DataWarning, match=named):
        Survey(read_table("answer_codes.csv"), weights="weight").direct(variable, area="county")


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        ("'I(smokes == 1)' --missing 7 --missing 9", [0.3178, 0.1868, 0.4694]),
        ("'I(smokes == 1)' --missing smokes=7 --missing smokes=9", [0.3178, 0.1868, 0.4694]),
        ("poor_days --zero poor_days=88 --missing 77 --missing 99", [5.448, 3.652, 6.424]),
    ],
)
def test_declared_codes_spare_the_design(direct, flags, wanted):
    found = direct(
        f"answer_codes.csv --area county --weights weight --strata stratum --variable {flags}"
    )
    assert_allclose(found["estimate"], wanted, rtol=3e-4)


def test_haven_s_labels_and_missing_values():
    table = read_table("text_labels.rds")
    assert (len(table), set(table["sex"])) == (24, {"Male", "Female"})
    with pytest.warns(DataWarning, match="is missing in|have labels|codes of its labels"):
        found = Survey(read_table("user_missing.rds"), weights="weight").direct("y", area="area")
    assert_allclose(found["estimate"], [3.664, 2.773], atol=5e-4)


def links(area, file):
    table = read_table("areas.csv", text=["fips"])
    graph = SpatialFayHerriot("y ~ 1", table, se="se", area=area, neighbours=file).graph
    return graph.adjacency.toarray() > 0


def queen():
    rows, columns = np.divmod(np.arange(12), 4)
    return np.maximum(abs(rows - rows[:, None]), abs(columns - columns[:, None])) == 1


@pytest.mark.parametrize(
    ("area", "file", "said"),
    [
        ("name", "namesakes.geojson", ["'Alder', 'Dogwood', 'Ivy' and 'Larch'", "no row"]),
        ("POLY_ID", "other_key.gal", []),
        (
            "name",
            "hairline_gap.geojson",
            ["7 pairs of polygons do not touch, but lie within 0.0002"],
        ),
        ("name", "topology.json", []),
        ("fips", "county_adjacency.txt", []),
        ("POLY_ID", "arcgis_weights.dbf", []),
        ("POLY_ID", "links.gwt", []),
        ("POLY_ID", "winbugs.txt", ["WinBUGS graph numbers its areas by their rows"]),
        ("POLY_ID", "inla.adj", ["INLA graph numbers its areas by their rows"]),
        ("name", "two_layers.zip", []),
        ("name", "latin1.json", ["Windows-1252"]),
    ],
)
def test_every_form_of_map_gives_the_grid(area, file, said):
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        assert (links(area, file) == queen()).all()
    assert len(caught) == len(said)
    assert all(words in str(item.message) for words, item in zip(said, caught, strict=True))


@pytest.mark.parametrize("file", ["other_key.gal", "links.gwt", "arcgis_weights.dbf"])
def test_a_file_s_own_key_is_named(file):
    with pytest.warns(DataWarning, match=r"by 'POLY_ID'.*in 'district'"):
        links("district", file)


@pytest.mark.parametrize("file", ["other_key.gal", "winbugs.txt", "inla.adj"])
def test_numbers_are_not_matched_to_names(file):
    with pytest.raises(InputError, match=r"numbers its areas.*never matched by position"):
        links("name", file)


def panel(file, area, time):
    return fit(RaoYu("y ~ 1", read_table(file), se="se", area=area, time=time))


@pytest.mark.parametrize("time", ["step", "epiweek", "half", "period"])
def test_coded_times_are_even_steps(time):
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        found = panel("time_codes.csv", "area", time).parameters
    said = [str(item.message) for item in caught if item.category is DataWarning]
    assert ["overlap" in message for message in said] == [True] * (time == "period")
    assert_allclose([found["correlation"], found["time_variance"]], [0.8553, 1.0768], atol=1e-4)


def test_a_changed_code_is_noticed():
    with pytest.warns(DataWarning, match="'90009' ends where '90102' begins"):
        panel("changed_code.csv", "fips", "year")
    found = panel("changed_code.csv", "name", "year")
    assert_allclose([found.estimates["Elm", 2015], found.mse()["Elm", 2015]], [21.767, 0.855], 1e-3)


def test_the_nation_s_row_is_noticed():
    def slope(**options):
        table, formula = (
            read_table("national_row.csv", **options),
            "Data_Value ~ log(TotalPopulation)",
        )
        limits = {"lower": "Low_Confidence_Limit", "upper": "High_Confidence_Limit"}
        model = FayHerriot(formula, table, **limits, margin_level=0.95, area="LocationID")
        return fit(model).coefficients.iloc[1]

    with pytest.warns(DataWarning, match=r"row 1 \(area '59'\).*totals"):
        slope()
    assert_allclose(slope(where="LocationID != 59"), -0.607, atol=5e-4)


@pytest.mark.parametrize("name", pd.Series([*(REFERENCE / "populations").glob("*.csv")]).map(str))
def test_real_populations_raise_no_alarm(name):
    table = pd.read_csv(name)
    if "area" not in table:
        return
    numbers = table.drop(columns=["area", "psu"], errors="ignore").select_dtypes("number")
    area_labels(numbers.groupby(table["area"]).sum().round().reset_index(), "area")
    for rows in (table, *(table.sample(size, random_state=size) for size in (100, 300, 1000))):
        survey = Survey(rows.assign(w=9.0), weights="w")
        for column in numbers:
            assert find_codes(rows[column].to_numpy(float), answers=True) is None, column
            survey.direct(column)
