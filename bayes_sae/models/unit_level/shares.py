"""How each area's population falls into clusters, and what their effects add up to there.

Shapes use C for the sampled clusters, m for the sampled areas and M for all areas.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.errors import DataWarning, listing, warn
from bayes_sae.models.unit_level.clusters import Clusters, cluster_labels
from bayes_sae.surveys.stages import add_up
from bayes_sae.surveys.survey import Survey
from bayes_sae.tables.frames import fold

#: Weights show how large clusters are only if they suggest this many times the sampled units.
_SIGN_OF_SIZE = 1.5


class ClusterMoments(NamedTuple):
    """The mean of the cluster effects over an area's unknown units, and their variance there.

    Each is uncertain, so each has a mean and a variance of its own, (..., M).
    """

    level: FloatArray
    level_variance: FloatArray
    scatter: FloatArray
    scatter_variance: FloatArray


@dataclass(frozen=True)
class Shares:
    """How the units that are to be predicted fall into clusters."""

    clusters: Clusters
    fitted: IntArray  # (m,) positions among all areas
    sampled: FloatArray  # (C,) each sampled cluster's share of its area's
    others: FloatArray  # (M,) the sum of the other clusters' squared shares
    note: str = ""

    @classmethod
    def none(cls, clusters: Clusters, fitted: IntArray, areas: int) -> "Shares":
        return cls(clusters, fitted, np.zeros(len(clusters)), np.zeros(areas))

    def total(self, values: FloatArray) -> FloatArray:
        """Sums over each area's sampled clusters: (..., C) to (..., M)."""
        found = np.zeros((*values.shape[:-1], len(self.others)))
        found[..., self.fitted] = self.clusters.total(values)
        return found

    def at_clusters(self, values: FloatArray) -> FloatArray:
        """(..., M) to (..., C)."""
        return values[..., self.fitted[self.clusters.owners]]

    def moments(
        self, means: FloatArray, variances: FloatArray, prior: FloatArray
    ) -> ClusterMoments:
        """From the sampled clusters' effects, (..., C), and the others' variance, (..., M or 1)."""
        shares, squares = self.sampled, self.sampled**2
        level = self.total(shares * means)
        level_variance = self.total(squares * variances) + self.others * prior
        second = self.total(shares * (means**2 + variances)) + (1 - self.total(shares)) * prior
        fourth = (
            self.total(squares * variances * (variances + 2 * means**2)) + self.others * prior**2
        )
        apart = np.maximum(1 - self.total(squares) - self.others, 0)
        scatter = np.maximum(second - level**2 - level_variance, 0)
        return ClusterMoments(level, level_variance, scatter, 2 * fourth * apart)

    def draw(
        self, effects: FloatArray, prior: FloatArray, rng: np.random.Generator
    ) -> ClusterMoments:
        """The same with no uncertainty left, once the sampled clusters' ``effects`` are known."""
        given = self.moments(effects, np.zeros_like(effects), prior)
        level = rng.normal(given.level, np.sqrt(given.level_variance))
        scale = given.scatter_variance / np.maximum(given.scatter, 1e-100)
        drawn = scale * rng.standard_gamma(given.scatter / np.maximum(scale, 1e-100))
        nothing = np.zeros_like(level)
        return ClusterMoments(
            level, nothing, np.where(scale > 1e-100, drawn, given.scatter), nothing
        )


@dataclass(frozen=True)
class Sampled:
    """What the sample says of its clusters' populations."""

    clusters: Clusters
    fitted: IntArray
    survey: Survey | None
    kept: BoolArray  # which of the survey's records are units
    apart: bool  # whether the sampled units are left out of those to predict

    def _counted(self) -> FloatArray | None:
        """Each cluster's population, (C,), where the survey counts the units of its PSUs."""
        survey = self.survey
        if survey is None or (second := survey.stages.second) is None:
            return None
        if second.clusters is not None or survey.columns.psu[0] not in self.clusters.columns:
            return None
        return self.clusters.grouping.total(1 / second.fractions[second.record_groups()][self.kept])

    def shares(self, units: FloatArray) -> Shares:
        """For a population that names no clusters. Each area has ``units`` to predict, (M,)."""
        clusters, units, sampled = self.clusters, np.maximum(units, 1), np.zeros(len(self.clusters))
        weights, strata = np.ones(len(clusters.codes)), np.zeros_like(clusters.codes)
        if self.survey is not None:
            weights = self.survey.weights[self.kept]
            strata = self.survey.stages.first.record_groups()[self.kept]
        if (sizes := self._counted()) is not None:
            left, areas = sizes - self.apart * clusters.sizes, self.fitted[clusters.owners]
            sampled = left / np.maximum(units[areas], clusters.total(left)[clusters.owners])
        else:  # A stratum's lightest units are taken to come from clusters that were sampled whole.
            least = pd.Series(weights).groupby(strata).transform("quantile", 0.1).to_numpy()
            sizes = clusters.grouping.total(np.maximum(weights / least, 1))
        size = float(np.average(sizes[clusters.codes], weights=weights))
        note = (
            f"Each cluster ({listing(clusters.columns)}) has an effect of its own. The census does "
            f"not name them, so a unit's cluster is taken to have {size:,.0f} units on average, as "
            "the sample suggests."
        )
        if self._counted() is None and sizes.sum() < _SIGN_OF_SIZE * len(weights):
            warn(
                f"{note} If the clusters are in fact much larger, the errors of areas with few of "
                f"them are too small. Add the column {listing(clusters.columns)} to the census, or "
                "give the survey each PSU's number of units as its second fpc=.",
                DataWarning,
            )
        rest = np.ones(len(units))
        rest[self.fitted] -= clusters.total(sampled)
        return Shares(clusters, self.fitted, sampled, rest * np.minimum(size / units, rest), note)


class ClusterTotals:
    """The weight of each cluster of a census that is read in pieces, if it names them."""

    def __init__(self, columns: tuple[Hashable, ...]) -> None:
        self.columns, self._parts = columns, list[pd.Series]()

    def add(self, piece: pd.DataFrame, areas: IntArray, weights: FloatArray) -> None:
        if self.columns and set(map(fold, self.columns)) <= set(map(fold, piece.columns)):
            keys = [areas, cluster_labels(piece, self.columns)]
            self._parts.append(pd.Series(weights).groupby(keys, sort=False).sum())
            if sum(map(len, self._parts)) >= 2 * len(self._parts[0]):
                self._parts = [self._merged()]

    def _merged(self) -> pd.Series:
        return pd.concat(self._parts).groupby(level=[0, 1], sort=False).sum()

    def shares(self, sample: Sampled, units: FloatArray, seen: FloatArray | float = 0) -> Shares:
        """Each area has ``units`` to predict, (M,). The totals include ``seen`` others, (C,)."""
        clusters, fitted = sample.clusters, sample.fitted
        if not clusters.columns:
            return Shares.none(clusters, fitted, len(units))
        if not self._parts:
            return sample.shares(units)
        totals, owners = self._merged(), fitted[clusters.owners]
        places = totals.index.get_indexer(pd.MultiIndex.from_arrays([owners, clusters.labels]))
        _warn_of_missing(clusters, found := places >= 0)
        weights, areas = totals.to_numpy(copy=True), totals.index.get_level_values(0).to_numpy()
        weights[places[found]] = np.maximum(weights[places] - seen, 0)[found]
        weights /= np.maximum(np.bincount(areas, weights), 1e-300)[areas]
        sampled, weights[places[found]] = weights[places] * found, 0
        others = add_up(areas, weights**2, len(units))
        note = (
            f"Each cluster ({listing(clusters.columns)}) has an effect, and the census names them."
        )
        return Shares(clusters, fitted, sampled, others, note)


def _warn_of_missing(clusters: Clusters, found: BoolArray) -> None:
    if not found.all():
        warn(
            f"In column {listing(clusters.columns)} (cluster=), the census lacks "
            f"{(~found).sum():,} of the {len(found):,} sampled clusters in their own areas: "
            f"{listing(clusters.labels[~found], 4)}. Their effects then enter no area's target. "
            "Use the same labels in both tables, or drop the census's column.",
            DataWarning,
        )
