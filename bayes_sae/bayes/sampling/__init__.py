"""The PyMC engine. Importing a module of this package imports PyMC.

Each family's ``pymc.py`` has one function,

    build(model, prior) -> pm.Model

The graph has the area effects integrated out. It holds every number that comes from the data in
``pm.Data``, so that one compilation serves all data sets of a kind, and it defines the
deterministics ``working_coefficients`` and ``dispersion`` (see ``Parameters``), which are all that
the sampler keeps. For users it also defines ``coefficients``, the model's named parameters, and
``theta_mean`` and ``theta_variance``: each target's moments given the parameters.

Matrix products are written as sums. These compile several times faster than calls to BLAS, and
without numba's warnings about the layout of arrays.
"""

#: The deterministics of a collapsed graph that the sampler keeps.
KEPT = ("working_coefficients", "dispersion")
