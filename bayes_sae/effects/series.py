"""Series over time, within each area or common to all. Both kinds have a tridiagonal precision.

Between two times of one series, t and s steps after the first of all times, Q⁻¹ is

    AR(1):  ρ^|t − s|/(1 − ρ²)          random walk:  min(t, s)
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.effects.layout import Layout
from bayes_sae.effects.term import Shape, Term

_EDGES = (
    "the series zigzags, which is usually chance when its variance is small",
    "the series drifts without returning, which a random walk describes",
)


class _Series(Term):
    """The levels are the times of each series in order, one series after another."""

    def __init__(self, common: bool = False) -> None:
        self.common, self._prefix = bool(common), "trend" if common else "time"
        self.variance = f"{self._prefix}_variance"
        self._owner = "All areas share" if common else "Each area has"
        self.if_zero = "the areas move together no more than the rest explains"
        if not common:
            self.if_zero = (
                "each area moves no more than chance and the rest explain. All then follow one "
                "path, and the naive error of a change is far too small"
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'common=True' * self.common})"

    def _number(self, layout: Layout) -> None:
        """Set each level's series, its time, and its gap from the last, which is 0 at a start."""
        steps = layout.steps(self)
        span = steps.max() + 1
        keys, self.levels = np.unique(layout.areas * span * (not self.common) + steps, False, True)
        self._series, self._times = np.divmod(keys, span)
        self._gaps = np.diff(self._times, prepend=0) * (np.diff(self._series, prepend=-1) == 0)

    def _accumulate(self, graph: Any, name: str, sd: Any, carried: Any) -> Any:
        """Each level's sum of its series' innovations, times ``carried``[its time, theirs]."""
        times, ranks = np.unique(self._times, return_inverse=True)
        shape = (int(self._series.max()) + 1, len(times))
        innovations = graph.pm.Normal(f"{name}_innovation", 0, sd, shape=shape)
        paths = (innovations[:, None, :] * carried).sum(axis=-1)
        return paths.ravel()[graph.data(f"{name}_place", self._series * len(times) + ranks)]


class AR1(_Series):
    """A stationary first-order autoregression within each area, or one ``common`` to all.

    Its parameters are ``time_variance``, that of the innovations, and ``time_correlation``, which
    ``correlation`` fixes. A common series has ``trend_variance`` and ``trend_correlation``.
    """

    # In simulations that is the less biased choice, and g4 explodes where ρ is hard to estimate.
    subtracts_g4 = False

    def __init__(self, common: bool = False, correlation: float | None = None) -> None:
        super().__init__(common)
        self.shape = Shape(f"{self._prefix}_correlation", edges=_EDGES).held_at(correlation)

    def spell(self) -> str:
        fixed = "" if self.shape is None or self.shape.fixed is None else f":{self.shape.fixed}"
        return f"ar1{':common' * self.common}{fixed}"

    def describe(self, names: Mapping[str, str]) -> str:
        return (
            f"{self._owner} a first-order autoregression; the {names[self.variance]} is that of "
            "its innovations."
        )

    def lay_out(self, layout: Layout) -> None:
        self._number(layout)
        self._distinct_gaps = np.unique(self._gaps[self._gaps > 0]).tolist()
        self.matrices = [sparse.diags_array(1.0 * (self._gaps == 0))]
        for gap in self._distinct_gaps:
            later = 1.0 * (self._gaps == gap)
            links = sparse.diags_array([later[1:], later[1:]], offsets=[-1, 1])
            self.matrices += [*map(sparse.diags_array, (later, np.roll(later, -1))), links]

    def weights(self, shape: Any) -> Sequence[Any]:
        """Those of a first value's square, and of (u_t − ρ^gap·u_s)² over its variance."""
        weights = [1 - shape**2]
        for gap in self._distinct_gaps:
            carried = shape**gap
            precision = 1.0 if gap == 1 else (1 - shape**2) / (1 - carried**2)
            weights += [precision, precision * carried**2, -precision * carried]
        return weights

    def log_determinant(self, shapes: FloatArray) -> FloatArray:
        counts = [np.count_nonzero(self._gaps == gap) for gap in (0, *self._distinct_gaps)]
        return np.log(self.weight_table(shapes)[:, [0, *range(1, len(self.matrices), 3)]]) @ counts

    def inflation(self, shapes: FloatArray) -> FloatArray:
        return 1 / (1 - shapes**2)

    def _powers(self, graph: Any, name: str, shape: Any, lags: IntArray) -> Any:
        # A power of 0 has no derivative at a correlation of 0, so it is kept apart.
        given = graph.data(name, lags.astype(float))
        return graph.pt.where(given > 0, shape ** graph.pt.maximum(given, 1), given + 1 > 0.5)

    def pymc(self, graph: Any, name: str, sd: Any, shape: Any) -> Any:
        times = np.unique(self._times)
        decay = self._powers(graph, f"{name}_lag", shape, times[:, None] - times)
        carried = self._powers(graph, f"{name}_gap", shape, np.append(-1, np.diff(times)))
        return self._accumulate(graph, name, sd, decay * ((1 - carried**2) / (1 - shape**2)) ** 0.5)

    def pymc_covariance(self, graph: Any, name: str, shape: Any, levels: IntArray) -> Any:
        times, series = self._times[levels], self._series[levels]
        lags = np.abs(times[:, :, None] - times[:, None])
        lags[series[:, :, None] != series[:, None]] = -1
        distinct, places = np.unique(lags, return_inverse=True)
        by_lag = self._powers(graph, f"{name}_lag", shape, distinct) / (1 - shape**2)
        return by_lag[graph.data(f"{name}_place", places.reshape(lags.shape))]


class RandomWalk(_Series):
    """A random walk within each area, or one ``common`` to all. It starts from 0 at the first time.

    Its parameter is ``time_variance``, that of one step, or for a common walk ``trend_variance``.
    """

    def spell(self) -> str:
        return f"random-walk{':common' * self.common}"

    def describe(self, names: Mapping[str, str]) -> str:
        return (
            f"{self._owner} a random walk from the first time; the {names[self.variance]} is that "
            "of one step."
        )

    def lay_out(self, layout: Layout) -> None:
        self._number(layout)
        # A level at the first time stands apart, and no target takes its effect.
        self.loadings = (self._times > 0)[self.levels].astype(float)
        follows = (self._gaps > 0) & (self._times > self._gaps)
        precision = 1 / np.maximum(np.where(follows, self._gaps, self._times), 1)
        links = (precision * follows)[1:]
        diagonals = [-links, precision + np.append(links, 0), -links]
        self.matrices = [sparse.diags_array(diagonals, offsets=[-1, 0, 1])]

    def pymc(self, graph: Any, name: str, sd: Any, shape: Any) -> Any:
        times = np.unique(self._times)
        steps = np.tri(len(times)) * np.sqrt(np.diff(times, prepend=0))
        return self._accumulate(graph, name, sd, graph.data(f"{name}_steps", steps))
