"""Bambi's random intercept model, sampled and scaled as the textbook PyMC model is."""

from typing import Any

import bambi
import numpy as np
import nutpie

from benchmarks.contenders import Answers
from benchmarks.contenders.pymc import SAMPLING, summarise
from benchmarks.designs import COVARIATES, FORMULA, Tables

_compiled: list[Any] = []


def unit_sampled(tables: Tables) -> Answers:
    if not _compiled:
        model = bambi.Model(f"{FORMULA} + (1|area)", tables["data"], center_predictors=False)
        model.build()
        kept = ["Intercept", *COVARIATES, "1|area"]
        _compiled.append(nutpie.compile_pymc_model(model.backend.model, var_names=kept))
    draws = nutpie.sample(_compiled[0], **SAMPLING, save_warmup=False, progress_bar=False).posterior

    def answers() -> dict[str, Any]:
        slopes = np.stack([draws[name].to_numpy() for name in COVARIATES], axis=-1)
        means = slopes @ tables["population"][COVARIATES].to_numpy().T
        return summarise(draws["Intercept"].to_numpy()[..., None] + means + draws["1|area"].values)

    return answers
