"""Checks of the options that every entry point shares."""

import math
import os
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from bayes_sae.core.errors import InputError
from bayes_sae.core.memory import check_memory

PathLike = str | os.PathLike[str]
#: What the sampler holds for each draw, most of it control variates.
_BYTES_A_DRAW = 3_500


def as_path(path: PathLike) -> Path:
    return Path(path).expanduser()


def as_list(given: Any) -> list[Any]:
    """One option or several."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
    return float(level)


def check_count(count: Any, name: str, least: int = 1) -> int:
    if isinstance(count, float) and count.is_integer():
        count = int(count)
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, but is {count!r}.")
    return int(count)


def check_positive(value: Any, name: str, *, zero: bool = False) -> float:
    number = float(value) if isinstance(value, Real) else math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        wanted = "0 or more" if zero else "above 0"
        raise InputError(f"{name} must be a finite number, {wanted}, but is {value!r}.")
    return number


def settle_seed(seed: Any) -> int:
    """The user's seed, or a fresh one that can be recorded so that the run can be repeated."""
    return secrets.randbits(32) if seed is None else check_count(seed, "seed", least=0)


@dataclass(frozen=True)
class Sampling:
    """The sampler's settings; ``bayes_sae.fit`` explains them."""

    draws: int | None = None
    tune: int = 400
    chains: int = 4
    accuracy: float = 0.005
    max_draws: int = 50_000
    target_accept: float = 0.9
    progress: bool = True

    def __post_init__(self) -> None:
        least = {"tune": 1, "chains": 1, "max_draws": 10} | (
            {} if self.draws is None else {"draws": 10}
        )
        for name, smallest in least.items():
            object.__setattr__(self, name, check_count(getattr(self, name), name, smallest))
        check_memory(self.first_draws, "draws", self.chains * _BYTES_A_DRAW)
        check_positive(self.accuracy, "accuracy")
        if check_positive(self.target_accept, "target_accept") >= 1:
            raise InputError(f"target_accept must be below 1, but is {self.target_accept!r}.")

    @property
    def first_draws(self) -> int:
        return self.draws or min(1000, self.max_draws)
