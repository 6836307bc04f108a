"""One answer from a comparison: a single side's figures, for the areas and the levels above."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.combinations.inputs import UNITS, mean_weights
from bayes_sae.core.errors import label_text
from bayes_sae.models.base import Model

#: The level and the label of the whole population.
WHOLE = "all"
#: The sizes that count an area's own records.
_COUNTS = ("sample size", "trials")


@dataclass(frozen=True)
class Levels:
    """How areas add up.

    Attributes:
        weights: Each area's weight, as ``aggregate`` takes it. Without them there are only areas.
        groups: Each higher level's name, and its ``by``.
        benchmark: The keywords of ``benchmark``, if the estimates are to meet a total.
    """

    weights: Any = None
    groups: dict[str, Any] = field(default_factory=dict)
    benchmark: dict[str, Any] | None = None


def natural_weights(model: Model) -> tuple[Any, str]:
    """Each area's population, as far as the model's tables tell it, and that in words."""
    if "census" in model.tables or model.unit_totals is not None:
        totals = model.unit_totals
        return UNITS if totals is None else model.series(totals, UNITS), "their population"
    survey = model.given_survey
    for name in ["population_size"] + ["exposure", "trials"] * (survey is None):
        if column := model.arguments.get(name):
            return column, repr(column)
    if survey is not None and "population" not in model.tables:
        codes, labels = survey.areas(model.settings["area"])
        totals = pd.Series(np.bincount(codes, survey.weights), labels)
        return totals, "the sum of their survey weights"
    return None, ""


def area_level(model: dict[str, Any]) -> str:
    """The name of the lowest level, from a model's record."""
    name = str(model["settings"].get("area") or "area")
    return "area" if name == WHOLE else name


def _labelled(level: str, index: pd.Index, columns: dict[str, Any]) -> pd.DataFrame:
    """Rows under their labels: the area's, and any ``time`` or ``response``."""
    labels: dict[str, Any] = {"area": list(map(label_text, index.get_level_values(0)))}
    for place, name in enumerate(index.names[1:], 1):
        labels[name] = [
            label if isinstance(label, int) else str(label).removesuffix(" 00:00:00")
            for label in index.get_level_values(place).tolist()
        ]
    figures = {name: np.asarray(values, dtype=float) for name, values in columns.items()}
    return pd.DataFrame({"level": level, **labels, **figures})


def _figures(found: pd.DataFrame) -> dict[str, Any]:
    return {
        "estimate": found["estimate"],
        "se": np.sqrt(found["variance"]),
        "lower": found["lower"],
        "upper": found["upper"],
    }


def one_side(table: pd.DataFrame, side: str) -> pd.DataFrame:
    """``"eb"`` or ``"hb"`` of a table of both sides, under the names that one side uses."""
    names = {f"{side}_{name}": name for name in ("estimate", "lower", "upper")}
    names["mse" if side == "eb" else "posterior_variance"] = "variance"
    return table[list(names)].rename(columns=names)


def sample_sizes(result: Any) -> np.ndarray:
    """The number of records behind each direct estimate: 0 if there is none, NaN if unknown."""
    model = getattr(result.posterior, "model", None)
    count = len(result.table)
    if model is not None and (own := model.direct_by(np.arange(count), count)) is not None:
        return own[0]
    counted = result.record["model"]["size_name"] in _COUNTS
    sizes = result.components["size"] if counted else np.nan
    return np.where(result.table["sampled"].to_numpy(dtype=bool), sizes, 0 if counted else np.nan)


def _design_variance(table: pd.DataFrame) -> pd.Series:
    return table["design_variance" if "design_variance" in table else "direct_variance"]


def area_rows(result: Any, found: pd.DataFrame, sizes: Any) -> pd.DataFrame:
    """The areas' direct estimates beside the published ones, which are ``found``."""
    table = result.table
    direct = {"direct": table["direct"], "direct_se": np.sqrt(_design_variance(table))}
    columns = {"sample_size": sizes, **direct, **_figures(found)}
    return _labelled(area_level(result.record["model"]), table.index, columns)


def _direct_of_groups(result: Any, by: Any, weights: Any, sizes: Any) -> dict[str, Any]:
    """The survey's own estimate of each group; from a table, the mean of independent areas."""
    model, table = result.posterior.model, result.table
    shares, codes, names = mean_weights(model, by, weights)
    if (own := model.direct_by(codes, len(names))) is None:
        direct, variance = (
            np.bincount(codes, np.where(shares > 0, part, 0))
            for part in (shares * table["direct"], shares**2 * _design_variance(table))
        )
        known = np.where(model.additive, 1, np.nan)
        own = np.bincount(codes, sizes), known * direct, known * variance
    return {"sample_size": own[0], "direct": own[1], "direct_se": np.sqrt(own[2])}


def higher_rows(result: Any, side: str, levels: Levels, sizes: Any) -> pd.DataFrame | None:
    """Each level's groups and then the whole, from the joint law of one side's areas."""
    if levels.weights is None:
        return None
    fitted = result.frequentist if side == "eb" else result.posterior
    level, parts = result.record["settings"]["level"], []
    options = {} if levels.benchmark is None else {"benchmark": levels.benchmark}
    for name, by in (levels.groups | {WHOLE: None}).items():
        found = fitted.aggregate(by, levels.weights, level, **options)
        direct = _direct_of_groups(result, by, levels.weights, sizes)
        parts.append(_labelled(name, found.index, direct | _figures(found)))
    return pd.concat(parts, ignore_index=True)
