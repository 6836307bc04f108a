"""Which measure to report, in plain words.

Only measures that give every area an interval, and whose intervals cover, can be recommended; and
of those only the ones about as accurate as the best. Each is scored by its worst relative bias over
the groups and the truths tried.
Measures whose scores cannot be told from the best one's, by Monte Carlo error or by less than
a point, are tied; among those the most stable one (lowest CV) is recommended.

Where even the best measure fails, any that fall far short are passed over, unless they all do: an
error bar that is too short misleads, and one that is too long only wastes. Users must then rely
on the interval, so any whose interval score is much worse than the best is passed over too.
"""

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import listing
from comparisons.calibration.evidence import Evidence
from comparisons.calibration.measures import Direct
from comparisons.storage.conventions import threshold
from comparisons.storage.records import Recommendation

#: A measure fails where its relative bias exceeds this, or its coverage falls this far short.
BIAS_LIMIT, _COVERAGE_LIMIT = 0.05, 0.02
#: A measure is passed over if another's true MSE is smaller by more than this share.
_ACCURACY_LIMIT = 0.15
#: Where no standard error is honest, so is one whose interval score is worse by this share.
_SCORE_LIMIT = 0.15
#: It falls far short where its bias is this many times the limit too low.
_FAR = 2
_NEGLIGIBLE = 0.01
REPAIR = "Try intervals(method='calibrated'), or further covariates."


def percent(value: float) -> str:
    return f"{abs(value):.{0 if abs(value) >= 0.095 else 1}%}"


def largest(values: FloatArray) -> tuple[int, int]:
    return divmod(int(values.argmax()), values.shape[1])


class Judge:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.bias, self.error = (
            evidence.values["relative_bias"],
            evidence.values["relative_bias_mcse"],
        )
        self.multiple = threshold(self.bias[:, 0].size)

    def worst(self, measure: int) -> tuple[int, int]:
        sizes = np.nan_to_num(np.abs(self.bias[:, measure]), nan=np.inf, posinf=np.inf)
        return largest(sizes)

    def score(self, measure: int) -> float:
        point, group = self.worst(measure)
        return float(
            np.nan_to_num(abs(self.bias[point, measure, group]), nan=np.inf, posinf=np.inf)
        )

    def within_error(self, first: int, second: int) -> bool:
        """Whether two scores differ by no more than chance, allowing for the shared data sets."""
        (p, g), (q, h) = self.worst(first), self.worst(second)
        variance = self.error[p, first, g] ** 2 + self.error[q, second, h] ** 2
        if p == q:
            sign = np.sign(self.bias[p, first, g] * self.bias[q, second, h])
            variance -= 2 * sign * self.evidence.covariance[p, first, g, second, h]
        unproven = all(
            (np.abs(self.bias[:, j]) <= self.multiple * self.error[:, j]).all()
            for j in (first, second)
        )
        return unproven or abs(self.score(first) - self.score(second)) <= 3 * np.sqrt(
            max(variance, 0)
        )

    def place(self, point: int, group: int) -> str:
        truths = self.evidence.truths
        return f"{self.evidence.groups[group]!r}" + (f" when {truths[point]}" if truths else "")

    def state(self, measure: int, point: int, group: int) -> str:
        bias, error = self.bias[point, measure, group], self.error[point, measure, group]
        if not np.isfinite(bias):
            return f"has no finite value for {self.place(point, group)}"
        return (
            f"{'overstates' if bias > 0 else 'understates'} the true error by {percent(bias)} "
            f"(± {percent(error)}) for {self.place(point, group)}"
        )

    def failing(self, measure: int) -> BoolArray:
        """Where the bias is beyond both the limit and chance: (P, G)."""
        bias = np.abs(self.bias[:, measure])
        return ~(bias <= np.fmax(BIAS_LIMIT, self.multiple * self.error[:, measure]))

    def undercovering(self, measure: int) -> BoolArray:
        """The groups that fall short by more than the limit and a standard error: (P, G)."""
        values, level = self.evidence.values, self.evidence.level or 0
        allowed = _COVERAGE_LIMIT + self.multiple / 2 * values["coverage_mcse"][:, measure]
        return level - values["coverage"][:, measure] > allowed

    def covers(self, measure: int) -> bool:
        """Whether the measure has intervals that hold in every group, and on average."""
        overall, level = self.evidence.overall, self.evidence.level or 0
        coverage, error = (overall[key][:, measure, 0] for key in ("coverage", "coverage_mcse"))
        allowed = np.fmin(_COVERAGE_LIMIT, _COVERAGE_LIMIT / 2 + 2 * error)
        # With so few data sets that the limit is within chance, nothing is proved against it.
        allowed = np.fmax(allowed, 2 * error)
        return bool((level - coverage <= allowed).all() and not self.undercovering(measure).any())

    def regret(self, measure: int) -> float:
        """Its true MSE over the best measure's, at the truth where that is worst."""
        losses = self.evidence.overall["true_mse"][:, :, 1]
        ratios = losses[:, measure] / np.fmin.reduce(losses, axis=1)
        return float(np.nan_to_num(ratios.max(), nan=np.inf))

    def interval_scores(self) -> FloatArray:
        """Each measure's interval score, (J,); for one that has none, its intervals' length."""
        score, length = (
            self.evidence.overall[key][0, :, 0] for key in ("interval_score", "length")
        )
        return np.where(np.isnan(score), length, score)

    def _complete(self) -> list[int]:
        return np.flatnonzero(self.evidence.complete[: self.evidence.shown]).tolist()

    def nearest(self) -> str:
        """Where no measure passes: the one that comes closest, and its shortfall."""
        evidence, level = self.evidence, self.evidence.level or 0
        overall = evidence.overall["coverage"][:, :, 0].min(axis=0)
        field = [j for j in self._complete() if not np.isnan(overall[j])]
        if not field:
            return "Each leaves some area without an interval."
        best = max(field, key=overall.__getitem__)
        coverage, where = overall[best], "on average"
        if (short := self.undercovering(best)).any() and level - coverage <= _COVERAGE_LIMIT / 2:
            point, group = largest(np.where(short, 1 - evidence.values["coverage"][:, best], 0))
            coverage = evidence.values["coverage"][point, best, group]
            where = f"for {self.place(point, group)}"
        return (
            f"The nearest is {evidence.measures[best]}, which covers {coverage:.1%} {where}, "
            f"{100 * (level - coverage):.1f} points short."
        )

    def candidates(self) -> list[int]:
        """The measures that may be recommended."""
        coverage = self.evidence.overall["coverage"][0, : self.evidence.shown, 0]
        covering = [j for j in self._complete() if np.isnan(coverage).all() or self.covers(j)]
        if self.regret(baseline := self.evidence.measures.index(Direct.name)) > 1 + _ACCURACY_LIMIT:
            covering = [j for j in covering if j != baseline or self.evidence.shown == 1]
        least = min(map(self.regret, covering), default=0)
        return [j for j in covering if self.regret(j) <= (1 + _ACCURACY_LIMIT) * least]

    def safe(self, measure: int) -> bool:
        understating = self.failing(measure) & (self.bias[:, measure] < -_FAR * BIAS_LIMIT)
        return bool(np.isfinite(self.score(measure)) and not understating.any())

    def verdict(self, measure: int) -> str:
        """Where a measure fails and by how much, or that it does not."""
        bias, error = np.abs(self.bias[:, measure]), self.error[:, measure]
        real = ~(bias <= self.multiple * error)
        failing, (point, group) = self.failing(measure), self.worst(measure)
        if failing.any():
            point, group = largest(np.where(failing, np.nan_to_num(bias, nan=np.inf), 0))
            text = f"fails: it {self.state(measure, point, group)}"
            others = [
                name
                for index, name in enumerate(self.evidence.groups)
                if index != group and failing[:, index].any()
            ]
            count = len(self.evidence.groups)
            if len(others) > 2:
                where = (
                    f"all {count}" if len(others) + 1 == count else f"{len(others) + 1} of {count}"
                )
                text += f", and is off by more than {BIAS_LIMIT:.0%} in {where} groups"
            elif others:
                text += f", and is also off by more than {BIAS_LIMIT:.0%} for {listing(others)}"
        elif real[point, group]:
            text = (
                f"is within {BIAS_LIMIT:.0%} everywhere: at worst it "
                f"{self.state(measure, point, group)}"
            )
        else:
            text = (
                f"has a worst bias of {percent(bias[point, group])} "
                f"(± {percent(error[point, group])}), for {self.place(point, group)}, which lies "
                "within Monte Carlo error"
            )
        gaps = " It leaves some areas without an interval." * (not self.evidence.complete[measure])
        return f"{text}.{self._coverage(measure)}{gaps}"

    def _coverage(self, measure: int) -> str:
        level, values = self.evidence.level, self.evidence.values
        coverage, error = values["coverage"][:, measure], values["coverage_mcse"][:, measure]
        if level is None or np.isnan(coverage).all():
            return ""
        if (short := self.undercovering(measure)).any():
            point, group = largest(np.where(short, 1 - coverage, 0))
            return (
                f" Its {100 * level:g}% intervals cover only {coverage[point, group]:.1%} "
                f"(± {error[point, group]:.1%}) for {self.place(point, group)}."
            )
        ends = dict.fromkeys(f"{end(coverage):.1%}" for end in (np.nanmin, np.nanmax))
        remark = "" if self.covers(measure) else ", which is too little on average"
        return f" Its {100 * level:g}% intervals cover {' to '.join(ends)}{remark}."


def _choose(judge: Judge, order: list[int]) -> tuple[int, list[int], bool]:
    """The measure to report, those tied with it, and whether a closer one was passed over."""
    field, evidence, scores = order, judge.evidence, judge.interval_scores()
    if judge.failing(order[0]).any():
        field = [j for j in order if judge.safe(j)] or order
        worst = (1 + _SCORE_LIMIT) * np.fmin.reduce(scores[field])
        field = [j for j in field if not scores[j] > worst]
    best = field[0]
    by_chance = [j for j in field if j == best or judge.within_error(best, j)]
    close = [j for j in field if j in by_chance or judge.score(j) - judge.score(best) < _NEGLIGIBLE]

    def preference(measure: int) -> tuple[float, ...]:
        keys = [evidence.values["cv"][:, measure].mean(), scores[measure]]
        return tuple(np.nan_to_num(keys, nan=np.inf))

    chosen = min(close, key=preference)
    return chosen, [j for j in close if j != chosen], best != order[0]


def recommend(evidence: Evidence) -> Recommendation:
    """The ``measure`` to report, those ``tied`` with it, and the ``paragraphs`` that say why."""
    judge, names = Judge(evidence), evidence.measures[: evidence.shown]
    ranked = sorted(range(len(names)), key=judge.score) if evidence.groups else []
    if not ranked or not np.isfinite(judge.score(ranked[0])):
        text = (
            "Recommendation: none. No measure has a finite relative bias in every group of areas."
        )
        return {"measure": None, "tied": [], "paragraphs": [text]}
    paragraphs = {j: f"{names[j]} {judge.verdict(j)}" for j in reversed(ranked)}
    candidates = judge.candidates()
    if not candidates:
        text = (
            "Recommendation: none of these measures, since none gives every area an interval that "
            f"covers. {judge.nearest()} {REPAIR}"
        )
        return {"measure": None, "tied": [], "paragraphs": [*paragraphs.values(), text]}
    chosen, tied, passed_over = _choose(judge, [j for j in ranked if j in candidates])
    del paragraphs[chosen]

    verdict = judge.verdict(chosen)
    text = f"Recommendation: for this design, report {names[chosen]}. It {verdict}"
    if judge.failing(chosen).any() and judge.covers(chosen):
        text = (
            f"Recommendation: for this design, report {names[chosen]}, and rely on its interval "
            f"more than on its standard error: {verdict.removeprefix('fails: ')}"
        )
    elif judge.failing(chosen).any():
        reason = "as none does clearly better"
        if passed_over:
            reason = "the closest of those that never fall far short"
        text = (
            "Recommendation: none of these measures can be trusted everywhere on this design. "
            f"Report {names[chosen]}, {reason}, and say where it {verdict}"
        )
    if len(names) == 1:
        text += " No other measure was tried."
    chance = [names[j] for j in tied if judge.within_error(chosen, j)]
    if chance:
        text += (
            f" The difference between its bias and that of {listing(chance)} lies within Monte "
            "Carlo error."
        )
    if slight := [names[j] for j in tied if names[j] not in chance]:
        text += f" In bias there is little to choose between it and {listing(slight)}."
    if tied:
        text += " Of these it varies least from one data set to the next."
    return {
        "measure": names[chosen],
        "tied": [names[j] for j in tied],
        "paragraphs": [*paragraphs.values(), text],
    }
