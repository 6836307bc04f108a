"""The likelihood's maximum in the effects' covariance G, with symbols as in ``blocks``.

Let u = W(y − Xβ), and F = WX times the root of the coefficients' covariance, so that the residual
projection is P = W − FF′. For directions G_d in which G may move,

    gradient = ½ Σ u′G_d·u − ½ tr(P·G_d)      Hessian = ½ tr(P·G_d·P·G_e) − y′P·G_d·P·G_e·Py

with W in the traces for ML. The search is over a triangular L with G = LL′, so that every edge of
the range, a variance of 0 or a correlation of ±1, is an ordinary maximum.
"""

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, take_rows
from bayes_sae.models.multivariate.base import nearest_covariance
from bayes_sae.models.multivariate.blocks import Blocks, Regression, diagonal
from bayes_sae.numerics.newton import Expansion, maximise, newton_rule

#: An eigenvalue below this share of the data's own variance is 0.
_EDGE = 1e-6
#: Where the first variance is nearly 0 the search follows a curved ridge, in many short steps.
_STEPS = 2000


def _sum_of_products(left: FloatArray, right: FloatArray) -> FloatArray:
    """Σ over areas of each entry of ``left``, (n, a, i, j), times each of ``right``."""
    sums = left.reshape(*left.shape[:2], -1).mT @ right.reshape(*right.shape[:2], -1)
    return sums.reshape(len(sums), *left.shape[2:], *right.shape[2:])


def _traces(left: FloatArray, right: FloatArray, directions: FloatArray) -> FloatArray:
    """Σ over areas of tr(A·G_d·B·G_e): (n, q, q)."""
    half = np.einsum("nijkl,ndjk->ndil", _sum_of_products(left, right), directions)
    return np.einsum("ndil,neli->nde", half, directions)


class Derivatives:
    """Those of n likelihoods in the ``directions``, (n, q, k, k)."""

    def __init__(self, regression: Regression, directions: FloatArray, restricted: bool) -> None:
        self._directions, self._restricted = directions, restricted
        self._precision, self._scores = regression.given.precision, regression.scores[..., None]
        self._factors = regression.weighted @ regression.root[:, None]
        self._explained = self._factors @ self._factors.mT

    @property
    def slope(self) -> FloatArray:
        """The gradient in every entry of G, (n, k, k)."""
        projection = self._precision - self._restricted * self._explained
        return (self._scores * self._scores.mT - projection).sum(axis=1) / 2

    @property
    def lost_score(self) -> FloatArray:
        """What estimating the coefficients takes from ML's mean gradient, (n, q)."""
        return np.einsum("nij,ndij->nd", self._explained.sum(axis=1), self._directions) / 2

    @property
    def information(self) -> FloatArray:
        precision, directions = self._precision, self._directions
        if not self._restricted:
            return _traces(precision, precision, directions) / 2
        both = _sum_of_products(self._factors, self._factors)
        shares = np.einsum("nipjq,ndij->ndpq", both, directions)
        traces = _traces(precision, precision - 2 * self._explained, directions)
        return ((traces + traces.mT) / 2 + np.einsum("ndpq,nepq->nde", shares, shares)) / 2

    @property
    def hessian(self) -> FloatArray:
        squares = _traces(self._scores * self._scores.mT, self._precision, self._directions)
        crossed = _sum_of_products(self._factors, self._scores)[..., 0]
        moves = np.einsum("nipj,ndij->ndp", crossed, self._directions)
        return self.information - squares + moves @ moves.mT


def entries(size: int) -> FloatArray:
    """A matrix of zeros with a single 1, for each place on or below the diagonal: (q, k, k)."""
    rows, columns = np.tril_indices(size)
    return np.eye(size)[rows, :, None] * np.eye(size)[columns, None]


def maximum(
    blocks: Blocks, responses: FloatArray, start: FloatArray, units: FloatArray, restricted: bool
) -> tuple[FloatArray, BoolArray]:
    """G, (R, k, k), which is NaN where the search failed; and whether it is singular.

    ``start`` has rough variances, and ``units`` the estimates' own standard deviations: (R, k).
    """
    places = entries(units.shape[1])

    def factors(rows: IntArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """L, and its derivative in each coordinate."""
        steps = units[rows, None, :, None] * places
        return np.einsum("nd,ndij->nij", points, steps), steps

    def expand(rows: IntArray, points: FloatArray) -> Expansion:
        factor, steps = factors(rows, points)
        own = blocks if blocks.observed.ndim == 2 else blocks.keeping(blocks.observed[rows])
        regression = Regression(own.given(factor @ factor.mT), take_rows(responses, rows))
        half = steps @ factor.mT[:, None]
        found = Derivatives(regression, half + half.mT, restricted)
        pulled = 2 * found.slope[:, None] @ steps
        return Expansion(
            regression.log_likelihood(restricted=restricted),
            np.einsum("ndij,nij->nd", pulled, factor),
            found.hessian + np.einsum("ndij,neij->nde", pulled, steps),
        )

    first = (np.sqrt(start) / units) @ diagonal(places).T
    with np.errstate(all="ignore"):
        optimum = maximise(expand, first, newton_rule(gain=1e-10), radius=0.5, steps=_STEPS)
    factor = factors(np.arange(len(units)), optimum.points)[0]
    covariance = factor @ factor.mT
    relative = covariance / (units[:, :, None] * units[:, None])
    singular = np.linalg.eigvalsh(relative)[:, 0] < _EDGE
    covariance[singular] = nearest_covariance(covariance[singular], units[singular], _EDGE)
    present = diagonal(relative) > _EDGE
    covariance *= present[:, :, None] & present[:, None]
    covariance[~optimum.converged] = np.nan
    return covariance, singular
