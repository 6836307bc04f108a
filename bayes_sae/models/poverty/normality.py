"""Checks of the normality on which every indicator rests, at both levels."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.exhibits import Exhibit

_POINTS = 200
#: A departure is reported if it is this unlikely under normality and, among units, also this large.
_UNLIKELY, _SKEWNESS, _KURTOSIS = 0.001, 0.3, 1.0


def _ordered(name: str, what: str, residuals: FloatArray) -> Exhibit:
    count = len(residuals)
    edge = special.ndtri(0.5 / count)
    spaced = (special.ndtr(np.linspace(edge, -edge, _POINTS)) * count).astype(np.intp)
    ranks = np.arange(count) if count <= _POINTS else np.unique(spaced)
    lower, upper = (
        special.ndtri(special.betaincinv(ranks + 1, count - ranks, tail)) for tail in (0.025, 0.975)
    )
    table = pd.DataFrame(
        {
            "normal quantile": special.ndtri((ranks + 0.5) / count),
            "standardised residual": np.sort(residuals)[ranks],
            "lower": lower,
            "upper": upper,
        }
    )
    return Exhibit(
        name,
        f"Normality of the {what}",
        f"The {what} on the transformed scale, in order. Under normality each lies within the band "
        "95 times in 100.",
        table,
        x="normal quantile",
        y="standardised residual",
        diagonal=True,
        lower="lower",
        upper="upper",
    )


def _shape(residuals: FloatArray) -> dict[str, float]:
    from scipy import stats

    scores, count = (residuals - residuals.mean()) / (residuals.std() or 1), len(residuals)
    chance = np.nan
    if count >= 3 and scores.any():
        chance = (stats.shapiro if count <= 5000 else stats.jarque_bera)(scores).pvalue
    return {
        "count": count,
        "skewness": (scores**3).mean(),
        "excess kurtosis": (scores**4).mean() - 3,
        "p-value": float(chance),
    }


def check_normality(units: FloatArray, areas: FloatArray, *, flexible: bool) -> list[Exhibit]:
    """Both sets of residuals are standard normal under the model."""
    table = pd.DataFrame([{"level": "units", **_shape(units)}, {"level": "areas", **_shape(areas)}])
    large = (table["skewness"].abs() > _SKEWNESS) | (table["excess kurtosis"].abs() > _KURTOSIS)
    faults = [
        f"among {level} (skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f})"
        for level, _, skewness, kurtosis, _ in table[large & (table["p-value"] < _UNLIKELY)].values
    ]
    cure = "Look for outliers, and for a missing covariate."
    if not flexible:
        cure = "Use flexible=True (--flexible), which needs no transform, and look for outliers."
    warning = (
        f"The residuals are not normal {' or '.join(faults)}. The indicators rest on normality, "
        f"and their stated errors leave out the bias that this brings. {cure}"
    )
    summary = Exhibit(
        "normality",
        "Shape of the residuals",
        "A normal law has no skewness and no excess kurtosis. The p-value is that of Shapiro and "
        "Wilk's test or, past 5,000 residuals, of Jarque and Bera's.",
        table,
        warning=warning if faults else "",
    )
    return [
        summary,
        _ordered("unit_residuals", "units' residuals", units),
        _ordered("area_residuals", "areas' residuals", areas),
    ]
