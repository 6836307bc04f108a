"""Whether the data could tell a model's parameters apart.

They can if G's derivatives are linearly independent among the observed contrasts that the
covariates leave. A few random contrasts show that as surely as all of them would.
"""

import numpy as np

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import InputError
from bayes_sae.models.mixed.covariance import Covariance

_PROBES, _NOTHING = 6, 1e-7
#: Where in its range each shape is tried: no special value, such as the middle.
_POSITION = 0.37


def check_identified(covariance: Covariance, basis: FloatArray, fitted: IntArray) -> None:
    dispersion, design = covariance.dispersion, np.linalg.qr(basis[fitted]).Q

    def contrasts(vectors: FloatArray) -> FloatArray:
        return vectors - design @ (design.T @ vectors)

    shapes = [shape.between(np.array(_POSITION)) for _, shape in dispersion.shapes.values()]
    marginal = covariance.at(np.array([[1.0] * len(dispersion.fields) + shapes]))
    probes = np.zeros((1, len(basis), _PROBES))
    probes[0, fitted] = contrasts(np.random.default_rng(0).normal(size=(len(fitted), _PROBES)))
    images = np.array([contrasts(slope[0, fitted]).ravel() for slope in marginal.slopes(probes)])
    sizes = np.linalg.norm(images, axis=1) / np.linalg.norm(probes)
    parts = [
        part for field in marginal.owners for part in dispersion.parts if field in part.variances
    ]
    for place in np.flatnonzero(sizes < _NOTHING):
        raise InputError(
            f"The effects {parts[place].term!r} cannot be estimated: where there are data, the "
            "formula's own terms explain all that they could. Leave out one or the other."
        )
    _, values, vectors = np.linalg.svd(images.T / np.linalg.norm(images, axis=1), False)
    if values[-1] > _NOTHING:
        return
    involved = np.flatnonzero(np.abs(vectors[-1]) > 1e-4)
    terms = list(dict.fromkeys(repr(parts[place].term) for place in involved))
    if len(terms) == 1:
        raise InputError(
            f"The parameters of {terms[0]} cannot be told apart in these data. Add areas or "
            "times, fix its correlation, or use a simpler term."
        )
    raise InputError(
        f"The effects {' and '.join(terms)} cannot be told apart in these data: more than one "
        "choice of their parameters gives the same model. Leave one out."
    )
