"""The sampled units of a model that predicts over a census."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, frozen
from bayes_sae.core.errors import InputError
from bayes_sae.formulas.design import Design
from bayes_sae.formulas.formula import Formula
from bayes_sae.models.unit_level.clusters import cluster_columns
from bayes_sae.models.unit_level.population import RowLabels
from bayes_sae.surveys.areas import split_formula
from bayes_sae.surveys.survey import Survey, refuse_category
from bayes_sae.tables.frames import as_frame, name_rows
from bayes_sae.tables.labels import group_labels


class _UnitDesign(Design):
    """Columns of mean square 1, so that a coefficient's size is that of its effect on x'β."""

    def __init__(self, matrix: FloatArray, names: Sequence[str]) -> None:
        super().__init__(matrix, names)
        scale = np.sqrt(len(matrix))
        self.basis, self.to_user = frozen(self.basis * scale), frozen(self.to_user * scale)
        self.from_user = frozen(self.from_user / scale)
        self._steps[-1] = self._steps[-1] * scale


class UnitSample:
    """A table or a survey, read by a formula.

    Attributes:
        survey: The design, if one was given.
        kept: Which of its records are units: those with a response and a weight above 0.
        codes: Each unit's area, as a position among ``labels``.
        clusters: The columns that name each unit's cluster, if it has one.
        psus: Whether those were given as the survey's PSUs.
        matrix: (n, p), the formula's columns, after any ``recode``.
        basis: (n, p), the covariates as uncorrelated columns of mean square 1.
        weights: (n,), the survey's, or ones.
    """

    def __init__(self, formula: str, data: Any, area: Any, cluster: Any = None) -> None:
        self.survey = data if isinstance(data, Survey) else None
        frame = as_frame(data) if self.survey is None else self.survey.data
        self.kept, self.weights = np.ones(len(frame), dtype=bool), np.ones(len(frame))
        if self.survey is not None:
            responses = self.survey.response(split_formula(formula)[0])[1]
            self.kept = (self.survey.weights > 0) & ~np.isnan(responses)
            frame, self.weights = frame[self.kept], self.survey.weights[self.kept]
        self.frame = frame
        if area is None:
            raise InputError("area= must name the column that gives each unit's area.")
        self.area = area
        self.codes, self.labels = group_labels(frame, area)
        self.names = RowLabels(self.codes, self.labels)
        self.clusters = cluster_columns(cluster, frame, self.codes, self.survey)
        self.psus = cluster is True
        refuse_category(frame, split_formula(formula)[0].strip("`"))
        self.formula = Formula(formula, frame, self.names)
        self.response, self.response_name = self.formula.response, self.formula.response_name
        if (missing := np.isnan(self.response)).any():
            raise InputError(
                f"The response {self.response_name!r} is missing in "
                f"{name_rows(missing, self.names)}. Remove those rows. An area with no sample "
                "belongs in the census alone."
            )
        self.recode(np.asarray)

    def recode(self, recoding: Callable[[FloatArray], FloatArray]) -> None:
        """Pass the formula's columns through a function, here and in every other table."""
        self._recoding, self.matrix = recoding, recoding(self.formula.matrix)
        self.design = _UnitDesign(self.matrix, self.formula.names)
        self.basis = self.design.basis

    def at_records(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """Values at the units, (n, ...), with ``fill`` for the records that were left out."""
        full = np.full((len(self.kept), *values.shape[1:]), fill, dtype=values.dtype)
        full[self.kept] = values
        return full

    def rows(self, other: pd.DataFrame, names: Any) -> FloatArray:
        """Another table's covariates, in the form of ``basis``."""
        return self.design.project(self._recoding(self.formula.evaluate(other, names)))
