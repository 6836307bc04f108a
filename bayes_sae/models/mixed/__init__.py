"""Area-level models built from parts: a likelihood, a sum of terms and a scale.

    η = Xβ + u      Var u = G      θ = back(η)      V = G + D      K = I − GV⁻¹

D is the covariance of the sampling errors, or for counts that of the working data. V⁻¹ has rows
and columns of 0 for targets with no data.
"""

from collections.abc import Mapping
from typing import Any

from bayes_sae.core.errors import InputError
from bayes_sae.models.counts import BINOMIAL_BETA, POISSON_GAMMA
from bayes_sae.models.description import Description, Flag
from bayes_sae.models.fay_herriot import FAY_HERRIOT

#: The keywords that are passed on to ``FayHerriot``, which reads the direct estimates.
SAMPLING_KEYWORDS = (
    *("variance", "se", "sample_size", "smoothing", "margin", "lower", "upper", "margin_level"),
    *("population", "census", "population_size", "share", "enumerated", "transform"),
)
SAMPLING_FLAGS = tuple(flag for flag in FAY_HERRIOT.flags if flag.name in SAMPLING_KEYWORDS)
CORRELATION = Flag("correlation", "Fix the effects' correlation.", "NUMBER", float)
STRUCTURE = Flag("structure", "sar or bym2 on a map; ar1 or random-walk over time.", "NAME")
NEIGHBOURS = Flag(
    "neighbours",
    "Pairs of labels, a labelled matrix, a GAL file, or polygons. With any other model, compare "
    "adds Moran's I.",
    "FILE",
)


def _correlations(typed: str) -> float | list[float]:
    try:
        values = [float(part) for part in typed.split(",") if part.strip()]
    except ValueError:
        values = []
    if not values:
        raise InputError(
            f"--sampling-correlation needs one number, or one for each lag with commas between, "
            f"as in 0.6,0.3. It got {typed!r}."
        )
    return values if "," in typed else values[0]


TIME_FLAGS = (
    Flag("time", "The year, or other period, of each row."),
    Flag(
        "sampling_correlation",
        "Of an area's sampling errors one period apart, or by lag as in 0.6,0.3.",
        "NUMBERS",
        parse=_correlations,
    ),
    Flag("forecast", "Predict this many further periods.", "COUNT", int),
)

REFERENCES = {
    "Datta, Lahiri and Maiti 2002": (
        "Datta, G. S., Lahiri, P. and Maiti, T. (2002). Empirical Bayes estimation of median "
        "income of four-person families by state using time series and cross-sectional data. "
        "Journal of Statistical Planning and Inference 102, 83–97."
    ),
    "Minka 2001": (
        "Minka, T. P. (2001). Expectation propagation for approximate Bayesian inference. "
        "Proceedings of the 17th Conference on Uncertainty in Artificial Intelligence, 362–369."
    ),
    "Pratesi and Salvati 2008": (
        "Pratesi, M. and Salvati, N. (2008). Small area estimation: the EBLUP estimator based on "
        "spatially correlated random area effects. Statistical Methods and Applications 17, "
        "113–141."
    ),
    "Rao and Yu 1994": (
        "Rao, J. N. K. and Yu, M. (1994). Small-area estimation by combining time-series and "
        "cross-sectional data. Canadian Journal of Statistics 22, 511–528."
    ),
    "Riebler and others 2016": (
        "Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial "
        "model for disease mapping that accounts for scaling. Statistical Methods in Medical "
        "Research 25, 1145–1165."
    ),
    "Singh, Shukla and Kundu 2005": (
        "Singh, B. B., Shukla, G. K. and Kundu, D. (2005). Spatio-temporal models in small area "
        "estimation. Survey Methodology 31, 183–195."
    ),
}
PHRASES = {
    "sar": "simultaneous autoregressive area effects (Pratesi and Salvati 2008)",
    "bym2": "BYM2 area effects (Riebler and others 2016)",
    "ar1": "an autoregressive series (Rao and Yu 1994)",
    "random-walk": "a random walk (Datta, Lahiri and Maiti 2002)",
}


def _term_phrase(text: str) -> str:
    name, _, rest = text.partition(":")
    if name == "independent":
        return f"independent effects by {rest or 'area'}"
    if name in ("ar1", "random-walk"):
        return f"{PHRASES[name]} {'common to all areas' if 'common' in rest else 'in each area'}"
    return PHRASES.get(name, f"the effects {text}")


def _phrase(settings: Mapping[str, Any]) -> str:
    *others, last = map(_term_phrase, settings.get("effects") or ["independent"])
    terms = " and ".join([", ".join(others), last] if others else [last])
    if "exposure" not in settings and "trials" not in settings:
        return f"an area-level model (Fay and Herriot 1979) with {terms}"
    kind = "Poisson log-linear" if "exposure" in settings else "binomial logistic"
    return (
        f"a {kind} mixed model with {terms}, whose effects were integrated out by Laplace's "
        "method and expectation propagation (Minka 2001)"
    )


AREA_MIXED = Description(
    "area-mixed",
    "Area-level mixed",
    _phrase,
    "AreaMixed",
    flags=(
        Flag(
            "effect",
            "A term: independent, independent:COLUMN, sar, bym2, ar1 or random-walk; a series "
            "may end in :common. Repeat it to add terms.",
            "TERM",
            list[str],
        ),
        *SAMPLING_FLAGS,
        *(flag for flag in POISSON_GAMMA.flags if flag.name in ("exposure", "suppressed")),
        *(flag for flag in BINOMIAL_BETA.flags if flag.name == "trials"),
        NEIGHBOURS,
        *TIME_FLAGS,
    ),
    implied_by=("effect",),
    mse_sources={"": "Datta and Lahiri 2000; Singh, Shukla and Kundu 2005"},
    references=REFERENCES,
)
DESCRIPTIONS = (AREA_MIXED,)
