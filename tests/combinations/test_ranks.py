"""Ranks and the chance of lying above a value."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_sae
import frequentist
from tests import fay_herriot_cases as cases
from tests.combinations.test_sums import TABLE, sides
from tests.comparisons.test_every_model import CLOSED, MEANS, build


def test_an_expected_rank_sums_the_chances_that_others_are_larger():
    fit = frequentist.fit(cases.model(TABLE))
    errors = cases.Dense(TABLE).error_covariance(fit.parameters["area_variance"])
    mean, mse = fit.estimates.to_numpy(), fit.mse().to_numpy()
    spread = np.sqrt(mse + mse[:, None] - 2 * (errors - np.diag(np.diag(errors))))
    expected = 0.5 + stats.norm.cdf((mean - mean[:, None]) / spread).sum(axis=1)
    found = fit.ranks(seed=1)
    assert (np.abs(found["rank"] - expected) < 4 * found["rank_mcse"]).all()


@pytest.mark.parametrize("kind", [*CLOSED, *MEANS])
def test_ranks_and_exceedance_agree_with_the_intervals(kind):
    for side in sides(build(kind)):
        found = side.ranks(top=3, seed=1, draws=500)
        assert found["top"].sum() == pytest.approx(3)
        assert found["rank"].mean() == pytest.approx(8.5)
        assert found["rank"].corr(side.estimates) < -0.9
        pd.testing.assert_frame_equal(found, side.ranks(top=3, seed=1, draws=500))
        np.testing.assert_allclose(side.exceedance(side.intervals(0.8)["upper"]), 0.1, atol=1e-4)


def test_exceedance_on_a_transformed_scale_agrees_with_the_intervals():
    for side in sides(cases.model(cases.rates(), transform="logit")):
        np.testing.assert_allclose(side.exceedance(side.intervals(0.8)["lower"]), 0.9, atol=1e-4)


def test_the_matching_prior_has_no_joint_posterior():
    posterior = bayes_sae.fit(cases.model(), "exact", "matching")
    with pytest.raises(bayes_sae.InputError, match="no joint posterior"):
        posterior.ranks()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fay-herriot", "poisson-gamma", "nested-error"])
def test_rank_intervals_cover_and_are_short(kind):
    model, rng = build(kind, 30), np.random.default_rng(1)
    truth = frequentist.fit(model).batch.parameters
    covered, lengths = [], []
    for data, targets in zip(*model.draw(truth.repeat(100), rng), strict=True):
        true = stats.rankdata(-targets)
        found = [side.ranks(draws=400) for side in sides(model.with_data(data[None]))]
        covered.append([((f["lower"] <= true) & (true <= f["upper"])).mean() for f in found])
        # With the parameters known, no shorter interval could cover.
        ideal = stats.rankdata(-model.target(data[None], truth.repeat(400)).draw(rng), axis=1)
        shortest = np.ptp(np.quantile(ideal, [0.05, 0.95], axis=0), axis=0).mean()
        lengths.append([(f["upper"] - f["lower"]).mean() / shortest for f in found])
    assert (np.mean(covered, axis=0) > 0.88).all()
    assert (np.mean(lengths, axis=0) < 1.15).all()
