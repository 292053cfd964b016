"""Torch's operations on whole tensors, by their ATen names, as functions of arrays of graph nodes.

A subject's rows are traced as one generic row: a dimension whose size is near `nominal_rows` stands for the rows, and
has size 1 in the array of nodes.
"""

import math
import operator
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .functions import logaddexp, maximum, minimum
from .graph import Graph, Node, Untraceable

nominal_rows: ContextVar[int] = ContextVar("nominal_rows", default=211)
_SLACK = 4  # x[1:] and its like are still rows.

Shape = tuple[int, ...]


def is_rows(size: int) -> bool:
    return abs(size - nominal_rows.get()) <= _SLACK


def collapse(shape: Sequence[int]) -> Shape:
    if sum(map(is_rows, shape)) > 1:
        raise Untraceable("it builds a matrix of rows by rows")
    return tuple(1 if is_rows(size) else size for size in shape)


class Symbolic(NamedTuple):
    nodes: np.ndarray
    shape: Shape

    @property
    def graph(self) -> Graph:
        return self.nodes.flat[0].graph

    def length(self, dim: int) -> Node:
        """The size of a dimension, which for the rows is known only when the code runs."""
        size = self.shape[dim]
        return self.graph.n_rows + (size - nominal_rows.get()) if is_rows(size) else self.graph.lift(size)


def each(function: Callable[..., Node], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _at_row(nodes: np.ndarray, row: Any) -> np.ndarray:
    moved = each(lambda node, index: node.graph.at_row(node, index), nodes, row)
    moved.flags.writeable = False  # Torch would make a view, and a write to this copy would be lost.
    return moved


def _pick(nodes: np.ndarray, dim: int, index: int | slice) -> np.ndarray:
    return nodes[(slice(None),) * (dim % nodes.ndim) + (index, Ellipsis)]


def _select(shape: Shape, x: Symbolic, dim: int, index: int) -> np.ndarray:
    if not is_rows(x.shape[dim]):
        return _pick(x.nodes, dim, index)
    return _at_row(_pick(x.nodes, dim, 0), x.length(dim) + index if index < 0 else x.graph.lift(index))


def _slice(shape: Shape, x: Symbolic, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> np.ndarray:
    if not is_rows(x.shape[dim]):
        return _pick(x.nodes, dim, slice(start, end, step))
    if shape[dim] == x.shape[dim]:
        return x.nodes
    kept = range(x.shape[dim])[start:end:step]
    if is_rows(len(kept)):
        return _at_row(x.nodes, x.graph.row + kept[0])
    from_end = x.shape[dim] if kept[0] > nominal_rows.get() // 2 else 0
    needed = from_end - kept[0] if from_end else kept[-1] + 1
    x.graph.least_rows = max(x.graph.least_rows, needed + nominal_rows.get() - x.shape[dim])
    picked = np.stack([_select(shape, x, dim, index - from_end) for index in kept], dim)
    picked.flags.writeable = False
    return picked


def _reshape(shape: Shape, x: Symbolic, *_: Any) -> np.ndarray:
    def rows(sizes: Shape) -> list[tuple[int, int]]:
        return [(math.prod(sizes[:dim]), size) for dim, size in enumerate(sizes) if is_rows(size)]

    if rows(shape) != rows(x.shape):
        raise Untraceable("it reshapes across rows")
    return x.nodes.reshape(collapse(shape))


def _cat(shape: Shape, parts: list[Symbolic], dim: int = 0) -> np.ndarray:
    parts = [part for part in parts if part.nodes.size] or parts[:1]
    if not is_rows(shape[dim]):
        return np.concatenate([part.nodes for part in parts], dim)
    graph = parts[0].graph
    joined, start = None, graph.zero
    for part in parts:
        piece = _gather(shape, part, dim, Symbolic(np.full((1,) * len(shape), graph.row - start), shape))
        joined = piece if joined is None else each(Node.where, graph.row < start, joined, piece)
        start = start + part.length(dim)
    assert joined is not None
    return joined


def _gather(shape: Shape, x: Symbolic, dim: int, index: Symbolic, **_: Any) -> np.ndarray:
    if is_rows(x.shape[dim]):
        return _at_row(x.nodes, index.nodes)

    def choose(position: Node, *options: Node) -> Node:
        if len(options) == 1:
            return options[0]
        position = (position < 0.0).where(position + len(options), position)
        chosen = position.graph.lift(math.nan)
        for number, option in enumerate(options):
            chosen = position.eq(number).where(option, chosen)
        return chosen

    return each(choose, index.nodes, *np.split(x.nodes, x.shape[dim], dim))


def _index_select(shape: Shape, x: Symbolic, dim: int, index: Symbolic) -> np.ndarray:
    if not is_rows(x.shape[dim]) and all(node.op == "const" for node in index.nodes.flat):
        return x.nodes.take([int(node.payload) for node in index.nodes.flat], dim)
    along = [-1 if axis == dim % len(x.shape) else 1 for axis in range(len(x.shape))]
    return _gather(shape, x, dim, Symbolic(index.nodes.reshape(along), shape))


def _index(shape: Shape, x: Symbolic, indices: list[Symbolic | None]) -> np.ndarray:
    given = [(dim, index) for dim, index in enumerate(indices) if index is not None]
    if len(given) > 1:
        raise Untraceable("it indexes with several tensors at once")
    dim, index = given[0]
    if is_rows(x.shape[dim]):
        index = Symbolic(each(lambda row: (row < 0.0).where(row + x.length(dim), row), index.nodes), index.shape)
        if x.nodes.ndim == 1:  # Torch would raise for a row that the subject does not have.
            values = _index_select(shape, x, dim, index).reshape(index.nodes.shape)
            return each(
                lambda row, value: ((row >= 0.0) & (row < x.length(dim))).where(value, math.nan), index.nodes, values
            )
    return _index_select(shape, x, dim, index).reshape(collapse(shape))


def _fold(combine: Callable[[Node, Node], Node], start: float, x: Symbolic, dims: Any = None) -> np.ndarray:
    """Reduce over `dims`, keeping them with size 1."""
    nodes = x.nodes
    dims = [dims] if isinstance(dims, int) else dims or range(nodes.ndim)
    for dim in dims if nodes.ndim else []:
        if is_rows(x.shape[dim]):
            nodes = each(partial(_fold_rows, combine, start, x.shape[dim]), nodes)
        elif x.shape[dim]:
            nodes = each(lambda *items: reduce(combine, items), *np.split(nodes, nodes.shape[dim], dim))
        else:
            return np.empty(0, dtype=object)
    return nodes


def _fold_rows(combine: Callable[[Node, Node], Node], start: float, size: int, value: Node) -> Node:
    graph = value.graph
    if size > nominal_rows.get():
        raise Untraceable("it reduces more values than there are rows")
    if size < nominal_rows.get():
        value = (graph.row < graph.n_rows + (size - nominal_rows.get())).where(value, start)
    return graph.final(graph.accumulate(combine, start, value))


def _reduction(combine: Callable[[Node, Node], Node], start: float) -> Callable[..., np.ndarray]:
    def rule(shape: Shape, x: Symbolic, dims: Any = None, *_: Any, **__: Any) -> np.ndarray:
        return _fold(combine, start, x, dims).reshape(collapse(shape))

    return rule


def _mean(shape: Shape, x: Symbolic, dims: Any = None, *_: Any, **__: Any) -> np.ndarray:
    count = math.prod((x.length(dim) for dim in dims or range(len(x.shape))), start=x.graph.one)
    return each(operator.truediv, _fold(operator.add, 0.0, x, dims), count).reshape(collapse(shape))


def _running(combine: Callable[[Node, Node], Node], start: float) -> Callable[..., np.ndarray]:
    def rule(shape: Shape, x: Symbolic, dim: int, **_: Any) -> np.ndarray:
        if is_rows(x.shape[dim]):
            return each(lambda node: node.graph.accumulate(combine, start, node).next, x.nodes)
        return np.frompyfunc(combine, 2, 1).accumulate(x.nodes, axis=dim)

    return rule


def _log_softmax(shape: Shape, x: Symbolic, dim: int, *_: Any) -> np.ndarray:
    return each(operator.sub, x.nodes, _fold(logaddexp, -math.inf, x, dim))


def _matmul(shape: Shape, a: Symbolic, b: Symbolic) -> np.ndarray:
    left = a.nodes[..., :, None] if b.nodes.ndim > 1 else a.nodes
    right = b.nodes[..., None, :, :] if b.nodes.ndim > 1 else b.nodes
    products = each(operator.mul, left, right)
    dim = -2 if b.nodes.ndim > 1 else -1
    sizes = list(products.shape)
    sizes[dim] = a.shape[-1]
    total = _fold(operator.add, 0.0, Symbolic(products, tuple(sizes)), dim)
    return total.reshape(collapse(shape)) if total.size else total


def _add_matmul(shape: Shape, bias: Symbolic, a: Symbolic, b: Symbolic, beta: Any = 1, alpha: Any = 1) -> np.ndarray:
    return each(lambda offset, product: offset * beta + product * alpha, bias.nodes, _matmul(shape, a, b))


def _solve_triangular(
    shape: Shape, a: Symbolic, b: Symbolic, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> np.ndarray:
    if upper or not left or unitriangular or a.nodes.ndim > 2 or is_rows(a.shape[0]):
        raise Untraceable("it uses solve_triangular")
    solution = np.array(b.nodes)
    for row in range(len(solution)):
        for column in range(row):
            solution[row] = solution[row] - solution[column] * a.nodes[row, column]
        solution[row] = solution[row] / a.nodes[row, row]
    return solution


def _split(shape: Shape, x: Symbolic, sizes: int | list[int], dim: int = 0) -> list[np.ndarray]:
    if is_rows(x.shape[dim]):
        raise Untraceable("it splits the rows")
    ends = np.arange(sizes, x.shape[dim], sizes) if isinstance(sizes, int) else np.cumsum(sizes)[:-1]
    return np.split(x.nodes, ends, dim)


def _unbind(shape: Shape, x: Symbolic, dim: int = 0) -> list[np.ndarray]:
    if is_rows(x.shape[dim]):
        raise Untraceable("it loops over the rows in Python")
    return [_pick(x.nodes, dim, index) for index in range(x.shape[dim])]


def _flip(shape: Shape, x: Symbolic, dims: list[int]) -> np.ndarray:
    if any(is_rows(x.shape[dim]) for dim in dims):
        raise Untraceable("it reverses the rows")
    return np.flip(x.nodes, tuple(dims)).copy()


# Each rule takes the shape of the result, then the operation's own arguments.
# `detach` stops no derivative here: a likelihood needs its true one. The library uses `hold` where it means to.
VIEWS: dict[str, Callable[..., Any]] = {
    "select": _select,
    "slice": _slice,
    "split": _split,
    "split_with_sizes": _split,
    "unbind": _unbind,
    **dict.fromkeys(["view", "_unsafe_view", "squeeze", "unsqueeze", "alias", "detach", "lift_fresh"], _reshape),
    "expand": lambda shape, x, *_, **__: np.broadcast_to(x.nodes, collapse(shape)),
    "t": lambda shape, x: x.nodes.T,
    "transpose": lambda shape, x, first, second: x.nodes.swapaxes(first, second),
    "permute": lambda shape, x, dims: x.nodes.transpose(dims),
    "diagonal": lambda shape, x, offset=0, first=0, second=1: x.nodes.diagonal(offset, first, second),
}
WHOLE: dict[str, Callable[..., Any]] = {
    "cat": _cat,
    "stack": lambda shape, parts, dim=0: np.stack([part.nodes for part in parts], dim),
    "flip": _flip,
    "gather": _gather,
    "index_select": _index_select,
    "index": _index,
    "sum": _reduction(operator.add, 0.0),
    "prod": _reduction(operator.mul, 1.0),
    "any": _reduction(operator.or_, 0.0),
    "all": _reduction(operator.and_, 1.0),
    "logsumexp": _reduction(logaddexp, -math.inf),
    **dict.fromkeys(["amax", "max"], _reduction(maximum, -math.inf)),
    **dict.fromkeys(["amin", "min"], _reduction(minimum, math.inf)),
    "mean": _mean,
    "cumsum": _running(operator.add, 0.0),
    "cumprod": _running(operator.mul, 1.0),
    "_log_softmax": _log_softmax,
    "_softmax": lambda *args: each(lambda node: node.apply("exp"), _log_softmax(*args)),
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], _matmul),
    **dict.fromkeys(["addmm", "addmv"], _add_matmul),
    "linalg_solve_triangular": _solve_triangular,
}
