"""A study's tables, and the evidence for its verdict, from its running sums."""

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray
from comparisons.calibration import statistics
from comparisons.calibration.chunks import COUNTS, Tally
from comparisons.calibration.design import state_dispersion
from comparisons.calibration.evidence import Evidence
from comparisons.calibration.experiment import Experiment

Statistics = dict[str, FloatArray]


def _at_one_truth(
    experiment: Experiment, found: Statistics, names: list[str], combinations: pd.Index
) -> dict[str, pd.DataFrame]:
    areas, layout = experiment.model.areas, experiment.layout
    count, groups = len(areas), np.array(layout.groups.names, dtype=object)

    def rows(start: int, key: str, labels: pd.Index) -> pd.DataFrame:
        return statistics.long_table(found, slice(start, start + len(labels)), key, labels, names)

    members = np.count_nonzero(layout.averaging[:, : len(groups)], axis=0)
    tables = {
        "calibration": rows(0, "area", areas).assign(
            group=groups[layout.groups.codes].repeat(len(names))
        ),
        "groups": rows(layout.cells, "group", pd.Index(groups)).assign(
            areas=members.repeat(len(names))
        ),
    }
    if experiment.census is not None:
        missed = tables["missed"] = rows(count, "area", areas).query("replicates > 0")
        last = tables["groups"]["group"] == groups[-1]
        tables["groups"].loc[last, "areas"] = np.count_nonzero(
            found["replicates"][:, count : 2 * count].any(axis=0)
        )
        tables["groups"] = tables["groups"][~(last & missed.empty)]
    if len(combinations):
        scored = rows(layout.cells - len(combinations), "combination", combinations)
        tables["combinations"] = scored.query("replicates > 0")
    return {name: table.reset_index(drop=True) for name, table in tables.items()}


def tabulate(
    experiment: Experiment,
    tallies: list[Tally],
    found: list[Statistics],
    names: list[str],
    combinations: pd.Index,
) -> dict[str, pd.DataFrame]:
    """The tables of the first measures, ``names``, at the first truth and at any sweep's."""
    source, parts = experiment.source, []
    for tally, values, replicates in zip(tallies, found, experiment.replicates, strict=False):
        fits = statistics.fits_table(tally, names, replicates)
        parts.append(_at_one_truth(experiment, values, names, combinations) | {"fits": fits})
    swept: dict[str, list[pd.DataFrame]] = {}
    for row, part in enumerate(parts[1:], 1):
        point = experiment.truths.take(slice(row, row + 1))
        truth = {"spread": source.spread(point), **source.dispersion_draws(point.dispersion)}
        shares = part["fits"][["measure", "boundary_share", "negative_share", "failure_share"]]
        both = {
            "sweep": part["groups"].merge(shares, on="measure"),
            "sweep_areas": part["calibration"],
        }
        for name, table in both.items():
            labelled = table.assign(**{key: values[0] for key, values in truth.items()})
            swept.setdefault(name, []).append(labelled[[*truth, *table.columns]])
    return parts[0] | {name: pd.concat(rows, ignore_index=True) for name, rows in swept.items()}


def gather_evidence(
    experiment: Experiment, tallies: list[Tally], found: list[Statistics], shown: int
) -> Evidence:
    layout, count = experiment.layout, len(experiment.model.areas)
    points = [experiment.truths.take(slice(row, row + 1)) for row in range(len(tallies))]

    def columns(chosen: np.ndarray | slice) -> Statistics:
        return {key: np.array([values[key][:, chosen] for values in found]) for key in found[0]}

    covariance = np.array([statistics.bias_covariance(experiment, tally) for tally in tallies])
    about = np.flatnonzero(layout.averaging[:count, -2])
    by_area = columns(about)
    intervals = by_area["intervals"]
    if experiment.census is not None:
        missed = columns(count + about)
        held = sum(
            np.nan_to_num(part["coverage"]) * part["intervals"] for part in (by_area, missed)
        )
        intervals = intervals + missed["intervals"]
        by_area["coverage"] = coverage = held / np.where(intervals > 0, intervals, np.nan)
        by_area["coverage_mcse"] = np.sqrt(coverage * (1 - coverage) / np.maximum(intervals - 1, 1))
    scored = tallies[0].counts[:, COUNTS.index("scored")]
    return Evidence(
        complete=(intervals[0] >= scored[:, None]).all(axis=1) | ~intervals[0].any(axis=1),
        from_census=experiment.census is not None,
        measures=[measure.name for measure in experiment.measures],
        shown=shown,
        groups=[layout.groups.names[group] for group in layout.judged],
        areas=experiment.model.areas[about],
        truths=[state_dispersion(experiment.source, point) for point in points] * (len(points) > 1),
        level=experiment.level,
        values=columns(layout.cells + layout.judged),
        overall=columns(slice(-2, None)),
        by_area=by_area,
        covariance=covariance[:, :, layout.judged][..., layout.judged],
        paired=np.array([statistics.paired_errors(experiment, tally)[-2:] for tally in tallies]),
    )
