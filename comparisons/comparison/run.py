"""Fit one model on both sides and gather the results."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

import bayes_sae
import frequentist
from bayes_sae.bayes import engines
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.bayes.priors import PriorLike, parse, spell
from bayes_sae.combinations import benchmark as benchmarking
from bayes_sae.combinations import changes
from bayes_sae.combinations.inputs import group_weights
from bayes_sae.core.display import label_columns
from bayes_sae.core.errors import DataWarning, InputError, choose, collecting, warn
from bayes_sae.core.options import as_list, check_level, settle_seed
from bayes_sae.models.base import Model, check_model
from comparisons.comparison import checks, combining, cross_check
from comparisons.comparison import neighbours as mapping
from comparisons.comparison.result import Comparison
from comparisons.report import verdicts
from comparisons.storage.records import (
    ComparisonRecord,
    FitRecord,
    PosteriorRecord,
    describe_model,
    provenance,
)
from frequentist import Fit, uncertainty
from frequentist.intervals import METHODS

_INTERVALS = (*METHODS, "calibrated")
_SAMPLER_OPTIONS = ("draws", "tune", "chains", "accuracy", "max_draws", "target_accept", "progress")


def _suffix(name: str) -> str:
    return "_".join("".join(c if c.isalnum() or c == "." else " " for c in name).split())


def _ratio(numerator: pd.Series, denominator: pd.Series) -> pd.Series:
    return numerator / denominator.where(denominator > 0)


def _main_table(
    fit: Fit,
    posterior: Posterior,
    mse: pd.Series,
    conditional: pd.Series,
    eb: pd.DataFrame,
    hb: pd.DataFrame,
) -> dict[str, Any]:
    model, variance, raw = fit.model, posterior.variance, fit.model.design_variance
    return {
        "direct": model.direct,
        "direct_variance": model.direct_variance,
        "eb_estimate": fit.estimates,
        "hb_estimate": posterior.estimates,
        "naive_mse": fit.mse("naive"),
        "mse": mse,
        "conditional_mse": conditional,
        "posterior_variance": variance,
        "posterior_variance_mcse": posterior.variance_mcse,
        "variance_ratio": _ratio(variance, mse),
        "conditional_ratio": _ratio(variance, conditional),
        "eb_lower": eb["lower"],
        "eb_upper": eb["upper"],
        "hb_lower": hb["lower"],
        "hb_upper": hb["upper"],
        "sampled": model.sampled,
        "design_variance": model.direct_variance if raw is None else raw,
    }


def _components(
    fit: Fit, posterior: Posterior, has_conditional: bool, replicates: int | None
) -> dict[str, Any]:
    """Each error's terms and Monte Carlo error, and each area's place in the fit."""
    model, batch = fit.model, fit.batch
    columns: dict[str, Any] = dict(fit.mse_components(replicates=replicates))
    columns["mse_mcse"] = fit.mse_details(replicates=replicates)["mcse"]
    names = ("g1", "g2", "g3", "correction", "mse_mcse")
    columns |= {f"conditional_{name}": np.nan for name in names}
    if has_conditional:
        terms = fit.conditional_mse_components(replicates=replicates)
        terms["mse_mcse"] = fit.mse_details("conditional", replicates=replicates)["mcse"]
        columns |= {f"conditional_{name}": terms[name] for name in names}
    columns |= dict(posterior.variance_components())
    columns["hb_estimate_mcse"] = posterior.estimates_mcse
    residuals = model.residuals(model.data, batch.parameters)[0]
    for name, values in {
        "size": model.sizes,
        "residual": residuals,
        "leverage": batch.leverage()[0],
    }.items():
        columns[name] = np.full(len(model.areas), np.nan)
        columns[name][model.fitted] = values
    return columns


def _describe_fit(fit: Fit, runs: dict[str, Any]) -> FitRecord:
    return {
        "method": fit.method,
        "coefficients": pd.DataFrame(
            {"estimate": fit.coefficients, "standard_error": fit.standard_errors}
        ),
        "parameters": fit.parameters,
        "spread": float(fit.model.spread(fit.batch.parameters)[0]),
        "at_boundary": fit.at_boundary,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "bic": fit.bic,
        "runs": runs,
    }


def _describe_posterior(
    posterior: Posterior, level: float, extra_priors: dict[str, str]
) -> PosteriorRecord:
    spread = posterior.spread_quantiles([0.5, (1 - level) / 2, (1 + level) / 2])
    return {
        "engine": posterior.engine,
        "prior": posterior.prior,
        "prior_description": posterior.prior_description,
        "diagnostics": posterior.diagnostics,
        "parameters": posterior.parameter_summary(level),
        "spread": dict(zip(("median", "lower", "upper"), spread.tolist(), strict=True)),
        "extra_priors": extra_priors,
    }


def _frame(columns: dict[str, Any], areas: pd.Index) -> pd.DataFrame:
    values = {
        name: np.broadcast_to(np.asarray(column), len(areas)) for name, column in columns.items()
    }
    return pd.DataFrame({**label_columns(areas), **values})


def _given_posterior(model: Model, given: Any, prior: PriorLike) -> Posterior:
    if prior is not None:
        raise InputError("The draws in posterior= have their own prior. Leave out prior=.")
    if not isinstance(given, Posterior):
        return bayes_sae.from_draws(model, given)
    if given.model is not model:
        raise InputError("posterior= was fitted to another model object. Pass the same model.")
    return given


def _change_times(model: Model, change: Any) -> tuple[Any, Any] | None:
    if change is False:
        return None
    if change is not None and (not isinstance(change, list | tuple) or len(change) != 2):
        raise InputError(f"change= takes two times, such as (2019, 2020), not {change!r}.")
    times = changes.latest_times(model) if change is None else (change[0], change[1])
    if times is not None:
        try:
            with collecting(silent=True):
                changes.weight_matrix(model, *times)
        except InputError:
            if change is None:
                warn(
                    f"No area has a row both at {times[0]} and at {times[1]}, so there is no table "
                    "of changes. Name two other times with change=.",
                    DataWarning,
                )
                return None
            raise
    return times


def compare(
    model: Model,
    method: str | None = None,
    engine: str = "pymc",
    prior: PriorLike = None,
    level: float = 0.95,
    seed: int | None = None,
    *,
    priors: Any = None,
    tails: float | None = None,
    extra_mse: Iterable[str] | str = (),
    extra_priors: Iterable[PriorLike] | PriorLike = (),
    replicates: int | None = None,
    posterior: Any = None,
    intervals: str | None = None,
    aggregate: Any = None,
    area_weights: Any = None,
    benchmark: Any = None,
    total_variance: Any = 0,
    benchmark_method: str = "optimal",
    neighbours: Any = None,
    outlines: Any = None,
    change: Any = None,
    **sampler: Any,
) -> Comparison:
    """Fit a model by empirical Bayes and by full Bayes, and set their errors side by side.

    Args:
        model: Any model of ``bayes_sae``.
        method: The empirical Bayes estimator, as in ``frequentist.fit``.
        engine: ``"pymc"`` or ``"exact"``.
        prior: As in ``bayes_sae.fit``.
        level: The level of both sides' intervals.
        seed: Makes the result repeatable. One is chosen and recorded if none is given.
        priors: As in ``bayes_sae.fit``.
        tails: As in ``bayes_sae.fit``. Empirical Bayes keeps its normal effects.
        extra_mse: Further MSE methods. Each adds a column such as ``mse_jackknife``.
        extra_priors: Further priors. Each adds a column such as ``posterior_variance_matching``.
        replicates: For any bootstrap; 1,000 by default.
        posterior: Draws of your own PyMC model, to use in place of the built-in one: what
            ``pm.sample`` returns (see ``bayes_sae.from_draws``), or a ``Posterior``.
        intervals: The empirical Bayes intervals, as in ``Fit.intervals``; by default those of the
            MSE. ``"calibrated"`` applies to both sides.
        aggregate: Groups of areas, whose weighted means are added to the result and its report,
            with the areas' ranks. A column's name, or a Series by area.
        area_weights: The weights of those means and of any benchmark, given likewise.
        benchmark: Also make the weighted mean of the estimates equal a figure: ``"direct"`` for the
            survey's own in each group, a number for all areas, or a column or Series
            by group. The groups' means are then those of the benchmarked estimates.
        total_variance: The variance of an outside figure.
        benchmark_method: ``"optimal"``, ``"difference"`` or ``"ratio"``.
        neighbours: Which areas are neighbours, in any form that ``SpatialFayHerriot`` takes. It
            adds Moran's I of the residuals. A spatial model brings its own.
        outlines: Polygons, which add maps to the report. Neighbours that are polygons serve too.
        change: For a model over time, the earlier and the later time of its table of changes. By
            default they are the last two with direct estimates; ``False`` leaves the table out.
        sampler: The sampler's settings, as in ``bayes_sae.fit``.
    """
    check_model(model)
    level, seed = check_level(level), settle_seed(seed)
    # Refuse what can be refused before any slow step.
    choose(engine, engines.ENGINES, "engine")
    for name in sampler:
        choose(name, dict.fromkeys(_SAMPLER_OPTIONS), "keyword of compare")
    choose(intervals or "mse", dict.fromkeys(_INTERVALS), "interval method")
    more_methods = list(dict.fromkeys(as_list(extra_mse)))
    for name in more_methods:
        choose(name, uncertainty.METHODS, "MSE method")
    more_priors = {spell(parse(item)): item for item in as_list(extra_priors)}
    departures: dict[str, Any] = {"priors": priors, "tails": tails}
    if posterior is None:
        chosen = engines.choose_priors(model, engine, prior, priors, tails)
        if chosen.departs:
            engines.hierarchy(model, chosen)
    elif priors is not None or tails is not None:
        raise InputError(
            "The draws in posterior= have their own model. Leave out priors= and tails=."
        )
    for item in more_priors.values():
        engines.choose_priors(model, engine, item, None, None)

    asked = {
        "aggregate": aggregate,
        "area_weights": area_weights,
        "benchmark": None if benchmark is False else benchmark,
    }
    combined = any(value is not None for value in asked.values())
    asked |= {"total_variance": total_variance, "benchmark_method": benchmark_method}
    if combined:
        if area_weights is None:
            raise InputError(
                "Means of groups and benchmarks need each area's weight, such as its population. "
                "Name a column as area_weights= (--area-weights)."
            )
        choose(benchmark_method, dict.fromkeys(benchmarking.METHODS), "benchmarking method")
        with collecting(silent=True):
            group_weights(model, aggregate, area_weights)
            if keywords := combining.benchmark_keywords(model, **asked):
                del keywords["method"]
                benchmarking.read_constraint(model, **keywords)

    with collecting() as messages:
        times = _change_times(model, change)
        geography = mapping.read(model, neighbours, outlines)
        fit = frequentist.fit(model, method, seed=seed)
        fit.combining_replicates = replicates
        mse, conditional = (
            fit.mse(replicates=replicates),
            fit.conditional_mse(replicates=replicates),
        )
        runs, extras = {"mse": mse.attrs, "conditional_mse": conditional.attrs}, {}
        tuned = intervals == "calibrated"
        eb = fit.intervals(level, intervals or "mse", replicates=None if tuned else replicates)
        for name in more_methods:
            details, column = fit.mse_details(name, replicates=replicates), f"mse_{_suffix(name)}"
            extras[column], runs[column] = details["mse"], details.attrs
            if "seed" in details.attrs:
                extras[f"{column}_mcse"] = details["mcse"]

        if posterior is None:
            bayes = bayes_sae.fit(model, engine, prior, seed, **departures, **sampler)
        else:
            bayes = _given_posterior(model, posterior, prior)
        descriptions = {}
        for name, item in more_priors.items():
            other, suffix = bayes_sae.fit(model, engine, item, seed, **sampler), _suffix(name)
            extras[f"hb_estimate_{suffix}"] = other.estimates
            extras[f"posterior_variance_{suffix}"] = other.variance
            extras[f"posterior_variance_{suffix}_mcse"] = other.variance_mcse
            descriptions[f"posterior_variance_{suffix}"] = other.prior_description
        hb = bayes.intervals(level, "calibrated" if tuned else "equal-tailed")
        columns = _main_table(fit, bayes, mse, conditional, eb, hb) | extras
        components = _components(fit, bayes, "reason" not in conditional.attrs, replicates)

        if crossed := cross_check.probabilities(model, {"eb": eb, "hb": hb}):
            cross_check.warn_of(crossed, level)
        alarms = checks.compute(fit, bayes, seed, checks.ALARMS)
        for message in verdicts.failed_checks(alarms, len(model.areas)):
            warn(message, DataWarning)

    record: ComparisonRecord = {
        "model": describe_model(model),
        "settings": {
            "method": fit.method,
            "engine": bayes.engine,
            "prior": bayes.prior,
            "level": level,
            "extra_mse": more_methods,
            "extra_priors": list(more_priors),
            "replicates": replicates,
            "sampler": {name: value for name, value in sampler.items() if name != "progress"},
        },
        **provenance(seed, [*model.warnings, *messages]),
        "further": {},
        "frequentist": _describe_fit(fit, runs),
        "posterior": _describe_posterior(bayes, level, descriptions),
    }
    tables = {"areas": _frame(columns, model.areas), "components": _frame(components, model.areas)}
    result = Comparison(record, tables, model.areas, fit, bayes)
    result.asked = asked
    if crossed:
        record["cross_check"] = crossed
    if geography is not None:
        record["map"] = mapping.examine(fit, geography, seed)
    with collecting() as more:
        further = combining.requested(result, asked) if combined else {}
        further |= combining.changes(result, *times) if times else {}
    record["warnings"] = list(dict.fromkeys([*record["warnings"], *more]))
    if bayes.departures:
        record["settings"]["departures"] = bayes.departures | {
            "prior": None if prior is None else bayes.prior
        }
    if intervals is not None:
        record["settings"]["intervals"] = intervals
    if times and change is not None:
        record["settings"]["change"] = list(map(str, times))
    if combined:
        record["settings"]["combinations"] = {
            name: value if np.isscalar(value) else None
            for name, value in asked.items()
            if value is not None
        }
    return result._with_tables(further)
