"""Gauss rules: for the normal law, and for many discrete laws at once."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray, frozen


@cache
def hermite(order: int) -> tuple[FloatArray, FloatArray]:
    """The points and weights that average over a standard normal variable."""
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    return frozen(points), frozen(weights / weights.sum())


@dataclass(frozen=True)
class Rules:
    """The nodes of several rules, end to end and in the order of their groups."""

    groups: IntArray
    points: FloatArray
    weights: FloatArray  # each group's sum is that of the weights that it replaces
    carried: FloatArray  # (nodes, c)


def gauss_rules(
    points: FloatArray,
    weights: FloatArray,
    starts: IntArray,
    carried: FloatArray,
    most: int,
    tolerance: float,
) -> Rules:
    """Replace each run of weighted points by a few that average smooth functions alike.

    This is Stieltjes's recurrence with Golub and Welsch's (1969) eigenproblem. A run gets the
    fewest nodes, up to ``most``, whose error is below ``tolerance`` for a function as smooth as the
    standard normal distribution function. Each column of ``carried``, (n, c), is regressed on the
    run's orthogonal polynomials and evaluated at the nodes.
    """
    lengths, totals = np.diff(starts, append=len(points)), np.add.reduceat(weights, starts)
    shares = weights / np.repeat(totals, lengths)
    centres, links = np.zeros((2, len(starts), most))
    projections = np.zeros((len(starts), most, carried.shape[1]))
    orders, norm = np.zeros(len(starts), dtype=np.intp), np.ones(len(starts))
    current, behind = np.ones_like(points), np.zeros_like(points)
    for degree in range(most):
        weighted = shares * current
        projections[:, degree] = np.add.reduceat(weighted[:, None] * carried, starts)
        centres[:, degree] = np.add.reduceat(weighted * current * points, starts)
        ahead = (points - np.repeat(centres[:, degree], lengths)) * current - behind
        square = np.add.reduceat(shares * ahead**2, starts)
        norm *= square
        enough = norm < tolerance * math.sqrt(math.factorial(2 * degree + 2))
        orders[(orders == 0) & (enough | (degree + 1 == most))] = degree + 1
        if orders.all():
            break
        links[:, degree] = np.where(orders == 0, np.sqrt(square), 0)
        link = np.repeat(links[:, degree], lengths)
        current, behind = ahead / np.where(link > 0, link, np.inf), current * link

    groups = np.repeat(np.arange(len(starts)), orders)
    count = len(groups)
    rules = Rules(groups, np.empty(count), np.empty(count), np.empty((count, carried.shape[1])))
    for order in np.unique(orders):
        chosen, place = orders == order, np.arange(order)
        jacobi = np.zeros((chosen.sum(), order, order))
        jacobi[:, place, place] = centres[chosen, :order]
        jacobi[:, place[1:], place[:-1]] = links[chosen, : order - 1]
        values, vectors = np.linalg.eigh(jacobi)
        nodes, first = chosen[groups], vectors[:, 0]
        rules.points[nodes] = values.ravel()
        rules.weights[nodes] = (first**2 * totals[chosen, None]).ravel()
        fitted = vectors.mT @ projections[chosen, :order] / first[..., None]
        rules.carried[nodes] = fitted.reshape(values.size, carried.shape[1])
    return rules


def _monomials(points: FloatArray, weights: FloatArray, degree: int) -> FloatArray:
    """Every product of up to ``degree`` standardised coordinates: (products, K)."""
    centred = points - np.average(points, 0, weights)
    scores = centred / np.sqrt(np.average(centred**2, 0, weights) + 1e-300)
    factors = np.column_stack([scores, np.ones(len(points))]).T
    choices = combinations_with_replacement(range(len(factors)), degree)
    return np.array([factors[list(choice)].prod(axis=0) for choice in choices])


def fewer_nodes(
    points: FloatArray, weights: FloatArray, degree: int
) -> tuple[IntArray, FloatArray]:
    """Some of K weighted points, (K, d), with weights that keep every moment up to ``degree``.

    By Carathéodory's theorem, no more are needed than there are moments.
    """
    from scipy.optimize import nnls  # slow to import

    used = np.flatnonzero(weights > 0)
    weights = weights[used]
    powers = _monomials(points[used], weights, degree)
    if len(powers) >= len(used):
        return used, weights / weights.sum()
    # In this basis the moments are orthonormal, and light points are the last to be taken.
    basis = np.linalg.qr((powers * np.sqrt(weights)).T).Q.T
    found = nnls(basis, basis @ np.sqrt(weights), maxiter=50 * len(basis))[0] * np.sqrt(weights)
    return used[found > 0], found[found > 0] / found.sum()


def thin_each_set(
    points: FloatArray, weights: FloatArray, sets: IntArray, count: int
) -> tuple[IntArray, FloatArray]:
    """About ``count`` points from each set of a random sample, with nearly its first two moments.

    They are resampled evenly, so no other moment is biased, and the scatter between the sets still
    gives the error.
    """
    kept, masses = [], []
    for label in np.unique(sets[weights > 0]):
        own = np.flatnonzero(sets == label)
        own = own[np.argsort(points[own, 0])]
        total, powers = weights[own].sum(), _monomials(points[own], weights[own], 2)
        found = np.searchsorted(np.cumsum(weights[own]), total * (np.arange(count) + 0.5) / count)
        found, times = np.unique(found, return_counts=True)
        shares, chosen = times / count, powers[:, found]
        gaps = powers @ weights[own] / total - chosen @ shares
        tilt = np.linalg.lstsq((chosen * shares) @ chosen.T, gaps)[0] @ chosen
        shares = shares * np.maximum(1 + tilt, 0.01)
        kept.append(own[found])
        masses.append(total * shares / shares.sum())
    return np.concatenate(kept), np.concatenate(masses)
