"""The transform that makes incomes normal, and the search for its shift or power."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.display import number
from bayes_sae.core.errors import BoundaryWarning, DataWarning, InputError, choose, warn
from bayes_sae.models.census.sample import UnitSample
from bayes_sae.models.unit_level.regression import Regression, Totals
from bayes_sae.models.unit_level.sample import Sample
from bayes_sae.models.unit_level.weighted import WeightedSample
from bayes_sae.tables.frames import name_rows

_POWERS = np.linspace(-1, 2, 13)
#: The logs of the least shifted response that are tried, in standard deviations of the response.
_LOG_GAPS = np.linspace(np.log(1e-5), np.log(100), 17)


@dataclass(frozen=True)
class Transform:
    """t = ((y + shift)^power − 1)/power, which is the log at power 0; y itself with no power."""

    power: float | None = None
    shift: float = 0.0

    @property
    def floor(self) -> float:
        """The least possible income."""
        return -np.inf if self.power is None else 0.0 - self.shift

    def forward(self, incomes: Any) -> FloatArray:
        if self.power is None:
            return incomes
        logs = np.log(incomes + self.shift)
        return np.expm1(self.power * logs) / self.power if self.power else logs

    def cut(self, line: float) -> FloatArray:
        """The value below which incomes are below ``line``."""
        return self.forward(line)

    def back(self, values: FloatArray) -> FloatArray:
        """Values past the end of the transform's range give the end of the incomes' range."""
        if self.power is None:
            return values
        with np.errstate(divide="ignore", over="ignore"):
            if self.power:
                values = np.log1p(np.maximum(self.power * values, -1)) / self.power
            return np.exp(values) - self.shift

    def log_slope(self, incomes: FloatArray) -> FloatArray:
        if self.power is None:
            return np.zeros_like(incomes)
        return (self.power - 1) * np.log(incomes + self.shift)

    def describe(self, name: str) -> str:
        if self.power is None:
            return name
        shifted = f"{name} {'−+'[self.shift > 0]} {number(abs(self.shift))}" if self.shift else name
        if not self.power:
            return f"log({shifted})"
        return f"the Box-Cox transform of {shifted} with power {number(self.power)}"


@dataclass(frozen=True)
class RoughFit:
    """REML for the nested error model, good to about six digits."""

    fitted: FloatArray  # (n,) x'β
    area_variance: float
    unit_variance: float
    deviance: float

    @classmethod
    def of(cls, sample: Sample, basis: FloatArray, responses: FloatArray) -> "RoughFit":
        centre, data = sample.centre(responses, basis)
        totals, low, high = Totals.of(sample, data), -20.0, 16.0
        for _ in range(5):
            logs = np.linspace(low, high, 37)
            fits = Regression(totals, np.exp(logs)[None, :, None, None])
            deviances = np.nan_to_num(fits.deviance(restricted=True)[0], nan=np.inf)
            best = int(deviances.argmin())
            low, high = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
        variance = fits.residual[0, best] / (sample.units - sample.width)
        ratio, coefficients = np.exp(logs[best]), fits.coefficients[0, best]
        if isinstance(sample, WeightedSample):
            coefficients = sample.coefficients(data, np.full((1, 1), ratio))[0, 0]
        return cls(basis @ (centre + coefficients), variance * ratio, variance, deviances[best])


def _finite(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name}= must be a number, or None to estimate it, but is {value!r}.")
    return float(value)


def _minimise(criterion: Callable[[float], float], grid: FloatArray) -> tuple[float, bool]:
    """The best point, and whether it is an end of the grid. An inner minimum is preferred."""
    from scipy import optimize

    values = np.array([criterion(point) for point in grid])
    inner = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    if not len(inner):
        return float(grid[values.argmin()]), True
    best = inner[values[inner].argmin()]
    bracket = (grid[best - 1], grid[best + 1])
    found = optimize.minimize_scalar(criterion, bounds=bracket, options={"xatol": 1e-6})
    return float(found.x), False


def _mean_log_slope(transform: Transform, incomes: FloatArray) -> float:
    """The log of the Jacobian, for each unit.

    The slope at the least income grows without limit as the shift nears it. Where k units tie
    there, that would outweigh any misfit, so they get the mean slope up to the 2k-th income.
    """
    logs, least = transform.log_slope(incomes), incomes.min()
    if 1 < (count := int((tied := incomes == least).sum())) < len(incomes):
        reach = np.sort(incomes)[min(2 * count, len(incomes)) - 1]
        rise = transform.forward(reach) - transform.forward(least)
        logs[tied] = np.log(rise / (reach - least))
    return float(logs.mean())


def _search(
    incomes: FloatArray,
    name: str,
    shift: float | None,
    power: float | None,
    fit: Callable[[FloatArray], RoughFit],
) -> tuple[Transform, str, bool]:
    """The best transform, what was estimated, and whether that is at the end of its range."""

    def criterion(transform: Transform) -> float:
        slope = np.exp(_mean_log_slope(transform, incomes))
        return fit(transform.forward(incomes) / slope).deviance

    least, spread = float(incomes.min()), float(incomes.std())
    if name == "log":
        if shift is not None:
            return Transform(0.0, shift), "", False

        def shifted(log_gap: float) -> Transform:
            return Transform(0.0, spread * float(np.exp(log_gap)) - least)

        best, at_end = _minimise(lambda point: criterion(shifted(point)), _LOG_GAPS)
        return shifted(best), "shift", at_end
    base = shift if shift is not None else 0.0 if least > 0 else spread / 100 - least
    if power is not None:
        return Transform(power, base), "", False
    best, at_end = _minimise(lambda point: criterion(Transform(point, base)), _POWERS)
    return Transform(best, base), "power", at_end


def _warn_of_losses(
    units: UnitSample, transform: Transform, search: Callable[[FloatArray], Transform]
) -> None:
    """Name a few isolated low incomes if the other incomes' own transform would rule them out."""
    incomes, ordered = units.response, np.sort(units.response)
    gaps = np.diff(ordered[: max(len(ordered) // 100, 3) + 1])
    rest = ordered[gaps.argmax() + 1]
    if gaps.max() <= ordered[len(ordered) // 4] - rest or rest == ordered[-1]:
        return
    other = search(np.maximum(incomes, rest))
    if (low := incomes <= other.floor).any():
        warn(
            f"The response {units.response_name!r} is as low as {number(ordered[0])} in "
            f"{name_rows(low, units.names)}, far below the rest. That moves the shift from "
            f"{number(other.shift)} to {number(transform.shift)}, and every area's estimate with "
            "it. Correct the value if it is a mistake, or use flexible=True, which needs no shift.",
            DataWarning,
        )


def settle(
    units: UnitSample, name: Any, shift: Any, power: Any, fit: Callable[[FloatArray], RoughFit]
) -> tuple[Transform, str]:
    """The transform that the keywords ask for, and the name of what was estimated, if anything."""
    name = choose(name, {key: key for key in ("log", "box-cox", "none")}, "transform")
    shift, power, incomes = _finite(shift, "shift"), _finite(power, "power"), units.response
    if power is not None and name != "box-cox":
        raise InputError("power= belongs to transform='box-cox'. Choose that, or leave it out.")
    if name == "none":
        if shift:
            raise InputError("shift= has no effect with transform='none'. Leave it out.")
        return Transform(), ""
    if shift is not None and (low := incomes + shift <= 0).any():
        raise InputError(
            f"The response {units.response_name!r} plus the shift of {number(shift)} must be above "
            f"0, but is not in {name_rows(low, units.names)}. Use a shift above "
            f"{number(0.0 - incomes.min())}, or leave shift= out to have it chosen."
        )

    transform, estimated, at_end = _search(incomes, name, shift, power, fit)
    if shift is None:
        _warn_of_losses(units, transform, lambda rest: _search(rest, name, None, power, fit)[0])
    if at_end:
        warn(
            f"The best {estimated}, {number(getattr(transform, estimated))}, is at the end of the "
            f"range that was searched, so transform={name!r} may not suit "
            f"{units.response_name!r}. Look at the residuals, and try another transform.",
            BoundaryWarning,
        )
    return transform, estimated
