"""Normal scores: of incomes over the sample, and of covariates over the census."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.census.sample import UnitSample
from bayes_sae.models.census.summary import CensusColumns, amounts, read
from bayes_sae.models.poverty.indicators import Average
from bayes_sae.models.poverty.prediction import ClosedForm, Scene
from bayes_sae.models.poverty.transforms import Transform
from bayes_sae.models.unit_level.population import RowLabels
from bayes_sae.tables.labels import group_labels

#: A covariate's score is exact at up to this many of the sample's values, and linear between them.
_KNOTS = 256
#: The table of a unit's moments: evenly spaced means within ±_REACH, and deviations.
_STEP, _REACH, _PERIOD = 1 / 128, 8, 64
_DEVIATIONS = np.geomspace(0.02, 4, 128)


@dataclass(frozen=True, eq=False)
class NormalScores(Transform):
    """The k-th of n incomes has the score Φ⁻¹((k − ½)/n), and tied ones share their mean score.

    The way back is linear between the ranks, and flat beyond them. Both kinds of score are scaled
    to a variance of 1, so that the model's margin gives back the sample's incomes despite any ties.
    """

    incomes: FloatArray = field(kw_only=True)  # (n,) in order
    scores: FloatArray = field(kw_only=True)  # (n,) of the ranks
    shared: FloatArray = field(kw_only=True)  # (n,) of the incomes

    @classmethod
    def of(cls, responses: FloatArray, weights: FloatArray) -> "NormalScores":
        """With ``weights``, the ranks are those of the population that the sample stands for."""
        distinct, codes, counts = np.unique(responses, return_inverse=True, return_counts=True)
        ties = np.repeat(np.arange(len(distinct)), counts)
        shares = (np.bincount(codes, weights) / counts / weights.sum())[ties]
        scores = special.ndtri(np.cumsum(shares) - shares / 2)
        shared = (np.bincount(ties, scores) / counts)[ties]
        scores, shared = (item / (shares @ item**2) ** 0.5 for item in (scores, shared))
        return cls(incomes=distinct[ties], scores=scores, shared=shared)

    @property
    def floor(self) -> float:
        return float(self.incomes[0])

    def forward(self, incomes: Any) -> FloatArray:
        return np.interp(incomes, self.incomes, self.shared)

    def cut(self, line: float) -> FloatArray:
        above = int(np.searchsorted(self.incomes, line))
        pair = slice(above - 1, above + 1)
        return np.asarray(np.interp(line, self.incomes[pair], self.scores[pair]))

    def back(self, values: FloatArray) -> FloatArray:
        return np.interp(values, self.scores, self.incomes)

    def log_slope(self, incomes: FloatArray) -> FloatArray:
        """Over about √n ranks on each side, since the slope between neighbours is all noise."""
        ranks, reach = np.searchsorted(self.incomes, incomes), len(self.incomes) ** 0.5
        ends = np.searchsorted(self.incomes, incomes, side="right")
        low = np.maximum(ranks - reach, 0).astype(np.intp)
        high = np.minimum(ends + reach, len(self.incomes) - 1).astype(np.intp)
        return np.log(
            (self.shared[high] - self.shared[low]) / (self.incomes[high] - self.incomes[low])
        )

    def describe(self, name: str) -> str:
        return f"the normal scores of {name}"


@dataclass(frozen=True)
class Smoothed(ClosedForm):
    """An average of any bounded function of the score, from a table of its normal smoothings."""

    indicator: Average

    @cached_property
    def _table(self) -> FloatArray:
        """A unit's mean and variance, (2, deviations, means)."""
        grid = np.arange(-_PERIOD / 2, _PERIOD / 2, _STEP)
        values = self.indicator.each(self.transform.back(grid))
        middle = values[len(grid) // 2]
        waves = np.fft.rfft([values - middle, (values - middle) ** 2])[:, None]
        damping = np.exp(
            -2 * (np.pi * np.fft.rfftfreq(len(grid), _STEP) * _DEVIATIONS[:, None]) ** 2
        )
        first, second = np.fft.irfft(waves * damping)[..., np.abs(grid) <= _REACH]
        return np.array([first + middle, np.maximum(second - first**2, 0)])

    def _moments(
        self, scene: Scene, effects: FloatArray, variance: FloatArray, count: int
    ) -> list[FloatArray]:
        cells, (rows, columns) = scene.cells, self._table.shape[1:]
        across = (np.nan_to_num(scene.predictor + cells.at_cells(effects)) + _REACH) / _STEP
        down = np.interp(np.nan_to_num(variance) ** 0.5, _DEVIATIONS, np.arange(rows))
        across, down = (
            np.clip(across, 0, columns - 1.001),
            cells.at_cells(np.minimum(down, rows - 1.001)),
        )
        (right, column), (lower, row) = np.modf(across), np.modf(down)
        corner, found = (row * columns + column).astype(np.intp), []
        for table in self._table[:count].reshape(count, -1):
            top, bottom = (
                table[at] + right * (table[at + 1] - table[at]) for at in (corner, corner + columns)
            )
            found.append(top + lower * (bottom - top))
        return found


def _scored_columns(units: UnitSample) -> list[int]:
    """Columns of three or more values, unless a variable of theirs has other terms too.

    The formula has then given that variable a shape of its own, which scores would undo.
    """
    formula = units.formula
    uses = np.array(
        [
            [
                bool(re.search(rf"(?<![\w.]){re.escape(str(key))}(?![\w.(])", name))
                for key in formula.columns
            ]
            for name in formula.names
        ],
        dtype=bool,
    )
    shaped = (uses & (uses.sum(axis=0) > 1)).any(axis=1)
    return [j for j in np.flatnonzero(~shaped).tolist() if len(np.unique(formula.matrix[:, j])) > 2]


class _Ranks:
    """A census's weight below and at each of some values, in memory that does not grow."""

    def __init__(self, sample: FloatArray) -> None:
        self._knots = np.unique(sample)
        if len(self._knots) > _KNOTS:
            levels = special.ndtr(np.linspace(-3.5, 3.5, _KNOTS - 2))
            self._knots = np.unique(np.quantile(sample, [0, *levels, 1], method="nearest"))
        self._weights = np.zeros(2 * len(self._knots) + 1)  # below the first, at it, and so on
        self._least, self._most = self._knots[[0, -1]]

    def add(self, values: FloatArray, weights: FloatArray) -> None:
        below = np.searchsorted(self._knots, values)
        tied = self._knots[np.minimum(below, len(self._knots) - 1)] == values
        self._weights += np.bincount(2 * below + tied, weights, len(self._weights))
        self._least, self._most = min(self._least, values.min()), max(self._most, values.max())

    def table(self) -> tuple[FloatArray, FloatArray]:
        """Values, and the normal scores of their middle ranks."""
        total = self._weights.sum()
        middles = (np.cumsum(self._weights) - self._weights / 2)[1::2]
        # Weight beyond the sample's range reaches the score of its own outer tenth.
        first, last = self._weights[0] / 10, total - self._weights[-1] / 10
        shares = np.clip(np.array([first, *middles, last]) / (total or 1), 1e-5, 1 - 1e-5)
        values = np.array([self._least, *self._knots, self._most])
        kept = slice(int(values[0] == values[1]), len(values) - int(values[-1] == values[-2]))
        return values[kept], special.ndtri(shares[kept])


@dataclass(frozen=True)
class CovariateScores:
    """Replaces some of a formula's columns by their normal scores over the census."""

    tables: dict[int, tuple[FloatArray, FloatArray]]

    @classmethod
    def read(cls, census: Any, units: UnitSample, columns: CensusColumns) -> "CovariateScores":
        ranks = {j: _Ranks(units.formula.matrix[:, j]) for j in _scored_columns(units)}

        def add(piece: pd.DataFrame) -> None:
            names = RowLabels(*group_labels(piece, units.area))
            matrix = units.formula.evaluate(piece, names)
            weights = amounts(piece, columns.census_count, "census_count=", names)
            for j, column in ranks.items():
                column.add(matrix[:, j], weights)

        if ranks:
            read(census, units, columns, add)
        return cls({j: column.table() for j, column in ranks.items()})

    def __call__(self, matrix: FloatArray) -> FloatArray:
        scored = matrix.copy(order="K")
        for j, table in self.tables.items():
            scored[:, j] = np.interp(matrix[:, j], *table)
        return scored
