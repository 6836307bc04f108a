"""Results as tables of formatted text, shared by the page and by LaTeX."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.display import number, printable
from bayes_sae.core.errors import label_text
from comparisons.storage.records import ComparisonRecord, VerdictRecord

MISSING = "–"


@dataclass(frozen=True)
class Column:
    header: str
    cells: list[str]
    numeric: bool = True
    #: The heading over this column and its neighbours that share it.
    group: str = ""


@dataclass(frozen=True)
class Table:
    caption: str
    columns: list[Column]
    notes: tuple[str, ...] = ()

    def rows(self) -> Iterator[tuple[str, ...]]:
        return zip(*(column.cells for column in self.columns), strict=True)

    def groups(self) -> list[tuple[str, int]]:
        """Each upper heading and the number of columns that it spans; empty if there are none."""
        spans: list[tuple[str, int]] = []
        for column in self.columns:
            width = spans.pop()[1] if spans and spans[-1][0] == column.group else 0
            spans.append((column.group, width + 1))
        return spans if any(name for name, _ in spans) else []


def texts(header: str, values: Iterable[Any]) -> Column:
    return Column(header, ["" if value != value else printable(value) for value in values], False)


def _cell(value: float, form: str) -> str:
    if np.isnan(value):
        return MISSING
    if np.isinf(value):
        return "∞" if value > 0 else "−∞"
    if form:
        text = f"{value:{form}}"
    else:
        text = number(value) if abs(value) >= 999.95 else f"{value:#.4g}" if value else "0"
    return text.replace("-", "−", 1) if text.startswith("-") else text


def numbers(header: str, values: Iterable[float], form: str = "", group: str = "") -> Column:
    """Four significant digits, unless a format is given."""
    return Column(header, [_cell(value, form) for value in values], group=group)


def percents(header: str, table: pd.DataFrame, name: str, sign: str = "") -> Column:
    """A share in percent, with its Monte Carlo error."""
    cells = [
        _cell(100 * value, f"{sign}.1f") + (f" ± {100 * error:.1f}" if np.isfinite(error) else "")
        for value, error in zip(table[name], table[f"{name}_mcse"], strict=True)
    ]
    return Column(f"{header} (%)", cells)


def of_frame(caption: str, frame: pd.DataFrame) -> Table:
    """Each column under its own name, as numbers or as text."""
    forms = {"f": "", "i": ",d"}
    return Table(
        caption,
        [
            numbers(str(name), values, forms[values.dtype.kind])
            if values.dtype.kind in forms
            else texts(str(name), values)
            for name, values in frame.items()
        ],
    )


def _labels(table: pd.DataFrame, key: str) -> list[Column]:
    """The columns from ``key`` up to the measure."""
    return [texts(name.capitalize(), table[name]) for name in table.loc[:, key:"measure"]]


def variation(table: pd.DataFrame) -> pd.DataFrame:
    """The coefficients of variation, in percent, of a comparison's three estimates."""
    pairs = {
        "Direct": ("direct", "direct_variance"),
        "Empirical Bayes": ("eb_estimate", "mse"),
        "Full Bayes": ("hb_estimate", "posterior_variance"),
    }
    return pd.DataFrame(
        {
            name: 100 * np.sqrt(table[error]) / table[estimate].abs()
            for name, (estimate, error) in pairs.items()
        }
    )


def areas(table: pd.DataFrame, target: str) -> Table:
    """A comparison's areas, with each error as a standard error."""
    cv, eb, hb = variation(table), "Empirical Bayes", "Full Bayes"
    columns = [
        texts("Area", map(label_text, table.index)),
        numbers("Estimate", table["direct"], group="Direct"),
        numbers("CV (%)", cv["Direct"], ".1f", "Direct"),
        numbers("Estimate", table["eb_estimate"], group=eb),
        numbers("RMSE", np.sqrt(table["mse"]), group=eb),
        numbers("Cond. RMSE", np.sqrt(table["conditional_mse"]), group=eb),
        numbers("CV (%)", cv[eb], ".1f", eb),
        numbers("Estimate", table["hb_estimate"], group=hb),
        numbers("SD", np.sqrt(table["posterior_variance"]), group=hb),
        numbers("CV (%)", cv[hb], ".1f", hb),
        numbers("Variance ratio", table["variance_ratio"], ".3f"),
    ]
    return Table(f"Estimates of {printable(target)} by area", columns)


def calibration(table: pd.DataFrame, key: str, level: float | None) -> Table:
    """A study's statistics for each ``"area"`` or ``"group"``."""
    columns = [
        *_labels(table, key),
        numbers("True MSE", table["true_mse"]),
        percents("Relative bias", table, "relative_bias", "+"),
        numbers("CV (%)", 100 * table["cv"], ".1f"),
    ]
    if level is not None:
        columns += [percents("Coverage", table, "coverage"), numbers("Length", table["length"])]
    return Table(f"Stated against true error by {key}, with Monte Carlo errors", columns)


def answers(verdict: VerdictRecord | None) -> list[Table]:
    """The verdict's rankings of the estimates and of the intervals."""
    if verdict is None:
        return []
    accuracy, intervals = verdict["accuracy"], verdict["intervals"].dropna(subset="coverage")
    estimates = [
        texts("Measure", accuracy.index),
        percents("MSE over the best's", accuracy, "mse_ratio"),
        percents("Over the direct estimator's", accuracy, "direct_ratio"),
    ]
    bounds = [
        texts("Measure", intervals.index),
        texts("Covers", np.where(intervals["covers"], "yes", "no")),
        percents("Coverage", intervals, "coverage"),
        numbers("Worst group (%)", 100 * intervals["worst_coverage"], ".1f"),
        percents("Worst area", intervals, "worst_area_coverage"),
        texts("Which", intervals["worst_area"]),
        numbers("Length over the direct one's", intervals["direct_ratio"], ".2f"),
    ]
    if "interval_score" in intervals:  # format 2 had none
        bounds.append(numbers("Interval score", intervals["interval_score"], ".4g"))
    found = [Table("Which estimate is nearest the truth", estimates)]
    return found + [Table("Which interval covers", bounds)] * (not intervals.empty)


def scores(study: Any) -> Table:
    """One row per measure: its range over the groups of areas, and over any sweep."""
    both = pd.concat([study.groups, study.sweep])
    by_measure, bias = both.groupby("measure", sort=False), "Relative bias (%)"
    ends = {"From": "min", "To": "max"}
    columns = [texts("Measure", both["measure"].unique())]
    columns += [
        numbers(header, 100 * by_measure["relative_bias"].agg(end), "+.1f", bias)
        for header, end in ends.items()
    ]
    if (level := study.record["settings"]["level"]) is not None:
        group = f"Coverage (aim {100 * level:g}%)"
        columns += [
            numbers(header, 100 * by_measure["coverage"].agg(end), ".1f", group)
            for header, end in ends.items()
        ]
    columns.append(numbers("Mean CV (%)", 100 * by_measure["cv"].mean(), ".1f"))
    over = "groups of areas" if study.sweep is None else "groups of areas and the truths tried"
    return Table(f"Each measure's range over the {over}", columns)


def reproduced(table: pd.DataFrame) -> list[Table]:
    """One table for each of the paper's. What all its rows share moves to the caption."""
    found = []
    for name, rows in table.groupby("table", sort=False):
        keys = ["quantity", "design", "group", "estimator"]
        shared = [key for key in keys if len(rows) > 1 and rows[key].nunique() == 1]
        about = "; ".join(filter(None, (rows[key].iloc[0] for key in shared)))
        marks = {
            note: f"[{index}]" for index, note in enumerate(filter(None, rows["note"].unique()), 1)
        }
        columns = [
            *(
                texts(key.capitalize(), rows[key])
                for key in ("design", "group", "estimator", "quantity")
                if key not in shared
            ),
            numbers("Published", rows["published"], ".6g"),
            numbers("Computed", rows["computed"]),
            numbers("Monte Carlo error", rows["mcse"].where(rows["mcse"] > 0), ".2g"),
            texts("Note", rows["note"].map(marks)),
        ]
        used = [column for column in columns if set(column.cells) - {"", MISSING}]
        notes = tuple(f"{mark} {note}" for note, mark in marks.items())
        found.append(Table(printable(f"{name}: {about}" if about else name), used, notes))
    return found


def _estimates(table: pd.DataFrame) -> list[Column]:
    columns = [
        texts(name.capitalize(), table[name]) for name in table.loc[:, :"eb_estimate"].columns[:-1]
    ]
    sides = {
        "Empirical Bayes": ("eb", "RMSE", "mse"),
        "Full Bayes": ("hb", "SD", "posterior_variance"),
    }
    for group, (side, error, variance) in sides.items():
        named = {"Estimate": table[f"{side}_estimate"], error: np.sqrt(table[variance])}
        named |= {"From": table[f"{side}_lower"], "To": table[f"{side}_upper"]}
        columns += [numbers(header, values, group=group) for header, values in named.items()]
    return [*columns, numbers("Variance ratio", table["variance_ratio"], ".3f")]


def further(result: Any) -> list[Table]:
    """A comparison's aggregates, benchmarked estimates and rival models."""
    found, saved = [], result.tables()
    for name, text in result.record["further"].items():
        table = saved[name]
        if name == "models":
            found.append(of_frame(text, table))
        elif name != "ranks":
            found.append(Table(text, _estimates(table)))
    return found


def parameters(record: ComparisonRecord) -> Table:
    fit, posterior = record["frequentist"], record["posterior"]["parameters"]
    estimates = dict(fit["coefficients"]["estimate"])
    for name, value in fit["parameters"].items():
        if isinstance(value, pd.DataFrame):
            pairs = [(row, column) for row in value.index for column in value.columns]
            entries = {f"{name}[{row}, {column}]": value.at[row, column] for row, column in pairs}
            estimates |= {
                key: item
                for key, item in entries.items()
                if key in posterior.index or posterior.empty
            }
        else:
            estimates[name] = value
    names, eb = list(estimates), "Empirical Bayes"
    columns = [
        texts("Parameter", names),
        numbers("Estimate", estimates.values(), group=eb),
        numbers("Standard error", fit["coefficients"]["standard_error"].reindex(names), group=eb),
    ]
    if not posterior.empty:
        level = f"{100 * record['settings']['level']:g}%"
        headers = {"median": "Median", "lower": f"{level} from", "upper": "to"}
        columns += [
            numbers(header, posterior[key].reindex(names), group="Full Bayes")
            for key, header in headers.items()
        ]
    return Table("Parameters", columns)
