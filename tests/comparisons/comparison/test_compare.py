import numpy as np
import pandas as pd
import pytest

import bayes_sae
import comparisons
import frequentist
from bayes_sae import BoundaryWarning, InputError, SaeWarning, datasets
from comparisons.comparison import findings
from tests import fay_herriot_cases as cases

COLUMNS = """direct direct_variance eb_estimate hb_estimate naive_mse mse conditional_mse
posterior_variance posterior_variance_mcse variance_ratio conditional_ratio eb_lower eb_upper
hb_lower hb_upper sampled design_variance""".split()  # noqa: SIM905


def test_the_table_holds_each_side_s_own_results():
    model = cases.model(cases.table(unsampled=2))
    table = comparisons.compare(model, "ml", "exact", "half-cauchy", 0.8).table
    fit, posterior = frequentist.fit(model, "ml"), bayes_sae.fit(model, "exact", "half-cauchy")
    assert list(table) == COLUMNS
    assert table.index.equals(model.areas)
    expected = {
        "eb_estimate": fit.estimates,
        "hb_estimate": posterior.estimates,
        "naive_mse": fit.mse("naive"),
        "variance_ratio": posterior.variance / fit.mse(),
        "conditional_ratio": posterior.variance / fit.conditional_mse(),
        "eb_upper": fit.intervals(0.8)["upper"],
        "hb_lower": posterior.intervals(0.8)["lower"],
    }
    pd.testing.assert_frame_equal(table[list(expected)], pd.DataFrame(expected))
    np.testing.assert_allclose(
        fit.relative_difference(), table.eval("100 * (conditional_mse - mse) / mse"), atol=1e-9
    )
    assert (
        table["sampled"].tolist() == table["direct"].notna().tolist() == [True] * 18 + [False] * 2
    )


def test_further_methods_and_priors_add_columns():
    model = cases.model()
    table = comparisons.compare(
        model,
        engine="exact",
        seed=4,
        extra_mse=["jackknife", "conditional-bootstrap"],
        extra_priors=["matching", bayes_sae.priors.HalfNormal(2)],
        replicates=50,
    ).table
    fit = frequentist.fit(model)
    np.testing.assert_array_equal(table["mse_jackknife"], fit.mse("jackknife"))
    bootstrap = fit.conditional_mse("bootstrap", replicates=50, seed=4)
    np.testing.assert_array_equal(table["mse_conditional_bootstrap"], bootstrap)
    assert (table["mse_conditional_bootstrap_mcse"] > 0).all()
    for column, prior in {
        "matching": "matching",
        "half_normal_scale_2": "half-normal(scale=2)",
    }.items():
        expected = bayes_sae.fit(model, "exact", prior).variance
        np.testing.assert_array_equal(table[f"posterior_variance_{column}"], expected)


def test_a_missing_conditional_mse_is_empty_with_its_reason():
    with pytest.warns(SaeWarning, match="Jiang-Tang"):
        result = comparisons.compare(datasets.example("kidney"), "jiang-tang", "exact")
    assert result.table[["conditional_mse", "conditional_ratio"]].isna().all(axis=None)
    assert any("No formula for the conditional MSE" in text for text in result.findings())


def test_the_boundary_is_explained():
    with pytest.warns(BoundaryWarning):
        result = comparisons.compare(cases.flat(), engine="exact")
    assert "so it shrinks less" in result.findings()[0]
    assert "exactly 0" in result.warnings[0]
    assert (result.table["mse"] > 0).all()


@pytest.mark.parametrize(
    ("term", "phrase"),
    [("sampling", "(g1)"), ("coefficients", "(g2)"), ("hyperparameters", "(g3)")],
)
def test_a_gap_is_blamed_on_its_term_and_never_called_real_within_error(term, phrase):
    result = comparisons.compare(cases.model(), engine="exact")
    table, components = result.table, result.components
    components[["sampling", "coefficients", "hyperparameters"]] = findings.matched_terms(
        table, components, "mse"
    )
    components.loc["a7", term] += 0.2 * table.loc["a7", "mse"]
    table["posterior_variance"] = components[["sampling", "coefficients", "hyperparameters"]].sum(
        axis=1
    )
    text = findings.explain(table, components, result.record)[1]
    assert "area 'a7', where it is 20% larger" in text
    assert [key for key in ("(g1)", "(g2)", "(g3)") if key in text] == [phrase]

    wide = table.assign(posterior_variance=15 * table["mse"])
    assert "where it is 15 times as large" in findings.explain(wide, components, result.record)[1]

    table["posterior_variance_mcse"] = 0.1 * table["mse"]
    text = findings.explain(table, components, result.record)[1]
    assert "no more than Monte Carlo error" in text
    assert "larger" not in text


def test_labels_stay_text_in_a_notebook_and_a_terminal():
    frame = cases.table().assign(area=[f"<script>\x1b[2J{i}" for i in range(20)])
    frame["g"] = ["<b>a", "<b>b"] * 10
    result = comparisons.compare(cases.model(frame, "y ~ x + g"), engine="exact")
    for item in (result, result.frequentist, result.posterior):
        assert "<script>" not in item._repr_html_()
        assert "<b>" not in item._repr_html_()
        assert "\x1b" not in repr(item)
    assert "&lt;script&gt;" in result._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "exakt"}, "Did you mean 'exact'"),
        ({"drawz": 5}, "Did you mean 'draws'"),
        ({"extra_mse": "bootsrap"}, "Did you mean 'bootstrap'"),
        ({"extra_priors": ["flat"]}, "Unknown prior"),
        ({"seed": -1}, "seed"),
        ({"posterior": bayes_sae.fit(cases.model(), "exact")}, "another model"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        comparisons.compare(cases.model(), **options)
