"""Priors on how much the areas differ.

Each is a prior on the model's *spread*: the area variance of a Fay-Herriot model, the ratio of the
effect variance to the unit variance at unit level, and 1/precision for counts. A scale left as
None comes from the data, so a change of units changes no result.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import InputError, choose
from bayes_sae.core.options import check_positive


@dataclass(frozen=True)
class Scales:
    """What the data say about the size of the spread."""

    #: The spread at which a typical area's own data get half of the weight.
    balanced: float
    #: A spread that explains all the variation between direct estimates; at least ``balanced``.
    ample: float
    #: Whether users state a centre as a sample size, the reciprocal of a spread.
    centre_is_size: bool = False


class Form(NamedTuple):
    """Any prior: x^power · (1 + x)^−shifted · exp(−linear·x − reciprocal/x − root·√x)."""

    power: float = 0.0
    shifted: float = 0.0
    linear: float = 0.0
    reciprocal: float = 0.0
    root: float = 0.0


@dataclass(frozen=True)
class Prior:
    """A family of densities for spread/unit, and the rule that picks the unit.

    ``coefficient_scale`` gives a count model's coefficients a normal prior in place of the flat
    one: it is the prior standard deviation of a typical area's linear predictor.
    """

    name: ClassVar[str]
    proper: ClassVar[bool] = True

    coefficient_scale: float | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_positive(value, f"The {self.name} prior's {name}")

    @property
    def form(self) -> Form:
        raise NotImplementedError

    @property
    def decay(self) -> float:
        """The density falls like spread to the power minus this, for a large spread."""
        form = self.form
        return math.inf if form.linear or form.root else form.shifted - form.power

    def unit(self, scales: Scales) -> float:
        """The spread that counts as 1 in ``log_density``."""
        return scales.ample

    def log_density(self, relative: FloatArray) -> FloatArray:
        """The log density of spread/unit, up to a constant."""
        power, shifted, linear, reciprocal, root = self.form
        logs = power * np.log(relative) - shifted * np.log1p(relative)
        return logs - linear * relative - reciprocal / relative - root * np.sqrt(relative)

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Values of spread/unit."""
        raise InputError(
            f"The {self.name} prior is improper, so nothing can be drawn from it. "
            "Use a proper prior such as 'half-normal' or 'uniform-shrinkage'."
        )

    def describe(self, unit: float, spread_name: str) -> str:
        raise NotImplementedError


@dataclass(frozen=True)
class UniformVariance(Prior):
    """Flat on the spread."""

    name = "uniform-variance"
    proper = False

    @property
    def form(self) -> Form:
        return Form()

    def describe(self, unit: float, spread_name: str) -> str:
        return f"uniform on the {spread_name}"


@dataclass(frozen=True)
class Matching(UniformVariance):
    """Datta, Rao and Smith (2005): each area's posterior variance is nearly unbiased for its MSE.

    It differs by area, so both engines work under the uniform prior and reweight.
    """

    name = "matching"

    def describe(self, unit: float, spread_name: str) -> str:
        return f"each area's matching prior on the {spread_name} (Datta, Rao and Smith 2005)"


@dataclass(frozen=True)
class UniformSD(Prior):
    """Flat on the square root of the spread."""

    name = "uniform-sd"
    proper = False

    @property
    def form(self) -> Form:
        return Form(power=-0.5)

    def describe(self, unit: float, spread_name: str) -> str:
        return f"uniform on the square root of the {spread_name}"


@dataclass(frozen=True)
class UniformShrinkage(Prior):
    """Uniform on the shrinkage of one reference area, by default the median one.

    ``centre`` is that area's sampling variance in a Fay-Herriot model, and its exposure, trials
    or sample size in the others.
    """

    name = "uniform-shrinkage"
    centre: float | None = None

    def unit(self, scales: Scales) -> float:
        if self.centre is None:
            return scales.balanced
        return 1 / self.centre if scales.centre_is_size else self.centre

    @property
    def form(self) -> Form:
        return Form(shifted=2)

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        return np.exp(rng.logistic(size=count))

    def describe(self, unit: float, spread_name: str) -> str:
        return f"uniform on the shrinkage, with the median of the {spread_name} at {unit:.4g}"


@dataclass(frozen=True)
class _OnSquareRoot(Prior):
    scale: float | None = None

    def unit(self, scales: Scales) -> float:
        return scales.ample if self.scale is None else self.scale**2

    def describe(self, unit: float, spread_name: str) -> str:
        return f"{self.name} with scale {unit**0.5:.4g} on the square root of the {spread_name}"


@dataclass(frozen=True)
class HalfNormal(_OnSquareRoot):
    """Half-normal, with this ``scale``, on the square root of the spread."""

    name = "half-normal"

    @property
    def form(self) -> Form:
        return Form(power=-0.5, linear=0.5)

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        return rng.standard_normal(count) ** 2


@dataclass(frozen=True)
class HalfCauchy(_OnSquareRoot):
    """Half-Cauchy, with this ``scale``, on the square root of the spread."""

    name = "half-cauchy"

    @property
    def form(self) -> Form:
        return Form(power=-0.5, shifted=1)

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        return rng.standard_cauchy(count) ** 2


@dataclass(frozen=True)
class Exponential(_OnSquareRoot):
    """Exponential, with the mean ``scale``, on the square root of the spread.

    It is the penalised-complexity prior of Simpson and others (2017).
    """

    name = "exponential"

    @property
    def form(self) -> Form:
        return Form(power=-0.5, root=1)

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        return rng.standard_exponential(count) ** 2


@dataclass(frozen=True)
class Rayleigh(_OnSquareRoot):
    """Rayleigh, with this ``scale``, on the square root of the spread, which it keeps off 0."""

    name = "rayleigh"

    @property
    def form(self) -> Form:
        return Form(linear=0.5)

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        return rng.exponential(2, count)


@dataclass(frozen=True)
class InverseGamma(Prior):
    """Inverse gamma on the spread. By default its mode shrinks the median area by 80%."""

    name = "inverse-gamma"
    shape: float = 1.0
    scale: float | None = None

    def unit(self, scales: Scales) -> float:
        return scales.balanced * (self.shape + 1) / 4 if self.scale is None else self.scale

    @property
    def form(self) -> Form:
        return Form(power=-self.shape - 1, reciprocal=1)

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        return 1 / rng.standard_gamma(self.shape, count)

    def describe(self, unit: float, spread_name: str) -> str:
        return f"inverse gamma with shape {self.shape:g} and scale {unit:.4g} on the {spread_name}"


@dataclass(frozen=True)
class ScaledPrior:
    """A prior with its unit settled for one model: what the engines work with."""

    prior: Prior
    unit: float
    #: The whole prior, coefficients included, as a phrase for summaries.
    description: str
    #: Enter a PyMC graph through its ``Form``, so that all priors share one compilation.
    general: bool = False

    def log_density(self, spread: FloatArray) -> FloatArray:
        return self.prior.log_density(spread / self.unit)


PRIORS: dict[str, type[Prior]] = {
    kind.name: kind
    for kind in (
        UniformVariance,
        UniformSD,
        UniformShrinkage,
        HalfNormal,
        HalfCauchy,
        Exponential,
        Rayleigh,
        InverseGamma,
        Matching,
    )
}
PriorLike = Prior | str | None


def parse(prior: PriorLike) -> Prior | None:
    """Read a prior's name, with settings as in ``"half-normal(scale=2)"``. None is the default."""
    if prior is None or isinstance(prior, Prior):
        return prior
    if hasattr(prior, "owner"):
        raise InputError(
            "A PyMC distribution needs its parameter's name. Pass it as priors=, as in "
            "priors={'area_sd': pm.Exponential.dist(50)}."
        )
    name, _, rest = str(prior).strip().partition("(")
    kind = choose(name.strip(), {"default": None, **PRIORS}, "prior")
    try:
        pairs = [item.split("=") for item in rest.removesuffix(")").split(",") if item.strip()]
        settings = {key.strip(): float(value) for key, value in pairs}
        return None if kind is None and not settings else kind(**settings)  # type: ignore[misc]
    except InputError:
        raise
    except (TypeError, ValueError):
        known = ", ".join(vars(kind())) if kind else "none"
        raise InputError(
            f"Cannot read the prior {prior!r}. Write settings as in 'half-normal(scale=2)'. "
            f"The settings of {name.strip()!r} are: {known}."
        ) from None


def spell(prior: Prior | None) -> str:
    """The text that ``parse`` turns back into this prior."""
    if prior is None:
        return "default"
    defaults = vars(type(prior)())
    changed = [f"{key}={value}" for key, value in vars(prior).items() if value != defaults[key]]
    return f"{prior.name}({', '.join(changed)})" if changed else prior.name
