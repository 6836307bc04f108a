"""Empirical Bayes: variance estimators, predictors, MSEs, resampling and intervals.

Each family's package registers its estimators.
"""

from typing import TYPE_CHECKING

from bayes_sae.core import imports as _imports
from frequentist.batch import FAMILIES, BatchFit, Family, Terms, register
from frequentist.result import Fit, fit

if TYPE_CHECKING:
    from frequentist.poverty.several import indicators

FAMILIES.on_first_use(
    {
        "bayes_sae.models.counts": "frequentist.counts",
        "bayes_sae.models.fay_herriot": "frequentist.fay_herriot",
        "bayes_sae.models.logistic": "frequentist.logistic",
        "bayes_sae.models.means": "frequentist.means",
        "bayes_sae.models.multivariate": "frequentist.multivariate",
        "bayes_sae.models.mixed": "frequentist.mixed",
        "bayes_sae.models.poverty": "frequentist.poverty",
        "bayes_sae.models.unit_level": "frequentist.unit_level",
    }
)

__all__ = ["BatchFit", "Family", "Fit", "Terms", "fit", "indicators", "register"]
__getattr__ = _imports.on_first_use(__name__, {"indicators": "frequentist.poverty.several"})
