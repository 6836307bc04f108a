"""Every object that a user holds survives pickle and deepcopy."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import comparisons
from frequentist.batch import family_of
from tests.comparisons.test_every_model import CENSUSES, CLOSED, build

CASES = [
    *((kind, "exact") for kind in (*CLOSED, "survey-means")),
    *(pytest.param(kind, "exact", marks=pytest.mark.slow) for kind in (*CENSUSES, "sar", "ar1")),
    pytest.param("fay-herriot", "pymc", marks=pytest.mark.pymc),
]


def copies(item):
    return pickle.loads(pickle.dumps(item)), copy.deepcopy(item)


@pytest.mark.parametrize(("kind", "engine"), CASES)
def test_a_comparison_and_its_parts_give_the_same_answers(kind, engine):
    result = comparisons.compare(build(kind), engine=engine, replicates=20, seed=1)
    fit, posterior = result.frequentist, result.posterior
    for other in copies(result):
        pd.testing.assert_frame_equal(other.table, result.table)
        assert other.summary() == result.summary()
    for other in copies(fit):
        pd.testing.assert_frame_equal(other.intervals(0.8), fit.intervals(0.8))
    for other in copies(posterior):
        pd.testing.assert_frame_equal(other.intervals(0.8), posterior.intervals(0.8))
        pair = posterior.model.areas[:2]
        pd.testing.assert_frame_equal(other.difference(*pair), posterior.difference(*pair))


@pytest.mark.parametrize("kind", CLOSED)
def test_a_model_and_its_study_give_the_same_answers(kind):
    model = build(kind)
    options = {
        "measures": f"{family_of(model).methods(model)[0]}:naive",
        "replicates": 4,
        "seed": 1,
    }
    study = comparisons.calibrate(model, sweep=False, **options)
    for other in copies(study):
        assert other.summary() == study.summary()
    for other in copies(model):
        np.testing.assert_array_equal(other.data, model.data)
        again = comparisons.calibrate(other, sweep=False, **options)
        pd.testing.assert_frame_equal(again.table, study.table)
