"""What each model is, once: checked data, likelihood, each area's target, simulation."""

from bayes_sae.models import (
    counts,
    fay_herriot,
    logistic,
    means,
    mixed,
    multivariate,
    poverty,
    spatial,
    temporal,
    unit_level,
)

_FAMILIES = (
    fay_herriot,
    counts,
    unit_level,
    spatial,
    temporal,
    poverty,
    logistic,
    means,
    mixed,
    multivariate,
)
#: Every kind of model, by the name that the command knows it by.
DESCRIPTIONS = {item.kind: item for family in _FAMILIES for item in family.DESCRIPTIONS}
#: Each one's class in ``bayes_sae``.
MODELS = {kind: item.constructor for kind, item in DESCRIPTIONS.items()}
