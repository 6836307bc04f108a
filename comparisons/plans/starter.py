"""A first plan for a file. Its columns' roles are guessed, and marked as guesses."""

import json
import re
import textwrap
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from comparisons.cli.reading import FileFlags, Reader
from comparisons.plans import keys

_PLACES = "area|county|district|municip|commune|tract|domain|province|region|state|fips|geoid"
#: The names that a column in each role tends to have.
_ROLES = {
    "weights": r"(\w*_|sampling|survey|final|person|hh|p)?(weights?|wts?|wgtp?)(_\w*)?|w|pw",
    "fpc": r"fpc|strat\w*_(size|count|n)",
    "strata": r"\w*strat(a|um)\w*",
    "psu": r"\w*psu\w*|cluster(_?id)?",
    "time": r"year|time|period|quarter|wave",
    "cv": r"(\w+_)?cv|coef\w*_var\w*",
    "se": r"(\w+_)?(se|std_?err(or)?|standard_?error)",
    "variance": r"(\w+_)?(variance|var|vardir)|d",
    "margin": r"(\w+_)?(moe|margin)",
    "exposure": r"exposure|expected",
    "trials": r"trials",
    "area_weights": r"pop(ulation)?(_?size)?",
}
_DESIGN = ("weights", "strata", "psu", "fpc")
_ERRORS = ("se", "variance", "margin", "exposure", "trials")
_MOST_INDICATORS, _MOST_NAMES = 20, 60
_ADVICE = {
    "area": "the areas' labels",
    "weights": "sampling weights, if each row is a sampled unit",
    "strata": "the survey's strata",
    "psu": "the survey's clusters",
    "census": "one row a unit: it gives covariates, and unsampled areas",
    "aggregate": "higher levels; the whole is always one",
    "area_weights": "each area's population, if no census gives it",
    "benchmark": "make the areas add up to the survey's own figures",
    "outlines": "polygons, for a map",
}
_SAMPLES = {"census": "census.csv", "aggregate": ["region"], "benchmark": "direct"}


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _line(name: str, value: Any, remark: str, *, active: bool = True) -> str:
    setting = f"{'' if active else '# '}{name} = {_toml(value)}"
    return f"{setting:<32}  # {remark}" if remark else setting


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


def _term(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _roles(table: pd.DataFrame) -> dict[str, list[str]]:
    """The columns that each role's names fit. A column takes the first role that fits it."""
    found: dict[str, list[str]] = {}
    for name in table.columns:
        plain = re.sub(r"\W+", "_", name.strip().lower())
        role = next((role for role, names in _ROLES.items() if re.fullmatch(names, plain)), None)
        found.setdefault(role or ("area" if re.search(_PLACES, plain) else ""), []).append(name)
    if "area" not in found:
        words = [name for name in found.get("", ()) if table[name].dtype.kind not in "biuf"]
        found["area"] = words[:1]
    if "fpc" in found and "strata" not in found:
        # A stratum's population is counted in each of its records.
        sizes = table[found["fpc"][0]]
        found["strata"] = [
            name
            for name in (*found.get("", ()), *found["area"])
            if 1
            < sizes.nunique()
            == table[name].nunique()
            == sizes.groupby(table[name]).nunique().sum()
        ]
    # The finest level comes first, unless its areas would have too few records to model.
    records = 4 if "weights" in found else 1
    counts = table[found["area"]].nunique()
    found["area"].sort(key=lambda name: (counts[name] * records > len(table), -counts[name]))
    return found


def _indicators(table: pd.DataFrame, roles: dict[str, list[str]]) -> Iterator[list[str]]:
    others = [name for name in roles.get("", ()) if name not in roles.get("strata", ())]
    numbers = [name for name in others if table[name].dtype.kind in "biuf"]
    errors = [(role, name) for role in _ERRORS for name in roles.get(role, ())]
    if "weights" in roles or not errors:
        serial = [n for n in numbers if table[n].dtype.kind in "iu" and table[n].is_unique]
        pairs: list[Any] = [(name, None) for name in numbers if name not in serial]
    else:
        pairs = [(_response(table, numbers, error[1]), error) for error in errors if numbers]
    for name, error in list(dict(pairs[::-1]).items())[::-1][:_MOST_INDICATORS] or [("y", None)]:
        lines = ["", "[[indicator]]", _line("name", name, "")]
        lines.append(_line("formula", f"{_term(name)} ~ 1", "put covariates in place of the 1"))
        if error is not None:
            lines.append(_line(error[0], error[1], "a guess: check it"))
        elif "weights" not in roles:
            lines.append(_line("se", "", "its standard errors, in a table of areas", active=False))
        yield lines


def _response(table: pd.DataFrame, numbers: list[str], error: str) -> str:
    """The column whose name starts the error's, or else the nearest one before it."""
    named = [name for name in numbers if error.lower().startswith(name.lower())]
    before = [
        name for name in numbers if table.columns.get_loc(name) < table.columns.get_loc(error)
    ]
    return max(named, key=len) if named else (before or numbers[:1])[-1]


def _other_keys(shown: set[str]) -> Iterator[str]:
    others = [key for key in keys.DATA.values() if key.name not in shown and key.group]
    order = list(dict.fromkeys(key.group for key in others))
    others.sort(key=lambda key: order.index(key.group))
    for group, members in groupby(others, key=lambda key: key.group):
        yield from _comment(f"{group}: {', '.join(key.name for key in members)}")


def starter(path: str, flags: FileFlags) -> str:
    table = Reader(flags, [path], None).read(path, main=True).rename(columns=str)
    roles = _roles(table)
    guessed = [*_DESIGN, "time"] if "weights" in roles else ["time", "area_weights"]
    guesses = {role: roles[role][0] for role in ("area", *guessed) if roles.get(role)}
    given = {name: value for name, value in vars(flags).items() if value not in (None, [])}
    names = ", ".join(map(_toml, table.columns[:_MOST_NAMES])) + ", ..." * (
        table.shape[1] > _MOST_NAMES
    )
    lines = [
        *_comment("Check each guess, then run: bayes-sae publish THIS-FILE --out release"),
        *_comment(f"The file has {len(table):,} rows, and the columns {names}."),
        "",
        _line("title", Path(path).stem, ""),
        _line("seed", 1, ""),
        "",
        "[data]",
        _line("file", path, "paths are relative to this plan"),
        *(_line(name, value, "") for name, value in given.items()),
        *(_line(name, column, "a guess: check it") for name, column in guesses.items()),
        *(
            _line(name, _SAMPLES.get(name, ""), advice, active=False)
            for name, advice in _ADVICE.items()
            if name not in guesses
        ),
        "",
        "[quality]",
        _line("caution_cv", 0.2, "above this CV, an estimate is flagged"),
        _line("suppress_cv", 0.3, "above this CV, it is not shown"),
        _line("least_sample", 3, "below this, the direct estimate is withheld"),
        *(line for indicator in _indicators(table, roles) for line in indicator),
        "",
        *_comment(
            "An indicator may have a title. It and [data] also take these keys, most of which "
            "'bayes-sae compare --help' explains."
        ),
        *_other_keys({*guesses, *given, *_ADVICE, "formula", "seed"}),
    ]
    return "\n".join(lines) + "\n"
