"""The errors of a ``SurveyMeans`` fit, to second order.

With m and v an area's mean and variance given its data, s its score, and C and b the covariance and
the bias of the estimated parameters,

    conditional MSE = v + ∇m′C∇m − ∇v′(b + Cs) − ½ tr(C∇²v)
    MSE = g + E(∇m′C∇m) − ∇g′b − ½ tr(C∇²g),        g = E(v)

C is the inverse of the expected information. b is Cox and Snell's (1968) bias, −½·C·Σ E(s·q) with
q = tr(C(ss′ + ∇s)), plus C times the gradient of the likelihood's adjustment. Expectations run over
an area's own direct estimate, by quadrature.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_sae.core.arrays import FloatArray, blocks, inverse
from bayes_sae.models.laws import Law
from bayes_sae.models.means.likelihood import Coordinates, Local, penalty, stencil
from bayes_sae.models.means.model import SurveyMeans
from frequentist.batch import BatchFit, Terms

#: About the elements that one area's expectations work on.
_WORK = 250


class _Expected(NamedTuple):
    """What does not depend on the data. Each area's arrays are in its own (η, u): (R, M, ...)."""

    whole: FloatArray  # (R, p + 1, p + 1): C, in ``Coordinates``
    covariance: FloatArray  # C
    bias: FloatArray  # b
    information: FloatArray
    sensitivity: FloatArray  # E(∇m∇m′)
    leading: FloatArray  # g
    leading_bias: FloatArray


def _outer(vectors: FloatArray) -> FloatArray:
    return vectors[..., :, None] * vectors[..., None, :]


def _trace(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.einsum("...ij,...ij->...", first, second)


def _bias(term: Local, bias: FloatArray, covariance: FloatArray) -> FloatArray:
    """The bias of a function of the parameters, when it is evaluated at their estimates."""
    return np.vecdot(term.gradient, bias) + _trace(term.hessian, covariance) / 2


def _terms(
    leading: FloatArray, bias: FloatArray, sensitivity: FloatArray, covariance: FloatArray
) -> Terms:
    # With little data the bias can pass the term itself. This form of the correction is the same to
    # second order, and leaves the term above 0.
    relative = bias / np.where(leading > 0, leading, np.inf)
    correction = np.where(bias > 0, leading * np.expm1(-np.abs(relative)), -bias)
    # What the estimated area variance adds is the rise over the error with that known.
    known = covariance[..., 0, 0] - covariance[..., 0, 1] ** 2 / covariance[..., 1, 1]
    g2 = sensitivity[..., 0, 0] * known
    return Terms(leading, g2, _trace(sensitivity, covariance) - g2, correction)


@dataclass(frozen=True)
class MeansFit(BatchFit[SurveyMeans]):
    @property
    def strictly_positive(self) -> bool:
        return self.method == "adjusted"

    @cached_property
    def _stencil(self) -> tuple[FloatArray, ...]:
        model, parameters = self.model, self.parameters
        return stencil(model.member, model.predictors(parameters), parameters.dispersion)

    def _expect(self) -> _Expected:
        model, (predictors, variance) = self.model, self._stencil
        member, coordinates = model.member, Coordinates(model)
        values, widths = member.outcomes(predictors[1, 0], variance[0, 1])
        found = member.update(values[:, None, None], predictors, variance)
        weights = found.probabilities(widths[:, None, None])
        between = (weights * found.between_variance()).sum(axis=0)
        leading = Local.of(member.within_variance(predictors, variance) + between)
        density, mean = (
            Local.of(np.moveaxis(part, 0, 2)) for part in (found.log_density, found.moments()[0])
        )

        def expected(values: FloatArray) -> FloatArray:
            return np.einsum("grm,grm...->rm...", weights[:, 1, 1], values)

        squares, slopes = _outer(density.gradient), coordinates.slopes
        information = expected(squares)
        added = penalty(
            model, coordinates.points(self.parameters), adjusted=self.method == "adjusted"
        )
        whole = inverse(coordinates.total_matrix(information) + np.maximum(-added.hessian, 0))
        covariance = slopes @ whole[:, None] @ slopes.mT
        skew = expected(density.gradient * _trace(squares + density.hessian, covariance)[..., None])
        pull = added.gradient - coordinates.total_vector(skew) / 2
        bias = np.einsum("mip,rp->rmi", slopes, np.vecdot(whole, pull[:, None]))
        return _Expected(
            whole,
            covariance,
            bias,
            information,
            expected(_outer(mean.gradient)),
            leading.value,
            _bias(leading, bias, covariance),
        )

    @cached_property
    def _expected(self) -> _Expected:
        parts = [
            replace(
                self, model=self.model.take(rows), parameters=self.parameters.take(rows)
            )._expect()
            for rows in blocks(len(self.parameters), _WORK * len(self.model.areas))
        ]
        return _Expected(*map(np.concatenate, zip(*parts, strict=True)))

    def _given(self, data: FloatArray) -> tuple[Local, ...]:
        """Each area's log density, and its target's mean and variance, given its ``data``."""
        found = self.model.member.update(self.model.responses(data), *self._stencil)
        return tuple(map(Local.of, (found.log_density, *found.moments())))

    def mse_terms(self) -> Terms:
        own = self._expected
        return _terms(own.leading, own.leading_bias, own.sensitivity, own.covariance)

    def conditional_terms(self) -> Terms:
        own, (density, mean, variance) = self._expected, self._given(self.data)
        bias = own.bias + np.vecdot(own.covariance, density.gradient[..., None, :])
        leading_bias = _bias(variance, bias, own.covariance)
        return _terms(variance.value, leading_bias, _outer(mean.gradient), own.covariance)

    def interval_law(self) -> Law:
        """Each area's own law, widened by the error of the coefficients.

        An interval from the MSE alone has neither the tails of that law nor a width that follows
        the area's own level, and covers too little on skewed outcomes.
        """
        found = self.model.update(self.data, self.parameters)
        variances = found.variances + self.conditional_terms().g2
        return self.model.member.mixture(found.weights, found.means, variances)

    def coefficient_covariance(self) -> FloatArray:
        return self._expected.whole[:, :-1, :-1] * self.model.coefficient_unit[:, :, None] ** 2

    def leverage(self) -> FloatArray:
        own = self._expected
        return (own.information[..., 0, 0] * own.covariance[..., 0, 0])[:, self.model.fitted]

    def put_back(self, observed: FloatArray) -> Law:
        member, (predictors, variance) = self.model.member, self._stencil
        change = self._given(observed)[0].gradient - self._given(self.data)[0].gradient
        step = np.clip(np.vecdot(self._expected.covariance, change[..., None, :]), -2, 2)
        found = member.update(
            self.model.responses(observed),
            predictors[1, 0] + member.unit * step[..., 0],
            variance[0, 1] * np.exp(step[..., 1]),
        )
        return member.mixture(found.weights, found.means, found.variances)

    def explain_boundary(self) -> str:
        return (
            "The area variance is estimated as 0, so areas differ from the regression only by the "
            "chance of their own units, and the errors may be too small. Use method='adjusted'."
        )
