import numpy as np
import pytest
from scipy import special

from bayes_sae.models.census.laws import Range, Steps

MEANS = np.array([0.002, 0.1, 0.5, 0.9, 0.3])
VARIANCES = np.array([1e-6, 0.004, 0.1, 1e-4, 0.0])


@pytest.mark.parametrize("limits", [Range(0, 1), Range(-0.5)])
def test_a_law_has_the_moments_asked_for_and_consistent_functions(limits):
    law = limits.law(MEANS, VARIANCES)
    values = np.array([law.quantile(level) for level in (np.arange(4000) + 0.5) / 4000])
    np.testing.assert_allclose(values.mean(axis=0), MEANS, rtol=1e-3)
    np.testing.assert_allclose(values.var(axis=0), VARIANCES, rtol=0.01, atol=1e-20)
    point, step = law.quantile(0.3), 1e-7
    np.testing.assert_allclose(law.cdf(point), [0.3, 0.3, 0.3, 0.3, 1])
    slope = (law.cdf(point + step) - law.cdf(point - step)) / (2 * step)
    np.testing.assert_allclose(law.pdf(point), [*slope[:4], 0], rtol=1e-5)


def test_the_interval_of_a_share_of_few_units_reaches_0():
    sizes = np.array([3, 3000])
    law = Range(0, 1, 0.5 / sizes).law(np.full(2, 0.1), 0.09 / sizes)
    assert law.quantile(0.025)[0] == 0
    assert 2 / 3 > law.quantile(0.975)[0] > 1 / 3
    assert law.quantile(0.025)[1] == pytest.approx(0.1 - 1.96 * (0.09 / 3000) ** 0.5, abs=5e-4)


def shares(units, unknown=1.0):
    units = np.array([float(units)])
    return Range(0.0, 1.0, 0.5 / units, np.array([unknown]), Steps(units))


@pytest.mark.parametrize(
    ("units", "known", "count", "variance"),
    [
        (20, 0, 0.08, 0.1),
        (20, 0, 6, 2.5),
        (20, 5, 17.5, 1.2),
        (3000, 0, 300, 9000),
        (1, 0, 0.3, 0.21),
    ],
)
def test_draws_of_a_head_count_are_possible_and_keep_its_moments(units, known, count, variance):
    limits, mean = shares(units, 1 - known / units), np.full((200_000, 1), count / units)
    law = limits.own_law(mean, np.array(variance / units**2), np.array(known / units))
    counts = law.draw(np.random.default_rng(0)) * units
    np.testing.assert_allclose(counts, np.rint(counts), atol=1e-9)
    assert known <= counts.min() < counts.max() <= units
    assert counts.mean() == pytest.approx(count, abs=4 * (variance / len(counts)) ** 0.5)
    assert counts.var() == pytest.approx(variance, rel=0.05)


def test_draws_of_a_rare_gap_keep_its_mean():
    law = Range(0, 1, np.array([0.01])).law(np.full((200_000, 1), 0.004), np.array(2e-4))
    assert law.draw(np.random.default_rng(0)).mean() == pytest.approx(0.004, rel=0.04)


@pytest.mark.parametrize("units", [3, 8, 20, 100])
def test_the_interval_of_a_head_count_is_that_of_its_own_distribution(units):
    rng, held = np.random.default_rng(0), []
    for level in np.linspace(-2.5, 1, 15):
        chances = special.ndtr(level + rng.normal(0, 0.4, (20_000, 1)) + np.linspace(-1, 1, units))
        rates = ((rng.random(chances.shape) < chances).sum(axis=1) + 2) / (units + 5)
        law = shares(units + 5, units / (units + 5)).own_law(
            rates.mean()[None], rates.var()[None], np.array(2 / (units + 5))
        )
        ends = np.hstack([law.quantile(0.025), law.quantile(0.975)])
        own = np.quantile(rates, [0.025, 0.975], method="inverted_cdf")
        assert np.abs(ends - own).max() < 1.01 / (units + 5)
        held.append(np.mean((ends[0] <= rates) & (rates <= ends[1])))
    assert min(held) > 0.945
