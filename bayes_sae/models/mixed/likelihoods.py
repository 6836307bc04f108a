"""How the data arise from each target's linear predictor η.

Each likelihood wraps the ``plain`` model of the same data, which has read and checked them. Data
and predictors have the m fitted targets on their last axis.
"""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse, special

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, frozen
from bayes_sae.core.errors import InputError, name_areas
from bayes_sae.models.counts.censoring import SUPPRESSED
from bayes_sae.models.fay_herriot.transforms import TRANSFORMS, Transform
from bayes_sae.models.mixed.elimination import Precision
from bayes_sae.models.noise import Noise

#: A fully counted area informs its neighbours, as one with this share of the median variance.
_ENUMERATED = 1e-8
#: No count has less weight than this, so that its working value stays finite.
_LEAST_WEIGHT = 1e-9


class Working(NamedTuple):
    """Normal data that stand in for the real ones, over all M targets, with 0 where unsampled."""

    values: FloatArray  # (R, M)
    precision: Precision


class Likelihood(ABC):
    """The data of one model.

    Attributes:
        scale: The map between the targets and η; None if they are the same.
        finite: (M,), the variance that a finite population adds to each η.
        balanced: The variance of a typical target's working value.
    """

    #: Whether the working data are the data, so that nothing is approximate.
    linear: ClassVar[bool]
    plain: Any
    scale: Transform | None
    sampled: BoolArray
    fitted: IntArray
    data: FloatArray
    direct: FloatArray
    direct_variance: FloatArray
    finite: FloatArray
    balanced: float
    #: Whether the errors of one area's times are correlated.
    correlated = False

    @abstractmethod
    def _observe(self, sampled: BoolArray) -> None:
        """Set ``sampled``, and work out all that depends on it."""

    @abstractmethod
    def following(self, plain: Any, row: int = 0) -> Self:
        """The same likelihood for one row of another plain model."""

    def keeping(self, kept: BoolArray) -> Self:
        """The likelihood of only some of the fitted targets, (m,)."""
        other, sampled = copy.copy(self), np.zeros_like(self.sampled)
        sampled[self.fitted[kept]] = True
        other._observe(sampled)
        return other

    def widen(self, values: FloatArray) -> FloatArray:
        """(..., m) as (..., M), with 0 where unsampled."""
        if len(self.fitted) == len(self.sampled):
            return values
        wide = np.zeros((*values.shape[:-1], len(self.sampled)))
        wide[..., self.fitted] = values
        return wide

    def direct_estimates(self, data: FloatArray) -> FloatArray:
        plain, wide = self.plain, self.widen(data)
        found = wide.copy() if self.scale is None else self.scale.back(wide)
        found[:, plain.fitted] = plain.direct_estimates(wide[:, plain.fitted])
        return found[:, self.fitted]

    def undetermined(self, data: FloatArray) -> BoolArray:
        """The data sets that cannot determine the coefficients: (R,)."""
        return np.zeros(len(data), dtype=bool)

    @abstractmethod
    def working(self, data: FloatArray) -> Working:
        """The working data, before anything is known of η."""

    @abstractmethod
    def constant(self, data: FloatArray) -> FloatArray:
        """What the log-likelihood has beside its kernel: (R or 1,)."""

    @abstractmethod
    def total_log_density(self, data: FloatArray, predictor: FloatArray) -> FloatArray:
        """Of each data set given η: (R,)."""

    @abstractmethod
    def residuals(self, data: FloatArray, mean: FloatArray, variance: FloatArray) -> FloatArray:
        """The data less their mean, in standard deviations, if η has these moments."""

    @abstractmethod
    def draw(self, predictor: FloatArray, noise: Noise, rng: np.random.Generator) -> FloatArray: ...

    @abstractmethod
    def pymc(self, graph: Any, data: FloatArray, predictor: Any) -> None:
        """Add one observed data set, (m,), to the current PyMC model."""


class NormalErrors(Likelihood):
    """Direct estimates with normal errors of known variance, on the scale of any transform.

    ``correlations``, (A, T, T), are those of the errors at each area's ``places``, (A, T).
    """

    linear = True

    def __init__(self, plain: Any, places: IntArray, correlations: FloatArray | None) -> None:
        self.places, self._correlations = places, correlations
        self.balanced, self.correlated = plain.balanced_spread, correlations is not None
        self._read(plain, 0)

    def _read(self, plain: Any, row: int) -> None:
        def own(values: FloatArray) -> FloatArray:
            return values[0] if values.ndim == 2 else values

        self.plain = plain = plain.take(slice(row, row + 1))
        self.scale = plain.transform
        self.direct, self.direct_variance = own(plain.direct), own(plain.direct_variance)
        self._weights = np.where(
            plain.enumerated, 1 / (_ENUMERATED * self.balanced), own(plain.precision)
        )
        self._values = plain.responses(plain.data)
        ends = plain.enumerated & np.isin(self.direct, plain.bounds)
        if ends.any() and self.scale is not None and self.scale.name != "arcsine":
            raise InputError(
                f"The fully counted {name_areas(plain.areas[ends])} cannot inform others on the "
                f"{self.scale.name} scale, where such a value is infinite. Use transform='arcsine'."
            )
        self.finite = np.nan_to_num(own(plain.finite_variance))
        self._observe((self._weights > 0) & ~np.isnan(self.direct))

    def following(self, plain: Any, row: int = 0) -> Self:
        other = copy.copy(self)
        other._read(plain, row)
        return other

    def _observe(self, sampled: BoolArray) -> None:
        self.sampled, self.fitted = frozen(sampled), frozen(np.flatnonzero(sampled))
        self.data, weights = frozen(self._values[:, sampled]), self._weights * sampled
        self.precision, self._root = Precision(weights[None]), None
        self._deviations = weights[sampled] ** -0.5
        self._log_determinant = -np.log(weights[sampled]).sum()
        if self._correlations is None:
            return
        seen = np.append(sampled, False)[self.places]
        both = seen[:, :, None] & seen[:, None]
        blocks = np.where(both, self._correlations, np.eye(seen.shape[1]))
        if np.linalg.eigvalsh(np.unique(blocks, axis=0)).min() < 1e-8:
            raise InputError(
                "No sampling errors can have the correlations in sampling_correlation=: their "
                "matrix is not positive definite. List the later lags too; those that are left "
                "out count as 0."
            )
        area, first, second = np.nonzero(both)
        where, shape = (self.places[area, first], self.places[area, second]), (len(sampled),) * 2
        roots, scaling = np.linalg.cholesky(blocks), sparse.diags_array(np.sqrt(weights))
        matrix = scaling @ sparse.csr_array((np.linalg.inv(blocks)[both], where), shape) @ scaling
        self.precision = Precision(matrix.diagonal()[None], matrix)
        self._root = sparse.csr_array((roots[both], where), shape)[self.fitted][:, self.fitted]
        self._log_determinant += 2 * np.log(self._root.diagonal()).sum()

    def covariance_times(self, vectors: FloatArray) -> FloatArray:
        """D times (m, columns)."""
        scaled = self._deviations[:, None] * vectors
        if self._root is not None:
            scaled = self._root @ (self._root.T @ scaled)
        return self._deviations[:, None] * scaled

    def working(self, data: FloatArray) -> Working:
        return Working(self.widen(data), self.precision)

    def constant(self, data: FloatArray) -> FloatArray:
        return np.array([self._log_determinant + len(self.fitted) * np.log(2 * np.pi)]) / -2

    def total_log_density(self, data: FloatArray, predictor: FloatArray) -> FloatArray:
        errors = self.widen(data - predictor)[:, :, None]
        return self.constant(data) - (errors * self.precision(errors)).sum(axis=(1, 2)) / 2

    def residuals(self, data: FloatArray, mean: FloatArray, variance: FloatArray) -> FloatArray:
        return (data - mean) / np.sqrt(variance + self._deviations**2)

    def draw(self, predictor: FloatArray, noise: Noise, rng: np.random.Generator) -> FloatArray:
        errors = noise.draw(rng, predictor.shape)
        return predictor + self._deviations * (
            errors if self._root is None else errors @ self._root.T
        )

    def pymc(self, graph: Any, data: FloatArray, predictor: Any) -> None:
        errors, observed = graph.data("se", self._deviations), graph.data("y", data)
        if self._root is not None:
            # Each error is normal given the area's earlier ones.
            inverse = sparse.linalg.inv(sparse.csc_array(self._root))
            earlier = sparse.eye_array(len(data)) - inverse * self._root.diagonal()[:, None]
            predictor += errors * graph.product("earlier", earlier, (observed - predictor) / errors)
            errors *= graph.data("unexplained", self._root.diagonal())
        graph.pm.Normal("direct", predictor, errors, observed=observed, dims=graph.observed)


class Counts(Likelihood):
    """A count z out of the size n, whose log density is zη − n·A(η) plus a constant.

    A suppressed count has the sum of that density over its range.
    """

    linear = False
    scale: Transform

    def __init__(self, plain: Any) -> None:
        self.plain, self.direct, self.direct_variance = plain, plain.direct, plain.direct_variance
        self.finite, self._counts = np.zeros(len(plain.areas)), plain.widen(plain.data)
        self._margin = getattr(plain.margin, "plain", plain.margin)
        self._observe(plain.sampled)
        self.balanced = float(1 / (np.median(self.sizes) * self.unit_variance(plain.pooled_rate)))

    def following(self, plain: Any, row: int = 0) -> Self:
        return type(self)(plain)

    def _observe(self, sampled: BoolArray) -> None:
        self.sampled, self.fitted = frozen(sampled), frozen(np.flatnonzero(sampled))
        self.data, self.sizes = frozen(self._counts[:, sampled]), self.plain.area_sizes[sampled]

    def undetermined(self, data: FloatArray) -> BoolArray:
        own = self.plain.fitted
        return self.plain.undetermined(self.widen(data)[:, own], 1.0 * self.sampled[None, own])

    @abstractmethod
    def cumulant(self, predictor: Any, library: Any = np) -> Any:
        """A(η), by NumPy or PyTensor."""

    @abstractmethod
    def log_constant(self, count: Any, sizes: FloatArray) -> FloatArray:
        """−inf for a count that cannot occur."""

    @abstractmethod
    def unit_variance(self, rate: Any) -> Any:
        """The variance of a count of size 1."""

    def _range(self, sizes: FloatArray) -> list[tuple[int, FloatArray]]:
        """Each count that may have been suppressed, with its constant at these sizes."""
        low, high = self.plain.suppressed
        return [(count, self.log_constant(count, sizes)) for count in range(low, high + 1)]

    def _hidden(self, data: FloatArray, predictor: FloatArray) -> tuple[BoolArray, FloatArray]:
        """Where counts are suppressed, and there the log of the range's sum of exp(zη + constant),
        and the count's mean and variance within the range: (3, hidden)."""
        hidden = np.broadcast_to(data == SUPPRESSED, predictor.shape)
        if not hidden.any():
            return hidden, np.empty((3, 0))
        predictor, columns = predictor[hidden], np.nonzero(hidden)[-1]
        counts, peak, sums = self._range(self.sizes), np.array(-np.inf), np.zeros((3, len(columns)))
        for count, constant in counts:
            peak = np.maximum(peak, count * predictor + constant[columns])
        for count, constant in counts:
            sums += np.exp(count * predictor + constant[columns] - peak) * [
                [1],
                [count],
                [count**2],
            ]
        mean, square = sums[1:] / sums[0]
        return hidden, np.array([peak + np.log(sums[0]), mean, square - mean**2])

    def log_kernel(self, data: FloatArray, predictor: FloatArray) -> FloatArray:
        """Each count's log density, less ``constants``."""
        linear, (hidden, within) = data * predictor, self._hidden(data, predictor)
        linear[hidden] = within[0]
        return linear - self.sizes * self.cumulant(predictor)

    def constants(self, data: FloatArray) -> FloatArray:
        shown = data != SUPPRESSED
        return shown * self.log_constant(data * shown, self.sizes)

    def constant(self, data: FloatArray) -> FloatArray:
        return self.constants(data).sum(axis=1)

    def total_log_density(self, data: FloatArray, predictor: FloatArray) -> FloatArray:
        return self.log_kernel(data, predictor).sum(axis=1) + self.constant(data)

    def derivatives(self, data: FloatArray, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The score in η, and minus its derivative, which is the count's weight."""
        rates, (hidden, within) = self.scale.back(predictor), self._hidden(data, predictor)
        scores, weights = data - self.sizes * rates, self.sizes * self.unit_variance(rates)
        scores[hidden] += within[1] - SUPPRESSED
        weights[hidden] -= within[2]
        return scores, weights

    def expected_weights(self, predictor: FloatArray) -> FloatArray:
        """The mean weight of each of the M targets' counts, given its η. Suppression takes some."""
        own = predictor[:, self.fitted]
        weights = self.sizes * self.unit_variance(self.scale.back(own))
        if self.plain.suppressed is not None:
            hidden, (logs, _, lost) = self._hidden(np.array(SUPPRESSED), own)
            chances = np.exp(logs - (self.sizes * self.cumulant(own))[hidden])
            weights[hidden] -= np.nan_to_num(chances * lost)
        return self.widen(weights)

    def matching(self, predictor: FloatArray, scores: FloatArray, weights: FloatArray) -> Working:
        """The normal data that have these scores and weights at ``predictor``."""
        weights = np.maximum(weights, _LEAST_WEIGHT)
        return Working(self.widen(predictor + scores / weights), Precision(self.widen(weights)))

    def start(self, data: FloatArray) -> FloatArray:
        """Each direct estimate as an η, moved towards the pooled rate by half an event."""
        pooled, counts = self.plain.pooled_rate, self.plain.margin.filled(data, self.sizes)
        added = 0.5 / self.unit_variance(pooled)
        return self.scale.forward((counts + added * pooled) / (self.sizes + added))

    def working(self, data: FloatArray) -> Working:
        return self.at(data, self.start(data))

    def at(self, data: FloatArray, predictor: FloatArray) -> Working:
        """The working data at this η."""
        return self.matching(predictor, *self.derivatives(data, predictor))

    def residuals(self, data: FloatArray, mean: FloatArray, variance: FloatArray) -> FloatArray:
        rates, between = self.scale.moments(mean, variance)
        within = self.unit_variance(rates) + self._margin.polynomial[2] * between
        scores = self.derivatives(data, self.scale.forward(rates))[0]
        return scores / self.sizes / np.sqrt(between + within / self.sizes)

    def draw(self, predictor: FloatArray, noise: Noise, rng: np.random.Generator) -> FloatArray:
        if noise.name != "normal":
            raise InputError(
                "Counts draw from their own distribution, so errors= applies to their effects "
                f"alone. Give a pair, as in errors=('{noise}', 'normal')."
            )
        counts = self._margin.draw(self.sizes, self.scale.back(predictor), rng)
        return self.plain.margin.publish(counts)

    @abstractmethod
    def _observed(self, graph: Any, counts: Any, sizes: Any, predictor: Any, dims: Any) -> None:
        """Add whole counts that are all known."""

    def pymc(self, graph: Any, data: FloatArray, predictor: Any) -> None:
        pm, pt, sizes = graph.pm, graph.pt, graph.data(self.plain.size_name, self.sizes)
        shown, hidden = np.flatnonzero(data != SUPPRESSED), np.flatnonzero(data == SUPPRESSED)
        if len(hidden):
            counts, constants = map(np.array, zip(*self._range(self.sizes[hidden]), strict=True))
            own = predictor[graph.data("suppressed_place", hidden)]
            logs = graph.data("range", counts)[:, None] * own + graph.data(
                "range_constant", constants.clip(-1e9)
            )
            rest = graph.data("suppressed_size", self.sizes[hidden]) * self.cumulant(own, pt)
            pm.Potential("suppressed", pt.logsumexp(logs, axis=0) - rest)
            places = graph.data("shown_place", shown)
            predictor, sizes = predictor[places], sizes[places]
        if (data % 1).any():  # a survey's effective counts, which no PyMC distribution accepts
            effective = graph.data("effective_count", data)
            pm.Potential("counts", effective * predictor - sizes * self.cumulant(predictor, pt))
        else:
            observed = graph.data("y", data[shown].astype(np.int64))
            self._observed(
                graph, observed, sizes, predictor, None if len(hidden) else graph.observed
            )


class Poisson(Counts):
    scale = TRANSFORMS["log"]

    def cumulant(self, predictor: Any, library: Any = np) -> Any:
        return self.scale.back(predictor) if library is np else library.exp(predictor)

    def log_constant(self, count: Any, sizes: FloatArray) -> FloatArray:
        return count * np.log(sizes) - special.gammaln(count + 1)

    def unit_variance(self, rate: Any) -> Any:
        return rate

    def _observed(self, graph: Any, counts: Any, sizes: Any, predictor: Any, dims: Any) -> None:
        graph.pm.Poisson("count", sizes * graph.pt.exp(predictor), observed=counts, dims=dims)


class Binomial(Counts):
    scale = TRANSFORMS["logit"]

    def cumulant(self, predictor: Any, library: Any = np) -> Any:
        return library.maximum(predictor, 0) + library.log1p(library.exp(-abs(predictor)))

    def log_constant(self, count: Any, sizes: FloatArray) -> FloatArray:
        factorials = special.gammaln(count + 1) + special.gammaln(np.maximum(sizes - count + 1, 0))
        return special.gammaln(sizes + 1) - factorials

    def unit_variance(self, rate: Any) -> Any:
        return rate * (1 - rate)

    def _observed(self, graph: Any, counts: Any, sizes: Any, predictor: Any, dims: Any) -> None:
        graph.pm.Binomial("count", sizes, logit_p=predictor, observed=counts, dims=dims)
