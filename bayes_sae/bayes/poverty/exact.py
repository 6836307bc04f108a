"""Quasi-random draws from the nested error posterior, which need no chain.

The ratio of the variances comes from that model's quadrature. Given it, the unit variance is
inverse gamma and the coefficients are normal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sae.bayes import tabulated
from bayes_sae.bayes.census import multilevel
from bayes_sae.bayes.family import family_of
from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.poverty.priors import bounded, variance_bound
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.models.base import Parameters
from bayes_sae.models.poverty.model import PovertyModel
from bayes_sae.models.poverty.multilevel import MultilevelPoverty
from bayes_sae.models.unit_level.regression import Regression, Totals
from bayes_sae.models.unit_level.stacks import with_eigenvalues_at_least
from bayes_sae.models.unit_level.weighted import WeightedSample
from bayes_sae.numerics.importance import SETS, checked, sobol

_STUDY_NODES = 64
#: The ratio is drawn from its posterior to this power, since its tail matters to a variance.
_FLATTENING = 0.5


@dataclass(frozen=True)
class _Regressions:
    """R data sets at G values of the ratio."""

    model: PovertyModel
    ratios: FloatArray  # (G,)
    weights: FloatArray  # (R, G)
    coefficients: FloatArray  # (R, G, p)
    roots: FloatArray  # (G, p, p) of their covariance over the unit variance
    residual: FloatArray  # (R, G)
    rng: np.random.Generator

    def __call__(self, count: int, alone: bool) -> tuple[Parameters, FloatArray, IntArray]:
        sets = SETS if alone else 2
        points = sobol(count, 2 + self.coefficients.shape[2], SETS if alone else 1, self.rng)
        model, proposal = self.model, np.nan_to_num(self.weights, nan=1) ** _FLATTENING
        proposal /= proposal.sum(axis=1, keepdims=True)
        chosen = np.array([np.searchsorted(np.cumsum(row[:-1]), points[:, 0]) for row in proposal])
        place = (np.arange(len(chosen))[:, None], chosen)
        weights = self.weights[place] / proposal[place]

        degrees = model.observations - len(model.design.names)
        variance = self.residual[place] / special.chdtri(degrees, points[:, 1])
        coefficients, scores = self.coefficients[place], special.ndtri(points[:, 2:])
        for node in np.unique(chosen):
            own = np.nonzero(chosen == node)
            coefficients[own] += variance[own][:, None] ** 0.5 * (
                scores[own[1]] @ self.roots[node].T
            )
        dispersion = np.column_stack([(self.ratios[chosen] * variance).ravel(), variance.ravel()])
        nodes = Parameters(np.concatenate(coefficients), dispersion)
        weights = bounded(model, nodes, weights / weights.sum(axis=1, keepdims=True))
        return nodes, checked(weights, alone=alone), np.arange(count) // (count // sets)


def integrate(
    model: PovertyModel, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    sample, own = model.inner.sample, model.inner_data(data)
    grid = family_of(model.inner).integrate(model.inner, own, prior, rng)
    fits = Regression(Totals.of(sample, own), grid.spread[:, :, None, None])
    centres, covariance = fits.coefficients, fits.covariance
    if isinstance(sample, WeightedSample):
        centres, covariance = sample.coefficients(own, grid.spread), sample.covariance(grid.spread)
    roots = with_eigenvalues_at_least(covariance[0], 0, 0.5)
    place = _Regressions(model, grid.spread[0], grid.weights, centres, roots, fits.residual, rng)
    return tabulated.integrate(model, data, place, _STUDY_NODES)


def integrate_multilevel(
    model: MultilevelPoverty, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    return multilevel.integrate(model, data, prior, rng, variance_bound(model))
