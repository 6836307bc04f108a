"""What ``SurveyMeans`` takes from a survey, and its laws."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_sae
import frequentist
from bayes_sae import InputError, Survey, SurveyMeans
from tests import means_cases as cases


def truth(model):
    return frequentist.fit(model).batch.parameters


@pytest.mark.parametrize("outcome", cases.OUTCOMES)
def test_the_closed_forms_equal_numerical_integration(outcome):
    model = cases.model(outcome)
    parameters = truth(model)
    data, _ = model.draw(parameters, np.random.default_rng(1))
    law, row = model.target(data, parameters), 3
    predictor = model.predictors(parameters)[0, row]
    expected = cases.by_integration(
        model, row, data[0, row], predictor, parameters.dispersion[0, 0]
    )
    density = np.exp(model.log_likelihood(data, parameters)[0, row])
    assert_allclose([density, law.mean[0, row], law.variance[0, row]], expected, rtol=1e-6)


@pytest.mark.parametrize("outcome", cases.OUTCOMES)
def test_simulated_data_follow_the_model_s_own_laws(outcome):
    model, count = cases.model(outcome), 4000
    parameters = truth(model)
    many = parameters.repeat(count)
    data, targets = model.draw(many, np.random.default_rng(1))
    law = model.target(data, many)
    ratios = {
        "residuals": (model.residuals(data, many) ** 2).mean(axis=1),
        "errors": ((targets - law.mean) ** 2 / law.variance).mean(axis=1),
        "mean variance": (law.variance / model.mean_target_variance(parameters)).mean(axis=1),
        "below the median": 2 * (law.cdf(targets) < 0.5)[:, 3::4].mean(axis=1),
    }
    for name, values in ratios.items():
        assert abs(values.mean() - 1) < 4 * values.std() / count**0.5, name


@pytest.mark.parametrize("outcome", cases.OUTCOMES)
def test_quantiles_invert_the_distribution_function(outcome):
    model = cases.model(outcome)
    law = model.target(model.data, truth(model))
    for probability in (0.01, 0.5, 0.975):
        ends = law.quantile(probability)
        inside = (ends > model.bounds[0]) & (ends < model.bounds[1])
        assert_allclose(law.cdf(ends)[inside], probability, atol=2e-5)


def test_the_dispersion_of_a_simple_sample_is_the_pooled_variance():
    sample, model = cases.records(), cases.model("share")
    rows = sample.groupby("area")["share"].agg(["size", "var"]).dropna()
    # The design's variances carry the whole sample's n/(n - 1).
    assert 1 < model.dispersion < len(sample) / (len(sample) - 1)
    assert_allclose(
        model.design_variance[rows.index], rows.eval("var * (size - 1) / size**2"), 0.01
    )
    # Every record twice, as a PSU of two, tells no more.
    twice = pd.concat([sample] * 2).rename_axis("psu").reset_index().assign(w=5.0)
    survey = Survey(twice, weights="w", psu="psu")
    clustered = SurveyMeans("skewed ~ x", survey, area="area", census=cases.census())
    assert clustered.dispersion == pytest.approx(cases.model().dispersion)


@pytest.mark.parametrize("outcome", ["skewed", "share"])
def test_an_area_sampled_in_full_has_its_plain_mean_and_no_error(outcome):
    sample, units = cases.records(), cases.census()
    whole = units[units["area"] == 0].assign(w=np.linspace(1, 3, 30))
    model = cases.model(outcome, sample=pd.concat([sample[sample["area"] > 0], whole]))
    for side in (fit := frequentist.fit(model), bayes_sae.fit(model, "exact")):
        assert_allclose([side.estimates[0], *side.intervals().loc[0]], whole[outcome].mean())
    assert fit.mse()[0] == fit.conditional_mse()[0] == 0


def test_a_small_area_s_interval_can_hold_a_share_of_0():
    sample = cases.records()
    model = cases.model("share", sample=sample.assign(share=sample["share"] * (sample["x"] > 0)))
    for side in (frequentist.fit(model), bayes_sae.fit(model, "exact")):
        ends = side.intervals()
        assert (ends["lower"] == 0).any()
        assert ends.stack().between(0, 1).all()


@settings(max_examples=6)
@given(st.sampled_from([-1e3, 1e-4, 7.0]), st.sampled_from([0.0, 1e5]), st.integers(0, 99))
def test_units_labels_and_row_order_change_nothing(scale, shift, seed):
    def changed(table):
        table = table.assign(skewed=scale * (table["skewed"] + shift), x=3 - 50 * table["x"])
        return table.assign(area=table["area"].map("{:02}".format)).sample(
            frac=1, random_state=seed
        )

    models = (
        cases.model(),
        cases.model(sample=changed(cases.records()), units=changed(cases.census())),
    )
    for fit in (frequentist.fit, lambda model: bayes_sae.fit(model, "exact")):
        one, other = (fit(model).to_frame().sort_index() for model in models)
        assert_allclose(other["estimate"] / scale - shift, one["estimate"], rtol=1e-5)
        lengths = [frame["upper"] - frame["lower"] for frame in (one, other)]
        assert_allclose(lengths[1] / abs(scale), lengths[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: cases.model(sample=cases.records().query("area < 5")), "too few areas: 5"),
        (lambda: cases.model(sample=cases.records().assign(skewed=2)), "is 2 in every record"),
        (lambda: cases.model(sample=cases.records().drop_duplicates("area")), "two or more PSUs"),
        (lambda: SurveyMeans("share ~ x", cases.records(), area="area"), "use FayHerriot"),
        (
            lambda: SurveyMeans("share ~ x", Survey(cases.records(), weights="w"), area="area"),
            "number of units",
        ),
        (lambda: bayes_sae.fit(cases.model(), "exact", "uniform-variance"), "improper"),
        (
            lambda: cases.model().simulate(
                {"coefficients": [9, 1], "area_variance": 1}, errors="t"
            ),
            "errors=",
        ),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
