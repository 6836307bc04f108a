"""What AreaMixed reads, what it refuses, and that its parts combine through to a saved result."""

import inspect
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sae
import comparisons
import frequentist
from bayes_sae import AreaMixed, InputError, effects
from tests.correlated_cases import build, case, grid_pairs
from tests.mixed_cases import composed

# Small simulated data sets often reach an edge, or the guard.
pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_sae.BoundaryWarning", "ignore:The data say too little about the correlation"
)
LEROUX = Path(__file__).parents[3] / "docs" / "examples" / "leroux.py"


def variant(name, formula="y ~ x", change=lambda table: table, **keywords):
    example = composed(name)
    return AreaMixed(formula, change(example.table), **example.keywords | keywords)


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("bym2", {"effects": ["bym2", "independent"]}, r"BYM2\(neighbours\) and Independent\(\)"),
        ("bym2", {"effects": ["bym2", "sar"]}, r"BYM2\(neighbours\) and SAR\(neighbours\)"),
        ("bym2", {"effects": ["ar1"]}, r"AR1\(\) is a series. Name the column"),
        ("bym2", {"effects": ["independent"]}, "No term uses neighbours="),
        ("bym2", {"effects": ["bym"]}, "Unknown effect 'bym'"),
        ("bym2", {"effects": None}, "needs a list of terms"),
        ("bym2", {"exposure": "D"}, "exposure= and variance= do not go together"),
        ("bym2", {"forecast": 1}, "need the column of times"),
        ("two-level", {"effects": ["independent", "independent:row"]}, "cannot be told apart"),
        ("two-level", {"formula": "y ~ C(region)"}, r"by='region'\) cannot be estimated"),
        ("crossed", {"formula": "y ~ C(year)"}, r"AR1\(common=True\) cannot be estimated"),
        ("crossed", {"formula": "y ~ 1", "forecast": 2026}, "how many further times"),
        ("crossed", {"effects": ["ar1:often"]}, "Cannot read the effect 'ar1:often'"),
        (
            "two-level",
            {"change": lambda t: t.assign(region=t["region"].mask(t["area"] == 7))},
            "missing for area '7'",
        ),
    ],
)
def test_a_model_that_means_nothing_is_refused(name, keywords, message):
    with pytest.raises(InputError, match=message):
        variant(name, **keywords)


@pytest.mark.parametrize(
    ("structure", "terms"), [("sar", ["sar"]), ("bym2", ["bym2"]), ("ar1", ["independent", "ar1"])]
)
def test_a_preset_is_its_terms_under_other_names(structure, terms):
    example = case(structure)
    keywords = {k: v for k, v in example.keywords.items() if k not in ("structure", "series")}
    ours = frequentist.fit(AreaMixed("y ~ x", example.table, effects=terms, **keywords))
    theirs = frequentist.fit(example.model)
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame())
    assert list(ours.parameters.values()) == list(theirs.parameters.values())
    for name in ("series", "structure"):
        assert build(example.table, keywords | {name: structure}).settings == example.model.settings
    assert {"se", "transform"} < set(inspect.signature(type(example.model)).parameters)


@pytest.mark.parametrize("transform", ["log", "logit", "arcsine"])
def test_an_uncorrelated_map_on_any_scale_is_the_fay_herriot_model(transform):
    example = case("sar", correlation=0)
    table = example.table.eval("y = 1 / (1 + exp(2 - y / 2))").eval("D = D * (y * (1 - y))**2 / 4")
    ours = frequentist.fit(build(table, example.keywords | {"transform": transform}))
    plain = bayes_sae.FayHerriot("y ~ x", table, variance="D", area="area", transform=transform)
    theirs = frequentist.fit(plain, seed=1)
    assert_allclose(ours.estimates, theirs.estimates, rtol=1e-6)
    assert_allclose(ours.intervals(), theirs.intervals(), rtol=1e-5)
    assert ours.batch.with_data(plain.data.repeat(3, axis=0)).conditional_terms().total.shape == (
        3,
        37,
    )
    assert 0.8 < (ours.mse() / theirs.mse()).median() < 1.25
    assert_allclose(*(bayes_sae.fit(m, "exact").estimates for m in (ours.model, plain)), rtol=1e-4)


def test_shares_of_finite_populations_are_the_fay_herriot_model_s():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"n": rng.integers(20, 60, 40), "N": rng.integers(70, 300, 40)})
    table["y"] = rng.binomial(table["n"], rng.beta(6, 14, 40)) / table["n"]
    keywords = {"sample_size": "n", "population_size": "N"}
    plain = bayes_sae.FayHerriot("y ~ 1", table, **keywords)
    model = AreaMixed("y ~ 1", table, effects="independent", **keywords)
    ours, theirs = frequentist.fit(model), frequentist.fit(plain)
    assert model.bounds == (0, 1)
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame(), rtol=1e-5)


def test_a_survey_s_share_is_binomial_and_its_groups_come_from_the_population():
    schools, sample = map(bayes_sae.datasets.load, ("schools", "schools_sample"))
    survey = bayes_sae.Survey(sample, weights="weight", strata="type")
    population = schools.groupby("county", as_index=False)["meals"].mean()
    keywords = {"area": "county", "population": population.assign(band=population.index % 8)}
    terms = [effects.Independent("band"), effects.Independent()]
    model = AreaMixed("met_target ~ meals", survey, effects=terms, **keywords)
    assert model.discrete
    assert_allclose(
        model.data, bayes_sae.BinomialBeta("met_target ~ meals", survey, **keywords).data
    )
    assert frequentist.fit(model).intervals().stack().between(0, 1).all()
    assert not AreaMixed("api00 ~ meals", survey, effects=terms, **keywords).discrete


@pytest.mark.parametrize(
    ("name", "likelihood"),
    [
        ("bym2", "exposure"),
        ("two-level", "trials"),
        pytest.param("space-time", "normal", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("error:.*failed")
def test_both_sides_agree_and_save_and_their_code_builds_the_model(name, likelihood, tmp_path):
    example = composed(name, likelihood=likelihood)
    result = comparisons.compare(pickle.loads(pickle.dumps(example.model)), engine="exact", seed=1)
    table = result.table[example.model.sampled]
    assert ((table["eb_estimate"] - table["hb_estimate"]).abs() < 0.5 * table["mse"] ** 0.5).all()
    assert 0.85 < table["variance_ratio"].median() < 1.15
    result.save(tmp_path / "out")
    assert_allclose(comparisons.load(tmp_path / "out").table["mse"], result.table["mse"])
    scope = {
        "bayes_sae": bayes_sae,
        "data": example.table,
        "neighbours": example.keywords.get("neighbours"),
    }
    exec(example.model.code(), scope)
    assert scope["model"].settings == example.model.settings


def test_a_fit_whose_guard_acts_serves_many_data_sets():
    model = bayes_sae.datasets.example("sids-spatial")
    batch = frequentist.fit(model).batch.at_dispersion(np.array([[0.002, 0.67]]))
    terms = batch.with_data(model.data.repeat(5, axis=0)).conditional_terms()
    assert batch.overcorrected(terms).all()
    assert terms.total.shape == (5, 100)


@pytest.mark.parametrize("likelihood", ["normal", "exposure", "trials"])
def test_a_user_s_own_term_works_with_every_likelihood(likelihood):
    example = composed("bym2", likelihood=likelihood, areas=40)
    term = runpy.run_path(LEROUX)["Leroux"](example.keywords.pop("neighbours"))
    model = AreaMixed("y ~ x", example.table, **example.keywords | {"effects": [term]})
    fit, posterior = frequentist.fit(model), bayes_sae.fit(model, "exact")
    assert list(fit.parameters) == ["spatial_variance", "spatial_dependence"]
    assert 0.8 < (posterior.variance / fit.mse()).median() < 1.3
    truth = {"spatial_variance": 0.6, "spatial_dependence": 0.5}
    study = comparisons.calibrate(
        model,
        truth,
        ["reml:second-order", "bayes:default"],
        30,
        sweep=False,
        seed=1,
        progress=False,
    )
    assert study.groups.groupby("measure")["coverage"].mean().between(0.9, 0.985).all()


def test_a_large_field_s_interpolated_variances_are_its_own(monkeypatch):
    example = composed("map-in-regions")
    at = np.array([[0.4, 0.8, rho] for rho in (-0.999, -0.3, 0.62, 0.97, 0.999)])
    monkeypatch.setattr("bayes_sae.models.mixed.covariance._INTERPOLATED", 0)
    found = example.model.engine.covariance.variances(at)
    assert_allclose(found, [example.effects(row).diagonal() for row in at], rtol=1e-4)


def test_errors_stay_sane_where_nearly_every_count_is_zero():
    table = pd.DataFrame({"n": 30, "y": [0] * 17 + [9, 0, 14]})
    model = AreaMixed("y ~ 1", table, exposure="n", effects="bym2", neighbours=grid_pairs(4, 5))
    # No rate beside a count of 0 is plausibly above 3/n, and one of 14 is within √14/n or so.
    with pytest.warns(bayes_sae.BoundaryWarning, match="Laplace's approximation is poor"):
        fit = frequentist.fit(model)
    assert (fit.mse() ** 0.5 < np.where(table["y"], 0.2, 0.1)).all()
    with pytest.warns(bayes_sae.ConvergenceWarning, match="may be rough"):
        bayes_sae.fit(model, "exact")
