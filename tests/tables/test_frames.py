from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayes_sae import FayHerriot, InputError
from bayes_sae.tables.frames import as_frame, find_column, numbers

COLUMNS = {"area": ["a", "b", "c"], "y": [1.5, None, 3.0]}


def read(values, dtype=None):
    return numbers(pd.DataFrame({"y": pd.Series(values, dtype=dtype)}), "y", "se=", "abcdef")


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table])
def test_every_kind_of_table_gives_the_same_columns(make):
    frame = as_frame(make(COLUMNS))
    assert frame["area"].tolist() == COLUMNS["area"]
    assert_array_equal(numbers(frame, "y", "se="), [1.5, np.nan, 3])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("data.csv", "read_table"),
        (np.zeros((2, 2)), "not ndarray"),
        (None, "not NoneType"),
        (pd.DataFrame({"y": []}), "no rows"),
        (pd.DataFrame([[1, 2]], columns=["y", "y"]), "more than one column named 'y'"),
        (pa.table([[1], [2]], names=["y", "y"]), "more than one column named 'y'"),
        ({"y": [1, 2], "x": [1]}, "'y' has 2, 'x' has 1"),
        ({"y": 1}, "column of values"),
    ],
)
def test_what_is_no_table_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        as_frame(table)


def test_column_names_are_forgiven_only_where_one_fits():
    frame = pd.DataFrame(columns=[" Std  Error", "D", "d", "rate", "RATE", 2020])
    assert find_column(frame, "std error", "se=") == " Std  Error"
    assert find_column(frame, " d", "se=") == "d"
    assert find_column(frame, "2020", "se=") == 2020
    with pytest.raises(InputError, match="'rate' and 'RATE'"):
        find_column(frame, "Rate", "se=")
    with pytest.raises(InputError, match=r"\(se=\)\. Did you mean ' Std  Error'"):
        find_column(frame, "std eror", "se=")
    with pytest.raises(InputError, match="name of a column, not list"):
        find_column(frame, [1.0], "se=")


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        ([1, None], "Int64", [1, np.nan]),
        ([1.5, None], "float64[pyarrow]", [1.5, np.nan]),
        ([True, None], object, [1, np.nan]),
        ([2.5, 1.0], "category", [2.5, 1]),
        ([Decimal("1.234"), None], object, [1.234, np.nan]),
        (["NA", ".", "-", " n/a", "", " 2 "], None, [np.nan] * 5 + [2]),
        (["−1,5", "1.234", "1\u00a0000", "2E−2"], None, [-1.5, 1234, 1000, 0.02]),
        (["1,234", "1,234.5", "12,34,567"], None, [1234, 1234.5, 1234567]),
        ([1.234, "2,5"], object, [1.234, 2.5]),
    ],
)
def test_numbers_in_any_type(values, dtype, expected):
    assert_array_equal(read(values, dtype), expected)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, np.inf], r"'y' \(se=\) is infinite in row 2 \(area 'b'\)"),
        (["1", "-Inf"], "infinite in row 2"),
        (["1,5", "2,5", "secret"], r"'secret' in row 3 \(area 'c'\)"),
        (["1", "0x1F"], "'0x1F'"),
        (["1", "1 5"], "'1 5'"),
        (["1,234", "12"], r"decimal= \(--decimal\) or thousands= \(--thousands\)"),
        (["1.5", "2.5", "3,5"], "mixes .* '3,5' in row 3"),
        (pd.to_datetime(["2020-01-01"]), "dates"),
        ([1j], "complex"),
    ],
)
def test_what_is_no_number_is_named(values, message):
    with pytest.raises(InputError, match=message):
        read(values)


def test_numbers_are_a_copy():
    frame = pd.DataFrame({"y": [1.0, 2.0]})
    numbers(frame, "y", "se=")[0] = 9
    assert frame["y"].tolist() == [1, 2]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_text_is_read_to_the_last_bit(values):
    assert_array_equal(read([repr(value) for value in values]), values)


AREAS = {"y": np.arange(6.0) ** 2, "D": np.ones(6), "code": np.arange(6), "kind": np.arange(6) % 2}


@pytest.mark.parametrize("dtype", [">i4", ">f8", "float16"])
def test_labels_and_categories_may_have_any_numeric_type(dtype):
    odd = AREAS | {name: AREAS[name].astype(dtype) for name in ("code", "kind")}
    model, usual = (FayHerriot("y ~ C(kind)", t, variance="D", area="code") for t in (odd, AREAS))
    assert model.areas.tolist() == usual.areas.tolist()
    assert_array_equal(model.design.basis, usual.design.basis)


@pytest.mark.parametrize("name", ["D", "code", "kind"])
def test_text_that_was_never_decoded_is_refused(name):
    broken = pd.Series([f"{value}\udce9" for value in AREAS[name]], dtype=object)
    with pytest.raises(InputError, match="never decoded"):
        FayHerriot("y ~ C(kind)", AREAS | {name: broken}, variance="D", area="code")
