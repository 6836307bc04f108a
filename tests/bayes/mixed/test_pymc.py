from dataclasses import replace

import numpy as np
import pytest

import bayes_sae
from bayes_sae.bayes import compat, engines
from tests.correlated_cases import STRUCTURES, case
from tests.mixed_cases import SUMS, composed

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("error::bayes_sae.ConvergenceWarning")]


def assert_agreement(model):
    sampled = bayes_sae.fit(model, seed=1, progress=False)
    exact = bayes_sae.fit(model, "exact")
    np.testing.assert_allclose(sampled.variance, exact.variance, rtol=0.015)
    assert ((sampled.estimates - exact.estimates).abs() < 0.03 * np.sqrt(exact.variance)).all()
    assert sampled.diagnostics["divergences"] == 0
    assert sampled.idata.posterior["theta"].sizes["area"] == len(model.areas)


# Each structure compiles its own density, which takes a minute or two on a cold cache.
@pytest.mark.slow
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_sampler_is_within_one_and_a_half_percent_of_the_exact_engine(structure):
    assert_agreement(case(structure).model)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["sar", "bym2"])
def test_so_is_the_form_for_large_maps(structure, monkeypatch):
    monkeypatch.setattr("bayes_sae.bayes.mixed.nodes.MOST_INTEGRATED", 0)
    assert_agreement(case(structure).model)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_one_stored_density_serves_every_size(structure):
    code = compat.load("bayes_sae.bayes.sampling.machine_code")

    def name(model):
        prior = replace(engines.scale_prior(model, None), general=True)
        return code._name(code.Density.of(engines._sampler().build(model, prior)))

    assert name(case(structure).model) == name(case(structure, awkward=False, areas=20).model)


def test_the_inverse_root_and_its_gradient_in_loops_and_in_numpy():
    module, rng = compat.load("bayes_sae.bayes.sampling.inverse_root"), np.random.default_rng(0)
    halves, change, given = rng.normal(size=(3, 2, 5, 5))
    matrices, change = halves @ halves.mT + np.eye(5), 1e-6 * (change + change.mT)
    roots = module._inverse_root(matrices)
    np.testing.assert_allclose(roots @ np.linalg.cholesky(matrices), [np.eye(5)] * 2, atol=1e-12)
    moved = module._inverse_root(matrices + change) - module._inverse_root(matrices - change)
    slopes = module._slopes(roots, given)
    assert (slopes * change).sum() == pytest.approx((given * moved).sum() / 2, rel=1e-7)
    stack = module.pt.dtensor3()
    gradient = module.pt.grad((module.inverse_root(stack) * given).sum(), stack)
    np.testing.assert_allclose(gradient.eval({stack: matrices}, mode="FAST_COMPILE"), slopes)


@pytest.mark.parametrize("name", ["bym2-walks", pytest.param("crossed", marks=pytest.mark.slow)])
def test_the_terms_own_forms_draw_the_model_s_effects(name):
    example, at = composed(name), SUMS[name][1]
    graph = compat.load("bayes_sae.bayes.mixed.pymc").Graph(example.model)
    with graph.open():
        fields = graph.fields([graph.pt.constant(value, dtype="float64") for value in at])
        total = sum(graph.effect(n, field, size**0.5, shape) for n, field, size, shape in fields)
    draws = graph.pm.draw(total, 1500, random_seed=1, mode="FAST_COMPILE")
    expected = example.effects(np.array(at))
    errors = np.sqrt((np.outer(expected.diagonal(), expected.diagonal()) + expected**2) / 1500)
    assert (np.abs(draws.T @ draws / 1500 - expected) < 5 * errors).all()


@pytest.mark.slow
def test_the_sampler_agrees_with_the_exact_engine_on_counts():
    model = composed("bym2", likelihood="exposure", areas=40).model
    sampled, exact = bayes_sae.fit(model, seed=1, progress=False), bayes_sae.fit(model, "exact")
    np.testing.assert_allclose(sampled.variance, exact.variance, rtol=0.02)
