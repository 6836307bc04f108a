"""G, the covariance of a sum of fields: products with it and its derivatives, and draws from it."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayes_sae.core.arrays import FloatArray, IntArray, blocks
from bayes_sae.core.errors import InputError
from bayes_sae.effects import Independent, Term
from bayes_sae.models.mixed.dispersion import Dispersion
from bayes_sae.models.mixed.elimination import Elimination, Pattern, Precision, Setting
from bayes_sae.models.mixed.likelihoods import Likelihood
from bayes_sae.models.noise import Noise
from bayes_sae.numerics.banded import Factor

_BUDGET = 2**19
#: Beyond this work for one factor, variances are interpolated in the inverse tanh of the shape's
#: place in a range a little wider than its own. That is right to about 1e-5.
_INTERPOLATED, _KNOT_STEP, _BEYOND = 10**5, 0.1, 1.001
#: The step that differentiates a field's weights in its shape.
_STEP = 1e-6


def ranks_within(groups: IntArray) -> IntArray:
    """Each item's place among those of its group."""
    counts = np.bincount(groups)
    return np.argsort(np.argsort(groups, kind="stable")) - (counts.cumsum() - counts)[groups]


def area_places(areas: IntArray) -> IntArray:
    """Each area's targets in order, and then −1: (A, T)."""
    ranks = ranks_within(areas)
    places = np.full((areas.max() + 1, ranks.max() + 1), -1)
    places[areas, ranks] = np.arange(len(areas))
    return places


def _by_target(count: int) -> Term:
    field = Independent()
    field.levels, field.matrices = np.arange(count), [sparse.eye_array(count)]
    return field


class Covariance:
    """The fields of a model, and the order in which they are eliminated.

    Attributes:
        areas: (M,), each target's area.
        places: (A, T), each area's targets in order, and then −1.
        finite: (M,), what a finite population adds to the variance of each target.
        patterns: Each field's, by its number, in the order of elimination. The finite population's
            part is an independent field of variance 1, with the number −1.
    """

    def __init__(self, dispersion: Dispersion, areas: IntArray, likelihood: Likelihood) -> None:
        self.dispersion, self.areas, self.finite = dispersion, areas, likelihood.finite
        self.places, self.ranks = area_places(areas), ranks_within(areas)
        fields = dict(enumerate(dispersion.fields))
        #: The fields that link one area to another.
        self.crossing = [index for index, field in fields.items() if self._crosses(field)]

        def turn(index: int) -> tuple:
            field = fields[index]
            shared = len(np.unique(field.levels * len(self.places) + areas)) > field.size
            return (
                shared,
                -field.size,
                index in self.crossing,
                not field.intrinsic,
                field.band.width,
            )

        ordered = {index: fields[index] for index in sorted(fields, key=turn)}
        self._blocks = areas if likelihood.correlated else np.arange(len(areas))
        self.patterns = self.plan(
            {-1: _by_target(len(areas))} | ordered if self.finite.any() else ordered
        )
        self._knots: dict[int, dict[float, FloatArray]] = {}
        self._replaced: dict[tuple, dict[int, Pattern]] = {}
        #: Each target's block: the effects and errors of two blocks are independent.
        self.blocks = list(self.patterns.values())[-1].blocks
        #: The number of values that one row of an elimination holds.
        self.cost = sum(
            item.field.size * (item.band.width + 2) + len(areas) * item.width
            for item in self.patterns.values()
        )

    def _crosses(self, field: Term) -> bool:
        groups = csgraph.connected_components(field.band.pattern)[1][field.levels]
        return len(np.unique(groups * len(self.places) + self.areas)) > len(np.unique(groups))

    def plan(self, fields: dict[int, Term]) -> dict[int, Pattern]:
        linked, patterns = self._blocks, dict[int, Pattern]()
        for index, field in fields.items():
            pattern = Pattern(field, linked)
            if field.intrinsic and pattern.width > 1:
                earlier = [item.field for key, item in patterns.items() if key in self.crossing]
                raise InputError(f"{field!r} cannot be added to {earlier[0]!r}. Keep one of them.")
            linked, patterns[index] = pattern.blocks, pattern
        return patterns

    def replacing(self, index: int, kind: Callable[[Term], Term]) -> dict[int, Pattern]:
        """The patterns with ``kind`` of one field in its place. They are worked out once."""
        if (index, kind) not in self._replaced:
            fields = {key: pattern.field for key, pattern in self.patterns.items()}
            self._replaced[index, kind] = self.plan(fields | {index: kind(fields[index])})
        return self._replaced[index, kind]

    def with_finite(self, finite: FloatArray) -> Self:
        other = copy.copy(self)
        other.finite = finite
        return other

    def spans(self, count: int, columns: int = 1) -> Iterator[slice]:
        """Cut ``count`` rows into as many at a time as suit the cache."""
        return blocks(count, self.cost + columns * len(self.areas), _BUDGET)

    def settings(self, dispersion: FloatArray) -> dict[int, Setting]:
        """Each field at R dispersions. NaN counts as 0: a failed fit is marked elsewhere."""
        dispersion, found = np.nan_to_num(dispersion), {}
        for index, pattern in self.patterns.items():
            if index < 0:
                found[index] = Setting(pattern, np.ones((1, 1, 1)), np.zeros(1), self.finite**0.5)
            else:
                shapes, loadings = (
                    self.dispersion.shape_of(index, dispersion),
                    pattern.field.loadings,
                )
                found[index] = Setting(pattern, dispersion[:, index, None, None], shapes, loadings)
        return found

    def given(self, dispersion: FloatArray, precision: Precision) -> Elimination:
        return Elimination(list(self.settings(dispersion).values()), precision)

    def at(self, dispersion: FloatArray) -> "Marginal":
        return Marginal(self, dispersion)

    def each(self, dispersion: FloatArray, columns: int = 1) -> Iterator[tuple[slice, "Marginal"]]:
        """G for all rows, a span at a time. Rows that are all alike share one."""
        if (dispersion == dispersion[:1]).all():
            yield slice(None), self.at(dispersion[:1])
        else:
            for rows in self.spans(len(dispersion), columns):
                yield rows, self.at(dispersion[rows])

    def variances(self, dispersion: FloatArray) -> FloatArray:
        """G's diagonal: (R or 1, M)."""
        total = self.finite[None]
        for index, field in enumerate(self.dispersion.fields):
            shapes = np.nan_to_num(self.dispersion.shape_of(index, dispersion))
            shapes = shapes[:1] if (shapes == shapes[0]).all() else shapes
            if len(shapes) > 1 and field.size * field.band.width**2 > _INTERPOLATED:
                own = self._interpolated(index, shapes)[:, field.levels]
            else:
                spans = (shapes[rows] for rows in self.spans(len(shapes)))
                own = np.vstack([field.prior(part).inverse_diagonal() for part in spans])[
                    :, field.levels
                ]
            loadings = 1 if field.loadings is None else field.loadings
            total = total + np.nan_to_num(dispersion[:, index, None]) * own * loadings**2
        return total

    def _interpolated(self, index: int, shapes: FloatArray) -> FloatArray:
        """A large field's variances at many shapes, by cubics through a few that are kept."""
        field, shape = self.dispersion.fields[index], self.dispersion.shapes[index][1]
        positions = (2 * shapes - shape.low - shape.high) / (shape.high - shape.low)
        steps, last = (
            np.arctanh(positions / _BEYOND) / _KNOT_STEP,
            int(np.arctanh(1 / _BEYOND) / _KNOT_STEP),
        )
        firsts, logs = (
            np.clip(np.floor(steps) - 1, -last, last - 3),
            np.empty((len(shapes), field.size)),
        )
        for first in np.unique(firsts):
            for knot in {first + k for k in range(4)} - self._knots.setdefault(index, {}).keys():
                at = shape.between(_BEYOND * np.tanh(np.array([knot * _KNOT_STEP])))
                self._knots[index][knot] = np.log(field.prior(at).inverse_diagonal()[0])
            cubic = np.linalg.solve(
                np.vander(range(4)), [self._knots[index][first + k] for k in range(4)]
            )
            logs[firsts == first] = np.vander(steps[firsts == first] - first, 4) @ cubic
        return np.exp(logs)

    def by_area(self, values: FloatArray) -> FloatArray:
        """(R, M, ...) as (R, A, T, ...), with 0 in the padding."""
        return np.concatenate([values, np.zeros_like(values[:, :1])], axis=1)[:, self.places]

    def by_target(self, values: FloatArray) -> FloatArray:
        """The inverse of ``by_area``."""
        return values[:, self.areas, self.ranks]


class FieldMarginal:
    """One field's H = ZQ⁻¹Z′, at R values of its shape."""

    def __init__(self, setting: Setting, shapes: FloatArray | None = None) -> None:
        self.setting, self.pattern, self.field = setting, setting.pattern, setting.pattern.field
        self.shapes = setting.shapes if shapes is None else shapes

    @cached_property
    def factor(self) -> Factor:
        return self.field.prior(self.shapes)

    def decline(self, effects: FloatArray) -> FloatArray:
        """−Q⁻¹·(∂Q/∂shape) times vectors over the levels."""
        up, down = (self.field.weight_table(self.shapes + step) for step in (_STEP, -_STEP))
        return self.factor.solve(self.field.band.product((down - up) / (2 * _STEP))(effects))

    def times(self, vectors: FloatArray, *, slope: bool = False) -> FloatArray:
        """Hx, or its derivative in the shape."""
        solved = self.factor.solve(self.pattern.gather(self.setting.load(vectors)))
        return self.setting.load(self.pattern.spread(self.decline(solved) if slope else solved))

    def among(self, targets: IntArray) -> FloatArray:
        """H among each row of ``targets``, (B, T), of which −1 is padding: (R, B, T, T)."""
        field, present = self.field, targets >= 0
        levels = field.levels[np.where(present, targets, targets[:, :1])]
        loadings = present * (1.0 if (given := self.setting.loadings) is None else given[targets])
        rows, columns = levels[:, :, None], levels[:, None, :]
        if (rows == columns).all():
            found = self.factor.inverse_diagonal()[:, levels[:, :1, None]]
        else:  # one solve serves a level of each of Q's components
            groups = csgraph.connected_components(field.band.pattern)[1]
            ranks = ranks_within(groups)
            solved = self.factor.solve(np.eye(ranks.max() + 1)[None, ranks])
            found = solved[:, rows, ranks[columns]] * (groups[rows] == groups[columns])
        return found * (loadings[:, :, None] * loadings[:, None])


class Marginal:
    """G at R dispersions. Vectors have shape (R or 1, M, columns)."""

    def __init__(self, covariance: Covariance, dispersion: FloatArray) -> None:
        self._covariance = covariance
        settings = covariance.settings(dispersion)
        self.fields = {index: FieldMarginal(setting) for index, setting in settings.items()}

    def times(self, vectors: FloatArray) -> FloatArray:
        parts = (field.setting.variance * field.times(vectors) for field in self.fields.values())
        return sum(parts, np.zeros(()))

    @cached_property
    def owners(self) -> list[int]:
        """The field that each parameter belongs to."""
        dispersion = self._covariance.dispersion
        return [*range(len(dispersion.fields)), *dispersion.shapes]

    def slope(self, place: int, vectors: FloatArray) -> FloatArray:
        """G's derivative in one parameter, times vectors."""
        field = self.fields[self.owners[place]]
        if self.owners[place] == place:
            return field.times(vectors)
        return field.setting.variance * field.times(vectors, slope=True)

    def slopes(self, vectors: FloatArray) -> list[FloatArray]:
        return list(np.broadcast_arrays(*(self.slope(d, vectors) for d in range(len(self.owners)))))

    def within_areas(self) -> tuple[FloatArray, list[FloatArray]]:
        """G's block for each area, (R, A, T, T), and its derivative in each parameter."""
        places, fields = self._covariance.places, self.fields
        own = {index: field.among(places) for index, field in fields.items()}
        variances = {index: field.setting.variance[..., None] for index, field in fields.items()}
        slopes = [own[index] for index in range(len(self._covariance.dispersion.fields))]
        for index in self._covariance.dispersion.shapes:
            setting = fields[index].setting
            up, down = (FieldMarginal(setting, setting.shapes + step) for step in (_STEP, -_STEP))
            slopes.append(variances[index] * (up.among(places) - down.among(places)) / (2 * _STEP))
        return sum((variances[index] * own[index] for index in own), np.zeros(())), slopes

    def draw(self, rows: int, noise: Noise, rng: np.random.Generator) -> FloatArray:
        """The effects, from innovations with the distribution ``noise``: (rows, M)."""
        total = np.zeros(())
        for field in self.fields.values():
            effects = field.field.draw(field.shapes, noise.draw(rng, (rows, field.field.size, 1)))
            total = total + field.setting.variance**0.5 * field.setting.load(
                field.pattern.spread(effects)
            )
        return total[:, :, 0]
