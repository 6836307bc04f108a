"""The area-level model for direct estimates with sampling variances."""

from collections.abc import Mapping
from typing import Any

from bayes_sae.models.description import (
    CENSUS,
    MOMENTS,
    POPULATION,
    POPULATION_SIZE,
    SECOND_ORDER,
    Description,
    Flag,
)

_REFERENCES = {
    "Ybarra and Lohr 2008": (
        "Ybarra, L. M. R. and Lohr, S. L. (2008). Small area estimation when auxiliary information "
        "is measured with error. Biometrika 95, 919–931."
    ),
    "Jiang and Tang 2011": (
        "Jiang, J. and Tang, E.-T. (2011). The best EBLUP in the Fay-Herriot model. Annals of the"
        " Institute of Statistical Mathematics 63, 1123–1140."
    ),
    "Li and Lahiri 2010": (
        "Li, H. and Lahiri, P. (2010). An adjusted maximum likelihood method for solving small "
        "area estimation problems. Journal of Multivariate Analysis 101, 882–892."
    ),
    "Yoshimori and Lahiri 2014": (
        "Yoshimori, M. and Lahiri, P. (2014). A new adjusted maximum likelihood method for the "
        "Fay-Herriot small area model. Journal of Multivariate Analysis 124, 281–294."
    ),
}


def _phrase(settings: Mapping[str, Any]) -> str:
    scale = f" on the {settings['transform']} scale" if settings.get("transform") else ""
    smoothing = settings.get("smoothing")
    variances = f", with {smoothing} sampling variances" if smoothing not in (None, "none") else ""
    noisy = ", whose covariates have errors of their own" * ("covariate_variance" in settings)
    return f"an area-level model (Fay and Herriot 1979){scale}{variances}{noisy}"


def _pairs(typed: Any) -> Any:
    """``x=x_variance`` for each covariate, as a mapping."""
    if isinstance(typed, Mapping):
        return typed
    pairs = [item.partition("=") for item in ([typed] if isinstance(typed, str) else typed)]
    named = {name.strip(): column.strip() for name, _, column in pairs}
    return named if all(named.values()) else typed


FAY_HERRIOT = Description(
    "fay-herriot",
    "Fay-Herriot",
    _phrase,
    "FayHerriot",
    flags=(
        Flag("variance", "Sampling variances."),
        Flag("se", "Standard errors."),
        Flag("margin", "Margins of error."),
        Flag("lower", "Lower confidence limits."),
        Flag("upper", "Upper confidence limits."),
        Flag("margin_level", "The level of those margins or limits, such as 0.9.", "LEVEL", float),
        Flag("sample_size", "Effective sample sizes, to moderate the variances."),
        Flag("smoothing", "Of the variances: moderated, smoothed or none.", "NAME"),
        Flag("share", "Whether the estimates are shares. By default it is detected.", None, bool),
        POPULATION,
        CENSUS,
        POPULATION_SIZE,
        Flag(
            "covariate_variance",
            "A covariate that is an estimate, and its variances. Repeatable.",
            "X=COLUMN",
            list[str],
            _pairs,
        ),
        Flag("transform", "log, logit or arcsine.", "NAME"),
        Flag("enumerated", "A variance of 0 marks a fully counted area.", None, bool),
    ),
    implied_by=("variance", "se", "margin", "lower", "upper"),
    suggested_by=("sample_size",),
    estimators={
        **MOMENTS,
        "fay-herriot": "a weighted moment equation (Fay and Herriot 1979)",
        "ybarra-lohr": "moments, corrected for the covariates' errors (Ybarra and Lohr 2008)",
        "jiang-tang": "the method that aims at the least prediction error (Jiang and Tang 2011)",
        "li-lahiri-reml": "adjusted restricted maximum likelihood (Li and Lahiri 2010)",
        "li-lahiri-ml": "adjusted maximum likelihood (Li and Lahiri 2010)",
        "yoshimori-lahiri-reml": (
            "adjusted restricted maximum likelihood (Yoshimori and Lahiri 2014)"
        ),
        "yoshimori-lahiri-ml": "adjusted maximum likelihood (Yoshimori and Lahiri 2014)",
    },
    mse_sources={
        **SECOND_ORDER,
        "fay-herriot": "Datta, Rao and Smith 2005",
        "ybarra-lohr": "the jackknife of Ybarra and Lohr 2008",
    },
    references=_REFERENCES,
)
DESCRIPTIONS = (FAY_HERRIOT,)
