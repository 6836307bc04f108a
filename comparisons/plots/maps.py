"""Maps of a comparison that was given outlines. The two sides share each scale."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.patches import Patch
from matplotlib.path import Path

from bayes_sae.core.errors import InputError, choose
from bayes_sae.tables.calendar import time_order
from comparisons.plots import canvas, look, reading
from comparisons.plots.text import literal, plain
from comparisons.storage.outlines import decode

#: Each side's name, and its columns of estimates and of errors.
_SIDES = {
    "eb": ("Empirical Bayes", "eb_estimate", "mse"),
    "hb": ("Full Bayes", "hb_estimate", "posterior_variance"),
}
#: A map with more corners than this is drawn as an image.
_MOST_VECTOR_POINTS = 6_000
_MISSING, _HATCH = "#BBBBBB", "//////"


def _rows(result: Any, time: Any) -> tuple[pd.DataFrame, list[str], str]:
    """One row for each area, its outline, and words for any time that is shown."""
    table = reading.by_area(result)
    outlines = (result.record.get("map") or {}).get("outlines")
    if outlines is None:
        raise InputError(
            "There are no outlines to draw. Pass polygons to compare as outlines= (--outlines)."
        )
    if table.index.nlevels == 1:
        if time is not None:
            raise InputError("time= is for a model over time, which this is not.")
        return table, outlines, ""
    when = table.index.get_level_values(1)
    if time is None:
        seen = when[table["sampled"].to_numpy(dtype=bool)].unique()
        time = seen.sort_values(key=time_order)[-1] if when.name == "time" else seen[0]
    time = choose(str(time), {str(item): item for item in when.unique()}, "time")
    rows = table[when == time].droplevel(1).reindex(table.index.unique("area"))
    return rows, outlines, f", {plain(time, 16)}"


def _limits(values: Any) -> tuple[float, float, str]:
    """The ends of a scale, which a few extreme areas may pass, and which of them they pass."""
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    if not len(values):
        raise InputError("No area has a finite value to draw.")
    low, high = np.quantile(values, [0.02, 0.98])
    reach = (high - low) / 3 or abs(high) / 100 or 1.0
    below, above = values.min() < low - reach, values.max() > high + reach
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    low, high = low if below else values.min(), high if above else values.max()
    return (low, high, extend) if low < high else (low - reach, high + reach, extend)


def _draw(
    ax: Axes | None,
    rows: pd.DataFrame,
    outlines: list[str],
    values: pd.Series,
    label: str,
    *,
    palette: str,
    norm: colors.Normalize,
    extend: str,
) -> Axes:
    paths = [
        Path.make_compound_path(
            *(Path(np.vstack([ring, ring[:1]]), closed=True) for ring in decode(text))
        )
        for text in outlines
    ]
    corners = np.vstack([path.vertices for path in paths])
    width, height = np.maximum(corners.max(axis=0), 1)
    ax = canvas.start(ax, 1.1 + min(5.2 * height / width, 4.2))
    crowd = len(corners) > _MOST_VECTOR_POINTS
    style: dict[str, Any] = {"linewidths": 0.3 if len(paths) < 500 else 0.08, "rasterized": crowd}
    scale = colormaps[palette].with_extremes(bad=_MISSING)
    areas = PathCollection(
        paths,
        array=values.to_numpy(dtype=float),
        cmap=scale,
        norm=norm,
        edgecolors=look.INK,
        **style,
    )
    ax.add_collection(areas)
    unsampled, keys = (rows["sampled"] == False).to_numpy(), []  # noqa: E712 (it may be missing)
    if unsampled.any():
        # Strokes in both directions, one dark and one light, show on every colour of a scale.
        marked = [path for path, mark in zip(paths, unsampled, strict=True) if mark]
        for hatch, colour in ((_HATCH.replace("/", "\\"), "white"), (_HATCH, look.INK)):
            ax.add_collection(
                PathCollection(marked, facecolors="none", edgecolors=colour, hatch=hatch, **style)
            )
        keys.append(Patch(facecolor="white", edgecolor=look.INK, hatch=_HATCH, label="Unsampled"))
    if values.isna().any():
        keys.append(Patch(facecolor=_MISSING, label="No finite value"))
    margin = 0.005 * max(width, height)
    ax.set(xlim=(-margin, width + margin), ylim=(-margin, height + margin), aspect="equal")
    ax.set_axis_off()
    bar = ax.figure.colorbar(
        areas, ax=ax, location="bottom", shrink=0.8, aspect=32, pad=0.03, extend=extend
    )
    bar.set_label(label)
    bar.outline.set_visible(False)
    if isinstance(norm, colors.LogNorm):
        ticks = np.geomspace(norm.vmin or 1, norm.vmax or 1, 5)
        bar.set_ticks(list(ticks), labels=[f"{tick:.3g}" for tick in ticks])
        bar.ax.xaxis.set_minor_locator(ticker.NullLocator())
    else:
        canvas.tidy_ticks(bar.ax)
    if keys:
        ax.legend(
            handles=keys,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=2,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
        )
    canvas.find_fonts([bar.ax.xaxis.label])
    return ax


def estimate_map(
    result: Any, ax: Axes | None = None, *, side: str = "eb", time: Any = None
) -> Axes:
    """Each area's estimate by empirical Bayes (``"eb"``) or by full Bayes (``"hb"``).

    A model over time shows ``time``; by default the last that has direct estimates.
    """
    (name, column, _), (rows, outlines, when) = choose(side, _SIDES, "side"), _rows(result, time)
    low, high, extend = _limits(rows[["eb_estimate", "hb_estimate"]])
    label, norm = f"{name}: {literal(reading.target(result))}{when}", colors.Normalize(low, high)
    return _draw(
        ax, rows, outlines, rows[column], label, palette="viridis", norm=norm, extend=extend
    )


def cv_map(result: Any, ax: Axes | None = None, *, side: str = "eb", time: Any = None) -> Axes:
    """Each estimate's coefficient of variation, in per cent.

    Where the estimates have both signs a CV means nothing, and the standard error is drawn.
    """
    (name, *_), (rows, outlines, when) = choose(side, _SIDES, "side"), _rows(result, time)
    estimates = rows[["eb_estimate", "hb_estimate"]]
    signed = (estimates < 0).any(axis=None) and (estimates > 0).any(axis=None)
    errors = pd.DataFrame(
        {
            key: np.sqrt(rows[error])
            / (1 if signed else rows[centre].abs().replace(0, np.nan) / 100)
            for key, (_, centre, error) in _SIDES.items()
        }
    )
    low, high, extend = _limits(errors)
    what = "standard error" if signed else "coefficient of variation (%)"
    label, norm = f"{name}: {what}{when}", colors.Normalize(low, high)
    return _draw(
        ax, rows, outlines, errors[side], label, palette="magma_r", norm=norm, extend=extend
    )


def ratio_map(result: Any, ax: Axes | None = None, *, time: Any = None) -> Axes:
    """Each area's posterior variance over its MSE, on a scale that is pale at 1."""
    rows, outlines, when = _rows(result, time)
    ratios = rows["variance_ratio"].where(rows["variance_ratio"] > 0)
    low, high, _ = _limits(np.log(ratios))
    reach = float(np.exp(max(-low, high, 0.05)))
    passed = int(ratios.min() < 0.999 / reach) + 2 * int(ratios.max() > 1.001 * reach)
    return _draw(
        ax,
        rows,
        outlines,
        ratios,
        f"Posterior variance / MSE{when}",
        palette="PuOr_r",
        norm=colors.LogNorm(1 / reach, reach),
        extend=("neither", "min", "max", "both")[passed],
    )
