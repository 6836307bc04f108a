"""Areas that lie too far from the regression for normal effects."""

import numpy as np
from scipy import special

from bayes_sae.core.errors import DataWarning, name_areas, warn
from bayes_sae.models.base import Model, Parameters

#: The share of data sets from the model itself that get the warning.
_FALSE_ALARMS = 0.02
#: Among areas that vary less than the model expects, the largest residual need not be large.
_LEAST = 2.0


def takes_tails(model: Model) -> bool:
    """Whether ``tails=`` is the cure. Other models have the predictive checks of ``compare``."""
    special_forms = {key for key, value in model.settings.items() if value}
    if model.kind == "nested-error":
        return not special_forms & {"survey", "cluster"}
    return model.kind == "fay-herriot" and "covariate_variance" not in special_forms


def warn_of_outliers(model: Model, parameters: Parameters) -> None:
    """An outlier inflates the fitted variance, so each residual is scaled by the others' alone."""
    count = len(model.fitted)
    if (degrees := count - len(model.design.names) - 1) < 3:
        return
    residuals = np.nan_to_num(model.residuals(model.data, parameters)[0])
    others = np.maximum(residuals @ residuals - residuals**2, 0) / degrees
    limit = np.maximum(-special.stdtrit(degrees, _FALSE_ALARMS / 2 / count) * others**0.5, _LEAST)
    if (far := np.abs(residuals) > limit).any():
        warn(
            f"The data of {name_areas(model.areas[model.fitted[far]])} lie much further from the "
            "regression than normal effects allow. Such an area is shrunk too far, and its error "
            "is understated. Check its data; if they are right, fit full Bayes with tails=4 "
            "(--tails 4).",
            DataWarning,
        )
