"""A survey's records together with its design."""

import copy
import re
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, frozen
from bayes_sae.core.display import Summarised, Summary, number
from bayes_sae.core.errors import (
    DataWarning,
    InputError,
    choose,
    collecting,
    listing,
    warn,
)
from bayes_sae.core.source import PICKED
from bayes_sae.formulas.formula import Formula
from bayes_sae.surveys import cautions, columns, direct, replicate_columns
from bayes_sae.surveys.columns import DesignColumns, count_records
from bayes_sae.surveys.direct import Direct, Records
from bayes_sae.surveys.replicates import Replicates
from bayes_sae.surveys.stages import Stages
from bayes_sae.tables.frames import as_frame, find_column, has_codes
from bayes_sae.tables.labels import group_labels
from bayes_sae.tables.selection import Condition

_REPORTED = ("n", "estimate", "variance", "effective_size", "degrees_of_freedom")


class Survey(Summarised):
    """Unit records, with the weights and the design that they were sampled by.

    Args:
        data: One row a sampled unit.
        weights: The column of sampling weights.
        strata: The column of strata.
        psu: The column of clusters, or a list of two for two stages. Labels may repeat from one
            stratum to the next. By default each record is a cluster.
        fpc: The column that counts the PSUs in the population of the record's stratum; or a list
            of that and the column that counts the secondary units of its PSU.
        replicate_weights: A list of columns, or a pattern such as ``"repw*"``. They may hold
            weights, or factors on ``weights``.
        replicate_type: ``"brr"``, ``"fay"``, ``"jackknife"`` (or ``"jk1"``, ``"jk2"``),
            ``"bootstrap"`` or ``"successive-difference"``. ``"jackknife"`` without columns drops
            each PSU of the design in turn.
        lonely_psu: What a stratum with one PSU, or a PSU with one unit, adds to a variance:
            ``"remove"``, ``"certainty"``, ``"adjust"`` or ``"average"``. By default it is refused.
        fay_rho: Fay's coefficient, where the weights do not show it.
        replicate_scale: The multiplier of each squared difference, in place of the type's own:
            one number, or one for each replicate.
        replicate_centre: ``"full"`` takes differences from the full sample's estimate, and
            ``"mean"`` from the mean of the replicates.

    Attributes:
        data: The records.
        weights: Their weights, as an array.
        settings: The keywords that were given, as JSON values.
        warnings: The warnings that were given about the records.
    """

    def __init__(
        self,
        data: Any,
        *,
        weights: str,
        strata: str | None = None,
        psu: str | list[str] | None = None,
        fpc: str | list[str] | None = None,
        replicate_weights: str | list[str] | None = None,
        replicate_type: str | None = None,
        lonely_psu: str = "refuse",
        fay_rho: float | None = None,
        replicate_scale: float | list[float] | None = None,
        replicate_centre: str = "full",
    ) -> None:
        self.data = frame = as_frame(data).copy(deep=not _copies_on_write())
        key = find_column(frame, weights, "weights=")
        with collecting() as messages:
            self.weights = frozen(columns.read_weights(frame, key))
        self.columns = DesignColumns.find(frame, strata, psu, fpc)
        self.layout = self.columns.layout(frame)
        self.stages = self.columns.stages(frame, self.layout, lonely_psu)
        if lonely_psu == "refuse" and replicate_weights is None:
            linearised = replicate_type is None
            columns.refuse_lonely(self.stages, self.layout.strata, both_stages=linearised)

        self.settings: dict[str, Any] = {
            "weights": str(key),
            "strata": None if strata is None else str(self.columns.strata),
            "psu": _one_or_list(self.columns.psu),
            "fpc": _one_or_list(self.columns.fpc),
            "lonely_psu": None if lonely_psu == "refuse" else lonely_psu,
        }
        self.replicates: Replicates | None = None
        self._method = "by linearisation"
        about_mean = choose(replicate_centre, {"full": False, "mean": True}, "replicate_centre")
        options = (replicate_weights, replicate_type, fay_rho, replicate_scale)
        if any(option is not None for option in options):
            with collecting() as more:
                self.replicates = self._read_replicates(key, *options, about_mean)
            messages += more
        self.warnings = tuple(messages)

    def _read_replicates(
        self, weights: Any, given: Any, kind: Any, rho: Any, scale: Any, about_mean: bool
    ) -> Replicates:
        if kind is None and scale is None:
            raise InputError(
                "Say how the replicate weights were made, with replicate_type= (--replicate-type): "
                "'brr', 'fay', 'jackknife', 'bootstrap' or 'successive-difference'."
            )
        kind, stage = kind and replicate_columns.read_type(kind), self.stages.first
        if rho is not None and not (
            kind == "fay" and isinstance(rho, Real) and 0 <= float(rho) < 1
        ):
            raise InputError("fay_rho= is a number from 0 to below 1, for replicate_type='fay'.")
        fay = None if rho is None else float(rho)
        self.settings |= {"replicate_type": kind, "replicate_centre": "mean" * about_mean or None}
        if given is None:
            if kind not in ("jackknife", "jk1") or scale is not None:
                raise InputError(
                    "Name the replicate weights with replicate_weights= (--replicate-weights). "
                    "Only the jackknife can be worked out from the design alone."
                )
            if self.stages.lonely_psu in ("adjust", "average") and stage.lonely.any():
                raise InputError("The jackknife can only leave a lonely PSU out: use 'remove'.")
            self._method = "by the jackknife, dropping each PSU in turn"
            return Replicates.jackknife(stage, about_mean=about_mean)

        keys = replicate_columns.find_columns(self.data, given, weights)
        table, factors = replicate_columns.read_weights(self.data, keys, self.weights)
        if scale is None:
            multipliers = replicate_columns.multipliers(kind, table, self.weights, stage, fay)
        else:
            multipliers = _read_scale(scale, len(keys))
        self.settings |= {
            "replicate_weights": given if isinstance(given, str) else list(map(str, keys)),
            "fay_rho": fay,
            "replicate_scale": None if scale is None else np.asarray(scale, float).tolist(),
        }
        span = " to ".join(dict.fromkeys(map(number, (multipliers.min(), multipliers.max()))))
        self._method = (
            f"from {len(keys)} replicate {'factors' if factors else 'weights'}"
            f"{f' ({kind})' if kind else ''}, with multiplier {span}"
        )
        return Replicates(frozen(table), multipliers, about_mean)

    def subset(self, condition: Any) -> Self:
        """A subgroup that keeps the design.

        PSUs that hold none of the subgroup still count, so the variances allow for the chance in
        how much of it was sampled. A survey built from the subgroup's rows alone would not.

        Args:
            condition: Text such as ``"age >= 65"``, or True or False for each record.
        """
        kept = _chosen_records(self.data, condition)
        if not self.weights[kept].any():
            raise InputError("The subgroup has no record with a weight above 0. Widen it.")
        other = copy.copy(self)
        other.data = self.data[kept].reset_index(drop=True)
        other.weights, other.stages = frozen(self.weights[kept]), self.stages.among(kept)
        other.layout = self.columns.layout(other.data)
        if self.replicates is not None:
            other.replicates = self.replicates.among(kept)
        text = condition if isinstance(condition, str) else PICKED
        earlier = self.settings.get("subset")
        other.settings = self.settings | {
            "subset": f"({earlier}) and ({text})" if earlier else text
        }
        return other

    def direct(
        self,
        variable: str | list[str],
        area: str | list[str] | None = None,
        *,
        statistic: str = "mean",
    ) -> pd.DataFrame:
        """Each area's weighted mean or total, from its own records alone.

        Args:
            variable: A column, or an expression such as ``"I(income < 8000)"``. The mean of a
                variable that is 0 or 1 is a share. A list adds ``variable`` to the index.
            area: The column of area labels. A list of columns gives each combination that occurs.
                None gives the whole population, labelled ``"all"``.
            statistic: ``"mean"`` or ``"total"``.

        Returns:
            By area: ``n`` records; the ``estimate``; its ``variance``, missing for a mean from one
            cluster; ``effective_size``, the number of equally weighted clusters that the records
            are worth; ``degrees_of_freedom``, PSUs less strata; and ``adjusted_variance``, which
            lacks the bias that ``variance`` has in a small area.
        """
        codes, areas = self._domains(area)
        if not isinstance(variable, list | tuple):
            return self._tabulate(variable, codes, areas, statistic)
        if not variable:
            raise InputError("The list of variables is empty. Name at least one column.")
        tables = {name: self._tabulate(name, codes, areas, statistic) for name in variable}
        return pd.concat(tables, names=["variable"])

    def _tabulate(
        self, variable: str, codes: IntArray, areas: pd.Index, statistic: str
    ) -> pd.DataFrame:
        total = choose(statistic, {"mean": False, "share": False, "total": True}, "statistic")
        name, values = self.response(variable, total=total)
        cautions.about_extremes(name, values, self.weights)
        if statistic == "share":
            cautions.require_share(name, values)
        found = self.estimate(values, codes, len(areas), total=total)
        if (lone := np.isnan(found.variance) & (found.n > 0)).any():
            warn(
                f"The variance is missing in {lone.sum():,} of {len(areas):,} areas, whose records "
                f"lie in one cluster: {listing(areas[lone])}. FayHerriot fills it in from the "
                "other areas.",
                DataWarning,
            )
        names = (*_REPORTED, "adjusted_variance")
        table = pd.DataFrame({name: getattr(found, name) for name in names}, index=areas)
        return table.astype({"n": int, "degrees_of_freedom": int})

    def _domains(self, area: Any) -> tuple[IntArray, pd.Index]:
        """As ``areas``, for no column, one, or the combinations of several."""
        names = list(dict.fromkeys(area)) if isinstance(area, list | tuple) else [area]
        if names in ([], [None]):
            return np.zeros(len(self.data), dtype=np.intp), pd.Index(["all"], name="area")
        if len(names) == 1:
            return self.areas(names[0])
        places, labels = zip(*map(self.areas, names), strict=True)
        cells, codes = np.unique(np.column_stack(places), axis=0, return_inverse=True)
        return codes.ravel(), pd.MultiIndex(labels, list(cells.T), names=names)

    def areas(self, area: Any) -> tuple[IntArray, pd.Index]:
        """Each record's area as a position among the labels, which are sorted if they can be."""
        if area is None:
            raise InputError("area= (--area) must name the column that gives each record's area.")
        codes, labels = group_labels(self.data, area)
        with suppress(TypeError):
            order = labels.argsort()
            codes, labels = np.argsort(order)[codes], labels[order]
        return codes, labels

    def response(self, variable: Any, *, total: bool = False) -> tuple[str, FloatArray]:
        """The name and the values of a column or an expression, with a warning of missing ones."""
        name, values = read_variable(self.data, variable)
        missing = np.isnan(values) & (self.weights > 0)
        if missing.sum() == np.count_nonzero(self.weights):
            raise InputError(f"{name!r} is missing in every record that has a weight.")
        if missing.any():
            effect = "A total is too low by their part" if total else "The weights are not adjusted"
            warn(
                f"{name!r} is missing in {count_records(missing)}, which are left out of the "
                f"estimates. {effect}: fill them in, or adjust the weights for non-response.",
                DataWarning,
            )
        cautions.about_two_codes(name, values)
        return name, values

    def estimate(
        self,
        values: FloatArray,
        codes: IntArray,
        count: int,
        *,
        total: bool = False,
        exposures: FloatArray | None = None,
    ) -> Direct:
        """``direct`` on arrays: each record's value, or NaN, and its area among ``count``, or −1.

        With ``exposures``, above 0, the values are rates and the estimate is a ratio of totals.
        """
        weights = self.weights if exposures is None else self.weights * exposures
        kept = (weights > 0) & (codes >= 0) & ~np.isnan(values)
        stages, records = self.stages, Records(codes, count, weights, values)
        if not kept.all():
            stages = stages.among(kept)
            records = Records(codes[kept], count, weights[kept], values[kept])
        if (scheme := self.replicates) is None:
            return direct.estimate(stages, records, total=total)
        if exposures is not None and scheme.weights is not None:
            scheme = replace(scheme, weights=scheme.weights * exposures)
        return (scheme if kept.all() else scheme.among(kept)).estimate(stages, records, total=total)

    def with_data(self, frame: pd.DataFrame) -> Self:
        """The same design on a table with the same rows and other columns."""
        if len(frame) != len(self.data):
            raise InputError(f"The survey has {len(self.data):,} records, not {len(frame):,}.")
        other = copy.copy(self)
        other.data = frame
        return other

    def redrawn(self, frame: pd.DataFrame, weights: FloatArray, stages: Stages) -> Self:
        """Another sample of the same design. Columns of replicates give way to linearisation."""
        other = copy.copy(self)
        other.data, other.weights, other.stages = frame, weights, stages
        other.replicates = Replicates.jackknife(stages.first) if self.jackknifed else None
        return other

    @property
    def jackknifed(self) -> bool:
        """Whether its variances come from dropping each PSU, which any sample can repeat."""
        scheme = self.replicates
        return scheme is not None and scheme.weights is None and not scheme.about_mean

    def standing_alone(self) -> Self:
        """A subgroup as a sample of its own population: only its own strata and PSUs count."""
        if "subset" not in self.settings:
            return self
        other = copy.copy(self)
        other.stages = self.columns.stages(self.data, self.layout, self.stages.lonely_psu)
        return other

    def describe(self) -> str:
        """One sentence on the design."""
        first, names = self.stages.first, self.settings
        parts = [f"{len(self.data):,} records weighted by {names['weights']!r}"]
        if "subset" in names:
            parts.append(f"a subgroup ({names['subset']}) of a sample")
        if self.columns.psu:
            parts.append(f"in {len(first.groups):,} PSUs ({str(self.columns.psu[0])!r})")
        if names["strata"] is not None:
            parts.append(f"in {len(first.drawn):,} strata ({names['strata']!r})")
        if self.columns.fpc:
            parts.append("with population counts" + " at both stages" * (len(self.columns.fpc) > 1))
        if first.lonely.any() and names["lonely_psu"]:
            parts.append(f"{first.lonely.sum():,} lonely PSU(s) treated by {names['lonely_psu']!r}")
        design = ", ".join(parts).replace("of a sample, ", "of a sample ")
        return f"The survey has {design}; variances are {self._method}."

    def summary(self) -> Summary:
        total = f"The weights add up to {number(self.weights.sum())}."
        return Summary("Survey", [f"{self.describe()} {total}"])


def _chosen_records(frame: pd.DataFrame, condition: Any) -> BoolArray:
    if isinstance(condition, str):
        return Condition(condition).holds(frame)
    if isinstance(condition, pd.Series) and not condition.index.equals(frame.index):
        raise InputError("The condition's index is not the survey's. Compute it from survey.data.")
    kept = np.asarray(condition)
    if kept.dtype != bool or kept.shape != (len(frame),):
        raise InputError(
            "A subgroup is picked by text such as 'age >= 65', or by True or False for each of the "
            f"{len(frame):,} records, with none missing."
        )
    return kept


def read_variable(frame: pd.DataFrame, variable: Any) -> tuple[str, FloatArray]:
    """The name and the values of a column, or of an expression of columns; NaN where missing."""
    if not isinstance(variable, str) or variable in frame.columns:
        key = find_column(frame, variable, "the variable")
        refuse_category(frame, key)
        variable = f"`{key}`"
    terms = Formula(f"{variable} ~ 1", frame)
    return terms.response_name, terms.response


def refuse_category(frame: pd.DataFrame, key: Any) -> None:
    """Words, where no cell is a number, are a category and not a slip in a numeric column."""
    column, name = frame.get(key), str(key) if str(key).isidentifier() else f"`{key}`"
    if not isinstance(column, pd.Series) or column.dtype.kind != "O" or has_codes(column):
        return
    levels = column.dropna().unique()
    words = all(isinstance(level, str) and not re.search(r"\d", level) for level in levels)
    if len(levels) > 1 and words:
        raise InputError(
            f"Column {column.name!r} holds categories, such as {listing(levels, 3)}. For the share "
            f"or the number of units in one, write I({name} == {max(levels)!r})."
        )


def _read_scale(scale: Any, count: int) -> FloatArray:
    with suppress(TypeError, ValueError):
        values = np.array(np.broadcast_to(np.asarray(scale, dtype=float), count))
        if np.isfinite(values).all() and values.min() >= 0 and values.max() > 0:
            return values
    raise InputError(
        f"replicate_scale= needs one number above 0, or one for each of the {count} replicates."
    )


def _one_or_list(keys: tuple[Any, ...]) -> str | list[str] | None:
    return list(map(str, keys)) if len(keys) > 1 else next(map(str, keys), None)


def _copies_on_write() -> bool:
    """Whether a shallow copy is safe from later changes to the user's frame."""
    return int(pd.__version__.split(".")[0]) >= 3
