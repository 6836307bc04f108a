"""The empirical best predictor of η, and its analytic errors.

For counts, each formula is that of the normal model, taken at the working data.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, log_determinant, take_rows
from bayes_sae.models.base import Parameters
from bayes_sae.models.joint import Joint
from bayes_sae.models.mixed.laplace import Approximation
from bayes_sae.models.mixed.laws import CorrelatedJoint, Remaining
from bayes_sae.models.mixed.likelihoods import Working
from bayes_sae.models.mixed.model import AreaMixed
from frequentist.batch import BatchFit, Terms
from frequentist.mixed import conditional, left_out
from frequentist.mixed.estimation import estimate_dispersion
from frequentist.mixed.joint import SeriesJoint
from frequentist.mixed.sampling import Sampling

#: Up to this many direct estimates, leave-one-out scores come from a refit without each.
_MOST_REFITS = 200
#: Beyond this spread, counts are nearly all 0 or large, and their fit counts as at an edge.
_WIDEST = 9.0


@dataclass(frozen=True)
class Linear:
    """What one elimination for each fit gives."""

    working: Working
    covariance: FloatArray  # (R, p, p): Q
    loadings: FloatArray  # (R, M, p): KX
    leverage: FloatArray  # (R, m)
    g1: FloatArray  # (R, M)
    g2: FloatArray


@dataclass(frozen=True)
class GuardedTerms(Terms):
    """Analytic terms, with what to report in their place: NaN where they can be trusted."""

    guarded: FloatArray


def _too_wide(model: AreaMixed, parameters: Parameters) -> BoolArray:
    return model.discrete & (model.spread(parameters) > _WIDEST)


class Guarded(BatchFit[AreaMixed]):
    """What a fit says of its guard and its boundary, on any scale."""

    refits_each_area = False

    def with_data(self, data: FloatArray) -> Self:
        """Counts set their own weights, so each data set of them needs a row of parameters."""
        if self.model.discrete and len(self.parameters) == 1:
            return replace(self, data=data, parameters=self.parameters.repeat(len(data)))
        return replace(self, data=data)

    def overcorrected(self, terms: Terms) -> BoolArray:
        guarded = terms.guarded if isinstance(terms, GuardedTerms) else np.nan
        return super().overcorrected(terms) | ~np.isnan(guarded)

    def safer(self, terms: Terms) -> FloatArray:
        guarded = terms.guarded if isinstance(terms, GuardedTerms) else np.nan
        return np.where(np.isnan(guarded), terms.uncorrected, guarded)

    def explain_fallback(self, method: str, areas: str) -> str:
        working: Any = self.on_working_scale()[0]
        if "bootstrap" in method or np.isnan(working.sampling.guarded).all():
            return super().explain_fallback(method, areas)
        return (
            "The data say too little about the correlation for the second-order formula, which "
            "can then be far too small, far too large or negative. So each analytic MSE is a "
            "guarded one, without the term g4; raw=True gives the formula's own value. Compare "
            f"with full Bayes, and with the plain {self.model.plain.title} model."
        )

    def explain_boundary(self) -> str:
        dispersion = self.parameters.dispersion
        sentences = self.model.dispersion.explain_edges(dispersion[0], self.method)
        if _too_wide(self.model, self.parameters)[0]:
            sentences.append(
                "The rates differ so vastly that Laplace's approximation is poor, and an area "
                "with no events can get far too wide an interval. Use larger areas, or a covariate."
            )
        if not self.model.spread(self.parameters)[0]:
            sentences.append("Every estimate is the regression prediction.")
        return " ".join(
            [*sentences, "Compare with full Bayes, which averages over the parameters."]
        )


@dataclass(frozen=True)
class MixedFit(Guarded):
    @classmethod
    def estimate(
        cls, model: AreaMixed, data: FloatArray, method: str, keep: FloatArray | None = None
    ) -> Self:
        if keep is None:
            dispersion = estimate_dispersion(model, data, restricted=method == "reml")
            return cls.at(model, method, data, dispersion)
        # Each row has another pattern of areas, and so factorisations of its own.
        width = len(model.design.names)
        found = np.full((len(keep), width + len(model.dispersion)), np.nan)
        for row, kept in enumerate(keep > 0):
            basis, own = model.design.basis[model.fitted[kept]], data[[row % len(data)]][:, kept]
            if np.linalg.eigvalsh(basis.T @ basis)[0] > 1e-10:
                fitted = cls.estimate(model.keeping(kept), own, method).parameters
                found[row] = np.append(fitted.coefficients, fitted.dispersion)
        return cls._of(model, method, data, Parameters(found[:, :width], found[:, width:]))

    @classmethod
    def _of(cls, model: AreaMixed, method: str, data: FloatArray, parameters: Parameters) -> Self:
        failed = np.isnan(parameters.coefficients[:, 0])
        boundary = ~model.dispersion.inside(parameters.dispersion).all(axis=1) & ~failed
        return cls(model, method, data, parameters, boundary | _too_wide(model, parameters), failed)

    @classmethod
    def at(cls, model: AreaMixed, method: str, data: FloatArray, dispersion: FloatArray) -> Self:
        """The fits at given dispersions, (R, k); NaN marks a failure."""
        coefficients = np.empty((max(len(data), len(dispersion)), len(model.design.names)))
        for rows, found in model.engine.each(data, dispersion):
            coefficients[rows] = np.where(
                found.failed[:, None], np.nan, found.regression.coefficients[:, :, 0]
            )
        coefficients[np.isnan(dispersion[:, 0])] = np.nan
        return cls._of(model, method, data, Parameters(coefficients, dispersion))

    def regression_at(self, dispersion: FloatArray, data: FloatArray) -> Self | None:
        return None if self.model.discrete else self.at(self.model, self.method, data, dispersion)

    def with_data(self, data: FloatArray) -> Self:
        other = super().with_data(data)
        if not self.model.discrete:
            linear = replace(self.linear, working=self.model.engine.likelihood.working(data))
            vars(other).update(linear=linear, sampling=self.sampling)
        return other

    def spans(self, columns: int = 1) -> list[slice]:
        count = len(self.linear.g1)
        return list(self.model.engine.covariance.spans(count, columns))

    def approximation(self, rows: slice) -> Approximation:
        """The normal model of some fits' working data, with β integrated out."""
        (values, precision), dispersion = self.linear.working, self.parameters.dispersion
        problem = self.model.engine.problem(take_rows(self.data, rows), take_rows(dispersion, rows))
        precision = replace(precision, diagonal=take_rows(precision.diagonal, rows))
        shared = len(self.linear.g1) == 1
        return problem.given(Working(values if shared else take_rows(values, rows), precision))

    @cached_property
    def linear(self) -> Linear:
        engine, parts = self.model.engine, []
        for _, found in engine.each(self.data, self.parameters.dispersion):
            fitted, (values, precision) = found.regression, found.working
            leverage = np.vecdot(fitted.weighted @ fitted.covariance, engine.basis)
            own = (fitted.covariance, fitted.loadings, leverage[:, self.model.fitted])
            parts.append((precision.diagonal, *own, found.elimination.variances, fitted.g2, values))
        weights, *columns, values = map(np.concatenate, zip(*parts, strict=True))
        working = Working(values, replace(precision, diagonal=weights))
        if not self.model.discrete:
            working, count = engine.likelihood.working(self.data), len(self.parameters)
            columns = [np.broadcast_to(item, (count, *item.shape[1:])) for item in columns]
        return Linear(working, *columns)

    @cached_property
    def sampling(self) -> Sampling:
        spans = self.spans(4 * len(self.model.dispersion))
        engine = self.model.engine
        return Sampling.stack(
            [Sampling.of(engine, self.approximation(rows), self.method) for rows in spans]
        )

    def naive_mse(self) -> FloatArray:
        return self.law.variance + self.linear.g2

    def mse_terms(self) -> Terms:
        g1, g2, sampling = self.law.variance, self.linear.g2, self.sampling
        return GuardedTerms(g1, g2, sampling.g3, sampling.correction, g1 + g2 + sampling.guarded)

    def further_terms(self) -> dict[str, FloatArray]:
        return {"g4": self.sampling.g4}

    def given_own_data(self) -> tuple[FloatArray, FloatArray]:
        """g3 given each area's own data, (R, M), and the mean score given them, (R, M, k)."""
        parts, sampling = [], self.sampling
        for rows in self.spans(self.model.engine.covariance.places.shape[1]):
            offset = take_rows(self.parameters.coefficients, rows) @ self.model.design.basis.T
            own = (sampling.covariance[rows], sampling.g3[rows], sampling.own[rows])
            parts.append(conditional.given_own_data(self.approximation(rows), offset, *own))
        g3, scores = map(np.concatenate, zip(*parts, strict=True))
        return g3, scores

    def area_specific_terms(self) -> Terms:
        return replace(self.mse_terms(), g3=self.given_own_data()[0])

    def conditional_terms(self) -> Terms:
        terms, (g3, scores) = self.mse_terms(), self.given_own_data()
        return replace(terms, g3=g3, correction=terms.correction - self.pull(scores))

    def pull(self, scores: FloatArray) -> FloatArray:
        """How far each area's own score, (R, M, k), moves the dispersion and so its own g1."""
        return (self.sampling.gradient * (scores @ self.sampling.covariance)).sum(axis=2)

    def conditional_aic(self) -> FloatArray:
        traces = []
        for found in map(self.approximation, self.spans()):
            # The hat matrix is GV⁻¹ + KXQX′V⁻¹.
            fitted = found.regression
            share = (fitted.weighted @ fitted.covariance * fitted.loadings).sum(axis=(1, 2))
            traces.append(found.elimination.smoother_trace() + share)
        likelihood, predicted = self.model.engine.likelihood, self.estimates[:, self.model.fitted]
        return 2 * (np.concatenate(traces) - likelihood.total_log_density(self.data, predicted))

    def left_out_scores(self) -> FloatArray | None:
        if len(self.model.fitted) <= _MOST_REFITS and not self.model.discrete:
            return None
        return left_out.scores(self.approximation(slice(1)), self.sampling.covariance[0])

    def joint(self) -> Joint:
        linear, covariance = self.linear, self.model.engine.covariance
        shared = linear.loadings @ np.linalg.cholesky(linear.covariance)
        remaining = Remaining(covariance, self.parameters.dispersion, linear.working.precision)
        joint = CorrelatedJoint.of(self.estimates, shared, remaining, linear.g1)
        joint = joint.with_variance(self.naive_mse())
        if covariance.crossing or covariance.places.shape[1] == 1:
            return joint
        return SeriesJoint(**vars(joint), dispersion_covariance=lambda: self.sampling.covariance)

    def coefficient_covariance(self) -> FloatArray:
        return self.linear.covariance

    def leverage(self) -> FloatArray:
        return self.linear.leverage

    def restricted_log_likelihood(self) -> FloatArray:
        design = self.model.design
        logs = 2 * log_determinant(design.from_user) - log_determinant(self.linear.covariance)
        return self.log_likelihood() + (len(design.names) * np.log(2 * np.pi) - logs) / 2
