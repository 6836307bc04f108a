"""The values of a formula's factors in one table: numbers, or the codes of a category."""

import ast
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray, IntArray
from bayes_sae.core.errors import DataWarning, InputError, listing, warn
from bayes_sae.formulas.cautions import about_levels, about_no_answers
from bayes_sae.formulas.syntax import MAX_WIDTH, Factor, function_name
from bayes_sae.formulas.transforms import (
    CATEGORICAL,
    COMPARISONS,
    FUNCTIONS,
    OPERATORS,
    STATEFUL,
    Category,
    Columns,
    State,
)
from bayes_sae.tables.cells import SPACES, Cells, as_text, as_written, matches
from bayes_sae.tables.frames import (
    column_numbers,
    find_column,
    hashable,
    name_rows,
    unchecked_numbers,
)
from bayes_sae.tables.labels import loose_label
from bayes_sae.tables.symbols import Published, is_no_answer
from bayes_sae.tables.value_labels import Labelled, code_of


class Evaluator:
    """Walks factors' syntax trees over one table.

    ``memory`` holds what was learnt from the first table: which bare columns are categories,
    their levels, and each transform's state. With ``complete``, a missing value is an error.
    """

    def __init__(
        self, frame: pd.DataFrame, labels: Any, memory: dict[Any, Any], complete: bool = True
    ) -> None:
        self._frame, self._labels, self._memory, self._complete = frame, labels, memory, complete
        self._role = "in the formula" if complete else "the response"
        self._numbers: dict[Hashable, FloatArray] = {}

    def response(self, factor: Factor) -> FloatArray:
        """The left side, NaN where one of its columns is missing."""
        values = self._evaluate(factor)
        if not isinstance(values, np.ndarray):
            raise InputError(f"The response {factor.name!r} must be one column of numbers.")
        if not factor.bare:
            missing = np.any([np.isnan(column) for column in self._numbers.values()], axis=0)
            self._require_finite(factor.name, np.isfinite(values) | missing)
        return values

    def covariate(self, factor: Factor) -> FloatArray | Columns | Category:
        """A factor of the right side."""
        if factor.bare:
            (key,) = factor.columns.values()
            column = self._column(key)
            if (factor, "kind") not in self._memory:
                self._memory[factor, "kind"] = _is_category(column, self._labels)
            return Category(column) if self._memory[factor, "kind"] else self._read(key, column)
        values = self._evaluate(factor)
        if not isinstance(values, np.ndarray | dict | Category):
            raise InputError(f"The term {factor.name!r} does not give a value for each row.")
        if not isinstance(values, Category):
            for part in values.values() if isinstance(values, dict) else [values]:
                self._require_finite(factor.name, np.isfinite(part))
        return values

    def codes(self, factor: Factor, category: Category) -> tuple[IntArray, list[Any], int]:
        """Each row's position among the levels, the levels, and the reference's position."""
        try:
            codes, distinct = as_written(category.values).factorize()
        except (TypeError, NotImplementedError) as error:
            raise InputError(f"The category {factor.name!r} must hold text or numbers.") from error
        if len(distinct) > 4 * MAX_WIDTH:
            raise too_wide(f"{factor.name!r} has {len(distinct):,} levels")
        if distinct.dtype.kind == "O":
            as_text(distinct.rename(factor.name))  # refuses text that could not be written out
        found = [_tidy_level(level) for level in distinct]
        missing = np.array([level == "" for level in found] + [True])[codes]
        self._refuse_missing(f"The category {factor.name!r}", missing)
        if first := (factor, "levels") not in self._memory:
            self._memory[factor, "levels"] = _levels(factor.name, category, found)
        levels, reference = self._memory[factor, "levels"]
        places = np.array([_place(level, levels) for level in found], dtype=np.intp)
        if places.min() < 0:
            unseen = [level for level, place in zip(found, places, strict=True) if place < 0]
            raise InputError(
                f"The category {factor.name!r} has the level {listing(unseen)} in "
                f"{name_rows(places[codes] < 0, self._labels)}, but the sample's levels are "
                f"{listing(levels)}. Merge it with one of those."
            )
        if first:
            about_levels(factor.name, levels, places[codes], self._labels)
        return places[codes], levels, reference

    def _column(self, key: Hashable) -> pd.Series:
        if key not in self._frame.columns:
            key = find_column(self._frame, str(key), self._role)
        return hashable(self._frame[key])

    def _read(
        self, key: Hashable, column: pd.Series | None = None, *, as_is: bool = False
    ) -> FloatArray:
        if key not in self._numbers:
            subject = f"Column {key!r} ({self._role})"
            column = self._column(key) if column is None else column
            if as_is:
                self._numbers[key] = unchecked_numbers(column, subject, self._labels)
            else:
                cure = f"write I({key if str(key).isidentifier() else f'`{key}`'}) in the formula"
                self._numbers[key] = column_numbers(
                    column, subject, self._labels, if_real=cure, answers=True
                )
            if self._complete:
                self._refuse_missing(f"The covariate {key!r}", np.isnan(self._numbers[key]))
        return self._numbers[key]

    def _refuse_missing(self, subject: str, missing: BoolArray) -> None:
        if missing.any():
            raise InputError(
                f"{subject} is missing in {name_rows(missing, self._labels)}. Every row needs "
                "its covariates: fill in the value, or remove the row or the term."
            )

    def _require_finite(self, name: str, finite: BoolArray) -> None:
        if not finite.all():
            raise InputError(
                f"{name!r} is infinite or undefined in {name_rows(~finite, self._labels)}. "
                "Correct the values, or use a transform that is defined for all of them."
            )

    def _evaluate(self, factor: Factor) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._value(factor.tree, factor)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError, IndexError) as error:
            reason = str(error).split("() ")[-1].rstrip(".")
            raise InputError(f"The term {factor.name!r} cannot be computed: {reason}.") from error

    def _value(self, node: ast.expr, factor: Factor) -> Any:
        match node:
            case ast.Name(name):
                return self._read(factor.columns[name])
            case ast.Call(ast.Name("I"), [ast.Name(name)], []):
                return self._read(factor.columns[name], as_is=True)
            case ast.Constant(value):
                return value
            case ast.List(items) | ast.Tuple(items):
                values = [self._value(item, factor) for item in items]
                if not all(map(np.isscalar, values)):
                    raise ValueError("a list may hold only constants")
                return values
            case ast.UnaryOp(op, operand):
                return (-1 if isinstance(op, ast.USub) else 1) * self._number(operand, factor)
            case ast.Compare(
                ast.Name(name), [ast.Eq() | ast.NotEq() as op], [ast.Constant(str(level))]
            ):
                return self._indicator(factor.columns[name], level, COMPARISONS[type(op)])
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                first, second = self._number(left, factor), self._number(right, factor)
                result = OPERATORS[type(op)](first, second)
                undefined = np.isnan(first) | np.isnan(second)  # NaN > 0 and NaN**0 hide it.
                return np.where(undefined, np.nan, result)[()]
        assert isinstance(node, ast.Call)
        return self._call(node, factor)

    def _number(self, node: ast.expr, factor: Factor) -> Any:
        value = self._value(node, factor)
        if not isinstance(value, np.ndarray | int | float):
            raise ValueError("it needs a number or one column of numbers")
        return value if isinstance(value, np.ndarray) else np.float64(value)

    def _call(self, node: ast.Call, factor: Factor) -> Any:
        name = function_name(node)
        options = {str(option.arg): self._value(option.value, factor) for option in node.keywords}
        if name in CATEGORICAL:
            arguments = [
                self._column(factor.columns[argument.id])
                if isinstance(argument, ast.Name)
                else self._value(argument, factor)
                for argument in node.args
            ]
        else:
            arguments = [self._number(argument, factor) for argument in node.args]
        if name in STATEFUL:
            if not arguments or np.ndim(arguments[0]) != 1:
                raise ValueError("its first argument must be a column")
            if self._complete:
                self._require_finite(factor.name, np.isfinite(arguments[0]))
            state: State = self._memory.setdefault(node, {})
            return FUNCTIONS[name](state, *arguments, **options)
        return FUNCTIONS[name](*arguments, **options)

    def _indicator(self, key: Hashable, level: str, compare: np.ufunc) -> FloatArray:
        column = self._column(key)
        cells = Cells(as_text(column))
        text = np.asarray(cells.text)
        equal = text == level
        if (key, level) not in self._memory and not equal.any():
            raise ValueError(f"column {key!r} never has the value {level!r}")
        self._memory[key, level] = True
        missing = (text == "") if self._complete else cells.missing & ~equal
        if self._complete:
            self._refuse_missing(f"The covariate {key!r}", missing)
        if not self._complete and not is_no_answer(level):
            missing = missing | about_no_answers(key, cells, missing, self._labels)
        values = np.where(missing, np.nan, compare(equal, True))
        self._numbers[key, level] = values
        return values


def too_wide(cause: str) -> InputError:
    """The error for a design that would pass the limit on its width."""
    return InputError(
        f"The design would have more than the limit of {MAX_WIDTH} columns: {cause}. "
        "An identifier cannot be a covariate; merge a category's levels, or use fewer terms."
    )


def _is_category(column: pd.Series, labels: Any) -> bool:
    """Whether a bare column is a category. Numbers with a stray word among them are not."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind in "fiubmMc":
        return False
    if column.dtype == object and pd.api.types.infer_dtype(column) == "boolean":
        return False
    cells, name = Cells(as_text(column)), column.name
    if not cells.all_numbers:
        distinct = Published.of(Cells(cells.text.unique()))
        if distinct.is_numeric:
            return False
        if distinct.numbers.all_numbers and not cells.mostly_numbers():
            return True  # Letters such as N and S, or codes such as 12 b.
        if not (cells.mostly_numbers() or _few_words(distinct.numbers)):
            return True
        try:
            column_numbers(column, f"Column {name!r} (in the formula)", labels)
        except InputError as error:
            raise InputError(f"{error} If it is a category, write C({name}).") from None
        return False
    digits = matches(cells.text, r"^\d+$")
    if cells.missing.any() or not digits.all() or pd.api.types.infer_dtype(column) != "string":
        return False
    warn(
        f"Column {name!r} holds digits as text, and is used as "
        f"{'a category' if cells.padded else 'a number'}. "
        f"Write C({name}) for a category, or I({name}) for a number.",
        DataWarning,
    )
    return cells.padded


def _few_words(distinct: Cells) -> bool:
    """Whether the distinct values are measurements and a symbol or two, however often it occurs."""
    numbers = distinct.valid["."] | distinct.valid[","]
    decimals = (numbers & matches(distinct.text, r"[.,]")).any()
    return distinct.words.sum() <= 2 and bool(decimals or numbers.sum() > 3)


def _tidy_level(level: Any) -> Any:
    if isinstance(level, Labelled):
        return level
    if isinstance(level, str):
        return str(level).strip(SPACES)
    return int(level) if isinstance(level, float | np.floating) and level.is_integer() else level


def _place(level: Any, levels: list[Any]) -> int:
    """A level's position, allowing 2 for "02" where only one level fits; -1 if none does."""
    for form in (str, loose_label, lambda known: loose_label(code_of(known))):
        wanted = form(level)
        places = [place for place, known in enumerate(levels) if form(known) == wanted]
        if len(places) == 1:
            return places[0]
    return -1


def _levels(name: str, category: Category, found: list[Any]) -> tuple[list[Any], int]:
    """The levels that occur, in order, and the position of the reference among them."""
    levels = list({str(level): level for level in found}.values())
    if len(levels) > MAX_WIDTH:
        raise too_wide(f"{name!r} has {len(levels):,} levels")
    order = category.levels
    if order is None and isinstance(category.values.dtype, pd.CategoricalDtype):
        order = category.values.cat.categories
    if order is not None:
        places = dict.fromkeys(_place(_tidy_level(level), levels) for level in order)
        levels = [levels[place] for place in places if place >= 0]
    else:
        try:
            levels.sort()
        except TypeError:
            levels.sort(key=str)
    if category.levels is not None and len(levels) < len(set(map(str, found))):
        raise InputError(f"levels= in {name!r} must list every level: {listing(found)}.")

    reference = 0 if category.reference is None else _place(category.reference, levels)
    if reference < 0:
        raise InputError(
            f"The reference level {category.reference!r} does not occur in {name!r}. "
            f"The levels are {listing(levels)}."
        )
    return levels, reference
