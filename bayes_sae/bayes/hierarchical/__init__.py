"""Each model as its textbook writes it, in PyMC. Importing this package imports PyMC.

A builder adds named priors, area effects, ``theta`` over ``area`` and an observed variable, in the
user's own units. All that serves the sampler alone lives in the variables' transforms, so it never
shows in the graph and cannot change the posterior.
"""

from bayes_sae.bayes.hierarchical import census, counts, fay_herriot, means, mixed, unit_level

__all__ = ["census", "counts", "fay_herriot", "means", "mixed", "unit_level"]
