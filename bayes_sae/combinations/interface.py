"""What a fit and a posterior both answer about several areas at once."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.combinations import benchmark as benchmarking
from bayes_sae.combinations import changes, inputs, ranks
from bayes_sae.combinations.conditioning import Constraint
from bayes_sae.core.arrays import FloatArray, IntArray, blocks
from bayes_sae.core.errors import InputError, choose, label_text, name_areas
from bayes_sae.core.memory import check_memory
from bayes_sae.core.options import check_count, check_level, settle_seed
from bayes_sae.models.base import Model
from bayes_sae.models.joint import Joint

#: The most values, areas times sums, that are worked on at once.
_SUM_VALUES = 2**23


class Combinable(ABC):
    """Each ``variance`` is an MSE on a fit and a posterior variance on a posterior, and includes
    the covariances between areas.
    """

    model: Model

    @abstractmethod
    def _marginals(self) -> tuple[FloatArray, FloatArray]:
        """Each area's estimate and variance."""

    @abstractmethod
    def _nodes(self) -> Iterator[tuple[FloatArray, Joint]]:
        """Blocks of joint laws, with weights that sum to 1 over all blocks."""

    @abstractmethod
    def _sums(self, weights: Any, level: float) -> dict[str, FloatArray]:
        """``estimate``, ``variance``, ``lower`` and ``upper`` of each column's sum, as (1, G)."""

    @abstractmethod
    def _draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Joint draws of the targets, or of one increasing function of them: (count, M)."""

    @abstractmethod
    def _pooled(self, codes: IntArray, names: pd.Index, level: float) -> pd.DataFrame:
        """As ``aggregate``, for a model that is not ``additive``."""

    @abstractmethod
    def _above(self, thresholds: FloatArray) -> FloatArray: ...

    @abstractmethod
    def _default_seed(self) -> int | None: ...

    def _averaged_risk(
        self, constraint: Constraint, shares: FloatArray | None
    ) -> FloatArray | None:
        """The benchmarked MSE over all data sets, where a formula gives it.

        ``shares`` are the areas' parts of their group's gap, or None for the optimal ones.
        """
        return None

    def _table(self, weights: Any, names: pd.Index, level: float) -> pd.DataFrame:
        weights, level = weights.tocsc(), check_level(level)
        contrast, parts = weights.min(axis=0).toarray().ravel() < 0, []
        for columns in (np.flatnonzero(contrast), np.flatnonzero(~contrast)):
            for span in blocks(len(columns), weights.shape[0], _SUM_VALUES):
                found = self._sums(weights[:, columns[span]], level)
                parts.append(
                    pd.DataFrame({key: row[0] for key, row in found.items()}, columns[span])
                )
        return pd.concat(parts).sort_index().set_axis(names)

    def combine(self, weights: Any, level: float = 0.95) -> pd.DataFrame:
        """Weighted sums of the areas' targets: ``estimate``, ``variance``, ``lower``, ``upper``.

        A Series by area, or a column's name, gives one row; a frame by area gives a row for each
        column. The weights are used as given, and absent areas get 0.
        """
        return self._table(*inputs.weight_matrix(self.model, weights), level)

    def aggregate(
        self,
        by: Any,
        weights: Any,
        level: float = 0.95,
        *,
        benchmark: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Weighted means by group, and within each time. A Gini or a quantile is that of the
        group's pooled population.

        Args:
            by: A column's name or a Series by area. None gives the overall mean.
            weights: The same; ``"units"`` counts a census's rows.
            level: The level of the intervals.
            benchmark: The keywords of ``benchmark``, to average its estimates.
        """
        shares, codes, names = inputs.mean_weights(self.model, by, weights)
        matrix, level = inputs.disjoint(shares, codes), check_level(level)
        if benchmark is not None:
            keywords = dict(benchmark)
            method = keywords.pop("method", "optimal")
            side, constraint = (
                self._side(method),
                benchmarking.read_constraint(self.model, **keywords),
            )
            adjusted = benchmarking.adjust(side, constraint, method, level)["estimate"].to_numpy()
            return pd.DataFrame(
                benchmarking.of_sums(side, constraint, adjusted, matrix, level), names
            )
        if not self.model.additive:
            return self._pooled(codes, names, level)
        return self._table(matrix, names, level)

    def difference(self, a: Hashable, b: Hashable, level: float = 0.95) -> pd.DataFrame:
        """Area ``a``'s target less area ``b``'s, in one row."""
        areas = self.model.areas
        first, second = inputs.positions(areas, pd.Index([a, b]), "difference()")
        if first == second:
            raise InputError(f"difference() needs two areas, but got {name_areas([a])} twice.")
        name = f"{label_text(a)} - {label_text(b)}"
        return self.combine(pd.Series([1, -1], areas[[first, second]], name=name), level)

    def change(self, earlier: Any, later: Any, level: float = 0.95) -> pd.DataFrame:
        """In a model over time, each area's target at ``later`` less that at ``earlier``."""
        weights, areas = changes.weight_matrix(self.model, earlier, later)
        found = self._sums(weights, check_level(level))  # no two share an area, so all go at once
        return pd.DataFrame({key: row[0] for key, row in found.items()}, areas)

    def ranks(
        self,
        level: float = 0.9,
        top: int = 10,
        seed: int | None = None,
        *,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Each area's expected ``rank`` (1 is the largest), an interval for it, and its chance of
        being among the ``top``, each with its Monte Carlo error. Each time is ranked apart.

        A fit draws with its second-order MSE, so both sides allow for the estimated parameters.
        """
        areas, seed = self.model.areas, settle_seed(self._default_seed() if seed is None else seed)
        count = (
            ranks.default_draws(len(areas)) if draws is None else check_count(draws, "draws", 20)
        )
        rng, options = (
            np.random.default_rng([seed, 11]),
            (check_level(level), check_count(top, "top")),
        )
        check_memory(count, "draws", 12 * len(areas))
        periods = inputs.periods(self.model)
        found = ranks.summarise(lambda size: self._draw(size, rng), count, periods, *options)
        frame = pd.DataFrame(found, areas)
        frame.attrs = {"level": level, "top": top, "draws": count, "seed": seed}
        return frame

    def exceedance(self, threshold: Any) -> pd.Series:
        """The chance that each target lies above ``threshold``: a number, or one for each area.

        A fit uses its second-order MSE, so both sides allow for the estimated parameters.
        """
        if isinstance(threshold, Real) and not np.isnan(float(threshold)):
            values = np.full(len(self.model.areas), float(threshold))
        else:
            values = inputs.by_area(self.model, threshold, "threshold=", whole=True)
        return self.model.series(np.clip(self._above(values), 0, 1), "exceedance")

    def benchmark(
        self,
        weights: Any,
        total: Any = None,
        total_variance: Any = 0,
        by: Any = None,
        method: str = "optimal",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Adjust the estimates so that the sum of weight × estimate equals a total.

        Args:
            weights: A column's name, or a Series by area. They are used as given.
            total: A number from outside the survey, which makes the errors shrink; with ``by``, a
                Series by group or a column. None is the survey's own estimate of that sum,
                which makes them grow.
            total_variance: The variance of an outside total. If it is above 0, the optimal method
                moves only as far towards the total as its precision warrants.
            by: Groups, each with a total of its own. So has each time.
            method: ``"optimal"`` shares the gap in proportion to each area's error,
                ``"difference"`` equally, and ``"ratio"`` in proportion to the estimates.
            level: The level of the intervals.

        Returns:
            By area: ``estimate``, ``variance``, ``lower``, ``upper``, and the ``adjustment`` made.
        """
        level = check_level(level)
        constraint = benchmarking.read_constraint(self.model, weights, total, total_variance, by)
        return benchmarking.adjust(self._side(method), constraint, method, level)

    def _side(self, method: str) -> benchmarking.Side:
        choose(method, dict.fromkeys(benchmarking.METHODS), "benchmarking method")
        return benchmarking.Side(self.model, *self._marginals(), self._nodes, self._averaged_risk)
