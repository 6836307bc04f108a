"""Fay-Herriot models whose sampling variances are estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sae
import frequentist
from bayes_sae import DataWarning, FayHerriot, InputError, Survey
from bayes_sae.bayes import engines, mixture
from bayes_sae.surveys.sampling import CensusSampler
from frequentist.batch import family_of
from frequentist.fay_herriot.estimators import ESTIMATORS
from tests.survey_cases import schools, stratified, two_stage

pytestmark = [
    pytest.mark.filterwarnings("ignore:The variance is missing"),
    pytest.mark.filterwarnings("ignore::bayes_sae.BoundaryWarning"),
]


def from_schools(formula="api00 ~ meals", survey=None, **options):
    return FayHerriot(formula, survey or stratified(), area="county", census=schools(), **options)


def counties():
    return schools().groupby("county", sort=False).agg(meals=("meals", "mean"), N=("meals", "size"))


def published(variable):
    return counties().join(stratified().direct(variable, area="county")).reset_index()


@pytest.mark.parametrize("variable", ["api99", "met_target"])
def test_a_survey_its_population_table_and_its_published_table_agree(variable):
    formula, shared = f"{variable} ~ meals", {"area": "county", "population_size": "N"}
    models = (
        FayHerriot(formula, stratified(), population=counties().reset_index(), **shared),
        FayHerriot(
            "estimate ~ meals",
            published(variable),
            variance="adjusted_variance",
            sample_size="effective_size",
            **shared,
        ),
    )
    wanted = frequentist.fit(from_schools(formula)).to_frame()
    assert len(wanted) == 57
    assert wanted["sampled"].sum() == 50
    columns = ["direct_variance", "estimate", "mse"]
    for model, tolerance in zip(
        models, (1e-9, 0.03 if variable == "met_target" else 1e-9), strict=True
    ):
        # A table pools its shares by sample size, and a survey by weight.
        assert_allclose(frequentist.fit(model).to_frame()[columns], wanted[columns], rtol=tolerance)


def test_moderated_variances_lie_between_the_raw_and_the_smoothed():
    model = from_schools()
    table = model.sampling_variances.join(
        published("api00").set_index("county")["adjusted_variance"]
    )
    both = table.dropna()
    assert (
        (both["used"] - both["smoothed"]) * (both["adjusted_variance"] - both["used"]) > 0
    ).all()
    assert_allclose(table.query("n == 1")["used"], table.query("n == 1")["smoothed"])
    assert_allclose(from_schools(smoothing="smoothed").direct_variance, table["smoothed"])
    (exhibit,) = model.exhibits(frequentist.fit(model).batch.parameters)
    assert_allclose(exhibit.table[exhibit.y], both["used"][exhibit.table.index])
    assert "moderated" in model.summary()


def test_raw_variances_are_those_of_the_released_call():
    with pytest.warns(DataWarning, match="predicted as unsampled"):
        raw = from_schools(smoothing="none")
    table = published("api00").assign(estimate=lambda t: t["estimate"].where(t["variance"] > 0))
    plain = FayHerriot("estimate ~ meals", table, variance="variance", area="county")
    assert "taken as known" in plain.summary()
    assert_allclose(frequentist.fit(raw).mse(), frequentist.fit(plain).mse())


@pytest.mark.parametrize("transform", [None, "arcsine"])
def test_a_finite_share_is_the_model_with_its_variance_added(transform):
    model = from_schools("met_target ~ meals", transform=transform)
    share = np.average(stratified().data["met_target"], weights=stratified().weights)
    unit = 0.25 if transform else share * (1 - share)
    assert_allclose(model.finite_variance, unit / counties()["N"])
    products = model.sampling_variances.eval("used * effective_size").dropna()
    assert_allclose(products, products.iloc[0])

    linear, area_variance = model.untransformed(), 0.003
    parameters = linear.read_parameters(
        {"coefficients": [0.9, -0.002], "area_variance": area_variance}
    )
    law, seen = linear.target(model.data, parameters), model.fitted
    prior, mean = (
        area_variance + model.finite_variance,
        0.9 - 0.002 * counties()["meals"].to_numpy(),
    )
    variance = 1 / (1 / prior + model.precision)
    assert_allclose(law.variance[0], variance)
    wanted = variance[seen] * ((mean / prior)[seen] + model.data[0] * model.precision[seen])
    assert_allclose(law.mean[0, seen], wanted)
    data, targets = linear.draw(parameters.repeat(4000), np.random.default_rng(1))
    scores = (targets - linear.target(data, parameters).mean) ** 2 / variance
    assert abs(scores.mean() - 1) < 4 * np.sqrt(2 / scores.size)


def summaries(model, data, method):
    fit = family_of(model).estimate(model, data, method)
    parts = [fit.estimates, fit.mse_terms().total, fit.log_likelihood()[:, None]]
    if method != "jiang-tang":
        parts.append(fit.conditional_terms().total)
    if method == "prasad-rao":
        parts.append(fit.weighted_jackknife().terms.total)
    return np.hstack(parts)


def posterior_summaries(model, data, prior):
    posterior = engines.integrate(model, data, prior, np.random.default_rng(0))
    moments = mixture.moments(posterior)
    return np.hstack([moments.mean, moments.variance, *mixture.quantiles(posterior, (0.1,))])


@pytest.mark.filterwarnings("ignore::bayes_sae.DataWarning")
@pytest.mark.parametrize(
    ("formula", "smoothing", "staged"),
    [
        ("api00 ~ meals", None, False),
        ("api00 ~ meals + ell", "none", True),
        ("met_target ~ meals", None, False),
    ],
)
def test_a_batch_of_samples_is_each_sample_fitted_alone(formula, smoothing, staged):
    survey = two_stage(np.random.default_rng(1)) if staged else stratified()
    model = from_schools(formula, survey, smoothing=smoothing)
    census = pickle.loads(pickle.dumps(model.against(schools())))
    (batch,) = census.draw(4, np.random.default_rng(2))
    (samples,) = CensusSampler(survey, schools()).draw(4, np.random.default_rng(2))
    assert_allclose(
        census.targets, schools().groupby("county", sort=False)[model.target_name].mean()
    )
    prior = engines.scale_prior(model, None)
    found = {method: summaries(batch.model, batch.data, method) for method in ESTIMATORS}
    posteriors = posterior_summaries(batch.model, batch.data, prior)
    for row, (rows, weights) in enumerate(samples.each()):
        sample = schools().iloc[rows].assign(weight=weights, districts=757)
        sample["schools"] = sample["district"].map(schools().groupby("district").size())
        sample["stratum_size"] = sample["type"].map(schools().groupby("type").size())
        design = {name: value for name, value in survey.settings.items() if value}
        alone = from_schools(formula, Survey(sample, **design), smoothing=smoothing)
        assert (batch.missed[row] == ~model.areas.isin(sample["county"])).all()
        for method, values in found.items():
            assert_allclose(values[row], summaries(alone, alone.data, method)[0], rtol=1e-7)
        assert_allclose(
            posteriors[row], posterior_summaries(alone, alone.data, prior)[0], rtol=1e-4
        )
        one = batch.model.take(slice(row, row + 1))
        assert_allclose(summaries(one, batch.data[[row, row]], "reml")[1], found["reml"][row])


def test_each_replicate_has_its_own_moderated_variances():
    model = from_schools()
    truth = frequentist.fit(model).batch.parameters.repeat(2000)
    (batch,) = model.replicate(truth, np.random.default_rng(3))
    stated = batch.model.direct_variance[:, model.fitted]
    assert (stated.std(axis=0) > 0.03 * stated.mean(axis=0)).all()
    ratios = ((batch.data - batch.targets[:, model.fitted]) ** 2).mean(
        axis=0
    ) / model.direct_variance[model.fitted]
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios))
    scores = (batch.targets - batch.law.mean) ** 2 / batch.law.variance
    assert abs(scores.mean() - 1) < 4 * np.sqrt(2 / scores.size)


def test_an_area_that_is_sure_to_be_fully_sampled_is_known():
    census = schools().assign(type=lambda t: t["type"].mask(t["county"] == "Inyo", "all"))
    sample = stratified().data.query("county != 'Inyo'")
    inyo = census.query("county == 'Inyo'").assign(weight=1.0, stratum_size=len)
    survey = Survey(pd.concat([sample, inyo]), weights="weight", strata="type", fpc="stratum_size")
    model = FayHerriot("api00 ~ meals", survey, area="county", census=census)
    assert frequentist.fit(model).mse()["Inyo"] == 0
    later = census.assign(api00=census["api99"])
    (batch,) = model.against(later).draw(3, np.random.default_rng(4))
    fit = family_of(model).estimate(batch.model, batch.data, "reml")
    assert_allclose(fit.estimates[:, model.areas.get_loc("Inyo")], inyo["api99"].mean())


def test_two_easy_slips_get_a_warning():
    with pytest.warns(DataWarning, match=r"underlying rate.*population_size="):
        FayHerriot(
            "met_target ~ meals", stratified(), area="county", population=counties().reset_index()
        )
    with pytest.warns(DataWarning, match="variance='adjusted_variance'"):
        FayHerriot("estimate ~ meals", published("api99"), variance="variance", sample_size="n")


@pytest.mark.pymc
def test_the_sampler_and_its_graph_carry_a_share_s_finite_variance():
    import pymc as pm

    model = from_schools("met_target ~ meals")
    sampled = bayes_sae.fit(model, seed=1, progress=False)
    gaps = np.abs(sampled.variance - bayes_sae.fit(model, engine="exact").variance)
    assert (gaps < 4.5 * sampled.variance_mcse).all()
    graph = pm.do(bayes_sae.build(model), {"area_variance": 0.002})
    wanted = 1 / (1 / (0.002 + model.finite_variance) + model.precision)
    assert_allclose(graph["theta_variance"].eval(), wanted)


def test_the_code_rebuilds_the_model():
    model = from_schools("met_target ~ meals", transform="arcsine")
    space = {"bayes_sae": bayes_sae, "data": stratified().data, "census": schools()}
    exec(model.code(), space)
    assert_allclose(space["model"].direct_variance, model.direct_variance)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FayHerriot("api00 ~ meals", stratified(), area="county"), "'meals' varies within"),
        (lambda: FayHerriot("api00 ~ 1", stratified()), "area="),
        (lambda: from_schools(se="meals"), "Leave out se="),
        (lambda: from_schools("api00 ~ lunch"), "In the census table.*'lunch'"),
        (lambda: from_schools("I(api00 > 0) ~ meals"), "No area shows how"),
        (
            lambda: from_schools("met_target ~ meals", transform="logit", smoothing="none"),
            "0 and 1",
        ),
        (lambda: from_schools(smoothing="moderate"), "Did you mean 'moderated'"),
        (lambda: from_schools().against(schools().query("county != 'Inyo'")), "no unit in.*Inyo"),
        (lambda: from_schools().against(schools().assign(api00=np.nan)), "'api00' is missing"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
