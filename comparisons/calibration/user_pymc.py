"""A user's own PyMC model as a measure."""

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_sae.bayes import compat, engines
from bayes_sae.bayes.user_draws import by_area
from bayes_sae.core.errors import ConvergenceWarning, InputError, warn
from bayes_sae.core.options import check_count
from bayes_sae.models.base import Model
from comparisons.calibration.trial import Outcome, Trial, miss

#: A data set with more divergent draws than this share gets a warning.
_DIVERGENT = 0.01


def _as_observed(trial: Trial) -> Model:
    """The model of a trial's one data set, with the attributes that a user's code reads."""
    model = copy.copy(trial.model)
    model.data, model.sampled = trial.data, ~trial.missed[0]
    model.direct = np.atleast_2d(model.direct)[0].copy()
    model.direct_variance = np.atleast_2d(model.direct_variance)[0].copy()
    model.direct[model.fitted] = trial.model.direct_estimates(trial.data)[0]
    model.direct_variance[model.fitted] = trial.model.direct_variances(trial.data)[0]
    model.direct[~model.sampled] = model.direct_variance[~model.sampled] = np.nan
    return model


@dataclass(frozen=True)
class PyMCMeasure:
    """Your own PyMC model's posterior mean, variance and credible interval, for ``calibrate``.

    Args:
        build: A function from a model to a ``pm.Model`` with ``theta`` over ``area``.
            It gets each simulated data set as a model, and reads ``model.direct``,
            ``model.direct_variance`` and ``model.areas``, or a count model's ``model.data[0]`` and
            ``model.sizes``. Put whatever comes from those in ``pm.Data``, and it is compiled once.
            ``bayes_sae.build`` serves as it is, or with its keywords set by ``functools.partial``.
        name: The measure's name in the study.
        replicates: About how many of the study's data sets are sampled.
        draws: Draws for each chain.
        tune: Warm-up steps for each chain.
        chains: The number of chains.
        target_accept: The sampler's acceptance rate. Raise it if there are divergences.
    """

    build: Callable[[Model], Any]
    name: str = "pymc"
    _: KW_ONLY
    replicates: int = 200
    draws: int = 1000
    tune: int = 400
    chains: int = 2
    target_accept: float = 0.9

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise InputError("PyMCMeasure takes a function from a model to a pm.Model.")
        if self.build is engines.build:
            object.__setattr__(self, "build", partial(engines.build, form="hierarchical"))
        for name, least in {"replicates": 2, "draws": 20, "tune": 1, "chains": 1}.items():
            check_count(getattr(self, name), name, least)

    def _check(self, trial: Trial, sampler: Any) -> None:
        """Refuse a function that would fit the same data every time."""
        other = trial.take(np.array([0]))
        other.data = trial.model.take(slice(1)).draw(other.truth, trial.rng("probe"))[0]
        one, two = (
            sampler.shape_of(self.build(_as_observed(item)))
            for item in (trial.take(np.array([0])), other)
        )
        if one.matches(two):
            pairs = zip(one.data, two.data, strict=True)
            if all(np.array_equal(a.get_value(), b.get_value(), equal_nan=True) for a, b in pairs):
                raise InputError(
                    f"The PyMC model of {self.name!r} is the same for different data sets. Take "
                    "the responses from build's argument, as model.direct, not from your own table."
                )
        else:
            warn(
                f"The PyMC model of {self.name!r} is compiled again for each data set, which is "
                "slow. Put every number that comes from the data in pm.Data.",
                ConvergenceWarning,
            )

    def _draws(self, trial: Trial, sampler: Any) -> np.ndarray:
        model, seed = _as_observed(trial), int(trial.rng(self.name).integers(2**63))
        settings = {
            name: getattr(self, name) for name in ("draws", "tune", "chains", "target_accept")
        }
        trace = sampler.sample(self.build(model), seed, **settings)
        if compat.group(trace, "sample_stats")["diverging"].mean() > _DIVERGENT:
            warn(
                f"Over {_DIVERGENT:.0%} of the draws of {self.name!r} diverged on some data sets, "
                "so its figures may reflect the sampler and not the model. Raise target_accept, or "
                "use a non-centred form.",
                ConvergenceWarning,
            )
        return np.concatenate(by_area(model, compat.group(trace, "posterior")["theta"]))

    def evaluate(self, trial: Trial) -> Outcome:
        with compat.quiet():
            from bayes_sae.bayes.sampling import user_models
        sums, count, areas = (
            trial.combinations,
            trial.quota(self.replicates),
            trial.targets.shape[1],
        )
        targets = (
            trial.targets if sums is None else np.hstack([trial.targets, trial.targets @ sums])
        )
        mean, variance, lower, upper = np.zeros((4, *targets.shape))
        absent, tail = np.ones(targets.shape, dtype=bool), (1 - (trial.level or 0.95)) / 2
        with compat.quiet():
            if count and trial.opens_chunk:
                self._check(trial, user_models)
            for row in np.flatnonzero(~trial.model.undetermined(trial.data)[:count]):
                draws = self._draws(trial.take(np.array([row])), user_models)
                draws = draws if sums is None else np.hstack([draws, draws @ sums])
                mean[row], variance[row], absent[row] = (
                    draws.mean(axis=0),
                    draws.var(axis=0, ddof=1),
                    False,
                )
                lower[row], upper[row] = np.quantile(draws, [tail, 1 - tail], axis=0)

        def outcome(span: slice, combined: Outcome | None = None) -> Outcome:
            covered, length = (lower <= targets) & (targets <= upper), upper - lower
            return Outcome(
                mean[:, span],
                variance[:, span],
                None if trial.level is None else covered[:, span],
                None if trial.level is None else length[:, span],
                absent=absent[:, span],
                combined=combined,
                miss=None if trial.level is None else miss(lower, upper, targets)[:, span],
            )

        return outcome(slice(areas), None if sums is None else outcome(slice(areas, None)))
