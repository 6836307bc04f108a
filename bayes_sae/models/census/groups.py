"""Groups of areas, for a target such as a median that is no mean of the areas' own."""

from typing import Protocol

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.options import check_level
from bayes_sae.models.base import Parameters
from bayes_sae.models.laws import Law

#: Simulated populations of each group. They leave an error of 3% of a standard error.
POOLED_DRAWS = 1000


class Pooling(Protocol):
    """What a model that is not ``additive`` offers to ``aggregate``."""

    def pooled_draws(
        self, codes: IntArray, parameters: Parameters, rng: np.random.Generator
    ) -> FloatArray:
        """The target of each group's whole population, drawn once at each row: (R, G)."""

    def law_with(self, mean: FloatArray, variance: FloatArray) -> Law: ...


def pooled_table(
    model: Pooling, estimate: FloatArray, variance: FloatArray, names: pd.Index, level: float
) -> pd.DataFrame:
    law, tail = model.law_with(estimate, variance), (1 - check_level(level)) / 2
    ends = {"lower": law.quantile(tail), "upper": law.quantile(1 - tail)}
    return pd.DataFrame({"estimate": estimate, "variance": variance, **ends}, names)
