"""Sampling errors as agencies publish them: variances, standard errors, margins or limits."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import DataWarning, InputError, listing, name_areas, warn
from bayes_sae.surveys.direct import ROUNDING, Direct
from bayes_sae.surveys.names import check_name, level_shown
from bayes_sae.tables.frames import column_numbers, find_column, numbers
from bayes_sae.tables.symbols import controlled

#: Weights that differ by more than the reciprocal of this leave too few digits in a regression.
_SMALLEST_RATIO = 1e-12
#: Limits are lopsided where their two arms differ by this share of the width, beyond rounding.
_LOPSIDED = 0.2
#: The design effects at which variances look like those of shares.
_SHARE_EFFECTS = (0.6, 20.0)
SMOOTHING_CURE = (
    "give each area's sample size as sample_size= (--sample-size), so that smoothing borrows a "
    "variance from the other areas"
)


class Scale(Protocol):
    """An increasing map, on whose scale published limits may be symmetric."""

    def forward(self, values: FloatArray) -> FloatArray: ...

    def slope(self, values: FloatArray) -> FloatArray: ...


@dataclass(frozen=True)
class Stated:
    """The sampling variances that a table states: NaN where unsampled, and not yet checked."""

    variances: FloatArray
    subject: str  # how a message names their column
    note: str  # a sentence on how it was read
    controlled: BoolArray | bool = False  # marked as having no sampling error, with variance 0

    def counted(self, enumerated: bool) -> BoolArray:
        """The areas with no sampling error: by their mark, or by the user's word on zeros."""
        return (self.variances == 0) & (self.controlled | enumerated)


@dataclass(frozen=True)
class ErrorColumns:
    """The keywords that name a table's sampling errors. One kind at most may be given."""

    variance: Any = None
    se: Any = None
    margin: Any = None
    lower: Any = None
    upper: Any = None
    margin_level: Any = None

    def __post_init__(self) -> None:
        if (self.lower is None) != (self.upper is None):
            raise InputError("lower= and upper= name the two limits of an interval. Give both.")
        if len(self.given) > 1:
            first, second = self.given[:2]
            raise InputError(
                f"Both {first}= and {second}= were given. Name the sampling errors in one form."
            )
        level = self.margin_level
        if level is not None and self.given not in (["margin"], ["lower"]):
            raise InputError("margin_level= is the level of margin=, or of lower= and upper=.")
        if level is not None and not (isinstance(level, Real) and 0.5 <= float(level) < 1):
            raise InputError(
                f"margin_level must lie between 0.5 and 1, such as 0.90 or 0.95, but is {level!r}."
            )

    @property
    def given(self) -> list[str]:
        kinds = ("variance", "se", "margin", "lower")
        return [name for name in kinds if getattr(self, name) is not None]

    def read(
        self, frame: pd.DataFrame, areas: pd.Index, direct: FloatArray, scale: Scale | None = None
    ) -> Stated:
        """The variances of the ``direct`` estimates, which are NaN where there is none."""
        if not self.given:
            raise InputError(
                "Neither variance= nor se= was given. Name one column: the direct estimates' "
                "sampling variances as variance= (--variance), their standard errors as se= (--se) "
                "or their margins of error as margin= (--margin); or two, as lower= and upper=."
            )

        (keyword,) = self.given
        key = find_column(frame, getattr(self, keyword), f"{keyword}=")
        exact = controlled(frame[key]) & (keyword != "lower")

        def column(keyword: str) -> tuple[str, FloatArray]:
            key = find_column(frame, getattr(self, keyword), f"{keyword}=")
            cells = frame[key].mask(exact) if exact.any() else frame[key]
            values = column_numbers(cells, f"Column {key!r} ({keyword}=)", areas)
            return str(key), np.where(np.isnan(direct), np.nan, np.where(exact, 0, values))

        if keyword == "lower":
            return self._from_limits(column, areas, direct, scale)
        name, values = column(keyword)
        subject = f"Column {name!r} ({keyword}=)"
        check_name(name, keyword)
        if (marked := exact & ~np.isnan(direct)).any():
            warn(
                f"{subject} marks {name_areas(areas[marked])} as controlled (***** or -555555555): "
                "the estimate has no sampling error, so it is kept as it is, with an error of 0.",
                DataWarning,
            )
        if keyword == "variance":
            note = f"Column {name!r} was read as sampling variances."
            return Stated(values, subject, note, marked)
        note = f"Column {name!r} was read as standard errors, and squared."
        if keyword == "margin":
            level, score = self._level([name])
            values = values / score
            note = (
                f"Column {name!r} was read as {100 * level:g}% margins of error, which are "
                f"{score:.4g} standard errors."
            )
        with np.errstate(over="ignore"):
            return Stated(values * np.abs(values), subject, note, marked)

    def _level(self, names: list[str]) -> tuple[float, float]:
        """The confidence level, and its normal quantile."""
        shown = {level for name in names if (level := level_shown(name)) is not None}
        if self.margin_level is None and len(shown) != 1:
            raise InputError(
                f"Give the confidence level of {listing(names)} as margin_level= (--margin-level). "
                "The United States Census Bureau uses 0.90, and most others 0.95."
            )
        level = min(shown) if self.margin_level is None else float(self.margin_level)
        if shown - {level}:
            warn(
                f"margin_level is {level:g}, but the name of {listing(names)} suggests "
                f"{min(shown - {level}):g}. Check the table's notes.",
                DataWarning,
            )
        return level, float(special.ndtri((1 + level) / 2))

    def _from_limits(
        self,
        column: Callable[[str], tuple[str, FloatArray]],
        areas: pd.Index,
        direct: FloatArray,
        scale: Scale | None,
    ) -> Stated:
        (first, lower), (second, upper) = column("lower"), column("upper")
        subject = f"The width from {first!r} (lower=) to {second!r} (upper=)"
        level, score = self._level([first, second])
        slack = 2 * _last_place(np.concatenate([direct, lower, upper]))
        if (wrong := (lower > upper) | (direct < lower - slack) | (direct > upper + slack)).any():
            raise InputError(
                f"The estimate does not lie between {first!r} (lower=) and {second!r} (upper=) in "
                f"{name_areas(areas[wrong])}. Check that they are its limits, in that order."
            )
        arms, where = np.array([direct - lower, upper - direct]), ""
        if scale is not None:
            with np.errstate(all="ignore"):
                moved = np.diff(scale.forward(np.array([lower, direct, upper])), axis=0)
                moved /= scale.slope(direct)
            moved = np.where(np.isfinite(moved).all(axis=0), moved, arms)
            if np.nansum(_imbalance(moved, 0)) < np.nansum(_imbalance(arms, 0)):
                arms, where = moved, " on the transformed scale"
        if (lopsided := _imbalance(arms, slack) > _LOPSIDED).any():
            warn(
                f"The limits {first!r} and {second!r} are far from symmetric about the estimate in "
                f"{name_areas(areas[lopsided])}, so their width gives only a rough standard error. "
                "If they were made on a log or logit scale, say so with transform=; if they were "
                "cut at 0, use the standard errors or a count model.",
                DataWarning,
            )
        note = (
            f"Columns {first!r} and {second!r} were read as {100 * level:g}% confidence limits, "
            f"{2 * score:.4g} standard errors apart{where}."
        )
        return Stated((arms.sum(axis=0) / (2 * score)) ** 2, subject, note)


def _last_place(values: FloatArray) -> float:
    """The unit to which every value seems to have been rounded, or 0."""
    values = values[~np.isnan(values)]
    places = (place for place in range(7) if np.array_equal(np.round(values, place), values))
    return 10.0 ** -next(places, np.inf)


def _imbalance(arms: FloatArray, slack: float) -> FloatArray:
    width = arms.sum(axis=0)
    return (np.abs(arms[1] - arms[0]) - slack) / np.where(width > 0, width, np.inf)


def negligible(variances: FloatArray, direct: FloatArray) -> BoolArray:
    """Variances above 0 that are only the rounding error of one, however many areas have them."""
    stated = variances > 0
    if not stated.any():
        return stated
    with np.errstate(over="ignore"):
        size = np.fmax.reduce(np.abs(direct)) * max(2 * _SMALLEST_RATIO, ROUNDING)
        if variances[stated].min() >= max(_SMALLEST_RATIO * variances[stated].max(), size**2):
            return np.zeros_like(stated)  # No floor below can be higher, and medians are slow.
        scatter = np.nanmedian(np.abs(direct - np.nanmedian(direct))) ** 2
        floors = (
            _SMALLEST_RATIO * np.median(variances[stated]),
            _SMALLEST_RATIO * min(variances[stated].max(), scatter),
            _SMALLEST_RATIO**2 * scatter,
        )
        # An estimate too large to compute with gets its own message elsewhere.
        own = np.where(np.abs(direct) < 1e30, ROUNDING * direct, 0) ** 2
    return stated & (variances < np.maximum(max(floors), own))


def require_usable(
    stated: Stated, direct: FloatArray, areas: pd.Index, enumerated: bool, *, known: bool = True
) -> None:
    """Refuse a negative variance and, if they are to be taken as ``known``, the lack of one."""
    values = stated.variances
    counted = "enumerated=True (--enumerated) to keep it with an error of 0"
    faults = {
        "missing": (
            ~np.isnan(direct) & np.isnan(values),
            "supply it; or clear the direct estimate to have the area predicted as unsampled; or "
            f"{SMOOTHING_CURE}",
        ),
        "negative": (values < 0, "correct it"),
        "zero": (
            (values == 0) & ~stated.counted(enumerated),
            f"if the area was fully counted, pass {counted}; if its sample was just small, "
            f"{SMOOTHING_CURE}",
        ),
        "no more than rounding error": (
            negligible(values, direct),
            f"that is what one cluster gives, so {SMOOTHING_CURE}; or, if the area was fully "
            f"counted, set it to 0 and pass {counted}",
        ),
    }
    if found := [
        f"It is {fault} in {name_areas(areas[where])}: {cure}."
        for fault, (where, cure) in faults.items()
        if where.any() and (known or fault == "negative")
    ]:
        raise InputError(
            " ".join([f"{stated.subject} must be above 0 in every sampled area.", *found])
        )


def read_sample_sizes(
    frame: pd.DataFrame, name: Any, areas: pd.Index, direct: FloatArray
) -> FloatArray:
    """Each area's effective sample size; 0 where it has no direct estimate."""
    sizes = np.where(np.isnan(direct), 0, numbers(frame, name, "sample_size=", areas))
    if (wrong := ~np.isnan(direct) & ~(sizes > 0)).any():
        raise InputError(
            f"Column {name!r} (sample_size=) is missing, 0 or negative beside an estimate in "
            f"{name_areas(areas[wrong])}. Give the number of sampled units, or of clusters; or "
            "clear the estimate to have the area predicted as unsampled."
        )
    return sizes


def as_direct(estimates: FloatArray, variances: FloatArray, sizes: FloatArray) -> Direct:
    """A table's estimates, as if from simple random samples of these sizes."""
    degrees = np.where(np.isnan(variances), 0, np.maximum(sizes - 1, 0))
    return Direct(sizes, sizes, estimates, variances, sizes, degrees, variances, degrees)


def whole_of_shares(direct: Direct) -> float | None:
    """1 if estimates and variances look like those of shares, 100 if of percentages, else None."""
    values = direct.estimate
    for whole in (1.0, 100.0):
        if np.nanmin(values) < 0 or np.nanmax(values) > whole:
            continue
        used = direct.adjusted_degrees > 0
        binomial = (values * (whole - values))[used].sum()
        stated = (direct.variance * direct.adjusted_degrees)[used].sum()
        if _SHARE_EFFECTS[0] * binomial < stated < _SHARE_EFFECTS[1] * binomial:
            return whole
    return None
