"""Area labels: checked, grouped, and matched between two tables."""

import re
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_sae.core.arrays import IntArray
from bayes_sae.core.errors import DataWarning, InputError, listing, name_areas, warn
from bayes_sae.tables.cells import SPACES, as_text, as_written, matches, trim
from bayes_sae.tables.frames import find_column, fold, hashable, name_rows
from bayes_sae.tables.totals import parent_codes, sums_of_rows
from bayes_sae.tables.value_labels import code_of, has_codes

_TOTAL = (
    r"(?i)^(?:(?:(?:grand|sub|national|state)[ -]?)?total(?:s|e|es|t)?(?:[ :(,*].*)?|.+ total"
    r"|all(?: (?:areas|regions|counties|districts|states))?|overall|sum|summe|gesamt|insgesamt"
    r"|(?:state|nation|country)[ -]?wide|national|(?:state|national) average|whole country"
    r"|totaal|ensemble|razem|ogółem|celkem|yhteensä|итого|всего|合計|合计|总计):?$"
)
_WHOLE = re.compile(r"0*(\d+?)(?:\.0*)?")


def area_labels(frame: pd.DataFrame, name: Any = None) -> pd.Index:
    """One unique label a row, from the column ``name`` or else from the frame's index."""
    values, source = _source(frame, name)
    labels, _ = _trimmed(values, source)
    _refuse_missing(_missing(labels), source, frame)
    if not labels.is_unique:
        repeated = labels.duplicated(keep=False)
        cure = (
            "Name the column of labels with area=." if name is None else _how_to_pick(frame, labels)
        )
        raise InputError(
            f"Each area must have one row, but {source} repeats "
            f"{name_areas(labels[repeated].unique())}, in {name_rows(repeated)}. {cure}"
        )
    _warn_of_totals(labels, source)
    _warn_of_subtotals(frame, labels, name, source)
    if name is None:  # The rows' names may be in a column all the same.
        for key, dtype in frame.dtypes.items():
            if dtype.kind == "O":
                _warn_of_totals(pd.Index([str(frame[key].iloc[-1])]), f"the last row of {key!r}")
    return labels


def group_labels(frame: pd.DataFrame, name: Any) -> tuple[IntArray, pd.Index]:
    """Each row's area as a position among the labels, which are in order of first appearance."""
    values, source = _source(frame, name)
    try:
        codes, distinct = values.factorize()
    except (TypeError, NotImplementedError) as error:
        raise _not_labels(source) from error
    labels, changed = _trimmed(distinct, source)
    missing = _missing(labels)
    if missing.any() or codes.min() < 0:
        _refuse_missing(np.append(missing, True)[codes], source, frame)
    if changed and not labels.is_unique:
        warn(
            f"In {source}, {name_areas(labels[labels.duplicated()].unique())} appeared in forms "
            "that differ only in surrounding spaces or in type. Each is taken as one area.",
            DataWarning,
        )
        merged, labels = labels.factorize()
        codes, labels = merged[codes], labels.rename("area")
    _warn_of_totals(labels, source)
    _warn_of_near_twins(labels, source)
    return codes.astype(np.intp, copy=False), labels


def _source(frame: pd.DataFrame, name: Any) -> tuple[pd.Index, str]:
    if name is None or (
        isinstance(name, str) and name == frame.index.name and name not in frame.columns
    ):
        return frame.index.to_flat_index(), "the table's index"
    key = find_column(frame, name, "area=")
    column = as_written(hashable(frame[key]))
    return pd.Index(column, dtype=column.dtype, copy=False, tupleize_cols=False), f"column {key!r}"


def _not_labels(source: str) -> InputError:
    return InputError(f"Area labels must be text or numbers, but {source} holds collections.")


def _trimmed(labels: pd.Index, source: str) -> tuple[pd.Index, bool]:
    """A copy without surrounding spaces, and whether two labels may have become one."""
    if has_codes(labels):
        return pd.Index(np.asarray(labels), dtype=object, name="area"), False
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels), tupleize_cols=False)
    if labels.dtype.kind not in "OU":
        return labels.copy(name="area", deep=not isinstance(labels, pd.RangeIndex)), False
    if _is_text(labels):
        text = as_text(labels)
        if trim(text).equals(text):
            return labels.copy(name="area", deep=True), False
        return labels.str.strip(SPACES).rename("area"), True
    if not all(isinstance(label, Hashable) for label in labels):
        raise _not_labels(source)
    # In a mixed column 7 and "7" are one area, which keeps the form it first had.
    first: dict[str, Any] = {}
    tidy = [label.strip(SPACES) if isinstance(label, str) else label for label in labels]
    tidy = [label if pd.isna(label) else first.setdefault(str(label), label) for label in tidy]
    return pd.Index(tidy, dtype=object, name="area", tupleize_cols=False), True


def _is_text(labels: pd.Index) -> bool:
    return labels.inferred_type == "string"


def _missing(labels: pd.Index) -> Any:
    if labels.dtype.kind in "OU":
        return np.asarray(pc.equal(as_text(labels), "").fill_null(True))
    return labels.isna()


def _refuse_missing(missing: Any, source: str, frame: pd.DataFrame) -> None:
    if not missing.any():
        return
    cure = "Give every row a label, or remove the rows that are not data."
    if (totals := missing & sums_of_rows(frame, None)).any():
        cure = f"The counts in {name_rows(totals)} are sums of other rows: remove any total."
    elif missing.sum() == 1 and (missing[0] or missing[-1]):
        cure = f"At the table's edge it may be a total or a row of units. {cure}"
    raise InputError(f"The area label is missing from {source} in {name_rows(missing)}. {cure}")


def _how_to_pick(frame: pd.DataFrame, labels: pd.Index) -> str:
    """Point to the columns, such as a year, that tell an area's rows apart."""
    groups = labels.factorize()[0]
    count, found = groups.max() + 1, []
    options = [
        (len(distinct), codes, key, distinct[-1])
        for key in frame.columns[:200]
        for codes, distinct in [frame[key].astype(str).factorize()]
        if 1 < len(distinct) <= np.bincount(groups).max()
    ]
    for size, codes, key, last in sorted(options, key=lambda option: option[0]):
        finer = pd.factorize(groups * (size + 1) + codes)[0]
        if finer.max() + 1 > count:
            groups, count = finer, finer.max() + 1
            found.append((key, last if frame[key].dtype.kind in "iuf" else repr(last)))
    if count < len(frame):
        return "Merge or relabel them."
    condition = " and ".join(
        f"{key if str(key).isidentifier() else f'`{key}`'} == {value}" for key, value in found
    )
    return (
        f"Those rows differ in {listing(key for key, _ in found)}. Pick one for each area when "
        f'reading the file, as in where="{condition}" (--where).'
    )


def _warn_of_subtotals(frame: pd.DataFrame, labels: pd.Index, name: Any, source: str) -> None:
    rows, sign = sums_of_rows(frame, name), "are the sums of other rows' counts, or more"
    if not rows.any() and not isinstance(labels, pd.RangeIndex):
        rows, sign = parent_codes(labels), "have the code of a level above other rows"
    if rows.any():
        warn(
            f"In {source}, these rows {sign}, yet are treated as areas: "
            f"{name_rows(rows, labels, most=12)}. "
            "If they are totals they are counted twice: remove them, or leave them out with "
            "where= (--where).",
            DataWarning,
        )


def _warn_of_totals(labels: pd.Index, source: str) -> None:
    if labels.dtype.kind in "OU":
        if len(labels) > 500:
            totals = matches(as_text(labels), _TOTAL)
        else:  # Arrow compiles the pattern anew at each call.
            totals = np.array([bool(re.match(_TOTAL, str(label))) for label in labels.tolist()])
        if totals.any():
            warn(
                f"In {source}, {listing(labels[totals])} looks like a total, but is treated as "
                "an area. If it sums up other rows, remove it: it would be counted twice.",
                DataWarning,
            )


def _warn_of_near_twins(labels: pd.Index, source: str) -> None:
    """Among units a slip in one label makes a new area, and no duplicate gives it away."""
    if labels.dtype.kind == "f" and np.modf(labels.to_numpy(dtype=float))[0].any():
        warn(
            f"The area labels in {source} are decimal numbers, so 1.1 and 1.10 are one area. "
            "If they are codes, keep them as text: read_table(..., text=[name]).",
            DataWarning,
        )
    elif labels.dtype.kind in "OU":
        folded = pc.utf8_ltrim(pc.utf8_lower(pc.utf8_normalize(as_text(labels), "NFKD")), "0")
        folded = pc.utf8_rtrim(folded, ".,;:*")
        if len(pc.unique(folded)) < len(labels):
            twins = labels[folded.to_pandas().duplicated(keep=False).to_numpy()]
            warn(
                f"In {source}, {listing(twins)} differ only in letter case, leading zeros, a "
                "closing stop or Unicode form, and are treated as separate areas. If they are "
                "the same, spell them alike.",
                DataWarning,
            )


def loose_label(label: object) -> str:
    """What is left of a label without its type, spacing, letter case and leading zeros."""
    text = fold(label)
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def match_labels(
    sample: pd.Index, population: pd.Index, what: str = "population"
) -> tuple[IntArray, list[str]]:
    """The position of each sample label among the population's, and notes on loose matches.

    Both sets of labels must be unique. A label with no exact match may differ from its
    partner in type, spacing, case or leading zeros, if no other label on either side does so.
    """
    positions, notes = pair_labels(sample, population, what)
    if positions.min(initial=0) < 0:
        raise _unmatched(sample, population, positions, what)
    return positions, notes


def pair_labels(sample: pd.Index, population: pd.Index, what: str) -> tuple[IntArray, list[str]]:
    """As `match_labels`, with -1 for a label that has no partner.

    Value labels are matched by their text, or by their codes if that finds more partners.
    """
    positions = population.get_indexer(sample).astype(np.intp)
    if positions.min(initial=0) >= 0:
        return positions, []
    if has_codes(sample) or has_codes(population):
        codes = [pd.Index([loose_label(code_of(x)) for x in side]) for side in (sample, population)]
        texts = [pd.Index([loose_label(x) for x in side]) for side in (sample, population)]
        if codes[1].is_unique and codes[0].isin(codes[1]).sum() > texts[0].isin(texts[1]).sum():
            note = f"Areas were matched to the {what} table's by the codes of their value labels."
            if has_codes(sample) and has_codes(
                population
            ):  # Two files may number them differently.
                warn(f"{note} The labels themselves differ.", DataWarning)
            return codes[1].get_indexer(codes[0]).astype(np.intp), [note]

    candidates, rivals = defaultdict(list), defaultdict(list)
    for place, label in enumerate(population):
        candidates[loose_label(label)].append(place)
    for label in sample:
        rivals[loose_label(label)].append(label)
    loose = np.flatnonzero(positions < 0)
    for row, label in zip(loose, sample[loose], strict=True):
        key = loose_label(label)
        if len(candidates[key]) == len(rivals[key]) == 1:
            positions[row] = candidates[key][0]
    loose = loose[positions[loose] >= 0]
    if not len(loose) or positions.min() < 0:
        return positions, []

    pairs = [f"{_shown(sample[row])} to {_shown(population[positions[row]])}" for row in loose[:5]]
    more = f" and {len(loose) - 5:,} more" if len(loose) > 5 else ""
    note = (
        f"Sample labels were matched to the {what} table's by ignoring type, spaces, letter case "
        f"and leading zeros: {', '.join(pairs)}{more}."
    )
    warn(note, DataWarning)
    return positions, [note]


def _shown(label: object) -> str:
    return repr(str(label)) if isinstance(label, str) else str(label)


def _unmatched(
    sample: pd.Index, population: pd.Index, positions: IntArray, what: str
) -> InputError:
    unclear = {*map(loose_label, sample[positions < 0])} & {*map(loose_label, population)}
    unused = population.delete(positions[positions >= 0])
    other_side = (
        f"In the {what} table but not in the sample: {listing(unused)}."
        if len(unused)
        else f"Every area of the {what} table is matched already."
    )
    doubt = " Ignoring spaces, case and leading zeros gives more than one match." if unclear else ""
    return InputError(
        f"The area labels do not match. In the sample but not in the {what} table: "
        f"{listing(sample[positions < 0])}. {other_side}{doubt} "
        f"Every sampled area needs a row in the {what} table, under the same label."
    )
