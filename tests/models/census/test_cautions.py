"""What the census models say of data that would otherwise mislead them."""

import numpy as np
import pandas as pd
import pytest

import bayes_sae
import comparisons
from bayes_sae import DataWarning
from tests import census_cases as cases


def test_a_covariate_in_other_units_is_noticed_by_its_spread():
    sample, census = cases.tables(30)
    centre = sample["x2"].mean()
    with pytest.warns(DataWarning, match=r"spread of 'x2'.* is [23]\S* times"):
        cases.poverty(sample, census.assign(x2=centre + 3 * (census["x2"] - centre)))


def test_census_weights_raise_no_false_alarm():
    sample, census = cases.tables(150, 40)
    model = bayes_sae.PovertyModel(
        "income ~ x1 + x2 + size", sample, area="area", census=census, census_weight="size"
    )
    assert not model.warnings


def test_the_model_itself_warns_of_skewed_residuals():
    with pytest.warns(DataWarning, match="not normal among units"):
        model = cases.poverty(*cases.tables(30), transform="none", shift=None)
    assert "not normal" in model.warnings[0]


def test_one_loss_that_sets_the_shift_is_named():
    sample, census = cases.tables(30)
    assert not cases.poverty(sample, census, shift=None).warnings
    sample.loc[17, "income"] = -30_000
    with pytest.warns(DataWarning) as caught:
        cases.poverty(sample, census, shift=None)
    assert "in row 18 " in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:The residuals are not normal", "ignore:The best shift")
def test_ties_at_the_least_income_do_not_collapse_the_shift():
    sample, census = cases.tables(30)
    least = sample["income"].quantile(0.1)
    model = cases.poverty(sample.assign(income=sample["income"].clip(least)), census, shift=None)
    assert least + model.shift > 0.1 * sample["income"].std()


@pytest.mark.slow
def test_a_line_above_every_income_is_saved_with_its_warning(tmp_path):
    with pytest.warns(DataWarning, match="Every sampled income"):
        model = cases.poverty(*cases.tables(), line=1e12)
    result = comparisons.compare(model, engine="exact", replicates=20, seed=1)
    np.testing.assert_allclose(comparisons.load(result.save(tmp_path)).table["hb_estimate"], 1)


@pytest.mark.filterwarnings("ignore:The sampled values")
def test_cases_in_two_areas_do_not_collapse_the_exact_engine():
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"area": np.arange(300) // 20, "x": rng.normal(size=300), "y": 0})
    units.loc[[0, 1, 2, 3, 4, 5, 6, 20, 21, 22], "y"] = 1
    model = bayes_sae.LogisticMixed("y ~ x", units, area="area", census=units)
    table = bayes_sae.fit(model, "exact", seed=1).to_frame()
    assert table["estimate"][0] == pytest.approx(0.35, abs=0.05)
    assert (table["estimate"][2:] < 0.01).all()
    assert (table["variance_mcse"] > 0).all()


def test_a_gini_coefficient_points_to_the_flexible_model():
    options = {"indicator": "gini", "simulations": 10}
    with pytest.warns(DataWarning, match="Gini coefficients in three. Use flexible=True"):
        cases.poverty(*cases.tables(), **options)
    assert not cases.poverty(*cases.tables(), **options, shift=None, flexible=True).warnings
