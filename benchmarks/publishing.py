"""Twenty indicators from one survey: one plan, against twenty commands. Times are CPU seconds."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bayes_sae import datasets
from benchmarks.report import Row, duration
from benchmarks.waits import _python

_DATA = {
    "census": "schools.csv",
    "area": "county",
    "weights": "weight",
    "strata": "type",
    "fpc": "stratum_size",
    "aggregate": "region",
    "area_weights": "units",
    "seed": 1,
}
_RESPONSES = [
    *("api00", "api99", "ell", "met_target", "I(api00 - api99)"),
    *(f"I(api00 < {score})" for score in range(500, 801, 50)),
    *(f"I(api99 < {score})" for score in range(500, 751, 50)),
    *("I(ell > 10)", "I(ell > 30)"),
]


def _plan(formulas: list[str]) -> str:
    lines = ["[data]", 'file = "sample.csv"']
    lines += [f"{key} = {json.dumps(value)}" for key, value in _DATA.items()]
    for place, formula in enumerate(formulas):
        lines += ["[[indicator]]", f'name = "i{place}"', f'formula = "{formula}"']
    return "\n".join(lines)


def rows() -> Iterator[Row]:
    """The commands fit the same model by the same engine, and save the same details."""
    formulas = [f"{response} ~ meals" for response in _RESPONSES]
    with tempfile.TemporaryDirectory() as scratch:
        folder, census = Path(scratch), datasets.load("schools")
        census["region"] = census["county"].factorize()[0] % 6
        census.to_csv(folder / "schools.csv", index=False)
        datasets.load("schools_sample").to_csv(folder / "sample.csv", index=False)
        (folder / "plan.toml").write_text(_plan(formulas))
        keys = _DATA | {
            "census": folder / "schools.csv",
            "model": "survey-means",
            "engine": "exact",
        }
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in keys.items()]
        flags += [str(folder / "sample.csv"), f"--out={folder / 'one'}"]
        plan = [str(folder / "plan.toml"), f"--out={folder / 'release'}"]

        # The plan runs between the two halves, so that a slow spell falls on both sides.
        runs = [["compare", *flags, f"--formula={formula}"] for formula in formulas]
        runs.insert(len(runs) // 2, ["publish", *plan])
        seconds = [_python("-m", "comparisons", *words)[0] for words in runs]
    ours = seconds.pop(len(formulas) // 2)
    against, ratio = (
        f"20 of `compare --engine exact`: {duration(sum(seconds))}",
        ours / sum(seconds),
    )
    what = "`publish`, 20 indicators with regions"
    yield Row((what, duration(ours), against, f"{ratio:.2f}", "at most 0.25"), ratio <= 0.25)
