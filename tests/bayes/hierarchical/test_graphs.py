"""The hierarchical form of each model: its density, its workflow, and its posterior."""

import numpy as np
import pytest
from scipy import stats

import bayes_sae
import comparisons
from bayes_sae import InputError, datasets
from bayes_sae.bayes import compat
from bayes_sae.core.errors import collecting
from tests import means_cases, mixed_cases
from tests.unit_level_dense import Case

pytestmark = pytest.mark.pymc

EXAMPLES = (
    "milk corn sids tokyo sids-spatial schools schools-means schools-targets schools-low-scores"
)
MODELS = {
    **{name: lambda name=name: datasets.example(name) for name in EXAMPLES.split()},
    **{kind: lambda kind=kind: Case.make(kind).model() for kind in ("slope", "correlated")},
    "shares": lambda: means_cases.model("share"),
    "space-time": lambda: mixed_cases.composed("space-time").model,
    "binomial-map": lambda: mixed_cases.composed("bym2", likelihood="trials").model,
}
QUICKLY = {"mode": "FAST_COMPILE"}


def built(name, **options):
    with collecting(silent=True):
        model = MODELS[name]()
        return model, bayes_sae.build(model, form="hierarchical", **options)


@pytest.mark.parametrize("name", MODELS)
def test_weak_priors_can_be_drawn_from(name):
    model, graph = built(name, priors="weak")
    pm, (observed,) = compat.load("pymc"), graph.observed_RVs
    theta, data = pm.draw([graph["theta"], observed], 5, random_seed=1, **QUICKLY)
    assert graph.named_vars_to_dims["theta"] == ("area",)
    assert theta.shape == (5, len(model.areas))
    assert (theta >= model.bounds[0]).all()
    assert (theta <= model.bounds[1]).all()
    assert data.std(axis=0).max() > 0
    assert {"coefficients", *model.parameter_names} <= graph.named_vars.keys()


def test_the_graph_is_the_textbook_s_and_follows_its_data():
    pm, milk = compat.load("pymc"), datasets.load("milk")
    model, graph = built("milk", prior="half-normal(scale=0.2)")
    assert {item.name for item in graph.data_vars} == {"X", "se", "y"}
    assert "area_sd ~ HalfNormal(0, 0.2)" in graph.str_repr()

    beta, effects = np.array([1, 0.1, 0.2, -0.2]), np.linspace(-0.1, 0.1, 43)
    theta = 1 + np.array([0, 0.1, 0.2, -0.2])[milk["major_area"] - 1] + effects
    pm.set_data({"y": model.direct + 0.05}, graph)
    held = pm.do(graph, {"coefficients": beta, "area_effect": effects})
    np.testing.assert_allclose(held["theta"].eval(**QUICKLY), theta)
    expected = stats.norm.logpdf(model.direct + 0.05, theta, milk["std_error"]).sum()
    assert held.observedlogp.eval(**QUICKLY) == pytest.approx(expected)

    collapsed = bayes_sae.build(model)
    with pytest.raises(InputError, match="would not follow"):
        pm.set_data({"response": model.direct + 0.05}, collapsed)
    with collapsed:
        own = pm.Data("own", 1.0)
        pm.set_data({"own": 2.0})
    assert own.get_value() == 2


def test_the_logistic_graph_has_the_model_s_weighted_likelihood():
    pm, (model, graph) = compat.load("pymc"), built("schools-targets")
    working, effects = model.start[:-1], np.linspace(-1, 1, len(model.areas))
    held = pm.do(graph, {"coefficients": model.user_coefficients(working), "area_effect": effects})
    trials, own = model.trials, effects[model.fitted]
    expected = model.data[0, :, :-3].sum(axis=0) @ working + model.ones(model.data)[0] @ own
    expected -= trials.counts @ np.logaddexp(0, trials.rows @ working + trials.at_cells(own))
    assert (held.observedlogp + held.potentiallogp).eval(**QUICKLY) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["corn", "slope", "correlated"])
def test_a_study_s_sums_become_units_with_the_same_likelihood(name):
    model, unit_level = built(name)[0], compat.load("bayes_sae.bayes.hierarchical.unit_level")
    truth = bayes_sae.fit(model, "exact", seed=1).parameter_draws().take(slice(3))
    data = model.draw(truth, np.random.default_rng(0))[0][:1]
    units = unit_level.responses(model.without_tables().with_data(data))
    ours, theirs = (
        model.log_likelihood(item, truth) for item in (model.data_of(units[None]), data)
    )
    np.testing.assert_allclose(ours.sum(axis=1), theirs.sum(axis=1))


def test_a_model_with_more_effects_does_not_inherit_its_parent_s_form():
    arguments = datasets.EXAMPLES["schools-targets"].arguments()
    with collecting(silent=True):
        model = bayes_sae.LogisticMixed(**arguments, cluster="district")
    with pytest.raises(InputError, match="with cluster= has no hierarchical form"):
        bayes_sae.build(model, form="hierarchical")


@pytest.mark.slow
def test_the_builder_is_a_measure_as_it_is():
    measures = [comparisons.PyMCMeasure(bayes_sae.build, replicates=16), "bayes:default"]
    with collecting(silent=True) as said:
        study = comparisons.calibrate(
            datasets.example("milk"), None, measures, 16, seed=1, sweep=False
        )
    assert not [message for message in said if "compiled again" in message]
    stated = study.table.groupby("measure")["mean"].mean()
    assert stated["pymc"] == pytest.approx(stated["bayes:default"], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["corn", "sids", "sids-spatial"])
def test_the_posterior_agrees_with_the_exact_engine(name):
    """``python -m benchmarks.hierarchical`` runs every example."""
    from benchmarks.hierarchical import agreement

    gap, ratios, divergences = agreement(built(name)[0])
    assert (gap < 0.1, divergences) == (True, 0)
    np.testing.assert_allclose(ratios, 1, atol=0.1)
