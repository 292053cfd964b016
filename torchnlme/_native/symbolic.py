"""A traced tensor: an array of nodes, and which of its dimensions is the rows.

A subject's rows are traced as one generic row, so that dimension has size 1 in the array. It starts at the data's
columns, and every operation's rule says where it goes.

Torch can only be told sizes that are integers. It is told a number of rows far above `LONGEST_DIMENSION`, so that a
size which the model reads and hands back, as in `torch.zeros(len(x.time))`, can be nothing else.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from .graph import Graph, Node, TooLarge, Untraceable

LONGEST_DIMENSION = 100_000
nominal_rows: ContextVar[int] = ContextVar("nominal_rows", default=200_003)


class Rows(NamedTuple):
    """The rows' dimension, and how many more elements it has than the subject has rows: -1 for `x.time[1:]`."""

    axis: int
    extra: int = 0

    def moved(self, axis: int) -> "Rows":
        return Rows(axis, self.extra)


class Symbolic(NamedTuple):
    nodes: np.ndarray
    rows: Rows | None = None

    @property
    def graph(self) -> Graph:
        return self.nodes.flat[0].graph

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        """As torch is told it."""
        shape = self.nodes.shape
        if self.rows is None:
            return shape
        return (*shape[: self.rows.axis], nominal_rows.get() + self.rows.extra, *shape[self.rows.axis + 1 :])

    def axis(self, dim: int) -> int:
        if not -max(self.ndim, 1) <= dim < max(self.ndim, 1):
            raise IndexError(f"dimension {dim} is out of range")
        return dim % max(self.ndim, 1)

    def is_rows(self, dim: int) -> bool:
        return self.rows is not None and self.rows.axis == self.axis(dim)

    def length(self, dim: int) -> Node:
        """The size of a dimension, which for the rows is known only when the code runs."""
        if self.rows is not None and self.is_rows(dim):
            return self.graph.n_rows + self.rows.extra
        return self.graph.lift(self.nodes.shape[dim])

    def rows_without(self, *axes: int) -> Rows | None:
        """Where the rows are once these dimensions have gone."""
        if self.rows is None or self.rows.axis in axes:
            return None
        return self.rows.moved(self.rows.axis - sum(axis < self.rows.axis for axis in axes))

    def rows_with(self, axis: int, count: int = 1) -> Rows | None:
        """Where the rows are once new dimensions have been put in at `axis`."""
        return self.rows and self.rows.moved(self.rows.axis + count * (self.rows.axis >= axis))


def from_sizes(sizes: Sequence[int]) -> tuple[tuple[int, ...], Rows | None]:
    """The shape of the nodes, and the rows, for sizes that come from Python."""
    long = [axis for axis, size in enumerate(sizes) if size > LONGEST_DIMENSION]
    if not long:
        return tuple(sizes), None
    if len(long) > 1:
        raise Untraceable("it builds a matrix of rows by rows")
    rows = Rows(long[0], sizes[long[0]] - nominal_rows.get())
    if abs(rows.extra) > LONGEST_DIMENSION / 100:
        raise Untraceable(f"it reshapes across rows, or has a dimension longer than {LONGEST_DIMENSION:,}")
    return tuple(1 if axis == rows.axis else size for axis, size in enumerate(sizes)), rows


def common_rows(operands: Sequence[Symbolic]) -> Rows | None:
    """The rows of the result of broadcasting."""
    ndim = max(operand.ndim for operand in operands)
    found = {operand.rows.moved(operand.rows.axis + ndim - operand.ndim) for operand in operands if operand.rows}
    if not found:
        return None
    if len({rows.axis for rows in found}) > 1:
        raise Untraceable("it builds a matrix of rows by rows")
    rows = found.pop()
    back = rows.axis - ndim
    if found or any(operand.ndim >= -back and operand.nodes.shape[back] != 1 for operand in operands):
        raise Untraceable("it combines the rows with a tensor of another length")
    return rows


def each(function: Callable[..., Node], *arrays: Any) -> np.ndarray:
    """The function of each element, with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def filled(node: Node, sizes: Sequence[int]) -> Symbolic:
    shape, rows = from_sizes(sizes)
    if math.prod(shape) > 10 * LONGEST_DIMENSION:
        raise TooLarge(f"The model has a tensor of shape {shape}. The limit is {10 * LONGEST_DIMENSION:,} elements.")
    return Symbolic(np.full(shape, node, dtype=object), rows)
