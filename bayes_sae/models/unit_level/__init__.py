"""Unit-level models: y = Xβ + Zv + e, with one vector of effects v for each area."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from bayes_sae.models import description
from bayes_sae.models.description import Description, Flag

CLUSTER = Flag(
    "cluster",
    "Clusters that get an effect of their own; true means the survey's PSUs.",
    parse=lambda typed: {"true": True, "false": None}.get(str(typed).lower(), typed),
)
CLUSTER_REFERENCES = {
    "Pfeffermann and others 1998": (
        "Pfeffermann, D., Skinner, C. J., Holmes, D. J., Goldstein, H. and Rasbash, J. (1998). "
        "Weighting for unequal selection probabilities in multilevel models. Journal of the Royal "
        "Statistical Society B 60, 23–40."
    ),
    "Stukel and Rao 1999": (
        "Stukel, D. M. and Rao, J. N. K. (1999). On small-area estimation under two-fold nested "
        "error regression models. Journal of Statistical Planning and Inference 78, 131–147."
    ),
}
_REFERENCES = {
    **CLUSTER_REFERENCES,
    "Battese, Harter and Fuller 1988": (
        "Battese, G. E., Harter, R. M. and Fuller, W. A. (1988). An error-components model for "
        "prediction of county crop areas using survey and satellite data. Journal of the American"
        " Statistical Association 83, 28–36."
    ),
    "Dempster, Rubin and Tsutakawa 1981": (
        "Dempster, A. P., Rubin, D. B. and Tsutakawa, R. K. (1981). Estimation in covariance "
        "components models. Journal of the American Statistical Association 76, 341–353."
    ),
    "Henderson 1975": (
        "Henderson, C. R. (1975). Best linear unbiased estimation and prediction under a "
        "selection model. Biometrics 31, 423–447."
    ),
    "You and Rao 2002": (
        "You, Y. and Rao, J. N. K. (2002). A pseudo-empirical best linear unbiased prediction "
        "approach to small area estimation using survey weights. Canadian Journal of Statistics "
        "30, 431–439."
    ),
}
_TARGET = (description.POPULATION, description.CENSUS, description.POPULATION_SIZE)
_describe = partial(
    Description,
    estimators={**description.MOMENTS, "henderson": "Henderson's method of fitting constants"},
    mse_sources=description.SECOND_ORDER,
    references=_REFERENCES,
)


def _nested_error(settings: Mapping[str, Any]) -> str:
    if settings.get("cluster"):
        weights = ", with survey weights (Pfeffermann and others 1998)" * ("survey" in settings)
        return (
            f"a nested error regression model with a cluster effect (Stukel and Rao 1999){weights}"
        )
    weights = " with survey weights (You and Rao 2002)" * ("survey" in settings)
    return f"a nested error regression model (Battese, Harter and Fuller 1988){weights}"


def _linear_mixed(settings: Mapping[str, Any]) -> str:
    return f"a unit-level linear mixed model (Henderson 1975) of effects {settings['random']}"


NESTED_ERROR = _describe(
    "nested-error",
    "Nested error",
    _nested_error,
    "NestedError",
    flags=(*_TARGET, CLUSTER),
    implied_by=("population", "census"),
)
RANDOM_SLOPE = _describe(
    "random-slope",
    "Random slope",
    "a random regression coefficient model (Dempster, Rubin and Tsutakawa 1981)",
    "RandomSlope",
    flags=(Flag("slope", "The covariate whose slope varies."), *_TARGET),
    implied_by=("slope",),
)
LINEAR_MIXED = _describe(
    "linear-mixed",
    "Linear mixed",
    _linear_mixed,
    "LinearMixed",
    flags=(
        Flag("random", "The random terms, such as '1 + x'.", "TERMS"),
        Flag("correlated", "Whether the effects are correlated.", None, bool),
        *_TARGET,
    ),
    implied_by=("random",),
)
DESCRIPTIONS = (NESTED_ERROR, RANDOM_SLOPE, LINEAR_MIXED)
