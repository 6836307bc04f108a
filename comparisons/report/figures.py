"""Plots as images for the page, each with the words that say how to read it."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from bayes_sae.core.errors import InputError
from comparisons import plots
from comparisons.plots import svg
from comparisons.plots.chart import Chart
from comparisons.storage.conventions import set_aside

_COLUMN_WIDTH = 6


@dataclass(frozen=True)
class Figure:
    title: str
    #: How to read the plot or, if there is no image, why it was left out.
    caption: str
    image: str | None = None
    tall: bool = False
    wide: bool = False


#: A function of a result, which gives a ``Chart`` or an image with its size; a title; a caption.
Plot = tuple[Callable[..., Any], str, str]

ERRORS: list[Plot] = [
    (
        plots.variances.chart,
        "Posterior variance against MSE",
        "Above the line, full Bayes states the larger error. Any bars reach two Monte Carlo errors "
        "each way.",
    ),
    (
        plots.ratios.chart,
        "Their ratio, by size of area",
        "At 1 the two sides state the same error.",
    ),
    (
        plots.spread.chart,
        "Why the two sides differ",
        "Empirical Bayes uses one value of the variance parameter. Full Bayes averages over the "
        "whole curve. The dots are the values that each estimator gives.",
    ),
    (
        plots.terms.chart,
        "What each error is made of",
        "The leading term would remain were the parameters known; in an MSE it includes the bias "
        "correction. The rest is the price of estimating them.",
    ),
    (
        plots.conditional_mse.chart,
        "Conditional against unconditional MSE",
        "How the conditional MSE would change with an area's own data, at the fitted parameters. "
        "Markers show what was observed.",
    ),
    (
        plots.prior_sensitivity.chart,
        "Sensitivity to the prior",
        "How the areas' posterior variances change under each other prior, by the exact engine.",
    ),
]
ESTIMATES: list[Plot] = [
    (
        plots.estimates.chart,
        "Estimates and intervals",
        "A direct estimate's interval is the normal one, from its own standard error.",
    ),
    (
        plots.shrinkage.chart,
        "Shrinkage",
        "Each line follows one area from its direct estimate to each side's estimate.",
    ),
    (
        plots.precision_gain.chart,
        "Gain in precision",
        "At 3, the model is worth three times the area's own sample. Areas whose direct variance "
        "is 0 or unknown are left out.",
    ),
]
CHECKS: list[Plot] = [
    (
        plots.residuals.chart,
        "Standardised residuals",
        "If the model holds, they have no trend and the same scatter at every size.",
    ),
    (
        plots.effects.chart,
        "Normal quantile plot of the area effects",
        "Points well outside the band suggest outliers or heavier tails than the model has.",
    ),
    (
        plots.predictive.chart,
        "Posterior predictive check",
        "The sorted direct estimates should look like those that the model simulates.",
    ),
    (
        plots.influence.chart,
        "Influential areas",
        "An area far to the right and far from 0 pulls the regression towards itself.",
    ),
]
SAMPLER: list[Plot] = [
    (
        plots.engines.chart,
        "The sampler against the exact engine",
        "The bars reach two Monte Carlo errors each way, so most should cross 0.",
    )
]


def _maps(outlines: bool) -> list[Plot]:
    from comparisons.plots.canvas import as_image

    kinds = [
        (plots.estimate_map, "Map of the estimates", "Any hatched area has no sample."),
        (
            plots.cv_map,
            "Map of their precision",
            "The darker an area, the less certain its estimate.",
        ),
    ]
    maps: list[Plot] = [
        (partial(as_image, plot, side=side), f"{title}, by {name}", caption)
        for plot, title, reading in kinds
        for side, name, caption in (
            ("eb", "empirical Bayes", reading),
            ("hb", "full Bayes", "The two sides share one scale."),
        )
    ]
    ratio = "Orange: full Bayes states the larger error. Purple: empirical Bayes does."
    maps.append((partial(as_image, plots.ratio_map), "Map of posterior variance over MSE", ratio))
    return maps if outlines else [(maps[0][0], "Maps", "")]


def estimates(result: Any) -> list[Plot]:
    """The plots of the estimates, after any maps and time series."""
    found: list[Plot] = []
    if "time" in result.table.index.names[1:]:
        from comparisons.plots.canvas import as_image

        caption = (
            "The shaded band is the empirical Bayes interval, and the dashed lines are the full "
            "Bayes one. A time with no cross has no direct estimate: it is predicted."
        )
        found.append((partial(as_image, plots.time_series), "Each area over time", caption))
    if geography := result.record.get("map"):
        found += _maps(bool(geography["outlines"]))
    return found + ESTIMATES


def study_plots(study: Any) -> list[Plot]:
    bands = "two Monte Carlo errors each way"
    kinds = [
        (
            "Relative bias",
            "Below 0 a measure understates the error.",
            plots.relative_bias.chart,
            plots.bias_sweep.chart,
        )
    ]
    if study.record["settings"]["level"] is not None:
        kinds.append(
            (
                "Coverage",
                "Below the stated level an interval is too short.",
                plots.coverage.chart,
                plots.coverage_sweep.chart,
            )
        )
    found: list[Plot] = [
        (partial(plot, by=by), f"{name} by {by}", f"{reading} {shape} reach {bands}.")
        for by, shape in (("group", "Bars"), ("area", "Bands"))
        for name, reading, plot, _ in kinds
    ]
    if study.sweep is not None:
        caption = f"For the group of areas with the worst value. Bands reach {bands}."
        found += [(plot, f"{name} along the sweep", caption) for name, _, _, plot in kinds]
    return found


def paper_plots(result: Any) -> list[Plot]:
    if result.curves is None:
        return []
    caption = "Bands reach two Monte Carlo errors each way."
    return [
        (
            partial(plots.curves.chart, figure=name),
            name,
            caption if (rows["mcse"] > 0).any() else "",
        )
        for name, rows in result.curves.groupby("figure", sort=False)
    ]


def _draw(result: Any, plot: Callable[..., Any], title: str, caption: str) -> Figure:
    try:
        found = plot(result)
        text, width, height = (
            (svg.draw(found), found.width, found.height) if isinstance(found, Chart) else found
        )
    except InputError as error:
        return Figure(title, str(error))
    except Exception as error:
        return Figure(title, set_aside(f"The figure {title!r}", error))
    image = f"data:image/svg+xml;base64,{base64.b64encode(text.encode()).decode()}"
    return Figure(title, caption, image, height > width, width > _COLUMN_WIDTH)


def draw(result: Any, wanted: list[Plot]) -> list[Figure]:
    return [_draw(result, *plot) for plot in wanted]
