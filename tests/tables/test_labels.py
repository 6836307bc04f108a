import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_sae import DataWarning, InputError
from bayes_sae.tables.labels import area_labels, group_labels, match_labels

pytestmark = pytest.mark.filterwarnings("error::bayes_sae.DataWarning")


def table(values, dtype=None):
    return pd.DataFrame({"a": pd.Series(values, dtype=dtype)})


@pytest.mark.parametrize("dtype", [None, object, "category"])
@pytest.mark.parametrize("values", [[3, 1, 2], ["NA", "01", "=1+1"], ["b", 1]])
def test_labels_keep_their_type_and_order(values, dtype):
    labels = area_labels(table(values, dtype), "a")
    assert (labels.name, labels.tolist()) == ("area", values)
    codes, labels = group_labels(table(values * 2, dtype), "a")
    assert (labels.name, labels.tolist()) == ("area", values)
    assert codes.tolist() == list(range(len(values))) * 2


def test_labels_come_from_the_index_by_default_or_by_its_name():
    frame = pd.DataFrame({"y": [1, 2]}, index=pd.Index(["p", "q"], name="county"))
    assert area_labels(frame, None).tolist() == area_labels(frame, "county").tolist() == ["p", "q"]
    assert frame.index.name == "county"


@pytest.mark.parametrize("values", [[1, 2], [1.0, 2.0], ["p", "q"]])
def test_labels_do_not_follow_later_edits(values):
    frame = table(values)
    labels = area_labels(frame, "a")
    frame.loc[0, "a"] = values[1]
    assert labels.tolist() == values


@pytest.mark.parametrize("values", [["x", "y", "x"], ["x", "y", " x\u00a0"], [7, "y", "7"]])
def test_a_repeated_area_is_refused(values):
    with pytest.raises(InputError, match=f"repeats area '{values[0]}', in rows 1 and 3"):
        area_labels(table(values), "a")


@pytest.mark.parametrize("function", [area_labels, group_labels])
@pytest.mark.parametrize("values", [["x", None], ["x", "  "], [1, np.nan], [1, "", "x"]])
def test_a_missing_label_is_refused(function, values):
    with pytest.raises(InputError, match="missing from column 'a' in row 2"):
        function(table(values), "a")


@pytest.mark.parametrize("function", [area_labels, group_labels])
def test_collections_are_no_labels(function):
    with pytest.raises(InputError, match="text or numbers"):
        function(table([[1], [2]]), "a")


@pytest.mark.parametrize("count", [3, 600])
@pytest.mark.parametrize("label", ["Total", "ALL", "Grand total", "North Total", "Insgesamt"])
def test_a_total_gets_a_warning(label, count):
    others = ["Allen", "Sumter", "Totland", *map("area {}".format, range(count))]
    with pytest.warns(DataWarning, match=f"column 'a', '{label}' looks like a total"):
        area_labels(table([*others, label]), "a")


def test_a_total_is_noticed_without_an_area_column():
    with pytest.warns(DataWarning, match="looks like a total"):
        area_labels(table(["x", "Total"]), None)


@pytest.mark.parametrize(
    ("values", "message", "expected"),
    [
        (["x", "y", "x "], "one area", [0, 1, 0]),
        (["x", "y", "X"], "separate areas", [0, 1, 2]),
        (["São", "y", "Sa\u0303o"], "separate areas", [0, 1, 2]),
        (["01", "2", "1"], "separate areas", [0, 1, 2]),
        ([1.1, 1.2, 1.1], "keep them as text", [0, 1, 0]),
    ],
)
def test_units_with_nearly_equal_labels_get_a_warning(values, message, expected):
    with pytest.warns(DataWarning, match=message):
        assert group_labels(table(values), "a")[0].tolist() == expected


@given(st.permutations(["1", "10", "2"]), st.permutations(["1", "10", "2", "01"]))
def test_tables_are_matched_by_label(sample, population):
    positions, notes = match_labels(pd.Index(sample), pd.Index(population))
    assert ([population[place] for place in positions], notes) == (sample, [])


def test_a_loose_match_is_announced():
    with pytest.warns(DataWarning, match="'01' to 1"):
        positions, notes = match_labels(pd.Index(["01", "02", "03 "]), pd.Index([3, 10, 2, 1]))
    assert positions.tolist() == [3, 2, 0]
    assert "'02' to 2" in notes[0]


@pytest.mark.parametrize(
    ("sample", "population"), [(["01", "1"], [1, 2]), ([1], ["01", "001"]), (["a", "A"], ["a"])]
)
def test_a_doubtful_match_is_refused(sample, population):
    with pytest.raises(InputError, match="more than one match"):
        match_labels(pd.Index(sample), pd.Index(population))


def test_unmatched_labels_are_listed_from_both_sides():
    with pytest.raises(InputError, match=r"census table: 'Lyon'\..*sample: 'Lyons'"):
        match_labels(pd.Index(["Nice", "Lyon"]), pd.Index(["Lyons", "Nice"]), "census")
