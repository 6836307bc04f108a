"""Error bars against a real population: stratified samples of California's schools."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_sae
import comparisons
import frequentist
from bayes_sae import FayHerriot, NestedError
from bayes_sae.bayes import engines, mixture
from bayes_sae.surveys.published import as_direct
from frequentist.batch import family_of
from tests.survey_cases import schools, stratified

EB, BAYES = MEASURES = ("reml:second-order", "bayes:default")


def build(response="api00", survey=None, kind=FayHerriot, **options):
    survey = survey or stratified()
    return kind(f"{response} ~ meals", survey, area="county", census=schools(), **options)


def calibrate(model, measures=MEASURES, replicates=1000, **options):
    return comparisons.calibrate(
        model, census=schools(), measures=measures, replicates=replicates, seed=1, **options
    )


@cache
def study(response="api00", smoothing=None):
    return calibrate(build(response, smoothing=smoothing), ["direct", *MEASURES])


def mean_over_areas(found, column):
    return found.table.groupby("measure")[column].mean()


def test_moderated_variances_cover_and_cut_the_error():
    coverage = study().verdict.intervals["coverage"]
    assert coverage[BAYES] >= 0.925
    assert coverage[EB] >= 0.88
    ratios = mean_over_areas(study(), "true_mse") / mean_over_areas(
        study(smoothing="none"), "true_mse"
    )
    assert (np.sqrt(ratios[list(MEASURES)]) <= 0.88).all()


def test_shares_cover():
    assert (study("met_target").verdict.intervals["coverage"][list(MEASURES)] >= 0.945).all()


def test_raw_variances_are_reported_as_a_failure():
    verdict = study(smoothing="none").verdict
    sampled = mean_over_areas(study(smoothing="none"), "coverage")
    assert_allclose(sampled[list(MEASURES)], 0.85, atol=0.01)
    assert not verdict.intervals["covers"].any()
    assert verdict.best is None


@pytest.mark.slow
def test_the_study_agrees_with_a_plain_loop():
    rng, truth, rows = np.random.default_rng(2), schools().groupby("county")["api00"].mean(), []
    for sample in range(120):
        model = build(survey=stratified(rng))
        sides = (frequentist.fit(model), bayes_sae.fit(model, engine="exact"))
        for measure, side in zip(MEASURES, sides, strict=True):
            bounds, targets = side.intervals(), truth[model.areas]
            scores = {
                "true_mse": (side.estimates - targets) ** 2,
                "coverage": targets.between(bounds["lower"], bounds["upper"]),
            }
            frame = pd.DataFrame(scores).astype(float).reset_index(names="area")
            rows.append(frame.assign(measure=measure, sample=sample, reached=model.sampled))
    loop = pd.concat(rows, ignore_index=True)
    for reached, table in ((True, study().table), (False, study().missed)):
        part = loop[loop["reached"] == reached]
        part = part[part.groupby(["measure", "area"])["sample"].transform("size") >= 20]
        groups, table = part.groupby(["measure", "area"]), table.set_index(["measure", "area"])
        for column in ("true_mse", "coverage"):
            means = groups[column].transform("mean")
            gaps = (groups[column].mean() - table[column]).dropna().groupby("measure").sum()
            # Areas share their samples, so the error comes from each sample's whole contribution.
            shares = (part[column] - means) / groups[column].transform("size")
            totals = shares.groupby([part["measure"], part["sample"]]).sum()
            errors = np.sqrt((totals**2).groupby("measure").sum() * (1 + 120 / 1000))
            assert (gaps.abs() < 3.5 * errors).all(), (reached, column)


def test_intervals_cover_when_the_variances_are_estimated_within_the_model():
    """Fifty areas of 2 to 20 units, whose true variances scatter about 4/n."""
    rng, sizes = np.random.default_rng(3), np.resize([2.0, 3, 5, 10, 20], (4000, 50))
    x, true = rng.normal(size=50), 32 / (sizes * rng.chisquare(10, sizes.shape))
    targets = x + rng.normal(size=sizes.shape)
    y = targets + np.sqrt(true) * rng.normal(size=sizes.shape)
    raw = true * rng.chisquare(sizes - 1) / (sizes - 1)
    table = pd.DataFrame({"x": x, "y": y[0], "v": raw[0], "n": sizes[0]})
    model = FayHerriot("y ~ x", table, variance="v", sample_size="n")
    batch = model.on_samples(as_direct(y, raw, sizes), x)
    fit = family_of(model).estimate(batch, y, "reml")
    assert ((fit.estimates - targets) ** 2 < 1.96**2 * fit.mse_terms().total).mean() >= 0.94
    posterior = engines.integrate(batch, y, engines.scale_prior(model, None), rng)
    assert (np.abs(mixture.cdf(posterior, targets) - 0.5) < 0.475).mean() >= 0.94

    truth = {"coefficients": [0, 1], "area_variance": 1}
    moderated, plain = (
        comparisons.calibrate(item, truth, MEASURES, 2000, seed=1).verdict.intervals["coverage"]
        for item in (
            model,
            FayHerriot("y ~ x", table, variance="v", sample_size="n", smoothing="none"),
        )
    )
    assert (moderated >= 0.94).all()
    assert (plain < 0.9).all()


@pytest.mark.parametrize("transform", [None, "arcsine"])
def test_every_kind_of_measure_runs_on_samples_with_their_own_variances(transform):
    measures = ["reml:jackknife", "reml:bootstrap", "ml:conditional-bootstrap", "reml:cox"]
    measures += ["reml:bootstrap-interval", "reml:fab", "bayes:matching", "fay-herriot:naive"]
    found = calibrate(build("met_target", transform=transform), measures, 16, resamples=40)
    assert (found.fits["failure_share"] == 0).all()
    assert mean_over_areas(found, "coverage").between(0.85, 1).all()


def test_workers_do_not_change_a_study():
    assert_frame_equal(
        *(calibrate(build(), replicates=40, workers=count).table for count in (1, 2))
    )


def test_the_pseudo_eblup_covers():
    found = calibrate(build(kind=NestedError), replicates=120).verdict.intervals
    assert (found["coverage"] > 0.95 - 3 * found["coverage_mcse"]).all()
