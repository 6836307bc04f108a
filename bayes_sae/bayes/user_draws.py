"""A posterior from the draws of a user's own PyMC model."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayes_sae.bayes import compat
from bayes_sae.bayes.draws import batch_labels, convergence, warn_of_chains
from bayes_sae.bayes.mixture import Conditional, Mixture, moments
from bayes_sae.bayes.posterior import Posterior, Source
from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import DataWarning, InputError, listing, name_areas, warn
from bayes_sae.models.base import Model, check_model
from bayes_sae.models.joint import Joint
from bayes_sae.models.laws import Normal
from bayes_sae.tables.labels import match_labels

_MOMENT_NAMES = ("theta_mean", "theta_variance")
#: Convergence is judged on at most this many areas, evenly spaced.
_JUDGED_AREAS = 200


def by_area(model: Model, variable: Any) -> FloatArray:
    """A variable as (chains, draws, M), matched to the model's areas by label."""
    dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    if len(dims) != 1 or len(variable.dims) != 3:
        raise InputError(
            f"{variable.name!r} must have the dimensions chain, draw and one for the areas, but "
            f"has {listing(variable.dims) or 'none'}."
        )
    values = np.asarray(variable.transpose("chain", "draw", *dims), dtype=float)
    labels = pd.Index(np.asarray(variable[dims[0]]))
    if "_dim_" in str(dims[0]) and len(labels) == len(model.areas):
        warn(
            f"{variable.name!r} has no area labels, so its values are taken to be in the order of "
            "model.areas. Give it dims='area', with coords={'area': model.areas}, to be sure.",
            DataWarning,
        )
    elif not labels.is_unique:
        raise InputError(f"{variable.name!r} repeats {name_areas(labels[labels.duplicated()])}.")
    else:
        values = values[:, :, match_labels(model.areas, labels, "posterior")[0]]
    unusable = ~np.isfinite(values).all(axis=(0, 1))
    if unusable.any():
        raise InputError(
            f"{variable.name!r} has draws that are not finite in "
            f"{name_areas(model.areas[unusable])}."
        )
    return values


@dataclass(frozen=True)
class _Draws:
    """Each draw's targets, (K, M), or their means and ``variances`` given its parameters."""

    model: Model
    means: FloatArray
    variances: FloatArray | None

    def conditional(self, rows: slice, areas: slice) -> Conditional:
        mean = self.means[None, :, areas]
        if self.variances is None:
            return Conditional(Normal(mean, np.zeros_like(mean)))
        return Conditional(self.model.law_with(mean, self.variances[None, :, areas]))

    def joint(self, row: int, span: slice) -> Joint:
        variances = np.zeros(()) if self.variances is None else self.variances[span]
        return Joint.independent(self.means[span], variances)

    def complete(self, *_: Any) -> NoReturn:
        raise InputError("The parameters of a user's own model are in its own ArviZ data.")


def mix_targets(model: Model, means: FloatArray, variances: FloatArray | None) -> Mixture:
    """The posterior from draws of the targets, (chains, draws, M), or of their moments."""
    chains, length, _ = means.shape
    draws = _Draws(
        model, np.concatenate(means), None if variances is None else np.concatenate(variances)
    )
    weights = np.full((1, chains * length), 1 / (chains * length))
    parts = (weights, weights * np.nan, draws.conditional, draws.complete)
    return Mixture(model, *parts, batches=batch_labels(chains, length), joint=draws.joint)


def _given(value: Any) -> Any:
    return value


def from_draws(
    model: Model, idata: Any, var_name: str | None = None, *, graph: Any = None
) -> Posterior:
    """Summarise the draws of your own PyMC model of ``model``'s targets.

    ``idata`` is what ``pm.sample`` returns. Its posterior needs ``theta`` (or ``var_name``), with
    one value per area, matched by label. Failing that, ``theta_mean`` and ``theta_variance``, as in
    a model extended from ``build``, give the same summaries with far less Monte Carlo error.
    With the ``pm.Model`` as ``graph``, ``compare_models`` can integrate its area effects out.
    """
    check_model(model)
    posterior = compat.group(idata, "posterior")
    if posterior is None:
        raise InputError("Expected ArviZ data with a posterior group, as pm.sample returns.")
    variances = None
    if (var_name or "theta") in posterior:
        means = by_area(model, posterior[var_name or "theta"])
    elif var_name is None and all(name in posterior for name in _MOMENT_NAMES):
        means, variances = (by_area(model, posterior[name]) for name in _MOMENT_NAMES)
    else:
        raise InputError(
            f"The posterior has no variable {var_name or 'theta'!r} for the areas' targets. It has "
            f"{listing(posterior.data_vars, 20)}: name one with bayes_sae.from_draws(model, idata, "
            "var_name=...)."
        )
    chains, length, areas = means.shape
    mixture = mix_targets(model, means, variances)
    statistics = compat.group(idata, "sample_stats")
    diverged = statistics is not None and "diverging" in statistics
    diagnostics = {
        "chains": chains,
        "draws": length,
        "divergences": int(statistics["diverging"].sum()) if diverged else 0,
        **convergence(means[:, :, :: -(-areas // _JUDGED_AREAS)]),
    }
    warn_of_chains(diagnostics)
    source = Source(
        "user",
        "user",
        "that of the user's own model",
        None,
        diagnostics,
        partial(_given, idata),
        None,
        graph=None if graph is None else partial(_given, graph),
    )
    finite = np.zeros(areas, dtype=bool)
    return Posterior(mixture, moments(mixture), source, (finite, finite))
