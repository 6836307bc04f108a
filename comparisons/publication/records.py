"""What a release keeps beside its table. The records are the fields of manifest.json."""

from typing import Any, TypedDict

from comparisons.storage.records import Record


class IndicatorRecord(TypedDict):
    name: str
    title: str
    #: Its folder within details/.
    folder: str
    #: The kind of model, and the measure that is published, as ``calibrate`` names them.
    model: str
    measure: str
    #: The method, in sentences for readers.
    method: list[str]
    #: The name of the lowest level.
    areas: str
    #: The level of the intervals.
    level: float
    #: Whether readers see percentages, and how many decimals of the numbers that they see.
    percent: bool
    decimals: int
    quality: dict[str, Any]
    #: Those that bear on the published figures, in words that disclose nothing.
    warnings: list[str]


class ChangesRecord(TypedDict):
    """The earlier release that changes.csv refers to, and that table in a few sentences."""

    title: str
    date: str
    findings: list[str]


class ReleaseRecord(Record):
    title: str
    notes: list[str]
    date: str
    #: The plan, with each indicator's inherited and default keys written out.
    plan: dict[str, Any]
    indicators: list[IndicatorRecord]
    changes: ChangesRecord | None
