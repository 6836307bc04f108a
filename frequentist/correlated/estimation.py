"""REML and ML: a coarse grid that all data sets share, then Newton's method from its peaks.

The search is unconstrained. A variance is a multiple of sinh²t and the correlation one of sin t, so
a maximum on the edge of their range is an ordinary peak in t.
"""

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.models.correlated.effects import LARGEST_CORRELATION
from bayes_sae.models.correlated.model import CorrelatedModel
from bayes_sae.numerics.newton import by_differences, maximise

_CORRELATIONS = (-0.995, -0.9, -0.6, -0.2, 0.2, 0.55, 0.8, 0.94, 0.995)
#: A second peak on the grid is climbed too if it is within this of the best.
_RIVAL = 2.0
#: Beyond this many direct estimates the grid is sparse, unless the effects are faint.
_MANY = 1500


class _Coordinates:
    def __init__(self, model: CorrelatedModel) -> None:
        self.effects, self.unit = model.effects, model.balanced_spread / 10
        self.count, self.free = model.effects.variance_count, model.effects.correlation is None

    def dispersion(self, points: FloatArray) -> FloatArray:
        variances = self.unit * np.sinh(points[:, : self.count]) ** 2
        if not self.free:
            return variances
        correlation = LARGEST_CORRELATION * np.sin(points[:, -1])
        variances[:, -1] /= self.effects.inflation(correlation)  # which straightens a ridge
        return np.column_stack([variances, correlation])

    def grid(self, low: float, high: float, correlation: float, *, fine: bool) -> FloatArray:
        """Points with one correlation, and spreads that range from ``low`` to ``high``."""
        if fine and self.count == 1:  # near ±1, a tiny variance can still move the whole map
            low *= (1 - abs(correlation)) ** 1.5
        spreads = np.geomspace(low, high, min(int(np.log(high / low) / 1.2) + 2, 16))
        shares = [[1.0]] if self.count == 1 else [[0.5, 0.5], *[[0.05, 0.95], [0.95, 0.05]] * fine]
        sizes = np.arcsinh(np.sqrt(np.kron(spreads[:, None], shares) / self.unit))
        angles = np.full((len(sizes), int(self.free)), np.arcsin(correlation / LARGEST_CORRELATION))
        return np.hstack([sizes, angles])


def _starts(
    model: CorrelatedModel, data: FloatArray, coordinates: _Coordinates, *, restricted: bool
) -> tuple[IntArray, FloatArray]:
    """The data set that each start belongs to, and the start."""
    scatter, typical = model.scatter(data), model.balanced_spread
    excess = float(scatter.min() - model.effects.known_variances[model.fitted_cells].mean())
    fine = len(model.fitted) <= _MANY or excess < typical / 4
    span = (typical / 30, max(scatter.max(), typical)) if fine else (0.4 * excess, excess)
    correlations = (_CORRELATIONS if fine else (-0.4, 0.6)) if coordinates.free else (0.0,)
    profile = np.empty((len(data), len(correlations)))
    best = np.empty((*profile.shape, len(model.parameter_names)))
    for place, correlation in enumerate(correlations):
        grid = coordinates.grid(*span, correlation, fine=fine)
        heights = model.likelihoods(coordinates.dispersion(grid), data, restricted=restricted)
        heights = np.nan_to_num(heights, nan=-np.inf)
        profile[:, place], best[:, place] = heights.max(axis=1), grid[heights.argmax(axis=1)]
    beside = np.pad(profile, ((0, 0), (1, 1)), constant_values=-np.inf)
    peaks = (profile >= beside[:, :-2]) & (profile > beside[:, 2:])
    owners, places = np.nonzero(peaks & (profile > profile.max(axis=1, keepdims=True) - _RIVAL))
    return owners, best[owners, places]


def estimate_dispersion(
    model: CorrelatedModel, data: FloatArray, *, restricted: bool
) -> FloatArray:
    """The maximum for each data set, (R, k), or NaN. An unidentified correlation is set to 0."""
    coordinates = _Coordinates(model)
    owners, starts = _starts(model, data, coordinates, restricted=restricted)

    def objective(rows: IntArray, points: FloatArray) -> FloatArray:
        dispersion = coordinates.dispersion(points)
        return model.own_likelihoods(dispersion, data, owners[rows], restricted=restricted)

    peaks = maximise(by_differences(objective), starts)
    points, heights = peaks.points, np.where(peaks.converged, peaks.value, -np.inf)
    # A variance that is as good as 0 becomes exactly 0.
    for column in range(coordinates.count):
        rows = np.flatnonzero(peaks.converged & (np.abs(points[:, column]) < 0.05))
        if len(rows):
            snapped = points[rows] * (np.arange(points.shape[1]) != column)
            harmless = objective(rows, snapped) > heights[rows] - 1e-8
            points[rows[harmless]] = snapped[harmless]
    order = np.lexsort((-heights, owners))
    best = order[np.flatnonzero(np.diff(owners[order], prepend=-1))]
    best = best[peaks.converged[best]]
    dispersion = np.full((len(data), points.shape[1]), np.nan)
    dispersion[owners[best]] = coordinates.dispersion(points[best])
    if coordinates.free:
        correlation = np.where(dispersion[:, -2] == 0, 0, dispersion[:, -1])
        edge = np.abs(correlation) > LARGEST_CORRELATION - 1e-7
        dispersion[:, -1] = np.where(
            edge, np.copysign(LARGEST_CORRELATION, correlation), correlation
        )
    return dispersion
