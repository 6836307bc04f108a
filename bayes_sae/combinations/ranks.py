"""Ranks, from joint draws of all the areas' targets."""

from collections.abc import Callable

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray, blocks

#: By default there are this many draws of single targets, within these numbers of joint draws.
_VALUES, _FEWEST, _MOST = 10_000_000, 200, 10_000


def default_draws(areas: int) -> int:
    return int(np.clip(_VALUES // areas, _FEWEST, _MOST))


def summarise(
    draw: Callable[[int], FloatArray], count: int, periods: IntArray, level: float, top: int
) -> dict[str, FloatArray]:
    """Each area's mean rank in its period, its interval and its chance of the top. Ties share."""
    from scipy.stats import rankdata

    ranks = np.empty((count, len(periods)), dtype=np.float32)
    rivals = [np.flatnonzero(periods == period) for period in range(periods.max() + 1)]
    for rows in blocks(count, len(periods), 2**20):
        drawn = -draw(rows.stop - rows.start)
        for areas in rivals:
            ranks[rows, areas] = rankdata(drawn[:, areas], axis=1)
    mean, leading = ranks.mean(axis=0, dtype=float), (ranks <= top).mean(axis=0)
    scatter = np.sqrt(((ranks - mean.astype(np.float32)) ** 2).mean(axis=0, dtype=float))
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(ranks, tails, axis=0, method="inverted_cdf").astype(float)
    return {
        "rank": mean,
        "lower": np.floor(lower),
        "upper": np.ceil(upper),
        "top": leading,
        "rank_mcse": scatter / np.sqrt(count - 1),
        "top_mcse": np.sqrt(leading * (1 - leading) / (count - 1)),
    }
