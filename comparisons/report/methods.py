"""A methods paragraph, with its references, to paste into a paper."""

import tomllib
from collections.abc import Iterable, Mapping
from importlib import resources
from typing import Any

from bayes_sae.bayes.posterior import describe_accuracy
from comparisons.storage.records import (
    ComparisonRecord,
    ModelRecord,
    PosteriorRecord,
    Record,
    StudyRecord,
)

_ESTIMATORS = {
    "reml": "restricted maximum likelihood (Patterson and Thompson 1971)",
    "ml": "maximum likelihood",
}
_RESAMPLING = {
    "jackknife": "the jackknife (Jiang, Lahiri and Wan 2002)",
    "bootstrap": "a bias-corrected parametric bootstrap (Butar and Lahiri 2003)",
    "bootstrap-plain": "a parametric bootstrap",
}
_INTERVALS = {
    "calibrated": " On both sides the nominal level was tuned by simulation, so that each group of "
    "like areas is covered at every plausible variance, if the model is right.",
    "fab": " The others are FAB intervals (Burris and Hoff 2020), which cover each sampled area "
    "whatever its true value, if its direct estimate is normal with the stated variance.",
    "bootstrap": " The others are from a parametric bootstrap (Chatterjee, Lahiri and Li 2008).",
    "conditional": " The others are from the conditional MSE.",
    "cox": " The others treat the estimated parameters as known.",
}


def _model(model: ModelRecord) -> str:
    size = model["size"].removesuffix(".").replace(";", ",")
    return f"{model['wording']['phrase']}, with the formula {model['formula']} ({size})"


def _mse(run: Mapping[str, Any], model: ModelRecord, estimator: str) -> str:
    if run["method"] != "second-order":
        count = f" with {run['replicates']:,} replicates" if "seed" in run else ""
        return _RESAMPLING.get(run["method"], f"the {run['method']} method") + count
    sources = model["wording"]["mse_sources"]
    cited = sources.get(estimator, sources.get(""))
    return "a second-order unbiased formula" + (f" ({cited})" if cited else "")


def _bayes(posterior: PosteriorRecord, versions: Mapping[str, str], heavy: bool) -> str:
    diagnostics = posterior["diagnostics"]
    if posterior["engine"] == "user":
        return (
            "Full Bayesian estimates came from the draws of a separate model. "
            f"{describe_accuracy(diagnostics)}"
        )
    how = "integrated numerically"
    if posterior["engine"] == "pymc":
        how = (
            "sampled by the No-U-Turn sampler (Hoffman and Gelman 2014) with PyMC "
            f"{versions['pymc']} (Abril-Pla et al. 2023) and nutpie {versions['nutpie']}"
        )
    which = "A model with heavier tails" if heavy else "The same model"
    return (
        f"{which} was fitted by full Bayes; the prior was {posterior['prior_description']}. "
        f"The posterior was {how}. {describe_accuracy(diagnostics)}"
    )


def _software(record: Record) -> str:
    return (
        f"Computations used bayes-sae {record['versions']['bayes-sae']} with seed {record['seed']}."
    )


def of_comparison(record: ComparisonRecord) -> str:
    model, method = record["model"], record["frequentist"]["method"]
    runs = dict(record["frequentist"]["runs"])
    estimators = _ESTIMATORS | model["wording"]["estimators"]
    main, conditional = runs.pop("mse"), runs.pop("conditional_mse")
    sentences = [
        f"We estimated {model['target_name']} in each area with {_model(model)}.",
        f"For the empirical Bayes estimates, the variance parameters were estimated by "
        f"{estimators.get(method, method)}, and the mean squared error (MSE) by "
        f"{_mse(main, model, method)}.",
        *(f"The MSE was also estimated by {_mse(run, model, method)}." for run in runs.values()),
    ]
    if "reason" not in conditional:
        how = "by a parametric bootstrap" if "seed" in conditional else "to second order"
        sentences.append(
            f"The MSE conditional on each area's own data was estimated {how} (Booth and Hobert "
            "1998; Sugasawa and Kubokawa 2016)."
        )
    if "map" in record and (moran := record["map"]["moran"]):
        sentences.append(
            "Spatial correlation was tested by Moran's I (Moran 1950) of the standardised "
            f"residuals, against {moran['replicates']:,} data sets drawn with independent areas."
        )
    sentences += [
        _bayes(
            record["posterior"],
            record["versions"],
            "tails" in record["settings"].get("departures", {}),
        ),
        f"Intervals are at the {100 * record['settings']['level']:g}% level; the Bayesian ones "
        "are equal-tailed." + _INTERVALS.get(record["settings"].get("intervals", ""), ""),
        _software(record),
    ]
    return " ".join(sentences)


def of_study(record: StudyRecord) -> str:
    settings = record["settings"]
    sweep = (
        f", and as many at each of {len(settings['sweep'])} further truths"
        if settings["sweep"]
        else ""
    )
    drawn = f"simulated {settings['replicates']:,} data sets"
    if "census" in record["objects"]:
        drawn = f"drew {settings['replicates']:,} samples from a census"
    effects, sampling = settings["errors"].split(",")
    level = settings["level"]
    coverage = "" if level is None else f", and by the coverage of its {100 * level:g}% intervals"
    sentences = [
        f"To assess the measures of error, we {drawn}{sweep}, on the design of "
        f"{_model(record['model'])}. {record['basis']}",
        ""
        if effects == sampling == "normal"
        else f"Area effects were {effects} and sampling errors {sampling}.",
        f"The data of {len(settings['given'])} area(s) were held fixed."
        if settings["given"]
        else "",
        f"Each measure ({', '.join(settings['measures'])}) was judged by its relative bias against "
        f"the simulated MSE of its own predictor{coverage}.",
        _software(record),
    ]
    return " ".join(filter(None, sentences))


def references(paragraphs: Iterable[str], model: ModelRecord | None) -> list[str]:
    """The works that these paragraphs cite."""
    text = " ".join(paragraphs)
    shared = (resources.files(__package__) / "assets/references.toml").read_text(encoding="utf-8")
    works = tomllib.loads(shared) | (model["wording"]["references"] if model else {})
    return sorted(work for citation, work in works.items() if citation in text)
