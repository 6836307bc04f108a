"""The exact engine: quadrature, batched over data sets.

Each model family has a module here with one function,

    integrate(model, data, prior, rng) -> Mixture

where ``prior`` is a ``ScaledPrior`` and ``rng`` serves the cases that need importance sampling.
"""
