"""Generated input is read correctly or refused with an InputError, and nothing else happens."""

import csv
import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bayes_sae
import frequentist
from bayes_sae import InputError, read_table
from bayes_sae.tables.frames import numbers

#: Generated files are odd on purpose, and the warnings about them have their own tests.
odd = pytest.mark.filterwarnings("ignore::bayes_sae.DataWarning")

LABELS = ["01001", "NA", "7", "Köln", "Isle of Wight", "Bath, Avon", 'a "b"', "=1+1", "p;q", "#4"]
VALUES = st.none() | st.tuples(st.integers(-(10**7), 10**7), st.sampled_from([0, 1, 3]))


def written(value, decimal, thousands, missing):
    if value is None:
        return missing
    digits, places = value
    return f"{digits / 10**places:,.{places}f}".translate({44: thousands, 46: decimal})


@odd
@settings(max_examples=400)
@given(
    rows=st.lists(st.tuples(st.sampled_from(LABELS), VALUES, VALUES), min_size=1, max_size=7),
    style=st.sampled_from(
        [
            (",", ".", ""),
            (",", ".", ","),
            (",", ",", ""),
            (";", ",", "."),
            (";", ",", "\u00a0"),
            (";", ".", ""),
            ("\t", ",", "."),
            ("\t", ".", ","),
            ("|", ".", ""),
        ]
    ),
    missing=st.sampled_from(["", "NA", ".", "-"]),
    title=st.sampled_from(["", "Table 2\n", "Rates, by area; 2020\n\n"]),
    note=st.sampled_from(["", "Source: a survey, 2020\n", "\n* provisional\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_file_is_never_misread(rows, style, missing, title, note, ending, encoding):
    rows = [("First", (12, 0), (345, 0)), *rows]
    delimiter, decimal, thousands = style
    body = io.StringIO()
    csv.writer(body, delimiter=delimiter, lineterminator="\n").writerows(
        [("area", "y", "x")]
        + [
            (label, *(written(v, decimal, thousands, missing) for v in rest))
            for label, *rest in rows
        ]
    )
    content = (title + body.getvalue() + note).replace("\n", ending).encode(encoding)

    for options in ({}, {"decimal": decimal}):
        frame = read_table(io.BytesIO(content), **options)
        assert frame["area"].tolist() == [row[0] for row in rows]
        for place, name in ((1, "y"), (2, "x")):
            expected = [
                row[place][0] / 10 ** row[place][1] if row[place] else np.nan for row in rows
            ]
            try:
                assert_array_equal(numbers(frame, name, "se="), expected)
            except InputError as error:
                if options or "--decimal" not in str(error):
                    raise


PIECES = b',|;|\t|\n|\n|\r|"| |a|y|1|2.5|1,234|NA|\xe9|\xff\xfe|\x00|sep=|Note: |1e999|TRUE|2020'


@odd
@settings(max_examples=500)
@given(
    st.lists(st.sampled_from(PIECES.split(b"|")), max_size=30), st.sampled_from([None, None, 1, 2])
)
def test_any_bytes_are_read_or_refused(pieces, header_row):
    with suppress(InputError):
        frame = read_table(io.BytesIO(b"".join(pieces)), header_row=header_row)
        assert len(frame) > 0
        assert frame.columns.is_unique


ORDINARY = st.floats(0.01, 100)
ODD = st.sampled_from([None, np.inf, 0, -1.0, "NA", "x", "1,5", "1,234", True, 1e8, ""])


@odd
@pytest.mark.filterwarnings("ignore::bayes_sae.BoundaryWarning")
@settings(max_examples=200)
@given(
    rows=st.lists(st.tuples(ORDINARY, ORDINARY, ORDINARY, st.sampled_from("pq")), max_size=12),
    faults=st.lists(st.tuples(st.integers(0, 11), st.integers(0, 4), ODD), max_size=2),
    right=st.sampled_from(["1", "x", "log(x)", "x * g", "0 + C(g)", "poly(x, 2)", "scale(x)"]),
)
def test_a_table_fits_or_is_refused(rows, faults, right):
    cells = [[*row, f"area {number}"] for number, row in enumerate(rows)]
    for row, column, value in faults:
        if row < len(cells):
            cells[row][column] = value
    frame = pd.DataFrame(cells, columns=["y", "D", "x", "g", "area"])
    with suppress(InputError):
        fit = frequentist.fit(
            bayes_sae.FayHerriot(f"y ~ {right}", frame, variance="D", area="area")
        )
        assert len(fit.estimates) == len(frame)
        assert np.isfinite(fit.estimates).all()
        assert (fit.mse() > 0).all()
