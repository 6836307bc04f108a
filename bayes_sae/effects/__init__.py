"""The terms of an ``AreaMixed`` model. Its random effects are any sum of them."""

from bayes_sae.effects.bym2 import BYM2
from bayes_sae.effects.independent import Independent
from bayes_sae.effects.layout import Layout
from bayes_sae.effects.sar import SAR
from bayes_sae.effects.series import AR1, RandomWalk
from bayes_sae.effects.term import Shape, Term

__all__ = ["AR1", "BYM2", "SAR", "Independent", "Layout", "RandomWalk", "Shape", "Term"]
