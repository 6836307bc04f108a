"""Folders written by the releases that brought formats 2 and 3. They are never written again."""

from pathlib import Path

import pandas as pd
import pytest

import comparisons

FIXTURES = Path(__file__).parents[1]
#: What each folder's report must still show.
SHOWN = {
    "format_2/census": "Verdict: report reml:fab",
    "format_2/comparison": "Totals, ranks and rivals",
    "format_2/map": "Moran",
    "format_2/years": "14 areas at 5 times",
    "format_3/survey": "if the model is right",
    "format_3/years": "north",
}


@pytest.mark.parametrize("name", SHOWN)
def test_every_table_opens_with_its_stored_numbers(name):
    loaded, files = comparisons.load(FIXTURES / name), list((FIXTURES / name).glob("*.csv"))
    assert set(loaded.tables()) == {path.stem for path in files}
    for path in files:
        found = loaded.tables()[path.stem].select_dtypes(float)
        stored = pd.read_csv(path, dtype=object)[found.columns].astype(float)
        assert found.size
        pd.testing.assert_frame_equal(found, stored, check_exact=True)
    assert SHOWN[name] in loaded.to_html()


def test_the_verdict_and_the_map_come_back():
    study = comparisons.load(FIXTURES / "format_2/comparison").study
    assert study.verdict.best == study.recommended == "reml:second-order"
    assert study.verdict.accuracy["mse_ratio"].iloc[0] == 1
    mapped = comparisons.load(FIXTURES / "format_2/map")
    assert mapped.moran["statistic"] == pytest.approx(0.0920807)
    assert len(comparisons.plots.estimate_map(mapped).collections[0].get_paths()) == 100


def test_format_3_keeps_the_cross_check_and_the_readers_table():
    loaded = comparisons.load(FIXTURES / "format_3/survey")
    assert loaded.cross_check.to_dict() == pytest.approx({"eb": 0.8362235, "hb": 0.8688669})
    assert loaded.study.verdict.truth == "model"
    assert loaded.publication()["estimate"].iloc[-1] == pytest.approx(670.12, abs=0.005)
    assert comparisons.load(FIXTURES / "format_2/census").verdict.truth == "census"
