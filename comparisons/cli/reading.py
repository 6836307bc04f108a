"""The flags that say how to read the user's files."""

import re
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from bayes_sae.core.errors import InputError, listing
from comparisons.cli.flags import Text, Texts, Whole, panel

_file = panel("Reading the file")
_NOT_TEXT = re.compile(
    r"(?i)\.(xls[xm]?|parquet|feather|arrows?|dta|sav|sas7bdat|xpt|rds|rda|rdata)$"
)


@dataclass(frozen=True)
class FileFlags:
    """The keywords of ``read_table``."""

    sheet: Annotated[Text, _file("A workbook's sheet, by name or number.")] = None
    population_sheet: Annotated[Text, _file("The same, for --population or --census.")] = None
    encoding: Annotated[Text, _file("Such as cp1250.")] = None
    delimiter: Annotated[Text, _file("A character, tab or space.")] = None
    decimal: Annotated[Text, _file("The decimal mark: . or ,")] = None
    thousands: Annotated[Text, _file("The thousands separator.")] = None
    header_row: Annotated[Whole, _file("The row of column names, from 1.")] = None
    missing: Annotated[
        Texts, _file("A code for a missing value, or COLUMN=CODE. Repeatable.", metavar="VALUE")
    ] = None
    zero: Annotated[Texts, _file("The same for 0, such as a dash.", metavar="VALUE")] = None
    where: Annotated[Text, _file("Picks rows, such as 'year == 2020'.", metavar="CONDITION")] = None
    population_where: Annotated[
        Text, _file("The same, for --population or --census.", metavar="CONDITION")
    ] = None
    join: Annotated[
        Texts, _file("A table of more columns, matched on --area. Repeatable.", metavar="FILE")
    ] = None


def _by_column(typed: list[str] | None) -> dict[str | None, list[str]]:
    """Codes by their column, with None for every column. ``<=5`` is a code, and names none."""
    found: dict[str | None, list[str]] = {}
    for item in typed or ():
        named = re.fullmatch(r"([^=]*[^=<>!\s])\s*=(.+)", item)
        found.setdefault(named[1] if named else None, []).append(named[2] if named else item)
    return found


@dataclass(frozen=True)
class Reader:
    """Reads any of a command's ``paths``, keeping the column ``area`` as text."""

    flags: FileFlags
    paths: list[str]
    area: str | None
    #: Columns, or patterns, that a code declared for all columns leaves alone.
    spared: tuple[str, ...] = ()
    #: Further columns to keep as text.
    labels: tuple[str, ...] = ()
    #: The folded column names of each file that was read.
    seen: dict[str, set[str]] = field(default_factory=dict)

    def read(self, path: str, *, main: bool = False, whole: bool = False) -> Any:
        """Conventions of text and numbers apply to every file; the layout only to the main one.

        With ``whole``, the main file keeps the rows that --where leaves out.
        """
        flags = self.flags
        if not main:
            return self._read(path, sheet=flags.population_sheet, where=flags.population_where)
        layout = {"sheet": flags.sheet, "header_row": flags.header_row}
        if flags.join:
            return self._join(self._read(path, **layout), flags.join, whole)
        return self._read(path, where=None if whole else flags.where, **layout)

    def _read(self, path: str, **options: Any) -> Any:
        from bayes_sae.tables.conversion import Conventions
        from bayes_sae.tables.declared import Declared
        from bayes_sae.tables.frames import fold
        from bayes_sae.tables.reading import read_with

        flags = self.flags
        paths = [*self.paths, *(flags.join or ())]
        text_files = [name for name in paths if not _NOT_TEXT.search(name)]
        if path in text_files or not text_files:
            options["encoding"] = flags.encoding
            typed = [name for name in text_files if name.lower().endswith((".dbf", ".json"))]
            if path not in typed or typed == text_files:
                options["delimiter"] = flags.delimiter
        missing, zero = _by_column(flags.missing), _by_column(flags.zero)
        declared = replace(
            Declared.given(missing, zero), spared=self.spared, partial=len(paths) > 1
        )
        labels = [self.area, *self.labels]
        conventions = Conventions.given(flags.decimal, flags.thousands, labels, declared)
        table = read_with(path, conventions, **options)
        self.seen[path] = set(map(fold, table.columns))
        known = set[str]().union(*self.seen.values())
        absent = [name for name in missing | zero if name is not None and fold(name) not in known]
        if absent and self.seen.keys() >= set(paths):
            raise InputError(f"--missing or --zero names {listing(absent)}, a column of no file.")
        return table

    def _join(self, table: Any, paths: list[str], whole: bool) -> Any:
        """--where applies to each table that has its columns, or else to the joined one."""
        from bayes_sae.tables.frames import find_column
        from bayes_sae.tables.joining import join_tables
        from bayes_sae.tables.selection import Condition

        if self.area is None:
            raise InputError(
                "--join matches rows by their area labels. Name the column with --area."
            )
        tables = [table, *map(self._read, paths)]
        condition = None if self.flags.where is None else Condition(self.flags.where)
        early = [condition is not None and condition.applies_to(part) for part in tables]
        for place, (part, applies) in enumerate(zip(tables, early, strict=True)):
            # Where the main table lacks the columns, its rows are picked after the join.
            repeats = place > 0 and part[find_column(part, self.area, "area=")].duplicated().any()
            if condition is not None and applies and (repeats if whole else early[0] or repeats):
                part = condition.select(part)
            table = join_tables(table, part, area=self.area) if place else part
        return table if condition is None or early[0] or whole else condition.select(table)
