"""Estimates that add up: the totals, the dense algebra, and the errors in simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayes_sae
import frequentist
from tests import fay_herriot_cases as cases
from tests.combinations.test_sums import sides
from tests.comparisons.test_every_model import CLOSED, MEANS, build

METHODS = ["optimal", "difference", "ratio"]
TABLE = cases.table(20).eval("y = y + 10").assign(w=np.arange(1, 21) / 210)


@pytest.mark.parametrize("kind", [*CLOSED, *MEANS])
def test_the_totals_are_met_overall_and_within_groups(kind):
    model = build(kind)
    weights = model.series(np.arange(1.0, 17) * model.sampled, "w")
    groups = model.series(np.resize(["east", "west"], 16), "side")
    for side in sides(model):
        own = (weights * model.direct).groupby(groups).sum()
        outside = 1.03 * (weights * side.estimates).groupby(groups).sum()
        for method in METHODS:
            for total, expected in ((None, own), (outside, outside)):
                found = side.benchmark(weights, total, by=groups, method=method)["estimate"]
                sums = (weights * found).groupby(groups).sum()
                np.testing.assert_allclose(sums, expected, rtol=1e-10)
        found = side.benchmark(weights, outside.sum())
        assert weights @ found["estimate"] == pytest.approx(outside.sum(), rel=1e-10)
        assert found[["lower", "estimate", "upper"]].stack().between(*model.bounds).all()


@pytest.mark.parametrize("noise", [0, 0.02])
def test_an_outside_total_is_conditioned_on(noise):
    fit, w = frequentist.fit(cases.model(TABLE)), TABLE["w"].to_numpy()
    errors = cases.Dense(TABLE).error_covariance(fit.parameters["area_variance"])
    np.fill_diagonal(errors, fit.mse())
    gain = errors @ w / (w @ errors @ w + noise)
    found = fit.benchmark("w", w @ fit.estimates + 0.2, noise)
    np.testing.assert_allclose(found["adjustment"], 0.2 * gain, rtol=1e-9)
    np.testing.assert_allclose(found["variance"], fit.mse() - gain * (errors @ w), rtol=1e-9)


def test_a_posterior_given_an_outside_total_equals_brute_force():
    posterior = bayes_sae.fit(cases.model(TABLE), "exact", "uniform-variance")
    dense, w = cases.Dense(TABLE), TABLE["w"].to_numpy()
    total = w @ posterior.estimates + 0.3

    def integrand(log_a):
        a = np.exp(log_a)
        mean, errors = dense.blup(a)[0], dense.error_covariance(a)
        spread = w @ errors @ w + 0.01
        density = np.exp(dense.log_likelihood(a, True) + 20 + log_a)
        density *= stats.norm.pdf(total, w @ mean, np.sqrt(spread))
        mean = mean + errors @ w / spread * (total - w @ mean)
        variance = np.diag(errors) - (errors @ w) ** 2 / spread
        return density * np.array([np.ones(20), mean, variance + mean**2])

    mass, first, second = integrate.quad_vec(integrand, -25, 12, epsrel=1e-10)[0]
    found = posterior.benchmark("w", total, 0.01)
    np.testing.assert_allclose(found["estimate"], first / mass, rtol=1e-6)
    np.testing.assert_allclose(found["variance"], second / mass - (first / mass) ** 2, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_survey_s_own_total_makes_the_error_grow(method):
    fit, posterior = sides(cases.model(TABLE))
    assert (fit.benchmark("w", method=method)["variance"] > fit.mse()).all()
    found = posterior.benchmark("w", method=method)
    np.testing.assert_allclose(found["variance"], posterior.variance + found["adjustment"] ** 2)


def test_a_total_that_conflicts_with_the_data_is_warned_of():
    for side in sides(cases.model(TABLE)):
        with pytest.warns(bayes_sae.DataWarning, match="conflicts with the data"):
            side.benchmark("w", 13.0)


def test_shares_stay_in_range_when_the_gap_is_large():
    fit = frequentist.fit(build("binomial-beta"))
    weights = fit.model.series(np.full(16, 1 / 16), "w")
    with pytest.warns(bayes_sae.DataWarning, match="out of range"):
        found = fit.benchmark(weights, 0.02, method="difference")["estimate"]
    assert found.min() == 0
    assert found.mean() == pytest.approx(0.02, rel=1e-10)
    with pytest.raises(bayes_sae.InputError, match="outside the targets' range"):
        fit.benchmark(weights, 40)


@pytest.mark.slow
def test_the_stated_errors_hold_in_simulation():
    variances = (4, 0.6, 0.5, 0.4, 0.1)
    rng, count = np.random.default_rng(1), 800
    table = pd.DataFrame({"x": rng.normal(size=30), "D": np.repeat(variances, 6), "w": 1 / 30})
    model = cases.model(table.assign(y=rng.normal(size=30)), area=None)
    drawn = model.simulate({"coefficients": [10, 1], "area_variance": 1}, count, seed=1)
    losses, stated = np.zeros((2, count, 4))
    for row, (direct, truth) in enumerate(
        zip(drawn.direct.values, drawn.targets.values, strict=True)
    ):
        fit = frequentist.fit(model.with_data(direct[None]))
        noisy = truth.mean() + 0.1 * rng.normal()
        totals = [(None, 0), (truth.mean(), 0), (noisy, 0.01), (truth.mean(), 0, None, "ratio")]
        for column, options in enumerate(totals):
            found = fit.benchmark("w", *options)
            losses[row, column] = ((found["estimate"] - truth) ** 2).mean()
            stated[row, column] = found["variance"].mean()
    ratio = stated.mean(axis=0) / losses.mean(axis=0)
    error = (stated - ratio * losses).std(axis=0) / losses.mean(axis=0) / np.sqrt(count)
    assert (np.abs(ratio - 1) < 0.05).all()
    assert (error < 0.02).all()
