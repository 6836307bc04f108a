import numpy as np
from scipy import special

from bayes_sae.numerics.quadrature import gauss_rules


def test_each_run_s_rule_averages_smooth_functions_as_its_points_do():
    rng = np.random.default_rng(0)
    runs = [rng.uniform(-2, 2, 500), np.array([0.3]), np.array([1.0, 1.0, 2.0]), rng.beta(1, 9, 90)]
    points, starts = np.concatenate(runs), np.cumsum([0, *map(len, runs[:-1])])
    weights, carried = rng.uniform(1, 3, len(points)), points[:, None] ** 2
    rules = gauss_rules(points, weights, starts, carried, 12, 1e-9)
    assert np.bincount(rules.groups)[1:3].tolist() == [1, 2]
    assert len(rules.points) < 22
    for function in (special.ndtr, np.exp, np.ones_like):
        found = np.bincount(rules.groups, rules.weights * function(rules.points))
        np.testing.assert_allclose(found, np.add.reduceat(weights * function(points), starts), 1e-8)
    np.testing.assert_allclose(rules.carried[:, 0], rules.points**2, atol=1e-10)
