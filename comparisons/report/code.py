"""Python code that repeats a result, built from its record."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.models import MODELS

_WIDTH = 80


def _literal(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        value = value.to_numpy().tolist()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return (
            f"{{{', '.join(f'{_literal(key)}: {_literal(item)}' for key, item in value.items())}}}"
        )
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value)


def _keywords(settings: Mapping[str, Any]) -> list[str]:
    """Those settings that are not empty."""
    given = {name: _literal(value) for name, value in settings.items()}
    return [f"{name}={text}" for name, text in given.items() if text not in ("None", "[]", "{}")]


def _call(start: str, arguments: list[str]) -> str:
    line = f"{start}({', '.join(arguments)})"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{start}(", *(f"    {argument}," for argument in arguments), ")"])


def _model(model: Mapping[str, Any]) -> list[str]:
    settings = {
        name: value
        for name, value in model["settings"].items()
        if (name, value) != ("enumerated", False)
    }
    # A record holds no tables. A unit-level model's notes say which one gave the targets.
    target = " ".join(model["notes"]) if "population_size" in settings else ""
    tables = [name for name in ("population", "census") if f"the {name} table" in target]
    arguments = [
        repr(model["formula"]),
        "data",
        *_keywords(settings),
        *(f"{name}={name}" for name in tables),
    ]
    names = " and ".join(["data", *tables])
    return [
        f"# Your own table{'s' * bool(tables)}: {names}.",
        _call(f"model = bayes_sae.{MODELS[model['kind']]}", arguments),
    ]


def _comparison(record: Mapping[str, Any]) -> list[str]:
    settings = dict(record["settings"], seed=record["seed"])
    settings |= settings.pop("sampler")
    arguments, lines = ["model"], []
    if settings["engine"] == "user":
        del settings["prior"]
        settings["engine"] = None
        arguments.append("posterior=idata")
        lines.append("# idata holds the draws of your own PyMC model.")
    return [*lines, _call("result = comparisons.compare", arguments + _keywords(settings))]


def _study(record: Mapping[str, Any]) -> str:
    settings = dict(record["settings"], seed=record["seed"])
    truth, points = settings["truth"], settings["sweep"]
    if points:
        moved = (
            name
            for name in points[0]
            if any(
                not np.allclose(point[name], truth[name], rtol=1e-12, atol=0) for point in points
            )
        )
        name = next(moved, next(iter(points[0])))
        settings["sweep"] = {name: [point[name] for point in points]}
    if settings["errors"] == "normal,normal":
        del settings["errors"]
    skipped = ["level=None"] if settings["level"] is None else []
    return _call("study = comparisons.calibrate", ["model", *_keywords(settings), *skipped])


def python(result: Any) -> str:
    record = result.record
    if result.kind == "reproduction":
        settings = dict(record["settings"], seed=record["seed"])
        arguments = [repr(settings.pop("paper")), *_keywords(settings)]
        return f"import comparisons\n\n{_call('result = comparisons.reproduce', arguments)}"
    lines = ["import bayes_sae", "import comparisons", "", *_model(record["model"])]
    if result.kind == "study":
        return "\n".join([*lines, _study(record)])
    lines += _comparison(record)
    if result.study is not None:
        lines += [_study(result.study.record), "result = result.with_study(study)"]
    return "\n".join(lines)
