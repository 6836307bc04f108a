"""From a plan's file, or a mapping, to each indicator's keys. Nothing in a plan is run."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayes_sae.core.errors import InputError, did_you_mean, listing
from bayes_sae.core.options import as_path, check_count
from comparisons.plans import keys
from comparisons.plans.keys import Key

_TABLES = ("data", "quality", "indicator")
_OF_THE_COMMAND = ("out", "workers", "scheduler", "previous")
_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
#: Where a key belongs, for one that is found elsewhere.
_HOMES = {
    **dict.fromkeys(keys.DATA, "under [data] or an [[indicator]]"),
    **dict.fromkeys(keys.QUALITY, "under [quality]"),
    "name": "under an [[indicator]]",
    **dict.fromkeys(keys.GENERAL, "at the top, before any [table]"),
    **dict.fromkeys(_OF_THE_COMMAND, "on the command line"),
}


@dataclass(frozen=True)
class Indicator:
    """Its own keys, and those that it inherits from the rest of the plan."""

    name: str
    title: str
    own: dict[str, Any]
    inherited: dict[str, Any]

    @property
    def values(self) -> dict[str, Any]:
        both = self.inherited | self.own
        return {name: value for name, value in both.items() if value is not None}


@dataclass(frozen=True)
class Plan:
    title: str
    seed: int
    notes: list[str]
    indicators: list[Indicator]
    #: What paths are relative to, and the plan's own file if it has one.
    folder: Path
    path: Path | None


def refuse(problems: list[str], what: str) -> None:
    """Raise one error that lists every problem, if there is any."""
    if problems := list(dict.fromkeys(problems)):
        raise InputError("\n".join([what, *problems]))


def _parse(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the plan {str(path)!r}: {error.strerror}.") from None
    try:
        text = content.decode(_MARKS.get(content[:2], "utf-8-sig"))
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError:
        raise InputError(f"The plan {str(path)!r} is not UTF-8 text. Save it as that.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The plan {str(path)!r} is not valid TOML: {error}. Text needs straight quotes, and "
            "a path with backslashes needs single ones."
        ) from None


def _read(table: Any, known: Mapping[str, Key], where: str, problems: list[str]) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        problems.append(f"{where} must be a table of keys.")
        return {}
    values = {}
    for name, value in table.items():
        try:
            if name in known:
                values[name] = known[name].read(value)
            elif name in _HOMES:
                raise InputError(f"{name!r} belongs {_HOMES[name]}.")
            else:
                near = [*known, *_TABLES] if known is keys.GENERAL else known
                raise InputError(f"There is no key {name!r}.{did_you_mean(name, near)}")
        except InputError as error:
            problems.append(f"{where}: {error}")
    return values


def read(source: Any) -> Plan:
    """Check every key of a plan, and report all that is wrong at once."""
    if not isinstance(source, str | os.PathLike | Mapping):
        raise InputError(f"A plan is a TOML file's path or a mapping, not {type(source).__name__}.")
    path = None if isinstance(source, Mapping) else as_path(source)
    plan, problems = source if path is None else _parse(path), list[str]()
    assert isinstance(plan, Mapping)
    top = {name: value for name, value in plan.items() if name not in _TABLES}
    general = _read(top, keys.GENERAL, "The top of the plan", problems)
    # Without a seed the plan still has one, so that a rerun gives the same figures.
    seed = check_count(general.get("seed") or 0, "seed", 0)
    shared = {"seed": seed, **_read(plan.get("data", {}), keys.DATA, "[data]", problems)}
    shared |= _read(plan.get("quality", {}), keys.QUALITY, "[quality]", problems)

    listed, indicators = plan.get("indicator"), []
    if not isinstance(listed, list | tuple) or not listed:
        problems.append("It needs an [[indicator]], in double brackets, with a name and a formula.")
        listed = []
    for place, table in enumerate(listed, 1):
        named = isinstance(table, Mapping) and str(table.get("name") or "").strip()
        where = f"Indicator {named!r}" if named else f"Indicator {place}"
        own = _read(table, keys.LABELS | keys.DATA | keys.QUALITY, where, problems)
        if not named:
            problems.append(f"{where} needs a name.")
        name = own.pop("name", None) or where
        indicators.append(Indicator(name, own.pop("title", None) or name, own, shared))
    names = [item.name for item in indicators]
    if repeated := dict.fromkeys(name for name in names if names.count(name) > 1):
        problems.append(
            f"Several indicators are called {listing(repeated)}. Give each its own name."
        )
    refuse(problems, "The plan cannot be used.")
    title, folder = general.get("title") or "Small area estimates", path.parent if path else Path()
    return Plan(title, shared["seed"] or 0, general.get("notes") or [], indicators, folder, path)
