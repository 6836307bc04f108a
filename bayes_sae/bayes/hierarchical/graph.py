"""A hierarchical graph while it is built: its data, its priors, and its area effects."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from bayes_sae.bayes.choices import Choices, sd_name
from bayes_sae.bayes.family import FAMILIES, mix_as_drawn
from bayes_sae.bayes.hierarchical import distributions
from bayes_sae.bayes.hierarchical.transforms import Standardised, Whitened, given_data, rough
from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError, label_text, listing
from bayes_sae.models.base import Model

#: Under weak priors, a typical linear predictor's standard deviation, in units of the data's.
_WEAK_REACH = 2.5
#: The priors on a square root, and PyMC's keyword for their scale.
_ON_THE_ROOT = {
    "half-normal": (pm.HalfNormal, "sigma"),
    "half-cauchy": (pm.HalfCauchy, "beta"),
    "exponential": (pm.Exponential, "scale"),
}


class Hierarchy:
    """What builders make their graphs from. Its methods add to the current PyMC model.

    Attributes:
        built: The ``pm.Model``, and ``dispersion`` its parameters in the model's working form.
        phrases: Each prior in words.
        stated: The user's own priors as text, by name.
        mix_draws: As in ``Family``. A family's own will not do if it integrates any parameter
            out, since that assumes the parameter's usual prior.
    """

    dispersion: Any
    mix_draws: Any

    def __init__(self, model: Any, choices: Choices) -> None:
        self.model, self.observed, self.mix_draws = model, "area", mix_as_drawn
        self.choices, self.phrases, self.stated = choices, list[str](), dict[str, str]()
        self.heavy, self._constants, self.built = False, 0, pm.Model(model=None)
        areas = model.areas
        self.labels = areas if areas.nlevels == 1 else pd.Index(map(label_text, areas))
        self.built.add_coords({"area": self.labels, "coefficient": list(model.design.names)})

    def observe(self, fitted: IntArray) -> None:
        """Name the dimension of the areas that have an observation."""
        self._fitted, self.observed = fitted, "area"
        if len(fitted) < len(self.labels):
            self.observed = "sampled_area"
            self.built.add_coord(self.observed, self.labels[fitted])

    def constant(self, values: Any) -> Any:
        """Numbers that are no data of the user's. One compilation can still exchange them."""
        self._constants += 1
        return pytensor.shared(np.array(values, order="C"), f"constant_{self._constants}")

    def data(self, name: str, values: Any, dims: Any = None) -> Any:
        return pm.Data(name, np.array(values, order="C"), dims=dims)

    def near(self, typical: Any, scale: float = 1.0) -> dict[str, Any]:
        """The keyword that has a positive variable sampled about its ``typical`` value."""
        centre, width = rough(np.log(typical)), rough(scale)
        return {"default_transform": Standardised(lambda *_: (centre, width), "log")}

    def _user_prior(self, name: str, size: int | None = None) -> Any:
        distribution = distributions.read(self.choices.priors[name], name)
        shape = tuple(map(int, pm.pytensorf.constant_fold(list(distribution.shape))))
        joint = distribution.owner.op.ndim_supp
        if shape not in ((), (1,), (size,)) or (joint and shape != (size,)):
            raise InputError(
                f"The prior of {name} has the shape {shape}, but needs {size or 1} value(s)."
            )
        self.stated[name] = distributions.spell(distribution)
        self.phrases.append(f"{name} ~ {self.stated[name]}")
        return change_dist_size(distribution, () if joint or size is None else (size,))

    def own(self, name: str, low: float, high: float, typical: Any = None, dims: Any = None) -> Any:
        """The parameter under the user's prior, which must keep to its range; or None."""
        if name not in self.choices.priors:
            return None
        prior = self._user_prior(name, dims and len(self.built.coords[dims]))
        if "Flat" in self.stated[name]:
            raise InputError(f"The prior of {name} must be proper. For a flat one, use prior=.")
        reach = np.max(typical) if typical is not None else 0.01
        beyond = reach * np.geomspace(1e-9 if typical is not None else 0.2, 1e9, 37)
        outside = np.append(low - beyond, high + beyond if high < np.inf else [])
        if distributions.allows(prior, outside, name).any():
            raise InputError(
                f"The prior of {name} allows values outside its range, {low:g} to {high:g}. Choose "
                "a distribution within it, or use pm.Truncated.dist."
            )
        open_ended = high == np.inf and distributions.allows(prior, beyond[[0, -1]], name).all()
        placed = self.near(typical) if open_ended else {}
        return self.built.register_rv(prior, name, dims=dims, **placed)

    def own_variance(self, name: str, typical: float) -> Any:
        """A variance under the user's prior on it or on its square root; or None."""
        sd = self.own(sd_name(name) or "", 0, np.inf, typical**0.5)
        return self.own(name, 0, np.inf, typical) if sd is None else pm.Deterministic(name, sd**2)

    def spread(self, name: str, root: str, typical: float, dims: Any = None) -> Any:
        """A variance under the named prior, which may be on its square root, called ``root``."""
        prior, unit = self.choices.scaled.prior, self.choices.scaled.unit
        self.phrases.append(prior.describe(unit, name.replace("_", " ")))
        if prior.name in _ON_THE_ROOT or prior.name == "uniform-sd":
            kind, keyword = _ON_THE_ROOT.get(prior.name, (pm.HalfFlat, ""))
            scale = {keyword: self.constant(unit**0.5)} if keyword else {}
            sd = kind(root, **scale, dims=dims, **self.near(typical**0.5))
            return pm.Deterministic(name, sd**2, dims=dims)
        placed = {"dims": dims, **self.near(typical)}
        if prior.name == "uniform-shrinkage":
            later = "shrinkage" in self.built.named_vars
            shrinkage = pm.Uniform(f"{name}_" * later + "shrinkage", 0, 1, dims=dims)
            return pm.Deterministic(name, self.constant(unit) * (1 / shrinkage - 1), dims=dims)
        if prior.name == "inverse-gamma":
            return pm.InverseGamma(name, vars(prior)["shape"], self.constant(unit), **placed)
        if prior.name == "rayleigh":
            return pm.Exponential(name, scale=self.constant(2 * unit), **placed)
        if prior.name not in ("uniform-variance", "matching"):
            raise InputError(f"The {prior.name} prior has no hierarchical form. Use priors=.")
        return pm.HalfFlat(name, **placed)

    def variance(self, name: str, typical: float) -> Any:
        """A variance under the user's prior, or else under the named one."""
        own = self.own_variance(name, typical)
        return self.spread(name, sd_name(name) or name, typical) if own is None else own

    def coefficients(
        self,
        basis: FloatArray,
        values: FloatArray,
        error: float,
        level: Any = None,
        reach: float | None = None,
    ) -> Any:
        """The coefficients of the formula's own terms.

        Args:
            basis: The fitted rows of the working design, whose columns are orthogonal.
            values: Rough values of the linear predictor there, each with about this ``error``.
            level: The pooled value of the predictor, if its scale is a log's or a logit's.
            reach: A typical predictor's prior standard deviation, if the model has its own.
        """
        (count, width), squares = basis.shape, float((basis[:, 0] ** 2).sum())
        to_user = self.model.design.to_user
        origin, axes = to_user @ (values @ basis) / squares, to_user * error / squares**0.5
        if "coefficients" in self.choices.priors:
            return self._own_coefficients(origin, axes)
        reach = reach or self.choices.scaled.prior.coefficient_scale
        if reach is None and self.choices.weak:
            reach = _WEAK_REACH * (max(float(values.std()), error) if level is None else 1)
        if reach is None:
            self.phrases.append("flat on the coefficients")
            return pm.Flat("coefficients", dims="coefficient", **self._whitened(origin, axes))

        level = float(values.mean()) if level is None else level
        self.phrases.append(
            f"normal on the coefficients, so that a typical linear predictor has the mean "
            f"{level:.4g} and the standard deviation {reach:.4g}"
        )
        stretch = reach * (count / width / squares) ** 0.5
        centre = level * basis.sum(axis=0) / squares
        start = (values @ basis / squares - centre) / stretch
        narrowing = 1 / (1 + stretch**2 * squares / error**2)
        place = rough((1 - narrowing) * start), rough(narrowing**0.5)
        scores = pm.Normal(
            "standardised_coefficients",
            dims="coefficient",
            default_transform=Standardised(lambda *_: place),
        )
        found = self.constant(to_user @ centre) + self.times(
            self.constant(to_user * stretch), scores
        )
        return pm.Deterministic("coefficients", found, dims="coefficient")

    def _whitened(self, origin: FloatArray, axes: FloatArray) -> dict[str, Any]:
        parts = (origin, axes, np.linalg.inv(axes), np.linalg.slogdet(axes)[1] / len(axes))
        return {"default_transform": Whitened(*map(rough, parts))}

    def _own_coefficients(self, origin: FloatArray, axes: FloatArray) -> Any:
        """They are whitened by the data and the prior together, unless the prior bounds them."""
        prior, placed = self._user_prior("coefficients", len(origin)), {}
        if (
            prior.owner.op.ndim_supp
            or distributions.allows(prior, [-1e30, 1e30], "coefficients").all()
        ):
            if "Flat" not in self.stated["coefficients"]:
                draws = pm.draw(prior, 200, random_seed=0, mode="FAST_COMPILE")
                low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
                rows = axes / ((high - low) / 2)[:, None]
                root = np.linalg.qr(np.vstack([np.eye(len(origin)), rows]), mode="r")
                axes = axes @ np.linalg.inv(root)
                origin = origin + axes @ (axes.T @ ((centre - origin) / ((high - low) / 2) ** 2))
            placed = self._whitened(origin, axes)
        return self.built.register_rv(prior, "coefficients", dims="coefficient", **placed)

    @staticmethod
    def times(matrix: Any, vector: Any) -> Any:
        """A product written as a sum, which compiles far faster than a call to BLAS."""
        return (matrix * vector).sum(axis=-1)

    def covariates(self, basis: FloatArray, dims: str = "area", name: str = "X") -> Any:
        """The columns of the formula's own terms, from rows of the working design."""
        return self.data(name, basis @ self.model.design.from_user, (dims, "coefficient"))

    def effects(
        self,
        name: str,
        sd: Any,
        precision: Any,
        residuals: Any = 0.0,
        tails: bool = True,
        **size: Any,
    ) -> Any:
        """Independent effects: normal, or Student-t if ``tails`` asks.

        ``precision`` and ``residuals`` say roughly what the data show of each, for the sampler.
        """
        data = rough(precision), rough(precision * residuals)
        placed = Standardised(lambda *parameters: given_data(parameters[-1], *data))
        if self.choices.tails is None or name != "area_effect" or not tails:
            return pm.Normal(name, 0, sd, default_transform=placed, **size)
        self.heavy = True
        return pm.StudentT(
            name, self.choices.tails, mu=0, sigma=sd, default_transform=placed, **size
        )

    def sampled(self, values: Any) -> Any:
        """The fitted areas' part of a vector over all areas."""
        return values if self.observed == "area" else values[self.constant(self._fitted)]

    @property
    def working_coefficients(self) -> Any:
        width, named = len(self.model.design.names), self.built.named_vars
        zero = self.model.working_coefficients(np.zeros(width))
        matrix = self.constant(self.model.design.from_user)
        return self.constant(zero) + self.times(
            matrix, named.get("weighted_coefficients", named["coefficients"])
        )

    @property
    def description(self) -> str:
        tails = (
            f"; the area effects are Student-t with {self.choices.tails or 0:g} degrees of "
            "freedom, and their variance parameter is the squared scale"
        )
        return ", ".join(dict.fromkeys(self.phrases)) + tails * self.heavy


Builder = Callable[[Any, Hierarchy], list[Any]]
_BUILDERS: dict[type, Builder] = {}


def register(kind: type) -> Callable[[Builder], Builder]:
    """Name a function as the builder of a kind of model. It returns the working dispersion."""
    return lambda builder: _BUILDERS.setdefault(kind, builder)


def _builder(model: Model) -> Builder:
    """A subclass that is fitted in a way of its own is another model, and inherits no builder."""
    kind = next((kind for kind in type(model).__mro__ if kind in _BUILDERS), None)
    if kind is None or not FAMILIES.shares(model, kind):
        special = [f"{key}=" for key in ("cluster", "flexible") if model.settings.get(key)]
        raise InputError(
            f"A {model.title} model{' with ' * bool(special)}{' and '.join(special)} has no "
            "hierarchical form, which priors= and tails= need too. Use the default form and prior=."
        )
    return _BUILDERS[kind]


def assemble(model: Model, choices: Choices) -> Hierarchy:
    graph = Hierarchy(model, choices)
    with graph.built:
        graph.dispersion = pt.stack(_builder(model)(model, graph))
    if ignored := choices.priors.keys() - graph.stated.keys():
        raise InputError(f"This {model.title} model cannot take a prior on {listing(ignored)}.")
    if choices.tails is not None and not graph.heavy:
        raise InputError(
            f"tails= replaces independent normal area effects, and this {model.title} model cannot "
            "do that. It is for FayHerriot, NestedError without weights, and an AreaMixed or RaoYu "
            "with an Independent term."
        )
    return graph
