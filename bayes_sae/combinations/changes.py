"""Each area's change between two times, where targets are indexed by (area, time)."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.errors import DataWarning, InputError, choose, name_areas, warn
from bayes_sae.models.base import Model
from bayes_sae.tables.calendar import time_order


def latest_times(model: Model) -> tuple[Any, Any] | None:
    """The last two times that have direct estimates, if the model has times."""
    if "time" not in model.areas.names[1:]:
        return None
    times = model.areas.get_level_values("time")[model.sampled].unique()
    earlier, later = times.sort_values(key=time_order)[-2:].tolist()
    return earlier, later


def _names(time: Any) -> set[str]:
    return {str(time), str(time).removesuffix(" 00:00:00")}


def weight_matrix(model: Model, earlier: Any, later: Any) -> tuple[Any, pd.Index]:
    """A sparse column of weights for each area that has both times, and those areas."""
    from scipy import sparse

    if "time" not in model.areas.names[1:]:
        raise InputError(
            f"A change needs a model over time, such as RaoYu, but this is a {model.title} model. "
            "For two areas, use difference()."
        )
    areas, when = (model.areas.get_level_values(name) for name in ("area", "time"))
    known = {name: time for time in when.unique() for name in sorted(_names(time))}
    times = [choose(str(time), known, "time") for time in (earlier, later)]
    if times[0] == times[1]:
        raise InputError(f"A change needs two different times, but both are {str(later)!r}.")
    ends = [pd.Series(np.flatnonzero(when == time), areas[when == time]) for time in times]
    everywhere = areas.unique()
    complete = everywhere.isin(ends[0].index) & everywhere.isin(ends[1].index)
    if not complete.any():
        raise InputError(f"No area has a row both at {earlier} and at {later}.")
    if not complete.all():
        warn(
            f"There is no change for {name_areas(everywhere[~complete])}, for want of a row at "
            f"{earlier} or at {later}. Add the row, with no direct estimate, to predict it.",
            DataWarning,
        )
    both = everywhere[complete]
    rows, columns = pd.concat([end.loc[both] for end in ends]), np.tile(range(len(both)), 2)
    signs, shape = np.repeat([-1.0, 1.0], len(both)), (len(model.areas), len(both))
    return sparse.csc_array((signs, (rows.to_numpy(), columns)), shape), both
