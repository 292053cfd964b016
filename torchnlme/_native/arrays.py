"""Torch's views and its operations on whole tensors, by their ATen names, as functions of `Symbolic`s."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .functions import logaddexp, maximum, minimum
from .graph import Node, Untraceable
from .matrices import Matrix, as_matrix
from .symbolic import LONGEST_DIMENSION, Rows, Symbolic, common_rows, each, from_sizes, nominal_rows

_MOST_SINGLE_ROWS = 500  # A constant row beyond this is taken for a Python loop over them all.
_MOST_CHOICES = 4  # Among more constants than this, a table is quicker than a chain of comparisons.


def _at_row(nodes: np.ndarray, row: Any) -> np.ndarray:
    moved = each(lambda node, index: node.graph.at_row(node, index), nodes, row)
    moved.flags.writeable = False  # Torch would make a view, and a write to this copy would be lost.
    return moved


def _pick(nodes: np.ndarray, dim: int, index: int | slice) -> np.ndarray:
    return nodes[(slice(None),) * (dim % nodes.ndim) + (index, Ellipsis)]


def _from_end(position: int) -> int:
    """A position that was worked out from `len`, counted back from the last row."""
    return position - nominal_rows.get() if position > LONGEST_DIMENSION else position


def _select(x: Symbolic, dim: int, index: int) -> Symbolic:
    if x.rows is None or not x.is_rows(dim):
        return Symbolic(_pick(x.nodes, dim, index), x.rows_without(x.axis(dim)))
    index = _from_end(index - x.rows.extra) if index > LONGEST_DIMENSION else index
    if abs(index) > _MOST_SINGLE_ROWS:
        raise Untraceable("it loops over the rows in Python")
    x.graph.least_rows = max(x.graph.least_rows, (-index if index < 0 else index + 1) - x.rows.extra)
    return Symbolic(_at_row(_pick(x.nodes, dim, 0), x.length(dim) + index if index < 0 else x.graph.lift(index)))


def _slice(x: Symbolic, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> Symbolic:
    if x.rows is None or not x.is_rows(dim):
        return Symbolic(_pick(x.nodes, dim, slice(start, end, step)), x.rows)
    size = x.shape[dim]
    kept = range(size)[start:end:step]
    if len(kept) == size:
        return x
    if step == 1 and len(kept) > LONGEST_DIMENSION:
        rows = Rows(x.rows.axis, len(kept) - nominal_rows.get())
        x.graph.least_rows = max(x.graph.least_rows, -rows.extra)
        return Symbolic(_at_row(x.nodes, x.graph.row + kept[0]), rows)
    if not 0 < len(kept) <= _MOST_SINGLE_ROWS:
        raise Untraceable("it takes a slice of the rows with a step, or with none in it")
    picked = np.stack([_select(x, dim, index).nodes for index in kept], dim)
    picked.flags.writeable = False
    return Symbolic(picked)


def _reshape(x: Symbolic, sizes: Sequence[int]) -> Symbolic:
    known = math.prod(size for size in sizes if size != -1)
    sizes = [math.prod(x.shape) // max(known, 1) if size == -1 else size for size in sizes]
    shape, rows = from_sizes(sizes)

    def place(shape: Sequence[int], rows: Rows | None) -> tuple[int, int] | None:
        return rows and (math.prod(shape[: rows.axis]), rows.extra)

    if place(shape, rows) != place(x.nodes.shape, x.rows):
        raise Untraceable("it reshapes across rows")
    return Symbolic(x.nodes.reshape(shape), rows)


def _squeeze(x: Symbolic, dims: int | Sequence[int] | None = None) -> Symbolic:
    dims = range(x.ndim) if dims is None else [dims] if isinstance(dims, int) else dims
    axes = [x.axis(dim) for dim in dims if x.ndim and x.shape[dim] == 1]
    return Symbolic(x.nodes.squeeze(tuple(axes)), x.rows_without(*axes))


def _unsqueeze(x: Symbolic, dim: int) -> Symbolic:
    return Symbolic(np.expand_dims(x.nodes, dim), x.rows_with(dim % (x.ndim + 1)))


def _expand(x: Symbolic, sizes: Sequence[int], **_: Any) -> Symbolic:
    own = (1,) * (len(sizes) - x.ndim) + x.shape
    shape, rows = from_sizes([was if size == -1 else size for was, size in zip(own, sizes)])
    if x.rows and x.rows_with(0, len(sizes) - x.ndim) != rows:
        raise Untraceable("it combines the rows with a tensor of another length")
    return Symbolic(x.nodes if (x.nodes.shape, x.rows) == (shape, rows) else np.broadcast_to(x.nodes, shape), rows)


def _permute(x: Symbolic, dims: Sequence[int]) -> Symbolic:
    axes = [x.axis(dim) for dim in dims]
    return Symbolic(x.nodes.transpose(axes), x.rows and x.rows.moved(axes.index(x.rows.axis)))


def _transpose(x: Symbolic, first: int = 0, second: int = -1) -> Symbolic:
    swapped = {x.axis(first): x.axis(second), x.axis(second): x.axis(first)}
    return _permute(x, [swapped.get(axis, axis) for axis in range(x.ndim)])


def _apart_from_rows(x: Symbolic, dims: Sequence[int], what: str) -> None:
    if any(map(x.is_rows, dims)):
        raise Untraceable(what)


def _diagonal(x: Symbolic, offset: int = 0, first: int = 0, second: int = 1) -> Symbolic:
    _apart_from_rows(x, [first, second], "it takes a diagonal across the rows")
    return Symbolic(x.nodes.diagonal(offset, first, second), x.rows_without(x.axis(first), x.axis(second)))


def _split(x: Symbolic, sizes: int | list[int], dim: int = 0) -> list[Symbolic]:
    _apart_from_rows(x, [dim], "it splits the rows")
    ends = np.arange(sizes, x.shape[dim], sizes) if isinstance(sizes, int) else np.cumsum(sizes)[:-1]
    return [Symbolic(part, x.rows) for part in np.split(x.nodes, ends, dim)]


def _unbind(x: Symbolic, dim: int = 0) -> list[Symbolic]:
    _apart_from_rows(x, [dim], "it loops over the rows in Python")
    return [_select(x, dim, index) for index in range(x.shape[dim])]


def _flip(x: Symbolic, dims: list[int]) -> Symbolic:
    _apart_from_rows(x, dims, "it reverses the rows")
    return Symbolic(np.flip(x.nodes, tuple(dims)), x.rows)


def _same_rows(parts: Sequence[Symbolic]) -> Rows | None:
    if len({part.rows for part in parts}) > 1:
        raise Untraceable("it combines the rows with a tensor of another length")
    return parts[0].rows


def _stack(parts: list[Symbolic], dim: int = 0) -> Symbolic:
    _same_rows(parts)
    return Symbolic(np.stack([part.nodes for part in parts], dim), parts[0].rows_with(dim % (parts[0].ndim + 1)))


def _cat(parts: list[Symbolic], dim: int = 0) -> Symbolic:
    parts = [part for part in parts if part.nodes.size] or parts[:1]
    long = [part.rows for part in parts if part.is_rows(dim)]
    if not long:
        return Symbolic(np.concatenate([part.nodes for part in parts], dim), _same_rows(parts))
    if len(long) > 1 or long[0] is None:
        raise Untraceable("it joins the rows to themselves")
    graph = parts[0].graph
    joined, start = None, graph.zero
    for part in parts:
        piece = _look_up(part, dim, np.full((1,) * part.ndim, graph.row - start))
        joined = piece if joined is None else each(Node.where, graph.row < start, joined, piece)
        start = start + part.length(dim)
    assert joined is not None
    return Symbolic(joined, Rows(long[0].axis, sum(part.shape[dim] for part in parts) - nominal_rows.get()))


def _look_up(x: Symbolic, dim: int, index: np.ndarray) -> np.ndarray:
    """The elements at positions along `dim` that are known only when the code runs."""
    if x.is_rows(dim):
        return _at_row(x.nodes, index)

    def choose(position: Node, options: list[Node]) -> Node:
        if position.op == "const":
            return options[int(position.payload)]
        if len(options) == 1:
            return options[0]
        position = (position < 0.0).where(position + len(options), position)
        if len(options) > _MOST_CHOICES and all(option.op == "const" for option in options):
            entry = position.graph.make("entry", position, payload=tuple(float(option.payload) for option in options))
            return ((position >= 0.0) & (position < len(options))).where(entry, math.nan)
        chosen = position.graph.lift(math.nan)
        for number, option in enumerate(options):
            chosen = position.eq(number).where(option, chosen)
        return chosen

    return each(choose, index, np.frompyfunc(lambda node: [node], 1, 1)(x.nodes).sum(dim, keepdims=True))


def _gather(x: Symbolic, dim: int, index: Symbolic, **_: Any) -> Symbolic:
    if x.rows and not x.is_rows(dim) and x.rows != index.rows:
        raise Untraceable("it gathers from some of the rows")
    if index.rows and index.rows.axis != x.axis(dim) and x.rows != index.rows:
        raise Untraceable("it builds a matrix of rows by rows")
    within: list[Any] = [slice(None if axis == x.axis(dim) else size) for axis, size in enumerate(index.nodes.shape)]
    return Symbolic(_look_up(Symbolic(x.nodes[(*within, Ellipsis)], x.rows), dim, index.nodes), index.rows)


def _index_select(x: Symbolic, dim: int, index: Symbolic) -> Symbolic:
    """The dimensions of the index take the place of `dim`."""
    axis, rest = x.axis(dim), x.rows_without(x.axis(dim))
    if rest and index.rows:
        raise Untraceable("it builds a matrix of rows by rows")
    along = [-1 if each_axis == axis else 1 for each_axis in range(x.ndim)]
    nodes = _look_up(x, dim, index.nodes.reshape(along))
    nodes = nodes.reshape(nodes.shape[:axis] + index.nodes.shape + nodes.shape[axis + 1 :])
    rows = Symbolic(nodes, rest).rows_with(axis, index.ndim)
    return Symbolic(nodes, rows or (index.rows and index.rows.moved(index.rows.axis + axis)))


def _index(x: Symbolic, indices: list[Symbolic | None]) -> Symbolic:
    given = [(dim, index) for dim, index in enumerate(indices) if index is not None]
    if len(given) > 1:
        raise Untraceable("it indexes with several tensors at once")
    dim, index = given[0]
    if not x.is_rows(dim):
        return _index_select(x, dim, index)
    length = x.length(dim)
    index = Symbolic(each(lambda row: (row < 0.0).where(row + length, row), index.nodes), index.rows)
    values = _index_select(x, dim, index)
    # Torch would raise for a row that the subject does not have.
    rows = index.nodes.reshape(index.nodes.shape + (1,) * (x.ndim - dim - 1))
    nodes = each(lambda row, value: ((row >= 0.0) & (row < length)).where(value, math.nan), rows, values.nodes)
    return Symbolic(nodes, values.rows)


Combine = Callable[[Node, Node], Node]


def _fold_rows(combine: Combine, start: float, rows: Rows, value: Node) -> Node:
    graph = value.graph
    if rows.extra > 0:
        raise Untraceable("it reduces more values than there are rows")
    if rows.extra < 0:
        value = (graph.row < graph.n_rows + rows.extra).where(value, start)
    return graph.final(graph.accumulate(combine, start, value))


def _axes(x: Symbolic, dims: Any) -> list[int]:
    return [x.axis(dim) for dim in ([dims] if isinstance(dims, int) else dims or range(x.ndim)) if x.ndim]


def _fold(combine: Combine, start: float, x: Symbolic, dims: Any = None, keepdim: bool = False, **_: Any) -> Symbolic:
    nodes, axes = x.nodes, _axes(x, dims)
    for axis in sorted(axes, key=x.is_rows):
        if x.rows and x.is_rows(axis):
            nodes = each(partial(_fold_rows, combine, start, x.rows), nodes)
        elif not nodes.shape[axis]:
            nodes = np.full((*nodes.shape[:axis], 1, *nodes.shape[axis + 1 :]), start, dtype=object)
        else:
            nodes = np.frompyfunc(combine, 2, 1).reduce(nodes, axis, keepdims=True)
    if keepdim:
        return Symbolic(nodes, x.rows if x.rows_without(*axes) else None)
    return Symbolic(nodes.squeeze(tuple(axes)), x.rows_without(*axes))


_sum = partial(_fold, operator.add, 0.0)


def _mean(x: Symbolic, dims: Any = None, keepdim: bool = False, **_: Any) -> Symbolic:
    total, count = _sum(x, dims, keepdim), reduce(operator.mul, map(x.length, _axes(x, dims)), x.graph.one)
    return Symbolic(each(operator.truediv, total.nodes, count), total.rows)


def _running(combine: Combine, start: float, x: Symbolic, dim: int, **_: Any) -> Symbolic:
    if x.rows and x.is_rows(dim):
        if x.rows.extra > 0:
            raise Untraceable("it reduces more values than there are rows")
        return Symbolic(each(lambda node: node.graph.accumulate(combine, start, node).next, x.nodes), x.rows)
    return Symbolic(np.frompyfunc(combine, 2, 1).accumulate(x.nodes, axis=dim), x.rows) if x.ndim else x


def _log_sum_exp(x: Symbolic, dims: Any = None, keepdim: bool = False) -> Symbolic:
    if any(map(x.is_rows, _axes(x, dims))):
        return _fold(logaddexp, -math.inf, x, dims, keepdim)
    # Any shift gives the same value, so the shift needs no derivative.
    peak = each(
        lambda top: (abs(top) < math.inf).where(top, 0.0).apply("hold"), _fold(maximum, 0.0, x, dims, True).nodes
    )
    total = _sum(Symbolic(each(lambda node, top: (node - top).apply("exp"), x.nodes, peak), x.rows), dims, keepdim)
    return Symbolic(
        each(lambda node, top: node.apply("log") + top, total.nodes, peak.reshape(total.nodes.shape)), total.rows
    )


def _log_softmax(x: Symbolic, dim: int, *_: Any) -> Symbolic:
    return Symbolic(each(operator.sub, x.nodes, _log_sum_exp(x, dim, True).nodes), x.rows)


def _softmax(x: Symbolic, dim: int, *_: Any) -> Symbolic:
    return Symbolic(each(lambda node: node.apply("exp"), _log_softmax(x, dim).nodes), x.rows)


def _each_times(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    """The vectors lie along the last dimension."""
    products = [matrix.times(list(vector)) for vector in vectors.reshape(-1, matrix.columns)]
    return np.array(products, dtype=object).reshape(*vectors.shape[:-1], matrix.rows)


def _matmul(a: Symbolic, b: Symbolic) -> Symbolic:
    left, right = (_unsqueeze(a, -1), _unsqueeze(b, -3)) if b.ndim > 1 else (a, b)
    dim = -2 if b.ndim > 1 else -1
    if left.shape[dim] != right.shape[dim]:
        raise Untraceable("it multiplies matrices whose shapes do not match")
    if b.rows is None and not a.is_rows(-1) and (matrix := as_matrix(b.nodes.T)):
        return Symbolic(_each_times(matrix, a.nodes), a.rows)
    if a.rows is None and b.ndim <= 2 and not b.is_rows(0) and (matrix := as_matrix(a.nodes)):
        return Symbolic(_each_times(matrix, b.nodes.T).T, b.rows)
    return _sum(Symbolic(each(operator.mul, left.nodes, right.nodes), common_rows([left, right])), dim)


def _add_matmul(bias: Symbolic, a: Symbolic, b: Symbolic, beta: Any = 1, alpha: Any = 1) -> Symbolic:
    product = _matmul(a, b)
    nodes = each(lambda offset, term: offset * beta + term * alpha, bias.nodes, product.nodes)
    return Symbolic(nodes, common_rows([bias, product]))


def _solve_triangular(
    a: Symbolic, b: Symbolic, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Symbolic:
    if upper or not left or unitriangular or a.ndim > 2 or b.ndim > 2 or a.rows:
        raise Untraceable("it uses solve_triangular")
    solution = np.array(b.nodes)
    for row in range(len(solution)):
        for column in range(row):
            solution[row] = solution[row] - solution[column] * a.nodes[row, column]
        solution[row] = solution[row] / a.nodes[row, row]
    return Symbolic(solution, b.rows)


# `detach` stops no derivative here: a likelihood needs its true one. The library uses `hold` where it means to.
VIEWS: dict[str, Callable[..., Any]] = {
    "select": _select,
    "slice": _slice,
    "split": _split,
    "split_with_sizes": _split,
    "unbind": _unbind,
    **dict.fromkeys(["view", "_unsafe_view"], _reshape),
    **dict.fromkeys(["alias", "detach", "lift_fresh"], lambda x: x),
    "squeeze": _squeeze,
    "unsqueeze": _unsqueeze,
    "expand": _expand,
    **dict.fromkeys(["t", "transpose"], _transpose),
    "permute": _permute,
    "diagonal": _diagonal,
}
WHOLE: dict[str, Callable[..., Any]] = {
    "cat": _cat,
    "stack": _stack,
    "flip": _flip,
    "gather": _gather,
    "index_select": lambda x, dim, index: _index_select(x, dim, _reshape(index, [-1])),
    "index": _index,
    "sum": _sum,
    "prod": partial(_fold, operator.mul, 1.0),
    "any": partial(_fold, operator.or_, 0.0),
    "all": partial(_fold, operator.and_, 1.0),
    "logsumexp": _log_sum_exp,
    **dict.fromkeys(["amax", "max"], partial(_fold, maximum, -math.inf)),
    **dict.fromkeys(["amin", "min"], partial(_fold, minimum, math.inf)),
    "mean": _mean,
    "cumsum": partial(_running, operator.add, 0.0),
    "cumprod": partial(_running, operator.mul, 1.0),
    "_log_softmax": _log_softmax,
    "_softmax": _softmax,
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], _matmul),
    **dict.fromkeys(["addmm", "addmv"], _add_matmul),
    "linalg_solve_triangular": _solve_triangular,
}
