"""Derivatives in the dispersion from a few factorisations, with no solve for each area.

Let subscripts be derivatives, and let ∇² be a second derivative with G taken as linear. Then

    ∇²log|V| = −tr(V⁻¹G_d·V⁻¹G_e)        ∇²g1 = −2·KG_d·V⁻¹·G_e·K′        ∂g1 = KG_d·K′

and the same holds with P for V⁻¹ if log|X′V⁻¹X| and g2 are added. All are found by central
differences. G is linear in the variances. For a shape ρ, the middle point of the difference is not
G(ρ) but the mean of G(ρ + h) and G(ρ − h), which takes G's own curvature out, and so measures it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from bayes_sae.core.arrays import FloatArray
from bayes_sae.effects import Layout, Term
from bayes_sae.models.mixed.covariance import Marginal
from bayes_sae.models.mixed.elimination import Elimination, Precision, Stage
from bayes_sae.models.mixed.engine import Engine
from bayes_sae.models.mixed.laplace import Regression

#: A step changes V by at most about this share. Truncation and rounding then cost under 1e-6.
_RELATIVE_STEP = 4e-4
_LONGEST_SHAPE_STEP, _LONGER, _POWERS = 0.01, 8, 3


class Averaged(Term):
    """The mean of a field's covariances at two shapes, (R, 2), which is sparse as a pair of fields.

    With u and v independent, at the two shapes, the even levels are (u + v)/√2, which the targets
    take. The odd ones are (u − v)/√2, whose covariance with those is half the difference.
    """

    def __init__(self, field: Term) -> None:
        self._field, self.levels, self.loadings = field, 2 * field.levels, field.loadings
        pairs = (np.eye(2), 1 - np.eye(2))
        self.matrices = [
            sparse.kron(item, pair, "csr") for pair in pairs for item in field.matrices
        ]

    def lay_out(self, layout: Layout) -> None:
        """Its field has been laid out."""

    def weights(self, shape: Any) -> Sequence[Any]:
        up, down = (self._field.weight_table(item).T for item in shape.T)
        return [*(up + down) / 2, *(up - down) / 2]

    def log_determinant(self, shapes: FloatArray) -> FloatArray:
        return self._field.log_determinant(shapes.ravel()).reshape(-1, 2).sum(axis=1)


@dataclass(frozen=True)
class Derivatives:
    """Those of n quantities, each (R, n, ...)."""

    gradient: FloatArray  # (k,)
    linear: FloatArray  # (k, k): ∇²
    curvature: FloatArray  # (k,): what G's second derivative in each shape adds to the true one

    def take(self, quantities: slice) -> "Derivatives":
        return Derivatives(*(item[:, quantities] for item in vars(self).values()))


def _radius(apply: Callable[[FloatArray], FloatArray], size: int) -> FloatArray:
    """Roughly the largest eigenvalue of each of R matrices, by a few powers."""
    vector = 0.5 + np.sin(np.arange(size) ** 2)[None, :, None]
    for _ in range(_POWERS + 1):
        length = np.maximum(np.linalg.norm(vector, axis=1, keepdims=True), 1e-300)
        vector = apply(vector / length)
    return np.maximum(np.linalg.norm(vector, axis=(1, 2)), 1e-300)


class Differences:
    """Central differences about R dispersions, for working data of this precision.

    Attributes:
        determinants: The derivatives of log|V| and of log|X′V⁻¹X|.
        leading, naive: Those of each target's g1, and of its g1 + g2.
    """

    def __init__(self, engine: Engine, dispersion: FloatArray, precision: Precision) -> None:
        self._engine, self._dispersion, self._precision = engine, dispersion, precision
        self._centre = engine.covariance.given(dispersion, precision)
        self._marginal: Marginal = engine.covariance.at(dispersion)
        self._steps = self._choose_steps()
        self._averaged_stages: dict[int, tuple[Stage, FloatArray]] = {}
        self._split(self._differentiate())

    def _split(self, found: Derivatives) -> None:
        count = len(self._engine.basis)
        self.determinants = found.take(slice(2))
        self.leading, self.naive = (
            found.take(slice(2, 2 + count)),
            found.take(slice(2 + count, None)),
        )

    def refine(self) -> None:
        """Gain some digits by Richardson's extrapolation from two longer steps."""
        steps, stages, passes = self._steps, dict(self._averaged_stages), []
        for multiple in (_LONGER, 2 * _LONGER):
            self._steps = multiple * steps
            passes.append(vars(self._differentiate()).values())
        self._steps, self._averaged_stages = steps, stages
        self._split(Derivatives(*((4 * near - far) / 3 for near, far in zip(*passes, strict=True))))

    def _relative(self, index: int, vectors: FloatArray) -> FloatArray:
        return self._centre.solve(self._marginal.slope(index, vectors))

    def _choose_steps(self) -> FloatArray:
        steps, size = np.empty_like(self._dispersion), len(self._engine.basis)
        for index in range(len(self._engine.covariance.dispersion.fields)):
            steps[:, index] = _RELATIVE_STEP / _radius(partial(self._relative, index), size)
        for index, (place, _) in self._engine.covariance.dispersion.shapes.items():
            # A faint field needs a longer step to rise above rounding.
            strength = np.sqrt(self._dispersion[:, index] * _RELATIVE_STEP / steps[:, index])
            relative = _RELATIVE_STEP / np.maximum(strength, _RELATIVE_STEP / _LONGEST_SHAPE_STEP)
            field = self._marginal.fields[index]
            steps[:, place] = relative / np.maximum(_radius(field.decline, field.field.size), 1e-3)
        return steps

    def _quantities(self, elimination: Elimination) -> FloatArray:
        found = Regression(elimination, self._engine.basis, self._engine.basis[None, :, :0])
        logs = elimination.log_determinant
        parts = (logs, np.linalg.slogdet(found.information).logabsdet)
        return np.column_stack([*parts, elimination.variances, elimination.variances + found.g2])

    def _moved(self, places: Sequence[int], sign: int) -> FloatArray:
        moved = self._dispersion.copy()
        moved[:, places] += sign * self._steps[:, places]
        return self._quantities(self._engine.covariance.given(moved, self._precision))

    def _averaged(self, index: int, place: int) -> FloatArray:
        """The quantities with one field's covariance averaged over a step either way."""
        covariance, step = self._engine.covariance, self._steps[:, place, None]
        settings, patterns = (
            covariance.settings(self._dispersion),
            covariance.replacing(index, Averaged),
        )
        shapes = self._dispersion[:, place, None] + step * [1, -1]
        settings[index] = replace(settings[index], shapes=shapes)
        stages = [replace(setting, pattern=patterns[key]) for key, setting in settings.items()]
        elimination = Elimination(stages, self._precision)
        stage = elimination.stages[list(settings).index(index)]
        self._averaged_stages[place] = (stage, step)
        return self._quantities(elimination)

    def _differentiate(self) -> Derivatives:
        centre, steps, width = (
            self._quantities(self._centre),
            self._steps[:, None],
            self._steps.shape[1],
        )
        up, down = (
            np.dstack([self._moved([d], sign) - centre for d in range(width)]) for sign in (1, -1)
        )
        gradient, curvature = (up - down) / (2 * steps), np.zeros_like(up)
        second = (up + down)[..., None] * np.eye(width)
        for d, e in combinations(range(width), 2):
            both = sum(self._moved([d, e], sign) - centre for sign in (1, -1))
            second[..., d, e] = second[..., e, d] = (
                both - second[..., d, d] - second[..., e, e]
            ) / 2
        second /= steps[..., None] * steps[..., None, :]
        for index, (place, _) in self._engine.covariance.dispersion.shapes.items():
            curvature[..., place] = (
                2 * (self._averaged(index, place) - centre) / steps[..., place] ** 2
            )
            second[..., place, place] -= curvature[..., place]
            variance = self._dispersion[:, index, None]
            second[..., index, place] -= gradient[..., place] / np.where(
                variance > 0, variance, np.inf
            )
            second[..., place, index] = second[..., index, place]
        return Derivatives(gradient, second, curvature)

    def own(self) -> FloatArray:
        """The diagonal of each KG_d: the covariance of a target's own residual with the derivative
        of its prediction, (R, M, k)."""
        order, stages, columns = list(self._engine.covariance.patterns), self._centre.stages, []
        for place, index in enumerate(self._marginal.owners):
            turn = order.index(index)
            if place == index:
                total = stages[turn].with_levels(0)
            else:
                stage, step = self._averaged_stages[place]
                total = stage.setting.variance[:, 0] * stage.with_levels(1) / step
            for later in stages[turn + 1 :]:
                moved = self._marginal.slope(place, self._precision(later.reach))
                total = total - later.setting.variance[:, 0] * later.diagonal(later.reach, moved)
            columns.append(total)
        return np.dstack(columns)
