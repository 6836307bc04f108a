"""One indicator's work: fit both sides, keep the details, and take one answer for readers."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from bayes_sae.core.errors import BoundaryWarning, NegativeMSEWarning, collecting
from comparisons.calibration.chunks import thread_pools
from comparisons.cli import inputs
from comparisons.cli.flags import FitFlags, SamplerFlags
from comparisons.comparison import recommended
from comparisons.comparison.result import Comparison
from comparisons.plans.choices import split_measure
from comparisons.plans.keys import bundled
from comparisons.plans.preparing import Job
from comparisons.publication import answer, table, wording
from comparisons.publication.records import IndicatorRecord
from comparisons.report import verdicts
from comparisons.storage.records import InputRecord

#: These are about empirical Bayes, and do not bear on a full Bayesian figure.
_OF_EMPIRICAL_BAYES = (BoundaryWarning, NegativeMSEWarning)


@dataclass(frozen=True)
class Outcome:
    rows: pd.DataFrame
    #: One for each response.
    records: list[IndicatorRecord]
    #: The files of its details, by name. A worker need not share a disk with the release.
    details: dict[str, bytes]
    #: Every warning, in full.
    warnings: list[str]


def _compared(job: Job) -> tuple[Comparison, str]:
    """The comparison, and the measure of it to publish."""
    named = job.values.get("measure")
    values = job.values | (split_measure(named)[1] if named else {})
    flags = bundled(FitFlags, values)
    if values.get("mse") not in (None, "naive", "second-order", "conditional"):
        flags = replace(flags, extra_mse=[*(flags.extra_mse or ()), values["mse"]])
    model, ranking = inputs.best_of(job.models, flags)
    sampler = bundled(SamplerFlags, values).keywords()
    result = inputs.compare(model, ranking, flags, **job.keywords, **sampler, progress=False)
    settings, tuned = result.record["settings"], flags.intervals == "calibrated"
    bayes = f"bayes:{settings['prior']}" + ":calibrated" * tuned
    if not flags.calibrate:
        return result, named or bayes
    style = {"bootstrap": "bootstrap-interval", "mse": None}.get(
        flags.intervals or "", flags.intervals
    )
    rivals = [bayes, f"{settings['method']}:{style or 'second-order'}"]
    measures = list(dict.fromkeys([named, *rivals] if named else rivals))
    study = inputs.companion(model, flags, result.seed, measures=measures, progress=False)
    chosen = study.recommended if study.recommended in rivals else bayes
    return result.with_study(study).with_recommended(), named or chosen


def _areas(result: Comparison, side: str, measure: str) -> pd.DataFrame:
    """The areas' published figures. A benchmarked estimate has an error of its own."""
    if side == "hb" or "benchmarked" in result.record["further"]:
        return result._published(side)
    return recommended.columns(result, measure).rename(columns={"mse": "variance"})


def _method(job: Job, result: Comparison, side: str, measure: str) -> list[str]:
    model, further = result.record["model"], result.record["further"]
    how = "full Bayes: each is a posterior mean, with its credible interval"
    if side == "eb":
        how = f"empirical Bayes, with errors by the measure {measure}"
    sentences = [
        f"We estimated {model['target_name']} with {model['wording']['phrase']}. The formula is "
        f"{model['formula']}.",
        f"The figures are those of {how}.",
    ]
    if side == "hb" and result.posterior.departures:
        sentences.append(f"The prior is {result.posterior.prior_description}.")
    if result.study is not None and "measure" not in job.values:
        sentences.append("A simulation of this design chose that method.")
    if job.weights[0] is None:
        sentences.append("There is no overall figure, since the areas' populations are not known.")
    elif result.posterior.model.additive:
        sentences.append(f"Higher levels are means of the areas, weighted by {job.weights[1]}.")
    else:
        sentences.append("Higher levels pool their areas' populations, and are not benchmarked.")
    return [*sentences, *filter(None, [further.get("benchmarked")])]


def _details(job: Job, result: Comparison) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as scratch:
        extras = {name: job.values.get(name, False) for name in ("xlsx", "latex")}
        folder = result.save(scratch, **extras)
        return {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}


def run(job: Job, files: list[InputRecord]) -> Outcome:
    """BLAS keeps to one thread, so that the figures are the same with any number of workers."""
    with thread_pools().limit(limits=1), collecting(silent=True) as messages:
        result, measure = _compared(job)
        side = split_measure(measure)[0]
        model, sizes = result.posterior.model, answer.sample_sizes(result)
        levels = replace(
            result._asked_levels(),
            weights=job.weights[0],
            groups={name: name for name in job.groups},
        )
        higher = answer.higher_rows(result, side, levels, sizes)
        areas = answer.area_rows(result, _areas(result, side, measure), sizes)
        rows = table.flagged(job.name, [areas, higher], job.quality)
        if side == "hb":
            result.record["levels"] = {"sample_sizes": sizes, "higher": higher}
        result.record["warnings"] = list(
            dict.fromkeys([*job.warnings, *result.warnings, *messages])
        )
        result.record["inputs"] = files
        said = verdicts.warnings(result)
        details = _details(job, result.with_title(f"{job.title} (not for release)"))

    ignored = _OF_EMPIRICAL_BAYES if side == "hb" else ()
    bearing = [
        table.discreet(text, rows, job.quality)
        for text in said
        if not job.warnings.get(text) and getattr(text, "category", None) not in ignored
    ]
    percent = job.values.get("percent", model.additive and tuple(model.bounds) == (0, 1))
    records = [
        IndicatorRecord(
            name=name,
            title=job.title + name.removeprefix(job.name).replace("_", ": ", 1),
            folder=job.folder,
            model=model.kind,
            measure=measure,
            method=_method(job, result, side, measure),
            areas=areas["level"].iloc[0],
            level=result.record["settings"]["level"],
            percent=percent,
            decimals=job.values.get("decimals", wording.decimals(own, percent)),
            quality=vars(job.quality),
            warnings=list(dict.fromkeys(bearing)),
        )
        for name, own in areas.groupby(rows["indicator"][: len(areas)], sort=False)
    ]
    return Outcome(rows, records, details, list(dict.fromkeys([*said, *messages])))
