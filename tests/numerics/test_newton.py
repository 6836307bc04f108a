import numpy as np
from numpy.testing import assert_allclose

from bayes_sae.numerics.newton import by_differences, maximise, newton_rule


def test_follows_curved_ridges_to_each_problems_own_maximum():
    peaks = np.array([1.0, -0.5, 2.0])

    def objective(problems, points):
        x, y = points.T
        return -((peaks[problems] - x) ** 2) - 10 * (y - x**2) ** 2

    found = maximise(by_differences(objective, 1e-5), np.zeros((3, 2)), newton_rule(1e-12))
    assert found.converged.all()
    assert_allclose(found.points, np.column_stack([peaks, peaks**2]), atol=1e-6)


def test_leaves_a_saddle():
    expand = by_differences(lambda _, x: -((x[:, 0] ** 2 - 1) ** 2) - x[:, 1] ** 2)
    assert_allclose(np.abs(maximise(expand, np.zeros((1, 2))).points), [[1, 0]], atol=1e-5)


def test_a_problem_with_no_maximum_fails_alone():
    def objective(problems, points):
        x = points[:, 0]
        return np.choose(problems, [x, np.full_like(x, np.nan), -((x - 3) ** 2)])

    found = maximise(by_differences(objective), np.zeros((3, 1)))
    assert found.converged.tolist() == [False, False, True]
    assert_allclose(found.points[2], 3)
