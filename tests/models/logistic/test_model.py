import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayes_sae
import frequentist
from bayes_sae import DataWarning, InputError
from tests import census_cases as cases

pytestmark = pytest.mark.filterwarnings("ignore:The sampled values")
SAMPLE, CENSUS = cases.tables()
COEFFICIENTS = [-0.8, 0.6, 0.75]


def at(model, variance):
    return model.read_parameters({"coefficients": COEFFICIENTS, "area_variance": variance})


@pytest.mark.parametrize("variance", [0, 0.3, 4])
def test_the_quadrature_matches_a_fine_grid(variance):
    model = cases.logistic(SAMPLE, CENSUS)
    expected = np.array(
        [
            cases.logistic_area(SAMPLE[SAMPLE["area"] == area], rows, COEFFICIENTS, variance)
            for area, rows in CENSUS.groupby("area")
        ]
    ).T
    parameters = at(model, variance)
    np.testing.assert_allclose(
        model.log_likelihood(model.data, parameters)[0], expected[0, :10], 1e-7
    )
    law, part = (
        model.target(model.data, parameters, areas) for areas in (slice(None), slice(9, 12))
    )
    np.testing.assert_allclose([law.mean[0], law.variance[0]], expected[1:], rtol=1e-6)
    np.testing.assert_allclose(part.mean, law.mean[:, 9:], rtol=1e-6)


@pytest.mark.parametrize("variance", [0.3, 2])
def test_the_mean_variance_matches_a_sum_over_every_sample(variance):
    model = cases.logistic(SAMPLE, CENSUS)
    own, rows, expected = SAMPLE[SAMPLE["area"] == 0], CENSUS[CENSUS["area"] == 0], 0
    for responses in itertools.product([0, 1], repeat=len(own)):
        height, _, spread = cases.logistic_area(
            own.assign(y=responses), rows, COEFFICIENTS, variance
        )
        expected += np.exp(height) * spread
    assert model.mean_target_variance(at(model, variance))[0, 0] == pytest.approx(expected, 2e-3)


@pytest.mark.parametrize("people", [30, 400])
def test_simulated_data_have_the_model_s_moments(people):
    model = cases.logistic(*cases.tables(people_each=people))
    parameters = at(model, 0.6)
    data, targets = model.draw(parameters.repeat(2000), np.random.default_rng(0))
    law, leading = model.target(data, parameters), model.mean_target_variance(parameters)[0]
    gaps = targets - law.mean
    assert abs(gaps.mean()) < 4 * stats.sem(gaps.ravel())
    assert ((gaps**2).mean(axis=0) / leading).mean() == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(law.variance.mean(axis=0), leading, rtol=0.02)
    residuals = model.residuals(data, parameters)
    np.testing.assert_allclose([residuals.mean(), residuals.var()], [0, 1], atol=0.03)


def test_a_reduced_census_matches_all_its_rows():
    sample, census = cases.tables(people_each=600)
    fit = frequentist.fit(cases.logistic(sample, census))
    assert fit.model.census.cells.scatter is not None
    own, rows = (table[table["area"] == 1] for table in (sample, census))
    expected = cases.logistic_area(own, rows, fit.coefficients, fit.parameters["area_variance"])
    np.testing.assert_allclose([fit.estimates[1], fit.mse("naive")[1]], expected[1:], rtol=1e-6)


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e6]))
def test_order_labels_units_and_coding_change_nothing(seed, scale):
    expected = frequentist.fit(cases.logistic(SAMPLE, CENSUS)).estimates
    sample, census = (
        table.sample(frac=1, random_state=seed).assign(
            area=lambda t: "a" + t["area"].astype(str),
            x2=lambda t: (t["x2"] + 50) * scale,
            y=lambda t: t["y"] == 0,
        )
        for table in (SAMPLE, CENSUS)
    )
    found = frequentist.fit(cases.logistic(sample, census)).estimates
    np.testing.assert_allclose(1 - found["a" + expected.index.astype(str)], expected, rtol=1e-6)


def test_an_area_s_data_move_to_a_share():
    model = cases.logistic(SAMPLE, CENSUS)
    moved = model.with_direct(1, np.array([0, model.direct[1], 0.9]))
    np.testing.assert_allclose(model.ones(moved), [0, 10 * model.direct[1], 9])
    np.testing.assert_allclose(moved[1], model.data[0, 1])
    with pytest.raises(InputError, match=r"cannot give a share of 0\.33"):
        model.with_direct(1, np.array([0.33]))


def test_an_area_of_zeros_is_named_and_still_estimated():
    with pytest.warns(DataWarning, match="all zero in areas? .*'2'"):
        model = cases.logistic(SAMPLE.assign(y=SAMPLE["y"] * (SAMPLE["area"] != 2)), CENSUS)
    fit = pickle.loads(pickle.dumps(frequentist.fit(model, seed=1)))
    assert 0 < fit.estimates[2] == fit.estimates.min()
    assert fit.mse(replicates=50)[2] > 0


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"y": SAMPLE["y"] + 1}, r"must be 0 or 1, but is 2 in rows .*I\(y == 2\)"),
        ({"y": 0}, "is 0 in every row"),
        ({"y": SAMPLE["area"] % 2}, "No area has both a 0 and a 1"),
        ({"y": SAMPLE["y"] * (1 - SAMPLE["x1"])}, "separation: 'x1' predicts 'y' perfectly"),
        ({"y": SAMPLE["x2"] > 0.2}, "separation: 'x2' predicts 'y' perfectly"),
        ({"y": SAMPLE["x2"] > SAMPLE.groupby("area")["x2"].transform("median")}, "no maximum"),
        ({"area": 0}, "too few areas"),
        ({"y": SAMPLE["y"].mask(SAMPLE.index == 5)}, r"missing in row 6 \(area '1'\)"),
    ],
)
def test_a_sample_with_no_fit_is_explained(columns, message):
    with pytest.raises(InputError, match=message):
        cases.logistic(SAMPLE.assign(**columns), CENSUS)


def test_a_survey_gives_the_direct_estimates():
    sample = SAMPLE.assign(w=np.random.default_rng(0).uniform(1, 9, len(SAMPLE)))
    survey = bayes_sae.Survey(sample, weights="w")
    model, direct = cases.logistic(survey, CENSUS), survey.direct("y", area="area")
    np.testing.assert_allclose(model.direct[:10], direct["estimate"])
    np.testing.assert_allclose(model.direct_variance[:10], direct["adjusted_variance"])


def test_weights_that_differ_only_between_areas_change_no_fit():
    survey = bayes_sae.Survey(SAMPLE.assign(w=1 + SAMPLE["area"]), weights="w")
    weighted, plain = (frequentist.fit(cases.logistic(data, CENSUS)) for data in (survey, SAMPLE))
    pd.testing.assert_series_equal(weighted.estimates, plain.estimates)


def test_a_response_of_words_is_told_how_to_pick_one():
    sample, census = cases.tables()
    with pytest.raises(InputError, match=r"write I\(y == 'yes'\)"):
        cases.logistic(sample.assign(y=sample["y"].map({0: "no", 1: "yes"})), census)


def test_the_weights_remove_the_bias_of_an_informative_sample():
    census, rng, errors = cases.tables(20, 1000)[1], np.random.default_rng(0), []
    census["w"] = np.where(census["y"] == 1, 10, 30)
    for _ in range(5):
        sample = census[rng.random(len(census)) < 1 / census["w"]]
        models = (
            cases.logistic(x, census) for x in (bayes_sae.Survey(sample, weights="w"), sample)
        )
        errors.append([frequentist.fit(x).estimates.mean() - census["y"].mean() for x in models])
    weighted, plain = np.mean(errors, axis=0)
    assert abs(weighted) < 0.02 < 0.12 < plain
