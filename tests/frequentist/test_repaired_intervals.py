"""FAB and calibrated intervals."""

import html

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_sae
import comparisons
import frequentist
from comparisons.papers import datta_lahiri
from frequentist import fab, intervals
from frequentist.batch import family_of
from frequentist.resampling import Plan
from tests import fay_herriot_cases as cases
from tests.comparisons.test_every_model import CLOSED, build


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ((1, 1, 0, 1), (-0.6591158, 2.6448536)),
        ((3, 1, 0, 1), (0.4343427, 4.6448536)),
        ((-2, 2, 1, 0.5), (-5.2897073, 1.2904088)),
        ((0, 1, 0, 0.25), (-1.6448536, 1.6448536)),
    ],
)
def test_fab_s_worked_values(inputs, expected):
    found = fab.ends(*np.array(inputs, dtype=float)[:, None], 0.95)
    np.testing.assert_allclose(np.ravel(found), expected, atol=1e-6)


def test_fab_rests_on_the_fit_without_each_area():
    table = cases.table(12, unsampled=1)
    with pytest.warns(bayes_sae.DataWarning, match="a11"):
        found = frequentist.fit(cases.model(table)).intervals(method="fab")
    assert found.loc["a11"].isna().all()
    for row in range(11):
        dense = cases.Dense(table.assign(y=table["y"].mask(table.index == row)))
        mean, variance = (item[[row]] for item in dense.blup(dense.estimate("reml")))
        expected = fab.ends(table["y"][row], np.sqrt(table["D"][row]), mean, variance, 0.95)
        np.testing.assert_allclose(found.iloc[row], np.ravel(expected), atol=1e-6)


def test_fab_covers_each_fixed_mean_even_far_from_the_line():
    table, rng, count = cases.table(30, variance=1), np.random.default_rng(1), 4000
    model, errors = cases.model(table), np.sqrt(table["D"].to_numpy())
    means = 1 + 2 * table["x"].to_numpy() + np.append(5, rng.normal(size=29))
    fits = family_of(model).estimate(model, means + errors * rng.normal(size=(count, 30)), "reml")
    own, usual = (intervals.intervals(fits, name, 0.95, Plan(2, rng)) for name in ("fab", "mse"))
    covered, plain = (((b.lower <= means) & (means <= b.upper)).mean(axis=0) for b in (own, usual))
    assert np.abs(covered - 0.95).max() < 3.5 * np.sqrt(0.95 * 0.05 / count)
    assert plain[0] < 0.85
    assert np.mean((own.upper - own.lower) / errors) < 2 * 1.96


@given(st.permutations(range(12)), st.sampled_from([1e-5, 1.0, 1e6]))
def test_fab_follows_the_rows_and_the_units(order, unit):
    table = cases.table(12)
    moved = table.assign(y=table["y"] * unit, D=table["D"] * unit**2).iloc[order]
    one, other = (frequentist.fit(cases.model(t)).intervals(method="fab") for t in (table, moved))
    np.testing.assert_allclose(other.loc[one.index] / unit, one, atol=1e-6)


def test_fab_is_refused_where_the_direct_estimate_is_not_normal():
    with pytest.raises(bayes_sae.InputError, match="calibrated"):
        frequentist.fit(build("poisson-gamma")).intervals(method="fab")


@pytest.mark.parametrize("kind", CLOSED)
def test_calibrated_intervals_repeat_and_stay_in_range(kind):
    fit = frequentist.fit(build(kind))
    found = fit.intervals(method="calibrated", seed=1, replicates=20)
    pd.testing.assert_frame_equal(found, fit.intervals(method="calibrated", seed=1, replicates=20))
    assert fit.estimates.between(found["lower"], found["upper"]).all()
    assert found.stack().between(*fit.model.bounds).all()


@pytest.mark.parametrize(
    "name", ["b", *(pytest.param(n, marks=pytest.mark.slow) for n in ("kidney", "sids"))]
)
def test_calibrated_intervals_cover_at_every_plausible_variance(name):
    model = datta_lahiri.design("b", 15) if name == "b" else bayes_sae.datasets.example(name)
    method = family_of(model).methods(model)[0]
    repaired = [f"{method}:calibrated", "bayes:calibrated"]
    sweep = [0.1, 0.3, 1, 4] if name == "b" else "plausible"
    replicates = 300 if name == "sids" else 2000
    measures = [*repaired, f"{method}:second-order", "bayes:default", "direct"]
    rows = comparisons.calibrate(model, None, measures, replicates, seed=1, sweep=sweep).sweep_table
    means = rows.groupby([rows.columns[0], "measure"])[["coverage", "length"]].mean().unstack()
    assert (means["coverage"][repaired] >= 0.945).all(axis=None)
    assert means["length"][repaired].lt(means["length"]["direct"], axis=0).all(axis=None)


@pytest.mark.parametrize("name", ["fab", "calibrated"])
def test_a_comparison_publishes_the_intervals_that_a_verdict_names(name):
    model = cases.model()
    verdict = comparisons.calibrate(model, None, f"reml:{name}", 200, seed=1, sweep=False).verdict
    assert verdict.lines[0].endswith(f"compare gives it with intervals={name!r}.")
    result = comparisons.compare(model, engine="exact", seed=1, intervals=name)
    expected = frequentist.fit(model).intervals(method=name, seed=1)
    np.testing.assert_array_equal(result.table[["eb_lower", "eb_upper"]], expected)
    credible = result.posterior.intervals(method="equal-tailed" if name == "fab" else name)
    np.testing.assert_array_equal(result.table[["hb_lower", "hb_upper"]], credible)
    assert f"intervals={name!r}" in html.unescape(result.to_html())


def test_fab_covers_every_sampled_county_of_the_schools():
    model, census = bayes_sae.datasets.example("schools"), bayes_sae.datasets.load("schools")
    measures = ["reml:second-order", "reml:fab"]
    verdict = comparisons.calibrate(model, None, measures, 1000, census=census, seed=1).verdict
    fab, usual = (verdict.intervals.loc[name] for name in measures[::-1])
    assert fab["coverage"] >= 0.95
    assert fab["worst_area_coverage"] >= 0.8
    assert usual["worst_area_coverage"] < 0.2
    assert verdict.best is None  # FAB has no interval for an unsampled county
    assert "reml:fab leaves some areas out" in verdict.lines[3]
