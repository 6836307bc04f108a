"""Sums over each area's units, and the reverse."""

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray, blocks

_LONG_RUN = 8


class Grouping:
    """Which of ``count`` areas each unit belongs to, in any order.

    Most files list an area's units together. Such runs are summed first, which is several times
    as fast as adding each unit to its area's bin.
    """

    def __init__(self, codes: IntArray, count: int) -> None:
        self.units, self.count = len(codes), count
        starts = np.append(0, np.flatnonzero(codes[1:] != codes[:-1]) + 1)
        self._starts = starts if len(starts) * _LONG_RUN <= len(codes) else None
        self._codes = codes if self._starts is None else codes[starts]
        self._lengths = None if self._starts is None else np.diff(starts, append=len(codes))
        self.sizes = np.bincount(self._codes, self._lengths, minlength=count).astype(float)

    def total(self, values: FloatArray, weights: FloatArray | None = None) -> FloatArray:
        """Sums by area of ``values``, (..., n), times ``weights``, (n,): (..., m)."""
        rows = values.reshape(-1, self.units)
        sums = np.empty((len(rows), self.count))
        for part in blocks(len(rows), self.units):
            block = rows[part] if weights is None else rows[part] * weights
            if self._starts is not None:
                block = np.add.reduceat(block, self._starts, axis=1)
            bins = self._codes
            if len(block) > 1:
                bins = (bins + self.count * np.arange(len(block))[:, None]).ravel()
            found = np.bincount(bins, block.ravel(), minlength=len(block) * self.count)
            sums[part] = found.reshape(-1, self.count)
        return sums.reshape(*values.shape[:-1], self.count)

    def at_units(self, values: np.ndarray) -> np.ndarray:
        """A new array that gives each unit its area's value: (..., m) to (..., n)."""
        values = np.take(values, self._codes, axis=-1)
        return values if self._lengths is None else np.repeat(values, self._lengths, axis=-1)
