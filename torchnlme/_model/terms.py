"""Covariate terms, such as `log(wt/70)`. They are parsed and walked, never run as code."""

import ast
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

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
    rf"(?:(?P<name>{_NAME})|factor\(\s*(?P<factor>{_NAME})\s*\))(?:(?:\s*=(?!=)\s*|=)(?P<level>.+))?", re.DOTALL
)
_WITH_REFERENCE = re.compile(rf"factor\(\s*(?P<name>{_NAME})\s*,\s*ref\s*=\s*(?P<level>.*\S)\s*\)", re.DOTALL)


class _Category(NamedTuple):
    name: str
    is_factor: bool
    level: str | None = None  # The only one that has a coefficient,
    reference: str | None = None  # or the only one that has none.


def _as_category(text: str) -> _Category | None:
    if found := _WITH_REFERENCE.fullmatch(text):
        return _Category(found["name"], True, reference=found["level"])
    found = _CATEGORY.fullmatch(text)
    return _Category(found["name"] or found["factor"], bool(found["factor"]), found["level"]) if found else None


class Term:
    """A column, an expression of columns, `factor(column)` with any `ref=level`, or one level as `column=level`."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise ModelError(
                f"A covariate term must be text of at most {MAX_LENGTH} characters. Compute it as a column."
            )
        self.text = text
        self._names: list[str] = []
        self._category = _as_category(text.strip())
        # `group==65` is a comparison, unless the data has the level "=65". So it is parsed when that is known.
        self._tree = None if self._category else self._parsed()

    def _parsed(self) -> ast.expr:
        self._names = []
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(_TOKENS.sub(self._python, self.text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise (self._too_deep() if "too many nested" in str(error) else self._unreadable()) from None
        self._check(tree, 0)
        return tree

    @property
    def columns(self) -> list[str]:
        return [self._category.name.strip("`")] if self._category else self._names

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
        """The term's value on each row, under its name; a category gives one for each level but its reference.

        `known` holds the levels of the categories that the model was fitted on, and gains those that it lacks.
        """
        if category := self._category:
            column, level = self._column(category.name, records), category.level or ""
            is_text = column.levels is not None and column.stray is None
            compares = level.startswith("=") and level not in [*(column.levels or ()), *known.get(category.name, ())]
            if (level or category.is_factor or is_text) and not compares:
                return _indicators(category, column, records, known)
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._evaluate(self._tree or self._parsed(), records), len(records))
        self._refuse(~np.isfinite(values), records)
        return {self.text: values}


def _as_spelt(level: str, column: Column, levels: list[str]) -> str:
    """As in the data, if the user has put it in quotation marks, or written a number in another way."""
    if level in levels:
        return level
    level = tidy(level.strip("'\""))
    number = parse_number(level) if column.levels is None else None
    return level if number is None else str(endpoint_name(column, number))


def _indicators(
    category: _Category, column: Column, records: Records, known: dict[str, list[str]]
) -> dict[str, np.ndarray]:
    name, values = category.name, np.unique(column.values)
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
    wanted, reference = (each and _as_spelt(each, column, levels) for each in (category.level, category.reference))
    if reference is not None and reference not in levels:
        raise DataError(f"{records.source}: {column.name} is never {reference!r}. Use one of {listed(levels)}.")
    if wanted is not None and wanted not in levels:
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
    chosen = [level for level in levels if level != (reference or levels[0])] if wanted is None else [wanted]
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
