"""The unit-level PyMC graphs, against the models' own densities and the exact engine."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sae
from bayes_sae.models.base import Parameters
from tests.unit_level_dense import Case

pytestmark = pytest.mark.pymc


@pytest.mark.parametrize("kind", ["origin", "nested", "independent", "three"])
def test_the_graph_has_the_model_s_likelihood_and_targets(kind):
    import pytensor

    model, rng = Case.make(kind).model(finite=True), np.random.default_rng(0)
    graph = bayes_sae.build(model, "half-normal")
    names = ["working_coefficients", "dispersion", "likelihood", "theta_mean", "theta_variance"]
    names += ["coefficients", *model.parameter_names]
    evaluate = pytensor.function(
        graph.free_RVs,
        [graph[name] for name in names],
        mode=pytensor.compile.Mode("py", None),
        accept_inplace=True,
    )
    point = [rng.uniform(0.2, 0.9, variable.type.shape) for variable in graph.free_RVs]
    found = dict(zip(names, evaluate(*point), strict=True))
    parameters = Parameters(found["working_coefficients"][None], found["dispersion"][None])
    law = model.target(model.data, parameters)
    assert_allclose(found["likelihood"], model.log_likelihood(model.data, parameters).sum())
    assert_allclose(found["theta_mean"], law.mean[0])
    assert_allclose(found["theta_variance"], law.variance[0])
    for name, value in model.name_parameters(parameters).items():
        assert_allclose(found[name], value)


def assert_same_posterior(model, prior=None):
    sampled = bayes_sae.fit(model, prior=prior, seed=1, progress=False)
    exact = bayes_sae.fit(model, "exact", prior, seed=1)
    assert sampled.diagnostics["divergences"] == 0
    assert_allclose(sampled.variance, exact.variance, rtol=0.02)
    assert ((sampled.estimates - exact.estimates).abs() <= 0.03 * exact.variance**0.5 + 1e-9).all()
    # The summaries use the variance ratios alone, so check the other parameters' draws too.
    names = [
        "coefficients",
        *model.dispersion_draws(np.ones((1, len(model.effects.directions) + 1))),
    ]
    for name in names:
        draws = (p.idata.posterior[name].to_numpy()[:, ::5] for p in (sampled, exact))
        pair = [values.reshape(-1, *values.shape[2:]) for values in draws]
        assert np.min(stats.ks_2samp(*pair).pvalue) > 1e-4


@pytest.mark.parametrize("prior", [None, "half-cauchy"])
def test_corn_matches_the_exact_engine(prior):
    assert_same_posterior(bayes_sae.datasets.example("corn"), prior)


def test_a_random_slope_matches_the_exact_engine():
    assert_same_posterior(Case.make("slope").model(finite=True))


@pytest.mark.slow
def test_correlated_effects_match_importance_sampling():
    assert_same_posterior(Case.make("correlated", areas=25).model(finite=True))
