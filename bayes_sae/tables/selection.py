"""Rows picked by a condition such as ``year == 2020``. It is parsed, and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Hashable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray
from bayes_sae.core.errors import DataWarning, InputError, listing, warn
from bayes_sae.tables.cells import Cells, as_text, as_written
from bayes_sae.tables.frames import find_column, fold, name_rows, unchecked_numbers
from bayes_sae.tables.value_labels import code_of, has_codes

_ROLE = "in where= (--where)"
_LONGEST = 20_000
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_TOKENS = re.compile(
    r"""(?P<text>'[^']*'|"[^"]*")|`(?P<name>[^`]+)`|(?<![\w.])0+(?=\d)"""
    r"|(?P<word>&&?|\|\|?|(?<![=!<>])=(?!=)|\b(?:AND|OR|NOT|IN)\b)"
)
_SPELLINGS = {"&": " and ", "|": " or ", "=": "=="}


class Condition:
    """Comparisons of columns with numbers, quoted text or each other, joined by and, or and not.

    A comparison with a missing value is neither true nor false, as in SQL.

    Attributes:
        names: The columns that it uses, as they were written.
    """

    def __init__(self, text: Any) -> None:
        self.text, self._quoted = text, dict[str, str]()
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise self._malformed()
        try:
            self._tree = ast.parse(_TOKENS.sub(self._respell, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._malformed() from None
        nodes = list(ast.walk(self._tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        names = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
        self.names = [self._quoted.get(node.id, node.id) for node in names]

    def _respell(self, token: re.Match[str]) -> str:
        if token["name"]:
            alias = f"_column_{len(self._quoted)}_"
            self._quoted[alias] = token["name"]
            return alias
        if token["word"]:
            return _SPELLINGS.get(token["word"][0], token["word"].lower())
        return repr(token["text"][1:-1]) if token["text"] else ""

    def _malformed(self) -> InputError:
        return InputError(
            f"where= (--where) cannot read {str(self.text)[:200]!r}. Write comparisons such as "
            "year == 2020, sex != 'Total', state in (1, 2) or missing(x), joined by and, or and "
            "not. Put text in quotation marks, and a name with spaces in backticks."
        )

    def applies_to(self, frame: pd.DataFrame) -> bool:
        """Whether the table has every column that is used."""
        return set(map(fold, self.names)) <= set(map(fold, frame.columns))

    def select(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows for which the condition is true, numbered afresh."""
        return frame[self.holds(frame)].reset_index(drop=True)

    def holds(self, frame: pd.DataFrame) -> BoolArray:
        """Whether it is true of each row. It must be true of some."""
        try:
            truth = self._truth(self._tree, frame)
        except RecursionError:
            raise self._malformed() from None
        kept = truth.fillna(False).to_numpy(dtype=bool)
        if not kept.any():
            key = find_column(frame, self.names[0], _ROLE)
            raise InputError(
                f"No row satisfies where= (--where) {self.text!r}. Column {key!r} has "
                f"{listing(frame[key].dropna().unique())}."
            )
        if (unknown := truth.isna()).any():
            warn(
                f"where= (--where) {self.text!r} meets a missing value in {name_rows(unknown)}, "
                "left out for that reason. To keep such rows, add: or missing(COLUMN).",
                DataWarning,
            )
        return kept

    def _truth(self, node: ast.expr, frame: pd.DataFrame) -> Any:
        match node:
            case ast.BoolOp(joint, parts):
                combine = operator.and_ if isinstance(joint, ast.And) else operator.or_
                return reduce(combine, (self._truth(part, frame) for part in parts))
            case ast.UnaryOp(ast.Not(), part):
                return ~self._truth(part, frame)
            case ast.Call(ast.Name("missing"), [ast.Name() as name], []):
                return pd.array(Cells(as_text(frame[self._key(name, frame)])).missing, "boolean")
            case ast.Compare(left, signs, rights):
                pairs = zip([left, *rights], signs, rights, strict=False)
                return reduce(operator.and_, (self._compare(*pair, frame) for pair in pairs))
        raise self._malformed()

    def _compare(self, left: ast.expr, sign: ast.cmpop, right: ast.expr, frame: Any) -> Any:
        if isinstance(sign, ast.In | ast.NotIn):
            items = right.elts if isinstance(right, ast.Tuple | ast.List | ast.Set) else [right]
            if not items:
                raise self._malformed()
            found = reduce(operator.or_, (self._compare(left, ast.Eq(), i, frame) for i in items))
            return found if isinstance(sign, ast.In) else ~found
        sides = [self._side(node, frame) for node in (left, right)]
        columns = [side for side in sides if isinstance(side, pd.Series)]
        if type(sign) not in _COMPARISONS or not columns:
            raise self._malformed()
        numeric = [_is_numeric(side) for side in sides]
        if len(columns) == 2 or isinstance(sign, ast.Eq | ast.NotEq):
            # Text equals a number that it spells, and differs from any other.
            values = [_loose_numbers(side) if any(numeric) else _text(side) for side in sides]
        else:
            values = [_numbers(side) if any(numeric) else _text(side) for side in sides]
        result = pd.array(np.asarray(_COMPARISONS[type(sign)](*values), dtype=bool), "boolean")
        for column in columns:
            blank = False if column.dtype.kind != "O" else _text(column) == ""
            result[column.isna().to_numpy() | blank] = pd.NA
        if any(numeric) and not isinstance(sign, ast.Eq | ast.NotEq):
            result[np.isnan(values[0] + values[1])] = pd.NA
        return result

    def _key(self, node: ast.Name, frame: pd.DataFrame) -> Hashable:
        try:
            return find_column(frame, self._quoted.get(node.id, node.id), _ROLE)
        except InputError as error:
            raise InputError(f"{error} If it is text, put it in quotation marks.") from None

    def _side(self, node: ast.expr, frame: pd.DataFrame) -> Any:
        match node:
            case ast.Name():
                return as_written(frame[self._key(node, frame)])
            case ast.Constant(str() | int() | float() as value):
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
                return -value
        raise self._malformed()


def _is_numeric(side: Any) -> bool:
    return side.dtype.kind in "iufb" if isinstance(side, pd.Series) else not isinstance(side, str)


def _text(side: Any) -> Any:
    if not isinstance(side, pd.Series):
        return str(side).strip()
    if side.dtype.kind == "M":
        side = side.astype(str).str.removesuffix(" 00:00:00")
    return np.asarray(Cells(as_text(side)).text)


def _numbers(side: Any) -> Any:
    if isinstance(side, pd.Series) and not has_codes(side):
        return unchecked_numbers(side, f"Column {side.name!r} ({_ROLE})")
    return _loose_numbers(side)


def _loose_numbers(side: Any) -> Any:
    if not isinstance(side, pd.Series):
        return Cells(as_text([side])).read(".")[0] if isinstance(side, str) else side
    if side.dtype.kind in "iufb":
        return side.to_numpy(dtype=float, na_value=np.nan)
    return Cells(as_text(side.astype(object).map(code_of) if has_codes(side) else side)).read(".")
