"""Each check against a computation that shares no code with it."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.interpolate import PchipInterpolator

import bayes_sae
import comparisons
import frequentist
from bayes_sae import datasets
from comparisons.comparison import checks
from comparisons.comparison.density import monotone_cubic, smooth_cdf
from comparisons.report import verdicts
from tests.comparisons import shown

MILK = datasets.load("milk")
Y, D = MILK["direct_est"].to_numpy(), MILK["std_error"].to_numpy() ** 2
X = pd.get_dummies(MILK["major_area"]).to_numpy(float)


def regression(a):
    """The fitted means, their variances and the restricted likelihood at one area variance."""
    w = 1 / (a + D)
    q = np.linalg.inv(X.T @ (w[:, None] * X))
    fitted = X @ q @ X.T @ (w * Y)
    likelihood = np.sqrt(np.prod(w) * np.linalg.det(q)) * np.exp(-w @ (Y - fitted) ** 2 / 2)
    return fitted, np.diag(X @ q @ X.T), likelihood


def posterior_variances(power):
    """Under the prior A^power, by the midpoint rule in √A."""
    roots = np.arange(0.0005, 0.8, 0.001)
    weights, first, second = [], [], []
    for a in roots**2:
        (fitted, variances, likelihood), b = regression(a), D / (a + D)
        weights.append(likelihood * a ** (power + 0.5))
        first.append(Y - b * (Y - fitted))
        second.append(first[-1] ** 2 + a * b + b**2 * variances)
    return np.average(second, 0, weights) - np.average(first, 0, weights) ** 2


@pytest.fixture
def milk():
    return shown.of("fay-herriot")


def test_the_spread_s_density_is_the_restricted_likelihood(milk):
    curve = milk.checks["spread"]
    total = integrate.quad(lambda a: regression(a)[2], 0, 1, points=[0.02])[0]
    expected = np.array([regression(a)[2] for a in curve["spread"]]) / total
    np.testing.assert_allclose(curve["density"], expected, atol=0.01 * expected.max())


def test_a_sampler_s_draws_give_a_smooth_distribution_function():
    count, law = 8000, stats.gamma(4, scale=0.5)
    draws = law.rvs(count, random_state=0)
    mixture = SimpleNamespace(
        spread=draws[None],
        weights=np.full((1, count), 1 / count),
        batches=np.zeros(count),
        refined=None,
    )
    points = np.linspace(0, 8, 100)
    found = smooth_cdf(mixture, points)
    assert np.abs(found - law.cdf(points)).max() < stats.kstwo.ppf(0.999, count)
    assert (np.diff(found) > 0).all()


def test_each_estimator_is_marked_at_its_own_fit(milk):
    marks = milk.checks["estimators"].set_index("method")["spread"]
    assert len(marks) == 9
    for method, value in marks.items():
        assert value == frequentist.fit(milk.frequentist.model, method).parameters["area_variance"]


def test_the_priors_ratios_match_quadrature(milk):
    rows = milk.checks["priors"].set_index("prior").filter(like="ratio_")
    assert rows.index[0] == "uniform-variance"
    ratios = posterior_variances(-0.5) / posterior_variances(0)
    expected = np.quantile(ratios, [0, 0.25, 0.5, 0.75, 1], method="nearest")
    np.testing.assert_allclose(rows.loc["uniform-sd"], expected, rtol=1e-5)


def test_the_conditional_curve_is_the_formula_at_fixed_parameters(milk):
    a = milk.frequentist.parameters["area_variance"]
    (fitted, variances, _), v = regression(a), a + D
    variance_of_a, curves = 2 / (v**-2.0).sum(), milk.checks["conditional"]
    for area, rows in curves.groupby("area"):
        i = int(area) - 1
        b, squares = D[i] / v[i], (rows["direct"] - fitted[i]) ** 2
        g3 = b**2 / v[i] * variance_of_a
        pull = variance_of_a * (squares - v[i]) / (2 * v[i] ** 2)
        expected = a * b + b**2 * variances[i] + g3 * (1 + squares / v[i]) - b**2 * pull
        np.testing.assert_allclose(rows["conditional_mse"], expected)
    sizes = curves.groupby("role")["area"].first().map(lambda area: D[int(area) - 1])
    assert sizes["small"] > sizes["typical"] > sizes["large"]


@pytest.mark.parametrize("kind", [kind for kind in shown.MODELS if kind != "transformed"])
def test_the_conditional_curve_passes_through_the_table(kind):
    result = shown.of(kind)
    seen = result.checks["conditional"].query("observed").set_index("area")
    columns = ["direct", "conditional_mse", "mse"]
    assert len(seen) == 3
    np.testing.assert_allclose(
        seen[columns], result.table.rename(index=str).loc[seen.index, columns]
    )


def test_the_effects_band_is_that_of_normal_order_statistics(milk):
    rows, a = milk.checks["effects"], milk.frequentist.parameters["area_variance"]
    np.testing.assert_allclose(rows["observed"], np.sort((Y - regression(a)[0]) / np.sqrt(a + D)))
    ranks = np.arange(1, 44)
    for name, level in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        reached = stats.beta.cdf(stats.norm.cdf(rows[name]), ranks, 44 - ranks)
        assert np.abs(reached - level).max() < 4.5 * np.sqrt(level * (1 - level) / 1000)


def test_each_of_several_effects_is_its_prediction_over_its_deviation():
    result, data = shown.of("linear-mixed"), shown.mixed_data()
    fit, found = result.frequentist, []
    g, unit = fit.parameters["effect_covariance"].to_numpy(), fit.parameters["unit_variance"]
    for _, units in data.groupby("area"):
        z = np.column_stack([np.ones(len(units)), units["x"]])
        gain = g @ z.T @ np.linalg.inv(z @ g @ z.T + unit * np.eye(len(z)))
        effects = gain @ (units["y"] - z @ fit.coefficients.to_numpy())
        found.append(effects / np.sqrt(np.diag(gain @ z @ g)))
    drawn = [rows["observed"] for _, rows in result.checks["effects"].groupby("effect", sort=False)]
    np.testing.assert_allclose(drawn, np.sort(found, axis=0).T)


def test_the_mean_square_s_p_value_is_an_average_chi_square_tail(milk):
    draws, model = milk.posterior.parameter_draws(), milk.frequentist.model
    design = np.column_stack([np.ones(43), X[:, 1:]])
    residuals = Y - model.user_coefficients(draws.coefficients) @ design.T
    expected = stats.chi2.sf((residuals**2 / (draws.dispersion + D)).sum(axis=1), 43).mean()
    tests = milk.checks["predictive_tests"].set_index("statistic")
    assert tests.at["mean square", "p_value"] == pytest.approx(expected, abs=4 * 0.5 / 1000**0.5)
    np.testing.assert_array_equal(milk.checks["predictive"]["observed"], np.sort(Y))


def test_an_outlier_is_a_misfit_and_milk_is_not(milk):
    data = shown.area_data(60)
    data.loc[5, "y"] += 40
    with pytest.warns(bayes_sae.DataWarning, match="may not fit.*largest"):
        result = comparisons.compare(shown.area_model(data), engine="exact", seed=1)
    assert verdicts.misfit(result.checks) in result.warnings
    assert not verdicts.misfit(milk.checks)


def test_counts_of_0_that_every_data_set_has_are_no_misfit():
    data = pd.DataFrame({"z": [0] * 10 + [1, 2], "n": 3})
    found = shown.compare(bayes_sae.BinomialBeta("z ~ 1", data, trials="n")).checks
    tests = found["predictive_tests"].set_index("statistic")
    assert tests.at["smallest", "p_value"] == pytest.approx(0.5, abs=0.01)
    assert not verdicts.misfit(found)


@pytest.mark.parametrize(
    ("share", "replicates", "warned"),
    [(0, 40, False), (0, 200, True), (1, 200, True), (0.996, 1000, True), (0.005, 1000, False)],
)
def test_a_misfit_needs_enough_simulations(share, replicates, warned):
    tests = pd.DataFrame({"statistic": ["skewness"], "p_value": share, "replicates": replicates})
    assert bool(verdicts.misfit({"predictive_tests": tests})) == warned


def test_many_areas_keep_their_extremes_in_small_tables():
    result = shown.simulated(3000)
    assert max(map(len, result.checks.values())) < 150
    observed, residuals = result.checks["effects"]["observed"], result.components["residual"]
    assert (observed.min(), observed.max()) == (residuals.min(), residuals.max())


def test_the_engines_table_keeps_the_worst_area():
    result = shown.simulated(3000)
    exact, variance = result.posterior, result.posterior.variance
    variance.iloc[1234] *= 1.5
    sampler = SimpleNamespace(
        engine="pymc",
        departures=exact.departures,
        prior=exact.prior,
        variance=variance,
        variance_mcse=0.004 * variance,
    )
    table = checks._Checks(result.frequentist, sampler, 1).engines()
    assert len(table["engines"]) < 150
    sentence, agreed = verdicts.engine_check(table, 3000)
    assert not agreed
    assert "50.00%" in sentence
    assert sentence.endswith("area 'District 1234'.")


@pytest.mark.pymc
def test_what_does_not_apply_is_listed_with_its_reason():
    assert list(shown.of("transformed").checks["omitted"]["check"]) == ["conditional"]
    own = shown.with_draws(bayes_sae.datasets.example("milk"))
    omitted = own.checks["omitted"].set_index("check")["reason"]
    assert list(omitted.index) == ["spread", "priors", "predictive", "engines"]
    assert omitted.str.contains("your own model").all()
    page = own.to_html()
    assert "Not shown: Sensitivity to the prior. The draws are from your own model" in page
    assert "posterior=idata" in page


@pytest.mark.parametrize("count", [2, 3, 12])
def test_the_density_s_interpolant_is_scipy_s(count):
    x, y = np.random.default_rng(count).exponential(size=(2, count)).cumsum(axis=1)
    y[4:6] = y[4:6].min(initial=np.inf)
    at = np.linspace(x[0], x[-1], 50)
    np.testing.assert_allclose(monotone_cubic(x, y, at), PchipInterpolator(x, y)(at), rtol=1e-12)
