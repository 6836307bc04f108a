"""What is estimated in each area, and the poverty line."""

import inspect
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import InputError, choose
from bayes_sae.models.census.laws import Range
from bayes_sae.models.poverty.transforms import Transform

POVERTY = {"head-count": 0, "gap": 1, "severity": 2}
_TITLES = ("poverty rate", "poverty gap", "poverty severity")
_USUAL_SHARE = 0.6


class Indicator(ABC):
    """A statistic of an area's incomes."""

    #: As ``indicator=`` takes it.
    name: str

    def title(self, response: str) -> str:
        return f"{self.name} of {response}"

    @abstractmethod
    def of(self, incomes: FloatArray, weights: FloatArray) -> FloatArray:
        """The statistic of each of R populations, (R, n), whose units have ``weights``, (n,)."""

    def of_sorted(self, incomes: FloatArray, weights: FloatArray) -> FloatArray:
        """The same where each row is known to increase."""
        return self.of(incomes, weights)


@dataclass(frozen=True)
class Average(Indicator):
    """The mean income or, given a line, the mean of a power of the shortfall below it."""

    name: str = "mean"
    power: int = 1
    line: float | None = None

    def title(self, response: str) -> str:
        return f"mean {response}" if self.line is None else _TITLES[self.power]

    def each(self, incomes: FloatArray) -> FloatArray:
        if self.line is None:
            return incomes
        if not self.power:
            return (incomes < self.line).astype(float)
        return np.maximum(1 - incomes / self.line, 0) ** self.power

    def of(self, incomes: FloatArray, weights: FloatArray) -> FloatArray:
        return self.each(incomes) @ weights / weights.sum()


def _equal(weights: FloatArray) -> bool:
    return bool(np.ptp(weights) <= 1e-9 * weights.max())


class _Ordered(Indicator):
    """``of_sorted`` also takes a row of weights for each population."""

    def of(self, incomes: FloatArray, weights: FloatArray) -> FloatArray:
        if _equal(weights):
            return self.of_sorted(np.sort(incomes, axis=1), weights)
        incomes, weights = incomes[:, weights > 0], weights[weights > 0]
        first = np.argsort(weights)  # so that equal incomes come in one order
        order = first[np.argsort(incomes[:, first], axis=1, kind="stable")]
        return self.of_sorted(np.take_along_axis(incomes, order, axis=1), weights[order])


@dataclass(frozen=True)
class Quantile(_Ordered):
    """Under equal weights this is the default quantile of R and of NumPy.

    Under unequal ones it is the least income with that share of the weight at or below it, or the
    midpoint of the next step where the share is met exactly (Eurostat's rule).
    """

    name: str
    level: float

    def title(self, response: str) -> str:
        kind = "median" if self.level == 0.5 else f"{100 * self.level:g}% quantile of"
        return f"{kind} {response}"

    def of_sorted(self, incomes: FloatArray, weights: FloatArray) -> FloatArray:
        if incomes.shape[1] == 1:
            return incomes[:, 0]
        if _equal(weights):
            below, rest = divmod(self.level * (incomes.shape[1] - 1), 1)
            low, high = incomes[:, int(below)], incomes[:, int(below) + 1]
            return low + (high - low) * rest
        shares = np.atleast_2d(np.cumsum(weights, axis=-1) / weights.sum(axis=-1, keepdims=True))
        pair = [(shares[:, :-1] < self.level + slack).sum(axis=1) for slack in (-1e-12, 1e-12)]
        return np.take_along_axis(incomes, np.column_stack(pair), axis=1).mean(axis=1)


@dataclass(frozen=True)
class Gini(_Ordered):
    """Half the mean absolute difference between two units, over the mean."""

    name: str = "gini"

    def title(self, response: str) -> str:
        return f"Gini coefficient of {response}"

    def of_sorted(self, incomes: FloatArray, weights: FloatArray) -> FloatArray:
        shares = weights / weights.sum(axis=-1, keepdims=True)
        ranks = 2 * np.cumsum(shares, axis=-1) - shares - 1
        mean = np.vecdot(incomes, shares)
        return np.vecdot(incomes, shares * ranks) / np.where(mean != 0, mean, np.inf)


@dataclass(frozen=True)
class Function(Indicator):
    """The user's own ``function(incomes)``, or ``function(incomes, weights)``."""

    name: str
    function: Callable[..., Any]
    weighted: bool

    @classmethod
    def given(cls, function: Callable[..., Any]) -> "Function":
        weighted = False
        with suppress(TypeError, ValueError):
            weighted = "weights" in inspect.signature(function).parameters
        return cls(getattr(function, "__name__", "function").strip("<>"), function, weighted)

    def of(self, incomes: FloatArray, weights: FloatArray) -> FloatArray:
        keywords = {"weights": weights} if self.weighted else {}
        try:
            return np.array([float(self.function(row, **keywords)) for row in incomes.copy()])
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The indicator {self.name!r} must take an array of one area's incomes, with "
                f"weights= if it likes, and return one number ({error})."
            ) from error


def read_indicator(given: Any, line: Callable[[], float]) -> Indicator:
    """``line`` is called only for an indicator that needs one."""
    if callable(given):
        return Function.given(given)
    if isinstance(given, list | tuple | set):
        raise InputError(
            "indicator= takes one indicator. Several share a fit through "
            "frequentist.indicators(fit, [...]), or a model through model.with_indicator(...)."
        )
    name = (
        given.strip().lower().replace("_", "-").replace(" ", "-") if type(given) is str else given
    )
    with suppress(TypeError, ValueError):
        name = float(str(name).removeprefix("quantile").lstrip(":-"))
    if isinstance(name, float):
        if not 0 < name < 1:
            raise InputError(f"A quantile lies between 0 and 1, such as 0.1, but is {given!r}.")
        return Quantile(f"quantile:{name:g}", name)
    if isinstance(name, str) and name in POVERTY:
        return Average(name, POVERTY[name], line())
    others = {"mean": Average(), "gini": Gini(), "median": Quantile("median", 0.5)}
    shown = {**dict.fromkeys(POVERTY, Average()), **others, "quantile:0.1": Average()}
    return choose(name, shown, "indicator")


def read_line(given: Any, median: float) -> tuple[float, float | None]:
    """The poverty line, and the share of the median that it was given as, if it was."""
    value, share = given, _USUAL_SHARE if given is None else None
    if isinstance(given, str):
        found = re.fullmatch(r"\s*(\d*\.?\d+)\s*%(?:\s*(?:of\s+)?(?:the\s+)?median)?\s*", given)
        share = float(found[1]) / 100 if found else None
        with suppress(ValueError):
            value = float(given)
    if share is not None:
        value = share * median
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(
            "line= must be an income above 0, such as 8000, or a share of a positive median, such "
            f"as '60%', but is {given!r}."
        )
    return float(value), share


def refuse_unsuitable(indicator: Indicator, transform: Transform, census_weight: Any) -> None:
    if (transform.power or 0) < 0 and indicator in (Average(), Gini()):
        raise InputError(
            f"Under a Box-Cox power of {transform.power:.3g} an income can be infinite, so the "
            f"indicator {indicator.name!r} does not exist. Use transform='log', a power above 0, "
            "or the median."
        )
    if isinstance(indicator, Function) and census_weight is not None and not indicator.weighted:
        raise InputError(
            f"With census_weight=, the indicator {indicator.name!r} must take each unit's weight: "
            f"define it as {indicator.name}(incomes, weights)."
        )


def range_of(indicator: Indicator, transform: Transform, least: float, shares: Range) -> Range:
    """Where an indicator lies, given the ``least`` sampled income and a head count's range."""
    if isinstance(indicator, Average) and indicator.line is not None:
        if not (power := indicator.power) or shares.grain is None:
            return shares
        # A shortfall that is uniform between 0 and 1 gives a typical poor unit's part.
        most = (1 - min(least, 0) / indicator.line) ** power
        return Range(0.0, most, shares.grain / (power + 1), shares.unknown)
    if isinstance(indicator, Gini):
        return Range(0.0, 1.0)
    return Range() if isinstance(indicator, Function) else Range(transform.floor)
