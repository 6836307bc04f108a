"""An indicator of several areas' pooled population, which is no mean of the areas' own.

A small group is simulated unit by unit. A large one is simulated twice at a smaller size n: with
evenly spread normal errors, which leave almost no noise, and with independent ones. Their
difference, times √(n/N), stands for the noise among its N real units.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, blocks
from bayes_sae.models.poverty.indicators import Function
from bayes_sae.models.poverty.prediction import Effects
from bayes_sae.models.poverty.simulated import Populations
from bayes_sae.models.poverty.simulation import Linked

#: The size at which a large group is simulated: this, or so many units an area if that is more.
_MOST_UNITS, _UNITS_AN_AREA = 4096, 16
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class _Group:
    populations: Populations
    cells: IntArray
    edges: FloatArray  # the cells' cumulative weight
    units: float  # equally weighted units that would vary as the group's do
    size: int
    known: tuple[FloatArray, FloatArray]

    @classmethod
    def of(cls, populations: Populations, members: BoolArray, linked: Linked) -> "_Group":
        census, totals = populations.cells, populations.cells.at_cells(populations.totals)
        cells = np.flatnonzero(np.repeat(members, census.lengths))
        edges = np.cumsum((census.share * totals)[cells])
        units = edges[-1] ** 2 / ((census.noise * totals**2)[cells].sum() or 1)
        most = max(_MOST_UNITS, _UNITS_AN_AREA * members.sum())
        whole = isinstance(populations.indicator, Function)  # which may depend on the size
        size = math.ceil(units - 1e-6) if whole or units < most else most
        incomes, weights = zip(*map(linked.of, np.flatnonzero(members).tolist()), strict=True)
        return cls(populations, cells, edges, units, size, (np.hstack(incomes), np.hstack(weights)))

    @cached_property
    def _even_errors(self) -> FloatArray:
        """Normal quantiles, in an order that spreads every run of them over the whole range."""
        ranks = np.argsort(np.argsort(np.arange(self.size) * _GOLDEN_RATIO % 1))
        scores = special.ndtri((ranks + 0.5) / self.size)
        return scores / scores.std()

    def draw(
        self, means: FloatArray, deviations: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """The indicator, (R,), given each census cell's normal law, (R, C)."""
        order, count = np.arange(self.size), len(means)
        places = (order + rng.random((count, 1))) * self.edges[-1] / max(self.size, 1)
        picked = self.cells[np.searchsorted(self.edges[:-1], places)]
        means, deviations = (np.take_along_axis(item, picked, 1) for item in (means, deviations))

        def statistic(errors: FloatArray) -> FloatArray:
            values = np.sort(means + deviations * errors)
            return self.populations.complete(self.edges[-1], values, *self.known)

        noisy = statistic(rng.standard_normal(means.shape))
        if self.size >= self.units - 1e-6:
            return noisy
        smooth = statistic(self._even_errors[order - rng.integers(self.size, size=(count, 1))])
        return smooth + (self.size / self.units) ** 0.5 * (noisy - smooth)


def draw_groups(
    populations: Populations,
    codes: IntArray,
    effects: Effects,
    linked: Linked,
    rng: np.random.Generator,
) -> FloatArray:
    """Each group's indicator, (R, G), given the effects in ``effects.mean``.

    ``codes``, (M,), are the areas' groups.
    """
    groups = [_Group.of(populations, codes == code, linked) for code in range(codes.max() + 1)]
    cells, found = populations.cells, np.empty((len(effects.mean), len(groups)))
    for rows in blocks(len(found), max(len(cells), *(group.size for group in groups))):
        some = effects.take(rows)
        means, scatter = cells.at(some.coefficients)
        means = means + cells.at_cells(some.mean)
        deviations = cells.at_cells(np.sqrt(some.unit_variance + scatter))
        deviations = np.broadcast_to(deviations, means.shape)
        found[rows] = np.column_stack([group.draw(means, deviations, rng) for group in groups])
    return found
