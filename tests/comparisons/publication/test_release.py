"""What a release holds: its table, its files, and what changed since the last."""

import hashlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_sae
import comparisons
from bayes_sae import DataWarning, InputError, datasets
from bayes_sae.core.errors import collecting
from comparisons.publication import table as readers
from comparisons.storage import folders
from tests.comparisons.publication import cases

FORMAT_1 = Path(__file__).with_name("format_1")
COLUMNS = "indicator level area sample_size direct direct_se estimate se cv lower upper flag"


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def rows(table, indicator, level):
    return table[(table["indicator"] == indicator) & (table["level"] == level)].set_index("area")


def survey():
    design = {"weights": "weight", "strata": "type", "fpc": "stratum_size"}
    census = pd.read_csv(cases.schools()["data"]["census"], dtype={"region": str})
    regions = census.groupby("county")["region"].first()
    sample = datasets.load("schools_sample")
    return bayes_sae.Survey(sample.assign(region=sample["county"].map(regions)), **design), census


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return cases.awkward_release().save(tmp_path_factory.mktemp("release"))


def test_every_level_has_the_survey_s_own_direct_estimates():
    table, (design, _) = cases.schools_release().table, survey()
    assert list(table) == COLUMNS.split()
    for level in ("county", "region", "all"):
        with collecting(silent=True):
            direct = design.direct("api00", None if level == "all" else level)
        ours, enough = rows(table, "score", level), direct[direct["n"] >= 3]
        assert ours["sample_size"][direct.index].tolist() == direct["n"].tolist()
        assert ours["direct"].dropna().to_dict() == pytest.approx(enough["estimate"].to_dict())
        errors = np.sqrt(enough["variance"]).to_dict()
        assert ours["direct_se"].dropna().to_dict() == pytest.approx(errors)
    counties = rows(table, "score", "county")
    assert len(counties) == 57
    assert (counties["lower"] < counties["upper"]).all()


def test_one_comparison_gives_the_same_table_before_and_after_saving(tmp_path):
    design, census = survey()
    with collecting(silent=True):
        model = bayes_sae.SurveyMeans("api00 ~ meals", design, area="county", census=census)
        result = comparisons.compare(
            model, engine="exact", seed=1, aggregate="region", area_weights="units"
        )
        loaded = comparisons.load(result.save(tmp_path))
    expected = cases.schools_release().table.query("indicator == 'score'")
    for found in (result, loaded):
        pd.testing.assert_frame_equal(found.publication("score", **cases.QUALITY), expected)
    whole = result.posterior.aggregate(None, "units").iloc[0]
    assert expected["se"].iloc[-1] ** 2 == pytest.approx(whole["variance"])


@pytest.mark.parametrize(("level", "met"), [(None, "region"), ("all", "all")])
def test_benchmarked_levels_add_up_and_meet_the_survey_s_figures(level, met):
    plan = cases.schools(benchmark="direct", benchmark_level=level)
    table, census = cases.publish(plan | {"quality": {}}).table, survey()[1]
    for name in ("score", "low"):
        units = census["county"].map(rows(table, name, "county")["estimate"])
        regions = units.groupby(census["region"]).mean().to_dict()
        assert rows(table, name, "region")["estimate"].to_dict() == pytest.approx(regions)
        assert rows(table, name, "all")["estimate"].item() == pytest.approx(units.mean())
        totals = rows(table, name, met)
        assert totals["estimate"].tolist() == pytest.approx(totals["direct"].tolist())


def test_flags_follow_the_thresholds_and_a_few_people_s_answers_stay_hidden():
    given = pd.DataFrame(
        {
            "level": "area",
            "area": list("abcdefg"),
            "sample_size": [9, 9, 9, 2, 1, 9, 0],
            "estimate": [10, -10, 10, 10, 10, 0, 0],
            "se": [2, 3, 3.01, 1, 0, 0, 1],
        }
    ).assign(direct=1.0, direct_se=1.0, lower=0.0, upper=1.0)
    table = readers.flagged(
        "x",
        [given.astype({"estimate": float, "sample_size": float})],
        readers.Quality(**cases.QUALITY),
    )
    expected = ["ok", "caution", "suppressed", "ok", "suppressed", "ok", "suppressed"]
    assert table["flag"].tolist() == expected
    assert table.loc[table["flag"] == "suppressed", readers.FIGURES].isna().all(axis=None)
    assert table["direct"].notna().tolist() == [True, True, False, False, False, True, False]
    for message, shown in {
        "Area 'c' has a residual of 4.2.": "Area 'c' has a residual of ….",
        "'y2' is 1e+07 in row 12.": "'y2' is … in row ….",
        "Area 'a' has a residual of 4.2.": "Area 'a' has a residual of 4.2.",
    }.items():
        assert readers.discreet(message, table, readers.Quality()) == shown


def test_no_readers_file_has_a_number_that_is_held_back(saved):
    table = cases.awkward_release().table
    first = rows(table, "../=a*b", "area")
    hidden, few = first.index[0], first.index[2]
    assert first.at[hidden, "flag"] == "suppressed"
    assert first.loc[few, ["sample_size", "direct"]].fillna(-1).tolist() == [2, -1]

    sheet = openpyxl.load_workbook(saved / "estimates.xlsx").worksheets[1]
    assert [cell.value for cell in sheet[2] if cell.value] == ["area", hidden, "suppressed"]
    assert [cell.value for cell in sheet[4]][-2:] == [None, None]
    features = json.loads((saved / "estimates.geojson").read_text())["features"]
    own = {key: value for key, value in features[0]["properties"].items() if key.startswith("..")}
    assert set(own.values()) == {None, "suppressed"}
    assert features[5]["properties"]["../=a*b_estimate"] == first["estimate"].iloc[5]
    page = (saved / "report.html").read_text()
    row = re.search(rf'<th scope="row">{re.escape(hidden)}</th>(.*)', page)[1]
    assert not re.search(r"\d", row)
    assert f"<title>{hidden}: not shown</title>" in page

    (details,) = saved.glob("details/*a_b")
    assert comparisons.load(details).table["hb_estimate"].notna().all()
    assert "not for release" in (saved / "details" / "NOT-FOR-RELEASE.txt").read_text()


def test_the_workbook_is_for_reading_and_its_text_stays_text(saved, tmp_path):
    book = openpyxl.load_workbook(saved / "estimates.xlsx")
    assert book.sheetnames == ["Notes", ".._=a_b", "Notes (3)"]
    assert book["Notes"]["B1"].value.startswith("=<script>")
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    assert "\n=" not in (saved / "estimates.csv").read_text().replace(",", "\n")

    cases.schools_release().to_excel(tmp_path / "schools.xlsx")
    book = openpyxl.load_workbook(tmp_path / "schools.xlsx")
    assert [book[name]["C2"].number_format for name in ("score", "low")] == ["#,##0", "#,##0.0%"]
    assert book["score"].freeze_panes == "C2"
    first = cases.schools_release().table["estimate"][0]
    assert book["score"]["C2"].value == round(first, 2)


def test_the_manifest_has_every_digest_and_the_release_loads_whole(saved, tmp_path):
    found = files(saved)
    manifest = json.loads(found.pop("manifest.json"))
    assert manifest["sha256"] == {
        name: hashlib.sha256(data).hexdigest() for name, data in found.items()
    }
    for item, count in zip(manifest["inputs"], [16, None], strict=True):
        assert item["sha256"] == hashlib.sha256(Path(item["path"]).read_bytes()).hexdigest()
        assert item["rows"] == count

    loaded = comparisons.load(saved)
    pd.testing.assert_frame_equal(loaded.table, cases.awkward_release().table, check_exact=True)
    again = files(loaded.save(tmp_path))
    assert {name for name in found if again[name] != found[name]} <= {"estimates.xlsx"}  # dated


def test_a_rerun_is_identical_and_leaves_nothing_of_a_dropped_indicator(saved, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "out")
    (folder / "mine.txt").write_text("mine")
    cases.publish(cases.awkward()).save(folder)
    assert (folder / "estimates.csv").read_bytes() == (saved / "estimates.csv").read_bytes()
    plan = cases.awkward()
    cases.publish(plan | {"indicator": plan["indicator"][1:]}).save(folder)
    assert {path.name for path in folder.glob("details/*")} == {"Notes", "NOT-FOR-RELEASE.txt"}
    assert not (folder / "estimates.geojson").exists()
    assert (folder / "mine.txt").read_text() == "mine"


def test_a_kill_at_any_move_leaves_the_earlier_release(saved, tmp_path, monkeypatch):
    folder, replace = shutil.copytree(saved, tmp_path / "out"), Path.replace
    before = files(folder)
    names = ["estimates.csv", "details/Notes/areas.csv", "details/new/areas.csv", "manifest.json"]
    writers = dict.fromkeys(names, lambda path: path.write_text("{}"))
    for moves in range(1 + len(before) + len(names)):
        left = iter(range(moves))

        def dying(source, target, left=left):
            if next(left, None) is None:
                monkeypatch.setattr(folders, "recover", lambda _: None)
                raise KeyboardInterrupt
            return replace(source, target)

        monkeypatch.setattr(Path, "replace", dying)
        with pytest.raises(KeyboardInterrupt):
            folders.write_folder(folder, "publication", writers)
        monkeypatch.undo()
        comparisons.load(folder)
        assert files(folder) == before
        assert not (folder / "details" / "new").exists()


def test_previous_lists_what_changed(saved, tmp_path):
    same = cases.publish(cases.awkward(), previous=saved)
    assert same.changes.empty

    plan = cases.awkward(level=0.9)
    moved = cases.areas(shift=3.0).drop(index=14)
    plan["data"]["file"] = cases.written("later.csv", moved)
    plan["indicator"] = [plan["indicator"][1], {"name": "new"}]
    release = cases.publish(plan, previous=saved)
    by = dict(list(release.changes.groupby("change")))
    assert set(by["setting"]["item"]) == {"file", "level"}
    assert by["indicator"].set_index("indicator")["item"].to_dict() == {
        "../=a*b": "removed",
        "new": "added",
    }
    assert by["area"][["area", "item"]].values.tolist() == [[cases.areas()["area"][14], "removed"]]
    assert {Path(name).name for name in by["input"]["item"]} >= {"awkward.csv", "later.csv"}
    areas = by["estimate"].query("level == 'area'")
    assert areas["area"].tolist() == [moved["area"][8]]
    assert areas["standard_errors"].item() == pytest.approx(3 / 0.4 / 2**0.5, rel=0.05)
    pd.testing.assert_frame_equal(comparisons.load(release.save(tmp_path)).changes, release.changes)
    with pytest.raises(InputError, match="takes a release"):
        cases.publish(plan, previous=saved / "details" / "Notes")


@pytest.mark.slow
def test_a_poverty_plan_has_benchmarked_levels_a_pooled_gini_and_a_map():
    release, census = cases.publish(cases.poverty()), cases.incomes()[0]
    table = release.table
    assert table.groupby("level", sort=False).size().to_dict() == {
        "district": 48,
        "state": 12,
        "all": 3,
    }
    assert table[["estimate", "se", "lower", "upper"]].notna().all(axis=None)
    for name in ("head-count", "gap"):
        states = rows(table, name, "state")
        assert states["estimate"].tolist() == pytest.approx(states["direct"].tolist())
        districts = rows(table, name, "district")["estimate"].to_numpy().reshape(4, 4)
        assert states["estimate"].tolist() == pytest.approx(districts.mean(axis=1))
    incomes, gini = census["income"].to_numpy(), rows(table, "gini", "all").iloc[0]
    truth = np.abs(incomes[:, None] - incomes).mean() / 2 / incomes.mean()
    assert abs(gini["estimate"] - truth) < 3 * gini["se"]
    assert gini["estimate"] > rows(table, "gini", "district")["estimate"].mean()
    assert [item["percent"] for item in release.record["indicators"]] == [True, True, False]
    assert release.to_html().count('class="map"') == 3


def test_a_plan_over_years_has_each_level_at_each_time(tmp_path):
    plan = cases.years()
    release, given = cases.publish(plan), pd.read_csv(plan["data"]["file"])
    table = comparisons.load(release.save(tmp_path)).table
    pd.testing.assert_frame_equal(table, release.table)
    whole = table.query("level == 'all'").set_index("time")
    assert whole.index.tolist() == [2019, 2020, 2021, 2022, 2023]
    people = given.groupby("area")["people"].first()
    for column in ("estimate", "direct"):
        areas = table.query("level == 'area'").pivot(index="time", columns="area", values=column)
        means = (areas @ people / people.sum()).tolist()
        assert whole[column].tolist() == pytest.approx(means, nan_ok=True)
    assert "overall, 2022" in release.to_html()


def test_projected_polygons_keep_their_projection(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    plan = cases.awkward()
    polygons = geopandas.read_file(plan["indicator"][0]["outlines"])
    polygons.set_crs(27700, allow_override=True).to_file(tmp_path / "map.gpkg")
    plan["indicator"] = [{"name": "a", "outlines": tmp_path / "map.gpkg"}]
    written = geopandas.read_file(cases.publish(plan).save(tmp_path / "out") / "estimates.geojson")
    assert written.crs.to_epsg() == 27700
    assert written.area.tolist() == [1] * 16


def test_a_release_of_format_1_opens_whole(tmp_path):
    release = comparisons.load(FORMAT_1)
    written = pd.read_csv(FORMAT_1 / "estimates.csv")
    pd.testing.assert_frame_equal(release.table[readers.FIGURES], written[readers.FIGURES])
    assert release.record["title"] == cases.TITLE
    assert release.changes["change"].iloc[0] == "setting"
    copy = release.save(tmp_path)
    for name in ("estimates.csv", "estimates.geojson"):
        assert (copy / name).read_bytes() == (FORMAT_1 / name).read_bytes()
    assert cases.publish(cases.awkward(), previous=FORMAT_1).changes is not None

    (copy / "estimates.csv").write_bytes(
        (copy / "estimates.csv").read_bytes().replace(b",50,", b",51,")
    )
    with pytest.warns(DataWarning, match="changed since it was published"):
        comparisons.load(copy)
    text = (copy / "manifest.json").read_text()
    (copy / "manifest.json").write_text(text.replace('"format_version": 1', '"format_version": 9'))
    with pytest.raises(InputError, match="format version 9"):
        comparisons.load(copy)
