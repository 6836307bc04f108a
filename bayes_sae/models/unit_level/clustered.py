"""The nested error model with a cluster effect (Stukel and Rao 1999).

Symbols are those of ``twofold`` and ``prediction``. The variances are estimated without survey
weights, and the coefficients and effects with them. A data set holds the weighted sums, then any
unweighted ones, then the direct estimate and the plain mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, blocks, frozen
from bayes_sae.core.errors import InputError
from bayes_sae.models.base import Batch, Census, Model, Parameters
from bayes_sae.models.census.study import Resurvey
from bayes_sae.models.laws import Normal
from bayes_sae.models.noise import NORMAL, Errors
from bayes_sae.models.unit_level.clusters import Clusters, cluster_columns
from bayes_sae.models.unit_level.kinds import NestedError
from bayes_sae.models.unit_level.prediction import Targets
from bayes_sae.models.unit_level.shares import ClusterTotals, Sampled, Shares
from bayes_sae.models.unit_level.twofold import Solution, TwoFold
from bayes_sae.models.unit_level.variants import Variant
from bayes_sae.surveys.areas import split_formula
from bayes_sae.surveys.census import AreaCensus
from bayes_sae.surveys.sampling import CensusSampler
from bayes_sae.tables.frames import as_frame


@dataclass(frozen=True)
class LinearPredictor:
    """Each target as offset + f·ȳ + h'β + Σ weight·r̄. Variances are in units of σ²."""

    weights: FloatArray  # (R, C)
    variance: FloatArray  # (R, M), g1
    contrast: FloatArray  # (R, M, p), the weights of the coefficients


class ClusteredError(Variant, NestedError):
    """What ``NestedError(..., cluster=)`` builds.

    Attributes:
        sums, plain: The sample with its survey weights, and without.
        shares: The clusters' shares of the unsampled units.
    """

    parameter_names = ("area_variance", "cluster_variance", "unit_variance")

    def _read_clusters(
        self, cluster: Any, frame: pd.DataFrame, response: FloatArray, weights: Any, census: Any
    ) -> None:
        codes = self.sample.at_units(np.arange(self.sample.count))
        columns = cluster_columns(cluster, frame, codes, self.survey)
        clusters = Clusters(frame, columns, codes, weights)
        self.sums = self.plain = TwoFold(self.design.basis, clusters)
        if clusters.weighted:
            self.plain = TwoFold(self.design.basis, Clusters(frame, columns, codes))
        weights = np.ones(len(codes)) if weights is None else weights
        self._direct_weights = weights / self.sample.total(weights)[codes]
        self._responses, self.data = response, frozen(self.data_of(response[None]))
        self.shares = self._read_shares(clusters, census)
        self.settings = {**self.settings, "cluster": cluster is True or str(columns[0])}
        self.notes += (self.shares.note,) if self.shares.note else ()
        if not self.solve(self.data, np.array([[0, 1e9]])).residual > 1e-7 * self.within_variance:
            raise InputError(
                f"The response {self._response_name!r} does not vary within clusters, beyond what "
                "the formula explains. Give one row for each cluster, and leave out cluster=."
            )

    def _read_shares(self, clusters: Clusters, census: Any) -> Shares:
        if self._population is None or self._population.sizes is None:
            return Shares.none(clusters, self.fitted, len(self.areas))
        totals = ClusterTotals(clusters.columns)
        if census is not None:
            table = as_frame(census, "census")
            try:
                totals.add(table, self._population.codes, np.ones(len(table)))
            except InputError as error:
                raise InputError(f"In the census table: {error}") from None
        unseen = self._population.sizes - self._in_all_areas(self.sizes)
        kept = np.ones(0, dtype=bool) if self.survey is None else self._kept
        return totals.shares(
            Sampled(clusters, self.fitted, self.survey, kept, True), unseen, clusters.sizes
        )

    def data_of(self, responses: FloatArray) -> FloatArray:
        gaps, total = responses - self.design.basis @ self.centre, self.sample.total
        parts = [sums.summarise(gaps) for sums in dict.fromkeys([self.sums, self.plain])]
        means = [total(gaps, self._direct_weights), total(gaps) / self.sizes]
        return np.concatenate([*parts, np.stack(means, axis=-1)], axis=-1)

    def unweighted(self, data: FloatArray) -> FloatArray:
        return data[..., -2 - self.plain.length : -2]

    def solve(
        self, data: FloatArray, ratios: FloatArray, keep: FloatArray | None = None
    ) -> Solution:
        """The unweighted fits, from which the variances are estimated."""
        return self.plain.solve(self.unweighted(data), ratios, keep)

    def linear(self, targets: Targets, shares: Shares, ratios: FloatArray) -> LinearPredictor:
        sums, (area, cluster), loading = self.sums, ratios.T[..., None], targets.random[:, 0]
        precision, counts = sums.precisions(cluster)[0], sums.clusters.counts
        own = shares.at_clusters(loading) * shares.sampled
        direct = own * sums.gains(cluster)
        through_area = (
            (loading - shares.total(direct)) * area / (1 + area * shares.total(precision))
        )
        weights = direct + shares.at_clusters(through_area) * precision
        variance = area * (shares.total(weights) - loading) ** 2 + targets.noise
        variance += cluster * (shares.total((weights - own) ** 2) + loading**2 * shares.others)
        variance += shares.total(weights**2 / counts)
        contrast = targets.fixed - shares.total(weights[:, None] * sums.means.T).mT
        return LinearPredictor(weights, variance, contrast)

    def predict(
        self, targets: Targets, weights: FloatArray, data: FloatArray, coefficients: FloatArray
    ) -> FloatArray:
        known = targets.offset + targets.share * data[:, targets.rows, -1]
        shrunk = self.shares.total(weights * self.sums.between(data, coefficients))
        return known + coefficients @ targets.fixed.T + shrunk

    def target(
        self, data: FloatArray, parameters: Parameters, areas: slice = slice(None)
    ) -> Normal:
        unit = parameters.dispersion[:, 2:]
        linear = self.linear(self.targets, self.shares, parameters.dispersion[:, :2] / unit)
        mean = self.predict(self.targets, linear.weights, data, parameters.coefficients)
        return Normal(mean[:, areas], (linear.variance * unit)[:, areas])

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        given = parameters.coefficients, parameters.dispersion
        return self.plain.log_likelihood(self.unweighted(data), *given)

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        clusters, (area, cluster, unit) = self.sums.clusters, parameters.dispersion.T[..., None]
        squares = clusters.total(clusters.grouping.total(self._direct_weights) ** 2)
        gaps = data[..., -2] - parameters.coefficients @ self.sample.direct_design.T
        return gaps / np.sqrt(area + cluster * squares + unit * self.sample.direct_noise)

    def draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> tuple[FloatArray, FloatArray]:
        spans = blocks(len(parameters), self.observations, 2**19)
        parts = [self._draw(parameters.take(rows), rng, errors) for rows in spans]
        data, targets = map(np.concatenate, zip(*parts, strict=True))
        return data, targets

    def _draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors
    ) -> tuple[FloatArray, FloatArray]:
        clusters, targets, shares = self.sums.clusters, self.targets, self.shares
        (area, cluster, unit), count = np.sqrt(parameters.dispersion.T[..., None]), len(parameters)
        areas = area * errors.effects.draw(rng, (count, len(self.areas)))
        effects = cluster * errors.effects.draw(rng, (count, len(clusters)))
        responses = (parameters.coefficients + self.centre) @ self.design.basis.T
        responses += (shares.at_clusters(areas) + effects)[:, clusters.codes]
        data = self.data_of(responses + unit * errors.sampling.draw(rng, responses.shape))
        level = (areas + shares.draw(effects, cluster**2, rng).level) * targets.random[:, 0]
        level += unit * np.sqrt(targets.noise) * rng.standard_normal(level.shape)
        return data, self.predict(targets, 0 * effects, data, parameters.coefficients) + level

    def replicate(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> Iterator[Batch]:
        for batch in Model.replicate(self, parameters, rng, errors):
            yield batch if self.sums is self.plain else replace(batch, law=None)

    def against(self, census: Any) -> Census:
        if self.survey is None or self._population is None:
            return super().against(census)
        table, response = as_frame(census, "census"), split_formula(self.formula)[0]
        truth = AreaCensus.read(self.survey, table, response, self.settings["area"], self.areas)
        table, sizes = (
            table[truth.codes >= 0],
            truth.sampler.expected_sizes(truth.codes, len(self.areas)),
        )
        rebuild = partial(_on_survey, {**self.arguments, "data": None})
        return Resurvey(truth.targets, sizes, CensusSampler(self.survey, table), table, rebuild)

    def direct_estimates(self, data: FloatArray) -> FloatArray:
        return data[..., -2] + self.sample.direct_design @ self.centre

    def with_direct(self, row: int, values: FloatArray) -> FloatArray:
        """Every response of the area moves by the same amount."""
        if not np.isfinite(values).all():
            raise InputError("A sample mean to hold fixed must be a finite number.")
        clusters, shifts = self.sums.clusters, np.asarray(values) - self.direct[self.fitted[row]]
        members = clusters.owners[clusters.codes] == row
        return self.data_of(self._responses + shifts[:, None] * members)[:, row]

    def spread(self, parameters: Parameters) -> FloatArray:
        return parameters.dispersion[:, 0] / parameters.dispersion[:, 2]

    def with_spread(self, parameters: Parameters, spread: FloatArray) -> Parameters:
        return Model.with_spread(self, parameters, spread * parameters.dispersion[:, 2])

    def interior(self, parameters: Parameters) -> Parameters:
        """A variance at 0 gets a modest value."""
        least = np.array([self.balanced_spread, 1 / np.median(self.plain.clusters.sizes), 0]) / 4
        raised = np.maximum(parameters.dispersion, least * parameters.dispersion[:, 2:])
        return Parameters(parameters.coefficients, raised)

    @property
    def ample_spread(self) -> float:
        means = self.data[0, :, -1]
        return max(float(means @ means / len(means) / self.within_variance), self.balanced_spread)


def _on_survey(arguments: dict[str, Any], survey: Any, census: Any) -> Model:
    """The model of another sample, with the studied model's own tables."""
    return NestedError(**arguments | {"data": survey})
