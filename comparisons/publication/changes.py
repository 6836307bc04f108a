"""What changed between two releases: settings, inputs, areas, flags and estimates."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.errors import listing
from comparisons.publication.records import ChangesRecord, ReleaseRecord
from comparisons.publication.table import LABELS

COLUMNS = ["change", *LABELS, "item", "before", "after", "standard_errors"]
_NOUNS = {
    "setting": ("setting differs", "settings differ"),
    "input": ("input file differs", "input files differ"),
    "indicator": ("indicator came or went", "indicators came or went"),
    "area": ("area came or went", "areas came or went"),
    "time": ("time came or went", "times came or went"),
    "flag": ("quality flag changed", "quality flags changed"),
    "estimate": (
        "estimate moved by more than its error",
        "estimates moved by more than their errors",
    ),
}

Change = dict[str, Any]


def _text(value: Any) -> str:
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)


def _differences(change: str, old: dict, new: dict, **where: str) -> Iterator[Change]:
    for item in old | new:
        if old.get(item) != new.get(item):
            before, after = _text(old.get(item)), _text(new.get(item))
            yield {"change": change, **where, "item": item, "before": before, "after": after}


def _of_records(old: ReleaseRecord, new: ReleaseRecord) -> Iterator[Change]:
    def general(record: ReleaseRecord) -> dict[str, Any]:
        shared = {key: value for key, value in record["plan"].items() if key != "indicator"}
        return shared | {"bayes-sae": record["versions"]["bayes-sae"]}

    def files(record: ReleaseRecord) -> dict[str, str]:
        return {
            item["path"]: f"{item['sha256']}" + f" ({item['rows']} rows)" * bool(item["rows"])
            for item in record["inputs"]
        }

    yield from _differences("setting", general(old), general(new))
    before, after = ({i["name"]: i for i in record["plan"]["indicator"]} for record in (old, new))
    for name in before | after:
        if name in before and name in after:
            yield from _differences("setting", before[name], after[name], indicator=name)
        else:
            item = "added" if name in after else "removed"
            yield {"change": "indicator", "indicator": name, "item": item}
    yield from _differences("input", files(old), files(new))


def _of_tables(old: pd.DataFrame, new: pd.DataFrame) -> Iterator[Change]:
    shared = set(old["indicator"]) & set(new["indicator"])
    old, new = (
        table.assign(time=table["time"].astype(str) if "time" in table else "").loc[
            table["indicator"].isin(shared)
        ]
        for table in (old, new)
    )
    for change, keys in {"area": LABELS[:3], "time": ["indicator", "time"]}.items():
        both = (
            old[keys].drop_duplicates().merge(new[keys].drop_duplicates(), "outer", indicator=True)
        )
        for row in both[both["_merge"] != "both"].to_dict("records"):
            item = "added" if row.pop("_merge") == "right_only" else "removed"
            yield {"change": change, **row, "item": item}

    both = old.merge(new, on=LABELS, suffixes=("_old", ""))
    gap = both["estimate"] - both["estimate_old"]
    both["standard_errors"] = gap / np.hypot(both["se"], both["se_old"])
    moved = both[both["standard_errors"].abs() > 1]
    moved = moved.sort_values("standard_errors", key=abs, ascending=False, kind="stable")
    for change, rows in {"flag": both[both["flag"] != both["flag_old"]], "estimate": moved}.items():
        for row in rows.to_dict("records"):
            values = {"before": _text(row[f"{change}_old"]), "after": _text(row[change])}
            size = {"standard_errors": row["standard_errors"]} if change == "estimate" else {}
            yield {"change": change, **{key: row[key] for key in LABELS}, **values, **size}


def _findings(table: pd.DataFrame) -> list[str]:
    found = []
    for change, rows in table.groupby("change", sort=False):
        named = {"indicator": "indicator", "area": "area", "time": "time"}.get(str(change), "item")
        items = rows[named].unique() if change not in ("flag", "estimate") else rows["area"]
        text = f"{len(items):,} {_NOUNS[str(change)][len(items) != 1]}"
        if change == "estimate":
            far = int((rows["standard_errors"].abs() > 2).sum())
            text += f", and {far:,} by more than twice that. The furthest first"
        found.append(f"{text}: {listing(dict.fromkeys(items), 5)}.")
    return found or ["No setting, input, area or flag changed, and no estimate beyond its error."]


def between(
    old: ReleaseRecord, old_table: pd.DataFrame, new: ReleaseRecord, new_table: pd.DataFrame
) -> tuple[pd.DataFrame, ChangesRecord]:
    """A row for each change. An estimate's error is that of a difference of independent ones."""
    table = pd.DataFrame([*_of_records(old, new), *_of_tables(old_table, new_table)], None, COLUMNS)
    texts = {name: table[name].fillna("").astype(str) for name in COLUMNS[:-1]}
    table = pd.DataFrame(texts).assign(standard_errors=table["standard_errors"].astype(float))
    return table, ChangesRecord(title=old["title"], date=old["date"], findings=_findings(table))
