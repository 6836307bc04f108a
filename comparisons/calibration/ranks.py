"""Simulation-based calibration (Talts and others 2018) of the Bayesian engines.

Draw parameters from the prior and data from the model. If an engine is right, the share of its
posterior that lies below each true value is uniform between 0 and 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_sae.bayes import engines, mixture, priors
from bayes_sae.bayes.family import family_of
from bayes_sae.core.arrays import FloatArray, blocks
from bayes_sae.core.display import Summarised, Summary
from bayes_sae.core.errors import choose
from bayes_sae.core.memory import check_memory
from bayes_sae.core.options import Sampling, check_count, settle_seed
from bayes_sae.core.progress import Progress
from bayes_sae.models.base import Model, check_model
from frequentist.batch import family_of as frequentist_family
from frequentist.result import choose_method

_AREAS_TESTED = 9
_SIGNIFICANCE = 0.01


@dataclass(frozen=True, repr=False)
class RankCheck(Summarised):
    """The result of ``check_ranks``.

    Attributes:
        ranks: One row a data set and one column a quantity: the posterior share below the truth.
        skipped: The data sets that could not determine the coefficients. Leaving them out is a
            choice made on the data alone, which keeps the ranks uniform.
    """

    ranks: pd.DataFrame
    skipped: int
    engine: str
    prior: str
    seed: int

    @property
    def table(self) -> pd.DataFrame:
        """For each quantity, the Kolmogorov-Smirnov test of uniformity."""
        test = stats.kstest(self.ranks.to_numpy(), "uniform", axis=0)
        return pd.DataFrame(
            {"distance": test.statistic, "p_value": test.pvalue}, self.ranks.columns
        )

    @property
    def p_value(self) -> float:
        """The smallest p-value, times the number of quantities."""
        return min(1.0, float(self.table["p_value"].min()) * self.ranks.shape[1])

    @property
    def passed(self) -> bool:
        """Whether the ranks are consistent with uniformity at the 1% level."""
        return self.p_value > _SIGNIFICANCE

    def summary(self) -> Summary:
        verdict = "are consistent with a correct posterior" if self.passed else "are not uniform"
        return Summary(
            f"Ranks of the {self.engine} engine",
            [
                f"{len(self.ranks):,} data sets were drawn under the prior: {self.prior}.",
                f"{self.skipped:,} more could not be fitted." if self.skipped else "",
                self.table,
                f"The ranks {verdict} (p = {self.p_value:.2g}).",
            ],
        )


def _posteriors(
    model: Model, data: FloatArray, prior: priors.ScaledPrior, engine: str, rng: np.random.Generator
) -> Iterator[tuple[slice, mixture.Mixture]]:
    if engine == "exact":
        for rows in blocks(len(data), len(model.areas), 2**11):
            yield rows, engines.integrate(model, data[rows], prior, rng)
        return
    settings = Sampling(500, chains=2, progress=False)
    for rows in blocks(len(data), 1, 1):
        yield rows, engines.sample(model.with_data(data[rows]), prior, settings, rng).mixture


def _spread_rank(posterior: mixture.Mixture, row: int, truth: float) -> float:
    if np.isnan(posterior.weights[row, 0]):
        return np.nan
    values, below = mixture.spread_cdf(posterior, row)
    scores = special.ndtri(np.clip(below, 1e-12, 1 - 1e-12))
    return float(special.ndtr(np.interp(np.log(truth), np.log(values), scores)))


def check_ranks(
    model: Model,
    engine: str = "exact",
    prior: priors.PriorLike = "half-normal",
    replicates: int = 500,
    seed: int | None = None,
) -> RankCheck:
    """Test an engine on a model's design, for the spread and up to nine areas' targets.

    The prior on the spread must be proper. A count model needs a proper prior on its coefficients
    too, as in ``"half-normal(coefficient_scale=0.5)"``. In a normal model the flat prior on them
    gives uniform ranks at any true value, so the fitted ones are used.
    """
    check_model(model)
    choose(engine, engines.ENGINES, "engine")
    scaled, seed = engines.scale_prior(model, prior), settle_seed(seed)
    rng, count = np.random.default_rng(seed), check_count(replicates, "replicates", 10)
    check_memory(count, "replicates", 32 * (model.data.size + len(model.areas)))
    fit = frequentist_family(model).estimate(model, model.data, choose_method(model, None))
    reference = model.interior(fit.parameters)
    truth = family_of(model).draw_prior(model, scaled, reference.repeat(count), rng)
    truth = truth.take(np.argsort(model.spread(truth)))  # like posteriors then share a grid
    data, targets = model.draw(truth, rng)
    usable = ~model.undetermined(data)
    data, targets, spread = data[usable], targets[usable], model.spread(truth)[usable]

    uncertain = np.flatnonzero(model.mean_target_variance(reference)[0] > 0)
    areas = uncertain[np.unique(np.linspace(0, len(uncertain) - 1, _AREAS_TESTED).astype(int))]
    ranks = np.empty((len(data), 1 + len(areas)))
    with Progress("Checking ranks", len(data)) as progress:
        for rows, posterior in _posteriors(model, data, scaled, engine, rng):
            ranks[rows, 0] = [_spread_rank(posterior, *pair) for pair in enumerate(spread[rows])]
            ranks[rows, 1:] = mixture.cdf(posterior, targets[rows])[:, areas]
            progress.advance(rows.stop - rows.start)
    names = [model.spread_name, *(f"area {label}" for label in model.areas[areas])]
    frame = pd.DataFrame(ranks, columns=names).dropna()
    return RankCheck(frame, count - len(frame), engine, scaled.description, seed)
