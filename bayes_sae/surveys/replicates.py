"""Variances from replicate weights: v = Σ c·(replicate's estimate − centre)².

A small area's v is biased, up or down by the type of replicate, because a replicate changes the
area's total weight too. Let a replicate move the weight of cluster k by dₖ, where the area's weight
is W and the cluster's share of it ωₖ. For independent clusters of variance σ², v averages
σ²·Σ c·Σₖ(change in ωₖ)², while the variance that it stands for is σ²·Σ c·Σₖ(dₖ/W)². Their ratio is
the correction. It needs only the weights, and so holds for every type.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.surveys import direct
from bayes_sae.surveys.direct import Direct, Occupied, Records
from bayes_sae.surveys.stages import Stage, Stages, add_up

#: A replicate that leaves an area less than this share of its weight has dropped it.
_NO_WEIGHT = 1e-12


@dataclass(frozen=True)
class Replicates:
    """Replicate weights with their multipliers. No weights stands for the design's jackknife."""

    weights: FloatArray | None  # (R, n)
    multipliers: FloatArray  # (R,), or for the design's jackknife one for each stratum
    about_mean: bool  # centre on the replicates' mean, not on the full sample's estimate

    @classmethod
    def jackknife(cls, stage: Stage, *, about_mean: bool = False) -> Self:
        """Each PSU of the design dropped in turn."""
        return cls(None, (1 - stage.fractions) * (1 - 1 / stage.drawn), about_mean)

    def among(self, kept: BoolArray) -> Self:
        return self if self.weights is None else replace(self, weights=self.weights[:, kept])

    def estimate(self, stages: Stages, records: Records, *, total: bool = False) -> Direct:
        """As ``direct.estimate``. The weights must be those of the ``records``."""
        cells = Occupied.of(stages.first, records.areas)
        variance = self._variance(cells, records, total)
        correction = np.ones(records.count) if total else self._correction(cells, records)
        if self.weights is not None:
            variance[_moved_together(records, variance)] = np.nan
        found = direct.estimate(
            stages, records, total=total, variance=variance, correction=correction
        )
        most = np.inf if self.weights is None else len(self.weights) - 1
        return replace(
            found,
            degrees_of_freedom=np.minimum(found.degrees_of_freedom, most),
            adjusted_degrees=np.minimum(found.adjusted_degrees, most),
        )

    def _variance(self, cells: Occupied, records: Records, total: bool) -> FloatArray:
        """A replicate that gives an area no weight is left out of a mean, and is 0 in a total."""
        weight = records.total(records.weights)
        full = records.total(records.weights * records.values)
        if not total:  # About its own mean, so that nothing cancels.
            centred = records.values - (full / np.maximum(weight, 1e-300))[records.areas]
            records = Records(records.areas, records.count, records.weights, centred)
            full = np.zeros(records.count)
        sums = _Sums(weight, full, total)
        if self.weights is None:
            _drop_each_cluster(sums, cells, records, self.multipliers)
        else:
            areas = np.arange(records.count)
            for weights, multiplier in zip(self.weights, self.multipliers, strict=True):
                totals = records.total(weights * records.values)
                sums.add(areas, totals, records.total(weights), multiplier)
        return sums.variance(self.about_mean)

    def _correction(self, cells: Occupied, records: Records) -> FloatArray:
        """What removes the bias of a mean's variance; NaN where no replicate moves the shares."""
        groups, count = cells.groups, records.count
        areas, weight = groups.rows[groups.codes], records.total(records.weights)
        shares = cells.by_cluster(records.weights) / weight[areas]
        moves = _Moves(add_up(areas, shares**2, count))
        if self.weights is None:
            _move_each_cluster(moves, cells, shares, self.multipliers)
        else:
            every, scale = np.arange(count), 1 / weight[areas]
            for weights, multiplier in zip(self.weights, self.multipliers, strict=True):
                change = cells.by_cluster(weights) * scale - shares
                sums = (add_up(areas, part, count) for part in (change, change**2, change * shares))
                moves.add(every, multiplier, *sums)
        return moves.ratio()


def _moved_together(records: Records, variance: FloatArray) -> Any:
    """Areas whose values differ but whose replicates do not: one cluster that has no label."""
    means = records.total(records.values) / np.maximum(records.total(), 1)
    scatter = records.total((records.values - means[records.areas]) ** 2)
    return (scatter > (direct.ROUNDING * means) ** 2 * records.total()) & (
        variance < 1e-20 * scatter
    )


class _Moves:
    """Running sums of how far the replicates move the clusters' weights, and their shares."""

    def __init__(self, concentration: FloatArray) -> None:
        self._concentration = concentration  # Σω²
        self._weights, self._shares = np.zeros((2, len(concentration)))

    def add(
        self,
        areas: IntArray,
        multipliers: Any,
        net: FloatArray,
        squares: FloatArray,
        products: FloatArray,
    ) -> None:
        """Count replicates by their sums over an area's clusters of d/W, (d/W)² and ω·d/W."""
        moved = squares - 2 * net * products + net**2 * self._concentration[areas]
        moved /= np.where(np.abs(1 + net) > _NO_WEIGHT, 1 + net, np.inf) ** 2
        self._weights += add_up(areas, multipliers * squares, len(self._weights))
        self._shares += add_up(areas, multipliers * moved, len(self._weights))

    def ratio(self) -> FloatArray:
        informative = self._shares > 1e-10 * self._weights
        ratio = self._weights / np.where(informative, self._shares, np.nan)
        return np.where(self._weights > 0, ratio, 1)


def _move_each_cluster(
    moves: _Moves, cells: Occupied, shares: FloatArray, multipliers: FloatArray
) -> None:
    """The delete-one-PSU jackknife raises the rest of the stratum by 1/(n − 1) of its weight."""
    groups, own = cells.groups, cells.groups.codes
    drawn, scale = cells.stage.drawn[groups.columns], multipliers[groups.columns]
    rise, mass = 1 / np.maximum(drawn - 1, 1), groups.total(shares**2)
    net, squares, products = rise * groups.total(shares), rise**2 * mass, rise * mass
    moves.add(groups.rows, scale * (drawn - groups.total()), net, squares, products)
    moves.add(
        groups.rows[own],
        scale[own],
        net[own] - (1 + rise[own]) * shares,
        squares[own] + (1 - rise[own] ** 2) * shares**2,
        products[own] - (1 + rise[own]) * shares**2,
    )


class _Sums:
    """Running sums of the replicates' departures from the full-sample estimates."""

    def __init__(self, weight: FloatArray, full: FloatArray, total: bool) -> None:
        self.weight, self.full, self._total = weight, full, total
        self._sums = np.zeros((5, len(full)))

    def add(
        self, areas: Any, totals: FloatArray, weights: FloatArray, multipliers: Any, times: Any = 1
    ) -> None:
        """Count replicates that give these ``areas`` these totals and weights, ``times`` each."""
        present = self._total | (np.abs(weights) > _NO_WEIGHT * self.weight[areas])
        gaps = totals - self.full[areas] if self._total else totals / np.where(present, weights, 1)
        times = present * times
        scaled = times * multipliers
        parts = (times, times * gaps, scaled, scaled * gaps, scaled * gaps**2)
        self._sums += [add_up(areas, part, len(self.full)) for part in parts]

    def variance(self, about_mean: bool) -> FloatArray:
        count, gaps, scale, first, second = self._sums
        centre = gaps / np.maximum(count, 1) * about_mean
        return np.maximum(second - centre * (2 * first - centre * scale), 0)


def _drop_each_cluster(
    sums: _Sums, cells: Occupied, records: Records, multipliers: FloatArray
) -> None:
    """The delete-one-PSU jackknife. The PSUs of a stratum that miss an area all move it alike."""
    stage, groups, own = cells.stage, cells.groups, cells.groups.codes
    areas, drawn, scale = groups.rows, stage.drawn[groups.columns], multipliers[groups.columns]
    growth = drawn / np.maximum(drawn - 1, 1)
    missing, dropping = [], []
    for whole, values in ((sums.full, records.values), (sums.weight, 1)):
        parts = cells.by_cluster(records.weights * values)
        missing.append(whole[areas] + (growth - 1) * groups.total(parts))
        dropping.append(missing[-1][own] - growth[own] * parts)
    sums.add(areas[own], dropping[0], dropping[1], scale[own], (drawn > 1)[own])
    sums.add(areas, missing[0], missing[1], scale, drawn - groups.total())
    # The replicates of the other strata leave the area as it is.
    counts, count = stage.drawn * (stage.drawn > 1), records.count
    others = counts.sum() - cells.by_area(counts[groups.columns], count)
    their_scale = counts @ multipliers - cells.by_area(drawn * scale, count)
    sums.add(np.arange(count), sums.full, sums.weight, their_scale / np.maximum(others, 1), others)
