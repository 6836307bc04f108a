"""From flags to a model and to a study's options."""

import inspect
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bayes_sae
import comparisons
from bayes_sae import datasets
from bayes_sae.combinations.inputs import mean_weights
from bayes_sae.core.errors import InputError, choose, label_text, listing
from bayes_sae.models import DESCRIPTIONS
from bayes_sae.models.base import Model
from bayes_sae.models.description import Description, Flag
from comparisons.cli.flags import KEYWORDS, FitFlags, ModelFlags
from comparisons.cli.reading import FileFlags
from comparisons.cli.shelf import Shelf, ShelvedReader
from comparisons.cli.survey import DesignFlags

_CONNECTION_SECONDS = 15
_COMPANION_REPLICATES = 2_000


def _flags(names: Iterable[str]) -> str:
    return listing((f"--{name.replace('_', '-')}" for name in names), 30).replace("'", "")


def choose_model(kind: str | None, given: set[str]) -> Description:
    """The named model, or else the one that the flags suit best."""
    if kind is not None:
        return choose(kind, DESCRIPTIONS, "model")
    implied = [item for item in DESCRIPTIONS.values() if given & set(item.implied_by)]
    implied = implied or [item for item in DESCRIPTIONS.values() if given & set(item.suggested_by)]
    if not implied:
        raise InputError(
            f"Say which model to fit with --model: {listing(DESCRIPTIONS, 30)}. For direct "
            'estimates and their standard errors, write --formula "y ~ x" --se COLUMN.'
        )
    return min(implied, key=lambda item: len(given - set(item.keywords)))


def _is_table(flag: Flag) -> bool:
    return flag.metavar in ("TABLE", "LARGE-TABLE")


def _keyword(flag: Flag, typed: Any, reader: ShelvedReader) -> Any:
    if flag.parse is not None:
        return flag.parse(typed)
    streamed = flag.metavar == "LARGE-TABLE" and reader.flags == FileFlags()
    if _is_table(flag) and (not streamed or reader.shelf.holds(typed)):
        return reader.read(typed)
    if streamed or flag.metavar == "FILE":
        reader.shelf.note(typed)
    return typed


def build_models(
    flags: ModelFlags,
    own: Any,
    files: FileFlags,
    design: DesignFlags,
    spare: Iterable[str],
    shelf: Shelf,
) -> list[Model]:
    """One model for each kind and formula. No model need take the ``spare`` flags."""
    if (flags.file is None) == (flags.example is None):
        raise InputError(
            "Give one source of data: a file, or a bundled table such as --example milk."
        )
    given = {name: value for name, value in vars(own).items() if value is not None}
    example = None if flags.example is None else choose(flags.example, datasets.EXAMPLES, "example")
    implied = [example.model if example else None]
    kinds = dict.fromkeys(flags.model or implied)
    chosen = [choose_model(kind, given.keys() - set(spare)) for kind in kinds]
    taken = {*spare, *(name for item in chosen for name in item.keywords)}
    if foreign := [name for name in given if name not in taken]:
        raise InputError(
            f"A {chosen[0].kind} model does not take {_flags(foreign)}. Its flags are "
            f"{_flags(chosen[0].keywords)}."
        )
    tables = [given[name] for name in given if _is_table(KEYWORDS[name])]
    reader = ShelvedReader(
        files, list(filter(None, [flags.file, *tables])), flags.area, shelf=shelf
    )
    # Standard input can be read only once.
    data = cache(lambda: None if flags.file is None else design.read(reader, flags.file))
    return [
        model for item in chosen for model in _of_kind(item, flags, given, reader, data, design)
    ]


def _of_kind(
    chosen: Description,
    flags: ModelFlags,
    given: dict[str, Any],
    reader: ShelvedReader,
    data: Callable[[], Any],
    design: DesignFlags,
) -> list[Model]:
    example = None if flags.example is None else datasets.EXAMPLES[flags.example]
    constructor = getattr(bayes_sae, chosen.constructor)
    accepted, keywords = inspect.signature(constructor).parameters, {}
    if example is not None:
        # The flags that imply a model are alternatives, so the user's choice replaces the usual.
        replaced = set(chosen.implied_by) if set(chosen.implied_by) & set(given) else set()
        usual = example.arguments().items()
        keywords = {name: value for name, value in usual if name in {"data", *accepted} - replaced}
    named = {"formula": flags.formula[0] if flags.formula else None, "area": flags.area}
    keywords |= {name: value for name, value in named.items() if value is not None}
    source = list(accepted)[1]  # the table or the survey
    required = [name for name, item in accepted.items() if item.default is item.empty]
    if missing := [name for name in required if name not in {source, *keywords, *given}]:
        raise InputError(f"A {chosen.kind} model needs {_flags(missing)}. See --help for examples.")
    used = [flag for flag in chosen.flags if flag.name in given]
    bundled = keywords.pop("data", None)
    keywords[source] = data() if flags.file else design.apply(bundled, reader.flags.where)
    keywords |= {flag.name: _keyword(flag, given[flag.name], reader) for flag in used}
    formulas = dict.fromkeys(flags.formula or [keywords["formula"]])
    return [constructor(**keywords | {"formula": formula}) for formula in formulas]


def studied(
    flags: ModelFlags,
    own: Any,
    files: FileFlags,
    design: DesignFlags,
    source: str | None,
    values: list[str] | None,
    shelf: Shelf,
) -> tuple[Model, Any]:
    """A study's model, and its ``truth``: values, or another kind of model of the same flags."""
    if len(set(flags.formula or ())) > 1 or len(set(flags.model or ())) > 1:
        raise InputError(
            "A study takes one --formula and one --model. Rank several with bayes-sae compare."
        )
    truth = parse_truth(values)
    if source is None:
        return build_models(flags, own, files, design, (), shelf)[0], truth
    if not flags.model or source in flags.model:
        raise InputError("--truth-model draws the data. Name another model to fit, as --model.")
    both = replace(flags, model=[flags.model[0], source])
    model, other = build_models(both, own, files, design, (), shelf)
    return model, other if truth is None else (other, truth)


def _by_name(models: list[Model]) -> dict[str, Model]:
    """Rivals, named by what sets them apart."""
    kinds, formulas = {item.kind for item in models}, {item.formula for item in models}
    if len(kinds) == 1:
        return {item.formula: item for item in models}
    return {item.kind + f": {item.formula}" * (len(formulas) > 1): item for item in models}


def best_of(built: list[Model], flags: FitFlags) -> tuple[Model, Any]:
    """The model to fit, after any search of its terms, and the ranking of any rivals."""
    models = _by_name([comparisons.select(m).model for m in built] if flags.select else built)
    ranking = comparisons.compare_models(models, flags.seed) if len(models) > 1 else None
    return models[ranking.best] if ranking else next(iter(models.values())), ranking


def compare(model: Model, ranking: Any, flags: FitFlags, **keywords: Any) -> Any:
    result = comparisons.compare(
        model,
        flags.method,
        flags.engine,
        flags.prior,
        flags.level,
        flags.seed,
        priors=flags.priors or None,
        tails=flags.tails,
        intervals=flags.intervals,
        extra_mse=flags.extra_mse or (),
        extra_priors=flags.extra_priors or (),
        replicates=flags.replicates,
        change=flags.change,
        **keywords,
    )
    return result.with_models(ranking) if ranking else result


def companion(model: Model, flags: FitFlags, seed: int, **keywords: Any) -> Any:
    """The study that ``--calibrate`` adds to a comparison."""
    return comparisons.calibrate(
        model,
        replicates=flags.replicates or _COMPANION_REPLICATES,
        level=flags.level,
        seed=seed,
        method=flags.method,
        prior=flags.prior,
        **keywords,
    )


def geography(
    model: Model, flags: ModelFlags, neighbours: Any, outlines: Any, shelf: Shelf
) -> dict[str, Any]:
    """The keywords of ``compare`` for a map. A bundled example brings its own."""
    if example := datasets.EXAMPLES.get(flags.example or ""):
        if (usual := neighbours or example.tables.get("neighbours")) in datasets.names():
            neighbours = datasets.load(usual)
        if (usual := outlines or example.outlines) in datasets.names():
            outlines = datasets.outlines(usual)
    shelf.note(neighbours)
    shelf.note(outlines)
    return {"neighbours": neighbours if model.graph is None else None, "outlines": outlines}


def group_means(model: Model, by: str | None, weights: str | None) -> Any:
    """The weights of each group's mean, one column a group, for a study to score."""
    if by is None and weights is None:
        return None
    if weights is None:
        raise InputError("--aggregate needs each area's weight: name a column as --area-weights.")
    shares, codes, names = mean_weights(model, by, weights)
    members = shares[:, None] * (codes[:, None] == np.arange(len(names)))
    return pd.DataFrame(
        members, model.areas, names if names.nlevels == 1 else list(map(label_text, names))
    )


def read_other(path: str | None, flags: ModelFlags, files: FileFlags, shelf: Shelf) -> Any:
    """A further table, from a file or, beside --example, by the name of a bundled one."""
    if path is None:
        return None
    if flags.example is not None and path in datasets.names():
        return datasets.load(path)
    paths = list(filter(None, [flags.file, path]))
    return ShelvedReader(files, paths, flags.area, shelf=shelf).read(path)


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
    labels, given = set(map(label_text, model.areas)), dict[str, Any]()
    for item in items or []:
        label, equals, text = item.rpartition("=")
        if item in labels or not equals:
            given[item] = None
        else:
            given[label] = _value(text, "--given")
    return given or None


def parse_sweep(text: str | None) -> Any:
    if text is None or text in ("auto", "plausible"):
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
