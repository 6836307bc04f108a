"""estimates.geojson: each area's polygons, with a set of columns for each indicator and time."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bayes_sae.graphs.outlines import Outline, read_layers, read_text
from comparisons.publication.table import FIGURES

#: The EPSG code of longitudes and latitudes, which GeoJSON assumes.
_DEGREES = 4326


@dataclass(frozen=True)
class Geography:
    """Polygons by level and label, and the GeoJSON member that names their projection."""

    outlines: dict[tuple[str, str], Outline] = field(default_factory=dict)
    crs: dict[str, Any] | None = None

    def write(self, table: pd.DataFrame, path: Path) -> None:
        properties: dict[Any, dict[str, Any]] = {
            key: {"level": key[0], "area": key[1]} for key in self.outlines
        }
        for row in table.to_dict("records"):
            if (own := properties.get((row["level"], row["area"]))) is not None:
                prefix = "_".join(filter(None, [row["indicator"], str(row.get("time", ""))]))
                for name in FIGURES:
                    own[f"{prefix}_{name}"] = row[name] if math.isfinite(row[name]) else None
                own[f"{prefix}_flag"] = row["flag"]
        features = [
            {
                "type": "Feature",
                "properties": properties[key],
                "geometry": {
                    "type": "MultiPolygon",
                    "coordinates": [[ring.tolist() for ring in rings] for rings in outline],
                },
            }
            for key, outline in self.outlines.items()
        ]
        crs = {} if self.crs is None else {"crs": self.crs}
        collection = {"type": "FeatureCollection", **crs, "features": features}
        path.write_text(json.dumps(collection, separators=(",", ":")) + "\n", encoding="utf-8")

    @classmethod
    def read(cls, path: Path) -> Self:
        collection = json.loads(path.read_text(encoding="utf-8"))
        (shapes,) = read_layers(collection).values()
        keys = zip(shapes.attributes["level"], shapes.attributes["area"], strict=True)
        return cls(dict(zip(keys, shapes.outlines, strict=True)), collection.get("crs"))


def projection(source: Any) -> dict[str, Any] | None:
    """The ``crs`` member for polygons from this file, unless they are longitudes and latitudes."""
    if not isinstance(source, str):
        return None
    suffix = Path(source).suffix.lower()
    if suffix.endswith("json"):
        return json.loads(read_text(Path(source))).get("crs")
    import geopandas  # any other file of polygons was read with it

    if "parquet" in suffix:
        crs = geopandas.read_parquet(source).crs
    else:
        layers = geopandas.list_layers(source).dropna()["name"]
        crs = geopandas.read_file(source, layer=layers.iloc[0], rows=1).crs
    if crs is None or (code := crs.to_epsg()) == _DEGREES or crs.to_string() == "OGC:CRS84":
        return None
    name = f"urn:ogc:def:crs:EPSG::{code}" if code else crs.to_wkt()
    return {"type": "name", "properties": {"name": name}}
