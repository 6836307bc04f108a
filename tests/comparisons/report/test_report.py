"""The page's text. ``test_browser`` covers what it does in a browser."""

import base64
import html
import re
import shlex
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_sae
import comparisons
from bayes_sae import datasets
from bayes_sae.core.errors import collecting
from comparisons.cli.commands import app
from comparisons.report import code, figures, methods, page, verdicts
from tests.comparisons import shown

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(figures, "draw", lambda result, wanted: [])


def section(text, name):
    return re.search(f'<section id="{name}">(.*?)</section>', text, re.DOTALL)[1]


def words(markup):
    return html.unescape(re.sub("<[^>]*>", "", markup))


def rows(markup):
    body = re.search("<tbody>(.*?)</tbody>", markup, re.DOTALL)[1]
    return [
        [words(cell) for cell in re.findall("<t[hd][^>]*>(.*?)</t[hd]>", row)]
        for row in body.strip().splitlines()
    ]


def images(text):
    found = re.findall('<img src="data:image/svg\\+xml;base64,([^"]*)" alt="([^"]*)"', text)
    return {title: ElementTree.fromstring(base64.b64decode(data)) for data, title in found}


def recipe(text):
    return words(re.search("<pre>(.*?)</pre>", section(text, "reproduce"), re.DOTALL)[1])


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("kind", shown.MODELS)
def test_the_page_holds_the_findings_the_areas_and_cited_methods(kind):
    result = shown.of(kind)
    text, table = result.to_html(), result.table
    sections = re.findall('<section id="(.*?)"', text)
    assert (*sections[:2], sections[-1]) == ("opening", "areas", "reproduce")
    assert re.findall('<a href="#(.*?)"', text.partition("</nav>")[0]) == sections[1:]
    opening = section(text, "opening")
    assert opening.count("<li>") <= 5
    assert f"{table['hb_estimate'].max():.4g} in {table['hb_estimate'].idxmax()}," in opening
    assert all(item in words(section(text, "findings")) for item in result.findings())

    listed = pd.DataFrame(rows(section(text, "areas"))).set_index(0)
    assert list(listed.index) == list(map(str, table.index))
    values = listed.replace("–", "nan").astype(float).to_numpy()
    errors = np.sqrt(table[["mse", "conditional_mse", "posterior_variance"]])
    np.testing.assert_allclose(values[:, [3, 4, 7]], errors, rtol=5e-4)
    estimates = table[["direct", "eb_estimate", "hb_estimate"]]
    np.testing.assert_allclose(values[:, [0, 2, 6]], estimates, rtol=5e-4)
    np.testing.assert_allclose(values[:, 5], 100 * errors["mse"] / table["eb_estimate"], atol=0.05)

    paragraph = methods.of_comparison(result.record)
    assert paragraph in words(section(text, "methods"))
    cited = set(re.findall(r"(?<=[(;]) ?([A-Z][^();]* \d{4})(?=[;)])", paragraph))
    assert section(text, "methods").count("<li>") == len(cited) >= 3


def test_the_headline_compares_standard_errors_and_counts_publishable_areas():
    table = pd.DataFrame(
        {
            **dict.fromkeys(["direct", "eb_estimate", "hb_estimate"], 10.0),
            "direct_variance": [1, 9, np.nan],
            "mse": [1, 1, 3.9],
            "posterior_variance": [0.81, 1, 3.9 * 1.44],
            "variance_ratio": [0.81, 1, 1.44],
        }
    )
    text = verdicts.headline(table)
    assert "10% smaller to 20% larger" in text
    assert "in 1 by the direct estimate, 3 by empirical Bayes and 2 by full Bayes" in text
    assert "are 10% to 20% smaller" in verdicts.headline(
        table.assign(variance_ratio=[0.64, 0.81, 0.7])
    )
    assert "In area '2' the" in verdicts.headline(table.assign(posterior_variance=[1, 1, np.inf]))
    assert "variation" not in verdicts.headline(table.assign(eb_estimate=[-1, 1, 2]))


def test_a_boundary_fit_has_every_plot_and_its_warning_first():
    result = shown.boundary()
    text = shown.page(result)
    assert len(images(text)) == 13
    assert result.frequentist.at_boundary
    assert f"Warning. {result.warnings[0]}" in words(section(text, "findings"))
    assert "no warnings" not in text


def test_labels_stay_text_in_the_page_and_its_plots():
    text = shown.page(shown.awkward())
    assert text.count("<script") == 1
    assert "<b>" not in text
    labels = [label.replace("\x07", r"\x07") for label in shown.AWKWARD]
    assert [row[0] for row in rows(section(text, "areas"))] == labels
    drawn = set(images(text)["Estimates and intervals"].itertext())
    assert {label for label in labels if len(label) <= 20} <= {item.strip() for item in drawn}
    assert not any(
        item.tag.endswith("script") for svg in images(text).values() for item in svg.iter()
    )


def test_a_loaded_result_gives_the_same_page_whatever_the_user_s_style(tmp_path, monkeypatch):
    result, expected = shown.awkward(), shown.page(shown.awkward())
    with monkeypatch.context() as patch:
        patch.setattr(comparisons.Comparison, "to_html", lambda self: "")
        result.save(tmp_path)
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True, "figure.autolayout": True}):
        assert comparisons.load(tmp_path).to_html() == expected
        assert matplotlib.rcParams["font.size"] == 30


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(("factor", "warned"), [(1.005, False), (1.05, True)])
def test_the_sampler_is_diagnosed_and_checked(factor, warned):
    text = shown.as_if_sampled(shown.of("nested-error"), factor).to_html()
    assert rows(section(text, "computation")) == [["4", "1,500", "1.002", "2,345", "1,234", "3"]]
    assert f"by at most {factor - 1:.2%}" in section(text, "computation")
    assert ("exact engine" in section(text, "findings")) == warned
    assert "Hoffman, M. D." in section(text, "methods")


def test_a_study_opens_with_its_recommendation_and_scores():
    study = shown.study()
    text = shown.page(study)
    assert len(images(text)) == 6
    assert study.recommendation()[-1] in words(section(text, "findings"))
    assert all(paragraph in words(text) for paragraph in study.recommendation())
    everything = pd.concat([study.groups, study.sweep])
    for measure, *cells in rows(section(text, "findings")):
        own = 100 * everything[everything["measure"] == measure][["relative_bias", "coverage"]]
        ends = [float(cell.replace("−", "-")) for cell in cells[:4]]
        np.testing.assert_allclose(ends, own.agg(["min", "max"]).T.to_numpy().ravel(), atol=0.0501)


@pytest.mark.usefixtures("no_plots")
def test_a_comparison_carries_its_study():
    text = shown.awkward().with_study(shown.study()).to_html()
    assert shown.study().recommendation()[-1] in words(section(text, "findings"))
    assert "we simulated 200 data sets" in section(text, "methods")
    assert len(rows(section(text, "study"))) == len(shown.study().fits)


def test_a_reproduction_shows_every_cell_note_and_figure():
    result = shown.paper()
    text = shown.page(result)
    assert list(images(text)) == list(result.curves["figure"].unique())
    assert text.count("<tr><td") == len(result.table)
    assert all(note in words(text) for note in result.table["note"])


@pytest.mark.usefixtures("no_plots")
def test_a_table_that_is_too_long_keeps_the_least_precise_areas(monkeypatch):
    monkeypatch.setattr(page, "MOST_ROWS", 5)
    result = shown.of("fay-herriot")
    table, text = result.table, section(result.to_html(), "areas")
    cv = np.maximum(
        table["mse"] / table["eb_estimate"] ** 2,
        table["posterior_variance"] / table["hb_estimate"] ** 2,
    )
    assert {int(row[0]) for row in rows(text)} == set(cv.nlargest(5).index)
    assert "5 of 43 areas" in text


def rerun(result, name, **tables):
    with collecting(silent=True):
        exec(code.python(result), tables)
    for key, table in result.tables().items():
        pd.testing.assert_frame_equal(tables[name].tables()[key], table, rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "tables"),
    [
        ("fay-herriot", lambda: {"data": datasets.load("milk")}),
        ("transformed", lambda: {"data": shown.area_data(15)}),
        ("poisson-gamma", lambda: {"data": shown.count_data()}),
        ("binomial-beta", lambda: {"data": shown.count_data()}),
        (
            "nested-error",
            lambda: {"data": datasets.load("corn"), "population": datasets.load("corn_counties")},
        ),
        ("random-slope", lambda: {"data": shown.mixed_data()}),
        ("linear-mixed", lambda: {"data": shown.mixed_data()}),
    ],
)
def test_the_page_s_code_repeats_each_model(kind, tables):
    rerun(shown.of(kind), "result", **tables())


def test_the_code_repeats_every_option_of_a_comparison_and_its_study():
    model = datasets.example("milk")
    result = comparisons.compare(
        model,
        "ml",
        "exact",
        bayes_sae.priors.HalfNormal(0.2),
        0.9,
        extra_mse="bootstrap",
        extra_priors="matching",
        replicates=20,
    )
    study = comparisons.calibrate(
        model,
        {"area_variance": 0.03},
        ["ml:conditional", "bayes:half-normal(scale=0.2)"],
        20,
        given={4: 1.0, 7: None},
        level=None,
        sweep=[0.01, 0.05],
        groups={area: f"part {area % 2}" for area in model.areas},
    )
    rerun(result.with_study(study), "result", data=datasets.load("milk"))


@pytest.mark.parametrize("keyword", ["census", "population"])
def test_the_code_repeats_a_study_of_several_effects_with_a_second_table(keyword):
    data, census = shown.mixed_data(), pd.concat([shown.mixed_data(), shown.mixed_data(1)])
    second = {
        keyword: census if keyword == "census" else census.groupby("area").mean().reset_index()
    }
    model = bayes_sae.LinearMixed("y ~ x", data, area="area", random="1 + x", **second)
    study = comparisons.calibrate(
        model, None, "reml:naive", 10, "student-t:5", sweep={"unit_variance": [1, 2]}
    )
    rerun(study, "study", data=data, **second)


def test_the_code_repeats_a_reproduction_and_a_model_with_awkward_names():
    rerun(shown.paper(), "result")
    assert recipe(shown.page(shown.awkward())) == code.python(shown.awkward())
    rerun(shown.awkward(), "result", data=shown.awkward_data())


@pytest.mark.usefixtures("no_plots")
def test_the_page_s_command_writes_the_same_page_and_prints_its_warnings(tmp_path, monkeypatch):
    def run(arguments):
        output = CliRunner().invoke(app, arguments, obj=arguments, catch_exceptions=False)
        return (tmp_path / "out/report.html").read_text("utf-8"), output.stderr

    monkeypatch.chdir(tmp_path)
    data = shown.area_data(60)
    data.loc[5, "y"] += 40
    data.to_csv("it's mine.csv", index=False)
    flags = "--formula 'y ~ x' --variance D --area area --engine exact --calibrate --replicates 20"
    first, messages = run(["compare", "it's mine.csv", *shlex.split(flags), "--out", "out"])
    assert "Warning: The model may not fit" in messages
    assert "The model may not fit" in section(first, "findings")
    (tmp_path / "out/report.html").unlink()
    assert run(shlex.split(recipe(first))[1:])[0] == first
