"""Area-level models for counts: Poisson-gamma and binomial-beta."""

from bayes_sae.models.counts.model import BinomialBeta, CountModel, PoissonGamma

__all__ = ["BinomialBeta", "CountModel", "PoissonGamma"]
