"""Empirical best linear unbiased prediction for the unit-level models."""

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, blocks, take_rows
from bayes_sae.core.errors import choose
from bayes_sae.models.base import Parameters
from bayes_sae.models.unit_level.clustered import ClusteredError
from bayes_sae.models.unit_level.model import UnitLevelModel
from bayes_sae.models.unit_level.regression import Regression, Totals
from bayes_sae.models.unit_level.sample import NEGLIGIBLE, Sample
from bayes_sae.models.unit_level.weighted import WeightedSample
from frequentist.batch import Family, register
from frequentist.unit_level import clustered, covariance_search, ratio_search
from frequentist.unit_level.fit import LikelihoodFit, MomentFit, UnitLevelFit
from frequentist.unit_level.moments import MomentEquations
from frequentist.unit_level.pseudo import WeightedLikelihoodFit, WeightedMomentFit

_LIKELIHOODS = ("reml", "ml")
_MOMENTS = ("henderson", "prasad-rao")
_BUDGET = 2**19
#: By whether the variances come from moments, and whether the sample has weights.
_FITS: dict[tuple[bool, bool], type[UnitLevelFit]] = {
    (False, False): LikelihoodFit,
    (True, False): MomentFit,
    (False, True): WeightedLikelihoodFit,
    (True, True): WeightedMomentFit,
}


def methods(model: UnitLevelModel) -> tuple[str, ...]:
    return _LIKELIHOODS + _MOMENTS if model.effects.count == 1 else _LIKELIHOODS


def estimate(
    model: UnitLevelModel, data: FloatArray, method: str, keep: FloatArray | None = None
) -> UnitLevelFit:
    choose(method, dict.fromkeys(methods(model)), f"method for a {model.title.lower()} model")
    sample = model.sample
    cost = sample.count * sample.effect_count**2 * (sample.width + 16) + 16 * sample.width**2
    parts = [
        _estimate(model, take_rows(data, rows), method, None if keep is None else keep[rows])
        for rows in blocks(len(data if keep is None else keep), cost, _BUDGET)
    ]
    coefficients, dispersion, at_boundary = map(np.concatenate, zip(*parts, strict=True))
    failed = np.isnan(coefficients).any(axis=1) | np.isnan(dispersion).any(axis=1)
    kind = _FITS[method in _MOMENTS, isinstance(sample, WeightedSample)]
    parameters = Parameters(coefficients, dispersion)
    return kind(model, method, data, parameters, at_boundary & ~failed, failed)


def _estimate(
    model: UnitLevelModel, data: FloatArray, method: str, keep: FloatArray | None
) -> tuple[FloatArray, FloatArray, BoolArray]:
    totals = Totals.of(model.sample, data, keep)
    hopeless = ~(totals.within_residual > NEGLIGIBLE * totals.squares)
    hopeless |= ~np.isfinite(totals.scores).all(axis=(1, 2))
    if keep is not None:
        hopeless |= _undetermined(model.sample, totals, keep)
    if hopeless.any():  # The observed data stand in for these rows, so that no search meets them.
        data = np.where(hopeless[:, None, None], model.data, data)
        keep = None if keep is None else np.where(hopeless[:, None], 1.0, keep)
        totals = Totals.of(model.sample, data, keep)

    variance = None
    if method in _MOMENTS:
        effect, variance = MomentEquations(totals, data, pooled=method == "henderson").solution
        relative, at_boundary = (np.maximum(effect, 0) / variance)[:, None, None], effect <= 0
    elif model.effects.count == 1:
        ratio = ratio_search.maximise(totals, method == "reml")
        relative, at_boundary = ratio[:, None, None], ratio == 0
    else:
        relative, at_boundary = covariance_search.maximise(totals, model.effects, method == "reml")
    regression = Regression(totals, np.where(hopeless[:, None, None], np.nan, relative)[:, None])
    if variance is None:
        variance = (regression.residual / totals.degrees(method == "reml"))[:, 0]
    dispersion = model.effects.dispersion(relative, np.where(hopeless, np.nan, variance))
    coefficients = regression.coefficients
    if isinstance(model.sample, WeightedSample):
        ratios = np.where(hopeless[:, None], np.nan, relative[:, 0])
        coefficients = model.sample.coefficients(data, ratios, keep)
    return coefficients[:, 0], dispersion, at_boundary


def _undetermined(sample: Sample, totals: Totals, keep: FloatArray) -> BoolArray:
    """Where the kept areas leave a coefficient, or either kind of variation, without data."""
    gram = totals.gram + sample.between_gram(keep[:, :, None, None] * np.eye(sample.effect_count))
    rank = totals.within_inverse[1]
    return (
        (np.linalg.eigvalsh(gram)[:, 0] < NEGLIGIBLE)
        | (keep @ sample.within_degrees <= rank)
        | (keep @ sample.visible.sum(axis=1) <= sample.width - rank)
    )


register(UnitLevelModel, Family(methods, estimate))
register(ClusteredError, Family(clustered.methods, clustered.estimate))
