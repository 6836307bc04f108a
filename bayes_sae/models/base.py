"""What every model offers to the two fitting sides and to simulation.

Shapes use R for replicates, M for all areas, m for the areas whose data enter the fit, p for
coefficients and k for dispersion parameters. A batch of data sets is one array, (R, m, ...):
everything that the model needs to know of each area's responses. A leading axis of 1 broadcasts.
"""

import copy
import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np
import pandas as pd

from bayes_sae.core import source
from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.display import Summarised, Summary
from bayes_sae.core.errors import (
    DataWarning,
    InputError,
    choose,
    collecting,
    listing,
    name_areas,
    warn,
)
from bayes_sae.core.memory import check_memory
from bayes_sae.core.options import check_count, check_positive, settle_seed
from bayes_sae.formulas.design import Design
from bayes_sae.models.description import Description
from bayes_sae.models.exhibits import Exhibit
from bayes_sae.models.laws import Law, Normal
from bayes_sae.models.noise import NORMAL, Errors, ErrorsLike

if TYPE_CHECKING:
    from bayes_sae.models.records import SurveyRecords
    from bayes_sae.surveys.survey import Survey

ALL = slice(None)
DIRECT_ESTIMATES = "direct estimates"


@dataclass(frozen=True)
class Parameters:
    """A batch of parameter values, in the model's own working form."""

    coefficients: FloatArray  # (R, p), in the design's standardised basis
    dispersion: FloatArray  # (R, k): variance components, or 1/precision

    def __len__(self) -> int:
        return len(self.coefficients)

    def take(self, rows: slice | IntArray | BoolArray) -> "Parameters":
        return Parameters(self.coefficients[rows], self.dispersion[rows])

    @classmethod
    def stack(cls, batches: "list[Parameters]") -> "Parameters":
        coefficients = np.vstack([batch.coefficients for batch in batches])
        return cls(coefficients, np.vstack([batch.dispersion for batch in batches]))

    def repeat(self, times: int) -> "Parameters":
        """Each row ``times`` times in succession."""
        return self.take(np.repeat(np.arange(len(self)), times))


@dataclass(frozen=True)
class Simulation:
    """Simulated data sets: one row a replicate, one column an area."""

    direct: pd.DataFrame
    targets: pd.DataFrame
    seed: int


@dataclass(frozen=True)
class Batch:
    """Data sets for a study to score, with their true targets.

    ``model`` has the studied model's areas, in their order. Its sample may be another, and so may
    its sampling variances.
    """

    model: "Model"
    data: FloatArray  # (R, m, ...)
    targets: FloatArray  # (R, M)
    #: (R or 1, M): the areas that each sample did not reach; by default those not ``sampled``.
    missed: BoolArray | None = None
    #: The targets' true law given the data, where it is known. It takes noise out of a study.
    law: Law | None = None


class Census(Protocol):
    """A truth from outside the model: a whole population, and a way to sample it."""

    @property
    def targets(self) -> FloatArray:
        """The true value of each of the model's areas: (M,)."""

    @property
    def sizes(self) -> FloatArray:
        """Each area's expected sample size: (M,)."""

    @property
    def description(self) -> str:
        """A sentence on the population, and on how each sample is drawn."""

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Batch]:
        """``count`` samples. Any that the model cannot be fitted to are left out, and counted."""


class Model(Summarised, ABC):
    """Checked data and the model's definition. Instances never change, and can be pickled."""

    #: How the command and the report present the model. It sets ``kind`` and ``title``.
    description: ClassVar[Description]
    kind: ClassVar[str]
    title: ClassVar[str]
    #: The names that users know the dispersion parameters by.
    parameter_names: ClassVar[tuple[str, ...]]
    #: What ``spread`` measures, in prose.
    spread_name: str
    #: The range of a target.
    bounds: tuple[float, float] = (-np.inf, np.inf)

    formula: str
    #: What is estimated, in the user's terms, for axis labels: "deaths per births".
    target_name: str
    #: The constructor's keywords that name columns or set options, as JSON values.
    settings: Mapping[str, Any]
    #: The constructor's keywords that were given a table.
    tables: tuple[str, ...] = ()
    #: Sentences that every summary repeats: the target, and any choice made for the user.
    notes: tuple[str, ...] = ()
    design: Design
    areas: pd.Index  # (M,); a MultiIndex where a target needs several labels, "area" first
    sampled: BoolArray  # (M,)
    fitted: IntArray  # (m,) positions in ``areas``, in the order of the data's second axis
    data: FloatArray  # (1, m, ...) the observed data set
    direct: FloatArray  # (M,) NaN where unsampled
    direct_variance: FloatArray  # (M,) what the fit uses; NaN where unsampled or not estimable
    #: (M,): the same before any smoothing or pooling. None where there was none.
    design_variance: FloatArray | None = None

    #: What sets the precision of an area's own data (its sampling variance, sample size or
    #: exposure), (m,), and its name. Studies group areas by it.
    sizes: FloatArray
    size_name: str
    #: Whether a larger size means less data.
    size_is_variance: bool = False
    #: Whether the areas are independent given the parameters.
    independent_areas: bool = True
    #: Whether the likelihood is a probability of counts, and so cannot be set against a density.
    discrete: bool = False
    #: Whether a group's target is the weighted mean of its areas'. A Gini or a median is not.
    additive: bool = True
    #: The areas' neighbours, where the model itself uses them.
    graph: Any = None
    #: Each area's population, (M,), where a row of the census need not be one unit.
    unit_totals: FloatArray | None = None
    #: The survey's records, where the targets are means over units.
    records: "SurveyRecords | None" = None
    #: Whether a group's own total is the survey's estimate of it even where every area is sampled.
    #: If not, it is then the weighted sum of the areas' direct estimates.
    totals_from_records: bool = False
    #: Reads what is needed of a table that was given as a path, for one column's value by area.
    excerpt: Callable[[Any, Any], pd.DataFrame] | None = None
    #: The warnings that were given about the data.
    warnings: tuple[str, ...] = ()
    #: Those of them that say that the model does not suit the data.
    misfits: tuple[str, ...] = ()
    #: What the constructor was given, from which variants are built and other columns are read.
    arguments: Mapping[str, Any] = {}

    def __init_subclass__(cls) -> None:
        """Name the model from its description, and have each constructor keep its warnings."""
        if "description" in vars(cls):
            cls.kind, cls.title = cls.description.kind, cls.description.title
        elif "kind" in vars(cls):
            cls.description = Description(cls.kind, getattr(cls, "title", cls.kind))
        construct = cls.__dict__.get("__init__")
        if construct is None:
            return

        signature = inspect.signature(construct)

        @functools.wraps(construct)
        def recording(self: Model, *arguments: Any, **keywords: Any) -> None:
            with collecting() as messages:
                construct(self, *arguments, **keywords)
            self.warnings = tuple(messages)
            given = signature.bind(self, *arguments, **keywords).arguments
            self.arguments = {
                name: value.copy(deep=False) if isinstance(value, pd.DataFrame) else value
                for name, value in list(given.items())[1:]
            }

        cls.__init__ = recording  # type: ignore[assignment, method-assign]

    def with_formula(self, formula: str) -> Self:
        """The same model of the same tables, with another formula."""
        return type(self)(**{**self.arguments, "formula": formula})

    def with_terms_of(self, other: Self) -> Self:
        """``other``, a variant of the studied model, as the model of this one's batch."""
        return other

    def without_tables(self) -> Self:
        """A copy that is cheap to send to workers."""
        bare = copy.copy(self)
        bare.arguments, bare.records = {}, None
        return bare

    @property
    def given_survey(self) -> "Survey | None":
        """The survey that the constructor was given, if any."""
        given = self.arguments.get("survey", self.arguments.get("data"))
        return given if hasattr(given, "stages") else None

    def direct_by(self, codes: IntArray, count: int) -> tuple[FloatArray, ...] | None:
        """Each group's records, direct estimate and design variance, if the model has ``records``.

        ``codes``, (M,), is each area's group.
        """
        if self.records is None:
            return None
        found = self.records.direct(codes, count)
        return found.n, found.estimate, found.variance

    def with_data(self, data: FloatArray) -> Self:
        """The same design with one other data set, (1, m, ...), as if it had been observed."""
        other = copy.copy(self)
        other.data, other.direct = data, self.direct.copy()
        other.direct[self.fitted] = self.direct_estimates(data)[0]
        return other

    @abstractmethod
    def target(self, data: FloatArray, parameters: Parameters, areas: slice = ALL) -> Law:
        """The law of each target given the data and known parameters: (R, areas).

        It need not be linear in the effects. Where areas are correlated, its draws are joint.
        """

    def mean_target_variance(self, parameters: Parameters) -> FloatArray:
        """The MSE of the best predictor: ``target``'s variance averaged over data, (R, M).

        In a normal model that variance does not depend on the data.
        """
        return self.target(self.data, parameters).variance

    @abstractmethod
    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """Each area's log density, with its effect integrated out and all constants: (R, m).

        Where areas are correlated, only the sum need mean anything.
        """

    def conditional_log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """Each area's log density given all the other areas' data: (R, m)."""
        return self.log_likelihood(data, parameters)

    def log_jacobian(self) -> FloatArray:
        """What takes each area's observed log density to the user's own scale: (m,)."""
        return np.zeros(len(self.fitted))

    @abstractmethod
    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """Each direct estimate less its marginal mean, in standard deviations: (R, m)."""

    @abstractmethod
    def draw(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> tuple[FloatArray, FloatArray]:
        """One data set for each row of ``parameters``: data (R, m, ...) and true targets (R, M)."""

    def replicate(
        self, parameters: Parameters, rng: np.random.Generator, errors: Errors = NORMAL
    ) -> Iterator[Batch]:
        """The data sets of a study, one for each row of ``parameters`` in turn.

        Unlike ``draw``, this also redraws whatever the fit takes as known but is an estimate.
        """
        data, targets = self.draw(parameters, rng, errors)
        yield Batch(
            self, data, targets, law=self.target(data, parameters) if errors.normal else None
        )

    def take(self, rows: slice | IntArray | BoolArray) -> Self:
        """The model of some data sets of a batch: itself, unless each has variances of its own."""
        return self

    def hold(
        self, data: FloatArray, parameters: Parameters, fixed: Mapping[int, FloatArray]
    ) -> FloatArray:
        """Turn data sets drawn at ``parameters`` into draws given the ``fixed`` rows' data."""
        for row, values in fixed.items():
            data[:, row] = values
        return data

    def against(self, census: Any) -> Census:
        """The truth that a table of every unit gives, to be sampled as this model's data were."""
        raise InputError(
            f"A study against a census repeats the survey, but this {self.title} model was not "
            "built from one. Pass it a bayes_sae.Survey in place of the table."
        )

    def undetermined(self, data: FloatArray) -> BoolArray:
        """The data sets, (R,), that cannot determine the coefficients under any method."""
        return np.zeros(len(data), dtype=bool)

    @property
    def density_of(self) -> str:
        """What ``log_likelihood`` is a density of. Only models that agree in it can be ranked."""
        return "counts" if self.discrete else DIRECT_ESTIMATES

    @property
    def observations(self) -> int:
        """The sample size that BIC uses."""
        return len(self.fitted)

    @abstractmethod
    def direct_estimates(self, data: FloatArray) -> FloatArray:
        """The estimates from each area's own data alone: (R, m)."""

    def direct_variances(self, data: FloatArray) -> FloatArray:
        """The variances stated for those estimates: (R or 1, m)."""
        return self.direct_variance[None, self.fitted]

    @abstractmethod
    def with_direct(self, row: int, values: FloatArray) -> FloatArray:
        """The observed data of the ``row``-th fitted area, moved to have each direct estimate.

        Returns (len(values), ...). Raises ``InputError`` for a value that cannot occur.
        """

    def possible_directs(self, row: int, parameters: Parameters) -> FloatArray:
        """Direct estimates that ``with_direct`` accepts, spanning what is plausible for an area."""
        data, _ = self.draw(parameters.repeat(200), np.random.default_rng(0))
        values = np.append(self.direct_estimates(data)[:, row], self.direct[self.fitted[row]])
        return np.unique(np.quantile(values, np.linspace(0, 1, 41), method="nearest"))

    def spread(self, parameters: Parameters) -> FloatArray:
        """One number for how much areas differ, 0 when they do not: (R,). Priors are put on it."""
        return parameters.dispersion[:, 0]

    def with_spread(self, parameters: Parameters, spread: FloatArray) -> Parameters:
        """The same parameters with each row's ``spread`` replaced."""
        dispersion = np.column_stack([spread, parameters.dispersion[:, 1:]])
        return Parameters(parameters.coefficients, dispersion)

    @property
    @abstractmethod
    def balanced_spread(self) -> float:
        """The spread at which a typical area's own data get half of the weight."""

    def interior(self, parameters: Parameters) -> Parameters:
        """A point near a boundary fit at which simulation means something.

        A typical area's own data get a fifth of the weight there.
        """
        return self.with_spread(parameters, np.full(len(parameters), self.balanced_spread / 4))

    def name_dispersion(self, dispersion: FloatArray) -> dict[str, Any]:
        """One row of dispersion parameters, (k,), under ``parameter_names``."""
        return dict(zip(self.parameter_names, map(float, dispersion), strict=True))

    def read_dispersion(self, named: Mapping[str, Any]) -> FloatArray:
        """The inverse of ``name_dispersion``, with ``InputError`` for an impossible value."""
        return np.array(
            [check_positive(named[name], name, zero=True) for name in self.parameter_names]
        )

    def dispersion_draws(self, dispersion: FloatArray) -> dict[str, FloatArray]:
        """Many rows of dispersion parameters, (R, k), as one named series per scalar."""
        return dict(zip(self.parameter_names, dispersion.T, strict=True))

    def user_coefficients(self, working: FloatArray) -> FloatArray:
        """Working coefficients, (..., p), as those of the formula's own terms."""
        return working @ self.design.to_user.T

    def working_coefficients(self, user: FloatArray) -> FloatArray:
        """The inverse of ``user_coefficients``."""
        return user @ self.design.from_user.T

    def law_with(self, mean: FloatArray, variance: FloatArray) -> Law:
        """A law on the target's range with about these moments, to turn an MSE into an interval."""
        return Normal(mean, variance)

    def read_parameters(
        self, truth: Mapping[str, Any], default: Parameters | None = None
    ) -> Parameters:
        """Turn users' named values into a batch of one. ``default`` fills in what is missing."""
        names = dict.fromkeys(["coefficients", *self.parameter_names])
        named: dict[str, Any] = {}
        if default is not None:
            named = self.name_parameters(default)
        for name, value in dict(truth).items():
            choose(name, names, f"{self.title} parameter")
            named[name] = value
        if missing := [name for name in names if name not in named]:
            raise InputError(f"The true parameters lack {listing(missing)}. Give a value for each.")
        if default is not None and "coefficients" not in truth:
            coefficients = default.coefficients
        else:
            coefficients = self.working_coefficients(self._read_coefficients(named["coefficients"]))
        return Parameters(np.atleast_2d(coefficients), self.read_dispersion(named)[None])

    def name_parameters(self, parameters: Parameters) -> dict[str, Any]:
        """The first row of a batch, in the form that ``read_parameters`` takes."""
        values = self.user_coefficients(parameters.coefficients[0])
        coefficients = pd.Series(values, index=list(self.design.names), name="coefficient")
        return {"coefficients": coefficients, **self.name_dispersion(parameters.dispersion[0])}

    def _read_coefficients(self, given: Any) -> FloatArray:
        names = list(self.design.names)
        if isinstance(given, Mapping | pd.Series):
            given = [given[name] for name in names] if set(given.keys()) == set(names) else []
        try:
            values = np.atleast_1d(np.asarray(given, dtype=float))
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise InputError(
                f"'coefficients' needs one finite number for each of {listing(names, 30)}, "
                "by name or in that order."
            )
        return values

    def simulate(
        self,
        truth: Mapping[str, Any],
        replicates: int = 1,
        *,
        errors: ErrorsLike = "normal",
        seed: int | None = None,
    ) -> Simulation:
        """Draw direct estimates and true targets on this design.

        ``truth`` maps ``coefficients`` and the parameter names to values.
        """
        seed = settle_seed(seed)
        replicates = check_count(replicates, "replicates")
        check_memory(replicates, "replicates", 32 * (self.data.size + len(self.areas)))
        parameters = self.read_parameters(truth).repeat(replicates)
        data, targets = self.draw(parameters, np.random.default_rng(seed), Errors.parse(errors))
        direct = np.where(self.sampled, targets, np.nan)
        direct[:, self.fitted] = self.direct_estimates(data)
        frames = (pd.DataFrame(values, columns=self.areas) for values in (direct, targets))
        direct_frame, target_frame = (frame.rename_axis("replicate") for frame in frames)
        return Simulation(direct_frame, target_frame, seed)

    def within_bounds(self, estimates: FloatArray) -> FloatArray:
        """Estimates, (M,), cut to the targets' range, with a warning if that moves any."""
        kept = np.clip(estimates, *self.bounds)
        if (moved := np.abs(kept - estimates) > 1e-9).any():
            warn(
                f"The model puts {name_areas(self.areas[moved])} outside the range of a share, so "
                "the estimate stops at its end, and its error may not hold. Use a model that "
                "keeps to the range, such as SurveyMeans or BinomialBeta.",
                DataWarning,
            )
        return kept

    def series(self, values: FloatArray, name: str) -> pd.Series:
        """Put the area labels on a copy of one value per area."""
        return pd.Series(values, index=self.areas, name=name, copy=True)

    def standardised_effects(
        self, parameters: Parameters
    ) -> dict[str, Callable[[FloatArray], FloatArray]]:
        """For each area effect, the map from data sets to its standardised predictions."""
        # A lone effect is predicted by a multiple of the area's residual.
        return {"area effect": lambda data: self.residuals(data, parameters)}

    def warn_of_misfit(self) -> None:
        """Each fit repeats what the model's own checks found."""
        for message in self.misfits:
            warn(message, DataWarning)

    def exhibits(self, parameters: Parameters) -> list[Exhibit]:
        """The model's own plots and tables for the report, at the fitted ``parameters``."""
        return []

    def code(self) -> str:
        """Python that builds this model, as ``model``, from the user's own tables."""
        kind, accepted = type(self), inspect.signature(type(self)).parameters
        package = "bayes_sae." if kind.__module__.startswith("bayes_sae.") else ""
        settings = {
            name: value
            for name, value in self.settings.items()
            if not (value is False and name in accepted and accepted[name].default is False)
        }
        design = settings.pop("survey", None)
        name = package + kind.__name__
        return source.construction(name, self.formula, settings, self.tables, design)

    def describe(self) -> str:
        """One sentence on the size of the problem."""
        unsampled = int((~self.sampled).sum())
        extra = f", of which {unsampled:,} unsampled" if unsampled else ""
        count = len(self.design.names)
        return f"{len(self.areas):,} areas{extra}; {count} coefficient{'s' * (count != 1)}."

    def summary(self) -> Summary:
        return Summary(f"{self.title} model: {self.formula}", [self.describe(), *self.notes])


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, such as bayes_sae.FayHerriot(...), but got {type(model).__name__}."
        )
