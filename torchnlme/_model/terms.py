"""Covariate terms, such as `log(wt/70)`. They are parsed and walked, never run as code."""

import ast
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._data import Records
from .._data.cells import Column, parse_number
from .._data.records import endpoint_name
from .._data.sheet import key, tidy
from .._errors import DataError, DataWarning, ModelError, listed, warn

MAX_LENGTH, MAX_DEPTH, MAX_LEVELS = 1000, 50, 200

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
_TOKENS = re.compile(rf"""'[^'\\]*'|"[^"\\]*"|[\d.]+(?:[eE][-+]?\d+)?|(?P<name>{_NAME})(?!\w|\s*\()|\w+|[\^#\\]""")
_CATEGORY = re.compile(
    rf"(?:(?P<name>{_NAME})|factor\(\s*(?P<factor>{_NAME})\s*\))\s*(?:=(?!=)\s*(?P<level>.+))?", re.DOTALL
)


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
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise (self._too_deep() if "too many nested" in str(error) else self._unreadable()) from None
        self._check(self._tree, 0)

    @property
    def columns(self) -> list[str]:
        category = self._category
        return [(category["name"] or category["factor"]).strip("`")] if category else self._names

    def _python(self, token: re.Match[str]) -> str:
        if token[0] in "#\\":  # Python would skip the rest as a comment, or read an escape.
            raise SyntaxError
        if token["name"] is None:
            return "**" if token[0] == "^" else token[0]
        self._names.append(token["name"].strip("`"))
        return f" _{len(self._names) - 1} "

    def _unreadable(self) -> ModelError:
        return ModelError(
            f"The covariate term {self.text!r} cannot be read. Use columns, numbers, + - * / ^, comparisons and "
            f"{listed(_FUNCTIONS)}; put a name such as `ph.ecog` in backticks."
        )

    def _too_deep(self) -> ModelError:
        return ModelError(f"The covariate term {self.text!r} nests deeper than {MAX_DEPTH}. Compute it as a column.")

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        match node:
            case ast.Name(name) if name in (f"_{position}" for position in range(len(self._names))):
                parts: list[ast.expr] = []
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
        if key(column.name) == records.roles.get("y"):
            raise ModelError(f"The covariate term {self.text!r} reads the outcome. Copy that to a new column.")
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
        values = 1.0 * function(*(self._evaluate(part, records) for part in parts))
        self._refuse(np.isnan(values), records)  # Here, since a comparison further out would hide it.
        return values

    def _refuse(self, wrong: np.ndarray, records: Records) -> None:
        problem = f"the term {self.text!r} is not finite. Correct the data or the term."
        records.refuse(np.broadcast_to(wrong, len(records)), problem)

    def expand(self, records: Records, known: dict[str, list[str]]) -> dict[str, np.ndarray]:
        """The term's value on each row, under its name; a category gives one for each level but the first.

        `known` holds the levels of the categories that the model was fitted on, and gains those that it lacks.
        """
        if category := self._category:
            name = category["name"] or category["factor"]
            column = self._column(name, records)
            if category["level"] or category["factor"] or (column.levels is not None and column.stray is None):
                return _indicators(name, column, category["level"], records, known)
            values = records.numbers(column)
        else:
            with np.errstate(all="ignore"):
                values = np.broadcast_to(self._evaluate(self._tree, records), len(records))
        self._refuse(~np.isfinite(values), records)
        return {self.text: values}


def _indicators(
    name: str, column: Column, wanted: str | None, records: Records, known: dict[str, list[str]]
) -> dict[str, np.ndarray]:
    values = np.unique(column.values)
    if len(values) > MAX_LEVELS:
        raise DataError(
            f"{records.source}: {column.name} has {len(values):,} different values, and a category may have at most "
            f"{MAX_LEVELS}. Group them in a new column, or write them as plain numbers."
        )
    codes = {str(endpoint_name(column, value)): value for value in values}
    levels = known.get(name, list(codes))
    for level, code in codes.items():
        if level not in levels:
            problem = f"{column.name} is {level!r}, but the model knows only {listed(levels)}. Use one of those."
            records.refuse(column.values == code, problem)
    if wanted is not None and wanted not in levels:
        wanted = tidy(wanted.strip("'\""))
        if column.levels is None and (number := parse_number(wanted)) is not None:
            wanted = str(endpoint_name(column, number))
        if wanted not in levels:
            # A published model may be run for one patient, who has only one of the levels.
            if name in known or len(levels) > 1 or wanted.lower() == levels[0].lower():
                raise DataError(f"{records.source}: {column.name} is never {wanted!r}. Use one of {listed(levels)}.")
            return {f"{name}={wanted}": np.zeros(len(records))}
    if wanted is None and len(levels) == 1:
        raise DataError(
            f"{records.source}: {column.name} is always {levels[0]!r}, so it has no effect to estimate. "
            f"Remove the term, or name the level that the coefficient belongs to, as in '{name}={levels[0]}'."
        )
    if len(levels) > 1:
        known[name] = levels
    chosen = levels[1:] if wanted is None else [wanted]
    return {f"{name}={level}": 1.0 * (column.values == codes.get(level, np.nan)) for level in chosen}


def level_code(column: Column, level: str, records: Records) -> float:
    """The number that stands for a text value. One that never occurs matches no row, unless it looks like a slip."""
    if column.levels is None:
        raise DataError(f"{records.source}: {column.name} holds numbers. Compare it with a number, not with {level!r}.")
    if tidy(level) in column.levels:
        return column.levels.index(tidy(level))
    if len(column.levels) > 1 or level.lower() == column.levels[0].lower():
        warn(
            f"{records.source}: {column.name} is never {level!r}; its values are {listed(column.levels)}.", DataWarning
        )
    return -1.0
