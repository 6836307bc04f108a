"""Responses that can be averaged, but probably not as the user means."""

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import DataWarning, InputError, warn
from bayes_sae.surveys.columns import count_records

#: So few records are named if they multiply the variance by this much, and lie this many times as
#: far from the median as any other. Real incomes and town sizes seldom do.
_MOST_EXTREMES, _INFLATION, _FAR = 3, 20.0, 10.0
_FEWEST_VALUES = 20


def about_extremes(name: str, values: FloatArray, weights: FloatArray) -> None:
    """Warn of a few records that decide the variance, which smoothing hands on to every area."""
    rows = np.flatnonzero(~np.isnan(values) & (weights > 0))
    if len(np.unique(values[rows[:5000]])) < _FEWEST_VALUES:
        return
    gaps = np.abs(values[rows] - np.median(values[rows]))
    farthest = np.argpartition(-gaps, range(_MOST_EXTREMES + 1))[: _MOST_EXTREMES + 1]
    for count in range(_MOST_EXTREMES, 0, -1):
        if gaps[farthest[count - 1]] <= _FAR * gaps[farthest[count]]:
            continue
        others = np.delete(rows, farthest[:count])
        inflation = _variance(values[rows], weights[rows]) / _variance(
            values[others], weights[others]
        )
        if inflation > _INFLATION:
            extreme = np.isin(np.arange(len(values)), rows[farthest[:count]])
            warn(
                f"{name!r} is {', '.join(f'{value:.7g}' for value in values[extreme])} in "
                f"{count_records(extreme)}, while the rest lie from {values[others].min():.7g} to "
                f"{values[others].max():.7g}. That multiplies the whole sample's variance by "
                f"{inflation:,.0f}, and smoothing hands it on to every area. If it is wrong, "
                "correct it or declare it with missing= (--missing). If it is right, cap it, or "
                "model the logarithm.",
                DataWarning,
            )
            return


def _variance(values: FloatArray, weights: FloatArray) -> float:
    shares = weights / weights.sum()
    return float(((shares * (values - shares @ values)) ** 2).sum())


def _one_or_two(values: FloatArray) -> bool:
    ends = np.nanmin(values), np.nanmax(values)
    return ends == (1, 2) and not ((values > 1) & (values < 2)).any()


def _indicator(name: str) -> str:
    return f"I({name if name.isidentifier() else f'`{name}`'} == 1)"


def about_two_codes(name: str, values: FloatArray) -> None:
    """Questionnaires number yes and no as 1 and 2. ``I(x)`` says that the numbers are meant."""
    if not name.startswith("I(") and _one_or_two(values):
        warn(
            f"{name!r} is always 1 or 2, like the codes of yes and no, so its mean is no share. "
            f"For the share of one answer, write {_indicator(name)}.",
            DataWarning,
        )


def require_share(name: str, values: FloatArray) -> None:
    low, high = np.nanmin(values), np.nanmax(values)
    if low < 0 or high > 100 or (low >= 1 and 1 < high < 10):
        raise InputError(
            f"statistic='share' needs values from 0 to 1, but {name!r} goes from {low:.7g} to "
            f"{high:.7g}. For the share of one answer, write {_indicator(name)}; or ask for 'mean'."
        )
