"""The result of ``compare``."""

from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bayes_sae import compat
from bayes_sae.display import Summary
from bayes_sae.errors import InputError, collecting
from bayes_sae.posterior import describe_accuracy
from comparisons import findings, folders
from comparisons.calibration.study import Study
from comparisons.result import PathLike, Result
from comparisons.stored import DRAWS, StoredFit, StoredPosterior

_OWN_TABLES = ("areas", "components")
_SHOWN = ["mse", "conditional_mse", "posterior_variance", "variance_ratio", "conditional_ratio"]


class Comparison(Result):
    """Empirical Bayes and full Bayes on the same data.

    Attributes:
        frequentist: The empirical Bayes fit. After ``load``, its stored values.
        posterior: The full Bayesian fit. After ``load``, its stored values.
        study: A calibration study of the same design, if ``with_study`` added one.
    """

    kind = "comparison"

    def __init__(
        self,
        record: dict[str, Any],
        tables: dict[str, pd.DataFrame],
        areas: pd.Index,
        frequentist: Any,
        posterior: Any,
        study: Study | None = None,
    ) -> None:
        super().__init__(record, tables, areas)
        self.frequentist, self.posterior, self.study = frequentist, posterior, study

    @property
    def table(self) -> pd.DataFrame:
        """One row per area: both estimates, the three errors, their ratios and the intervals."""
        return self._tables["areas"].set_index("area")

    @property
    def components(self) -> pd.DataFrame:
        """One row per area: the terms of each error, and the area's residual and leverage."""
        return self._tables["components"].set_index("area")

    @cached_property
    def checks(self) -> dict[str, pd.DataFrame]:
        """The small tables behind the report's further plots, computed on first use."""
        if "checks" in self.record:
            return self.record["checks"]
        from comparisons.checks import compute

        with collecting(silent=True):
            return compute(self.frequentist, self.posterior, self.seed)

    def with_study(self, study: Study) -> Self:
        """This comparison with a study of its design, to share one summary, report and folder."""
        if study.record["model"] != self.record["model"] or not study._areas.equals(self._areas):
            raise InputError("The study is of another model. Calibrate the one that was compared.")
        return type(self)(
            dict(self.record), self._tables, self._areas, self.frequentist, self.posterior, study
        )

    def findings(self) -> list[str]:
        """Where the two sides agree, where they do not and why, in a few paragraphs."""
        return findings.explain(self.table, self.components, self.record)

    def summary(self) -> Summary:
        model, settings, posterior = (
            self.record[key] for key in ("model", "settings", "posterior")
        )
        spread = self.table[_SHOWN]
        blocks = [
            " ".join([model["size"], *model["notes"]]),
            f"Empirical Bayes by {settings['method']!r}. Full Bayes by the {settings['engine']} "
            f"engine; prior: {posterior['prior_description']}. "
            f"{describe_accuracy(posterior['diagnostics'])}",
            spread.agg(["min", "median", "max"]).set_axis(["smallest", "median", "largest"]),
            *self.findings(),
            *(f"Warning: {message}" for message in self.warnings),
            *([] if self.study is None else self.study.recommendation()),
        ]
        return Summary(f"{model['title']} model, fitted twice: {model['formula']}", blocks)

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(super().warnings + (self.study.warnings if self.study else [])))

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | ({} if self.study is None else self.study.tables())

    def _stored_record(self) -> dict[str, Any]:
        study = None if self.study is None else self.study.record
        return self.record | {"checks": self.checks, "study": study}

    def _other_files(self) -> dict[str, folders.Writer]:
        if self.posterior.engine == "exact":
            return {}
        return {DRAWS: partial(compat.write_netcdf, self.posterior.idata)}

    def save(self, folder: PathLike, *, xlsx: bool = False, latex: bool = False) -> Path:
        path = super().save(folder, xlsx=xlsx, latex=latex)
        if self.study is not None:
            self.study.discard_checkpoint()
        return path

    @classmethod
    def _open(
        cls, record: dict[str, Any], tables: dict[str, pd.DataFrame], areas: pd.Index, folder: Path
    ) -> Self:
        own = {name: tables.pop(name) for name in _OWN_TABLES}
        # A user may have sorted a file in a spreadsheet; rows go back to their stored order.
        own = {name: rows.set_index("area").loc[areas].reset_index() for name, rows in own.items()}
        table, components = (own[name].set_index("area") for name in _OWN_TABLES)
        stored = record.pop("study")
        study = None if stored is None else Study(stored, tables, areas)
        fit = StoredFit(record, table, components)
        return cls(
            record, own, areas, fit, StoredPosterior(record, table, components, folder), study
        )
