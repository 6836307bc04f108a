"""How well a posterior predicts each area from the others, by Pareto-smoothed importance sampling.

Every posterior is scored by the density of one whole area's data, on the user's own scale
(Vehtari, Gelman and Gabry 2017).
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_sae.bayes import compat
from bayes_sae.core.arrays import FloatArray, blocks
from bayes_sae.core.errors import InputError
from bayes_sae.models.base import Model

if TYPE_CHECKING:
    from bayes_sae.bayes.posterior import Posterior

_MOST_DRAWS = 4000


def _of_own_model(model: Model, posterior: "Posterior") -> FloatArray:
    draws = posterior.parameter_draws()
    assert draws is not None
    draws = draws.take(slice(None, None, -(-len(draws) // _MOST_DRAWS)))
    spans = blocks(len(draws), model.data.size)
    logs = [model.conditional_log_likelihood(model.data, draws.take(rows)) for rows in spans]
    return np.vstack(logs)


def _owners(model: Model, observed: FloatArray) -> tuple[np.ndarray, bool]:
    """Each observation's area, and whether they are on the model's working scale."""
    if observed.shape == model.fitted.shape:
        for working, values in ((True, model.data[0]), (False, model.direct[model.fitted])):
            if (
                values.shape == observed.shape
                and np.allclose(values, observed)
                and (working or not model.discrete)
            ):
                return model.fitted, working
    units: Any = model
    if hasattr(units, "data_of") and observed.shape == (model.observations,):
        found = units.data_of(observed[None])
        if np.allclose(found, model.data, atol=1e-6 * np.abs(model.data).max()):
            return units.sample.at_units(model.fitted), True
    raise InputError("its observed values are not the model's data, in the model's order")


def _of_graph(model: Model, graph: Any, idata: Any) -> tuple[FloatArray, bool]:
    with compat.quiet():
        from bayes_sae.bayes.hierarchical import marginal

        owners, working = _owners(model, marginal.observations(graph)[1])
        logs = marginal.log_likelihood(graph, idata, owners, len(model.areas), _MOST_DRAWS)
    return logs[:, model.fitted], working


def _as_stored(model: Model, idata: Any) -> tuple[FloatArray, bool]:
    stored, data = (compat.group(idata, name) for name in ("log_likelihood", "observed_data"))
    if stored is None or data is None or len(stored.data_vars) != 1:
        raise InputError("its area effects cannot be integrated out without its pm.Model")
    (name,) = stored.data_vars
    owners, working = _owners(model, np.asarray(data[name], dtype=float))
    logs = np.concatenate(stored[name].transpose("chain", "draw", ...).values)
    return logs @ (owners[:, None] == model.fitted), working


def scores(posterior: "Posterior") -> tuple[FloatArray, FloatArray, bool]:
    """Each fitted area's log predictive density, and the Pareto shape of its weights: (m,).

    Also says whether the area's own effect is known to have been integrated out.
    """
    model, source = posterior.model, posterior._source
    usual = posterior.engine != "user" and "tails" not in posterior.departures
    if usual:
        logs, working = _of_own_model(model, posterior), True
    elif source.graph is not None:
        logs, working = _of_graph(model, source.graph(), posterior.idata)
    else:
        logs, working = _as_stored(model, posterior.idata)
    densities, shapes = compat.leave_one_out(logs)
    integrated = usual or source.graph is not None
    return densities + (model.log_jacobian() if working else 0), shapes, integrated
