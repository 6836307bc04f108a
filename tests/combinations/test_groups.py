"""Groups and totals where they meet time, benchmarking, surveys and indicators that do not add."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sae
import comparisons
import frequentist
from bayes_sae import InputError
from tests import census_cases
from tests import fay_herriot_cases as cases
from tests.survey_cases import schools, stratified


def panel(**options):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"area": np.repeat(range(12), 4), "year": np.tile(range(2019, 2023), 12)})
    effects = rng.normal(size=12)[table["area"]] + rng.normal(size=48)
    table = table.assign(y=10 + effects + rng.normal(0, 0.5, 48), v=0.25, people=table["area"] + 5)
    table["region"] = np.where(table["area"] < 5, "north", "south")
    return bayes_sae.RaoYu("y ~ 1", table, variance="v", area="area", time="year", **options)


def means_of(estimates, weights, by):
    return (estimates * weights).groupby(by).sum() / weights.groupby(by).sum()


@pytest.mark.filterwarnings("ignore::bayes_sae.BoundaryWarning")
def test_groups_totals_and_ranks_keep_within_each_time():
    model = panel(forecast=1)
    areas, times = (model.areas.get_level_values(name) for name in ("area", "time"))
    people, region = pd.Series(areas + 5, model.areas), np.where(areas < 5, "north", "south")
    for side in (frequentist.fit(model), bayes_sae.fit(model, "exact", seed=1)):
        found = side.aggregate("region", "people")["estimate"]
        assert found.index.names == ["region", "time"]
        assert_allclose(found, means_of(side.estimates, people, [region, times]), rtol=1e-6)
        assert_allclose(side.ranks(draws=50)["rank"].groupby("time").mean(), 6.5)

        adjusted = side.benchmark("people", method="difference")
        direct = means_of(model.series(model.direct, "direct"), people, times)
        assert_allclose(means_of(adjusted["estimate"], people, times)[:4], direct[:4])
        assert (adjusted["adjustment"][times == 2023] == 0).all()

        totals = pd.Series(10.0 * 126, range(2019, 2024))
        assert_allclose(means_of(side.benchmark("people", totals)["estimate"], people, times), 10)
        one_year = side.benchmark(people * (times == 2020), 10.0 * 126, method="ratio")
        assert (one_year["adjustment"] != 0).equals(pd.Series(times == 2020, model.areas))
        with pytest.raises(InputError, match="each group and time"):
            side.benchmark("people", 10.0)


@pytest.mark.filterwarnings("ignore:.*likely to cover too little")
@pytest.mark.parametrize("kind", ["FayHerriot", "SurveyMeans", "NestedError"])
def test_a_survey_with_unsampled_areas_is_benchmarked_to_its_own_means(kind):
    def regions(table):
        return table.assign(region=np.where(table["county"] < "N", "first", "second"))

    survey = stratified().with_data(regions(stratified().data))
    model = getattr(bayes_sae, kind)(
        "api00 ~ meals", survey, area="county", census=regions(schools())
    )
    assert not model.sampled.all()
    result = comparisons.compare(
        model, engine="exact", seed=1, aggregate="region", area_weights="units", benchmark="direct"
    )
    areas = result.tables()["benchmarked"].set_index("area")
    units = regions(schools()).groupby("county")["region"].agg(["size", "first"])
    groups, plain = result.tables()["aggregates"], result.aggregate("region", "units")
    direct = survey.direct("api00", area="region")["estimate"]
    for side, error in {"eb": "mse", "hb": "posterior_variance"}.items():
        estimates = areas[f"{side}_estimate"]
        assert_allclose(means_of(estimates, units["size"], units["first"]), direct)
        assert_allclose(groups[f"{side}_estimate"], direct)
        # The survey's own total tells nothing new, so errors grow by the square of the change.
        assert (areas[error] >= result.table[error] * (1 - 1e-9)).all()
        moved = (direct - plain[f"{side}_estimate"]) ** 2
        assert_allclose(groups[error], plain[error] + moved, rtol=0.02)
    with pytest.raises(InputError, match="these are not populations"):
        frequentist.fit(bayes_sae.datasets.example("schools-means")).benchmark(
            units["size"] * 0 + 1
        )


def test_compare_s_benchmark_is_a_weighted_mean_and_its_groups_add_up():
    table = cases.table(20)
    table = table.assign(people=np.arange(100, 120), region=np.arange(20) % 3)
    model, target = cases.model(table), np.average(table["y"], weights=table["people"]) + 0.1
    result = comparisons.compare(
        model, engine="exact", aggregate="region", area_weights="people", benchmark=target
    )
    groups, people = result.tables()["aggregates"], table.groupby("region")["people"].sum()
    for side in ("eb", "hb"):
        areas = result.tables()["benchmarked"][f"{side}_estimate"]
        assert np.average(areas, weights=table["people"]) == pytest.approx(target)
        assert_allclose(
            groups[f"{side}_estimate"], means_of(areas, table["people"], table["region"])
        )
        assert np.average(groups[f"{side}_estimate"], weights=people) == pytest.approx(target)

    fit = result.frequentist
    errors = cases.Dense(table).error_covariance(fit.parameters["area_variance"])
    np.fill_diagonal(errors, fit.mse())
    whole = table["people"].to_numpy() / people.sum()
    given = errors - np.outer(errors @ whole, errors @ whole) / (whole @ errors @ whole)
    shares = pd.get_dummies(table["region"]).mul(table["people"], axis=0).div(people).to_numpy()
    assert_allclose(groups["mse"], np.diag(shares.T @ given @ shares), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The residuals are not normal")
def test_ginis_are_not_added_up():
    fit = frequentist.fit(
        census_cases.poverty(*census_cases.tables(10, people_each=60), indicator="gini")
    )
    ones = pd.Series(1.0, fit.model.areas)
    for attempt in (fit.combine, fit.benchmark):
        with pytest.raises(InputError, match="means nothing for the Gini"):
            attempt(ones)
    assert fit.aggregate(None, ones)["estimate"].item() > fit.estimates.mean()
