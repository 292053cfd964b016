"""The `p` and `x` that a model's `forward` receives."""

from collections.abc import Hashable, Iterable
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._data.cells import Column
from .._data.sheet import key
from .._errors import ModelError, listed
from .table import Table
from .terms import level_code


class Parameters:
    """One subject's parameters, on their natural scale."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        self._values = values

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._values:
            raise ModelError(
                f"p.{name} is not an individual parameter; those are {listed(self._values)}. "
                "Declare it in __init__, or read a column from x and any other attribute from self."
            )
        return self._values[name]

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("__") or name == "_values":
            raise AttributeError(name)
        return self[name]


class Text:
    """A text column. It can be compared with text, and nothing else."""

    def __init__(self, column: Column, codes: Tensor, table: Table) -> None:
        self._column, self._codes, self._table = column, codes, table

    def __eq__(self, level: object) -> Tensor:  # type: ignore[override]
        if not isinstance(level, str):
            self._refuse()
        return self._codes == level_code(self._column, level, self._table.records)

    def __ne__(self, level: object) -> Tensor:  # type: ignore[override]
        return ~(self == level)

    def isin(self, levels: Iterable[str]) -> Tensor:
        return torch.stack([self == level for level in levels]).any(0)

    def __getitem__(self, index: Any) -> "Text":
        return Text(self._column, self._codes[index], self._table)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        column = self._column
        if column.stray is not None:
            self._table.records.numbers(column)
        raise ModelError(
            f"x.{column.name} holds text ({listed(column.levels or [], 4)}), not numbers. "
            f"Compare it, as in x.{column.name} == {(column.levels or [''])[0]!r}."
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> NoReturn:
        flat = [item for arg in args for item in (arg if isinstance(arg, (list, tuple)) else [arg])]
        next(item for item in [*flat, *(kwargs or {}).values()] if isinstance(item, Text))._refuse()

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __pow__ = __rpow__ = __neg__ = __lt__ = __le__ = __gt__ = __ge__ = __bool__ = _refuse


class Columns:
    """One subject's columns. `cells` is `[rows, columns]`, or one row of that."""

    def __init__(self, table: Table, cells: Tensor) -> None:
        self._table, self._cells = table, cells
        self._fed_back: dict[Any, Tensor] = {}  # In a simulation: each row's last drawn outcome, by endpoint.

    def __getitem__(self, name: str) -> Any:
        records = self._table.records
        column = records.column(name)
        if key(column.name) == records.roles.get("y"):
            raise ModelError(
                f"x.{name} is the outcome, which the model predicts and cannot read. "
                "For the last outcome before each row, use nlme.previous(x, first=...).y."
            )
        self._table.used.add(key(column.name))
        values = internal(self, key(column.name))
        return values if column.levels is None else Text(column, values, self._table)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("_table", "_cells"):
            raise AttributeError(name)
        return self[name]


def internal(x: Columns, name: Hashable) -> Tensor:
    """A column of the table by its key, the library's own included. A copy, in case the model changes it in place."""
    return x._cells[..., x._table.positions[name]].clone()
