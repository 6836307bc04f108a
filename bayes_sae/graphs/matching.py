"""A map's labels and polygons, matched to a model's areas."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, IntArray
from bayes_sae.core.errors import DataWarning, InputError, choose, listing, name_areas, warn
from bayes_sae.graphs.outlines import Outline, Shapes, read_layers
from bayes_sae.tables.frames import fold
from bayes_sae.tables.labels import loose_label

ADD_ROW = "give it a row in the data with no direct estimate, and it is predicted as unsampled"
#: Polygons of one label that are this many times their own width apart are hardly one area.
_FAR = 3


def positions(labels: Iterable[Any], areas: pd.Index) -> IntArray:
    """Each label's place among the areas, or −1.

    Files lose types and leading zeros, so a label may differ from its area in those, in case and
    in spacing, if that leaves no doubt.
    """
    exact = {str(area): place for place, area in enumerate(areas)}
    texts, loose = [str(label) for label in labels], defaultdict(list)
    others = set(texts) - exact.keys()
    for place, area in enumerate(areas if others else ()):
        loose[loose_label(area)].append(place)
    for text in others:
        places = loose.get(loose_label(text), [])
        exact[text] = places[0] if len(places) == 1 else -1
    return np.array([exact[text] for text in texts], dtype=np.intp)


def are_row_numbers(labels: Iterable[Any]) -> bool:
    """Whether labels count their rows, from 0 or from 1."""
    texts = [str(label).removesuffix(".0") for label in labels]
    return any(texts == list(map(str, range(first, first + len(texts)))) for first in (0, 1))


def _columns(shapes: Shapes) -> dict[str, pd.Index]:
    """Whatever may hold the polygons' labels, by the words that name it."""
    table = shapes.attributes
    columns = {f"column {key!r}": pd.Index(table[key].map(str)) for key in table.columns}
    numbered = table.index.name is None and table.index.dtype.kind in "iu"
    if not numbered:  # row numbers would match by position
        columns["index"] = table.index.to_flat_index()
    return columns


def _covered(labels: pd.Index, areas: pd.Index) -> int:
    return len(set(positions(labels, areas)) - {-1})


def _choose_layer(layers: dict[str, Shapes], areas: pd.Index, layer: str | None) -> str:
    """The layer that names the most areas, with the fewest polygons."""
    if layer is not None:
        choose(layer, layers, "layer")
        return layer
    if not layers:
        raise InputError("The file has no layer of polygons.")
    if len(layers) == 1:
        return next(iter(layers))
    scores = {
        name: (
            max((_covered(labels, areas) for labels in _columns(shapes).values()), default=0),
            any(shapes.outlines),
            -len(shapes.outlines),
        )
        for name, shapes in layers.items()
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        warn(
            f"The layers {listing(best)} all hold the areas, and the first is used. Choose with "
            "bayes_sae.read_neighbours(..., layer=), or save one layer as a file of its own.",
            DataWarning,
        )
    return best[0]


def _label_column(shapes: Shapes, areas: pd.Index, area: Any) -> tuple[str, pd.Index]:
    """The polygons' labels: the column named like the data's, or else the one that matches."""
    columns = _columns(shapes)
    counts = {name: _covered(labels, areas) for name, labels in columns.items()}
    if not any(counts.values()):
        raise InputError(
            f"No column of the polygons holds the areas' labels, such as {listing(areas[:3])}, "
            "and areas are never matched by position. Add a column of labels, named as area= is."
        )
    best = [name for name, count in counts.items() if count == max(counts.values())]
    alike = [f"column {key!r}" for key in shapes.attributes if area and fold(key) == fold(area)]
    if alike:
        name = max(alike, key=counts.__getitem__)
        if not counts[name]:
            raise InputError(
                f"The polygons' {name} is named as area= is, but holds {listing(columns[name], 3)} "
                f"where the data have {listing(areas, 3)}. Spell the labels alike; or, if they are "
                f"those of the polygons' {best[0]}, give the data's column that name."
            )
        return name, columns[name]
    if len({positions(columns[name], areas).tobytes() for name in best}) > 1:
        raise InputError(
            f"The polygons' labels could be in {' or '.join(best)}, which disagree. Give the right "
            "column the name that area= has in the data."
        )
    if are_row_numbers(columns[best[0]]):
        warn(
            f"The areas were matched to the polygons' {best[0]}, which only counts its rows. That "
            "is right only if the areas are numbered in the same order. If they are, give both "
            "columns one name; if not, add the areas' labels to the polygons.",
            DataWarning,
        )
    return best[0], columns[best[0]]


def _foreign(shapes: Shapes, places: IntArray, areas: pd.Index) -> BoolArray:
    """The polygons that only share an area's name, as a county of another state may.

    A column tells them if the areas that have one polygon keep to some of its values, those values
    hold every area, and the other values hold polygons that are in no area.
    """
    inside, best = places >= 0, np.zeros(len(places), dtype=bool)
    single = inside & (np.bincount(places + 1)[places + 1] == 1)
    chosen = ""
    for name, values in _columns(shapes).items() if (inside & ~single).any() else ():
        other = ~values.isin(values[single])
        whole = len(np.unique(places[inside & ~other])) == len(areas)
        if whole and (other & ~inside).any() and (other & inside).sum() > best.sum():
            best, chosen = other & inside, f"{name} is {listing(values[single].unique())}"
    if best.any():
        warn(
            f"Several polygons are named as {name_areas(areas[np.unique(places[best])], 12)}. Only "
            f"those whose {chosen}, like the other areas', are used. To be sure, label the areas "
            "by a code, or cut the map to your own region.",
            DataWarning,
        )
    return best


def _warn_of_namesakes(shapes: Shapes, places: IntArray, areas: pd.Index) -> None:
    """Rows with one label are one area. Doubt that if they lie apart and differ, or far apart."""
    table = shapes.attributes.infer_objects()
    keys = [
        key for key in table if table[key].dtype.kind != "f" and not are_row_numbers(table[key])
    ]
    drawn = np.flatnonzero((places >= 0) & [bool(outline) for outline in shapes.outlines])
    groups = pd.Series(drawn).groupby(places[drawn]).agg(list)
    doubtful = []
    for place, rows in groups[groups.map(len) > 1].items():
        gap = _widest_gap([shapes.outlines[row] for row in rows])
        if gap > _FAR or (gap > 0.01 and (table.iloc[rows][keys].map(str).nunique() > 1).any()):
            doubtful.append(place)
    if doubtful:
        warn(
            f"Separate polygons are named as {name_areas(areas[doubtful], 12)}, and are joined as "
            "one area. If they are different places with one name, label the areas by a code, or "
            "cut the map to your own region.",
            DataWarning,
        )


def _widest_gap(outlines: list[Outline]) -> float:
    """The widest gap that must be crossed to join the outlines' boxes, in widths of the largest."""
    points = [np.vstack([polygon[0] for polygon in outline]) for outline in outlines]
    low, high = (np.array([end(own, axis=0) for own in points]) for end in (np.min, np.max))
    reach, joined, widest = np.full(len(low), np.inf), np.zeros(len(low), dtype=bool), 0.0
    nearest = 0
    for _ in range(len(low) - 1):  # Prim's spanning tree.
        joined[nearest] = True
        gaps = np.maximum(low - high[nearest], low[nearest] - high).max(axis=1)
        reach = np.where(joined, np.inf, np.minimum(reach, gaps))
        nearest = int(reach.argmin())
        widest = max(widest, reach[nearest])
    return float(widest / max((high - low).max(), 1e-300))


def match_outlines(
    source: Any, areas: pd.Index, area: Any, layer: str | None
) -> tuple[tuple[Outline, ...], str]:
    """Each area's polygons, and a sentence on where their labels were found."""
    layers = read_layers(source)
    layer = _choose_layer(layers, areas, layer)
    shapes = layers[layer]
    column, named = _label_column(shapes, areas, area)
    column += f" of the layer {layer!r}" * (len(layers) > 1)
    places = positions(named, areas)
    spare = named[places < 0].unique()
    places[_foreign(shapes, places, areas)] = -1
    outlines: tuple[Outline, ...] = tuple([] for _ in areas)
    for place, outline in zip(places, shapes.outlines, strict=True):
        if place >= 0:
            outlines[place].extend(outline)
    rings = ([ring for polygon in outline for ring in polygon] for outline in outlines)
    if len(broken := areas[[not all(np.isfinite(ring).all() for ring in own) for own in rings]]):
        raise InputError(
            f"The polygons of {name_areas(broken)} have missing or infinite coordinates. Repair "
            "them, or write the file again in a projection that covers the whole map."
        )
    if len(lacking := areas[[not outline for outline in outlines]]):
        others = f" The polygons with no row in the data are {listing(spare)}." * bool(len(spare))
        raise InputError(
            f"There is no polygon for {name_areas(lacking)}, going by the polygons' {column}."
            f"{others} Spell the labels alike, and give each area a polygon, not a point or a line."
        )
    if len(spare):
        warn(
            f"The polygons of {name_areas(spare)} have no row in the data, and are left out of "
            f"the map. To keep an area, {ADD_ROW}.",
            DataWarning,
        )
    _warn_of_namesakes(shapes, places, areas)
    return outlines, f"Areas were matched by the polygons' {column}."
