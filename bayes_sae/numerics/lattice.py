"""The trapezoid rule in two or three dimensions, on one lattice shared by a batch of posteriors.

The lattice is sheared to the posteriors' curvature, stretched in the tails, and filled outwards
from the modes for as long as any posterior has mass, so that it follows a curved ridge. Splitting
it in two by parity gives coarser rules; when they agree, the whole is far more accurate still.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import ConvergenceWarning, warn
from bayes_sae.numerics.newton import Optimum

#: Maps K points, (K, d), to each posterior's log density, (R, K).
LogDensity = Callable[[FloatArray], FloatArray]

_STRETCH, _REFINEMENT = 3.5, 0.7
_MOST_NODES = 12_000


@dataclass(frozen=True)
class Lattice:
    """The points centre + root·s(step·n) for whole n. The first coordinate follows n[0] alone."""

    centre: FloatArray
    root: FloatArray  # lower triangular
    stretch: FloatArray  # s(z) = stretch·sinh(z/stretch)
    step: float

    @classmethod
    def about(cls, modes: Optimum) -> "Lattice":
        curvatures, axes = np.linalg.eigh(-modes.expansion.hessian[modes.converged].mean(axis=0))
        root = np.linalg.cholesky(axes / np.maximum(curvatures, 0.25) @ axes.T)
        found = modes.points[modes.converged]
        scatter = np.linalg.solve(root, (found - found.mean(axis=0)).T).std(axis=1)
        return cls(found.mean(axis=0), root, _STRETCH + 2 * scatter, 1.0)

    def points(self, nodes: np.ndarray) -> FloatArray:
        return self.centre + self.stretch * np.sinh(self.step * nodes / self.stretch) @ self.root.T

    def nearest(self, points: FloatArray) -> IntArray:
        scores = np.linalg.solve(self.root, (points - self.centre).T).T
        return np.rint(self.stretch * np.arcsinh(scores / self.stretch) / self.step).astype(np.intp)

    def log_volumes(self, nodes: IntArray) -> FloatArray:
        return np.log(np.cosh(self.step * nodes / self.stretch)).sum(axis=1)


def _fill(
    lattice: Lattice, log_density: LogDensity, seeds: FloatArray, depth: float, growth: float
) -> tuple[IntArray, FloatArray]:
    """The nodes within ``depth`` of any posterior's peak, and their log weights."""
    axes = np.eye(seeds.shape[1], dtype=np.intp)
    frontier, moves = np.unique(lattice.nearest(seeds), axis=0), np.vstack([axes, -axes])
    seen, nodes, logs, peaks = set(map(tuple, frontier.tolist())), [], [], np.array(-np.inf)
    while len(frontier):
        points = lattice.points(frontier)
        values = log_density(points) + lattice.log_volumes(frontier)
        peaks = np.maximum(peaks, values.max(axis=1, keepdims=True))
        boosted = values + growth * np.maximum(points[:, 0] - lattice.centre[0], 0)
        inside = (boosted > peaks - depth).any(axis=0)
        nodes.append(frontier[inside])
        logs.append(values[:, inside])
        fresh = (
            set(map(tuple, (frontier[inside, None] + moves).reshape(-1, len(axes)).tolist())) - seen
        )
        seen |= fresh
        frontier = np.array(sorted(fresh), dtype=np.intp)
    return np.vstack(nodes), np.hstack(logs) - peaks


def integrate(
    log_density: LogDensity, modes: Optimum, *, growth: float, precise: bool
) -> tuple[Lattice, IntArray, FloatArray]:
    """The lattice, its K nodes, and each posterior's weights, (R, K).

    The first coordinate's upper tail is long enough for summands that grow like its exponential
    to the power ``growth``. Moments are right to about 1e-4 if ``precise``, and otherwise 1e-3.
    """
    depth, tolerance = (13.0, 0.006) if precise else (9.0, 0.05)
    lattice, seeds = Lattice.about(modes), modes.points[modes.converged]
    parities = np.array(list(product((0, 1), repeat=seeds.shape[1]))[1:])
    while True:
        nodes, logs = _fill(lattice, log_density, seeds, depth, growth)
        weights = np.exp(logs)
        weights /= weights.sum(axis=1, keepdims=True)
        gaps = np.abs(weights @ (1 - 2 * (nodes @ parities.T % 2))).max(axis=1)
        gap = np.sqrt(np.mean(gaps**2))
        if gap < tolerance:
            break
        if len(nodes) > _MOST_NODES * _REFINEMENT ** seeds.shape[1]:
            if gap > 0.1:
                warn(
                    "The quadrature did not settle, so the posterior summaries may be off by "
                    f"{gap**2:.1g} of their value. Check them with engine='pymc'.",
                    ConvergenceWarning,
                )
            break
        lattice = replace(lattice, step=lattice.step * _REFINEMENT)
    return lattice, nodes, weights
