"""The model in PyMC, assembled from its terms and its likelihood.

Normal data whose targets fall into small independent blocks have their effects integrated out, at
the price of a dense factorisation in each step. Otherwise the effects are sampled, and a step costs
no more than the number of links.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from bayes_sae.bayes.mixed.nodes import integrates_effects
from bayes_sae.bayes.mixed.priors import from_coordinates
from bayes_sae.bayes.priors import ScaledPrior
from bayes_sae.bayes.sampling.inverse_root import inverse_root
from bayes_sae.bayes.sampling.spread import spread_variable
from bayes_sae.core.arrays import IntArray
from bayes_sae.core.errors import label_text
from bayes_sae.effects import Term
from bayes_sae.models.mixed.covariance import area_places, ranks_within
from bayes_sae.models.mixed.likelihoods import NormalErrors
from bayes_sae.models.mixed.model import AreaMixed
from bayes_sae.numerics.quadrature import hermite

_CHEBYSHEV_DEGREE = 60
_BACK = {
    "log": pt.exp,
    "logit": pt.sigmoid,
    "arcsine": lambda x: pt.sin(pt.clip(x, 0, np.pi / 2)) ** 2,
}


def _markov_density(value: Any, sd: Any, entries: Any, rows: Any, columns: Any, logs: Any) -> Any:
    scores = value / sd
    return (logs - (entries * scores[rows] * scores[columns]).sum()) / 2 - pt.log(sd).sum()


def _markov_draws(
    sd: Any, entries: Any, rows: Any, columns: Any, logs: Any, rng: Any = None, size: Any = None
) -> Any:
    count = sd.shape[-1]
    precision = sparse.coo_array((entries.ravel(), (rows.ravel(), columns.ravel()))).toarray()
    noise = rng.standard_normal((*(size or ()), count, 1))
    return sd * np.linalg.solve(np.linalg.cholesky(precision).T, noise)[..., 0]


class Graph:
    """What terms and likelihoods build their PyMC forms from.

    Attributes:
        observed: The name of the dimension of the fitted targets.
    """

    pm, pt = pm, pt
    #: Whether a form may add potentials that only help the sampler.
    tuned = False

    def __init__(self, model: AreaMixed) -> None:
        self.model, self.observed = model, "area" if model.sampled.all() else "sampled_area"

    def open(self) -> Any:
        areas, model = self.model.areas, self.model
        labels = areas if areas.nlevels == 1 else np.array(list(map(label_text, areas)))
        coords = {self.observed: labels[model.fitted], "area": labels}
        return pm.Model(coords=coords | {"coefficient": list(model.design.names)})

    def data(self, name: str, values: Any) -> Any:
        """Numbers that one compilation can exchange for those of another data set."""
        return pm.Data(name, np.array(values, order="C"))

    def product(self, name: str, matrix: Any, vector: Any) -> Any:
        """A square sparse matrix times a vector."""
        entries = sparse.coo_array(matrix)
        terms = (
            self.data(f"{name}_entry", entries.data)
            * vector[self.data(f"{name}_column", entries.col)]
        )
        return pt.zeros_like(vector)[self.data(f"{name}_row", entries.row)].inc(terms)

    def _weighted(self, name: str, field: Term, shape: Any, values: np.ndarray) -> Any:
        """The sum of the field's weights times ``values``, one item for each of its matrices."""
        parts = zip(field.weights(shape), values, strict=True)
        return sum(
            weight * self.data(f"{name}_matrix_{i}", item) for i, (weight, item) in enumerate(parts)
        )

    def log_determinant(self, name: str, field: Term, shape: Any) -> Any:
        """log|Q|, interpolated in a logit of the shape that puts its singularities far away."""
        if field.shape is None or field.shape.fixed is not None:
            return pt.zeros(())
        low, high = field.shape.between(np.array([-1.001, 1.001]))
        reach = np.log(2001)

        def exact(places: Any) -> Any:
            return field.log_determinant(low + (high - low) / (1 + np.exp(-1.01 * reach * places)))

        series = np.polynomial.chebyshev.chebinterpolate(exact, _CHEBYSHEV_DEGREE)
        angle = pt.arccos(pt.log((shape - low) / (high - shape)) / (1.01 * reach))
        return (
            self.data(f"{name}_log_determinant", series) * pt.cos(np.arange(len(series)) * angle)
        ).sum()

    def markov_field(self, name: str, field: Term, sd: Any, shape: Any) -> Any:
        """A normal vector with the precision Q/sd²."""
        rows, columns = field.band.pattern.tocoo().coords
        return pm.CustomDist(
            name,
            sd * self.data(f"{name}_unit", np.ones(field.size)),
            self._weighted(name, field, shape, field.band.values),
            self.data(f"{name}_row", rows),
            self.data(f"{name}_column", columns),
            self.log_determinant(name, field, shape),
            logp=_markov_density,
            random=_markov_draws,
            signature="(n),(e),(e),(e),()->(n)",
            class_name="MarkovField",
        )

    def dense_precision(self, name: str, field: Term, shape: Any, levels: IntArray) -> Any:
        """Q among each row of distinct ``levels``, of which −1 is padding: (B, c, c)."""
        rows, columns = np.broadcast_arrays(levels[:, :, None], levels[:, None])
        present = (rows >= 0) & (columns >= 0)
        blocks = [
            sparse.csr_array(item)[rows.ravel(), columns.ravel()].reshape(rows.shape)
            for item in field.matrices
        ]
        padding = self.data(f"{name}_padding", ~present * np.eye(levels.shape[1]))
        return self._weighted(name, field, shape, np.array(blocks) * present) + padding

    def inverse_precision(self, name: str, field: Term, shape: Any, levels: IntArray) -> Any:
        """Q⁻¹ among each row of ``levels``: (B, T, T)."""
        owners = np.zeros(field.size, dtype=np.intp)
        owners[levels] = np.arange(len(levels))[:, None]
        ranks = ranks_within(owners)
        if field.shape is None:
            solved = field.prior(np.zeros(1)).solve(np.eye(ranks.max() + 1)[None, ranks])[0]
            return self.data(name, solved[levels[:, :, None], ranks[levels][:, None]])
        root = inverse_root(self.dense_precision(name, field, shape, area_places(owners)))
        inverse, width = (root[..., None] * root[..., None, :]).sum(axis=1), ranks.max() + 1
        places = (owners * width + ranks)[levels][:, :, None] * width + ranks[levels][:, None]
        return inverse.ravel()[self.data(f"{name}_place", places)]

    def fields(self, dispersion: list[Any]) -> list[tuple[str, Term, Any, Any]]:
        """Each field's name in the graph, the field, its variance and its shape."""
        layout, found = self.model.dispersion, []
        for part in layout.parts:
            stem = layout.names[part.term.variance].removesuffix("_variance")
            kinds = ["effect"] if len(part.variances) == 1 else ["own_effect", "smooth_effect"]
            for index, kind in zip(part.variances, kinds, strict=True):
                field, name = layout.fields[index], f"{stem}_{kind}"
                shape = dispersion[layout.shapes[index][0]] if index in layout.shapes else None
                if field.shape is not None and field.shape.fixed is not None:
                    shape = pm.Data(f"{name}_fixed_shape", field.shape.fixed)
                found.append((name, field, dispersion[index], shape))
        return found

    def effect(self, name: str, field: Term, sd: Any, shape: Any, sampled_sd: Any = None) -> Any:
        """A field's effect on each target. It is sampled as if its sd were ``sampled_sd``."""
        effects = field.pymc(self, name, sd if sampled_sd is None else sampled_sd, shape)
        effects = effects[self.data(f"{name}_level", field.levels)]
        if field.loadings is not None:
            effects *= self.data(f"{name}_loading", field.loadings)
        return effects if sampled_sd is None else effects * (sd / sampled_sd)

    def back(self, predictor: Any) -> Any:
        """The targets, from η."""
        return predictor if self.model.scale is None else _BACK[self.model.scale.name](predictor)


def _dispersion(model: AreaMixed, prior: ScaledPrior) -> list[Any]:
    """The working dispersion under its prior. The parameters are also added by their names."""
    layout, left, variances = model.dispersion, spread_variable(prior), list[Any]()
    for index in range(len(layout.fields) - 1, 0, -1):
        share = pm.Uniform("share", 0, 1) if index == 1 else pm.Beta(f"share_{index}", 1, index)
        variances, left = [left * share, *variances], left * (1 - share)
    shapes = [
        pm.Uniform(layout.names[item.name], item.low, item.high)
        for _, item in layout.shapes.values()
    ]
    dispersion = pm.Deterministic("dispersion", pt.stack([left, *variances, *shapes]))
    for name, value in layout.named(dispersion).items():
        if name not in pm.modelcontext(None).named_vars:
            pm.Deterministic(name, value)
    return [left, *variances, *shapes]


def _whitened(matrices: Any, columns: Any) -> tuple[Any, Any, Any]:
    """W with WAW′ = I; WZ, with Z's columns along the first axis; and log|A|."""
    root = inverse_root(matrices)
    white = (root * pt.moveaxis(columns, -1, 0)[..., None, :]).sum(axis=-1)
    places = pt.arange(root.shape[-1])
    pivots = (root * pt.eq(places[:, None], places)).sum(axis=-1)
    return root, white, -2 * pt.log(pivots).sum()


def _gram(white: Any) -> Any:
    return (white[:, None] * white).sum(axis=(2, 3))


def _flat_coefficients(model: AreaMixed, gram: Any, log_determinant: Any) -> Any:
    """Add the likelihood, from [X, r]′V⁻¹[X, r] and log|V|, and return β less its origin.

    Given the dispersion, β is normal. It is sampled in its own standard deviations, which leaves
    the restricted likelihood and removes the funnel.
    """
    scores = pm.Flat("standardised_coefficients", shape=len(model.design.names))
    root, white, logs = _whitened(gram[:-1, :-1], gram[:-1, -1:])
    squares = gram[-1, -1] - (white**2).sum()
    pm.Potential("restricted_likelihood", -(log_determinant + logs + squares) / 2)
    pm.Potential("coefficients_density", -(scores**2).sum() / 2)
    return (root * (white[0] + scores)[:, None]).sum(axis=0)


def _integrated(graph: Graph, dispersion: list[Any], origin: np.ndarray) -> tuple[Any, Any, Any]:
    """β less its origin, and the effects' means and variances given the parameters."""
    model, data, likelihood = graph.model, graph.data, graph.model.engine.likelihood
    assert isinstance(likelihood, NormalErrors)
    blocks = model.engine.covariance.blocks
    places, ranks, fields = area_places(blocks), ranks_within(blocks), graph.fields(dispersion)
    filled, seen = (
        np.where(places < 0, places[:, :1], places),
        (places >= 0) & model.sampled[places],
    )
    identity, residuals = (
        np.eye(places.shape[1]),
        likelihood.widen(model.data[0]) - model.design.basis @ origin,
    )
    columns = data(
        "columns", np.column_stack([model.design.basis, residuals])[places] * seen[:, :, None]
    )
    sampling = likelihood.widen(likelihood.covariance_times(identity[ranks[model.fitted]]).T).T
    sampling = data("sampling_covariance", np.where(seen[:, :, None], sampling[places], identity))
    effects = data("finite_variance", likelihood.finite[places][:, :, None] * identity)
    for name, field, variance, shape in fields:
        own = field.pymc_covariance(graph, name, shape, field.levels[filled])
        if field.loadings is not None:
            own *= data(
                f"{name}_loading",
                field.loadings[filled][:, :, None] * field.loadings[filled][:, None],
            )
        effects += variance * own
    observed = data("observed", 1.0 * seen)
    crossed = observed[:, :, None] * effects
    root, white, logs = _whitened(crossed * observed[:, None] + sampling, columns)
    gram, (name, field, variance, shape) = _gram(white), fields[0]
    lone = len(fields) == 1 and field.size == len(blocks) and field.loadings is None
    if lone and field.shape is not None and not likelihood.correlated:
        # One factorisation, of Q + σ²W, then does the work of two.
        weights = likelihood.precision.diagonal[0]
        weights = data("weights", (weights / (1 + weights * likelihood.finite))[places] * seen)
        precision = graph.dense_precision(
            f"{name}_dense", field, shape, np.where(places < 0, -1, field.levels[places])
        )
        weighted = weights[:, :, None] * columns
        _, solved, logs = _whitened(
            precision + variance * weights[:, :, None] * data("identity", identity), weighted
        )
        gram = (weighted[..., None] * columns[:, :, None]).sum(axis=(0, 1)) - variance * _gram(
            solved
        )
        logs -= graph.log_determinant(name, field, shape)
    shift = _flat_coefficients(model, gram, logs)
    gain = (root[..., None] * crossed[:, None]).sum(axis=2)
    scores = white[-1] - (white[:-1] * shift[:, None, None]).sum(axis=0)
    variances = pt.diagonal(effects, axis1=1, axis2=2) - (gain**2).sum(axis=1)
    cells = data("cells", blocks * places.shape[1] + ranks)
    return (
        shift,
        (gain * scores[:, :, None]).sum(axis=1).ravel()[cells],
        pt.maximum(variances, 0).ravel()[cells],
    )


def _rough_spread(model: AreaMixed) -> float:
    """The likeliest of a few spreads, each split evenly between the fields."""
    layout, spreads = model.dispersion, model.balanced_spread * 2.0 ** np.arange(-4, 9)
    points = np.zeros((len(spreads), len(layout)))
    points[:, 0], points[:, 1 : len(layout.fields)] = (
        np.log(spreads),
        -np.log(np.arange(len(layout.fields) - 1, 0, -1)),
    )
    values = model.engine.shared_likelihoods(
        from_coordinates(layout, points)[0], model.data, restricted=True
    )
    return float(spreads[np.nanargmax(values[0])])


def _sampled(graph: Graph, dispersion: list[Any], origin: np.ndarray) -> tuple[Any, Any, Any]:
    """The same, given the sampled effects too. Under normal errors, a target's own need not be."""
    model, data, likelihood = graph.model, graph.data, graph.model.engine.likelihood
    # Effects are sampled in a mixture of their own standard deviations and of fixed units. The more
    # the data say of each level, the more they take of the second.
    graph.tuned = True
    typical, excess = model.balanced_spread, _rough_spread(model)
    simple = likelihood.linear and not likelihood.correlated
    unit = pm.Data("unit", max(excess, typical))
    effects, own = pt.zeros(()), data("finite_variance", likelihood.finite)
    for name, field, variance, shape in graph.fields(dispersion):
        if (
            simple
            and field.size == len(model.areas)
            and field.shape is None
            and field.loadings is None
            and not field.band.width
        ):
            own += variance * data(
                f"{name}_variance", 1 / field.band.values.sum(axis=0)[field.levels]
            )
            continue
        strength = excess / len(model.dispersion.fields) * len(model.fitted) / field.size
        centring = pm.Data(f"{name}_centring", strength / (typical + strength) / 2)
        effects += graph.effect(name, field, variance**0.5, shape, (variance / unit) ** centring)
    shift = pt.sqrt(unit) * pm.Flat("standardised_coefficients", shape=len(origin))
    offset = data("offset", model.design.basis @ origin) + effects
    predictor = offset + (data("basis", model.design.basis) * shift).sum(axis=1)
    if not simple:
        likelihood.pymc(graph, model.data[0], predictor[data("fitted", model.fitted)])
        pm.Deterministic("theta", graph.back(predictor), dims="area")
        return shift, effects, pt.zeros_like(predictor)
    values, precision = likelihood.working(model.data)
    weights, residuals = (
        data("weights", precision.diagonal[0]),
        data("values", values[0]) - predictor,
    )
    kept = 1 / (1 + own * weights)
    pm.Potential("likelihood", (pt.log(kept) - weights * kept * residuals**2).sum() / 2)
    return shift, effects + (1 - kept) * residuals, own * kept


def build(model: AreaMixed, prior: ScaledPrior) -> pm.Model:
    graph, engine = Graph(model), model.engine
    values = engine.likelihood.working(model.data).values[0, model.fitted]
    origin = np.linalg.lstsq(model.design.basis[model.fitted], values)[0]
    with graph.open() as built:
        form = _integrated if integrates_effects(model) else _sampled
        shift, mean, variance = form(graph, _dispersion(model, prior), origin)
        working = pm.Deterministic("working_coefficients", graph.data("origin", origin) + shift)
        coefficients = (graph.data("to_user", model.design.to_user) * working).sum(axis=1)
        pm.Deterministic("coefficients", coefficients, dims="coefficient")
        mean += (graph.data("design", model.design.basis) * working).sum(axis=1)
        if model.scale is not None:
            points, masses = hermite(32)
            targets = graph.back(mean[:, None] + pt.sqrt(variance)[:, None] * points)
            mean = (targets * masses).sum(axis=1)
            variance = ((targets - mean[:, None]) ** 2 * masses).sum(axis=1)
        pm.Deterministic("theta_mean", mean, dims="area")
        pm.Deterministic("theta_variance", variance, dims="area")
    return built
