"""What a model was built from: its tables, and the terms of its formula."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_sae.core.errors import collecting
from bayes_sae.formulas.syntax import Factor, parse
from bayes_sae.models.base import Model
from bayes_sae.tables import read_table
from bayes_sae.tables.frames import as_frame


def tables_of(model: Model, column: Any = None) -> dict[str, pd.DataFrame]:
    """The tables that the model was built from; those that have every area come first.

    Of a file that may be too large to hold, there is only enough to tell ``column`` by area.
    """
    found = {}
    for name in ("population", "census", "data", "survey"):
        if (table := model.arguments.get(name)) is not None:
            table = table.data if hasattr(table, "with_data") else table  # a survey's records
            with collecting(silent=True):
                if not (isinstance(table, str) or hasattr(table, "__fspath__")):
                    found[name] = as_frame(table)
                elif name == "census" and model.excerpt is not None:
                    found[name] = model.excerpt(table, column)
                else:
                    found[name] = read_table(table)
    return found


def _spell(factor: Factor) -> str:
    return f"`{factor.name}`" if factor.bare and not factor.name.isidentifier() else factor.name


@dataclass(frozen=True)
class Terms:
    """A formula's terms but for the intercept, each as its set of factors and as text."""

    response: str
    intercept: bool
    factors: tuple[frozenset[int], ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, model: Model) -> "Terms":
        columns = (name for table in tables_of(model).values() for name in table.columns)
        syntax = parse(model.formula, tuple(dict.fromkeys(columns)), True)
        assert syntax.response is not None
        terms = [term for term in syntax.terms if term]
        names = (":".join(_spell(syntax.factors[index]) for index in term) for term in terms)
        return cls(
            _spell(syntax.response), () in syntax.terms, tuple(map(frozenset, terms)), tuple(names)
        )

    def formula(self, kept: frozenset[int]) -> str:
        parts = ["0"] * (not self.intercept) + [self.names[index] for index in sorted(kept)]
        return f"{self.response} ~ {' + '.join(parts) or '1'}"

    def allowed(self, kept: frozenset[int]) -> bool:
        """Whether every interaction keeps the terms within it, and some term is left."""
        dropped = [term for index, term in enumerate(self.factors) if index not in kept]
        whole = not any(term < self.factors[index] for index in kept for term in dropped)
        return whole and (self.intercept or bool(kept))
