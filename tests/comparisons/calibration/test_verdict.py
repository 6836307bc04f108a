"""The verdict's three answers."""

import numpy as np
import pandas as pd
import pytest

import bayes_sae
import comparisons
import frequentist
from tests import fay_herriot_cases as cases


class Stated:
    """REML's estimate plus noise, with its MSE and its interval scaled."""

    def __init__(self, name, error=1.0, reach=1.0, noise=0.0):
        self.name, self.error, self.reach, self.noise = name, error, reach, noise

    def evaluate(self, trial):
        fit = trial.fit("reml")
        mse = fit.mse_terms().total + self.noise**2
        estimates = fit.estimates + self.noise * trial.rng(self.name).normal(size=mse.shape)
        half = 1.96 * self.reach * np.sqrt(mse)
        covered = np.abs(estimates - trial.targets) <= half
        return comparisons.Outcome(estimates, self.error * mse, covered, 2 * half)


def judged(*measures, **options):
    model = cases.model(cases.table(60))
    return comparisons.calibrate(model, None, measures, 1000, seed=1, **options)


def test_the_three_questions_are_answered_apart():
    study = judged(
        Stated("short", reach=0.8),
        Stated("wide", error=1.5, reach=1.3),
        Stated("fair", error=1.03),
        Stated("noisy", noise=0.6),
    )
    verdict = study.verdict
    assert list(verdict.accuracy.index[:3][verdict.accuracy["tied"][:3]]) == [
        "short",
        "wide",
        "fair",
    ]
    assert verdict.accuracy["mse_ratio"]["noisy"] > 1.3
    assert list(verdict.standard_errors.index[~verdict.standard_errors["honest"]]) == ["wide"]
    assert list(verdict.intervals.index[[0, -1]]) == ["fair", "short"]
    assert verdict.best == study.recommended == "fair"
    assert "are tied" in verdict.lines[1]
    assert len(verdict.lines) <= 5
    assert str(study).split("\n\n")[1].startswith("Verdict: report fair")


def test_an_interval_that_undercovers_is_never_the_best():
    study = judged(Stated("short", reach=0.8))
    assert study.verdict.best is study.recommended is None
    assert "calibrated" in study.verdict.lines[0]


def test_where_no_error_is_honest_the_much_shorter_interval_wins():
    study = judged(Stated("closer", error=1.3, reach=2), Stated("shorter", error=1.5, reach=1.1))
    assert study.verdict.standard_errors.index[0] == "closer"
    assert study.verdict.best == "shorter"


def test_the_verdict_says_where_it_flips():
    model = cases.model(cases.table(12))
    verdict = comparisons.calibrate(
        model, None, ["reml:second-order", "bayes:default"], 2000, seed=1, sweep=[0.05, 3]
    ).verdict
    assert verdict.best == "bayes:default"
    assert "reml:second-order would be the best at area_variance = 0.05" in verdict.lines[-1]


@pytest.mark.slow
def test_on_sids_the_best_interval_covers_and_accuracy_matches_a_plain_loop():
    model = bayes_sae.datasets.example("sids")
    verdict = comparisons.calibrate(model, replicates=600, seed=1).verdict
    assert verdict.intervals["coverage"][verdict.best] >= 0.93

    truth, losses = frequentist.fit(model).batch.parameters, []
    for data, targets in zip(*model.draw(truth.repeat(150), np.random.default_rng(1)), strict=True):
        other = model.with_data(data[None])
        sides = (frequentist.fit(other).estimates, bayes_sae.fit(other, "exact").estimates)
        losses.append([np.mean((found - targets) ** 2) for found in (*sides, other.direct)])
    losses = pd.DataFrame(
        losses, columns=["godambe-thompson:second-order", "bayes:default", "direct"]
    )
    stated = verdict.accuracy.loc[losses.columns]
    best = losses[stated["mse_ratio"].idxmin()]
    ratio = losses.mean() / best.mean()
    error = (losses - np.outer(best, ratio)).std() / best.mean() / np.sqrt(len(losses))
    assert (
        abs(ratio - stated["mse_ratio"]) <= 3 * np.hypot(error, stated["mse_ratio_mcse"]) + 1e-12
    ).all()
