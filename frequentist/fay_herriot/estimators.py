"""Estimators of the area variance, each with its own variance, bias and influence.

Symbols are those of ``bayes_sae.models.fay_herriot.regression``, with V = A + D, S_j = Σ w^j, and
q = x′Qx for Q the coefficients' covariance. Arrays over areas are (R, m).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray, blocks, take_rows
from bayes_sae.models.fay_herriot.regression import AreaRegression, Solution
from bayes_sae.numerics.roots import global_maximum
from frequentist.fay_herriot.moments import LeastSquares

#: The ratio of A + min D from one scanned point to the next. The likelihood varies on the scale
#: of log(A + D), so each of its maxima gets a cell of its own.
_GRID_RATIO = 1.3


@dataclass(frozen=True)
class Sampling:
    """How an estimator of A behaves, to order 1/m."""

    variance: FloatArray  # (R, 1)
    bias: FloatArray  # (R, 1)
    #: Area i moves the estimate by influence_i·(r_i² − V_i). (R, m), or (R, 1) if all are alike.
    influence: FloatArray


class Estimator(ABC):
    strictly_positive = False
    #: Why the conditional MSE has no formula, where it has none.
    lacks_conditional: str | None = None

    def fewest_areas(self, coefficients: int) -> int:
        return coefficients + 1

    @abstractmethod
    def estimate(
        self, regression: AreaRegression, responses: FloatArray, keep: FloatArray | None
    ) -> FloatArray:
        """A for each data set, (R,)."""

    @abstractmethod
    def sampling(
        self, regression: AreaRegression, area_variance: FloatArray, forms: FloatArray
    ) -> Sampling:
        """Evaluate at ``area_variance``, (R, 1), where ``forms`` holds q."""


def _count(regression: AreaRegression) -> FloatArray:
    """m, (R or 1, 1)."""
    return regression.kept().sum(axis=1, keepdims=True)


def _search(
    regression: AreaRegression,
    responses: FloatArray,
    keep: FloatArray | None,
    slope: Callable[[Solution, FloatArray], FloatArray],
    objective: Callable[[Solution, FloatArray], FloatArray],
) -> FloatArray:
    """Scan from 0 to beyond the last possible maximum, then refine each that turns up."""
    count, width = regression.basis.shape
    smallest, largest = regression.variances.min(), regression.variances.max()
    squares = (responses**2).sum(axis=1) - ((responses @ regression.basis) ** 2).sum(axis=1)
    # Every slope here is negative once both bounds hold: compare Σ w²r² ≤ squares/A² with
    # Σ w − Σ w²q ≥ (m − p)/(A + max D), allowing 2/A for an adjustment.
    fewest = count if regression.present is None else regression.present.sum(axis=1).min()
    top = max(8 * largest, 16 * float(squares.max()) / (fewest - width))
    cells = np.ceil(np.log1p(top / smallest) / np.log(_GRID_RATIO))
    grid = smallest * np.expm1(np.log(_GRID_RATIO) * np.arange(cells + 1))

    cost = count * max(width if keep is None else len(keep), regression.rows)
    # A large design does not stay in cache, so each pass over it serves several points.
    budget = max(2**18, 6 * count * width)
    parts = (grid[None, span] for span in blocks(len(grid), cost, budget))
    slopes = np.hstack([slope(regression.solve(responses, part, keep), part) for part in parts])

    def pointwise(
        function: Callable[[Solution, FloatArray], FloatArray],
    ) -> Callable[[IntArray, FloatArray], FloatArray]:
        def evaluate(rows: IntArray, points: FloatArray) -> FloatArray:
            kept = None if keep is None else keep[rows]
            own = regression.take(rows)
            solution = own.solve(take_rows(responses, rows), points[:, None], kept)
            return function(solution, points[:, None])[:, 0]

        return evaluate

    return global_maximum(grid, slopes, pointwise(slope), pointwise(objective))


@dataclass(frozen=True)
class Likelihood(Estimator):
    """ML and REML."""

    restricted: bool

    def estimate(
        self, regression: AreaRegression, responses: FloatArray, keep: FloatArray | None
    ) -> FloatArray:
        return _search(regression, responses, keep, self._slope, self._objective)

    def _slope(self, solution: Solution, area_variance: FloatArray) -> FloatArray:
        # Fisher's scoring step is nearly linear in A, so its root is found in few steps.
        score, information = solution.score(restricted=self.restricted)
        return score / information

    def _objective(self, solution: Solution, area_variance: FloatArray) -> FloatArray:
        return solution.log_likelihood(restricted=self.restricted)

    def sampling(
        self, regression: AreaRegression, area_variance: FloatArray, forms: FloatArray
    ) -> Sampling:
        squared = regression.weights(area_variance) ** 2
        total = squared.sum(axis=1, keepdims=True)
        bias = -(squared * forms).sum(axis=1, keepdims=True) / total
        return Sampling(2 / total, bias * (not self.restricted), squared / total)


class _Adjusted(Likelihood):
    """A likelihood times a factor that vanishes at A = 0."""

    strictly_positive = True

    @abstractmethod
    def _adjustment(
        self, solution: Solution, area_variance: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The log of the factor (where A > 0), and its derivative in log A."""

    def _slope(self, solution: Solution, area_variance: FloatArray) -> FloatArray:
        score, _ = solution.score(restricted=self.restricted)
        with np.errstate(divide="ignore"):
            return area_variance * score + self._adjustment(solution, area_variance)[1]

    def _objective(self, solution: Solution, area_variance: FloatArray) -> FloatArray:
        adjustment, _ = self._adjustment(solution, area_variance)
        return super()._objective(solution, area_variance) + adjustment


class LiLahiri(_Adjusted):
    """Li and Lahiri (2010): the factor is A."""

    def fewest_areas(self, coefficients: int) -> int:
        return coefficients + 3 if self.restricted else max(3, coefficients + 1)

    def _adjustment(
        self, solution: Solution, area_variance: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return np.log(area_variance), np.ones(())

    def sampling(
        self, regression: AreaRegression, area_variance: FloatArray, forms: FloatArray
    ) -> Sampling:
        plain = super().sampling(regression, area_variance, forms)
        return Sampling(
            plain.variance, plain.bias + plain.variance / area_variance, plain.influence
        )


class YoshimoriLahiri(_Adjusted):
    """Yoshimori and Lahiri (2014): the factor is (arctan Σ A·w)^(1/m), too weak to add a bias."""

    def _adjustment(
        self, solution: Solution, area_variance: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        weights = solution.weights
        count, first = (weights > 0).sum(axis=-1), weights.sum(axis=-1)
        total = area_variance * first
        growth = np.vecdot(weights**2, solution.regression.variances[..., None, :]) / first
        floored = np.maximum(total, 1e-100)
        derivative = growth * floored / np.arctan(floored) / (1 + total**2)
        return np.log(np.arctan(total)) / count, derivative / count


class FayHerriotMoments(Estimator):
    """Fay and Herriot (1979), with the MSE of Datta, Rao and Smith (2005): Σ w r² = m − p."""

    def estimate(
        self, regression: AreaRegression, responses: FloatArray, keep: FloatArray | None
    ) -> FloatArray:
        def excess(solution: Solution, area_variance: FloatArray) -> FloatArray:
            degrees = (solution.weights > 0).sum(axis=-1) - regression.basis.shape[1]
            return (solution.residual_squares - degrees) / solution.weights.sum(axis=-1)

        # The sum falls as A grows, so there is one root at most and nothing to compare.
        return _search(regression, responses, keep, excess, excess)

    def sampling(
        self, regression: AreaRegression, area_variance: FloatArray, forms: FloatArray
    ) -> Sampling:
        weights, count = regression.weights(area_variance), _count(regression)
        first = weights.sum(axis=1, keepdims=True)
        scatter = regression.mask((weights - first / count) ** 2).sum(axis=1, keepdims=True)
        return Sampling(2 * count / first**2, 2 * count * scatter / first**3, weights / first)


class PrasadRao(Estimator):
    """Prasad and Rao's moment estimator, cut at 0."""

    def estimate(
        self, regression: AreaRegression, responses: FloatArray, keep: FloatArray | None
    ) -> FloatArray:
        return np.maximum(LeastSquares(regression, keep).unbiased(responses), 0)

    def sampling(
        self, regression: AreaRegression, area_variance: FloatArray, forms: FloatArray
    ) -> Sampling:
        count, totals = _count(regression), regression.mask(area_variance + regression.variances)
        squares = (totals**2).sum(axis=1, keepdims=True)
        zeros = np.zeros_like(squares)
        return Sampling(2 * squares / count**2, zeros, zeros + 1 / count)


class JiangTang(Estimator):
    """The estimator behind Jiang and Tang's (2011) "best" EBLUP, with their modified MSE."""

    lacks_conditional = (
        "No formula for the conditional MSE of the Jiang-Tang estimator has been derived. "
        "Use conditional_mse('bootstrap'), or another method."
    )

    def estimate(
        self, regression: AreaRegression, responses: FloatArray, keep: FloatArray | None
    ) -> FloatArray:
        return np.maximum(LeastSquares(regression, keep).best(responses), 0)

    def sampling(
        self, regression: AreaRegression, area_variance: FloatArray, forms: FloatArray
    ) -> Sampling:
        variance, bias = LeastSquares(regression, None).best_sampling(area_variance[:, 0])
        influence = np.ones_like(area_variance) / _count(regression)
        return Sampling(variance[:, None], bias[:, None], influence)


ESTIMATORS: dict[str, Estimator] = {
    "reml": Likelihood(restricted=True),
    "ml": Likelihood(restricted=False),
    "prasad-rao": PrasadRao(),
    "fay-herriot": FayHerriotMoments(),
    "jiang-tang": JiangTang(),
    "li-lahiri-reml": LiLahiri(restricted=True),
    "li-lahiri-ml": LiLahiri(restricted=False),
    "yoshimori-lahiri-reml": YoshimoriLahiri(restricted=True),
    "yoshimori-lahiri-ml": YoshimoriLahiri(restricted=False),
}
