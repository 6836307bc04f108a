"""``publish``: every indicator of a plan, here or on workers, gathered into one release."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from typing import Any

from bayes_sae.core.errors import InputError, SaeWarning, warn
from bayes_sae.core.options import PathLike, check_count
from bayes_sae.core.progress import Progress
from comparisons.loading import load
from comparisons.plans import fitting, reading
from comparisons.plans.fitting import Outcome
from comparisons.plans.preparing import Job, Preparation, in_keys
from comparisons.publication import changes, table, wording
from comparisons.publication.records import ReleaseRecord
from comparisons.publication.result import DETAILS, Publication
from comparisons.storage.encoding import to_json
from comparisons.storage.records import InputRecord, provenance
from comparisons.workers import check_executor, local_pool, submit

_NOTICE = f"{DETAILS}/NOT-FOR-RELEASE.txt"


def _pending(
    jobs: list[Job], files: list[InputRecord], executor: Any
) -> Iterator[Callable[[], Outcome]]:
    """For each job in turn, a function that gives its outcome or raises its error."""
    if executor is None:
        return (partial(fitting.run, job, files) for job in jobs)
    futures = [submit(executor, fitting.run, job, files) for job in jobs]
    return (future.result for future in futures)


def _outcomes(
    jobs: list[Job], files: list[InputRecord], executor: Any, workers: int, progress: bool
) -> list[Outcome]:
    """Every indicator is tried, so that one run names all that fail."""
    outcomes, failures = [], []
    with ExitStack() as stack:
        if (workers := min(workers, len(jobs))) > 1:
            executor = stack.enter_context(local_pool(workers))
        bar = stack.enter_context(Progress("Fitting the indicators", len(jobs), shown=progress))
        for job, outcome in zip(jobs, _pending(jobs, files, executor), strict=True):
            try:
                outcomes.append(outcome())
            except (OSError, BrokenExecutor):
                raise
            except Exception as error:
                kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                failures.append((f"Indicator {job.name!r}: {kind}{in_keys(error)}", error))
            bar.advance()
    if failures:
        heading = f"{len(failures)} of {len(jobs)} indicators failed, so nothing is published."
        raise InputError("\n".join([heading, *(text for text, _ in failures)])) from failures[0][1]
    return outcomes


def _earlier(previous: Any) -> Publication | None:
    found = previous if previous is None or isinstance(previous, Publication) else load(previous)
    if found is not None and not isinstance(found, Publication):
        raise InputError(f"previous= (--previous) takes a release, but it holds a {found.kind}.")
    return found


def publish(
    plan: PathLike | dict[str, Any],
    *,
    previous: "PathLike | Publication | None" = None,
    workers: int = 1,
    executor: Any = None,
    progress: bool = True,
) -> Publication:
    """Estimate every indicator of a plan, for release. The whole plan is checked before any fit.

    Args:
        plan: A TOML file, or a mapping with the same keys. Paths in it are relative to the file,
            or else to the working directory.
        previous: An earlier release or its folder, to list what has changed since.
        workers: The number of local processes. The figures do not depend on it.
        executor: A ``concurrent.futures`` executor or a Dask client, in place of ``workers``.
        progress: Show progress on standard error.

    Raises:
        InputError: The plan cannot be used, or an indicator failed. It names each one.
    """
    check_executor(executor, workers := check_count(workers, "workers"))
    read, earlier = reading.read(plan), _earlier(previous)
    prepared = Preparation(read)
    files = [
        InputRecord(**item | {"path": prepared.typed.get(item["path"], item["path"])})
        for item in prepared.shelf.inputs()
    ]
    outcomes = _outcomes(prepared.jobs, files, executor, workers, progress)

    done = list(zip(prepared.jobs, outcomes, strict=True))
    named: dict[str, list[str]] = {}
    for job, outcome in done:
        for message in outcome.warnings:
            named.setdefault(message, []).append(job.name)
    for message, names in named.items():
        whose = "Every indicator" if len(names) == len(outcomes) > 1 else ", ".join(names)
        warn(f"{whose}: {message}", getattr(message, "category", SaeWarning))

    indicators = [record for outcome in outcomes for record in outcome.records]
    if len({item["name"] for item in indicators}) < len(indicators):
        raise InputError("An indicator has the name that another gives a response. Rename it.")
    bearing = [f"{item['name']}: {text}" for item in indicators for text in item["warnings"]]
    resolved = [
        {"name": job.name, "title": job.title, **job.values, "measure": found.records[0]["measure"]}
        for job, found in done
    ]
    record: ReleaseRecord = {
        "title": read.title,
        "notes": read.notes,
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        **provenance(read.seed, bearing),
        "plan": {"title": read.title, "seed": read.seed, "indicator": _plain(resolved)},
        "inputs": files,
        "indicators": indicators,
        "changes": None,
    }
    tables = {"estimates": table.joined([outcome.rows for outcome in outcomes])}
    if earlier is not None:
        tables["changes"], record["changes"] = changes.between(
            earlier.record, earlier.table, record, tables["estimates"]
        )
    details = {_NOTICE: f"{wording.NOT_FOR_RELEASE}\n".encode()} | {
        f"{DETAILS}/{job.folder}/{name}": content
        for job, outcome in done
        for name, content in outcome.details.items()
    }
    return Publication(record, tables, prepared.geography, details)


def _plain(indicators: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The keys as they will be read back, with none that is unset."""
    return [
        {name: to_json(value) for name, value in keys.items() if value is not None}
        for keys in indicators
    ]
