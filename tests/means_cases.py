"""Small populations for ``SurveyMeans``, and its laws written out with SciPy."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from bayes_sae import Survey, SurveyMeans

OUTCOMES = ("skewed", "left", "share")


@cache
def census(areas=24, seed=1):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), np.resize([30, 60, 120, 240], areas))
    x = rng.uniform(-1, 1, areas)[area]
    level = 0.5 * x + 0.35 * rng.normal(size=areas)[area]
    skewed = 10 * np.exp(level) * rng.gamma(2, 0.5, len(area))
    share = (rng.random(len(area)) < special.expit(2 * level - 1)).astype(int)
    return pd.DataFrame(
        {"area": area, "x": x, "skewed": skewed, "left": 90 - skewed, "share": share}
    )


def records(areas=24, seed=1):
    """A tenth of the units, but none of the last area's."""
    units = census(areas, seed)
    sampled = units[units["area"] < areas - 1].groupby("area")
    return sampled.sample(frac=0.1, random_state=seed).assign(w=10.0)


def model(outcome="skewed", areas=24, sample=None, units=None, right="x"):
    survey = Survey(records(areas) if sample is None else sample, weights="w")
    units = census(areas) if units is None else units
    return SurveyMeans(f"{outcome} ~ {right}", survey, area="area", census=units)


def by_integration(model, area, direct, predictor, variance):
    """The density of an area's direct estimate, and its target's mean and variance given that."""
    member, units = model.member, model.unit_totals
    overall, size = member.overall[0, 0], member.size[0, area]
    variance *= (units[area] / stats.gmean(units)) ** -0.15
    finite = model.dispersion / units[area]
    if model.share:
        mean, count, ends = special.expit(predictor), round(size * direct), (0, 1)
        odds = (variance / (overall * (1 - overall)) + finite) / (1 - finite)
        priors = [stats.beta(mean / odds / c, (1 - mean) / odds / c) for c in (0.6, 2.6)]
        origin, reach = 0, 1

        def likelihood(target):
            return stats.binom.pmf(count, size, target)
    else:
        origin, ends = member.origin[0, 0], (0, np.inf)
        reach = overall - origin
        mean = 0.15 + 0.05 * np.log1p(np.exp(((predictor - origin) / reach - 0.15) / 0.05))
        shapes = [2.25 + 1 / (c * (variance / reach**2 + finite)) for c in (0.6, 2.6)]
        priors = [stats.invgamma(shape, scale=mean * (shape - 1)) for shape in shapes]

        def likelihood(target):
            shapes = size / np.array([0.9, 6])
            each = stats.gamma.pdf((direct - origin) / reach, shapes, scale=target / shapes)
            return each @ [0.92, 0.08] / abs(reach)

    def joint(target):
        prior = 0.8 * priors[0].pdf(target) + 0.2 * priors[1].pdf(target)
        return prior * likelihood(target) * target ** np.arange(3)

    density, first, second = integrate.quad_vec(joint, *ends, epsrel=1e-8)[0]
    mean = first / density
    return density, origin + reach * mean, reach**2 * (second / density - mean**2)
