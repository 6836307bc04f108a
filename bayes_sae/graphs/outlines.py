"""Polygons: reading them, and finding which of them touch. GeoJSON outlines need no extra."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import FloatArray, IntArray
from bayes_sae.core.errors import DataWarning, InputError, listing, warn

#: One area's polygons. Each is its outer ring and then its holes, as arrays of (x, y).
Outline = list[list[FloatArray]]

_JSON, _OTHER_FILES = (".geojson", ".json", ".topojson"), (".gpkg", ".shp", ".zip", ".fgb")
_PARQUET = (".parquet", ".geoparquet")
#: Polygons touch if they come this close, as a share of the map's extent.
_TOUCHING = 1e-7
#: A gap is a hairline if it is below this share of the smaller polygon's width, and runs this many
#: times as far. Two corners that nearly meet do not.
_HAIRLINE, _ALONGSIDE = 0.005, 20


@dataclass(frozen=True)
class Shapes:
    """Polygons, and the columns among which their labels are to be found."""

    attributes: pd.DataFrame
    outlines: list[Outline]


def has_polygons(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        suffix = Path(source).suffix.lower()
        return _is_geoparquet(source) if suffix in _PARQUET else suffix in _JSON + _OTHER_FILES
    if isinstance(source, Mapping):
        kind = source.get("type")
        return isinstance(kind, str) and kind in ("FeatureCollection", "Topology")
    return hasattr(type(source), "__geo_interface__")


def _is_geoparquet(path: Any) -> bool:
    from pyarrow import parquet

    try:
        return b"geo" in (parquet.read_schema(Path(path).expanduser()).metadata or {})
    except (OSError, ValueError):
        return False


def need(package: str, purpose: str) -> Any:
    try:
        return import_module(package)
    except ImportError:
        raise InputError(
            f"{purpose} needs {package}: install bayes-sae with its 'geo' extra."
        ) from None


def read_text(path: Path) -> str:
    """A text file, in the encodings that a table may have."""
    from bayes_sae.tables import delimited, limits

    limits.check_bytes(path.stat().st_size)
    return delimited.to_utf8(path.read_bytes(), None, repr(str(path))).decode("utf-8-sig")


def _outline(geometry: Any) -> Outline:
    """The polygons of a GeoJSON geometry: none for a point, a line or nothing."""
    kind = geometry["type"] if geometry else None
    if kind == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _outline(part)]
    if kind not in ("Polygon", "MultiPolygon"):
        return []
    polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    return [
        [np.array(ring, dtype=float)[:, :2] for ring in polygon if len(ring) > 3]
        for polygon in polygons
        if len(polygon) and len(polygon[0]) > 3
    ]


def _from_geojson(collection: Any) -> Shapes:
    try:
        features = collection["features"]
        attributes = pd.DataFrame([item.get("properties") or {} for item in features], dtype=object)
        if all("id" in item for item in features):
            attributes.index = pd.Index([item["id"] for item in features], dtype=object, name="id")
            # Some writers give each feature its row number, which is no label.
            if list(map(str, attributes.index)) == list(map(str, range(len(features)))):
                attributes = attributes.reset_index(drop=True)
        return Shapes(attributes, [_outline(item["geometry"]) for item in features])
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        raise InputError(
            "The GeoJSON is not a FeatureCollection of polygons. Convert it first, for example "
            "with geopandas."
        ) from None


def _from_frame(source: Any) -> Shapes:
    shapes = source.geometry
    attributes = pd.DataFrame(index=source.index)
    if isinstance(source, pd.DataFrame):
        attributes = pd.DataFrame(source).drop(columns=shapes.name)
    return Shapes(
        attributes, [_outline(getattr(item, "__geo_interface__", None)) for item in shapes]
    )


def _from_gdal(source: str | bytes, what: str) -> dict[str, Shapes]:
    geopandas, pyogrio = need("geopandas", what), need("pyogrio", what)
    names = [name for name, geometry in pyogrio.list_layers(source) if geometry is not None]
    return {
        name: _from_frame(geopandas.read_file(source, layer=name, engine="pyogrio"))
        for name in names
    }


def _from_file(path: Path) -> dict[str, Shapes]:
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    suffix = path.suffix.lower()
    try:
        if suffix in _JSON:
            return _from_json(json.loads(read_text(path)))
        if suffix in _PARQUET:
            return {"": _from_frame(need("geopandas", "Reading GeoParquet").read_parquet(path))}
        return _from_gdal(str(path.resolve()), f"Reading a {suffix} file")
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot read polygons from {str(path)!r}: {error}") from None


def _from_json(found: Any) -> dict[str, Shapes]:
    if not (isinstance(found, Mapping) and found.get("type") == "Topology"):
        return {"": _from_geojson(found)}
    try:
        # GDAL knows the format by its opening words.
        return _from_gdal(json.dumps({"type": "Topology", **found}).encode(), "Reading TopoJSON")
    except RuntimeError:
        raise InputError("The TopoJSON is damaged. Write it again.") from None


def read_layers(source: Any) -> dict[str, Shapes]:
    """The polygons of each layer, by its name. Most sources have one layer."""
    if not has_polygons(source):
        raise InputError(
            "Outlines must be polygons: a GeoDataFrame, GeoJSON, TopoJSON, GeoParquet, a "
            "GeoPackage or a shapefile."
        )
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source).expanduser())
    if isinstance(source, pd.DataFrame | pd.Series):
        return {"": _from_frame(source)}
    return _from_json(getattr(source, "__geo_interface__", source))


def touching(
    outlines: tuple[Outline, ...], areas: pd.Index, tolerance: float | None = None
) -> tuple[IntArray, IntArray]:
    """The pairs of areas, in both orders, that share a border or a corner (queen contiguity).

    Polygons within ``tolerance`` touch. Without one, hairline gaps are closed, with a warning.
    """
    shapely = need("shapely", "Finding neighbours from polygons")
    owners = np.repeat(np.arange(len(outlines)), [len(outline) for outline in outlines])
    parts = np.array([shapely.Polygon(own[0], own[1:]) for outline in outlines for own in outline])
    extent = np.ptp(shapely.total_bounds(parts).reshape(2, 2), axis=0).max()
    tree, reach = shapely.STRtree(parts), max(_TOUCHING * extent, tolerance or 0)
    pairs = owners[tree.query(parts, predicate="dwithin", distance=reach)]
    if tolerance is None:
        near, gaps = _across_hairlines(shapely, tree, owners, pairs)
        if len(gaps):
            ends = np.unique(np.sort(owners[near], axis=0), axis=1)
            warn(
                f"{ends.shape[1]:,} pairs of polygons do not touch, but lie within "
                f"{gaps.max():.2g} map units of each other, and are taken as neighbours: "
                f"{listing((f'{areas[i]} – {areas[j]}' for i, j in ends.T), 5)}. To choose the "
                "distance yourself, pass bayes_sae.read_neighbours(..., tolerance=).",
                DataWarning,
            )
            pairs = np.hstack([pairs, ends, ends[::-1]])
    first, second = np.unique(pairs, axis=1)
    return first[first != second], second[first != second]


def _across_hairlines(
    shapely: Any, tree: Any, owners: IntArray, linked: IntArray
) -> tuple[IntArray, FloatArray]:
    """The pairs of polygons, of areas not yet ``linked``, that a hairline parts; and their gaps."""
    parts, count = tree.geometries, owners.max() + 1
    limits = _HAIRLINE * np.sqrt(shapely.area(parts))
    near = tree.query(parts, predicate="dwithin", distance=limits)
    known = np.isin(owners[near[0]] * count + owners[near[1]], linked[0] * count + linked[1])
    near = near[:, ~known & (limits[near[0]] <= limits[near[1]])]
    (smaller, larger), gaps = parts[near], shapely.distance(*parts[near])
    beside = shapely.intersection(shapely.boundary(larger), shapely.buffer(smaller, 2 * gaps))
    hairlines = shapely.length(beside) > _ALONGSIDE * np.maximum(gaps, limits[near[0]])
    # The corners along such a gap are parted by it too.
    closed = gaps <= 1.5 * gaps[hairlines].max(initial=0)
    return near[:, closed], gaps[closed]
