"""The PyMC engine on a hierarchical graph."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_sae.bayes import compat
from bayes_sae.bayes.choices import Choices
from bayes_sae.bayes.draws import Chains, coordinate
from bayes_sae.bayes.hierarchical.graph import Hierarchy, assemble
from bayes_sae.bayes.mixture import Mixture
from bayes_sae.bayes.sampling import sampler
from bayes_sae.bayes.sampling.programs import Runner
from bayes_sae.bayes.user_draws import mix_targets
from bayes_sae.core.arrays import FloatArray
from bayes_sae.core.options import Sampling
from bayes_sae.models.base import Model

#: Where the targets themselves are kept, there are at most about this many values of them.
_MOST_VALUES = 20_000_000


@dataclass(frozen=True)
class Draws:
    """Every variable of a graph, each (chains, draws, ...), with its dimensions' labels."""

    values: dict[str, FloatArray]
    dims: dict[str, tuple[str, ...]]
    coords: dict[str, Any]
    statistics: dict[str, np.ndarray]

    def idata(self) -> Any:
        xarray, lead = compat.load("xarray"), ("chain", "draw")
        posterior = {name: ((*lead, *self.dims[name]), item) for name, item in self.values.items()}
        sizes = next(iter(self.values.values())).shape
        steps = {name: np.arange(size) for name, size in zip(lead, sizes, strict=False)}
        statistics = {name: (lead, item) for name, item in self.statistics.items()}
        groups = {"posterior": xarray.Dataset(posterior, steps | self.coords)}
        return compat.inference_data(groups | {"sample_stats": xarray.Dataset(statistics, steps)})


def _of_targets(
    graph: Hierarchy, settings: Sampling, rng: np.random.Generator
) -> tuple[Any, Draws]:
    """No joint law of the targets given the parameters is known, so their draws are summarised."""
    model, built = graph.model, graph.built
    named = ["theta", "coefficients", *model.parameter_names, *(v.name for v in built.free_RVs)]
    known = {"theta": (len(model.areas),), "coefficients": (len(model.design.names),)}
    known |= built.eval_rv_shapes()
    shapes = {name: tuple(map(int, known.get(name, ()))) for name in named}
    ends = np.cumsum([graph.dispersion.type.shape[0], *map(np.prod, shapes.values())]).astype(int)
    everything = pt.concatenate([graph.dispersion, *(built[name].ravel() for name in shapes)])
    most = max(_MOST_VALUES // (settings.chains * int(ends[-1])), 1000)
    settings = replace(settings, max_draws=min(settings.max_draws, most))

    def parameters(chains: Chains) -> Chains:
        return replace(chains, dispersion=chains.dispersion[..., : ends[0]])

    def mixed(chains: Chains, path: FloatArray) -> Mixture:
        mixture = mix_targets(model, chains.dispersion[..., ends[0] : ends[1]], None)
        return replace(mixture, spread=model.spread(parameters(chains).flat())[None])

    runner = Runner(built, [graph.working_coefficients, everything], settings)
    # An unsampled area's draws may have no fourth moment, so no length of run would settle them.
    run = sampler.lengthen(runner, mixed, lambda _: model.sampled, settings, rng)
    parts = np.split(run.chains.dispersion, ends[:-1], axis=-1)[1:]
    values, dims = {}, {}
    for (name, shape), part in zip(shapes.items(), parts, strict=True):
        values[name] = part.reshape(*run.chains.shape, *shape)
        unnamed = (f"{name}_dim_{axis}" for axis in range(len(shape)))
        dims[name] = tuple(built.named_vars_to_dims.get(name) or unnamed)
    coords = {"area": coordinate(graph.labels), "coefficient": list(model.design.names)}
    draws = Draws(values, dims, coords, run.chains.statistics)
    return replace(run, chains=parameters(run.chains)), draws


def sample(graph: Hierarchy, settings: Sampling, rng: np.random.Generator) -> tuple[Any, Any]:
    """The run; and the draws of every variable, if the targets' own were summarised."""
    if graph.choices.needs_targets(graph.model):
        return _of_targets(graph, settings, rng)
    runner = Runner(graph.built, [graph.working_coefficients, graph.dispersion], settings)
    prior, mix_draws = graph.choices.scaled, graph.mix_draws
    return sampler.of_parameters(graph.model, prior, mix_draws, runner, settings, rng), None


def _build(model: Model, choices: Choices) -> Any:
    return assemble(model, choices).built


def builder(graph: Hierarchy) -> Any:
    """A function that builds the graph again. Unlike the graph, it can be pickled."""
    choices = replace(graph.choices, priors=dict(graph.stated))
    return partial(_build, graph.model, choices)
