"""Small area models and their full Bayesian fits.

Names load on first use, so importing the package costs nothing until it is needed.
"""

import sys
from typing import TYPE_CHECKING

from bayes_sae.core import imports as _imports
from bayes_sae.core.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    NegativeMSEWarning,
    SaeWarning,
)

if TYPE_CHECKING:
    from bayes_sae import datasets as datasets
    from bayes_sae import effects as effects
    from bayes_sae.bayes import priors as priors
    from bayes_sae.bayes.engines import build as build
    from bayes_sae.bayes.engines import fit as fit
    from bayes_sae.bayes.family import Family as Family
    from bayes_sae.bayes.family import register as register
    from bayes_sae.bayes.posterior import Posterior as Posterior
    from bayes_sae.bayes.user_draws import from_draws as from_draws
    from bayes_sae.models.base import Model as Model
    from bayes_sae.models.counts.model import BinomialBeta as BinomialBeta
    from bayes_sae.models.counts.model import PoissonGamma as PoissonGamma
    from bayes_sae.models.fay_herriot.model import FayHerriot as FayHerriot
    from bayes_sae.models.logistic.model import LogisticMixed as LogisticMixed
    from bayes_sae.models.means.model import SurveyMeans as SurveyMeans
    from bayes_sae.models.mixed.model import AreaMixed as AreaMixed
    from bayes_sae.models.multivariate.model import MultivariateFayHerriot as MultivariateFayHerriot
    from bayes_sae.models.poverty.model import PovertyModel as PovertyModel
    from bayes_sae.models.spatial.model import SpatialFayHerriot as SpatialFayHerriot
    from bayes_sae.models.temporal.model import RaoYu as RaoYu
    from bayes_sae.models.unit_level.kinds import LinearMixed as LinearMixed
    from bayes_sae.models.unit_level.kinds import NestedError as NestedError
    from bayes_sae.models.unit_level.kinds import RandomSlope as RandomSlope
    from bayes_sae.surveys.survey import Survey as Survey
    from bayes_sae.tables import read_table as read_table
    from bayes_sae.tables.joining import join_tables as join_tables

__version__ = "0.1.0"

sys.meta_path.append(_imports.MovedModules())

_HOMES = {
    "AreaMixed": "bayes_sae.models.mixed.model",
    "BinomialBeta": "bayes_sae.models.counts.model",
    "Family": "bayes_sae.bayes.family",
    "FayHerriot": "bayes_sae.models.fay_herriot.model",
    "LinearMixed": "bayes_sae.models.unit_level.kinds",
    "LogisticMixed": "bayes_sae.models.logistic.model",
    "Model": "bayes_sae.models.base",
    "MultivariateFayHerriot": "bayes_sae.models.multivariate.model",
    "NestedError": "bayes_sae.models.unit_level.kinds",
    "PoissonGamma": "bayes_sae.models.counts.model",
    "Posterior": "bayes_sae.bayes.posterior",
    "PovertyModel": "bayes_sae.models.poverty.model",
    "RandomSlope": "bayes_sae.models.unit_level.kinds",
    "RaoYu": "bayes_sae.models.temporal.model",
    "SpatialFayHerriot": "bayes_sae.models.spatial.model",
    "Survey": "bayes_sae.surveys.survey",
    "SurveyMeans": "bayes_sae.models.means.model",
    "build": "bayes_sae.bayes.engines",
    "datasets": "bayes_sae.datasets",
    "effects": "bayes_sae.effects",
    "fit": "bayes_sae.bayes.engines",
    "from_draws": "bayes_sae.bayes.user_draws",
    "join_tables": "bayes_sae.tables.joining",
    "priors": "bayes_sae.bayes.priors",
    "read_table": "bayes_sae.tables",
    "register": "bayes_sae.bayes.family",
}
__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "NegativeMSEWarning",
    "SaeWarning",
    *_HOMES,
]
__getattr__ = _imports.on_first_use(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
