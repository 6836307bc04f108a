"""The three unit-level models."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError
from bayes_sae.core.options import check_positive
from bayes_sae.formulas.formula import Formula
from bayes_sae.models.base import Parameters
from bayes_sae.models.unit_level import LINEAR_MIXED, NESTED_ERROR, RANDOM_SLOPE
from bayes_sae.models.unit_level.effects import Intercept, Slope
from bayes_sae.models.unit_level.model import UnitLevelModel
from bayes_sae.models.unit_level.population import RowLabels
from bayes_sae.models.unit_level.prediction import Targets
from bayes_sae.models.unit_level.variants import with_variant


class _SingleEffect(UnitLevelModel):
    def read_dispersion(self, named: Mapping[str, Any]) -> FloatArray:
        return np.array(
            [
                check_positive(named[name], repr(name), zero=name != "unit_variance")
                for name in self.parameter_names
            ]
        )


@with_variant("bayes_sae.models.unit_level.clustered", "ClusteredError", "cluster")
class NestedError(_SingleEffect):
    """The model of Battese, Harter and Fuller (1988): a random intercept for each area.

    Args:
        formula: Such as ``"y ~ x1 + x2"``.
        data: The sample, one row a unit. A ``Survey`` gives You and Rao's (2002) pseudo-EBLUP.
        area: The column of area labels, in the sample and in either table below.
        population: One row an area, with the population mean of each covariate under its name.
            A transformed, interacted or categorical term needs a column named as its coefficient
            is. A row with no sample is predicted too.
        census: One row a population unit, with the covariates, in place of ``population``.
            The target is then the finite-population mean.
        population_size: The column of ``population`` that counts each area's units. It makes the
            target the finite-population mean.
        cluster: The column of clusters within areas, or True for a survey's PSUs. Each gets an
            effect of its own. The census may have that column or not.

    With neither table, the target is the model mean at each area's sample means.
    """

    description = NESTED_ERROR
    takes_survey = True
    parameter_names: ClassVar[tuple[str, ...]] = ("area_variance", "unit_variance")
    spread_name = "ratio of the area variance to the unit variance"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str,
        population: Any = None,
        census: Any = None,
        population_size: str | None = None,
        cluster: str | bool | None = None,
    ) -> None:
        super().__init__(
            formula,
            data,
            lambda frame, _: Intercept(frame),
            cluster=cluster,
            area=area,
            population=population,
            census=census,
            population_size=population_size,
        )


class RandomSlope(_SingleEffect):
    """Prasad and Rao's random regression coefficient model: a random slope for each area.

    Their case is ``"y ~ 0 + x"`` with ``slope="x"``; any fixed part is allowed. ``slope`` names
    a column, and the other arguments are those of ``NestedError``.
    """

    description = RANDOM_SLOPE
    parameter_names = ("slope_variance", "unit_variance")
    spread_name = "ratio of the slope variance to the unit variance"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str,
        slope: str,
        population: Any = None,
        census: Any = None,
        population_size: str | None = None,
    ) -> None:
        super().__init__(
            formula,
            data,
            lambda frame, rows: Slope(frame, slope, rows),
            area=area,
            population=population,
            census=census,
            population_size=population_size,
        )
        self.settings = {**self.settings, "slope": self.effect_names[0]}
        self.notes = (f"The slope of {self.effect_names[0]!r} varies by area.", *self.notes)


class LinearMixed(UnitLevelModel):
    """The block-diagonal model of Datta and Lahiri (2000): several random effects for each area.

    ``random`` is the right side of a formula, such as ``"1 + x"``, for the terms that vary by
    area. With ``correlated=False`` their covariance is diagonal. The other arguments are those of
    ``NestedError``.
    """

    description = LINEAR_MIXED
    parameter_names = ("effect_covariance", "unit_variance")

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str,
        random: str = "1",
        correlated: bool = True,
        population: Any = None,
        census: Any = None,
        population_size: str | None = None,
    ) -> None:
        if not isinstance(correlated, bool | np.bool_):
            raise InputError(f"correlated= must be True or False, but is {correlated!r}.")

        def read(frame: pd.DataFrame, rows: RowLabels) -> Formula:
            try:
                return Formula(random, frame, rows, response=False)
            except InputError as error:
                raise InputError(
                    f"In random=, which takes terms such as '1 + x': {error}"
                ) from None

        super().__init__(
            formula,
            data,
            read,
            area=area,
            population=population,
            census=census,
            population_size=population_size,
            correlated=bool(correlated),
        )
        self.settings = {**self.settings, "random": random, "correlated": bool(correlated)}
        self.spread_name = "ratio of the effect variance to the unit variance"
        relation = ""
        if self.effects.count > 1:
            self.spread_name = "ratio of a standardised effect's variance to the unit variance"
            relation = " (correlated)" if correlated else " (independent)"
        self.notes = (f"Area effects{relation}: {', '.join(self.effect_names)}.", *self.notes)

    def name_dispersion(self, dispersion: FloatArray) -> dict[str, Any]:
        names = list(self.effect_names)
        covariance = pd.DataFrame(self.effects.user_covariance(dispersion), names, names)
        return {"effect_covariance": covariance, "unit_variance": float(dispersion[-1])}

    def read_dispersion(self, named: Mapping[str, Any]) -> FloatArray:
        covariance = self.effects.read_covariance(named["effect_covariance"])
        variance = check_positive(named["unit_variance"], "'unit_variance'")
        return np.append(covariance[self.effects.entries], variance)

    def dispersion_draws(self, dispersion: FloatArray) -> dict[str, FloatArray]:
        covariance = self.effects.user_covariance(dispersion)
        names = [name.replace("/", "÷") for name in self.effect_names]  # netCDF allows no slash
        series = {
            f"effect_covariance[{names[column]}, {names[row]}]": covariance[:, row, column]
            for row, column in zip(*self.effects.entries, strict=True)
        }
        return {**series, "unit_variance": dispersion[:, -1]}

    def standardised_effects(
        self, parameters: Parameters
    ) -> dict[str, Callable[[FloatArray], FloatArray]]:
        """Each of several effects, over its prediction's deviation in the areas that have one."""

        def scaled(targets: Targets, kept: IntArray, by: FloatArray, data: FloatArray) -> Any:
            return self.law_of(targets, data, parameters).mean[:, kept] / by

        found: dict[str, Callable[[FloatArray], FloatArray]] = {}
        totals = np.diag(self.effects.user_covariance(parameters.dispersion[0]))
        for name, weights, total in zip(
            self.effect_names, np.eye(len(totals)), totals, strict=True
        ):
            targets = self.mixed_targets(np.zeros(len(self.design.names)), weights)
            explained = total - self.law_of(targets, self.data, parameters).variance[0]
            kept = self.fitted[explained[self.fitted] > 1e-8 * total]
            if len(totals) > 1 and total > 0 and len(kept) > 1:
                deviations = np.sqrt(explained[kept])
                found[f"effect of {name}"] = partial(scaled, targets, kept, deviations)
        return found or super().standardised_effects(parameters)
