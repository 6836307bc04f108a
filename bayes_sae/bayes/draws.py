"""Draws of a model's parameters, and the ArviZ data and diagnostics made from them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.bayes import compat
from bayes_sae.bayes.mixture import Mixture
from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import ConvergenceWarning, warn
from bayes_sae.models.base import Model, Parameters

#: ArviZ data are thinned to about this many values of each variable that has one per area.
_MOST_VALUES = 4_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 100, 5_000
_LARGEST_R_HAT = 1.01


def batch_labels(chains: int, length: int) -> IntArray:
    """Cut each chain into runs long enough that their means are nearly independent."""
    runs = max(2, length // max(40, int(np.sqrt(2 * length))))
    return (runs * np.arange(chains)[:, None] + np.arange(length) * runs // length).ravel()


@dataclass(frozen=True)
class Chains:
    """Draws in the working form, each array (chains, draws, ...)."""

    coefficients: FloatArray
    dispersion: FloatArray
    statistics: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def cut(cls, parameters: Parameters, chains: int) -> "Chains":
        arrays = (parameters.coefficients, parameters.dispersion)
        coefficients, dispersion = (item.reshape(chains, -1, item.shape[1]) for item in arrays)
        return cls(coefficients, dispersion)

    @property
    def shape(self) -> tuple[int, int]:
        return self.dispersion.shape[0], self.dispersion.shape[1]

    def flat(self) -> Parameters:
        coefficients, dispersion = self.coefficients, self.dispersion
        return Parameters(np.concatenate(coefficients), np.concatenate(dispersion))

    def extended(self, more: "Chains") -> "Chains":
        return Chains(
            np.hstack([self.coefficients, more.coefficients]),
            np.hstack([self.dispersion, more.dispersion]),
            {
                key: np.hstack([value, more.statistics[key]])
                for key, value in self.statistics.items()
            },
        )

    def thinned(self, step: int) -> "Chains":
        statistics = {key: value[:, ::step] for key, value in self.statistics.items()}
        if "diverging" in statistics:  # a divergence must not be thinned out of sight
            starts = np.arange(0, self.shape[1], step)
            statistics["diverging"] = np.logical_or.reduceat(
                self.statistics["diverging"], starts, 1
            )
        return Chains(self.coefficients[:, ::step], self.dispersion[:, ::step], statistics)


def convergence(values: FloatArray) -> dict[str, float]:
    """The worst rank-normalised R-hat and effective sample sizes in (chains, draws, n) values."""
    arviz, xarray = compat.load("arviz"), compat.load("xarray")
    values = values[:, :, np.ptp(values, axis=(0, 1)) > 0]
    data = xarray.Dataset({"x": (("chain", "draw", "quantity"), values)})
    return {
        "r_hat": float(arviz.rhat(data)["x"].max()) if len(values) > 1 else np.nan,
        "ess_bulk": float(arviz.ess(data, method="bulk")["x"].min()),
        "ess_tail": float(arviz.ess(data, method="tail")["x"].min()),
    }


def warn_of_chains(diagnostics: Mapping[str, Any]) -> None:
    if diagnostics["divergences"]:
        warn(
            f"The sampler had {diagnostics['divergences']:,} divergences, so it may have missed "
            "part of the posterior. Raise target_accept, or check with engine='exact'.",
            ConvergenceWarning,
        )
    if diagnostics["r_hat"] > _LARGEST_R_HAT:
        warn(
            f"The chains disagree: R-hat is {diagnostics['r_hat']:.3f}, above {_LARGEST_R_HAT}. "
            "Raise tune and draws, or check with engine='exact'.",
            ConvergenceWarning,
        )


def coordinate(areas: pd.Index) -> np.ndarray:
    """Labels in a form that netCDF can hold."""
    values = areas.to_numpy()
    return values if values.dtype.kind in "iuf" else np.array([str(item) for item in areas], object)


def _reweighted(targets: FloatArray, tilt: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Resample each area's draws by its own weights, systematically and in their order."""
    count, areas = targets.shape
    edges = np.cumsum(tilt, axis=0) / tilt.sum(axis=0) + np.arange(areas)
    points = (np.arange(count)[:, None] + rng.random(areas)) / count + np.arange(areas)
    chosen = np.searchsorted(edges.T.ravel(), points.T.ravel())
    return targets.T.ravel()[chosen].reshape(areas, count).T


def inference_data(
    model: Model,
    chains: Chains,
    remix: Callable[[Parameters], Mixture] | None,
    rng: np.random.Generator,
    attributes: dict[str, Any],
) -> Any:
    """ArviZ data: parameters, targets, the pointwise likelihood and predictive draws.

    ``remix`` turns parameter draws into a ``Mixture`` where the prior differs by area, and is None
    otherwise. The likelihood and the predictions integrate each area's effect out, so ``loo``
    leaves out one whole area.
    """
    xarray = compat.load("xarray")
    count, length = chains.shape
    wanted = np.clip(
        _MOST_VALUES // (count * max(len(model.areas), model.data.size)), _FEWEST_DRAWS, _MOST_DRAWS
    )
    step = -(-length // int(wanted))
    chains = chains.thinned(step)
    parameters = chains.flat()
    targets = model.target(model.data, parameters).draw(rng)
    if remix is not None:
        mixture = remix(parameters)
        assert mixture.tilt is not None
        targets = _reweighted(targets, mixture.tilt(slice(None)), rng)

    observed = "area" if len(model.fitted) == len(model.areas) else "sampled_area"
    labels = {
        "chain": np.arange(count),
        "draw": np.arange(chains.shape[1]),
        "coefficient": np.array(model.design.names, dtype=object),
        observed: coordinate(model.areas[model.fitted]),
        "area": coordinate(model.areas),
    }

    def dataset(**variables: tuple[np.ndarray, tuple[str, ...]]) -> Any:
        arrays = {
            name: (("chain", "draw", *dims), values.reshape(*chains.shape, *values.shape[1:]))
            for name, (values, dims) in variables.items()
        }
        used = {dim for dims, _ in arrays.values() for dim in dims}
        attrs = {**attributes, "thinning": step}
        return xarray.Dataset(arrays, {dim: labels[dim] for dim in labels if dim in used}, attrs)

    named = model.dispersion_draws(parameters.dispersion)
    groups = {
        "posterior": dataset(
            coefficients=(model.user_coefficients(parameters.coefficients), ("coefficient",)),
            **{name: (values, ()) for name, values in named.items()},
            theta=(targets, ("area",)),
        ),
        "posterior_predictive": dataset(
            direct=(model.direct_estimates(model.draw(parameters, rng)[0]), (observed,))
        ),
        "log_likelihood": dataset(
            direct=(model.conditional_log_likelihood(model.data, parameters), (observed,))
        ),
        "observed_data": xarray.Dataset(
            {"direct": (observed, model.direct[model.fitted])}, {observed: labels[observed]}
        ),
    }
    if chains.statistics:
        flat = {name: (values.ravel(), ()) for name, values in chains.statistics.items()}
        groups["sample_stats"] = dataset(**flat)
    return compat.inference_data(groups)
