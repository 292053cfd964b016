"""What `forward` may know of a subject's earlier outcomes."""

from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.records import Endpoint
from .._errors import DataError, ModelError, listed
from .._native.control import Tensors, scan
from .table import Table
from .views import Columns, internal


class Past(NamedTuple):
    """One endpoint, by row. Where a flag is false, its outcome is some finite number that means nothing."""

    scored: Tensor
    y: Tensor  # The row's own outcome, as the data has it.
    seen: Tensor  # Whether an earlier row is scored.
    last: Tensor  # The outcome of the last such row.


def last_scored(values: Tensor, scored: Tensor, first: Tensor) -> Tensor:
    """For each row, the value on the last scored row strictly before it, or else `first`."""

    def step(state: Tensors, row: Tensors) -> tuple[Tensors, Tensor]:
        return (torch.where(row[1], row[0], state[0]),), state[0]

    return scan(step, (first,), (values, scored))


def in_data(table: Table, endpoint: Endpoint) -> list[Endpoint]:
    """The data's name for the endpoint that the model asks for; none if the data has no outcome of it."""
    present = list(table.records.endpoints)
    if endpoint is None and len(present) > 1:
        raise ModelError(
            f"{table.records.source} has the endpoints {listed(map(repr, present))}, so the model must say whose "
            f"earlier outcomes it reads. Pass endpoint=, as in endpoint={present[0]!r}."
        )
    return [each for each in present if endpoint is None or each in (None, endpoint)]


def past(x: Columns, endpoint: Endpoint) -> Past:
    """Every reading of an outcome passes through here, so that a simulation can feed its draws back."""
    if not isinstance(x, Columns):
        raise ModelError(f"Pass on the `x` that forward was given; this is {type(x).__name__}.")
    if x._cells.ndim == 1:
        raise ModelError(
            "Earlier outcomes cannot be read inside an ode's rates. Read them in forward, where they can scale "
            "the doses (F=), the solution or a hazard."
        )
    x._table.recall(endpoint)
    zero = torch.zeros_like(x._cells[:, 0])
    found = in_data(x._table, endpoint)
    if not found:
        return Past(zero > 0, zero, zero > 0, zero)
    y, counts = internal(x, ("y", found[0])), internal(x, ("scored", found[0]))
    last = x._fed_back.get(found[0])
    if last is None:
        last = last_scored(y, counts > 0, zero.new_zeros(()))
    return Past(counts > 0, y, counts.cumsum(0) > counts, last)


def forward_time(x: Columns, reader: str) -> Tensor:
    """The rows' times, which must not run backwards."""
    table, records = x._table, x._table.records
    if "time" not in records.roles:
        raise DataError(
            f"{reader} needs times, but {records.source} has no time column. Name one with read_data(..., time=)."
        )
    if "time runs forward" not in table.memo:
        time = records.role("time")
        records.refuse(
            time < time[records.previous],
            f"the time runs backwards, and {reader} needs the time between rows. Sort the subject's rows by time, "
            "and keep one clock across any resets.",
        )
        table.memo["time runs forward"] = True
    return x.time


class Previous:
    """What `previous` gives, for each row. It unpacks as `y, elapsed`."""

    def __init__(self, x: Columns, scored: Tensor, y: Tensor) -> None:
        self._x, self._scored = x, scored
        self.y = y

    @property
    def elapsed(self) -> Tensor:
        """Worked out on demand, so that `y` needs no times."""
        time = forward_time(self._x, "previous(...).elapsed")
        return time - last_scored(time, self._scored, time[0])

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.y, self.elapsed))


def previous(x: Columns, first: Tensor | float, endpoint: Endpoint = None) -> Previous:
    """For each row, the subject's last observed outcome before that row, `y`, and the time since it, `elapsed`.

    Where there is none yet, `y` is `first` (a number, a parameter or a column), and `elapsed` counts from the subject's
    first row. A censored outcome is read as its limit. If the model has several endpoints, `endpoint` says whose.

    Simulation, the predictive check and NPD draw row by row, and read their own draws here.

    >>> y, elapsed = nlme.previous(x, first=p.base)  # doctest: +SKIP
    >>> self.error(p.base + torch.exp(-elapsed / p.memory) * (y - p.base))  # doctest: +SKIP
    """
    earlier = past(x, endpoint)
    return Previous(x, earlier.scored, torch.where(earlier.seen, earlier.last, by_row(first, earlier.y, "first")))


def by_row(value: Tensor | float, like: Tensor, name: str) -> Tensor:
    if isinstance(value, Tensor) and value.shape in ((), (1,), like.shape):
        return value.to(like.dtype).expand(like.shape)
    if isinstance(value, Real):
        return torch.full_like(like, float(value))
    found = f"has shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"is {value!r}"
    raise ModelError(f"{name} must be a number, a scalar tensor or have one value a row, but it {found}.")
