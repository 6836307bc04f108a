"""Samples from a census, drawn with a survey's own strata, stages and sizes."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray, blocks
from bayes_sae.core.errors import DataWarning, InputError, listing, warn
from bayes_sae.core.source import PICKED
from bayes_sae.surveys import direct, selection
from bayes_sae.surveys.columns import Layout, read_codes
from bayes_sae.surveys.direct import Direct, Records
from bayes_sae.surveys.replicates import Replicates
from bayes_sae.surveys.stages import Stage, Stages, add_up
from bayes_sae.surveys.survey import Survey
from bayes_sae.tables.frames import find_column
from bayes_sae.tables.labels import loose_label
from bayes_sae.tables.selection import Condition

#: Weights that miss the design's by more than this, in root mean square of logs, get a warning.
_UNEXPLAINED = 0.1
_RECORDS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Samples:
    """R samples laid end to end, as one survey whose strata are those of each in turn."""

    count: int
    owners: IntArray  # (n,) each record's sample, in order
    rows: IntArray  # (n,) its row in the census
    weights: FloatArray  # (n,)
    stages: Stages
    jackknifed: bool = False  # else its variances are linearised

    def each(self) -> Iterator[tuple[IntArray, FloatArray]]:
        """Each sample's rows of the census, and their weights."""
        cuts = np.searchsorted(self.owners, np.arange(1, self.count))
        return zip(np.split(self.rows, cuts), np.split(self.weights, cuts), strict=True)

    def estimate(
        self, values: FloatArray, codes: IntArray, count: int, exposures: FloatArray | None = None
    ) -> Direct:
        """Each sample's direct means, (R, count). The arguments are as in ``Survey.estimate``,
        with one entry for each row of the census."""
        areas = codes[self.rows]
        weights = self.weights if exposures is None else self.weights * exposures[self.rows]
        kept = (areas >= 0) & (weights > 0) & ~np.isnan(values[self.rows])
        places = (self.owners * count + areas)[kept]
        records = Records(places, self.count * count, weights[kept], values[self.rows][kept])
        method = Replicates.jackknife(self.stages.first) if self.jackknifed else direct
        return method.estimate(self.stages.among(kept), records).reshape(self.count, count)


@dataclass(frozen=True)
class _Members:
    """The members of each group: the clusters of strata, or the rows of clusters."""

    listed: IntArray  # the members, group by group
    sizes: IntArray
    starts: IntArray

    @classmethod
    def of(cls, groups: IntArray) -> Self:
        sizes = np.bincount(groups)
        return cls(np.argsort(groups, kind="stable"), sizes, np.cumsum(sizes) - sizes)

    def at(self, groups: IntArray, places: IntArray) -> IntArray:
        return self.listed[self.starts[groups] + places]


class CensusSampler:
    """Draws samples from a census as a survey was drawn.

    Each stratum gives as many PSUs as the survey has, and each PSU as many secondary units as the
    survey takes from one of its size. PSUs have equal chances, unless the survey's weights show
    that they were in proportion to size.

    Attributes:
        chances: Each census row's probability of being in a sample.
        description: One sentence on the design.
    """

    def __init__(self, survey: Survey, census: pd.DataFrame) -> None:
        _require_subgroup(survey, census)
        survey = survey.standing_alone()
        self._survey, self._census, columns = survey, census, survey.columns
        if survey.settings.get("replicate_weights") and columns.strata is None and not columns.psu:
            raise InputError(
                "Replicate weights do not say how a sample is drawn. To sample from a census, give "
                "the Survey its strata= and psu= too."
            )
        try:
            layout = columns.layout(census)
        except InputError as error:
            raise InputError(f"In the census: {error}") from None
        self._lonely_psu, self._counted = survey.stages.lonely_psu, len(columns.fpc)
        self._levels = [_Members.of(groups) for _, groups in layout.levels]
        last = layout.levels[-1][0]
        self._rows = None if last is None else _Members.of(last)
        strata = _match_strata(survey.layout.strata, layout.strata)
        self._wanted = np.empty(len(strata), dtype=np.intp)
        self._wanted[strata] = survey.stages.first.drawn
        if (over := self._wanted > self._levels[0].sizes).any():
            raise InputError(
                f"The survey has more PSUs than the census in stratum "
                f"{listing(layout.strata[over])}. The census must hold every unit."
            )

        psus, groups = layout.levels[0]
        self._psu_chances = (self._wanted / self._levels[0].sizes)[groups]
        self._takes: IntArray | None = None
        self._proportional, within = False, ""
        design_weights = (self._levels[0].sizes / self._wanted)[strata]
        design_weights = design_weights[survey.stages.first.record_groups()]
        self.chances = self._psu_chances
        if psus is not None:
            design_weights, within = self._read_second_stage(survey, census, layout, strata)
            assert self._takes is not None
            self.chances = (self._psu_chances * self._takes / self._levels[1].sizes)[psus]
        if (misfit := _misfit(survey.weights, design_weights)) > _UNEXPLAINED:
            warn(
                f"The survey's weights differ by about {misfit:.0%} from those that its strata and "
                "stages imply, as after calibration or non-response. Samples from the census have "
                "the design's own weights, so the study leaves that out.",
                DataWarning,
            )
        chances = "in proportion to size" if self._proportional else "with equal chances"
        self.description = (
            f"Each sample takes {self._wanted.sum():,} of the census's {len(groups):,} "
            f"{'units' if psus is None else 'PSUs'} {chances}"
            f"{f' within {len(strata):,} strata' * (len(strata) > 1)}{within}."
        )
        self._jackknifed = survey.jackknifed
        if survey.replicates is not None and not survey.jackknifed:
            unlike = (
                "The survey's variances come from replicates that a new sample lacks, so the "
                "study's are linearised, and it does not test the replicates."
            )
            warn(unlike, DataWarning)
            self.description += f" {unlike}"

    def _read_second_stage(
        self, survey: Survey, census: pd.DataFrame, layout: Layout, strata: IntArray
    ) -> tuple[FloatArray, str]:
        """Settle the takes and the PSUs' chances; return the survey's weights under them."""
        (psus, own_strata), (_, own_psus) = survey.layout.levels
        sizes, groups = self._levels[1].sizes, layout.levels[0][1]
        taken, own_strata = np.bincount(own_psus), strata[own_strata]
        own_sizes = np.maximum(_psu_sizes(survey, census, layout, own_strata, sizes), taken)
        self._takes, words = _takes(own_sizes, taken, sizes)

        equal = (self._wanted / self._levels[0].sizes)[own_strata]
        chances = selection.proportional_chances(sizes.astype(float), groups, self._wanted)
        rates = np.zeros(len(strata))
        np.maximum.at(rates, groups, chances / sizes)
        unequal = np.minimum(rates[own_strata] * own_sizes, 1)
        options = [(own_sizes / taken / first)[psus] for first in (equal, unequal)]
        misfits = [_misfit(survey.weights, weights) for weights in options]
        if misfits[1] < misfits[0] - 1e-9:
            self._proportional, self._psu_chances = True, chances
        return options[self._proportional], f", then {words}"

    def expected_sizes(self, codes: IntArray, count: int) -> FloatArray:
        """The mean number of records in each of ``count`` areas; a code of −1 is in none."""
        return add_up(codes[codes >= 0], self.chances[codes >= 0], count)

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Samples]:
        """``count`` samples, in blocks of bounded size."""
        listed = len(self._psu_chances) * self._proportional
        for block in blocks(count, int(self.chances.sum()) + listed, _RECORDS_AT_ONCE):
            yield self._draw(block.stop - block.start, rng)

    def surveys(self, count: int, rng: np.random.Generator) -> Iterator[tuple[IntArray, Survey]]:
        """``count`` samples one by one: each one's rows of the census, and those as a survey."""
        for _ in range(count):
            sample = self._draw(1, rng)
            records = self._census.iloc[sample.rows]
            yield sample.rows, self._survey.redrawn(records, sample.weights, sample.stages)

    def without_tables(self) -> Self:
        """A copy that is cheap to send to workers. It can ``draw``, but gives no ``surveys``."""
        bare = copy.copy(self)
        del bare._survey, bare._census
        return bare

    def _draw(self, count: int, rng: np.random.Generator) -> Samples:
        top, width = self._levels[0], len(self._wanted)
        sizes, wanted = np.tile(top.sizes, count), np.tile(self._wanted, count)
        if self._proportional:
            starts, chances = np.tile(top.starts, count), self._psu_chances[top.listed]
            strata, places = selection.systematic(sizes, starts, chances, rng)
        else:
            strata, places = selection.simple(sizes, wanted, rng)
        rows = top.at(strata % width, places)
        available = sizes.astype(float) if self._counted else np.full(len(sizes), np.inf)
        psus, second = None, None
        if self._takes is not None:
            inner, takes = self._levels[1].sizes[rows], self._takes[rows]
            parents, places = selection.simple(inner, takes, rng)
            rows, psus, units = self._levels[1].at(rows[parents], places), parents, None
            if self._rows is not None:
                units, places = selection.spread(self._rows.sizes[rows])
                rows, psus = self._rows.at(rows[units], places), parents[units]
            if self._counted == 2:
                second = Stage(units, parents, takes.astype(float), inner.astype(float))
        first = Stage(psus, strata, add_up(strata, None, len(sizes)), available)
        stages = Stages(first, second, self._lonely_psu)
        owners = first.record_groups() // width
        return Samples(count, owners, rows, 1 / self.chances[rows], stages, self._jackknifed)


def _require_subgroup(survey: Survey, census: pd.DataFrame) -> None:
    """A subgroup is scored against its own units, so the census must hold no others."""
    if (text := survey.settings.get("subset")) is None or PICKED in text:
        return
    condition = Condition(text)
    if condition.applies_to(census) and not condition.holds(census).all():
        raise InputError(
            f"The survey is the subgroup {text!r}, but the census has other units too. Cut the "
            "census by the same condition, with where= (--population-where)."
        )


def _match_strata(own: pd.Index, census: pd.Index) -> IntArray:
    """The position of each of the survey's strata among those of the census."""
    positions = census.get_indexer(own)
    if positions.min() < 0:
        places = {loose_label(label): place for place, label in enumerate(census)}
        positions = np.array([places.get(loose_label(label), -1) for label in own])
    unmatched = census.delete(positions[positions >= 0])
    if positions.min() < 0 or len(unmatched) or len(own) != len(census):
        raise InputError(
            "The survey and the census must have the same strata. Only the survey has "
            f"{listing(own[positions < 0]) or 'none'}; only the census has "
            f"{listing(unmatched) or 'none'}. Relabel them, or cut the census to match."
        )
    return positions


def _psu_sizes(
    survey: Survey, census: pd.DataFrame, layout: Layout, strata: IntArray, sizes: IntArray
) -> FloatArray:
    """The size of each of the survey's PSUs: as it says, or else as the census has it."""
    if survey.stages.second is not None:
        return survey.stages.second.available

    def keys(frame: pd.DataFrame, psus: IntArray | None, groups: IntArray) -> pd.MultiIndex:
        codes, labels = read_codes(frame, find_column(frame, survey.columns.psu[0], "psu="), "psu=")
        own = np.empty(len(groups), dtype=np.intp)
        own[psus] = codes
        return pd.MultiIndex.from_arrays([groups, labels.map(loose_label)[own]])

    known = pd.Series(sizes, keys(census, *layout.levels[0])).groupby(level=[0, 1]).first()
    found = known.reindex(keys(survey.data, survey.layout.levels[0][0], strata)).to_numpy(float)
    if np.isnan(found).any():
        raise InputError(
            f"The census lacks {np.isnan(found).sum():,} of the survey's PSUs in "
            f"{str(survey.columns.psu[0])!r}, so the share of a PSU that is sampled is not known. "
            "Use the same labels in both, or give the PSUs' sizes as a second column of fpc=."
        )
    return found


def _takes(own_sizes: FloatArray, taken: IntArray, sizes: IntArray) -> tuple[IntArray, str]:
    """How many units to take from PSUs of these ``sizes``, given what the survey took."""
    if (taken == own_sizes).all():
        return sizes, "all their units"
    most = int(taken.max())
    if (taken == np.minimum(own_sizes, most)).all():
        return np.minimum(sizes, most), f"up to {most:,} units of each"
    points, codes = np.unique(own_sizes, return_inverse=True)
    takes = np.interp(sizes, points, np.bincount(codes, taken) / np.bincount(codes))
    words = "as many units of each as the survey takes from a PSU of that size"
    return np.clip(np.round(takes).astype(np.intp), 1, sizes), words


def _misfit(weights: FloatArray, design_weights: FloatArray) -> float:
    """How far the weights are from a multiple of the design's."""
    return float(np.log(weights[weights > 0] / design_weights[weights > 0]).std())
