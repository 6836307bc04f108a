"""Each area's likelihood with its own effect integrated out, from any PyMC model and its draws.

Leaving an area out reweights the draws by the reciprocal of its likelihood. Given the area's own
effect those weights are too uneven to trust, and flatter the model. So the effect is integrated, by
the trapezoid rule on points that spread out from each draw of it, u + ε·sinh(t), which resolves the
integrand whatever its width.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from scipy import special

from bayes_sae.bayes import compat
from bayes_sae.core.arrays import FloatArray, blocks
from bayes_sae.core.errors import InputError, listing

#: Fused operations would run element by element in Python.
_BY_NUMPY = Mode("py", "fast_run").excluding("fusion", "inplace", "cxx_only")
_STEP = 0.3
_NODES = _STEP * np.arange(-30, 31)
#: ε, in the effect's posterior standard deviations. The points reach 40 of those each way.
_FINEST = 0.01
#: Each range's link, its inverse, and the log of the inverse's slope.
_WHOLE_LINE = (lambda x: x, lambda x: x, lambda x: 0 * x)
_POSITIVE = (np.log, np.exp, lambda x: x)
_SHARES = (special.logit, special.expit, lambda x: special.log_expit(x) + special.log_expit(-x))


class _Densities:
    """A graph's elementwise log densities, for a batch of values of its free variables."""

    def __init__(self, graph: Any, observed: Any, effect: Any) -> None:
        values = {item: item.type(name=item.name) for item in graph.free_RVs}
        values[observed] = graph.rvs_to_values[observed].astype(observed.dtype)
        terms = pm.logprob.conditional_logp(values)
        batch = {
            values[item]: pytensor.tensor.tensor(item.name, shape=(None, *item.type.shape))
            for item in graph.free_RVs
        }
        outputs = vectorize_graph([terms[values[observed]], terms[values[effect]]], batch)
        self._names = [item.name for item in graph.free_RVs]
        self._function = pytensor.function(
            list(batch.values()), outputs, mode=_BY_NUMPY, on_unused_input="ignore"
        )

    def __call__(self, draws: dict[str, FloatArray]) -> list[FloatArray]:
        with np.errstate(all="ignore"):
            return self._function(*(draws[name] for name in self._names))


def observations(graph: Any) -> tuple[Any, FloatArray]:
    """The graph's one observed variable, and its data."""
    if len(compat.observed(graph)) != 1 or graph.potentials:
        raise InputError("its graph must have one observed variable and no pm.Potential")
    (observed,) = compat.observed(graph)
    return observed, np.asarray(graph.rvs_to_values[observed].eval(mode=Mode("py", None)), float)


def _own_effect(graph: Any, draws: dict[str, FloatArray], areas: int) -> Any:
    """The first variable with a value for each area that the observations depend on."""
    parents = set(pytensor.graph.traversal.ancestors(compat.observed(graph)))
    for item in graph.free_RVs:
        own = draws[item.name].shape[1:] == (areas,) and item.owner.op.ndim_supp == 0
        if own and item in parents:
            return item
    raise InputError("its graph has no variable of independent effects, one for each area")


def log_likelihood(graph: Any, idata: Any, owners: np.ndarray, areas: int, most: int) -> FloatArray:
    """Of each area's data at up to ``most`` draws: (draws, areas).

    ``owners`` gives each observation's area, as a place among the effects.
    """
    from scipy import sparse

    posterior = compat.group(idata, "posterior")
    if missing := [item.name for item in graph.free_RVs if item.name not in posterior]:
        raise InputError(f"its draws lack {listing(missing)}; sample it without var_names=")
    step = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // most)
    draws = {
        item.name: np.concatenate(posterior[item.name].transpose("chain", "draw", ...).values)[
            ::step
        ]
        for item in graph.free_RVs
    }
    effect = _own_effect(graph, draws, areas)
    densities = _Densities(graph, observations(graph)[0], effect)
    totals = sparse.csr_array(
        (np.ones(len(owners)), (np.arange(len(owners)), owners)), (len(owners), areas)
    )
    family = type(effect.owner.op).__name__
    link, back, log_slope = _WHOLE_LINE
    if "Normal" not in family.replace("LogNormal", "") and (draws[effect.name] > 0).all():
        link, back, log_slope = _SHARES if "Beta" in family else _POSITIVE
    centres = link(draws[effect.name])
    finest = _FINEST * centres.std(axis=0)

    def joint(rows: slice, points: FloatArray) -> FloatArray:
        given = {name: values[rows] for name, values in draws.items()}
        data, prior = densities(given | {effect.name: back(points)})
        return np.nan_to_num(data @ totals + prior + log_slope(points), nan=-np.inf)

    first, moved = slice(1), np.arange(areas) % 2 == 0
    before, after = (joint(first, centres[first] + shift) for shift in (0, 50 * finest * moved))
    if not np.allclose(before[:, ~moved], after[:, ~moved]):
        raise InputError(f"each area's data must depend on its own value of {effect.name!r} alone")
    found = np.empty(centres.shape)
    for rows in blocks(len(found), len(_NODES) * areas + len(owners), 2**23):
        logs = [
            joint(rows, centres[rows] + finest * np.sinh(node)) + np.log(np.cosh(node))
            for node in _NODES
        ]
        found[rows] = special.logsumexp(logs, axis=0) + np.log(_STEP * finest)
    return found
