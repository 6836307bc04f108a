"""Samples from a census have the survey's design."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_sae import DataWarning, InputError, Survey
from bayes_sae.surveys import selection
from bayes_sae.surveys.sampling import CensusSampler
from tests.survey_cases import SIZES, schools, stratified, two_stage

pytestmark = [
    pytest.mark.filterwarnings("error::bayes_sae.DataWarning"),
    pytest.mark.filterwarnings("ignore:The variance is missing"),
]


@pytest.mark.parametrize(("size", "subsets"), [(5, 10), (9, 36)])
def test_every_subset_is_equally_likely(size, subsets):
    count = 6000
    _, places = selection.simple(np.full(count, size), np.full(count, 2), np.random.default_rng(1))
    _, times = np.unique(np.sort(places.reshape(-1, 2)), axis=0, return_counts=True)
    assert len(times) == subsets
    assert stats.chisquare(times).pvalue > 1e-3


def proportional_survey():
    """Districts in proportion to size, then up to three schools of each."""
    census = schools()
    sizes = census.groupby("district").size()
    chances = selection.proportional_chances(
        sizes.to_numpy(float), np.zeros(len(sizes), int), np.array([60])
    )
    ends = np.cumsum(chances) + 0.5
    hit = pd.Series(chances, sizes.index)[np.floor(ends) > np.floor(ends - chances)]
    sample = census[census["district"].isin(hit.index)].groupby("district").head(3)
    weights = sample["district"].map(sizes / np.minimum(sizes, 3) / hit)
    return Survey(sample.assign(weight=weights), weights="weight", psu="district")


def whole_clusters():
    sample = schools().query("district % 10 == 0").assign(weight=10.0, districts=757)
    return Survey(sample, weights="weight", psu="district", fpc="districts")


CASES = {
    "with equal chances within 3 strata": stratified,
    "equal chances, then up to 5 units": lambda: two_stage(np.random.default_rng(1)),
    "in proportion to size, then up to 3": proportional_survey,
    "then all their units": whole_clusters,
}


@pytest.mark.parametrize("words", CASES)
def test_units_are_drawn_with_the_chances_that_the_weights_say(words):
    survey, count = CASES[words](), 600
    sampler = CensusSampler(survey, schools())
    assert words in sampler.description
    times = np.zeros(len(schools()))
    for samples in sampler.draw(count, np.random.default_rng(2)):
        times += np.bincount(samples.rows, minlength=len(times))
        assert len(np.unique(samples.owners * len(times) + samples.rows)) == len(samples.rows)
        drawn = samples.stages.first.drawn.reshape(samples.count, -1)
        assert (np.sort(drawn) == np.sort(survey.stages.first.drawn)).all()
    assert stats.binom.cdf(times, count, sampler.chances).min() > 1e-7
    assert stats.binom.sf(times - 1, count, sampler.chances).min() > 1e-7
    own = survey.data["school"].map(pd.Series(sampler.chances, schools()["school"]))
    assert_allclose(own * survey.weights, 1, rtol=0.03 if "all" in words else 1e-9)


@pytest.mark.parametrize("staged", [False, True])
def test_a_batch_gives_each_sample_the_estimates_of_its_own_survey(staged):
    rng, census = np.random.default_rng(3), schools()
    survey = two_stage(rng) if staged else stratified()
    codes, counties = census["county"].factorize()
    (samples,) = CensusSampler(survey, census).draw(3, rng)
    found = samples.estimate(census["api00"].to_numpy(float), codes, len(counties))
    for place, (rows, weights) in enumerate(samples.each()):
        sample = census.iloc[rows].assign(weight=weights, districts=757)
        sample["schools"] = sample["district"].map(census.groupby("district").size())
        sample["stratum_size"] = sample["type"].map(census.groupby("type").size())
        assert staged or sample["type"].value_counts().to_dict() == SIZES
        settings = {name: value for name, value in survey.settings.items() if value}
        wanted = Survey(sample, **settings).direct("api00", area="county").reindex(counties)
        for name in ("estimate", "variance", "adjusted_variance"):
            assert_allclose(getattr(found, name)[place], wanted[name], rtol=1e-10)


def test_the_variance_of_a_total_is_unbiased_over_two_stages():
    rng, census = np.random.default_rng(4), schools().query("district != 401")
    survey = two_stage(rng, districts=300, most=2)
    survey = Survey(
        survey.data.query("district != 401"), **survey.settings | {"lonely_psu": "remove"}
    )
    tables = [
        sample.estimate(
            sample.data["meals"].to_numpy(float), np.zeros(len(rows), int), 1, total=True
        )
        for rows, sample in CensusSampler(survey, census).surveys(500, rng)
    ]
    gaps = np.array([t.variance - (t.estimate - census["meals"].sum()) ** 2 for t in tables])
    assert abs(gaps.mean()) < 3.5 * gaps.std() / np.sqrt(len(gaps))


def test_weights_that_the_design_does_not_explain_are_named():
    sample = stratified().data
    survey = Survey(sample.assign(weight=1 + sample["meals"]), weights="weight", strata="type")
    with pytest.warns(DataWarning, match="weights differ by about"):
        CensusSampler(survey, schools())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda census: census.drop(columns="type"), "In the census.*'type'"),
        (lambda census: census.query("type != 'H'"), "Only the survey has 'H'"),
        (lambda census: census.head(900), "more PSUs than the census"),
    ],
)
def test_a_census_that_does_not_fit_the_design_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        CensusSampler(stratified(), change(schools()))


def test_a_subgroup_needs_a_census_of_its_own():
    subgroup = stratified().subset("type != 'H'")
    with pytest.raises(InputError, match="census has other units too"):
        CensusSampler(subgroup, schools())
    assert "takes 450 of" in CensusSampler(subgroup, schools().query("type != 'H'")).description
