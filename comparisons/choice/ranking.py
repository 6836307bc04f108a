"""``compare_models``: rival models of the same areas, side by side."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import bayes_sae
import frequentist
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.core.display import Summarised, Summary
from bayes_sae.core.errors import DataWarning, InputError, name_areas, warn
from bayes_sae.core.options import settle_seed
from bayes_sae.models.base import DIRECT_ESTIMATES, Model, check_model
from comparisons.choice import posteriors, scores


@dataclass(frozen=True, repr=False)
class ModelRanking(Summarised):
    """The result of ``compare_models``.

    Attributes:
        table: By name, best first. ``loo`` is the sum over areas of the log density that the fit
            without an area gives to its data, so larger is better; ``loo_difference`` is that less
            the best model's. ``largest_shift`` and ``typical_shift`` (the root mean square) say
            how far the estimates lie from the best model's, in its root MSEs.
        pointwise: Each area's share of ``loo``, one column a model.
        estimates: Each model's empirical Bayes estimates, or its posterior means.
    """

    table: pd.DataFrame
    pointwise: pd.DataFrame
    estimates: pd.DataFrame

    @property
    def best(self) -> str:
        return self.table.index[0]

    def finding(self) -> str:
        rivals = self.table[1:]
        close = rivals[-rivals["loo_difference"] <= 2 * rivals["loo_difference_se"]]
        if close.empty:
            return f"{self.best!r} predicts left-out areas best, by over two standard errors."
        return (
            f"{self.best!r} predicts left-out areas best, but the data cannot tell it from "
            f"{' or '.join(map(repr, close.index))}. Between those an estimate moves by up to "
            f"{close['largest_shift'].max():.2f} of its root MSE, which no stated error includes."
        )

    def summary(self) -> Summary:
        return Summary("Models, best first", [self.table, self.finding()])


def _observed(model: Model) -> pd.DataFrame:
    """What two models must share for their likelihoods to be of the same data."""
    observed = {"direct estimate": model.direct[model.fitted]}
    if model.density_of != DIRECT_ESTIMATES:
        observed["size"] = model.sizes
    return pd.DataFrame(observed, model.areas[model.fitted])


def _refuse_other_data(models: Mapping[str, Model]) -> None:
    (first, reference), *others = models.items()
    seen = _observed(reference)
    for name, model in others:
        own, fault = _observed(model), ""
        if model.density_of != reference.density_of:
            fault = f"they describe different things, {reference.density_of} and {model.density_of}"
        elif len(odd := own.index.symmetric_difference(seen.index)):
            fault = f"only one is fitted to {name_areas(odd)}"
        elif (
            odd := ~np.isclose(own.loc[seen.index], seen, rtol=1e-9, atol=0, equal_nan=True)
        ).any():
            column = seen.columns[odd.any(axis=0)][0]
            fault = f"the {column} differs in {name_areas(seen.index[odd.any(axis=1)])}"
        if fault:
            raise InputError(
                f"{first!r} and {name!r} are models of different data, so their scores cannot be "
                f"ranked: {fault}. Fit both to the same rows and response; for another scale use "
                "transform=, not a function in the formula."
            )
    for name, model in models.items():
        if (edge := ~np.isfinite(model.log_jacobian())).any():
            raise InputError(
                f"The transformation of {name!r} has no finite slope in "
                f"{name_areas(model.areas[model.fitted[edge]])}, so its scores cannot be put on "
                "the data's own scale. Leave that model out, or use a count model."
            )


def compare_models(models: Mapping[str, Any], seed: int | None = None) -> ModelRanking:
    """Set rival formulas, transformations or families for the same areas side by side.

    AIC and BIC are by maximum likelihood. The conditional AIC, the leave-one-area-out scores and
    the estimates are by each model's default estimator. All scores include any Jacobian. ``seed``
    matters only where the best model's MSE is a bootstrap.

    If any rival is a ``Posterior``, all are scored as posteriors, and have no AIC or BIC. A model
    among them is fitted by the exact engine. Your own draws come through ``from_draws``.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("compare_models takes two models or more by name, as in {'a': a, 'b': b}.")
    if any(isinstance(item, Posterior) for item in models.values()):
        return _of_posteriors(models, settle_seed(seed))
    for model in models.values():
        _check(model)
    _refuse_other_data(models)
    fits = {name: frequentist.fit(model, seed=settle_seed(seed)) for name, model in models.items()}
    rows, pointwise = {}, {}
    for name, fit in fits.items():
        model = fit.model
        criteria = scores.information(model, model.data)
        criteria["conditional_aic"] = fit.batch.conditional_aic()
        rows[name] = {
            key: value[0] - 2 * model.log_jacobian().sum() for key, value in criteria.items()
        }
        pointwise[name] = pd.Series(scores.leave_one_out(fit.batch), model.areas[model.fitted])
    estimates = pd.DataFrame({name: fit.estimates for name, fit in fits.items()})
    return _ranked(rows, pd.DataFrame(pointwise), estimates, lambda best: fits[best].mse())


def _check(model: Any) -> None:
    if hasattr(model, "posterior"):
        raise InputError(
            "Draws need their model: pass bayes_sae.from_draws(model, idata, graph=...)."
        )
    check_model(model)


def _of_posteriors(given: Mapping[str, Any], seed: int) -> ModelRanking:
    models = {
        name: item.model if isinstance(item, Posterior) else item for name, item in given.items()
    }
    for model in models.values():
        _check(model)
    _refuse_other_data(models)
    found = {
        name: item if isinstance(item, Posterior) else bayes_sae.fit(item, "exact", seed=seed)
        for name, item in given.items()
    }
    by_area = pd.DataFrame(
        {name: posteriors.leave_one_out(name, item) for name, item in found.items()}
    )
    estimates = pd.DataFrame({name: item.estimates for name, item in found.items()})
    return _ranked(
        {name: {} for name in found}, by_area, estimates, lambda best: found[best].variance
    )


def _ranked(
    rows: dict[str, Any],
    by_area: pd.DataFrame,
    estimates: pd.DataFrame,
    error: Callable[[str], Any],
) -> ModelRanking:
    """``rows`` holds each model's other scores, and ``error`` gives a model's MSEs."""
    if (lone := by_area.isna().any(axis=1)).any():
        warn(
            f"A model cannot be fitted without {name_areas(by_area.index[lone])}, so the "
            "leave-one-out scores of all the models leave that out.",
            DataWarning,
        )
    scored, table = by_area[~lone], pd.DataFrame(rows).T.rename_axis("model")
    table = table.assign(loo=scored.sum()).sort_values("loo", ascending=False, kind="stable")
    best = table.index[0]
    differences = scored.sub(scored[best], axis=0)
    mse = error(best)
    shifts = estimates.sub(estimates[best], axis=0).div(np.sqrt(mse.where(mse > 0)), axis=0)
    table = table.assign(
        loo_difference=differences.sum(),
        loo_difference_se=differences.std() * np.sqrt(len(scored)),
        largest_shift=shifts.abs().max(),
        typical_shift=np.sqrt((shifts**2).mean()),
    )
    return ModelRanking(table, by_area, estimates)
