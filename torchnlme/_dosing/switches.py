"""Compartments that the data switches off and on, by NONMEM's rules for CMT."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data import Records
from .._errors import ModelError
from .._model.table import Table
from .._model.views import Columns, internal

# The key of a column that marks the rows added to draw a curve. They copy another row's CMT, but must not switch.
ADDED_ROW = "(added row)"


def _orders(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """For each row: the CMT of an EVID 2 row, and the compartment that an observation empties. Otherwise 0."""
    target = records.role("cmt")
    if ADDED_ROW in records.columns:
        target = np.where(records.columns[ADDED_ROW].values > 0, 0.0, target)
    return np.where(records.evid == 2, target, 0.0), np.where((records.evid == 0) & (target < 0), -target, 0.0)


def add_switches(table: Table) -> None:
    for name, values in zip(("switch", "collect"), _orders(table.records)):
        if values.any():
            table.add((name,), values, zero_in_padding=True)


def refuse_switches(table: Table) -> None:
    if "no switches" not in table.memo:
        table.records.refuse(
            _orders(table.records)[0] < 0,
            "a negative CMT switches a compartment off, which pk.linear cannot do. Write the model with nlme.ode.",
        )
        table.memo["no switches"] = True


def _switched_off(table: Table, size: int, collects: bool) -> frozenset[int]:
    """The compartments that some row turns off."""
    key = ("switched off", size, collects)
    if key not in table.memo:
        switch, collect = _orders(table.records)
        emptied = np.maximum(-switch, collect * collects)
        table.records.refuse(
            ~np.isin(emptied, range(size + 1)),
            f"a negative CMT switches a compartment off, but the model's are numbered 1 to {size}. Correct it.",
        )
        table.memo[key] = frozenset(np.unique(emptied[emptied > 0]).astype(int).tolist())
    return table.memo[key]


def while_on(values: Tensor, on: Tensor | None) -> Tensor:
    return values if on is None else torch.where(on, values, 0.0)


class Switches:
    """The rules for `on`, which has a flag for each compartment. A `row` is one row of `rows`."""

    def __init__(self, x: Columns, size: int, off: Sequence[int] | None, switched: frozenset[int]) -> None:
        time, positions, roles = x.time, x._table.positions, x._table.records.roles
        numbers = range(1, size + 1)
        self._numbers = time.new_tensor(list(numbers))
        self._never_off = time.new_tensor([n not in switched for n in numbers]) > 0
        self.at_first = time.new_tensor([n not in (off or ()) for n in numbers]) > 0

        def column(key: Any, used: bool = True) -> Tensor:
            return internal(x, key) if used and key in positions else torch.zeros_like(time)

        self.rows = torch.stack(
            [column(roles.get("evid")), column(("switch",)), column(("collect",), off is not None)], 1
        )

    def known(self, on: Tensor) -> Tensor:
        """The same flags. A trace then sees which never change, and spends nothing on them."""
        return on | self._never_off

    def at_row(self, on: Tensor, row: Tensor) -> Tensor:
        """Before the row's dose and its value. Unlike a reset, a steady state leaves the flags as they are."""
        evid, switch, _ = row.unbind()
        on = torch.where(evid >= 3, self.at_first, on)
        return self.known((on | (self._numbers == switch)) & (self._numbers != -switch))

    def after_row(self, on: Tensor, row: Tensor) -> Tensor:
        return self.known(on & (self._numbers != row[2]))


def switches_of(x: Columns, size: int, off: Any) -> Switches | None:
    """None where every compartment is always on."""
    if off is not None:
        if not isinstance(off, Sequence) or not all(isinstance(n, Integral) for n in off):
            raise ModelError(f"off= must be a list of compartments' numbers, as in off=[{size}]; it is {off!r}.")
        if wrong := [n for n in off if not 1 <= n <= size]:
            raise ModelError(f"off= names compartment {wrong[0]}, but the model's are numbered 1 to {size}.")
    switched = _switched_off(x._table, size, off is not None).union(off or ())
    return Switches(x, size, off, switched) if switched else None
