"""Prasad and Rao (1986), Tables 1 to 4."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_sae import datasets
from bayes_sae.arrays import FloatArray
from bayes_sae.models.unit_level import NestedError
from comparisons.calibration.measures import Outcome, Trial
from comparisons.papers.workbench import Against, Custom, Workbench

TRUTH = {"coefficients": [5.5, 0.388], "area_variance": 64.0, "unit_variance": 292.0}
_METHOD = "prasad-rao"
_LAWS = {"N": "normal", "DE": "double-exponential", "E": "exponential", "U": "uniform"}
_DESIGNS = ("N-N", "N-DE", "N-E", "N-U", "DE-DE", "E-E", "U-U")

_GAIN = (
    "The published gains do not reproduce under any rule that we tried for a variance estimate "
    "at or below 0. The paper states none."
)
_TAILS = (
    "With long-tailed area effects the published error is larger than ours; the cause is unknown."
)
_BOUNDARY = (
    "This depends on what is done when the variance estimate is at or below 0, which the paper "
    "does not say. Leaving g3 out there (the rows 'without g3 at 0') comes closer, but is our guess."
)


def tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The Iowa segments and counties, with the first three counties pooled and all taken twice."""
    segments, counties = datasets.load("corn"), datasets.load("corn_counties")
    for table in (segments, counties):
        table["area"] = np.maximum(table["county_id"].astype(int), 3)
    counties["total"] = counties["corn_pixel"] * counties["pop_segments"]
    sums = counties.groupby("area")[["total", "pop_segments"]].sum()
    means = (sums["total"] / sums["pop_segments"]).rename("corn_pixel").reset_index()
    sample, population = (
        pd.concat([table, table.assign(area=table["area"] + 100)], ignore_index=True)
        for table in (segments, means)
    )
    return sample, population


def _synthetic(trial: Trial) -> FloatArray:
    return trial.fit(_METHOD).at_dispersion(np.tile([0.0, 1.0], (len(trial.data), 1))).estimates


def _regression(distances: FloatArray, trial: Trial) -> FloatArray:
    """The sample mean, moved along the least squares line to the population's mean covariate."""
    least_squares = trial.fit(_METHOD).at_dispersion(np.tile([0.0, 1.0], (len(trial.data), 1)))
    slope = trial.model.user_coefficients(least_squares.parameters.coefficients)[:, 1:]
    return trial.model.direct_estimates(trial.data) + slope * distances


def _jackknife_predictor(trial: Trial) -> FloatArray:
    estimates = trial.fit(_METHOD).weighted_jackknife().estimates
    assert estimates is not None
    return estimates


def _approximation(trial: Trial) -> Outcome:
    fit = trial.fit(_METHOD)
    return Outcome(fit.estimates, fit.at_dispersion(trial.truth.dispersion).mse_terms().uncorrected)


def _estimate(trial: Trial, *, jackknife: bool, drop: bool) -> Outcome:
    fit = trial.fit(_METHOD)
    terms = fit.weighted_jackknife().terms if jackknife else fit.mse_terms()
    mse = np.where(drop & fit.at_boundary[:, None], terms.g1 + terms.g2, terms.total)
    return Outcome(fit.estimates, mse)


def run(bench: Workbench) -> tuple[str, list[str]]:
    sample, population = tables()
    model = NestedError("corn_area ~ corn_pixel", sample, area="area", population=population)
    groups = {area: f"n={size:.0f}" for area, size in zip(model.areas, model.sizes, strict=True)}
    sample_means = sample.groupby("area")["corn_pixel"].mean()[model.areas].to_numpy()
    distances = population["corn_pixel"].to_numpy() - sample_means

    bias = "relative bias of the MSE estimate, %"
    # Each measure's table, quantity and note, and how its relative bias becomes the paper's figure.
    rows = [
        (
            Against("jackknife_eblup", _METHOD, _jackknife_predictor),
            "Table 1",
            "gain in efficiency over the EBLUP, %",
            _GAIN,
            0,
            -100,
        ),
        (
            Custom("g1+g2+g3", _approximation),
            "Table 2",
            "relative error of the approximation, %",
            "",
            0,
            100,
        ),
    ]
    for table, name in {"Table 3": "mse_normal", "Table 4": "mse_jackknife"}.items():
        for drop in (False, True):
            evaluate = partial(_estimate, jackknife=table == "Table 4", drop=drop)
            rows.append(
                (
                    Custom(name + " without g3 at 0" * drop, evaluate),
                    table,
                    bias,
                    _BOUNDARY * (not drop),
                    0,
                    100,
                )
            )
    efficiency = "efficiency of the EBLUP against each baseline, %"
    for name, rival in {
        "synthetic": _synthetic,
        "regression": partial(_regression, distances),
    }.items():
        rows.append((Against(name, _METHOD, rival), "Baselines", efficiency, "", 100, 100))

    for design in _DESIGNS:
        errors = [_LAWS[code] for code in design.split("-")]
        found = bench.study(
            model, TRUTH, [*(row[0] for row in rows), "bayes:default"], errors=errors, groups=groups
        )
        cells = [(row[0].name, row[0].name, *row[1:]) for row in rows]
        cells.append(("bayes:default", "Bayes", "Table 3", bias, "", 0, 100))
        for measure, label, table, quantity, note, origin, scale in cells:
            if table == "Table 2" and design in ("DE-DE", "E-E"):
                note = _TAILS
            for group, cell in found.loc[measure].sort_index().iterrows():
                value, error = (
                    origin + scale * cell["relative_bias"],
                    100 * cell["relative_bias_mcse"],
                )
                bench.add((table, design, str(group), label), quantity, value, error, note)
        if design == "N-N":
            synthetic, regression = (
                100 + 100 * found.loc[name, "relative_bias"] for name in ("synthetic", "regression")
            )
            bench.findings.append(
                f"With normal errors the EBLUP's efficiency is {synthetic.min():.0f}% to "
                f"{synthetic.max():.0f}% against the synthetic estimator (published: 123% to 184%), "
                f"and {regression.min():.0f}% to {regression.max():.0f}% against the regression "
                "estimator (142% to 274%)."
            )
    return "Prasad and Rao (1986)", [
        "A nested error model with y = 5.5 + 0.388x, area variance 64 and unit variance 292, with "
        f"{bench.replicates:,} data sets for each design. A design names the law of the area "
        "effects, then that of the unit errors: normal, double exponential, exponential or uniform.",
        "The paper does not print its covariates. These are the Iowa segments of Battese, Harter "
        "and Fuller (1988), with three counties pooled and each area taken twice, as it describes. "
        "The N-N column of Table 3 is illegible in our copy.",
    ]
