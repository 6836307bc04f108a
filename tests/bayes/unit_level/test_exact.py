"""Unit-level posteriors against a peer, dense integration and the calibration identity."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sae
from bayes_sae import DataWarning, InputError, priors
from bayes_sae.bayes import engines, mixture
from bayes_sae.bayes.unit_level import priors as family
from bayes_sae.bayes.unit_level.priors import relative_covariance, tail_power
from bayes_sae.bayes.unit_level.student import StudentT
from bayes_sae.models.base import Parameters
from tests.unit_level_dense import SINGLE, Case, crop_model

NAMED = [name for name in priors.PRIORS if name != "matching"]


def test_crops_match_the_reference_quadrature(reference):
    groups = reference("peers/crop_hbsae_areas.csv").groupby(["sample", "crop", "fpc"])
    assert len(groups) == 8
    for key, expected in groups:
        posterior = bayes_sae.fit(crop_model(*key), engine="exact")
        assert_allclose(posterior.estimates, expected["exact_mean"], rtol=1e-6)
        assert_allclose(posterior.variance, expected["exact_var"], rtol=1e-6)


def dense_posterior(dense, points, log_prior):
    """Weights, and the targets' means, g1 and g2, at values of ψ/σ²."""
    degrees, rows = len(dense.y) - dense.x.shape[1], []
    for psi in points:
        (beta, covariance), v = dense.gls(psi), dense.v(psi)
        residual = dense.y - dense.x @ beta
        squares = residual @ np.linalg.solve(v, residual)
        logs = np.linalg.slogdet(v)[1] - np.linalg.slogdet(covariance)[1]
        scale = squares / (degrees - 2)
        moments = dense.predict(psi, beta), scale * dense.g1(psi), scale * dense.g2(psi)
        rows.append((-(logs + degrees * np.log(squares)) / 2, *moments))
    likelihood, means, g1, g2 = map(np.array, zip(*rows, strict=True))
    weights = np.exp(likelihood + log_prior - (likelihood + log_prior).max())
    return weights / weights.sum(), means, g1, g2


@pytest.mark.parametrize(
    ("kind", "prior"), [("nested", name) for name in NAMED] + [("origin", None), ("slope", None)]
)
def test_one_effect_matches_dense_integration(kind, prior):
    case = Case.make(kind, areas=14, sizes=(1, 5))
    model, dense = case.model(finite=True), case.dense(finite=True)
    ratios = np.exp(np.arange(-45, 12, 0.25))
    log_prior = engines.scale_prior(model, prior).log_density(ratios) + np.log(ratios)
    weights, means, g1, g2 = dense_posterior(dense, np.column_stack([ratios, ratios**0]), log_prior)
    posterior, mean = bayes_sae.fit(model, "exact", prior), weights @ means
    assert_allclose(posterior.estimates, mean, rtol=1e-7)
    parts = [weights @ g1, weights @ g2, weights @ (means - mean) ** 2]
    assert_allclose(posterior.variance_components().T, parts, rtol=1e-6, atol=1e-9)

    degrees, bounds = len(dense.y) - dense.x.shape[1], posterior.intervals(0.9).to_numpy()
    scales = np.sqrt((g1 + g2)[:, 1:] * (1 - 2 / degrees))
    for limit, probability in zip(bounds[1:].T, (0.05, 0.95), strict=True):
        found = weights @ stats.t.cdf(limit, degrees, means[:, 1:], scales)
        assert_allclose(found, probability, rtol=1e-6)
    assert_allclose(bounds[0], model.direct[0])


def test_independent_effects_match_dense_integration():
    case = Case.make("independent", areas=10, sizes=(2, 5))
    model, dense = case.model(), case.dense()
    relative = np.exp(list(itertools.product(np.arange(-12, 5.5, 0.5), repeat=2)))
    scale = engines.scale_prior(model, "inverse-gamma").unit
    log_prior = (stats.invgamma.logpdf(relative, 1, scale=scale) + np.log(relative)).sum(axis=1)
    used = log_prior > -30
    points = np.column_stack([relative / [1, (case.sample["w"] ** 2).mean()], log_prior**0])
    weights, means, g1, g2 = dense_posterior(dense, points[used], log_prior[used])
    posterior, mean = bayes_sae.fit(model, "exact", "inverse-gamma", seed=0), weights @ means
    assert_allclose(posterior.estimates, mean, atol=1e-3)
    assert_allclose(posterior.variance, weights @ (g1 + g2 + (means - mean) ** 2), rtol=1e-3)


def test_importance_sampling_reports_its_own_error():
    model = Case.make("correlated").model()
    runs = [bayes_sae.fit(model, "exact", seed=seed) for seed in range(10)]
    variances, errors = np.array([[run.variance, run.variance_mcse] for run in runs]).swapaxes(0, 1)
    assert (errors < 1e-3 * variances).all()
    assert 0.7 < np.sqrt(np.mean(variances.var(axis=0, ddof=1) / (errors**2).mean(axis=0))) < 1.5


def reference_values(model, count):
    size = len(model.effects.directions) + 1
    return Parameters(np.zeros((count, model.sample.width)), np.ones((count, size)))


def test_a_hard_posterior_gets_more_points():
    case = Case.make("nested", areas=20)  # Leaving z out drives the correlation towards 1.
    model = bayes_sae.LinearMixed("y ~ x", case.sample, area="area", random="x", census=case.census)
    posteriors = [bayes_sae.fit(model, "exact", seed=seed) for seed in range(3)]
    assert max(posterior.diagnostics["nodes"] for posterior in posteriors) > 2**14
    assert all((p.variance_mcse <= 0.005 * p.variance).all() for p in posteriors)


@pytest.mark.parametrize("kind", ["nested", "slope", "correlated", "independent", "three"])
def test_posteriors_of_data_drawn_from_the_prior_are_calibrated(kind):
    model, rng = Case.make(kind, areas=12, sizes=(2, 7)).model(True), np.random.default_rng(0)
    prior, count = engines.scale_prior(model, "half-normal"), 150 if kind == "three" else 500
    truth = family.draw_prior(model, prior, reference_values(model, count), rng)
    data, targets = model.draw(truth, rng)
    posteriors = engines.integrate(model, data, prior, rng)
    ranks = list(mixture.cdf(posteriors, targets)[:, 1:4].T)
    drawn = mixture.draw_parameters(posteriors, 99, rng)
    for name in ("dispersion", "coefficients"):
        below = getattr(drawn, name).reshape(count, 99, -1) < getattr(truth, name)[:, None]
        ranks += list((below.sum(axis=1).T + rng.random(count)) / 100)
    assert min(stats.kstest(values, "uniform").pvalue for values in ranks) > 0.005 / len(ranks)


def test_partial_correlations_give_the_lkj_margins():
    model, rng = Case.make("three").model(), np.random.default_rng(0)
    prior = engines.scale_prior(model, None)
    start = reference_values(model, 4000)
    relative = model.effects.relative(family.draw_prior(model, prior, start, rng).dispersion)
    spread = np.sqrt(np.diagonal(relative, axis1=1, axis2=2))
    for a, b in itertools.combinations(range(3), 2):
        correlation = relative[:, a, b] / spread[:, a] / spread[:, b]
        assert stats.kstest(correlation, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > 1e-3
    assert_allclose(relative_covariance(np.array([4.0, 9]), np.array([0.5])), [[4, 3], [3, 9]])


@pytest.mark.parametrize("kind", SINGLE)
def test_the_propriety_bound_is_the_dense_likelihood_s_own_decay(kind):
    case = Case.make(kind, areas=9)
    dense = case.dense()
    near, far = (dense.log_likelihood(np.array([ratio, 1]), True) for ratio in (1e5, 1e6))
    power = tail_power(case.model(), priors.UniformVariance())
    assert (near - far) / np.log(10) - 1 == pytest.approx(power, abs=1e-2)


def test_too_few_areas_are_refused_or_flagged():
    def model(sampled):  # The intercept and z take two areas' worth.
        case = Case.make("nested", areas=sampled + 1, sizes=(4, 6))
        return case.model(population=case.population.eval("z = z + (area == 3)"))

    with pytest.raises(InputError, match=r"improper.*more than 4 areas.*'half-normal'"):
        bayes_sae.fit(model(4), "exact")
    assert np.isfinite(bayes_sae.fit(model(4), "exact", "half-normal").variance).all()
    with pytest.warns(DataWarning, match="areas '2' and '3' is infinite, and the mean"):
        bayes_sae.fit(model(5), "exact")
    with pytest.warns(DataWarning, match="areas '2' and '3' is infinite:"):
        posterior = bayes_sae.fit(model(6), "exact")
    assert list(np.flatnonzero(np.isinf(posterior.variance))) == [2, 3]
    assert np.isfinite(posterior.intervals()).all(axis=None)
    assert np.isfinite(bayes_sae.fit(model(7), "exact").variance).all()


@pytest.mark.parametrize(
    ("kind", "prior", "message"),
    [
        ("nested", "matching", "Fay-Herriot model only"),
        ("nested", priors.HalfNormal(coefficient_scale=1), "for count models"),
        ("correlated", "uniform-variance", "improper.*half-cauchy"),
    ],
)
def test_unsuitable_priors_are_refused(kind, prior, message):
    with pytest.raises(InputError, match=message):
        bayes_sae.fit(Case.make(kind).model(), "exact", prior)


@pytest.mark.parametrize("kind", ["nested", "slope", "correlated", "independent"])
def test_a_prior_scaled_by_the_data_follows_a_change_of_units(kind):
    case = Case.make(kind)
    sample, population = (
        t.eval("x = x * 50\nw = w / 1000") for t in (case.sample, case.population)
    )
    moved = case.model(data=sample.eval("y = 1e8 + 2 * y"), population=population)
    theirs, ours = (bayes_sae.fit(m, "exact", "half-cauchy", seed=0) for m in (moved, case.model()))
    assert_allclose((theirs.estimates - 1e8) / 2, ours.estimates, atol=1e-5)
    assert_allclose(theirs.variance / 4, ours.variance, rtol=1e-5)


@pytest.mark.parametrize("degrees", [3, 39, 40, 1000, 3e6])
def test_student_t_matches_scipy(degrees):
    law = StudentT(np.array([1.0, 2]), np.array([4.0, 0]), degrees)
    exact = stats.t(degrees, 1, 2 * np.sqrt(1 - 2 / degrees))
    values = exact.ppf([1e-6, 0.025, 0.4, 0.5, 0.99])[:, None]
    assert_allclose(law.cdf(values), np.hstack([exact.cdf(values), values >= 2]), rtol=1e-8)
    assert_allclose(law.pdf(values), np.hstack([exact.pdf(values), 0 * values]), rtol=1e-8)
    assert_allclose(law.quantile(0.1), [exact.ppf(0.1), 2])
    assert_allclose(law.cdf(np.array([-1e30, 1e30])), [0, 1], atol=1e-30)
