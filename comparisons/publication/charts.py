"""The page's map and its chart of intervals, as plain data for the template to draw."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from comparisons.publication import wording
from comparisons.publication.records import IndicatorRecord
from comparisons.publication.table import CAUTION
from comparisons.storage.outlines import decode, encode

#: A longer chart shows this many of the highest and of the lowest.
_MOST_BARS, _ENDS = 60, 20
_CLASSES = 5


@dataclass(frozen=True)
class Basemap:
    """One level's outlines as SVG paths, which every indicator's map refers to by number."""

    paths: dict[str, tuple[str, str]]  # by label: the path's id and its data
    width: float
    height: float

    @classmethod
    def of(cls, outlines: dict[str, Any], prefix: str) -> "Basemap":
        texts = encode(list(outlines.values()))
        width, height = np.vstack([ring for text in texts for ring in decode(text)]).max(axis=0)
        paths = {
            label: (f"{prefix}-{place}", "".join(map(_ring, text.split(";"))))
            for place, (label, text) in enumerate(zip(outlines, texts, strict=True))
        }
        return cls(paths, max(width, 1), max(height, 1))


def _ring(text: str) -> str:
    x, y, steps = text.split(" ", 2)
    return f"M{x} {y}l{steps}z"


def _described(row: Any, indicator: IndicatorRecord) -> str:
    if np.isnan(row.estimate):
        return "not shown"
    value, low, high = (wording.figure(x, indicator) for x in (row.estimate, row.lower, row.upper))
    return f"{value} ({low} to {high})" + ", use with caution" * (row.flag == CAUTION)


def choropleth(rows: pd.DataFrame, indicator: IndicatorRecord, basemap: Basemap) -> dict[str, Any]:
    """Classes with equal numbers of areas, whose limits are the rounded ones of the key."""
    digits = indicator["decimals"] + 2 * indicator["percent"]
    values = rows["estimate"].dropna().round(digits)
    cuts = np.unique(values.quantile(np.linspace(0, 1, _CLASSES + 1), interpolation="nearest"))
    spans = list(pairwise(cuts)) or [(cuts[0], cuts[0])]
    shades = np.linspace(0, _CLASSES - 1, len(spans)).round().astype(int)
    areas = [
        {
            "id": basemap.paths[row.area][0],
            "shade": None
            if np.isnan(row.estimate)
            else shades[np.searchsorted(cuts[1:-1], round(row.estimate, digits), side="right")],
            "caution": row.flag == CAUTION,
            "text": f"{row.area}: {_described(row, indicator)}",
        }
        for row in rows.itertuples()
    ]
    key = [
        (shade, " to ".join(dict.fromkeys(wording.figure(end, indicator) for end in span)))
        for shade, span in zip(shades, spans, strict=True)
    ]
    return {"areas": areas, "key": key, "width": basemap.width, "height": basemap.height}


def _ticks(low: float, high: float) -> np.ndarray:
    """Round numbers, from at most ``low`` to at least ``high``."""
    span = high - low or abs(high) or 1.0
    power = 10 ** np.floor(np.log10(span / 4))
    step = next(power * size for size in (1, 2, 5, 10) if power * size >= span / 4)
    return step * np.arange(np.floor(low / step), max(np.ceil(high / step), low // step + 1) + 1)


def intervals(
    rows: pd.DataFrame, label: str, indicator: IndicatorRecord, reference: float = np.nan
) -> dict[str, Any] | None:
    """A bar for each row that has figures, in their order, with positions in per cent."""
    rows = rows[np.isfinite(rows[["estimate", "lower", "upper"]]).all(axis=1)]
    if rows.empty:
        return None
    left_out = max(len(rows) - 2 * _ENDS, 0) * (len(rows) > _MOST_BARS)
    rows = pd.concat([rows[:_ENDS], rows[-_ENDS:]]) if left_out else rows
    ends = np.append(rows[["estimate", "lower", "upper"]], reference)
    ticks = _ticks(np.nanmin(ends), np.nanmax(ends))

    def at(value: float) -> float:
        return round(100 * (value - ticks[0]) / (ticks[-1] - ticks[0]), 2)

    bars = [
        {
            "label": getattr(row, label),
            "value": wording.figure(row.estimate, indicator),
            "text": _described(row, indicator),
            "caution": row.flag == CAUTION,
            "at": at(row.estimate),
            "left": at(row.lower),
            "right": round(100 - at(row.upper), 2),
        }
        for row in rows.itertuples()
    ]
    scale, sign = (100, "%") if indicator["percent"] else (1, "")
    return {
        "bars": bars,
        "gap": (_ENDS, left_out) if left_out else None,
        "ticks": [(at(t), f"{scale * t:z,.10g}{sign}".replace("-", "−")) for t in ticks],
        "reference": None if np.isnan(reference) else at(reference),
    }
