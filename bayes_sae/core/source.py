"""Python source text, for the code that repeats a result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

#: What stands for the condition of a subgroup that was given record by record.
PICKED = "<picked records>"
_WIDTH = 80


def literal(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        value = value.to_numpy().tolist()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{literal(key)}: {literal(item)}' for key, item in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value)


def keywords(settings: Mapping[str, Any]) -> list[str]:
    """Those settings that are not empty."""
    given = {name: literal(value) for name, value in settings.items()}
    return [f"{name}={text}" for name, text in given.items() if text not in ("None", "[]", "{}")]


def call(start: str, arguments: list[str]) -> str:
    line = f"{start}({', '.join(arguments)})"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{start}(", *(f"    {argument}," for argument in arguments), ")"])


def construction(
    constructor: str,
    formula: str,
    settings: Mapping[str, Any],
    tables: Sequence[str],
    design: Mapping[str, Any] | None = None,
) -> str:
    """The lines that build ``model`` from the user's ``data`` and other ``tables``.

    ``design`` has the keywords that make ``data`` a survey.
    """
    arguments = [repr(formula), "data", *keywords(settings), *(f"{name}={name}" for name in tables)]
    comment = f"# Your own table{'s' * bool(tables)}: {' and '.join(['data', *tables])}."
    design = dict(design or {})
    subset = design.pop("subset", None)
    survey = [call("data = bayes_sae.Survey", ["data", *keywords(design)])] if design else []
    if subset:
        condition = "your_own_condition" if PICKED in subset else repr(subset)
        survey.append(f"data = data.subset({condition})")
    return "\n".join([comment, *survey, call(f"model = {constructor}", arguments)])
