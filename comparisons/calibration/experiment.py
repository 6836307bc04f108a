"""What a study simulates, and how its results are laid out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.models.base import Batch, Census, Model, Parameters
from bayes_sae.models.noise import Errors
from comparisons.calibration.design import Groups
from comparisons.calibration.trial import Measure, Trial

_CHUNK_ELEMENTS, _LARGEST_CHUNK, _FEWEST_CHUNKS = 60_000, 2_000, 8
MISSED = "missed by the sample"


@dataclass(frozen=True)
class Layout:
    """The columns of a study's sums: C cells, then G groups, then two overall means.

    The cells are the areas; then, against a census, the areas again for the samples that miss
    them; then any combinations. The overall means are over the areas that the verdict is about,
    sampled or not, and over those of them that have a direct estimate.
    """

    groups: Groups
    averaging: FloatArray  # (C, G + 2): each column averages over some cells
    known: BoolArray  # (C,): targets that the data give exactly
    judged: IntArray  # the groups that the verdict is about

    @classmethod
    def of(
        cls, model: Model, groups: Groups, known: BoolArray, held: int, census: bool, more: int
    ) -> "Layout":
        count = len(groups.names)
        # Where areas are held fixed, the study is about them. They come first among the groups.
        judged = np.unique(groups.codes[~known & (groups.codes < (held or count))])
        about = np.isin(groups.codes, judged) & ~known
        members = np.column_stack(
            [groups.codes[:, None] == np.arange(count), about, about & (census | model.sampled)]
        )
        if census:
            members = np.insert(np.pad(members, [(0, len(members)), (0, 0)]), count, False, axis=1)
            members[len(known) :, count], members[len(known) :, -2] = True, about
            groups = Groups([*groups.names, MISSED], groups.codes)
        members = np.pad(members, [(0, more), (0, 0)])
        averaging = members / np.maximum(members.sum(axis=0), 1)
        return cls(groups, averaging, np.pad(known, (0, len(members) - len(known))), judged)

    @property
    def cells(self) -> int:
        return len(self.averaging)


@dataclass(frozen=True)
class Experiment:
    """All that a worker needs to run any chunk. Chunks are numbered through each truth in turn."""

    model: Model
    source: Model  # the model that the data are drawn from, unless there is a census
    census: Census | None
    truths: Parameters  # one row for each point of the study
    replicates: tuple[int, ...]  # at each of them
    measures: tuple[Measure, ...]
    errors: Errors
    given: Mapping[int, FloatArray]  # the fixed data of some fitted areas, by their row
    combinations: Any  # (M, N) weights, or None
    layout: Layout
    level: float | None
    resamples: int
    seed: int

    @cached_property
    def schedule(self) -> list[tuple[int, int, int]]:
        """Each chunk's truth, its number there, and its size. Workers cannot change them."""
        by_memory = _CHUNK_ELEMENTS // len(self.model.areas)
        size = max(1, min(_LARGEST_CHUNK, by_memory, -(-self.replicates[0] // _FEWEST_CHUNKS)))
        return [
            (point, index, min(size, count - start))
            for point, count in enumerate(self.replicates)
            for index, start in enumerate(range(0, count, size))
        ]

    @property
    def chunks(self) -> int:
        return len(self.schedule)

    def _batches(self, truth: Parameters, rng: np.random.Generator) -> Iterator[Batch]:
        if self.census is not None:
            yield from self.census.draw(len(truth), rng)
        elif self.source is self.model and not self.given:
            yield from self.model.replicate(truth, rng, self.errors)
        else:
            source = self.source
            data, targets = source.draw(truth, rng, self.errors)
            data = source.hold(data, truth, self.given) if self.given else data
            law = source.target(data, truth) if self.errors.normal else None
            if self.given and law is not None:
                held = source.fitted[list(self.given)] if source.independent_areas else slice(None)
                targets[:, held] = law.draw(rng)[:, held]
            yield Batch(self.model, data, targets, law=law)

    def trials(self, chunk: int) -> Iterator[Trial]:
        """A chunk's data sets. Every truth uses the same random numbers, so a sweep is smooth."""
        point, index, size = self.schedule[chunk]
        truth, done = self.truths.take(slice(point, point + 1)), 0
        for batch in self._batches(
            truth.repeat(size), np.random.default_rng([self.seed, index, 0])
        ):
            yield Trial(
                batch,
                truth.repeat(len(batch.data)),
                self.level,
                self.resamples,
                tuple(self.given),
                self.combinations,
                (done, size, self.replicates[point]),
                (self.seed, index),
            )
            done += len(batch.data)
