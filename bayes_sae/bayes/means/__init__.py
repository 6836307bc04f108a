"""The posterior of a survey's means and shares."""

from typing import Any

import numpy as np

from bayes_sae.bayes.family import Family, register
from bayes_sae.bayes.means import exact
from bayes_sae.bayes.priors import Prior, ScaledPrior, Scales, UniformShrinkage
from bayes_sae.core.errors import InputError
from bayes_sae.models.means.model import SurveyMeans


def scale_prior(model: SurveyMeans, prior: Prior | None) -> ScaledPrior:
    prior = prior or UniformShrinkage()
    if prior.coefficient_scale is not None:
        raise InputError(
            "coefficient_scale is for count models. A Survey means model scales its coefficients' "
            "prior from the records: leave it out."
        )
    if not prior.proper:
        raise InputError(
            f"The posterior is improper under the {prior.name} prior, since this model's "
            "likelihood does not fall to 0 as the area variance grows. Use a proper prior, such as "
            "'uniform-shrinkage' or 'half-normal'."
        )
    ample = max(float(np.var(model.data)), model.balanced_spread)
    unit = prior.unit(Scales(ample, ample))
    return ScaledPrior(
        prior,
        unit,
        f"wide and normal on the coefficients, {prior.describe(unit, model.spread_name)}",
    )


def _build(model: SurveyMeans, prior: ScaledPrior) -> Any:
    from bayes_sae.bayes.means.pymc import build

    return build(model, prior)


register(SurveyMeans, Family(scale_prior, exact.integrate, _build, exact.mix_draws))
