"""The model for yes-or-no outcomes of units."""

from collections.abc import Mapping
from typing import Any

from bayes_sae.models import census
from bayes_sae.models.description import Description


def _phrase(settings: Mapping[str, Any]) -> str:
    levels = "area and each cluster" if settings.get("cluster") else "area"
    weights = ", with survey weights (Pfeffermann and others 1998)" * ("survey" in settings)
    return (
        f"a logistic regression with a normal effect for each {levels}, whose predictions were "
        f"averaged over a census (Jiang and Lahiri 2001){weights}"
    )


LOGISTIC_MIXED = Description(
    "logistic-mixed",
    "Logistic mixed",
    _phrase,
    "LogisticMixed",
    flags=census.FLAGS,
    estimators=census.PENALISED,
    references={
        **census.REFERENCES,
        "Jiang and Lahiri 2001": (
            "Jiang, J. and Lahiri, P. (2001). Empirical best prediction for small area inference "
            "with binary data. Annals of the Institute of Statistical Mathematics 53, 217–243."
        ),
    },
)
DESCRIPTIONS = (LOGISTIC_MIXED,)
