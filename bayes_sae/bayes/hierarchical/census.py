"""The sample follows a regression with area effects, and θ is a statistic of the census.

The census's own responses are too many to be variables. So one uniform variable seeds a draw of
each area's statistic, from the law that the model gives it once the effect is known.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op
from scipy import special

from bayes_sae.bayes.family import family_of
from bayes_sae.bayes.hierarchical import unit_level
from bayes_sae.bayes.hierarchical.graph import Hierarchy, register
from bayes_sae.bayes.poverty.priors import variance_bound
from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import InputError
from bayes_sae.models.census.model import CensusModel
from bayes_sae.models.laws import Law
from bayes_sae.models.logistic.model import LogisticMixed
from bayes_sae.models.poverty.model import PovertyModel
from bayes_sae.models.poverty.prediction import Effects


class CensusStatistic(Op):
    """θ, from a seed and the vectors that ``law`` takes, the effects first. It has no gradient."""

    otypes = (pt.dvector,)

    def __init__(self, law: Callable[..., Law], count: int) -> None:
        self.law, self.itypes = law, (pt.dvector,) * (count + 1)

    def infer_shape(self, *given: Any) -> Any:
        return [given[-1][1]]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        seed, *given = inputs
        rng = np.random.default_rng(np.frombuffer(seed.tobytes(), np.uint32))
        with np.errstate(all="ignore"):
            outputs[0][0] = np.array(self.law(*given).draw(rng)[0], dtype=float)


def _add_theta(law: Callable[..., Law], effects: Any, *given: Any) -> None:
    inputs = (pm.Uniform("census_seed", 0, 1)[None], effects, *given)
    vectors = [pt.dvector().type.filter_variable(item) for item in inputs]
    pm.Deterministic("theta", CensusStatistic(law, 1 + len(given))(*vectors), dims="area")


def _need_records(model: CensusModel, direct: FloatArray) -> None:
    if not np.allclose(direct, model.data[0, :, -2], equal_nan=True):
        raise InputError(
            f"A study keeps a {model.title} model's simulated data as sums, and its hierarchical "
            "form needs the records. Use the measure 'bayes:default'."
        )


def _shares(model: LogisticMixed, effects: FloatArray, coefficients: FloatArray) -> Law:
    working = model.working_coefficients(coefficients)
    chances = model.predictor.chances(working[None, None], effects[None])
    return model.own_law(model.data, *model.predictor.given(chances))


@register(LogisticMixed)
def logistic(model: LogisticMixed, graph: Hierarchy) -> list[Any]:
    graph.mix_draws = family_of(model).mix_draws
    units, areas, count = model.units, model.fitted[model.codes], len(model.areas)
    _need_records(model, model._summarise(units.response[None])[0, :, -2])
    graph.built.add_coord("unit", np.arange(len(areas)))
    rough = units.basis @ model.start[:-1]
    weights = special.expit(rough) * special.expit(-rough)
    precision = np.bincount(areas, weights, count)
    gaps = np.bincount(areas, units.response - special.expit(rough), count)
    level = float(special.logit(units.response.mean()))

    variance = graph.variance("area_variance", model.start[-1] ** 2 + model.balanced_spread / 4)
    coefficients = graph.coefficients(units.basis, rough, weights.mean() ** -0.5, level)
    residuals = gaps / np.where(precision > 0, precision, 1)
    effects = graph.effects(
        "area_effect", variance**0.5, precision, residuals, tails=False, dims="area"
    )
    predictor = graph.times(graph.covariates(units.basis, "unit"), coefficients)
    predictor += effects[graph.data("unit_area", areas, "unit")]
    y = graph.data("y", units.response.astype(np.int64), "unit")
    pm.Bernoulli("response", logit_p=predictor, observed=y, dims="unit")
    if not np.allclose(model._likelihood_weights, 1):
        # Each unit's log density counts its survey weight times, and the line above gave it once.
        extra = graph.constant(model._likelihood_weights - 1)
        pm.Potential("survey_weights", extra * (y * predictor - pt.softplus(predictor)))
    _add_theta(partial(_shares, model.without_tables()), effects, coefficients)
    return [variance]


def _indicators(
    model: PovertyModel, effects: FloatArray, coefficients: FloatArray, unit_variance: FloatArray
) -> Law:
    own = model.census_coefficients(model.working_coefficients(coefficients))[None, None]
    given = Effects(own, unit_variance[None], effects[None], np.zeros((1, len(effects))))
    return model.law_at(model.data, given)


@register(PovertyModel)
def poverty(model: PovertyModel, graph: Hierarchy) -> list[Any]:
    if graph.choices.tails is not None:
        raise InputError("tails= is for FayHerriot and NestedError. Here, try flexible=True.")
    graph.mix_draws = family_of(model).mix_draws
    incomes = model.units.response
    _need_records(model, model._extend(model.inner.data, incomes[None])[0, :, -2])
    y = model.transform.forward(incomes)
    # A linked unit's own income enters θ, which would not follow a change of the data.
    found = unit_level.regression(model.inner, graph, y, settable=model.census.linked is None)
    if (bound := variance_bound(model)) < np.inf:
        graph.phrases.append(f"the two variances add up to at most {bound:.4g}")
        pm.Potential("variance_bound", pt.switch(sum(found.dispersion) <= bound, 0.0, -np.inf))
    law = partial(_indicators, model.without_tables())
    _add_theta(law, found.effects, found.coefficients, found.unit_variance[None])
    return found.dispersion
