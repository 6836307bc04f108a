"""A few spreads for each data set of a study, where many areas make the posteriors narrow.

Laplace's approximation is smooth in u = log(spread + floor), so climbs at a coarse lattice in u
give it everywhere. Each data set then gets the Gauss rule of its own posterior of u.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_sae.core.arrays import FloatArray, log_determinant
from bayes_sae.models.counts.laplace import Profile
from bayes_sae.numerics.grid import STUDY_ACCURACY, place_nodes

#: The lattice points that an interpolating polynomial passes through.
_STENCIL = 6
_MOST_POINTS = 24
#: The lattice ends where every log density has fallen this far.
_DROP = 12.0
#: A Gauss rule's order, by the largest standard deviation of u that it serves.
_ORDERS = {0.25: 4, 0.5: 5, 0.7: 6}


class Nodes(NamedTuple):
    """Each (R, G, ...). The approximation at a node is exp(height)·det(factor)."""

    spread: FloatArray
    shares: FloatArray
    heights: FloatArray
    modes: FloatArray
    factors: FloatArray


def symmetric_roots(covariances: FloatArray) -> FloatArray:
    sizes, vectors = np.linalg.eigh(covariances)
    return (vectors * np.sqrt(np.abs(sizes))[..., None, :]) @ vectors.mT


def gauss_rule(
    points: FloatArray, weights: FloatArray, order: int
) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights, (R, order), with the first 2·order − 1 moments of each row of weights.

    They come from the recurrence of the orthonormal polynomials (Golub and Welsch 1969).
    """
    jacobi = np.zeros((len(weights), order + 1, order + 1))
    before, current = np.zeros_like(weights), np.sqrt(weights)
    for k in range(order):
        jacobi[:, k, k] = current**2 @ points
        after = (points - jacobi[:, k, k, None]) * current - jacobi[:, k, k - 1, None] * before
        jacobi[:, k + 1, k] = np.linalg.norm(after, axis=1)
        before, current = current, after / (jacobi[:, k + 1, k, None] + 1e-300)
    nodes, vectors = np.linalg.eigh(jacobi[:, :order, :order])
    return nodes, vectors[:, 0] ** 2


@dataclass(frozen=True)
class _Lattice:
    """Place j has the spread floor·(exp(j·step) − 1)."""

    floor: float
    step: float

    def spread(self, places: FloatArray) -> FloatArray:
        return self.floor * np.expm1(np.maximum(places, 1e-9) * self.step)

    def place(self, spreads: FloatArray) -> FloatArray:
        return np.log1p(spreads / self.floor) / self.step

    def cover(self, profile: Profile, start: int) -> range | None:
        """The places that hold every posterior, or None if there would be too many."""
        logs: dict[int, FloatArray] = {}

        def visit(place: int) -> None:
            spread = self.spread(np.array([place]))
            logs[place] = profile.log_density(spread)[:, 0] + place * self.step

        def matters(place: int) -> bool:
            return bool((logs[place] > np.max(list(logs.values()), axis=0) - _DROP).any())

        visit(start)
        while len(logs) <= _MOST_POINTS:
            first, last = min(logs), max(logs)
            if matters(last):
                visit(last + 1)
            elif first > 0 and matters(first):
                visit(first - 1)
            elif len(logs) < _STENCIL:
                visit(last + 1)
            else:
                return range(first, last + 1)
        return None


def _interpolation(places: FloatArray, covered: range) -> FloatArray:
    """Lagrange's weights on the ``covered`` places: (..., len(covered))."""
    places = np.clip(places - covered.start, 0, len(covered) - 1)
    first = np.clip(places.astype(np.intp) - _STENCIL // 2 + 1, 0, len(covered) - _STENCIL)
    steps = np.arange(_STENCIL)
    powers = (places - first)[..., None] ** steps
    result = np.zeros((*places.shape, len(covered)))
    weights = powers @ np.linalg.inv(np.vander(steps, increasing=True))
    np.put_along_axis(result, first[..., None] + steps, weights, axis=-1)
    return result


def gauss_nodes(profile: Profile) -> Nodes | None:
    """None where some posterior is too wide for this."""
    model = profile.surface.model
    # The largest area is the first to feel the spread. Interpolation errs as areas × step⁶.
    step = 0.5 * min(1.0, 100 / len(model.fitted)) ** (1 / 6)
    start = int(np.ceil(np.log1p(model.sizes.max() / np.median(model.sizes)) / step))
    lattice = _Lattice(model.balanced_spread / np.expm1(start * step), step)
    if (covered := lattice.cover(profile, start)) is None:
        return None
    found = profile.find(lattice.spread(np.array(covered)))
    logs = (profile.heights[found] + log_determinant(profile.covariances[found]) / 2).T
    if np.isinf(logs).any() or np.isnan(logs).any(axis=1).all():
        return None

    def log_density(spreads: FloatArray) -> FloatArray:
        places = lattice.place(spreads)
        beyond = np.abs(places - np.clip(places, covered[0], covered[-1]))
        return logs @ _interpolation(places, covered).T + profile.log_prior(spreads) - 4 * beyond

    spreads, shares = place_nodes(log_density, model.balanced_spread, accuracy=STUDY_ACCURACY / 10)
    failed, places = np.isnan(shares[:, :1]), lattice.place(spreads)
    shares = np.where(failed, shares[~failed[:, 0]][0], shares)
    width = step * np.sqrt((shares @ places**2 - (shares @ places) ** 2).max())
    if not (orders := [order for widest, order in _ORDERS.items() if width <= widest]):
        return None
    places, shares = gauss_rule(places, shares, orders[0])
    mixing = _interpolation(places, covered)
    factors = np.einsum("rgk,krab->rgab", mixing, symmetric_roots(profile.covariances[found]))
    return Nodes(
        lattice.spread(places),
        np.where(failed, np.nan, shares),
        np.einsum("rgk,rk->rg", mixing, logs) - log_determinant(factors),
        np.einsum("rgk,kra->rga", mixing, profile.modes[found]),
        factors,
    )
