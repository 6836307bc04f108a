"""samplics."""

import numpy as np
from samplics.sae import EblupAreaModel, EblupUnitModel

from benchmarks.contenders import Answers
from benchmarks.designs import COVARIATES, Tables


def area_reml(tables: Tables) -> Answers:
    data, model = tables["data"], EblupAreaModel()
    covariates, areas = data[COVARIATES].to_numpy(), data["area"].to_numpy()
    model.fit(data["y"].to_numpy(), covariates, areas, np.sqrt(data["D"].to_numpy()))
    model.predict(covariates, areas)
    return lambda: {"estimate": [*model.area_est.values()], "mse": [*model.area_mse.values()]}


def unit_reml(tables: Tables) -> Answers:
    data, population, model = tables["data"], tables["population"], EblupUnitModel()
    model.fit(data["y"].to_numpy(), data[COVARIATES].to_numpy(), data["area"].to_numpy())
    model.predict(population[COVARIATES].to_numpy(), population["area"].to_numpy())
    return lambda: {"estimate": [*model.area_est.values()]}
