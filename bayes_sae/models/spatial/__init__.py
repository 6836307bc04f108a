"""The preset of ``AreaMixed`` for direct estimates on a map."""

from collections.abc import Mapping
from typing import Any

from bayes_sae.models import mixed
from bayes_sae.models.description import Description


def _phrase(settings: Mapping[str, Any]) -> str:
    effects = mixed.PHRASES[settings.get("structure") or "sar"]
    return f"an area-level model (Fay and Herriot 1979) with {effects}"


SPATIAL = Description(
    "spatial-fay-herriot",
    "Spatial Fay-Herriot",
    _phrase,
    "SpatialFayHerriot",
    flags=(*mixed.SAMPLING_FLAGS, mixed.NEIGHBOURS, mixed.STRUCTURE, mixed.CORRELATION),
    implied_by=("structure",),
    mse_sources={"": "Singh, Shukla and Kundu 2005"},
    references=mixed.REFERENCES,
)
DESCRIPTIONS = (SPATIAL,)
