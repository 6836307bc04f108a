"""Full Bayes for yes-or-no outcomes of units."""

from typing import Any

from bayes_sae.bayes.census import multilevel
from bayes_sae.bayes.family import Family, register
from bayes_sae.bayes.logistic import exact, priors
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.models.logistic.clustered import ClusteredLogistic
from bayes_sae.models.logistic.model import LogisticMixed


def _build(model: LogisticMixed, prior: ScaledPrior) -> Any:
    from bayes_sae.bayes.logistic.pymc import build

    return build(model, prior)


def _build_clustered(model: ClusteredLogistic, prior: ScaledPrior) -> Any:
    from bayes_sae.bayes.logistic.pymc import build_clustered

    return build_clustered(model, prior)


register(
    ClusteredLogistic,
    Family(
        multilevel.scale_prior,
        multilevel.integrate,
        _build_clustered,
        priors.mix_draws,
        draw_prior=multilevel.draw_prior,
    ),
)
register(
    LogisticMixed,
    Family(
        priors.scale_prior, exact.integrate, _build, priors.mix_draws, draw_prior=priors.draw_prior
    ),
)
