"""Any small data set that ``compare`` accepts is also saved and opened, with every check run."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_sae
import comparisons
from bayes_sae import Survey


class Small:
    """A few areas, which may not differ at all, with ties, an outlier or hardly any cases."""

    def __init__(self, areas, spread, level, outlier, seed):
        rng = np.random.default_rng(seed)
        area = np.repeat(np.arange(areas), 12)
        x = rng.normal(size=areas)[area].round(1) + rng.integers(2, size=len(area))
        y = 0.3 * x + spread * rng.normal(size=areas)[area] + rng.normal(size=len(area))
        y[0] += outlier
        columns = {"area": area, "x": x, "y": y, "income": np.exp(y / 2).round(1) + 1, "w": 3.0}
        self.census = pd.DataFrame(columns).assign(yes=(y > np.quantile(y, level)).astype(int))
        taken = np.append(rng.integers(1, 9, areas - 1), 0)
        self.sample = self.census[np.arange(len(area)) % 12 < taken[area]]
        grouped = self.census.groupby("area", as_index=False)
        self.table = grouped.agg(x=("x", "mean"), y=("y", "first"), z=("yes", "sum"))
        self.table = self.table.assign(v=rng.uniform(0.2, 2, areas), n=12)
        self.panel = self.census.assign(year=np.arange(len(area)) % 12, v=0.5).query("year < 3")
        self.neighbours = {i: [j for j in (i - 1, i + 1) if 0 <= j < areas] for i in range(areas)}

    def areas(self, kind, formula, **keywords):
        return kind(formula, self.table, area="area", **keywords)

    def units(self, kind, formula, survey=False, **keywords):
        data = Survey(self.sample, weights="w") if survey else self.sample
        return kind(formula, data, area="area", census=self.census, **keywords)


MODELS = {
    "fay-herriot": lambda d: d.areas(bayes_sae.FayHerriot, "y ~ x", variance="v"),
    "logit": lambda d: d.units(bayes_sae.FayHerriot, "yes ~ x", True, transform="logit"),
    "poisson-gamma": lambda d: d.areas(bayes_sae.PoissonGamma, "z ~ x", exposure="n"),
    "binomial-beta": lambda d: d.areas(bayes_sae.BinomialBeta, "z ~ x", trials="n"),
    "spatial": lambda d: d.areas(
        bayes_sae.SpatialFayHerriot, "y ~ x", variance="v", neighbours=d.neighbours
    ),
    "rao-yu": lambda d: bayes_sae.RaoYu("y ~ x", d.panel, variance="v", area="area", time="year"),
    "nested-error": lambda d: d.units(bayes_sae.NestedError, "y ~ x"),
    "random-slope": lambda d: d.units(bayes_sae.RandomSlope, "y ~ x", slope="x"),
    "linear-mixed": lambda d: d.units(bayes_sae.LinearMixed, "y ~ x", random="1"),
    "poverty": lambda d: d.units(bayes_sae.PovertyModel, "income ~ x", line=2),
    "logistic": lambda d: d.units(bayes_sae.LogisticMixed, "yes ~ x"),
    "survey-means": lambda d: d.units(bayes_sae.SurveyMeans, "income ~ x", True),
    "survey-shares": lambda d: d.units(bayes_sae.SurveyMeans, "yes ~ x", True),
}
SMALL = st.builds(
    Small,
    st.sampled_from([9, 7, 12, 5]),
    st.sampled_from([0.5, 0, 3]),
    st.sampled_from([0.5, 0.95]),
    st.sampled_from([0, 12]),
    st.integers(0, 999),
)


def round_trip(kind, data, folder):
    """Whether ``compare`` accepted the data."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", bayes_sae.SaeWarning)
        try:
            result = comparisons.compare(MODELS[kind](data), engine="exact", seed=1, replicates=20)
        except bayes_sae.InputError:
            return False
        loaded = comparisons.load(result.save(folder))
    assert not [item for item in said if "and is left out" in str(item.message)]
    pd.testing.assert_frame_equal(loaded.table, result.table, check_exact=True)
    assert (loaded.table["hb_lower"] <= loaded.table["hb_upper"]).all()
    return True


@pytest.mark.parametrize("kind", MODELS)
def test_what_compare_accepts_is_saved_and_opened(kind, tmp_path_factory):
    accepted = []

    @settings(max_examples=2)
    @given(SMALL)
    def check(data):
        accepted.append(round_trip(kind, data, tmp_path_factory.mktemp(kind)))

    check()
    assert any(accepted)
