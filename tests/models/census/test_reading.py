"""A census gives the same answers however it is stored, cut up and reduced."""

import gzip
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bayes_sae
import frequentist
from bayes_sae import DataWarning, InputError
from bayes_sae.models.census import pieces, tally
from tests import census_cases as cases

SAMPLE, CENSUS = cases.tables(people_each=[60, 1500, 400])


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "ROWS", 1000)
    monkeypatch.setattr(pieces, "BYTES", 2**17)
    monkeypatch.setattr(tally, "DISTINCT_ROWS", 1500)


def moments(fit):
    return np.array([fit.estimates.sort_index(), fit.mse("naive").sort_index()])


@pytest.mark.parametrize("weights", [None, "size"])
def test_a_binned_census_matches_all_its_rows(small_pieces, weights):
    model = cases.poverty(SAMPLE, CENSUS.sample(frac=1, random_state=0), census_weight=weights)
    fit = frequentist.fit(model)
    mean, variance = cases.head_count(SAMPLE, CENSUS, fit, weights)
    assert len(model.census.cells) < 16 * 12
    np.testing.assert_allclose(moments(fit)[0], mean, rtol=1e-6)
    np.testing.assert_allclose(moments(fit)[1], variance, rtol=1e-4 if weights else 1e-6)


@pytest.mark.parametrize("family", ["poverty", "logistic"])
def test_reducing_the_census_barely_changes_the_errors(monkeypatch, family):
    """The sample is small, so that the refits stray far from the first fit."""
    sample, census = cases.tables(people_each=250)

    def errors():
        fit = frequentist.fit(getattr(cases, family)(sample, census), seed=1)
        return (
            len(fit.model.census.cells),
            fit.mse(replicates=50),
            fit.conditional_mse(replicates=50),
        )

    few, *reduced = errors()
    monkeypatch.setattr(type(getattr(cases, family)(SAMPLE, CENSUS)), "exact_rows", len(census))
    rows, *exact = errors()
    assert few < rows / 10
    np.testing.assert_allclose(reduced, exact, rtol=0.01)


def write_gzip(frame, path):
    path.write_bytes(gzip.compress(frame.to_csv(index=False).encode(), 1))


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.to_parquet(path),
        lambda frame, path: frame.to_csv(path, index=False),
        lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
        lambda frame, path: frame.to_csv(path, index=False, encoding="utf-8-sig"),
        lambda frame, path: frame.assign(note='a "b",\nc').to_csv(path, index=False),
        lambda frame, path: frame.to_feather(path),
        write_gzip,
    ],
)
def test_a_file_in_pieces_matches_the_table(small_pieces, tmp_path, write):
    sample, census = (
        table.assign(x1=table["x1"].map({0: "city", 1: "über"})) for table in (SAMPLE, CENSUS)
    )
    write(census, tmp_path / "census")
    expected, found = (
        frequentist.fit(cases.poverty(sample, source, link="id"))
        for source in (census, tmp_path / "census")
    )
    assert not found.model.warnings
    pd.testing.assert_series_equal(found.estimates, expected.estimates, rtol=1e-7)


def test_memory_does_not_grow_with_the_rows(small_pieces, tmp_path):
    peaks, sizes = [], []
    for each in (800, 800, 8000):
        cases.people([each] * 12, np.random.default_rng(0)).to_parquet(tmp_path / "census")
        tracemalloc.start()
        model = cases.poverty(SAMPLE, tmp_path / "census")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        sizes.append(len(pickle.dumps(model)))
    assert peaks[2] < 1.5 * peaks[1]
    assert sizes[2] < 1.2 * sizes[1]


def test_counts_stand_for_repeated_rows():
    cells = CENSUS.assign(size=CENSUS["size"] - 1)
    repeated = cells.loc[cells.index.repeat(cells["size"])]
    for build in (cases.poverty, cases.logistic):
        counted = frequentist.fit(build(SAMPLE, cells, census_count="size"))
        np.testing.assert_allclose(
            moments(counted), moments(frequentist.fit(build(SAMPLE, repeated))), rtol=1e-6
        )


def spoilt(column, value, row=2500):
    return CENSUS.assign(**{column: CENSUS[column].mask(CENSUS.index == row, value)})


@pytest.mark.parametrize(
    ("census", "options", "message"),
    [
        (spoilt("x2", np.nan), {}, r"row 2,001 as row 1: The covariate 'x2' is missing in row 501"),
        (CENSUS.assign(x2=CENSUS["x2"] * 1e12), {}, "absurdly far"),
        (
            spoilt("size", -1),
            {"census_count": "size"},
            r"'size' \(census_count=\) is missing or neg",
        ),
        (CENSUS.assign(size=CENSUS["area"]), {"census_weight": "size"}, "nobody in area '0'"),
        (CENSUS.drop(columns="x1"), {}, "In the census table: There is no column 'x1'"),
        (CENSUS[CENSUS["area"] != 3], {}, "not in the census table: '3'"),
        (CENSUS.iloc[1:], {"link": "id"}, "has no row in the census for '0'"),
        (spoilt("id", 1), {"link": "id"}, "has several rows in the census for '1'"),
        (spoilt("area", 5, row=2), {"link": "id"}, "different areas .* for '2'"),
        ("no-such-file.csv", {}, "There is no such file"),
        (None, {}, "census= must be a table"),
    ],
)
def test_a_faulty_census_is_refused(small_pieces, census, options, message):
    with pytest.raises(InputError, match=message):
        cases.poverty(SAMPLE, census, **options)


def test_a_word_deep_in_a_large_file_is_named(small_pieces, tmp_path):
    census = CENSUS.astype({"x2": object})
    census.loc[7000, "x2"] = "refused"
    census.to_csv(tmp_path / "census.csv", index=False)
    with pytest.raises(InputError, match=r"counting its row .*'x2'.*'refused'.*area '10'"):
        cases.poverty(SAMPLE, tmp_path / "census.csv")


def test_covariates_that_differ_between_the_tables_are_reported():
    with pytest.warns(DataWarning, match="disagree on the mean of 'x2', by up to"):
        model = cases.poverty(SAMPLE, CENSUS.assign(x2=CENSUS["x2"] + 0.8))
    table = model.exhibits(frequentist.fit(model).batch.parameters)[-1].table.set_index("term")
    expected = CENSUS.groupby("area")["x2"].mean()[SAMPLE["area"]].mean() + 0.8
    assert table.loc["x2", "census mean"] == pytest.approx(expected)
    mix = CENSUS["area"].map(SAMPLE["area"].value_counts() / CENSUS["area"].value_counts())
    spread = np.cov(CENSUS["x2"], aweights=mix.fillna(0), ddof=0) ** 0.5 / SAMPLE["x2"].std(ddof=0)
    assert table.loc["x2", "census s.d. / sample s.d."] == pytest.approx(spread)


def test_cells_given_without_their_counts_are_noticed():
    cells = CENSUS.groupby(["area", "x1"], as_index=False)["x2"].mean()
    with pytest.warns(DataWarning, match="name their number with census_count="):
        bayes_sae.PovertyModel("income ~ x1", SAMPLE, area="area", census=cells)


def test_a_folder_of_parquet_files_matches_the_table(tmp_path):
    sample, census = (rows.assign(area="0" + rows["area"].astype(str)) for rows in cases.tables())
    census.to_parquet(tmp_path, partition_cols=["area", "x1"])
    (tmp_path / "_SUCCESS").touch()
    whole, parts = (frequentist.fit(cases.poverty(sample, item)) for item in (census, tmp_path))
    pd.testing.assert_series_equal(parts.estimates.sort_index(), whole.estimates.sort_index())
    census.to_csv(tmp_path / "more.csv")
    with pytest.raises(InputError, match=r"more\.csv' is not a Parquet file"):
        cases.poverty(sample, tmp_path)


@pytest.mark.parametrize("write", ["to_csv", "to_parquet"])
def test_regions_weigh_areas_by_people_and_never_hold_a_file(
    small_pieces, tmp_path, monkeypatch, write
):
    sample, census = cases.tables(people_each=[150, 400])
    census = census.assign(
        region=np.where(census["area"] < 5, "north", "south"), count=census["id"] % 3
    )
    getattr(census, write)(tmp_path / "census")
    model = cases.poverty(sample, tmp_path / "census", census_count="count", census_weight="size")
    monkeypatch.delattr("bayes_sae.models.sources.read_table")
    fit, people = frequentist.fit(model, seed=1), census["count"] * census["size"]
    poor = fit.estimates[census["area"]].to_numpy() * people
    expected = poor.groupby(census["region"]).sum() / people.groupby(census["region"]).sum()
    np.testing.assert_allclose(fit.aggregate("region", "units")["estimate"], expected)
    with pytest.raises(InputError, match=r"several values.*'units' stands for"):
        fit.aggregate("region", "count")
