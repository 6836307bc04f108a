"""Several responses' direct estimates and their sampling covariances, from a table or a survey."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, frozen
from bayes_sae.core.errors import DataWarning, InputError, name_areas, warn
from bayes_sae.formulas.design import Design
from bayes_sae.models.multivariate.blocks import diagonal
from bayes_sae.surveys.direct import Direct
from bayes_sae.surveys.smoothing import VarianceFunction
from bayes_sae.surveys.survey import Survey
from bayes_sae.tables.frames import numbers

#: A matrix of correlations is singular if it has an eigenvalue below this.
_SINGULAR = 1e-8


class StackedDesign(Design):
    """Each response's own design, side by side, with rows for each area's responses in turn."""

    def __init__(self, designs: Sequence[Design], responses: Sequence[str]) -> None:
        self.names = tuple(
            f"{response}: {name}"
            for response, design in zip(responses, designs, strict=True)
            for name in design.names
        )
        basis = linalg.block_diag(*(design.basis for design in designs))
        by_response = basis.reshape(len(designs), -1, basis.shape[1])
        self.basis = frozen(by_response.swapaxes(0, 1).reshape(basis.shape))
        self.to_user = frozen(linalg.block_diag(*(design.to_user for design in designs)))
        self.from_user = frozen(linalg.block_diag(*(design.from_user for design in designs)))

    def project(self, other: FloatArray) -> FloatArray:
        return other @ self.to_user


def listed(given: Any, separator: str, count: int | None, what: str) -> list[Any]:
    """A list, or text with ``separator`` between its items, as the command gives it."""
    items = given
    if isinstance(given, str):
        items = [given] if count == 1 else [item.strip() for item in given.split(separator)]
    if not isinstance(items, list | tuple) or count not in (None, len(items)):
        raise InputError(f"{what} It is {given!r}.")
    return list(items)


def scaled(correlations: FloatArray, variances: FloatArray) -> FloatArray:
    """Covariances, (a, k, k), with 0 wherever a variance is missing."""
    deviations = np.sqrt(np.nan_to_num(variances))
    return correlations * deviations[:, :, None] * deviations[:, None]


def _as_correlations(covariances: FloatArray) -> FloatArray:
    """A variance of 0 has correlations of 0."""
    deviations = np.sqrt(np.where(diagonal(covariances) > 0, diagonal(covariances), np.inf))
    correlations = covariances / (deviations[..., :, None] * deviations[..., None, :])
    return np.where(np.eye(covariances.shape[-1], dtype=bool), 1, correlations)


def singular(correlations: FloatArray, observed: BoolArray) -> BoolArray:
    """The areas whose observed estimates' correlations are not positive definite."""
    both = observed[:, :, None] & observed[:, None]
    return np.linalg.eigvalsh(np.where(both, correlations, np.eye(both.shape[1])))[:, 0] < _SINGULAR


def stated_correlations(
    frame: pd.DataFrame, columns: Sequence[Any] | None, variances: FloatArray, areas: pd.Index
) -> FloatArray:
    """Those of a table's columns of covariances, (a, k, k)."""
    size, observed = variances.shape[1], variances > 0
    covariances = scaled(np.eye(size), variances)
    if columns is None:
        warn(
            "No covariance= (--covariance) was given, so the responses' sampling errors are taken "
            "as uncorrelated. Within one survey they rarely are, and the model then mistakes "
            "their correlation for that of the areas. Give the covariances, or a Survey; for "
            "separate surveys, give columns of 0.",
            DataWarning,
        )
        return _as_correlations(covariances)
    for (i, j), column in zip(combinations(range(size), 2), columns, strict=True):
        values, both = numbers(frame, column, "covariance=", areas), observed[:, i] & observed[:, j]
        if (missing := both & np.isnan(values)).any():
            raise InputError(
                f"Column {column!r} (covariance=) is missing in {name_areas(areas[missing])}, "
                "where both responses have an estimate. Supply it, or write 0."
            )
        covariances[:, i, j] = covariances[:, j, i] = np.where(both, values, 0)
    correlations = _as_correlations(covariances)
    if (wrong := singular(correlations, observed)).any():
        raise InputError(
            f"The sampling variances and covariances of {name_areas(areas[wrong])} are not "
            "positive definite: no correlation may reach ±1. Check that covariance= holds "
            "covariances, not correlations, in the order 12, 13, 23. From a few records, pass a "
            "Survey, which smooths them."
        )
    return correlations


def design_correlations(
    survey: Survey, values: FloatArray, codes: IntArray, directs: Sequence[Direct]
) -> FloatArray:
    """The raw correlations of the areas' means of each column of ``values``: (a, k, k).

    A mean's error is that of the total of its linearised values, and a covariance follows from the
    variance of a sum. So this holds for any design, and whichever records each response lacks.
    """
    count, size = len(directs[0].n), len(directs)
    parts = []
    for own, direct in zip(values.T, directs, strict=True):
        errors = (own - direct.estimate[codes]) / np.where(direct.n > 0, direct.weight, 1)[codes]
        errors = np.where(codes >= 0, np.nan_to_num(errors), 0)
        parts.append(errors / (np.abs(errors).max() or 1))  # alike in size, so that none is lost

    def variance(summands: FloatArray) -> FloatArray:
        return np.nan_to_num(survey.estimate(summands, codes, count, total=True).variance)

    own_variances = np.column_stack([variance(part) for part in parts])
    covariances = scaled(np.eye(size), own_variances)
    for i, j in combinations(range(size), 2):
        together = variance(parts[i] + parts[j]) - own_variances[:, i] - own_variances[:, j]
        covariances[:, i, j] = covariances[:, j, i] = together / 2
    return _as_correlations(covariances)


def moderate(raw: FloatArray, directs: Sequence[Direct], smoothings: Sequence[str]) -> FloatArray:
    """Each area's correlations, drawn towards those of all areas as its variances are.

    An area's covariances are put in units of the smoothed variances. Their average with the pooled
    matrix is positive definite if that matrix is.
    """
    if "none" in smoothings:
        return raw
    laws = [
        VarianceFunction.fit(one.adjusted_variance, one.adjusted_degrees, one.effective_size)
        for one in directs
    ]
    own = scaled(raw, np.column_stack([law.raw / law.smoothed for law in laws]))
    degrees = np.min([law.degrees for law in laws], axis=0)[:, None, None]
    weights = scaled(np.ones(raw.shape), np.column_stack([law.degrees for law in laws]))
    pooled = _as_correlations((weights * own).sum(axis=0))
    if "smoothed" in smoothings:
        return np.broadcast_to(pooled, raw.shape)
    prior_degrees = min(law.prior_degrees[0] for law in laws)
    return _as_correlations(prior_degrees * pooled + degrees * own)
