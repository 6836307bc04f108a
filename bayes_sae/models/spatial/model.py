"""The Fay-Herriot model with effects that follow a map."""

from typing import Any

from bayes_sae.core.errors import InputError, choose
from bayes_sae.effects import BYM2, SAR
from bayes_sae.graphs import Graph
from bayes_sae.models.mixed.model import AreaMixed
from bayes_sae.models.mixed.reading import either, with_sampling_keywords
from bayes_sae.models.spatial import SPATIAL


class SpatialFayHerriot(AreaMixed):
    """A Fay-Herriot model in which each area also borrows from its neighbours.

    Args:
        formula: The direct estimate and the covariates, such as ``"y ~ x"``.
        data: One row per area, or a ``Survey``. A row with no direct estimate is predicted from
            its covariates and its neighbours.
        neighbours: Pairs of labels (a two-column table), a mapping from each label to its
            neighbours, a labelled matrix, a libpysal graph, polygons, or the path of a file of any
            of these (CSV, GAL, GeoJSON, GeoPackage, shapefile). They are matched by label.
        area: The column of labels; by default the table's index.
        structure: ``"sar"``, a simultaneous autoregression and the default, or ``"bym2"``.
        correlation: For ``"sar"``, a value to fix the correlation at. By default it is estimated.
        series: The same as ``structure``.

    The other keywords give the sampling variances, the population and any transform, as in
    ``FayHerriot``.
    """

    description = SPATIAL
    _renamed = {"spatial_variance": "area_variance", "spatial_correlation": "correlation"}  # noqa: RUF012
    graph: Graph

    @with_sampling_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        neighbours: Any = None,
        area: str | None = None,
        structure: str | None = None,
        correlation: float | None = None,
        series: str | None = None,
        **sampling: Any,
    ) -> None:
        self.structure = either(structure=structure, series=series) or "sar"
        term = choose(
            self.structure,
            {"sar": SAR(neighbours, correlation), "bym2": BYM2(neighbours)},
            "structure",
        )
        if correlation is not None and term.shape is None:
            raise InputError("correlation= is for structure='sar'. BYM2 has none to fix.")
        super().__init__(formula, data, area=area, effects=[term], **sampling)
        fixed = None if correlation is None else float(correlation)
        self.settings = {**self.settings, "structure": self.structure, "correlation": fixed}
