"""Real data sets that ship with the package, and a ready model for each."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import resources
from typing import TYPE_CHECKING, Any

import bayes_sae
from bayes_sae.core.errors import choose
from bayes_sae.models import MODELS
from bayes_sae.tables import read_table

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["EXAMPLES", "Example", "describe", "example", "load", "names", "outlines"]


@dataclass(frozen=True)
class Example:
    """How a bundled table is modelled.

    Attributes:
        table: The bundled table that holds its data.
        model: A key of ``bayes_sae.models.MODELS``.
        formula: The model's formula.
        keywords: The constructor's keywords that name columns.
        tables: Its keywords that take a table, each with the name of a bundled one.
        design: The keywords of ``Survey``, if the table holds a survey's records.
        derive: Adds the columns that the model needs to the table.
        outlines: The name of the bundled outlines to map it on.
    """

    table: str
    model: str
    formula: str
    keywords: Mapping[str, Any]
    tables: Mapping[str, str] = field(default_factory=dict)
    design: Mapping[str, Any] = field(default_factory=dict)
    derive: "Callable[[pd.DataFrame], pd.DataFrame] | None" = None
    outlines: str | None = None

    def arguments(self) -> dict[str, Any]:
        """All that the constructor takes, with the tables loaded."""
        tables = {keyword: load(table) for keyword, table in self.tables.items()}
        data = self.derive(load(self.table)) if self.derive else load(self.table)
        if self.design:
            data = bayes_sae.Survey(data, **self.design)
        return {"formula": self.formula, "data": data, **self.keywords, **tables}


def _sids_rates(table: "pd.DataFrame") -> "pd.DataFrame":
    """Rates per 1,000 births in 1974-78 on the Freeman-Tukey scale, where they are near normal."""
    unit = 1000 / table["births74"]

    def transformed(count: "pd.Series") -> "pd.Series":
        return (unit * count) ** 0.5 + (unit * (count + 1)) ** 0.5

    rates = {"sids": transformed(table["sids74"]), "nonwhite": transformed(table["nonwhite74"])}
    return table.assign(**rates, variance=unit)


_SCHOOLS_DESIGN = {"weights": "weight", "strata": "type", "fpc": "stratum_size"}
EXAMPLES = {
    "kidney": Example(
        "kidney", "fay-herriot", "y ~ x + I(x**2) + I(x**3)", {"variance": "D", "area": "hospital"}
    ),
    "milk": Example(
        "milk",
        "fay-herriot",
        "direct_est ~ C(major_area)",
        {"se": "std_error", "area": "small_area"},
    ),
    "corn": Example(
        "corn",
        "nested-error",
        "corn_area ~ corn_pixel + soybeans_pixel",
        {"area": "county_id", "population_size": "pop_segments"},
        {"population": "corn_counties"},
    ),
    "tokyo": Example(
        "tokyo",
        "poisson-gamma",
        "deaths ~ professional + own_home + elderly + unemployment",
        {"exposure": "expected", "area": "municipality"},
    ),
    "sids": Example(
        "sids",
        "binomial-beta",
        "sids74 ~ I(nonwhite74 / births74)",
        {"trials": "births74", "area": "county"},
    ),
    "sids-spatial": Example(
        "sids",
        "spatial-fay-herriot",
        "sids ~ nonwhite",
        {"variance": "variance", "area": "county"},
        {"neighbours": "sids_neighbours"},
        derive=_sids_rates,
        outlines="sids",
    ),
    "schools": Example(
        "schools_sample",
        "fay-herriot",
        "api00 ~ meals",
        {"area": "county"},
        {"census": "schools"},
        _SCHOOLS_DESIGN,
    ),
    "schools-means": Example(
        "schools_sample",
        "survey-means",
        "api00 ~ meals",
        {"area": "county"},
        {"census": "schools"},
        _SCHOOLS_DESIGN,
    ),
    "schools-low-scores": Example(
        "schools_sample",
        "poverty-model",
        "api00 ~ meals + ell + C(type)",
        {"area": "county", "line": 600, "transform": "none", "link": "school"},
        {"census": "schools"},
        _SCHOOLS_DESIGN,
    ),
    "schools-targets": Example(
        "schools_sample",
        "logistic-mixed",
        "met_target ~ meals + C(type)",
        {"area": "county"},
        {"census": "schools"},
        _SCHOOLS_DESIGN,
    ),
}

_SAMPLICS = "Copied from samplics 0.6.1, by Mamadou S. Diallo, under the MIT licence."
_LIBPYSAL = "Copied from libpysal 4.15.1, by the PySAL Developers, under the BSD 3-Clause licence."
_CROPS = "Battese, Harter and Fuller (1988), Journal of the American Statistical Association 83."
_SCHOOLS = (
    "Academic Performance Index, California Department of Education (2000), as arranged for Thomas "
    "Lumley's R package survey."
)

#: Each table's contents, source and terms.
_ABOUT = {
    "kidney": (
        "Graft failure after kidney transplants in 23 hospitals: the logit of the failure rate "
        "(y), its sampling variance (D) and a severity index (x).",
        "Jiang and Tang (2011), Table 1, with y and D restored to their values before rounding.",
        "Figures published in the paper; no separate licence is stated.",
    ),
    "milk": (
        "Household spending on fresh milk in 43 small areas of the United States: the direct "
        "estimate and its standard error.",
        "Arora and Lahiri (1997), Statistica Sinica 7; You and Chapman (2006), Survey "
        "Methodology 32.",
        _SAMPLICS,
    ),
    "corn": (
        "Hectares of corn and soybeans in 37 segments of 12 Iowa counties, with satellite pixel "
        "counts.",
        _CROPS,
        _SAMPLICS,
    ),
    "corn_counties": (
        "The 12 counties of 'corn': numbers of segments, and mean pixel counts over all segments.",
        _CROPS,
        _SAMPLICS,
    ),
    "tokyo": (
        "Observed and expected deaths at ages 25 to 64 in 262 municipalities around Tokyo, with "
        "four social covariates.",
        "Nakaya, Fotheringham, Brunsdon and Charlton (2005), Statistics in Medicine 24.",
        _LIBPYSAL,
    ),
    "sids": (
        "Births, non-white births and sudden infant deaths in the 100 counties of North Carolina, "
        "1974-78 and 1979-84.",
        "Cressie (1993), Statistics for Spatial Data; prepared by Luc Anselin.",
        _LIBPYSAL,
    ),
    "sids_neighbours": (
        "The pairs of counties in 'sids' that are neighbours, each in both directions.",
        "Prepared by Luc Anselin.",
        _LIBPYSAL,
    ),
    "schools": (
        "All 6,194 California schools, by district, county and type (E, M or H): test scores in "
        "2000 and 1999, the percentages of pupils with subsidised meals and learning English, and "
        "whether the school met its growth target.",
        _SCHOOLS,
        "Public data.",
    ),
    "schools_sample": (
        "A random sample of 'schools', stratified by type: 300 elementary, 150 middle and 150 high "
        "schools, with each one's weight and the number of schools in its stratum.",
        _SCHOOLS,
        "Public data; the sample was drawn for this package.",
    ),
}


def names() -> list[str]:
    """The tables that `load` knows. Those that are keys of `EXAMPLES` have a ready model."""
    return list(_ABOUT)


def describe(name: str) -> str:
    """What a table holds, whom to credit for it, and its licence."""
    contents, source, licence = choose(name, _ABOUT, "data set")
    return f"{contents}\nSource: {source}\nLicence: {licence}"


def load(name: str) -> "pd.DataFrame":
    """A fresh copy of a bundled table."""
    choose(name, _ABOUT, "data set")
    with (resources.files(__name__) / "data" / f"{name}.csv").open("rb") as file:
        return read_table(file)


def outlines(name: str) -> dict[str, Any]:
    """A bundled table's areas as GeoJSON polygons. Only ``"sids"`` has them."""
    file = choose(name, {"sids": "sids_outlines.geojson"}, "table with outlines")
    return json.loads((resources.files(__name__) / "data" / file).read_text(encoding="utf-8"))


def example(name: str) -> Any:
    """The usual model of a bundled table, ready to fit."""
    chosen = choose(name, EXAMPLES, "example")
    keywords = chosen.arguments()
    formula, data = keywords.pop("formula"), keywords.pop("data")
    return getattr(bayes_sae, MODELS[chosen.model])(formula, data, **keywords)
