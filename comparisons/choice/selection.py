"""``select``: the search of a formula's terms, for one data set or a study's many."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress, product

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.display import Summarised, Summary
from bayes_sae.core.errors import InputError, choose, collecting
from bayes_sae.models.base import Model, check_model
from bayes_sae.models.sources import Terms
from comparisons.choice import scores
from frequentist.batch import family_of

Subset = frozenset[int]
#: With more terms than this, the search adds or drops one at a time, starting from them all.
_EVERY_SUBSET = 7


@dataclass
class Search:
    """The models that a formula's terms make. Each is built when it is first met."""

    model: Model
    criterion: str
    terms: Terms = field(init=False)
    _built: dict[Subset, Model] = field(default_factory=dict)

    def __post_init__(self) -> None:
        choose(self.criterion, dict.fromkeys(scores.CRITERIA), "criterion")
        if "response" in self.model.areas.names[1:]:
            raise InputError("Terms are chosen for one response at a time. Use FayHerriot on each.")
        if "ml" not in family_of(self.model).methods(self.model):
            raise InputError(
                f"Maximum likelihood does not fit this {self.model.title} model, so there is no "
                f"{self.criterion.upper()}. Rank a few formulas with compare_models."
            )
        self.terms = Terms.of(self.model)

    def candidate(self, kept: Subset) -> Model:
        if kept not in self._built:
            with collecting(silent=True):  # the whole model has given the data's warnings
                self._built[kept] = self.model.with_formula(self.terms.formula(kept))
        return self._built[kept]

    def run(
        self, count: int, score: Callable[[Subset], FloatArray]
    ) -> tuple[list[Subset], dict[Subset, FloatArray]]:
        """The best subset for each of ``count`` data sets, and all the scores that were met."""
        everything, met = frozenset(range(len(self.terms.names))), {}

        def best(subsets: list[Subset], row: int) -> Subset:
            allowed = list(filter(self.terms.allowed, subsets))
            met.update({kept: score(kept) for kept in allowed if kept not in met})
            return min(
                allowed, key=lambda kept: met[kept][row] if met[kept][row] < np.inf else np.inf
            )

        def descend(row: int) -> Subset:
            kept = everything
            while (step := best([kept, *(kept ^ {term} for term in everything)], row)) != kept:
                kept = step
            return kept

        if len(everything) > _EVERY_SUBSET:
            return [descend(row) for row in range(count)], met
        switches = product([True, False], repeat=len(everything))
        best([frozenset(compress(sorted(everything), on)) for on in switches], 0)
        subsets, table = list(met), np.nan_to_num(np.array(list(met.values())), nan=np.inf)
        return [subsets[index] for index in table.argmin(axis=0)], met


@dataclass(frozen=True, repr=False)
class Selection(Summarised):
    """The result of ``select``: the chosen ``model``, and a ``table`` by formula, best first."""

    model: Model
    table: pd.DataFrame
    criterion: str

    def summary(self) -> Summary:
        return Summary(
            f"Chosen by {self.criterion.upper()}: {self.model.formula}",
            [
                self.table[:10],
                f"{len(self.table):,} formulas were tried. The chosen model's errors take its "
                "formula as given. calibrate(whole_model, select=True) shows what searching costs.",
            ],
        )


def select(model: Model, criterion: str = "aic") -> Selection:
    """Search the terms of a model's formula by ``"aic"`` or ``"bic"``, under maximum likelihood.

    Up to seven terms, every subset is tried; beyond that, one term is added or dropped at a time.
    The intercept stays, and an interaction keeps the terms within it.
    """
    check_model(model)
    search, rows = Search(model, criterion), {}

    def score(kept: Subset) -> FloatArray:
        candidate = search.candidate(kept)
        found = scores.information(candidate, candidate.data)
        row = {
            name: values[0] - 2 * candidate.log_jacobian().sum() for name, values in found.items()
        }
        rows[search.terms.formula(kept)] = {
            "coefficients": len(candidate.design.names),
            **row,
            "order": found[criterion][0],
        }
        return found[criterion]

    (kept,), _ = search.run(1, score)
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("order", kind="stable")
    if np.isnan(table["order"].iloc[0]):
        raise InputError(
            f"Maximum likelihood fits none of these {model.title} models, so there is no "
            f"{criterion.upper()}."
        )
    order = table.pop("order")
    table = table.assign(difference=order - order.iloc[0]).rename_axis("formula")
    return Selection(model.with_formula(search.terms.formula(kept)), table, criterion)
