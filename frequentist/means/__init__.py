"""Empirical Bayes for a survey's means and shares."""

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.means import likelihood
from bayes_sae.models.means.model import SurveyMeans
from frequentist.batch import Family, register
from frequentist.means.fit import MeansFit


def estimate(
    model: SurveyMeans, data: FloatArray, method: str, keep: FloatArray | None = None
) -> MeansFit:
    parameters, found = likelihood.estimate(model, data, keep, adjusted=method == "adjusted")
    least = likelihood.LEAST_SPREAD * model.balanced_spread
    at_boundary = np.logical_and(method == "ml", parameters.dispersion[:, 0] <= least)
    return MeansFit(model, method, data, parameters, at_boundary, ~found)


register(SurveyMeans, Family(lambda model: ("adjusted", "ml"), estimate))
