"""The manual's example of a user's own model, which the package knows nothing of."""

import numpy as np
import pandas as pd
import pytest

import bayes_sae
import comparisons
import frequentist
from docs.examples.hospital_stays import Stays


@pytest.fixture(scope="module")
def model():
    rng, stays = np.random.default_rng(1), np.resize([8, 15, 40], 30)
    days = rng.gamma(stays, 1 / rng.gamma(8, 0.025, 30))
    table = pd.DataFrame({"hospital": [f"h{i}" for i in range(30)], "days": days, "n": stays})
    return Stays("days ~ 1", table, stays="n", area="hospital")


def test_it_is_compared_calibrated_saved_and_reported(model, tmp_path):
    study = comparisons.calibrate(model, replicates=120, resamples=20, sweep=False, seed=1)
    result = comparisons.compare(model, engine="exact", seed=1).with_study(study)
    fit = frequentist.fit(model)
    rate, spread = np.exp(fit.coefficients["Intercept"]), fit.parameters["squared_cv"]
    conjugate = (1 / spread + model.sizes) / (1 / (rate * spread) + model.data[0])
    np.testing.assert_allclose(result.table["eb_estimate"], conjugate)
    assert result.table["hb_estimate"].corr(result.table["eb_estimate"]) > 0.98
    assert study.verdict.intervals["coverage"]["bayes:default"] == pytest.approx(0.95, abs=0.02)
    assert (study.verdict.accuracy["direct_ratio"].drop("direct") < 0.9).all()

    loaded = comparisons.load(result.save(tmp_path))
    pd.testing.assert_frame_equal(loaded.table, result.table, check_exact=True)
    page = loaded.to_html()
    assert "an exponential model with gamma rates" in page
    assert "Stays(" in page
    assert loaded.study.verdict.lines == study.verdict.lines


def test_it_gets_sums_and_ranks_for_nothing(model):
    result = comparisons.compare(model, engine="exact", seed=1, replicates=200)
    mean = result.aggregate(None, "n").iloc[0]
    assert mean["eb_estimate"] == pytest.approx(
        np.average(result.table["eb_estimate"], weights=model.sizes)
    )
    assert 0.6 < mean["variance_ratio"] < 1.6
    assert result.ranks()["eb_rank"].corr(result.table["eb_estimate"]) < -0.9


def test_what_is_not_registered_is_named(model):
    with pytest.raises(bayes_sae.InputError, match="No PyMC model is registered"):
        bayes_sae.fit(model)
    with pytest.raises(bayes_sae.InputError, match="moments"):
        frequentist.fit(model, "reml")
