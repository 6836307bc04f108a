"""Posteriors as rivals: each is scored by how well it predicts whole areas that it has not seen."""

import numpy as np
import pandas as pd

from bayes_sae.bayes import left_out
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.core.errors import ConvergenceWarning, InputError, name_areas, warn

#: Above this Pareto shape, importance sampling cannot be trusted (Vehtari and others 2024).
_LARGEST_SHAPE = 0.7
_CURE = "Pass the pm.Model too: bayes_sae.from_draws(model, idata, graph=graph)."


def leave_one_out(name: str, posterior: Posterior) -> pd.Series:
    model = posterior.model
    if posterior.prior == "matching":
        raise InputError(f"The matching prior of {name!r} differs by area, so it has no one score.")
    try:
        densities, shapes, integrated = left_out.scores(posterior)
    except InputError as error:
        cure = f" {_CURE}" * ("pm.Model" in str(error))
        raise InputError(f"{name!r} cannot be scored like the others: {error}.{cure}") from None
    areas = model.areas[model.fitted]
    if (unsure := ~(shapes <= _LARGEST_SHAPE)).any():
        if not integrated:
            raise InputError(
                f"{name!r} cannot be scored like the others: the likelihood of "
                f"{name_areas(areas[unsure], 3)} leans on the area's own effect, which would "
                f"flatter the model. {_CURE}"
            )
        warn(
            f"The posterior of {name!r} depends heavily on {name_areas(areas[unsure])}, so its "
            f"score there is probably too high (Pareto shape up to {np.nanmax(shapes):.2f}).",
            ConvergenceWarning,
        )
    return pd.Series(densities, areas)
