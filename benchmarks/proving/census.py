"""The unit-level models on real populations: how often their 95% intervals hold the truth.

Usage: python -m benchmarks.proving.census STUDY [--samples N] [--folder DIR] [--only CASE ...]

A poverty line is the population's 25th percentile. A score is the mean interval score of Gneiting
and Raftery (2007), over that of the study's first model by empirical Bayes; lower is better.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_sae
import frequentist
from bayes_sae.core.errors import InputError, collecting
from benchmarks.proving import populations
from benchmarks.proving.cases import CASES, Case

_BY_NAME = {case.name: case for case in CASES}
_TWO_STAGE = ("schools.api00.2stage", "earnings.income.2stage", "chem.score.2stage")
_SINGLE_STAGE = (
    "schools.api00 earnings.income chem.score vietnam.spending ames.price loans.income hsb.math "
    "agpop.acres92"
)
CONTINUOUS = tuple(_BY_NAME[name] for name in (*_SINGLE_STAGE.split(), *_TWO_STAGE))
SEVERAL = (
    replace(_BY_NAME["schools.api00"], formula="api00 ~ meals + ell + C(type)"),
    replace(_BY_NAME["ames.price"], formula="price ~ living + year + C(no_air)"),
    replace(_BY_NAME["agpop.acres92"], formula="acres92 ~ largef87 + farms82"),
    replace(_BY_NAME["cces.age"], formula="age ~ C(college) + C(bornagain) + C(trump)"),
)
BINARY = (_BY_NAME["earnings.low_pay.2stage"], _BY_NAME["chem.top_grade.2stage"])
_REPLICATES = 50
#: A fully sampled area's interval is a point, which rounding must not part from the truth.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Entry:
    """A model. It gets a cluster effect, if ``clustered``, wherever the population has clusters."""

    kind: Any
    options: dict[str, Any] = field(default_factory=dict)
    clustered: bool = False
    named: bool = True  # whether the census names the clusters
    sides: tuple[str, ...] = ("eb", "bayes")

    def build(self, case: Case, survey: bayes_sae.Survey, units: pd.DataFrame) -> Any:
        options = self.options | {"cluster": self.clustered and "psu" in units and "psu"}
        if self.kind is bayes_sae.PovertyModel:
            options["line"] = units[case.outcome].quantile(0.25)
        census = units if self.named else units.drop(columns="psu", errors="ignore")
        model = self.kind(case.formula, survey, area="area", census=census, **options)
        model.in_study = True
        return model


def _poverty(indicator: str, **options: Any) -> dict[str, Entry]:
    options |= {"indicator": indicator, "simulations": 40}
    return {
        "plain": Entry(bayes_sae.PovertyModel, options, sides=("eb",)),
        "flexible": Entry(bayes_sae.PovertyModel, options | {"flexible": True}, clustered=True),
    }


def _clusters(kind: Any) -> dict[str, Entry]:
    return {
        "plain": Entry(kind),
        "named": Entry(kind, clustered=True),
        "unnamed": Entry(kind, clustered=True, named=False),
    }


STUDIES = {
    **{
        name: (CONTINUOUS, _poverty(name, link="unit"))
        for name in ("head-count", "gap", "severity", "mean", "median", "gini")
    },
    "no-clusters": (
        CONTINUOUS[:3] + CONTINUOUS[-len(_TWO_STAGE) :],
        {"flexible": Entry(bayes_sae.PovertyModel, {"flexible": True, "link": "unit"})},
    ),
    "unlinked": (SEVERAL, _poverty("head-count")),
    "nested-error": (CONTINUOUS[-len(_TWO_STAGE) :], _clusters(bayes_sae.NestedError)),
    "logistic": (BINARY, _clusters(bayes_sae.LogisticMixed)),
}
_SIDES: dict[str, Callable[[Any, int], pd.DataFrame]] = {
    "eb": lambda model, seed: frequentist.fit(model, seed=seed).intervals(replicates=_REPLICATES),
    "bayes": lambda model, seed: bayes_sae.fit(model, "exact", seed=seed).intervals(),
}


def _truth(model: Any, values: pd.Series, areas: pd.Series) -> pd.Series:
    if not isinstance(model, bayes_sae.PovertyModel):
        return values.groupby(areas).mean()
    return values.groupby(areas).agg(
        lambda own: model.indicator.of(own.to_numpy(float)[None], np.ones(len(own)))[0]
    )


def _trials(
    case: Case, units: pd.DataFrame, entries: dict[str, Entry], samples: int
) -> Iterator[Any]:
    """Each model's coverage and score in each sample; NaN where it refused the sample."""
    units, truth = units.astype({case.outcome: float}).assign(unit=range(len(units))), None
    units["type"] = units.get("stratum", "")  # a sample's strata are recoded, so are no covariate
    for seed in range(samples):
        (survey,) = case.surveys(units, 1, seed)  # so that areas are dealt into strata afresh
        for name, entry in entries.items():
            try:
                with collecting(silent=True):
                    model = entry.build(case, survey, units)
                    found = {side: _SIDES[side](model, seed) for side in entry.sides}
            except InputError:
                yield from ((name, side, np.nan, np.nan) for side in entry.sides)
                continue
            truth = _truth(model, units[case.outcome], units["area"]) if truth is None else truth
            for side, ends in found.items():
                outside = np.maximum(ends["lower"] - truth, truth - ends["upper"]).clip(lower=0)
                score = (ends["upper"] - ends["lower"] + 40 * outside).mean()
                yield name, side, 100 * (outside <= _ROUNDING * truth.abs().max()).mean(), score


def run(case: Case, units: pd.DataFrame, entries: dict[str, Entry], samples: int) -> pd.DataFrame:
    """By model and side: coverage in %, its Monte Carlo error, the score, and samples refused."""
    trials = pd.DataFrame(
        _trials(case, units, entries, samples), columns=["model", "side", "held", "score"]
    )
    table = trials.groupby(["model", "side"], sort=False).agg(
        coverage=("held", "mean"),
        mcse=("held", "sem"),
        score=("score", "mean"),
        refused=("held", lambda held: held.isna().sum()),
    )
    return table.assign(score=table["score"] / table["score"].iloc[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--samples", type=int, default=50)
    parser.add_argument("--folder", type=Path, help="CSV files of populations that are not public")
    parser.add_argument("--only", nargs="+", default=[], metavar="CASE")
    given, tables = parser.parse_args(), {}
    cases, entries = STUDIES[given.study]
    for case in cases:
        units = populations.load(case.population, given.folder)
        if units is not None and case.name in (given.only or [case.name]):
            tables[case.name] = run(case, units, entries, given.samples)
            print(f"{case.name}: {case.formula}", tables[case.name].round(2), sep="\n", flush=True)
    summary = (
        pd.concat(tables)
        .groupby(["model", "side"], sort=False)
        .agg(
            coverage=("coverage", "mean"),
            worst=("coverage", "min"),
            score=("score", lambda scores: np.exp(np.log(scores).mean())),
        )
    )
    print(
        f"Over {len(tables)} cases, with {given.samples} samples each", summary.round(2), sep="\n"
    )


if __name__ == "__main__":
    main()
