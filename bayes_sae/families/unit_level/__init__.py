"""The unit-level posterior: β is flat and σ² has density 1/σ², so both integrate out exactly."""

from bayes_sae.families.unit_level.nodes import mix_draws
from bayes_sae.families.unit_level.prior import draw_prior, infinite_moments, scale_prior

__all__ = ["draw_prior", "infinite_moments", "mix_draws", "scale_prior"]
