"""The user's prior on each target's area variance, and flat ones on all else.

Correlations are uniform over the matrices that are possible (Lewandowski, Kurowicka and Joe 2009).
That makes their partial correlations independent, each a beta variable stretched over (−1, 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.priors import Matching, Prior, ScaledPrior, Scales, UniformVariance
from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import InputError
from bayes_sae.models.base import Parameters
from bayes_sae.models.multivariate.base import BlockModel, Structure


@dataclass(frozen=True)
class BlockPrior(ScaledPrior):
    """``each`` is the prior of each of the k variances. The first is that of the spread."""

    each: tuple[ScaledPrior, ...] = ()


def _tail_powers(model: BlockModel, priors: Sequence[Prior]) -> FloatArray:
    """The posterior density of each log variance falls like the variance to minus this power."""
    blocks = model.blocks
    widths = (blocks.design != 0).any(axis=0).sum(axis=1)
    widths[0] += model.structure.slopes
    return (blocks.observed.sum(axis=0) - widths) / 2 + [prior.decay - 1 for prior in priors]


def scale_prior(model: BlockModel, prior: Prior | None) -> BlockPrior:
    prior, structure = prior or UniformVariance(), model.structure
    if isinstance(prior, Matching) or prior.coefficient_scale is not None:
        what = "The matching prior" if isinstance(prior, Matching) else "coefficient_scale"
        where = "with covariate_variance=" if structure.slopes else "for several responses"
        raise InputError(f"{what} is not defined {where}. Leave it out.")
    priors = [prior] * model.targets_each + [UniformVariance()] * structure.slopes
    if (improper := _tail_powers(model, priors) <= 0).any():
        name = model.variance_names[int(improper.argmax())]
        raise InputError(
            f"The posterior is improper: too few areas are sampled to bound the {name}. Use a "
            "proper prior, such as 'half-normal'."
        )
    balanced, each = model.balanced_variances, []
    ample = model.rough_variances(model.data)[0] + balanced
    for own, name, least, most in zip(priors, model.variance_names, balanced, ample, strict=True):
        unit = own.unit(Scales(float(least), float(most)))
        each.append(ScaledPrior(own, unit, own.describe(unit, name)))
    parts = ["flat on the coefficients", *(own.description for own in each)]
    parts += ["uniform on the correlations"] * (structure.correlated > 1)
    return BlockPrior(prior, each[0].unit, ", ".join(parts), each=tuple(each))


def infinite_moments(mixture: Mixture, prior: ScaledPrior) -> tuple[BoolArray, BoolArray]:
    model = mixture.model
    assert isinstance(model, BlockModel)
    assert isinstance(prior, BlockPrior)
    powers = _tail_powers(model, [own.prior for own in prior.each])[: model.targets_each]
    powers = np.resize(powers, len(model.areas))
    return ~model.sampled & (powers <= 0.5), ~model.sampled & (powers <= 1)


def beta_shapes(size: int) -> FloatArray:
    """Both parameters of each partial correlation's beta distribution."""
    return (size - np.triu_indices(size, 1)[0]) / 2


def correlations(partials: Sequence[Any], size: int) -> list[Any]:
    """Correlations from partial ones, in the order 12, 13, 23: of arrays or of tensors."""
    pairs = list(combinations(range(size), 2))
    partial, found = dict(zip(pairs, partials, strict=True)), []
    for i, j in pairs:
        value = partial[i, j]
        for given in reversed(range(i)):
            left, right = partial[given, i], partial[given, j]
            value = value * ((1 - left**2) * (1 - right**2)) ** 0.5 + left * right
        found.append(value)
    return found


def slope_units(model: BlockModel) -> FloatArray:
    """The slopes at which each noisy covariate alone would explain the response."""
    totals = model.rough_variances(model.data)[0] + model.balanced_variances
    return np.sqrt(totals[0] / totals[1 : 1 + model.structure.slopes])


def from_coordinates(
    structure: Structure, prior: BlockPrior, units: FloatArray, points: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The structure's values, and the log prior density in these coordinates.

    They are log variances, the artanh of partial correlations, and slopes in their ``units``.
    """
    ends = [structure.size, structure.width - structure.slopes]
    logs, angles, slopes = np.split(points, ends, axis=1)
    variances = np.exp(logs)
    density = logs.sum(axis=1) + sum(
        own.log_density(values) for own, values in zip(prior.each, variances.T, strict=True)
    )
    density -= 2 * np.logaddexp(angles, -angles) @ beta_shapes(structure.correlated)
    related = correlations(list(np.tanh(angles).T), structure.correlated)
    return np.column_stack([variances, *related, slopes * units]), density


def draw_prior(
    model: BlockModel, prior: ScaledPrior, reference: Parameters, rng: np.random.Generator
) -> Parameters:
    assert isinstance(prior, BlockPrior)
    size, count = model.structure.correlated, len(reference)
    if model.structure.slopes:
        raise InputError(
            "With covariate_variance= the true covariates' variance has a flat prior, so nothing "
            "can be drawn from it. Check the model with calibrate."
        )
    variances = [own.unit * own.prior.draw(rng, count) for own in prior.each]
    partials = [2 * rng.beta(shape, shape, count) - 1 for shape in beta_shapes(size)]
    values = np.column_stack([*variances, *correlations(partials, size)])
    return Parameters(reference.coefficients, values)
