"""Runs a torch function on placeholder tensors and records what it does as a graph."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from .arrays import VIEWS, WHOLE, Symbolic, collapse, each, is_rows, nominal_rows
from .functions import ELEMENTWISE, trunc
from .graph import DRAW, SUBJECT, Graph, Node, Untraceable

active_tracer: ContextVar[Tracer | None] = ContextVar("active_tracer", default=None)

_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
_EXPORTS = {"numpy", "tolist", "__array__", "__dlpack__"}
_INDEXING = {"gather", "index_select", "index"}
_ON_BOOLEANS = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}


class Tracer(TorchDispatchMode):
    """Each tensor that depends on an input has an array of nodes beside it. Any other tensor is a constant.

    The tensors themselves give only shapes and dtypes. They hold NaN, so that a value which leaves torch by a route
    that is not seen here spoils the result instead of passing for a constant.
    """

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.in_scan = False
        self._tracked: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._placeholders: set[int] = set()  # By storage, which views share.
        self._read_by_row: set[int] = set()  # Storages with a view whose nodes are a copy, which a write would miss.

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports torch._dynamo, which takes seconds.

    def tensor(self, nodes: Any, shape: Sequence[int], dtype: torch.dtype = torch.float64) -> Tensor:
        """A new placeholder that stands for these nodes."""
        with _disable_current_modes():
            placeholder = torch.full(tuple(shape), math.nan if dtype.is_floating_point else 0, dtype=dtype)
        return self._track(placeholder, np.array(nodes, dtype=object).reshape(collapse(shape)))

    def nodes(self, tensor: Tensor) -> np.ndarray:
        if id(tensor) not in self._tracked:
            self._track(tensor, self._constant(tensor), varies=False)
        return self._tracked[id(tensor)][1]

    def _track(self, tensor: Tensor, nodes: np.ndarray, varies: bool = True) -> Tensor:
        self._tracked[id(tensor)] = tensor, nodes
        if varies:
            self._placeholders.add(tensor.untyped_storage()._cdata)
        return tensor

    def _constant(self, tensor: Tensor) -> np.ndarray:
        with _disable_current_modes():
            values = tensor.detach().numpy()
        for dim, size in enumerate(values.shape):
            if is_rows(size):
                first = values.take([0], dim)
                if values.ndim == 1 and np.array_equal(values, first + np.arange(size)):
                    return each(lambda start: self.graph.row + start, first)
                if not np.array_equal(values, np.broadcast_to(first, values.shape), equal_nan=True):
                    raise Untraceable("it builds a tensor from the number of rows")
                values = first
        return each(self.graph.lift, values)

    def varies(self, value: Any) -> bool:
        if isinstance(value, (list, tuple)):
            return any(map(self.varies, value))
        return isinstance(value, Tensor) and value.untyped_storage()._cdata in self._placeholders

    def _symbolic(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return Symbolic(self.nodes(value), tuple(value.shape))
        return [self._symbolic(item) for item in value] if isinstance(value, (list, tuple)) else value

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("it draws random numbers")
        if name in ("squeeze_", "unsqueeze_"):
            nodes, result = self.nodes(args[0]), func(*args, **kwargs)
            return self._track(result, nodes.reshape(collapse(result.shape)), varies=False)
        in_place = name.endswith("_")
        # A view of a constant is followed too: something that varies may yet be written through it.
        followed = name in VIEWS or (in_place and id(args[0]) in self._tracked)
        if name in _SHAPE_ONLY or not (followed or self.varies([args, list(kwargs.values())])):
            return func(*args, **kwargs)
        if name in ("_local_scalar_dense", "is_nonzero", "equal"):
            raise Untraceable("it turns a tensor into a Python value, as an `if` does; torch.where does not")
        if in_place:
            return self._write(name[:-1], func, args, kwargs)
        if name == "_to_copy" or name in ELEMENTWISE or name in _ON_BOOLEANS:
            result = func(*args, **kwargs)
            first = result[0] if isinstance(result, tuple) else result
            self._track(first, self._elementwise(name, first, args, kwargs))
            return result
        return self._whole(name, func, args, kwargs)

    def _write(self, name: str, func: Any, args: Any, kwargs: Any) -> Tensor:
        target, nodes = args[0], self.nodes(args[0])
        if name == "index_put" and [mask.dtype for mask in args[1]] == [torch.bool] and not args[2].ndim:
            mask = args[1][0]
            if mask.shape == target.shape and len(args) == 3:
                name, args, func = "masked_fill", (target, mask, args[2]), Tensor.masked_fill_
        if (
            not nodes.flags.writeable
            or target.untyped_storage()._cdata in self._read_by_row
            or not (name in ELEMENTWISE or name in _ON_BOOLEANS)
        ):
            raise Untraceable(f"it changes part of a tensor in place ({name})")
        nodes[...] = self._elementwise(name, target, args, kwargs)
        return self._track(func(*args, **kwargs), nodes, self.varies(args))

    def _elementwise(self, name: str, result: Tensor, args: Any, kwargs: Any) -> np.ndarray:
        if name in _ON_BOOLEANS and result.dtype != torch.bool:
            raise Untraceable(f"it uses {name} on integers")
        function = ELEMENTWISE[_ON_BOOLEANS.get(name, "clone" if name == "_to_copy" else name)]
        convert: Callable[[Node], Node] = Node.truth if result.dtype == torch.bool else Node.number
        if name in ("_to_copy", "copy") and result.dtype != torch.bool and not result.is_floating_point():
            convert = trunc

        def operand(value: Any) -> Any:
            if isinstance(value, Tensor):
                return self.nodes(value)
            return np.array(self.graph.lift(value) if isinstance(value, (int, float)) else value, dtype=object)

        def apply(*values: Any) -> Node:
            return convert(function(*values[: len(args)], **dict(zip(kwargs, values[len(args) :]))))

        nodes = each(apply, *map(operand, (*args, *kwargs.values())))
        shape = collapse(result.shape)
        return nodes if nodes.shape == shape else np.broadcast_to(nodes, shape).copy()

    def _whole(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        rule = VIEWS.get(name) or WHOLE.get(name)
        if rule is None or (name in ("max", "min") and len(args) > 1):
            raise Untraceable(f"it uses torch's `{name}`")
        symbolic = self._symbolic(args)
        if name in _INDEXING:
            args = (*args[:-1], _valid_index(args[-1]))
        elif self.in_scan and name in WHOLE and isinstance(args[0], Tensor) and any(map(is_rows, args[0].shape)):
            raise Untraceable("it works on all the rows from inside a loop over them")
        result = func(*args, **kwargs)
        several = isinstance(result, (list, tuple))
        nodes = rule(() if several else tuple(result.shape), *symbolic, **kwargs) if _has_inputs(name, args) else None
        if several:
            for tensor, part in zip(result, nodes or []):
                self._track(tensor, part, varies=False)
        elif nodes is not None and nodes.size:
            if name in ("select", "slice") and not np.may_share_memory(nodes, symbolic[0].nodes):
                self._read_by_row.add(result.untyped_storage()._cdata)
            self._track(result, nodes if name in VIEWS else nodes.copy(), self.varies(args))
        return result

    @contextmanager
    def scanning(self) -> Iterator[None]:
        if self.in_scan:
            raise Untraceable("it nests one loop over the rows in another")
        self.in_scan = True
        try:
            yield
        finally:
            self.in_scan = False


class _Escapes(TorchFunctionMode):
    """Watches the ways out of torch that no operator takes."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _EXPORTS and self._tracer.varies(args[0]):
            raise Untraceable(f"it takes values out of torch with {name}")
        result = func(*args, **(kwargs or {}))
        if name in ("__len__", "size", "numel") or type(result) is torch.Size:
            caller = sys._getframe(1)
            while caller.f_back and caller.f_globals.get("__name__") in ("torch.overrides", "torch._tensor"):
                caller = caller.f_back
            if caller.f_globals.get("__name__", "").partition(".")[0] not in ("torch", "pyro", "torchnlme"):
                self._tracer.graph.counts_rows = True
        return result


def _has_inputs(name: str, args: Any) -> bool:
    """An operation on an empty tensor gives a constant."""
    return name in ("cat", "split", "split_with_sizes") or all(arg.numel() for arg in args if isinstance(arg, Tensor))


def _valid_index(index: Any) -> Any:
    if isinstance(index, (list, tuple)):
        return [None if item is None else _valid_index(item) for item in index]
    if index.dtype == torch.bool:
        raise Untraceable("it selects rows by a mask; torch.where keeps them all")
    return torch.zeros_like(index)


def trace(function: Callable[..., Tensor], shared: int, columns: int, own: int, draw: int) -> Symbolic:
    """Trace `function(shared, table, own, draw)`, given the width of each argument. Only `table` has rows."""
    tracer = Tracer()
    graph = tracer.graph

    def vector(kind: str, width: int, free: int) -> Tensor:
        if is_rows(width):
            raise Untraceable(f"one of its inputs has {width} elements, which the tracer takes for rows")
        return tracer.tensor([graph.leaf(kind, index, free, moving=True) for index in range(width)], [width])

    table = tracer.tensor([graph.load(column, graph.row) for column in range(columns)], [nominal_rows.get(), columns])
    inputs = vector("shared", shared, 0), table, vector("own", own, SUBJECT), vector("draw", draw, DRAW | SUBJECT)
    token = active_tracer.set(tracer)
    try:
        with torch.no_grad(), np.errstate(all="ignore"), _Escapes(tracer), tracer:
            result = function(*inputs)
        return Symbolic(each(Node.number, tracer.nodes(result)), tuple(result.shape))
    finally:
        active_tracer.reset(token)
