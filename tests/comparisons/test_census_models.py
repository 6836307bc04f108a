"""The two models over a census in the shared layers: studies, combinations, reports, command."""

import pickle
import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_sae
import comparisons
import frequentist
from bayes_sae import datasets
from comparisons.cli.commands import app
from frequentist import resampling, tuning
from frequentist.batch import refit
from tests import census_cases as cases

SAMPLE, CENSUS = cases.tables(areas=22, people_each=100)
FAMILIES = [cases.poverty, cases.logistic]


@pytest.mark.parametrize(
    ("build", "flags"),
    [
        (cases.poverty, '--formula "income ~ x1 + x2" --line 8000 --shift 1000'),
        (cases.logistic, '--formula "y ~ x1 + x2" --model logistic-mixed'),
    ],
)
def test_the_command_gives_the_library_s_table_and_a_report(tmp_path, monkeypatch, build, flags):
    monkeypatch.chdir(tmp_path)
    SAMPLE.to_csv("sample.csv", index=False)
    CENSUS.to_parquet("census.parquet")
    arguments = shlex.split(
        f"compare sample.csv {flags} --area area --census census.parquet --census-weight size "
        "--engine exact --replicates 40 --seed 1 --out out"
    )
    result = CliRunner().invoke(app, arguments, obj=arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert "The target is" in result.output
    loaded, model = comparisons.load("out"), build(SAMPLE, CENSUS, census_weight="size")
    fit = frequentist.fit(model, seed=1)
    np.testing.assert_allclose(loaded.table["eb_estimate"], fit.estimates)
    np.testing.assert_allclose(loaded.table["mse"], fit.mse(replicates=40))
    assert loaded.table["conditional_ratio"].between(0.6, 1.7).all()
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Covariates in the sample and in the census" in page
    assert ("Normality of the units" in page) == (build is cases.poverty)


@pytest.mark.parametrize("build", FAMILIES)
def test_the_variance_of_a_total_allows_for_the_shared_coefficients(build):
    model = build(SAMPLE, CENSUS)
    fit, weights = frequentist.fit(model, seed=1), pd.Series(1 / 22, model.areas)
    data, targets = model.draw(fit.batch.parameters.repeat(400), np.random.default_rng(0))
    errors = (refit(fit.batch, data).estimates - targets).mean(axis=1)
    posterior = bayes_sae.fit(model, "exact", seed=1)
    for result in (fit, posterior):
        row = result.combine(weights).iloc[0]
        assert row["estimate"] == pytest.approx(result.estimates.mean())
        assert row["variance"] == pytest.approx(np.mean(errors**2), rel=0.25)
        assert result.exceedance(0.3).between(0, 1).all()
        assert result.ranks(seed=1).loc[result.estimates.idxmax(), "top"] > 0.9
    assert np.mean(errors**2) > 1.3 * posterior.variance.sum() / 22**2


@pytest.mark.parametrize("name", ["schools-low-scores", "schools-targets"])
def test_a_study_against_the_schools_beats_the_direct_estimates(name):
    model, schools = datasets.example(name), datasets.load("schools")
    shuffled = schools.sample(frac=1, random_state=0)
    truth = schools["met_target"] if "targets" in name else schools["api00"] < 600
    expected = truth.groupby(schools["county"]).mean()[model.areas]
    np.testing.assert_allclose(model.against(shuffled).targets, expected)
    study = comparisons.calibrate(
        model, census=shuffled, replicates=8, resamples=4, seed=1, progress=False
    )
    ratios = study.verdict.accuracy["mse_ratio"]
    assert ratios["direct"] > 2 * ratios.drop("direct").max()


@pytest.mark.parametrize("build", FAMILIES)
def test_an_interval_that_reaches_a_bound_ends_on_it(build):
    model = build(*cases.tables(people_each=[150] * 10 + [2, 1]))
    bounds = bayes_sae.fit(model, "exact", seed=1).intervals()
    assert bounds.iloc[-2:].to_numpy().tolist() == [[0, 1], [0, 1]]


def test_a_comparison_s_interval_comes_from_its_own_bootstrap(monkeypatch):
    runs, simulate = [], resampling.simulate
    monkeypatch.setattr(
        resampling, "simulate", lambda *given: runs.append(given[1].replicates) or simulate(*given)
    )
    model = cases.poverty(SAMPLE, CENSUS, indicator="mean", transform="none", shift=None)
    table = comparisons.compare(model, engine="exact", seed=1, replicates=30).table
    assert runs == [30, 30]  # the MSE, and the conditional MSE
    widths = table["eb_upper"] - table["eb_lower"]
    np.testing.assert_allclose(widths, 2 * 1.959964 * table["mse"] ** 0.5)


def test_tuning_counts_a_true_share_of_1_as_covered_by_an_interval_that_ends_there():
    fit = frequentist.fit(cases.poverty(*cases.tables(people_each=[150] * 10 + [2, 1])), seed=1)
    tails = tuning.tune(fit.batch, 0.9, 200, seed=1).tails
    assert tails[-2:].min() > 0.01


@pytest.mark.parametrize("build", FAMILIES)
def test_results_survive_pickle(build):
    model = build(*cases.tables(22, 30))
    for result in (frequentist.fit(model, seed=1), bayes_sae.fit(model, "exact", seed=1)):
        before = result.estimates
        pd.testing.assert_series_equal(pickle.loads(pickle.dumps(result)).estimates, before)


def test_the_command_drops_no_indicator():
    arguments = shlex.split("compare --example schools-low-scores --indicator gap --indicator mean")
    result = CliRunner().invoke(app, arguments, obj=arguments)
    assert result.exit_code == 2
    assert "one --indicator" in result.output
