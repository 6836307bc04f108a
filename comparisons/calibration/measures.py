"""What a study judges: a predictor together with its stated error."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_sae.bayes import combining as bayes_combining
from bayes_sae.bayes import engines, mixture, priors
from bayes_sae.bayes import tuning as bayes_tuning
from bayes_sae.bayes.family import family_of as bayes_family
from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import InputError, choose, collecting
from bayes_sae.models.base import Model
from comparisons.calibration.trial import Measure, Outcome, Trial, miss, stack
from frequentist import combining, intervals, tuning, uncertainty
from frequentist.batch import family_of, subset
from frequentist.resampling import Plan
from frequentist.result import choose_method

#: Measures named after an interval method: the MSE that each reports, and that method.
INTERVALS = {
    "cox": ("naive", "cox"),
    "bootstrap-interval": ("second-order", "bootstrap"),
    "fab": ("second-order", "fab"),
    "calibrated": ("second-order", "calibrated"),
}


#: A credible interval's length costs a search for quantiles, so one replicate in this many has it.
_LENGTH_STRIDE, _FEWEST_LENGTHS = 8, 4


def _spread_rows(values: np.ndarray, kept: BoolArray) -> np.ndarray:
    """Put the rows of the fits that succeeded back among all the data sets."""
    if kept.all():
        return values
    result = np.zeros((len(kept), *values.shape[1:]), dtype=values.dtype)
    result[kept] = values
    return result


def _combined(trial: Trial, sums: dict[str, FloatArray]) -> Outcome:
    if trial.level is None:
        return Outcome(sums["estimate"], sums["variance"])
    targets = trial.targets @ trial.combinations
    length, outside = sums["upper"] - sums["lower"], miss(sums["lower"], sums["upper"], targets)
    return Outcome(sums["estimate"], sums["variance"], outside == 0, length, miss=outside)


@dataclass(frozen=True)
class EmpiricalBayes:
    """An estimator with one of its MSE methods, and the interval that goes with them."""

    name: str
    method: str
    mse: str
    interval: str | None  # None: an interval from the MSE itself
    raw: bool  # judge the formula's own value, negative or not
    tails: FloatArray | None = None  # (M,), for a calibrated interval

    def evaluate(self, trial: Trial) -> Outcome:
        everything = trial.fit(self.method)
        method = uncertainty.METHODS[uncertainty.resolve(everything, self.mse)]
        refits = method.random or "jackknife" in self.mse or self.interval == "bootstrap"
        if refits and len(trial.data) > 1 and trial.model.take(slice(1)) is not trial.model:
            return stack([self.evaluate(single) for single in trial.singly()])
        kept = ~everything.failed
        if not kept.any():
            return Outcome(trial.targets * np.nan, trial.targets * np.nan, failed=everything.failed)
        fit = everything if kept.all() else subset(everything, kept)
        plan = Plan(trial.resamples, trial.rng(self.name), focus=trial.given)
        found = uncertainty.assess(fit, self.mse, plan)
        lost = 0 if found.resampled is None else int(found.resampled.failures.sum())
        covered = length = outside = None
        if trial.level is not None:
            if self.tails is not None:
                bounds = intervals.at_tails(fit, self.tails)
            elif self.interval is not None:
                bounds = intervals.intervals(fit, self.interval, trial.level, plan)
                lost += 0 if bounds.failures is None else int(bounds.failures.sum())
            else:
                bounds = intervals.matching(fit, self.mse, found.value, trial.level, plan)
            targets = np.clip(trial.targets[kept], *trial.model.bounds)
            outside = _spread_rows(miss(bounds.lower, bounds.upper, targets), kept)
            covered = outside == 0
            length = _spread_rows(bounds.upper - bounds.lower, kept)
        estimates, mse, negative = (
            _spread_rows(item, kept)
            for item in (fit.estimates, found.raw if self.raw else found.value, found.raw < 0)
        )
        outcome = Outcome(
            estimates,
            mse,
            covered,
            length,
            ~kept,
            everything.at_boundary,
            negative,
            lost,
            miss=outside,
        )
        if trial.combinations is None:
            return outcome
        joint = fit.joint().with_variance(found.value)
        sums = combining.sums(fit, joint, trial.combinations, trial.level or 0.95)
        sums = {name: _spread_rows(values, kept) for name, values in sums.items()}
        return replace(outcome, combined=_combined(trial, sums))


@dataclass(frozen=True)
class FullBayes:
    """The posterior mean, variance and credible interval, from the exact engine.

    The prior's scale is settled once, from the observed data, and held for every replicate.
    """

    name: str
    prior: priors.ScaledPrior
    infinite: BoolArray  # (M,): areas whose posterior variance is not finite
    tails: FloatArray | None = None  # (M,), for a calibrated interval

    def evaluate(self, trial: Trial) -> Outcome:
        posterior = engines.integrate(trial.model, trial.data, self.prior, trial.rng(self.name))
        moments, failed = mixture.moments(posterior), np.isnan(posterior.weights[:, 0])
        outcome = Outcome(
            moments.mean, np.where(self.infinite, np.inf, moments.variance), failed=failed
        )
        if trial.combinations is not None and posterior.tilt is None:
            joints = bayes_combining.Joints.of(posterior, trial.data)
            sums = bayes_combining.sums(posterior, joints, trial.combinations, trial.level or 0.95)
            sums["variance"][:, self.infinite @ abs(trial.combinations) > 0] = np.inf
            outcome = replace(outcome, combined=_combined(trial, sums))
        if trial.level is None:
            return outcome
        tail = (1 - trial.level) / 2 if self.tails is None else self.tails
        below = bayes_tuning.below(posterior, trial.targets)
        counted = (moments.variance == 0) & np.isclose(moments.mean, trial.targets, 1e-12, 0)
        covered = (below >= tail) & (below <= 1 - tail) | counted
        # Were the posterior normal, ``below`` would give each miss. The few data sets that get
        # their quantiles correct that guess, on average.
        score = np.abs(special.ndtri(np.clip(below, 1e-15, 1 - 1e-15)))
        outside = np.abs(trial.targets - moments.mean) * ~covered
        outside = outside * (1 + special.ndtri(tail) / np.maximum(score, -special.ndtri(tail)))
        outcome = replace(outcome, covered=covered, miss=np.nan_to_num(outside))
        if not (count := trial.share(_LENGTH_STRIDE, _FEWEST_LENGTHS)):
            return outcome
        lower, upper = mixture.quantiles(posterior, (tail, 1 - tail), count=count, tolerance=1e-2)
        exact = miss(lower, upper, np.clip(trial.targets[:count], *trial.model.bounds))
        assert outcome.miss is not None
        errors = exact - outcome.miss[:count]
        outcome.miss[:count] += trial.weight(_LENGTH_STRIDE, _FEWEST_LENGTHS) * errors
        return replace(outcome, length=upper - lower)


@dataclass(frozen=True)
class Direct:
    """The baseline: each area's own estimate and variance, with the normal interval.

    An area too small to estimate its variance gets the others' unit variance, over its size.
    """

    name: str = "direct"

    def evaluate(self, trial: Trial) -> Outcome:
        model = trial.model
        variances = model.direct_variances(trial.data)
        if (unknown := np.isnan(variances)).any() and not model.size_is_variance:
            totals = np.nansum(variances * model.sizes, axis=1, keepdims=True)
            pooled = totals / np.maximum((~unknown).sum(axis=1, keepdims=True), 1)
            variances = np.where(unknown, pooled / model.sizes, variances)
        estimates, mse = np.zeros((2, *trial.targets.shape))
        estimates[:] = trial.targets  # a fully counted area is not among the fitted ones
        estimates[:, model.fitted] = model.direct_estimates(trial.data)
        mse[:, model.fitted] = variances
        absent = trial.missed | np.isnan(estimates + mse) | ~model.sampled
        if trial.level is None:
            return Outcome(estimates, mse, absent=absent)
        reach = special.ndtri((1 + trial.level) / 2) * np.sqrt(mse)
        outside = np.maximum(np.abs(estimates - trial.targets) - reach, 0)
        return Outcome(estimates, mse, outside == 0, 2 * reach, absent=absent, miss=outside)


def _full_bayes(
    model: Model, name: str, prior: priors.PriorLike, tuned: float | None, seed: int
) -> FullBayes:
    scaled = engines.scale_prior(model, prior)
    with collecting(silent=True):
        observed = engines.integrate(model, model.data, scaled, np.random.default_rng(0))
    tails = None if tuned is None else bayes_tuning.tune(observed, scaled, tuned, None, seed).tails
    return FullBayes(name, scaled, bayes_family(model).infinite_moments(observed, scaled)[1], tails)


def parse(
    model: Model, given: str | priors.Prior | Measure, level: float | None = None, seed: int = 0
) -> Measure:
    """Read ``"METHOD:MSE"``, ``"bayes:PRIOR"`` or ``"direct"``. A prior or a measure stands for
    itself.

    A calibrated interval is tuned here, once, from the observed data. The ``seed`` gives it data
    sets of its own, so the study judges it on fresh ones.
    """
    if isinstance(given, priors.Prior):
        return _full_bayes(model, f"bayes:{priors.spell(given)}", given, None, seed)
    if not isinstance(given, str) and hasattr(given, "evaluate") and hasattr(given, "name"):
        return given
    if given == Direct.name:
        return Direct()
    method, colon, rest = (part.strip() for part in str(given).partition(":"))
    if not colon:
        raise InputError(
            f"Cannot read the measure {given!r}. Write METHOD:MSE, as in 'reml:second-order', or "
            "bayes:PRIOR, as in 'bayes:default'."
        )
    name, tuned = f"{method}:{rest}", level if rest.endswith("calibrated") else None
    if method == "bayes":
        prior = "default" if rest == "calibrated" else rest.removesuffix(":calibrated")
        return _full_bayes(model, name, prior, tuned, seed)
    methods = {key: (key, None) for key in uncertainty.METHODS} | INTERVALS
    mse, interval = choose(rest.removesuffix(":raw"), methods, "MSE method")
    method, tails = choose_method(model, method), None
    if tuned is not None:
        fit = family_of(model).estimate(model, model.data, method)
        tails = tuning.tune(fit, tuned, None, seed).tails
    return EmpiricalBayes(name, method, mse, interval, rest.endswith(":raw"), tails)


def defaults(model: Model, method: str, prior: priors.PriorLike, census: bool) -> list[str]:
    """The errors that ``compare`` shows, and the matching prior where the model has one.

    Against a census, the baseline and any FAB interval take the place of the lesser ones.
    """
    fit = family_of(model).estimate(model, model.data, method)
    names = ["second-order"] if census else ["naive", "second-order"]
    if not census and fit.analytic and _works(fit.conditional_terms):
        names.append("conditional")
    measures = [f"{method}:{uncertainty.resolve(fit, name)}" for name in names]
    measures.append(f"bayes:{priors.spell(priors.parse(prior))}")
    if census:
        fab = _works(fit.on_working_scale()[0].left_out)
        return [Direct.name, *measures, *[f"{method}:fab"] * fab]
    if _works(lambda: engines.scale_prior(model, "matching")):
        measures.append("bayes:matching")
    return measures


def _works(attempt: Callable[[], object]) -> bool:
    try:
        attempt()
    except InputError:
        return False
    return True
