"""Shares of few cases, on a transformed scale and on their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_sae
import comparisons
import frequentist
from bayes_sae import FayHerriot, Survey
from bayes_sae.models.fay_herriot import shares
from bayes_sae.models.fay_herriot.transforms import TRANSFORMS

boundary = pytest.mark.filterwarnings("ignore::bayes_sae.BoundaryWarning")


def survey(rng, level=0.06, sizes=(25, 91), areas=60):
    x = rng.normal(size=areas)
    rates = special.expit(special.logit(level) + 0.25 * x + 0.35 * rng.normal(size=areas))
    area = np.repeat(np.arange(areas), rng.integers(*sizes, areas))
    records = pd.DataFrame({"area": area, "x": x[area], "y": rng.random(len(area)) < rates[area]})
    return Survey(records.assign(w=1e4, y=records["y"].astype(int)), weights="w")


@boundary
@pytest.mark.parametrize("transform", ["arcsine", "logit"])
def test_rare_shares_are_nearly_unbiased_and_no_sample_is_refused(transform):
    rng, rows = np.random.default_rng(1), []
    for _ in range(30):
        model = FayHerriot("y ~ x", survey(rng), area="area", transform=transform)
        sides = frequentist.fit(model), bayes_sae.fit(model, "exact")
        # The direct estimates are unbiased, and share most of the noise.
        rows.append([side.estimates.mean() / model.direct.mean() - 1 for side in sides])
    assert (np.abs(np.mean(rows, axis=0)) < 0.03).all()


@pytest.mark.parametrize("transform", ["arcsine", "logit"])
def test_working_values_have_the_errors_that_the_model_assumes(transform):
    rng, scale = np.random.default_rng(1), TRANSFORMS[transform]
    centre, sizes = scale.forward(np.array(0.1)), np.resize([2.0, 10.0, 40.0, 400.0], 20_000)
    true = centre + 0.035 * scale.slope(np.array(0.1)) * rng.normal(size=len(sizes))
    direct = rng.binomial(sizes.astype(int), scale.back(true)) / sizes
    own, variances = shares.calibrate(scale, direct, sizes, np.average(direct, weights=sizes)[None])
    scores = ((own.forward(direct) - true) / np.sqrt(variances)).reshape(-1, 4)
    effects = ((true - centre) / true.std()).reshape(-1, 4)
    for terms in (scores, scores * effects, scores**2 - 1):
        assert (np.abs(terms.mean(axis=0)) < 4 * terms.std(axis=0) / len(terms) ** 0.5).all()


def test_moderation_does_not_take_a_high_share_for_a_noisy_one():
    records = survey(np.random.default_rng(2)).data
    high = pd.DataFrame({"area": 60, "x": 0.0, "y": (np.arange(181) < 42).astype(int), "w": 1e4})
    both = Survey(pd.concat([records, high]), weights="w")
    found = [
        frequentist.fit(FayHerriot("y ~ x", both, area="area", **options)).estimates[60]
        for options in ({"transform": "logit", "smoothing": "moderated"}, {"transform": "logit"})
    ]
    assert_allclose(found, found[1], rtol=0.02)
    assert found[0] > 0.16


@boundary
@pytest.mark.filterwarnings("ignore:.*cover too little", "ignore:The model may not fit")
def test_estimates_and_intervals_of_shares_stay_within_0_and_1():
    records = survey(np.random.default_rng(3), 0.05, (3, 12)).data
    far = pd.DataFrame(
        {"area": [*range(60), 99], "x": [*records.groupby("area")["x"].first(), -30]}
    )
    rising = Survey(records.assign(y=records["y"] * (records["x"] > 0)), weights="w")
    model = FayHerriot("y ~ x", rising, area="area", population=far)
    with pytest.warns(bayes_sae.DataWarning, match="'99'.* outside the range of a share"):
        table = comparisons.compare(model, engine="exact", seed=1).table
    for side in ("eb", "hb"):
        lower, estimate, upper = (table[f"{side}_{key}"] for key in ("lower", "estimate", "upper"))
        assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper) & (upper <= 1)).all()


def test_a_logit_of_very_few_cases_is_warned_of():
    with pytest.warns(bayes_sae.DataWarning, match="cases of 'y' on average.*SurveyMeans"):
        FayHerriot("y ~ x", survey(np.random.default_rng(1), 0.005), area="area", transform="logit")
