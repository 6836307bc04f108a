"""The benchmark's own logic. Nothing here depends on how long anything takes."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.jobs import JOBS, Peer
from benchmarks.race import judge, race

JOB, PEER = JOBS[0], Peer("sae", {"mse": 1e-3}, target=10)


def found(seconds, mse=(1, 2), **more):
    values = {"seconds": seconds, "mse": mse, "peak_megabytes": [100], **more}
    return {name: np.array(numbers, dtype=float) for name, numbers in values.items()}


@pytest.mark.parametrize(
    ("theirs", "ratio", "met"),
    [(found([30, 40, 900]), "20×", True), (found([4], scale=[2]), "4.0×", False)],
)
def test_the_ratio_is_of_median_times(theirs, ratio, met):
    row = judge(JOB, PEER, found([1, 2, 50]), theirs)
    assert (row.cells[4], row.met) == (ratio, met)


@pytest.mark.parametrize("mse", [(1, 2.01), (1, np.nan), (1,)])
def test_answers_that_disagree_get_no_ratio(mse):
    row = judge(JOB, PEER, found([1]), found([100], mse))
    assert row.cells[-1].startswith("disagrees: mse")
    assert not row.met


def test_a_peer_that_is_not_installed_is_skipped_by_name():
    job = replace(JOB, peers=(Peer("samplics", {}),))
    (row,) = race(job, seconds=0, python="no-such-python", targets_only=False)
    assert (row.cells[1], row.cells[-1]) == ("samplics", "skipped: not installed")
