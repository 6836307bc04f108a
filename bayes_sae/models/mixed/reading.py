"""From a user's tables to the plain model of the same data, which reads and checks them."""

import inspect
import re
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError, listing, name_areas
from bayes_sae.core.options import check_count
from bayes_sae.effects import Shape
from bayes_sae.formulas.formula import Formula
from bayes_sae.models.counts.model import BinomialBeta, PoissonGamma
from bayes_sae.models.fay_herriot.model import FayHerriot
from bayes_sae.models.mixed import SAMPLING_KEYWORDS
from bayes_sae.models.temporal import times
from bayes_sae.surveys.areas import split_formula
from bayes_sae.surveys.survey import Survey
from bayes_sae.tables.frames import as_frame, find_column
from bayes_sae.tables.labels import group_labels, pair_labels

Constructor = TypeVar("Constructor", bound=Callable[..., None])

#: The column that is added to each table, to label a row by both its area and its time.
_BOTH = "area and time"
_TABLES = ("population", "census")
_CORRELATION = Shape("correlation")
#: A longer forecast is a year, given by mistake.
_LONGEST_FORECAST = 1000


def with_sampling_keywords(construct: Constructor) -> Constructor:
    """Show ``FayHerriot``'s keywords in a constructor's signature, in place of ``**sampling``."""
    signature, plain = inspect.signature(construct), inspect.signature(FayHerriot).parameters
    own = list(signature.parameters.values())[:-1]
    shown = signature.replace(parameters=[*own, *(plain[name] for name in SAMPLING_KEYWORDS)])
    construct.__signature__ = shown  # type: ignore[attr-defined]
    return construct


def either(**names: Any) -> Any:
    """The value of a keyword that has two names."""
    given = [value for value in names.values() if value is not None]
    if len(given) > 1 and given[0] != given[1]:
        raise InputError("{}= and {}= are two names for one thing. Give one.".format(*names))
    return given[0] if given else None


def correlations_by_lag(given: Any, lags: int) -> FloatArray:
    """The correlations of sampling errors at the lags from 0 to ``lags``."""
    if given is None or isinstance(given, Real):
        first = _CORRELATION.check(given or 0, "sampling_correlation=")
        return np.power(first, np.arange(lags + 1))
    if isinstance(given, Mapping | pd.DataFrame) or not pd.api.types.is_list_like(given):
        raise InputError(
            "sampling_correlation= is one number, which decays geometrically with the lag, or a "
            "list of the correlations at lags 1, 2 and so on, such as [0.6, 0.3]."
        )
    values = [_CORRELATION.check(value, "Each sampling_correlation=") for value in given]
    return np.array([1.0, *values, *[0.0] * lags])[: lags + 1]


def _with_forecasts(
    frame: pd.DataFrame, formula: str, area: Any, time: Any, count: int
) -> pd.DataFrame:
    """The table with each area's last row repeated at later times, less its direct estimate."""
    if check_count(count, "forecast") >= _LONGEST_FORECAST:
        raise InputError(
            f"forecast= (--forecast) is how many further times to predict, such as 1 or 2, not "
            f"the last of them. It must be below {_LONGEST_FORECAST:,}, but is {count}."
        )
    labels = times.read_labels(frame, area, time)
    key, when = find_column(frame, time, "time="), labels.get_level_values("time")
    clock, codes = times.read_clock(when), labels.codes[0]
    left, _, right = str(formula).partition("~")

    def named_in(text: str) -> list[Any]:
        return [name for name in frame if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", text)]

    covariates = [name for name in named_in(right) if name != key]
    if varying := [name for name in covariates if frame[name].groupby(codes).nunique().max() > 1]:
        raise InputError(
            f"forecast= cannot know the future of {listing(varying)}, which varies over time. Add "
            "a row for each area at the new time, with its covariates and no direct estimate."
        )
    frame = frame.copy()
    frame[key] = when
    last = frame.iloc[pd.Series(clock.steps).groupby(codes).idxmax()]
    last = last.drop(columns=[name for name in named_in(left) if name not in (*covariates, key)])
    future = [last.copy() for _ in range(count)]
    for rows, later in zip(future, times.later_times(when, clock, count), strict=True):
        rows[key] = later
    return pd.concat([frame, *future], ignore_index=True)


def _is_share(formula: str, survey: Survey) -> bool:
    records = survey.data
    values = Formula(f"{split_formula(formula)[0]} ~ 1", records, records.index).response
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def _choose_plain(formula: str, data: Any, given: dict[str, Any], *, normal: bool) -> Any:
    """The class that reads the data. ``given`` holds only the keywords that are in use."""
    counted = [name for name in ("exposure", "trials", "suppressed") if name in given]
    estimated = [name for name in given if name not in (*counted, *_TABLES)]
    if (counted and estimated) or {"exposure", "trials"} <= given.keys():
        first, second = [*counted[: 2 - bool(estimated)], *estimated][:2]
        raise InputError(
            f"{first}= and {second}= do not go together. The data are Poisson counts with "
            "exposure=, binomial counts with trials=, or direct estimates with their errors."
        )
    if counted:
        return PoissonGamma if "exposure" in given else BinomialBeta
    survey = isinstance(data, Survey) and not normal and not estimated
    return BinomialBeta if survey and _is_share(formula, data) else FayHerriot


class Source:
    """A model's tables, with each row labelled by its area and any time.

    Attributes:
        plain: The Fay-Herriot, Poisson-gamma or binomial-beta model of them. Unless ``normal`` is
            set, a survey's share is binomial.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        columns: tuple[Any, Any],
        forecast: int | None,
        keywords: Mapping[str, Any],
        *,
        normal: bool,
    ) -> None:
        given = {name: value for name, value in keywords.items() if value is not None}
        if given.get("enumerated") is False:
            del given["enumerated"]
        kind, (self._area, time) = _choose_plain(formula, data, given, normal=normal), columns
        if time is not None:
            data, labels = self._over_time(formula, data, columns, forecast, given)
            self._area = _BOTH
        self.plain = kind(formula, data, area=self._area, **given)
        self._labels = self.plain.areas
        if time is not None:
            self.plain.areas = labels[times.flatten(labels).get_indexer(self._labels)]
        records = data.data if isinstance(data, Survey) else data
        self._tables = [*(given[name] for name in _TABLES if name in given), records]

    @staticmethod
    def _over_time(
        formula: str, data: Any, columns: tuple[Any, Any], forecast: int | None, given: dict
    ) -> tuple[Any, pd.MultiIndex]:
        if not isinstance(data, Survey):
            data = as_frame(data)
            if forecast:
                data = _with_forecasts(data, formula, *columns, forecast)
            data, labels = labelled(data, *columns)
            times.refuse_repeats(labels)
            return data, labels
        if forecast:
            raise InputError(
                "With a Survey, give the time to forecast its own rows in population= or "
                "census=, and leave out forecast=."
            )
        records, labels = labelled(data.data, *columns)
        for name in given.keys() & _TABLES:
            given[name], labels = labelled(as_frame(given[name], name), *columns)
        return data.with_data(records), labels.unique()

    def column(self, name: Any) -> IntArray:
        """Each target's value of a column, numbered from 0, from the first table that has it."""
        frames = [as_frame(table) for table in self._tables]
        frame = next((item for item in frames if name in item.columns), frames[0])
        key = find_column(frame, name, "Independent(by=)")
        codes, labels = group_labels(frame, self._area)
        text = frame[key].astype("string").str.strip()
        groups, values = pd.factorize(text.mask(text == ""))[0], np.full(len(labels) + 1, -1)
        values[codes] = groups
        if (mixed := values[codes] != groups).any():
            raise InputError(
                f"Column {key!r} (by=) has several values in "
                f"{name_areas(labels[np.unique(codes[mixed])])}. Each must lie in one group."
            )
        found = values[pair_labels(self._labels, labels, "table of groups")[0]]
        if (lacking := found < 0).any():
            raise InputError(
                f"Column {key!r} (by=) is missing for {name_areas(self._labels[lacking])}. Give "
                "each its group, whether it is sampled or not."
            )
        return np.unique(found, return_inverse=True)[1]


def labelled(frame: pd.DataFrame, area: Any, time: Any) -> tuple[pd.DataFrame, pd.MultiIndex]:
    """The table with one column that holds each row's area and time, and those labels."""
    labels = times.read_labels(frame, area, time)
    return frame.assign(**{_BOTH: times.flatten(labels).to_numpy()}), labels
