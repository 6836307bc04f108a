"""Bring a summary.json of an earlier format up to date, in memory. The folder is not changed."""

from typing import Any

from bayes_sae.core import source
from bayes_sae.models import DESCRIPTIONS
from bayes_sae.models.description import Description
from comparisons.storage.records import MODEL_BASED, wording

#: Format 3 only adds to format 2: keys that may be absent, and further columns.
FORMAT_VERSION = 3


def _model_from_1(model: dict[str, Any]) -> None:
    """Format 1 kept no wording or code. Only its notes say which table gave the targets."""
    settings, notes = model["settings"], " ".join(model["notes"])
    description = DESCRIPTIONS.get(model["kind"], Description(model["kind"], model["title"]))
    tables = [name for name in ("population", "census") if f"the {name} table" in notes]
    model["wording"] = wording(description, settings)
    model["code"] = source.construction(
        f"bayes_sae.{description.constructor}",
        model["formula"],
        {name: value for name, value in settings.items() if (name, value) != ("enumerated", False)},
        tables if "population_size" in settings else [],
    )


def upgrade(summary: dict[str, Any], version: int) -> None:
    if version == 1 and summary["kind"] != "reproduction":
        if summary["kind"] == "comparison":
            summary["further"] = {}
        for record in filter(None, [summary, summary.get("study")]):
            _model_from_1(record["model"])
            if "recommendation" in record:
                record |= {"verdict": None, "basis": MODEL_BASED, "objects": [], "source": None}
