"""From flags to a model and to a study's options."""

import inspect
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import bayes_sae
from bayes_sae import datasets
from bayes_sae.errors import InputError, choose, listing
from bayes_sae.models import MODELS
from bayes_sae.models.base import Model
from comparisons.cli.flags import ModelFlags

#: Each flag that is a constructor's keyword, and the model that it implies if --model is absent.
_KEYWORDS = {
    "variance": "fay-herriot",
    "se": "fay-herriot",
    "exposure": "poisson-gamma",
    "trials": "binomial-beta",
    "slope": "random-slope",
    "random": "linear-mixed",
    "population": "nested-error",
    "census": "nested-error",
    **dict.fromkeys(
        ["area", "transform", "enumerated", "variance_function", "correlated", "population_size"]
    ),
}
_NOT_TEXT = {
    ".xlsx",
    ".xlsm",
    ".parquet",
    ".feather",
    ".arrow",
    ".dta",
    ".sav",
    ".sas7bdat",
    ".xpt",
}
_CONNECTION_SECONDS = 15


def _flags(names: list[str]) -> str:
    return listing(f"--{name.replace('_', '-')}" for name in names).replace("'", "")


def _read(path: str, flags: ModelFlags, *, main: bool) -> Any:
    """Conventions of text and numbers apply to every file; the layout only to the main one."""
    options: dict[str, Any] = {"decimal": flags.decimal, "thousands": flags.thousands}
    paths = [name for name in (flags.file, flags.population, flags.census) if name]
    text_files = [name for name in paths if Path(name).suffix.lower() not in _NOT_TEXT]
    if path in text_files or not text_files:
        options |= {"encoding": flags.encoding, "delimiter": flags.delimiter}
    options["sheet"] = flags.sheet if main else flags.population_sheet
    options["header_row"] = flags.header_row if main else None
    return bayes_sae.read_table(path, text=[flags.area] if flags.area else [], **options)


def build_model(flags: ModelFlags) -> Model:
    if (flags.file is None) == (flags.example is None):
        raise InputError(
            "Give one source of data: a file, or a bundled table such as --example milk."
        )
    given = {name: value for name in _KEYWORDS if (value := getattr(flags, name)) is not None}
    example = None if flags.example is None else choose(flags.example, datasets.EXAMPLES, "example")
    implied = next((kind for name, kind in _KEYWORDS.items() if kind and name in given), None)
    kind = flags.model or (example.model if example else implied)
    if kind is None:
        raise InputError(
            f"Say which model to fit with --model: {listing(MODELS)}. For direct estimates and "
            'their standard errors, write --model fay-herriot --formula "y ~ x" --se COLUMN.'
        )
    constructor = getattr(bayes_sae, choose(kind, MODELS, "model"))
    accepted = inspect.signature(constructor).parameters
    if foreign := [name for name in given if name not in accepted]:
        own = [name for name in _KEYWORDS if name in accepted]
        raise InputError(
            f"A {kind} model does not take {_flags(foreign)}. Its flags are {_flags(own)}."
        )

    keywords: dict[str, Any] = {}
    if example is not None:
        tables = {name: datasets.load(table) for name, table in example.tables.items()}
        replaced = {"variance", "se"} if {"variance", "se"} & set(given) else set()
        usual = {"formula": example.formula, **example.keywords, **tables}
        keywords = {
            name: value for name, value in usual.items() if name in accepted.keys() - replaced
        }
    keywords |= given | ({} if flags.formula is None else {"formula": flags.formula})
    required = [
        name for name, item in accepted.items() if item.default is item.empty and name != "data"
    ]
    if missing := [name for name in required if name not in keywords]:
        raise InputError(f"A {kind} model needs {_flags(missing)}. See --help for examples.")
    data = (
        datasets.load(str(flags.example))
        if flags.file is None
        else _read(flags.file, flags, main=True)
    )
    for name in {"population", "census"} & set(given):
        keywords[name] = _read(given[name], flags, main=False)
    return constructor(data=data, **keywords)


def _value(text: str, flag: str) -> Any:
    """A number, numbers with commas between, or JSON."""
    try:
        if text.lstrip().startswith(("[", "{")):
            return json.loads(text)
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} needs numbers with a decimal point, but got {text!r}.") from None
    return numbers if len(numbers) > 1 else numbers[0]


def parse_truth(items: list[str] | None) -> dict[str, Any] | None:
    truth: dict[str, Any] = {}
    for item in items or []:
        name, equals, text = item.partition("=")
        if item.lstrip().startswith("{"):
            truth |= _value(item, "--truth")
        elif equals:
            truth[name.strip().replace("-", "_")] = _value(text, "--truth")
        else:
            raise InputError(f"Write --truth as NAME=VALUE, such as area_variance=1, not {item!r}.")
    return truth or None


def parse_given(items: list[str] | None, model: Model) -> dict[str, Any] | None:
    labels, given = set(map(str, model.areas)), dict[str, Any]()
    for item in items or []:
        label, equals, text = item.rpartition("=")
        if item in labels or not equals:
            given[item] = None
        else:
            given[label] = _value(text, "--given")
    return given or None


def parse_sweep(text: str | None) -> Any:
    if text is None or text == "auto":
        return text
    name, equals, numbers = text.rpartition("=")
    values = _value(numbers, "--sweep")
    values = values if isinstance(values, list) else [values]
    return {name.strip().replace("-", "_"): values} if equals else values


def parse_level(text: str) -> Any:
    return None if text.lower() == "none" else _value(text, "--level")


@contextmanager
def connect(scheduler: str | None) -> Iterator[Any]:
    """A Dask client for the address, or None without one."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install bayes-sae with its 'dask' extra."
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answered at {scheduler!r}. Start one with 'dask scheduler', and "
            "give the address that it prints."
        ) from error
    with client:
        yield client
