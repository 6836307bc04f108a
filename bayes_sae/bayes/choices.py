"""What a user asks for beyond a named prior: priors of their own, and Student-t effects."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

from bayes_sae.bayes.family import family_of
from bayes_sae.bayes.priors import HalfNormal, Matching, PriorLike, ScaledPrior, parse
from bayes_sae.core.errors import InputError, choose, listing
from bayes_sae.models.base import Model

WEAK = "weak"


def sd_name(name: str) -> str | None:
    """The name under which a variance's square root may be given a prior."""
    stem, _, kind = name.rpartition("_")
    return f"{stem}_sd" if kind in ("variance", "covariance") else None


def _by_name(given: Any) -> dict[str, Any]:
    """A mapping, or texts such as ``"area_sd=HalfNormal(2)"``."""
    if isinstance(given, Mapping):
        return dict(given)
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise InputError(
            "priors= takes 'weak', or distributions by the parameters' names, as in "
            "{'area_sd': pm.HalfNormal.dist(2)}."
        )
    named: dict[str, Any] = {}
    for text in texts:
        name, equals, rest = (part.strip() for part in text.partition("="))
        if name != WEAK and (not equals or "(" in name):
            raise InputError(
                f"Cannot read the prior {text!r}. Write 'weak', or NAME=DISTRIBUTION, as in "
                "'area_sd=HalfNormal(2)'."
            )
        if name in named:
            raise InputError(f"priors= gives {name!r} twice. Keep one.")
        named[name] = rest
    return named


@dataclass(frozen=True)
class Choices:
    """Everything that shapes a hierarchical graph.

    Attributes:
        scaled: The named prior, for the variances that have none of the user's own.
        priors: The user's distributions, or their texts, by parameter.
        weak: Whether every other prior is to be proper.
        tails: The degrees of freedom of Student-t area effects.
    """

    scaled: ScaledPrior
    priors: dict[str, Any] = field(default_factory=dict)
    weak: bool = False
    tails: float | None = None

    @property
    def departs(self) -> bool:
        """Whether the model is not one that the collapsed graph and the exact engine know."""
        return bool(self.priors) or self.weak or self.tails is not None

    def needs_targets(self, model: Model) -> bool:
        """Whether the posterior must be summarised from draws of the targets themselves."""
        return self.tails is not None or (self.departs and not model.independent_areas)

    @classmethod
    def read(cls, model: Model, prior: PriorLike, priors: Any, tails: Any) -> Self:
        named, own = parse(prior), {} if priors is None else _by_name(priors)
        weak = own.pop(WEAK, None) is not None
        if tails is not None and not (isinstance(tails, Real) and 2 < float(tails) < float("inf")):
            raise InputError(
                f"tails= is the effects' degrees of freedom, such as 4, not {tails!r}. At 2 or "
                "fewer they have no variance."
            )
        known = ["coefficients", *model.parameter_names, *map(sd_name, model.parameter_names)]
        for name in own:
            if name in model.design.names and name not in known:
                raise InputError(
                    f"{name!r} is one of the 'coefficients'. Give those one prior, with a list of "
                    f"values for {listing(model.design.names, 30)}."
                )
            choose(name, dict.fromkeys(filter(None, known)), f"parameter of a {model.title} model")
            if sd_name(name) in own:
                raise InputError(f"{name!r} and {sd_name(name)!r} are one parameter. Keep one.")
        if isinstance(named, Matching) and (own or weak or tails is not None):
            raise InputError(
                "The matching prior is for flat coefficients and normal effects alone."
            )
        if named is not None and weak and not named.proper:
            raise InputError(f"priors='weak' makes every prior proper, but {named.name} is not.")
        if named is not None and named.coefficient_scale is not None and "coefficients" in own:
            raise InputError("coefficient_scale and priors= both set the coefficients' prior.")

        variances = [name for name in model.parameter_names if sd_name(name) or name == "precision"]
        variances = [name for name in variances if name != "unit_variance"]
        replaced = [name for name in variances if name in own or sd_name(name) in own]
        if named is not None and replaced and replaced == variances:
            raise InputError(f"prior= and priors= both set the prior of {listing(replaced)}.")
        if named is None and (weak or replaced):
            named = HalfNormal()
        scaled = family_of(model).scale_prior(model, named)
        return cls(scaled, own, weak, None if tails is None else float(tails))
