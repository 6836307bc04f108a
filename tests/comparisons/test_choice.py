"""Rival models, the search of a formula, and a user's PyMC model as a measure."""

import numpy as np
import pytest
from scipy import stats

import bayes_sae
import comparisons
import frequentist
from bayes_sae.bayes import compat
from comparisons.choice import scores
from tests import fay_herriot_cases as cases
from tests.comparisons.test_every_model import CLOSED, build
from tests.survey_cases import schools, stratified


def noisy(areas=30):
    noise = np.random.default_rng(5).normal(size=(3, areas))
    return cases.table(areas).assign(**dict(zip(["u", "v", "odd name"], noise, strict=True)))


def test_fay_herriot_scores_equal_the_dense_ones():
    table = cases.table(15)
    ranking = comparisons.compare_models(
        {"flat": cases.model(table, "y ~ 1"), "x": cases.model(table)}
    )
    assert ranking.best == "x"
    expected = []
    for row in range(15):
        dense = cases.Dense(table.assign(y=table["y"].mask(table.index == row)))
        mean, variance = (item[row] for item in dense.blup(dense.estimate("reml")))
        expected.append(
            stats.norm.logpdf(table["y"][row], mean, np.sqrt(variance + table["D"][row]))
        )
    np.testing.assert_allclose(ranking.pointwise["x"], expected, atol=1e-6)

    dense, found = cases.Dense(table), ranking.table.loc["x"]
    deviance = 15 * np.log(2 * np.pi) - 2 * dense.log_likelihood(dense.estimate("ml"), False)
    np.testing.assert_allclose(found[["aic", "bic"]], deviance + 3 * np.array([2, np.log(15)]))
    gaps = ranking.pointwise["flat"] - ranking.pointwise["x"]
    assert ranking.table["loo_difference_se"]["flat"] == pytest.approx(gaps.std() * 15**0.5)


@pytest.mark.parametrize("kind", CLOSED[1:])
def test_leaving_one_out_equals_refitting_without_it(kind):
    model = build(kind)
    found = scores.leave_one_out(frequentist.fit(model).batch)
    for row in (0, 7, 14):
        fit = frequentist.fit(build(kind, without=row))
        parameters = model.read_parameters({"coefficients": fit.coefficients, **fit.parameters})
        expected = model.log_likelihood(model.data, parameters)[0, row]
        assert found[row] == pytest.approx(expected, rel=1e-5)


def test_a_transformation_s_scores_include_its_jacobian():
    table = cases.rates()
    logged = table.assign(y=np.log(table["y"]), D=table["D"] / table["y"] ** 2)
    ours = comparisons.compare_models(
        {"log": cases.model(table, transform="log"), "plain": cases.model(table)}
    ).table.loc["log"]
    by_hand = comparisons.compare_models(
        {"x": cases.model(logged), "1": cases.model(logged, "y ~ 1")}
    ).table.loc["x"]
    jacobian = -np.log(table["y"]).sum()
    assert ours["loo"] == pytest.approx(by_hand["loo"] + jacobian)
    assert ours["aic"] == pytest.approx(by_hand["aic"] - 2 * jacobian)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda t: cases.model(t[1:]), "only one is fitted to area 'a0'"),
        (lambda t: cases.model(t.assign(y=t["y"] + (t.index == 3))), "differs in area 'a3'"),
        (lambda t: build("poisson-gamma"), "different things"),
    ],
)
def test_models_of_different_data_are_not_ranked(other, message):
    table = cases.table()
    with pytest.raises(bayes_sae.InputError, match=message):
        comparisons.compare_models({"one": cases.model(table), "other": other(table)})


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_search_tries_every_subset(criterion):
    table = noisy()
    found = comparisons.select(cases.model(table, "y ~ x + u + `odd name`"), criterion)
    assert len(found.table) == 8
    rivals = comparisons.compare_models({f: cases.model(table, f) for f in found.table.index}).table
    np.testing.assert_allclose(found.table[criterion], rivals[criterion][found.table.index])
    assert found.model.formula == rivals[criterion].idxmin()
    assert "x" in found.model.design.names


def test_an_interaction_keeps_the_terms_within_it():
    formulas = comparisons.select(cases.model(noisy(), "y ~ x * u")).table.index
    assert sorted(formulas) == ["y ~ 1", "y ~ u", "y ~ x", "y ~ x + u", "y ~ x + u + x:u"]


def test_a_study_repeats_the_search_as_a_plain_loop_does():
    model, seen = cases.model(noisy(15), "y ~ x + u + v"), {}

    class Spy:
        name = "spy"

        def evaluate(self, trial):
            fit = trial.fit("reml")
            for data, estimates in zip(trial.data, fit.estimates, strict=True):
                seen[tuple(data)] = tuple(trial.model.design.names), estimates  # the later call's
            return comparisons.Outcome(fit.estimates, fit.naive_mse())

    study = comparisons.calibrate(model, None, Spy(), 12, seed=1, select=True)
    assert list(study.fits.index) == ["spy", "spy:selected"]
    assert len({names for names, _ in seen.values()}) > 1
    for data, (names, estimates) in seen.items():
        chosen = comparisons.select(cases.model(noisy(15).assign(y=data), model.formula)).model
        assert names == tuple(chosen.design.names)
        np.testing.assert_allclose(estimates, frequentist.fit(chosen).estimates, rtol=1e-6)


def by_hand(model, direct=None):
    import pymc as pm

    with pm.Model(coords={"area": model.areas}) as graph:
        y = pm.Data("y", model.direct if direct is None else direct)
        scale = pm.HalfNormal("scale", 2)
        effects = pm.Normal("effects", dims="area")
        theta = pm.Deterministic("theta", pm.Flat("mean") + scale * effects, dims="area")
        pm.Normal("direct", theta, np.sqrt(model.direct_variance), observed=y)
    return graph


@pytest.mark.pymc
def test_a_hand_written_model_agrees_with_the_built_in_one():
    model = cases.model(cases.table(15).eval("y = y - 2 * x"), "y ~ 1")
    measures = [
        comparisons.PyMCMeasure(by_hand, "mine", replicates=40),
        bayes_sae.priors.HalfNormal(2),
    ]
    study = comparisons.calibrate(model, None, measures, 40, seed=1)
    mine, built_in = (
        rows.set_index("area") for _, rows in study.table.groupby("measure", sort=False)
    )
    np.testing.assert_allclose(mine["mean"], built_in["mean"], rtol=0.03)
    np.testing.assert_allclose(mine["true_mse"], built_in["true_mse"], rtol=0.03)
    assert not any("compiled again" in message for message in study.warnings)


@pytest.mark.pymc
def test_a_hand_written_model_is_reused_only_for_the_same_areas():
    shape_of = compat.load("bayes_sae.bayes.sampling.user_models").shape_of
    table = cases.table(15)

    def shape(table):
        model = bayes_sae.FayHerriot("y ~ 1", table.assign(D=1.0), variance="D")
        return shape_of(by_hand(model))

    assert [item.name for item in shape(table).data] == ["y"]
    assert shape(table).matches(shape(table.eval("y = 2 * y")))
    assert not shape(table).matches(shape(table[::-1]))
    assert not shape(table).matches(shape(table[:14]))


@pytest.mark.pymc
def test_a_model_that_ignores_the_simulated_data_is_refused():
    model = cases.model(cases.table(15), "y ~ 1")
    measure = comparisons.PyMCMeasure(lambda other: by_hand(other, model.direct))
    with pytest.raises(bayes_sae.InputError, match="the same for different data sets"):
        comparisons.calibrate(model, None, measure, 4, seed=1)


def test_a_density_of_area_means_is_not_ranked_against_one_of_records():
    tables = {"area": "county", "census": schools()}
    models = {
        name: getattr(bayes_sae, name)("api00 ~ meals", stratified(), **tables)
        for name in ("FayHerriot", "NestedError", "SurveyMeans")
    }
    with pytest.raises(bayes_sae.InputError, match="direct estimates and unit records"):
        comparisons.compare_models(models)
    del models["NestedError"]
    assert comparisons.compare_models(models).table["loo_difference"].min() > -20


def test_sample_sizes_do_not_make_a_table_other_data():
    table = cases.table(30).assign(n=np.arange(10, 40))
    models = {"known": cases.model(table), "moderated": cases.model(table, sample_size="n")}
    assert set(comparisons.compare_models(models).table.index) == set(models)
