"""What a plan leaves unsaid: the model, its defaults, and which inherited keys apply."""

from typing import Any

from bayes_sae import datasets
from bayes_sae.core.errors import InputError, choose
from bayes_sae.models import DESCRIPTIONS
from comparisons.calibration.measures import INTERVALS
from comparisons.cli.flags import KEYWORDS
from comparisons.cli.inputs import choose_model
from comparisons.plans.reading import Indicator
from frequentist import uncertainty

#: The models of a survey's means, in order of preference. The first needs the areas' sizes.
_FOR_MEANS = ("survey-means", "fay-herriot")
#: Any model may be given these, for Moran's I.
SPARE = ("neighbours",)
#: A flexible model of incomes finds its own scale, and so takes none of these.
_FIXED_SCALE = {"transform", "shift", "power"}


def _kind(values: dict[str, Any]) -> str:
    given = (values.keys() & KEYWORDS.keys()) - set(SPARE)
    example = "example" in values and choose(values["example"], datasets.EXAMPLES, "example")
    if example and not (example.design and example.model in _FOR_MEANS):
        return str(example.model)
    sized = example or given & {"census", "population_size"}
    for kind in _FOR_MEANS[not sized :] if example or "weights" in values else ():
        if given <= set(DESCRIPTIONS[kind].keywords):
            return kind
    return choose_model(None, given).kind


def settle(indicator: Indicator) -> dict[str, Any]:
    """The indicator's keys with its model, less those inherited that the model does not take."""
    sampled = indicator.values.keys() & {"priors", "tails"}
    values = {"engine": "pymc" if sampled else "exact"} | indicator.values
    values.setdefault("model", None)
    kinds = values["model"] = values["model"] or [_kind(values)]
    taken = {
        *SPARE,
        *(key for kind in kinds for key in choose(kind, DESCRIPTIONS, "model").keywords),
    }
    foreign = (values.keys() & KEYWORDS.keys()) - taken - indicator.own.keys()
    values = {name: value for name, value in values.items() if name not in foreign}
    if "flexible" in taken and len(kinds) == 1 and "example" not in values:
        values.setdefault("flexible", not _FIXED_SCALE & values.keys())
        if "psu" in values and "cluster" not in indicator.inherited | indicator.own:
            values["cluster"] = "true"
    return values


def split_measure(measure: str) -> tuple[str, dict[str, Any]]:
    """The side that a measure publishes, and the keywords of ``compare`` that compute it."""
    first, colon, rest = (part.strip() for part in measure.partition(":"))
    if not colon:
        raise InputError(
            f"Cannot publish the measure {measure!r}. Write METHOD:MSE, as in 'reml:second-order', "
            "or bayes:PRIOR, as in 'bayes:default'."
        )
    if first == "bayes":
        prior = "default" if rest == "calibrated" else rest.removesuffix(":calibrated")
        tuned = {"intervals": "calibrated"} if rest.endswith("calibrated") else {}
        return "hb", tuned | ({} if prior == "default" else {"prior": prior})
    known = {name: (name, None) for name in uncertainty.METHODS} | INTERVALS
    mse, intervals = choose(rest, known, "MSE method")
    return "eb", {"method": first, "mse": mse} | ({"intervals": intervals} if intervals else {})
