"""Empirical Bayes for yes-or-no outcomes of units: maximum likelihood, and the bootstrap."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayes_sae.core.arrays import FloatArray, take_rows
from bayes_sae.core.errors import choose
from bayes_sae.models.base import Parameters
from bayes_sae.models.laws import Law
from bayes_sae.models.logistic.ascent import ascend, covariance, expansion, spans
from bayes_sae.models.logistic.clustered import ClusteredLogistic
from bayes_sae.models.logistic.model import LogisticMixed
from frequentist import census
from frequentist.batch import BatchFit, Family, register

#: A search starts at no smaller σ, since σ = 0 is always a stationary point.
_LEAST_START = 0.3


@dataclass(frozen=True)
class LogisticFit(BatchFit[LogisticMixed]):
    """Symbols are those of ``bayes_sae.models.logistic.trials``."""

    analytic: ClassVar[bool] = False
    refits_each_area: ClassVar[bool] = False

    @cached_property
    def _points(self) -> FloatArray:
        return np.hstack([self.parameters.coefficients, np.sqrt(self.parameters.dispersion)])

    @cached_property
    def _hessian(self) -> FloatArray:
        return expansion(self.model.trials, self.data, self._points).hessian

    def coefficient_covariance(self) -> FloatArray:
        """From the observed information on β and σ together, as lme4 gives it."""
        return covariance(self._hessian)[:, :-1, :-1]

    def law_with(self, mse: FloatArray) -> Law:
        return self.model.own_law(self.data, self.estimates, mse)

    def leverage(self) -> FloatArray:
        """The largest share that the area holds of the information on any one contrast."""
        trials, points = self.model.trials, np.nan_to_num(self._points)
        odds, deviation = trials.odds(points[:, None, :-1]), points[:, -1]
        mode = trials.mode(odds, self.model.ones(self.data).T, deviation)[0]
        chances = trials.chances(odds, mode * deviation)
        spread = chances * (1 - chances)
        sums = trials.cross(spread).T
        grams = np.array([trials.cross(spread * column[:, None]) for column in trials.rows.T]).T
        lost = (deviation**2 / (1 + deviation**2 * trials.total(spread))).T
        own = grams - lost[..., None, None] * sums[..., None] * sums[..., None, :]
        root = np.linalg.inv(np.linalg.cholesky(own.sum(axis=1)))[:, None]
        shares = np.linalg.eigvalsh(root @ own @ root.mT)[..., -1]
        return np.where(self.failed[:, None], np.nan, shares)

    def explain_boundary(self) -> str:
        return (
            "The area variance is estimated as 0: the areas differ no more than chance and the "
            "covariates explain. Every estimate then comes from the regression alone, and its "
            "MSE is likely too small. Compare with the full Bayesian fit, which averages over "
            "the plausible variances."
        )

    def _scores(self, data: FloatArray) -> FloatArray:
        """Each area's scores for β and for σ², and its information on v: (p + 2, m, R)."""
        trials, parts = self.model.trials, []
        for rows in spans(trials, len(self._points)):
            points, own = self._points[rows], take_rows(data, rows)
            ones = self.model.ones(own).T
            nodes = trials.integrate(trials.odds(points[:, None, :-1]), ones, points[:, -1])
            chances = nodes.odds / (1 + nodes.odds)
            information = nodes.average(trials.total(chances * (1 - chances)))
            squares = nodes.average((ones[..., None] - trials.total(chances)) ** 2)
            expected = trials.cross(np.vecdot(chances, trials.at_cells(nodes.weights)))
            parts.append([*(own[..., :-3].T - expected), (squares - information) / 2, information])
        return np.concatenate(parts, axis=2)

    def put_back(self, observed: FloatArray) -> Law:
        """The step is in σ², whose score is not 0 at 0, with a normal model's information."""
        model, variance = self.model, self.parameters.dispersion
        own = self._scores(self.data)
        change = model.in_all_areas((self._scores(observed) - own)[:-1].swapaxes(1, 2))
        precision = own[-1].T / (1 + variance * own[-1].T)
        step = 2 * change[-1] / (precision**2).sum(axis=1, keepdims=True)
        pull = np.moveaxis(change[:-1], 0, 2) @ covariance(self._hessian[:, :-1, :-1])
        coefficients = self.parameters.coefficients[:, None] + pull
        return model.law_at(observed, coefficients, np.maximum(variance + step, 0))


def methods(model: LogisticMixed) -> tuple[str, ...]:
    return ("ml",)


def estimate(
    model: LogisticMixed, data: FloatArray, method: str, keep: FloatArray | None = None
) -> LogisticFit:
    choose(method, dict.fromkeys(methods(model)), "method for a logistic mixed model")
    start = np.append(model.start[:-1], max(model.start[-1], _LEAST_START))
    optimum = ascend(
        model.trials, data, np.tile(start, (len(data if keep is None else keep), 1)), keep
    )
    failed = ~optimum.converged | model.undetermined(data)
    points = np.where(failed[:, None], np.nan, optimum.points)
    parameters = Parameters(points[:, :-1], points[:, -1:] ** 2)
    return LogisticFit(model, method, data, parameters, points[:, -1] == 0, failed)


register(LogisticMixed, Family(methods, estimate))
register(ClusteredLogistic, census.FAMILY)
