"""The prior on the spread, the sum of all variances, is the user's. Its split between the fields is
uniform, and so is each shape."""

import numpy as np
from scipy import special

from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.priors import (
    Matching,
    Prior,
    ScaledPrior,
    Scales,
    UniformShrinkage,
    UniformVariance,
)
from bayes_sae.core.arrays import BoolArray, FloatArray, blocks
from bayes_sae.core.errors import InputError
from bayes_sae.models.base import Parameters
from bayes_sae.models.mixed.dispersion import Dispersion
from bayes_sae.models.mixed.model import AreaMixed

#: On the log scale, a moment counts as finite if the last 1e-4 of the posterior holds less than
#: this share of it.
_TAIL_MASS, _TAIL_SHARE = 1e-4, 0.05


def tail_power(model: AreaMixed, prior: Prior) -> float:
    """The posterior density of the log spread falls like the spread to the power minus this.

    It falls slowest either with all variances large, or with only that of a field of few levels.
    """
    fields, powers = model.dispersion.fields, [(len(model.fitted) - len(model.design.names)) / 2]
    for field in fields:
        seen = model.sampled if field.loadings is None else model.sampled & (field.loadings != 0)
        levels = len(np.unique(field.levels[seen])) - (field.loadings is None)
        powers.append(len(fields) - 1 + levels / 2)
    return min(powers) + prior.decay - 1


def scale_prior(model: AreaMixed, prior: Prior | None) -> ScaledPrior:
    prior = prior or (UniformShrinkage() if model.discrete else UniformVariance())
    if isinstance(prior, Matching) or prior.coefficient_scale is not None:
        what = "The matching prior" if isinstance(prior, Matching) else "coefficient_scale"
        raise InputError(f"{what} is not defined for a {model.title} model. Leave it out.")
    if model.discrete and not prior.proper:
        raise InputError(
            f"The {prior.name} prior is improper, and with counts the posterior can be improper "
            "too. Use a proper prior, such as 'uniform-shrinkage' (the default) or 'half-normal'."
        )
    if tail_power(model, prior) <= 0:
        raise InputError(
            f"The posterior is improper: {len(model.fitted)} direct estimates in these groups are "
            f"too few for {len(model.design.names)} coefficient(s) and the {prior.name} prior. Use "
            "a proper prior, such as 'half-normal'."
        )
    balanced, layout = model.balanced_spread, model.dispersion
    unit = prior.unit(
        Scales(balanced, max(float(model.engine.scatter(model.data)[0][0]), balanced))
    )
    if model.discrete and isinstance(prior, UniformShrinkage) and prior.centre is not None:
        unit = balanced * float(np.median(model.sizes)) / prior.centre
    parts = ["flat on the coefficients", prior.describe(unit, model.spread_name)]
    if len(layout.parts) > 1:
        parts.append("uniform on each variance's share of it")
    parts += [f"uniform on the {layout.prose[p.second.name]}" for p in layout.parts if p.second]
    return ScaledPrior(prior, unit, ", ".join(parts))


def infinite_moments(mixture: Mixture, prior: ScaledPrior) -> tuple[BoolArray, BoolArray]:
    model = mixture.model
    assert isinstance(model, AreaMixed)
    unsampled = ~model.sampled
    if model.scale is None:
        power = tail_power(model, prior.prior)
        return unsampled & (power <= 0.5), unsampled & (power <= 1)
    verdicts = np.zeros((2, len(unsampled)), dtype=bool)
    if np.isinf(model.scale.bounds[1]) and unsampled.any():
        # exp(spread) outgrows any prior's tail, so these moments are those of the posterior cut
        # where its density is negligible. They are reported only where the cut makes no difference.
        order, weights = np.argsort(-mixture.spread[0]), mixture.weights[0]
        tail = order[: np.searchsorted(np.cumsum(weights[order]), _TAIL_MASS) + 1]
        for areas in blocks(len(unsampled), len(weights)):
            law = mixture.conditional(slice(0, 1), areas).law
            for verdict, moment in zip(verdicts, (law.mean, law.variance), strict=True):
                parts = weights[:, None] * moment[0]
                share = max(_TAIL_SHARE, 5 * weights[tail].sum())
                verdict[areas] = parts[tail].sum(axis=0) > share * parts.sum(axis=0)
    return unsampled & verdicts[0], unsampled & verdicts.any(axis=0)


def from_coordinates(layout: Dispersion, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The dispersion at each point, (n, k), and the log of the uniform priors and the Jacobian.

    The coordinates are the log spread; the logit of each variance's share of what the later ones
    leave, from the last to the second; and the inverse tanh of each shape's place in its range.
    """
    count, dispersion = len(layout.fields), np.empty_like(points)
    left, logs = np.exp(points[:, 0]), points[:, 0].copy()
    for logits, index in zip(points.T[1:count], range(count - 1, 0, -1), strict=True):
        dispersion[:, index], left = left * special.expit(logits), left * special.expit(-logits)
        logs += special.log_expit(logits) + index * special.log_expit(-logits)
    dispersion[:, 0] = left
    for place, shape in layout.shapes.values():
        dispersion[:, place] = shape.between(np.tanh(points[:, place]))
        logs -= 2 * np.logaddexp(points[:, place], -points[:, place])
    return dispersion, logs


def draw_prior(
    model: AreaMixed, prior: ScaledPrior, reference: Parameters, rng: np.random.Generator
) -> Parameters:
    if model.discrete:
        raise InputError(
            "The coefficients of these counts have a flat prior, so nothing can be drawn from it. "
            "Use calibrate, which needs no prior."
        )
    count, layout = len(reference), model.dispersion
    spread = prior.unit * prior.prior.draw(rng, count)
    variances = spread[:, None] * rng.dirichlet(np.ones(len(layout.fields)), count)
    shapes = [rng.uniform(shape.low, shape.high, count) for _, shape in layout.shapes.values()]
    return Parameters(reference.coefficients, np.column_stack([variances, *shapes]))
