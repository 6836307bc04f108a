"""What the shared layers promise for every model and estimator."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayes_sae
import comparisons
import frequentist
from frequentist.batch import family_of
from tests import census_cases, correlated_cases, means_cases
from tests import fay_herriot_cases as cases

COUNTS = ["poisson-gamma", "quadratic", "binomial-beta"]
#: Independent areas with closed forms, which are quick enough for every test.
CLOSED = ["fay-herriot", *COUNTS, "nested-error", "random-slope", "linear-mixed"]
#: These have no jackknife.
CORRELATED = correlated_cases.STRUCTURES
#: Their own folders test the bias of their MSEs and the ranks of their posteriors.
CENSUSES = {"poverty": census_cases.poverty, "logistic": census_cases.logistic}
MEANS = {"survey-means": "skewed", "survey-shares": "share"}
KINDS = [*CLOSED, *CENSUSES, *CORRELATED, *MEANS]


@cache
def build(kind, areas=16, without=None):
    """A model whose last area is unsampled, as is the area ``without``."""
    rng = np.random.default_rng(1)
    if kind == "fay-herriot":
        return cases.model(cases.table(areas, unsampled=1))
    if kind in MEANS:
        return means_cases.model(MEANS[kind], areas)
    if kind in CORRELATED:
        # With fewer areas, one can be the only sign of the area variance, and a single
        # scoring step then overstates its conditional MSE.
        return correlated_cases.case(kind, areas=30, seed=1).model
    if kind in CENSUSES:
        sample, census = census_cases.tables(areas + 1, people_each=100)
        sample, census = (rows.assign(x2=np.sign(rows["x2"])) for rows in (sample, census))  # quick
        return CENSUSES[kind](sample[sample["area"] != without], census[census["area"] < areas])
    if kind in COUNTS:
        frame = pd.DataFrame({"x": rng.uniform(-1, 1, areas), "n": np.resize([10, 20, 40], areas)})
        rate = rng.beta(4, 6, areas) * np.exp(0.1 * frame["x"])
        frame["z"] = np.append(rng.binomial(frame["n"], rate)[:-1], np.nan)
        frame["z"] = frame["z"].mask(frame.index == without)
        if kind == "binomial-beta":
            return bayes_sae.BinomialBeta("z ~ x", frame, trials="n")
        form = "quadratic" if kind == "quadratic" else "linear"
        return bayes_sae.PoissonGamma("z ~ x", frame, exposure="n", variance_function=form)
    area = np.repeat(np.arange(areas - 1), np.resize([4, 6, 8], areas - 1))
    x, effects = rng.normal(1, 1, len(area)), rng.normal(size=(2, areas))
    y = x + effects[0, area] + 0.7 * effects[1, area] * x + rng.normal(size=len(area))
    units = pd.DataFrame({"area": area, "x": x, "y": y})[area != without]
    shared = {
        "area": "area",
        "population": pd.DataFrame({"area": range(areas), "x": rng.uniform(0.5, 1.5, areas)}),
    }
    if kind == "nested-error":
        return bayes_sae.NestedError("y ~ x", units, **shared)
    if kind == "random-slope":
        return bayes_sae.RandomSlope("y ~ x", units, slope="x", **shared)
    return bayes_sae.LinearMixed("y ~ x", units, random="1 + x", **shared)


@pytest.mark.parametrize("kind", KINDS)
def test_every_estimator_has_every_general_method(kind):
    model = build(kind)
    for method in family_of(model).methods(model):
        fit = frequentist.fit(model, method, seed=1)
        for name in ("bootstrap", "bootstrap-plain", "conditional-bootstrap-one-step"):
            # A skewed area's error moves with its own data, far from its average.
            usual = fit.conditional_mse() if kind in MEANS and "conditional" in name else fit.mse()
            assert (fit.mse(name, replicates=100) / usual).between(0.3, 3).all(), (method, name)
        for name in ("mse", "cox", "bootstrap"):
            bounds = fit.intervals(0.8, name, replicates=100)
            assert fit.estimates.between(bounds["lower"], bounds["upper"]).all(), (method, name)
            assert bounds.stack().between(*model.bounds).all()


@pytest.mark.parametrize("kind", [*CLOSED[1:], *CENSUSES])
def test_the_jackknife_equals_refitting_without_each_area(kind):
    model = build(kind)

    def plug_in(other, method):
        fit = frequentist.fit(other, method)
        parameters = model.read_parameters({"coefficients": fit.coefficients, **fit.parameters})
        return np.vstack(
            [model.mean_target_variance(parameters), model.target(model.data, parameters).mean]
        )

    for method in family_of(model).methods(model):
        whole = plug_in(model, method)
        changes = np.array([plug_in(build(kind, without=j), method) - whole for j in range(15)])
        expected = whole[0] + 14 / 15 * (changes[:, 1] ** 2 - changes[:, 0]).sum(axis=0)
        np.testing.assert_allclose(
            frequentist.fit(model, method).mse("jackknife", raw=True), expected, rtol=1e-5
        )


def test_a_jackknife_that_hangs_on_one_outlier_is_warned_of():
    with pytest.warns(bayes_sae.DataWarning, match=r"over 3 times the analytic MSE in area '5'"):
        frequentist.fit(build("poisson-gamma")).mse("jackknife")


@pytest.mark.slow
@pytest.mark.parametrize("kind", CLOSED[1:])
def test_every_mse_is_nearly_unbiased_at_120_areas(kind):
    model = build(kind, 120)
    method = family_of(model).methods(model)[0]
    names = ["second-order", "jackknife", "bootstrap", "bootstrap-plain", "conditional-bootstrap"]
    measures, replicates = (
        [f"{method}:{name}" for name in names],
        40 if kind == "linear-mixed" else 100,
    )
    rows = comparisons.calibrate(
        model, None, measures, replicates, level=None, seed=1, resamples=20, sweep=False
    ).groups
    rows = rows[rows["group"] != "unsampled"]
    assert (rows["relative_bias"].abs() < 0.03 + 3 * rows["relative_bias_mcse"]).all()
    assert (rows["relative_bias_mcse"] < 0.03).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_comparison_with_its_study_is_saved_and_opened(kind, tmp_path):
    model = build(kind)
    study = comparisons.calibrate(model, replicates=24, given={model.areas[0]: None}, seed=1)
    assert (study.fits["replicates"] == 24).all()
    assert study.table["coverage"].mean() > 0.85
    result = comparisons.compare(model, engine="exact", seed=1).with_study(study)
    ratios = result.table["conditional_ratio" if kind in MEANS else "variance_ratio"]
    assert ratios.between(0.4, 3).all()
    loaded = comparisons.load(result.save(tmp_path))
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(loaded.table, result.table, check_exact=True)


@pytest.mark.parametrize("kind", CLOSED[1:-1])
def test_the_exact_engine_s_ranks_are_uniform(kind):
    prior = "uniform-shrinkage(coefficient_scale=0.5)" if kind in COUNTS else "half-normal"
    assert comparisons.check_ranks(build(kind), prior=prior, replicates=500, seed=1).p_value > 1e-3
