"""Direct estimates by area and their linearised variances, at a cost linear in the records.

With w the weights, a record's share z of the error is w(y − ŷ)/Σw for a mean and w·y for a total,
and 0 outside the area. A group in which n clusters were drawn, a fraction f of them, adds
(1 − f)·n/(n − 1)·Σ(z − z̄)² over the clusters' sums.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.surveys.stages import Cells, Stage, Stages, add_up

#: A standard error below this share of its estimate is rounding error.
ROUNDING = 1e-13


@dataclass(frozen=True)
class Records:
    """The records that belong to an area and have a response and a weight above 0."""

    areas: IntArray  # (n,) positions among ``count`` areas
    count: int
    weights: FloatArray
    values: FloatArray

    def total(self, values: FloatArray | None = None) -> FloatArray:
        return add_up(self.areas, values, self.count)


@dataclass(frozen=True)
class Direct:
    """Direct estimates. Every array is (M,), or (R, M) for a batch of samples."""

    n: FloatArray  # records
    weight: FloatArray  # their total weight
    estimate: FloatArray  # NaN with no record
    variance: FloatArray  # NaN where the sample cannot estimate it
    effective_size: FloatArray  # 1/Σω², with ω a PSU's share of the area's weight
    degrees_of_freedom: FloatArray  # PSUs less strata that hold a record of the area
    #: What to hand to a model: the variance without the bias that comes from centring a few PSUs
    #: on their own mean, and its degrees of freedom as a χ² variable, 0 where it is missing.
    adjusted_variance: FloatArray
    adjusted_degrees: FloatArray

    def reshape(self, *shape: int) -> Self:
        names = (field.name for field in fields(self))
        return replace(self, **{name: getattr(self, name).reshape(shape) for name in names})

    @property
    def pooled(self) -> FloatArray:
        """The mean over all areas' records, with a last axis of 1."""
        totals = np.nansum(self.weight * self.estimate, axis=-1, keepdims=True)
        return totals / _positive(self.weight.sum(axis=-1, keepdims=True))


def _positive(values: FloatArray) -> FloatArray:
    return np.where(values > 0, values, np.nan)


@dataclass(frozen=True)
class Occupied:
    """The (area, cluster) and (area, group) cells of one stage that hold a record."""

    stage: Stage
    clusters: Cells | None  # of the records; None if each record is a cluster
    groups: Cells  # of those cells

    @classmethod
    def of(cls, stage: Stage, areas: IntArray) -> Self:
        if stage.clusters is None:
            return cls(stage, None, Cells.of(areas, stage.groups))
        clusters = Cells.of(areas, stage.clusters)
        return cls(stage, clusters, Cells.of(clusters.rows, stage.groups[clusters.columns]))

    def by_cluster(self, values: FloatArray) -> FloatArray:
        return values if self.clusters is None else self.clusters.total(values)

    def by_area(self, values: FloatArray | BoolArray | None, count: int) -> FloatArray:
        """Sum values of the (area, group) cells."""
        return add_up(self.groups.rows, values, count)

    def scatter(self, shares: FloatArray, lonely_psu: str, count: int) -> FloatArray:
        """What each (area, group) cell adds to the variance. An empty cluster counts as 0.

        Under ``"adjust"`` a lone cluster is measured from the mean of all clusters in the area's
        groups.
        """
        groups, sums = self.groups, self.by_cluster(shares)
        drawn, fractions = self.stage.drawn[groups.columns], self.stage.fractions[groups.columns]
        centre = groups.total(sums) / drawn
        squares = groups.total((sums - centre[groups.codes]) ** 2)
        squares += (drawn - groups.total()) * centre**2
        alone = np.zeros(1)
        if lonely_psu == "adjust":
            overall = self.by_area(centre * drawn, count) / _positive(self.by_area(drawn, count))
            alone = (centre - overall[groups.rows]) ** 2
        return (1 - fractions) * np.where(
            drawn > 1, squares * drawn / np.maximum(drawn - 1, 1), alone
        )

    def informative_share(self, count: int) -> FloatArray:
        """The share of each area's groups that are not lonely."""
        informative = self.by_area(~self.stage.lonely[self.groups.columns], count)
        return informative / np.maximum(self.by_area(None, count), 1)


def _linearised(
    stages: Stages, first: Occupied, records: Records, shares: FloatArray
) -> FloatArray:
    count, stage, cure = records.count, stages.first, stages.lonely_psu
    variance = first.by_area(first.scatter(shares, cure, count), count)
    if stage.lonely.any() and cure != "adjust":
        informative = first.informative_share(count)
        if cure == "average":
            variance /= _positive(informative)
        if cure != "certainty" or stages.second is None:
            variance[informative == 0] = np.nan
    if stages.second is not None:
        second = Occupied.of(stages.second, records.areas)
        chances = stage.fractions[stage.groups[second.groups.columns]]
        within = second.by_area(chances * second.scatter(shares, cure, count), count)
        if cure == "average":
            within = np.nan_to_num(within / _positive(second.informative_share(count)))
        variance += within
    return variance


def _effective_clusters(
    stages: Stages, first: Occupied, records: Records
) -> tuple[FloatArray, FloatArray]:
    """Each area's number of clusters, and the sum of their squared weights."""
    clusters = stages.random_clusters()
    if clusters is None:
        return records.total(), records.total(records.weights**2)
    cells = first.clusters
    if cells is None or clusters is not stages.first.clusters:
        cells = Cells.of(records.areas, clusters)
    squares = cells.total(records.weights) ** 2
    return add_up(cells.rows, None, records.count), add_up(cells.rows, squares, records.count)


def _whole_strata(first: Occupied, count: int) -> BoolArray:
    """The areas that hold every sampled PSU of their strata, and share none."""
    groups = first.groups
    shared = np.bincount(groups.columns)[groups.columns] > 1
    partial = groups.total() < first.stage.drawn[groups.columns]
    return first.by_area(shared | partial, count) == 0


def estimate(
    stages: Stages,
    records: Records,
    *,
    total: bool = False,
    variance: FloatArray | None = None,
    correction: FloatArray | None = None,
) -> Direct:
    """Each area's weighted mean or total.

    Replicates give their own ``variance``, and the ``correction`` that removes its bias.
    """
    first, count = Occupied.of(stages.first, records.areas), records.count
    n, weight = records.total(), records.total(records.weights)
    weighted = records.weights * records.values
    estimates = records.total(weighted) / np.where(n > 0, 1 if total else weight, np.nan)
    if variance is None:
        shares = weighted
        if not total:
            gaps = records.values - estimates[records.areas]
            shares = records.weights * gaps / weight[records.areas]
        variance = _linearised(stages, first, records, shares)

    clusters, squares = _effective_clusters(stages, first, records)
    variance = np.where(variance <= (ROUNDING * estimates) ** 2, 0, variance)
    # One cluster's total still differs from the zeros of the clusters outside the area.
    variance[(clusters < 2) & ~(total & (variance > 0))] = np.nan
    size = np.where(clusters > 1, weight**2 / _positive(squares), clusters)
    degrees = first.by_area(first.groups.total() - 1, count)
    unbiased = total | (_whole_strata(first, count) & (degrees > 0))
    if correction is None:
        correction = np.where(unbiased, 1, size / _positive(size - 1))
    adjusted = variance * correction
    adjusted_degrees = np.where(np.isnan(adjusted), 0, np.where(unbiased, degrees, size - 1))
    return Direct(n, weight, estimates, variance, size, degrees, adjusted, adjusted_degrees)
