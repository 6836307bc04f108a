"""The result of ``compare``."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bayes_sae.bayes import compat
from bayes_sae.bayes.posterior import describe_accuracy
from bayes_sae.core.display import Block, Summary, label_columns
from bayes_sae.core.errors import InputError, choose, collecting
from bayes_sae.core.options import PathLike
from comparisons.calibration.study import Study
from comparisons.choice.ranking import ModelRanking
from comparisons.comparison import findings, neighbours, recommended
from comparisons.comparison.combining import BothSides, benchmark_keywords
from comparisons.comparison.saved_fits import DRAWS, StoredFit, StoredPosterior
from comparisons.publication import answer
from comparisons.publication import table as readers
from comparisons.results.result import Result
from comparisons.storage import folders
from comparisons.storage.conventions import set_aside
from comparisons.storage.records import ComparisonRecord
from comparisons.storage.summary import Contents

_OWN_TABLES = ("areas", "components")
_SHOWN = ["mse", "conditional_mse", "posterior_variance", "variance_ratio", "conditional_ratio"]


def _by_label(table: pd.DataFrame, areas: pd.Index) -> pd.DataFrame:
    return table.set_index(list(label_columns(areas)))


class Comparison(Result[ComparisonRecord], BothSides):
    """Empirical Bayes and full Bayes on the same data.

    Attributes:
        frequentist: The empirical Bayes fit. After ``load``, its stored values.
        posterior: The full Bayesian fit. After ``load``, its stored values.
        study: A calibration study of the same design, if ``with_study`` added one.
    """

    kind = "comparison"
    #: The keywords of ``compare`` that combine areas, while the fits are at hand.
    asked: Mapping[str, Any] = {}

    def __init__(
        self,
        record: ComparisonRecord,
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
        return _by_label(self._tables["areas"], self._areas)

    @property
    def components(self) -> pd.DataFrame:
        """One row per area: the terms of each error, and the area's residual and leverage."""
        return _by_label(self._tables["components"], self._areas)

    @cached_property
    def checks(self) -> dict[str, pd.DataFrame]:
        """The small tables behind the report's further plots, computed on first use."""
        if "checks" in self.record:
            return self.record["checks"]
        from comparisons.comparison.checks import compute

        return compute(self.frequentist, self.posterior, self.seed)

    def _published(self, side: str) -> pd.DataFrame:
        """One side's figures for the areas, after any benchmarking."""
        table = _by_label(self._tables.get("benchmarked", self._tables["areas"]), self._areas)
        return answer.one_side(table.loc[self._areas], side)

    def _asked_levels(self) -> answer.Levels:
        """The levels that ``compare`` was asked for, or else the whole alone."""
        model, asked = self.posterior.model, self.asked
        weights, by = asked.get("area_weights"), asked.get("aggregate")
        name = by if isinstance(by, str) else str(getattr(by, "name", None) or "group")
        return answer.Levels(
            answer.natural_weights(model)[0] if weights is None else weights,
            {} if by is None else {name: by},
            benchmark_keywords(model, **asked) if asked else None,
        )

    @cached_property
    def _levels(self) -> dict[str, Any]:
        """What ``publication`` needs of the fits. An earlier release stored none of it."""
        if "levels" in self.record:
            return self.record["levels"]
        sizes, higher = answer.sample_sizes(self), None
        if hasattr(self.posterior, "model"):
            with collecting(silent=True), suppress(InputError):  # some posteriors have no joint law
                higher = answer.higher_rows(self, "hb", self._asked_levels(), sizes)
        return {"sample_sizes": sizes, "higher": higher}

    def publication(self, name: str | None = None, **quality: Any) -> pd.DataFrame:
        """The readers' table, as ``publish`` gives it: full Bayes, with a flag on each estimate.

        It has the areas after any benchmarking, any groups of ``aggregate=``, and the whole if
        the areas' weights are known.

        Args:
            name: The indicator's name; by default the target's.
            quality: ``caution_cv``, ``suppress_cv`` and ``least_sample``, as in a plan.
        """
        for key in quality:
            choose(key, vars(readers.Quality()), "keyword of publication")
        areas = answer.area_rows(self, self._published("hb"), self._levels["sample_sizes"])
        name = name or self.record["model"]["target_name"]
        return readers.flagged(name, [areas, self._levels["higher"]], readers.Quality(**quality))

    def with_title(self, title: str) -> Self:
        """This comparison with a title for its report."""
        other = copy.copy(self)
        other.record = self.record | {"title": str(title)}
        return other

    def with_study(self, study: Study) -> Self:
        """This comparison with a study of its design, to share one summary, report and folder."""
        if study.record["model"] != self.record["model"] or not study._areas.equals(self._areas):
            raise InputError("The study is of another model. Calibrate the one that was compared.")
        other = copy.copy(self)
        other.record, other.study = self.record.copy(), study
        return other

    def with_recommended(self) -> Self:
        """This comparison with the measure that its study recommends, in the table's columns
        ``recommended_estimate``, ``_mse``, ``_lower`` and ``_upper``.
        """
        if self.study is None or self.study.recommended is None:
            return self
        found = recommended.columns(self, self.study.recommended).add_prefix("recommended_")
        other = copy.copy(self)
        areas = self._tables["areas"].assign(**{key: own.to_numpy() for key, own in found.items()})
        other._tables = self._tables | {"areas": areas}
        return other

    def _with_tables(self, more: Mapping[str, tuple[pd.DataFrame, str]]) -> Self:
        """This comparison with further tables, each with a sentence on what it holds."""
        record, tables = self.record.copy(), dict(self._tables)
        record["further"] = record["further"] | {name: text for name, (_, text) in more.items()}
        for name, (table, _) in more.items():
            by_area = table.index.equals(self._areas) and name != "aggregates"
            tables[name] = (
                table.rename_axis(list(label_columns(self._areas))) if by_area else table
            ).reset_index()
        other = copy.copy(self)
        other.record, other._tables = record, tables
        return other

    def with_models(self, ranking: ModelRanking) -> Self:
        """This comparison with the table of its rivals, to share one report and folder."""
        return self._with_tables({"models": (ranking.table.rename(index=str), ranking.finding())})

    def further_tables(self) -> list[Block]:
        """Each further table's sentence, and the table itself unless it has a row for each area."""
        blocks: list[Block] = []
        for name, text in self.record["further"].items():
            table = self._tables[name]
            if "area" in table:
                blocks.append(f"{text} See tables()[{name!r}], or {name}.csv.")
            else:
                shown = table.set_index(table.columns[0]).rename_axis(None)
                blocks += [
                    text,
                    shown.loc[:, ~shown.columns.str.contains("_lower|_upper|_mcse|typical")],
                ]
        return blocks

    def findings(self) -> list[str]:
        """Where the two sides agree, where they do not and why, in a few paragraphs."""
        errors = findings.explain(self.table, self.components, self.record)
        return [*errors, *neighbours.findings(self.record)]

    @property
    def moran(self) -> dict[str, float] | None:
        """Moran's I of the residuals, if there were neighbours: the ``statistic``, its ``expected``
        value and ``standard_deviation`` under independence, and a one-sided ``p_value``.
        """
        found = self.record.get("map")
        return dict(found["moran"]) if found and found["moran"] else None

    @property
    def cross_check(self) -> pd.Series | None:
        """For another model of a survey's means: the mean probability that ``SurveyMeans`` gives to
        the intervals of ``eb`` and of ``hb``. It is an alarm, and runs a few points low.
        """
        found = self.record.get("cross_check")
        return pd.Series(found, name="cross_check") if found else None

    def summary(self) -> Summary:
        record = self.record
        model, settings, posterior = record["model"], record["settings"], record["posterior"]
        spread = self.table[_SHOWN]
        blocks: list[Block] = [
            *([] if self.study is None else [self.study.headline(), self.study.record["basis"]]),
            " ".join([model["size"], *model["notes"]]),
            f"Empirical Bayes by {settings['method']!r}. Full Bayes by the {settings['engine']} "
            f"engine; prior: {posterior['prior_description']}. "
            f"{describe_accuracy(posterior['diagnostics'])}",
            spread.agg(["min", "median", "max"]).set_axis(["smallest", "median", "largest"]),
            *self.findings(),
            *self.further_tables(),
            *(f"Warning: {message}" for message in self.warnings),
            *([] if self.study is None else self.study.recommendation()),
        ]
        return Summary(f"{model['title']} model, fitted twice: {model['formula']}", blocks)

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(super().warnings + (self.study.warnings if self.study else [])))

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | ({} if self.study is None else self.study.tables())

    def _stored_record(self) -> ComparisonRecord:
        study = None if self.study is None else self.study.record
        record: ComparisonRecord = {**self.record, "checks": self.checks}
        try:
            record["levels"] = self._levels
        except Exception as error:
            set_aside("The whole's row of publication()", error)
        return record | {"study": study}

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
    def _open(cls, contents: Contents, folder: Path) -> Self:
        record, tables, areas = contents.record, contents.tables, contents.areas
        # A user may have sorted a file in a spreadsheet; rows go back to their stored order.
        own = {name: _by_label(tables.pop(name), areas).loc[areas] for name in _OWN_TABLES}
        stored, (table, components) = record.pop("study"), own.values()
        further = {name: tables.pop(name) for name in record["further"]}
        return cls(
            record,
            {name: rows.reset_index() for name, rows in own.items()} | further,
            areas,
            StoredFit(record, table, components),
            StoredPosterior(record, table, components, folder),
            None if stored is None else Study(stored, tables, areas),
        )
