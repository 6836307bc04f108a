"""A plan's keys. Those of its data are read from the flags' own declarations."""

import os
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Annotated, Any, Union, get_args, get_origin

from bayes_sae.core.errors import InputError
from comparisons.cli.flags import (
    FitFlags,
    KeywordFlags,
    ModelFlags,
    SamplerFlags,
    Text,
    Texts,
    TotalFlags,
    Whole,
    panel,
)
from comparisons.cli.reading import FileFlags
from comparisons.cli.survey import DesignFlags

_release, _quality = panel("The release"), panel("Quality")
#: What a flag's value is called if it names a file.
_FILES = ("FILE", "TABLE", "LARGE-TABLE")
_WANTED = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}


@dataclass(frozen=True)
class ReleaseKeys:
    """What only a plan says of its data."""

    aggregate: Annotated[Texts, _release("Columns of higher levels.", metavar="COLUMN")] = None
    benchmark_level: Annotated[
        Text, _release("The level whose totals are met, or all; the first of aggregate.")
    ] = None
    measure: Annotated[
        Text, _release("What to publish, such as reml:second-order; full Bayes.", metavar="NAME")
    ] = None
    percent: Annotated[bool | None, _release("Show percentages; for a share.")] = None
    decimals: Annotated[Whole, _release("The decimals shown; by the standard errors.")] = None
    xlsx: Annotated[bool, _release("Add results.xlsx to the details.")] = False
    latex: Annotated[bool, _release("Add results.tex to the details.")] = False


@dataclass(frozen=True)
class QualityKeys:
    caution_cv: Annotated[float | None, _quality("Flag a CV above this; 0.2.")] = None
    suppress_cv: Annotated[float | None, _quality("Give no figure for a CV above this.")] = None
    least_sample: Annotated[Whole, _quality("Withhold a direct estimate from fewer; 3.")] = None


@dataclass(frozen=True)
class Key:
    name: str
    #: ``str``, ``int``, ``float`` or ``bool``.
    kind: type
    #: ``list`` for a flag that may be repeated, ``tuple`` for one of two values.
    container: type | None
    help: str
    group: str
    is_file: bool

    def _one(self, value: Any) -> Any:
        """On the command line a number is text too, as in ``--line 600``."""
        number = isinstance(value, Real) and not isinstance(value, bool)
        if self.kind is str and (number or isinstance(value, str | os.PathLike)):
            return str(value)
        if self.kind is int and isinstance(value, Integral) and number:
            return int(value)
        if (self.kind is float and number) or (self.kind is bool and isinstance(value, bool)):
            return self.kind(value)
        wanted = "a file's path, in quotes" if self.is_file else _WANTED[self.kind]
        shown = repr(value) if isinstance(value, str | Real | list) else type(value).__name__
        raise InputError(f"{self.name} takes {wanted}, not {shown}.")

    def read(self, value: Any) -> Any:
        """The value as its flag would give it. ``false`` leaves a key of any other kind unset."""
        if value is None or (value is False and self.kind is not bool):
            return None
        if value is True and self.kind is str and self.name in _TRUE:
            return _TRUE[self.name]
        if isinstance(value, Mapping) and self.container is list:  # flags such as --priors x=y
            value = [f"{name}={self._one(item)}" for name, item in value.items()]
        several = isinstance(value, list | tuple)
        if self.container is not None:
            values = self.container(map(self._one, value if several else [value]))
            if self.container is tuple and len(values) != 2:
                raise InputError(f"{self.name} takes two values, as in [2019, 2020].")
            return values or None
        if several and self.kind is str and value and all(isinstance(x, Real) for x in value):
            return ",".join(map(str, value)) + "," * (len(value) == 1)
        return self._one(value)


#: What ``true`` stands for, where a flag has such a word.
_TRUE = {"benchmark": "direct", "cluster": "true"}


def _declared(bundle: type) -> Iterator[Key]:
    for field in fields(bundle):
        kind, option = get_args(field.type)
        if get_origin(kind) in (Union, types.UnionType):
            kind = get_args(kind)[0]
        container = get_origin(kind)
        kind = get_args(kind)[0] if container else kind
        is_file = field.name == "file" or option.metavar in _FILES
        yield Key(field.name, kind, container, option.help, option.rich_help_panel or "", is_file)


_BUNDLES = (ModelFlags, DesignFlags, FileFlags, FitFlags, TotalFlags, ReleaseKeys, KeywordFlags)
DATA = {key.name: key for bundle in (*_BUNDLES, SamplerFlags) for key in _declared(bundle)}
QUALITY = {key.name: key for key in _declared(QualityKeys)}
LABELS = {name: Key(name, str, None, "", "", False) for name in ("name", "title")}
GENERAL = {
    "title": LABELS["title"],
    "seed": DATA["seed"],
    "notes": Key("notes", str, list, "", "", False),
}


def bundled(bundle: Any, values: Mapping[str, Any]) -> Any:
    """A bundle of flags with the values that it knows."""
    return bundle(**{f.name: values[f.name] for f in fields(bundle) if f.name in values})
