"""The user's own priors, Student-t effects, and posteriors as rivals, against grids."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import bayes_sae
import comparisons
import frequentist
from bayes_sae import DataWarning, InputError, datasets
from bayes_sae.bayes import left_out
from bayes_sae.core.errors import collecting
from tests import fay_herriot_cases as cases

pytestmark = pytest.mark.pymc

Y = np.array([0.3, -1.2, 1.9, 0.8, -0.4, 2.6, 0.1, -0.9, 1.1, 0.5, -1.6, 9.0])
D = np.linspace(0.5, 1.5, 12)
PRIORS = ["coefficients=Normal(2, 0.7)", "area_sd=Exponential(scale=0.9)"]


def on_a_grid(effects):
    """Each θ's posterior mean and variance, and each area's leave-one-out log density."""
    mean, sd = np.linspace(-2, 5, 71)[:, None, None], np.geomspace(0.01, 9, 90)[:, None]
    scores = np.sinh(np.linspace(-6, 6, 601))
    theta, mass = mean + sd * scores, effects.pdf(scores) * np.gradient(scores)
    sums = np.array(
        [
            [(stats.norm.pdf(y, theta, d**0.5) * theta**power) @ mass for power in range(3)]
            for y, d in zip(Y, D, strict=True)
        ]
    )
    prior = (stats.norm.pdf(mean, 2, 0.7) * stats.expon.pdf(sd, scale=0.9) * sd)[..., 0]
    weights = prior * sums[:, 0].prod(axis=0)
    weights /= weights.sum()
    safe = np.maximum(sums[:, 0], 1e-300)
    first, second = ((weights * sums[:, power] / safe).sum(axis=(1, 2)) for power in (1, 2))
    return first, second - first**2, -np.log((weights / safe).sum(axis=(1, 2)))


@cache
def compared(tails=None):
    options = {"priors": PRIORS, "tails": tails, "seed": 1, "progress": False}
    with collecting(silent=True):
        return comparisons.compare(cases.intercept_only(Y, D), **options)


@pytest.mark.parametrize(("tails", "effects"), [(None, stats.norm), (4, stats.t(4))])
def test_the_posterior_and_its_scores_match_a_grid(tails, effects):
    posterior, (mean, variance, scores) = compared(tails).posterior, on_a_grid(effects)
    assert posterior.diagnostics["divergences"] == 0
    assert (np.abs(posterior.estimates - mean) < 4 * posterior.estimates_mcse + 1e-3).all()
    assert (np.abs(posterior.variance - variance) < 4 * posterior.variance_mcse + 1e-3).all()
    found, shapes, _ = left_out.scores(posterior)
    assert (shapes[:-1] < 0.7).all()
    np.testing.assert_allclose(found[:-1], scores[:-1], atol=0.04)


def test_a_saved_result_states_its_priors_and_that_the_models_differ(tmp_path):
    result = compared(4)
    with collecting(silent=True):
        loaded = comparisons.load(result.save(tmp_path))
    stated = ["area_sd=Exponential(scale=0.9)", "coefficients=Normal(mu=2.0, sigma=0.7)"]
    assert loaded.posterior.departures == {"priors": stated, "tails": 4}
    assert "different models" in loaded.findings()[0]
    page = (tmp_path / "report.html").read_text()
    assert "area_sd ~ Exponential(scale=0.9)" in page.partition('id="methods"')[2]
    assert "tails=4" in page.partition('id="reproduce"')[2]
    assert "failed (" not in page
    assert "area_effect" in loaded.posterior.idata.posterior
    copy = pickle.loads(pickle.dumps(result.posterior))
    assert copy.aggregate(None, "D")["estimate"].item() == pytest.approx(
        np.average(result.posterior.estimates, weights=D)
    )


@pytest.mark.slow
def test_posteriors_are_ranked_on_one_scale_or_refused():
    import pymc as pm

    heavy = compared(4).posterior
    model, graph = heavy.model, bayes_sae.build(heavy.model, priors=PRIORS, tails=4)
    own = bayes_sae.from_draws(model, heavy.idata, graph=graph)
    with collecting(silent=True):
        ranking = comparisons.compare_models({"plain": model, "t": heavy, "own": own}, seed=1)
    assert ranking.table.index[-1] == "plain"
    np.testing.assert_allclose(ranking.pointwise["own"], ranking.pointwise["t"])

    idata = heavy.idata.copy()
    with pytest.raises(InputError, match="graph=graph"):
        comparisons.compare_models({"t": heavy, "own": bayes_sae.from_draws(model, idata)})
    with pm.Model() as other:
        pm.Normal("y", pm.Normal("area_effect", shape=12), observed=Y + 1)
    with pytest.raises(InputError, match="not the model's data"):
        comparisons.compare_models(
            {"t": heavy, "own": bayes_sae.from_draws(model, idata, graph=other)}
        )


def test_an_outlying_area_is_named_on_both_sides():
    model = cases.intercept_only(Y, D)
    for fit in (frequentist.fit, lambda model: bayes_sae.fit(model, "exact")):
        with pytest.warns(DataWarning, match="area '11' lie much further.*tails=4"):
            fit(model)
        with collecting(silent=True) as said:
            fit(cases.intercept_only(Y[:-1], D[:-1]))
        assert not [message for message in said if "tails" in message]


@pytest.mark.parametrize(
    ("example", "options", "message"),
    [
        ("milk", {"priors": {"area_varaince": "HalfNormal(1)"}}, "Did you mean 'area_variance'"),
        ("milk", {"priors": {"Intercept": "Normal(0, 1)"}}, "one of the 'coefficients'"),
        ("milk", {"priors": "area_sd=Normal(0, 1)"}, "outside its range"),
        ("milk", {"priors": "area_sd=HalfFlat()"}, "must be proper"),
        ("milk", {"priors": "area_sd=HalfNorml(1)"}, "Did you mean 'HalfNormal'"),
        ("milk", {"priors": "area_sd=HalfNormal(scael=1)"}, "takes sigma"),
        ("milk", {"priors": "area_sd=HalfNormal(-1)"}, "not a valid distribution"),
        ("milk", {"priors": "area_sd=HalfNormal(open('x'))"}, "Cannot read"),
        ("milk", {"priors": "coefficients=Normal(0, [1, 2])"}, "needs 4 value"),
        ("milk", {"priors": "area_sd=HalfNormal(1)", "prior": "half-normal"}, "both set"),
        ("milk", {"priors": "weak", "engine": "exact"}, "use engine='pymc'"),
        ("milk", {"tails": 2}, "no variance"),
        ("sids", {"tails": 4}, "It is for FayHerriot"),
        ("schools-targets", {"tails": 4}, "It is for FayHerriot"),
        ("schools-low-scores", {"priors": "coefficients=Normal(0, 1)"}, "survey weights"),
    ],
)
def test_no_prior_is_ignored(example, options, message):
    with collecting(silent=True), pytest.raises(InputError, match=message):
        bayes_sae.fit(datasets.example(example), **options)


def test_a_distribution_is_written_as_it_would_be_read():
    import pymc as pm

    from bayes_sae.bayes.hierarchical import distributions

    for given in (
        pm.Exponential.dist(50),
        pm.Gamma.dist(2, 5),
        pm.HalfNormal.dist(3),
        pm.HalfCauchy.dist(3),
        pm.HalfStudentT.dist(4, 2),
        pm.InverseGamma.dist(2, 3),
        pm.LogNormal.dist(1, 2),
        pm.Uniform.dist(0.1, 2),
        pm.Beta.dist(2, 3),
        pm.StudentT.dist(3, mu=[1, 2], sigma=4),
        pm.TruncatedNormal.dist(1, 2, lower=0),
    ):
        again = distributions.read(distributions.spell(given), "x")
        logs = [distributions.value_of(pm.logp(item, 0.3)) for item in (given, again)]
        # PyMC works out 1/5 in single precision.
        np.testing.assert_allclose(*logs, rtol=1e-6, err_msg=distributions.spell(given))
    with pytest.raises(InputError, match="needs its parameter's name"):
        bayes_sae.fit(datasets.example("milk"), prior=pm.Exponential.dist(50))
