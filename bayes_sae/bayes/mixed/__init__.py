"""Full Bayes for any likelihood, terms and scale: given the dispersion, all else integrates out."""

from typing import Any

from bayes_sae.bayes.family import Family, register
from bayes_sae.bayes.mixed import exact, nodes, priors
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.models.mixed.model import AreaMixed


def _build(model: AreaMixed, prior: ScaledPrior) -> Any:
    from bayes_sae.bayes.mixed.pymc import build

    return build(model, prior)


register(
    AreaMixed,
    Family(
        priors.scale_prior,
        exact.integrate,
        _build,
        nodes.mix_draws,
        priors.infinite_moments,
        priors.draw_prior,
    ),
)
