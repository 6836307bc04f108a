"""What a result keeps beside its tables. The records are the fields of summary.json."""

import platform
from functools import cache
from importlib import metadata
from typing import Any, NotRequired, TypedDict

import pandas as pd

import bayes_sae
from bayes_sae.models.base import Model
from bayes_sae.models.description import Description

MODEL_BASED = (
    "The truth was drawn from the model itself, so this study cannot detect a wrong model."
)
_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "pymc", "nutpie", "arviz")


class Wording(TypedDict):
    """A model's ``Description``, as far as a report needs it."""

    phrase: str
    estimators: dict[str, str]
    mse_sources: dict[str, str]
    references: dict[str, str]


class ModelRecord(TypedDict):
    kind: str
    title: str
    formula: str
    settings: dict[str, Any]
    size: str
    notes: list[str]
    target_name: str
    spread_name: str
    size_name: str
    code: str
    wording: Wording


class InputRecord(TypedDict):
    """A file that was read. A pipe has no digest, and polygons have no rows."""

    path: str
    sha256: str | None
    rows: int | None


class Record(TypedDict):
    """What every kind of result has."""

    seed: int
    versions: dict[str, str]
    command: str | None
    warnings: list[str]
    #: The files that the command read.
    inputs: NotRequired[list[InputRecord]]


class StudySettings(TypedDict):
    """The arguments of ``calibrate``."""

    truth: dict[str, Any]
    measures: list[str]
    replicates: int
    errors: str
    given: dict[str, float | None]
    level: float | None
    sweep: list[dict[str, Any]]
    resamples: int
    groups: dict[str, str] | None
    engine: str
    audit: int
    select: NotRequired[bool | str | None]
    #: The estimator that fitted the truth, where the plausible range was tried as well.
    fitted_by: NotRequired[str | None]


class Recommendation(TypedDict):
    measure: str | None
    tied: list[str]
    paragraphs: list[str]


class VerdictRecord(TypedDict):
    accuracy: pd.DataFrame
    standard_errors: pd.DataFrame
    intervals: pd.DataFrame
    best: str | None
    lines: list[str]


class StudyRecord(Record):
    model: ModelRecord
    settings: StudySettings
    spread: float
    resumed_chunks: int
    setting: list[str]
    recommendation: Recommendation
    verdict: VerdictRecord | None
    #: The sentence on where the truth came from.
    basis: str
    #: The arguments that were the user's own tables.
    objects: list[str]
    #: The code of the model that the data were drawn from, if that was another.
    source: str | None


class ComparisonSettings(TypedDict):
    """The arguments of ``compare``."""

    method: str
    engine: str
    prior: str
    level: float
    extra_mse: list[str]
    extra_priors: list[str]
    replicates: int | None
    sampler: dict[str, Any]
    intervals: NotRequired[str]
    #: ``priors`` as text and ``tails``, if either was given, with the ``prior`` given beside them.
    departures: NotRequired[dict[str, Any]]
    #: The keywords that ask for totals and benchmarking. A user's own Series stands as None.
    combinations: NotRequired[dict[str, Any]]
    #: The two times of the table of changes, as text.
    change: NotRequired[list[str]]


class FitRecord(TypedDict):
    method: str
    coefficients: pd.DataFrame
    parameters: dict[str, Any]
    spread: float
    at_boundary: bool
    log_likelihood: float
    aic: float
    bic: float
    #: How each column of MSEs was computed: the ``attrs`` of ``Fit.mse``.
    runs: dict[str, dict[str, Any]]


class PosteriorRecord(TypedDict):
    engine: str
    prior: str
    prior_description: str
    diagnostics: dict[str, Any]
    parameters: pd.DataFrame
    spread: dict[str, float]
    extra_priors: dict[str, str]


class MapRecord(TypedDict):
    #: Which of ``neighbours`` and ``outlines`` were passed to ``compare``.
    given: list[str]
    #: Whether the model itself uses the neighbours.
    spatial: bool
    #: A description of the links.
    neighbours: str | None
    moran: dict[str, float] | None
    #: Why there is no Moran's I although there are neighbours.
    omitted: NotRequired[str]
    #: Each area's, as ``comparisons.storage.outlines`` writes them.
    outlines: list[str] | None


class ComparisonRecord(Record):
    model: ModelRecord
    settings: ComparisonSettings
    frequentist: FitRecord
    posterior: PosteriorRecord
    #: A sentence on each table beyond those of the areas, by the table's name.
    further: dict[str, str]
    title: NotRequired[str]
    map: NotRequired[MapRecord]
    #: The mean probability that ``SurveyMeans`` gives to the intervals of ``eb`` and of ``hb``.
    cross_check: NotRequired[dict[str, float]]
    checks: NotRequired[dict[str, pd.DataFrame]]
    #: The rows of ``publication`` before any flags, but for the areas' own estimates.
    levels: NotRequired[dict[str, Any]]
    study: NotRequired[StudyRecord | None]


class ReproductionRecord(Record):
    settings: dict[str, Any]
    title: str
    setting: list[str]
    findings: list[str]


@cache
def _versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _LIBRARIES}
    return {"bayes-sae": bayes_sae.__version__, "python": platform.python_version(), **found}


def provenance(seed: int, warnings: list[str]) -> Record:
    distinct = list(dict.fromkeys(warnings))
    return Record(seed=seed, versions=dict(_versions()), command=None, warnings=distinct)


def wording(description: Description, settings: dict[str, Any]) -> Wording:
    return Wording(
        phrase=description.introduce(settings),
        estimators=dict(description.estimators),
        mse_sources=dict(description.mse_sources),
        references=dict(description.references),
    )


def describe_model(model: Model) -> ModelRecord:
    """What a record keeps of a model. Unit-level data are never stored."""
    return ModelRecord(
        kind=model.kind,
        title=model.title,
        formula=model.formula,
        settings=dict(model.settings),
        size=model.describe(),
        notes=list(model.notes),
        target_name=model.target_name,
        spread_name=model.spread_name,
        size_name=model.size_name,
        code=model.code(),
        wording=wording(model.description, dict(model.settings)),
    )
