"""The engine's approximation for counts, against importance sampling on dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayes_sae import AreaMixed
from bayes_sae.models.mixed.laws import law_of
from tests.mixed_cases import SUMS, composed

AT = np.array([SUMS["bym2"][1]])


def few_events(likelihood, suppressed=None):
    example = composed("bym2", likelihood=likelihood, size=3 if suppressed is None else 12)
    if suppressed is not None:
        example.table["y"] = example.table["y"].mask(example.table["y"].between(*suppressed))
        example.model = AreaMixed("y ~ x", example.table, suppressed=suppressed, **example.keywords)
    return example


def log_densities(table, likelihood, suppressed, predictors):
    sizes = table["n"].fillna(1).to_numpy()
    law = stats.binom(sizes, special.expit(predictors))
    if likelihood == "exposure":
        law = stats.poisson(sizes * np.exp(predictors))
    logs, hidden = law.logpmf(table["y"].fillna(0)), table["y"].isna() & table["n"].notna()
    if suppressed is not None:
        within = sum(law.pmf(count) for count in range(suppressed[0], suppressed[1] + 1))
        logs = np.where(hidden, np.log(within), logs)
    return logs * table["n"].notna().to_numpy()


@pytest.mark.parametrize("likelihood", ["exposure", "trials"])
@pytest.mark.parametrize("suppressed", [None, (1, 3)])
def test_the_corrected_law_is_the_posterior_where_the_mode_s_is_not(likelihood, suppressed):
    example, rng, count = few_events(likelihood, suppressed), np.random.default_rng(0), 40_000
    model, seen = example.model, example.model.sampled
    coefficients = model.working_coefficients(np.array([[-1.5, 0.3]]))
    problem = model.engine.problem(model.data, AT, coefficients)
    found, mode = problem.solve(), problem.at_mode()

    prior = stats.multivariate_normal(problem.offset[0], example.effects(AT[0]))
    covariance = np.linalg.inv(
        np.linalg.inv(prior.cov) + np.diag(found.working.precision.diagonal[0])
    )
    proposal = stats.multivariate_normal(found.mean[0], 1.05 * covariance)
    half = proposal.rvs(count // 2, rng)
    draws = np.vstack([half, 2 * proposal.mean - half])
    own = log_densities(example.table, likelihood, suppressed, draws)
    logs = own.sum(axis=1) + prior.logpdf(draws) - proposal.logpdf(draws)
    weights, rates = special.softmax(logs), model.scale.back(draws)
    mean = weights @ rates
    variance, error = weights @ (rates - mean) ** 2, np.sqrt(weights @ weights)

    law = law_of(found.marginals(), model.scale)
    assert error < 0.01
    assert_allclose((law.mean[0] - mean) / np.sqrt(variance), 0, atol=4 * error)
    assert_allclose(law.variance[0], variance, rtol=0.06)
    assert abs(np.mean(law.variance[0] / variance) - 1) < 0.01
    assert (
        np.abs(law_of(mode.marginals(), model.scale).mean[0] - mean).mean()
        > 3 * np.abs(law.mean[0] - mean).mean()
    )
    for tail in (0.025, 0.975):
        assert_allclose(weights @ (rates < law.quantile(tail)), tail, atol=0.006)
    total = found.log_likelihood(restricted=False) + model.engine.likelihood.constant(model.data)
    assert total == pytest.approx(special.logsumexp(logs) - np.log(count), abs=0.02)
    # Dividing the weights by one count's likelihood leaves it out.
    left_out = -np.log(weights @ np.exp(-own[:, seen]))
    assert np.median(np.abs(found.given_others()[0] - left_out)) < 0.01


@pytest.mark.parametrize("likelihood", ["exposure", "trials"])
def test_the_mean_variance_is_that_of_simulated_counts(likelihood):
    model = composed("bym2", likelihood=likelihood, size=20).model
    truth = model.read_parameters({"coefficients": [-1.5, 0.3], **model.name_dispersion(AT[0])})
    data = model.draw(truth.repeat(1000), np.random.default_rng(0))[0]
    simulated = model.target(data, truth.repeat(1000)).variance.mean(axis=0)
    assert_allclose(model.mean_target_variance(truth)[0], simulated, rtol=0.1)
