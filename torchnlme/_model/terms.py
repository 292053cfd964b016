"""Covariate terms, such as `log(wt/70)`. They are parsed and walked, never run as code."""

import ast
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._data import Records
from .._data.cells import Column
from .._data.records import endpoint_name
from .._errors import DataError, DataWarning, ModelError, listed, warn

MAX_LENGTH, MAX_DEPTH = 500, 30

_FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "sqrt", "abs")}
_FUNCTIONS |= {"min": np.minimum, "max": np.maximum}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_NAME = r"`[^`]+`|[^\W\d]\w*"
_TOKENS = re.compile(rf"""'[^'\\]*'|"[^"\\]*"|[\d.]+(?:[eE][-+]?\d+)?|(?P<name>{_NAME})(?!\w|\s*\()|\w+|\^""")
_CATEGORY = re.compile(rf"(?:(?P<name>{_NAME})|factor\((?P<factor>{_NAME})\))\s*(?:=(?!=)\s*(?P<level>.+))?")


class Term:
    """A column, an expression of columns, `factor(column)`, or one level as `column=level`."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise ModelError(
                f"A covariate term must be text of at most {MAX_LENGTH} characters. Compute it as a column."
            )
        self.text = text
        self._names: list[str] = []
        self._category = _CATEGORY.fullmatch(text.strip())
        if self._category:
            return
        try:
            with warnings.catch_warnings(action="ignore"):
                self._tree = ast.parse(_TOKENS.sub(self._python, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._unreadable() from None
        self._check(self._tree, 0)

    def _python(self, token: re.Match[str]) -> str:
        if token["name"] is None:
            return "**" if token[0] == "^" else token[0]
        self._names.append(token["name"].strip("`"))
        return f" _{len(self._names) - 1} "

    def _unreadable(self) -> ModelError:
        return ModelError(
            f"The covariate term {self.text!r} cannot be read. Use columns, numbers, + - * / ^, comparisons and "
            f"{listed(_FUNCTIONS)}; put a name such as `ph.ecog` in backticks."
        )

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise ModelError(f"The covariate term {self.text!r} nests deeper than {MAX_DEPTH}. Compute it as a column.")
        match node:
            case ast.Name(name) if name in (f"_{position}" for position in range(len(self._names))):
                parts = []
            case ast.Constant(int() | float() as value) if abs(value) < 1e300:
                parts = []
            case ast.Compare(ast.Name() as column, [ast.Eq() | ast.NotEq()], [ast.Constant(str())]):
                parts = [column]
            case _:
                parts = self._application(node)[1]
        for part in parts:
            self._check(part, depth + 1)

    def _application(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        match node:
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [operand]
            case ast.Call(ast.Name(name), args, []) if name in _FUNCTIONS and len(args) == _FUNCTIONS[name].nin:
                return _FUNCTIONS[name], args
        raise self._unreadable()

    def _column(self, name: str, records: Records) -> Column:
        column = records.column(name.strip("`"))
        records.refuse(np.isnan(column.values), f"{column.name} is missing, and {self.text!r} needs it. Fill it in.")
        return column

    def _evaluate(self, node: ast.expr, records: Records) -> Any:
        match node:
            case ast.Name(name):
                return records.numbers(self._column(self._names[int(name[1:])], records))
            case ast.Constant(int() | float() as value):
                return np.float64(value)
            case ast.Compare(ast.Name(name), [op], [ast.Constant(str(level))]):
                column = self._column(self._names[int(name[1:])], records)
                return 1.0 * _OPERATORS[type(op)](column.values, level_code(column, level, records))
        function, parts = self._application(node)
        return 1.0 * function(*(self._evaluate(part, records) for part in parts))

    def expand(self, records: Records, known: dict[str, list[str]]) -> dict[str, np.ndarray]:
        """The term's value on each row, under its name; a category gives one for each level but the first.

        `known` holds the levels of the categories that the model was fitted on, and gains those that it lacks.
        """
        category = self._category
        if not category:
            with np.errstate(all="ignore"):
                values = np.broadcast_to(self._evaluate(self._tree, records), len(records))
            records.refuse(~np.isfinite(values), f"the term {self.text!r} is not finite. Correct the data or the term.")
            return {self.text: values}
        name = category["name"] or category["factor"]
        column = self._column(name, records)
        if not (category["level"] or category["factor"]) and (column.levels is None or column.stray is not None):
            return {self.text: records.numbers(column)}
        present = {str(endpoint_name(column, value)): column.values == value for value in np.unique(column.values)}
        levels = known.setdefault(name, list(present))
        for level in present.keys() - levels:
            records.refuse(present[level], f"{column.name} is {level!r}, but the model knows only {listed(levels)}.")
        if category["level"] and category["level"] not in levels:
            raise DataError(
                f"{records.source}: {column.name} is never {category['level']!r}. Use one of {listed(levels)}."
            )
        if not category["level"] and len(levels) == 1:
            raise DataError(
                f"{records.source}: {column.name} is always {levels[0]!r}, so it has no effect to estimate. "
                f"Remove the term, or name the level that the coefficient belongs to, as in '{name}={levels[0]}'."
            )
        chosen = [category["level"]] if category["level"] else levels[1:]
        return {f"{name}={level}": 1.0 * present.get(level, np.zeros(len(records))) for level in chosen}


def level_code(column: Column, level: str, records: Records) -> float:
    """The number that stands for a text value. One that never occurs matches no row, unless it looks like a slip."""
    if column.levels is None:
        raise DataError(f"{records.source}: {column.name} holds numbers. Compare it with a number, not with {level!r}.")
    if level in column.levels:
        return column.levels.index(level)
    if len(column.levels) > 1 or level.lower() == column.levels[0].lower():
        warn(
            f"{records.source}: {column.name} is never {level!r}; its values are {listed(column.levels)}.", DataWarning
        )
    return -1.0
