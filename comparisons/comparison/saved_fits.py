"""The two fits of a saved comparison, answering from what was stored."""

from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from bayes_sae.bayes import compat
from bayes_sae.core.errors import InputError
from comparisons.storage.records import ComparisonRecord

DRAWS = "posterior.nc"


def _not_stored(what: str) -> InputError:
    return InputError(f"The saved comparison does not hold {what}. Fit the model again for that.")


class _Stored:
    _prefix: str

    def __init__(
        self, record: ComparisonRecord, table: pd.DataFrame, components: pd.DataFrame
    ) -> None:
        self._record, self._table, self._components = record, table, components

    @property
    def estimates(self) -> pd.Series:
        return self._table[f"{self._prefix}_estimate"].rename("estimate")

    def intervals(self, level: float | None = None) -> pd.DataFrame:
        if level not in (None, self._record["settings"]["level"]):
            raise _not_stored(f"intervals at level {level}")
        return pd.DataFrame(
            {end: self._table[f"{self._prefix}_{end}"] for end in ("lower", "upper")}
        )

    def combine(self, *_: Any, **__: Any) -> NoReturn:
        raise _not_stored(
            "the covariances between areas, which sums, ranks, exceedance and benchmarking need "
            "(any that were computed before saving are in tables())"
        )

    aggregate = difference = change = benchmark = ranks = exceedance = combine


class StoredFit(_Stored):
    """The members of ``frequentist.Fit`` that need no refit."""

    _prefix = "eb"

    def __init__(
        self, record: ComparisonRecord, table: pd.DataFrame, components: pd.DataFrame
    ) -> None:
        super().__init__(record, table, components)
        fit = record["frequentist"]
        self.method, self.at_boundary = fit["method"], fit["at_boundary"]
        self.parameters = dict(fit["parameters"])
        self.coefficients = fit["coefficients"]["estimate"].rename("coefficient")
        self.standard_errors = fit["coefficients"]["standard_error"].copy()
        self.log_likelihood, self.aic, self.bic = fit["log_likelihood"], fit["aic"], fit["bic"]

    def mse(self, method: str = "second-order") -> pd.Series:
        columns = {run["method"]: name for name, run in self._record["frequentist"]["runs"].items()}
        columns |= {"naive": "naive_mse", "second-order": "mse", "conditional": "conditional_mse"}
        if method not in columns:
            raise _not_stored(f"the {method} MSE")
        return self._table[columns[method]].rename("mse")

    def conditional_mse(self, method: str = "analytic") -> pd.Series:
        name = "conditional" if method == "analytic" else f"conditional-{method}"
        return self.mse(name).rename("conditional_mse")

    def mse_components(self) -> pd.DataFrame:
        return self._components[["g1", "g2", "g3", "bias"]].copy()


class StoredPosterior(_Stored):
    """The members of ``bayes_sae.Posterior`` that need no refit."""

    _prefix = "hb"

    def __init__(
        self, record: ComparisonRecord, table: pd.DataFrame, components: pd.DataFrame, folder: Path
    ) -> None:
        super().__init__(record, table, components)
        posterior, self._draws = record["posterior"], folder.resolve() / DRAWS
        self.engine, self.prior = posterior["engine"], posterior["prior"]
        self.prior_description = posterior["prior_description"]
        given = record["settings"].get("departures", {})
        self.departures = {name: value for name, value in given.items() if name != "prior"}
        self.diagnostics = dict(posterior["diagnostics"])
        self.variance = table["posterior_variance"].rename("variance")
        self.variance_mcse = table["posterior_variance_mcse"].rename("variance_mcse")

    def variance_components(self) -> pd.DataFrame:
        return self._components[["sampling", "coefficients", "hyperparameters"]].copy()

    def parameter_summary(self) -> pd.DataFrame:
        return self._record["posterior"]["parameters"].copy()

    @cached_property
    def idata(self) -> Any:
        if self.engine == "exact" or not self._draws.is_file():
            raise _not_stored("draws")
        return compat.read_netcdf(self._draws)
