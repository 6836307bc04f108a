"""Sums, means and differences of areas, against dense matrices, quadrature and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bayes_sae
import comparisons
import frequentist
from frequentist.batch import family_of
from tests import fay_herriot_cases as cases
from tests.comparisons.test_every_model import CLOSED, MEANS, build
from tests.unit_level_dense import Case

TABLE = cases.table(20, unsampled=2).assign(region=list("NS" * 10), people=np.arange(1.0, 21))


def weights_for(model):
    """A mean, a contrast and a total of a few areas."""
    rng, count = np.random.default_rng(2), len(model.areas)
    columns = {"mean": rng.dirichlet(np.ones(count)), "contrast": rng.normal(size=count)}
    return pd.DataFrame(columns | {"few": 100.0 * (np.arange(count) % 3 == 0)}, model.areas)


def sides(model):
    return frequentist.fit(model, seed=1), bayes_sae.fit(model, engine="exact", seed=1)


def quadratic(weights, matrix):
    return np.diag(weights.to_numpy().T @ matrix @ weights.to_numpy())


@pytest.mark.parametrize("method", ["reml", "ml", "prasad-rao"])
def test_a_fay_herriot_sum_equals_the_dense_version(method):
    fit = frequentist.fit(cases.model(TABLE), method)
    weights, dense = weights_for(fit.model), cases.Dense(TABLE)
    errors = dense.error_covariance(fit.parameters["area_variance"])
    np.fill_diagonal(errors, fit.mse())
    found = fit.combine(weights)
    np.testing.assert_allclose(found["estimate"], weights.T @ fit.estimates, rtol=1e-9)
    np.testing.assert_allclose(found["variance"], quadratic(weights, errors), rtol=1e-9)
    reach = stats.norm.ppf(0.975) * np.sqrt(found["variance"])
    np.testing.assert_allclose(found["upper"], found["estimate"] + reach, rtol=1e-9)


@pytest.mark.parametrize("finite", [False, True])
@pytest.mark.parametrize("kind", ["nested", "slope", "correlated"])
def test_a_unit_level_sum_equals_the_dense_version(kind, finite):
    case = Case.make(kind)
    fit, dense = frequentist.fit(case.model(finite)), case.dense(finite)
    errors = dense.error_covariance(dense.psi(fit.parameters))
    np.fill_diagonal(errors, fit.mse())
    weights = weights_for(fit.model)
    found = fit.combine(weights)["variance"]
    np.testing.assert_allclose(found, quadratic(weights, errors), rtol=1e-9)


def test_a_fay_herriot_posterior_sum_equals_brute_force():
    model, dense = cases.model(TABLE), cases.Dense(TABLE)
    weights = weights_for(model)
    found = bayes_sae.fit(model, "exact", "uniform-variance").combine(weights)

    def integrand(log_a):
        a = np.exp(log_a)
        mean = weights.to_numpy().T @ dense.blup(a)[0]
        variance = quadratic(weights, dense.error_covariance(a))
        below = stats.norm.cdf(found["lower"], mean, np.sqrt(variance))
        density = np.exp(dense.log_likelihood(a, True) + 20 + log_a)
        return density * np.array([np.ones(3), mean, variance + mean**2, below])

    mass, first, second, below = integrate.quad_vec(integrand, -25, 12, epsrel=1e-10)[0]
    np.testing.assert_allclose(found["estimate"], first / mass, rtol=1e-6)
    np.testing.assert_allclose(found["variance"], second / mass - (first / mass) ** 2, rtol=1e-6)
    np.testing.assert_allclose(below / mass, 0.025, atol=1e-6)


@pytest.mark.parametrize("finite", [False, True])
def test_a_nested_error_posterior_sum_equals_brute_force(finite):
    """Under flat priors on the ratio of the variances and on the log of the unit variance."""
    case = Case.make("nested", areas=12)
    model, dense = case.model(finite), case.dense(finite)
    weights, sums = weights_for(model), np.zeros((3, 3))
    for ratio in np.exp(np.arange(-16, 9, 0.25)):
        psi = np.array([ratio, 1.0])
        (beta, covariance), v = dense.gls(psi), dense.v(psi)
        residual = dense.y - dense.x @ beta
        squares, degrees = residual @ np.linalg.solve(v, residual), len(dense.y) - len(beta)
        units = squares / degrees * np.exp(np.arange(-3, 3, 0.02))
        logs = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(v)[1]
        density = np.exp((logs - degrees * np.log(units) - squares / units) / 2) * ratio
        mean = weights.to_numpy().T @ dense.predict(psi)
        variance = quadratic(weights, dense.error_covariance(psi))
        mass = density.sum()
        sums += [np.full(3, mass), mass * mean, mass * mean**2 + density @ units * variance]
    _, first, second = sums / sums[0]
    found = bayes_sae.fit(model, "exact", "uniform-variance").combine(weights)
    np.testing.assert_allclose(found["estimate"], first, rtol=1e-6)
    np.testing.assert_allclose(found["variance"], second - first**2, rtol=1e-6)


@pytest.mark.parametrize("kind", [*CLOSED, *MEANS])
def test_one_area_alone_has_its_own_error(kind):
    fit, posterior = sides(build(kind))
    alone = pd.DataFrame(np.eye(len(fit.model.areas)), fit.model.areas)
    for side, variance in ((fit, fit.mse()), (posterior, posterior.variance)):
        found = side.combine(alone)
        np.testing.assert_allclose(found["estimate"], side.estimates, rtol=1e-9)
        np.testing.assert_allclose(found["variance"], variance, rtol=1e-9)


def test_means_and_differences_are_the_sums_that_they_name():
    model = cases.model(TABLE)
    people, region = (TABLE.set_index("area")[name] for name in ("people", "region"))
    shares = pd.get_dummies(region).mul(people, axis=0)
    for side in sides(model):
        expected = side.combine(shares / shares.sum()).to_numpy()
        np.testing.assert_allclose(side.aggregate("region", "people"), expected)
        np.testing.assert_allclose(side.aggregate(region[::-1], people), expected)
        gap = side.combine(pd.Series({"a19": -1, "a3": 1}))
        np.testing.assert_allclose(side.difference("a3", "a19"), gap)


def test_a_comparison_sets_both_sides_beside_each_other():
    result = comparisons.compare(cases.model(TABLE), engine="exact")
    table = result.aggregate("region", "people")
    mse, variance = (
        side.aggregate("region", "people")["variance"]
        for side in (result.frequentist, result.posterior)
    )
    np.testing.assert_allclose(table["variance_ratio"], variance / mse)
    assert list(table.index) == ["N", "S"]


@given(st.permutations(range(20)), st.sampled_from([1e-4, 1.0, 1e5]))
def test_row_order_and_units_do_not_matter(order, unit):
    moved = TABLE.assign(y=TABLE["y"] * unit, D=TABLE["D"] * unit**2).iloc[order]
    for one, other in zip(sides(cases.model(TABLE)), sides(cases.model(moved)), strict=True):
        first, second = (side.aggregate("region", "people").sort_index() for side in (one, other))
        scales = pd.Series({"estimate": unit, "variance": unit**2, "lower": unit, "upper": unit})
        np.testing.assert_allclose(second[scales.index] / scales, first[scales.index], rtol=1e-6)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.combine(pd.Series({"a1": 1, "Atlantis": 1})), "Atlantis"),
        (lambda fit: fit.combine(pd.Series({"a1": np.nan})), "a1"),
        (lambda fit: fit.aggregate("regoin", "people"), "region"),
        (lambda fit: fit.aggregate("region", -TABLE.set_index("area")["people"]), "negative"),
        (lambda fit: fit.difference("a1", "a1"), "twice"),
    ],
)
def test_bad_weights_are_refused_by_name(ask, message):
    with pytest.raises(bayes_sae.InputError, match=message):
        ask(frequentist.fit(cases.model(TABLE)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*CLOSED, *MEANS])
def test_the_overall_mean_s_error_is_honest_at_30_areas(kind):
    model = build(kind, 30)
    measure = f"{family_of(model).methods(model)[0]}:second-order"
    replicates = 3000 if kind == "linear-mixed" else 20_000
    mean = pd.Series(1 / 30, model.areas, name="mean")
    study = comparisons.calibrate(
        model, None, measure, replicates, seed=1, level=None, sweep=False, combinations=mean
    )
    row = study.combinations.set_index("measure").loc[measure]
    independent = study.table["mean"].sum() / 30**2 / row["true_mse"] - 1
    assert abs(row["relative_bias"]) < max(0.05, 3 * row["relative_bias_mcse"])
    assert independent < row["relative_bias"] - 0.05


def test_a_comparison_s_sums_rest_on_the_bootstrap_of_its_table():
    model = cases.model(TABLE.eval("y = y + 20"), transform="log")
    result = comparisons.compare(model, engine="exact", replicates=30, seed=1)
    alone = result.combine(pd.Series({model.areas[3]: 1.0}))
    assert alone["mse"].item() == pytest.approx(result.table["mse"].iloc[3], rel=1e-10)
