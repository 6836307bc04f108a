"""A full Bayesian fit, with labels: what users hold, whichever engine made it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from bayes_sae.bayes import combining, tuning
from bayes_sae.bayes.mixture import Mixture, Moments, cdf, draw_parameters, quantiles, spread_cdf
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.combinations.interface import Combinable
from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.display import Summarised, Summary
from bayes_sae.core.errors import InputError, choose
from bayes_sae.core.options import check_level, settle_seed
from bayes_sae.models.base import Model, Parameters
from bayes_sae.models.census.groups import POOLED_DRAWS, Pooling, pooled_table
from bayes_sae.models.joint import Joint

#: Blocks of nodes are sized for benchmarking within about this many groups.
_TYPICAL_GROUPS = 20


@dataclass(frozen=True)
class Source:
    """Where a posterior came from."""

    engine: str
    #: The prior as ``priors.parse`` reads it, and in words.
    prior: str
    prior_description: str
    seed: int | None
    diagnostics: Mapping[str, Any]
    #: Makes the ArviZ data.
    idata: Callable[[], Any]
    #: Gives draws of the parameters. None where the model is the user's own, which also leaves
    #: the variance without its split into components.
    parameters: Callable[[], Parameters] | None
    scaled_prior: ScaledPrior | None = None
    #: Makes the ``pm.Model`` whose every variable is in the ArviZ data, if there is one.
    graph: Callable[[], Any] | None = None
    #: The keywords ``priors`` and ``tails``, where they were given, as JSON values.
    departures: Mapping[str, Any] = field(default_factory=dict)

    @property
    def own_effects(self) -> bool:
        """Whether the posterior is only draws of the targets, with no law given the parameters."""
        return self.parameters is None or self.graph is not None


class Posterior(Combinable, Summarised):
    """The posterior of every area's target. Every table that it returns is a fresh copy.

    Attributes:
        model: The model that was fitted.
        engine: ``"pymc"``, ``"exact"``, or ``"user"`` for draws from the user's own model.
        prior: The prior's name.
        prior_description: The whole prior in words, with its scales.
        departures: The ``priors`` as text and the ``tails``, if either was given.
        seed: The seed that repeats this fit.
        mixture: The posterior as arrays, for code that works on batches.
    """

    def __init__(
        self,
        mixture: Mixture,
        moments: Moments,
        source: Source,
        infinite: tuple[BoolArray, BoolArray],
    ) -> None:
        self.mixture, self._moments, self._source = mixture, moments, source
        self._no_mean, self._no_variance = infinite
        self.model: Model = mixture.model
        self.engine, self.seed = source.engine, source.seed
        self.prior, self.prior_description = source.prior, source.prior_description
        self.departures = dict(source.departures)

    def _mean_like(self, values: FloatArray, name: str) -> pd.Series:
        return self.model.series(np.where(self._no_mean, np.nan, values[0]), name)

    @property
    def estimates(self) -> pd.Series:
        """The posterior means."""
        return self._mean_like(self.model.within_bounds(self._moments.mean[0])[None], "estimate")

    @property
    def estimates_mcse(self) -> pd.Series:
        return self._mean_like(self._moments.mean_mcse, "estimate_mcse")

    @property
    def variance(self) -> pd.Series:
        values = np.where(self._no_variance, np.inf, self._moments.variance[0])
        return self.model.series(values, "variance")

    @property
    def variance_mcse(self) -> pd.Series:
        """The Monte Carlo standard error of each variance: 0 for pure quadrature."""
        values = np.where(self._no_variance, 0, self._moments.variance_mcse[0])
        return self.model.series(values, "variance_mcse")

    def variance_components(self) -> pd.DataFrame:
        """The variance by cause: ``sampling``, ``coefficients`` and ``hyperparameters``."""
        names = ("sampling", "coefficients", "hyperparameters")
        columns = {name: getattr(self._moments, name)[0] for name in names}
        frame = pd.DataFrame(columns, index=self.model.areas)
        frame.loc[self._no_variance, ["sampling", "coefficients"]] = np.inf
        return frame * np.nan if self._source.own_effects else frame

    def intervals(
        self,
        level: float = 0.95,
        method: str = "equal-tailed",
        *,
        replicates: int | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Equal-tailed credible intervals, from the posterior's own distribution function.

        With ``method="calibrated"``, each group of like areas gets the nominal level at which its
        worst coverage over the plausible variances reaches ``level``. That is found from
        ``replicates`` simulated data sets at each, and ``attrs`` records it.
        """
        choose(method, dict.fromkeys(["equal-tailed", "calibrated"]), "interval method")
        tail: Any = (1 - check_level(level)) / 2
        record = {}
        if method == "calibrated":
            if (prior := self._source.scaled_prior) is None:
                raise InputError(
                    "Your own model, priors= or tails= cannot be refitted here. Calibrate it with "
                    "comparisons.PyMCMeasure."
                )
            seed = settle_seed(self.seed if seed is None else seed)
            tuned = tuning.tune(self.mixture, prior, level, replicates, seed)
            tail, record = tuned.tails, tuned.record()
        lower, upper = quantiles(self.mixture, (tail, 1 - tail))[:, 0]
        frame = pd.DataFrame({"lower": lower, "upper": upper}, index=self.model.areas)
        frame.attrs = record
        return frame

    def _default_seed(self) -> int | None:
        return self.seed

    def _marginals(self) -> tuple[FloatArray, FloatArray]:
        return self.estimates.to_numpy(), self.variance.to_numpy()

    def _nodes(self) -> Iterator[tuple[FloatArray, Joint]]:
        return combining.Joints.of(self.mixture, self.model.data).blocks(width=_TYPICAL_GROUPS)

    def _sums(self, weights: Any, level: float) -> dict[str, FloatArray]:
        joints = combining.Joints.of(self.mixture, self.model.data)
        found = combining.sums(self.mixture, joints, weights, level)
        found["estimate"][:, self._no_mean @ abs(weights) > 0] = np.nan
        found["variance"][:, self._no_variance @ abs(weights) > 0] = np.inf
        return found

    def _pooled(self, codes: IntArray, names: pd.Index, level: float) -> pd.DataFrame:
        if self._source.parameters is None:
            raise InputError(
                f"A group's {self.model.target_name} needs draws of the model's parameters, which "
                "your own draws do not give. Use the built-in engines."
            )
        rng, model = np.random.default_rng([self.seed or 0, 12]), cast(Pooling, self.model)
        drawn = model.pooled_draws(codes, draw_parameters(self.mixture, POOLED_DRAWS, rng), rng)
        squares = (drawn - drawn.mean(axis=0)) ** 2
        table = pooled_table(model, drawn.mean(axis=0), squares.mean(axis=0), names, level)
        return table.assign(
            estimate_mcse=drawn.std(axis=0) / len(drawn) ** 0.5,
            variance_mcse=squares.std(axis=0) / len(drawn) ** 0.5,
        )

    def _draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        combining.need_joint(self.mixture)
        if self._source.own_effects:
            return combining.Joints.of(self.mixture, self.model.data).draw(count, rng)
        if self.mixture.draw_targets is not None:
            return self.mixture.draw_targets(count, rng)
        parameters = draw_parameters(self.mixture, count, rng)
        return self.model.target(self.model.data, parameters).draw(rng)

    def _above(self, thresholds: FloatArray) -> FloatArray:
        return 1 - cdf(self.mixture, thresholds[None])[0]

    @cached_property
    def idata(self) -> Any:
        """ArviZ data, with ``theta`` over the dimension ``area``.

        From the exact engine these are independent draws, with the spread on its grid of nodes.
        """
        return self._source.idata()

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The worst ``r_hat``, ``ess_bulk`` and ``ess_tail``, the number of ``divergences``, and
        the ``largest_relative_mcse`` of any variance. The exact engine has no chains to judge.
        """
        error = self._moments.largest_relative_mcse(~self._no_variance)
        return {"engine": self.engine, **self._source.diagnostics, "largest_relative_mcse": error}

    def parameter_draws(self) -> Parameters | None:
        """Draws of the parameters in the model's working form, unless the model is the user's."""
        return None if self._source.parameters is None else self._source.parameters()

    def spread_quantiles(self, probabilities: Any) -> FloatArray:
        """Posterior quantiles of the model's spread, such as the area variance."""
        values, below = spread_cdf(self.mixture)
        inside = (below > 0) & (below < 1) & (values > 0)
        if not inside.any():
            return np.full(np.shape(probabilities), np.nan)
        scores = special.ndtri(np.asarray(probabilities, dtype=float))
        return np.exp(np.interp(scores, special.ndtri(below[inside]), np.log(values[inside])))

    def parameter_summary(self, level: float = 0.95) -> pd.DataFrame:
        """The median and a credible interval of each parameter, from draws."""
        tail, draws = (1 - check_level(level)) / 2, self.parameter_draws()
        probabilities, rows = [0.5, tail, 1 - tail], {}
        if draws is not None:
            model = self.model
            named = model.dispersion_draws(draws.dispersion)
            values = dict(
                zip(model.design.names, model.user_coefficients(draws.coefficients).T, strict=True)
            )
            rows = {
                name: np.quantile(column, probabilities)
                for name, column in (values | named).items()
            }
            if len(named) == 1:
                # A lone dispersion parameter follows from the spread, whose law is known better.
                spread = self.spread_quantiles(probabilities)
                moved = model.with_spread(draws.take(np.zeros(3, dtype=np.intp)), spread)
                ((name, (median, *ends)),) = model.dispersion_draws(moved.dispersion).items()
                rows[name] = np.array([median, *sorted(ends)])
        return pd.DataFrame.from_dict(rows, orient="index", columns=["median", "lower", "upper"])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One row per area: the direct estimate and the posterior's summaries."""
        model = self.model
        parts = [
            model.series(model.direct, "direct"),
            model.series(model.direct_variance, "direct_variance"),
            self.estimates,
            self.variance,
            self.variance_mcse,
            self.intervals(level),
        ]
        return pd.concat(parts, axis=1).assign(sampled=model.sampled)

    def summary(self) -> Summary:
        model = self.model
        return Summary(
            f"{model.title} model, full Bayes by the {self.engine} engine: {model.formula}",
            [
                " ".join([model.describe(), *model.notes]),
                f"Prior: {self.prior_description}.",
                self.parameter_summary().rename(columns={"lower": "2.5%", "upper": "97.5%"}),
                describe_accuracy(self.diagnostics),
            ],
        )


def describe_accuracy(diagnostics: Mapping[str, Any]) -> str:
    """A posterior's ``diagnostics`` in a sentence or two."""
    error = diagnostics["largest_relative_mcse"]
    if error == 0:
        return "The variances come from quadrature and have no Monte Carlo error."
    accuracy = f"The Monte Carlo error of a posterior variance is at most {100 * error:.2g}% of it."
    if "r_hat" not in diagnostics or diagnostics["engine"] == "exact":
        return accuracy
    return (
        f"{diagnostics['chains']} chains of {diagnostics['draws']:,} draws: R-hat at most "
        f"{diagnostics['r_hat']:.3f}, effective sample size at least "
        f"{diagnostics['ess_bulk']:,.0f}, {diagnostics['divergences']} divergences. {accuracy}"
    )
