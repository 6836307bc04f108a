from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sae
import comparisons
from bayes_sae import InputError
from bayes_sae.bayes import engines
from bayes_sae.bayes.mixed import exact
from bayes_sae.bayes.mixture import moments
from tests.correlated_cases import STRUCTURES, build, case
from tests.mixed_cases import composed


def rule(count, low, high):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.column_stack([low + (high - low) * (nodes + 1) / 2, weights])


def dense_posterior(example, structure):
    """Gauss-Legendre over the spread's root, and the share or the arcsine of the correlation."""
    means, covariances, logs = [], [], []
    shapes = rule(30, -np.pi / 2, np.pi / 2) if structure == "sar" else rule(16, 0, 1)
    for (root, first), (shape, second) in product(rule(40, 0, 4.5), shapes):
        at, weight = root**2 * np.array([1 - shape, shape]), first * second * root
        if structure == "sar":
            at, weight = [root**2, 0.999 * np.sin(shape)], weight * np.cos(shape)
        found = example.dense(at)
        means.append(found["estimates"])
        covariances.append(found["remaining"] + found["shared"])
        logs.append(found["reml"] + np.log(weight))
    weights = np.exp(logs - np.max(logs))
    between = np.cov(np.transpose(means), aweights=weights, ddof=0)
    return np.average(means, 0, weights), np.average(covariances, 0, weights) + between


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_posterior_equals_a_dense_quadrature(structure):
    example = case(structure, **({"correlation": 0.5} if structure == "ar1" else {}))
    if structure == "ar1":
        free = example.effects
        example.effects = lambda variances: free([*variances, 0.5])
    mean, covariance = dense_posterior(example, structure)
    posterior = bayes_sae.fit(example.model, "exact")
    assert_allclose(posterior.estimates, mean, atol=3e-4)
    assert_allclose(posterior.variance, covariance.diagonal(), rtol=3e-4)
    weights = pd.DataFrame(
        np.random.default_rng(0).normal(size=(len(mean), 3)), example.model.areas
    )
    expected = np.diag(weights.T @ covariance @ weights.to_numpy())
    assert_allclose(posterior.combine(weights)["variance"], expected, rtol=3e-4)
    if structure in ("ar1", "random-walk"):
        with pytest.warns(bayes_sae.DataWarning, match="no change"):
            change = posterior.change(2015, 2018)
        area = change.index[0]
        pair = posterior.difference((area, 2018), (area, 2015))
        assert_allclose(change.iloc[0], pair.iloc[0])


@pytest.mark.parametrize("structure", STRUCTURES)
def test_units_change_nothing(structure):
    example = case(structure)
    scaled = build(example.table.eval("y = 1e5 * y + 1e7\nD = 1e10 * D"), example.keywords)
    ours, theirs = (bayes_sae.fit(model, "exact") for model in (example.model, scaled))
    assert_allclose(theirs.variance / 1e10, ours.variance, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_truth_s_ranks_in_the_posterior_are_uniform(structure):
    ranks = comparisons.check_ranks(
        case(structure).model, prior="half-normal", replicates=300, seed=1
    )
    assert ranks.p_value > 1e-3


def test_the_matching_prior_is_refused():
    with pytest.raises(InputError, match="matching prior is not defined for a Rao-Yu"):
        bayes_sae.fit(case("ar1").model, "exact", "matching")


def test_importance_sampling_agrees_with_the_lattice_and_knows_its_error():
    model = composed("map-in-regions").model
    on_lattice, prior = bayes_sae.fit(model, "exact"), engines.scale_prior(model, None)
    posteriors = exact._Posteriors(model, model.data, prior)
    found = moments(exact._by_importance(posteriors, np.random.default_rng(1)))
    gaps = np.abs(found.variance[0] - on_lattice.variance)[model.sampled]
    assert (gaps < 5 * found.variance_mcse[0, model.sampled]).all()
    assert 0 < found.largest_relative_mcse(model.sampled) < 0.005


def test_a_few_nodes_stand_for_a_large_lattice(monkeypatch):
    model = case("ar1", awkward=False, areas=200).model
    monkeypatch.setattr(exact, "_AFFORDABLE", 0)
    whole = bayes_sae.fit(model, "exact")
    monkeypatch.setattr(exact, "_CONDENSED", 0)
    few = bayes_sae.fit(model, "exact")
    assert few.diagnostics["nodes"] <= 56 < whole.diagnostics["nodes"]
    assert_allclose(few.variance, whole.variance, rtol=1e-3)  # the coarse lattice's own accuracy
    assert_allclose(few.intervals(), whole.intervals(), atol=1e-3)
    assert_allclose(few.spread_quantiles([0.1, 0.9]), whole.spread_quantiles([0.1, 0.9]))


@pytest.mark.parametrize("likelihood", ["normal", "trials"])
def test_joint_draws_have_the_variance_of_sums(likelihood):
    model = composed("bym2", likelihood=likelihood, areas=40).model
    posterior, weights = bayes_sae.fit(model, "exact"), pd.Series(np.arange(40) < 12, dtype=float)
    sums = posterior._draw(20_000, np.random.default_rng(0)) @ weights
    assert sums.var() == pytest.approx(posterior.combine(weights)["variance"].item(), rel=0.05)
