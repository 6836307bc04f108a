"""Times, and the preset of ``AreaMixed`` for direct estimates over time."""

from collections.abc import Mapping
from typing import Any

from bayes_sae.models import mixed
from bayes_sae.models.description import Description, Flag


def _phrase(settings: Mapping[str, Any]) -> str:
    series = mixed.PHRASES[settings.get("series") or "ar1"]
    return f"an area-level model with a lasting area effect and {series}"


RAO_YU = Description(
    "rao-yu",
    "Rao-Yu",
    _phrase,
    "RaoYu",
    flags=(
        *mixed.SAMPLING_FLAGS,
        *mixed.TIME_FLAGS,
        mixed.STRUCTURE,
        Flag("series", "The same as --structure.", "NAME"),
        mixed.CORRELATION,
    ),
    implied_by=("time",),
    mse_sources={"": "Rao and Yu 1994; Datta, Lahiri and Maiti 2002"},
    references=mixed.REFERENCES,
)
DESCRIPTIONS = (RAO_YU,)
