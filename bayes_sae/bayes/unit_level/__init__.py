"""The unit-level posterior: β is flat and σ² has density 1/σ², so both integrate out exactly."""

from typing import Any

from bayes_sae.bayes.family import Family, register
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.bayes.unit_level import clustered, exact, nodes, priors
from bayes_sae.models.unit_level.clustered import ClusteredError
from bayes_sae.models.unit_level.model import UnitLevelModel


def _build(model: UnitLevelModel, prior: ScaledPrior) -> Any:
    from bayes_sae.bayes.unit_level.pymc import build

    return build(model, prior)


def _build_clustered(model: ClusteredError, prior: ScaledPrior) -> Any:
    from bayes_sae.bayes.unit_level.pymc import build_clustered

    return build_clustered(model, prior)


register(
    ClusteredError,
    Family(
        clustered.scale_prior,
        clustered.integrate,
        _build_clustered,
        clustered.mix_draws,
        draw_prior=clustered.draw_prior,
    ),
)
register(
    UnitLevelModel,
    Family(
        priors.scale_prior,
        exact.integrate,
        _build,
        nodes.mix_draws,
        priors.infinite_moments,
        priors.draw_prior,
    ),
)
