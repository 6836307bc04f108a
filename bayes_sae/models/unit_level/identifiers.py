"""Labels that must match between a sample and a census."""

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.tables.cells import as_text, trim
from bayes_sae.tables.frames import find_column


def identifiers(frame: pd.DataFrame, name: Any, role: str) -> pa.Array:
    """Identifiers as text, in which 7, 7.0 and "007" are alike."""
    column = frame[find_column(frame, name, role)]
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
        column = column.astype("Int64")
    return pc.replace_substring_regex(trim(as_text(column)), r"^0+(\d+)$", r"\1").fill_null("")
