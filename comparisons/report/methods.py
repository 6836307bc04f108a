"""A methods paragraph, with its references, to paste into a paper."""

import tomllib
from collections.abc import Iterable, Mapping
from importlib import resources
from typing import Any

from bayes_sae.posterior import describe_accuracy

_MODELS = {
    "fay-herriot": "an area-level model (Fay and Herriot 1979)",
    "nested-error": "a nested error regression model (Battese, Harter and Fuller 1988)",
    "random-slope": "a random regression coefficient model (Dempster, Rubin and Tsutakawa 1981)",
    "linear-mixed": "a unit-level linear mixed model (Henderson 1975)",
    "poisson-gamma": "a Poisson-gamma model (Ghosh and Maiti 2004)",
    "binomial-beta": "a binomial-beta model (Ghosh and Maiti 2004)",
}
_ESTIMATORS = {
    "reml": "restricted maximum likelihood (Patterson and Thompson 1971)",
    "ml": "maximum likelihood",
    "prasad-rao": "the method of moments (Prasad and Rao 1990)",
    "fay-herriot": "a weighted moment equation (Fay and Herriot 1979)",
    "jiang-tang": "the method that aims at the least prediction error (Jiang and Tang 2011)",
    "henderson": "Henderson's method of fitting constants",
    "li-lahiri-reml": "adjusted restricted maximum likelihood (Li and Lahiri 2010)",
    "li-lahiri-ml": "adjusted maximum likelihood (Li and Lahiri 2010)",
    "yoshimori-lahiri-reml": "adjusted restricted maximum likelihood (Yoshimori and Lahiri 2014)",
    "yoshimori-lahiri-ml": "adjusted maximum likelihood (Yoshimori and Lahiri 2014)",
    "godambe-thompson": "optimal estimating equations (Godambe and Thompson 1989)",
}
_RESAMPLING = {
    "jackknife": "the jackknife (Jiang, Lahiri and Wan 2002)",
    "bootstrap": "a bias-corrected parametric bootstrap (Butar and Lahiri 2003)",
    "bootstrap-plain": "a parametric bootstrap",
}


def _model(model: Mapping[str, Any]) -> str:
    name, settings = _MODELS.get(model["kind"], f"a {model['title']} model"), model["settings"]
    if settings.get("variance_function") == "quadratic":
        name = "a Poisson-gamma model (Clayton and Kaldor 1987)"
    scale = f" on the {settings['transform']} scale" if settings.get("transform") else ""
    random = f" and random effects {settings['random']}" if settings.get("random") else ""
    size = model["size"].removesuffix(".").replace(";", ",")
    return f"{name}{scale}, with the formula {model['formula']}{random} ({size})"


def _mse(run: Mapping[str, Any], model: Mapping[str, Any], estimator: str) -> str:
    if run["method"] != "second-order":
        count = f" with {run['replicates']:,} replicates" if "seed" in run else ""
        return _RESAMPLING.get(run["method"], f"the {run['method']} method") + count
    sources = "Prasad and Rao 1990; Datta and Lahiri 2000"
    if model["kind"] in ("poisson-gamma", "binomial-beta"):
        sources = "Ghosh and Maiti 2004"
    elif estimator == "fay-herriot":
        sources = "Datta, Rao and Smith 2005"
    return f"a second-order unbiased formula ({sources})"


def _bayes(posterior: Mapping[str, Any], versions: Mapping[str, str]) -> str:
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
    return (
        f"The same model was fitted by full Bayes; the prior was {posterior['prior_description']}. "
        f"The posterior was {how}. {describe_accuracy(diagnostics)}"
    )


def _software(record: Mapping[str, Any]) -> str:
    return (
        f"Computations used bayes-sae {record['versions']['bayes-sae']} with seed {record['seed']}."
    )


def of_comparison(record: Mapping[str, Any]) -> str:
    model, method = record["model"], record["frequentist"]["method"]
    runs = dict(record["frequentist"]["runs"])
    main, conditional = runs.pop("mse"), runs.pop("conditional_mse")
    sentences = [
        f"We estimated {model['target_name']} in each area with {_model(model)}.",
        f"For the empirical Bayes estimates, the variance parameters were estimated by "
        f"{_ESTIMATORS.get(method, method)}, and the mean squared error (MSE) by "
        f"{_mse(main, model, method)}.",
        *(f"The MSE was also estimated by {_mse(run, model, method)}." for run in runs.values()),
    ]
    if "reason" not in conditional:
        how = "by a parametric bootstrap" if "seed" in conditional else "to second order"
        sentences.append(
            f"The MSE conditional on each area's own data was estimated {how} (Booth and Hobert "
            "1998; Sugasawa and Kubokawa 2016)."
        )
    sentences += [
        _bayes(record["posterior"], record["versions"]),
        f"Intervals are at the {100 * record['settings']['level']:g}% level; the Bayesian ones "
        "are equal-tailed.",
        _software(record),
    ]
    return " ".join(sentences)


def of_study(record: Mapping[str, Any]) -> str:
    settings = record["settings"]
    sweep = (
        f", and as many at each of {len(settings['sweep'])} further truths"
        if settings["sweep"]
        else ""
    )
    effects, sampling = settings["errors"].split(",")
    level = settings["level"]
    coverage = "" if level is None else f", and by the coverage of its {100 * level:g}% intervals"
    sentences = [
        f"To assess the measures of error, we simulated {settings['replicates']:,} data sets"
        f"{sweep}, on the design of {_model(record['model'])}.",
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


def references(paragraphs: Iterable[str]) -> list[str]:
    """The works that these paragraphs cite."""
    text = " ".join(paragraphs)
    works = (resources.files(__package__) / "assets/references.toml").read_text(encoding="utf-8")
    return [work for citation, work in tomllib.loads(works).items() if citation in text]
