"""The flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from bayes_sae.models import MODELS


def _panel(title: str) -> Callable[..., Any]:
    def option(help_text: str, *names: str, metavar: str | None = None) -> Any:
        return typer.Option(
            *names, help=help_text, metavar=metavar, rich_help_panel=title, show_default=False
        )

    return option


_model, _file, _output = _panel("Model"), _panel("Reading the file"), _panel("Output")
fitting, sampler, study = _panel("Fitting"), _panel("Sampler"), _panel("Study")

Text = str | None
Whole = int | None
Texts = list[str] | None
Method = Annotated[
    Text, fitting("The empirical Bayes estimator, such as reml or ml.", metavar="NAME")
]
Prior = Annotated[Text, fitting("Such as matching, or 'half-normal(scale=2)'.", metavar="NAME")]
Seed = Annotated[Whole, fitting("Makes the run repeatable. One is recorded if you give none.")]
Workers = Annotated[int, study("The number of local processes.")]
Scheduler = Annotated[Text, study("A Dask scheduler to run the study.", metavar="ADDRESS")]


@dataclass(frozen=True)
class ModelFlags:
    """The data, and the keywords of a model's constructor and of ``read_table``."""

    file: Annotated[
        Text,
        typer.Argument(
            help="CSV, Excel, Parquet, Stata, SPSS or SAS; - for standard input.",
            show_default=False,
        ),
    ] = None
    example: Annotated[
        Text, _model("Bundled data: milk, kidney, corn, tokyo or sids.", metavar="NAME")
    ] = None
    model: Annotated[Text, _model(f"{', '.join(MODELS)}.", metavar="NAME")] = None
    formula: Annotated[Text, _model("Such as 'y ~ x + C(region)'.")] = None
    area: Annotated[Text, _model("The areas' labels.", metavar="COLUMN")] = None
    variance: Annotated[Text, _model("Fay-Herriot: sampling variances.", metavar="COLUMN")] = None
    se: Annotated[Text, _model("Fay-Herriot: standard errors.", metavar="COLUMN")] = None
    transform: Annotated[Text, _model("Fay-Herriot: log, logit or arcsine.", metavar="NAME")] = None
    enumerated: Annotated[
        bool | None,
        _model("Fay-Herriot: a variance of 0 marks a fully counted area.", "--enumerated"),
    ] = None
    exposure: Annotated[
        Text, _model("Poisson-gamma: exposures or expected counts.", metavar="COLUMN")
    ] = None
    variance_function: Annotated[
        Text, _model("Poisson-gamma: linear or quadratic.", metavar="NAME")
    ] = None
    trials: Annotated[Text, _model("Binomial-beta: numbers of trials.", metavar="COLUMN")] = None
    slope: Annotated[
        Text, _model("Random slope: the covariate whose slope varies.", metavar="COLUMN")
    ] = None
    random: Annotated[Text, _model("Linear mixed: the random terms, such as '1 + x'.")] = None
    correlated: Annotated[
        bool | None,
        _model("Linear mixed: whether effects are correlated.", "--correlated/--no-correlated"),
    ] = None
    population: Annotated[Text, _model("Unit level: covariate means by area.", metavar="FILE")] = (
        None
    )
    census: Annotated[Text, _model("Unit level: one row per population unit.", metavar="FILE")] = (
        None
    )
    population_size: Annotated[
        Text, _model("Unit level: area sizes, in --population.", metavar="COLUMN")
    ] = None
    sheet: Annotated[Text, _file("A workbook's sheet, by name or number.")] = None
    population_sheet: Annotated[Text, _file("The same, for --population or --census.")] = None
    encoding: Annotated[Text, _file("Such as cp1250.")] = None
    delimiter: Annotated[Text, _file("A character, tab or space.")] = None
    decimal: Annotated[Text, _file("The decimal mark: . or ,")] = None
    thousands: Annotated[Text, _file("The thousands separator.")] = None
    header_row: Annotated[Whole, _file("The row of column names, from 1.")] = None


@dataclass(frozen=True)
class SamplerFlags:
    """The keywords of ``bayes_sae.fit``."""

    draws: Annotated[Whole, sampler("Draws a chain. By default, enough for --accuracy.")] = None
    tune: Annotated[Whole, sampler("Warm-up steps a chain.")] = None
    chains: Annotated[Whole, sampler("The number of chains.")] = None
    accuracy: Annotated[
        float | None, sampler("Relative Monte Carlo error of a variance; 0.005.")
    ] = None
    max_draws: Annotated[Whole, sampler("The cap on draws a chain.")] = None
    target_accept: Annotated[float | None, sampler("Raise it if there are divergences.")] = None


@dataclass(frozen=True)
class OutputFlags:
    out: Annotated[
        Path | None, _output("The folder for the tables and the report.", metavar="DIR")
    ] = None
    xlsx: Annotated[bool, _output("Also write results.xlsx.", "--xlsx")] = False
    latex: Annotated[bool, _output("Also write results.tex.", "--latex")] = False


def expand_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show each field of a command's dataclass arguments to Typer as a flag of its own."""
    flat: list[inspect.Parameter] = []
    bundles = {}
    for parameter in inspect.signature(command).parameters.values():
        if is_dataclass(parameter.annotation) and isinstance(parameter.annotation, type):
            bundles[parameter.name] = parameter.annotation
            flat += inspect.signature(parameter.annotation).parameters.values()
        else:
            flat.append(parameter)

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, bundle in bundles.items():
            values[name] = bundle(
                **{field.name: values.pop(field.name) for field in fields(bundle)}
            )
        command(**values)

    keywords = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in flat]
    expanded.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return expanded
