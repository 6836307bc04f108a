"""What an area's own data do to the terms of its MSE. Over time, they are its whole series."""

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.mixed.covariance import Covariance
from bayes_sae.models.mixed.elimination import Precision
from bayes_sae.models.mixed.laplace import Approximation


def _precision_blocks(covariance: Covariance, precision: Precision) -> FloatArray:
    """W's block for each area: (R or 1, A, T, T)."""
    units = np.eye(covariance.places.shape[1])[None, covariance.ranks]
    return covariance.by_area(precision(units))


def given_own_data(
    found: Approximation, offset: FloatArray, errors: FloatArray, g3: FloatArray, own: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """g3 given each area's own data, (R, M), and the mean score given them, (R, M, k).

    ``offset`` is Xβ, ``errors`` is C, and ``g3`` and ``own`` are those of ``Sampling``. The mean
    score is that of the area's own marginal likelihood.
    """
    covariance, (values, precision) = found.problem.covariance, found.working
    marginal, residuals = covariance.at(found.problem.dispersion), (values - offset)[:, :, None]
    (blocks, slopes), weights = marginal.within_areas(), _precision_blocks(covariance, precision)
    inverse = np.linalg.solve(np.eye(blocks.shape[-1]) + weights @ blocks, weights)
    solved = inverse @ covariance.by_area(residuals)
    excess = solved * solved.mT - inverse
    scores = np.stack([(excess * slope).sum(axis=(2, 3)) / 2 for slope in slopes], axis=2)
    if own.size:
        # A lone residual r of variance v moves the mean square of the gradient by (r² − v)/v².
        g3 = g3 + np.vecdot(own @ errors, own) * excess[:, covariance.areas, 0, 0]
    else:
        # A series all but fixes the predictor's gradient, so that is taken as it was observed.
        moves = np.concatenate(marginal.slopes(found.elimination.solve(residuals)), axis=2)
        gradient = found.elimination.keep(moves)
        g3 = np.vecdot(gradient @ errors, gradient)
    return g3, scores[:, covariance.areas]
