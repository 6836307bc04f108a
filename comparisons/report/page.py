"""Gather what the page shows of each kind of result, and fill in the template."""

from typing import Any

import numpy as np

from bayes_sae.bayes.posterior import describe_accuracy
from bayes_sae.core.display import number
from bayes_sae.core.errors import label_text
from comparisons.report import (
    code,
    exhibits,
    figures,
    further,
    methods,
    tables,
    templates,
    verdicts,
)
from comparisons.report.tables import Table, numbers, percents, texts
from comparisons.report.verdicts import PUBLISHABLE

#: The most areas that the table lists, which keeps any report to a few megabytes.
MOST_ROWS = 5_000


def _area_table(result: Any) -> dict[str, Any]:
    everything = result.table
    variation = tables.variation(everything)
    rows, remarks = np.arange(len(everything)), []
    if len(rows) > MOST_ROWS:
        worst = variation.iloc[:, 1:].max(axis=1).fillna(np.inf).to_numpy()
        rows = np.sort(np.argsort(-worst, kind="stable")[:MOST_ROWS])
        over = (variation > PUBLISHABLE).sum()
        counts = ", ".join(f"{name} {count:,}" for name, count in over.items())
        remarks.append(
            f"The table lists the {MOST_ROWS:,} of {len(everything):,} areas with the largest CV; "
            "areas.csv has them all. Among all areas, the numbers with a CV above "
            f"{PUBLISHABLE}% are: {counts}."
        )
    if everything["eb_estimate"].min() <= 0:
        remarks.append(
            "Some estimates are 0 or negative. A CV is taken over the size of the estimate, and "
            "says little where the scale has no natural zero."
        )
    listed = everything.iloc[rows]
    table = tables.areas(listed, result.record["model"]["target_name"])
    # The threshold is applied to these, not to the rounded cells.
    exact = {
        index: [
            f"{value:.7g}".replace("inf", "Infinity")
            for value in variation[column.group].iloc[rows]
        ]
        for index, column in enumerate(table.columns)
        if column.header.startswith("CV")
    }
    return {
        "table": table,
        "exact": exact,
        "sampled": listed["sampled"].tolist(),
        "remarks": remarks,
        "threshold": PUBLISHABLE,
    }


def _diagnostics(diagnostics: dict[str, Any]) -> Table | None:
    if diagnostics["engine"] == "exact":
        return None
    columns = [
        numbers(header, [diagnostics[key]], form)
        for key, header, form in (
            ("chains", "Chains", "d"),
            ("draws", "Draws a chain", ",d"),
            ("r_hat", "Largest R-hat", ".3f"),
            ("ess_bulk", "Smallest bulk ESS", ",.0f"),
            ("ess_tail", "Smallest tail ESS", ",.0f"),
            ("divergences", "Divergences", ",d"),
        )
    ]
    return Table("The chains", columns)


def _opening(result: Any) -> list[str]:
    """The findings in four lines at most. One more counts the warnings."""
    estimates, lines = result.table["hb_estimate"].dropna(), []
    if len(estimates):
        low, high = (
            f"{number(estimates.at[label])} in {label_text(label)}"
            for label in (estimates.idxmin(), estimates.idxmax())
        )
        lines.append(
            f"The estimates of {result.record['model']['target_name']} run from {low} to {high}, "
            f"with a median of {number(estimates.median())}."
        )
    if "tails" in result.record["settings"].get("departures", {}):
        lines.append(result.findings()[0])
    verdict = () if result.study is None else result.study.headline()
    return [*lines, *filter(None, [verdicts.headline(result.table)]), *verdict[:1]]


def _comparison(result: Any) -> dict[str, Any]:
    record, checks, study = result.record, result.checks, result.study
    model, diagnostics = record["model"], record["posterior"]["diagnostics"]
    agreement, _ = verdicts.engine_check(checks, len(result.table))
    tests = checks.get("predictive_tests")
    if tests is not None:
        tests = Table(
            f"The share of {tests['replicates'].iloc[0]:,} simulated data sets whose residuals "
            "exceed the observed ones in each respect. A share near 0 or 1 is a misfit.",
            [
                numbers(name.capitalize(), [share], ".3f")
                for name, share in zip(tests["statistic"], tests["p_value"], strict=True)
            ],
        )
    setting = [
        model["size"],
        *model["notes"],
        f"Prior: {record['posterior']['prior_description']}.",
    ]
    if record["posterior"]["prior"] == "matching":
        setting.append(
            "The parameters' posterior is shown under the uniform prior, which each area reweights."
        )
    return {
        "title": record.get("title") or f"Small area estimates of {model['target_name']}",
        "subtitle": f"{model['title']} model, fitted by empirical Bayes and by full Bayes",
        "formula": model["formula"],
        "findings": result.findings(),
        "verdict": () if study is None else study.headline(),
        "advice": None if study is None else study.recommendation()[-1],
        "setting": [" ".join(setting)],
        "comparison": {
            "opening": _opening(result),
            "errors": figures.draw(result, figures.ERRORS),
            "estimates": figures.draw(result, figures.estimates(result)),
            "checks": figures.draw(result, figures.CHECKS + exhibits.figures(checks)),
            "exhibits": exhibits.tables(checks),
            "sampler": []
            if diagnostics["engine"] == "exact"
            else figures.draw(result, figures.SAMPLER),
            "areas": _area_table(result),
            "further": further.section(result),
            "parameters": tables.parameters(record),
            "tests": tests,
            "exact": diagnostics["engine"] == "exact",
            "accuracy": f"{describe_accuracy(diagnostics)} {agreement}",
            "diagnostics": _diagnostics(diagnostics),
        },
        "study": None if study is None else _study_section(study, study.setting()[:1]),
        "methods": [
            methods.of_comparison(record),
            *([] if study is None else [methods.of_study(study.record)]),
        ],
    }


def _study_section(study: Any, setting: list[str]) -> dict[str, Any]:
    fits = study.fits.reset_index()
    shares = {"At the boundary": "boundary", "Negative MSE": "negative", "Not fitted": "failure"}
    columns = [
        texts("Measure", fits["measure"]),
        numbers("Data sets scored", fits["replicates"], ",d"),
    ]
    columns += [percents(header, fits, f"{key}_share") for header, key in shares.items()]
    found = [
        tables.calibration(study.groups, "group", study.record["settings"]["level"]),
        Table("What happened in the fits", columns),
    ]
    if (sums := study.combinations) is not None:
        found.insert(1, tables.calibration(sums, "combination", study.record["settings"]["level"]))
    if (audit := study.audit) is not None:
        columns = [
            numbers("Data set", audit["replicate"], "d"),
            texts("Measure", audit["measure"]),
            numbers("Largest gap (%)", 100 * audit["largest_gap"], ".2f"),
            numbers("Largest Monte Carlo error (%)", 100 * audit["largest_relative_mcse"], ".2f"),
            numbers("Divergences", audit["divergences"], "d"),
        ]
        found.append(Table("The sampler's posterior variances against the exact engine's", columns))
    return {
        "setting": setting,
        "scores": tables.scores(study),
        "answers": tables.answers(study.record["verdict"]),
        "verdicts": study.recommendation()[-2::-1],
        "figures": figures.draw(study, figures.study_plots(study)),
        "tables": found,
    }


def _study(study: Any) -> dict[str, Any]:
    model = study.record["model"]
    return {
        "title": f"Which error to publish for {model['target_name']}",
        "subtitle": f"A simulation study of a {model['title']} model",
        "formula": model["formula"],
        "verdict": study.headline(),
        "advice": study.recommendation()[-1],
        "findings": [],
        "setting": [" ".join(study.setting())],
        "study": _study_section(study, []),
        "methods": [methods.of_study(study.record)],
    }


def _reproduction(result: Any) -> dict[str, Any]:
    return {
        "title": result.record["title"],
        "subtitle": "The published figures beside those computed here",
        "findings": result.record["findings"],
        "setting": result.record["setting"],
        "paper": {
            "figures": figures.draw(result, figures.paper_plots(result)),
            "tables": tables.reproduced(result.table),
        },
    }


_KINDS = {"comparison": _comparison, "study": _study, "reproduction": _reproduction}


def render(result: Any) -> str:
    record = result.record
    parts: dict[str, Any] = dict.fromkeys(
        ["formula", "verdict", "advice", "comparison", "study", "paper"]
    )
    parts |= {"warnings": verdicts.warnings(result), "methods": [], **_KINDS[result.kind](result)}
    return templates.fill(
        __package__,
        "report",
        **parts,
        references=methods.references(parts["methods"], record.get("model")),
        code=record["command"] or code.python(result),
        seed=record["seed"],
        versions=", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    )
