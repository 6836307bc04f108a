"""Each indicator against integration, or against populations simulated unit by unit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import integrate, stats

import frequentist
from bayes_sae import InputError
from bayes_sae.models.poverty import simulated
from bayes_sae.models.poverty.indicators import Average, Gini, Quantile
from bayes_sae.models.poverty.moments import unit_moments
from bayes_sae.models.poverty.transforms import Transform
from tests import census_cases as cases

SAMPLE, CENSUS = cases.tables()


def gini(incomes):
    ordered, count = np.sort(incomes, axis=-1), incomes.shape[-1]
    return 2 * ordered @ np.arange(1, count + 1) / count / ordered.sum(axis=-1) - 1 - 1 / count


def top_share(incomes):
    return np.sort(incomes)[..., -incomes.shape[-1] // 5 :].sum(axis=-1) / incomes.sum(axis=-1)


STATISTICS = {
    "head-count": lambda y: (y < cases.LINE).mean(axis=1),
    "gap": lambda y: np.maximum(1 - y / cases.LINE, 0).mean(axis=1),
    "mean": lambda y: y.mean(axis=1),
    "gini": gini,
    "median": lambda y: np.median(y, axis=1),
    0.1: lambda y: np.quantile(y, 0.1, axis=1),
    top_share: top_share,
}


@pytest.mark.parametrize(
    "transform",
    [Transform(), *map(Transform, [0, 0, 0, 0.25, 1, 1.7, -0.4], [0, 3, 5000, 1, 0, 2, 0])],
    ids=str,
)
@pytest.mark.parametrize("power", [None, 0, 1, 2])
def test_a_unit_s_moments_equal_their_integrals(transform, power):
    indicator = Average() if power is None else Average("", power, 8.0)
    if power is None and (transform.power or 0) < 0:
        return
    mean = transform.forward(11.0)
    deviation = transform.forward(14.0) - transform.forward(8.0)

    def moment(order):
        def summand(score):
            income = transform.back(np.array(mean + deviation * score))
            return indicator.each(income) ** order * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)

        edge = (transform.forward(8.0) - mean) / deviation
        return integrate.quad(summand, -10, 10, points=[edge], epsabs=1e-11, limit=200)[0]

    found = unit_moments(indicator, transform, np.array([mean]), np.array([deviation]), 2)
    np.testing.assert_allclose(np.ravel(found), [moment(1), moment(2) - moment(1) ** 2], 1e-4)


def test_weighted_statistics_match_repeated_units():
    rng = np.random.default_rng(0)
    incomes, weights = rng.lognormal(size=(3, 400)), rng.integers(0, 5, 400)
    repeated = np.repeat(incomes, weights, axis=1)
    np.testing.assert_allclose(Gini().of(incomes, 1.0 * weights), gini(repeated))
    for level in (0.3, 0.5):
        np.testing.assert_allclose(
            Quantile("", level).of(incomes, 0.37 * weights),
            np.quantile(repeated, level, axis=1, method="averaged_inverted_cdf"),
        )
    few, median = np.array([[10.0, 20, 30, 40, 100]]), Quantile("", 0.5)
    assert median.of(few, np.array([6.0, 1, 1, 1, 1])) == 10
    assert median.of(few, np.array([4.0, 1, 1, 1, 1])) == 15
    np.testing.assert_allclose(
        Quantile("", 0.3).of(incomes, np.ones(400)), np.quantile(incomes, 0.3, axis=1)
    )


@cache
def fitted(link=None, **options):
    return frequentist.fit(cases.poverty(SAMPLE, CENSUS, link=link, simulations=200, **options))


def check(fit, indicator, link=None, census=CENSUS, count=3000):
    rng, model = np.random.default_rng(1), fit.model
    for area in (0, 2, 11):
        incomes = cases.simulated_incomes(SAMPLE, census, fit, area, count, rng)
        if link:
            own = SAMPLE.loc[SAMPLE["area"] == area, "income"]
            incomes[:, : len(own)] = own
        values = STATISTICS[indicator](incomes)
        error = np.hypot(stats.sem(values), model.monte_carlo_error[area])
        assert abs(fit.estimates[area] - values.mean()) < 4 * error
        noise = np.sqrt(
            (stats.kurtosis(values) + 2) * (1 / count + (error > stats.sem(values)) / 200)
        )
        assert fit.mse("naive")[area] / values.var() == pytest.approx(1, abs=4 * noise)


@pytest.mark.parametrize("link", [None, "id"])
@pytest.mark.parametrize("indicator", STATISTICS)
def test_every_indicator_matches_simulated_populations(indicator, link):
    (fit,) = frequentist.indicators(fitted(link), [indicator]).values()
    check(fit, indicator, link)


@pytest.mark.parametrize("indicator", ["gap", "mean", "median"])
@pytest.mark.parametrize(
    "options", [{"transform": "box-cox", "power": 0.4}, {"transform": "none", "shift": None}]
)
def test_other_transforms_match_simulated_populations(indicator, options):
    check(fitted(indicator=indicator, **options), indicator)


@pytest.mark.parametrize("indicator", ["gini", 0.1])
def test_the_table_follows_a_change_of_parameters(indicator):
    fit = fitted(indicator=indicator)
    truth = {
        "coefficients": fit.coefficients * [1.01, 1.3, 1.25],
        "unit_variance": 0.8 * fit.parameters["unit_variance"],
        "area_variance": 1.5 * fit.parameters["area_variance"],
    }
    moved = replace(fit.batch, parameters=fit.model.read_parameters(truth))
    check(frequentist.Fit(moved, 0), indicator)
    with pytest.raises(InputError, match="too far"):
        fit.model.read_parameters(truth | {"unit_variance": 5})


def test_a_large_area_is_simulated_at_a_smaller_size(monkeypatch):
    monkeypatch.setattr(simulated, "MOST_UNITS", 400)
    census = CENSUS.loc[CENSUS.index.repeat(10)]
    model = cases.poverty(SAMPLE, census, indicator="median", simulations=200)
    check(frequentist.fit(model), "median", census=census, count=1000)
    # With no shift the effect leaves the Gini coefficient alone, so its variance falls like 1/N.
    options = {"indicator": "gini", "shift": 0}
    capped = frequentist.fit(cases.poverty(SAMPLE, census, **options)).mse("naive")
    assert (capped / fitted(**options).mse("naive")).mean() == pytest.approx(0.1, rel=0.1)


def test_the_stated_monte_carlo_error_is_the_scatter_between_seeds():
    def build(seed):
        return cases.poverty(SAMPLE, CENSUS, indicator="median", simulations=20, seed=seed)

    models = [build(seed) for seed in range(8)]
    estimates = np.array([frequentist.fit(model).estimates for model in models])
    stated = np.mean([model.monte_carlo_error**2 for model in models], axis=0)
    assert (estimates.var(axis=0, ddof=1) / stated).mean() == pytest.approx(1, abs=0.4)
    np.testing.assert_array_equal(frequentist.fit(build(0)).estimates, estimates[0])


def test_a_function_s_weights_add_up_to_the_population():
    def total(incomes, weights):
        return incomes @ weights

    model = cases.poverty(SAMPLE, CENSUS, indicator=total, census_weight="size", link="id")
    means = frequentist.fit(model.with_indicator("mean")).estimates
    gaps = frequentist.fit(model).estimates - means * CENSUS.groupby("area")["size"].sum()
    assert (gaps.abs() < 4 * model.monte_carlo_error).all()
