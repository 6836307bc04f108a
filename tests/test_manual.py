"""The manual keeps up with the code."""

import bayes_sae
import comparisons
import frequentist
from docs import generated


def test_the_table_of_what_each_model_supports_is_current():
    page = (generated.DOCS / "choosing.md").read_text(encoding="utf-8")
    assert generated.support_table() in page


def test_every_public_name_has_a_line():
    packages = (bayes_sae, frequentist, comparisons)
    public = {f"{package.__name__}.{name}" for package in packages for name in package.__all__}
    assert set(generated.listed_names()) == public
