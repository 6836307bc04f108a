"""Empirical Bayes for a survey's means, against a general optimiser and against simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import comparisons
import frequentist
from bayes_sae.models.base import Parameters
from tests import means_cases as cases


@pytest.mark.parametrize("outcome", cases.OUTCOMES)
def test_the_estimate_maximises_the_adjusted_likelihood(outcome):
    model = cases.model(outcome)
    centre, deviation = model.coefficient_prior
    ceiling = model.member.variance(model.member.overall)[0, 0]

    def loss(point):
        variance = np.exp(point[2])
        parameters = Parameters(point[None, :2], np.array([[variance]]))
        value = model.log_likelihood(model.data, parameters).sum()
        value += np.log(variance**0.75 * (variance + model.balanced_spread))
        return (
            (((point[:2] - centre) / deviation) ** 2).sum() / 2
            + 2 * np.log(variance + ceiling)
            - value
        )

    start = [*centre[0], np.log(model.balanced_spread)]
    best = optimize.minimize(loss, start, method="BFGS", jac="3-point", tol=1e-7).x
    found = frequentist.fit(model).batch.parameters
    assert_allclose(np.append(found.coefficients, np.log(found.dispersion)), best, atol=1e-3)


@pytest.mark.parametrize("outcome", ["skewed", "share"])
def test_the_area_variance_stays_above_0_where_areas_do_not_differ(outcome):
    model = cases.model(outcome)
    parameters = model.with_spread(frequentist.fit(model).batch.parameters, np.zeros(1))
    data, _ = model.draw(parameters.repeat(60), np.random.default_rng(1))
    estimate = frequentist.batch.family_of(model).estimate
    adjusted, plain = estimate(model, data, "adjusted"), estimate(model, data, "ml")
    assert not (adjusted.failed | plain.failed).any()
    assert plain.at_boundary.mean() > 0.3
    assert adjusted.parameters.dispersion.min() > 0.02 * model.balanced_spread
    assert min(adjusted.mse_terms().total.min(), adjusted.conditional_terms().total.min()) > 0


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["skewed", "share"])
def test_both_mses_are_nearly_unbiased_under_the_model(outcome):
    model, options = cases.model(outcome, 48), {"level": None, "seed": 1, "sweep": False}
    study = comparisons.calibrate(model, None, "adjusted:second-order", 800, **options)
    held = dict.fromkeys(model.areas[:4])
    given = comparisons.calibrate(model, None, "adjusted:conditional", 400, given=held, **options)
    for rows in (study.groups, given.groups[:4]):
        assert (rows["relative_bias"].abs() < 0.1).all()
        assert (rows["relative_bias_mcse"] < 0.04).all()
