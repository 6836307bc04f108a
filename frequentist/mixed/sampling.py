"""The error of the estimated dispersion, and how it reaches each target.

With P = V⁻¹ − V⁻¹XQX′V⁻¹, the information I_de = ½ tr(P·G_d·P·G_e) and C = I⁻¹,

    g3 = Σ C_de·KG_d·V⁻¹·G_e·K′        g4 = ½ Σ C_de·KG_de·K′

**The guard.** Where a field links areas, g4 grows without bound as its variance nears 0. As its
correlation nears 1, g3 grows too, through a level of the whole map that the intercept in fact
absorbs. So the guard leaves g4 out, and takes g3 from the EBLUP's own derivative, with variances of
the shapes that respect their ranges.
"""

from dataclasses import dataclass, fields

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.models.mixed.engine import Engine
from bayes_sae.models.mixed.laplace import Approximation
from frequentist.mixed.derivatives import Differences

#: The expansion is not trusted where g4 is more than this share of the other terms.
_LARGEST_G4 = 1 / 3
#: A direction with less than this share of the information is lost in the differences' error.
_RESOLVED = 1e-6
#: Below this share, it magnifies their error so much that a fit on its own refines them.
_ENTANGLED, _COUNTED = 0.05, 1e6


def _invert_information(
    differences: Differences, active: BoolArray, resolved: float
) -> tuple[FloatArray, FloatArray]:
    """C, with 0 for a parameter that is not ``active`` or cannot be told from another; and the
    least share of the information that any direction has."""
    logs = differences.determinants.linear
    # A lone variance has Datta and Lahiri's information, as in the Fay-Herriot model.
    information = (logs[:, 0] + logs[:, 1] * (active.shape[1] > 1)) / -2
    diagonal = np.einsum("rdd->rd", information)
    scale = 1 / np.sqrt(np.where(active & (diagonal > 0), diagonal, np.inf))
    outer = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(
        np.nan_to_num(information * outer) + ~active[:, None] * np.eye(active.shape[1])
    )
    inverse = (vectors / np.where(values > resolved, values, np.inf)[:, None]) @ vectors.mT
    return inverse * outer, values[:, 0]


def _within_range(covariance: FloatArray, place: int, width: float) -> FloatArray:
    """C, once the information on a shape includes that of a uniform law of this width."""
    column = covariance[:, :, place]
    total = column[:, place] + width**2 / 12
    return covariance - column[:, :, None] * column[:, None] / total[:, None, None]


@dataclass(frozen=True)
class Sampling:
    """For R fits. None of it depends on normal data."""

    covariance: FloatArray  # (R, k, k): C
    gradient: FloatArray  # (R, M, k): that of g1
    own: FloatArray  # (R, M, k): the diagonal of each KG_d; empty for a model over time
    g3: FloatArray  # (R, M), as are the rest
    g4: FloatArray
    correction: FloatArray  # g3, less any g4 that counts, less what the bias of ML does to g1
    guarded: FloatArray  # what the guard adds to g1 + g2; NaN where it does not act

    @classmethod
    def of(cls, engine: Engine, found: Approximation, method: str) -> "Sampling":
        layout, dispersion = engine.covariance.dispersion, np.nan_to_num(found.problem.dispersion)
        differences = Differences(engine, dispersion, found.working.precision)
        active = layout.identified(dispersion)
        covariance, least = _invert_information(differences, active, _RESOLVED)
        # A fully counted area's weight magnifies rounding, as entangled parameters do.
        counted = found.working.precision.diagonal.max() * engine.likelihood.balanced > _COUNTED
        if len(dispersion) == 1 and (least[0] < _ENTANGLED or counted):
            differences.refine()
            covariance = _invert_information(differences, active, _RESOLVED / 100)[0]
        logs, leading, naive = differences.determinants, differences.leading, differences.naive
        bounded = covariance
        bias = np.einsum("rde,re->rd", covariance, logs.gradient[:, 1]) / 2 * (method == "ml")
        g3 = np.einsum("rade,rde->ra", leading.linear, covariance) / -2
        g4, subtracted, exposed = (
            np.zeros_like(g3),
            np.zeros_like(g3),
            np.zeros(len(g3), dtype=bool),
        )
        for index, (place, shape) in layout.shapes.items():
            variance = dispersion[:, index, None]
            part = covariance[:, place, place, None] * leading.curvature[..., place] / 2
            mixed = leading.gradient[..., place] / np.where(variance > 0, variance, np.inf)
            part += covariance[:, place, index, None] * mixed
            g4, subtracted = g4 + part, subtracted + part * layout.fields[index].subtracts_g4
            exposed |= (variance[:, 0] > 0) & (index in engine.covariance.crossing)
            bounded = _within_range(bounded, place, 2 * round((shape.high - shape.low) / 2, 2))
        broken = (np.abs(subtracted) > _LARGEST_G4 * (found.variance + 2 * g3)) | (
            g3 > found.variance
        )
        safer = np.maximum(-np.einsum("rade,rde->ra", naive.linear, bounded), 0)
        safer += np.maximum(-np.einsum("rad,rd->ra", naive.gradient, bias), 0)
        guarded = np.where((exposed & broken.any(axis=1))[:, None], safer, np.nan)
        correction = g3 - subtracted - np.einsum("rad,rd->ra", leading.gradient, bias)
        own = differences.own() if engine.covariance.places.shape[1] == 1 else g3[:, :0, None]
        return cls(covariance, leading.gradient, own, g3, g4, correction, guarded)

    @classmethod
    def stack(cls, parts: list["Sampling"]) -> "Sampling":
        return cls(
            *(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls))
        )
