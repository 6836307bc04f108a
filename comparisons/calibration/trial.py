"""What a measure is given, and what it returns."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.models.base import Batch, Model, Parameters
from frequentist.batch import BatchFit, family_of


@dataclass
class Trial:
    """R simulated data sets, which every measure sees.

    Attributes:
        model: The design. Against a census, or with estimated variances, that of these data sets.
        truth: The true parameters, one row for each data set. Against a census, the fitted ones.
        data: The data sets, in the model's own form.
        targets: The true values, (R, M). A measure may use them only to score its intervals.
        level: The level of intervals, or None if they are not wanted.
        resamples: The number of replicates for a bootstrap within each data set.
        given: The rows of the data that are the same in every data set.
        combinations: The weights, (M, N), of any sums of areas that are scored too.
    """

    batch: Batch
    truth: Parameters
    level: float | None
    resamples: int
    given: tuple[int, ...]
    combinations: Any
    #: The numbers of data sets in its chunk before this trial, in the chunk and in the study.
    _place: tuple[int, int, int]
    _entropy: tuple[int, ...]
    _fits: dict[str, BatchFit] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.model, self.data, self.targets = self.batch.model, self.batch.data, self.batch.targets

    @property
    def missed(self) -> BoolArray:
        """The areas that each data set has no sample from: (R, M)."""
        missed = ~self.model.sampled if self.batch.missed is None else self.batch.missed
        return np.broadcast_to(missed, self.targets.shape)

    @property
    def opens_chunk(self) -> bool:
        return self._place[0] == 0

    def fit(self, method: str) -> BatchFit:
        """The empirical Bayes fits by one method, shared among the measures."""
        if method not in self._fits:
            self._fits[method] = family_of(self.model).estimate(self.model, self.data, method)
        return self._fits[method]

    def loss(self, estimates: FloatArray) -> FloatArray:
        """Values, (R, M), whose mean over data sets is the true MSE of ``estimates``.

        Under the model's own error distributions they are the expected squared error given the
        data, which has the same mean as the squared error itself and far less noise.
        """
        if (law := self.batch.law) is None:
            return (estimates - self.targets) ** 2
        return law.variance + (estimates - law.mean) ** 2

    def rng(self, name: str) -> np.random.Generator:
        """A measure's own random numbers, unaffected by which other measures run."""
        later = [self._place[0]] if self._place[0] else []
        return np.random.default_rng([*self._entropy, 1, zlib.crc32(name.encode()), *later])

    def share(self, stride: int, fewest: int) -> int:
        """How many leading data sets to use, for work that one in ``stride`` can afford."""
        before, size, _ = self._place
        wanted = max(size // stride, fewest) - before if size else len(self.data)
        return int(np.clip(wanted, 0, len(self.data)))

    def weight(self, stride: int, fewest: int) -> float:
        """The number of data sets that each of those in ``share`` stands for."""
        size = self._place[1]
        return max(size / max(size // stride, fewest), 1)

    def quota(self, total: int) -> int:
        """How many leading data sets to use, for about ``total`` in the whole study."""
        before, size, study = self._place
        wanted = -(-total * size // study) - before if size else len(self.data)
        return int(np.clip(wanted, 0, len(self.data)))

    def take(self, rows: IntArray, model: Model | None = None) -> "Trial":
        """Some of the data sets, under another ``model`` of them all if one is given.

        Any work that only a share of a chunk's data sets gets is done for all of these.
        """
        own = (model or self.model).take(rows)
        batch = Batch(own, self.data[rows], self.targets[rows], self.missed[rows])
        entropy = (*self._entropy, 2, self._place[0] + int(rows[0]))
        return replace(
            self,
            batch=batch,
            truth=self.truth.take(rows),
            _place=(0, 0, 0),
            _entropy=entropy,
            _fits={},
        )

    def singly(self) -> Iterator["Trial"]:
        return (self.take(np.array([row])) for row in range(len(self.data)))


@dataclass(frozen=True)
class Outcome:
    """One measure on a trial. Arrays over areas are (R, M), and flags on data sets are (R,)."""

    estimates: FloatArray
    mse: FloatArray
    covered: BoolArray | None = None
    #: May hold only the first few data sets. NaN marks an area that has no interval.
    length: FloatArray | None = None
    failed: BoolArray | None = None
    at_boundary: BoolArray | None = None
    negative: BoolArray | None = None  # (R, M): where the formula's own value was negative
    failed_resamples: int = 0
    #: Where the measure offers no estimate by design, so that nothing is scored or counted.
    absent: BoolArray | None = None
    #: The same for the trial's ``combinations``, with N in place of M.
    combined: "Outcome | None" = None
    #: How far the truth lies outside each interval, or an unbiased estimate of that. The interval
    #: score needs it.
    miss: FloatArray | None = None


def miss(lower: FloatArray, upper: FloatArray, targets: FloatArray) -> FloatArray:
    return np.maximum(np.maximum(lower - targets, targets - upper), 0)


def stack(outcomes: list[Outcome], order: IntArray | slice = slice(None)) -> Outcome:
    """The outcomes of parts of a trial, as one. A part in which all failed may lack fields."""

    def gather(name: str) -> Any:
        parts = [getattr(item, name) for item in outcomes]
        example = next((part for part in parts if part is not None), None)
        if isinstance(example, int | None):
            return None if example is None else sum(parts)
        if isinstance(example, Outcome):
            blank = np.full((1, example.estimates.shape[1]), np.nan)
            rows = (blank.repeat(len(item.estimates), axis=0) for item in outcomes)
            return stack(
                [part or Outcome(own, own) for part, own in zip(parts, rows, strict=True)], order
            )
        whole = [
            np.broadcast_to(
                np.zeros((), example.dtype) if part is None else part,
                (len(item.estimates), *example.shape[1:]),
            )
            for part, item in zip(parts, outcomes, strict=True)
        ]
        return np.concatenate(whole)[order]

    return Outcome(**{item.name: gather(item.name) for item in fields(Outcome)})


class Measure(Protocol):
    """Pass any object with these two members to ``calibrate`` to have it judged."""

    @property
    def name(self) -> str: ...

    def evaluate(self, trial: Trial) -> Outcome: ...
