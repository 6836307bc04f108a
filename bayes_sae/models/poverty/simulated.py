"""Quantiles, the Gini coefficient and users' functions, by Monte Carlo.

Each area's population is simulated once. Under any parameters its transformed incomes have a level
(the mean of x'β, plus v), a total variance, and a share of that which the covariates leave
unexplained. So A and C are tabulated against the level, with their slopes in the other two from
the same random numbers, and every refit of a bootstrap or a posterior reads that table.
"""

import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, blocks
from bayes_sae.core.errors import InputError, name_areas
from bayes_sae.models.census.cells import Cells
from bayes_sae.models.poverty.indicators import Function, Indicator
from bayes_sae.models.poverty.prediction import Effects, Predictor, Scene
from bayes_sae.models.poverty.transforms import Transform
from bayes_sae.numerics.quadrature import hermite

#: A larger area is simulated at this size, and its variance scaled down; not so for a function.
MOST_UNITS = 2048
#: The steps in the log of the total variance, and in the log of the unexplained share.
_TOTAL_STEP, _SHARE_STEP = 0.3, -0.2
_FURTHEST = 1.0
_POINTS = 5
_MOVES = ((_TOTAL_STEP, 0.0), (-_TOTAL_STEP, 0.0), (0.0, _SHARE_STEP))


@dataclass(frozen=True)
class Populations:
    """How to complete an area's population from simulated transformed incomes."""

    cells: Cells
    totals: FloatArray  # (M,) each area's total weight
    indicator: Indicator
    transform: Transform
    bounds: tuple[float, float]

    def size(self, area: int, most: float) -> int:
        units = self.cells.units[area]
        return int(np.clip(round(units), units > 0, most))

    def statistic(
        self, area: int, values: FloatArray, known: FloatArray, known_weights: FloatArray
    ) -> FloatArray:
        """``values``, (R, n), increase along each row. ``known`` are linked units' incomes."""
        mass = self.totals[area] * self.cells.covered[area]
        return self.complete(mass, values, known, known_weights)

    def complete(
        self, mass: float, values: FloatArray, known: FloatArray, known_weights: FloatArray
    ) -> FloatArray:
        """The same for any population whose simulated units have this total weight."""
        each = mass / max(values.shape[1], 1)
        incomes, weights = self.transform.back(values), np.full(values.shape[1], each)
        if not len(known_weights):
            return self.indicator.of_sorted(incomes, weights)
        incomes = np.hstack([incomes, np.broadcast_to(known, (len(values), len(known_weights)))])
        return self.indicator.of(incomes, np.append(weights, known_weights))


def outline(scene: Scene) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each area's mean of x'β, and the logs of the total variance and of its unexplained share."""
    cells = scene.cells
    covered = np.where(cells.covered > 0, cells.covered, np.inf)
    level = cells.total(scene.predictor * cells.share) / covered
    explained = cells.total((scene.predictor - cells.at_cells(level)) ** 2 * cells.share) / covered
    total = explained + scene.variance
    return level, np.log(total), np.log(scene.variance / total)


@dataclass(frozen=True)
class Simulated(Predictor):
    """The table of one indicator, about the outline that each area has at a first fit."""

    outline: FloatArray  # (3, M)
    grid: FloatArray  # (G,) evenly spaced changes in the level
    #: Cubic pieces, (4, 5, G − 1, M): A, its slope and curvature in the total variance, its slope
    #: in the share, and the root of C.
    pieces: FloatArray
    noise_slopes: FloatArray  # (2, M) of log C
    bounds: tuple[float, float]
    simulations: int
    #: The variance of a simulated population's indicator over that of the real one's, (M,).
    coarseness: FloatArray

    def rule(self, effects: Effects) -> tuple[FloatArray, FloatArray]:
        """The table is nearly a polynomial in v, and has a Monte Carlo error of its own."""
        return hermite(_POINTS)

    def changes(self, scene: Scene) -> FloatArray:
        """How far the outline lies from the first fit's: (3, R, a)."""
        return np.array(outline(scene)) - self.outline[:, None, scene.areas]

    def given(self, scene: Scene, effects: FloatArray) -> tuple[FloatArray, FloatArray]:
        level, total, share = self.changes(scene)
        wanted, step = np.nan_to_num(level + effects), self.grid[1] - self.grid[0]
        inside = np.clip(wanted, self.grid[0], self.grid[-1])
        piece = np.minimum((inside - self.grid[0]) // step, len(self.grid) - 2).astype(np.intp)
        count, along = self.pieces.shape[3], inside - self.grid[piece]
        places = piece * count + np.arange(count)[scene.areas]
        cubic, square, linear, constant = self.pieces.reshape(4, 5, -1).take(places, axis=2)
        found = ((cubic * along + square) * along + linear) * along + constant
        slope = (3 * cubic[0] * along + 2 * square[0]) * along + linear[0]
        mean = found[0] + slope * (wanted - inside) + total * (found[1] + total * found[2])
        by_total, by_share = self.noise_slopes[:, scene.areas]
        noise = found[4] ** 2 * np.exp(by_total * total + by_share * share)
        return np.clip(mean + share * found[3], *self.bounds), noise

    def error(self, effects: Effects) -> FloatArray:
        """The Monte Carlo standard error of each area's predictor, under one set of parameters."""
        ((scene, _),), (points, weights) = self.scenes(effects, slice(None)), self.rule(effects)
        noise = weights @ self.given(scene, effects.at(points))[1][:, 0]
        return np.sqrt(noise * self.coarseness / self.simulations)

    def check_reach(self, effects: Effects, area_variance: float) -> None:
        """Refuse one set of parameters that the table does not cover."""
        ((scene, _),) = self.scenes(effects, slice(None))
        level, total, share = np.abs(self.changes(scene)).max(axis=(1, 2))
        if level + 3 * area_variance**0.5 > self.grid[-1] or max(total, share) > _FURTHEST:
            raise InputError(
                "This indicator is simulated near the fitted parameters, and these lie too far "
                "from them. Use parameters nearer the fit, or an indicator with a closed form."
            )


def _grid(effects: Effects, area_variance: float) -> FloatArray:
    """Changes in the level that reach seven deviations of v, or of what it could well be."""
    unit = float(np.sqrt(effects.unit_variance.max()))
    reach = max(
        7 * np.sqrt(area_variance + unit**2 / 25),
        (np.abs(effects.mean) + 5 * np.sqrt(effects.variance)).max(),
    )
    return np.linspace(-reach, reach, 1 + 2 * int(np.clip(np.ceil(reach / (0.4 * unit)), 4, 15)))


@dataclass(frozen=True)
class _Area:
    """One area's simulations."""

    populations: Populations
    area: int
    known: tuple[FloatArray, FloatArray]
    outline: FloatArray  # (3,)
    grid: FloatArray

    def run(self, size: int, count: int, rng: np.random.Generator) -> list[FloatArray]:
        """The indicator at each level, (G, draws): at the first fit, then after each move."""
        cells, found = self.populations.cells, [list[FloatArray]() for _ in range(1 + len(_MOVES))]
        for rows in blocks(count, size, 2**16):
            shape = (rows.stop - rows.start, size)
            picked = cells.pick(self.area, shape, rng) if size else np.zeros(shape, dtype=np.intp)
            parts = np.array([cells.predictor[picked] - self.outline[0], rng.normal(size=shape)])
            found[0].append(self._at_levels(parts, 0, 0))
            if (few := max(count // 4, 2) - rows.start) > 0:  # a slope needs fewer draws
                for moved, move in zip(found[1:], _MOVES, strict=True):
                    moved.append(self._at_levels(parts[:, :few], *move))
        return [np.hstack(item) for item in found]

    def _at_levels(self, parts: FloatArray, total: float, share: float) -> FloatArray:
        level, log_total, log_share = self.outline
        stretch, explained = 1.0, -np.expm1(log_share)
        if explained > 1e-9:
            stretch = -np.expm1(log_share + share) / explained
            log_share += share
        scales = np.sqrt([stretch * np.exp(total), np.exp(log_total + total + log_share)])
        values = np.sort(level + np.tensordot(scales, parts, 1), axis=1)
        statistic = self.populations.statistic
        return np.array([statistic(self.area, values + step, *self.known) for step in self.grid])


def _entries(base: FloatArray, moved: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
    """An area's table, (G, 5), and the slopes of log C, from what ``_Area.run`` gives."""
    runs = np.array([base[:, : moved[0].shape[1]], *moved])
    same, up, down, turned = runs.mean(axis=2)
    table = [
        base.mean(axis=1),
        (up - down) / (2 * _TOTAL_STEP),
        (up - 2 * same + down) / (2 * _TOTAL_STEP**2),
        (turned - same) / _SHARE_STEP,
        (base - base[:, :1]).std(axis=1, ddof=1),
    ]
    middle = slice(len(base) // 4, len(base) - len(base) // 4)
    variances = (runs - runs[..., :1])[:, middle].var(axis=2).sum(axis=1)
    if not variances.all():
        return np.column_stack(table), np.zeros(2)
    same, up, down, turned = np.log(variances)
    slopes = [(up - down) / (2 * _TOTAL_STEP), (turned - same) / _SHARE_STEP]
    return np.column_stack(table), np.array(slopes)


def tabulate(
    populations: Populations,
    labels: pd.Index,
    known: list[tuple[FloatArray, FloatArray]],
    effects: Effects,
    area_variance: float,
    simulations: int,
    seed: int,
) -> Simulated:
    """``effects`` are those of the first fit. Each area's random numbers follow from its label."""
    from scipy.interpolate import CubicSpline

    cells, indicator, grid = populations.cells, populations.indicator, _grid(effects, area_variance)
    scene = Scene(slice(None), cells, cells.predictor[None], effects.unit_variance)
    outlines = np.array(outline(scene))[:, 0]
    tables, slopes = np.empty((len(grid), len(labels), 5)), np.empty((2, len(labels)))
    coarseness = np.ones(len(labels))
    for area, label in enumerate(labels):
        size = populations.size(area, np.inf if isinstance(indicator, Function) else MOST_UNITS)
        rng = np.random.default_rng([seed, zlib.crc32(str(label).encode())])
        with np.errstate(all="ignore"):
            runs = _Area(populations, area, known[area], outlines[:, area], grid)
            base, *moved = runs.run(size, simulations, rng)
            tables[:, area], slopes[:, area] = _entries(base, moved)
        coarseness[area] = cells.units[area] / size if size else 1
    if (wrong := ~np.isfinite(tables).all(axis=(0, 2))).any():
        raise InputError(
            f"The indicator {indicator.name!r} is infinite or undefined in some simulated "
            f"populations of {name_areas(labels[wrong])}. Their incomes can be as low as "
            f"{populations.transform.floor:g}, and infinite under a negative Box-Cox power. Make "
            "the indicator handle those, or use another transform or shift."
        )
    tables[..., 4] /= np.sqrt(coarseness)
    pieces = np.ascontiguousarray(np.moveaxis(CubicSpline(grid, tables).c, 3, 1))
    return Simulated(
        cells, outlines, grid, pieces, slopes, populations.bounds, simulations, coarseness
    )
