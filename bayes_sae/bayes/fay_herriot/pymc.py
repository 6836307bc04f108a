"""The Fay-Herriot model in PyMC, with the area effects integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.bayes.sampling.spread import spread_variable
from bayes_sae.core.arrays import FloatArray
from bayes_sae.models.fay_herriot.model import FayHerriot
from bayes_sae.numerics.quadrature import hermite

#: The width, in the log sampling variance, of the bands of areas that are treated as alike.
_BAND = 0.25


def _coefficients(model: FayHerriot, area_variance: Any) -> tuple[Any, Any]:
    """Flat working coefficients and the fitted means, in coordinates that suit the sampler.

    Given the area variance, the coefficients' posterior is normal. In a basis that makes its
    precision diagonal at both a zero and an infinite area variance it is nearly diagonal
    between, so centring and scaling each coordinate removes the funnel. That is a change of
    variable, exact however rough its centre and scale, so they are summed over bands of areas.
    """
    regression = model.regression
    weights = model.balanced_spread / regression.variances
    rotation = linalg.eigh(regression.gram(weights))[1]
    origin, residuals = regression.centre(model.data)
    basis = regression.basis @ rotation

    logs = np.log(regression.variances / regression.variances.min())
    _, bands, counts = np.unique(logs // _BAND, return_inverse=True, return_counts=True)

    def by_band(name: str, columns: FloatArray) -> Any:
        return pm.Data(name, np.array([np.bincount(bands, column) for column in columns.T]))

    typical = np.bincount(bands, regression.variances) / counts
    weights = 1 / (area_variance + pm.Data("band_variance", typical))
    precision = (weights * by_band("squared_design", basis**2)).sum(axis=1)
    moments = (weights * by_band("design_by_response", basis * residuals.T)).sum(axis=1)
    standardised = pm.Flat("standardised_coefficients", shape=len(rotation))
    rotated = moments / precision + standardised / pt.sqrt(precision)
    pm.Potential("flat_coefficients_jacobian", -0.5 * pt.log(precision).sum())

    working = pm.Data("origin", origin[0]) + (pm.Data("rotation", rotation) * rotated).sum(axis=1)
    baseline = pm.Data("baseline", model.data[0] - residuals[0])
    columns = pm.Data("rotated_design", np.ascontiguousarray(basis.T))
    return working, baseline + (columns * rotated[:, None]).sum(axis=0)


def _back_transform(model: FayHerriot, mean: Any, variance: Any) -> tuple[Any, Any]:
    """The target's moments on the user's scale, by Gauss-Hermite quadrature."""
    if model.transform is None:
        return mean, variance
    if model.transform.name == "log":
        return pt.exp(mean + variance / 2), pt.expm1(variance) * pt.exp(2 * mean + variance)
    nodes, weights = hermite(64)
    working = mean[:, None] + pt.sqrt(variance)[:, None] * nodes
    if model.transform.name == "logit":
        values = pt.sigmoid(working)
    else:
        values = pt.sin(pt.clip(working, 0, np.pi / 2)) ** 2
    first = (values * weights).sum(axis=1)
    return first, ((values - first[:, None]) ** 2 * weights).sum(axis=1)


def build(model: FayHerriot, prior: ScaledPrior) -> pm.Model:
    coordinates = {"area": model.areas, "coefficient": list(model.design.names)}
    with pm.Model(coords=coordinates) as graph:
        area_variance = pm.Deterministic("area_variance", spread_variable(prior))
        total = area_variance + pm.Data("sampling_variance", np.array(model.regression.variances))
        working, means = _coefficients(model, area_variance)
        observed = pm.Data("response", np.array(model.data[0]))
        pm.Normal("direct", means, pt.sqrt(total), observed=observed)

        pm.Deterministic("working_coefficients", working)
        pm.Deterministic("dispersion", pt.stack([area_variance]))
        to_user = pm.Data("to_user", np.array(model.design.to_user))
        pm.Deterministic("coefficients", (to_user * working).sum(axis=1), dims="coefficient")

        responses = pm.Data("area_response", np.array(model.responses(model.data)[0]))
        effect_variance = area_variance + pm.Data(
            "finite_variance", np.array(model.finite_variance)
        )
        shrinkage = pm.Data("uncertain", (~model.enumerated).astype(float)) / (
            1 + effect_variance * pm.Data("sampling_precision", np.array(model.precision))
        )
        synthetic = (pm.Data("design", np.array(model.design.basis)) * working).sum(axis=1)
        mean = model.predict(responses, synthetic, shrinkage)
        mean, variance = _back_transform(model, mean, effect_variance * shrinkage)
        pm.Deterministic("theta_mean", mean, dims="area")
        pm.Deterministic("theta_variance", variance, dims="area")
    return graph
