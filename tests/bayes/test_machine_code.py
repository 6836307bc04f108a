"""The compiled densities kept on disk, and the control variates."""

import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import bayes_sae
from bayes_sae import datasets
from bayes_sae.bayes import compat, engines
from bayes_sae.bayes.sampling.controls import balance, controls
from bayes_sae.core.options import Sampling
from benchmarks import designs

pytestmark = pytest.mark.pymc


@pytest.fixture
def code():
    return compat.load("bayes_sae.bayes.sampling.machine_code")


def normal_graph(values, factor=1.0):
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as graph:
        centre = pm.Flat("centre", shape=len(values))
        pm.Potential("density", -factor * ((centre - pm.Data("values", values)) ** 2).sum() / 2)
        pm.Deterministic("working_coefficients", centre)
        pm.Deterministic("dispersion", pt.stack([centre.sum()]))
    return graph


def check_fresh(code, values, factor=1.0):
    """As a new process would, load or compile a density, whose gradient at 0 is known."""
    code._loaded.clear()
    density = code.Density.of(normal_graph(np.array(values), factor))
    width = len(values)
    record = code.functions_of(density).record_at(np.zeros(width), density.joined(), 3 * width + 3)
    np.testing.assert_allclose(record[-width:], factor * np.array(values))


def test_stored_code_is_used_only_while_it_is_sound(code, tmp_path, monkeypatch):
    compilations, compile_ = [], code._compile
    monkeypatch.setattr(code, "_loaded", {})
    monkeypatch.setattr(code, "cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(
        code,
        "_compile",
        lambda *given, cache: compilations.append(cache) or compile_(*given, cache),
    )
    check_fresh(code, [1.0, 2.0])
    check_fresh(code, [3.0, 4.0, 5.0])
    assert compilations == [True]

    (stored,) = tmp_path.rglob("*record*.nbc")
    content = bytearray(stored.read_bytes())
    content[content.index(b"\x7fELF" if b"\x7fELF" in content else b"record") + 200] ^= 0xFF
    stored.write_bytes(content)
    check_fresh(code, [1.0, 2.0])
    check_fresh(code, [1.0, 2.0])
    assert compilations == [True] * 2

    check_fresh(code, [1.0, 2.0], factor=3.0)
    assert compilations == [True] * 3

    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").write_text("a file where the folder should be")
    check_fresh(code, [1.0, 2.0])
    assert compilations[3:] == [False]


def test_machine_code_is_checked_against_numpy(code):
    right, other = (code.Density.of(normal_graph(np.ones(2), factor)) for factor in (1.0, 1.001))
    functions = code.functions_of(right)
    assert code._agree(functions, right, right.packed())
    assert not code._agree(functions, other, other.packed())


def test_one_graph_serves_every_size_and_number_of_coefficients(code):
    def name(model):
        prior = replace(engines.scale_prior(model, None), general=True)
        return code._name(code.Density.of(engines._sampler().build(model, prior)))

    others = {
        "milk": bayes_sae.FayHerriot("y ~ x1", **designs.area_level(31), variance="D"),
        "corn": bayes_sae.NestedError("y ~ x1", **designs.unit_level(200, 20), area="area"),
        "sids": datasets.example("tokyo"),
    }
    names = [name(datasets.example(example)) for example in others]
    assert names == [name(model) for model in others.values()]
    assert len(set(names)) == 3


def test_the_stored_digamma_is_scipy_s():
    packing = compat.load("bayes_sae.bayes.sampling.packing")
    points = packing.pt.dvector()
    values = np.geomspace(1e-12, 1e12, 200)
    found = packing._digamma(points).eval({points: values}, mode="FAST_COMPILE")
    np.testing.assert_allclose(found, special.digamma(values), rtol=1e-11, atol=1e-11)


def test_controls_remove_the_noise_of_a_skewed_posterior():
    """The log of a gamma variable of shape 4 has known moments, and the score 4 − exp(u)."""
    logs = np.log(np.random.default_rng(0).gamma(4, size=(50, 2000, 1)))
    weights = np.array([balance(controls(draws, 4 - np.exp(draws))) for draws in logs])
    errors = logs[..., 0] - special.digamma(4)
    assert (weights * errors).sum(axis=1).std() < errors.mean(axis=1).std() / 10
    assert abs((weights * errors).sum(axis=1).mean()) < errors.mean(axis=1).std() / 20


def test_controls_are_not_used_on_draws_that_miss_the_posterior():
    draws = np.random.default_rng(0).normal(3, 1, (2000, 1))
    assert balance(controls(draws, -draws)) is None


def test_each_kind_of_processor_has_code_of_its_own(code, monkeypatch):
    density = code.Density.of(normal_graph(np.ones(2)))
    here = code._name(density)
    monkeypatch.setattr(code.llvm, "get_host_cpu_name", lambda: "another")
    assert code._name(density) != here


def test_recompiled_code_that_numpy_contradicts_is_never_used(code, monkeypatch):
    monkeypatch.setattr(code, "_wrap", lambda *_: None)
    monkeypatch.setattr(code, "_agree", lambda *_: False)
    density = code.Density.of(normal_graph(np.ones(2)))
    with pytest.raises(ArithmeticError, match="disagrees"):
        code._compile(code._module("density_wrong", code._ENTRY_POINTS), density, cache=False)


def test_without_a_private_part_nutpie_compiles_the_model_itself(monkeypatch):
    sampling = compat.load("bayes_sae.bayes.sampling")
    monkeypatch.delattr(sampling, "compilation", raising=False)
    monkeypatch.setitem(sys.modules, f"{sampling.__name__}.compilation", None)
    runner = compat.load(f"{sampling.__name__}.programs").Runner
    graph, rng = normal_graph(np.array([1.0, 5.0])), np.random.default_rng(0)
    runner = runner(graph, [graph[name] for name in sampling.KEPT], Sampling(progress=False))
    with pytest.warns(bayes_sae.SaeWarning, match="compiles the model afresh") as said:
        (chains, path), _ = runner.run(500, rng), runner.run(10, rng)
    assert len(said) == 1
    np.testing.assert_allclose(chains.flat().coefficients.mean(axis=0), [1, 5], atol=0.15)
    np.testing.assert_allclose(chains.dispersion[..., 0], chains.coefficients.sum(axis=2))
    assert controls(*path.reshape(2, 2000, 0)).size == 0
