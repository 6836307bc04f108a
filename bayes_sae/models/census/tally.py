"""Running sums over a census, in memory that depends on its areas and not on its people.

A model needs averages of smooth functions of x'β, at coefficients near a first fit: the *anchor*.
Equal rows are merged while they are few. Past that, rows are binned by x'β at the anchor, keeping
three moments in each bin. At the end each area's bins give way to a Gauss rule in x'β, whose nodes
carry the mean covariates there. That is exact to about 1e-8 at the anchor. Away from it, the spread
of x'β about each node is taken to be normal and the same throughout an area, which errs by a small
part of the square of the change in x'β.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError
from bayes_sae.models.census.cells import Cells
from bayes_sae.numerics.quadrature import gauss_rules

#: Distinct rows are told apart up to this many.
DISTINCT_ROWS = 2**17
#: Lengths in units of the scale on which the model's functions vary: a bin, and one rule's span.
_BIN, _SPAN = 1 / 16, 5.0
_MOST_NODES = 12
_HALF_RANGE = 2**31
#: The columns of the sums: weight times powers 0 to 3 of the place in the bin, then these.
_SQUARES, _ROWS = 4, slice(5, None)


@dataclass(frozen=True)
class _Sums:
    keys: IntArray  # area and bin
    marks: FloatArray | None  # tells distinct rows apart
    values: FloatArray  # (columns, n)

    def merged(self) -> "_Sums":
        order = np.argsort(self.keys) if self.marks is None else np.lexsort((self.marks, self.keys))
        keys = self.keys[order]
        new = np.diff(keys, prepend=-1) != 0
        if self.marks is not None:
            new[1:] |= np.diff(self.marks[order]) > 1e-11
        starts = np.flatnonzero(new)
        marks = None if self.marks is None else self.marks[order[starts]]
        values = np.array([np.add.reduceat(column[order], starts) for column in self.values])
        return _Sums(keys[starts], marks, values)


class Tally:
    """Sums of rows whose entries are about 1 in size, for functions that vary on ``scale``."""

    def __init__(self, anchor: FloatArray, scale: float, tolerance: float = 1e-8) -> None:
        self._tolerance = tolerance
        self._anchor, self._scale, width = anchor, scale, len(anchor)
        self._probe = np.random.default_rng(0).standard_normal(width)
        self._parts: list[_Sums] = []
        self._distinct = True
        self._grams = np.zeros((0, width, width))

    def add(self, areas: IntArray, rows: FloatArray, count: FloatArray, weight: FloatArray) -> None:
        """Each row stands for ``count`` units of that ``weight`` each."""
        mass = count * weight
        if not (kept := mass > 0).all():
            areas, rows, mass, weight = areas[kept], rows[kept], mass[kept], weight[kept]
        if not len(mass):
            return
        place = rows @ self._anchor / self._scale
        bins = np.rint(place / _BIN)
        if np.abs(bins).max() >= _HALF_RANGE:
            raise InputError(
                "Some covariates lie absurdly far from the sample's. Check their units, and look "
                "for a number that stands for a missing value."
            )
        place -= bins * _BIN
        values = np.empty((_ROWS.start + rows.shape[1], len(mass)))
        values[0], values[_SQUARES], values[_ROWS] = mass, mass * weight, rows.T * mass
        for power in (1, 2, 3):
            values[power] = values[power - 1] * place
        keys = (2 * areas + 1) * _HALF_RANGE + bins.astype(np.intp)
        marks = rows @ self._probe if self._distinct else None
        self._parts.append(_Sums(keys, marks, values).merged())
        self._add_grams(areas, rows * np.sqrt(mass)[:, None])
        if sum(len(part.keys) for part in self._parts) >= 2 * len(self._parts[0].keys):
            self._merge()

    def _add_grams(self, areas: IntArray, rows: FloatArray) -> None:
        self._make_room(areas.max() + 1)
        order = np.argsort(areas, kind="stable")
        present, starts = np.unique(areas[order], return_index=True)
        for area, block in zip(present, np.split(rows[order], starts[1:]), strict=True):
            self._grams[area] += block.T @ block

    def _make_room(self, areas: int) -> None:
        if areas > len(self._grams):
            self._grams = np.pad(self._grams, [(0, areas - len(self._grams)), (0, 0), (0, 0)])

    def _merge(self) -> None:
        keys = np.concatenate([part.keys for part in self._parts])
        values = np.hstack([part.values for part in self._parts])
        marks = [part.marks for part in self._parts if part.marks is not None]
        sums = _Sums(keys, np.concatenate(marks) if self._distinct else None, values).merged()
        if self._distinct and len(sums.keys) > DISTINCT_ROWS:
            self._distinct, sums = False, _Sums(sums.keys, None, sums.values).merged()
        self._parts = [sums]

    def cells(self, totals: FloatArray, exact_rows: int) -> Cells:
        """The cells of areas of these total weights. Up to ``exact_rows`` rows stay as they are."""
        if not self._parts:
            raise InputError("No unit of the census is left to predict.")
        self._merge()
        self._make_room(len(totals))
        (sums,) = self._parts
        areas, bins = np.divmod(sums.keys, 2 * _HALF_RANGE)
        mass, (first, second, third) = sums.values[0], sums.values[1:4] / sums.values[0]
        points = (bins - _HALF_RANGE) * _BIN + first
        carried = (sums.values[_SQUARES:] / mass).T
        exact = self._distinct and len(mass) <= exact_rows
        if not exact:
            variance = second - first**2
            owners, steps, shares = _pairs(variance, third - 3 * first * variance - first**3)
            areas, points = areas[owners], points[owners] + steps
            starts = _runs(areas, points)
            rules = gauss_rules(
                points, mass[owners] * shares, starts, carried[owners], _MOST_NODES, self._tolerance
            )
            areas, points = areas[starts][rules.groups], rules.points
            mass, carried = rules.weights, rules.carried
        # An area with no units left gets one cell of no weight.
        empty = np.setdiff1d(np.arange(len(totals)), areas)
        places = np.searchsorted(areas, empty)
        areas, mass = np.insert(areas, places, empty), np.insert(mass, places, 0)
        points = np.insert(points, places, points.mean())
        carried = np.insert(carried, places, 0, axis=0)
        starts = np.searchsorted(areas, np.arange(len(totals) + 1))
        rows, share = np.ascontiguousarray(carried[:, 1:]), mass / totals[areas]
        noise = share * np.maximum(carried[:, 0], 0) / totals[areas]
        scatter = None if exact else self._scatter(rows, mass, starts)
        return Cells(starts, points * self._scale, rows, share, noise, self._anchor, scatter)

    def _scatter(self, rows: FloatArray, mass: FloatArray, starts: IntArray) -> FloatArray:
        parts = np.split(rows * np.sqrt(mass)[:, None], starts[1:-1])
        scatter = self._grams - np.array([part.T @ part for part in parts])
        held = np.add.reduceat(mass, starts[:-1])
        return scatter / np.where(held > 0, held, np.inf)[:, None, None]

    @property
    def grams(self) -> FloatArray:
        """Each area's weighted sum of its rows' outer products."""
        return self._grams


def two_points(variance: FloatArray, third: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The two steps from a mean, (..., 2), and their shares, that have these central moments."""
    lean = third / (2 * variance)
    reach = np.sqrt(lean**2 + variance)
    steps = np.stack([lean - reach, lean + reach], axis=-1)
    return steps, np.abs(steps[..., ::-1]) / (2 * reach[..., None])


def _pairs(variance: FloatArray, third: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
    """Split each bin that has a width in two: each point's bin, step and share."""
    wide = variance > 1e-12
    owners = np.repeat(np.arange(len(wide)), 1 + wide)
    steps, shares = np.zeros(len(owners)), np.ones(len(owners))
    steps[wide[owners]], shares[wide[owners]] = map(
        np.ravel, two_points(variance[wide], third[wide])
    )
    return owners, steps, shares


def _runs(areas: IntArray, points: FloatArray) -> IntArray:
    """Cut each area's range into equal spans short enough for one rule: where each begins."""
    starts = np.flatnonzero(np.diff(areas, prepend=-1))
    lengths = np.diff(starts, append=len(areas))
    low = np.minimum.reduceat(points, starts)
    width = np.maximum.reduceat(points, starts) - low + _BIN
    step = width / np.ceil(width / _SPAN)
    spans = (points - np.repeat(low, lengths)) // np.repeat(step, lengths)
    return np.union1d(starts, np.flatnonzero(np.diff(spans, prepend=-1)))
