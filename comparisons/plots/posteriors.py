"""The posterior of the variance parameter, and what the prior does."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from comparisons.plots import canvas
from comparisons.plots.canvas import BLUE, GREY, INK, RED
from comparisons.plots.text import plain


def spread_label(result: Any) -> str:
    model = result.record["model"]
    name, scale = model["spread_name"].capitalize(), model["settings"].get("transform")
    if model["kind"] != "fay-herriot":
        return textwrap.fill(name, 52)
    return f"{name} ({f'{scale} scale' if scale else f'{canvas.target(result)}, squared'})"


def spread(result: Any, ax: Axes | None = None) -> Axes:
    """The posterior density of the variance parameter, with each estimator's value below it.

    Empirical Bayes uses one point, and full Bayes the whole curve. The wider and more lopsided the
    curve, the more the two sides differ.
    """
    curve, marks = canvas.check(result, "spread"), canvas.check(result, "estimators")
    ax, summary = canvas.start(ax), result.record["posterior"]["spread"]
    x, y = curve["spread"].to_numpy(), curve["density"].to_numpy()
    top = min(y.max(), 1.5 * y[3:].max())  # some priors make the density infinite at 0
    ax.plot(x, y, color=RED, label="Posterior density")
    ends = np.linspace(max(summary["lower"], x[0]), min(summary["upper"], x[-1]), 200)
    label = f"{100 * result.record['settings']['level']:g}% interval"
    ax.fill_between(ends, np.interp(ends, x, y), color=RED, alpha=0.15, linewidth=0, label=label)
    height = np.interp(summary["median"], x, y)
    ax.plot(
        [summary["median"]] * 2, [0, height], color=RED, linestyle=":", label="Posterior median"
    )

    step, used = 0.11 * top, result.record["frequentist"]["method"]
    for row, (method, value) in enumerate(marks.sort_values("spread", kind="stable").to_numpy(), 1):
        colour, left = BLUE if method == used else GREY, value > x[0] + 0.65 * np.ptp(x)
        ax.plot(value, -row * step, "o", color=colour, markersize=5 if method == used else 3.5)
        ax.annotate(
            plain(method),
            (value, -row * step),
            xytext=(-6 if left else 6, 0),
            textcoords="offset points",
            ha="right" if left else "left",
            va="center",
            fontsize="small",
            color=colour,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.4},
        )
        if method == used:
            ax.plot(
                [value] * 2,
                [0, top],
                color=BLUE,
                linestyle="--",
                label="Empirical Bayes estimate",
            )
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.set(ylim=(-(len(marks) + 0.8) * step, 1.05 * top), yticks=[])
    return canvas.finish(ax, spread_label(result), "Estimators, and posterior density", grid="x")


def prior_sensitivity(result: Any, ax: Axes | None = None) -> Axes:
    """Each prior's posterior variances over those of the prior that was used, across the areas."""
    rows, ax = canvas.check(result, "priors"), canvas.start(ax)
    places = np.arange(len(rows))
    ratios = rows.filter(like="ratio_").replace(np.inf, np.nan)
    ax.hlines(
        places,
        ratios["ratio_smallest"],
        ratios["ratio_largest"],
        RED,
        linewidth=1,
        label="All areas",
    )
    quartiles = ratios["ratio_lower_quartile"], ratios["ratio_upper_quartile"]
    ax.hlines(places, *quartiles, RED, linewidth=6, alpha=0.5, label="Middle half")
    ax.plot(ratios["ratio_median"], places, "D", color=INK, markersize=4, label="Median")
    canvas.log_if_wide(ax, "x", ratios)
    canvas.rule(ax, x=1)
    labels = [plain(name, 24) for name in rows["prior"]]
    ax.set_yticks(places, [f"{labels[0]}\n(used)", *labels[1:]], fontsize="small")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    unbounded = rows["prior"][np.isinf(rows["ratio_largest"])]
    note = f"Infinite in some areas under {len(unbounded)} of the priors" if len(unbounded) else ""
    return canvas.finish(
        ax, "Posterior variance, relative to the prior used", "Prior", note, 3, "x"
    )
