"""The trapezoid rule in the log of the spread, on one grid shared by a batch of posteriors.

The nodes are u = centre + width·sinh(t) at evenly spaced t: dense over the peaks, and reaching
tails that fall only like a power of the spread in a few steps. The rule's error squares each
time that the step is halved, so two rules that nearly agree show that the finer is exact.
"""

from collections.abc import Callable

import numpy as np

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import ConvergenceWarning, warn

#: Maps K values of the spread to the log posterior density of the spread, (R, K).
LogDensity = Callable[[FloatArray], FloatArray]

#: Far below the Monte Carlo error of any simulation study, and reached with fewer nodes.
STUDY_ACCURACY = 1e-5

_SCOUTS = 64
_CORE_DROP = 4.0
_REACH = 150.0
_HALVINGS = 7


def _locate(evaluate: LogDensity, start: float) -> tuple[float, float]:
    """The centre and half-width of the range of log spreads that holds every peak."""
    nodes = start + np.arange(-8.0, 9.0, 2.0)
    values = evaluate(nodes)
    for _ in range(_SCOUTS):
        core = np.flatnonzero(
            (values >= values.max(axis=1, keepdims=True) - _CORE_DROP).any(axis=0)
        )
        first, last = core[0], core[-1]
        if first == 0 and nodes[0] > start - _REACH:
            extra = nodes[0] - np.arange(2.0, 9.0, 2.0)
        elif last == len(nodes) - 1 and nodes[-1] < start + _REACH:
            extra = nodes[-1] + np.arange(2.0, 9.0, 2.0)
        elif last - first < 2:
            near = nodes[max(first - 1, 0) : last + 2]
            extra = (near[1:] + near[:-1]) / 2
        else:
            break
        order = np.argsort(np.append(nodes, extra))
        nodes = np.append(nodes, extra)[order]
        values = np.hstack([values, evaluate(extra)])[:, order]
    # Centre on the modes: a long shallow tail is cheap to cover, a peak is not.
    modes = nodes[values.argmax(axis=1)]
    centre = float(modes.mean())
    width = max(min(centre - nodes[first], nodes[last] - centre), float(np.ptp(modes)) / 4)
    return centre, max(width, float(np.diff(nodes).min()))


def place_nodes(
    log_density: LogDensity, start: float, *, growth: float = 0.0, accuracy: float = 1e-10
) -> tuple[FloatArray, FloatArray]:
    """Return the spread at each node, (K,), and each posterior's weights, (R, K).

    ``start`` is any spread of about the right size. The right tail is long enough for summands
    that grow like the spread to the power ``growth``. A row of NaN densities gets NaN weights.
    """
    failed = np.zeros(1, dtype=bool)

    def evaluate(logs: FloatArray) -> FloatArray:
        nonlocal failed
        values = log_density(np.exp(logs)) + logs
        failed = failed | np.isnan(values).any(axis=1)
        return np.where(failed[:, None], -(((logs - np.log(start)) / 2) ** 2), values)

    centre, width = _locate(evaluate, np.log(start))
    limit = np.arcsinh(_REACH / width)

    def summands(steps: FloatArray) -> FloatArray:
        return evaluate(centre + width * np.sinh(steps)) + np.log(np.cosh(steps))

    def matters(steps: FloatArray, values: FloatArray) -> FloatArray:
        boosted = values + growth * np.maximum(width * np.sinh(steps), 0)
        return (boosted > values.max(axis=1, keepdims=True) + np.log(accuracy) - 2).any(axis=0)

    def trim(steps: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        kept = np.flatnonzero(matters(steps, values))
        span = slice(max(kept[0] - 1, 0), kept[-1] + 2)
        return steps[span], values[:, span]

    step = 0.4
    steps = step * np.arange(-3.0, 4.0)
    values = summands(steps)
    while matters(steps, values)[0] and steps[0] > -limit:
        steps = np.append(steps[0] - step, steps)
        values = np.hstack([summands(steps[:1]), values])
    while matters(steps, values)[-1] and steps[-1] < limit:
        steps = np.append(steps, steps[-1] + step)
        values = np.hstack([values, summands(steps[-1:])])

    for _ in range(_HALVINGS):
        steps, values = trim(steps, values)
        step /= 2
        finer = np.empty((len(values), 2 * len(steps) - 1))
        finer[:, ::2], finer[:, 1::2] = values, summands(steps[:-1] + step)
        steps, values = steps[0] + step * np.arange(finer.shape[1]), finer
        weights = np.exp(values - values.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        # The two interleaved rules must agree on the mass and on the centre of the posterior.
        signs = (-1.0) ** np.arange(len(steps))
        gaps = weights @ np.column_stack([signs, signs * np.tanh(steps)])
        if np.abs(gaps).max() < np.sqrt(accuracy):
            break
    else:
        warn(
            "The quadrature did not settle, so the posterior summaries may be off by "
            f"{np.abs(gaps).max():.1g} of their value. Check them with engine='pymc'.",
            ConvergenceWarning,
        )
    kept = np.flatnonzero(matters(steps, values))
    span = slice(kept[0], kept[-1] + 1)
    weights = weights[:, span] / weights[:, span].sum(axis=1, keepdims=True)
    return np.exp(centre + width * np.sinh(steps[span])), np.where(failed[:, None], np.nan, weights)
