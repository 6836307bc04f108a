"""The model of several responses, against metafor, dense algebra, quadrature and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import bayes_sae
import comparisons
import frequentist
from bayes_sae import BoundaryWarning, DataWarning, InputError, MultivariateFayHerriot, Survey
from bayes_sae.bayes.multivariate import priors
from bayes_sae.models.multivariate import inputs
from tests.multivariate_cases import Dense, several, table
from tests.survey_cases import schools, small, stratified

pytestmark = pytest.mark.filterwarnings("error::bayes_sae.DataWarning")


def covariance_of(fit):
    return fit.model.structure.covariance(fit.batch.parameters.dispersion)[0]


def test_agrees_with_metafor(reference):
    frame, wanted = (reference(f"peers/bivariate{end}.csv") for end in ("", "_expected"))
    model = MultivariateFayHerriot(
        "y1 ~ x; y2 ~ x", frame, area="area", variance="D1,D2", covariance="C12"
    )
    fit = frequentist.fit(model)
    assert list(fit.estimates.index) == list(zip(wanted["area"], wanted["response"], strict=True))
    # The peer's search stops about 1e-6 short; at its own parameters the predictions are the same.
    assert_allclose(list(fit.parameters.values()), wanted.iloc[0, 3:].to_numpy(float), atol=2e-6)
    at_theirs = fit.batch.at_dispersion(wanted.iloc[:1, 3:].to_numpy(float))
    assert_allclose(at_theirs.estimates[0], wanted["eblup"], atol=1e-12)


@pytest.mark.parametrize(("size", "method"), [(2, "reml"), (2, "ml"), (3, "reml")])
def test_the_fit_and_its_errors_are_those_of_dense_algebra(size, method):
    frame = table(24, size, seed=4, correlation=0.3)
    fit, places = frequentist.fit(several(frame), method), np.tril_indices(size)
    covariance = covariance_of(fit)
    dense = Dense(frame, covariance)
    assert_allclose(fit.estimates, dense.mean, atol=1e-10)
    assert_allclose(fit.mse("naive"), np.diag(dense.errors))

    steps = [np.zeros((size, size)) for _ in places[0]]
    for step, i, j in zip(steps, *places, strict=True):
        step[i, j] = step[j, i] = 1
    moved = [[Dense(frame, covariance + h * step) for h in (1e-5, -1e-5)] for step in steps]
    name = "restricted" if method == "reml" else "profile"
    assert_allclose([getattr(a, name) - getattr(b, name) for a, b in moved], 0, atol=1e-10)
    inner = dense.projection if method == "reml" else np.linalg.inv(dense.total)
    slopes = [inner @ (up.total - down.total) / 2e-5 for up, down in moved]
    spread = np.linalg.inv([[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
    gains = np.array([(up.gains - down.gains) / 2e-5 for up, down in moved])
    g3 = np.einsum("de,dai,ebi->ab", spread, gains @ dense.total, gains)
    assert_allclose(fit.mse_components()["g3"], np.diag(g3), rtol=1e-6, atol=1e-12)
    dense.errors += 2 * g3

    weights = np.random.default_rng(1).normal(size=(len(dense.mean), 3))
    joint = fit.batch.joint()
    assert_allclose(
        joint.variance_of(sparse.csc_array(weights))[0], np.diag(weights.T @ dense.errors @ weights)
    )
    left, right = joint.factors(sparse.csc_array(weights))
    assert_allclose((left @ right)[0], dense.errors @ weights, atol=1e-8)
    drawn = joint.errors(20_000, np.random.default_rng(2))[0] @ weights
    assert_allclose(drawn.var(axis=0), np.diag(weights.T @ dense.errors @ weights), rtol=0.04)


def test_a_correlation_at_its_edge_is_the_constrained_maximum():
    frame = table(15, seed=2, correlation=0.99, gaps=False)
    with pytest.warns(BoundaryWarning, match=r"correlation_12 is estimated as \+1"):
        found = covariance_of(frequentist.fit(several(frame)))

    def loss(entries):
        factor = np.array([[entries[0], 0], entries[1:]])
        return -Dense(frame, factor @ factor.T).restricted

    assert -Dense(frame, found).restricted <= optimize.minimize(loss, [1, 0, 1]).fun + 1e-9


@pytest.mark.filterwarnings("ignore::bayes_sae.BoundaryWarning")
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(1e-6, 1e6))
def test_order_and_units_do_not_matter(seed, unit):
    frame = table(20, seed=seed)
    other = frame.sample(frac=1, random_state=seed).assign(
        y2=lambda f: (f.y2 + 100) * unit, D2=lambda f: f.D2 * unit**2, C12=lambda f: f.C12 * unit
    )
    swapped = MultivariateFayHerriot(
        ["y2 ~ 1", "y1 ~ x"], other, variance=["D2", "D1"], covariance=["C12"]
    )
    first, second = (frequentist.fit(model).mse().unstack() for model in (several(frame), swapped))
    assert_allclose(second.loc[first.index, ["y1", "y2"]], first * [1, unit**2], rtol=1e-4)


def test_the_conditional_mse_is_that_of_refitting_with_the_area_held():
    fit = frequentist.fit(several(table(40, seed=3, correlation=0.3)), seed=1)
    exact = fit.mse_details("conditional-bootstrap-exact", replicates=150)
    stepped = fit.mse("conditional-bootstrap-one-step", replicates=150)
    assert_allclose(stepped, exact["mse"], rtol=0.05)
    assert (
        abs(fit.conditional_mse() - exact["mse"]) < 0.04 * exact["mse"] + 4 * exact["mcse"]
    ).all()


@pytest.mark.filterwarnings("ignore::bayes_sae.BoundaryWarning")
def test_the_exact_engine_agrees_with_a_grid():
    frame = table(14, seed=5)
    model = several(frame)
    logs, correlations = np.linspace(-9, 5, 29), np.polynomial.legendre.leggauss(12)
    values = np.stack(np.meshgrid(np.exp(logs), np.exp(logs), correlations[0]), -1).reshape(-1, 3)
    fits = frequentist.fit(model).batch.regression_at(values, model.data)
    check = Dense(frame, model.structure.covariance(values)[5000])
    assert_allclose(fits.estimates[5000], check.mean)
    weights = np.exp(fits.restricted_log_likelihood()) * values[:, :2].prod(axis=1)
    weights *= np.resize(correlations[1], len(values))
    mean = np.average(fits.estimates, 0, weights)
    variance = np.average(fits.naive_mse() + (fits.estimates - mean) ** 2, 0, weights)
    found = bayes_sae.fit(model, "exact", seed=1).to_frame()
    assert_allclose(found["estimate"], mean, atol=0.01)
    assert_allclose(found["variance"], variance, rtol=0.015)


def test_correlations_are_uniform_over_the_possible_matrices():
    """Then each one is beta(k/2, k/2), stretched: its variance is 1/(k + 1)."""
    rng = np.random.default_rng(1)
    partials = [2 * rng.beta(shape, shape, 40_000) - 1 for shape in priors.beta_shapes(4)]
    assert_allclose(np.var(priors.correlations(partials, 4), axis=1), 1 / 5, rtol=0.025)


@pytest.mark.slow
def test_the_exact_engine_s_ranks_are_uniform():
    ranks = comparisons.check_ranks(several(table(12)), prior="half-normal", replicates=300, seed=1)
    assert ranks.p_value > 1e-3


@pytest.mark.slow
@pytest.mark.pymc
def test_the_engines_agree():
    model = several(table(25, 3))
    exact, sampled = (bayes_sae.fit(model, name, seed=1).to_frame() for name in ("exact", "pymc"))
    assert_allclose(sampled["estimate"], exact["estimate"], atol=0.02)
    assert_allclose(sampled["variance"], exact["variance"], rtol=0.025)


def test_the_design_s_covariances_are_those_of_the_clusters_sums():
    frame = small(np.random.default_rng(1), areas=3).assign(v=lambda f: 1e6 * (f.y + f.w))
    frame.loc[:20, "v"] = np.nan
    survey = Survey(frame, weights="w", strata="stratum", psu="psu")
    codes, values = frame["area"].to_numpy(), frame[["y", "v"]].to_numpy()
    directs = [survey.estimate(own, codes, 3) for own in values.T]
    found = inputs.design_correlations(survey, values, codes, directs)
    for area in range(3):
        parts = (frame[["y", "v"]] - [own.estimate[area] for own in directs]).fillna(0)
        sums = (
            parts.mul(frame["w"] * (codes == area), axis=0)
            .groupby([frame.stratum, frame.psu])
            .sum()
        )
        centred = sums - sums.groupby("stratum").transform("mean")
        assert_allclose(found[area], centred.corr())


@pytest.mark.filterwarnings("ignore::bayes_sae.BoundaryWarning")
@pytest.mark.slow
def test_a_survey_runs_through_to_a_saved_report(tmp_path):
    model = MultivariateFayHerriot(
        ["api00 ~ meals", "met_target ~ meals"], stratified(), area="county", census=schools()
    )
    plain = bayes_sae.FayHerriot("api00 ~ meals", stratified(), area="county", census=schools())
    own = model.sampling_covariances.xs("api00", level="response")["api00"]
    assert_allclose(own[plain.sampled], plain.direct_variance[plain.sampled])
    model = pickle.loads(pickle.dumps(model))
    studies = [
        comparisons.calibrate(model, replicates=8, seed=1, census=c) for c in (None, schools())
    ]
    for study in studies:
        assert (study.fits["replicates"] == 8).all()
        assert study.table["coverage"].mean() > 0.8
    with bayes_sae.core.errors.collecting(silent=True) as said:
        result = comparisons.compare(model, engine="exact", seed=1).with_study(studies[1])
        loaded = comparisons.load(result.save(tmp_path))
    assert not [message for message in said if "failed" in message]
    pd.testing.assert_frame_equal(loaded.table, result.table)


def test_leaving_out_the_covariances_is_warned_of():
    with pytest.warns(DataWarning, match="taken as uncorrelated"):
        MultivariateFayHerriot(["y1 ~ x", "y2 ~ x"], table(), variance=["D1", "D2"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C12": lambda f: f.C12.mask(f.index == 7, 2)}, "area '7' are not positive definite"),
        ({"C12": lambda f: f.C12.mask(f.index == 7)}, "'C12'.*missing in area '7'"),
        ({"y1": lambda f: f.y1[:15], "y2": lambda f: f.y2[14:]}, "Only 1 area.s. have estimates"),
        ({"y2": lambda f: f.y2[:3]}, "too few areas: 2 with a direct estimate in 'y2'"),
    ],
)
def test_faulty_tables_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        several(table().assign(**change))


def test_responses_that_add_up_are_refused():
    formulas = ["met_target ~ 1", "I(1 - met_target) ~ 1"]
    with pytest.raises(InputError, match="one response follows from the others"):
        MultivariateFayHerriot(formulas, stratified(), area="county", census=schools())


def test_groups_keep_the_responses_apart():
    fit = frequentist.fit(several(table().assign(group=lambda f: f.index % 3, w=1.0)))
    wanted = fit.estimates.unstack().groupby(np.arange(30) % 3).mean().stack()
    assert_allclose(fit.aggregate("group", weights="w")["estimate"], wanted)
