"""Each area's estimates over time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy import special

from bayes_sae.core.errors import InputError, did_you_mean, name_areas
from bayes_sae.tables.calendar import time_order
from comparisons.plots import canvas, look, reading
from comparisons.plots.look import DIRECT, EMPIRICAL, FULL
from comparisons.plots.text import literal, plain

_MOST_PANELS, _COLUMNS = 12, 4


def _chosen(table: pd.DataFrame, areas: Iterable[Any] | Any) -> list[Any]:
    means = table["eb_estimate"].groupby(level="area", sort=False).mean()
    if areas is None:
        places = np.unique(np.linspace(0, len(means) - 1, _MOST_PANELS).round().astype(int))
        return list(means.sort_values(ascending=False).index[places])
    by_text = {str(label): label for label in means.index}
    wanted = list(map(str, areas if pd.api.types.is_list_like(areas) else [areas]))
    if not wanted:
        raise InputError("areas= is empty. Name the areas to draw, or leave it out.")
    if unknown := [label for label in wanted if label not in by_text]:
        raise InputError(
            f"The result has no {name_areas(unknown)}.{did_you_mean(unknown[0], by_text)}"
        )
    return [by_text[label] for label in wanted]


def _panel(ax: Axes, rows: pd.DataFrame, level: float) -> None:
    x, margin = rows["place"], special.ndtri((1 + level) / 2) * np.sqrt(rows["direct_variance"])
    ax.fill_between(x, rows["eb_lower"], rows["eb_upper"], color=look.BLUE, alpha=0.18, linewidth=0)
    ax.plot(x, rows[["hb_lower", "hb_upper"]], color=look.RED, linewidth=0.7, linestyle="--")
    ax.vlines(x, rows["direct"] - margin, rows["direct"] + margin, color=look.GREY, linewidth=0.6)
    ax.plot(x, rows["direct"], linestyle="none", markersize=4, **DIRECT)
    ax.plot(x, rows["eb_estimate"], linewidth=1.2, markersize=2.5, **EMPIRICAL)
    ax.plot(x, rows["hb_estimate"], linestyle="none", markersize=4.5, markeredgewidth=0.7, **FULL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#ECECEC", linewidth=0.7)
    ax.set_axisbelow(True)
    ax.tick_params(labelsize="small")


def time_series(result: Any, ax: Axes | None = None, *, areas: Iterable[Any] | None = None) -> Axes:
    """One small plot for each area, on shared axes, with both sides' intervals as bands.

    Of more than 12 areas, 12 that span the range of the estimates are drawn, unless ``areas`` names
    the ones to draw. A given ``ax`` is divided among them. Returns the first panel.
    """
    table = reading.by_area(result)
    if "time" not in table.index.names[1:]:
        raise InputError("This plot needs a model over time, such as RaoYu.")
    chosen, when = _chosen(table, areas), table.index.get_level_values("time")
    moments, numeric = (
        when.unique().sort_values(key=time_order),
        when.dtype.kind in "iuf" and np.ptp(when) < 88,
    )
    table["place"] = when if numeric else moments.get_indexer(when)
    columns = min(len(chosen), _COLUMNS)
    lines = -(-len(chosen) // columns)
    whole = canvas.start(ax, 1.0 + 1.9 * lines, width=max(5.4, 2.7 * columns))
    if (place := whole.get_subplotspec()) is None:
        raise InputError("ax= must be one of a figure's subplots, so that it can be divided.")
    figure, grid, panels = whole.figure, place.subgridspec(lines, columns), list[Axes]()
    whole.remove()
    for index, area in enumerate(chosen):
        first = panels[0] if panels else None
        panel = figure.add_subplot(grid[divmod(index, columns)], sharex=first, sharey=first)
        rows = table[table.index.get_level_values("area") == area].sort_values("place")
        _panel(panel, rows, result.record["settings"]["level"])
        title = panel.set_title(plain(area, 26), fontsize="medium", loc="left")
        panel.tick_params(
            labelleft=index % columns == 0, labelbottom=index + columns >= len(chosen)
        )
        if index % columns == 0:
            panel.set_ylabel(literal(reading.target(result)))
        canvas.find_fonts([panel.yaxis.label, title])
        panels.append(panel)
    first = panels[0]
    canvas.tidy_ticks(first)
    if numeric:
        first.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    else:
        shown = np.unique(np.linspace(0, len(moments) - 1, 3).round().astype(int))
        first.set_xticks(shown, [plain(moment, 10) for moment in moments[shown]])
    note = reading.count_note(len(chosen), len(table.index.unique("area")))
    figure.legend(
        *first.get_legend_handles_labels(),
        loc="outside upper left",
        ncols=3,
        frameon=False,
        fontsize="small",
    )
    if note:
        panels[-1].set_xlabel(note, loc="right", fontsize="small", color=look.GREY)
    return first
