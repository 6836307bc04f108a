"""A verdict says what it rests on, counts every area, and ranks intervals by their score."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sae
import comparisons
from bayes_sae.bayes import engines, mixture
from comparisons.calibration.measures import parse
from tests import fay_herriot_cases as cases
from tests.survey_cases import schools


class Recorded:
    """Full Bayes, with a record of every interval's score and of what it covers."""

    name = "recorded"

    def __init__(self, model):
        self.measure, self.rows = parse(model, "bayes:default"), []

    def evaluate(self, trial):
        posterior = engines.integrate(trial.model, trial.data, self.measure.prior, None)
        lower, upper = mixture.quantiles(posterior, (0.025, 0.975))
        outside = np.maximum(lower - trial.targets, 0) + np.maximum(trial.targets - upper, 0)
        self.rows.append(np.stack([upper - lower + 40 * outside, outside == 0, trial.missed]))
        return self.measure.evaluate(trial)


@cache
def against_census():
    model = bayes_sae.datasets.example("schools")
    recorded = Recorded(model)
    measures = [recorded, "direct", "reml:second-order", "reml:fab"]
    study = comparisons.calibrate(
        model, census=schools(), measures=measures, replicates=200, seed=1
    )
    return study, np.concatenate(recorded.rows, axis=1)


def test_coverage_counts_every_area_of_every_sample():
    study, (_, covered, missed) = against_census()
    assert study.verdict.intervals.at["recorded", "coverage"] == pytest.approx(covered.mean(), 1e-3)
    worst = study.verdict.intervals.at["recorded", "worst_area_coverage"]
    assert worst == pytest.approx(covered.mean(axis=0).min())
    row = study.groups.set_index(["group", "measure"]).loc["missed by the sample", "recorded"]
    assert row["coverage"] == pytest.approx(covered[missed == 1].mean(), 1e-3)


def test_the_interval_score_is_that_of_the_intervals():
    study, (scores, _, _) = against_census()
    row = study.verdict.intervals.loc["recorded"]
    assert abs(row["interval_score"] - scores.mean()) < 2 * row["interval_score_mcse"]
    assert row["interval_score_mcse"] < 0.05 * scores.mean()


def test_a_measure_that_leaves_areas_out_is_never_the_one_to_report():
    verdict = against_census()[0].verdict
    assert verdict.truth == "census"
    assert verdict.intervals.at["reml:fab", "covers"]
    assert sorted(verdict.intervals.index[~verdict.intervals["complete"]]) == ["direct", "reml:fab"]
    assert verdict.best is None
    shortfall = 100 * (0.95 - verdict.intervals.at["recorded", "coverage"])
    assert "The nearest is recorded" in verdict.lines[0]
    assert f"{shortfall:.1f} points short" in verdict.lines[0] or "for '" in verdict.lines[0]
    assert "if the model is right" not in verdict.lines[0]


def test_a_verdict_from_the_model_says_so_and_ranks_by_score(tmp_path):
    measures = ["reml:second-order", "bayes:default", "bayes:half-normal"]
    study = comparisons.calibrate(cases.model(cases.table(40)), None, measures, 300, seed=1)
    verdict = comparisons.load(study.save(tmp_path)).verdict
    assert verdict.truth == "model"
    assert "if the model is right" in verdict.lines[0]
    assert "if the model is right" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert verdict.intervals.query("covers")["interval_score"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("measure", "keywords", "columns"),
    [
        (
            "bayes:matching",
            {"prior": "matching"},
            "hb_estimate posterior_variance hb_lower hb_upper",
        ),
        (
            "reml:conditional",
            {"intervals": "conditional"},
            "eb_estimate conditional_mse eb_lower eb_upper",
        ),
    ],
)
def test_the_recommended_measure_joins_the_table(measure, keywords, columns):
    model = cases.model(cases.table(60))
    study = comparisons.calibrate(model, None, measure, 100, seed=1, sweep=False)
    result = comparisons.compare(model, engine="exact", seed=1).with_study(study).with_recommended()
    asked = comparisons.compare(model, engine="exact", seed=1, **keywords).table
    assert_allclose(result.table.filter(like="recommended_"), asked[columns.split()])
