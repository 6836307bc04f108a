"""The posterior as a weighted mixture, and the one summary that both engines feed.

An engine supplies K weighted nodes (quadrature points or draws) for each of R data sets. Given a
node, each area's target has a known law, so its posterior is a mixture of those laws.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, blocks
from bayes_sae.models.base import Model, Parameters
from bayes_sae.models.joint import Joint
from bayes_sae.models.laws import Law

if TYPE_CHECKING:
    from bayes_sae.models.census.laws import Steps

_QUANTILE_STEPS = 200
#: How closely, as a share of a tail's probability, the check must confirm a condensed mixture.
_CONFIRMED = 1e-4


@dataclass(frozen=True)
class Conditional:
    """The targets given each node, for a block of r data sets and a areas."""

    law: Law  # (r, K, a)
    #: The part of the law's variance that would remain were the coefficients known. None where
    #: the nodes fix the coefficients, so that it is all of it.
    sampling: FloatArray | None = None


@dataclass(frozen=True)
class Mixture:
    """A batch of posteriors. Its functions are methods of plain objects, so that it pickles."""

    model: Model
    weights: FloatArray  # (R, K), each row summing to 1; NaN marks a data set that failed
    spread: FloatArray  # (R or 1, K): the model's spread at each node
    #: Evaluates a block, given slices of data sets and of areas.
    conditional: Callable[[slice, slice], Conditional]
    #: Draws whatever the nodes integrate out. Given node numbers, (R, n), it returns R·n rows.
    complete: Callable[[IntArray, np.random.Generator], Parameters]
    #: Where nodes also vary the coefficients: the first node of each run that shares its
    #: dispersion. Variation within a run is charged to the coefficients.
    group_starts: IntArray | None = None
    #: Where nodes are random: (K,) labels 0, 1, ... of nearly independent batches of equal size,
    #: whose scatter gives the Monte Carlo error.
    batches: IntArray | None = None
    #: Where the prior differs by area: factors on the weights, (K, a) or (r, K, a), for slices of
    #: areas and of data sets.
    tilt: Callable[..., FloatArray] | None = None
    #: The joint law of all targets at a slice of one data set's nodes. None where the areas are
    #: independent given each node, as they are if it fixes every parameter of a plain model.
    joint: Callable[[int, slice], Joint] | None = None
    #: Where the weights make some functions of the draws average to their known mean of 0: those
    #: functions, (K, q), orthonormal under the weights. What they explain is free of error.
    controls: FloatArray | None = None
    #: Where the nodes hold too few spreads to draw from or to rank: the same on a full grid.
    refined: Callable[[], "Mixture"] | None = None
    #: Where quantiles are dear: from this mixture, a shorter one that may have the same, and a
    #: still shorter one to check that.
    condense: Callable[["Mixture"], "tuple[Mixture, Mixture] | None"] | None = None
    #: Where each draw of the parameters would cost a factorisation: joint draws of one data set's
    #: targets, (count, M), by a cheaper way.
    draw_targets: Callable[[int, np.random.Generator], FloatArray] | None = None
    #: Whether a fit takes so long that no check should repeat it under each prior.
    costly: bool = False
    #: Where targets are shares of few units: the values that the laws are to be rounded to.
    steps: "Steps | None" = None


@dataclass(frozen=True)
class _AtParameters:
    model: Model
    data: FloatArray
    nodes: Parameters

    def conditional(self, rows: slice, areas: slice) -> Conditional:
        laws = [self.model.target(data[None], self.nodes, areas) for data in self.data[rows]]
        means, variances = np.array([law.mean for law in laws]), [law.variance for law in laws]
        return Conditional(self.model.law_with(means, np.array(variances)))

    def complete(self, chosen: IntArray, rng: np.random.Generator) -> Parameters:
        return self.nodes.take(chosen.ravel())


def at_parameters(
    model: Model,
    data: FloatArray,
    nodes: Parameters,
    weights: FloatArray,
    batches: IntArray | None = None,
) -> Mixture:
    """The posteriors of R data sets from K shared values of all parameters, weighted by (R, K)."""
    spread = model.spread(nodes)
    order = np.argsort(spread, kind="stable")
    at, spread = _AtParameters(model, data, nodes.take(order)), spread[order]
    starts = np.flatnonzero(np.diff(spread, prepend=-1))
    if batches is not None:  # runs of draws of nearly one spread stand in for runs that share it
        batches, starts = batches[order], np.arange(0, len(order), int(len(order) ** 0.5))
    return Mixture(
        model, weights[:, order], spread[None], at.conditional, at.complete, starts, batches
    )


@dataclass(frozen=True)
class Moments:
    """Posterior summaries, each (R, M). The three components sum to the variance."""

    mean: FloatArray
    sampling: FloatArray
    coefficients: FloatArray
    hyperparameters: FloatArray
    mean_mcse: FloatArray
    variance_mcse: FloatArray

    @property
    def variance(self) -> FloatArray:
        return self.sampling + self.coefficients + self.hyperparameters

    def largest_relative_mcse(self, areas: BoolArray) -> float:
        """The largest Monte Carlo error of these areas' variances, as a share of the variance."""
        variance, rounding = self.variance, (1e-12 * self.mean) ** 2
        relative = self.variance_mcse / np.where(variance > rounding, variance, np.inf)
        return float(relative[:, areas].max(initial=0))


class _Block:
    """Some data sets and areas of a mixture, with averages over its nodes."""

    def __init__(self, mixture: Mixture, rows: slice, areas: slice) -> None:
        self.place = (rows, areas)
        conditional = mixture.conditional(rows, areas)
        self.law, self.sampling = conditional.law, conditional.sampling
        self._weights = mixture.weights[rows]
        self._tilt = None if mixture.tilt is None else mixture.tilt(areas, rows)
        self._total = 1.0 if self._tilt is None else (self._weights[:, None] @ self._tilt)[:, 0]

    def weights(self) -> FloatArray:
        """(r, K, a or 1)."""
        if self._tilt is None:
            return self._weights[:, :, None]
        return self._weights[:, :, None] * self._tilt / np.asarray(self._total)[:, None]

    def average(self, values: FloatArray) -> FloatArray:
        """(r or 1, K, a) to (r, a)."""
        if self._tilt is not None:
            values = values * self._tilt
        if len(values) == 1:
            return self._weights @ values[0] / self._total
        return (self._weights[:, None] @ values)[:, 0] / self._total


def _blocks(mixture: Mixture, count: int | None = None) -> Iterator[_Block]:
    replicates, nodes = mixture.weights.shape
    for areas in blocks(len(mixture.model.areas), min(nodes, 2**12)):
        for rows in blocks(count or replicates, nodes * (areas.stop - areas.start)):
            yield _Block(mixture, rows, areas)


def _batch_error(mixture: Mixture, weighted: FloatArray) -> FloatArray:
    """The standard error of a weighted mean, from its centred and weighted summands."""
    batches, controls = mixture.batches, mixture.controls
    assert batches is not None
    if controls is not None:
        # Each residual is that of a fit without its own draw, since a far draw fits itself.
        weights = mixture.weights[0, :, None]
        leverage = weights * (1 + (controls**2).sum(axis=1, keepdims=True))
        weighted = (weighted - weights * (controls @ (controls.T @ weighted))) / (1 - leverage)
    order = np.argsort(batches, kind="stable")
    starts = np.flatnonzero(np.diff(batches[order], prepend=-1))
    sums = np.add.reduceat(weighted[:, order], starts, axis=1)
    return np.sqrt((sums**2).sum(axis=1) * len(starts) / (len(starts) - 1))


def moments(mixture: Mixture) -> Moments:
    """Means and variances by the law of total variance, with their Monte Carlo errors."""
    result = Moments(*np.zeros((6, len(mixture.weights), len(mixture.model.areas))))
    for block in _blocks(mixture):
        law, place = block.law, block.place
        # Averaging about one node keeps a target that is known exactly free of rounding error.
        origin = law.mean[:, np.nan_to_num(mixture.weights[place[0].start]).argmax()]
        deviations = law.mean - origin[:, None]
        shift = block.average(deviations)
        deviations -= shift[:, None]
        result.mean[place] = origin + shift
        squares = deviations**2
        within, between = block.average(law.variance), block.average(squares)
        sampling = within if block.sampling is None else block.average(block.sampling)
        hyperparameters = between
        if mixture.group_starts is not None:
            weights = block.weights()
            mass = np.add.reduceat(weights, mixture.group_starts, axis=1)
            sums = np.add.reduceat(weights * deviations, mixture.group_starts, axis=1)
            hyperparameters = (sums**2 / np.where(mass > 0, mass, 1)).sum(axis=1)
        result.sampling[place] = sampling
        result.hyperparameters[place] = hyperparameters
        result.coefficients[place] = np.maximum(within - sampling + (between - hyperparameters), 0)
        if mixture.batches is not None:
            weights = block.weights()
            summands = law.variance + squares - (within + between)[:, None]
            result.mean_mcse[place] = _batch_error(mixture, weights * deviations)
            result.variance_mcse[place] = _batch_error(mixture, weights * summands)
    return result


def cdf(mixture: Mixture, values: FloatArray) -> FloatArray:
    """The posterior probability that each target is at most its entry of ``values``: (R, M)."""
    result = np.empty_like(values)
    if mixture.steps is not None:
        values = mixture.steps.edge(values)
    for block in _blocks(mixture):
        result[block.place] = block.average(block.law.cdf(values[block.place][:, None]))
    return result


def quantiles(
    mixture: Mixture,
    probabilities: tuple[float | FloatArray, ...],
    *,
    count: int | None = None,
    tolerance: float = 1e-5,
) -> FloatArray:
    """Quantiles of each mixture: (len(probabilities), R, M), or of the first ``count`` data sets.

    Each probability is a number, or one an area. Newton's method stops after a step that started
    within ``tolerance`` of the tail probability, relatively, which leaves about its square.
    """
    if mixture.condense is not None and (short := mixture.condense(mixture)) is not None:
        with np.errstate(all="ignore"):
            result = quantiles(short[0], probabilities, tolerance=tolerance)
            if all(
                (np.abs(cdf(short[1], ends) - p) < _CONFIRMED * np.minimum(p, 1 - p)).all()
                for ends, p in zip(result, probabilities, strict=True)
            ):
                return result
    result = np.empty((len(probabilities), count or len(mixture.weights), len(mixture.model.areas)))
    for block in _blocks(mixture, count):
        mean = block.average(block.law.mean)
        # The mean standard deviation is a length scale even where the variance is infinite.
        width = block.average(np.sqrt(block.law.variance + (block.law.mean - mean[:, None]) ** 2))
        exact = block.average(block.law.variance) == 0
        exact &= np.ptp(block.law.mean, axis=1) == 0
        start = mixture.model.law_with(mean, np.where(exact, 0, width**2))
        for index, given in enumerate(probabilities):
            probability: Any = given if np.isscalar(given) else np.asarray(given)[block.place[1]]
            found = _solve(
                block,
                probability,
                start.quantile(probability),
                width,
                exact,
                tolerance,
                mixture.model.bounds,
            )
            result[index][block.place] = np.where(exact, block.law.mean[:, 0], found)
    if mixture.steps is None:
        return result
    return np.array(list(map(mixture.steps.end, result, probabilities)))


def _solve(
    block: _Block,
    probability: float | FloatArray,
    value: FloatArray,
    width: FloatArray,
    done: BoolArray,
    tolerance: float,
    bounds: tuple[float, float],
) -> FloatArray:
    """Newton's method on the distribution function, kept inside a shrinking bracket."""
    lower, upper = (np.full_like(value, bound) for bound in bounds)
    done = done | np.isnan(value)
    # A share of few units has mass on each bound, where Newton's method has no density to follow.
    if np.isfinite(bounds).all():
        at_low = block.average(block.law.cdf(lower[:, None])) >= probability
        at_high = block.average(block.law.cdf(np.nextafter(upper, lower)[:, None])) < probability
        value = np.where(at_low, lower, np.where(at_high, upper, value))
        done = done | at_low | at_high
    for step in range(_QUANTILE_STEPS):
        gap = block.average(block.law.cdf(value[:, None])) - probability
        density = block.average(block.law.pdf(value[:, None]))
        lower, upper = np.where(gap < 0, value, lower), np.where(gap > 0, value, upper)
        reach = width * 2.0**step
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            newton = value - np.clip(gap / density, -reach, reach)
            middle = np.clip((lower + upper) / 2, value - reach, value + reach)
        inside = (newton > lower) & (newton < upper)
        close = np.abs(gap) <= tolerance * np.minimum(probability, 1 - probability)
        close |= upper - lower <= 1e-12 * width + 4 * np.spacing(np.abs(value))
        value = np.where(done | (close & ~inside), value, np.where(inside, newton, middle))
        done = done | close
        if done.all():
            break
    return value


def draw_parameters(mixture: Mixture, count: int, rng: np.random.Generator) -> Parameters:
    """``count`` independent draws from each posterior in turn. None may have failed."""
    if mixture.refined is not None:
        mixture = mixture.refined()
        mixture = replace(
            mixture, weights=np.nan_to_num(mixture.weights, nan=1 / mixture.weights.shape[1])
        )
    rows = np.arange(len(mixture.weights))[:, None]
    edges = np.minimum(np.cumsum(mixture.weights, axis=1), 1) + rows
    nodes = np.searchsorted(edges.ravel(), rng.random((len(rows), count)) + rows)
    return mixture.complete(np.clip(nodes - rows * edges.shape[1], 0, edges.shape[1] - 1), rng)


def spread_cdf(mixture: Mixture, row: int = 0) -> tuple[FloatArray, FloatArray]:
    """The distinct spreads of one posterior's nodes, and its distribution function at each."""
    mixture = mixture if mixture.refined is None else mixture.refined()
    spread = mixture.spread[row % len(mixture.spread)]
    values, position = np.unique(spread, return_inverse=True)
    mass = np.bincount(position, mixture.weights[row])
    probabilities = np.cumsum(mass) - mass / 2
    if mixture.batches is None:  # the trapezoid rule's end correction, on a regular grid
        probabilities = np.maximum.accumulate(probabilities - np.gradient(mass) / 12)
    return values, np.clip(probabilities, 0, 1)
