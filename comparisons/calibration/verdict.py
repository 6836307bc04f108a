"""Three answers from a study: which estimate, which standard error and which interval."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_sae.core.display import Lines, Summarised, Summary
from bayes_sae.core.errors import label_text
from comparisons.calibration.evidence import Evidence
from comparisons.calibration.measures import Direct
from comparisons.calibration.recommendation import BIAS_LIMIT, REPAIR, Judge, percent, recommend
from comparisons.storage.records import Recommendation, VerdictRecord

#: True MSEs are tied if they differ by less than this share, or than three Monte Carlo errors.
_NEGLIGIBLE = 0.01
#: The measures that name an interval, and what ``compare`` calls it.
_INTERVALS = {name: name for name in ("calibrated", "conditional", "cox", "fab")} | {
    "bootstrap-interval": "bootstrap"
}


@dataclass(frozen=True, repr=False)
class Verdict(Summarised):
    """A study's judgement. Each frame is indexed by measure, best first.

    The leading figures are means over areas at the study's own truth. Those named ``worst`` range
    over the groups of areas and over every truth tried, and decide the order.

    Attributes:
        accuracy: ``mse_ratio`` is the true MSE over the best measure's, and ``direct_ratio`` over
            the direct estimator's, on the same data sets.
        standard_errors: ``relative_bias``, and whether it is ``honest``: within 5% everywhere.
        intervals: ``coverage``, whether it ``covers``, whether it is ``complete`` (every area has
            one), the ``length``, the ``interval_score``, and the ``worst_area``.
        best: The best package of estimate, error and interval; None if no interval covers.
        lines: All of that in five sentences at most.
        truth: ``"census"``, or ``"model"`` if all this holds only where the model is right.
    """

    accuracy: pd.DataFrame
    standard_errors: pd.DataFrame
    intervals: pd.DataFrame
    best: str | None
    lines: list[str]
    truth: str = "model"

    def summary(self) -> Summary:
        frames = (self.accuracy, self.standard_errors, self.intervals)
        return Summary("Verdict", [Lines(self.lines), *frames])


def _frame(evidence: Evidence, **columns: object) -> pd.DataFrame:
    return pd.DataFrame(columns, index=pd.Index(evidence.measures, name="measure"))


@np.errstate(divide="ignore", invalid="ignore")
def _accuracy(evidence: Evidence) -> pd.DataFrame:
    losses, direct = evidence.overall["true_mse"], evidence.measures.index(Direct.name)
    # The direct estimator is compared on the areas that it has.
    rows = np.arange(len(evidence.measures))
    over = (rows == direct).astype(int)
    best = int(np.nan_to_num(losses[0, rows, over] / losses[0, 0, over], nan=np.inf).argmin())
    if best == direct:
        over[:] = 1
    ratios, errors = (
        losses[:, rows, over] / losses[:, best, over],
        evidence.paired[0, over, rows, best],
    )
    to_direct = losses[0, :, 1] / losses[0, direct, 1]
    return _frame(
        evidence,
        mse_ratio=ratios[0],
        mse_ratio_mcse=ratios[0] * errors,
        tied=ratios[0] - 1 <= np.maximum(_NEGLIGIBLE, 3 * errors),
        lowest_ratio=ratios.min(axis=0),
        highest_ratio=ratios.max(axis=0),
        direct_ratio=to_direct,
        direct_ratio_mcse=to_direct * evidence.paired[0, 1, :, direct],
    ).sort_values("mse_ratio", kind="stable")


def _standard_errors(judge: Judge) -> pd.DataFrame:
    evidence, rows = judge.evidence, range(len(judge.evidence.measures))
    points, groups = np.array([judge.worst(j) for j in rows]).T
    return _frame(
        evidence,
        relative_bias=evidence.overall["relative_bias"][0, :, 0],
        relative_bias_mcse=evidence.overall["relative_bias_mcse"][0, :, 0],
        worst_bias=judge.bias[points, rows, groups],
        worst_bias_mcse=judge.error[points, rows, groups],
        worst_place=[judge.place(*place) for place in zip(points, groups, strict=True)],
        honest=[not judge.failing(j).any() for j in rows],
    )[: evidence.shown].sort_values("worst_bias", key=np.abs, kind="stable")


@np.errstate(divide="ignore", invalid="ignore")
def _intervals(judge: Judge) -> pd.DataFrame:
    evidence, rows = judge.evidence, np.arange(len(judge.evidence.measures))
    overall, direct = evidence.overall, evidence.measures.index(Direct.name)
    by_group = evidence.values["coverage"].swapaxes(0, 1).reshape(len(rows), -1)
    by_area = evidence.by_area["coverage"][0]
    worst = np.nan_to_num(by_area, nan=2).argmin(axis=1)
    frame = _frame(
        evidence,
        coverage=overall["coverage"][0, :, 0],
        coverage_mcse=overall["coverage_mcse"][0, :, 0],
        covers=[judge.covers(j) for j in rows.tolist()],
        worst_coverage=np.fmin.reduce(by_group, axis=1),
        length=overall["length"][0, :, 0],
        length_mcse=overall["length_mcse"][0, :, 0],
        direct_ratio=overall["length"][0, :, 1] / overall["length"][0, direct, 1],
        worst_area=[label_text(label) for label in evidence.areas[worst]],
        worst_area_coverage=by_area[rows, worst],
        worst_area_coverage_mcse=evidence.by_area["coverage_mcse"][0, rows, worst],
        interval_score=overall["interval_score"][0, :, 0],
        interval_score_mcse=overall["interval_score_mcse"][0, :, 0],
        complete=evidence.complete,
    )[: evidence.shown]
    within = np.where(
        frame["covers"], judge.interval_scores()[: evidence.shown], -frame["coverage"]
    )
    return frame.iloc[np.lexsort([within, ~frame["covers"], ~frame["complete"]])]


def _estimator(measure: str) -> str:
    """What a measure's estimate is called: measures that differ only in their error share it."""
    kept = measure.removesuffix(":calibrated") if measure.count(":") > 1 else measure
    own = kept.startswith("bayes:") or ":selected" in kept
    return kept.replace("bayes:calibrated", "bayes:default") if own else kept.partition(":")[0]


def _leaders(accuracy: pd.DataFrame) -> list[str]:
    return list(dict.fromkeys(map(_estimator, accuracy.index[accuracy["tied"]])))


def _and(names: list[str]) -> str:
    shown = names if len(names) <= 3 else [*names[:2], f"{len(names) - 2} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _say_accuracy(accuracy: pd.DataFrame) -> str:
    if not (leaders := _leaders(accuracy)):
        return "Accuracy: no measure could be scored."
    text = f"{_and(leaders)} are tied" if len(leaders) > 1 else f"{leaders[0]} is the most accurate"
    if Direct.name not in leaders:
        text += f", with {accuracy['direct_ratio'].iloc[0]:.0%} of the direct estimator's MSE"
    for name, row in accuracy[~accuracy["tied"]].drop(Direct.name, errors="ignore")[:1].iterrows():
        excess = f"{percent(row['mse_ratio'] - 1)} (± {percent(row['mse_ratio_mcse'])})"
        text += f"; {_estimator(str(name))} has {excess} more"
    return f"Accuracy: {text}."


def _say_errors(errors: pd.DataFrame) -> str:
    if honest := list(errors.index[errors["honest"]]):
        verb = "are" if len(honest) > 1 else "is"
        return (
            f"Standard errors: {_and(honest)} {verb} within {BIAS_LIMIT:.0%} of the true MSE in "
            "every group, or within chance of it."
        )
    name, row = errors.index[0], errors.iloc[0]
    return (
        f"Standard errors: none is within {BIAS_LIMIT:.0%} of the true MSE everywhere; {name} is "
        f"closest, {row['relative_bias']:+.0%} on average and {row['worst_bias']:+.0%} at worst."
    )


def _say_intervals(intervals: pd.DataFrame, level: float | None) -> str:
    name, row = intervals.index[0], intervals.iloc[0]
    if level is None or np.isnan(row["coverage"]):
        return ""
    figures = (
        f"{row['coverage']:.1%} (± {row['coverage_mcse']:.1%}) on average and "
        f"{row['worst_area_coverage']:.0%} in the worst area, {row['worst_area']!r}"
    )
    partial = list(intervals.index[~intervals["complete"]])
    gaps = f"; {_and(partial)} leave{'s' * (len(partial) == 1)} some areas out" if partial else ""
    if not row["covers"]:
        rivals = "all" + " that are complete" * bool(intervals["covers"].any())
        return (
            f"Intervals: {rivals} fail to cover {100 * level:g}%; {name} comes closest, with "
            f"{figures}{gaps}."
        )
    short = intervals["coverage"][~intervals["covers"] & intervals["complete"]].dropna()
    failing = "" if short.empty else f"; {_and(list(short.index))} fail{'s' * (len(short) == 1)}"
    return f"Intervals: {name} scores best of those that cover, with {figures}{failing}{gaps}."


def _say_range(evidence: Evidence, leaders: list[str], best: str | None, scope: str) -> str:
    """Where another estimator would be clearly more accurate, or another package the best."""
    flips = []
    for point, truth in enumerate(evidence.truths):
        alone = evidence.at(point)
        there, advice = _leaders(_accuracy(alone)), recommend(alone)
        if there and not set(there) & set(leaders):
            flips.append(f"{there[0]} is the most accurate at {truth}")
        elif advice["measure"] is not None and best not in [advice["measure"], *advice["tied"]]:
            flips.append(f"{advice['measure']} would be the best at {truth}")
    if not evidence.truths:
        return scope
    return f"{scope}; {'; '.join(flips[:2]) or 'the answers do not flip'}."


def keywords_of(measure: str) -> dict[str, str]:
    """The keywords of ``compare``, where a measure's prior or interval is not its default."""
    side, *parts = measure.removesuffix(":selected").split(":")
    keywords = {}
    if parts and parts[-1] in _INTERVALS:
        keywords["intervals"] = _INTERVALS[parts.pop()]
    if side == "bayes" and parts and parts != ["default"]:
        keywords["prior"] = ":".join(parts)
    return keywords


def _how_to_get(measure: str) -> str:
    written = " and ".join(f"{name}={value!r}" for name, value in keywords_of(measure).items())
    return f" compare gives it with {written}." if written else ""


def judge(evidence: Evidence, advice: Recommendation, scope: str) -> VerdictRecord | None:
    """``scope`` begins the last line, which says what truths the verdict holds for."""
    if not evidence.groups:
        return None
    judged, best = Judge(evidence), advice["measure"]
    accuracy, errors, intervals = _accuracy(evidence), _standard_errors(judged), _intervals(judged)
    proviso = "" if evidence.from_census else "if the model is right"
    opening = f"Verdict: no measure can be recommended{proviso and f', even {proviso}'}. "
    opening += f"{judged.nearest()} {REPAIR}"
    if best is not None:
        ties = f"tied with {_and(advice['tied'])}" if advice["tied"] else ""
        opening = f"Verdict: report {', '.join(filter(None, [best, ties, proviso]))}."
        opening += _how_to_get(best)
    lines = [
        opening,
        _say_accuracy(accuracy),
        _say_errors(errors),
        _say_intervals(intervals, evidence.level),
        _say_range(evidence, _leaders(accuracy), best, scope),
    ]
    return VerdictRecord(
        accuracy=accuracy,
        standard_errors=errors,
        intervals=intervals,
        best=best,
        lines=list(filter(None, lines)),
    )
