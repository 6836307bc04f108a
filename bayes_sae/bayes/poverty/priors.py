"""The nested error model's priors, with a bound on the variances where an indicator needs one.

Integrating a variance out gives a transformed income a tail that falls like a power. An income
that grows exponentially with it then has no posterior mean, however many units are sampled. So for
an indicator with no upper limit the prior stops at a total variance far beyond what the sample
allows. The bound is stated with the prior, and a posterior that comes near it gets a warning.
"""

from dataclasses import replace

import numpy as np

from bayes_sae.bayes.census import multilevel
from bayes_sae.bayes.family import family_of
from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.priors import Prior, ScaledPrior
from bayes_sae.bayes.tabulated import tabulate
from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.display import number
from bayes_sae.core.errors import DataWarning, warn
from bayes_sae.models.base import Parameters
from bayes_sae.models.poverty.model import PovertyModel
from bayes_sae.models.poverty.multilevel import MultilevelPoverty

#: The bound, in variances of the transformed sample, and the share beyond it that gets a warning.
_BOUND, _NOTICEABLE = 4.0, 0.002


def variance_bound(model: PovertyModel) -> float:
    """The most that the prior allows the variances to add up to."""
    if model.bounds[1] < np.inf or model.flexible:
        return np.inf
    return _BOUND * float(model.transform.forward(model.units.response).var())


def scale_prior(model: PovertyModel, prior: Prior | None) -> ScaledPrior:
    return _with_bound(model, family_of(model.inner).scale_prior(model.inner, prior))


def scale_multilevel_prior(model: MultilevelPoverty, prior: Prior | None) -> ScaledPrior:
    return _with_bound(model, multilevel.scale_prior(model, prior))


def _with_bound(model: PovertyModel, scaled: ScaledPrior) -> ScaledPrior:
    if (bound := variance_bound(model)) == np.inf:
        return scaled
    return replace(
        scaled,
        description=f"{scaled.description}; the variances add up to at most {number(bound)}, "
        f"{_BOUND:g} times that of the transformed sample, since without a bound the "
        f"{model.target_name} need not have a posterior mean",
    )


def bounded(model: PovertyModel, nodes: Parameters, weights: FloatArray) -> FloatArray:
    """The ``weights``, (R, K), of nodes from the unbounded posterior, under the bound."""
    kept = weights * (nodes.dispersion.sum(axis=1) <= variance_bound(model)).reshape(weights.shape)
    total = kept.sum(axis=1, keepdims=True)
    if len(total) == 1 and not model.in_study and total[0, 0] < 1 - _NOTICEABLE:
        warn(
            f"The posterior of the {model.target_name} depends on the prior's bound on the "
            "variances, most of all in unsampled areas: too few areas are sampled to rule larger "
            "ones out. Use a prior with a lighter tail, such as 'half-normal' with a modest scale.",
            DataWarning,
        )
    return kept / np.where(total > 0, total, np.nan)


def mix_draws(
    model: PovertyModel, prior: ScaledPrior, draws: Parameters, batches: IntArray
) -> Mixture:
    weights = bounded(model, draws, np.full((1, len(draws)), 1 / len(draws)))
    return tabulate(model, model.data, draws, weights, batches)
