"""The columns that describe a design, checked and turned into stages."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.errors import DataWarning, InputError, choose, listing, warn
from bayes_sae.surveys.stages import Cells, Stage, Stages, add_up
from bayes_sae.tables.cells import SPACES
from bayes_sae.tables.frames import find_column, hashable, name_rows, numbers, unchecked_numbers

_LONELY_CURES = dict.fromkeys(["refuse", "remove", "certainty", "adjust", "average"])


def count_records(where: BoolArray) -> str:
    """``3 records (rows 1, 4 and 9)``."""
    count = int(where.sum())
    return f"{count:,} record{'s' * (count != 1)} ({name_rows(where)})"


def read_weights(frame: pd.DataFrame, key: Hashable) -> FloatArray:
    weights, column = numbers(frame, key, "weights="), f"Column {key!r} (weights=)"
    if (missing := np.isnan(weights)).any():
        raise InputError(
            f"{column} is missing in {count_records(missing)}. Give each its weight, or 0 to keep "
            "it in the design but out of the estimates."
        )
    if (negative := weights < 0).any():
        raise InputError(
            f"{column} is negative in {count_records(negative)}. A weight is the number of units "
            "that a record stands for: correct it, or calibrate the weights with a lower bound."
        )
    if not weights.any():
        raise InputError(f"{column} is 0 in every record. Name the column of sampling weights.")
    if (zero := weights == 0).any():
        warn(
            f"{column} is 0 in {count_records(zero)}. They count as part of the design, but enter "
            "no estimate and no sample size.",
            DataWarning,
        )
    return weights


def read_codes(frame: pd.DataFrame, key: Hashable, role: str) -> tuple[IntArray, pd.Index]:
    """Each row's position among a design column's labels, and those labels."""
    try:
        codes, distinct = hashable(frame[key]).factorize()
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"Column {key!r} ({role}) must hold text or numbers.") from error
    labels = pd.Index(np.asarray(distinct), tupleize_cols=False)
    if labels.dtype.kind in "OU":
        text = labels.astype(str).str.strip(SPACES)
        merged, labels = text.where(text != "").factorize()
        codes = np.append(merged, -1)[codes]
    if (missing := codes < 0).any():
        raise InputError(
            f"Column {key!r} ({role}) is missing in {count_records(missing)}. Give each its label."
        )
    return codes, labels


def _keys(frame: pd.DataFrame, given: Any, role: str) -> tuple[Hashable, ...]:
    names = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if len(names) > 2:
        raise InputError(
            f"{role} takes one column, or two for two stages, but got {len(names)}. Leave out the "
            "later stages: their part of the variance is small."
        )
    return tuple(find_column(frame, name, role) for name in names)


@dataclass(frozen=True)
class Layout:
    """How the rows of a table nest. PSUs are numbered within strata, and so on down."""

    strata: pd.Index
    #: For each stage: each row's cluster (None if each row is one), and each cluster's group.
    levels: list[tuple[IntArray | None, IntArray]]


@dataclass(frozen=True)
class DesignColumns:
    """The keys of the design's columns."""

    strata: Hashable | None
    psu: tuple[Hashable, ...]
    fpc: tuple[Hashable, ...]

    @classmethod
    def find(cls, frame: pd.DataFrame, strata: Any, psu: Any, fpc: Any) -> Self:
        found = cls(
            None if strata is None else find_column(frame, strata, "strata="),
            _keys(frame, psu, "psu="),
            _keys(frame, fpc, "fpc="),
        )
        if len(found.fpc) == 2 and not found.psu:
            raise InputError("fpc= names counts for two stages. Name the clusters too, with psu=.")
        return found

    def layout(self, frame: pd.DataFrame) -> Layout:
        """The stages of a sample or a census. Below the last named cluster come the rows."""
        groups, strata = np.zeros(len(frame), dtype=np.intp), pd.Index(["all"])
        if self.strata is not None:
            key = find_column(frame, self.strata, "strata=")
            groups, strata = read_codes(frame, key, "strata=")
        levels: list[tuple[IntArray | None, IntArray]] = []
        for name in self.psu:
            cells = Cells.of(groups, read_codes(frame, find_column(frame, name, "psu="), "psu=")[0])
            levels.append((cells.codes, cells.rows))
            groups = cells.codes
        return Layout(strata, [*levels, (None, groups)][:2])

    def stages(self, frame: pd.DataFrame, layout: Layout, lonely_psu: Any) -> Stages:
        choose(lonely_psu, _LONELY_CURES, "lonely_psu")
        found = []
        for depth, (clusters, groups) in enumerate(layout.levels[: max(len(self.fpc), 1)]):
            drawn = add_up(groups, None, 0)
            stage = Stage(clusters, groups, drawn, np.full(len(drawn), np.inf))
            if self.fpc:
                stage = Stage(
                    clusters, groups, drawn, _counts(frame, self.fpc[depth], stage, depth)
                )
            found.append(stage)
        return Stages(found[0], found[1] if len(found) > 1 else None, lonely_psu)


def _counts(frame: pd.DataFrame, key: Hashable, stage: Stage, depth: int) -> FloatArray:
    """Each group's number of clusters in the population."""
    values, groups = unchecked_numbers(frame[key], f"Column {key!r} (fpc=)"), stage.record_groups()
    group, clusters = (("stratum", "PSUs"), ("PSU", "secondary units"))[depth]
    counts = np.empty(len(stage.drawn))
    counts[groups[::-1]] = values[::-1]
    faults = {
        "is missing": np.isnan(values),
        "holds a fraction": (values > 0) & (values < 1),
        f"varies within a {group}": values != counts[groups],
        f"is below the number of {clusters} sampled": values < stage.drawn[groups],
    }
    for fault, where in faults.items():
        if where.any():
            raise InputError(
                f"Column {key!r} (fpc=) {fault} in {count_records(where)}. It must hold the number "
                f"of {clusters} in the population of the record's {group}."
            )
    return counts


def refuse_lonely(stages: Stages, strata: pd.Index, *, both_stages: bool) -> None:
    first, second = stages.first, stages.second
    if len(first.groups) == 1:
        raise InputError("The sample has one PSU, so no variance can be estimated. Check psu=.")
    if first.lonely.any():
        names = strata[first.lonely]
        fault = (
            f"{'Stratum' if len(names) == 1 else 'Strata'} {listing(names)} "
            f"{'has' if len(names) == 1 else 'each have'} one PSU, which cannot show a variance. "
            "Merge it with a similar stratum, or choose"
        )
    elif both_stages and second is not None and second.lonely.any():
        fault = (
            f"{second.lonely.sum():,} PSU(s) have one sampled unit out of several, which cannot "
            f"show a variance: see {name_rows(second.lonely[second.record_groups()])}. Give fpc= "
            "for the first stage alone, or choose"
        )
    else:
        return
    raise InputError(
        f"{fault} with lonely_psu= (--lonely-psu): 'remove' and 'certainty' add nothing for it, "
        "'adjust' measures it from the overall mean, which is cautious, and 'average' gives it "
        "the average of the others."
    )
