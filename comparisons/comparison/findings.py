"""A comparison in sentences: where the errors differ, and which term is the cause."""

import numpy as np
import pandas as pd

from bayes_sae.core.display import number
from bayes_sae.core.errors import name_areas
from comparisons.storage.conventions import matched_terms, threshold
from comparisons.storage.records import ComparisonRecord

#: Variances this close give error bars within 2.5% of each other.
_CLOSE = 0.05
_CAUSES = {
    "sampling": "the leading term, the error that would remain were the parameters known (g1)",
    "coefficients": "the term for not knowing the coefficients (g2)",
    "hyperparameters": "the term for not knowing the {spread} (g3)",
}


def _count(count: int, rows: pd.Index) -> str:
    return f"{count:,} {'area' if rows.nlevels == 1 else 'estimate'}{'s' * (count != 1)}"


def _estimates(table: pd.DataFrame, components: pd.DataFrame) -> str:
    deviation = np.sqrt(table["posterior_variance"].where(table["posterior_variance"] > 0))
    gaps = (table["hb_estimate"] - table["eb_estimate"]).abs()
    relative = (gaps / deviation).dropna()
    if relative.empty:
        return ""
    real = relative[gaps > threshold(len(gaps)) * components["hb_estimate_mcse"]]
    if relative.max() < 0.005 or real.empty:
        how = (
            "to within Monte Carlo error"
            if real.empty
            else "to a hundredth of a standard deviation"
        )
        return f"The two sides' estimates agree {how}."
    verdict = "agree closely" if real.max() < 0.25 else "differ"
    return (
        f"The two sides' estimates {verdict}: the largest gap, in {name_areas([real.idxmax()])}, "
        f"is {real.max():.2f} of a posterior standard deviation."
    )


def _size(ratio: float) -> str:
    if ratio >= 3:
        return f"{ratio:,.{int(ratio < 10)}f} times as large"
    gap = abs(ratio - 1)
    return f"{gap:.{0 if gap >= 0.095 else 1}%} {'larger' if ratio > 1 else 'smaller'}"


def _variances(
    table: pd.DataFrame, components: pd.DataFrame, column: str, name: str, spread_name: str
) -> str:
    usable = (table[column] > 0) & np.isfinite(table["posterior_variance"])
    table, components = table[usable], components[usable]
    if table.empty:
        return ""
    reference = table[column]
    gaps, ratios = table["posterior_variance"] - reference, table["posterior_variance"] / reference
    error = np.hypot(table["posterior_variance_mcse"], components[f"{column}_mcse"])
    real = gaps.abs() > threshold(len(gaps)) * error + 1e-6 * reference
    if not real.any():
        margin = "Monte Carlo error" if error.any() else "rounding"
        return f"The posterior variance and the {name} differ by no more than {margin} in any area."

    material = real & ((ratios - 1).abs() > _CLOSE)
    if material.any():
        sides = {
            "larger": int((material & (gaps > 0)).sum()),
            "smaller": int((material & (gaps < 0)).sum()),
        }
        parts = " and ".join(f"{side} in {_count(n, gaps.index)}" for side, n in sides.items() if n)
        text = (
            f"Against the {name}, the posterior variance is over {_CLOSE:.0%} {parts}, of "
            f"{len(gaps):,}."
        )
    else:
        text = (
            f"The posterior variance is within {_CLOSE:.0%} of the {name} wherever they can be "
            "told apart."
        )
        if real.all():
            text = f"The posterior variance is within {_CLOSE:.0%} of the {name} in every area."
    text += f" The median ratio is {ratios.median():.2f}."
    if not real.all() and error.any():
        unclear = _count(int((~real).sum()), gaps.index)
        text += f" In {unclear} the gap lies within Monte Carlo error."
    widest = np.log(ratios[real]).abs().idxmax()
    text += f" The widest gap is in {name_areas([widest])}, where it is {_size(ratios.at[widest])}"

    terms = matched_terms(table, components, column)
    shifts = (components[list(_CAUSES)] - terms).div(reference, axis=0)
    if shifts.isna().any(axis=None):
        return f"{text}."
    causes = {key: cause.format(spread=spread_name) for key, cause in _CAUSES.items()}
    there = (shifts.loc[widest] * np.sign(gaps.at[widest])).idxmax()
    usual = shifts[real].mul(np.sign(gaps[real]), axis=0).sum().idxmax()
    text += f", mostly through {causes[there]}."
    if real.sum() > 1:
        text += " That term" if usual == there else f" Elsewhere it is {causes[usual]} that"
        text += " explains most of the gaps overall." if usual == there else " explains the most."
    return text


def _boundary(record: ComparisonRecord) -> str:
    fit, spread = record["frequentist"], record["posterior"]["spread"]
    name = record["model"]["spread_name"]
    if np.isnan(spread["median"]):
        return ""
    range_ = (
        f"a median of {number(spread['median'])} ({record['settings']['level']:.0%} interval "
        f"{number(spread['lower'])} to {number(spread['upper'])})"
    )
    if fit["spread"] == 0:
        return (
            f"Empirical Bayes puts the {name} at exactly 0, and so shrinks every area fully to the "
            f"regression. The data do not rule out a larger value: its posterior has {range_}. "
            "Full Bayes averages over those values, so it shrinks less and keeps some weight on "
            "each area's own data."
        )
    return (
        f"Empirical Bayes uses one value of the {name}, {number(fit['spread'])}. Full Bayes "
        f"averages over its posterior, which has {range_}."
    )


def _two_models(record: ComparisonRecord) -> str:
    if not (tails := record["settings"].get("departures", {}).get("tails")):
        return ""
    return (
        f"The two sides fit different models: full Bayes has Student-t area effects with {tails:g} "
        "degrees of freedom, and the MSEs are those of the normal model. So a gap between them "
        "shows the choice of model as well as of method."
    )


def explain(table: pd.DataFrame, components: pd.DataFrame, record: ComparisonRecord) -> list[str]:
    runs, spread_name = record["frequentist"]["runs"], record["model"]["spread_name"]
    mse_name = f"{runs['mse']['method']} MSE"
    conditional = _variances(table, components, "conditional_mse", "conditional MSE", spread_name)
    if reason := runs["conditional_mse"].get("reason"):
        conditional = f"The conditional MSE is empty. {reason}"
    paragraphs = [
        _two_models(record),
        f"{_estimates(table, components)} {_boundary(record)}".strip(),
        _variances(table, components, "mse", mse_name, spread_name),
        conditional,
    ]
    return [paragraph for paragraph in paragraphs if paragraph]
