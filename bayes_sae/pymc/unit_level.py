"""The unit-level models in PyMC, on area sums and with the area effects integrated out.

Symbols are those of ``bayes_sae.models.unit_level.sample``. A q × q matrix is a nested list whose
entries are scalars or vectors over areas, so the graph is elementwise and needs no linear algebra.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.arrays import FloatArray
from bayes_sae.families.unit_level.prior import partial_shapes
from bayes_sae.models.unit_level import LinearMixed, UnitLevelModel
from bayes_sae.priors import ScaledPrior
from bayes_sae.pymc.spread import spread_variable

Matrix = list[list[Any]]


def _data(name: str, values: FloatArray | float) -> Any:
    return pm.Data(name, np.array(values, dtype=float, order="C"))


def _times_transpose(left: Matrix, right: Matrix) -> Matrix:
    return [
        [sum(a * b for a, b in zip(row, other, strict=True)) for other in right] for row in left
    ]


def _relative_root(model: UnitLevelModel, prior: ScaledPrior) -> Matrix:
    """Add the prior of Λ to the graph, and return its Cholesky factor."""
    count, shapes = model.effects.count, partial_shapes(model)
    if count == 1:
        return [[pt.sqrt(spread_variable(prior))]]
    if len(shapes):
        partials = 2 * pm.Beta("partial_correlation_share", shapes, shapes) - 1
    root: Matrix = [[0] * count for _ in range(count)]
    for row in range(count):
        with pm.Model(f"effect_{row}"):
            left = pt.sqrt(spread_variable(prior))
        for column in range(row * model.effects.correlated):
            partial = partials[row * (row - 1) // 2 + column]
            root[row][column], left = left * partial, left * pt.sqrt(1 - partial**2)
        root[row][row] = left
    return root


class _Areas:
    """Some areas' scores, whitened by the Cholesky factor of I + RΛR'."""

    def __init__(
        self, name: str, design: tuple[FloatArray, FloatArray], scores: FloatArray, root: Matrix
    ) -> None:
        places = range(len(root))
        upper = [
            [_data(f"{name}_root_{a}{b}", design[0][:, a, b]) if b >= a else 0 for b in places]
            for a in places
        ]
        #: R times the factor of Λ.
        self.reach = _times_transpose(upper, [list(column) for column in zip(*root, strict=True)])
        marginal = _times_transpose(self.reach, self.reach)
        self._factor: Matrix = [[] for _ in places]
        for a, row in enumerate(self._factor):
            for b in range(a):
                overlap = sum(row[c] * self._factor[b][c] for c in range(b))
                row.append((marginal[a][b] - overlap) / self._factor[b][b])
            row.append(pt.sqrt(1 + marginal[a][a] - sum(entry**2 for entry in row)))
        self.scores = self.whiten([_data(f"{name}_score_{a}", scores[:, a]) for a in places])
        #: Each is (p, areas).
        self.between = self.whiten([_data(f"{name}_design_{a}", design[1][:, a].T) for a in places])

    def whiten(self, vector: list[Any]) -> list[Any]:
        solved: list[Any] = []
        for entry, row in zip(vector, self._factor, strict=True):
            solved.append((entry - sum(a * b for a, b in zip(row, solved, strict=False))) / row[-1])
        return solved

    def log_determinant(self) -> Any:
        return 2 * sum(pt.log(row[-1]).sum() for row in self._factor)

    def residuals(self, coefficients: Any) -> list[Any]:
        pairs = zip(self.scores, self.between, strict=True)
        return [score - (design * coefficients[:, None]).sum(axis=0) for score, design in pairs]


def _likelihood(model: UnitLevelModel, root: Matrix, unit_variance: Any) -> Any:
    """Add the coefficients and the likelihood to the graph, and return the working coefficients.

    Their precision given Λ is diagonal at Λ = 0 and at infinity, and nearly so between. Centring
    and scaling each one by it removes the funnel.
    """
    sample = model.sample
    scores, cross, squares, _ = sample.unpack(model.data[0])
    areas = _Areas("sample", (sample.root, sample.between), scores, root)
    gram, cross = _data("within_gram", sample.within), _data("within_cross", cross.sum(axis=0))
    precision = gram + pt.sum(sum(design**2 for design in areas.between), axis=1)
    pairs = zip(areas.scores, areas.between, strict=True)
    moments = cross + pt.sum(sum(score * design for score, design in pairs), axis=1)
    scale = pt.sqrt(unit_variance / precision)
    working = moments / precision + scale * pm.Flat("standardised_coefficients", shape=sample.width)
    pm.Potential("flat_coefficients_jacobian", pt.log(scale).sum())

    residual = (
        _data("within_squares", squares.sum()) + (working * (gram * working - 2 * cross)).sum()
    )
    residual += pt.sum(sum(values**2 for values in areas.residuals(working)))
    logs = _data("units", model.observations) * pt.log(2 * np.pi * unit_variance)
    pm.Potential("likelihood", -0.5 * (logs + areas.log_determinant() + residual / unit_variance))
    return working


def _add_targets(model: UnitLevelModel, root: Matrix, unit_variance: Any, working: Any) -> None:
    targets = model.targets
    scores, known = targets.scores_and_known(model.sample, model.data[0])
    areas = _Areas("area", (targets.root, targets.between), scores, root)
    weights = [_data(f"area_loading_{a}", column) for a, column in enumerate(targets.random.T)]
    loading = _times_transpose([weights], [list(column) for column in zip(*root, strict=True)])
    gains = areas.whiten(_times_transpose(loading, areas.reach)[0])
    mean = _data("area_known", known) + pt.dot(_data("area_fixed", targets.fixed), working)
    mean += _times_transpose([gains], [areas.residuals(working)])[0][0]
    left = sum(entry**2 for entry in loading[0]) - sum(gain**2 for gain in gains)
    variance = unit_variance * (pt.maximum(left, 0) + _data("area_noise", targets.noise))
    pm.Deterministic("theta_mean", mean, dims="area")
    pm.Deterministic("theta_variance", variance, dims="area")


def build(model: UnitLevelModel, prior: ScaledPrior) -> pm.Model:
    coordinates = {"area": model.areas, "coefficient": list(model.design.names)}
    if isinstance(model, LinearMixed):
        coordinates |= dict.fromkeys(["effect", "other_effect"], model.effect_names)
    with pm.Model(coords=coordinates) as graph:
        root = _relative_root(model, prior)
        # In units of its standard error, so that the chains start near the mode at any size.
        spread = _data("log_unit_variance_scale", np.sqrt(2 / max(model.sample.error_degrees, 8)))
        log_share = spread * pm.Flat("standardised_log_unit_variance")
        unit_variance = _data("within_variance", model.within_variance) * pt.exp(log_share)
        pm.Deterministic("unit_variance", unit_variance)
        working = pm.Deterministic("working_coefficients", _likelihood(model, root, unit_variance))

        relative = _times_transpose(root, root)
        free = [relative[a][b] for a, b in zip(*model.effects.entries, strict=True)]
        pm.Deterministic("dispersion", unit_variance * pt.stack([*free, 1.0]))
        if isinstance(model, LinearMixed):
            to_user = _data("effects_to_user", model.effects.to_user)
            covariance = unit_variance * to_user @ pt.stacklists(relative) @ to_user.T
            pm.Deterministic("effect_covariance", covariance, dims=("effect", "other_effect"))
        else:
            pm.Deterministic(model.parameter_names[0], unit_variance * relative[0][0])
        user = pt.dot(
            _data("to_user", model.design.to_user), working + _data("centre", model.centre)
        )
        pm.Deterministic("coefficients", user, dims="coefficient")
        _add_targets(model, root, unit_variance, working)
    return graph
