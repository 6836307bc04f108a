"""Every method for a survey's means and shares, on each case."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import bayes_sae
import frequentist
from bayes_sae.core.errors import collecting
from benchmarks.proving.cases import TUNING, Case
from comparisons.comparison import cross_check

#: Scores and errors are given over this method's.
BASELINE = "FayHerriot, full Bayes"
#: The lower levels are tried on one sample in this many.
_LOWER_LEVELS, _STRIDE = (0.8, 0.9), 4
#: A case fails if the baseline covers less than this.
_FAILING = 0.93


@dataclass(frozen=True)
class Population:
    case: Case
    units: pd.DataFrame

    @cached_property
    def areas(self) -> pd.DataFrame:
        """Each area's means and its ``size``."""
        grouped = self.units.drop(columns="stratum", errors="ignore").groupby("area")
        return grouped.mean(numeric_only=True).assign(size=grouped.size())

    @cached_property
    def share(self) -> bool:
        return bool(self.units[self.case.outcome].isin([0, 1]).all())

    def model(self, kind: Any, survey: bayes_sae.Survey, **keywords: Any) -> bayes_sae.Model:
        tables = {"population": self.areas.reset_index(), "population_size": "size"}
        if kind is bayes_sae.LogisticMixed:
            tables = {"census": self.units}
        elif kind is bayes_sae.BinomialBeta:
            del tables["population_size"]
        return kind(self.case.formula, survey, area="area", **tables, **keywords)


#: Each model, and whether it suits a share (True), any other outcome (False) or both (None).
MODELS: dict[str, bool | None] = {
    "FayHerriot": None,
    "SurveyMeans": None,
    "BinomialBeta": True,
    "NestedError": False,
    "LogisticMixed": True,
}
Intervals = Callable[[float], pd.DataFrame]


def _sides(name: str, model: bayes_sae.Model) -> Iterator[tuple[str, Any, Intervals]]:
    fit, posterior = frequentist.fit(model, seed=0), bayes_sae.fit(model, "exact", seed=0)
    yield f"{name}, empirical Bayes", fit, lambda level: fit.intervals(level, replicates=100)
    yield f"{name}, full Bayes", posterior, posterior.intervals
    if name == "FayHerriot":
        yield f"{name}, FAB", fit, lambda level: fit.intervals(level, "fab")


def _outside(ends: pd.DataFrame, truth: pd.Series) -> pd.Series:
    """How far the truth lies outside each interval, beyond rounding; NaN where there is none."""
    gaps = np.maximum(ends["lower"] - truth, truth - ends["upper"])
    return gaps.mask(gaps < 1e-9 * truth.abs().mean(), 0)


def _score(side: Any, intervals: Intervals, truth: pd.Series, lower_levels: bool) -> dict[str, Any]:
    ends, missed = intervals(0.95), pd.Series(~side.model.sampled, side.model.areas)
    outside = _outside(ends, truth)
    row = {
        "ends": ends,
        "coverage": (outside.dropna() == 0).mean(),
        "missed": (missed & outside.notna()).sum(),
        "missed_covered": (missed & (outside == 0)).sum(),
        "score": (ends["upper"] - ends["lower"] + 40 * outside).mean(),
        "mse": ((side.estimates - truth) ** 2).mean(),
    }
    for level in _LOWER_LEVELS * lower_levels:
        row[f"coverage {level:.0%}"] = (_outside(intervals(level), truth).dropna() == 0).mean()
    return row


def run(case: Case, units: pd.DataFrame, samples: int, models: Iterable[str]) -> pd.DataFrame:
    """One row for each sample and method. A sample that a model refuses has no figures."""
    population, rows = Population(case, units), []
    suited = [name for name in models if MODELS[name] in (None, population.share)]
    truth = population.areas[case.outcome]
    for number, survey in enumerate(case.surveys(units, samples)):
        found, sides = {}, {}
        with collecting(silent=True):
            for name in suited:
                try:
                    model = population.model(getattr(bayes_sae, name), survey)
                    for method, sides[method], intervals in _sides(name, model):
                        found[method] = _score(
                            sides[method], intervals, truth, not number % _STRIDE
                        )
                except bayes_sae.InputError:
                    found[f"{name}, full Bayes"] = {}
            if (judge := sides.get("SurveyMeans, full Bayes")) and found.get(BASELINE):
                chance = cross_check.probability(judge, found[BASELINE]["ends"])
                found[BASELINE]["alarm"] = float(cross_check.too_low(chance, 0.95))
        rows += [{"case": case.name, "method": key, **row, "ends": 0} for key, row in found.items()]
    return pd.DataFrame(rows).drop(columns="ends")


def by_case(rows: pd.DataFrame) -> pd.DataFrame:
    """Each method's figures in each case. Scores and root MSEs are over the baseline's."""
    grouped = rows.groupby(["method", "case"], sort=False)
    table = grouped.mean().assign(mcse=grouped["coverage"].sem(), samples=grouped["score"].count())
    table["unsampled"] = table["missed_covered"] / table["missed"]
    baseline = table.loc[BASELINE].reindex(table.index.get_level_values("case"))
    table["score"] /= baseline["score"].to_numpy()
    table["root_mse"] = np.sqrt(table["mse"] / baseline["mse"].to_numpy())
    return table.drop(columns=["missed", "missed_covered", "mse"])


def summarise(cases: pd.DataFrame) -> pd.DataFrame:
    """Each method over all cases, and then over those that chose no constant."""
    names = cases.index.get_level_values("case")
    untouched = cases[~names.str.partition(".").get_level_values(0).isin(TUNING)]
    parts = {}
    for label, part in {"all": cases, "untouched": untouched}.items():
        grouped = part.groupby("method", sort=False)
        parts[label] = pd.DataFrame(
            {
                "cases": grouped.size(),
                "coverage": 100 * grouped["coverage"].mean(),
                "worst case": 100 * grouped["coverage"].min(),
                "unsampled": 100 * grouped["unsampled"].mean(),
                **{
                    f"at {key[9:]}": 100 * grouped[key].mean()
                    for key in part.filter(like="coverage ")
                },
                "score": np.exp(np.log(part["score"]).groupby("method").mean()),
                "root MSE": grouped["root_mse"].mean(),
            }
        ).loc[grouped.size().index]
    return pd.concat(parts, names=["populations"])


def alarms(cases: pd.DataFrame) -> pd.Series:
    """The share of samples that the cross-check flags, in cases that fail and in the others."""
    own = cases.loc[BASELINE]
    return own.groupby(np.where(own["coverage"] < _FAILING, "failing", "other"))["alarm"].mean()
