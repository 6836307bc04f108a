"""The best coefficients at any spread, and Laplace's integral over them."""

from collections.abc import Callable

import numpy as np

from bayes_sae.core.arrays import FloatArray, log_determinant
from bayes_sae.models.counts.ascent import Surface
from bayes_sae.models.counts.model import CountModel

#: The posterior is cut off at this multiple of an ample spread.
_FARTHEST = 1e12
#: Past this multiple the curvature can drown in rounding, and a failed climb counts as no mass.
_FAR = 1e6


def ample_spread(model: CountModel) -> float:
    """A spread that would explain all of the variation between the direct estimates."""
    rate, curvature = model.pooled_rate, model.margin.polynomial[2]
    scale = rate * rate if model.margin.proportional else rate * (1 + curvature * rate)
    share = float(model.direct_estimates(model.data).var()) / scale
    return max(share / max(1 + curvature * share, 0.1), model.balanced_spread)


class Profile:
    """Climbs in the coefficients at the spreads asked for, each starting from the nearest so far.

    Attributes:
        spreads: Those visited, (K,), in order of visit.
        modes, covariances, heights: At each, (K, R, p), (K, R, p, p) and (K, R). A data set with
            no posterior has NaN heights.
        limit: The largest spread that is given any mass.
    """

    def __init__(self, surface: Surface, log_prior: Callable[[FloatArray], FloatArray]) -> None:
        self.surface, self.log_prior = surface, log_prior
        model, count = surface.model, len(surface.data)
        usable = np.ones(count, dtype=bool) if surface.prior else ~model.undetermined(surface.data)
        self._rows = np.flatnonzero(usable)
        # One posterior is reported to many digits. In a study, any centre near the mode will do.
        self._tolerance = 1e-7 if count == 1 else min(0.02, 2e-6 * len(model.fitted) ** 2)
        self._floor = model.balanced_spread
        self._ample = ample_spread(model)
        self.limit = _FARTHEST * self._ample
        width = len(model.design.names)
        self.spreads, self.heights = np.empty(0), np.empty((0, count))
        self.modes, self._drifts = np.empty((2, 0, count, width))
        self.covariances = np.empty((0, count, width, width))
        self._visit(np.array([model.balanced_spread]), surface.start(self._rows)[None, :, :-1])

    def _visit(self, spreads: FloatArray, starts: FloatArray) -> None:
        rows, width = self._rows, starts.shape[-1]
        points = np.column_stack([starts.reshape(-1, width), np.repeat(spreads, len(rows))])
        peak = self.surface.maximise(np.tile(rows, len(spreads)), points, tolerance=self._tolerance)
        lost = np.where(points[:, -1] > _FAR * self._ample, -np.inf, np.nan)
        heights = np.where(peak.converged & (points[:, -1] <= self.limit), peak.value, lost)

        def grown(known: FloatArray, found: FloatArray, blank: FloatArray | float) -> FloatArray:
            added = np.full((len(spreads), *known.shape[1:]), blank)
            added[:, rows] = found.reshape(len(spreads), len(rows), *known.shape[2:])
            return np.concatenate([known, added])

        self.spreads = np.append(self.spreads, spreads)
        self.heights = grown(self.heights, heights, np.nan)
        self.modes = grown(self.modes, peak.points[:, :-1], 0.0)
        self._drifts = grown(self._drifts, peak.drift, 0.0)
        self.covariances = grown(self.covariances, peak.covariance, np.eye(width))

    def _distances(self, spreads: FloatArray) -> FloatArray:
        return np.log(spreads)[:, None] - np.log(self.spreads)

    def find(self, spreads: FloatArray) -> np.ndarray:
        """The position of each spread among those visited, after visiting any that are new."""
        spreads = np.minimum(spreads, 2 * self.limit)
        gaps = np.abs(self._distances(spreads))
        new = gaps.min(axis=1) > 1e-9
        if new.any():
            nearest = gaps.argmin(axis=1)[new]
            unit = self.spreads[nearest] + self._floor
            distance = np.log((spreads[new] + self._floor) / unit)[:, None]
            moves = self._drifts[nearest] * (unit[:, None] * distance)[..., None]
            moves = self.surface.limited(moves, 1 + np.abs(distance))
            self._visit(spreads[new], (self.modes[nearest] + moves)[:, self._rows])
        return np.abs(self._distances(spreads)).argmin(axis=1)

    def log_density(self, spreads: FloatArray) -> FloatArray:
        """The approximate log posterior density of the spread, up to a constant: (R, K)."""
        found = self.find(spreads)
        volume = 0.5 * log_determinant(self.covariances[found])
        return (self.heights[found] + volume).T + self.log_prior(spreads)
