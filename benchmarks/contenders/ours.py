"""bayes-sae. Every task builds its model from the data frame."""

from typing import Any

import numpy as np

import bayes_sae
import comparisons
import frequentist
from benchmarks.contenders import Answers
from benchmarks.designs import FORMULA, POVERTY_LINE, Tables
from benchmarks.jobs import STUDY_SETS


def _area_model(tables: Tables) -> Any:
    return bayes_sae.FayHerriot(FORMULA, tables["data"], variance="D", area="area")


def _unit_model(tables: Tables) -> Any:
    data, population = tables["data"], tables["population"]
    return bayes_sae.NestedError(FORMULA, data, area="area", population=population)


def _reml(model: Any) -> Answers:
    fit = frequentist.fit(model)
    found = {"estimate": fit.estimates, "mse": fit.mse()}
    return lambda: found | {"naive_mse": fit.mse("naive")}


def _bayes(model: Any, engine: str) -> Answers:
    posterior = bayes_sae.fit(model, engine, progress=False)
    found = {"estimate": posterior.estimates, "variance": posterior.variance}
    return lambda: found | {"mean_variance": found["variance"].mean()}


def area_reml(tables: Tables) -> Answers:
    return _reml(_area_model(tables))


def spatial_reml(tables: Tables) -> Answers:
    return _reml(bayes_sae.SpatialFayHerriot(FORMULA, **tables, variance="D", area="area"))


def space_time(tables: Tables) -> Answers:
    keywords = {"variance": "D", "area": "area", "time": "year", "effects": ["sar", "ar1"]}
    estimates = frequentist.fit(bayes_sae.AreaMixed(FORMULA, **tables, **keywords)).estimates
    return lambda: {"estimate": estimates}


def mapped_counts(tables: Tables) -> Answers:
    """The estimates are timed, but the modes are compared, since mgcv has only those."""
    model = bayes_sae.AreaMixed(FORMULA, **tables, exposure="n", area="area", effects=["bym2"])
    fit = frequentist.fit(model)
    problem, means = (
        model.engine.problem(model.data, fit.batch.parameters.dispersion),
        fit.estimates,
    )
    return lambda: {"estimate": problem.at_mode().mean[0], "mean": means}


def unit_reml(tables: Tables) -> Answers:
    return _reml(_unit_model(tables))


def area_bayes(tables: Tables) -> Answers:
    return _bayes(_area_model(tables), "exact")


def unit_bayes(tables: Tables) -> Answers:
    return _bayes(_unit_model(tables), "exact")


def area_sampled(tables: Tables) -> Answers:
    return _bayes(_area_model(tables), "pymc")


def unit_sampled(tables: Tables) -> Answers:
    return _bayes(_unit_model(tables), "pymc")


def bootstrap(tables: Tables) -> Answers:
    """The plain bootstrap, which is the one that the peers have."""
    fit = frequentist.fit(_unit_model(tables))
    estimates, mse = fit.estimates, fit.mse("bootstrap-plain", replicates=200, seed=1)
    return lambda: {"estimate": estimates, "mean_mse": mse.mean()}


def head_count(tables: Tables) -> Answers:
    model = bayes_sae.PovertyModel(FORMULA, **tables, area="area", line=POVERTY_LINE, shift=0)
    fit = frequentist.fit(model)
    estimates, mse = fit.estimates, fit.mse(replicates=200, seed=1)
    return lambda: {"estimate": estimates.sort_index(), "mean_mse": mse.mean()}


def binomial_beta(tables: Tables) -> Answers:
    model = bayes_sae.BinomialBeta(FORMULA, tables["data"], trials="n", area="area")
    fit = frequentist.fit(model, "ml")
    found = {"estimate": fit.estimates, "conditional_mse": fit.conditional_mse()}
    return lambda: found | {"coefficients": fit.coefficients, **fit.parameters}


def study(tables: Tables) -> Answers:
    model = bayes_sae.FayHerriot("y ~ 1", tables["data"], variance="D")
    truth = {"coefficients": [0], "area_variance": 1}
    measures = ["reml:second-order", "bayes:default"]
    comparisons.calibrate(model, truth, measures, STUDY_SETS, level=None, seed=1, progress=False)

    def answers() -> dict[str, Any]:
        """The same two measures on the data sets that the peers loop over."""
        models = [model.with_data(y[None]) for y in tables["sets"].to_numpy().T]
        return {
            "mse": np.concatenate([frequentist.fit(one).mse() for one in models]),
            "variance": np.concatenate([bayes_sae.fit(one, "exact").variance for one in models]),
        }

    return answers
