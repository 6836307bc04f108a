"""REML and ML: a coarse grid that all data sets share, then Newton's method from its peaks.

The search is unconstrained. A variance is a multiple of sinh²t and a shape is linear in sin t, so a
maximum on the edge of their range is an ordinary one in t.
"""

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.models.mixed.model import AreaMixed
from bayes_sae.numerics.newton import by_differences, maximise

#: Places in a shape's range, from −1 to 1, for a fine grid and a sparse one.
_POSITIONS, _FEW_POSITIONS = (-0.996, -0.9, -0.6, -0.2, 0.2, 0.55, 0.8, 0.94, 0.996), (-0.4, 0.6)
#: Where the other shapes stay while one is varied.
_USUAL = 0.3
#: A second peak on the grid is searched from too if it is within this of the best.
_RIVAL = 2.0
#: Beyond this many direct estimates the grid is sparse, unless the effects are faint.
_MANY = 500


class _Coordinates:
    def __init__(self, model: AreaMixed) -> None:
        self.layout, self.unit = model.dispersion, model.balanced_spread / 10
        self.count = len(self.layout.fields)

    def dispersion(self, points: FloatArray) -> FloatArray:
        dispersion = self.unit * np.sinh(points) ** 2
        for index, (place, shape) in self.layout.shapes.items():
            dispersion[:, place] = shape.between(np.sin(points[:, place]))
            # This straightens a ridge.
            dispersion[:, index] /= self.layout.fields[index].inflation(dispersion[:, place])
        return dispersion

    def grid(self, low: float, high: float, positions: FloatArray, *, fine: bool) -> FloatArray:
        """Points with these positions of the shapes, and spreads from ``low`` to ``high``."""
        count = self.count
        if fine and count == 1:  # near an edge, a tiny variance can still move the whole map
            low *= (1 - np.abs(positions).max(initial=0)) ** 1.5
        spreads = np.geomspace(low, high, min(int(np.log(high / low) / 1.2) + 2, 16))
        shares = np.full((1, count), 1 / count)
        if fine and count > 1:
            shares = np.vstack([shares, np.where(np.eye(count), 0.95, 0.05 / (count - 1))])
        sizes = np.arcsinh(np.sqrt(np.kron(spreads[:, None], shares) / self.unit))
        return np.hstack([sizes, np.tile(np.arcsin(positions), (len(sizes), 1))])


def _starts(
    model: AreaMixed, data: FloatArray, coordinates: _Coordinates, *, restricted: bool
) -> tuple[IntArray, FloatArray]:
    """The data set that each start belongs to, and the start."""
    (scatter, noise), typical = model.engine.scatter(data), model.balanced_spread
    excess, shapes = float((scatter - noise).min()), len(model.dispersion.shapes)
    faint = excess < typical / 4
    # Data sets of counts share no factorisation, so a batch of them cannot afford a fine grid.
    fine = (len(model.fitted) <= _MANY or faint) and not model.discrete
    span = (typical / 30, max(scatter.max(), typical)) if fine or faint else (0.4 * excess, excess)
    if model.discrete:
        span = (typical / 10, max(min(scatter.max(), 10), typical))
    tried = (_POSITIONS if fine else _FEW_POSITIONS) if shapes else (0.0,)
    profile = np.empty((len(data), max(shapes, 1), len(tried)))
    best = np.empty((*profile.shape, len(model.dispersion)))
    for varied, place in np.ndindex(profile.shape[1:]):
        positions = np.where(np.arange(shapes) == varied, tried[place], _USUAL)
        grid = coordinates.grid(*span, positions, fine=fine)
        values = model.engine.shared_likelihoods(
            coordinates.dispersion(grid), data, restricted=restricted
        )
        values = np.nan_to_num(values, nan=-np.inf)
        profile[:, varied, place], best[:, varied, place] = (
            values.max(axis=1),
            grid[values.argmax(axis=1)],
        )
    beside = np.pad(profile, ((0, 0), (0, 0), (1, 1)), constant_values=-np.inf)
    peaks = (profile >= beside[..., :-2]) & (profile > beside[..., 2:])
    chosen = np.nonzero(peaks & (profile > profile.max(axis=(1, 2), keepdims=True) - _RIVAL))
    return chosen[0], best[chosen]


def _search(model: AreaMixed, data: FloatArray, *, restricted: bool) -> FloatArray:
    coordinates = _Coordinates(model)
    owners, starts = _starts(model, data, coordinates, restricted=restricted)
    likelihoods = model.engine.likelihoods(data, restricted=restricted)
    dispersion = np.full((len(data), len(model.dispersion)), np.nan)
    if not len(owners):
        return dispersion

    def objective(rows: IntArray, points: FloatArray) -> FloatArray:
        return likelihoods(owners[rows], coordinates.dispersion(points))

    found = maximise(by_differences(objective), starts)
    points, values = found.points, np.where(found.converged, found.value, -np.inf)
    # A variance that is as good as 0 becomes exactly 0.
    for column in range(coordinates.count):
        rows = np.flatnonzero(found.converged & (np.abs(points[:, column]) < 0.05))
        if len(rows):
            snapped = points[rows] * (np.arange(points.shape[1]) != column)
            harmless = objective(rows, snapped) > values[rows] - 2e-8
            harmless |= np.abs(points[rows, column]) < 1e-4
            points[rows[harmless]] = snapped[harmless]
    order = np.lexsort((-values, owners))
    best = order[np.flatnonzero(np.diff(owners[order], prepend=-1))]
    best = best[found.converged[best]]
    dispersion[owners[best]] = coordinates.dispersion(points[best])
    return dispersion


def estimate_dispersion(model: AreaMixed, data: FloatArray, *, restricted: bool) -> FloatArray:
    """The maximum for each data set, (R, k), or NaN. An unidentified shape is set to 0."""
    dispersion = np.full((len(data), len(model.dispersion)), np.nan)
    if (usable := ~model.undetermined(data)).any():
        dispersion[usable] = _search(model, data[usable], restricted=restricted)
    for index, (place, shape) in model.dispersion.shapes.items():
        values = dispersion[:, place]
        for edge in (shape.low, shape.high):
            values[np.abs(values - edge) < 1e-7] = edge
        values[dispersion[:, index] == 0] = np.clip(0, shape.low, shape.high)
    return dispersion
