"""The exact engine for a survey's means, against a plain grid and against the sampler."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sae
import frequentist
from bayes_sae.bayes import engines
from bayes_sae.models.base import Parameters
from tests import means_cases as cases


def on_a_grid(model):
    """The posterior weights of a product grid over all three parameters, and the laws there."""
    fit, prior = frequentist.fit(model).batch, engines.scale_prior(model, None)
    errors = np.sqrt(fit.coefficient_covariance()[0].diagonal())
    axes = [np.linspace(-9, 9, 21) * error for error in errors] + [np.linspace(-7, 7, 24)]
    steps = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    spreads = fit.parameters.dispersion * np.exp(steps[:, 2:])
    nodes = Parameters(fit.parameters.coefficients + steps[:, :2], spreads)
    centre, deviation = model.coefficient_prior
    logs = model.log_likelihood(model.data, nodes).sum(axis=1) + steps[:, 2]
    logs += prior.log_density(spreads[:, 0])
    logs -= (((nodes.coefficients - centre) / deviation) ** 2).sum(axis=1) / 2
    weights = np.exp(logs - logs.max())
    return weights / weights.sum(), model.target(model.data, nodes)


@pytest.mark.parametrize("outcome", cases.OUTCOMES)
def test_the_exact_engine_agrees_with_a_grid(outcome):
    model = cases.model(outcome)
    posterior, (weights, law) = bayes_sae.fit(model, "exact"), on_a_grid(model)
    mean = weights @ law.mean
    variance = weights @ (law.variance + (law.mean - mean) ** 2)
    assert (np.abs(posterior.estimates - mean) < 0.01 * np.sqrt(variance)).all()
    assert_allclose(posterior.variance, variance, rtol=0.02)
    assert_allclose(weights @ law.cdf(posterior.intervals()["upper"].to_numpy()), 0.975, atol=0.002)

    sums = law.mean.sum(axis=1)
    spread = weights @ (law.variance.sum(axis=1) + (sums - weights @ sums) ** 2)
    total = posterior.combine(pd.Series(1.0, model.areas))
    assert total["variance"].item() == pytest.approx(spread, rel=0.02)


@pytest.mark.pymc
@pytest.mark.parametrize("outcome", ["left", pytest.param("share", marks=pytest.mark.slow)])
def test_the_sampler_agrees_with_the_exact_engine(outcome):
    model = cases.model(outcome)
    exact = bayes_sae.fit(model, "exact")
    sampled = bayes_sae.fit(model, seed=1, draws=1000, progress=False)
    assert sampled.diagnostics["divergences"] == 0
    assert (np.abs(sampled.estimates - exact.estimates) < 0.1 * np.sqrt(exact.variance)).all()
    assert_allclose(sampled.variance, exact.variance, rtol=0.1)
