"""The jackknife and the parametric bootstraps, for every model and estimator.

Each method takes a batch of R fits, none of them failed, and runs their R·B replicates through
the model's own kernel in blocks, keeping only running sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, blocks, take_rows
from bayes_sae.core.progress import Progress
from bayes_sae.models.base import Parameters
from frequentist.batch import BatchFit, Terms, UnavailableError, refit

#: The exact conditional bootstrap refits once per area and replicate. It is the default up to
#: this many areas, beyond which the one-step form is as good and far cheaper.
EXACT_AREAS = 30


@dataclass(frozen=True)
class Plan:
    """How to resample."""

    replicates: int
    rng: np.random.Generator
    progress: bool = False
    #: Rows of the data that matter most. The conditional bootstrap is exact for these alone.
    focus: tuple[int, ...] = ()


@dataclass(frozen=True)
class Resampled:
    terms: Terms
    mcse: FloatArray  # (R, M)
    replicates: int  # for each fit
    failures: IntArray  # (R,): replicates that could not be fitted, and were left out
    form: str


@dataclass(frozen=True)
class Replicates:
    """A block of bootstrap data sets."""

    owners: IntArray  # (n,): the row of the batch that each was drawn from, in order
    truth: Parameters
    data: FloatArray
    targets: FloatArray


def _spans(
    fit: BatchFit, each: int, title: str, shown: bool
) -> Iterator[tuple[IntArray, IntArray]]:
    """Blocks of (row of the batch, replicate number)."""
    total = len(fit.parameters) * each
    with Progress(title, total, shown=shown) as progress:
        for span in blocks(total, max(len(fit.model.areas), fit.model.data.size // 2)):
            yield np.divmod(np.arange(span.start, span.stop), each)
            progress.advance(span.stop - span.start)


def simulate(fit: BatchFit, plan: Plan, title: str = "Bootstrap") -> Iterator[Replicates]:
    for owners, _ in _spans(fit, plan.replicates, title, plan.progress):
        truth = fit.parameters.take(owners)
        yield Replicates(owners, truth, *fit.model.draw(truth, plan.rng))


class _Means:
    """Running means of a replicate's contributions to g2, g3 and the correction."""

    def __init__(self, fit: BatchFit) -> None:
        shape = (len(fit.parameters), len(fit.model.areas))
        self._sums = np.zeros((5, *shape))
        self._failures = np.zeros(shape[0], dtype=np.intp)

    def add(
        self,
        owners: IntArray,
        failed: BoolArray,
        g2: FloatArray,
        g3: FloatArray,
        correction: FloatArray,
    ) -> None:
        """``failed`` is (n,), or (n, M) where each area has a refit of its own."""
        good = np.broadcast_to(~failed.reshape(len(owners), -1), g3.shape)
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        clean = not failed.any()
        parts = (g2, g3, correction, (g2 + g3 + correction) ** 2, np.ones(()))
        for sums, part in zip(self._sums, parts, strict=True):
            values = np.broadcast_to(part, g3.shape) if clean else np.where(good, part, 0)
            sums[owners[starts]] += np.add.reduceat(values, starts, axis=0)
        self._failures[owners[starts]] += np.add.reduceat(~good.all(axis=1), starts, dtype=np.intp)

    def result(self, g1: FloatArray, g2: FloatArray, replicates: int, form: str) -> Resampled:
        counts = np.where(self._sums[-1] > 1, self._sums[-1], np.nan)
        extra, g3, correction, squares = self._sums[:-1] / counts
        scatter = np.maximum(squares - (extra + g3 + correction) ** 2, 0)
        terms = Terms(g1, g2 + extra, g3, correction)
        return Resampled(terms, np.sqrt(scatter / (counts - 1)), replicates, self._failures, form)


_NOTHING = np.zeros(())


@singledispatch
def jackknife(fit: BatchFit, plan: Plan) -> Resampled:
    """Jiang, Lahiri and Wan (2002). Work is quadratic in the areas, and memory linear."""
    model, count = fit.model, len(fit.model.fitted)
    if not model.independent_areas:
        raise UnavailableError(
            f"The jackknife needs independent estimates, which a {model.title} model does not "
            "have. Use mse('bootstrap')."
        )
    leading, means = model.mean_target_variance(fit.parameters), _Means(fit)
    for owners, deleted in _spans(fit, count, "Jackknife", plan.progress):
        keep = (np.arange(count) != deleted[:, None]).astype(float)
        without = refit(fit, take_rows(fit.data, owners), keep)
        change = model.mean_target_variance(without.parameters) - leading[owners]
        squares = (without.estimates - fit.estimates[owners]) ** 2
        means.add(owners, without.failed, _NOTHING, (count - 1) * squares, (1 - count) * change)
    result = means.result(leading, _NOTHING, count, "Jiang-Lahiri-Wan")
    return Resampled(result.terms, np.zeros_like(leading), count, result.failures, result.form)


def plain_bootstrap(fit: BatchFit, plan: Plan) -> Resampled:
    """The mean squared error among data sets drawn from the fit. It is biased at order 1/m.

    The leading term's share is averaged exactly, which removes most of the Monte Carlo error.
    """
    model, means = fit.model, _Means(fit)
    for block in simulate(fit, plan):
        again = refit(fit, block.data)
        squares = (again.estimates - model.target(block.data, block.truth).mean) ** 2
        means.add(block.owners, again.failed, _NOTHING, squares, _NOTHING)
    leading = model.mean_target_variance(fit.parameters)
    return means.result(leading, _NOTHING, plan.replicates, "plain")


def _coefficients_share(
    fit: BatchFit, data: FloatArray, truth: Parameters, again: BatchFit, known: FloatArray
) -> FloatArray:
    """The squared change due to the coefficients alone, where no formula supplies g2."""
    if fit.analytic:
        return _NOTHING
    halfway = Parameters(again.parameters.coefficients, truth.dispersion)
    return (fit.model.target(data, halfway).mean - known) ** 2


def bootstrap(fit: BatchFit, plan: Plan) -> Resampled:
    """The bootstrap with the leading term's bias taken out.

    Linear normal models get the form of Butar and Lahiri (2003), which has g2 exactly.
    """
    model, means = fit.model, _Means(fit)
    linear = fit.regression_at(fit.parameters.dispersion, fit.data) is not None
    g1 = model.mean_target_variance(fit.parameters)
    leading = fit.naive_mse() if linear else g1
    for block in simulate(fit, plan):
        again, owners = refit(fit, block.data), block.owners
        moved = fit.regression_at(again.parameters.dispersion, take_rows(fit.data, owners))
        if moved is not None:
            share, squares = _NOTHING, (moved.estimates - fit.estimates[owners]) ** 2
            plugged = moved.naive_mse()
        else:
            known = model.target(block.data, block.truth).mean
            share = _coefficients_share(fit, block.data, block.truth, again, known)
            squares = (again.estimates - known) ** 2 - share
            plugged = model.mean_target_variance(again.parameters)
        means.add(owners, again.failed, share, squares, leading[owners] - plugged)
    form = "Butar-Lahiri" if linear else "bias-corrected"
    return means.result(g1, leading - g1, plan.replicates, form)


@singledispatch
def put_back(
    fit: BatchFit, block: Replicates, free: BatchFit, refitted: IntArray
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Each area's plug-in mean and variance with its own data put back into each replicate.

    The ``refitted`` rows of the data get a fit of their own, and the rest one step from ``free``.
    Correlated areas register a form of their own.
    """
    model, observed = fit.model, take_rows(fit.data, block.owners)
    law = free.put_back(observed) if len(refitted) < len(model.fitted) else free.law
    if not len(refitted):
        return law.mean, law.variance, free.failed
    mean, variance = law.mean.copy(), np.broadcast_to(law.variance, law.mean.shape).copy()
    failed = np.repeat(free.failed[:, None], mean.shape[1], axis=1)
    for span in blocks(len(block.owners) * len(refitted), model.data.size):
        rows, turns = np.divmod(np.arange(span.start, span.stop), len(refitted))
        data, index, held = block.data[rows], np.arange(len(rows)), refitted[turns]
        data[index, held] = observed[rows % len(observed), held]
        again, areas = refit(fit, data), model.fitted[held]
        mean[rows, areas] = again.estimates[index, areas]
        variance[rows, areas] = again.law.variance[index, areas]
        failed[rows, areas] = again.failed
    return mean, variance, failed


def conditional_bootstrap(fit: BatchFit, plan: Plan, *, exact: bool | None = None) -> Resampled:
    """Sugasawa and Kubokawa's bootstrap: each area keeps its data while the others are redrawn."""
    count = len(fit.model.fitted)
    if exact is None and plan.focus:
        refitted = np.array(plan.focus)
    else:
        few = fit.refits_each_area and count <= EXACT_AREAS
        refitted = np.arange(count if exact or (exact is None and few) else 0)
    means, leading = _Means(fit), fit.law.variance
    for block in simulate(fit, plan, "Conditional bootstrap"):
        free, owners = refit(fit, block.data), block.owners
        observed, known = take_rows(fit.data, owners), fit.estimates[owners]
        mean, variance, failed = put_back(fit, block, free, refitted)
        share = _coefficients_share(fit, observed, block.truth, free, known)
        means.add(owners, failed, share, (mean - known) ** 2 - share, leading[owners] - variance)
    return means.result(
        leading, _NOTHING, plan.replicates, "exact" if len(refitted) else "one-step"
    )
