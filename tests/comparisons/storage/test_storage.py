import csv
import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import comparisons
from bayes_sae import InputError, datasets
from comparisons.results.result import Result
from comparisons.storage import encoding, folders
from tests import fay_herriot_cases as cases

FIXTURES = Path(__file__).parents[1] / "format_1"
AWKWARD = [
    "=1+1",
    "<script>",
    "$x$",
    "'quoted",
    "-5",
    "+1",
    "@a",
    "NA",
    "01001",
    "1e3",
    'a,"b"\nc',
    "Zürich",
    "nan",
    "x\ry",
]


@pytest.fixture(autouse=True)
def short_report(monkeypatch):
    """The report has tests of its own, and drawing it is most of the time that a save takes."""
    monkeypatch.setattr(Result, "to_html", lambda self: self._repr_html_())


@pytest.fixture(scope="module")
def old():
    return comparisons.compare(cases.model(), engine="exact", seed=1)


@pytest.fixture(scope="module")
def new():
    return comparisons.compare(cases.model(), "ml", "exact", seed=2)


def contents(folder):
    return {
        str(path.relative_to(folder)): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }


def assert_same(loaded, result):
    assert loaded.summary() == result.summary()
    assert loaded.tables().keys() == result.tables().keys()
    for name, table in result.tables().items():
        pd.testing.assert_frame_equal(loaded.tables()[name], table, check_exact=True)


@pytest.mark.parametrize("labels", [AWKWARD, list(range(-3, 11)), [0.5 * i for i in range(14)]])
def test_results_come_back_exactly(tmp_path, labels):
    model = cases.model(cases.table(14, unsampled=1).assign(area=labels))
    study = comparisons.calibrate(
        model, replicates=20, given={labels[0]: None}, sweep=[1, 2], seed=1
    )
    result = comparisons.compare(model, engine="exact", extra_mse="jackknife").with_study(study)
    assert_same(comparisons.load(study.save(tmp_path / "study")), study)
    loaded = comparisons.load(result.save(tmp_path / "both"))
    assert_same(loaded, result)
    assert loaded.table.index.tolist() == labels
    assert loaded.frequentist.parameters == result.frequentist.parameters
    for read in (
        lambda item: item.frequentist.coefficients,
        lambda item: item.frequentist.mse("jackknife"),
        lambda item: item.frequentist.conditional_mse(),
        lambda item: item.posterior.variance,
    ):
        pd.testing.assert_series_equal(read(loaded), read(result))
    assert contents(loaded.save(tmp_path / "again")) == contents(tmp_path / "both")

    for path in (tmp_path / "both").glob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            assert not {cell for row in csv.reader(file) for cell in row} & {"=1+1", "+1", "@a"}


def test_the_summary_is_strict_json_with_what_repeats_the_run(tmp_path):
    result = comparisons.compare(cases.model(), engine="exact")
    text = (result.save(tmp_path) / "summary.json").read_text()
    summary = json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))
    assert summary["format_version"] == 3
    assert summary["seed"] == result.seed
    assert summary["settings"]["method"] == "reml"
    assert summary["versions"]["numpy"] == np.__version__
    assert pd.read_csv(tmp_path / "areas.csv").columns[0] == "area"
    values = [np.inf, -np.inf, "inf"]
    assert (
        json.loads(json.dumps(encoding.to_json(values)), object_hook=encoding.from_json) == values
    )


def test_a_file_sorted_in_a_spreadsheet_still_loads_by_label(tmp_path, old):
    path = old.save(tmp_path) / "areas.csv"
    header, *rows = path.read_text().splitlines()
    path.write_text("\n".join([header, *rows[::-1]]))
    assert_same(comparisons.load(tmp_path), old)
    path.write_text("\n".join([header, *rows[1:]]))
    with pytest.raises(InputError, match="damaged"):
        comparisons.load(tmp_path)


def test_what_is_not_a_result_is_refused(tmp_path, old):
    with pytest.raises(InputError, match="no saved result"):
        comparisons.load(tmp_path / "absent")
    path = old.save(tmp_path) / "summary.json"
    path.write_text(path.read_text().replace('"format_version": 3', '"format_version": 99'))
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        comparisons.load(tmp_path)


@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
def test_a_failed_write_leaves_the_folder_as_it_was(tmp_path, monkeypatch, old, new, error):
    before = contents(old.save(tmp_path))

    def fail(self):
        raise error

    monkeypatch.setattr(Result, "to_html", fail)
    for folder in (tmp_path, tmp_path / "fresh"):
        with pytest.raises(type(error)):
            new.save(folder)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("moves", range(9))
def test_an_interruption_at_any_move_keeps_the_earlier_result(
    tmp_path, monkeypatch, old, new, moves, killed
):
    before, replace, done = contents(old.save(tmp_path)), Path.replace, []

    def interrupted(source, target):
        done.append(source)
        if len(done) == moves + 1:
            if killed:  # a killed process cleans nothing up
                patch.setattr(folders, "recover", lambda folder: None)
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupted)
        with pytest.raises(KeyboardInterrupt):
            new.save(tmp_path)
    assert_same(comparisons.load(tmp_path), old)
    assert contents(tmp_path) == before


def test_files_that_are_not_ours_are_never_touched(tmp_path, old, new):
    (tmp_path / "notes.txt").write_text("mine")
    old.save(tmp_path, latex=True)
    new.save(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert not (tmp_path / "results.tex").exists()
    (tmp_path / "results.tex").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"'results\.tex', which bayes-sae did not write"):
        old.save(tmp_path, latex=True)
    with pytest.raises(InputError, match="holds a saved comparison"):
        comparisons.calibrate(cases.model(), replicates=5).save(tmp_path)
    with pytest.raises(InputError, match="is a file"):
        old.save(tmp_path / "notes.txt" / "out")
    assert contents(tmp_path) == before


def test_a_doctored_summary_cannot_reach_outside_its_folder(tmp_path, old):
    (tmp_path / "outside.txt").write_text("mine")
    path = old.save(tmp_path / "out") / "summary.json"
    path.write_text(path.read_text().replace('"files": [', '"files": ["../outside.txt", "..",'))
    old.save(tmp_path / "out")
    assert (tmp_path / "outside.txt").read_text() == "mine"


def test_a_comparison_of_format_1_opens_whole(tmp_path, monkeypatch):
    monkeypatch.undo()
    loaded = comparisons.load(shutil.copytree(FIXTURES / "comparison", tmp_path / "copy"))
    today = comparisons.compare(datasets.example("kidney"), engine="exact").table
    pd.testing.assert_frame_equal(loaded.table, today[loaded.table.columns], rtol=1e-6)
    assert loaded.frequentist.parameters["area_variance"] == pytest.approx(0.010796, abs=1e-6)
    assert "posterior variance" in loaded.to_html()


def test_a_study_of_format_1_opens_whole(tmp_path, monkeypatch):
    monkeypatch.undo()
    loaded = comparisons.load(shutil.copytree(FIXTURES / "study", tmp_path / "copy"))
    assert loaded.table.shape[0] == 23 * 2
    assert (loaded.table["replicates"] == 200).all()
    np.testing.assert_allclose(
        loaded.table.eval("mean / true_mse - 1"), loaded.table["relative_bias"]
    )
    assert loaded.summary().splitlines()[0].startswith("Calibration")
    assert loaded.recommended in loaded.to_html()
