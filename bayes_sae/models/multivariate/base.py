"""What the models with a block of estimates for each area share."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray, frozen
from bayes_sae.models.base import ALL, Batch, Model, Parameters
from bayes_sae.models.laws import Law, Normal
from bayes_sae.models.multivariate.blocks import Blocks, Given, diagonal, root, times
from bayes_sae.models.multivariate.laws import BlockNormal
from bayes_sae.models.noise import NORMAL, Errors


@dataclass(frozen=True)
class Structure:
    """The effects' covariance as a row of numbers: variances, correlations, and any slopes.

    With slopes, the first effect is its own part plus that combination of the others, and its own
    part is independent of them.
    """

    size: int
    slopes: int = 0

    @property
    def correlated(self) -> int:
        """How many effects, the last ones, have correlations."""
        return self.slopes or self.size

    @property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The effects of each correlation, in the order 12, 13, 23."""
        rows, columns = np.triu_indices(self.correlated, 1)
        return rows + self.size - self.correlated, columns + self.size - self.correlated

    @property
    def width(self) -> int:
        return self.size + len(self.pairs[0]) + self.slopes

    def covariance(self, values: FloatArray) -> FloatArray:
        """(n, width) to (n, k, k)."""
        (rows, columns), end = self.pairs, self.width - self.slopes
        matrices = np.tile(np.eye(self.size), (len(values), 1, 1))
        matrices[:, rows, columns] = matrices[:, columns, rows] = values[:, self.size : end]
        deviations = np.sqrt(values[:, : self.size])
        matrices *= deviations[:, :, None] * deviations[:, None]
        if not self.slopes:
            return matrices
        mixing = np.tile(np.eye(self.size), (len(values), 1, 1))
        mixing[:, 0, 1:] = values[:, end:]
        return mixing @ matrices @ mixing.mT


def variances_and_correlations(covariances: FloatArray) -> FloatArray:
    """Those of (n, k, k), in a row each. A variance of 0 has correlations of 0."""
    variances = diagonal(covariances)
    rows, columns = np.triu_indices(variances.shape[1], 1)
    scales = np.sqrt(variances[:, rows] * variances[:, columns])
    correlations = covariances[:, rows, columns] / np.where(scales > 0, scales, np.inf)
    return np.hstack([variances, np.clip(correlations, -1, 1)])


def nearest_covariance(matrices: FloatArray, units: FloatArray, least: float = 0) -> FloatArray:
    """The matrices without their eigenvalues below ``least``, in these ``units``, (..., k)."""
    outer = units[..., :, None] * units[..., None, :]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices / outer))
    return (vectors * np.where(values > least, values, 0)[..., None, :]) @ vectors.mT * outer


class BlockModel(Model):
    """Each area has k estimates, of which the first t are of its targets.

    Attributes:
        blocks: The design and the sampling covariances.
        structure: The form of the effects' covariance.
        targets_each: t.
        cells: Each column of the data as a position among the a·k estimates. Those of the fitted
            targets come first.
    """

    size_name, size_is_variance = "sampling variance", True
    blocks: Blocks
    structure: Structure
    targets_each: int
    cells: IntArray
    #: What the k effects' variances are called in prose.
    variance_names: Sequence[str]

    @abstractmethod
    def split(self, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """The values of ``structure``, and the coefficients of ``blocks``."""

    @abstractmethod
    def join(self, values: FloatArray, linear: FloatArray) -> Parameters:
        """The inverse of ``split``."""

    def _observe(self, blocks: Blocks, estimates: FloatArray) -> None:
        """Take these blocks and their estimates, (a, k)."""
        self.blocks, count = blocks, self.targets_each
        places = np.arange(estimates.size).reshape(estimates.shape)
        self.sampled = frozen(blocks.observed[:, :count].flatten())
        self.fitted = frozen(np.flatnonzero(self.sampled))
        others = places[:, count:][blocks.observed[:, count:]]
        self.cells = np.append(places[:, :count].ravel()[self.fitted], others)
        self.data = frozen(estimates.ravel()[None, self.cells])
        self.direct, self.direct_variance = (
            frozen(np.where(self.sampled, values[:, :count].ravel(), np.nan))
            for values in (estimates, diagonal(blocks.sampling))
        )
        self.sizes = self.direct_variance[self.fitted]

    def observing(self, blocks: Blocks, estimates: FloatArray) -> Self:
        other = copy.copy(self)
        other._observe(blocks, estimates)
        return other

    def lay_out(self, data: FloatArray) -> FloatArray:
        """Data sets as (R, a, k), with 0 for an estimate that is not observed."""
        laid_out = np.zeros((len(data), self.blocks.finite.size))
        laid_out[:, self.cells] = data
        return laid_out.reshape(len(data), *self.blocks.finite.shape)

    def of_targets(self, values: FloatArray) -> FloatArray:
        """(n, a, k) to (n, a·t)."""
        return values[:, :, : self.targets_each].reshape(len(values), -1)

    def holding(self, targets: slice) -> tuple[slice, slice]:
        """The areas that hold some targets, and the place of those among the areas' own."""
        first, last, _ = targets.indices(len(self.areas))
        start = first // self.targets_each
        offset = start * self.targets_each
        return slice(start, -(-last // self.targets_each)), slice(first - offset, last - offset)

    def at(self, parameters: Parameters, areas: slice = ALL) -> tuple[Given, FloatArray]:
        """Some areas' blocks at these parameters, and their means."""
        (values, linear), blocks = self.split(parameters), self.blocks.part(areas)
        return blocks.given(self.structure.covariance(values)), blocks.means(linear)

    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Law:
        (part, own), count = self.holding(areas), self.targets_each
        given, means = self.at(parameters, part)
        mean = self.of_targets(given.predict(self.lay_out(data)[:, part], means))[:, own]
        variance = self.of_targets(diagonal(given.remaining))[:, own]
        if mean.shape[1] < len(self.areas):
            return Normal(mean, variance)
        return BlockNormal(mean, variance, given.remaining[:, :, :count, :count])

    def _fitted(self, values: FloatArray) -> FloatArray:
        return self.of_targets(values)[:, self.fitted]

    def conditional_log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        given, means = self.at(parameters)
        scores = self._fitted(times(given.precision, self.lay_out(data) - means))
        precisions = self._fitted(diagonal(given.precision))
        return (np.log(precisions / (2 * np.pi)) - scores**2 / precisions) / 2

    def draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> tuple[FloatArray, FloatArray]:
        given, means = self.at(parameters)
        truth = means + times(root(given.effects), errors.effects.draw(rng, means.shape))
        noise = times(root(self.blocks.sampling), errors.sampling.draw(rng, means.shape))
        return (truth + noise).reshape(len(truth), -1)[:, self.cells], self.of_targets(truth)

    def redraw_sampling(
        self, count: int, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray] | None:
        """True variances of the targets' estimates, and estimates of them: each (count, a, t).

        None where they are taken as known.
        """
        return None

    def replicate(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> Iterator[Batch]:
        if (redrawn := self.redraw_sampling(len(parameters), rng)) is None:
            yield from super().replicate(parameters, rng, errors)
            return
        for row, variances in enumerate(zip(*redrawn, strict=True)):
            true, estimated = map(self._with_variances, variances)
            (batch,) = Model.replicate(true, parameters.take(slice(row, row + 1)), rng, errors)
            yield replace(batch, model=estimated)

    def _with_variances(self, variances: FloatArray) -> Self:
        """The model with other variances of the targets' estimates, and the same correlations."""
        sampling, factors = self.blocks.sampling, np.ones(self.blocks.finite.shape)
        ratios = variances.ravel() / self.direct_variance
        factors[:, : self.targets_each] = np.sqrt(np.nan_to_num(ratios, nan=1)).reshape(
            variances.shape
        )
        sampling = sampling * factors[:, :, None] * factors[:, None]
        return self.observing(replace(self.blocks, sampling=sampling), self.lay_out(self.data)[0])

    def hold(
        self, data: FloatArray, parameters: Parameters, fixed: Mapping[int, FloatArray]
    ) -> FloatArray:
        """An area's own data are its whole block, so its other estimates are held as observed."""
        owners = self.cells // self.structure.size
        own = np.isin(owners, owners[list(fixed)])
        data[:, own] = self.data[:, own]
        return super().hold(data, parameters, fixed)

    def direct_estimates(self, data: FloatArray) -> FloatArray:
        return data[:, : len(self.fitted)]

    def with_direct(self, row: int, values: FloatArray) -> FloatArray:
        return values

    def possible_directs(self, row: int, parameters: Parameters) -> FloatArray:
        moved = np.repeat(self.data, 2, axis=0)
        moved[1, row] += np.sqrt(self.sizes[row])
        here, there = self.residuals(moved, parameters)[:, row]
        reach = max(3, abs(here))
        steps = (np.linspace(-reach, reach, 41) - here) / (there - here)
        return self.data[0, row] + np.sqrt(self.sizes[row]) * steps

    @property
    def balanced_variances(self) -> FloatArray:
        """The median sampling variance of each of the k estimates, among those above 0."""
        return np.array([np.median(own[own > 0]) for own in diagonal(self.blocks.sampling).T])

    @property
    def balanced_spread(self) -> float:
        return float(self.balanced_variances[0])

    def rough_variances(self, data: FloatArray) -> FloatArray:
        """Weighted moment estimates of the effects' variances, kept well above 0: (R, k)."""
        blocks, balanced = self.blocks, self.balanced_variances
        variances, responses = diagonal(blocks.sampling), self.lay_out(data)
        weights = blocks.observed / (variances + balanced)
        weighted = (blocks.design * weights[..., None]).reshape(weights.size, -1)
        information = weighted.T @ blocks.design.reshape(weighted.shape)
        linear: Any = np.linalg.solve(
            information, (responses.reshape(len(data), -1) @ weighted).T
        ).T
        excess = (responses - blocks.means(linear)) ** 2 - variances
        return np.maximum((excess * weights).sum(axis=1) / weights.sum(axis=0), balanced / 4)


@dataclass(frozen=True)
class BlockCensus:
    """A census study whose every sample has a model of its own."""

    targets: FloatArray
    sizes: FloatArray
    description: str
    #: Maps a count and a generator to each sample's model, and the targets that it missed.
    samples: Any

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Batch]:
        for model, missed in self.samples(count, rng):
            blocks = model.blocks
            widths = (blocks.design != 0).any(axis=0).sum(axis=1)
            if blocks.determined() and (blocks.observed.sum(axis=0) >= widths + 3).all():
                yield Batch(model, model.data, self.targets[None], missed[None])
