import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_sae.core.errors import InputError
from bayes_sae.numerics.importance import Proposal, effective_size, until_accurate


def standard(count):
    return Proposal(np.zeros((count, 3)), np.tile(np.eye(3), (count, 1, 1)))


def test_a_proposal_that_misses_the_posterior_is_moved_to_it():
    def target(points):
        return -(((points - [9, -4, 0]) / [0.05, 1, 3]) ** 2).sum(axis=-1) / 2, None

    sample = standard(1).sample(target, 4096, np.random.default_rng(0), alone=True)
    (weights,), (points,) = sample.weights, sample.points
    worth = effective_size(weights)
    assert worth > 160
    scores = (points - [9, -4, 0]) / [0.05, 1, 3]
    assert_allclose(weights @ scores, 0, atol=4 / np.sqrt(worth))
    assert_allclose(weights @ scores**2, 1, atol=6 / np.sqrt(worth))


def test_a_collapse_that_cannot_be_mended_is_refused_or_marked():
    rng = np.random.default_rng(0)

    def target(points):
        logs = -(points**2).sum(axis=-1) / 2
        logs[0] += 50 * rng.standard_normal(points.shape[1])
        return logs, None

    with pytest.raises(InputError, match="worth only"):
        standard(1).sample(target, 1024, rng, alone=True)
    weights = standard(2).sample(target, 128, rng, alone=False).weights
    assert np.isnan(weights[0]).all()
    assert weights[1].sum() == pytest.approx(1)


def test_points_are_added_until_the_error_is_small_or_the_cap_is_met():
    def run(count):
        return count, 100 / np.sqrt(count)

    assert until_accurate(run, 1024, 2**20) == 2**14
    assert until_accurate(run, 1024, 5000) == 4096
