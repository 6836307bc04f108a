"""Python code that repeats a result, built from its record."""

from typing import Any

import numpy as np

from bayes_sae.core.source import call, keywords, literal
from comparisons.storage.records import ComparisonRecord, StudyRecord


def _comparison(record: ComparisonRecord) -> list[str]:
    settings: dict[str, Any] = {**record["settings"], "seed": record["seed"]}
    settings |= settings.pop("sampler") | settings.pop("departures", {})
    combinations = settings.pop("combinations", {})
    own = [name for name, value in combinations.items() if value is None]
    settings |= combinations
    mapped = record["map"]["given"] if "map" in record else []
    arguments = ["model", *(f"{name}={name}" for name in own + mapped)]
    lines = [f"# Your own Series: {name}." for name in own]
    lines += [f"# Your own {name}." for name in mapped]
    if settings["engine"] == "user":
        del settings["prior"]
        settings["engine"] = None
        arguments.append("posterior=idata")
        lines.append("# idata holds the draws of your own PyMC model.")
    return [*lines, call("result = comparisons.compare", arguments + keywords(settings))]


def _study(record: StudyRecord) -> str:
    settings: dict[str, Any] = {**record["settings"], "seed": record["seed"]}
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
    if method := settings.pop("fitted_by", None):
        settings |= {"truth": None, "method": method}
    lines = [f"# Your own table: {name}." for name in record["objects"]]
    further = [f"{name}={name}" for name in record["objects"]]
    if "census" in record["objects"]:
        settings["truth"] = None
    if record["source"] is not None:
        lines.append(record["source"].replace("\nmodel = ", "\nsource = ", 1))
        values = settings.pop("truth")
        further.append(f"truth={'source' if values is None else f'(source, {literal(values)})'}")
    further += ["level=None"] * (settings["level"] is None)
    arguments = ["model", *keywords(settings), *further]
    return "\n".join([*lines, call("study = comparisons.calibrate", arguments)])


def python(result: Any) -> str:
    record = result.record
    if result.kind == "reproduction":
        settings = dict(record["settings"], seed=record["seed"])
        arguments = [repr(settings.pop("paper")), *keywords(settings)]
        return f"import comparisons\n\n{call('result = comparisons.reproduce', arguments)}"
    lines = ["import bayes_sae", "import comparisons", "", record["model"]["code"]]
    if result.kind == "study":
        return "\n".join([*lines, _study(record)])
    lines += _comparison(record)
    if result.study is not None:
        lines += [_study(result.study.record), "result = result.with_study(study)"]
    return "\n".join(lines)
