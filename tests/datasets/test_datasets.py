from importlib import resources

import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_sae
from bayes_sae import InputError, datasets
from bayes_sae.models import MODELS

ROWS = {"kidney": 23, "milk": 43, "corn": 37, "corn_counties": 12, "tokyo": 262, "sids": 100}
ROWS |= {"schools": 6194, "schools_sample": 600, "sids_neighbours": 462}
FOLDER = resources.files(datasets) / "data"


@pytest.mark.filterwarnings("error::bayes_sae.DataWarning")
@pytest.mark.parametrize("name", datasets.names())
def test_each_table_is_whole_and_credited(name):
    table = datasets.load(name)
    assert len(table) == ROWS[name]
    assert table.notna().all(axis=None)
    assert "Source: " in datasets.describe(name)
    assert f"{name}.csv" in (FOLDER / "NOTICE.txt").read_text()


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("milk", "milk"),
        ("corn", "crop_segments"),
        ("corn_counties", "crop_counties"),
        ("sids", "sids"),
    ],
)
def test_tables_equal_the_reference_copies(name, peer, reference):
    expected = reference(f"peers/{peer}.csv").rename(columns=lambda key: key.removeprefix("ave_"))
    assert_frame_equal(datasets.load(name), expected, check_exact=True)


def test_the_schools_equal_the_reference_copy(reference):
    assert_frame_equal(datasets.load("schools"), reference("schools.csv"), check_exact=True)


def test_the_sample_of_schools_is_part_of_the_census():
    sample, census = datasets.load("schools_sample"), datasets.load("schools")
    assert len(sample.merge(census)) == len(sample)
    assert_allclose(sample.groupby("type")["weight"].sum(), census.groupby("type").size())


def test_kidney_rounds_to_the_published_table(reference):
    assert_allclose(datasets.load("kidney"), reference("kidney.csv"), atol=5.0001e-4, rtol=0)


@pytest.mark.filterwarnings("error::bayes_sae.DataWarning", "ignore:The residuals are not normal")
@pytest.mark.parametrize("name", datasets.EXAMPLES)
def test_each_example_builds_its_model(name):
    kind = getattr(bayes_sae, MODELS[datasets.EXAMPLES[name].model])
    assert isinstance(datasets.example(name), kind)


@pytest.mark.parametrize("function", [datasets.load, datasets.example, datasets.describe])
def test_an_unknown_name_is_refused(function):
    with pytest.raises(InputError, match="Did you mean 'milk'"):
        function("mlik")
