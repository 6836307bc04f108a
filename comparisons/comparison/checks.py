"""The small tables behind the plots that need more than a comparison's own columns.

They are computed while the fits are at hand, and stored in summary.json, so that a loaded result
draws the same plots. Each check has a limit on its cost; ``omitted`` says what was left out.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

import bayes_sae
from bayes_sae.bayes import priors
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.core.arrays import FloatArray, IntArray, blocks
from bayes_sae.core.errors import InputError, collecting, label_text
from bayes_sae.models.base import Parameters
from comparisons.comparison.density import smooth_cdf
from comparisons.storage.conventions import set_aside
from frequentist import Fit, uncertainty
from frequentist.batch import family_of
from frequentist.resampling import Plan

Frames = dict[str, pd.DataFrame]


#: The checks that can fail, which ``compare`` therefore runs at once.
ALARMS = ("predictive", "exhibits", "engines")
_ALL = ("conditional", "spread", "priors", "predictive", "effects", "exhibits", "engines")
_ROWS = 120
#: Numbers of data sets for a check to simulate, each with the most values that it may cost.
_SIMULATIONS = {1_000: 2_000_000, 200: 20_000_000}
_FEWEST_SETS = 40
#: The largest data set whose conditional MSE is traced.
_TRACED_VALUES = 400_000
#: The most areas at which every estimator is refitted, and the most nodes × areas for each prior.
_REFITTED_AREAS, _INTEGRATED_VALUES = 20_000, 20_000_000
#: The most correlated targets for which each prior gets a fit.
_LINKED_AREAS = 500
_STATISTICS = {
    "mean square": lambda residuals: (residuals**2).mean(axis=1),
    "skewness": lambda residuals: (
        (residuals**2 * residuals).mean(axis=1) / (residuals**2).mean(axis=1) ** 1.5
    ),
    "largest": lambda residuals: residuals.max(axis=1),
    "smallest": lambda residuals: residuals.min(axis=1),
}


def _ranks(count: int) -> IntArray:
    """Every rank, or as many as fit, spaced evenly on the normal scale to keep the tails."""
    if count <= _ROWS:
        return np.arange(count)
    edge = special.ndtri(0.5 / count)
    return np.unique((special.ndtr(np.linspace(edge, -edge, _ROWS)) * count).astype(np.intp))


def _ordered(observed: FloatArray, simulated: FloatArray) -> pd.DataFrame:
    """Sorted values beside the range that holds 95% of the simulated ones at the same ranks."""
    ranks = _ranks(len(observed))
    lower, median, upper = np.nanquantile(simulated, [0.025, 0.5, 0.975], axis=0)
    return pd.DataFrame(
        {
            "probability": (ranks + 0.5) / len(observed),
            "observed": np.sort(observed)[ranks],
            "lower": lower,
            "median": median,
            "upper": upper,
        }
    )


def _at_ranks(values: FloatArray) -> FloatArray:
    return np.sort(values, axis=1)[:, _ranks(values.shape[1])]


class _Checks:
    """One method for each check. It raises ``InputError`` with the reason if it does not apply."""

    def __init__(self, fit: Fit, posterior: Posterior, seed: int) -> None:
        self.fit, self.posterior, self.model, self.seed = fit, posterior, fit.model, seed
        size = max(self.model.data.size, len(self.model.areas))
        affordable = (min(sets, most // size) for sets, most in _SIMULATIONS.items())
        self.sets = max(_FEWEST_SETS, *affordable)

    def _simulate(self, truths: Parameters, stream: int) -> Iterator[tuple[FloatArray, Parameters]]:
        rng = np.random.default_rng([self.seed, 7, stream])
        for rows in blocks(len(truths), self.model.data.size):
            yield self.model.draw(truths.take(rows), rng)[0], truths.take(rows)

    def _need_own_model(self) -> None:
        if self.posterior.engine == "user":
            raise InputError(
                "The draws are from your own model, whose parameters are not known here."
            )

    @cached_property
    def _exact(self) -> Posterior:
        self._need_own_model()
        if self.posterior.departures:
            raise InputError("It needs the exact engine, which takes neither priors= nor tails=.")
        if self.posterior.engine == "exact":
            return self.posterior
        if len(self.model.areas) > _REFITTED_AREAS:
            raise InputError(f"It is not run on more than {_REFITTED_AREAS:,} areas.")
        return bayes_sae.fit(self.model, "exact", self.posterior.prior, self.seed)

    def conditional(self) -> Frames:
        """The conditional MSE of three areas as their data vary, with the parameters held fixed."""
        model, batch = self.model, self.fit.batch
        if not batch.analytic:
            raise InputError(
                "This model's conditional MSE is a bootstrap's, so it has no formula to trace."
            )
        if model.data.size > _TRACED_VALUES:
            raise InputError("It is not traced for so many areas.")
        batch.conditional_terms()
        mse = self.fit.mse().to_numpy()
        order = np.flatnonzero(mse[model.fitted] > 0)
        # A small area is one with little data of its own.
        order = order[np.argsort(model.sizes[order], kind="stable")]
        if not len(order):
            raise InputError("No sampled area has an error above 0.")
        if model.size_is_variance:
            order = order[::-1]
        shares = {"small": 0.05, "typical": 0.5, "large": 0.95}
        roles = {
            int(order[round(share * (len(order) - 1))]): role for role, share in shares.items()
        }
        observed = model.direct[model.fitted]
        directs = {
            row: np.append(observed[row], model.possible_directs(row, batch.parameters))
            for row in roles
        }
        # At fixed parameters an area's error depends on its own data alone, so all move at once.
        data = np.repeat(model.data, max(map(len, directs.values())), axis=0)
        for row, values in directs.items():
            data[1 : len(values), row] = model.with_direct(row, values[1:])
        plan, positions = Plan(2, np.random.default_rng(0)), model.fitted[list(roles)]
        found = np.vstack(
            [
                uncertainty.assess(batch.with_data(data[rows]), "conditional", plan).value[
                    :, positions
                ]
                for rows in blocks(len(data), model.data.size)
            ]
        )
        parts = [
            pd.DataFrame(
                {
                    "area": label_text(model.areas[position]),
                    "role": roles[row],
                    "direct": values,
                    "conditional_mse": column[: len(values)],
                    "mse": mse[position],
                    "observed": np.arange(len(values)) == 0,
                }
            ).sort_values("direct", kind="stable")
            for (row, values), position, column in zip(
                directs.items(), positions, found.T, strict=True
            )
        ]
        return {"conditional": pd.concat(parts, ignore_index=True)}

    def spread(self) -> Frames:
        """The posterior density of the spread, and each estimator's value of it."""
        self._need_own_model()
        model, family = self.model, family_of(self.model)
        estimates = {self.fit.method: model.spread(self.fit.batch.parameters)[0]}
        for method in family.methods(model) if len(model.areas) <= _REFITTED_AREAS else ():
            try:
                if method not in estimates:
                    batch = family.estimate(model, model.data, method)
                    estimates[method] = (
                        np.nan if batch.failed[0] else model.spread(batch.parameters)[0]
                    )
            except InputError:
                continue  # an estimator that this design defeats has no value to mark
        marks = pd.DataFrame(
            {"method": list(estimates), "spread": list(estimates.values())}
        ).dropna()

        low, quartile, most, high = self.posterior.spread_quantiles([0.0005, 0.75, 0.9, 0.9995])
        if np.isnan(low):
            raise InputError("The posterior of the spread has no width to draw.")
        high = max(min(high, max(most, 3 * quartile)), 1.05 * marks["spread"].max())
        low = min(low, 0.98 * marks["spread"].min())
        edges = np.linspace(0 if low < high / 4 else low, high, _ROWS + 1)
        below = smooth_cdf(self.posterior.mixture, edges)
        density = {
            "spread": (edges[1:] + edges[:-1]) / 2,
            "density": np.diff(below) / np.diff(edges),
        }
        return {"spread": pd.DataFrame(density), "estimators": marks.reset_index(drop=True)}

    def priors(self) -> Frames:
        """How each prior that the model accepts changes the posterior variances and means."""
        base, rows = self._exact, []
        values = base.mixture.weights.size * len(self.model.areas)
        linked = not self.model.independent_areas and len(self.model.areas) > _LINKED_AREAS
        if base.mixture.costly or linked or values > _INTEGRATED_VALUES:
            raise InputError("It is not run where each fit takes so long. Use extra_priors=.")
        usable = np.isfinite(base.variance) & (base.variance > 0)
        if not usable.any():
            raise InputError("No area has a posterior variance above 0.")
        variance, estimates = base.variance[usable], base.estimates[usable]
        for name in dict.fromkeys([base.prior, *priors.PRIORS]):
            try:
                same = name == base.prior
                other = base if same else bayes_sae.fit(self.model, "exact", name, self.seed)
            except InputError:
                continue  # the model refuses this prior
            ratios = (other.variance[usable] / variance).to_numpy()
            shifts = (other.estimates[usable] - estimates).abs() / np.sqrt(variance)
            levels = np.quantile(ratios, [0, 0.25, 0.5, 0.75, 1], method="nearest")
            names = ("smallest", "lower_quartile", "median", "upper_quartile", "largest")
            rows.append(
                {
                    "prior": name,
                    **{f"ratio_{key}": level for key, level in zip(names, levels, strict=True)},
                    "largest_shift": shifts.max(),
                    "spread_median": float(other.spread_quantiles(0.5)),
                }
            )
        return {"priors": pd.DataFrame(rows)}

    def predictive(self) -> Frames:
        """Data sets with new area effects, drawn at parameters from the posterior."""
        self._need_own_model()
        if "tails" in self.posterior.departures:
            raise InputError("It draws normal effects, and this posterior's are Student-t.")
        model, draws = self.model, self.posterior.parameter_draws()
        assert draws is not None
        chosen = np.unique(np.linspace(0, len(draws) - 1, self.sets).astype(np.intp))
        directs, exceeded = [], []
        for data, truths in self._simulate(draws.take(chosen), 0):
            directs.append(_at_ranks(model.direct_estimates(data)))
            new, seen = model.residuals(data, truths), model.residuals(model.data, truths)
            # A tie counts half: with rare events the smallest residual is nearly always a 0's.
            signs = [np.sign(measure(new) - measure(seen)) for measure in _STATISTICS.values()]
            exceeded.append((1 + np.nan_to_num(signs)) / 2)
        shares = np.hstack(exceeded).mean(axis=1)
        tests = {"statistic": list(_STATISTICS), "p_value": shares, "replicates": len(chosen)}
        return {
            "predictive": _ordered(model.direct[model.fitted], np.vstack(directs)),
            "predictive_tests": pd.DataFrame(tests),
        }

    def effects(self) -> Frames:
        """The standardised area effects in order, with the range that the fitted model gives."""
        standardisers = self.model.standardised_effects(self.fit.batch.parameters)
        simulated: dict[str, list[FloatArray]] = {name: [] for name in standardisers}
        for data, _ in self._simulate(self.fit.batch.parameters.repeat(self.sets), 1):
            for name, standardise in standardisers.items():
                simulated[name].append(_at_ranks(standardise(data)))
        parts = {
            name: _ordered(standardise(self.model.data)[0], np.vstack(simulated[name]))
            for name, standardise in standardisers.items()
        }
        return {"effects": pd.concat(parts, names=["effect"]).reset_index(0).reset_index(drop=True)}

    def exhibits(self) -> Frames:
        """The model's own tables, and a list of how to show each."""
        found = self.model.exhibits(self.fit.batch.parameters)
        listed = pd.DataFrame([vars(item) for item in found], dtype=object)
        tables = {item.name: item.table.reset_index(drop=True) for item in found}
        return {"exhibits": listed.drop(columns="table").infer_objects(), **tables} if found else {}

    def engines(self) -> Frames:
        """The sampler's variances beside the exact engine's, always with the worst areas."""
        if self.posterior.engine == "exact":
            return {}
        exact, sampled = self._exact, self.posterior
        table = pd.DataFrame(
            {
                "area": list(map(label_text, self.model.areas)),
                "exact_variance": exact.variance.to_numpy(),
                "sampler_variance": sampled.variance.to_numpy(),
                "mcse": np.hypot(exact.variance_mcse, sampled.variance_mcse).to_numpy(),
            }
        )
        table = table[np.isfinite(table["exact_variance"]) & (table["exact_variance"] > 0)]
        gaps = (table["sampler_variance"] - table["exact_variance"]).abs()
        worst = [(gaps / table[name]).nlargest(10).index for name in ("exact_variance", "mcse")]
        kept = table.index[:: max(1, -(-len(table) // _ROWS))].union(worst[0]).union(worst[1])
        return {"engines": table.loc[kept].reset_index(drop=True)}


def compute(fit: Fit, posterior: Posterior, seed: int, names: tuple[str, ...] = _ALL) -> Frames:
    """Run every check that applies. The tables are described in docs/outputs.md."""
    checks, frames, omitted = _Checks(fit, posterior, seed), {}, {}
    for name in names:
        try:
            with np.errstate(all="ignore"), collecting(silent=True):
                frames.update(getattr(checks, name)())
        except InputError as error:
            omitted[name] = str(error)
        except Exception as error:
            omitted[name] = set_aside(f"The {name} check", error)
    reasons = pd.DataFrame({"check": list(omitted), "reason": list(omitted.values())})
    return frames | {"omitted": reasons} if omitted else frames
