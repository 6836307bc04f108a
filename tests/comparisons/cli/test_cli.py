import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_sae
import comparisons
from bayes_sae import datasets
from comparisons.cli.commands import app
from comparisons.results.result import Result
from tests import fay_herriot_cases as cases

FLAGS = '--model fay-herriot --formula "y ~ x" --variance D --area area'


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Result, "to_html", lambda self: self._repr_html_())
    cases.table().to_csv("data.csv", index=False)


def run(line, status=0, **options):
    arguments = shlex.split(line)
    result = CliRunner().invoke(app, arguments, obj=arguments, catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result


def test_the_command_gives_the_library_s_table_and_records_how(tmp_path):
    output = run(
        f"compare data.csv {FLAGS} --engine exact --method ml --level 0.9 --extra-mse bootstrap "
        "--replicates 30 --out out"
    )
    loaded = comparisons.load("out")
    expected = comparisons.compare(
        cases.model(),
        "ml",
        "exact",
        level=0.9,
        seed=loaded.seed,
        extra_mse="bootstrap",
        replicates=30,
    )
    pd.testing.assert_frame_equal(loaded.table, expected.table, check_exact=True)
    assert "a19" in run(f"compare data.csv {FLAGS} --engine exact --all").stdout
    assert output.stdout.rstrip().endswith("out/report.html")
    before = (tmp_path / "out" / "areas.csv").read_bytes()
    run(loaded.record["command"].removeprefix("bayes-sae "))
    assert (tmp_path / "out" / "areas.csv").read_bytes() == before


def test_a_european_file_on_standard_input_keeps_its_codes():
    frame = cases.table().assign(area=[f"{code:05}" for code in range(1001, 1021)])
    text = "Survey of 2024\n\n" + frame.to_csv(index=False, sep=";", decimal=",")
    output = run(f"compare - {FLAGS} --engine exact --out out", input=text.encode("utf-16"))
    loaded = comparisons.load("out")
    pd.testing.assert_frame_equal(
        loaded.table, comparisons.compare(cases.model(frame), engine="exact").table
    )
    assert "Survey of 2024" in output.stderr
    assert "Survey of 2024" in loaded.warnings[0]


def test_unit_level_flags_read_a_second_file():
    datasets.load("corn").to_csv("units.csv", index=False)
    datasets.load("corn_counties").to_excel("counties.xlsx", index=False)
    run(
        'compare units.csv --formula "corn_area ~ corn_pixel + soybeans_pixel" --area county_id '
        "--population counties.xlsx --population-size pop_segments --engine exact --out out"
    )
    expected = bayes_sae.fit(datasets.example("corn"), "exact").variance
    np.testing.assert_allclose(comparisons.load("out").table["posterior_variance"], expected)


def test_an_example_s_model_can_be_changed():
    run(
        "compare --example sids --model poisson-gamma --exposure births74 --variance-function "
        "quadratic --engine exact --out out"
    )
    assert comparisons.load("out").record["model"]["settings"]["variance_function"] == "quadratic"


def test_calibrate_takes_every_option():
    run(
        f"calibrate data.csv {FLAGS} --measure ml:conditional --measure bayes:matching "
        "--replicates 50 --truth area_variance=1.5 --truth coefficients=0,1 --given a3=2 --given "
        "a4 --sweep 1,2 --level none --seed 3 --out out"
    )
    truth, measures = (
        {"area_variance": 1.5, "coefficients": [0, 1]},
        ["ml:conditional", "bayes:matching"],
    )
    expected = comparisons.calibrate(
        cases.model(),
        truth,
        measures,
        50,
        given={"a3": 2, "a4": None},
        level=None,
        seed=3,
        sweep=[1, 2],
    )
    pd.testing.assert_frame_equal(comparisons.load("out").sweep_table, expected.sweep_table)


def test_a_comparison_can_carry_a_study():
    output = run("compare --example milk --engine exact --calibrate --replicates 50 --out out")
    assert "Verdict: report" in output.stdout
    assert comparisons.load("out").study.table["replicates"].eq(50).all()


def test_reproduce_prints_published_beside_computed():
    assert "43.5 | 43." in run("reproduce datta-lahiri --replicates 1000 --seed 1").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"compare absent.csv {FLAGS}", "absent.csv"),
        (f"compare data.csv {FLAGS.replace(' D ', ' d2 ')}", "no column 'd2'"),
        (f"compare data.csv {FLAGS} --method rml", "Did you mean 'reml'"),
        (f"compare data.csv {FLAGS} --prior matchng", "Did you mean 'matching'"),
        (f"compare data.csv {FLAGS} --model fay-heriot", "Did you mean 'fay-herriot'"),
        (f"compare data.csv {FLAGS} --trials D", "does not take --trials"),
        (f"compare data.csv {FLAGS} --example milk", "one source of data"),
        (f"compare data.csv {FLAGS} --formula \"y ~ I(open('made', 'w'))\"", "open"),
        ("compare data.csv --variance D", "needs --formula"),
        ("compare data.csv --formula y~x", "--model"),
        (f"calibrate data.csv {FLAGS} --truth 3", "NAME=VALUE"),
        (f"calibrate data.csv {FLAGS} --given a1=high", "--given needs numbers"),
        ("reproduce datta-lahir", "Did you mean 'datta-lahiri'"),
    ],
)
def test_bad_input_is_one_message_with_status_2(tmp_path, line, message):
    output = run(f"{line} --out out", 2)
    assert message in output.stderr
    assert output.stderr.count("\n") == 1
    assert not output.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


def test_a_refusal_follows_the_warnings_that_explain_it():
    table = cases.table().astype({"x": object})
    table.loc[2, "x"] = ":"
    table.to_csv("data.csv", index=False)
    warning, _, error = run(f"compare data.csv {FLAGS}", 2).stderr.splitlines()
    assert "read as missing values: ':' (1 cell)" in warning
    assert error.startswith("bayes-sae: The covariate 'x' is missing in row 3")


def test_shares_with_their_sample_sizes_need_no_model_flag():
    shares = cases.table().assign(n=20, y=lambda table: table.index % 5 / 4)
    shares.to_csv("data.csv", index=False)
    run("compare data.csv --formula y~x --sample-size n --engine exact --out out")
    model = bayes_sae.FayHerriot("y ~ x", shares, sample_size="n")
    expected = comparisons.compare(model, engine="exact").table["eb_estimate"]
    np.testing.assert_allclose(comparisons.load("out").table["eb_estimate"], expected)


def test_a_failed_run_leaves_the_earlier_output(tmp_path, monkeypatch):
    run(f"compare data.csv {FLAGS} --engine exact --out out")
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    run(f"compare data.csv {FLAGS} --engine exact --formula y~z --out out", 2)

    def full(self):
        raise OSError("No space left on device")

    monkeypatch.setattr(Result, "to_html", full)
    assert "No space left" in run(f"compare data.csv {FLAGS} --engine exact --out out", 1).stderr
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "absent"),
    [
        ("compare --help", {"numpy", "pandas", "pymc", "matplotlib"}),
        ("compare --example milk --engine exact --out out", {"pymc", "arviz", "pytensor"}),
    ],
)
def test_nothing_heavy_is_imported_without_need(request, arguments, absent):
    script = (
        f"import sys; sys.path.insert(0, {str(request.config.rootpath)!r}); import "
        "comparisons.cli as c; c.main()"
    )
    command = [sys.executable, "-X", "importtime", "-c", script, *arguments.split()]
    output = subprocess.run(command, capture_output=True, text=True, check=True)
    lines = output.stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in imported
    assert not absent & imported
    assert not [line for line in lines if "Warning" in line]
