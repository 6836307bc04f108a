"""A group's Gini or median is that of its pooled population."""

import numpy as np
import pytest

import bayes_sae
import frequentist
from tests import census_cases as cases


@pytest.mark.parametrize("indicator", ["gini", "median"])
@pytest.mark.parametrize("people", [60, 2000])
def test_a_group_matches_whole_simulated_populations(indicator, people):
    sample, census = cases.tables(8, people, deviation=0.6)
    model = cases.poverty(sample, census, indicator=indicator, simulations=10)
    fit, rng = frequentist.fit(model, seed=1), np.random.default_rng(1)
    codes = np.arange(8) % 2
    found = model.pooled_draws(codes, fit.batch.parameters.repeat(500), rng)[:, 1]
    incomes = np.hstack(
        [cases.simulated_incomes(sample, census, fit, area, 500, rng) for area in (1, 3, 5, 7)]
    )
    expected = model.indicator.of(incomes, np.ones(4 * people))
    assert found.mean() == pytest.approx(expected.mean(), abs=4 * expected.std() / 250**0.5)
    assert found.std() == pytest.approx(expected.std(), rel=0.2)


@pytest.mark.slow
def test_both_sides_hold_the_pooled_truth_and_not_the_mean_of_the_areas():
    sample, census = cases.tables(40, 100, deviation=0.6)
    model = cases.poverty(sample, census, indicator="gini", link="id", simulations=20)
    truth = model.indicator.of(census["income"].to_numpy()[None], np.ones(len(census)))[0]
    assert not model.additive
    for side in (frequentist.fit(model, seed=1), bayes_sae.fit(model, "exact", seed=1)):
        row = side.aggregate(None, "units", 0.99).iloc[0]
        assert side.estimates.mean() < row["lower"] < truth < row["upper"]
