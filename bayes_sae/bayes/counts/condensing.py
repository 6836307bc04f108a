"""A few laws for each area in place of a posterior's many, to find its quantiles.

A gamma or beta distribution function is smooth in the law's two parameters. With many areas the
nodes move those little, so the function is a polynomial in them, and its average over all nodes is
a weighted sum of its values on a small grid.
"""

from dataclasses import replace

import numpy as np

from bayes_sae.bayes.mixture import Conditional, Mixture
from bayes_sae.core.arrays import FloatArray, blocks
from bayes_sae.models.counts.model import CountModel
from bayes_sae.numerics.quadrature import hermite

#: Points in the location and in the dispersion: of the grid that is used, and of its check.
_FINE, _COARSE = (5, 5), (4, 4)
#: With fewer nodes or areas than these, the grids would save little or seldom agree.
_FEWEST_NODES, _FEWEST_AREAS = 200, 100
#: Weights whose sizes add up to more than this show nodes too far out for a polynomial to follow.
_MOST_WEIGHT = 1.5


def _coordinates(model: CountModel, full: Mixture, areas: slice) -> tuple[FloatArray, FloatArray]:
    """Each law's location and dispersion, on unbounded scales: (a, K)."""
    law = full.conditional(slice(1), areas).law
    mean, variance = law.mean[0].T.copy(), law.variance[0].T.copy()
    return model.margin.link(mean), np.log(variance / (mean * (1 - mean / model.bounds[1])))


def _standardised(values: FloatArray, weights: FloatArray) -> list[FloatArray]:
    centre = values @ weights
    gaps = values - centre[:, None]
    scale = np.sqrt(gaps**2 @ weights) + 1e-150
    return [gaps / scale[:, None], centre, scale]


def _powers(values: FloatArray, first: FloatArray | float, count: int) -> FloatArray:
    result = np.empty((len(values), count, values.shape[1]))
    result[:, 0] = first
    for power in range(1, count):
        np.multiply(result[:, power - 1], values, out=result[:, power])
    return result


def _on_grid(
    model: CountModel, full: Mixture, frame: FloatArray, moments: FloatArray, orders: tuple
) -> Mixture | None:
    """Hermite's points, with the weights that give each area's own ``moments``."""
    points = [hermite(order)[0] for order in orders]
    left, right = (np.linalg.inv(np.vander(axis, increasing=True)) for axis in points)
    weights = (left.T @ moments[:, : orders[0], : orders[1]] @ right).reshape(len(moments), -1).T
    if not (np.abs(weights).sum(axis=0) < _MOST_WEIGHT).all():
        return None
    x, y = (axis.reshape(-1, 1) for axis in np.meshgrid(*points, indexing="ij"))
    location, across, slope, dispersion, along = frame
    at = model.margin.local(np.zeros(1), location + across * x + slope * y, np.zeros(1))
    variance = at.variance * np.exp(dispersion + along * y)
    return replace(
        full,
        weights=np.full((1, len(x)), 1 / len(x)),
        conditional=lambda rows, areas: Conditional(
            model.margin.law(at.mean[None, :, areas], variance[None, :, areas])
        ),
        tilt=lambda areas, rows: weights[:, areas],
        condense=None,
    )


@np.errstate(all="ignore")
def condense(full: Mixture) -> tuple[Mixture, Mixture] | None:
    """One posterior on a fine grid and on a coarse one. They serve for nothing but quantiles."""
    model, (count, nodes), weights = full.model, full.weights.shape, full.weights[0]
    assert isinstance(model, CountModel)
    few = nodes < _FEWEST_NODES or len(model.fitted) < _FEWEST_AREAS
    if count > 1 or few or model.suppressed is not None:
        return None
    frame, moments = np.empty((5, len(model.areas))), np.empty((len(model.areas), *_FINE))
    for areas in blocks(len(model.areas), nodes, 2**14):
        location, dispersion = _coordinates(model, full, areas)
        y, *vertical = _standardised(dispersion, weights)
        slope = (location * y) @ weights
        x, *horizontal = _standardised(location - slope[:, None] * y, weights)
        frame[:, areas] = [*horizontal, slope, *vertical]
        moments[areas] = _powers(x, weights, _FINE[0]) @ _powers(y, 1.0, _FINE[1]).mT
    fine, coarse = (_on_grid(model, full, frame, moments, orders) for orders in (_FINE, _COARSE))
    return None if fine is None or coarse is None else (fine, coarse)
