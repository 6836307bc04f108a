"""The grid over one variance, which lives in ``numerics``."""

from bayes_sae.numerics.grid import STUDY_ACCURACY, place_nodes

__all__ = ["STUDY_ACCURACY", "place_nodes"]
