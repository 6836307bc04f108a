"""The nested error model that a poverty model holds, on the transformed response."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import collecting
from bayes_sae.models.base import ALL, Parameters
from bayes_sae.models.census.model import CensusModel
from bayes_sae.models.census.sample import UnitSample
from bayes_sae.models.census.summary import CensusSummary
from bayes_sae.models.poverty.prediction import Effects
from bayes_sae.models.poverty.transforms import RoughFit, Transform
from bayes_sae.models.unit_level.kinds import NestedError
from bayes_sae.models.unit_level.prediction import Predictor


def nested_error(
    units: UnitSample, responses: FloatArray, census: CensusSummary | None = None
) -> NestedError:
    """The model of these ``responses``, over the census's areas or else the sample's."""
    terms = [f"term_{place}" for place in range(len(units.formula.names))]
    name = units.response_name.replace("`", "")
    codes = units.codes if census is None else census.positions[units.codes]
    frame = pd.DataFrame(units.at_records(units.matrix), columns=terms)
    frame[name], frame["area_code"] = units.at_records(responses, np.nan), units.at_records(codes)
    formula = f"`{name}` ~ 0 + {' + '.join(terms)}"
    data = frame if units.survey is None else units.survey.with_data(frame)
    with collecting(silent=True):  # The sample and the census have had their checks.
        if census is None:
            return NestedError(formula, data, area="area_code")
        means = pd.DataFrame(census.means @ units.design.from_user, columns=terms)
        means["area_code"] = np.arange(len(means))
        model = NestedError(formula, data, area="area_code", population=means).without_tables()
    model.areas, model.design.names = census.areas, units.formula.names
    return model


class TransformedModel(CensusModel):
    """All of a poverty model that does not depend on its indicator.

    Attributes:
        inner: The nested error model, whose parameters are this model's.
    """

    parameter_names = NestedError.parameter_names
    spread_name = NestedError.spread_name
    transform: Transform
    inner: Any

    def _hold_regression(self, rough: RoughFit) -> None:
        units = self.units
        self.inner = inner = nested_error(
            units, self.transform.forward(units.response), self.census
        )
        self.design = inner.design
        self._to_census = inner.design.basis.T @ units.basis / len(units.basis)
        self._effect = inner.mixed_targets(np.zeros(len(inner.centre)), np.ones(1))
        self._first_fit = Parameters(
            (rough.fitted @ inner.design.basis - inner.centre)[None],
            np.array([[rough.area_variance, rough.unit_variance]]),
        )

    @cached_property
    def _members(self) -> list[IntArray]:
        """Each area's sampled units."""
        areas = self.fitted[self.codes]
        ends = np.cumsum(np.bincount(areas, minlength=len(self.areas)))
        return np.split(np.argsort(areas, kind="stable"), ends[:-1])

    @cached_property
    def _sampled_members(self) -> list[IntArray]:
        return [self._members[area] for area in self.fitted]

    @staticmethod
    def inner_data(data: FloatArray) -> FloatArray:
        return data[..., :-3]

    def census_coefficients(self, working: FloatArray) -> FloatArray:
        """Working coefficients, (..., p), in the basis in which the census was read."""
        return (working + self.inner.centre) @ self._to_census

    def _effects(
        self, inner_data: FloatArray, parameters: Parameters, areas: slice = ALL
    ) -> Effects:
        law = self.inner.law_of(self._effect.take(areas), inner_data, parameters)
        coefficients = self.census_coefficients(parameters.coefficients)[:, None]
        return Effects(coefficients, parameters.dispersion[:, 1:], law.mean, law.variance)

    def own_effects(
        self, data: FloatArray, coefficients: FloatArray, dispersion: FloatArray
    ) -> Effects:
        """The effects where each area has parameters of its own, (R, M, p) and (R, M, 2)."""
        predictor = Predictor(self._effect, self.inner.effects.relative(dispersion))
        known = self._effect.scores_and_known(self.inner.sample, self.inner_data(data))
        mean, unit = predictor.mean(*known, coefficients), dispersion[..., 1]
        return Effects(
            self.census_coefficients(coefficients), unit, mean, predictor.variance * unit
        )

    def unit_residuals(self, parameters: Parameters) -> FloatArray:
        """Residuals that are independent standard normal under the model (Fuller and Battese)."""
        area_variance, unit_variance = parameters.dispersion[0]
        fitted = self.units.basis @ self.census_coefficients(parameters.coefficients[0])
        residuals = self.transform.forward(self.units.response) - fitted
        removed = 1 - np.sqrt(unit_variance / (unit_variance + self.sizes * area_variance))
        means = self.grouping.total(residuals) / self.sizes
        return (residuals - (removed * means)[self.codes]) / np.sqrt(unit_variance)

    def log_likelihood(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        return self.inner.log_likelihood(self.inner_data(data), parameters)

    def log_jacobian(self) -> FloatArray:
        return self.grouping.total(self.transform.log_slope(self.units.response))

    def residuals(self, data: FloatArray, parameters: Parameters) -> FloatArray:
        """Those of the areas' mean transformed incomes."""
        return self.inner.residuals(self.inner_data(data), parameters)

    def spread(self, parameters: Parameters) -> FloatArray:
        return self.inner.spread(parameters)

    def with_spread(self, parameters: Parameters, spread: FloatArray) -> Parameters:
        return self.inner.with_spread(parameters, spread)

    @property
    def balanced_spread(self) -> float:
        return self.inner.balanced_spread

    def read_dispersion(self, named: Mapping[str, Any]) -> FloatArray:
        return self.inner.read_dispersion(named)

    def user_coefficients(self, working: FloatArray) -> FloatArray:
        return self.inner.user_coefficients(working)

    def working_coefficients(self, user: FloatArray) -> FloatArray:
        return self.inner.working_coefficients(user)
