"""What a study found, in the form that its verdict is drawn from."""

from dataclasses import dataclass, replace

import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Evidence:
    """Statistics over P truths and J measures, one of which is the direct estimator."""

    measures: list[str]
    shown: int  # how many of them, from the first, were asked for
    groups: list[str]
    areas: pd.Index
    truths: list[str]  # empty for a study at one truth
    from_census: bool
    complete: BoolArray  # (J,): the measures that leave no area without an interval
    level: float | None
    values: dict[str, FloatArray]  # (P, J, G), by group
    overall: dict[str, FloatArray]  # (P, J, 2): over all areas, and over the sampled ones
    by_area: dict[str, FloatArray]  # (P, J, areas)
    covariance: FloatArray  # (P, J, G, J, G), of the relative biases
    paired: FloatArray  # (P, 2, J, J): the relative error of each ratio of overall true MSEs

    def at(self, point: int) -> "Evidence":
        """The evidence of one truth alone."""
        rows = slice(point, point + 1)
        values, overall, by_area = (
            {key: item[rows] for key, item in part.items()}
            for part in (self.values, self.overall, self.by_area)
        )
        return replace(
            self,
            truths=[],
            values=values,
            overall=overall,
            by_area=by_area,
            covariance=self.covariance[rows],
            paired=self.paired[rows],
        )
