"""R's data files: one object (rds), or several by name (rda). No R code is run."""

import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from rdata import conversion, parser

from bayes_sae.core.errors import DataWarning, InputError, choose, listing, warn
from bayes_sae.tables.limits import check_shape

Labels = dict[str, Mapping[Any, Any]]


class _WithLabels(np.ndarray):
    """A column as the package haven stores it."""

    labels: Mapping[Any, Any]


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Numbers or text with value labels. SPSS files also declare which values are missing."""
    values = getattr(values, "values", values)
    text = np.asarray(values).dtype.kind in "OU"
    column = np.array(values, dtype=object) if text else np.array(_floats(values))
    missing = np.isin(column, np.asarray(attributes.get("na_values", [])))
    if "na_range" in attributes and not text:
        low, high = attributes["na_range"]
        missing |= (column >= low) & (column <= high)
    column[missing] = None if text else np.nan
    named = attributes.get("labels", {})
    if hasattr(named, "coords"):  # A vector with names arrives as an xarray.
        named = dict(zip(named.coords[named.dims[0]].values, named.values, strict=True))
    elif not isinstance(named, dict):
        codes, words = np.split(np.asarray(named), 2)
        named = dict(zip(words, codes, strict=True))
    labelled = column.view(_WithLabels)
    labelled.labels = {np.ravel(code)[0]: str(label) for label, code in named.items()}
    return labelled


def _factor(codes: Any, attributes: Mapping[str, Any], *, ordered: bool = False) -> Any:
    """A level may itself be missing, after addNA(), or be listed twice."""
    places, levels = pd.Index(list(attributes["levels"]), dtype=object).factorize()
    rows = np.ma.filled(np.ma.asarray(getattr(codes, "values", codes)), 0)
    return pd.Categorical.from_codes(np.append(-1, places)[rows], list(map(str, levels)), ordered)


def _integer64(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps an integer's bits in a double, with the least as missing."""
    whole = np.ascontiguousarray(np.ma.getdata(values), dtype=float).view(np.int64)
    missing = whole == np.iinfo(np.int64).min
    if (np.abs(whole[~missing]) >= 2**53).any():  # A code too long for a float to hold.
        return np.where(missing, None, whole.astype(str).astype(object))  # type: ignore[call-overload]
    return np.where(missing, np.nan, whole) if missing.any() else whole


def _moments(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """Dates with times, as the clock of their own time zone shows them; UTC if they name none."""
    moments = pd.to_datetime(_floats(seconds), unit="s", utc=True)
    zone = str(np.ravel(attributes.get("tzone", ""))[0])
    with suppress(KeyError, ValueError):
        moments = moments.tz_convert(zone or "UTC")
    return moments.tz_localize(None).values


def _attributes(node: Any) -> dict[bytes, Any]:
    found, pair = {}, node.attributes
    while pair is not None and pair.info.type is parser.RObjectType.LIST:
        found[(pair.tag.referenced_object or pair.tag).value.value] = pair.value[0]
        pair = pair.value[1]
    return found


def _keep_names(node: Any) -> None:
    """Rewrite the parsed data frames where their conversion would lose names."""
    while node.info.type is parser.RObjectType.LIST:  # The objects of an rda file.
        _keep_names(node.value[0])
        node = node.value[1]
    if node.info.type is not parser.RObjectType.VEC:
        return
    attributes = _attributes(node)
    if {b"row.names", b"names"} <= attributes.keys():
        _number_repeats(attributes[b"names"].value)
    for item in node.value[:20_000]:
        _keep_names(item)
        labels = _attributes(item).get(b"labels")
        if labels is not None and labels.info.type is parser.RObjectType.STR:
            # The labels of text follow their codes.
            labels.value.extend(_attributes(labels).get(b"names", labels).value[:])


def _number_repeats(names: list[Any]) -> None:
    counts = Counter(name.value for name in names)
    for place, name in enumerate(names):
        if counts[name.value] > 1:
            names[place] = replace(name, value=b"%s_%d" % (name.value or b"", place + 1))
    if twice := [(name or b"").decode(errors="replace") for name in counts if counts[name] > 1]:
        warn(
            f"More than one column is named {listing(twice)}, so each gets its position, as in "
            f"'{twice[0]}_2'.",
            DataWarning,
        )


def _vector(column: Any) -> Any:
    """A matrix of one column, which is what R's scale() returns, as that column."""
    if isinstance(column, list | dict) or np.shape(column)[1:] != (1,):
        return column
    return np.ravel(getattr(column, "values", column))


def _frame(columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    """Columns that hold lists or matrices, such as a map's outlines, are of no use to a model."""
    flat = {
        str(name): column
        for name, column in zip(columns, map(_vector, columns.values()), strict=True)
        if not isinstance(column, list | dict) and np.ndim(column) == 1
    }
    frame = conversion.dataframe_constructor(flat, attributes)
    labels = {name: c.labels for name, c in flat.items() if isinstance(c, _WithLabels)}
    if frame.index.dtype.kind not in "iu":
        frame.insert(0, "row_name", frame.index.astype(str), allow_duplicates=True)
    frame = frame.reset_index(drop=True)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.Int32Dtype):
            frame[name] = column.astype(float if column.hasnans else np.int64)
    frame.attrs["labels"] = labels
    return frame


def _dates(days: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(_floats(days), unit="D").values


def _checked_sequence(expand: Any, state: Any) -> Any:
    """R stores 1:n by its ends alone, so a tiny file can ask for any amount of memory."""
    check_shape(10 * int(state.value[0]), 1)
    return expand(state)


def read_r(content: bytes, name: str | int | None) -> tuple[pd.DataFrame, Labels]:
    """The file's data frame, or the one with this name, and its columns' value labels."""
    sequences = {
        kind: partial(_checked_sequence, expand) if kind.startswith(b"compact") else expand
        for kind, expand in parser.DEFAULT_ALTREP_MAP.items()
    }
    classes: dict[Any, Any] = {
        "data.frame": _frame,
        "factor": _factor,
        "ordered": partial(_factor, ordered=True),
        "haven_labelled": _labelled,
        "integer64": _integer64,
        "Date": _dates,
        "POSIXct": _moments,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # Classes that it leaves as they are.
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        extension = ".rda" if content.startswith(b"RD") else ".rds"
        parsed = parser.parse_data(content, altrep_constructor_dict=sequences, extension=extension)
        _keep_names(parsed.object)
        found = conversion.convert(
            parsed, {**conversion.DEFAULT_CLASS_MAP, **classes}, default_encoding="utf-8"
        )
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(key): item for key, item in objects.items() if isinstance(item, pd.DataFrame)}
    if not frames:
        raise InputError("It holds no data frame. In R, save one with saveRDS(as.data.frame(x)).")
    if name is None and (len(frames) > 1 or (extension == ".rds" and "" not in frames)):
        raise InputError(
            f"It has the data frames {listing(frames, most=20)}. Choose one with sheet= (--sheet)."
        )
    frame = next(iter(frames.values())) if name is None else choose(name, frames, "data frame")
    return frame, frame.attrs.pop("labels")
