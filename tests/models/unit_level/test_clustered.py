"""The nested error model with a cluster effect, against dense algebra and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bayes_sae
import comparisons
import frequentist
from bayes_sae import DataWarning, InputError
from tests import clustered_cases as cases

SAMPLE, CENSUS = cases.tables()
X = np.column_stack([np.ones(len(SAMPLE)), SAMPLE["x"]])


def dense(variances):
    """The restricted and the full log-likelihood, and each area's predictor and its error."""
    whole, seen, t = cases.covariance(CENSUS, *variances), SAMPLE["id"], SAMPLE["t"].to_numpy()
    inverse = np.linalg.inv(whole[np.ix_(seen, seen)])
    spread = np.linalg.inv(X.T @ inverse @ X)
    gaps = t - X @ spread @ X.T @ inverse @ t
    full = (np.linalg.slogdet(inverse / (2 * np.pi))[1] - gaps @ inverse @ gaps) / 2
    means = pd.get_dummies(CENSUS["area"]).to_numpy(float).T / 60
    weights = means @ whole[:, seen] @ inverse
    contrast = means @ np.column_stack([np.ones(len(CENSUS)), CENSUS["x"]]) - weights @ X
    weights += contrast @ spread @ X.T @ inverse
    means[:, seen] -= weights
    restricted = full + np.linalg.slogdet(2 * np.pi * spread)[1] / 2
    return restricted, full, weights @ t, np.vecdot(means @ whole, means)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_fit_equals_dense_algebra(method):
    fit = frequentist.fit(cases.linear(SAMPLE, CENSUS), method)
    assert list(fit.parameters) == ["area_variance", "cluster_variance", "unit_variance"]
    variances = np.array([*fit.parameters.values()])
    restricted, full, estimates, errors = dense(variances)
    assert_allclose([fit.restricted_log_likelihood, fit.log_likelihood], [restricted, full])
    assert_allclose(fit.estimates, estimates)
    assert_allclose(fit.mse("naive"), errors)
    gradient = optimize.approx_fprime(np.log(variances), lambda x: dense(np.exp(x))[method == "ml"])
    assert_allclose(gradient, 0, atol=2e-5)


def test_the_posterior_is_near_the_fit_and_its_ranks_are_uniform():
    model = cases.linear(SAMPLE, CENSUS)
    posterior, fit = bayes_sae.fit(model, "exact", seed=1), frequentist.fit(model)
    assert (np.abs(posterior.estimates - fit.estimates) < 0.15 * fit.mse() ** 0.5).all()
    assert comparisons.check_ranks(model, replicates=100, seed=1).p_value > 1e-3


@pytest.mark.parametrize("weighted", [False, True])
def test_the_mse_is_nearly_unbiased(weighted):
    sample, census = cases.tables(40)
    model = cases.linear(cases.survey(sample) if weighted else sample, census)
    measures = ["reml:second-order", "ml:second-order", "reml:conditional"]
    rows = comparisons.calibrate(model, None, measures, 600, level=None, seed=1, sweep=False).groups
    assert (rows["relative_bias"].abs() < 0.03 + 3 * rows["relative_bias_mcse"]).all()


def test_row_order_labels_and_units_change_nothing():
    expected = frequentist.fit(cases.linear(cases.survey(SAMPLE), CENSUS, cluster=True)).to_frame()
    sample, census = (
        rows.assign(t=1e3 * rows["t"] + 1e6, psu=rows["psu"] % 5).sample(frac=1, random_state=0)
        for rows in (SAMPLE, CENSUS)
    )
    model = cases.linear(bayes_sae.Survey(sample, weights="w"), census.astype({"psu": str}))
    found = frequentist.fit(pickle.loads(pickle.dumps(model))).to_frame().sort_index()
    assert_allclose(found["estimate"], 1e3 * expected["estimate"] + 1e6)
    assert_allclose(found["mse"], 1e6 * expected["mse"], rtol=1e-4)


def test_a_survey_s_counts_stand_in_for_the_census_s_clusters():
    sample = SAMPLE.assign(psus=60, units=12)
    survey = bayes_sae.Survey(sample, weights="w", psu="psu", fpc=["psus", "units"])
    named, unnamed = (
        frequentist.fit(cases.linear(survey, census, cluster=True)).to_frame()
        for census in (CENSUS, CENSUS.drop(columns="psu"))
    )
    assert_allclose(unnamed[["estimate", "mse"]], named[["estimate", "mse"]])


def test_clusters_of_unknown_size_or_with_other_labels_are_warned_of():
    with pytest.warns(DataWarning, match="If the clusters are in fact much larger"):
        cases.linear(SAMPLE, CENSUS.drop(columns="psu"))
    with pytest.warns(DataWarning, match="the census lacks 23 of the 23 sampled clusters"):
        cases.linear(SAMPLE, CENSUS.assign(psu=CENSUS["psu"] + 100))


@pytest.mark.parametrize("build", [cases.linear, cases.poverty, cases.logistic])
@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        (True, "Pass a Survey with psu="),
        ("area", "Every sampled area has one cluster"),
        ("id", "Every cluster has one sampled unit"),
        ("pus", "no column 'pus'"),
        ("gap", "is missing in row 1"),
    ],
)
def test_unusable_clusters_are_refused(build, cluster, message):
    with pytest.raises(InputError, match=message):
        build(SAMPLE.assign(gap=SAMPLE["psu"].where(SAMPLE["id"] > 0)), CENSUS, cluster=cluster)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These 95% intervals")
def test_a_comparison_is_saved_and_its_code_builds_the_model_again(tmp_path):
    model = cases.linear(cases.survey(SAMPLE), CENSUS, cluster=True)
    result = comparisons.compare(model, engine="exact", seed=1)
    loaded = comparisons.load(result.save(tmp_path))
    assert "cluster_variance" in loaded.record["frequentist"]["parameters"]
    names = {"bayes_sae": bayes_sae, "data": SAMPLE, "census": CENSUS}
    exec(model.code(), names)
    assert_allclose(frequentist.fit(names["model"]).estimates, result.table["eb_estimate"])
