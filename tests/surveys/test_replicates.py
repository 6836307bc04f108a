"""Each type of replicate: its adjusted variance in small areas, and the check of its weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from bayes_sae import DataWarning, InputError, Survey
from bayes_sae.surveys.sampling import CensusSampler
from tests.survey_cases import schools, stratified

pytestmark = pytest.mark.filterwarnings("error::bayes_sae.DataWarning")

KINDS = ["brr", "fay", "successive-difference", "bootstrap", "jk1", "jk2", "jackknife"]
SIZES = np.repeat([2, 3, 5, 10], 6)


def records(kind, rng):
    """120 records in 60 pairs, dealt at random to areas, with that type's factors."""
    count, signs = SIZES.sum(), hadamard(128)[1:]
    pairs, sides = np.arange(count) // 2, np.resize([1, -1], count)[:, None]
    factors = {
        "brr": 1 + sides * signs[pairs],
        "fay": 1 + 0.5 * sides * signs[pairs],
        "successive-difference": 1 + (signs[:count] - signs[1 : count + 1]) / 8**0.5,
        "bootstrap": rng.multinomial(count - 1, [1 / count] * count, 200).T * count / (count - 1),
        "jk1": (1 - np.eye(count)) * count / (count - 1),
        "jk2": 1 + sides * np.eye(count // 2)[pairs],
        "jackknife": 1 - (np.eye(count) - np.eye(count)[np.arange(count) ^ 1]),
    }[kind]
    areas = rng.permutation(np.repeat(np.arange(len(SIZES)), SIZES))
    frame = pd.DataFrame({"pair": pairs, "area": areas, "w": rng.uniform(10, 40, count)})
    return frame.join(pd.DataFrame(factors).add_prefix("rep"))


def surveyed(frame, kind, **more):
    keywords = {"replicate_weights": "rep*", "replicate_type": kind} | more
    return Survey(frame, weights="w", **keywords)


@pytest.mark.parametrize(
    ("kind", "more"),
    [
        *((kind, {}) for kind in KINDS),
        ("bootstrap", {"replicate_centre": "mean"}),
        ("jackknife", {"replicate_weights": None}),
        ("jackknife", {"replicate_weights": None, "strata": "pair"}),
    ],
)
def test_the_adjusted_variance_is_unbiased_from_two_records_on(kind, more):
    """A variance is a quadratic form: its mean under white noise is its sum over unit vectors."""
    frame = records(kind, np.random.default_rng(1))
    survey, codes = surveyed(frame, kind, **more), frame["area"].to_numpy()
    places = frame.groupby("area").cumcount()
    found = [survey.estimate((places == place).to_numpy(float), codes, 24) for place in range(10)]
    truth = 1 / found[0].effective_size
    ratios = sum(direct.adjusted_variance for direct in found) / truth
    assert_allclose(ratios, 1, atol=0.25 if kind == "bootstrap" else 1e-9)
    assert_allclose(ratios.reshape(4, 6).mean(axis=1), 1, atol=0.1)


@pytest.mark.parametrize(
    ("true", "stated", "advice"),
    [
        ("fay", "brr", "0.25 times.*0.5 and 1.5 are Fay's"),
        ("successive-difference", "jk1", "No replicate drops a record.*'successive-difference'"),
        ("successive-difference", "bootstrap", "'successive-difference'"),
        ("brr", "jk2", "look like 'brr'"),
        ("bootstrap", "successive-difference", "look like 'bootstrap'"),
        ("jk1", "brr", "look like 'jk1'"),
        ("jackknife", "jk1", "look like 'jackknife'"),
    ],
)
def test_the_wrong_type_is_noticed(true, stated, advice):
    with pytest.warns(DataWarning, match=advice):
        assert surveyed(records(true, np.random.default_rng(2)), stated).warnings


def test_a_refusal_does_not_advise_another_wrong_type():
    with pytest.raises(InputError, match="look like 'successive-difference'") as caught:
        surveyed(records("successive-difference", np.random.default_rng(3)), "jackknife")
    assert "jk1" not in str(caught.value)


def test_a_column_that_is_no_replicate_is_left_out_or_refused():
    frame = records("fay", np.random.default_rng(4)).assign(y=lambda f: f.w % 3)
    with pytest.warns(DataWarning, match="also matches 'rep_flag'"):
        found = surveyed(frame.assign(rep_flag=1), "fay").direct("y")
    pd.testing.assert_frame_equal(found, surveyed(frame, "fay").direct("y"))
    with pytest.raises(InputError, match=r"Column 'rep7'.*no replicate"):
        surveyed(frame.assign(rep7=frame["w"]), "fay")


def test_a_study_repeats_the_jackknife_and_says_when_it_cannot():
    design = {"weights": "weight", "strata": "type", "fpc": "stratum_size"}
    census, sample = schools(), stratified().data
    sampler = CensusSampler(Survey(sample, **design, replicate_type="jackknife"), census)
    (samples,) = sampler.draw(2, np.random.default_rng(5))
    codes, values = census["county"].factorize()[0], census["api00"].to_numpy(float)
    found = samples.estimate(values, codes, 57)
    for place, (rows, weights) in enumerate(samples.each()):
        drawn = census.iloc[rows].assign(weight=weights)
        drawn["stratum_size"] = drawn["type"].map(census["type"].value_counts())
        own = Survey(drawn, **design, replicate_type="jackknife")
        wanted = own.estimate(values[rows], codes[rows], 57)
        assert_allclose(found.adjusted_variance[place], wanted.adjusted_variance)

    halves = 1 + np.random.default_rng(6).choice([-1, 1], (len(sample), 16))
    wide = sample.join(pd.DataFrame(halves).add_prefix("rep"))
    with pytest.warns(DataWarning, match="study's are linearised"):
        CensusSampler(
            Survey(wide, **design, replicate_weights="rep*", replicate_type="brr"), census
        )
