"""Unit-level models: y = Xβ + Zv + e, with one vector of effects v for each area."""

from bayes_sae.models.unit_level.kinds import LinearMixed, NestedError, RandomSlope
from bayes_sae.models.unit_level.model import UnitLevelModel

__all__ = ["LinearMixed", "NestedError", "RandomSlope", "UnitLevelModel"]
