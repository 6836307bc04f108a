"""Whether the units of a PSU are more alike than a model with one effect an area allows."""

import numpy as np
from scipy import special

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.errors import DataWarning, warn
from bayes_sae.surveys.stages import Cells
from bayes_sae.surveys.survey import Survey

#: A likeness is reported once chance gives it this rarely, and it multiplies a variance by this.
_SURE, _LARGE = 0.002, 1.2


def centred(columns: FloatArray, codes: IntArray) -> FloatArray:
    """``columns``, (n, p), less their means among the rows of each code."""
    sizes = np.bincount(codes)
    return np.column_stack([item - (np.bincount(codes, item) / sizes)[codes] for item in columns.T])


def _left(columns: FloatArray, codes: IntArray) -> tuple[float, int]:
    """The last column's residual squares and degrees of freedom, given the rest and ``codes``."""
    within = centred(columns, codes)
    gram = within.T @ within
    values, vectors = np.linalg.eigh(gram[:-1, :-1])
    varies = values > 1e-10 * (columns[:, :-1] ** 2).sum()
    explained = ((gram[-1, :-1] @ vectors)[varies] ** 2 / values[varies]).sum()
    return float(gram[-1, -1] - explained), int(len(codes) - codes.max() - 1 - varies.sum())


def likeness(
    clusters: IntArray, areas: IntArray, basis: FloatArray, response: FloatArray
) -> tuple[float, float, float]:
    """The analysis of covariance of clusters within areas.

    Returns the correlation of two units of a cluster, what that multiplies the variance of an
    area's mean by, and the F test's p-value. All are NaN where the sample cannot tell.
    """
    cells, columns = Cells.of(areas, clusters), np.column_stack([basis, response - response[0]])
    (whole, degrees), (within, inner) = _left(columns, areas), _left(columns, cells.codes)
    if not 0 < inner < degrees or not whole > 0:
        return np.nan, np.nan, np.nan
    unit, sizes = max(within, 1e-12 * whole) / inner, cells.total()
    ratio = max(whole - within, 0) / (degrees - inner) / unit
    own = sizes**2 / np.bincount(areas)[cells.rows]
    excess = max(ratio - 1, 0) * (len(sizes) - areas.max() - 1) / (len(areas) - own.sum())
    correlation = excess / (1 + excess)
    effect = 1 + (sizes @ sizes / len(areas) - 1) * correlation
    return correlation, effect, float(special.fdtrc(degrees - inner, inner, ratio))


def warn_of_clusters(
    survey: Survey, kept: BoolArray, areas: IntArray, basis: FloatArray, response: FloatArray
) -> None:
    """The arrays describe the ``kept`` records. Every code of ``areas`` occurs."""
    if (clusters := survey.stages.first.clusters) is None:
        return
    correlation, effect, chance = likeness(clusters[kept], areas, basis, response)
    if chance < _SURE and effect > _LARGE:
        warn(
            f"Units of one PSU ({str(survey.columns.psu[0])!r}) are more alike than this model "
            f"allows: within an area their residuals have a correlation of {correlation:.2f}, a "
            f"design effect of {effect:.1f}. The stated errors are likely too small. Add "
            "cluster=True (--cluster true), which gives each PSU an effect of its own.",
            DataWarning,
        )
