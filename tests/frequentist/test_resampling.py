import numpy as np
import pytest

import comparisons
import frequentist
from bayes_sae import ConvergenceWarning, DataWarning, InputError, datasets
from comparisons.papers.datta_lahiri import TRUTH, design
from tests import fay_herriot_cases as cases

pytestmark = pytest.mark.filterwarnings("ignore::bayes_sae.BoundaryWarning")


def assert_unbiased(rows, limit):
    assert len(rows)
    excess = rows["relative_bias"].abs() - 3 * rows["relative_bias_mcse"]
    assert (excess <= limit).all(), rows[["measure", "relative_bias", "relative_bias_mcse"]]
    assert (rows["relative_bias_mcse"] <= limit).all()


@pytest.mark.parametrize(
    ("method", "theirs"), [("prasad-rao", "MOM"), ("reml", "REML"), ("ml", "ML")]
)
def test_the_jackknife_on_milk(reference, method, theirs):
    expected = reference("peers/milk_saemspe_areas.csv")[f"exact_jack_{theirs}"]
    ours = frequentist.fit(datasets.example("milk"), method).mse("jackknife")
    np.testing.assert_allclose(ours, expected, rtol=1e-6)


@pytest.mark.parametrize("method", cases.METHODS)
def test_the_jackknife_equals_deleting_rows_and_refitting(method):
    frame = cases.table(15, unsampled=1)
    responses, variances = frame["y"].fillna(0), frame["D"].where(frame["y"].notna(), np.inf)

    def plug_in(rows):
        fit = frequentist.fit(cases.model(rows), method)
        a, (intercept, slope) = fit.parameters["area_variance"], fit.coefficients
        weight = a / (a + variances)
        return np.array(
            [a * (1 - weight), weight * responses + (1 - weight) * (intercept + slope * frame["x"])]
        )

    whole = plug_in(frame)
    changes = np.array([plug_in(frame.drop(index=row)) - whole for row in range(14)])
    expected = whole[0] + 13 / 14 * (changes[:, 1] ** 2 - changes[:, 0]).sum(axis=0)
    ours = frequentist.fit(cases.model(frame), method).mse("jackknife", raw=True)
    np.testing.assert_allclose(ours, expected, rtol=1e-8)


def test_the_jackknife_warns_of_leverage():
    fit = frequentist.fit(datasets.example("kidney"), "prasad-rao")
    with pytest.warns(DataWarning, match=r"area '5' is as high as 0\.997"):
        assert round(fit.mse("jackknife")[5], 1) == 10.6
    assert round(fit.mse()[5], 3) == 0.095


@pytest.mark.filterwarnings("ignore::bayes_sae.DataWarning")
def test_a_deletion_that_cannot_be_fitted_is_counted():
    fit = frequentist.fit(
        cases.model(cases.table().assign(g=["lone"] + ["rest"] * 19), "y ~ x + g")
    )
    with pytest.warns(ConvergenceWarning, match="1 of 20 replicates"):
        mse = fit.mse("jackknife")
    assert mse.attrs["failures"] == 1
    assert np.isfinite(mse).all()


@pytest.mark.parametrize(("areas", "variance"), [(8, 2.0), (12, 0.0), (60, 0.2)])
def test_the_weighted_jackknife_equals_delete_and_recompute(areas, variance):
    frame = cases.table(areas, seed=1, variance=variance)
    dense, fit = cases.Dense(frame), frequentist.fit(cases.model(frame), "prasad-rao")
    excess = (dense.projector @ dense.y) ** 2 - dense.projector**2 @ dense.d
    degrees = np.diag(dense.projector)
    deleted = np.array(
        [np.delete(excess, j).sum() / np.delete(degrees, j).sum() for j in range(areas)]
    )
    factors, whole = 1 - degrees / dense.k, dense.prasad_rao()
    jackknife_variance = areas / (areas - 1) * ((factors * (deleted - whole)) ** 2).sum()

    def g1(a):
        return max(a, 0) * dense.d / (max(a, 0) + dense.d)

    correction = sum(
        factor * (g1(a) - g1(whole)) for factor, a in zip(factors, deleted, strict=True)
    )
    g3 = dense.d**2 / (max(whole, 0) + dense.d) ** 3 * jackknife_variance
    expected = dense.blup(max(whole, 0))[1] - correction + g3
    # The terms can cancel to nearly 0, so rounding is measured against their size, not the sum's.
    np.testing.assert_allclose(
        fit.mse("weighted-jackknife", raw=True), expected, 1e-10, 1e-10 * g3.min()
    )
    assert fit.jackknife_covariance.iloc[0, 0] == pytest.approx(jackknife_variance)


def test_the_weighted_jackknife_says_which_method_it_needs():
    with pytest.raises(InputError, match="method='prasad-rao'"):
        frequentist.fit(cases.model()).mse("weighted-jackknife")


@pytest.mark.parametrize(
    "method", ["bootstrap", "bootstrap-plain", "conditional-bootstrap-one-step"]
)
def test_a_bootstrap_repeats_with_its_seed_and_knows_its_own_error(method):
    fit = frequentist.fit(cases.model())
    runs = [fit.mse_details(method, replicates=200, seed=seed) for seed in range(100)]
    again = frequentist.fit(cases.model()).mse(method, replicates=200, seed=0)
    assert again.tolist() == runs[0]["mse"].tolist()
    scatter = np.std([run["mse"] for run in runs], axis=0, ddof=1)
    stated = np.sqrt(np.mean([run["mcse"] ** 2 for run in runs], axis=0))
    np.testing.assert_allclose(scatter, stated, rtol=4 / np.sqrt(2 * 100))


def test_a_bootstrap_interval_knows_its_own_error():
    fit = frequentist.fit(cases.model(), "li-lahiri-reml")
    runs = [fit.intervals(0.9, "bootstrap", replicates=400, seed=seed) for seed in range(60)]
    length = np.mean([run["upper"] - run["lower"] for run in runs], axis=0)
    scatter = np.std([run["upper"] for run in runs], axis=0, ddof=1) / length
    assert scatter.mean() == pytest.approx(runs[0].attrs["relative_mcse"], rel=0.15)
    with pytest.raises(InputError, match="at least 40"):
        fit.intervals(method="bootstrap", replicates=20)


def test_the_one_step_conditional_bootstrap_tracks_the_exact_one():
    fit = frequentist.fit(cases.model(cases.table(100, unsampled=2)))
    chosen = fit.conditional_mse("bootstrap", replicates=100, seed=1)
    exact = fit.conditional_mse("bootstrap-exact", replicates=100, seed=1)
    assert (chosen.attrs["form"], exact.attrs["form"]) == ("one-step", "exact")
    np.testing.assert_allclose(chosen, exact, rtol=0.01)


def test_every_analytic_mse_is_nearly_unbiased_where_the_naive_one_is_not():
    kinds = ("second-order", "area-specific")
    measures = [f"{method}:{kind}" for method in cases.METHODS for kind in kinds]
    rows = comparisons.calibrate(
        design("a"), TRUTH, [*measures, "reml:naive"], level=None, seed=1
    ).groups
    assert_unbiased(rows[rows["measure"] != "reml:naive"], 0.015)
    assert (rows.loc[rows["measure"] == "reml:naive", "relative_bias"] < -0.05).all()


@pytest.mark.parametrize("deviations", [0, 2.5])
def test_every_conditional_mse_is_nearly_unbiased_given_the_area_s_data(deviations):
    measures = [f"{method}:conditional" for method in cases.METHODS if method != "jiang-tang"]
    # What is left is of order 1/m². For li-lahiri-reml at 2.5 standard deviations it is large:
    # -5.7%, -1.5% and -0.3% at 30, 60 and 120 areas.
    given = {0: deviations * np.sqrt(1.7)}
    study = comparisons.calibrate(
        design("a", 120), TRUTH, [*measures, "reml:second-order"], given=given, level=None, seed=1
    )
    rows = study.table.query("area == 0")
    assert_unbiased(rows.iloc[:-1], 0.005)
    if deviations:
        assert rows["relative_bias"].iloc[-1] < -0.01


def test_every_resampling_mse_is_nearly_unbiased_at_120_areas():
    names = ["jackknife", "bootstrap", "bootstrap-plain", "conditional-bootstrap"]
    measures = [*(f"reml:{name}" for name in names), "prasad-rao:weighted-jackknife"]
    study = comparisons.calibrate(
        design("b", 120), TRUTH, measures, 400, level=None, seed=1, resamples=50
    )
    assert_unbiased(study.groups, 0.03)


def test_the_bootstrap_interval_covers_where_cox_s_does_not():
    measures = ["li-lahiri-reml:bootstrap-interval", "reml:cox"]
    groups = comparisons.calibrate(design("b", 15), TRUTH, measures, 2000, seed=1).groups
    for measure, (low, high) in zip(measures, [(0.94, 0.96), (0.88, 0.93)], strict=True):
        rows = groups[groups["measure"] == measure]
        margin = 3 * rows["coverage_mcse"]
        assert rows["coverage"].between(low - margin, high + margin).all()
