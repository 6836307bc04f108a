"""The Fay-Herriot posterior given the area variance, with the coefficients integrated out."""

import numpy as np

from bayes_sae.arrays import BoolArray, FloatArray, IntArray, blocks
from bayes_sae.errors import InputError
from bayes_sae.mixture import Conditional, Mixture
from bayes_sae.models.area_regression import quadratic_forms
from bayes_sae.models.base import Parameters
from bayes_sae.models.fay_herriot import FayHerriot
from bayes_sae.models.laws import Normal
from bayes_sae.priors import Matching, Prior, ScaledPrior, Scales, UniformVariance

#: On the log scale, a moment counts as finite if the last 1e-6 of the posterior holds less than
#: this share of it.
_TAIL_MASS, _TAIL_SHARE = 1e-6, 1e-3


def tail_power(model: FayHerriot, prior: Prior) -> float:
    """The posterior density of log A falls like A to the power minus this."""
    count, width = model.regression.basis.shape
    return (count - width) / 2 + prior.decay - 1


def scale_prior(model: FayHerriot, prior: Prior | None) -> ScaledPrior:
    prior = prior or UniformVariance()
    if prior.coefficient_scale is not None:
        raise InputError(
            "coefficient_scale is for count models. A Fay-Herriot model's coefficients have a "
            "flat prior: leave it out."
        )
    basis, responses = model.regression.basis, model.data[0]
    count, width = basis.shape
    if tail_power(model, prior) <= 0:
        raise InputError(
            f"The posterior is improper: with {width} coefficient(s) the {prior.name} prior needs "
            f"more than {width + 2 - 2 * prior.decay:g} sampled areas, and there are {count}. Use "
            "a proper prior, such as 'half-normal' or 'uniform-shrinkage'."
        )
    scatter = float(((responses - basis @ (responses @ basis)) ** 2).sum()) / (count - width)
    unit = prior.unit(Scales(model.balanced_spread, max(scatter, model.balanced_spread)))
    return ScaledPrior(
        prior, unit, f"flat on the coefficients, {prior.describe(unit, model.spread_name)}"
    )


def infinite_moments(mixture: Mixture, prior: ScaledPrior) -> tuple[BoolArray, BoolArray]:
    model = mixture.model
    assert isinstance(model, FayHerriot)
    unsampled = ~model.sampled
    if model.transform is None:
        power = tail_power(model, prior.prior)
        return unsampled & (power <= 0.5), unsampled & (power <= 1)
    if np.isfinite(model.bounds[1]) or not unsampled.any():
        return unsampled & False, unsampled & False
    # exp(A) outgrows any prior's tail, so these moments are those of the posterior cut where its
    # density is negligible. They are reported only where the cut makes no difference.
    from bayes_sae.exact.fay_herriot import integrate

    grid = integrate(model, model.data, prior, np.random.default_rng(0))
    tail = np.cumsum(grid.weights[0, ::-1])[::-1] < _TAIL_MASS
    tail[-1] = True
    verdicts = np.zeros((2, len(unsampled)), dtype=bool)
    for areas in blocks(len(unsampled), len(tail)):
        law = grid.conditional(slice(0, 1), areas).law
        for verdict, moment in zip(verdicts, (law.mean, law.variance), strict=True):
            parts = grid.weights[0, :, None] * moment[0]
            verdict[areas] = parts[tail].sum(axis=0) > _TAIL_SHARE * parts.sum(axis=0)
    return unsampled & verdicts[0], unsampled & verdicts.any(axis=0)


def mix(
    model: FayHerriot,
    data: FloatArray,
    prior: ScaledPrior,
    nodes: FloatArray,
    weights: FloatArray,
    batches: IntArray | None = None,
) -> Mixture:
    """The posteriors of R data sets from K values of the area variance that they share."""
    regression, basis = model.regression, model.design.basis
    count, width = regression.basis.shape
    origin, residuals = regression.centre(data)
    coefficients = np.empty((len(data), len(nodes), width))
    covariance, precision = np.empty((len(nodes), width, width)), np.empty(len(nodes))
    for span in blocks(len(nodes), count * min(width, len(data)), 2**18):
        solution = regression.solve(residuals, nodes[None, span])
        coefficients[:, span] = origin[:, None] + solution.coefficients
        covariance[span] = solution.covariance[0]
        precision[span] = (solution.weights[0] ** 2).sum(axis=1)

    def conditional(rows: slice, areas: slice) -> Conditional:
        shrinkage = model.shrinkage(nodes[None, :, None], areas)
        g1 = nodes[:, None] * shrinkage
        g2 = shrinkage**2 * quadratic_forms(basis[areas], covariance)
        chosen = coefficients[rows]
        synthetic = np.dot(chosen.reshape(-1, width), basis[areas].T).reshape(*chosen.shape[:2], -1)
        mean = model.predict(model.responses(data[rows], areas)[:, None], synthetic, shrinkage)
        sampling = g1 if model.transform is None else model.transform.mean_variance(mean, g2, g1)
        return Conditional(model.back(Normal(mean, g1 + g2)), sampling)

    def complete(chosen: IntArray, rng: np.random.Generator) -> Parameters:
        values, vectors = np.linalg.eigh(covariance)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        noise = np.einsum(
            "rnab,rnb->rna", roots[chosen], rng.standard_normal((*chosen.shape, width))
        )
        drawn = np.take_along_axis(coefficients, chosen[:, :, None], axis=1) + noise
        return Parameters(drawn.reshape(-1, width), nodes[chosen].reshape(-1, 1))

    def matching(areas: slice) -> FloatArray:
        # (A + D)²·Σ(A + D_j)⁻², over D² so that an unsampled area is the limit of a large D.
        return (1 + nodes[:, None] * model.precision[areas]) ** 2 * precision[:, None]

    tilt = matching if isinstance(prior.prior, Matching) else None
    return Mixture(model, weights, nodes[None], conditional, complete, batches=batches, tilt=tilt)


def mix_draws(
    model: FayHerriot, prior: ScaledPrior, draws: Parameters, batches: IntArray
) -> Mixture:
    weights = np.full((1, len(draws)), 1 / len(draws))
    return mix(model, model.data, prior, draws.dispersion[:, 0], weights, batches)


def draw_prior(
    model: FayHerriot, prior: ScaledPrior, reference: Parameters, rng: np.random.Generator
) -> Parameters:
    return model.with_spread(reference, prior.unit * prior.prior.draw(rng, len(reference)))
