"""Sums of terms and count likelihoods, against dense algebra and against peers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import bayes_sae
import frequentist
from bayes_sae import AreaMixed, effects
from frequentist.mixed.fit import MixedFit
from frequentist.mixed.sampling import Sampling
from tests.mixed_cases import SUMS, composed

pytestmark = pytest.mark.filterwarnings("ignore::bayes_sae.BoundaryWarning")
each_sum = pytest.mark.parametrize("name", SUMS)


@each_sum
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_every_term_equals_the_dense_formula(name, method):
    example, at = composed(name), np.array(SUMS[name][1])
    batch = MixedFit.at(example.model, method, example.model.data, at[None])
    fit, dense = frequentist.Fit(batch, 1), example.terms(at, method)
    g1, g2, g3, g4 = (dense[term].diagonal() for term in ("g1", "g2", "g3", "g4"))
    found = fit.mse_components()
    assert_allclose(found[["g1", "g2"]].T, [g1, g2], rtol=1e-8, atol=1e-12)
    assert_allclose(found[["g3", "g4"]].T / (g1 + g3), [g3, g4] / (g1 + g3), atol=1e-6)
    assert_allclose(fit.estimates, dense["estimates"], rtol=1e-8)
    assert_allclose(fit.log_likelihood, dense["ml"], rtol=1e-10)
    assert_allclose(fit.restricted_log_likelihood, dense["reml"], rtol=1e-10)
    if example.model.steps is None:
        own = np.einsum("ij,dji->id", dense["K"], dense["first"])
        assert_allclose(batch.sampling.own[0], own, atol=1e-6)


@each_sum
def test_sums_and_draws_have_the_dense_covariance(name):
    example, at, rng = composed(name), np.array(SUMS[name][1]), np.random.default_rng(0)
    model, dense = example.model, example.dense(at)
    batch = MixedFit.at(model, "reml", model.data, at[None])
    weights = rng.normal(size=(len(model.areas), 3))
    expected = np.diag(weights.T @ (dense["remaining"] + dense["shared"]) @ weights)
    joint, error = batch.joint(), 4 * np.sqrt(2 / 10_000)
    assert_allclose(joint.variance_of(sparse.csc_array(weights)), [expected])
    assert_allclose((joint.errors(10_000, rng)[0] @ weights).var(axis=0), expected, rtol=error)
    targets = model.draw(batch.parameters.repeat(10_000), rng)[1]
    assert_allclose(
        (targets @ weights).var(axis=0), np.diag(weights.T @ dense["G"] @ weights), rtol=error
    )


@pytest.mark.parametrize("name", ["space-time", "map-in-regions", "crossed"])
def test_the_search_finds_the_dense_likelihood_s_maximum(name):
    example = composed(name)
    count, start = len(example.model.dispersion.fields), SUMS[name][1]
    bounds = [(0, None)] * count + [(-0.999, 0.999)] * (len(start) - count)
    best = optimize.minimize(lambda at: -example.dense(at)["reml"], start, bounds=bounds)
    assert frequentist.fit(example.model).restricted_log_likelihood > -best.fun - 1e-7


def test_one_independent_term_is_the_fay_herriot_model():
    plain = bayes_sae.datasets.example("milk")
    model = AreaMixed(**plain.arguments, effects=[effects.Independent()])
    ours, theirs = frequentist.fit(model), frequentist.fit(plain)
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame(), rtol=1e-6, atol=0)
    ours, theirs = bayes_sae.fit(model, "exact"), bayes_sae.fit(plain, "exact")
    assert_allclose(ours.variance, theirs.variance, rtol=1e-5)


def test_space_and_time_equals_sae(reference):
    table, links, expected = (
        reference(f"peers/spacetime{end}.csv") for end in ("", "_neighbours", "_expected")
    )
    terms = [effects.SAR(links), effects.AR1()]
    model = AreaMixed("y ~ x", table, variance="D", area="area", time="time", effects=terms)
    theirs = expected.iloc[0, 3:7].rename({"area_variance": "spatial_variance"}).to_dict()
    fit = frequentist.fit(model)
    assert fit.parameters == pytest.approx(theirs, rel=1e-5)
    there = frequentist.Fit(fit.batch.at_dispersion(model.read_dispersion(theirs)[None]), 1)
    assert_allclose(there.estimates, expected["eblup"], rtol=1e-12)
    found = there.mse_components()[["g1", "g2", "g3", "g4"]]
    assert_allclose(found, expected.filter(like="exact_"), atol=1e-7)


def test_two_levels_equal_metafor(reference):
    table, expected = (reference(f"peers/twofold{end}.csv") for end in ("", "_expected"))
    terms = [effects.Independent("region"), effects.Independent()]
    fit = frequentist.fit(AreaMixed("y ~ x", table, variance="D", area="area", effects=terms))
    assert list(fit.parameters) == ["region_variance", "area_variance"]
    assert_allclose(list(fit.parameters.values()), expected.iloc[0, 2:4], rtol=1e-6)
    assert_allclose(fit.estimates, expected["eblup"], rtol=1e-6)
    assert_allclose(
        fit.mse_components()[["g1", "g2", "g3"]], expected.filter(like="exact_"), atol=1e-7
    )


@pytest.mark.parametrize(
    ("family", "response", "size"),
    [("poisson", "cases", "exposure"), ("binomial", "successes", "trials")],
)
def test_mapped_counts_equal_mgcv(family, response, size, reference):
    table, links, expected = (
        reference(f"peers/mapped_counts{end}.csv") for end in ("", "_neighbours", "_expected")
    )
    expected = expected[expected["family"] == family]
    model = AreaMixed(
        f"{response} ~ x", table, area="area", effects=[effects.BYM2(links)], **{size: "n"}
    )
    fit = frequentist.fit(model)
    theirs = dict(zip(fit.parameters, expected.iloc[0, 3:5], strict=True))
    mode, peer = (
        model.engine.problem(model.data, at).at_mode()
        for at in (fit.batch.parameters.dispersion, model.read_dispersion(theirs)[None])
    )
    assert mode.log_likelihood(restricted=True) > peer.log_likelihood(restricted=True) - 1e-8
    if fit.parameters["spatial_share"] == 1:  # mgcv searches in logs, and so stops short of an edge
        assert theirs.pop("spatial_share") > 0.999
    assert {name: fit.parameters[name] for name in theirs} == pytest.approx(theirs, abs=3e-4)
    assert_allclose(mode.mean[0], expected["mode"], atol=3e-4)
    assert_allclose(mode.variance[0], expected["exact_g1_g2"], rtol=3e-4)
    assert_allclose(Sampling.of(model.engine, mode, "reml").g3[0], expected["exact_g3"], rtol=1e-3)
    # The file's mean has a first-order correction for skewness, and ours a full one.
    gaps = fit.batch.working.estimates[0] - expected["exact_mean"]
    assert (gaps.abs() < 0.01 * np.sqrt(expected["exact_g1_g2"])).all()
