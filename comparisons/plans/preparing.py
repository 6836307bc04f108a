"""Read a plan's files and build its models, so that all of it is checked before any fit."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bayes_sae import datasets
from bayes_sae.bayes import engines
from bayes_sae.combinations.benchmark import METHODS, read_constraint
from bayes_sae.combinations.inputs import group_weights
from bayes_sae.core.errors import InputError, choose, collecting, label_text, listing
from bayes_sae.core.options import Sampling, check_count, check_level
from bayes_sae.models.base import Model
from comparisons.cli import inputs
from comparisons.cli.flags import (
    KEYWORDS,
    FitFlags,
    KeywordFlags,
    ModelFlags,
    SamplerFlags,
    TotalFlags,
)
from comparisons.cli.reading import FileFlags
from comparisons.cli.shelf import Shelf
from comparisons.cli.survey import DesignFlags
from comparisons.comparison import neighbours
from comparisons.comparison.combining import benchmark_keywords
from comparisons.plans import choices, keys
from comparisons.plans.keys import bundled
from comparisons.plans.reading import Indicator, Plan, refuse
from comparisons.publication import answer
from comparisons.publication.geography import Geography, projection
from comparisons.publication.table import Quality
from frequentist.result import choose_method

#: A census file up to this size is read once and held, in bytes.
_HELD_BYTES = 2**28
_NOT_IN_A_FOLDER_NAME = re.compile(r"[^\w\- ]|^ | $")
_RESERVED = re.compile(r"(?i)con|prn|aux|nul|com\d|lpt\d")
_FLAG = re.compile(r"(?<![\w'-])--([a-z][a-z-]*)")


@dataclass(frozen=True)
class Job:
    """One indicator, ready to fit in any process.

    Attributes:
        values: Its keys, as resolved.
        models: Its model, or the rivals to choose it from.
        keywords: Those of ``compare`` for maps and for benchmarking.
        groups, weights: The higher levels, and what their areas are weighted by, also in words.
        warnings: Those about its data, with whether each is only about reading a file.
    """

    name: str
    title: str
    folder: str
    values: dict[str, Any]
    models: list[Model]
    keywords: dict[str, Any]
    groups: list[str]
    weights: tuple[Any, str]
    quality: Quality
    warnings: dict[str, bool]


def in_keys(error: Exception) -> str:
    """A message about flags, in a plan's words."""
    text = re.sub(r"(\w+=) \(--[a-z-]+\)", r"\1", str(error)).replace(
        " See --help for examples.", ""
    )
    return _FLAG.sub(lambda match: match[1].replace("-", "_"), text).replace(
        "Its flags", "Its keys"
    )


def _folders(names: list[str]) -> list[str]:
    """A name for each indicator's details that every file system takes, and keeps apart."""
    found: list[str] = []
    for place, name in enumerate(names, 1):
        folder = _NOT_IN_A_FOLDER_NAME.sub("_", name[:60])
        while _RESERVED.fullmatch(folder) or folder.casefold() in map(str.casefold, found):
            folder += f"-{place}"
        found.append(folder)
    return found


class Preparation:
    """A plan's jobs, with the files that they read and the polygons that they are mapped on."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.shelf = plan, Shelf(_HELD_BYTES)
        self._models: dict[str, tuple[list[Model], list[str]]] = {}
        self._outlines: dict[tuple[str, str], Any] = {}
        self._projections: list[Any] = []
        #: Each file's path as the plan gives it, by the path that is opened.
        self.typed: dict[str, str] = {}
        self.jobs, problems = list[Job](), dict[str, list[str]]()
        folders = _folders([item.name for item in plan.indicators])
        for indicator, folder in zip(plan.indicators, folders, strict=True):
            try:
                self.jobs.append(self._job(indicator, folder))
            except InputError as error:
                problems.setdefault(in_keys(error), []).append(indicator.name)
        found = [
            f"Indicator{'s' * (len(names) > 1)} {listing(names)}: {text}"
            for text, names in problems.items()
        ]
        refuse(found or self._unused(), "The plan cannot be used.")

    @property
    def geography(self) -> Geography:
        return Geography(self._outlines, next(iter(self._projections), None))

    def _unused(self) -> list[str]:
        """A key of [data] that no model takes would be dropped without a word."""
        first = self._plan.indicators[0].inherited
        used = {name for job in self.jobs for name in job.values}
        used |= {name for item in self._plan.indicators for name in item.own}
        return [
            f"[data]: No indicator's model takes {name!r}. Remove it, or name the model."
            for name, value in first.items()
            if name in KEYWORDS and name not in used and value is not None
        ]

    def _located(self, values: dict[str, Any]) -> dict[str, Any]:
        """The keys with each path taken from the plan's own folder."""

        def locate(path: str) -> str:
            if path == "-" or ("example" in values and path in datasets.names()):
                return path
            found = str(self._plan.folder / Path(path).expanduser())
            self.typed.setdefault(found, path)
            return found

        return values | {
            name: locate(value) if isinstance(value, str) else list(map(locate, value))
            for name, value in values.items()
            if name in keys.DATA and keys.DATA[name].is_file
        }

    def _build(self, values: dict[str, Any]) -> tuple[list[Model], list[str]]:
        """Indicators of one model of incomes share it, and so its pass over the census."""
        model, own = bundled(ModelFlags, values), bundled(KeywordFlags, values)
        files, design = bundled(FileFlags, values), bundled(DesignFlags, values)
        statistic, parse = values.get("indicator"), KEYWORDS["indicator"].parse
        key = repr([model, replace(own, indicator=None), files, design, statistic is None])
        if key in self._models and statistic and parse:
            models, said = self._models[key]
            shared: list[Any] = [item for item in models if hasattr(item, "with_indicator")]
            if len(shared) == len(models):
                return [item.with_indicator(parse(statistic)) for item in shared], said
        with collecting(silent=True) as said:
            models = inputs.build_models(model, own, files, design, choices.SPARE, self.shelf)
        self._models[key] = models, said
        return models, said

    def _job(self, indicator: Indicator, folder: str) -> Job:
        values = choices.settle(indicator)
        given = {name: values[name] for name in keys.QUALITY if name in values}
        quality, located = Quality(**given), self._located(values)
        try:
            models, said = self._build(located)
        except InputError:
            if "cluster" not in values.keys() - indicator.values.keys():
                raise
            # The PSUs were only the default, and cannot always be told from areas or from units.
            del values["cluster"], located["cluster"]
            models, said = self._build(located)
        with collecting(silent=True) as more:
            model = models[0]
            _check_fitting(models, values)
            groups = list(dict.fromkeys(values.get("aggregate", ())))
            if not model.additive and "benchmark" not in indicator.own:
                values = {name: item for name, item in values.items() if "benchmark" not in name}
            weights = _weights(model, values, groups)
            keywords = _benchmarking(model, values, groups, weights[0]) | self._map(model, located)
        warnings = {text: text in self.shelf.messages for text in (*said, *more)}
        return Job(
            indicator.name,
            indicator.title,
            folder,
            values | vars(quality),
            models,
            keywords,
            groups,
            weights,
            quality,
            warnings,
        )

    def _map(self, model: Model, values: dict[str, Any]) -> dict[str, Any]:
        sources = values.get("neighbours"), values.get("outlines")
        keywords = inputs.geography(model, bundled(ModelFlags, values), *sources, self.shelf)
        found = neighbours.read(model, **keywords)
        if found is not None and found.outlines is not None:
            level = answer.area_level({"settings": model.settings})
            labels = [(level, label_text(area)) for area in model.areas.unique(0)]
            self._outlines |= dict(zip(labels, found.outlines, strict=True))
            source = keywords["outlines"] or sources[0]
            self._projections.append(projection(source))
            if self._projections[-1] != self._projections[0]:
                raise InputError("Its polygons are in another projection than the first map's.")
        return keywords


def _check_fitting(models: list[Model], values: dict[str, Any]) -> None:
    asked = choices.split_measure(values["measure"])[1] if "measure" in values else {}
    if clashes := [name for name in asked if values.get(name, asked[name]) != asked[name]]:
        raise InputError(f"The measure {values['measure']!r} disagrees with {listing(clashes)}.")
    choose(values["engine"], engines.ENGINES, "engine")
    check_level(values.get("level", 0.95))
    check_count(values.get("decimals", 0), "decimals", 0)
    bundled(FitFlags, values).check()
    Sampling(**bundled(SamplerFlags, values).keywords())
    for model in models:
        choose_method(model, (values | asked).get("method"))
        departures = values.get("priors"), values.get("tails")
        chosen = engines.choose_priors(
            model, values["engine"], (values | asked).get("prior"), *departures
        )
        if chosen.departs:
            engines.hierarchy(model, chosen)
        for prior in values.get("extra_priors", ()):
            engines.scale_prior(model, prior)


def _weights(model: Model, values: dict[str, Any], groups: list[str]) -> tuple[Any, str]:
    weights, words = answer.natural_weights(model)
    if "area_weights" in values:
        weights, words = values["area_weights"], repr(values["area_weights"])
    if weights is None and (groups or "benchmark" in values):
        raise InputError(
            "Higher levels and benchmarks need each area's weight, such as its population. Name "
            "its column as area_weights."
        )
    if reserved := {answer.WHOLE, answer.area_level({"settings": model.settings})} & set(groups):
        raise InputError(
            f"The level {listing(reserved)} is always there. Leave it out of aggregate."
        )
    for by in [None, *groups] if weights is not None else ():
        try:
            group_weights(model, by, weights)
        except InputError as error:
            text = str(error).replace("by=", "aggregate").replace("weights=", "area_weights")
            raise InputError(text.replace(", or pass a Series by area", "")) from None
    return weights, words


def _benchmarking(
    model: Model, values: dict[str, Any], groups: list[str], weights: Any
) -> dict[str, Any]:
    """The keywords of ``compare`` that benchmark the areas."""
    if "benchmark" not in values:
        return {}
    if not model.additive:
        raise InputError(f"Areas' values of {model.target_name} do not add up. Remove benchmark.")
    levels = {name: name for name in groups} | {answer.WHOLE: None}
    by = choose(values.get("benchmark_level", next(iter(levels))), levels, "benchmark_level")
    totals = replace(bundled(TotalFlags, values), aggregate=by, area_weights=weights)
    choose(totals.benchmark_method, dict.fromkeys(METHODS), "benchmarking method")
    keywords = totals.keywords()
    asked = benchmark_keywords(model, **keywords) or {}
    read_constraint(model, **{name: item for name, item in asked.items() if name != "method"})
    return keywords
