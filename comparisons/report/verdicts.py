"""What a comparison's checks and table say, in sentences for the top of the report."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.errors import name_areas
from comparisons.report.tables import variation
from comparisons.storage.conventions import threshold

#: The largest CV, in percent, that counts as publishable until the reader sets another.
PUBLISHABLE = 20
#: A predictive p-value this near 0 or 1 is a misfit. Each of four statistics has two tails, so a
#: model that holds is flagged up to about 4% of the time.
_SURPRISE = 0.005


def _standard_errors(table: pd.DataFrame) -> str:
    ratios = np.sqrt(table["variance_ratio"].replace(np.inf, np.nan).dropna())
    if ratios.empty:
        return ""
    low, high = ratios.min() - 1, ratios.max() - 1
    if max(-low, high) < 0.01:
        return "The standard errors of full Bayes are within 1% of those of empirical Bayes."
    if low < 0 < high:
        span = f"from {-low:.0%} smaller to {high:.0%} larger"
    else:
        ends = dict.fromkeys(f"{end:.0%}" for end in sorted([abs(low), abs(high)]))
        span = f"{' to '.join(ends)} {'smaller' if low < 0 else 'larger'}"
    return f"The standard errors of full Bayes are {span} than those of empirical Bayes."


def _infinite(table: pd.DataFrame) -> str:
    areas = table.index[np.isinf(table["posterior_variance"])]
    return f"In {name_areas(areas, 3)} the posterior variance is infinite." if len(areas) else ""


def _publishable(table: pd.DataFrame) -> str:
    if table["eb_estimate"].min() <= 0:
        return ""  # a CV says little on a scale with no natural zero
    direct, empirical, full = (variation(table) <= PUBLISHABLE).sum()
    rows = "areas" if table.index.nlevels == 1 else "estimates"
    return (
        f"Of the {len(table):,} {rows}, the coefficient of variation is at most {PUBLISHABLE}% in "
        f"{direct:,} by the direct estimate, {empirical:,} by empirical Bayes and {full:,} by "
        "full Bayes."
    )


def headline(table: pd.DataFrame) -> str:
    """How far apart the two sides' error bars are, and what the model makes publishable."""
    return " ".join(filter(None, [_standard_errors(table), _infinite(table), _publishable(table)]))


def misfit(checks: dict[str, pd.DataFrame]) -> str:
    """A warning if a posterior predictive test fails, or else nothing."""
    tests = checks.get("predictive_tests")
    if tests is None:
        return ""
    # The observed data count as one more data set, so a share of 0 among a few is no surprise.
    count = tests["replicates"]
    as_extreme = np.round(count * np.minimum(tests["p_value"], 1 - tests["p_value"]))
    odd = tests["statistic"][(as_extreme + 1) / (count + 1) <= _SURPRISE]
    if odd.empty:
        return ""
    return (
        "The model may not fit: data simulated from it rarely match the observed residuals in "
        f"these respects: {', '.join(odd)}. See the report's model checks."
    )


def engine_check(checks: dict[str, pd.DataFrame], areas: int) -> tuple[str, bool]:
    """The sampler against the exact engine in a sentence, and whether they agree."""
    rows = checks.get("engines")
    if rows is None or rows.empty:
        return "", True
    exact = rows["exact_variance"]
    gaps = (rows["sampler_variance"] - exact).abs()
    # Monte Carlo errors are themselves estimated from a few dozen batches, hence the extra margin.
    beyond = gaps > (threshold(areas) + 1) * rows["mcse"] + 1e-3 * exact
    text = (
        "The sampler's posterior variances differ from the exact engine's by at most "
        f"{(gaps / exact).max():.2%}"
    )
    if beyond.any():
        where = name_areas(rows["area"][beyond], 3)
        return f"{text}, which is more than Monte Carlo error explains in {where}.", False
    return f"{text}, which Monte Carlo error explains.", True


def failed_checks(checks: dict[str, pd.DataFrame], areas: int) -> list[str]:
    agreement, agreed = engine_check(checks, areas)
    exhibited = checks.get("exhibits", {}).get("warning", [])
    return list(filter(None, [misfit(checks), "" if agreed else agreement, *exhibited]))


def warnings(result: Any) -> list[str]:
    """A result's own warnings, and those of its checks, which earlier formats kept apart."""
    if result.kind != "comparison":
        return result.warnings
    return list(dict.fromkeys([*result.warnings, *failed_checks(result.checks, len(result.table))]))
