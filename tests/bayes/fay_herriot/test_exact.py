import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, stats

import bayes_sae
from bayes_sae import DataWarning, InputError, datasets, priors
from bayes_sae.bayes import engines, mixture
from bayes_sae.numerics.grid import place_nodes
from tests import fay_herriot_cases as cases


def test_milk_equals_independent_quadrature(reference):
    expected = reference("peers/milk_hbsae_areas.csv")
    posterior = bayes_sae.fit(datasets.example("milk"), "exact")
    np.testing.assert_allclose(posterior.estimates, expected["exact_mean"], rtol=1e-7)
    np.testing.assert_allclose(posterior.variance, expected["exact_var"], rtol=1e-7)
    assert (posterior.variance_mcse == 0).all()


FRAME = cases.table(14, unsampled=1)
SAMPLING = FRAME["D"].to_numpy()


def matching(a):
    own = np.append(2 * np.log(a + SAMPLING[:-1]), 0)
    return own + np.log(((a + SAMPLING[:-1]) ** -2).sum())


@pytest.mark.parametrize(
    ("prior", "log_density"),
    [
        ("uniform-variance", lambda a: 0),
        ("uniform-sd", lambda a: -np.log(a) / 2),
        (priors.UniformShrinkage(centre=3), lambda a: np.log(3 / (a + 3) ** 2)),
        ("half-normal(scale=2)", lambda a: stats.halfnorm.logpdf(a**0.5, 0, 2) - np.log(a) / 2),
        (priors.HalfCauchy(0.5), lambda a: stats.halfcauchy.logpdf(a**0.5, 0, 0.5) - np.log(a) / 2),
        (priors.InverseGamma(2, 3), lambda a: stats.invgamma.logpdf(a, 2, scale=3)),
        ("matching", matching),
    ],
)
def test_every_prior_equals_dense_adaptive_quadrature(prior, log_density):
    mean, variance = cases.Dense(FRAME).posterior(log_density)
    posterior = bayes_sae.fit(cases.model(FRAME), "exact", prior)
    np.testing.assert_allclose(posterior.estimates, mean, rtol=1e-7)
    np.testing.assert_allclose(posterior.variance, variance, rtol=1e-7)
    np.testing.assert_allclose(posterior.variance_components().sum(axis=1), variance, rtol=1e-7)


def test_intervals_and_components_equal_dense_quadrature():
    dense, posterior = cases.Dense(FRAME), bayes_sae.fit(cases.model(FRAME), "exact")
    bounds, median = posterior.intervals(0.9), posterior.spread_quantiles(0.5)

    def integrand(log_a):
        a = np.exp(log_a)
        mean, mse = dense.blup(a)
        below = stats.norm.cdf(bounds.T, mean, np.sqrt(np.maximum(mse, 1e-30)))
        g1 = np.append(a * dense.d / (a + dense.d), a)
        parts = np.vstack([np.ones_like(mean), below, g1, mse - g1])
        return np.exp(dense.log_likelihood(a, True) + log_a) * parts

    mass, *totals = integrate.quad_vec(integrand, -25, 12, epsabs=0, epsrel=1e-9)[0]
    lower, upper, g1, g2 = totals / mass
    np.testing.assert_allclose([lower, 1 - upper], 0.05, rtol=1e-6)
    np.testing.assert_allclose(posterior.variance_components().iloc[:, :2].T, [g1, g2], rtol=1e-6)
    below = integrate.quad_vec(integrand, -25, np.log(median), epsabs=0)[0][0] / mass
    np.testing.assert_allclose(below, 0.5, atol=2e-3)


@pytest.mark.parametrize("shape", [0.5, 3.0, 1e5])
@pytest.mark.parametrize("start", [1e-12, 1.0, 1e12])
def test_the_grid_finds_any_peak_from_any_start(shape, start):
    nodes, weights = place_nodes(lambda x: stats.gamma.logpdf(x, shape)[None], start, growth=1)
    assert weights[0] @ nodes == pytest.approx(shape, rel=1e-8)


@pytest.mark.parametrize(
    ("prior", "areas"), [("uniform-variance", 4), ("matching", 4), ("uniform-sd", 3)]
)
def test_an_improper_posterior_is_refused_and_the_next_size_is_not(prior, areas):
    for engine in engines.ENGINES:
        with pytest.raises(InputError, match=r"improper.*'half-normal'"):
            bayes_sae.fit(cases.model(cases.table(areas)), engine, prior)
    assert np.isfinite(
        bayes_sae.fit(cases.model(cases.table(areas + 1)), "exact", prior).variance
    ).all()
    assert np.isfinite(
        bayes_sae.fit(cases.model(cases.table(3)), "exact", "half-normal").variance
    ).all()


def test_an_unsampled_area_s_variance_is_infinite_until_enough_are_sampled():
    with pytest.warns(DataWarning, match="area 'a6' is infinite"):
        posterior = bayes_sae.fit(cases.model(cases.table(7, unsampled=1)), "exact")
    assert np.isinf(posterior.variance).tolist() == [False] * 6 + [True]
    assert np.isfinite(posterior.intervals()).all(axis=None)

    # With equal variances and no covariate, 1/(A + 1) has a truncated gamma posterior.
    y = np.array([3, -2, 1, 0, 4, -1.0])
    squares = ((y - y.mean()) ** 2).sum()
    mass, first = (stats.gamma.cdf(1, shape, scale=2 / squares) for shape in (1.5, 0.5))
    total = squares * first / mass
    variance = bayes_sae.fit(cases.intercept_only([*y, np.nan], 1.0), "exact").variance.iloc[-1]
    assert variance == pytest.approx(total - 1 + total / 6, rel=1e-7)


def test_a_batch_equals_its_posteriors_one_by_one():
    model, rng = cases.model(), np.random.default_rng(0)
    data = np.array([cases.table(variance=variance)["y"] for variance in (0, 1, 30, 1000)])
    together = mixture.moments(
        engines.integrate(model, data, engines.scale_prior(model, "matching"), rng)
    )
    for row, responses in zip(together.variance, data, strict=True):
        alone = bayes_sae.fit(model.with_data(responses[None]), "exact", "matching")
        np.testing.assert_allclose(row, alone.variance, rtol=1e-4)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("half-normall", "Did you mean 'half-normal'"),
        ("half-normal(sd=2)", "settings of 'half-normal'"),
        ("half-normal(scale=-2)", "above 0"),
        ("half-normal(coefficient_scale=1)", "count models"),
    ],
)
def test_bad_priors_are_refused(prior, message):
    with pytest.raises(InputError, match=message):
        bayes_sae.fit(cases.model(), "exact", prior)


def test_a_prior_s_spelling_reads_back():
    prior = priors.InverseGamma(shape=2.5, scale=1e-7)
    assert priors.parse(priors.spell(prior)) == prior


def test_100_000_areas_fit_in_under_a_gigabyte_without_pymc():
    script = """
import sys, tracemalloc, bayes_sae, frequentist
from tests import fay_herriot_cases as cases
frame = cases.table(100_000)
tracemalloc.start()
model = cases.model(frame)
eb, hb = frequentist.fit(model).to_frame(), bayes_sae.fit(model, "exact").to_frame()
print(tracemalloc.get_traced_memory()[1], (hb["variance"] / eb["mse"] - 1).abs().max())
assert not {"pymc", "arviz", "matplotlib"} & set(sys.modules)
"""
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    peak, gap = map(float, output.stdout.split())
    assert peak < 2**29
    assert gap < 1e-3
