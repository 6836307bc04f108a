"""The area-level model whose likelihood, effects and scale are chosen separately."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import InputError
from bayes_sae.effects import Layout
from bayes_sae.effects.spelling import read_terms
from bayes_sae.models.base import ALL, Batch, Census, Model, Parameters
from bayes_sae.models.counts.model import CountModel
from bayes_sae.models.exhibits import Exhibit
from bayes_sae.models.laws import Law, Normal
from bayes_sae.models.mixed import AREA_MIXED, SAMPLING_KEYWORDS, reading
from bayes_sae.models.mixed.covariance import Covariance, area_places
from bayes_sae.models.mixed.dispersion import Dispersion
from bayes_sae.models.mixed.elimination import Precision
from bayes_sae.models.mixed.engine import Engine
from bayes_sae.models.mixed.identification import check_identified
from bayes_sae.models.mixed.laplace import Approximation, Marginals
from bayes_sae.models.mixed.laws import CorrelatedLaw, Remaining
from bayes_sae.models.mixed.likelihoods import Binomial, Likelihood, NormalErrors, Poisson
from bayes_sae.models.noise import NORMAL, Errors
from bayes_sae.models.temporal import times
from bayes_sae.tables.frames import as_frame

#: What the plain model of the same data settles.
_TAKEN_OVER = (
    "formula",
    "target_name",
    "areas",
    "tables",
    "bounds",
    "discrete",
    "size_name",
    "design_variance",
    "records",
    "misfits",
)


class AreaMixed(Model):
    """Direct estimates or counts by area, about a regression plus any sum of random effects.

    Args:
        formula: The direct estimate or the count, and the covariates, such as ``"y ~ x"``.
        data: One row for each area, or for each area at each time; or a ``Survey``. A row with no
            response is predicted. A survey's share is binomial, by effective sizes, unless a
            keyword of ``FayHerriot`` other than ``population`` and ``census`` is given.
        effects: The terms, from ``bayes_sae.effects``, or their names as the command takes them.
        area: The column of labels; by default the table's index.
        time: The column of times: whole numbers, dates, or text such as ``"2021Q3"``. Results are
            then indexed by (area, time), and a population or census table needs that column too.
        exposure: Makes the counts Poisson: the column of exposures or expected counts.
        trials: Makes them binomial: the column of numbers of trials.
        suppressed: The range, such as ``(0, 9)``, of a count that was too small to publish.
        neighbours: The map of a term that is given by name.
        sampling_correlation: The correlation of an area's sampling errors, as in a rotating panel.
            One number is that at one step, and its powers those at more; a list gives each lag
            from 1, with 0 beyond.
        forecast: The number of further times to predict for every area. No covariate but the
            time itself may vary within an area; otherwise add the rows yourself.
        effect: The same as ``effects``.

    The other keywords are those of ``FayHerriot``, for direct estimates with normal errors.

    Attributes:
        plain: The model of the same data with independent areas.
        scale: The map from the targets to the linear predictor; None if they are the same.
    """

    description = AREA_MIXED
    independent_areas = False
    #: A preset's own names for its terms' parameters. A preset is always of direct estimates.
    _renamed: ClassVar[Mapping[str, str] | None] = None

    @reading.with_sampling_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        effects: Any = None,
        area: str | None = None,
        time: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        suppressed: tuple[int, int] | None = None,
        neighbours: Any = None,
        sampling_correlation: Any = None,
        forecast: int | None = None,
        effect: Any = None,
        **sampling: Any,
    ) -> None:
        for name in sampling.keys() - set(SAMPLING_KEYWORDS):
            raise TypeError(f"{type(self).__name__}() got an unexpected keyword argument {name!r}")
        if time is None and (forecast or sampling_correlation is not None):
            raise InputError("forecast= and sampling_correlation= need the column of times, time=.")
        terms, self._columns = (
            read_terms(reading.either(effects=effects, effect=effect), neighbours),
            (area, time),
        )
        counted = {"exposure": exposure, "trials": trials, "suppressed": suppressed}
        normal = self._renamed is not None or sampling_correlation is not None
        source = reading.Source(
            formula, data, self._columns, forecast, sampling | counted, normal=normal
        )
        for name in _TAKEN_OVER:
            setattr(self, name, getattr(source.plain, name))
        clock = None if time is None else times.read_clock(self.areas.get_level_values("time"))
        self.steps = None if clock is None else clock.steps
        layout = Layout(self.areas, self.steps, source.column, area)
        self.dispersion = Dispersion(terms, layout, self._renamed or {})
        self.parameter_names = tuple(self.dispersion.names.values())  # type: ignore[misc]
        self.spread_name, self.graph = self.dispersion.spread_name, layout.graph
        if neighbours is not None and self.graph is None and self._renamed is None:
            raise InputError(
                "No term uses neighbours=. Add 'sar' or 'bym2' to the effects; or to test the "
                "residuals, give the neighbours to compare."
            )
        likelihood = self._likelihood(source.plain, layout, sampling_correlation)
        covariance = Covariance(self.dispersion, layout.areas, likelihood)
        self.plain, self.scale = source.plain, likelihood.scale
        self.engine = Engine(likelihood, covariance, source.plain.design.basis)
        self._follow(likelihood)
        self._check()

        self.size_is_variance = self.plain.size_is_variance
        self.sizes = (
            self.direct_variance[self.fitted] if self.size_is_variance else self.plain.sizes
        )
        if likelihood.linear and not self.size_is_variance:
            self.sizes = self.plain.sampling_variances["n"].to_numpy()[self.fitted]
        self._record(clock, sampling_correlation, forecast)

    def _likelihood(self, plain: Any, layout: Layout, correlation: Any) -> Likelihood:
        if isinstance(plain, CountModel):
            if correlation is not None:
                raise InputError("sampling_correlation= is for direct estimates, not for counts.")
            return Poisson(plain) if plain.size_name == "exposure" else Binomial(plain)
        places, blocks = area_places(layout.areas), None
        if self.steps is not None:
            by_lag, steps = (
                reading.correlations_by_lag(correlation, self.steps.max()),
                self.steps[places],
            )
            if by_lag[1:].any():
                blocks = by_lag[np.abs(steps[:, :, None] - steps[:, None])]
        if blocks is not None and np.any(plain.finite_variance > 0):
            raise InputError(
                "sampling_correlation= cannot be combined with shares of finite populations. "
                "Leave out one of them: the correlation, or the population sizes."
            )
        return NormalErrors(plain, places, blocks)

    def _check(self) -> None:
        width, count = len(self.design.names), len(self.dispersion)
        if len(self.fitted) < width + count:
            raise InputError(
                f"There are too few direct estimates: {len(self.fitted)}, but {width} "
                f"coefficient(s) and {count} other parameters need at least {width + count}. "
                f"Add areas, use a formula with fewer terms, or use {type(self.plain).__name__}."
            )
        check_identified(self.engine.covariance, self.design.basis, self.fitted)

    def _record(self, clock: times.Clock | None, correlation: Any, forecast: int | None) -> None:
        """Set the settings and the notes."""
        (area, time), parts = self._columns, self.dispersion.parts
        settings = dict(self.plain.settings) | {"area": area}
        if settings.pop("variance_function", None) or settings.get("transform") is None:
            settings.pop("transform", None)
        if self._renamed is None:
            settings["effects"] = [part.term.spell() for part in parts]
        kept = (note for note in self.plain.notes if not note.startswith("The variance function"))
        notes = [note.replace(" and left out of the fit", "") for note in kept]
        notes += self.dispersion.describe()
        if self.graph is not None:
            self.tables = (*self.tables, "neighbours")
            notes.append(self.graph.describe())
        if clock is not None:
            lags = None if correlation is None else np.asarray(correlation, dtype=float).tolist()
            settings |= {"time": time, "sampling_correlation": lags, "forecast": forecast}
            notes.append(clock.describe())
            if correlation is None and not self.discrete:
                times.warn_of_overlap(self.areas.get_level_values("time"), clock)
            notes.append(
                f"Successive sampling errors have correlation {np.ravel(correlation)[0]:g}."
                if np.any(correlation)
                else "An area's sampling errors are taken as independent over time."
            )
        self.settings, self.notes = settings, tuple(notes)

    def _follow(self, likelihood: Likelihood) -> None:
        """Take the data and the design of this likelihood."""
        for name in ("sampled", "fitted", "data", "direct", "direct_variance"):
            setattr(self, name, getattr(likelihood, name))
        self.design, covariance = likelihood.plain.design, self.engine.covariance
        self.engine = Engine(
            likelihood, covariance.with_finite(likelihood.finite), self.design.basis
        )

    def _like(self, likelihood: Likelihood) -> Self:
        other = copy.copy(self)
        other._follow(likelihood)
        return other

    def following(self, plain: Any, row: int = 0) -> Self:
        """The model of one data set of another plain model, with that one's variances."""
        return self._like(self.engine.likelihood.following(plain, row))

    def keeping(self, kept: BoolArray) -> Self:
        """The model in which only some of the fitted targets, (m,), have data."""
        other = self._like(self.engine.likelihood.keeping(kept))
        other.data = self.data[:, kept]
        return other

    def untransformed(self) -> Self:
        """The same model, with the linear predictors as its targets."""
        other = copy.copy(self)
        other.scale, other.bounds = None, Model.bounds
        return other

    def without_tables(self) -> Self:
        bare = super().without_tables()
        bare.plain = self.plain.without_tables()
        bare.engine = replace(self.engine, likelihood=copy.copy(self.engine.likelihood))
        bare.engine.likelihood.plain = self.engine.likelihood.plain.without_tables()
        return bare

    def exhibits(self, parameters: Parameters) -> list[Exhibit]:
        return self.plain.exhibits(parameters)

    def _given(self, data: FloatArray, parameters: Parameters) -> Iterator[Approximation]:
        return (
            found
            for _, found in self.engine.each(data, parameters.dispersion, parameters.coefficients)
        )

    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Law:
        parts, weights, precision = [], [], Precision(np.empty(0))
        for found in self._given(data, parameters):
            parts.append(np.broadcast_arrays(*found.marginals().given()))
            weights.append((precision := found.working.precision).diagonal)
        if self.discrete:
            precision = Precision(np.vstack(weights))
        remaining = Remaining(self.engine.covariance, parameters.dispersion, precision)
        return CorrelatedLaw(Marginals(*np.hstack(parts)), self.scale, remaining, areas)

    def mean_target_variance(self, parameters: Parameters) -> FloatArray:
        if self.scale is None and not self.discrete:
            return super().mean_target_variance(parameters)
        return self.engine.mean_variance(parameters, self.scale)

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        mean = parameters.coefficients @ self.design.basis[self.fitted].T
        variances = self.engine.covariance.variances(parameters.dispersion)[:, self.fitted]
        rows = np.broadcast_shapes(data.shape, mean.shape)
        return self.engine.likelihood.residuals(data, np.broadcast_to(mean, rows), variances)

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """Equal shares of the joint log density. Only their sum is a density."""
        parts = [found.log_likelihood(restricted=False) for found in self._given(data, parameters)]
        total, count = (
            np.concatenate(parts) + self.engine.likelihood.constant(data),
            len(self.fitted),
        )
        return np.repeat(total[:, None] / count, count, axis=1)

    def conditional_log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        return np.vstack([found.given_others() for found in self._given(data, parameters)])

    def log_jacobian(self) -> FloatArray:
        logs = np.zeros(len(self.areas))
        logs[self.plain.fitted] = self.plain.log_jacobian()
        return logs[self.fitted]

    def draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> tuple[FloatArray, FloatArray]:
        predictor = parameters.coefficients @ self.design.basis.T
        for rows, marginal in self.engine.covariance.each(parameters.dispersion):
            predictor[rows] += marginal.draw(len(predictor[rows]), errors.effects, rng)
        data = self.engine.likelihood.draw(predictor[:, self.fitted], errors.sampling, rng)
        return data, predictor if self.scale is None else self.scale.back(predictor)

    def replicate(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> Iterator[Batch]:
        true = estimated = self.plain
        if not self.discrete:
            true, estimated = self.plain.redraw_variances(len(parameters), rng)
        if true is self.plain:
            yield from super().replicate(parameters, rng, errors)
            return
        for row in range(len(parameters)):
            one = parameters.take(slice(row, row + 1))
            (batch,) = Model.replicate(self.following(true, row), one, rng, errors)
            yield replace(batch, model=self.following(estimated, row))

    def hold(
        self, data: FloatArray, parameters: Parameters, fixed: Mapping[int, FloatArray]
    ) -> FloatArray:
        """An area's other times are held as observed, and other areas move by their regression."""
        likelihood, areas = self.engine.likelihood, self.engine.covariance.areas[self.fitted]
        if not isinstance(likelihood, NormalErrors):
            raise InputError(
                "Counts with correlated effects cannot be drawn given one area's own. Leave out "
                "given=, and use the analytic or the one-step conditional MSE."
            )
        own = np.flatnonzero(np.isin(areas, areas[list(fixed)]))
        held = super().hold(np.repeat(self.data, len(data), axis=0), parameters, fixed)[:, own]
        units = 1.0 * (np.arange(len(areas)) == own[:, None])
        for rows, marginal in self.engine.covariance.each(parameters.dispersion, len(own)):
            columns = marginal.times(likelihood.widen(units).T[None])[:, self.fitted]
            columns = columns + likelihood.covariance_times(units.T)
            gaps = (held[rows] - data[rows][:, own])[:, :, None]
            data[rows] += (columns @ np.linalg.solve(columns[:, own], gaps))[:, :, 0]
        data[:, own] = held
        return data

    def against(self, census: Any) -> Census:
        if self.steps is not None:
            census = reading.labelled(as_frame(census, "census"), *self._columns)[0]
        return _Census(self.without_tables(), self.plain.against(census))

    @property
    def density_of(self) -> str:
        return self.plain.density_of

    def undetermined(self, data: FloatArray) -> BoolArray:
        return self.engine.likelihood.undetermined(data)

    def with_data(self, data: FloatArray) -> Self:
        other = super().with_data(data)
        if self.discrete:
            other.direct = self.engine.likelihood.plain.with_data(data).direct
        return other

    def direct_estimates(self, data: FloatArray) -> FloatArray:
        return self.engine.likelihood.direct_estimates(data)

    def direct_variances(self, data: FloatArray) -> FloatArray:
        if self.discrete:
            return self.engine.likelihood.plain.direct_variances(data)
        return np.nan_to_num(super().direct_variances(data))

    def with_direct(self, row: int, values: FloatArray) -> FloatArray:
        place = np.searchsorted(self.plain.fitted, self.fitted[row])
        return self.plain.with_direct(min(place, len(self.plain.fitted) - 1), values)

    def possible_directs(self, row: int, parameters: Parameters) -> FloatArray:
        values = super().possible_directs(row, parameters)
        if self.discrete:
            return np.unique(np.round(values * self.sizes[row])) / self.sizes[row]
        return values[(values > self.bounds[0]) & (values < self.bounds[1])]

    def law_with(self, mean: FloatArray, variance: FloatArray) -> Law:
        if self.scale is self.engine.likelihood.scale:
            return self.plain.law_with(mean, variance)
        return Normal(mean, variance)

    def spread(self, parameters: Parameters) -> FloatArray:
        return self.dispersion.variances(parameters.dispersion).sum(axis=1)

    def with_spread(self, parameters: Parameters, spread: FloatArray) -> Parameters:
        dispersion = parameters.dispersion.copy()
        variances = self.dispersion.variances(dispersion)
        parts = np.where(self.spread(parameters)[:, None] > 0, variances, 1)
        variances[:] = spread[:, None] * parts / parts.sum(axis=1, keepdims=True)
        return Parameters(parameters.coefficients, dispersion)

    @property
    def balanced_spread(self) -> float:
        return self.engine.likelihood.balanced

    def dispersion_draws(self, dispersion: FloatArray) -> dict[str, FloatArray]:
        return self.dispersion.named(dispersion)

    def name_dispersion(self, dispersion: FloatArray) -> dict[str, Any]:
        return {name: float(value) for name, value in self.dispersion.named(dispersion).items()}

    def read_dispersion(self, named: Mapping[str, Any]) -> FloatArray:
        return self.dispersion.read(named)

    def describe(self) -> str:
        if self.steps is None:
            return super().describe()
        areas, moments = (self.areas.get_level_values(name).nunique() for name in ("area", "time"))
        unsampled, count = int((~self.sampled).sum()), len(self.design.names)
        extra = f", of which {unsampled:,} with no direct estimate" if unsampled else ""
        return (
            f"{areas:,} areas at {moments:,} times: {len(self.areas):,} targets{extra}; "
            f"{count} coefficient{'s' * (count != 1)}."
        )


@dataclass(frozen=True)
class _Census:
    """The plain model's samples of a census. Each has its own variances, and so its own model."""

    model: AreaMixed
    plain: Census

    @property
    def targets(self) -> FloatArray:
        return self.plain.targets

    @property
    def sizes(self) -> FloatArray:
        return self.plain.sizes

    @property
    def description(self) -> str:
        return self.plain.description

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Batch]:
        for batch in self.plain.draw(count, rng):
            for row, targets in enumerate(batch.targets):
                model = self.model.following(batch.model, row)
                missed = None if batch.missed is None else batch.missed[[row]]
                yield Batch(model, model.data, targets[None], missed)
