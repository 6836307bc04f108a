"""The posterior of a block model: given the effects' covariance, the rest integrates out."""

from typing import Any

from bayes_sae.bayes.family import Family, register
from bayes_sae.bayes.multivariate import exact, priors
from bayes_sae.models.multivariate.base import BlockModel


def _build(model: BlockModel, prior: Any) -> Any:
    from bayes_sae.bayes.multivariate.pymc import build

    return build(model, prior)


register(
    BlockModel,  # type: ignore[type-abstract]
    Family(
        priors.scale_prior,
        exact.integrate,
        _build,
        exact.mix_draws,
        priors.infinite_moments,
        priors.draw_prior,
    ),
)
