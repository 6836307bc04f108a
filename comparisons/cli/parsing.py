"""Two rules for every command's words, which Typer cannot express."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import Any

from typer.core import TyperGroup

from comparisons.cli.terminal import stop


def _with_bare_benchmark(words: list[str]) -> list[str]:
    """``--benchmark`` may stand without a value."""
    return [
        "--benchmark=direct" if word == "--benchmark" and after.startswith("--") else word
        for word, after in pairwise([*words, "--"])
    ]


def _settings(command: Any, words: list[str]) -> Iterator[tuple[Any, Any, str]]:
    """Each option that the words set: the option, its value, and how that was typed."""
    options = {
        name: option
        for option in command.params
        for name in (*option.opts, *option.secondary_opts)
        if name.startswith("--")
    }
    rest = iter(words)
    while (word := next(rest, "--")) != "--":
        name, equals, attached = word.partition("=")
        if (option := options.get(name)) is None:
            continue
        if option.is_flag:
            yield option, name in option.opts, name
        else:
            values = [attached] * len(equals) + list(islice(rest, option.nargs - len(equals)))
            yield option, values, " ".join([name, *values])


def _refuse_repeats(command: Any, words: list[str]) -> None:
    """The parser would keep the last value of a flag that takes one, and drop the others."""
    first: dict[str, tuple[Any, str]] = {}
    for option, value, typed in _settings(command, words):
        earlier, spelt = first.setdefault(option.name, (value, typed))
        if earlier != value and not option.multiple:
            stop(f"{option.opts[0]} takes one value, but got {spelt!r} and {typed!r}. Keep one.", 2)


class Commands(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, words = super().resolve_command(ctx, args)
        if command is not None:
            words = _with_bare_benchmark(words)
            _refuse_repeats(command, words)
        return name, command, words
