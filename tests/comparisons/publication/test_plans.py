"""Reading and checking a plan, choosing its models, and running it."""

import json
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import bayes_sae
import comparisons
from bayes_sae import InputError, datasets
from comparisons.cli.commands import app
from comparisons.cli.reading import Reader
from comparisons.plans import choices, fitting, keys, reading
from tests.comparisons.publication import cases

PLAN = """title = "Milk # 1"
[data]
file = 'in/milk.csv'
area = "small_area"
se = "std_error"
[[indicator]]
name = "milk"
formula = "direct_est ~ C(major_area)"
"""


def run(*words, status=0):
    words = list(map(str, words))
    result = CliRunner().invoke(app, words, obj=words, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "in").mkdir()
    datasets.load("milk").to_csv(tmp_path / "in" / "milk.csv", index=False)
    (tmp_path / "plan.toml").write_text(PLAN)
    return tmp_path / "plan.toml"


def test_every_flag_of_compare_is_a_key_but_for_those_about_the_run():
    flags = {item.name for item in typer.main.get_command(app).commands["compare"].params}
    assert flags - keys.DATA.keys() == {"out", "workers", "everything", "title"}


def test_the_command_publishes_the_library_s_full_bayes(plan, tmp_path):
    said = run("publish", plan, "--out", tmp_path / "out").stdout
    assert "not for release" in said
    table = pd.read_csv(tmp_path / "out" / "estimates.csv")
    posterior = bayes_sae.fit(datasets.example("milk"), "exact")
    assert table["estimate"].tolist() == pytest.approx(posterior.estimates.tolist(), rel=1e-12)
    assert table["upper"].tolist() == pytest.approx(posterior.intervals()["upper"].tolist())
    assert table["direct_se"].tolist() == pytest.approx(datasets.load("milk")["std_error"].tolist())
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
    assert [(item["path"], item["rows"]) for item in manifest["inputs"]] == [("in/milk.csv", 43)]
    assert manifest["plan"]["indicator"][0]["model"] == ["fay-herriot"]
    assert "no overall figure" in " ".join(manifest["indicators"][0]["method"])

    run("compare", tmp_path / "in/milk.csv", "--formula=direct_est~1", "--se=std_error",
        "--engine=exact", "--title=Ours", "--out", tmp_path / "one")  # fmt: skip
    (read,) = comparisons.load(tmp_path / "one").record["inputs"]
    assert read["sha256"] == manifest["inputs"][0]["sha256"]
    assert "<h1>Ours</h1>" in (tmp_path / "one" / "report.html").read_text()
    assert (
        "holds a saved comparison"
        in run("publish", plan, "--out", tmp_path / "one", status=2).stderr
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_plan_from_a_windows_editor_reads_the_same(plan, encoding):
    expected = reading.read(plan)
    plan.write_bytes(PLAN.replace("\n", "\r\n").encode(encoding))
    assert reading.read(plan) == expected
    assert expected.title == "Milk # 1"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("se =", "sea =", r"\[data\]: There is no key 'sea'. Did you mean 'se'"),
        ("[data]", "[date]", "Did you mean 'data'"),
        ("[data]", "", "'file' belongs under"),
        ("[[indicator]]", "[indicator]", "double brackets"),
        ('name = "milk"', "", "Indicator 1 needs a name"),
        ('name = "milk"', 'name = "milk"\nlevel = "high"', "level takes a number"),
        ('name = "milk"', 'name = "milk"\nsuppress_cv = 30', "for 30%, write 0.3"),
        ('name = "milk"', 'name = "milk"\nout = "x"', "on the command line"),
        ('name = "milk"', 'name = "milk"\nmeasure = "direct"', "Cannot publish the measure"),
        ('name = "milk"', 'name = "milk"\naggregate = "major_area"', "as area_weights"),
        ('name = "milk"', 'name = "milk"\ntrials = "n"', "does not take trials"),
        ("[data]", "[data]\nmodel = 'fay-herriot'\nline = 5", "No indicator's model takes 'line'"),
        ('"std_error"', '"std_eror"', "'milk'.*'std_eror'.*Did you mean 'std_error'"),
        ("C(major_area)", "I(open('made', 'w'))", "open"),
        ('"Milk # 1"', "Milk", r"not valid TOML.*line 1"),
    ],
)
def test_a_faulty_plan_is_refused_by_name(plan, old, new, message):
    plan.write_text(PLAN.replace(old, new))
    with pytest.raises(InputError, match=message):
        comparisons.publish(plan)


def test_the_whole_plan_is_checked_before_any_fit(monkeypatch):
    monkeypatch.setattr(fitting, "run", lambda *_: pytest.fail("fitted"))
    plan = cases.schools(
        {"name": "good", "formula": "api00 ~ meals"},
        {"name": "column", "formula": "api00 ~ meels"},
        {"name": "group", "formula": "api00 ~ meals", "aggregate": "regoin"},
        {"name": "prior", "formula": "api00 ~ meals", "prior": "half-norml"},
    )
    named = r"(?s)'column'.*'meals'.*'group'.*'region'.*'prior'.*'half-normal'"
    with pytest.raises(InputError, match=named):
        cases.publish(plan)


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        ({"weights": "w", "census": "c"}, "survey-means"),
        ({"weights": "w", "population": "p", "population_size": "N"}, "survey-means"),
        ({"weights": "w"}, "fay-herriot"),
        ({"weights": "w", "census": "c", "transform": "log"}, "fay-herriot"),
        ({"weights": "w", "census": "c", "line": "60%"}, "poverty-model"),
        ({"weights": "w", "time": "year"}, "rao-yu"),
        ({"census": "c"}, "nested-error"),
        ({"exposure": "e"}, "poisson-gamma"),
    ],
)
def test_the_keys_imply_the_model(data, kind):
    (indicator,) = reading.read({"data": data, "indicator": [{"name": "a"}]}).indicators
    assert choices.settle(indicator)["model"] == [kind]


@pytest.mark.parametrize(
    ("own", "flexible", "cluster"),
    [({}, True, "true"), ({"transform": "log"}, False, "true"), ({"cluster": False}, True, None)],
)
def test_a_poverty_model_is_flexible_and_clustered_by_default(own, flexible, cluster):
    data = {"weights": "w", "psu": "village", "census": "c", "line": "60%"}
    (indicator,) = reading.read({"data": data, "indicator": [{"name": "a", **own}]}).indicators
    values = choices.settle(indicator)
    assert (values["flexible"], values.get("cluster")) == (flexible, cluster)


def test_each_response_is_an_indicator():
    table = cases.areas()[:-1].assign(z=lambda rows: 9 - rows["y"] + rows["n"] % 7, v=0.5, c=0.1)
    keys = {"file": cases.written("two.csv", table), "model": "multivariate-fay-herriot"}
    keys |= {"formula": "y ~ x; z ~ x", "area": "area", "variance": "v,v", "covariance": "c"}
    release = cases.publish({"data": keys, "indicator": [{"name": "a"}]})
    for name in "yz":
        own = release.table[release.table["indicator"] == f"a_{name}"]
        assert own["area"].tolist() == table["area"].tolist()
        assert own["direct"].tolist() == pytest.approx(table[name].tolist())
    assert "<h2>a: z</h2>" in release.to_html()


def test_each_file_is_read_once_even_for_subgroups(monkeypatch):
    read, paths = Reader._read, []
    monkeypatch.setattr(Reader, "_read", lambda *a, **k: paths.append(a[1]) or read(*a, **k))
    formula = {"formula": "api00 ~ meals", "model": "fay-herriot"}
    table = cases.publish(
        cases.schools({"name": "a", **formula}, {"name": "b", "where": "meals > 20", **formula})
    ).table
    assert sorted(Path(path).name for path in paths) == ["sample.csv", "schools.csv"]
    sizes = table.query("level == 'all'")["sample_size"].tolist()
    assert sizes == [600, (datasets.load("schools_sample")["meals"] > 20).sum()]


def test_a_failing_indicator_is_named_and_leaves_the_earlier_release(plan, tmp_path, monkeypatch):
    run("publish", plan, "--out", tmp_path / "out")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    fit = fitting.run
    monkeypatch.setattr(
        fitting, "run", lambda job, files: fit(job, files) if job.name == "milk" else 1 / 0
    )
    (tmp_path / "two").write_text(PLAN + '[[indicator]]\nname = "odd"\nformula = "direct_est ~ 1"')
    said = run("publish", tmp_path / "two", "--out", tmp_path / "out", status=2).stderr
    assert "Indicator 'odd': ZeroDivisionError" in said
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_named_measure_or_a_study_chooses_what_is_published():
    def published(**keys):
        indicator = {"name": "a", "example": "milk", **keys}
        release = cases.publish({"indicator": [indicator]})
        return release.table, release.record["indicators"][0]["measure"]

    with pytest.warns(bayes_sae.DataWarning, match="The jackknife is over"):
        result = comparisons.compare(datasets.example("milk"), "ml", "exact", extra_mse="jackknife")
    table, _ = published(measure="ml:jackknife")
    assert table["estimate"].tolist() == pytest.approx(result.table["eb_estimate"].tolist())
    assert (table["se"] ** 2).tolist() == pytest.approx(result.table["mse_jackknife"].tolist())
    assert ((table["upper"] - table["estimate"]) / table["se"]).tolist() == pytest.approx(
        [1.959964] * 43
    )

    table, measure = published(calibrate=True, replicates=200)
    rivals = ["bayes:uniform-variance", "reml:second-order"]
    study = comparisons.calibrate(datasets.example("milk"), None, rivals, 200, seed=0)
    assert measure == study.recommended
    pd.testing.assert_frame_equal(table, published(measure=measure)[0])


@pytest.mark.slow
def test_processes_and_dask_give_the_same_table():
    distributed, expected = pytest.importorskip("distributed"), cases.schools_release().table
    pd.testing.assert_frame_equal(
        cases.publish(cases.schools(), workers=2).table, expected, check_exact=True
    )
    local = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.Client(**local) as client:
        table = cases.publish(cases.schools(), executor=client).table
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize(
    ("name", "data", "first"),
    [
        ("schools_sample", {"area": "county", "weights": "weight", "strata": "type"}, {}),
        ("milk", {"area": "small_area"}, {"formula": "direct_est ~ 1", "se": "std_error"}),
        ("tokyo", {"area": "municipality"}, {"formula": "deaths ~ 1", "exposure": "expected"}),
    ],
)
def test_init_prints_a_plan_that_runs(tmp_path, name, data, first):
    datasets.load(name).to_csv(path := tmp_path / 'it\'s "ours".csv', index=False)
    plan = tomllib.loads(run("init", path).stdout)
    assert data.items() <= plan["data"].items()
    assert first.items() <= plan["indicator"][0].items()
    table = cases.publish(plan | {"indicator": plan["indicator"][:1]}).table
    assert table["estimate"].notna().any()
