"""Count models on a survey, through effective sizes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sae
import comparisons
import frequentist
from bayes_sae import BinomialBeta, DataWarning, InputError, PoissonGamma, Survey
from tests.survey_cases import schools, stratified

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayes_sae.BoundaryWarning"),
    pytest.mark.filterwarnings("ignore:The target is each area's underlying rate"),
]


def records(areas, rng):
    area = np.repeat(np.arange(areas), np.resize([1, 4, 10, 25], areas))
    x = rng.normal(size=areas)
    rates = rng.beta(3 + (x > 0), 5, areas)[area]
    exposure = rng.uniform(1, 9, len(area)) * (1 + area % 3)
    columns = {"yes": rng.binomial(1, rates), "cases": rng.poisson(rates * exposure)}
    return pd.DataFrame({"area": area, "x": x[area], "e": exposure, "w": 20.0, **columns})


def summed(frame):
    sums = {name: (name, "sum") for name in ("yes", "cases", "e")}
    return frame.groupby("area").agg(x=("x", "first"), n=("x", "size"), **sums)


def test_a_simple_random_sample_gets_its_own_counts_back():
    frame = records(40, np.random.default_rng(1))
    models = (
        BinomialBeta("yes ~ x", Survey(frame, weights="w"), area="area"),
        BinomialBeta("yes ~ x", summed(frame), trials="n"),
    )
    assert_allclose(*(frequentist.fit(model).to_frame().astype(float) for model in models))


def test_poisson_records_keep_their_exposures():
    frame = records(4000, np.random.default_rng(2))
    model = PoissonGamma("cases ~ x", Survey(frame, weights="w"), area="area", exposure="e")
    ratios = model.sizes / summed(frame)["e"]
    assert_allclose(model.direct, summed(frame).eval("cases / e"))
    assert_allclose(ratios, ratios[0])
    assert ratios[0] == pytest.approx(1, abs=0.05)


def test_copies_within_a_cluster_add_nothing():
    frame = records(40, np.random.default_rng(3)).reset_index(names="psu")
    once = BinomialBeta("yes ~ x", Survey(frame, weights="w"), area="area")
    thrice = BinomialBeta(
        "yes ~ x", Survey(pd.concat([frame] * 3), weights="w", psu="psu"), area="area"
    )
    assert_allclose(thrice.sizes, once.sizes)


@pytest.mark.parametrize("kind", [BinomialBeta, PoissonGamma])
def test_fractional_counts_are_fitted_on_both_sides(kind):
    with pytest.warns(DataWarning, match=r"underlying rate.*'Mono'.*SurveyMeans"):
        model = kind("met_target ~ meals", stratified(), area="county", census=schools())
    assert (model.data % 1 > 0).any()
    table = comparisons.compare(model, engine="exact", seed=1).table
    assert (
        np.abs(table["eb_estimate"] - table["hb_estimate"]) < np.sqrt(table["posterior_variance"])
    ).all()
    space = {"bayes_sae": bayes_sae, "data": stratified().data, "census": schools()}
    exec(model.code(), space)
    assert_allclose(space["model"].data, model.data)


def test_the_effective_sizes_give_the_design_s_variance():
    model = BinomialBeta("met_target ~ meals", stratified(), area="county", census=schools())
    census = pickle.loads(pickle.dumps(model.against(schools())))
    large, truth = census.sizes > 15, census.targets
    ratios = [
        ((batch.model.direct - truth) ** 2 * batch.model.area_sizes)[large]
        / (truth * (1 - truth))[large]
        for batch in census.draw(400, np.random.default_rng(4))
    ]
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("api00 ~ 1", {}, "above its trials"),
        ("I(api00 > 0) ~ 1", {}, "design effect is not known"),
        ("met_target ~ 1", {"suppressed": (0, 9)}, "published counts"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(InputError, match=message):
        BinomialBeta(formula, stratified(), area="county", **options)
