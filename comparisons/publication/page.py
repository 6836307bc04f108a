"""report.html of a release: for each indicator, the overall figure, a picture and the table."""

from typing import Any

import numpy as np
import pandas as pd

from comparisons.publication import charts, wording
from comparisons.publication.answer import WHOLE
from comparisons.publication.geography import Geography
from comparisons.publication.records import IndicatorRecord, ReleaseRecord
from comparisons.publication.table import CAUTION, SUPPRESSED, names_area
from comparisons.report import templates

#: The most rows that the page lists, over all its indicators, and the fewest for each.
_MOST_ROWS, _FEWEST_ROWS = 20_000, 1_000
_COLUMNS = ("area", "level", "time", "estimate", "lower", "upper", "cv", "flag")
_FURTHER = ("sample_size", "direct")


def _cells(name: str, values: pd.Series, indicator: IndicatorRecord) -> list[Any]:
    if values.dtype.kind != "f":
        return values.tolist()
    forms = {"cv": ".1%", "sample_size": ",.0f"}
    return [
        f"{value:{forms[name]}}"
        if name in forms and np.isfinite(value)
        else wording.figure(value, indicator)
        for value in values
    ]


def _listing(table: pd.DataFrame, indicator: IndicatorRecord, most: int) -> dict[str, Any]:
    """The whole comes first, then each level downwards."""
    levels = {level: -place for place, level in enumerate(table["level"].unique())}
    rows = table.sort_values("level", key=lambda column: column.map(levels), kind="stable")[:most]
    names = [name for name in _COLUMNS if name in rows and (name != "level" or len(levels) > 1)]
    names += [name for name in _FURTHER if rows[name].notna().any()]
    columns = [_cells(name, rows[name], indicator) for name in names]
    messages = list(enumerate(indicator["warnings"], 1))
    return {
        "headings": [(wording.HEADINGS[name], rows[name].dtype.kind == "f") for name in names],
        "rows": [
            {
                "cells": cells,
                "flag": row.flag,
                "group": row.level != indicator["areas"],
                "warnings": [number for number, text in messages if names_area(text, row)],
            }
            for row, *cells in zip(rows.itertuples(), *columns, strict=True)
        ],
        "left_out": len(table) - len(rows),
    }


def _trend(table: pd.DataFrame, indicator: IndicatorRecord) -> dict[str, Any] | None:
    """The whole at each time. A time with no data of its own says that it is predicted."""
    observed = set(table["time"][table["direct"].notna()])
    whole = table[table["level"] == WHOLE]
    labels = [f"{time}{' (predicted)' * (time not in observed)}" for time in whole["time"]]
    return charts.intervals(whole.assign(time=labels), "time", indicator)


def _section(
    table: pd.DataFrame, indicator: IndicatorRecord, basemap: charts.Basemap | None, most: int
) -> dict[str, Any]:
    now = wording.latest(table)
    areas, whole = (now[now["level"] == level] for level in (indicator["areas"], WHOLE))
    overall = None
    if len(whole) == 1 and whole["estimate"].notna().all():
        row = whole.iloc[0]
        overall = {
            key: wording.figure(row[key], indicator) for key in ("estimate", "lower", "upper")
        }
        overall["flag"] = row["flag"]
    shown = areas["estimate"].notna().any()
    mapped = shown and basemap is not None and set(areas["area"]) <= basemap.paths.keys()
    ranked = areas.sort_values("estimate", ascending=False, kind="stable")
    return {
        "indicator": indicator,
        "level": wording.share(indicator["level"]),
        "time": now["time"].iloc[0] if "time" in now else None,
        "overall": overall,
        "range": [wording.figure(areas["estimate"].agg(end), indicator) for end in ("min", "max")]
        if shown
        else None,
        "quality": wording.quality_sentences(table, indicator),
        "map": charts.choropleth(areas, indicator, basemap) if basemap and mapped else None,
        "chart": None
        if mapped
        else charts.intervals(ranked, "area", indicator, whole["estimate"].max()),
        "trend": _trend(table, indicator) if "time" in table else None,
        "cautious": (areas["flag"] == CAUTION).any(),
        "suppressed": (areas["flag"] == SUPPRESSED).any(),
        "listing": _listing(table, indicator, most),
        "flags": wording.flag_meanings(indicator["quality"]),
    }


def render(record: ReleaseRecord, tables: list[pd.DataFrame], geography: Geography) -> str:
    by_level: dict[str, dict[str, Any]] = {}
    for (level, area), outline in geography.outlines.items():
        by_level.setdefault(level, {})[area] = outline
    basemaps = {
        level: charts.Basemap.of(outlines, f"shape-{place}")
        for place, (level, outlines) in enumerate(by_level.items())
    }
    most = max(_MOST_ROWS // len(tables), _FEWEST_ROWS)
    sections = [
        _section(table, indicator, basemaps.get(indicator["areas"]), most)
        for table, indicator in zip(tables, record["indicators"], strict=True)
    ]
    return templates.fill(
        "comparisons.publication",
        "release",
        record=record,
        sections=sections,
        basemaps=list(basemaps.values()),
        glossary=wording.GLOSSARY,
        not_for_release=wording.NOT_FOR_RELEASE,
    )
