"""Whether a sample of ones and zeros can determine a logistic mixed model."""

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.errors import DataWarning, InputError, listing, name_areas, warn
from bayes_sae.models.census.sample import UnitSample
from bayes_sae.tables.frames import name_rows

_TOLERANCE = 1e-7


def between_areas(units: UnitSample) -> FloatArray:
    """Orthonormal columns that span the coefficients which only areas' differences determine."""
    sums = np.array([np.bincount(units.codes, column) for column in units.basis.T])
    between = sums / np.bincount(units.codes) @ sums.T / len(units.codes)
    shares, directions = np.linalg.eigh(between)
    return directions[:, shares > 1 - 1e-9]


def mixed_areas(units: UnitSample) -> int:
    """How many areas have both a one and a zero."""
    ones = np.bincount(units.codes, units.response)
    return int(((ones > 0) & (ones < np.bincount(units.codes))).sum())


def check_sample(units: UnitSample) -> None:
    response, name = units.response, units.response_name
    if (other := (response != 0) & (response != 1)).any():
        raise InputError(
            f"The response {name!r} must be 0 or 1, but is {response[other][0]:g} in "
            f"{name_rows(other, units.names)}. Recode it, as in 'I({name} == {response.max():g})'. "
            "For counts out of trials in each area, use BinomialBeta."
        )
    if np.ptp(response) == 0:
        raise InputError(
            f"The response {name!r} is {response[0]:g} in every row, so nothing can be estimated. "
            "Check that it is the right column."
        )
    if len(units.labels) <= max(between_areas(units).shape[1], 1):
        raise InputError(
            "The variation between areas cannot be estimated: the sample has too few areas, or the "
            "formula has a term for every area. Check area=, and remove such terms."
        )
    if not mixed_areas(units):
        raise InputError(
            f"No area has both a 0 and a 1 of {name!r}, so the area variance has no finite "
            "estimate. Check that each row is one unit, and that the areas have several."
        )


def explain_failure(units: UnitSample) -> InputError:
    """Why the likelihood has no maximum. Separation is found by a linear programme."""
    from scipy import optimize

    terms = units.formula.matrix
    constant = np.ptp(terms, axis=0) == 0
    sizes = np.where(constant, np.abs(terms[0]), terms.std(axis=0))
    signed = terms / sizes * (2 * units.response - 1)[:, None]
    # The sparsest direction that makes no unit's response less likely, and some more.
    both, costs = np.hstack([signed, -signed]), np.tile(np.where(constant, 1e-6, 1), 2)
    limits = np.append(np.zeros(len(both)), -1)
    found = optimize.linprog(costs, -np.vstack([both, both.mean(axis=0)]), limits)
    if found.status != 0:
        return InputError(
            f"The likelihood has no maximum: within areas, the formula predicts "
            f"{units.response_name!r} almost perfectly, so the area variance grows without limit. "
            "Use fewer terms, or larger areas."
        )
    direction = np.subtract(*np.split(found.x, 2))
    used = (np.abs(direction) > _TOLERANCE) & ~constant
    certain = signed @ direction > _TOLERANCE
    return InputError(
        f"The data show separation: {listing(np.array(units.formula.names)[used])} predicts "
        f"{units.response_name!r} perfectly in {certain.sum():,} of {len(certain):,} units, "
        f"{name_rows(certain, units.names, 4)}, so a coefficient would be infinite. Merge that "
        "category with another, or remove the term."
    )


def uniform_areas(areas: pd.Index, ones: FloatArray, sizes: FloatArray, name: str) -> list[str]:
    """A note on any of the sampled ``areas`` whose units all agree.

    It is also a warning if several units are all zero, since that reads as proof of absence.
    """
    kinds = {"zero": ones == 0, "one": ones == sizes}
    parts = [
        f"all {word} in {name_areas(areas[own], 4)}" for word, own in kinds.items() if own.any()
    ]
    note = (
        f"The sampled values of {name!r} are {', and '.join(parts)}. A direct estimate there has a "
        "variance of 0, which says nothing of its error. The model's estimates and errors hold."
    )
    if (kinds["zero"] & (sizes > 1)).any():
        warn(note, DataWarning)
    return [note] if parts else []
