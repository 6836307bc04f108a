"""The Fay-Herriot model whose covariates are themselves estimates.

An area's target is z′α + x′β + v, where z are its exact covariates, and x is seen only with
independent errors of known variance. The true x are random: normal about their own regression Γ′z,
with covariance T. So the response and the noisy covariates are one block of estimates.

The dispersion holds the area variance, then T's variances and correlations, then Γ. Users see only
the first: wherever they state parameters, the others are those that the covariates show.
"""

import copy
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.errors import DataWarning, InputError, listing, name_areas, warn
from bayes_sae.formulas.design import Design
from bayes_sae.models.base import Census, Model, Parameters
from bayes_sae.models.exhibits import Exhibit
from bayes_sae.models.fay_herriot import FAY_HERRIOT
from bayes_sae.models.fay_herriot.model import FayHerriot
from bayes_sae.models.multivariate.base import (
    BlockCensus,
    BlockModel,
    Structure,
    nearest_covariance,
    variances_and_correlations,
)
from bayes_sae.models.multivariate.blocks import Blocks, diagonal, times
from bayes_sae.surveys.names import check_name
from bayes_sae.tables.frames import as_frame, find_column, fold, numbers

_MOST_COVARIATES = 4
#: The relative error that the noise alone gives a corrected slope: warn above the first, and
#: refuse above the second, where the correction divides by a number that may well be 0.
_SHAKY, _HOPELESS = 0.2, 1.0
_TAKEN_OVER = (
    "formula",
    "areas",
    "target_name",
    "design",
    "tables",
    "design_variance",
    "bounds",
    "records",
)


def with_noisy_covariates(plain: FayHerriot, columns: Any) -> Model:
    """The model of ``FayHerriot(..., covariate_variance=columns)``, given that without it."""
    model = NoisyCovariates(plain, columns)
    if not len(model.noisy):
        return plain
    model.arguments = {**plain.arguments, "covariate_variance": columns}
    model.settings = {**plain.settings, "covariate_variance": dict(columns)}
    model.warnings = (*plain.warnings, *model.warnings)
    return model


class NoisyCovariates(BlockModel):
    """What ``FayHerriot`` returns when some ``covariate_variance`` is above 0.

    Attributes:
        plain: The model that takes the covariates as exact.
        noisy: The positions of the q noisy covariates among the coefficients.
        errors: Their variances, (M, q).
        slope_rows: (q, p). It maps working coefficients to the noisy covariates' slopes.
        exact_rows: The same, to the working coefficients of the exact covariates alone.
    """

    description = FAY_HERRIOT
    parameter_names, spread_name = ("area_variance",), "area variance"
    targets_each = 1

    def __init__(self, plain: FayHerriot, columns: Any) -> None:
        self.plain = plain
        for name in _TAKEN_OVER:
            setattr(self, name, getattr(plain, name))
        self.noisy, self.errors = _read_errors(plain, columns)
        if not len(self.noisy):
            return
        if plain.transform is not None or plain.enumerated.any():
            raise InputError(
                "covariate_variance= cannot be combined with transform= or with fully enumerated "
                "areas. Leave out one of them."
            )
        design, count = plain.design, len(self.noisy)
        names, matrix = np.array(design.names), design.basis @ design.from_user
        exact = np.delete(np.arange(len(names)), self.noisy)
        if "Intercept" not in names:
            raise InputError("covariate_variance= needs an intercept. Keep it in the formula.")
        self._exact = Design(matrix[:, exact], names[exact].tolist(), plain.sampled)
        self.slope_rows = design.to_user[self.noisy]
        self.exact_rows = self._exact.from_user @ design.to_user[exact]
        self.slope_columns = design.from_user[:, self.noisy]
        self.exact_columns = design.from_user[:, exact] @ self._exact.to_user
        self.covariates = matrix[:, self.noisy]
        self.structure = Structure(1 + count, count)
        self.variance_names = [
            self.spread_name,
            *(f"true variance of {n}" for n in names[self.noisy]),
        ]
        self._follow(plain)
        reliability = self._check_reliability(names[self.noisy].tolist())
        self.notes = (
            *plain.notes,
            f"{listing(names[self.noisy])} is measured with error: about {reliability:.0%} of its "
            "variance is real. Empirical Bayes takes the true values as fixed (Ybarra and Lohr "
            "2008). Full Bayes, the conditional MSE and studies take them as random: normal about "
            "a regression on the exact covariates.",
        )

    def _follow(self, plain: FayHerriot, row: int = 0) -> None:
        """Take the direct estimates and the variances of one row of ``plain``."""
        direct, variances, finite = (
            values[row] if values.ndim == 2 else values
            for values in (plain.direct, plain.direct_variance, plain.finite_variance)
        )
        size, sampled = self.structure.size, ~np.isnan(direct + variances)
        variances = np.column_stack([np.where(sampled, variances, 0), self.errors])
        blocks = Blocks(
            np.einsum("jl,ap->ajlp", np.eye(size), self._exact.basis).reshape(
                len(direct), size, -1
            ),
            variances[:, :, None] * np.eye(size),
            np.column_stack([sampled, np.ones(self.errors.shape, dtype=bool)]),
            np.column_stack([finite, np.zeros(self.errors.shape)]),
        )
        self._observe(blocks, np.column_stack([direct, self.covariates]))

    def _check_reliability(self, names: list[str]) -> float:
        """The least share of real variation in any combination of the covariates."""
        weights = self.starting_weights(self.data)[0, self.fitted]
        rows, errors = self.design.basis[self.fitted], weights @ self.errors[self.fitted]
        noise = self.slope_rows.T * errors @ self.slope_rows
        shares = np.linalg.eigvals(np.linalg.solve(rows.T * weights @ rows, noise)).real
        reliability = 1 - float(shares.max())
        chance = (1 - reliability) * np.sqrt(2 * (weights**2).sum()) / weights.sum()
        fault = f"Only about {max(reliability, 0):.0%} of the variance of {listing(names)} is real"
        cure = "Check that covariate_variance= holds variances; or leave it, or the covariate, out."
        if chance >= _HOPELESS * reliability:
            raise InputError(f"{fault}, too little in these areas to tell a slope. {cure}")
        if chance > _SHAKY * reliability:
            warn(
                f"{fault}, so the corrected slope is unstable, and the estimates may be worse "
                f"than the plain model's. {cure}",
                DataWarning,
            )
        return reliability

    def design_of(self, data: FloatArray) -> FloatArray:
        """The working design with each data set's own covariates: (R, M, p)."""
        return (
            self.design.basis + (self.lay_out(data)[:, :, 1:] - self.covariates) @ self.slope_rows
        )

    def starting_weights(self, data: FloatArray) -> FloatArray:
        """Rough weights of the areas, (R, M), under which a few wild covariates count little."""
        variances, totals = diagonal(self.blocks.sampling), self.rough_variances(data)
        slopes = totals[:, :1] / (totals + self.balanced_variances)[:, 1:]  # squared, at most
        return self.sampled / (totals[:, :1] + variances[:, 0] + slopes @ self.errors.T)

    def true_covariates(self, data: FloatArray, keep: FloatArray | None = None) -> FloatArray:
        """Moment estimates of T and Γ, as the dispersion holds them. ``keep`` is (R, M)."""
        values, basis = self.lay_out(data)[:, :, 1:], self._exact.basis
        units = (self.rough_variances(data) + self.balanced_variances)[:, 1:]
        weights = (1 if keep is None else keep) / (1 + (self.errors / units[:, None]).sum(axis=2))
        weighted = basis * weights[:, :, None]
        spread = np.linalg.pinv(basis.T @ weighted, hermitian=True)
        slopes = spread @ (weighted.mT @ values)
        gaps = values - basis @ slopes
        free = weights * (1 - (weighted @ spread * basis).sum(axis=2))
        excess = (gaps * weights[:, :, None]).mT @ gaps
        excess -= (free @ self.errors)[:, :, None] * np.eye(len(self.noisy))
        # A floor keeps the blocks invertible where some covariates have no error.
        floor = 1e-6 * units[:, :, None] * np.eye(len(self.noisy))
        covariance = nearest_covariance(excess / free.sum(axis=1)[:, None, None], np.sqrt(units))
        shape = variances_and_correlations(covariance + floor)
        return np.hstack([shape, slopes.mT.reshape(len(slopes), -1)])

    def split(self, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        working, count = parameters.coefficients, len(self.noisy)
        shape, means = np.split(parameters.dispersion, [self.structure.width - count], axis=1)
        slopes = working @ self.slope_rows.T
        own = working @ self.exact_rows.T + times(means.reshape(len(means), count, -1).mT, slopes)
        return np.hstack([shape, slopes]), np.hstack([own, means])

    def join(self, values: FloatArray, linear: FloatArray) -> Parameters:
        shape, slopes = np.split(values, [-len(self.noisy)], axis=1)
        own, means = np.split(linear, [len(self.exact_rows)], axis=1)
        own = own - times(means.reshape(len(means), len(self.noisy), -1).mT, slopes)
        working = own @ self.exact_columns.T + slopes @ self.slope_columns.T
        return Parameters(working, np.hstack([shape, means]))

    def name_dispersion(self, dispersion: FloatArray) -> dict[str, Any]:
        return super().name_dispersion(dispersion[:1])

    def dispersion_draws(self, dispersion: FloatArray) -> dict[str, FloatArray]:
        return super().dispersion_draws(dispersion[:, :1])

    def read_dispersion(self, named: Mapping[str, Any]) -> FloatArray:
        return np.append(super().read_dispersion(named), self.true_covariates(self.data)[0])

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """That of the direct estimate given the covariates, as in the plain model."""
        return self.conditional_log_likelihood(data, parameters)

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        given, means = self.at(parameters)
        scores = self._fitted(times(given.precision, self.lay_out(data) - means))
        return scores / np.sqrt(self._fitted(diagonal(given.precision)))

    def redraw_sampling(
        self, count: int, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray] | None:
        true, estimated = self.plain.redraw_variances(count, rng)
        if true is self.plain:
            return None
        return true.direct_variance[:, :, None], estimated.direct_variance[:, :, None]

    def against(self, census: Any) -> Census:
        truth = self.plain.against(census)
        note = f"{truth.description} The covariates keep the values that they have."
        return BlockCensus(truth.targets, truth.sizes, note, _Samples(self.without_tables(), truth))

    def exhibits(self, parameters: Parameters) -> list[Exhibit]:
        return self.plain.exhibits(parameters)

    def with_formula(self, formula: str) -> Self:
        plain = FayHerriot(**{**self.arguments, "formula": formula, "covariate_variance": None})
        terms = set(map(fold, plain.design.names))
        given = self.arguments["covariate_variance"].items()
        kept = {name: column for name, column in given if fold(name) in terms}
        return with_noisy_covariates(plain, kept) if kept else plain  # type: ignore[return-value]

    def without_tables(self) -> Self:
        bare = super().without_tables()
        bare.plain = self.plain.without_tables()
        return bare

    def code(self) -> str:
        plain = copy.copy(self.plain)
        plain.settings = self.settings
        return plain.code()


def _read_errors(plain: FayHerriot, columns: Any) -> tuple[IntArray, FloatArray]:
    """The positions of the covariates that have an error somewhere, and its variances."""
    if not isinstance(columns, Mapping) or not 0 < len(columns) <= _MOST_COVARIATES:
        raise InputError(
            f"covariate_variance= maps 1 to {_MOST_COVARIATES} covariates to the columns of their "
            "variances, as in {'x': 'x_variance'} (--covariate-variance x=x_variance)."
        )
    if "survey" in plain.settings and plain.tables != ("population",):
        raise InputError(
            "With a Survey, noisy covariates and their variances come from population=, with one "
            "row an area."
        )
    frame = as_frame(plain.arguments[plain.tables[0] if plain.tables else "data"])
    names, places, errors = plain.design.names, [], []
    for name, column in columns.items():
        key = str(find_column(frame, name, "covariate_variance="))
        uses = [term for term in names if re.search(rf"(?<![\w.]){re.escape(key)}(?![\w.])", term)]
        if uses != [key]:
            found = f"it enters as {listing(uses)}" if uses else "the formula lacks it"
            raise InputError(
                f"{key!r} (covariate_variance=) must enter the formula once, as it stands, but "
                f"{found}. For a transform, give it and its variance columns of their own."
            )
        values = _read_variances(frame, column, plain.areas)
        if values.any():
            places.append(names.index(key))
            errors.append(values)
    return np.array(places, dtype=np.intp), np.array(errors).T


def _read_variances(frame: pd.DataFrame, column: Any, areas: pd.Index) -> FloatArray:
    values = numbers(frame, column, "covariate_variance=", areas)
    check_name(str(column), "variance", passed_as="covariate_variance")
    if (wrong := ~(values >= 0)).any():
        raise InputError(
            f"Column {column!r} (covariate_variance=) is missing or negative in "
            f"{name_areas(areas[wrong])}. Give the variance, or 0 where the covariate is exact."
        )
    return values


@dataclass(frozen=True)
class _Samples:
    model: NoisyCovariates
    census: Census

    def __call__(
        self, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[BlockModel, BoolArray]]:
        for batch in self.census.draw(count, rng):
            assert isinstance(batch.model, FayHerriot)
            assert batch.missed is not None
            for row, missed in enumerate(batch.missed):
                model = copy.copy(self.model)
                model._follow(batch.model, row)
                yield model, missed
