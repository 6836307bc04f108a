"""One empirical Bayes fit, with labels and warnings: what users hold."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.display import Summarised, Summary, number
from bayes_sae.core.errors import (
    BoundaryWarning,
    DataWarning,
    InputError,
    SaeWarning,
    choose,
    name_areas,
    warn,
)
from bayes_sae.core.options import check_count, check_level, settle_seed
from bayes_sae.models import outliers
from bayes_sae.models.base import Model, check_model
from frequentist import cautions, intervals, tuning, uncertainty
from frequentist.batch import BatchFit, UnavailableError, family_of
from frequentist.combining import CombinableFit
from frequentist.resampling import Plan
from frequentist.uncertainty import Uncertainty

DEFAULT_REPLICATES = 1000
_CONDITIONAL_NAMES = {
    name.removeprefix("conditional-").replace("conditional", "analytic"): name
    for name, method in uncertainty.METHODS.items()
    if method.conditional
}


def choose_method(model: Model, method: str | None) -> str:
    """The model's default estimator, or the named one if it suits the model."""
    names = family_of(model).methods(model)
    if method is None:
        return names[0]
    return choose(method, {name: name for name in names}, f"{model.title} method")


def fit(model: Model, method: str | None = None, *, seed: int | None = None) -> "Fit":
    """Fit a model by empirical Bayes.

    Args:
        model: Any model of ``bayes_sae``.
        method: The estimator of the variance parameters; by default ``"reml"`` for normal models
            and ``"godambe-thompson"`` for counts.
        seed: The seed of any resampling that is not given its own.
    """
    check_model(model)
    method = choose_method(model, method)
    model.warn_of_misfit()
    batch = family_of(model).estimate(model, model.data, method)
    if batch.failed[0]:
        raise InputError(
            f"Method {method!r} found no solution for these data. Try another method, or a "
            "formula with fewer terms."
        )
    if batch.at_boundary[0]:
        warn(batch.explain_boundary(), BoundaryWarning)
    if outliers.takes_tails(model):
        outliers.warn_of_outliers(model, batch.parameters)
    return Fit(batch, settle_seed(seed))


class Fit(CombinableFit, Summarised):
    """An empirical Bayes fit. Every table that it returns is a fresh copy.

    Attributes:
        model: The model that was fitted.
        method: The estimator's name.
        batch: The fit as arrays, for code that works on batches.
    """

    def __init__(self, batch: BatchFit, seed: int) -> None:
        self.batch, self.model, self.method, self._seed = batch, batch.model, batch.method, seed
        self._assessed: dict[tuple[str, int, int], Uncertainty] = {}

    def _series(self, values: FloatArray, name: str) -> pd.Series:
        return self.model.series(np.broadcast_to(values, (1, len(self.model.areas)))[0], name)

    def _frame(self, **columns: Any) -> pd.DataFrame:
        shape = (1, len(self.model.areas))
        rows = {name: np.broadcast_to(values, shape)[0] for name, values in columns.items()}
        return pd.DataFrame(rows, index=self.model.areas)

    @property
    def estimates(self) -> pd.Series:
        return self._series(self.model.within_bounds(self.batch.estimates[0]), "estimate")

    @property
    def coefficients(self) -> pd.Series:
        return self.model.name_parameters(self.batch.parameters)["coefficients"]

    @property
    def coefficient_covariance(self) -> pd.DataFrame:
        to_user, names = self.model.design.to_user, list(self.model.design.names)
        matrix = to_user @ self.batch.coefficient_covariance()[0] @ to_user.T
        return pd.DataFrame(matrix, index=names, columns=names)

    @property
    def standard_errors(self) -> pd.Series:
        """The standard errors of the coefficients."""
        matrix = self.coefficient_covariance
        return pd.Series(np.sqrt(np.diag(matrix)), index=matrix.index, name="standard_error")

    @property
    def parameters(self) -> dict[str, Any]:
        """The variance parameters, by name."""
        return self.model.name_dispersion(self.batch.parameters.dispersion[0].copy())

    @property
    def at_boundary(self) -> bool:
        return bool(self.batch.at_boundary[0])

    @property
    def log_likelihood(self) -> float:
        """The full log-likelihood at the estimates, whatever the method, as R's sae reports it."""
        return float(self.batch.log_likelihood()[0])

    @property
    def restricted_log_likelihood(self) -> float:
        """The restricted log-likelihood at the estimates, as lme4 reports it for REML."""
        return float(self.batch.restricted_log_likelihood()[0])

    @property
    def _parameter_count(self) -> int:
        parameters = self.batch.parameters
        return parameters.coefficients.shape[1] + parameters.dispersion.shape[1]

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self._parameter_count

    @property
    def bic(self) -> float:
        penalty = float(np.log(self.model.observations)) * self._parameter_count
        return -2 * self.log_likelihood + penalty

    @property
    def leverage(self) -> pd.Series:
        """Each fitted area's share in fixing the coefficients."""
        index = self.model.areas[self.model.fitted]
        return pd.Series(self.batch.leverage()[0], index=index, name="leverage", copy=True)

    def _plan(self, replicates: int | None, seed: int | None) -> tuple[Plan, int]:
        count = (
            DEFAULT_REPLICATES if replicates is None else check_count(replicates, "replicates", 2)
        )
        seed = self._seed if seed is None else settle_seed(seed)
        return Plan(count, np.random.default_rng(seed), progress=True), seed

    def _assess(
        self, name: str, replicates: int | None, seed: int | None, *, raw: bool
    ) -> tuple[Uncertainty, dict[str, Any]]:
        """Compute an MSE once, and give its warnings each time that it is asked for."""
        name = uncertainty.resolve(self.batch, name)
        plan, seed = self._plan(replicates, seed)
        key = (name, plan.replicates, seed)
        if key not in self._assessed:
            self._assessed[key] = uncertainty.assess(self.batch, name, plan)
        found, record = self._assessed[key], dict[str, Any](method=name)
        cautions.about_influence(self.batch, name, found, plan)
        if (run := found.resampled) is not None:
            failures = int(run.failures[0])
            cautions.about_failures(failures, run.replicates)
            relative = run.mcse / np.where(found.value > 0, found.value, np.inf)
            record |= {"form": run.form, "replicates": run.replicates, "failures": failures}
            record |= {"largest_relative_mcse": float(relative.max())}
        if uncertainty.METHODS[name].random:
            record["seed"] = seed
        if not raw:
            cautions.about_fallback(self.batch, name, found)
        return found, record

    def mse(
        self,
        method: str = "second-order",
        *,
        replicates: int | None = None,
        seed: int | None = None,
        raw: bool = False,
    ) -> pd.Series:
        """The estimated mean squared error of each area's estimate.

        Args:
            method: ``"second-order"``, ``"naive"``, ``"area-specific"``, ``"jackknife"``,
                ``"weighted-jackknife"``, ``"bootstrap"`` or ``"bootstrap-plain"``. On a transformed
                scale the default is the bootstrap.
            replicates: For a bootstrap; 1,000 by default.
            seed: For a bootstrap.
            raw: Give the formula's own value even where it is negative.

        The result's ``attrs`` record what ran. ``mse_details`` adds Monte Carlo errors by area.
        """
        found, record = self._assess(method, replicates, seed, raw=raw)
        name = "conditional_mse" if uncertainty.METHODS[method].conditional else "mse"
        series = self._series(found.raw if raw else found.value, name)
        series.attrs = record
        return series

    def conditional_mse(
        self,
        method: str = "analytic",
        *,
        replicates: int | None = None,
        seed: int | None = None,
        raw: bool = False,
    ) -> pd.Series:
        """The estimated MSE among data sets that share each area's own data.

        ``method`` is ``"analytic"`` or ``"bootstrap"``, which picks ``"bootstrap-exact"`` or
        ``"bootstrap-one-step"`` by size and records its choice in ``attrs["form"]``. For an
        estimator with no formula the result is empty; a warning and ``attrs["reason"]`` say why.
        """
        name = choose(method, _CONDITIONAL_NAMES, "conditional MSE method")
        try:
            return self.mse(name, replicates=replicates, seed=seed, raw=raw)
        except UnavailableError as error:
            warn(f"The conditional MSE is empty. {error}", SaeWarning)
            series = self._series(np.array(np.nan), "conditional_mse")
            series.attrs = {"method": name, "reason": str(error)}
            return series

    def relative_difference(self) -> pd.Series:
        """Sugasawa and Kubokawa's 100·(conditional MSE − MSE)/MSE, in per cent."""
        mse = self.mse()
        return (100 * (self.conditional_mse() / mse.where(mse > 0) - 1)).rename(
            "relative_difference"
        )

    def mse_details(
        self,
        method: str = "second-order",
        *,
        replicates: int | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Any MSE with its ``mcse``, its ``raw`` value and whether it ``fell_back``.

        Conditional methods are named ``"conditional"`` and ``"conditional-bootstrap"`` here.
        """
        found, record = self._assess(method, replicates, seed, raw=False)
        mcse = 0.0 if found.resampled is None else found.resampled.mcse
        frame = self._frame(mse=found.value, mcse=mcse, raw=found.raw, fell_back=found.fell_back)
        frame.attrs = record
        return frame

    def mse_components(self, *, replicates: int | None = None) -> pd.DataFrame:
        """The terms of the second-order MSE, which is ``g1 + g2 + 2·g3 − bias``.

        ``replicates`` matters on a transformed scale, where the terms come from the bootstrap.
        """
        terms = self._assess("second-order", replicates, None, raw=True)[0].terms
        bias, further = terms.g3 - terms.correction, self.batch.further_terms()
        return self._frame(g1=terms.g1, g2=terms.g2, g3=terms.g3, bias=bias, **further)

    def conditional_mse_components(self, *, replicates: int | None = None) -> pd.DataFrame:
        """The terms of the conditional MSE, which is ``g1 + g2 + g3 + correction``.

        Count models add Sugasawa and Kubokawa's own split, ``t1 + t2 − t11 − t12``.
        """
        paper_terms = getattr(self.batch, "paper_terms", dict)
        terms = self._assess("conditional", replicates, None, raw=True)[0].terms
        return self._frame(**vars(terms), **paper_terms())

    def intervals(
        self,
        level: float = 0.95,
        method: str = "mse",
        *,
        replicates: int | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Prediction intervals: ``"mse"``, ``"conditional"``, ``"cox"`` or ``"bootstrap"``; or:

        - ``"calibrated"``: tuned on ``replicates`` simulated data sets at each plausible variance,
          so that every group of like areas is covered at ``level`` under the model.
        - ``"fab"``: covers each sampled area at ``level`` even if the linking model is wrong. For
          the Fay-Herriot model; an unsampled area has none.
        """
        choose(method, dict.fromkeys([*intervals.METHODS, "calibrated"]), "interval method")
        plan, seed = self._plan(replicates, seed)
        if method == "calibrated":
            tuned = tuning.tune(self.batch, check_level(level), replicates, seed)
            found = intervals.at_tails(self.batch, tuned.tails)
            frame = self._frame(lower=found.lower, upper=found.upper)
            frame.attrs = tuned.record()
            return frame
        check_level(level)
        name = intervals.FROM_MSE.get(method)
        if name is not None and self.batch.on_working_scale()[0] is self.batch:
            mse = self._assess(name, replicates, seed, raw=False)[0].value
            found = intervals.around(self.batch, name, mse, level)
        else:
            found = intervals.intervals(self.batch, method, level, plan)
        frame = self._frame(lower=found.lower, upper=found.upper)
        frame.attrs = {"method": method, "level": level}
        if found.failures is not None and found.relative_mcse is not None:
            cautions.about_failures(int(found.failures[0]), plan.replicates)
            frame.attrs |= {"replicates": plan.replicates, "seed": seed}
            frame.attrs |= {"failures": int(found.failures[0])}
            frame.attrs |= {"relative_mcse": float(found.relative_mcse[0])}
        if method == "fab" and (lacking := frame["lower"].isna()).any():
            frame.attrs["reason"] = reason = (
                f"A FAB interval rests on the area's own direct estimate, so there is none for "
                f"{name_areas(frame.index[lacking])}. Use method='calibrated' there."
            )
            warn(reason, DataWarning)
        if method == "cox" and self.at_boundary:
            warn(
                "At the boundary a Cox interval has little or no width. Use method='mse'.",
                BoundaryWarning,
            )
        return frame

    @property
    def jackknife_covariance(self) -> pd.DataFrame:
        """The weighted jackknife's covariance of the variance components."""
        names = list(self.model.parameter_names)
        matrix = self.batch.weighted_jackknife().covariance[0]
        return pd.DataFrame(matrix, index=names, columns=names)

    @property
    def jackknife_estimates(self) -> pd.Series:
        """Prasad and Rao's bias-reduced predictor, for a nested error or random slope model."""
        estimates = self.batch.weighted_jackknife().estimates
        if estimates is None:
            raise UnavailableError(
                "The jackknife predictor is defined for unit-level models. Use .estimates."
            )
        return self._series(estimates, "jackknife_estimate")

    def mixed_effect(self, fixed: Any, random: Any) -> pd.DataFrame:
        """Predict h′β + λ′v in every area of a unit-level model, with its second-order MSE.

        ``fixed`` (h) and ``random`` (λ) map coefficient and effect names to weights, absent ones
        being 0. They may also be sequences in the model's order, or frames indexed by area.
        """
        from frequentist.mixed_effect import predict

        return self._frame(**predict(self.batch, fixed, random))

    @property
    def area_effects(self) -> pd.DataFrame:
        """The predicted random effects of a unit-level model, one column each."""
        from frequentist.mixed_effect import effect_names

        names = effect_names(self.batch)
        return pd.DataFrame({name: self.mixed_effect({}, {name: 1})["estimate"] for name in names})

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One row per area: the direct estimate, the EB estimate, its errors and its interval."""
        model, bounds = self.model, self.intervals(level)
        return self._frame(
            direct=model.direct,
            direct_variance=model.direct_variance,
            estimate=self.estimates.to_numpy(),
            naive_mse=self.batch.naive_mse(),
            mse=self.mse().to_numpy(),
            conditional_mse=self.conditional_mse().to_numpy(),
            lower=bounds["lower"].to_numpy(),
            upper=bounds["upper"].to_numpy(),
            sampled=model.sampled,
        )

    def summary(self) -> Summary:
        model = self.model
        values = model.dispersion_draws(self.batch.parameters.dispersion)
        parameters = ", ".join(f"{name} = {number(value[0])}" for name, value in values.items())
        return Summary(
            f"{model.title} model, empirical Bayes by {self.method!r}: {model.formula}",
            [
                " ".join([model.describe(), *model.notes]),
                pd.DataFrame(
                    {"estimate": self.coefficients, "standard error": self.standard_errors}
                ),
                f"{parameters}. Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, "
                f"BIC {self.bic:.2f}.",
                self.batch.explain_boundary() if self.at_boundary else "",
            ],
        )
