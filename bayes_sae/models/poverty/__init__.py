"""The model for poverty indicators from a survey and a census."""

from collections.abc import Mapping
from typing import Any

from bayes_sae.core.errors import InputError
from bayes_sae.models import census, description
from bayes_sae.models.description import Description, Flag


def _phrase(settings: Mapping[str, Any]) -> str:
    scale = {"log": " for the log of the shifted response", "none": ""}.get(
        settings["transform"], " for a Box-Cox transform of the response"
    )
    model, weights = "a nested error regression model", "Guadarrama, Molina and Rao 2018"
    if settings.get("cluster") or settings.get("flexible"):
        weights = "Pfeffermann and others 1998"
    if settings.get("flexible"):
        scale = " for the normal scores of the response, with a variance and a slope for each area"
    if settings.get("cluster"):
        model += " with a cluster effect (Stukel and Rao 1999)"
    weighted = f", with survey weights ({weights})" * ("survey" in settings)
    return (
        f"{model}{scale}, from which the indicator was predicted over a census (Molina and Rao "
        f"2010; Molina, Nandram and Rao 2014){weighted}"
    )


def _one_indicator(typed: list[str]) -> str:
    if len(set(typed)) > 1:
        raise InputError(
            "A report covers one --indicator. Run the command for each, with the same --seed and "
            "another --out; in Python, frequentist.indicators gives several from one fit."
        )
    return typed[0]


POVERTY = Description(
    "poverty-model",
    "Poverty",
    _phrase,
    "PovertyModel",
    flags=(
        *census.FLAGS,
        Flag(
            "indicator",
            "head-count, gap, severity, mean, gini, median, or a quantile.",
            "NAME",
            list[str],
            _one_indicator,
        ),
        Flag("line", "The poverty line: an income, or a share of the median such as 60%.", "LINE"),
        Flag("flexible", "Normal scores, and a variance and a slope for each area.", None, bool),
        Flag("transform", "log, box-cox or none.", "NAME"),
        Flag("shift", "Added to incomes before the transform.", "NUMBER", float),
        Flag("power", "The Box-Cox power.", "NUMBER", float),
        Flag("link", "The identifier that finds each sampled unit in --census."),
        Flag("simulations", "Populations simulated for a quantile or gini; 200.", "COUNT", int),
    ),
    implied_by=("indicator", "line"),
    estimators={
        **description.MOMENTS,
        **census.PENALISED,
        "henderson": "Henderson's method of fitting constants",
    },
    references={
        **census.REFERENCES,
        "Guadarrama, Molina and Rao 2018": (
            "Guadarrama, M., Molina, I. and Rao, J. N. K. (2018). Small area estimation of general "
            "parameters under complex sampling designs. Computational Statistics and Data "
            "Analysis 121, 20–40."
        ),
        "Molina and Rao 2010": (
            "Molina, I. and Rao, J. N. K. (2010). Small area estimation of poverty indicators. "
            "Canadian Journal of Statistics 38, 369–385."
        ),
        "Molina, Nandram and Rao 2014": (
            "Molina, I., Nandram, B. and Rao, J. N. K. (2014). Small area estimation of general "
            "parameters with application to poverty indicators: a hierarchical Bayes approach. "
            "Annals of Applied Statistics 8, 852–885."
        ),
    },
)
DESCRIPTIONS = (POVERTY,)
