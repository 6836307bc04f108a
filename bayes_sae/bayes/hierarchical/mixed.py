"""The linear predictor is Xβ plus each term's effect. Terms and likelihoods add themselves."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm

from bayes_sae.bayes.choices import sd_name
from bayes_sae.bayes.hierarchical.graph import Hierarchy, register
from bayes_sae.bayes.hierarchical.transforms import Standardised, given_data, rough
from bayes_sae.bayes.mixed.pymc import Graph
from bayes_sae.core.arrays import FloatArray
from bayes_sae.effects import Shape, Term
from bayes_sae.models.mixed.model import AreaMixed

#: The numbers that a likelihood takes from the user's table.
_REAL_DATA = ("y", "se", "exposure", "trials", "effective_count")


def _shape(graph: Hierarchy, name: str, shape: Shape) -> Any:
    own = graph.own(name, round(shape.low), round(shape.high))
    if own is not None:
        return pm.math.clip(own, shape.low, shape.high)
    graph.phrases.append(f"uniform on the {name.replace('_', ' ')}")
    return pm.Uniform(name, shape.low, shape.high)


def _variances(model: AreaMixed, graph: Hierarchy, typical: float) -> dict[str, Any]:
    """By default the named prior is on the terms' sum, and each field has a uniform share of it."""
    layout, given = model.dispersion, graph.choices.priors
    names = [layout.names[part.term.variance] for part in layout.parts]
    if len(names) == 1 or any(name in given or sd_name(name) in given for name in names):
        return {name: graph.variance(name, typical / len(names)) for name in names}
    left, found = graph.spread("total_variance", "total_sd", typical), {}
    graph.phrases.append("uniform on each variance's share of it")
    fields = [len(part.variances) for part in layout.parts]
    for place in range(len(names) - 1, 0, -1):
        share = pm.Beta(f"{names[place]}_share", fields[place], sum(fields[:place]))
        found[names[place]], left = pm.Deterministic(names[place], left * share), left * (1 - share)
    return found | {names[0]: pm.Deterministic(names[0], left)}


class _Parts(Graph):
    """What terms and likelihoods build from. Their variables are scaled by what the data show."""

    def __init__(self, graph: Hierarchy, weights: FloatArray) -> None:
        super().__init__(graph.model)
        self._graph, self._weights = graph, weights
        self._precision: Any = None
        self.pm = SimpleNamespace(**vars(pm) | {"Normal": self._normal, "CustomDist": self._markov})

    def data(self, name: str, values: Any) -> Any:
        if name == "trials" and not (values % 1).any():
            values = values.astype(np.int64)  # or no count could be drawn
        return (
            self._graph.data(name, values) if name in _REAL_DATA else self._graph.constant(values)
        )

    def effect(self, name: str, field: Term, sd: Any, shape: Any, sampled_sd: Any = None) -> Any:
        self._precision = np.bincount(field.levels, self._weights, field.size)
        self._by_area = np.array_equal(field.levels, np.arange(len(self._weights)))
        return super().effect(name, field, sd, shape)

    def _normal(self, name: str, mean: Any, sd: Any, shape: Any = None, **observed: Any) -> Any:
        if observed:
            return pm.Normal(name, mean, sd, **observed)
        if shape != len(self._precision):  # innovations, which are no one level's
            return self._graph.effects(name, sd, 0.0, shape=shape)
        size = {"dims": "area"} if self._by_area else {"shape": shape}
        return self._graph.effects(name, sd, self._precision, **size)

    def _markov(self, *arguments: Any, **keywords: Any) -> Any:
        typical = rough(np.median(self._precision))
        placed = Standardised(lambda sd, *_: given_data(sd, typical))
        return pm.CustomDist(*arguments, **keywords, default_transform=placed)


@register(AreaMixed)
def build(model: AreaMixed, graph: Hierarchy) -> list[Any]:
    layout, likelihood, basis = model.dispersion, model.engine.likelihood, model.design.basis
    values, precision = likelihood.working(model.data)
    weights, fitted = precision.diagonal[0], model.fitted
    typical = max(float(model.engine.scatter(model.data)[0][0]) / 2, model.balanced_spread / 4)
    graph.observe(fitted)
    parts = _Parts(graph, weights)

    named = _variances(model, graph, typical)
    for part in layout.parts:
        if part.second is not None:
            name = layout.names[part.second.name]
            named[name] = _shape(graph, name, part.second)
    dispersion = layout.working(named)
    level = float(np.average(values[0], weights=weights)) if model.discrete else None
    coefficients = graph.coefficients(basis[fitted], values[0, fitted], (2 * typical) ** 0.5, level)
    predictor = graph.times(graph.covariates(basis), coefficients)
    for name, field, variance, shape in parts.fields(dispersion):
        predictor += parts.effect(name, field, variance**0.5, shape)
    if likelihood.finite.any():
        finite = graph.constant(likelihood.finite**0.5)
        predictor += finite * pm.Normal("finite_population_error", dims="area")
    if model.scale is None:
        predictor = pm.Deterministic("theta", predictor, dims="area")
    else:
        predictor = pm.Deterministic(f"{model.scale.name}_theta", predictor, dims="area")
        pm.Deterministic("theta", parts.back(predictor), dims="area")
    likelihood.pymc(parts, model.data[0], graph.sampled(predictor))
    return dispersion
