"""A survey's records as a model reads them, for direct estimates of any group of its areas."""

from typing import NamedTuple, Self

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.surveys.areas import AreaSurvey
from bayes_sae.surveys.direct import Direct
from bayes_sae.surveys.survey import Survey


class SurveyRecords(NamedTuple):
    """A target is the mean of ``values`` over an area's units, weighted by any ``exposures``."""

    survey: Survey
    values: FloatArray  # (n,); NaN where missing
    places: IntArray  # (n,) positions among the model's areas; −1 for a record left out
    exposures: FloatArray | None = None

    @classmethod
    def of(cls, reduced: AreaSurvey) -> Self:
        return cls(reduced.survey, reduced.values, reduced.codes, reduced.exposures)

    def direct(self, codes: IntArray, count: int) -> Direct:
        """The direct estimates of ``count`` groups, given each area's group, or −1."""
        groups = np.append(codes, -1)[self.places]
        return self.survey.estimate(self.values, groups, count, exposures=self.exposures)
