"""Gauss rules, which live in ``numerics``."""

from bayes_sae.numerics.quadrature import gauss_rules, hermite

__all__ = ["gauss_rules", "hermite"]
