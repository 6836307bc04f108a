"""The unit-level models in PyMC, on area sums and with the area effects integrated out.

Symbols are those of ``bayes_sae.models.unit_level.sample``. A q × q matrix is a nested list whose
entries are scalars or vectors over areas, so the graph is elementwise and needs no linear algebra.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.census.pymc import add_reported
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.bayes.sampling.spread import spread_variable
from bayes_sae.bayes.unit_level.clustered import cluster_unit
from bayes_sae.bayes.unit_level.priors import partial_shapes
from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.unit_level.clustered import ClusteredError
from bayes_sae.models.unit_level.kinds import LinearMixed
from bayes_sae.models.unit_level.model import UnitLevelModel
from bayes_sae.models.unit_level.regression import Regression, Totals
from bayes_sae.models.unit_level.weighted import WeightedSample

Matrix = list[list[Any]]


def _data(name: str, values: FloatArray | float) -> Any:
    return pm.Data(name, np.array(values, dtype=float, order="C"))


def _times_transpose(left: Matrix, right: Matrix) -> Matrix:
    return [
        [sum(a * b for a, b in zip(row, other, strict=True)) for other in right] for row in left
    ]


def _partial_correlation(place: int, shape: float) -> Any:
    return 2 * pm.Beta(f"partial_correlation_share_{place}", shape, shape) - 1


def _relative_root(model: UnitLevelModel, prior: ScaledPrior) -> Matrix:
    """Add the prior of Λ to the graph, and return its Cholesky factor."""
    if model.effects.count == 1:
        return [[pt.sqrt(spread_variable(prior))]]
    deviations = []
    for row in range(model.effects.count):
        with pm.Model(f"effect_{row}"):
            deviations.append(pt.sqrt(spread_variable(prior)))
    return with_correlations(model, deviations)


def with_correlations(model: UnitLevelModel, deviations: list[Any]) -> Matrix:
    """Add any correlations' prior, and return the Cholesky factor of the effects' covariance."""
    partials = (_partial_correlation(*item) for item in enumerate(partial_shapes(model)))
    root: Matrix = [[0] * len(deviations) for _ in deviations]
    for row, left in enumerate(deviations):
        for column in range(row * model.effects.correlated):
            partial = next(partials)
            root[row][column], left = left * partial, left * pt.sqrt(1 - partial**2)
        root[row][row] = left
    return root


class _Areas:
    """The covariance I + RΛR' of some areas' scores, as a Cholesky factor."""

    def __init__(self, name: str, root: FloatArray, relative: Matrix) -> None:
        self.name, places = name, range(len(relative))
        # Written as one product with data, RΛR' has a gradient that is quick to compile.
        rows, columns = np.tril_indices(len(relative))
        entries = pt.stack([relative[c][d] for c, d in zip(rows, columns, strict=True)])
        pairs = np.einsum("iac,ibd->abicd", root, root)
        pairs = (pairs + pairs.mT)[..., rows, columns] / (1 + (rows == columns))
        marginal = [
            [
                (_data(f"{name}_root_{a}{b}", pairs[a, b]) * entries).sum(axis=1)
                for b in range(a + 1)
            ]
            for a in places
        ]
        self.factor: Matrix = [[] for _ in places]
        for a, row in enumerate(self.factor):
            for b in range(a):
                overlap = sum(row[c] * self.factor[b][c] for c in range(b))
                row.append((marginal[a][b] - overlap) / self.factor[b][b])
            row.append(pt.sqrt(1 + marginal[a][a] - sum(entry**2 for entry in row)))

    def whiten(self, vector: list[Any]) -> list[Any]:
        solved: list[Any] = []
        for entry, row in zip(vector, self.factor, strict=True):
            solved.append((entry - sum(a * b for a, b in zip(row, solved, strict=False))) / row[-1])
        return solved

    def residuals(self, scores: FloatArray, between: FloatArray, coefficients: Any) -> list[Any]:
        """t − Fβ, whitened."""
        return self.whiten(
            [
                _data(f"{self.name}_score_{a}", scores[:, a])
                - (_data(f"{self.name}_design_{a}", between[:, a]) * coefficients).sum(axis=1)
                for a in range(len(self.factor))
            ]
        )


def _coefficients(model: UnitLevelModel, relative: Matrix, unit_variance: Any, gram: Any) -> Any:
    """Flat working coefficients, in coordinates that spare the sampler a funnel.

    Their precision given Λ is diagonal at Λ = 0 and at infinity. Between those, each is scaled as
    if every area had the typical strength.
    """
    sample = model.sample
    precision, shares = gram, (sample.between**2).sum(axis=0)
    for a, row in enumerate(relative):
        strength = _data(f"typical_strength_{a}", (sample.root[:, a] ** 2).sum(axis=1).mean())
        precision = precision + _data(f"between_share_{a}", shares[a]) / (1 + strength * row[a])
    scale = pt.sqrt(unit_variance / precision)
    pm.Potential("flat_coefficients_jacobian", pt.log(scale).sum())
    rough = model.ample_spread * np.eye(len(relative))[None, None] / len(relative)
    origin = Regression(Totals.of(sample, model.data), rough).coefficients[0, 0]
    return _data("origin", origin) + scale * pm.Flat("standardised_coefficients", shape=len(origin))


def _likelihood(model: UnitLevelModel, relative: Matrix, unit_variance: Any) -> Any:
    """Add the coefficients and the likelihood to the graph, and return the working coefficients."""
    sample = model.sample
    scores, cross, squares, _ = sample.unpack(model.data[0])
    gram, cross = _data("within_gram", sample.within), _data("within_cross", cross.sum(axis=0))
    working = _coefficients(model, relative, unit_variance, gram)
    residual = _data("within_squares", squares.sum()) + pt.sum(
        working * (gram * working - 2 * cross)
    )

    areas = _Areas("sample", sample.root, relative)
    residual += pt.sum(sum(value**2 for value in areas.residuals(scores, sample.between, working)))
    logs = _data("units", model.observations) * pt.log(2 * np.pi * unit_variance)
    logs += 2 * pt.sum(sum(pt.log(row[-1]) for row in areas.factor))
    pm.Potential("likelihood", -0.5 * (logs + residual / unit_variance))
    return working


def weighted_coefficients(
    sample: WeightedSample, data: FloatArray, ratio: Any, unit_variance: Any, held: Any = _data
) -> Any:
    """Coefficients that are normal about the weighted estimate. No density depends on them.

    ``held`` puts named numbers in the graph.
    """
    noise, means = held("direct_noise", sample.direct_noise), held("means", sample.direct_design)
    mass, shrinkage = held("mass", sample.mass), noise / (noise + ratio)

    def between(factors: Any, left: Any) -> Any:
        return (factors[:, None, None] * left[:, :, None] * means[:, None]).sum(axis=0)

    mixed = between(shrinkage, held("skew", sample.skew))
    middle = held("weighted_noise", sample.noise) + between(shrinkage * mass**2 * noise, means)
    root = pt.linalg.cholesky(unit_variance * (middle + mixed + mixed.T))
    pulls = mass * shrinkage * held("weighted_means", sample.direct_means(data))
    moments = held("weighted_cross", sample.cross(data).sum(axis=0))
    moments += (pulls[:, None] * means).sum(axis=0)
    moments += (root * pm.Normal("weighted_scores", shape=sample.width)).sum(axis=1)
    gram = held("weighted_spread", sample.spread) + between(mass * shrinkage, means)
    return pt.linalg.solve(gram, moments, b_ndim=1)


def _add_targets(model: UnitLevelModel, relative: Matrix, unit_variance: Any, working: Any) -> None:
    targets = model.targets
    scores, known = targets.scores_and_known(model.sample, model.data[0])
    areas, matrix = _Areas("area", targets.root, relative), pt.stacklists(relative)
    loading = _data("area_loading", targets.random)
    reach = (loading[:, None] * matrix).sum(axis=2)
    gains = (_data("area_root", targets.root) * reach[:, None]).sum(axis=2)
    gains = areas.whiten([gains[:, a] for a in range(len(relative))])
    mean = _data("area_known", known) + (_data("area_fixed", targets.fixed) * working).sum(axis=1)
    mean += _times_transpose([gains], [areas.residuals(scores, targets.between, working)])[0][0]
    left = (reach * loading).sum(axis=1) - sum(gain**2 for gain in gains)
    variance = unit_variance * (pt.maximum(left, 0) + _data("area_noise", targets.noise))
    pm.Deterministic("theta_mean", mean, dims="area")
    pm.Deterministic("theta_variance", variance, dims="area")


def build(model: UnitLevelModel, prior: ScaledPrior) -> pm.Model:
    coordinates = {"area": model.areas, "coefficient": list(model.design.names)}
    if isinstance(model, LinearMixed):
        coordinates |= dict.fromkeys(["effect", "other_effect"], model.effect_names)
    with pm.Model(coords=coordinates) as graph:
        root = _relative_root(model, prior)
        relative = _times_transpose(root, root)
        # In units of its standard error, so that the chains start near the mode at any size.
        spread = _data("log_unit_variance_scale", np.sqrt(2 / max(model.sample.error_degrees, 8)))
        log_share = spread * pm.Flat("standardised_log_unit_variance")
        unit_variance = _data("within_variance", model.within_variance) * pt.exp(log_share)
        pm.Deterministic("unit_variance", unit_variance)
        working = _likelihood(model, relative, unit_variance)
        if isinstance(sample := model.sample, WeightedSample):
            working = weighted_coefficients(sample, model.data[0], relative[0][0], unit_variance)
        working = pm.Deterministic("working_coefficients", working)

        free = [relative[a][b] for a, b in zip(*model.effects.entries, strict=True)]
        pm.Deterministic("dispersion", unit_variance * pt.stack([*free, 1.0]))
        if isinstance(model, LinearMixed):
            to_user = _data("effects_to_user", model.effects.to_user)
            half = (to_user[:, None] * pt.stacklists(relative)).sum(axis=2)
            covariance = unit_variance * (half[:, None] * to_user).sum(axis=2)
            pm.Deterministic("effect_covariance", covariance, dims=("effect", "other_effect"))
        else:
            pm.Deterministic(model.parameter_names[0], unit_variance * relative[0][0])
        user = _data("to_user", model.design.to_user) * (working + _data("centre", model.centre))
        pm.Deterministic("coefficients", user.sum(axis=1), dims="coefficient")
        _add_targets(model, relative, unit_variance, working)
    return graph


def build_clustered(model: ClusteredError, prior: ScaledPrior) -> pm.Model:
    """Symbols are those of ``bayes_sae.models.unit_level.twofold``."""
    sums, data = model.plain, model.unweighted(model.data)
    rough = model.solve(model.data, np.array([[model.balanced_spread, cluster_unit(model) / 4]]))
    origin, scale = rough.coefficients, rough.residual[0] / model.observations
    cross, squares = (part[0].sum(axis=0) for part in sums.within(data, origin))
    with pm.Model(coords={"area": model.areas, "coefficient": list(model.design.names)}) as graph:
        area = spread_variable(prior)
        cluster = _data("cluster_unit", cluster_unit(model)) * pm.Exponential(
            "relative_cluster", 0.5
        )
        unit = _data("rough_unit_variance", scale) * pt.exp(pm.Flat("log_relative_unit_variance"))
        axes = _data("axes", np.linalg.cholesky(rough.covariance[0] * scale))
        change = (axes * pm.Flat("standardised_coefficients", shape=sums.width)).sum(axis=1)

        sizes, owners = _data("sizes", sums.clusters.sizes), pm.Data("owners", sums.clusters.owners)
        zeros = _data("zeros", np.zeros(len(model.fitted)))
        gaps = _data("gaps", sums.between(data, origin)[0])
        gaps -= (_data("cluster_means", sums.means) * change).sum(axis=1)
        precision = sizes / (1 + cluster * sizes)
        inflation = 1 + area * pt.inc_subtensor(zeros[owners], precision)
        between = (precision * gaps**2).sum()
        between -= (area / inflation * pt.inc_subtensor(zeros[owners], precision * gaps) ** 2).sum()
        fitted = (_data("gram", sums.grams.sum(axis=0)) * change).sum(axis=1)
        within = _data("squares", squares) + ((fitted - 2 * _data("cross", cross)) * change).sum()
        logs = (
            pt.log(inflation).sum() + pt.log1p(cluster * sizes).sum() + sizes.sum() * pt.log(unit)
        )
        pm.Potential("likelihood", -(logs + (within + between) / unit) / 2)

        working = pm.Deterministic("working_coefficients", _data("origin", origin[0]) + change)
        dispersion = pm.Deterministic("dispersion", pt.stack([area * unit, cluster * unit, unit]))
        if not prior.general:
            add_reported(model, working, dispersion)
    return graph
