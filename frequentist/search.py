"""The search in one dimension, which lives in ``numerics``."""

from bayes_sae.numerics.roots import global_maximum

__all__ = ["global_maximum"]
