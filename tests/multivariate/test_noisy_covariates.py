"""Covariates with error, against saeME, plain loops and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from typer.testing import CliRunner

import bayes_sae
import comparisons
import frequentist
from bayes_sae import DataWarning, FayHerriot, InputError
from comparisons.cli.commands import app
from tests.multivariate_cases import noisy, noisy_table, several, table
from tests.survey_cases import schools, stratified

pytestmark = pytest.mark.filterwarnings("error::bayes_sae.DataWarning")


def test_agrees_with_sae_me(reference):
    frame, wanted = (reference(f"peers/noisy_covariate{end}.csv") for end in ("", "_expected"))
    fit = frequentist.fit(noisy(frame, "y ~ x", area="area"))
    assert fit.method == "ybarra-lohr"
    assert_allclose(fit.estimates, wanted["eblup"], atol=1e-8)
    assert_allclose(fit.parameters["area_variance"], wanted["area_variance"][0], atol=1e-8)
    assert_allclose(fit.coefficients["x"], wanted["slope"][0], atol=1e-8)


def by_hand(frame, without=None):
    """Each area's predictor and leading term, from a fit to all but one."""
    design = np.column_stack([np.ones(len(frame)), frame["x"], frame["z"]])
    used = (frame["y"].notna() & (frame.index != without)).to_numpy()
    (y, d, c), rows, weights = frame[["y", "D", "C"]][used].to_numpy().T, design[used], used[used]
    for _ in range(100):
        beta = np.linalg.solve(
            rows.T * weights @ rows - np.diag([0, weights @ c, 0]), rows.T @ (weights * y)
        )
        variance = max(((y - rows @ beta) ** 2 - d - beta[1] ** 2 * c).sum() / (len(y) - 3), 0)
        weights = 1 / (variance + d + beta[1] ** 2 * c)
    unexplained = variance + beta[1] ** 2 * frame["C"]
    own = (unexplained / (unexplained + frame["D"])).where(frame["y"].notna(), 0)
    return np.array(
        [own * frame["y"].fillna(0) + (1 - own) * (design @ beta), (1 - own) * unexplained]
    )


def test_the_mse_is_the_jackknife():
    frame = noisy_table(45, noise=0.2)
    fit, whole = frequentist.fit(noisy(frame)), by_hand(frame)
    changes = np.array([by_hand(frame, row) - whole for row in range(1, 45)])
    assert_allclose(fit.estimates, whole[0])
    wanted = whole[1] + 43 / 44 * (changes[:, 0] ** 2 - changes[:, 1]).sum(axis=0)
    for method in ("second-order", "jackknife"):
        assert_allclose(fit.mse(method, raw=True), wanted, rtol=1e-7)


def test_the_grouped_jackknife_ignores_order_and_units():
    frame = noisy_table(250)
    other = frame.sample(frac=1, random_state=1).assign(
        x=lambda f: f.x * 1e5, C=lambda f: f.C * 1e10
    )
    first, second = (frequentist.fit(noisy(rows)).to_frame() for rows in (frame, other))
    pd.testing.assert_frame_equal(second.sort_index(), first, rtol=1e-6, check_index_type=False)


def test_no_error_is_the_plain_model():
    frame = noisy_table().assign(C=0.0)
    found, wanted = (
        comparisons.compare(model, engine="exact", seed=1).table
        for model in (noisy(frame), FayHerriot("y ~ x + z", frame, variance="D"))
    )
    pd.testing.assert_frame_equal(found, wanted)


def test_the_twin_takes_the_true_covariate_as_random():
    frame = noisy_table()
    model = noisy(frame)
    parameters = frequentist.fit(model).batch.parameters
    (intercept, slope, other), (variance, true, *means) = (
        model.user_coefficients(parameters.coefficients[0]),
        parameters.dispersion[0],
    )
    prior_mean = model.blocks.design[:, 1, 2:] @ means
    kept = true / (true + frame["C"])
    mean = intercept + other * frame["z"] + slope * (prior_mean + kept * (frame["x"] - prior_mean))
    spread = variance + slope**2 * kept * frame["C"]
    density = stats.norm.logpdf(frame["y"], mean, np.sqrt(spread + frame["D"]))
    assert_allclose(model.log_likelihood(model.data, parameters)[0], density[1:])
    own = (spread / (spread + frame["D"])).where(frame["y"].notna(), 0)
    law = model.target(model.data, parameters)
    assert_allclose(law.mean[0], mean + own * (frame["y"].fillna(0) - mean))
    assert_allclose(law.variance[0], (1 - own) * spread)


@pytest.mark.slow
def test_both_sides_undo_the_attenuation_of_the_slope():
    model = noisy(noisy_table(800, noise=0.6))
    fit = frequentist.fit(model)
    drawn = (
        bayes_sae.fit(model, "exact", seed=1).idata.posterior["coefficients"].sel(coefficient="x")
    )
    assert abs(fit.coefficients["x"] - 1.5) < 3 * fit.standard_errors["x"] < 0.4
    assert abs(drawn.mean() - 1.5) < 3 * drawn.std() < 0.4
    assert frequentist.fit(model.plain).coefficients["x"] < 1.1


@pytest.mark.slow
@pytest.mark.pymc
def test_the_engines_agree_on_two_noisy_covariates():
    frame = noisy_table(60).assign(E=0.1)
    model = FayHerriot("y ~ x + z", frame, variance="D", covariate_variance={"x": "C", "z": "E"})
    exact, sampled = (bayes_sae.fit(model, name, seed=1).to_frame() for name in ("exact", "pymc"))
    assert_allclose(sampled["estimate"], exact["estimate"], atol=0.02)
    assert_allclose(sampled["variance"], exact["variance"], rtol=0.025)


def test_a_survey_takes_them_from_its_population_table():
    counties = schools().groupby("county", as_index=False)["meals"].mean().assign(v=9.0)
    model = FayHerriot(
        "api00 ~ meals",
        stratified(),
        area="county",
        population=counties,
        covariate_variance={"meals": "v"},
    )
    model = pickle.loads(pickle.dumps(model))
    for census in (None, schools()):
        study = comparisons.calibrate(model, replicates=8, seed=1, census=census)
        assert study.table["coverage"].mean() > 0.8
    assert type(model.with_formula("api00 ~ 1")) is FayHerriot


def test_too_much_noise_is_warned_of_or_refused():
    with pytest.warns(DataWarning, match="corrected slope is unstable"):
        noisy(noisy_table().assign(C=0.7))
    with pytest.raises(InputError, match="too little in these areas to tell a slope"):
        noisy(noisy_table().assign(C=3.0))


@pytest.mark.parametrize(
    ("formula", "change", "more", "message"),
    [
        ("y ~ log(x)", {}, {}, r"must enter the formula once.*'log\(x\)'"),
        ("y ~ x * z", {}, {}, "must enter the formula once"),
        ("y ~ z", {}, {}, "the formula lacks it"),
        ("y ~ 0 + x", {}, {}, "needs an intercept"),
        ("y ~ x", {"C": lambda f: f.C[1:]}, {}, "missing or negative in area '0'"),
        ("y ~ x", {}, {"transform": "log"}, "cannot be combined with transform="),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, change, more, message):
    with pytest.raises(InputError, match=message):
        noisy(noisy_table().assign(**change), formula, **more)


@pytest.mark.parametrize(
    ("frame", "build", "flags"),
    [
        (noisy_table(), noisy, ["y ~ x + z", "--variance", "D", "--covariate-variance", "x=C"]),
        (table(), several, ["y1 ~ x; y2 ~ 1", "--variance", "D1,D2", "--covariance", "C12"]),
    ],
)
def test_the_command_fits_both_models(frame, build, flags, tmp_path):
    frame.to_csv(tmp_path / "areas.csv", index=False)
    line = ["compare", str(tmp_path / "areas.csv"), "--engine", "exact", "--formula", *flags]
    result = CliRunner().invoke(
        app, [*line, "--out", str(tmp_path / "out")], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    saved = comparisons.load(tmp_path / "out").table
    assert_allclose(saved["mse"], frequentist.fit(build(frame)).mse())


def test_a_search_of_terms_is_refused():
    for model in (noisy(noisy_table()), several(table())):
        with pytest.raises(InputError, match=r"compare_models|one response at a time"):
            comparisons.select(model)
