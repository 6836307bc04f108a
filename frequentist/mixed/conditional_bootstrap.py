"""The conditional bootstrap, where one area's data say something of the others'."""

from typing import Any

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, blocks
from bayes_sae.models.mixed.laws import Remaining
from bayes_sae.models.mixed.likelihoods import NormalErrors
from frequentist.batch import refit, subset
from frequentist.mixed.fit import Guarded, MixedFit
from frequentist.mixed.scaled import ScaledFit
from frequentist.resampling import Replicates, put_back


def _gaps(one: Any, replicates: FloatArray, free: Any) -> FloatArray:
    """For a batch of one, the predictor at each of ``free``'s parameters less that at its own.

    Both are applied to the ``replicates`` with each area's own observed data put back: (n, M).
    Putting back one direct estimate moves all the data along its column of V. A series, a count or
    a transformed estimate has no such form, and the observed data then stand for all.
    """
    model = one.model
    likelihood, covariance = model.engine.likelihood, model.engine.covariance
    if model.steps is not None or model.scale or not isinstance(likelihood, NormalErrors):
        return model.target(one.data, free.parameters).mean - one.estimates
    gaps = free.estimates - model.target(replicates, one.parameters).mean
    marginal, own = (
        covariance.at(one.parameters.dispersion),
        one.approximation(slice(1)).elimination,
    )
    count = len(model.fitted)
    others = Remaining(covariance, free.parameters.dispersion, likelihood.precision)
    for span in blocks(count, len(model.areas), 2**18):
        units, targets = np.eye(count, span.stop - span.start, -span.start), model.fitted[span]
        columns = marginal.times(likelihood.widen(units.T).T[None])
        columns[0, model.fitted] += likelihood.covariance_times(units)
        diagonal = (slice(None), targets, np.arange(len(targets)))
        columns = columns / columns[diagonal]
        for rows, other in others.each(len(targets)):
            reach = own.keep(columns)[diagonal] - other.keep(columns)[diagonal]
            gaps[rows, targets] += reach * (one.data - replicates[rows])[:, span]
    return gaps


def _pull(one: Any, replicates: FloatArray) -> FloatArray:
    """What each area's observed data, in place of a replicate's, add to its g1: (n, M)."""
    working: MixedFit = one.on_working_scale()[0]
    scores = working.given_own_data()[1]
    if not one.model.discrete:  # a score's mean is 0, and its value here takes noise out
        scores = scores - working.with_data(replicates).given_own_data()[1]
    if not isinstance(one, ScaledFit):
        return working.pull(scores)
    return (
        one.carried(working.law.variance + working.pull(scores).clip(-working.law.variance))
        - one.law.variance
    )


@put_back.register(Guarded)
def _put_back(
    fit: Guarded, block: Replicates, free: Guarded, refitted: IntArray
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """The mean is the fit's own estimate, plus the gap that a replicate's parameters make."""
    mean, variance = np.empty((2, *free.estimates.shape))
    failed = np.repeat(free.failed[:, None], mean.shape[1], axis=1)
    for owner in np.unique(block.owners):
        rows = block.owners == owner
        one, data = subset(fit, np.arange(len(fit.parameters)) == owner), block.data[rows]
        others = subset(free, rows)
        mean[rows] = one.estimates + _gaps(one, data, others)
        variance[rows] = one.model.target(one.data, others.parameters).variance + _pull(one, data)
        model = one.model.with_data(one.data)
        for row, area in zip(refitted, model.fitted[refitted], strict=True):
            held = model.hold(data.copy(), one.parameters, {row: one.data[0, row]})
            again, known = refit(one, held), model.target(held, one.parameters)
            mean[rows, area] = (one.estimates + again.estimates - known.mean)[:, area]
            variance[rows, area], failed[rows, area] = again.law.variance[:, area], again.failed
    return mean, variance, failed
