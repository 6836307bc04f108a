"""The EBLUP of several responses, and its errors. Symbols are those of ``blocks``.

With G_d the derivatives of G, and C the inverse of their information, an area's targets have

    g1 = KG      g2 = KX·cov(β)·X′K′      g3 = Σ C_de·K·G_d·W·G_e·K′

Given the area's own data, uu′ takes the place of W in g3, for u = W(y − Xβ).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray, log_determinant, take_rows
from bayes_sae.core.arrays import blocks as spans
from bayes_sae.core.errors import listing
from bayes_sae.models.base import Parameters
from bayes_sae.models.joint import Joint
from bayes_sae.models.laws import Law, Normal
from bayes_sae.models.multivariate.base import nearest_covariance, variances_and_correlations
from bayes_sae.models.multivariate.blocks import Blocks, Regression, diagonal, loadings, times
from bayes_sae.models.multivariate.laws import joint_of
from bayes_sae.models.multivariate.model import MultivariateFayHerriot
from frequentist.batch import BatchFit, Terms, refit
from frequentist.multivariate.likelihood import Derivatives, entries, maximum
from frequentist.resampling import Replicates, put_back


@dataclass(frozen=True)
class MultivariateFit(BatchFit[MultivariateFayHerriot]):
    refits_each_area = False

    @classmethod
    def estimate(
        cls,
        model: MultivariateFayHerriot,
        data: FloatArray,
        method: str,
        keep: FloatArray | None = None,
    ) -> Self:
        blocks, failed = model.blocks, np.zeros(len(data), dtype=bool)
        if keep is not None:
            blocks = blocks.keeping(model.lay_out(keep) > 0)
            failed = ~blocks.determined()
            blocks.observed[failed] = model.blocks.observed
        start = np.broadcast_to(model.rough_variances(data), (len(failed), model.targets_each))
        units = np.sqrt(start + model.balanced_variances)
        found, singular = maximum(blocks, model.lay_out(data), start, units, method == "reml")
        found[failed] = np.nan
        dispersion = variances_and_correlations(found)
        return replace(cls.at(model, method, data, dispersion, blocks), at_boundary=singular)

    @classmethod
    def at(
        cls,
        model: MultivariateFayHerriot,
        method: str,
        data: FloatArray,
        dispersion: FloatArray,
        blocks: Blocks | None = None,
    ) -> Self:
        """The fits at given dispersions; NaN marks a failure."""
        given = (blocks or model.blocks).given(
            model.structure.covariance(np.nan_to_num(dispersion))
        )
        parameters = Parameters(Regression(given, model.lay_out(data)).coefficients, dispersion)
        failed = np.isnan(dispersion[:, 0] + parameters.coefficients[:, 0])
        return cls(model, method, data, parameters, np.zeros_like(failed), failed)

    def regression_at(self, dispersion: FloatArray, data: FloatArray) -> Self:
        return self.at(self.model, self.method, data, dispersion)

    @cached_property
    def _covariance(self) -> FloatArray:
        return self.model.structure.covariance(np.nan_to_num(self.parameters.dispersion))

    @cached_property
    def _regression(self) -> Regression:
        return Regression(self.model.blocks.given(self._covariance), self.model.lay_out(self.data))

    @cached_property
    def _units(self) -> FloatArray:
        return np.sqrt(diagonal(self._covariance) + self.model.balanced_variances)

    @cached_property
    def _directions(self) -> FloatArray:
        """Each G_d, (R, q, k, k), in the data's own units."""
        places, units = entries(self.model.targets_each), self._units[:, None]
        return (places + places.mT) * units[..., None] * units[..., None, :]

    @cached_property
    def _sampling(self) -> tuple[FloatArray, FloatArray]:
        """C, and the bias in each direction."""
        found = Derivatives(self._regression, self._directions, self.method == "reml")
        covariance = np.linalg.pinv(np.nan_to_num(found.information), 1e-12, hermitian=True)
        return covariance, -times(covariance, found.lost_score) * (self.method == "ml")

    @cached_property
    def _moves(self) -> FloatArray:
        """Each K·G_d, (R, a, k, q, k): by target, then direction."""
        return np.einsum("raij,rdjl->raidl", self._regression.given.shrinkage, self._directions)

    @cached_property
    def _slopes(self) -> FloatArray:
        """The gradient of each target's g1, (R, a, k, q)."""
        return times(self._moves, self._regression.given.shrinkage)

    def _scores(self, data: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each area's u at these data, and its part of the likelihood's gradient, (R, a, q)."""
        given, model = self._regression.given, self.model
        gaps = model.lay_out(data) - model.blocks.means(self.parameters.coefficients)
        own = times(given.precision, gaps)
        excess = own[..., None] * own[..., None, :] - given.precision
        return own, np.einsum("raij,rdij->rad", excess, self._directions) / 2

    def naive_mse(self) -> FloatArray:
        return self.law.variance + self._g2

    @cached_property
    def _loadings(self) -> FloatArray:
        return loadings(self._regression.given, self._regression.root)

    @property
    def _g2(self) -> FloatArray:
        return self.model.of_targets((self._loadings**2).sum(axis=3))

    @cached_property
    def _g3(self) -> FloatArray:
        """Each area's matrix, (R, a, k, k)."""
        shape = (*self._moves.shape[:3], -1)
        weighted = self._moves @ self._regression.given.precision[:, :, None]
        spread = self._sampling[0][:, None, None] @ self._moves
        return weighted.reshape(shape) @ spread.reshape(shape).mT

    def mse_terms(self) -> Terms:
        g3 = diagonal(self._g3)
        correction = g3 - times(self._slopes, self._sampling[1][:, None])
        return Terms(self.law.variance, self._g2, *map(self.model.of_targets, (g3, correction)))

    def conditional_terms(self) -> Terms:
        terms, covariance = self.mse_terms(), self._sampling[0]
        own, scores = self._scores(self.data)
        moved = times(self._moves, own[:, :, None])
        g3 = (moved @ covariance[:, None] * moved).sum(axis=3)
        # The area's own data pull the estimate of G, and with it their own g1.
        pull = self.model.of_targets(times(self._slopes, scores @ covariance))
        return replace(terms, g3=self.model.of_targets(g3), correction=terms.correction - pull)

    def put_back(self, observed: FloatArray) -> Law:
        model, root = self.model, self._regression.root
        (now, scores), (then, old_scores) = self._scores(observed), self._scores(self.data)
        steps = (scores - old_scores) @ self._sampling[0]
        moved = self._covariance[:, None] + np.einsum("rad,rdij->raij", steps, self._directions)
        given = model.blocks.given(nearest_covariance(moved, self._units[:, None]))
        shifts = times(model.blocks.design.mT, now - then) @ root @ root.mT
        means = times(model.blocks.design, self.parameters.coefficients[:, None] + shifts)
        mean = given.predict(model.lay_out(observed), means)
        return Normal(model.of_targets(mean), model.of_targets(diagonal(given.remaining)))

    def coefficient_covariance(self) -> FloatArray:
        return self._regression.root @ self._regression.root.mT

    def leverage(self) -> FloatArray:
        spread = self._regression.weighted @ self.coefficient_covariance()[:, None]
        shares = (spread * self.model.blocks.design).sum(axis=3)
        return self.model.of_targets(shares)[:, self.model.fitted]

    def joint(self) -> Joint:
        """The error of G reaches an area's responses together, so it is in their covariance."""
        within = self._regression.given.remaining + 2 * self._g3
        return joint_of(self.estimates.reshape(within.shape[:3]), within, self._loadings)

    def restricted_log_likelihood(self) -> FloatArray:
        design = self.model.design
        logs = log_determinant(design.from_user) - log_determinant(self._regression.root)
        return self.log_likelihood() + len(design.names) * np.log(2 * np.pi) / 2 - logs

    def explain_boundary(self) -> str:
        model, named = self.model, self.model.name_dispersion(self.parameters.dispersion[0])
        variances, correlations = np.split(self.parameters.dispersion[0], [model.targets_each])
        effect = "one response's area effects are taken to follow exactly from the others'"
        if (variances == 0).any():
            names = listing(np.array(model.responses)[variances == 0])
            fault = f"The area variance of {names} is estimated as 0"
            effect = "its areas' own data get no weight"
        elif (ends := np.abs(correlations) > 1 - 1e-9).any():
            name = model.parameter_names[model.targets_each + int(ends.argmax())]
            fault = f"The effects' {name} is estimated as {named[name]:+.0f}"
        else:
            fault = "The effects' correlations are at the edge of what is possible"
        return f"{fault}, so {effect}. Compare with full Bayes, which allows for other values."


@put_back.register(MultivariateFit)
def _put_back(
    fit: MultivariateFit, block: Replicates, free: MultivariateFit, refitted: IntArray
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """An area's estimates go back together."""
    model, count = fit.model, fit.model.targets_each
    observed, owners = take_rows(fit.data, block.owners), model.fitted // count
    law, areas = free.put_back(observed), np.unique(owners[refitted])
    mean, variance = law.mean.copy(), law.variance.copy()
    failed = np.repeat(free.failed[:, None], mean.shape[1], axis=1)
    for span in spans(len(block.owners) * len(areas), model.data.size):
        rows, turns = np.divmod(np.arange(span.start, span.stop), len(areas))
        own = owners == areas[turns, None]
        again = refit(fit, np.where(own, observed[rows % len(observed)], block.data[rows]))
        index, targets = (
            np.arange(len(rows))[:, None],
            count * areas[turns, None] + np.arange(count),
        )
        mean[rows[:, None], targets] = again.estimates[index, targets]
        variance[rows[:, None], targets] = again.law.variance[index, targets]
        failed[rows[:, None], targets] = again.failed[:, None]
    return mean, variance, failed
