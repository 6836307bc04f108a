"""Leave-one-out scores without a refit for each area.

If sᵢ is the gradient of an estimate's log density given the others, leaving it out moves the
dispersion by −C·sᵢ to first order, which costs its score sᵢ′C·sᵢ.
"""

from dataclasses import replace

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.mixed.laplace import Approximation

_STEP = 1e-4


def scores(found: Approximation, covariance: FloatArray) -> FloatArray:
    """For one fit and its C: (m,). A parameter at the edge of its range stays there."""
    problem, total = found.problem, found.given_others()[0]
    (free,) = problem.covariance.dispersion.inside(problem.dispersion)
    units = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    information = np.linalg.pinv(covariance / np.outer(units, units), hermitian=True)
    values, axes = np.linalg.eigh(information[np.ix_(free, free)])
    for value, axis in zip(values[values > 1e-9], axes.T[values > 1e-9], strict=True):
        step = np.zeros(len(free))
        step[free] = _STEP * axis * units[free] / np.sqrt(value)
        moved = replace(problem, dispersion=problem.dispersion + np.array([step, -step]))
        up, down = moved.given(found.working).given_others()
        total = total - ((up - down) / (2 * _STEP)) ** 2
    return total
