"""Sampling errors in the forms that agencies publish."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sae
import frequentist
from bayes_sae import DataWarning, FayHerriot, InputError
from tests import fay_herriot_cases as cases

pytestmark = pytest.mark.filterwarnings("error::bayes_sae.DataWarning")

TABLE = cases.table().assign(se=lambda t: np.sqrt(t["D"]), n=lambda t: np.arange(len(t)) + 2)


def build(table, **options):
    return FayHerriot("y ~ x", table, area="area", **options)


@pytest.mark.parametrize(
    ("name", "level", "options"),
    [
        ("B19013_001M", 0.9, {}),
        ("S1701_C03_001M", 0.9, {}),
        ("DP03_0119PM", 0.9, {}),
        ("moe95", 0.95, {}),
        ("Margin of error (99%)", 0.99, {}),
        ("MOE", 0.8, {"margin_level": 0.8}),
    ],
)
def test_a_margin_is_read_at_its_level(name, level, options):
    table = TABLE.assign(**{name: TABLE["se"] * stats.norm.ppf((1 + level) / 2)})
    assert_allclose(build(table, margin=name, **options).direct_variance, TABLE["D"])


@pytest.mark.parametrize(
    "name",
    [
        *("B19013_001M", "MOE", "MoE", "income_moe", "Confidence interval", "ci95", "95% CI"),
        *("CI_width", "+/-", "lower", "UCL", "half-width"),
    ],
)
@pytest.mark.parametrize("keyword", ["se", "variance"])
def test_a_margin_or_an_interval_is_not_taken_for_an_error(name, keyword):
    with pytest.warns(DataWarning, match="margin="):
        build(TABLE.assign(**{name: TABLE["se"]}), **{keyword: name})


@pytest.mark.parametrize("name", ["se_upper_school", "low_income_se", "city_se", "SE (lower tier)"])
def test_an_ordinary_name_raises_no_alarm(name):
    build(TABLE.assign(**{name: TABLE["se"]}), se=name)


def test_limits_are_read_on_the_scale_where_they_are_symmetric():
    table = TABLE.eval("low = y - 1.959964 * se\nhigh = y + 1.959964 * se")
    limits = {"lower": "low", "upper": "high", "margin_level": 0.95}
    assert_allclose(build(table, **limits).direct_variance, TABLE["D"], rtol=1e-6)
    build(table.round({"y": 0, "low": 0, "high": 0}).query("high > low"), **limits)
    skewed = table.assign(**np.exp(table[["y", "low", "high"]]))
    assert_allclose(
        build(skewed, transform="log", **limits).regression.variances, TABLE["D"], rtol=1e-6
    )
    with pytest.warns(DataWarning, match="far from symmetric"):
        build(skewed, **limits)


@pytest.mark.parametrize("tiny", [0, 1e-15, 1e-9])
def test_errors_of_nothing_are_refused_however_many_or_else_smoothed(tiny):
    table = TABLE.assign(se=TABLE["se"].mask(TABLE.index < 16, tiny))
    with pytest.raises(InputError, match=r"'a0'.*sample_size=.*smoothing"):
        build(table, se="se")
    with pytest.warns(DataWarning, match="0 in 16 of the sampled areas"):
        variances = build(table, se="se", sample_size="n").sampling_variances
    assert_allclose(variances["used"][:16], variances["smoothed"][:16])
    assert (variances["used"] > 0.01).all()


def test_errors_that_are_all_rounding_error_are_refused():
    with pytest.raises(InputError, match="rounding error"):
        build(TABLE.assign(se=1e-15), se="se")


def shares():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"area": range(30), "x": rng.normal(size=30), "n": rng.integers(2, 20, 30)}
    )
    table["y"] = (
        rng.binomial(table["n"], stats.norm.cdf(table["x"] + rng.normal(size=30))) / table["n"]
    )
    assert {0, 1} <= set(table["y"])
    return table.eval("v = y * (1 - y) / (n - 1)")


@pytest.mark.parametrize("transform", ["arcsine", "logit"])
def test_transformed_shares_of_0_and_1_are_ordinary_values(transform):
    table = shares()
    model = build(table, transform=transform, sample_size="n")
    assert model.direct_estimates(model.data)[0] == pytest.approx(table["y"].to_numpy(), abs=1e-12)
    fit = frequentist.fit(model)
    assert fit.estimates.between(0, 1, inclusive="neither").all()
    assert np.isfinite(model.log_jacobian()).all()
    assert (bayes_sae.fit(model, engine="exact").variance > 0).all()


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_and_percentages_are_recognised_and_smoothed(whole):
    table = shares().eval(f"y = y * {whole}\nv = v * {whole**2}")
    model = build(table, variance="v", sample_size="n")
    wanted = np.average(table["v"] * table["n"], weights=table["n"] - 1) / table["n"]
    assert_allclose(model.direct_variance, wanted)
    assert "are shares" in model.summary()
    index = table.assign(v=whole**2 * 1e-3 / table["n"])
    assert "were moderated" in build(index, variance="v", sample_size="n").summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": "n"}, "margin_level="),
        ({"margin": "n", "margin_level": 90}, "such as 0.90"),
        ({"se": "se", "margin_level": 0.9}, "level of margin="),
        ({"se": "se", "margin": "n"}, "Both se= and margin="),
        ({"lower": "n"}, "Give both"),
        ({"lower": "n", "upper": "x", "margin_level": 0.9}, "does not lie between"),
        ({"se": "se", "smoothing": "moderated"}, "sample_size="),
        ({"se": "se", "sample_size": "x"}, r"'x' \(sample_size=\)"),
        ({"sample_size": "n"}, "is not one from 0 to 1"),
        ({"se": "se", "census": TABLE}, "Survey"),
    ],
)
def test_bad_keywords_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        build(TABLE, **options)
