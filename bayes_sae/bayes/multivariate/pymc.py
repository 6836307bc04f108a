"""A block model in PyMC, with the area effects integrated out."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.multivariate import priors
from bayes_sae.bayes.sampling.spread import spread_variable
from bayes_sae.core.errors import label_text
from bayes_sae.models.multivariate.base import BlockModel
from bayes_sae.models.multivariate.blocks import Regression
from bayes_sae.models.multivariate.noisy import NoisyCovariates


def _data(name: str, values: Any) -> Any:
    return pm.Data(name, np.array(values, dtype=float, order="C"))


def _times(name: str, matrix: Any, vector: Any) -> Any:
    return (_data(name, matrix) * vector).sum(axis=-1)


def _structure(model: BlockModel, prior: priors.BlockPrior) -> tuple[list[Any], list[Any], Any]:
    """The variances and correlations, any slopes, and the covariance as a list of rows."""
    structure, size, variances = model.structure, model.structure.size, []
    for place, own in enumerate(prior.each, 1):
        with pm.Model(f"effect_{place}"):
            variances.append(spread_variable(replace(own, general=prior.general)))
    partials = [
        2 * pm.Beta(f"partial_correlation_{i + 1}{j + 1}", shape, shape) - 1
        for i, j, shape in zip(
            *structure.pairs, priors.beta_shapes(structure.correlated), strict=True
        )
    ]
    correlations = priors.correlations(partials, structure.correlated)
    rows = [[variances[i] if i == j else pt.zeros(()) for j in range(size)] for i in range(size)]
    for i, j, correlation in zip(*structure.pairs, correlations, strict=True):
        rows[i][j] = rows[j][i] = correlation * pt.sqrt(variances[i] * variances[j])
    slopes = [
        _data(f"slope_unit_{place}", unit) * pm.Flat(f"relative_slope_{place}")
        for place, unit in enumerate(priors.slope_units(model), 1)
    ]
    for j, slope in enumerate(slopes, 1):
        rows[0][j] = rows[j][0] = sum(own * rows[i][j] for i, own in enumerate(slopes, 1))
        rows[0][0] += slope * rows[0][j]
    return variances + correlations, slopes, rows


def _coefficients(model: BlockModel, covariance: Any) -> Any:
    """Flat coefficients of the blocks, centred and scaled by a rough fit.

    Each estimate's own are also scaled by its variance, which spares the sampler a funnel.
    """
    blocks, rough = model.blocks, model.rough_variances(model.data)[0]
    fit = Regression(blocks.given(np.diag(rough)[None]), model.lay_out(model.data))
    balanced, width = model.balanced_variances, blocks.design.shape[2]
    totals = pt.stack([row[j] for j, row in enumerate(covariance)]) + _data("balanced", balanced)
    owners = (blocks.design != 0).any(axis=0).T / (rough + balanced)
    scales = pt.sqrt(_times("coefficient_owners", owners, totals))
    pm.Potential("flat_coefficients_jacobian", pt.log(scales).sum())
    standardised = pm.Flat("standardised_coefficients", shape=width)
    moves = _times("coefficient_root", fit.root[0], standardised)
    return _data("origin", fit.coefficients[0]) + scales * moves


def _working(
    model: BlockModel, shape: list[Any], slopes: list[Any], linear: Any
) -> tuple[Any, Any]:
    """As ``model.join``."""
    if not isinstance(model, NoisyCovariates):
        return linear, pt.stack(shape)
    width = len(model.exact_rows)
    parts = [linear[j * width : (j + 1) * width] for j in range(1 + len(slopes))]
    own = parts[0] - sum(slope * part for slope, part in zip(slopes, parts[1:], strict=True))
    working = _times("exact_columns", model.exact_columns, own)
    working += _times("slope_columns", model.slope_columns, pt.stack(slopes))
    return working, pt.concatenate([pt.stack(shape), linear[width:]])


def _observe(model: BlockModel, covariance: Any, linear: Any) -> tuple[list[Any], list[Any]]:
    """Add the likelihood: each of an area's estimates given those before it.

    Returns the targets' means and variances given them all.
    """
    blocks, every = model.blocks, range(model.structure.size)
    targets, responses = range(model.targets_each), model.lay_out(model.data)[0]
    expected = [_times(f"design_{j + 1}", blocks.design[:, j], linear) for j in every]
    crossed = [list(row) for row in covariance]  # of the true values with the estimates
    for j in every:
        crossed[j][j] += _data(f"finite_variance_{j + 1}", blocks.finite[:, j])
    totals = {
        (i, j): crossed[i][j] + _data(f"sampling_{i + 1}{j + 1}", blocks.sampling[:, i, j])
        for i in every
        for j in every[i:]
    }
    means, variances = [expected[i] for i in targets], [crossed[i][i] for i in targets]
    for j in every:
        seen = _data(f"observed_{j + 1}", blocks.observed[:, j])
        direct, pivot = _data(f"response_{j + 1}", responses[:, j]), seen * totals[j, j] + 1 - seen
        # An estimate that is absent is 0 about a mean of 0, and adds only a constant.
        pm.Normal(f"direct_{j + 1}", seen * expected[j], pt.sqrt(pivot), observed=direct)
        gap, later = direct - expected[j], every[j + 1 :]
        for i in targets:
            gain = seen * crossed[i][j] / pivot
            means[i], variances[i] = means[i] + gain * gap, variances[i] - gain * crossed[i][j]
            for column in later:
                crossed[i][column] -= gain * totals[j, column]
        for i in later:
            gain = seen * totals[j, i] / pivot
            expected[i] += gain * gap
            for column in every[i:]:
                totals[i, column] -= gain * totals[j, column]
    return means, variances


def build(model: BlockModel, prior: priors.BlockPrior) -> pm.Model:
    areas = model.areas if model.areas.nlevels == 1 else list(map(label_text, model.areas))
    with pm.Model(coords={"area": areas, "coefficient": list(model.design.names)}) as graph:
        shape, slopes, covariance = _structure(model, prior)
        linear = _coefficients(model, covariance)
        moments = _observe(model, covariance, linear)

        for name, value in zip(model.parameter_names, shape, strict=False):
            pm.Deterministic(name, value)
        working, dispersion = _working(model, shape, slopes, linear)
        pm.Deterministic("working_coefficients", working)
        pm.Deterministic("dispersion", dispersion)
        coefficients = _times("to_user", model.design.to_user, working)
        pm.Deterministic("coefficients", coefficients, dims="coefficient")
        for name, parts in zip(("theta_mean", "theta_variance"), moments, strict=True):
            pm.Deterministic(name, pt.stack(parts, axis=1).ravel(), dims="area")
    return graph
