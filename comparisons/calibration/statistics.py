"""A study's statistics and their Monte Carlo errors, from its running sums."""

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.display import label_columns
from comparisons.calibration.chunks import COUNTS, SUMS, Tally
from comparisons.calibration.experiment import Experiment, Layout

COLUMNS = (
    "true_mse",
    "mean",
    "relative_bias",
    "relative_bias_mcse",
    "cv",
    "coverage",
    "coverage_mcse",
    "length",
    "replicates",
    "true_mse_mcse",
    "mean_mcse",
    "cv_mcse",
    "length_mcse",
    "interval_score",
    "interval_score_mcse",
)


def _error(variance: FloatArray, count: FloatArray) -> FloatArray:
    return np.sqrt(np.maximum(variance, 0) / np.where(count > 1, count - 1, np.nan))


@np.errstate(divide="ignore", invalid="ignore")
def statistics(experiment: Experiment, tally: Tally) -> dict[str, FloatArray]:
    """Each of ``COLUMNS`` as (J, C + H). Errors of ratios come from the delta method."""
    sums = dict(zip(SUMS, tally.sums.transpose(1, 0, 2), strict=True))
    count, averaging = sums["scored"], experiment.layout.averaging
    e = {name: total / count for name, total in sums.items()}
    truth = np.where(e["L"] > 0, e["L"], np.nan)
    ratio = e["V"] / truth
    var_l, var_v, cov_lv = e["LL"] - e["L"] ** 2, e["VV"] - e["V"] ** 2, e["LV"] - e["L"] * e["V"]

    # cv² = E V²/T² − 2·E V/T + 1, with T the true MSE; these are its slopes in T, E V and E V².
    cv = np.sqrt(np.maximum(var_v, 0) / truth**2 + (ratio - 1) ** 2)
    by_l, by_v, by_vv = 2 * (ratio - e["VV"] / truth**2) / truth, -2 / truth, 1 / truth**2
    cv_variance = (
        by_l**2 * var_l
        + by_v**2 * var_v
        + (e["VVVV"] - e["VV"] ** 2) * by_vv * by_vv
        + 2 * by_l * by_v * cov_lv
        + 2 * by_l * by_vv * (e["LVV"] - e["L"] * e["VV"])
        + 2 * by_v * by_vv * (e["VVV"] - e["V"] * e["VV"])
    )
    cv_mcse = _error(cv_variance, count) / (2 * cv)
    coverage, length = sums["covered"] / sums["intervals"], sums["length"] / sums["lengths"]
    found = {
        "true_mse": e["L"],
        "mean": e["V"],
        "relative_bias": ratio - 1,
        "relative_bias_mcse": _error(var_v - 2 * ratio * cov_lv + ratio**2 * var_l, count) / truth,
        "cv": cv,
        "coverage": coverage,
        "coverage_mcse": _error(
            sums["covered2"] / sums["intervals"] - coverage**2, sums["intervals"]
        ),
        "length": length,
        "replicates": count.astype(np.int64),
        "true_mse_mcse": _error(var_l, count),
        "mean_mcse": _error(var_v, count),
        "cv_mcse": cv_mcse,
        "length_mcse": _error(sums["length2"] / sums["lengths"] - length**2, sums["lengths"]),
    }
    found["miss"] = miss = sums["miss"] / sums["misses"]
    found["miss_mcse"] = _error(sums["miss2"] / sums["misses"] - miss**2, sums["misses"])
    found["intervals"] = sums["scored" if experiment.level is None else "intervals"]
    cells, means = slice(len(averaging)), slice(len(averaging), None)
    # A group's CV is the mean of its areas' CVs. The mean of their errors bounds its error.
    for values in (cv, cv_mcse):
        values[:, means] = _over_areas(values[:, cells], count[:, cells] > 0, averaging)
    if experiment.census is not None:
        _weigh_areas_equally(found, experiment.layout)
    # Gneiting and Raftery's (2007) score: the length, and a penalty for each miss.
    penalty = 2 / (1 - (experiment.level or 0))
    found["interval_score"] = found["length"] + penalty * found["miss"]
    found["interval_score_mcse"] = np.hypot(found["length_mcse"], penalty * found["miss_mcse"])
    return found


def _over_areas(values: FloatArray, used: BoolArray, averaging: FloatArray) -> FloatArray:
    """Each group's mean over its ``used`` cells: NaN if one of those is not finite."""
    unusable = used & ~np.isfinite(values)
    means = np.where(used & ~unusable, values, 0) @ averaging / (used @ averaging)
    return np.where(unusable @ averaging > 0, np.nan, means)


def _weigh_areas_equally(found: dict[str, FloatArray], layout: Layout) -> None:
    """Average within each area over the samples that count for it, and only then over areas.

    The sums weigh an area by how often it is sampled, which would hide the small ones. In the row
    of missed areas they are right: an area counts there as often as it is missed.
    """
    means, areas = slice(layout.cells, None), len(layout.groups.codes)
    members, count = layout.averaging[: 2 * areas] > 0, len(found["replicates"])
    for name in ("true_mse", "mean", "coverage", "length", "miss"):
        values, errors = (found[key][:, : 2 * areas] for key in (name, f"{name}_mcse"))
        weights = (found["replicates"][:, : 2 * areas] * ~np.isnan(values))[:, :, None] * members
        by_area = weights.reshape(count, 2, areas, -1).sum(axis=1)
        by_area[:, :, len(layout.groups.names) - 1] = 1
        weights = weights / np.tile(np.maximum(by_area, 1), (1, 2, 1))
        weights = weights / weights.sum(axis=1, keepdims=True)
        found[name][:, means] = np.where(weights == 0, 0, weights * values[:, :, None]).sum(axis=1)
        apart = np.sqrt(((weights * np.nan_to_num(errors)[:, :, None]) ** 2).sum(axis=1))
        found[f"{name}_mcse"][:, means] = np.maximum(found[f"{name}_mcse"][:, means], apart)
    found["relative_bias"][:, means] = found["mean"][:, means] / found["true_mse"][:, means] - 1


def _sums(experiment: Experiment, tally: Tally) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The sums of L and of V in each mean, (J, H), and their products, (J, 2, H, J, 2, H)."""
    cells, means = experiment.layout.averaging.shape
    loss, stated = (tally.sums[:, SUMS.index(name), cells:] for name in ("L", "V"))
    return loss, stated, tally.products.reshape(len(loss), 2, means, len(loss), 2, means)


@np.errstate(divide="ignore", invalid="ignore")
def bias_covariance(experiment: Experiment, tally: Tally) -> FloatArray:
    """The Monte Carlo covariance of the means' relative biases: (J, H, J, H)."""
    loss, stated, products = _sums(experiment, tally)
    slopes = np.stack([-stated / loss**2, 1 / loss], axis=1)
    return np.einsum("jag,jagkbh,kbh->jgkh", slopes, products, slopes)


@np.errstate(divide="ignore", invalid="ignore")
def paired_errors(experiment: Experiment, tally: Tally) -> FloatArray:
    """The relative Monte Carlo error of each ratio of two measures' true MSEs: (H, J, J)."""
    loss, _, products = _sums(experiment, tally)
    relative = np.einsum("jhkh,jh,kh->hjk", products[:, 0, :, :, 0], 1 / loss, 1 / loss)
    own = relative.diagonal(axis1=1, axis2=2)
    # A measure that is scored on fewer data sets leaves this much uncentred.
    rarity = 1 / tally.sums[:, SUMS.index("scored"), experiment.layout.cells :].T
    variance = own[:, :, None] + own[:, None] - 2 * relative
    return np.sqrt(np.maximum(variance - np.abs(rarity[:, :, None] - rarity[:, None]), 0))


def long_table(
    found: dict[str, FloatArray], span: slice, key: str, labels: pd.Index, measures: list[str]
) -> pd.DataFrame:
    """One row for each label and measure."""
    columns = {name: found[name][: len(measures), span].T.ravel() for name in COLUMNS}
    rows = labels.repeat(len(measures))
    keys = label_columns(rows) if key == "area" else {key: rows}
    return pd.DataFrame({**keys, "measure": measures * len(labels), **columns})


@np.errstate(divide="ignore", invalid="ignore")
def fits_table(tally: Tally, names: list[str], replicates: int) -> pd.DataFrame:
    """For each measure, how many data sets were scored and what happened to the rest."""
    counts = dict(zip(COUNTS, tally.counts[: len(names)].T, strict=True))
    scored, total = counts["scored"], np.full(len(names), replicates)
    boundary, negative = counts["boundary"] / scored, counts["negative"] / scored
    failures = (counts["undetermined"] + counts["failed"]) / total
    return pd.DataFrame(
        {
            "measure": names,
            "replicates": scored.astype(np.int64),
            "undetermined": counts["undetermined"].astype(np.int64),
            "failed": counts["failed"].astype(np.int64),
            "failure_share": failures,
            "failure_share_mcse": _error(failures * (1 - failures), total),
            "boundary_share": boundary,
            "boundary_share_mcse": _error(boundary * (1 - boundary), scored),
            "negative_share": negative,
            "negative_share_mcse": _error(counts["negative2"] / scored - negative**2, scored),
            "failed_resamples": counts["resamples"].astype(np.int64),
        }
    )
