import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_sae
import frequentist
from bayes_sae import BoundaryWarning, InputError, NegativeMSEWarning
from comparisons.choice.scores import leave_one_out
from frequentist.batch import family_of
from frequentist.mixed import left_out
from tests import correlated_cases as cases
from tests.correlated_cases import STRUCTURES, build, case

# Small simulated data sets often reach an edge, or the guard.
pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_sae.BoundaryWarning", "ignore:The data say too little about the correlation"
)
each_structure = pytest.mark.parametrize("structure", STRUCTURES)
each_method = pytest.mark.parametrize("method", ["reml", "ml"])
#: The error allowed in terms that come from central differences, as a share of the MSE.
DIFFERENCES = 1e-6


def dispersion(fit):
    return fit.batch.parameters.dispersion[0]


@pytest.mark.parametrize("name", ["x", "intercept"])
@each_method
def test_sar_equals_sae(name, method, reference):
    def of_run(suffix):
        table = reference(f"peers/spatial_sids_{suffix}.csv")
        return table[(table["model"] == name) & (table["method"] == method.upper())]

    model = bayes_sae.SpatialFayHerriot(
        "y ~ x" if name == "x" else "y ~ 1",
        reference("peers/spatial_sids.csv"),
        variance="D",
        area="area",
        neighbours=reference("peers/spatial_sids_neighbours.csv"),
    )
    fit, areas = frequentist.fit(model, method), of_run("areas")
    assert_allclose(list(fit.parameters.values()), of_run("params")["value"], rtol=1e-5)
    assert_allclose(fit.estimates, areas["eblup"], rtol=1e-5)
    assert_allclose(fit.mse(raw=True), areas["mse"], rtol=1e-5)


def test_rao_yu_equals_sae2(reference):
    table, areas = (reference(f"peers/temporal_panel{end}.csv") for end in ("", "_areas"))
    fit = frequentist.fit(bayes_sae.RaoYu("y ~ x", table, variance="D", area="area", time="time"))
    expected = reference("peers/temporal_panel_params.csv")["value"]
    assert_allclose(list(fit.parameters.values()), expected, rtol=1e-5)
    assert_allclose(fit.estimates, areas["eblup"], rtol=1e-5)
    assert_allclose(fit.mse(raw=True), areas["mse"], rtol=1e-5)
    terms = fit.mse_components()[["g1", "g2", "g3", "g4"]]
    assert_allclose(terms, areas[["g1", "g2", "g3", "exact_g4"]], rtol=1e-5)


def assert_dense(example, method, at):
    model, seen = example.model, example.table["y"].notna().to_numpy()
    batch = family_of(model).estimate(model, model.data, method).at_dispersion(at[None])
    fit, dense = frequentist.Fit(batch, 1), example.terms(at, method)
    g1, g2, g3, g4, bias = (dense[name].diagonal() for name in ("g1", "g2", "g3", "g4", "ml_bias"))
    close = {"rtol": 1e-8, "atol": 1e-11}
    assert_allclose(fit.mse_components()[["g1", "g2"]].T, [g1, g2], **close)
    assert_allclose(
        fit.mse_components()[["g3", "g4"]].T / g1, [g3 / g1, g4 / g1], DIFFERENCES, DIFFERENCES
    )
    expected = g1 + g2 + 2 * g3 - bias - g4 * (model.graph is not None)
    assert_allclose(fit.mse(raw=True), expected, rtol=DIFFERENCES)
    assert_allclose(fit.estimates, dense["estimates"], **close)
    assert_allclose(fit.coefficients, dense["coefficients"], **close)
    assert_allclose(fit.coefficient_covariance, dense["Q"], **close)
    assert_allclose(fit.log_likelihood, dense["ml"], **close)
    assert_allclose(fit.restricted_log_likelihood, dense["reml"], **close)

    both, y = np.ix_(seen, seen), example.table["y"][seen]
    hat = np.eye(seen.sum()) - (example.sampling @ dense["P"])[both]
    density = stats.multivariate_normal(dense["estimates"][seen], example.sampling[both])
    assert_allclose(batch.conditional_aic(), 2 * (hat.trace() - density.logpdf(y)), **close)
    residuals = example.table["y"].fillna(0) - example.design @ dense["coefficients"]
    precision = dense["inverse"].diagonal()[seen]
    given_others = stats.norm.logpdf((dense["inverse"] @ residuals)[seen] / precision**0.5)
    found = model.conditional_log_likelihood(model.data, batch.parameters)[0]
    assert_allclose(found, given_others + np.log(precision) / 2, **close)


@each_structure
@each_method
@pytest.mark.parametrize("awkward", [True, False])
def test_every_term_equals_the_dense_formula(structure, method, awkward):
    example = case(structure, awkward=awkward, areas=30)
    assert_dense(example, method, cases.working_truth(structure))


@pytest.mark.parametrize("structure", ["sar", "ar1"])
@pytest.mark.parametrize("correlation", [-0.8, 0.0, 0.93])
def test_the_dense_formula_holds_across_the_correlation_s_range(structure, correlation):
    at = np.append(cases.working_truth(structure)[:-1], correlation)
    assert_dense(case(structure), "reml", at)


@each_structure
@each_method
@pytest.mark.parametrize("seed", range(2))
def test_the_search_finds_the_dense_likelihood_s_maximum(structure, method, seed):
    example, start = case(structure, seed=seed), cases.working_truth(structure)
    bounds = [(0, None)] * len(start)
    if "correlation" in cases.TRUTHS[structure]:
        bounds[-1] = (-0.999, 0.999)
    found = optimize.minimize(lambda at: -example.dense(at)[method], start, bounds=bounds)
    ours = example.dense(dispersion(frequentist.fit(example.model, method)))[method]
    assert ours > -found.fun - 1e-7


@each_method
def test_sar_with_no_correlation_is_the_fay_herriot_model(method):
    example = case("sar", correlation=0)
    plain = bayes_sae.FayHerriot("y ~ x", example.table, variance="D", area="area")
    ours, theirs = (frequentist.fit(model, method) for model in (example.model, plain))
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame(), rtol=0, atol=1e-6)
    assert ours.parameters == pytest.approx(theirs.parameters, rel=1e-6)
    assert ours.aic == pytest.approx(theirs.aic)
    ours, theirs = (bayes_sae.fit(model, "exact") for model in (example.model, plain))
    assert_allclose(ours.variance, theirs.variance, rtol=1e-4)


@each_structure
def test_a_batch_equals_its_fits_one_by_one(structure):
    model = case(structure).model
    truth = model.read_parameters({"coefficients": [2, 1], **cases.TRUTHS[structure]})
    data = model.draw(truth.repeat(5), np.random.default_rng(1))[0]
    batch = family_of(model).estimate(model, data, "reml")
    for row in range(5):
        one = frequentist.fit(model.with_data(data[[row]]))
        assert_allclose(batch.estimates[row], one.estimates, atol=1e-4)
        assert_allclose(batch.mse_terms().total[row], one.mse(raw=True), rtol=1e-3)


@settings(max_examples=12)
@given(st.sampled_from(STRUCTURES), st.integers(0, 999), st.integers(-6, 6), st.integers(-99, 99))
def test_order_labels_and_units_change_nothing(structure, seed, power, shift):
    example, scale = case(structure), 10.0**power
    names = {area: f"a{(7 * area + seed) % 101}" for area in example.table["area"]}
    table = example.table.sample(frac=1, random_state=seed)
    table = table.assign(
        area=table["area"].map(names), y=scale * (table["y"] + shift), D=scale**2 * table["D"]
    )
    keywords = dict(example.keywords)
    if "neighbours" in keywords:
        links = keywords["neighbours"].items()
        keywords["neighbours"] = {names[a]: [names[b] for b in others] for a, others in links}
    else:
        table["year"] = 3 * (table["year"] - 2000)
    expected = frequentist.fit(example.model).to_frame().iloc[table.index]
    found = frequentist.fit(build(table, keywords)).to_frame()
    assert_allclose(found["estimate"] / scale - shift, expected["estimate"], atol=1e-5)
    errors = ["mse", "conditional_mse"]
    assert_allclose(found[errors] / scale**2, expected[errors], rtol=1e-4)


@each_structure
def test_sums_have_the_dense_covariance(structure):
    example = case(structure, seed=1)
    fit, areas = frequentist.fit(example.model), example.model.areas
    dense = example.terms(dispersion(fit))
    covariance = dense["g1"] + dense["g2"] + 2 * dense["g3"] * ("time" in areas.names)
    np.fill_diagonal(covariance, fit.mse())
    weights = pd.DataFrame(np.random.default_rng(0).normal(size=(len(areas), 3)), areas)
    found = fit.combine(weights)
    assert_allclose(found["estimate"], dense["estimates"] @ weights)
    assert_allclose(found["variance"], np.diag(weights.T @ covariance @ weights.to_numpy()))

    draws = fit._draw(20_000, np.random.default_rng(1)) @ weights.to_numpy()
    assert_allclose(draws.var(axis=0), found["variance"], rtol=4 * np.sqrt(2 / 20_000))

    # Each time has its own total.
    members = pd.get_dummies(example.table.get("year", example.table["area"] * 0), dtype=float)
    shares = members.to_numpy() / len(areas)
    totals = pd.Series(fit.estimates @ shares + 0.05, members.columns)
    total = totals if "time" in areas.names else totals.item()
    moved, reach = fit.benchmark(pd.Series(1 / len(areas), areas), total), covariance @ shares
    gains = reach @ np.linalg.inv(shares.T @ reach)
    assert_allclose(moved["adjustment"], 0.05 * gains.sum(axis=1), atol=1e-12)
    assert_allclose(moved["variance"], fit.mse() - (gains * reach).sum(axis=1))


@pytest.mark.parametrize("structure", STRUCTURES[2:])
def test_a_change_has_its_own_second_order_mse(structure):
    example = case(structure, seed=1)
    fit, table = frequentist.fit(example.model), example.table
    dense = example.terms(dispersion(fit))
    with pytest.warns(bayes_sae.DataWarning, match="no change for areas? "):
        found = fit.change(2016, "2019")
    signs = table["year"].map({2016: -1, 2019: 1}).fillna(0)
    weights = np.array([signs * (table["area"] == area) for area in found.index])
    assert (np.abs(weights).sum(axis=1) == 2).all()
    covariance = dense["g1"] + dense["g2"] + 2 * dense["g3"]
    assert_allclose(found["estimate"], weights @ dense["estimates"], rtol=1e-8)
    assert_allclose(found["variance"], np.diag(weights @ covariance @ weights.T), rtol=DIFFERENCES)


@pytest.mark.parametrize(
    ("structure", "times", "message"),
    [
        ("sar", (1, 2), "needs a model over time"),
        ("ar1", (2016, 2016), "two different times"),
        ("ar1", (2016, 2030), "Unknown time '2030'"),
    ],
)
def test_an_impossible_change_is_refused(structure, times, message):
    with pytest.raises(InputError, match=message):
        frequentist.fit(case(structure).model).change(*times)


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        ("sar", "the correlation cannot be estimated"),
        ("bym2", "the spatial share cannot be estimated"),
        ("ar1", "the correlation cannot be estimated"),
        ("random-walk", "time variance is estimated as exactly 0"),
    ],
)
def test_no_variance_is_explained(structure, message):
    example = case(structure, awkward=False)
    table = example.table.assign(y=example.table["x"] + example.table["y"] / 100)
    with pytest.warns(BoundaryWarning, match=message):
        fit = frequentist.fit(build(table, example.keywords))
    assert set(fit.parameters.values()) == {0}
    assert (fit.mse() > 0).all()


@pytest.mark.parametrize(
    ("structure", "pattern", "message"),
    [
        ("sar", "(-1)**(area // 10 + area)", "-0.999, the edge of its range: neighbours look"),
        ("bym2", "area // 10", "share is estimated as exactly 1"),
        ("bym2", "(-1)**(area // 10 + area)", "share is estimated as exactly 0"),
        ("ar1", "(-1)**year * (area % 3 - 1)", "-0.999, the edge of its range: the series zig"),
    ],
)
def test_an_edge_of_the_range_is_explained(structure, pattern, message):
    example = case(structure, awkward=False)
    table = example.table.assign(y=2 * example.table.eval(pattern))
    with pytest.warns(BoundaryWarning, match=message):
        fit = frequentist.fit(build(table, example.keywords))
    assert (fit.mse() > 0).all()


def test_the_guard_warns_and_raw_gives_the_formula():
    model = bayes_sae.datasets.example("sids-spatial")
    weak = model.read_parameters(
        {"coefficients": [1.6, 0.04], "area_variance": 0.02, "correlation": 0.67}
    )
    data = model.draw(weak.repeat(30), np.random.default_rng(1))[0]
    totals = family_of(model).estimate(model, data, "reml").mse_terms().total
    fit = frequentist.fit(model.with_data(data[[totals.min(axis=1).argmin()]]))
    assert fit.mse(raw=True).min() < 0
    with pytest.warns(NegativeMSEWarning, match="too little about the correlation"):
        assert (fit.mse() >= fit.mse("naive")).all()
    assert (fit.conditional_mse() > 0).all()


def test_the_jackknife_is_refused():
    with pytest.raises(InputError, match=r"needs independent estimates.*bootstrap"):
        frequentist.fit(case("sar").model).mse("jackknife")


@pytest.mark.slow
@pytest.mark.parametrize(("structure", "areas"), [("sar", 200), ("random-walk", 40)])
def test_one_step_leave_one_out_scores_match_refitting_where_they_take_over(structure, areas):
    model = case(structure, awkward=False, areas=areas).model
    batch = frequentist.fit(model).batch
    found, covariance = batch.approximation(slice(1)), batch.sampling.covariance[0]
    held, stepped = found.given_others()[0], left_out.scores(found, covariance)
    refitted = leave_one_out(batch)
    assert abs((stepped - refitted).sum()) < (held - refitted).sum() / 4


@each_structure
def test_the_conditional_mse_equals_dense_conditional_moments(structure):
    """Given an area's own data, the residuals have the second moment ``moment``."""
    example = case(structure, seed=1)
    model, table, at = example.model, example.table, cases.working_truth(structure)
    batch = frequentist.fit(model).batch.at_dispersion(at[None])
    dense, seen = example.terms(at), table["y"].notna().to_numpy()
    total = np.nan_to_num(dense["G"] + example.sampling) * np.outer(seen, seen)
    residuals = table["y"].fillna(0).to_numpy() - example.design @ dense["coefficients"]
    inverse, first, shrinkage = dense["inverse"], dense["first"], dense["K"]
    expected = []
    for row, area in enumerate(table["area"]):
        own = seen & (table["area"] == area).to_numpy()
        gain = total[:, own] @ np.linalg.inv(total[np.ix_(own, own)])
        mean = gain @ residuals[own]
        moment = total - gain @ total[own] + np.outer(mean, mean)
        slopes = shrinkage[row] @ first @ inverse
        score = np.einsum("dij,ij->d", inverse @ first @ inverse, moment - total) / 2
        pull = shrinkage[row] @ first @ shrinkage[row] @ dense["C"] @ score
        expected.append((dense["C"] * (slopes @ moment @ slopes.T)).sum() - pull)
    found = batch.conditional_terms().total - batch.mse_terms().total
    gaps = found[0] - (expected - dense["g3"].diagonal())
    assert_allclose(gaps / dense["g1"].diagonal(), 0, atol=DIFFERENCES)
