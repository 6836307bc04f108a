"""True values of an indicator, and the direct estimates of one that is not an average."""

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray, blocks
from bayes_sae.models.census.laws import Range
from bayes_sae.models.census.model import FEW_UNITS
from bayes_sae.models.noise import Noise
from bayes_sae.models.poverty.indicators import Average, Function, Indicator
from bayes_sae.models.poverty.prediction import Effects, Predictor, Scene
from bayes_sae.models.poverty.simulated import Populations

#: Under errors that are not normal, a larger area is simulated at this size.
_MOST_UNITS = 4096
_RESAMPLES = 200


def draw_targets(
    predictor: Predictor,
    populations: Populations,
    limits: Range,
    effects: Effects,
    linked: "Linked",
    noise: Noise,
    rng: np.random.Generator,
) -> FloatArray:
    """The targets, (R, M), given the effects in ``effects.mean``.

    Under normal errors a target is drawn from its law given the effect. Under others, and for an
    average over few units, the units themselves are drawn.
    """
    units, indicator = populations.cells.units, populations.indicator
    if noise.name != "normal":
        one_by_one = np.arange(len(units))
    else:
        one_by_one = np.flatnonzero((units <= FEW_UNITS) & isinstance(indicator, Average))
    parts, start = [], 0
    for scene, some in predictor.scenes(effects, slice(None)):
        rows = slice(start, start := start + len(some.mean))
        (mean,), (variance,) = predictor.given(scene, some.mean[None])
        targets = limits.own_law(mean + linked.part[rows], variance, linked.part[rows]).draw(rng)
        for area in one_by_one.tolist():
            size = populations.size(
                area, np.inf if isinstance(indicator, Function) else _MOST_UNITS
            )
            for span in blocks(len(targets), size):
                values = _units(scene, some, area, span, size, noise, rng)
                known, weights = linked.of(area)
                targets[span, area] = populations.statistic(
                    area, values, known[rows][span], weights
                )
        parts.append(targets)
    return np.vstack(parts)


def _units(
    scene: Scene,
    effects: Effects,
    area: int,
    rows: slice,
    size: int,
    noise: Noise,
    rng: np.random.Generator,
) -> FloatArray:
    """Transformed incomes of an area's units, in increasing order."""
    shape = (rows.stop - rows.start, size)
    if not size:
        return np.empty(shape)
    values = np.take_along_axis(scene.predictor[rows], scene.cells.pick(area, shape, rng), axis=1)
    deviation = np.sqrt(scene.variance[rows, area % scene.variance.shape[1], None])
    return np.sort(values + effects.mean[rows, area, None] + deviation * noise.draw(rng, shape))


class Linked:
    """The sampled units of R data sets, as far as they are part of the targets.

    Attributes:
        part: (R, M), their part of an average; 0 for any other indicator.
    """

    def __init__(
        self,
        incomes: FloatArray,
        weights: FloatArray | None,
        members: list[IntArray],
        part: FloatArray,
    ) -> None:
        self._incomes, self._weights, self._members, self.part = incomes, weights, members, part

    def of(self, area: int) -> tuple[FloatArray, FloatArray]:
        """An area's linked incomes, (R, n), and their weights."""
        if self._weights is None:
            return self._incomes[:, :0], np.empty(0)
        return self._incomes[:, self._members[area]], self._weights[self._members[area]]


def resampled_variance(indicator: Indicator, incomes: FloatArray, weights: FloatArray) -> float:
    """The variance of one area's direct estimate, among resamples of its own units."""
    order, count = np.lexsort((weights, incomes)), len(incomes)
    picks = order[np.sort(np.random.default_rng(count).integers(count, size=(_RESAMPLES, count)))]
    if np.ptp(weights) == 0:
        values = indicator.of_sorted(incomes[picks], weights)
    else:
        kept = picks[weights[picks].any(axis=1)]
        values = np.hstack([indicator.of(incomes[None, row], weights[row]) for row in kept])
    return float(values.var(ddof=1)) * count / max(count - 1, 1)
