"""Whether the model fits, and which areas steer it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from comparisons.plots import canvas
from comparisons.plots.canvas import BLUE, GREY, PALE
from comparisons.plots.text import plain

_POINTS = {"color": BLUE, "marker": "o"}
_NAMED = 4


def residuals(result: Any, ax: Axes | None = None) -> Axes:
    """Each area's standardised residual from the regression, by the size of the area.

    If the model holds they have the same scatter at every size, with about 95% within the band.
    """
    table = canvas.by_area(result)
    rows = canvas.thin(table.dropna(subset="residual"), "size", "residual")
    ax = canvas.start(ax)
    ax.axhspan(
        -1.96,
        1.96,
        color=PALE,
        alpha=0.6,
        linewidth=0,
        zorder=0,
        label="95% of a normal distribution",
    )
    canvas.dots(ax, rows["size"], rows["residual"], _POINTS)
    canvas.log_if_wide(ax, "x", rows["size"])
    canvas.rule(ax, y=0)
    sizes = rows["residual"].abs()
    far = rows.loc[sizes[sizes > 1.96].nlargest(_NAMED).index]
    canvas.name_points(ax, far["size"], far["residual"])
    note = canvas.count_note(len(rows), len(table))
    return canvas.finish(ax, canvas.size_label(result), "Residual (standard deviations)", note)


def _band(ax: Axes, x: pd.Series, rows: pd.DataFrame, label: str | None) -> None:
    ax.fill_between(
        x, rows["lower"], rows["upper"], color=PALE, alpha=0.8, linewidth=0, label=label
    )


def _ranks_note(result: Any, shown: int) -> str:
    total = int(result.components["residual"].count())
    return f"{shown:,} of {total:,} ranks shown" if shown < total else ""


def effects(result: Any, ax: Axes | None = None) -> Axes:
    """A normal quantile plot of the standardised area effects.

    The band holds 95% of the values that the fitted model gives at each rank. For counts it is not
    straight, because their effects are not meant to be normal.
    """
    table, ax = canvas.check(result, "effects"), canvas.start(ax)
    groups = table.groupby("effect", sort=False)
    for index, (name, rows) in enumerate(groups):
        x, style = special.ndtri(rows["probability"]), canvas.series_style(index)
        _band(ax, x, rows, None if index else "95% band of the fitted model")
        label = plain(name[0].upper() + name[1:], 28)
        canvas.dots(
            ax,
            x,
            rows["observed"],
            {"color": style["color"], "marker": style["marker"], "label": label},
        )
    ends = special.ndtri(table["probability"].agg(["min", "max"]))
    ax.plot(ends, ends, color=GREY, linewidth=0.9, zorder=1)
    note = _ranks_note(result, groups.size().max())
    return canvas.finish(ax, "Normal quantile", "Area effect (standard deviations)", note)


def predictive(result: Any, ax: Axes | None = None) -> Axes:
    """The sorted direct estimates against those of data sets simulated from the posterior."""
    rows, ax = canvas.check(result, "predictive"), canvas.start(ax)
    x = special.ndtri(rows["probability"])
    _band(ax, x, rows, "95% of simulated data sets")
    ax.plot(x, rows["median"], color=GREY, linewidth=0.9, label="Their median")
    canvas.dots(ax, x, rows["observed"], _POINTS | {"label": "Observed"})
    ticks = np.array([0.01, 1, 10, 50, 90, 99, 99.99])
    ticks = ticks[np.abs(special.ndtri(ticks / 100)) <= x.max() + 0.15]
    ax.set_xticks(special.ndtri(ticks / 100), [f"{tick:g}" for tick in ticks])
    ylabel = f"Direct estimate\n({canvas.target(result)})"
    return canvas.finish(ax, "Percentile among the areas", ylabel, _ranks_note(result, len(rows)))


def influence(result: Any, ax: Axes | None = None) -> Axes:
    """Each area's residual against its leverage, with the most influential areas named.

    They are ranked by Cook's distance. An area far to the right and far from 0 pulls the
    regression towards itself.
    """
    table = canvas.by_area(result)
    rows = table.dropna(subset="residual")
    remaining = (1 - rows["leverage"]).clip(lower=1e-6)
    rows = rows.assign(distance=rows["residual"] ** 2 * rows["leverage"] / remaining**2)
    rows, ax = canvas.thin(rows, "leverage", "distance", "residual"), canvas.start(ax)
    named = rows.nlargest(_NAMED, "distance")
    others = rows.drop(index=named.index)
    canvas.dots(ax, others["leverage"], others["residual"], _POINTS)
    style = {"color": canvas.RED, "marker": "D", "label": "Most influential"}
    canvas.dots(ax, named["leverage"], named["residual"], style)
    canvas.log_if_wide(ax, "x", rows["leverage"])
    canvas.rule(ax, y=0)
    canvas.name_points(ax, named["leverage"], named["residual"])
    note = canvas.count_note(len(rows), len(table))
    return canvas.finish(
        ax, "Leverage (1 = fixes a coefficient alone)", "Residual (standard deviations)", note
    )
