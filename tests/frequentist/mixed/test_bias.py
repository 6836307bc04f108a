"""Each MSE against the simulated truth, with the Monte Carlo error allowed for."""

import numpy as np
import pytest

import comparisons
from bayes_sae import datasets
from bayes_sae.core.errors import label_text
from tests.correlated_cases import STRUCTURES, TRUTHS, build, case, working_truth

# Small simulated data sets often reach an edge, or the guard.
pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_sae.BoundaryWarning", "ignore:The data say too little about the correlation"
)


def biases(model, truth, names, replicates, **options):
    """Each measure's mean relative bias over the areas, and a bound on its Monte Carlo error."""
    study = comparisons.calibrate(
        model, truth, names, replicates, level=None, seed=1, progress=False, **options
    )
    return study.groups.groupby("measure", sort=False)[
        ["relative_bias", "relative_bias_mcse"]
    ].mean()


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_second_order_mse_is_within_five_percent_at_100_areas(structure):
    model = case(structure, awkward=False, areas=100).model
    truth = {"coefficients": [2, 1], **TRUTHS[structure]}
    bias, error = biases(model, truth, ["reml:second-order", "ml:second-order"], 200).to_numpy().T
    assert (np.abs(bias) + 2 * error < 0.05).all()


def test_the_default_holds_where_the_formula_breaks_down():
    truth = {"coefficients": [1.6, 0.04], "area_variance": 0.095, "correlation": 0.67}
    names = ["reml:naive", "reml:second-order"]
    (naive, bias), (_, error) = biases(
        datasets.example("sids-spatial"), truth, names, 1000
    ).T.values
    assert naive < -0.08
    assert abs(bias) + 2 * error < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["sar", "random-walk"])
def test_the_bootstraps_are_nearly_unbiased(structure):
    model = case(structure, awkward=False, areas=100 if structure == "sar" else 30).model
    names = ["reml:bootstrap", "reml:bootstrap-plain", "reml:conditional-bootstrap"]
    truth = {"coefficients": [2, 1], **TRUTHS[structure]}
    bias, error = biases(model, truth, names, 100, resamples=20).to_numpy().T
    assert (np.abs(bias) < 0.03 + 3 * error).all()
    assert (error < 0.02).all()


@pytest.mark.slow
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_conditional_mse_follows_an_outlying_area(structure):
    """An area's estimate, or its last change, is held 2.5 standard deviations from its mean."""
    example = case(structure, awkward=False, areas=100 if structure in ("sar", "bym2") else 20)
    table, truth = example.table, {"coefficients": [2, 1], **TRUTHS[structure]}
    total, own = example.effects(working_truth(structure)) + example.sampling, table["area"] == 12
    rows = np.flatnonzero(own)[::-1][:2]
    row, contrast = rows[0], np.array([1, -1])[: len(rows)]
    along = contrast @ total[rows]
    outlying = 2 + table["x"] + 2.5 * along / np.sqrt(contrast @ along[rows])
    model = build(table.assign(y=table["y"].mask(own, outlying)), example.keywords)
    names, given = ["reml:second-order", "reml:conditional"], {model.areas[row]: None}
    study = comparisons.calibrate(
        model, truth, names, 1500, given=given, level=None, seed=1, progress=False
    )
    held = study.table[study.table["group"] == f"area {label_text(model.areas[row])} (given)"]
    (usual, bias), (_, error) = held[["relative_bias", "relative_bias_mcse"]].to_numpy().T
    assert abs(bias) + 2 * error < 0.05
    if structure in ("sar", "bym2"):  # in a panel, one change hardly moves the MSE
        assert abs(bias) + 2 * error < -usual


@pytest.mark.slow
def test_estimated_sampling_variances_are_redrawn_in_a_study():
    example = case("sar", awkward=False)
    table, truth = example.table.assign(n=5), {"coefficients": [2, 1], **TRUTHS["sar"]}
    raw, moderated = (
        biases(build(table, example.keywords | more), truth, "reml:second-order", 100).iloc[0]
        for more in ({"sample_size": "n", "smoothing": "none"}, {"sample_size": "n"})
    )
    assert raw["relative_bias"] + 3 * raw["relative_bias_mcse"] < -0.1
    assert abs(moderated["relative_bias"]) < 0.03 + 3 * moderated["relative_bias_mcse"]
