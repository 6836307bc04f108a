"""All that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any


@contextmanager
def quiet() -> Iterator[None]:
    """Silence what the sampling libraries say that no user of this package can act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS", UserWarning)
        warnings.filterwarnings("ignore", module=r"(numba|nutpie)(\.|$)")
        warnings.filterwarnings("ignore", ".*Cannot cache compiled function")
        yield


def load(name: str) -> Any:
    """Import ArviZ, or a module that imports it."""
    with quiet():
        return import_module(name)


def inference_data(groups: Mapping[str, Any]) -> Any:
    """The installed ArviZ's container for these xarray data sets."""
    arviz = load("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return load("xarray").DataTree.from_dict(dict(groups))


def group(container: Any, name: str) -> Any:
    """One group of either container as an xarray data set, or None."""
    found: Any = getattr(container, name, None)
    return found.to_dataset() if hasattr(found, "children") else found


def read_netcdf(path: Path) -> Any:
    """Read a stored container into memory, leaving the file closed."""
    with load("xarray").open_datatree(path, engine="h5netcdf") as tree:
        return inference_data({name: tree[name].to_dataset().load() for name in tree.children})


def write_netcdf(container: Any, path: Path) -> None:
    names = container.children if hasattr(container, "children") else container.groups()
    tree = load("xarray").DataTree.from_dict({name: group(container, name) for name in names})
    tree.to_netcdf(path, engine="h5netcdf")


def leave_one_out(logs: Any) -> tuple[Any, Any]:
    """Each column's PSIS log predictive density and Pareto shape, from (draws, n) likelihoods."""
    xarray, steps = load("xarray"), {"chain": [0], "draw": range(len(logs))}
    values = xarray.Dataset({"y": (("chain", "draw", "area"), logs[None])}, steps)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller judges the shapes
        container = inference_data({"posterior": values, "log_likelihood": values})
        found = load("arviz").loo(container, pointwise=True, reff=1.0)
    densities = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
    return densities.to_numpy(), found.pareto_k.to_numpy()


def graph_inputs(outputs: list[Any]) -> list[Any]:
    """The variables that a PyTensor graph starts from."""
    return list(load("pytensor.graph.traversal").graph_inputs(outputs))


def operations(outputs: Any) -> list[Any]:
    """A PyTensor graph's nodes, each after those that it needs."""
    return list(load("pytensor.graph.traversal").toposort(outputs))


def observed(graph: Any) -> list[Any]:
    """A graph's observed variables. PyMC 5's posterior predictive lists them a second time."""
    return [item for item in dict.fromkeys(graph.observed_RVs) if item in graph.rvs_to_values]
