"""Checks of the options that every entry point shares."""

import math
import secrets
from numbers import Integral, Real
from typing import Any

from bayes_sae.errors import InputError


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
