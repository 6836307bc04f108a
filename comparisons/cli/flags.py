"""The flags that several commands share."""

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, make_dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from bayes_sae.core.errors import InputError
from bayes_sae.models import DESCRIPTIONS
from bayes_sae.models.description import Flag


def panel(title: str) -> Callable[..., Any]:
    def option(help_text: str, *names: str, metavar: str | None = None) -> Any:
        return typer.Option(
            *names, help=help_text, metavar=metavar, rich_help_panel=title, show_default=False
        )

    return option


_model, _output = panel("Model"), panel("Output")
fitting, sampler, study = panel("Fitting"), panel("Sampler"), panel("Study")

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
    """The data, and what every model takes."""

    file: Annotated[
        Text,
        typer.Argument(
            help="CSV, Excel, Parquet, R, Stata, SPSS and more; - for standard input.",
            show_default=False,
        ),
    ] = None
    example: Annotated[
        Text, _model("Bundled data, such as milk, corn or sids.", metavar="NAME")
    ] = None
    model: Annotated[
        Texts, _model(f"{', '.join(DESCRIPTIONS)}. Repeat it to rank rivals.", metavar="NAME")
    ] = None
    formula: Annotated[
        Texts, _model("Such as 'y ~ x + C(region)'. Repeat it in compare to rank rivals.")
    ] = None
    area: Annotated[Text, _model("The areas' labels.", metavar="COLUMN")] = None


#: Every model's own flags. Models that share a name share the first one's flag.
KEYWORDS: dict[str, Flag] = {}
for _flag in (flag for description in DESCRIPTIONS.values() for flag in description.flags):
    KEYWORDS.setdefault(_flag.name, _flag)


def _option(flag: Flag) -> Any:
    """A model's flag, listed under the first model that takes it."""
    first, *others = [item.kind for item in DESCRIPTIONS.values() if flag.name in item.keywords]
    name = flag.name.replace("_", "-")
    names = [f"--{name}/--no-{name}"] if flag.value is bool else []
    option = panel(f"For {first}")(
        flag.help + f" Also for {', '.join(others)}." * bool(others), *names, metavar=flag.metavar
    )
    return Annotated[flag.value | None, option]


KeywordFlags: Any = make_dataclass(
    "KeywordFlags", [(name, _option(flag), None) for name, flag in KEYWORDS.items()], frozen=True
)


@dataclass(frozen=True)
class FitFlags:
    """How ``compare`` fits a model, and what it adds."""

    method: Method = None
    engine: Annotated[
        str, fitting("pymc (the default), or the much faster exact.", metavar="NAME")
    ] = "pymc"
    prior: Prior = None
    priors: Annotated[
        Texts, fitting("weak, or such as 'area_sd=HalfNormal(2)'. Repeatable.", metavar="TEXT")
    ] = None
    tails: Annotated[
        float | None, fitting("Student-t area effects, with these degrees of freedom.")
    ] = None
    level: Annotated[float, fitting("The level of the intervals; 0.95.")] = 0.95
    seed: Seed = None
    intervals: Annotated[
        Text, fitting("calibrated, fab, conditional, bootstrap or cox.", metavar="NAME")
    ] = None
    extra_mse: Annotated[
        Texts, fitting("A further MSE, such as jackknife. Repeatable.", metavar="NAME")
    ] = None
    extra_priors: Annotated[
        Texts,
        fitting("A further prior. Repeatable.", "--extra-priors", "--extra-prior", metavar="NAME"),
    ] = None
    replicates: Annotated[
        Whole, fitting("For any bootstrap (1,000) and for --calibrate (2,000).")
    ] = None
    calibrate: Annotated[
        bool, study("Add a study of this design, with a recommendation.", "--calibrate")
    ] = False
    select: Annotated[bool, fitting("Search the formula's terms by AIC first.", "--select")] = False
    outlines: Annotated[
        Text, _output("Polygons for maps: GeoJSON, GeoPackage or .shp.", metavar="FILE")
    ] = None
    change: Annotated[
        tuple[str, str] | None,
        _output("The two times of changes.csv; the last two.", metavar="EARLIER LATER"),
    ] = None

    def check(self) -> None:
        if self.calibrate and (self.priors or self.tails is not None):
            raise InputError(
                "--calibrate judges the named priors with normal effects, so it would ignore "
                "--priors and --tails. Judge those in Python, with comparisons.PyMCMeasure."
            )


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

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


_totals = panel("Totals and benchmarking")


@dataclass(frozen=True)
class TotalFlags:
    """The keywords of ``compare`` that combine areas."""

    aggregate: Annotated[Text, _totals("Add weighted means by this group.", metavar="COLUMN")] = (
        None
    )
    area_weights: Annotated[
        Text, _totals("Each area's weight; or units, to count a census's rows.", metavar="COLUMN")
    ] = None
    benchmark: Annotated[
        Text,
        _totals(
            "Make the weighted mean of the estimates equal the survey's own (direct, or no value), "
            "a number, or a column of each group's figure.",
            metavar="[TOTAL]",
        ),
    ] = None
    total_variance: Annotated[float, _totals("The variance of an outside total; 0.")] = 0
    benchmark_method: Annotated[
        str, _totals("optimal (the default), difference or ratio.", metavar="NAME")
    ] = "optimal"

    def keywords(self) -> dict[str, Any]:
        try:
            return vars(self) | {"benchmark": float(self.benchmark or "")}
        except ValueError:
            return vars(self)


@dataclass(frozen=True)
class OutputFlags:
    out: Annotated[
        Path | None, _output("The folder for the tables and the report.", metavar="DIR")
    ] = None
    xlsx: Annotated[bool, _output("Also write results.xlsx.", "--xlsx")] = False
    latex: Annotated[bool, _output("Also write results.tex.", "--latex")] = False


#: ``--help`` lists these flags first, and then these groups before any others.
_USUAL = (
    *("example", "formula", "variable", "area", "se", "weights", "census", "model"),
    *("engine", "calibrate", "seed", "out"),
)
_GROUPS = ("Output", "Totals and benchmarking", "Fitting", "Study", "Survey design")


def _in_order(flags: list[inspect.Parameter]) -> list[inspect.Parameter]:
    """The usual flags in a group of their own, unless the command has few."""
    options = {
        flag.name: get_args(flag.annotation)[1] for flag in flags if get_args(flag.annotation)
    }
    if len(options) <= len(_USUAL):
        return flags

    def place(flag: inspect.Parameter) -> int:
        group = getattr(options.get(flag.name), "rich_help_panel", None)
        order = (*_USUAL, *_GROUPS, flag.name, group)
        return min(order.index(flag.name), order.index(group))

    def moved(flag: inspect.Parameter) -> inspect.Parameter:
        option = copy.copy(options[flag.name])
        option.rich_help_panel = "The usual flags"
        option.help = option.help.partition(" Also for ")[0]
        return flag.replace(annotation=Annotated[get_args(flag.annotation)[0], option])

    return [moved(flag) if flag.name in _USUAL else flag for flag in sorted(flags, key=place)]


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

    flat = _in_order(flat)
    keywords = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in flat]
    expanded.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return expanded
