"""The count models' estimators, against worked examples, other software and their invariances."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import frequentist
from bayes_sae import BoundaryWarning, InputError, SaeWarning
from bayes_sae.models.counts.ascent import Surface, as_parameters
from frequentist import counts
from tests.counts_data import KINDS, hostile_study, make, with_unsampled, worked

FITS = [
    ("linear", "godambe-thompson"),
    ("linear", "ml"),
    ("quadratic", "ml"),
    ("binomial", "godambe-thompson"),
    ("binomial", "ml"),
]


def results(fit):
    return np.array([fit.estimates, fit.mse(), fit.conditional_mse()])


@pytest.mark.parametrize("kind", ["linear", "binomial"])
@pytest.mark.parametrize(("method", "prefix"), [("godambe-thompson", "gt"), ("ml", "ml")])
def test_worked_examples(kind, method, prefix):
    table = worked(kind)
    model = make(kind, table)
    fit = frequentist.fit(model, method)
    found = {
        "beta0": fit.coefficients.iloc[0],
        "beta1": fit.coefficients.iloc[1],
        "nu": fit.parameters["precision"],
        "loglik": fit.log_likelihood,
        "eb": fit.estimates,
        "cmse": fit.conditional_mse(),
        "mse": fit.mse(),
        **{k: v[0] for k, v in counts.estimate(model, model.data, method).paper_terms().items()},
    }
    for name, values in found.items():
        np.testing.assert_allclose(values, table[f"{prefix}_{name}"], rtol=1e-7, err_msg=name)
    np.testing.assert_allclose(fit.mse("naive"), table[f"{prefix}_t1"], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "key", "formula", "size"),
    [
        ("lip_negbin", "intercept", "observed ~ 1", "expected"),
        ("lip_negbin", "aff", "observed ~ aff", "expected"),
        ("sids_negbin", "intercept", "sids74 ~ 1", "births74"),
        ("sids_negbin", "nonwhite", "sids74 ~ I(nonwhite74 / births74)", "births74"),
        ("rats_betabin", "intercept", "survived ~ 1", "pups"),
        ("rats_betabin", "treated", "survived ~ treated", "pups"),
        ("baseball_betabin", "intercept", "hits ~ 1", "at_bats"),
    ],
)
def test_maximum_likelihood_matches_other_software(reference, name, key, formula, size):
    table = reference(f"peers/{name.split('_')[0]}.csv").assign(n=lambda t: t[size])
    fit = frequentist.fit(
        make("quadratic" if "negbin" in name else "binomial", table, formula), "ml"
    )
    expected = reference(f"peers/{name}_params.csv").query("model == @key and fit == 'exact'")
    found = [fit.parameters["precision"], *fit.coefficients, fit.log_likelihood]
    np.testing.assert_allclose(found, expected.value, rtol=1e-6)
    areas = reference(f"peers/{name}_areas.csv").query("model == @key")
    np.testing.assert_allclose(fit.estimates, areas.eb_mean, rtol=1e-6)
    np.testing.assert_allclose(fit.mse("naive"), areas.eb_var, rtol=1e-6)


def test_defaults_and_refusals():
    assert frequentist.fit(make("binomial", worked("binomial"))).method == "godambe-thompson"
    quadratic = make("quadratic", worked("linear"))
    assert frequentist.fit(quadratic).method == "ml"
    with pytest.raises(InputError, match="'ml'"):
        frequentist.fit(quadratic, "godambe-thompson")


@pytest.mark.parametrize(("kind", "method"), FITS)
def test_no_overdispersion_gives_the_pooled_fit(kind, method):
    model = make(kind, pd.DataFrame({"z": [5, 5, 4, 6, 5, 5], "n": 20}), "z ~ 1")
    with pytest.warns(BoundaryWarning, match="precision is estimated as infinite"):
        fit = frequentist.fit(model, method)
    assert fit.at_boundary
    assert fit.parameters["precision"] == np.inf
    np.testing.assert_allclose(fit.estimates, 0.25, rtol=1e-12)
    assert (fit.mse("naive") == 0).all()
    assert (results(fit) > 0).all()
    intervals = fit.intervals()
    assert ((intervals.lower > 0) & (intervals.lower < 0.25) & (intervals.upper > 0.25)).all()


@pytest.mark.parametrize("method", ["godambe-thompson", "ml"])
def test_errors_at_the_boundary(method):
    model = make("linear", pd.DataFrame({"z": [9, 10, 11, 8, 12], "n": 10}), "z ~ 1")
    with pytest.warns(BoundaryWarning):
        fit = frequentist.fit(model, method)
    np.testing.assert_allclose(fit.conditional_mse(), [0.104, 0.1, 0.1, 0.112, 0.104], rtol=1e-8)
    np.testing.assert_allclose(fit.mse(), 0.12, rtol=1e-8)


@pytest.mark.parametrize(("kind", "curvature"), [("linear", 0), ("binomial", -1)])
def test_godambe_thompson_is_the_moment_estimator_on_equal_sizes(kind, curvature):
    table = pd.DataFrame({"z": [0, 9, 3, 14, 6, 2, 8], "n": 20})
    direct = table.z / 20
    share = direct.var(ddof=0) / (direct.mean() * (1 + curvature * direct.mean()))
    fit = frequentist.fit(make(kind, table, "z ~ 1"))
    assert fit.parameters["precision"] == pytest.approx((1 + curvature * share) / (share - 1 / 20))


@pytest.mark.parametrize(("kind", "method"), FITS[:3])
@given(power=st.floats(-9, 9), order=st.permutations(range(14)))
def test_exposure_unit_and_row_order_change_no_predicted_count(kind, method, power, order):
    table, factor = with_unsampled(worked(kind)), 10.0**power
    before = results(frequentist.fit(make(kind, table), method))
    after = results(
        frequentist.fit(make(kind, table.assign(n=table.n * factor).iloc[order]), method)
    )
    np.testing.assert_allclose(
        after * [[factor], [factor**2], [factor**2]], before[:, order], rtol=1e-8
    )


@pytest.mark.parametrize("method", ["godambe-thompson", "ml"])
def test_successes_and_failures_are_interchangeable(method):
    table = worked("binomial")
    table.loc[0, "n"] = 1
    one = results(frequentist.fit(make("binomial", table), method))
    other = results(frequentist.fit(make("binomial", table.assign(z=table.n - table.z)), method))
    np.testing.assert_allclose([1 - other[0], *other[1:]], one, rtol=1e-7)


@pytest.mark.parametrize(("kind", "method"), FITS)
def test_unsampled_areas_are_predicted_and_change_nothing_else(kind, method):
    table = worked(kind)
    plain, wider = (frequentist.fit(make(kind, t), method) for t in (table, with_unsampled(table)))
    np.testing.assert_allclose(results(wider)[:, 1:-1], results(plain), rtol=1e-9)
    np.testing.assert_allclose(wider.mse().iloc[[0, -1]], wider.conditional_mse().iloc[[0, -1]])
    predictor = plain.coefficients @ [1, 0.25]
    expected = 1 / (1 + np.exp(-predictor)) if kind == "binomial" else np.exp(predictor)
    assert wider.estimates.iloc[0] == pytest.approx(expected)
    assert plain.leverage.sum() == pytest.approx(2)


@pytest.mark.parametrize(("kind", "method"), FITS)
def test_leaving_an_area_out_is_deleting_its_row(kind, method):
    table = worked(kind)
    model = make(kind, table)
    without = counts.estimate(model, model.data, method, keep=1 - np.eye(12))
    for row in (0, 5, 11):
        smaller = make(kind, table.assign(z=table.z.mask(table.index == row)))
        direct = counts.estimate(smaller, smaller.data, method)
        np.testing.assert_allclose(
            np.delete(without.estimates[row], row), np.delete(direct.estimates[0], row), rtol=1e-8
        )


@pytest.mark.parametrize(("kind", "method"), FITS)
def test_only_undetermined_data_sets_fail(kind, method):
    rng = np.random.default_rng(3)
    refused = 0
    for areas, width in [(6, 3), (15, 1), (25, 2)]:
        model, data = hostile_study(kind, rng, 300, areas, width)
        data[0] = 0
        fit = counts.estimate(model, data, method)
        np.testing.assert_array_equal(fit.failed, model.undetermined(data))
        assert np.isfinite(
            (fit.conditional_terms().total + fit.mse_terms().total)[~fit.failed]
        ).all()
        refused += fit.failed.sum()
    assert 3 <= refused < 200
    assert counts.estimate(model, data[:1], method).failed.all()


@pytest.mark.parametrize("kind", KINDS)
def test_no_point_of_a_fine_grid_beats_the_maximum(kind):
    model, data = hostile_study(kind, np.random.default_rng(4), 300, 8, 2)
    fit = counts.estimate(model, data, "ml")
    surface, rows = Surface(model, data), np.flatnonzero(~fit.failed)
    points, heights = surface.start(rows), []
    for spread in [0, *np.geomspace(1e-7, 1e3, 80)]:
        points[:, -1] = spread
        peak = surface.maximise(rows, points, tolerance=1e-8)
        points = peak.points
        heights.append(peak.value)
    rises = np.diff(heights, axis=0) > 0
    assert (~rises[:-1] & rises[1:]).any(), "no data set has two peaks"
    constant = model.margin.constant(data, model.sizes).sum(axis=1)
    assert (np.max(heights, axis=0) < (fit.log_likelihood() - constant)[rows] + 1e-6).all()


@pytest.mark.parametrize(("kind", "method"), FITS)
def test_ten_million_trials(kind, method):
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"n": rng.integers(10**6, 10**7, 300), "x": rng.normal(size=300)})
    table["z"] = rng.binomial(table.n, rng.beta(10, 90, 300))
    fit = frequentist.fit(make(kind, table), method)
    direct = table.z / table.n
    variance = direct * (1 - direct * (kind == "binomial")) / table.n
    np.testing.assert_allclose(fit.estimates, direct, rtol=1e-3)
    np.testing.assert_allclose(fit.conditional_mse(), variance, rtol=1e-3)
    assert fit.mse().mean() == pytest.approx(variance.mean(), rel=0.05)


@pytest.mark.parametrize("method", ["mse", "conditional", "cox", "bootstrap"])
def test_intervals_stay_inside_the_range(method):
    table = pd.DataFrame({"z": [0, 0, 1, 8, 8, 7, 2, 0, 5, 8], "n": 8})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SaeWarning)
        for kind in KINDS:
            fit = frequentist.fit(make(kind, table, "z ~ 1"), seed=1)
            intervals = fit.intervals(0.99, method)
            assert (intervals.lower >= 0).all()
            assert (intervals.lower < intervals.upper).all()
            assert (intervals.upper <= (1 if kind == "binomial" else 10)).all()


def test_godambe_thompson_converges_near_a_double_root():
    table = pd.DataFrame(
        {
            "z": [26, 0, 53, 1, 1, 211, 3, 269],
            "n": [1271, 5, 467, 27, 54, 4430, 27, 6450],
            "x": [
                -0.602637595,
                0.459657937,
                1.743626452,
                0.744747272,
                0.296749365,
                -0.513185491,
                0.448548,
                0.956661522,
            ],
            "w": [
                0.758583107,
                0.017087221,
                -0.923370043,
                -0.381631185,
                0.61771577,
                0.403426229,
                -0.429432537,
                0.295717088,
            ],
        }
    )
    fit = frequentist.fit(make("linear", table, "z ~ x + w"))
    assert 1 / fit.parameters["precision"] == pytest.approx(1.2874e-4, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_conditional_aic_counts_how_far_each_fitted_count_follows_its_own(kind):
    table = worked(kind)
    model = make(kind, table)
    batch, z, n = frequentist.fit(model, "ml").batch, model.data[0], model.sizes
    moved = z + 1e-4 * np.eye(len(z))
    start = np.hstack([batch.parameters.coefficients, batch.parameters.dispersion])
    peak = Surface(model, moved).maximise(np.arange(len(z)), np.repeat(start, len(z), axis=0))
    changes = model.target(moved, as_parameters(peak.points)).mean - batch.estimates
    rates = batch.estimates[0]
    law = stats.binom(n, rates) if kind == "binomial" else stats.poisson(n * rates)
    penalty = batch.conditional_aic()[0] + 2 * law.logpmf(z).sum()
    # The formula takes each area's information at its mean, not at its own count.
    assert penalty == pytest.approx(2 * n @ changes.diagonal() / 1e-4, rel=0.05)
