"""Several areas at once, on both sides of a comparison."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import pandas as pd

from bayes_sae.combinations.inputs import mean_weights
from bayes_sae.core.errors import collecting
from bayes_sae.models.base import Model


def _beside(empirical: pd.DataFrame, full: pd.DataFrame) -> pd.DataFrame:
    """Two frames of estimates under the names of a comparison's table."""
    mse = empirical["variance"]
    columns = {
        "eb_estimate": empirical["estimate"],
        "hb_estimate": full["estimate"],
        "mse": mse,
        "posterior_variance": full["variance"],
        **({"posterior_variance_mcse": full["variance_mcse"]} if "variance_mcse" in full else {}),
        "variance_ratio": full["variance"] / mse.where(mse > 0),
    }
    for side, frame in {"eb": empirical, "hb": full}.items():
        columns |= {
            f"{side}_{name}": frame[name]
            for name in ("lower", "upper", "adjustment")
            if name in frame
        }
    return pd.DataFrame({name: values.to_numpy() for name, values in columns.items()}, full.index)


class BothSides:
    """The methods of ``Fit`` and ``Posterior`` that combine areas, with both answers in a frame."""

    frequentist: Any
    posterior: Any
    record: Any

    def _each(self, ask: Callable[[Any], Any]) -> tuple[Any, Any]:
        with collecting():  # so that both sides' warnings about the same input are given once
            return ask(self.frequentist), ask(self.posterior)

    def _level(self, level: float | None) -> float:
        return self.record["settings"]["level"] if level is None else level

    def combine(self, weights: Any, level: float | None = None) -> pd.DataFrame:
        """Weighted sums of areas: see ``Fit.combine``."""
        return _beside(*self._each(lambda side: side.combine(weights, self._level(level))))

    def aggregate(
        self,
        by: Any,
        weights: Any,
        level: float | None = None,
        *,
        benchmark: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Weighted means by group: see ``Fit.aggregate``."""
        arguments = (by, weights, self._level(level))
        return _beside(*self._each(lambda side: side.aggregate(*arguments, benchmark=benchmark)))

    def difference(self, a: Hashable, b: Hashable, level: float | None = None) -> pd.DataFrame:
        """Area ``a``'s target less area ``b``'s."""
        return _beside(*self._each(lambda side: side.difference(a, b, self._level(level))))

    def change(self, earlier: Any, later: Any, level: float | None = None) -> pd.DataFrame:
        """In a model over time, each area's target at ``later`` less that at ``earlier``."""
        return _beside(*self._each(lambda side: side.change(earlier, later, self._level(level))))

    def benchmark(
        self,
        weights: Any,
        total: Any = None,
        total_variance: Any = 0,
        by: Any = None,
        method: str = "optimal",
        level: float | None = None,
    ) -> pd.DataFrame:
        """Estimates that add up to a total: see ``Fit.benchmark``."""
        arguments = (weights, total, total_variance, by, method, self._level(level))
        return _beside(*self._each(lambda side: side.benchmark(*arguments)))

    def ranks(
        self,
        level: float = 0.9,
        top: int = 10,
        seed: int | None = None,
        *,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The columns of ``Fit.ranks``, starting with ``eb_`` and with ``hb_``."""
        empirical, full = self._each(lambda side: side.ranks(level, top, seed, draws=draws))
        return pd.concat([empirical.add_prefix("eb_"), full.add_prefix("hb_")], axis=1)

    def exceedance(self, threshold: Any) -> pd.DataFrame:
        """Each side's chance that an area lies above ``threshold``."""
        empirical, full = self._each(lambda side: side.exceedance(threshold))
        return pd.DataFrame({"eb_exceedance": empirical, "hb_exceedance": full})


def changes(result: BothSides, earlier: Any, later: Any) -> dict[str, tuple[pd.DataFrame, str]]:
    table = result.change(earlier, later)
    rose, fell = int((table["eb_lower"] > 0).sum()), int((table["eb_upper"] < 0).sum())
    text = (
        f"Each area's change from {earlier} to {later}, with its own error. Of {len(table):,} "
        f"empirical Bayes intervals, {rose:,} lie above 0 and {fell:,} below."
    )
    return {"changes": (table, text)}


def benchmark_keywords(
    model: Model,
    aggregate: Any,
    area_weights: Any,
    benchmark: Any,
    total_variance: Any = 0,
    benchmark_method: str = "optimal",
) -> dict[str, Any] | None:
    """The keywords of ``benchmark`` that ``compare``'s stand for. Its totals are weighted means."""
    if benchmark is None:
        return None
    own = benchmark is True or (isinstance(benchmark, str) and benchmark == "direct")
    by = None if not own and pd.api.types.is_number(benchmark) else aggregate
    return {
        "weights": model.series(mean_weights(model, by, area_weights)[0], "weight"),
        "total": None if own else benchmark,
        "total_variance": total_variance,
        "by": by,
        "method": benchmark_method,
    }


def requested(result: BothSides, asked: Mapping[str, Any]) -> dict[str, tuple[pd.DataFrame, str]]:
    """The tables that ``compare``'s keywords ask for, each with a sentence on what it holds."""
    model, found = result.posterior.model, {}
    keywords = benchmark_keywords(model, **asked)
    if asked["aggregate"] is not None or keywords is None:
        means = result.aggregate(asked["aggregate"], asked["area_weights"], benchmark=keywords)
        means = means.rename(index=str, level=0).rename_axis(["group", *means.index.names[1:]])
        whose = "" if keywords is None else " of the benchmarked estimates"
        text = f"Weighted means{whose}, with the covariances between areas included."
        found["aggregates"] = means, text if model.additive else "Each group's pooled population."
    if keywords is not None:
        total = "the survey's own total" if keywords["total"] is None else "an outside total"
        within = "" if keywords["by"] is None else " in each group"
        found["benchmarked"] = (
            result.benchmark(**keywords),
            f"Estimates benchmarked to {total}{within}, by the {keywords['method']} method.",
        )
    found["ranks"] = (
        result.ranks(),
        "Expected ranks, with 90% intervals and the chance of the top ten.",
    )
    return found
