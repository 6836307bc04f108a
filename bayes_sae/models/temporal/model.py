"""The model of Rao and Yu (1994), for areas that are surveyed again and again."""

from typing import Any

import numpy as np

from bayes_sae.core.errors import InputError, choose
from bayes_sae.effects import AR1, Independent, RandomWalk
from bayes_sae.models.mixed.model import AreaMixed
from bayes_sae.models.mixed.reading import either, with_sampling_keywords
from bayes_sae.models.temporal import RAO_YU


class RaoYu(AreaMixed):
    """Each area's direct estimates over time, about a regression, an area effect and a series.

    Results are indexed by (area, time). A row with no direct estimate is predicted: a year that
    was missed, or a year to come.

    Args:
        formula: The direct estimate and the covariates, such as ``"y ~ x + C(year)"``.
        data: One row for each area at each time, in any order, or a ``Survey`` of all the times.
        area: The column of area labels.
        time: The column of times: whole numbers, dates, or text such as ``"2021Q3"``.
        structure: ``"ar1"``, the default, or ``"random-walk"``.
        correlation: For ``"ar1"``, a value to fix the correlation at. By default it is estimated.
        series: The same as ``structure``.

    ``sampling_correlation`` and ``forecast`` are as in ``AreaMixed``. The other keywords give the
    sampling variances, the population and any transform, as in ``FayHerriot``.
    """

    description = RAO_YU
    _renamed = {"time_correlation": "correlation"}  # noqa: RUF012

    @with_sampling_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str | None = None,
        time: str | None = None,
        structure: str | None = None,
        sampling_correlation: Any = None,
        correlation: float | None = None,
        forecast: int | None = None,
        series: str | None = None,
        **sampling: Any,
    ) -> None:
        series = either(structure=structure, series=series) or "ar1"
        term = choose(
            series, {"ar1": AR1(correlation=correlation), "random-walk": RandomWalk()}, "series"
        )
        if correlation is not None and term.shape is None:
            raise InputError("correlation= is for series='ar1'. A random walk has none to fix.")
        if time is None:
            raise InputError(
                "A Rao-Yu model needs one row for each area at each time. Name the column of areas "
                "with area= (--area), and that of the years with time= (--time)."
            )
        sampling |= {"sampling_correlation": sampling_correlation, "forecast": forecast}
        super().__init__(
            formula, data, area=area, time=time, effects=[Independent(), term], **sampling
        )
        fixed = None if correlation is None else float(correlation)
        self.settings = {**self.settings, "series": series, "correlation": fixed}

    def _check(self) -> None:
        assert self.steps is not None
        counts = np.bincount(self.engine.covariance.areas[self.fitted])
        if counts.max() < 2:
            raise InputError(
                "No area has direct estimates at two times, so the area variance cannot be told "
                "from the time variance. Use FayHerriot."
            )
        if len(np.unique(self.steps[self.fitted])) < 3 and self.dispersion.shapes:
            raise InputError(
                "Two times are too few to estimate the correlation as well as both variances. "
                "Add a third, fix it with correlation=0, or use series='random-walk'."
            )
        if np.count_nonzero(counts) < 3:
            raise InputError("The area variance needs direct estimates in at least 3 areas.")
        super()._check()
