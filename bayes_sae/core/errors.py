"""The package's errors and warnings, and the wording that they share."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path
from typing import TypeVar

Choice = TypeVar("Choice")

_ROOT = Path(__file__).parents[2]
_OWN_FILES = tuple(
    f"{_ROOT / name}{os.sep}" for name in ("bayes_sae", "frequentist", "comparisons")
)


class InputError(ValueError):
    """The data or the options cannot be used. The message says what to change."""


class SaeWarning(UserWarning):
    """Base of every warning that this package gives."""


class BoundaryWarning(SaeWarning):
    """A variance was estimated at the edge of its range."""


class ConvergenceWarning(SaeWarning):
    """A solver, sampler or resampling run did not reach the accuracy asked of it."""


class NegativeMSEWarning(SaeWarning):
    """A bias-corrected MSE was not positive, so its uncorrected form is reported."""


class DataWarning(SaeWarning):
    """The data can be used, but something in them deserves a look."""


class Message(str):
    """A warning's text, which remembers its category."""

    category: type[SaeWarning] = SaeWarning


#: The lists that are collecting warnings, innermost last, and whether each holds them back.
_collectors: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("collectors", default=())


@contextmanager
def collecting(*, silent: bool = False) -> Iterator[list[str]]:
    """Keep each distinct warning's text, whatever the user's filters, so that a report can show it.

    With ``silent``, the warnings go no further.
    """
    messages: list[str] = []
    token = _collectors.set((*_collectors.get(), (messages, silent)))
    try:
        yield messages
    finally:
        _collectors.reset(token)


def warn(message: str, category: type[SaeWarning]) -> None:
    """Give a warning that points at the user's own line, however deep the call."""
    text = Message(message)
    text.category = category
    for messages, silent in reversed(_collectors.get()):
        if message in messages:
            return
        messages.append(text)
        if silent:
            return
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_OWN_FILES)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), category, stacklevel=level)


def label_text(label: object) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote labels for a message: ``'a', 'b' and 3 more``."""
    names = list(items)
    shown = [repr(label_text(name)) for name in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most:,} more")
    return (
        shown[0]
        if len(shown) == 1
        else " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
    )


def name_areas(labels: Iterable[object], most: int = 8) -> str:
    """``area 'a'`` or ``areas 'a' and 'b'``."""
    names = list(labels)
    return f"{'area' if len(names) == 1 else 'areas'} {listing(names, most)}"


def did_you_mean(name: object, choices: Iterable[object]) -> str:
    """A sentence, with a leading space, that offers the nearest choice; empty if none is near."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    near = get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def choose(name: object, choices: Mapping[str, Choice], what: str) -> Choice:
    """Look up an option by name, or raise an error that lists the valid names."""
    if isinstance(name, str) and name in choices:
        return choices[name]
    raise InputError(
        f"Unknown {what} {name!r}.{did_you_mean(name, choices)} "
        f"The choices are {listing(choices, most=30)}."
    )
