"""Loops that a model can write and that still compile: over its rows, and within a row."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import ModelError
from .._native.control import Tensors, recurrence, while_by_row
from .memory import by_row
from .views import Columns

MOST_ROUNDS = 10_000


def _zero_by_row(x: Columns) -> Tensor:
    if not isinstance(x, Columns) or x._cells.ndim == 1:
        raise ModelError("Pass on the `x` that forward was given. There are no rows inside an ode's rates.")
    return torch.zeros_like(x._cells[:, 0])


def _joined(values: Sequence[Any], like: Tensor, count: int, name: str) -> Tensor:
    if not isinstance(values, (list, tuple)) or len(values) < count:
        raise ModelError(f"{name} must return a list or tuple of at least {count} values; it returned {values!r}.")
    return torch.stack([by_row(value, like, f"Each value of {name}") for value in values[:count]], 1)


def carry(x: Columns, step: Callable[..., Sequence[Any]], count: int = 1) -> Sequence[Any]:
    """What `step` returns, when its first `count` results on each row are its arguments on the next.

    On a subject's first row the arguments are 0. `step` works on whole columns, and must not look at later rows.

    >>> (dosed_at,) = nlme.carry(x, lambda before: [torch.where(x.amt > 0, x.time, before)])  # doctest: +SKIP
    """
    zero, results = _zero_by_row(x), list[Any]()

    def once(carried: Tensor) -> tuple[Tensor, Tensor]:
        returned = step(*carried.unbind(1))
        following = _joined(returned, zero, count, "carry's step")
        results[:] = returned
        return following, following

    recurrence(once, torch.stack([zero] * count, 1))
    return results


def iterate(x: Columns, condition: Callable[..., Tensor], body: Callable[..., Sequence[Any]], *start: Any) -> Tensors:
    """On each row by itself, replace the values by `body(*values)` while `condition(*values)`.

    They begin as `start`. A row that is still going after 10,000 rounds gets NaN.

    >>> _, factorial = nlme.iterate(x, lambda k, f: k <= x.n, lambda k, f: (k + 1, f * k), 1, 1)  # doctest: +SKIP
    """
    zero = _zero_by_row(x)

    def going(rounds: Tensor, values: Tensor) -> Tensor:
        return (rounds < MOST_ROUNDS) & condition(*values.unbind(1))

    def advanced(rounds: Tensor, values: Tensor) -> Tensors:
        return rounds + 1, _joined(body(*values.unbind(1)), zero, len(start), "iterate's body")

    rounds, values = while_by_row(going, advanced, zero, _joined(start, zero, len(start), "iterate's start"))
    return torch.where(rounds[:, None] < MOST_ROUNDS, values, torch.nan).unbind(1)
