import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import comparisons
from bayes_sae import FayHerriot
from comparisons.cli.commands import app
from comparisons.results.result import Result
from tests.survey_cases import schools, two_stage

pytestmark = pytest.mark.filterwarnings("ignore:The variance is missing")

DESIGN = "--weights weight --psu district --psu school --fpc districts,schools --area county"


@pytest.fixture
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Result, "to_html", lambda self: self._repr_html_())
    drawn = two_stage(np.random.default_rng(1))
    drawn.data.to_csv("records.csv", index=False)
    return drawn


def run(line, status=0):
    arguments = shlex.split(line)
    result = CliRunner().invoke(app, arguments, obj=arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.mark.parametrize("statistic", ["mean", "total"])
def test_direct_writes_the_library_s_table_and_can_run_again(survey, statistic):
    for _ in range(2):
        run(f"direct records.csv --variable api00 {DESIGN} --statistic {statistic} --out out")
    wanted = survey.direct("api00", area="county", statistic=statistic)
    pd.testing.assert_frame_equal(pd.read_csv("out/direct.csv", index_col="area"), wanted)


def test_compare_takes_the_same_design(survey):
    schools().to_csv("census.csv", index=False)
    run(
        f"compare records.csv --model fay-herriot --formula 'api00 ~ meals' {DESIGN} "
        "--census census.csv --engine exact --out out"
    )
    model = FayHerriot("api00 ~ meals", survey, area="county", census=schools())
    wanted = comparisons.compare(model, engine="exact").table
    assert_allclose(comparisons.load("out").table["mse"], wanted["mse"])


def test_the_example_s_design_can_be_amended(survey):
    assert "in 3 strata" in run("direct --example schools")
    assert "by the jackknife" in run("direct --example schools --replicate-type jackknife")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("direct records.csv --area county", "--variable, --weights"),
        ("direct --variable api00", "one source"),
        ("compare records.csv --model fay-herriot --formula y~x --strata type", "--weights"),
        (f"direct records.csv --variable api00 {DESIGN} --strata county", "'adjust'"),
    ],
)
def test_an_incomplete_design_is_refused(survey, line, message):
    assert message in run(line, status=2)


def test_repeated_flags_are_all_used(survey):
    run("direct records.csv --variable api00 --variable meals --weights weight --out out")
    assert pd.read_csv("out/direct.csv")["variable"].tolist() == ["api00", "meals"]
    run("direct --example schools --area type --area met_target --where 'meals > 9' --out out")
    assert len(pd.read_csv("out/direct.csv")) == 6


def test_stacked_surveys_can_still_be_picked_apart(survey):
    years = [survey.data.assign(year=year, districts=750 + year) for year in (1, 2)]
    pd.concat(years).to_csv("years.csv", index=False)
    said = run(f"direct years.csv --variable api00 {DESIGN} --where 'year == 2'")
    assert "taken as a whole survey" in said


def test_a_code_for_an_unknown_column_is_refused(survey):
    assert "no column 'apy'" in run(
        f"direct records.csv --variable api00 {DESIGN} --missing apy=9", 2
    )


def test_where_picks_a_subgroup_for_a_model_too(survey):
    run(
        f"compare records.csv --model fay-herriot --formula 'api00 ~ 1' {DESIGN} "
        "--where 'meals > 60' --engine exact --out out"
    )
    wanted = survey.subset("meals > 60").direct("api00", area="county")["variance"]
    assert_allclose(comparisons.load("out").table["design_variance"], wanted)
