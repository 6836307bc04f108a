"""Small area models and their full Bayesian fits.

Names load on first use, so importing the package costs nothing until it is needed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_sae.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    NegativeMSEWarning,
    SaeWarning,
)

if TYPE_CHECKING:
    from bayes_sae import datasets, priors
    from bayes_sae.engines import build, fit, from_draws
    from bayes_sae.models.base import Model
    from bayes_sae.models.counts import BinomialBeta, PoissonGamma
    from bayes_sae.models.fay_herriot import FayHerriot
    from bayes_sae.models.unit_level import LinearMixed, NestedError, RandomSlope
    from bayes_sae.posterior import Posterior
    from bayes_sae.tables import read_table

__version__ = "0.1.0"

__all__ = [
    "BinomialBeta",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "FayHerriot",
    "InputError",
    "LinearMixed",
    "Model",
    "NegativeMSEWarning",
    "NestedError",
    "PoissonGamma",
    "Posterior",
    "RandomSlope",
    "SaeWarning",
    "build",
    "datasets",
    "fit",
    "from_draws",
    "priors",
    "read_table",
]

_HOMES = {
    "BinomialBeta": "models.counts",
    "FayHerriot": "models.fay_herriot",
    "LinearMixed": "models.unit_level",
    "Model": "models.base",
    "NestedError": "models.unit_level",
    "PoissonGamma": "models.counts",
    "Posterior": "posterior",
    "RandomSlope": "models.unit_level",
    "build": "engines",
    "fit": "engines",
    "from_draws": "engines",
    "read_table": "tables",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"bayes_sae.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"bayes_sae.{name}")
    raise AttributeError(f"module 'bayes_sae' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
