"""What a map adds to a comparison: Moran's I of the residuals, and outlines to draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, blocks
from bayes_sae.core.errors import InputError
from bayes_sae.graphs import Graph, read_neighbours, read_outlines
from bayes_sae.graphs.outlines import Outline
from bayes_sae.models.base import Model
from comparisons.storage.outlines import encode
from comparisons.storage.records import ComparisonRecord, MapRecord
from frequentist import Fit
from frequentist.batch import BatchFit, family_of, refit

#: The null law comes from this many data sets, or from the fewest if they would cost too much.
_SETS, _FEWEST_SETS, _AFFORDABLE = 999, 199, 4_000_000
_SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Geography:
    given: list[str]
    graph: Graph | None
    outlines: tuple[Outline, ...] | None


def _places(model: Model) -> tuple[np.ndarray, pd.Index]:
    """Each target's area, as a position among the distinct areas."""
    return model.areas.get_level_values(0).factorize()


def read(model: Model, neighbours: Any, outlines: Any) -> Geography | None:
    """The user's neighbours and outlines, or else the model's own."""
    areas, column, graph = _places(model)[1], model.settings.get("area"), model.graph
    if neighbours is not None:
        graph = read_neighbours(neighbours, areas, column)
    given = {"neighbours": neighbours, "outlines": outlines}
    names = [name for name, value in given.items() if value is not None]
    if outlines is not None:
        return Geography(names, graph, read_outlines(outlines, areas, column))
    if graph is None:
        return None
    own = model.graph.outlines if model.graph is not None else None
    return Geography(names, graph, graph.outlines or own)


def _morans_i(fit: BatchFit, graph: Graph, rng: np.random.Generator) -> dict[str, Any]:
    """Moran's I among the sampled areas, against data sets drawn from the fit and refitted.

    A permutation would ignore the fitted coefficients. An area with several times has the sum of
    its residuals, over the root of their number.
    """
    from scipy import sparse

    model = fit.model
    sampled, owners, counts = np.unique(
        _places(model)[0][model.fitted], return_inverse=True, return_counts=True
    )
    pooling = sparse.csr_array((counts[owners] ** -0.5, (owners, np.arange(len(owners)))))
    links = graph.adjacency[sampled][:, sampled]
    sums = links.sum(axis=1)
    if np.count_nonzero(sums) < 4:
        raise InputError("fewer than four sampled areas have a sampled neighbour")
    weights = sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ links

    def statistic(fitted: BatchFit) -> FloatArray:
        residuals = pooling @ model.residuals(fitted.data, fitted.parameters).T
        residuals = residuals - residuals.mean(axis=0)
        with np.errstate(invalid="ignore"):
            ratio = (residuals * (weights @ residuals)).sum(axis=0) / (residuals**2).sum(axis=0)
        return ratio * len(sums) / np.count_nonzero(sums)

    observed, parts = float(statistic(fit)[0]), []
    count = _SETS if _SETS * model.data.size <= _AFFORDABLE else _FEWEST_SETS
    for span in blocks(count, model.data.size):
        truth = fit.parameters.repeat(span.stop - span.start)
        data = model.draw(truth, rng)[0]
        # In a normal model the statistic hardly depends on the dispersion, which is left as it is.
        parts.append(statistic(fit.regression_at(truth.dispersion, data) or refit(fit, data)))
    null = np.concatenate(parts)
    null = null[np.isfinite(null)]
    if np.isnan(observed) or len(null) < count / 2:
        raise InputError(
            "the residuals do not vary, or too few simulated data sets could be fitted"
        )
    return {
        "statistic": observed,
        "expected": float(null.mean()),
        "standard_deviation": float(null.std(ddof=1)),
        "p_value": float((1 + (null >= observed).sum()) / (1 + len(null))),
        "replicates": len(null),
    }


def examine(fit: Fit, geography: Geography, seed: int) -> MapRecord:
    """The record of a comparison's map. A spatial model is tested without its spatial effects."""
    model, batch, spatial = fit.model, fit.batch, fit.model.graph is not None
    record = MapRecord(
        given=geography.given, spatial=spatial, neighbours=None, moran=None, outlines=None
    )
    if geography.outlines is not None:
        record["outlines"] = encode(geography.outlines)
    if geography.graph is not None:
        record["neighbours"] = geography.graph.describe()
        if spatial:
            plain = getattr(model, "plain", model)
            family = family_of(plain)
            method = fit.method if fit.method in family.methods(plain) else "ml"
            batch = family.estimate(plain, plain.data, method)
        try:
            record["moran"] = _morans_i(batch, geography.graph, np.random.default_rng([seed, 11]))
        except InputError as error:
            record["omitted"] = str(error)
    return record


def findings(record: ComparisonRecord) -> list[str]:
    """Whether the map is needed, in a paragraph."""
    found = record.get("map")
    if not found or found["neighbours"] is None:
        return []
    if (test := found["moran"]) is None:
        return [f"Moran's I was not computed: {found['omitted']}."]
    whose = "the plain model's residuals" if found["spatial"] else "the residuals"
    opening = (
        f"Moran's I of {whose} is {test['statistic']:.3f}, where independent areas would give "
        f"{test['expected']:.3f} ± {test['standard_deviation']:.3f} (one-sided p = "
        f"{test['p_value']:.2g}, from {test['replicates']:,} simulated data sets)."
    )
    if test["p_value"] > _SIGNIFICANCE:
        verdict = (
            "There is no clear sign that neighbours are more alike than the covariates explain"
        )
        verdict += ", so the plain model may do as well." if found["spatial"] else "."
    else:
        verdict = "Neighbours are more alike than the covariates explain"
        verdict += (
            ", which supports the spatial model."
            if found["spatial"]
            else ". The errors of totals over neighbouring areas are then too small, and a spatial "
            "model (see AreaMixed) or a further covariate may give better estimates."
        )
    return [" ".join([opening, verdict, *([] if found["spatial"] else [found["neighbours"]])])]
