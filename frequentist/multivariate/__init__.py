"""Empirical Bayes for several responses, and for covariates with error."""

from bayes_sae.models.multivariate.model import MultivariateFayHerriot
from bayes_sae.models.multivariate.noisy import NoisyCovariates
from frequentist.batch import Family, register
from frequentist.multivariate.fit import MultivariateFit
from frequentist.multivariate.ybarra_lohr import YbarraLohrFit


def _likelihoods(model: MultivariateFayHerriot) -> tuple[str, ...]:
    return ("reml", "ml")


def _moments(model: NoisyCovariates) -> tuple[str, ...]:
    return ("ybarra-lohr",)


register(MultivariateFayHerriot, Family(_likelihoods, MultivariateFit.estimate))
register(NoisyCovariates, Family(_moments, YbarraLohrFit.estimate))
