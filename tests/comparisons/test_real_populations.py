"""A quick part of the proving ground, and the alarm that rests on it."""

import numpy as np
import pytest

import bayes_sae
import comparisons
from bayes_sae import datasets
from benchmarks.proving import means, populations
from benchmarks.proving.cases import CASES
from tests.survey_cases import schools, stratified

ALARM = "likely to cover too little.*SurveyMeans"


@pytest.mark.parametrize("name", ["earnings.income", "flights.delay", "ames.no_air"])
def test_survey_means_cover_on_real_populations(name):
    case = next(case for case in CASES if case.name == name)
    units = populations.load(case.population)
    rows = means.by_case(means.run(case, units, 16, ["FayHerriot", "SurveyMeans"])).droplevel(
        "case"
    )
    ours = rows.filter(like="SurveyMeans", axis=0)
    assert (ours["coverage"] > 0.95 - 3 * ours["mcse"]).all()
    assert (ours["mcse"] < 0.015).all()
    if case.population != "ames":
        assert (ours["score"] < 1).all()
        assert rows.at[means.BASELINE, "alarm"] > 0.75


@pytest.mark.parametrize("name", ["earnings", "stops", "chem"])
def test_the_populations_are_those_of_the_reference(name, reference):
    expected, found = reference(f"populations/{name}.csv"), populations.load(name)
    assert found["area"].nunique() == expected["area"].nunique()
    outcomes = expected.columns.drop(["area", "psu"], errors="ignore")
    np.testing.assert_allclose(
        found[outcomes], expected[outcomes], rtol=1e-5
    )  # it keeps six digits


def test_the_cross_check_is_the_probability_that_survey_means_gives(tmp_path):
    with pytest.warns(bayes_sae.DataWarning, match=ALARM):
        result = comparisons.compare(datasets.example("schools"), engine="exact", seed=1)
    judge = bayes_sae.fit(datasets.example("schools-means"), "exact")
    draws = judge._draw(4000, np.random.default_rng(1))
    for side in ("eb", "hb"):
        lower, upper = (result.table[f"{side}_{end}"].to_numpy() for end in ("lower", "upper"))
        inside = ((lower <= draws) & (draws <= upper)).mean(axis=1)
        assert abs(result.cross_check[side] - inside.mean()) < 0.002 + 4 * inside.std() / 4000**0.5
    assert comparisons.load(result.save(tmp_path)).cross_check.equals(result.cross_check)


@pytest.mark.filterwarnings("ignore::bayes_sae.DataWarning", "ignore::bayes_sae.BoundaryWarning")
@pytest.mark.parametrize(
    ("model", "applies"),
    [
        (lambda: bayes_sae.FayHerriot("api00 ~ 1", stratified(), area="county"), True),
        (
            lambda: bayes_sae.NestedError(
                "api00 ~ meals", stratified(), area="county", census=schools()
            ),
            True,
        ),
        (lambda: datasets.example("schools-targets"), True),
        (lambda: datasets.example("schools-means"), False),
        (lambda: datasets.example("schools-low-scores"), False),
        (lambda: datasets.example("milk"), False),
    ],
)
def test_the_cross_check_applies_to_other_models_of_a_survey_s_means(model, applies):
    found = comparisons.compare(model(), engine="exact", seed=1, replicates=20).cross_check
    assert (found is not None) == applies
    assert found is None or found.between(0.5, 1).all()
