"""One chunk of replicates, reduced to sums that can be added to any other chunk's."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import collecting
from comparisons.calibration.experiment import Experiment
from comparisons.calibration.trial import Outcome, Trial

#: The sums kept for each column. L is the squared error and V the stated error.
SUMS = (
    *("scored", "L", "LL", "V", "VV", "LV", "VVV", "VVVV", "LVV"),
    *("intervals", "covered", "covered2", "lengths", "length", "length2"),
    *("misses", "miss", "miss2"),
)
#: The counts kept for each measure.
COUNTS = ("scored", "undetermined", "failed", "boundary", "negative", "negative2", "resamples")
_MOST_WARNINGS = 5


@dataclass
class Tally:
    """Running sums at one truth, for J measures and the C + H columns of the ``Layout``."""

    sums: FloatArray  # (J, len(SUMS), C + H)
    counts: FloatArray  # (J, len(COUNTS))
    #: Cross-products of every mean's L and V under every measure, to compare measures in pairs.
    products: FloatArray  # (2·J·H, 2·J·H)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def empty(cls, experiment: Experiment) -> "Tally":
        measures, (cells, means) = len(experiment.measures), experiment.layout.averaging.shape
        sums = np.zeros((measures, len(SUMS), cells + means))
        return cls(sums, np.zeros((measures, len(COUNTS))), np.zeros((2 * measures * means,) * 2))

    def add(self, other: "Tally") -> None:
        self.sums += other.sums
        self.counts += other.counts
        self.products += other.products
        self.warnings = list(dict.fromkeys(self.warnings + other.warnings))[:_MOST_WARNINGS]


@cache
def thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _cells(experiment: Experiment, trial: Trial, outcome: Outcome) -> dict[str, np.ndarray]:
    """An outcome over all the layout's cells, with where each is ``present``."""
    shape = trial.targets.shape

    def arrays(found: Outcome, loss: FloatArray) -> dict[str, np.ndarray]:
        present = np.ones((), dtype=bool) if found.absent is None else ~found.absent
        covered = np.array(np.nan) if found.covered is None else found.covered.astype(float)
        length = np.empty((0, loss.shape[1])) if found.length is None else found.length
        if found.covered is not None and len(length) == len(loss):
            covered[np.isnan(length)] = np.nan
        whole = {"L": loss, "V": found.mse, "covered": covered, "present": present}
        whole["miss"] = np.array(np.nan) if found.miss is None else found.miss
        return {key: np.broadcast_to(item, loss.shape) for key, item in whole.items()} | {
            "length": length
        }

    parts = [arrays(outcome, np.broadcast_to(trial.loss(outcome.estimates), shape))]
    if experiment.census is not None:
        present = parts[0]["present"]
        parts = [parts[0] | {"present": present & side} for side in (~trial.missed, trial.missed)]
    if trial.combinations is not None:
        sums = trial.targets @ trial.combinations
        combined = outcome.combined or Outcome(sums, sums, absent=np.ones(sums.shape, dtype=bool))
        parts.append(arrays(combined, (combined.estimates - sums) ** 2))
        lengths, parts[-1]["length"] = parts[-1]["length"], np.full_like(sums, np.nan)
        parts[-1]["length"][: len(lengths)] = lengths
        parts[-1]["length"] = parts[-1]["length"][: len(parts[0]["length"])]
    if len(parts) == 1:
        return parts[0]
    return {key: np.hstack([part[key] for part in parts]) for key in parts[0]}


def _score(
    experiment: Experiment, trial: Trial, outcome: Outcome, undetermined: BoolArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """One measure's sums, its counts, and each data set's means of L and V."""
    cells, averaging, known = (
        _cells(experiment, trial, outcome),
        experiment.layout.averaging,
        experiment.layout.known,
    )
    loss, stated, present = cells["L"], cells["V"], cells["present"]
    failed = (np.isnan(loss + stated) & present).any(axis=1)
    if outcome.failed is not None:
        failed = failed | outcome.failed
    good = ~(failed | undetermined)
    scored = present & good[:, None]

    def widen(values: FloatArray, used: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Zero what is not ``used``, and add each mean. Also counts the values in each column."""
        if used.all():
            return np.hstack([values, values @ averaging]), np.full(sum(averaging.shape), len(used))
        values, shares = np.where(used, values, 0), used @ averaging
        means = values @ averaging / np.where(shares > 0, shares, 1)
        return np.hstack([values, means]), np.append(used.sum(axis=0), (shares > 0).sum(axis=0))

    def dot(first: FloatArray, second: FloatArray) -> FloatArray:
        return np.einsum("ra,ra->a", first, second)

    infinite, sums = (np.isinf(stated) & scored).any(axis=0), {}
    loss, sums["scored"] = widen(np.where(known, 0, loss) if known.any() else loss, scored)
    stated, _ = widen(np.where(infinite, 0, stated) if infinite.any() else stated, scored)
    square = stated**2
    sums |= {"L": loss.sum(axis=0), "LL": dot(loss, loss), "V": stated.sum(axis=0)}
    sums |= {"VV": square.sum(axis=0), "LV": dot(loss, stated), "LVV": dot(loss, square)}
    sums |= {"VVV": dot(square, stated), "VVVV": dot(square, square)}
    sums["V"][np.append(infinite, infinite @ averaging > 0)] = np.inf
    for name, count in (("covered", "intervals"), ("length", "lengths"), ("miss", "misses")):
        values = (
            np.maximum(cells[name], known) if name == "covered" and known.any() else cells[name]
        )
        values, sums[count] = widen(values, scored[: len(values)] & ~np.isnan(values))
        sums |= {name: values.sum(axis=0), f"{name}2": dot(values, values)}

    counts = dict.fromkeys(COUNTS, 0.0)
    counts |= {"scored": scored.any(axis=1).sum(), "resamples": outcome.failed_resamples}
    counts |= {"undetermined": undetermined.sum(), "failed": (failed & ~undetermined).sum()}
    if outcome.at_boundary is not None:
        counts["boundary"] = outcome.at_boundary[good].sum()
    if outcome.negative is not None:
        share = outcome.negative[good].mean(axis=1)
        counts |= {"negative": share.sum(), "negative2": share @ share}
    means = np.hstack([loss[:, len(averaging) :], stated[:, len(averaging) :]])
    return np.array([sums[name] for name in SUMS]), np.array(list(counts.values()), float), means


def run_chunk(experiment: Experiment, chunk: int) -> Tally:
    """Simulate one chunk and score every measure on it.

    BLAS keeps to one thread: workers then do not compete, and sums come out the same everywhere.
    """
    total, undrawn = Tally.empty(experiment), experiment.schedule[chunk][2]
    with thread_pools().limit(limits=1), collecting(silent=True) as messages:
        for trial in experiment.trials(chunk):
            undetermined = trial.model.undetermined(trial.data)
            outcomes = (measure.evaluate(trial) for measure in experiment.measures)
            parts = [_score(experiment, trial, outcome, undetermined) for outcome in outcomes]
            sums, counts, means = zip(*parts, strict=True)
            columns = np.hstack(means)
            total.add(Tally(np.array(sums), np.array(counts), columns.T @ columns))
            undrawn -= len(trial.data)
    total.counts[:, COUNTS.index("undetermined")] += undrawn
    total.warnings = messages
    return total
