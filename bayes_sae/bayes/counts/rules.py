"""Rules for integrating over coefficients that are roughly standard normal."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.numerics.importance import SETS, sobol
from bayes_sae.numerics.quadrature import hermite

_LIGHT = 2e-3


@dataclass(frozen=True)
class Rule:
    """K nodes, in runs that each serve one value of the spread.

    Within a run, the sum of exp(log_weights)·f(offsets) is the integral of f over (2π)^(p/2).
    """

    groups: IntArray  # (K,) increasing
    offsets: FloatArray  # (K, p)
    log_weights: FloatArray  # (K,)
    batches: IntArray | None = None

    def take(self, kept: np.ndarray) -> "Rule":
        batches = None if self.batches is None else self.batches[kept]
        return Rule(self.groups[kept], self.offsets[kept], self.log_weights[kept], batches)


def _in_every_run(runs: int, offsets: FloatArray, weights: FloatArray) -> Rule:
    log_weights = np.log(weights) + (offsets**2).sum(axis=1) / 2
    groups = np.repeat(np.arange(runs), len(offsets))
    return Rule(groups, np.tile(offsets, (runs, 1)), np.tile(log_weights, runs))


def gauss_hermite(runs: int, width: int, order: int) -> Rule:
    """The product rule with ``order`` points an axis."""
    points, weights = hermite(order)
    places = np.indices((order,) * width).reshape(width, -1).T
    return _in_every_run(runs, points[places], weights[places].prod(axis=1))


def third_degree(runs: int, width: int) -> Rule:
    """Two points on each axis, with the normal law's first three moments."""
    axes = np.sqrt(width) * np.eye(width)
    return _in_every_run(runs, np.vstack([axes, -axes]), np.full(2 * width, 1 / (2 * width)))


def fifth_degree(runs: int, width: int) -> Rule:
    """Those and a cube's corners, with its first five (Stroud 1971). Two axes take a hexagon."""
    if width == 2:
        angles = np.arange(6) * np.pi / 3
        points = np.vstack([[0, 0], 2 * np.column_stack([np.cos(angles), np.sin(angles)])])
        return _in_every_run(runs, points, np.repeat([1 / 2, 1 / 12], [1, 6]))
    axes = np.sqrt(width / 2 + 1) * np.eye(width)
    corners = np.sqrt((width + 2) / (width - 2)) * (2 * np.indices((2,) * width) - 1)
    weights = np.repeat([4, (width - 2) ** 2 / 2**width], [2 * width, 2**width]) / (width + 2) ** 2
    return _in_every_run(runs, np.vstack([axes, -axes, corners.reshape(width, -1).T]), weights)


def graded(shares: FloatArray, width: int) -> Rule:
    """The fifth degree, but the third in runs that hold next to none of the posterior."""
    heavy, runs = shares > _LIGHT, len(shares)
    fine, coarse = fifth_degree(runs, width), third_degree(runs, width)
    parts = fine.take(heavy[fine.groups]), coarse.take(~heavy[coarse.groups])
    rule = Rule(
        *(
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("groups", "offsets", "log_weights")
        )
    )
    return rule.take(np.argsort(rule.groups, kind="stable"))


def t_degrees(width: int) -> int:
    """For a proposal whose tails cover the posterior's, yet whose bulk is like the normal's."""
    return 10 + 4 * width


def balanced_points(runs: int, width: int, rng: np.random.Generator) -> Rule:
    """Few points a run, with the normal law's first three moments, and others in each run."""
    pairs = max(16, 2 * width)
    half = special.ndtri(sobol(runs * pairs, width, 1, rng)).reshape(runs, pairs, width)
    half = np.linalg.qr(half).Q * np.sqrt(pairs)
    offsets = np.concatenate([half, -half], axis=1).reshape(-1, width)
    log_weights = (offsets**2).sum(axis=1) / 2 - np.log(2 * pairs)
    return Rule(np.repeat(np.arange(runs), 2 * pairs), offsets, log_weights)


def importance_points(shares: FloatArray, width: int, total: int, rng: np.random.Generator) -> Rule:
    """Mirrored, scrambled Sobol points of a t law: about ``total``, divided by ``shares``."""
    degrees, total = t_degrees(width), max(total, 16 * SETS * width)
    pairs = 2 ** np.round(np.log2(np.maximum(shares * total / (2 * SETS), 1))).astype(np.intp)
    # Taken longest first, each run is an aligned block of the sequence, and so is even by itself.
    by_length = np.argsort(-pairs, kind="stable")
    groups = np.tile(np.repeat(by_length, pairs[by_length]), SETS)
    uniform = sobol(SETS * int(pairs.sum()), width + 1, SETS, rng)
    half = special.ndtri(uniform[:, 1:]) * np.sqrt(
        degrees / special.chdtri(degrees, uniform[:, :1])
    )
    squares = (half**2).sum(axis=1)
    weights = (degrees + width) / 2 * np.log1p(squares / degrees) - squares / 2
    weights = np.exp(weights - weights.max())
    batches = np.repeat(np.arange(SETS), pairs.sum())
    cells = groups * SETS + batches
    weights /= 2 * SETS * np.bincount(cells, weights)[cells]
    # Each batch is stretched to give the normal law's covariance exactly, which leaves to chance
    # only the posterior's departure from that law.
    half, pooled = half.reshape(SETS, -1, width), (weights * shares[groups]).reshape(SETS, -1)
    pooled /= pooled.sum(axis=1, keepdims=True)
    sizes, vectors = np.linalg.eigh((half.mT * pooled[:, None]) @ half)
    half = (half @ (vectors / np.sqrt(sizes)[:, None]) @ vectors.mT).reshape(-1, width)
    log_weights = np.log(weights) + (half**2).sum(axis=1) / 2
    rule = Rule(
        np.tile(groups, 2), np.vstack([half, -half]), np.tile(log_weights, 2), np.tile(batches, 2)
    )
    return rule.take(np.argsort(rule.groups, kind="stable"))
