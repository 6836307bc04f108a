"""The logistic model with a cluster effect, against brute-force importance sampling."""

import numpy as np
import pytest
from scipy import special

import frequentist
from tests import clustered_cases as cases

SAMPLE, CENSUS = cases.tables()


@pytest.mark.filterwarnings("ignore:The sampled values")
@pytest.mark.parametrize("area", [0, 3, 6, 11])
def test_the_likelihood_and_the_predictor_match_simulated_effects(area):
    fit, rng = frequentist.fit(model := cases.logistic(SAMPLE, CENSUS)), np.random.default_rng(0)
    rows, (between, within) = CENSUS[CENSUS["area"] == area], fit.parameters.values()
    effects = rng.normal(0, between**0.5, (60_000, 1)) + rng.normal(0, within**0.5, (60_000, 5))
    odds = fit.coefficients @ [np.ones(60), rows["x"]] + effects[:, rows["psu"] % 5]
    seen = rows["id"].isin(SAMPLE["id"]).to_numpy()
    weights = special.expit(odds[:, seen] * (2 * rows["y"].to_numpy()[seen] - 1)).prod(axis=1)
    if seen.any():
        found = model.log_likelihood(model.data, fit.batch.parameters)[0, area]
        assert found == pytest.approx(np.log(weights.mean()), abs=0.04)
    shares = (rng.random(odds.shape) < special.expit(odds)).mean(axis=1)
    mean, deviation = np.average(shares, weights=weights), np.cov(shares, aweights=weights) ** 0.5
    assert fit.estimates[area] == pytest.approx(mean, abs=0.06 * deviation)
    assert fit.batch.law.variance[0, area] ** 0.5 == pytest.approx(deviation, rel=0.05)
