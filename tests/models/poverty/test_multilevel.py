"""The flexible and the clustered poverty model, against dense algebra and whole censuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sae
import comparisons
import frequentist
from bayes_sae import InputError
from bayes_sae.models.poverty.scores import NormalScores
from tests import clustered_cases as cases

SAMPLE, CENSUS = cases.tables()
GRID = np.linspace(-5, 5, 61)


def dense_area(model, fit, area):
    """For each ξ: its log weight, and the normal law of all the area's units' scores."""
    rows, named = CENSUS[CENSUS["area"] == area], fit.parameters
    basis, inner = model.units.rows(rows, None), model.inner
    mean = basis @ model.census_coefficients(fit.batch.parameters.coefficients[0])
    z, seen = basis @ inner.direction - inner.offset, rows["id"].isin(SAMPLE["id"]).to_numpy()
    gaps = model.transform.forward(rows["income"].to_numpy()[seen]) - mean[seen]
    for score in GRID:
        scale = np.exp(named.get("log_variance_variance", 0) ** 0.5 * score)
        within = scale * named["cluster_variance"], scale * named["unit_variance"]
        whole = cases.covariance(rows, named["area_variance"], *within)
        whole += named.get("slope_variance", 0) * np.outer(z, z)
        own, weight = whole[np.ix_(seen, seen)], stats.norm.logpdf(score) + np.log(1 / 6)
        if seen.any():
            weight += stats.multivariate_normal.logpdf(gaps, cov=own)
        gain = whole[:, seen] @ np.linalg.inv(own)
        yield weight, mean + gain @ gaps, whole - gain @ whole[seen]


def test_the_likelihood_equals_dense_algebra():
    fit = frequentist.fit(model := cases.poverty(SAMPLE, CENSUS))
    expected = [special.logsumexp([x[0] for x in dense_area(model, fit, i)]) for i in range(10)]
    assert_allclose(model.log_likelihood(model.data, fit.batch.parameters)[0], expected, atol=1e-5)


@pytest.mark.parametrize("build", [cases.poverty, cases.logistic])
@pytest.mark.filterwarnings("ignore:The sampled values")
def test_the_gradient_is_that_of_the_weighted_likelihood(build):
    model = build(cases.survey(SAMPLE), CENSUS)
    points = model.first_fit.points + 0.05
    steps = 1e-5 * np.eye(points.shape[1])
    up, down = (model.scores(model.data, points + sign * steps)[0] for sign in (1, -1))
    assert_allclose(model.scores(model.data, points)[1][0], (up - down).T / 2e-5, atol=0.01)


@pytest.mark.parametrize("flexible", [True, False])
def test_each_indicator_matches_censuses_drawn_from_the_dense_posterior(flexible):
    fit = frequentist.fit(model := cases.poverty(SAMPLE, CENSUS, flexible=flexible, link="id"))
    fits = frequentist.indicators(fit, ["head-count", "gap", "mean", "gini", "median"])
    rng = np.random.default_rng(0)
    for area in (0, 3, 11):
        weights, means, covariances = zip(*dense_area(model, fit, area), strict=True)
        laws = zip(means, covariances, rng.multinomial(8000, special.softmax(weights)), strict=True)
        values = np.vstack([rng.multivariate_normal(*law, check_valid="ignore") for law in laws])
        for name, each in fits.items():
            drawn = each.model.indicator.of(model.transform.back(values), np.ones(60))
            law = each.batch.law
            assert law.mean[0, area] == pytest.approx(drawn.mean(), abs=0.2 * drawn.std()), name
            assert law.variance[0, area] ** 0.5 == pytest.approx(drawn.std(), rel=0.12), name


@pytest.mark.slow
def test_the_errors_are_nearly_unbiased_and_the_intervals_cover():
    model = cases.poverty(*cases.tables(40), link="id")
    measures = ["penalised:second-order", "penalised:conditional"]
    rows = comparisons.calibrate(model, None, measures, 200, seed=1, sweep=False).groups
    assert (rows["relative_bias"].abs() < 0.03 + 3 * rows["relative_bias_mcse"]).all()
    assert (rows["coverage"] > 0.95 - 2 * rows["coverage_mcse"]).all()


@pytest.mark.slow
@pytest.mark.pymc
@pytest.mark.filterwarnings("ignore:The sampled values", "ignore::bayes_sae.ConvergenceWarning")
@pytest.mark.parametrize("build", [cases.poverty, cases.linear, cases.logistic])
def test_pymc_agrees_with_the_exact_engine(build):
    model = build(cases.survey(SAMPLE), CENSUS)
    exact, sampled = bayes_sae.fit(model, "exact", seed=1), bayes_sae.fit(model, seed=1, draws=500)
    assert (np.abs(sampled.estimates - exact.estimates) < 0.1 * exact.variance**0.5).all()
    assert_allclose(sampled.variance, exact.variance, rtol=0.1)


def test_only_the_order_of_incomes_and_covariates_matters_to_a_head_count():
    line = SAMPLE["income"].iloc[0]
    expected = frequentist.fit(cases.poverty(SAMPLE, CENSUS, line=line)).estimates
    sample, census = (
        rows.assign(income=rows["t"] - 9, x=3 * rows["x"] + 7).sample(frac=1, random_state=0)
        for rows in (SAMPLE, CENSUS)
    )
    assert (sample["income"] < 0).any()
    found = frequentist.fit(cases.poverty(sample, census, line=SAMPLE["t"].iloc[0] - 9)).estimates
    assert_allclose(found.sort_index(), expected, atol=1e-5)


def test_a_covariate_becomes_its_normal_score_over_a_census_file(tmp_path):
    sample, census = (rows.assign(x=np.exp(rows["x"])) for rows in (SAMPLE, CENSUS))
    census.to_parquet(tmp_path / "census.parquet")
    model = cases.poverty(sample, tmp_path / "census.parquet")
    scores = special.ndtri((census["x"].rank() - 0.5) / len(census))
    assert_allclose(model.units.matrix[:, 1], scores[sample["id"]])
    assert "the census names them" in " ".join(model.notes)
    options = {"area": "area", "census": census, "flexible": True}
    shaped = bayes_sae.PovertyModel("income ~ x + log(x)", sample, **options)
    assert_allclose(shaped.units.matrix[:, 1], sample["x"])


def test_tied_incomes_keep_their_share_below_the_line():
    scores = NormalScores.of(np.repeat([0.0, 2, 4], [300, 200, 500]), np.ones(1000))
    assert scores.forward(scores.incomes).std() == pytest.approx(1)
    assert_allclose(special.ndtr([scores.cut(2), scores.cut(4)]), [0.3, 0.5], atol=2e-3)


def test_the_weights_remove_the_bias_of_an_informative_sample():
    census, rng = cases.tables(60)[1], np.random.default_rng(0)
    census = census.assign(w=np.where(census["income"] < cases.LINE, 1.2, 3.6))
    sample = census[rng.random(len(census)) < 1 / census["w"]]
    weighted, plain = (
        frequentist.fit(cases.poverty(data, census, cluster=None)).estimates.mean()
        - (census["income"] < cases.LINE).mean()
        for data in (bayes_sae.Survey(sample, weights="w"), sample)
    )
    assert abs(weighted) < 0.03 < 0.15 < plain


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": 5}, "uses normal scores"),
        ({"transform": "none"}, "uses normal scores"),
        ({"line": 1e9}, "outside the sampled incomes"),
        ({"flexible": "yes"}, "must be True or False"),
    ],
)
def test_options_that_do_not_suit_normal_scores_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        cases.poverty(SAMPLE, CENSUS, **options)


def test_an_intercept_alone_has_no_slope():
    model = bayes_sae.PovertyModel("income ~ 1", SAMPLE, area="area", census=CENSUS, flexible=True)
    fit = frequentist.fit(model)
    assert list(fit.parameters) == ["area_variance", "unit_variance", "log_variance_variance"]
    assert fit.to_frame().drop(columns=["direct", "direct_variance"]).notna().all(axis=None)


@pytest.mark.slow
def test_a_comparison_with_its_groups_is_saved_and_opened(tmp_path):
    model = cases.poverty(cases.survey(SAMPLE), CENSUS, cluster=True, link="id")
    result = comparisons.compare(model, engine="exact", seed=1, area_weights="units")
    assert result.table["conditional_ratio"].between(0.7, 1.5).all()
    assert comparisons.load(result.save(tmp_path)).summary() == result.summary()
    assert "bayes_sae.PovertyModel(" in model.code()
