"""The exact engine: a grid over the area variance, and expectation propagation over β at each node.

An area's likelihood depends on β only through its predictor η. Given A, each is replaced by the
normal factor in η that leaves η's posterior mean and variance as they are under the likelihood
itself (Minka 2001). An area's target is then averaged over its own η, by quadrature, with its own
likelihood put back. Arrays are (K, R, ...), for K nodes and R data sets.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_sae.bayes.mixture import Conditional, Mixture, at_parameters
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.core.arrays import FloatArray, IntArray, blocks
from bayes_sae.models.base import Parameters
from bayes_sae.models.joint import Joint
from bayes_sae.models.means import likelihood
from bayes_sae.models.means.laws import pool
from bayes_sae.models.means.likelihood import Coordinates
from bayes_sae.models.means.members import Member, Update
from bayes_sae.models.means.model import SurveyMeans
from bayes_sae.numerics.grid import place_nodes
from bayes_sae.numerics.quadrature import hermite

_POINTS, _MOST_SWEEPS = 5, 30
#: The sweeps end once no predictor's mean or standard deviation moves by this many of the latter.
_SETTLED = 0.02
_ACCURACY = 1e-4
#: Points in one run share a law. A study's batches have one run, which is quicker, and can move a
#: tail's probability by 0.01 in a skewed area whose estimate rests on the coefficients.
_RUNS, _STUDY_RUNS = (slice(2), slice(2, 3), slice(3, 5)), (slice(5),)


class _AtNodes(NamedTuple):
    """The posterior at each node. Coefficients are in ``Coordinates``."""

    log_evidence: FloatArray  # (K, R)
    centre: FloatArray  # (K, R, p)
    root: FloatArray  # (K, R, p, p), of the covariance
    slope: FloatArray  # (K, R, M): the regression of the target's mean on η/unit
    sampling: FloatArray  # (K, R, M)
    components: FloatArray  # (3, C, K, R, M): weights, means and variances


def _merged(found: Update, tilted: FloatArray, run: slice) -> FloatArray:
    """Each component's weight, mean and variance over a run of the quadrature's points."""
    joint, *moments = (
        part[:, run].swapaxes(0, 1)
        for part in (found.weights * tilted, found.means, found.variances)
    )
    joint = joint + 1e-300
    return np.stack([weights := joint.sum(axis=0), *pool(joint / weights, *moments)])


def _propagate(
    model: SurveyMeans,
    responses: FloatArray,
    mode: FloatArray,
    base: FloatArray,
    spreads: FloatArray,
    runs: tuple[slice, ...],
) -> _AtNodes:
    """Each area's factor is exp(pull·δ − weight·δ²/2), where δ = (η − ``base``)/unit.

    ``base`` holds the predictors at the coefficients ``mode``, (R, p).
    """
    member, rows = model.member, Coordinates(model).slopes[:, 0, :-1]
    variance = spreads[:, None, None]
    prior = np.eye(rows.shape[1]) / member.prior_scale**2
    points, masses = (part[:, None, None, None] for part in hermite(_POINTS))

    weight = member.information(base, variance)
    pull, before = np.zeros_like(weight), None
    for sweep in range(_MOST_SWEEPS):
        precision = (rows.T * weight[..., None, :]) @ rows + prior
        # An outlier's factor bends upwards. Where that leaves no normal law, it is taken as flat.
        if (bent := np.linalg.eigvalsh(precision)[..., 0] < prior[0, 0] / 2).any():
            weight = np.where(bent[..., None], np.maximum(weight, 0), weight)
            precision = (rows.T * weight[..., None, :]) @ rows + prior
        root = np.linalg.inv(np.linalg.cholesky(precision)).mT
        scaled = ((pull @ rows - mode @ prior)[..., None, :] @ root)[..., 0, :]
        centre = np.vecdot(root, scaled[..., None, :])
        mean, width = centre @ rows.T, np.sqrt(((rows @ root) ** 2).sum(axis=-1)) + 1e-12
        gaps = mean + width * points
        found = member.update(responses, base + member.unit * gaps, variance)
        logs = found.log_density - gaps * (pull - weight * gaps / 2)
        tilted = masses * np.exp(logs - (peak := logs.max(axis=0)))
        tilted /= (total := tilted.sum(axis=0))
        shift = (tilted * points).sum(axis=0)
        ratio = np.clip((tilted * points**2).sum(axis=0) - shift**2, 0.25, 4)
        now = np.stack([mean, width])
        if before is not None and (np.abs(now - before) < _SETTLED * width).all():
            break
        # All areas move at once, so later sweeps take half steps, which cannot cycle.
        before, damping = now, 1 if sweep < 4 else 0.5
        weight = weight + damping * (1 / ratio - 1) / width**2
        pull = pull + damping * ((mean + width * shift) / ratio - mean) / width**2

    log_evidence = (peak + np.log(total)).sum(axis=-1) + (scaled**2).sum(axis=-1) / 2
    log_evidence += np.log(root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
    means, variances = found.moments()
    components = np.concatenate([_merged(found, tilted, run) for run in runs], axis=1)
    slope = (tilted * (points - shift) * (means - means[0])).sum(axis=0) / (ratio * width)
    sampling = (tilted * variances).sum(axis=0)
    return _AtNodes(log_evidence, mode + centre, root, slope, sampling, components)


def _over_nodes(member: Member, rows: slice, areas: slice) -> Member:
    """The member of a block, with an axis for the nodes between the data sets and the areas."""
    own = member.take(rows, areas)
    return replace(own, **{name: values[:, None] for name, values in vars(own).items()})


@dataclass(frozen=True)
class _Grid:
    model: SurveyMeans
    spreads: FloatArray
    at: _AtNodes

    def conditional(self, rows: slice, areas: slice) -> Conditional:
        components = self.at.components[:, :, :, rows, areas].swapaxes(2, 3)
        law = _over_nodes(self.model.member, rows, areas).mixture(*components)
        return Conditional(law, self.at.sampling[:, rows, areas].swapaxes(0, 1))

    def complete(self, chosen: IntArray, rng: np.random.Generator) -> Parameters:
        rows, nodes = np.arange(len(chosen)).repeat(chosen.shape[1]), chosen.ravel()
        noise = rng.standard_normal((len(nodes), 1, self.at.centre.shape[2]))
        centres = self.at.centre[nodes, rows] + np.vecdot(self.at.root[nodes, rows], noise)
        points = np.column_stack([centres, np.log(self.spreads[nodes])])
        return Coordinates(self.model.take(rows)).parameters(points)

    def joint(self, row: int, nodes: slice) -> Joint:
        mean, variance = pool(*self.at.components[:, :, nodes, row])
        rows = Coordinates(self.model).slopes[:, 0, :-1]
        shared = self.at.slope[nodes, row, :, None] * (rows @ self.at.root[nodes, row])
        return Joint(mean, np.zeros_like(mean), shared).with_variance(variance)


def integrate(
    model: SurveyMeans, data: FloatArray, prior: ScaledPrior, rng: np.random.Generator
) -> Mixture:
    fitted, found = likelihood.estimate(model, data)
    responses, balanced = model.responses(data), model.balanced_spread
    half = len(model.design.names) / 2
    mode = np.where(found[:, None], Coordinates(model).points(fitted)[:, :-1], 0)
    predictors = model.predictors(Coordinates(model).parameters(np.pad(mode, [(0, 0), (0, 1)])))

    def profile(spreads: FloatArray) -> FloatArray:
        """Nearly the log evidence, and much cheaper: it only has to place the nodes."""
        logs = model.member.update(responses, predictors, spreads[:, None, None]).log_density
        ceiling = model.member.variance(model.member.overall)
        return logs.sum(axis=2).T + half * np.log((spreads + balanced) / (spreads + ceiling))

    spreads, weights = place_nodes(
        lambda spreads: profile(spreads) + prior.log_density(spreads),
        float(np.median(fitted.dispersion)),
        accuracy=_ACCURACY,
    )
    runs = _RUNS if len(data) == 1 else _STUDY_RUNS
    parts = [
        _propagate(model.take(rows), responses[rows], mode[rows], predictors[rows], spreads, runs)
        for rows in blocks(len(mode), _POINTS * len(spreads) * len(model.areas), 2**15)
    ]
    axes = (1, 1, 1, 1, 1, 3)
    at = _AtNodes(*map(np.concatenate, zip(*parts, strict=True), axes))
    excess = at.log_evidence.T - profile(spreads)
    weights = weights * np.exp(excess - excess.max(axis=1, keepdims=True))
    weights = np.where(found[:, None], weights / weights.sum(axis=1, keepdims=True), np.nan)
    grid = _Grid(model, spreads, at)
    return Mixture(model, weights, spreads[None], grid.conditional, grid.complete, joint=grid.joint)


@dataclass(frozen=True)
class _Draws:
    model: SurveyMeans
    draws: Parameters

    def conditional(self, rows: slice, areas: slice) -> Conditional:
        found = self.model.update(self.model.data, self.draws, areas)
        components = (part[:, None] for part in (found.weights, found.means, found.variances))
        return Conditional(self.model.member.take(areas=areas).mixture(*components))


def mix_draws(
    model: SurveyMeans, prior: ScaledPrior, draws: Parameters, batches: IntArray
) -> Mixture:
    weights = np.full((1, len(draws)), 1 / len(draws))
    mixture = at_parameters(model, model.data, draws, weights, batches)
    ordered = mixture.complete(np.arange(len(draws))[None], np.random.default_rng(0))
    return replace(mixture, conditional=_Draws(model, ordered).conditional)
