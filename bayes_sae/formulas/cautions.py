"""Covariates that can be fitted, but probably not as the user means."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.errors import DataWarning, listing, warn
from bayes_sae.tables.cells import MISSING, Cells
from bayes_sae.tables.codes import find_codes
from bayes_sae.tables.frames import name_rows
from bayes_sae.tables.labels import loose_label
from bayes_sae.tables.symbols import is_no_answer

#: One value decides a slope if it is this many of the others' standard deviations from them, and
#: holds more of the sum of squares than all of them together.
_FAR = 10.0
_FEWEST_ROWS = 7
_FOOTNOTE = re.compile(r"\s*(?:[(\[](?:note )?(?:\d{1,2}|[a-z])[)\]]|[¹²³⁴-⁹]+)$")


def about_leverage(name: str, values: FloatArray, fitted: BoolArray | None, labels: Any) -> None:
    """Warn of a single value that decides its term's coefficient."""
    used = values if fitted is None else values[fitted]
    count = len(used)
    if count < _FEWEST_ROWS:
        return
    with np.errstate(all="ignore"):
        squares = np.square(used - used.mean())
        row = int(squares.argmax())
        if not 2 * squares[row] > squares.sum():
            return
        others = np.delete(used, row)
        far = abs(used[row] - others.mean()) > _FAR * others.std(ddof=1) > 0
    if far:
        where = (values == used[row]) & (True if fitted is None else fitted)
        warn(
            f"The covariate {name!r} is {used[row]:.7g} in {name_rows(where, labels)}, while the "
            f"rest lie from {others.min():.7g} to {others.max():.7g}, so that one value decides "
            "its coefficient. If it is wrong, correct it or declare it with missing= (--missing). "
            "If it is right, consider a transform such as log.",
            DataWarning,
        )


def about_no_answers(key: Any, cells: Cells, missing: BoolArray, labels: Any) -> BoolArray:
    """The cells, such as Refused, that say neither yes nor no; with a warning."""
    encoded = cells.text.dictionary_encode()
    levels = np.array(encoded.dictionary.to_pylist(), dtype=object)
    blank = np.array([is_no_answer(level) for level in levels], dtype=bool)
    places = np.asarray(encoded.indices)
    if (found := blank[places] & ~missing).any():
        warn(
            f"Column {key!r} has {listing(levels[np.unique(places[found])])} in "
            f"{name_rows(found, labels)}. That is no answer, so the response is missing there. If "
            "it should count as an answer, rename it.",
            DataWarning,
        )
    return found


def _spelling(level: Any) -> str:
    """A level without its accents, its closing punctuation and the joints between its words."""
    text = "".join(
        c for c in unicodedata.normalize("NFKD", str(level)) if not unicodedata.combining(c)
    )
    text = re.sub(r"(?<=[^\W\d])[ _.'’-]+(?=[^\W\d])", "", text.strip("\"'").rstrip(".,;:*†"))
    return loose_label(text or level)


def _one_slip(rare: str, common: str) -> bool:
    """Whether two words differ by a letter that is dropped, added, swapped or mistyped."""
    if len(common) < 5 or abs(len(rare) - len(common)) > 1 or not (rare + common).isalpha():
        return False
    start = next((i for i, (a, b) in enumerate(zip(rare, common, strict=False)) if a != b), None)
    a, b = rare[start:], common[start:]
    if start is None:  # Not Phase I beside Phase II.
        return max(rare, common, key=len)[-1] not in "iv"
    swapped = a[:2] == b[1::-1] and a[2:] == b[2:]
    # A difference in the last letter alone is how groups are numbered.
    return swapped or a[1:] == b or a == b[1:] or (a[1:] == b[1:] and len(a) > 1)


def about_levels(name: str, levels: list[Any], places: IntArray, labels: Any) -> None:
    """Warn of levels that stand for no value, and of those that look like slips for another."""
    counts = np.bincount(places, minlength=len(levels))

    def rows(chosen: Any) -> str:
        return name_rows(np.isin(places, np.flatnonzero(chosen)), labels)

    blanks = np.array(
        [str(level).lower() in MISSING or is_no_answer(str(level)) for level in levels]
    )
    numeric = all(isinstance(level, int | float | np.number) for level in levels)
    if numeric and (codes := find_codes(np.array(levels, dtype=float)[places])):
        blanks |= np.isin(levels, codes.values)
    if blanks.any():
        warn(
            f"In the category {name!r}, {listing(np.array(levels, dtype=object)[blanks])} is "
            f"treated as a level of its own, in {rows(blanks)}. If it marks a missing value, fill "
            "it in, or leave those rows out with where= (--where).",
            DataWarning,
        )
    # A footnote's mark counts only beside the bare level: Zone (1) and Zone (2) are two levels.
    written, bare = set(map(str, levels)), [_FOOTNOTE.sub("", str(level)) for level in levels]
    spellings = [
        _spelling(text if text in written else level)
        for text, level in zip(bare, levels, strict=True)
    ]
    twins = pd.Index(spellings).duplicated(keep=False)
    for rare in np.flatnonzero(counts == 1):
        for common in np.flatnonzero(counts > 2):
            if _one_slip(spellings[rare], spellings[common]):
                twins[[rare, common]] = True
    if twins.any():
        rarest = twins & (counts == counts[twins].min())
        warn(
            f"In the category {name!r}, {listing(np.array(levels, dtype=object)[twins])} are "
            f"treated as separate levels; see {rows(rarest)}. "
            "If they are the same, spell them alike.",
            DataWarning,
        )
