"""Full Bayes for poverty indicators from a survey and a census (Molina, Nandram and Rao 2014)."""

from typing import Any

from bayes_sae.bayes.census import multilevel
from bayes_sae.bayes.family import Family, register
from bayes_sae.bayes.poverty import exact, priors
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.models.poverty.model import PovertyModel
from bayes_sae.models.poverty.multilevel import MultilevelPoverty


def _build(model: PovertyModel, prior: ScaledPrior) -> Any:
    from bayes_sae.bayes.poverty.pymc import build

    return build(model, prior)


def _build_multilevel(model: MultilevelPoverty, prior: ScaledPrior) -> Any:
    from bayes_sae.bayes.poverty.pymc import build_multilevel

    return build_multilevel(model, prior)


register(
    MultilevelPoverty,
    Family(
        priors.scale_multilevel_prior,
        exact.integrate_multilevel,
        _build_multilevel,
        priors.mix_draws,
        draw_prior=multilevel.draw_prior,
    ),
)
register(PovertyModel, Family(priors.scale_prior, exact.integrate, _build, priors.mix_draws))
