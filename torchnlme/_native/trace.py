"""Runs a torch function on placeholder tensors and records what it does as a graph."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .arrays import VIEWS, WHOLE
from .functions import ELEMENTWISE, JUMPS, trunc
from .graph import Graph, Node, Untraceable
from .state import leaving_torch_as_found
from .symbolic import LONGEST_DIMENSION, Rows, Symbolic, common_rows, each, filled, from_sizes

active_tracer: ContextVar[Tracer | None] = ContextVar("active_tracer", default=None)

_FILLS = {"zeros": 0.0, "ones": 1.0, "empty": math.nan, "full": None}
_ON_BOOLEANS = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}
_NOT_MODELS = ("torch", "pyro", "torchnlme")


def _called_by_the_model(depth: int) -> bool:
    """Whether the frame this far above the caller is the user's own code, and not a library's."""
    frame = sys._getframe(depth + 1)
    while frame.f_back and frame.f_globals.get("__name__") in ("torch._tensor", "torch.utils._device", __name__):
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").partition(".")[0] not in _NOT_MODELS


class Placeholder(Tensor):
    """A tensor with a shape and a dtype, but no numbers that could leave torch and pass for constants."""

    symbolic: Symbolic
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> NoReturn:  # type: ignore[override]
        raise RuntimeError("The model has kept a tensor from an earlier call. Keep state out of forward.")

    def _note_if_counted(self) -> None:
        if self.symbolic.rows and (tracer := active_tracer.get()) and _called_by_the_model(2):
            tracer.graph.counts_rows = True

    @property
    def shape(self) -> torch.Size:  # type: ignore[override]
        self._note_if_counted()
        return torch.Size(self.symbolic.shape)

    def size(self, dim: int | None = None) -> Any:
        self._note_if_counted()
        return torch.Size(self.symbolic.shape) if dim is None else self.symbolic.shape[dim]

    def __len__(self) -> int:
        self._note_if_counted()
        return super().__len__()

    def numel(self) -> int:
        self._note_if_counted()
        return math.prod(self.symbolic.shape)

    nelement = numel

    def _refuse_export(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable("it takes values out of torch, as numpy and tolist do")

    numpy = tolist = __array__ = __dlpack__ = _refuse_export

    def __repr__(self, **_: Any) -> str:  # type: ignore[override]
        return "tensor(traced)"


def placeholder(symbolic: Symbolic, dtype: torch.dtype = torch.float64) -> Tensor:
    tensor = Tensor._make_wrapper_subclass(Placeholder, symbolic.shape, dtype=dtype, device=torch.device("cpu"))
    tensor.symbolic = symbolic
    return tensor


@functools.cache
def _result_dtype(func: Any, args: tuple, kwargs: tuple) -> torch.dtype:
    """What torch gives for an elementwise operation on tensors of these dtypes and ranks."""

    def example(value: Any) -> Any:
        return torch.ones((1,) * value[1], dtype=value[0]) if isinstance(value, tuple) else value

    result = func(*map(example, args), **{name: example(value) for name, value in kwargs})
    return (result[0] if isinstance(result, tuple) else result).dtype


def _sketch(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.dtype, min(value.ndim, 1)
    return {float: 0.5, int: 2 * bool(value)}.get(type(value), value)


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (list, tuple)):
        for item in value:
            yield from _tensors(item)


class Tracer(TorchDispatchMode):
    """A tensor that depends on an input is a `Placeholder`. Any other is an ordinary tensor, and a constant.

    An ordinary tensor can come to vary, as in `slopes = torch.zeros(2); slopes[0] = p.k`. Its memory is then shadowed
    by an array of nodes, and filled with NaN, so that a value which leaves by a route unseen here spoils the result.
    """

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.in_scan = False
        self._shadows: dict[int, tuple[Tensor, np.ndarray]] = {}  # By storage, which views share.
        self._read_by_row: list[np.ndarray] = []  # Nodes that a copy was taken from, where torch would give a view.

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports torch._dynamo, which takes seconds.

    def symbolic(self, tensor: Tensor) -> Symbolic:
        if type(tensor) is Placeholder:
            return tensor.symbolic
        if self._varies(tensor):
            memory = self._shadows[tensor.untyped_storage()._cdata][1][tensor.storage_offset() :]
            strides = [memory.itemsize * stride for stride in tensor.stride()]
            return Symbolic(np.ndarray(tensor.shape, object, memory, strides=strides))
        return self._constant(tensor)

    def nodes(self, tensor: Tensor) -> np.ndarray:
        return self.symbolic(tensor).nodes

    def _constant(self, tensor: Tensor) -> Symbolic:
        with torch._C._DisableTorchDispatch():
            values = tensor.detach().numpy()
        rows = from_sizes(values.shape)[1]
        if rows:
            first = values.take([0], rows.axis)
            if values.ndim == 1 and np.array_equal(values, first + np.arange(len(values))):
                return Symbolic(each(lambda start: self.graph.row + start, first), rows)
            if not np.array_equal(values, np.broadcast_to(first, values.shape), equal_nan=True):
                raise Untraceable("it builds a tensor from the number of rows")
            values = first
        return Symbolic(each(self.graph.lift, values), rows)

    def _varies(self, tensor: Tensor) -> bool:
        return type(tensor) is Placeholder or (bool(self._shadows) and tensor.untyped_storage()._cdata in self._shadows)

    def _convert(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.symbolic(value)
        return [self._convert(item) for item in value] if isinstance(value, (list, tuple)) else value

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if not types and not (self._shadows and name not in VIEWS and any(map(self._varies, _tensors(args)))):
            if torch.Tag.nondeterministic_seeded in func.tags:
                raise Untraceable("it draws random numbers")
            made = self._sized_by_rows(name, args, kwargs)
            return func(*args, **kwargs) if made is None else made
        if name in ELEMENTWISE or name in _ON_BOOLEANS or name == "_to_copy":
            dtype = _result_dtype(func, tuple(map(_sketch, args)), tuple(zip(kwargs, map(_sketch, kwargs.values()))))
            result = placeholder(self._elementwise(name, dtype, args, kwargs), dtype)
            return (result, result) if name == "log_sigmoid_forward" else result
        if name in ("_local_scalar_dense", "is_nonzero", "equal"):
            raise Untraceable("it turns a tensor into a Python value, as an `if` does; torch.where does not")
        if name.removeprefix("new_").removesuffix("_like") in _FILLS:
            return self._filled(name, args, kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("it draws random numbers")
        return self._write(name[:-1], args, kwargs) if name.endswith("_") else self._whole(name, args, kwargs)

    def _sized_by_rows(self, name: str, args: Any, kwargs: Any) -> Tensor | None:
        """A new tensor whose size is the number of rows is a placeholder too, and takes no memory."""
        if name in ("arange", "eye"):
            start, stop = (0, args[0]) if len(args) == 1 or name == "eye" else args[:2]
            if stop - start > LONGEST_DIMENSION and len(args) < 3:
                rows = from_sizes([int(stop - start)] * (2 if name == "eye" else 1))[1]
                dtype = kwargs.get("dtype") or (torch.long if isinstance(start + stop, int) else torch.float64)
                return placeholder(Symbolic(np.array([self.graph.row + start]), rows), dtype)
        elif name == "expand" and from_sizes(args[1])[1]:
            return self._whole(name, args, kwargs)
        elif name.removeprefix("new_") in _FILLS and from_sizes(args[name.startswith("new_")])[1]:
            return self._filled(name, args, kwargs)
        return None

    def _filled(self, name: str, args: Any, kwargs: Any) -> Tensor:
        """`zeros`, `new_ones`, `full_like` and the like. Without rows the result is an ordinary constant."""
        like = args[0] if isinstance(args[0], Tensor) else None
        sizes = self.symbolic(args[0]).shape if name.endswith("_like") else args[like is not None]
        value = _FILLS[name.removeprefix("new_").removesuffix("_like")]
        value = args[-1] if value is None else value
        dtype = kwargs.get("dtype") or (torch.tensor(value).dtype if like is None else like.dtype)
        if not from_sizes(sizes)[1]:
            return torch.full(sizes, value if dtype.is_floating_point or value == value else 0, dtype=dtype)
        return placeholder(filled(self.graph.lift(bool(value) if dtype == torch.bool else float(value)), sizes), dtype)

    def _write(self, name: str, args: Any, kwargs: Any) -> Tensor:
        target = args[0]
        if name in ("squeeze", "unsqueeze") and type(target) is Placeholder:
            # Torch's own `matmul` does this, to a result that nothing else holds.
            target.symbolic = VIEWS[name](target.symbolic, *args[1:])
            with torch._C._DisableTorchDispatch():
                Tensor.data.__set__(target, placeholder(target.symbolic, target.dtype))  # type: ignore[attr-defined]
            return target
        if name == "index_put" and len(args) == 3:
            masks = [mask is not None and (mask.dtype, mask.shape) for mask in args[1]]
            if masks == [(torch.bool, target.shape)] and not args[2].ndim:
                name, args = "masked_fill", (target, args[1][0], args[2])
        if name not in ELEMENTWISE and name not in _ON_BOOLEANS:
            raise Untraceable(f"it changes part of a tensor in place ({name})")
        result = self._elementwise(name, target.dtype, args, kwargs)
        if not self._varies(target):
            self._shadow(target)
        nodes, rows = self.symbolic(target)
        if (
            not nodes.flags.writeable
            or rows != result.rows
            or any(np.may_share_memory(nodes, read) for read in self._read_by_row)
        ):
            raise Untraceable(f"it changes part of a tensor in place ({name})")
        nodes[...] = result.nodes
        return target

    def _shadow(self, tensor: Tensor) -> None:
        memory = tensor.detach().as_strided([tensor.untyped_storage().nbytes() // tensor.element_size()], [1], 0)
        if len(memory) > LONGEST_DIMENSION or tensor.requires_grad:
            raise Untraceable("it changes part of a tensor in place")
        self._shadows[tensor.untyped_storage()._cdata] = memory, self._constant(memory).nodes
        if memory.is_floating_point():
            memory.fill_(math.nan)

    def _elementwise(self, name: str, dtype: torch.dtype, args: Any, kwargs: Any) -> Symbolic:
        if name in _ON_BOOLEANS and dtype != torch.bool:
            raise Untraceable(f"it uses {name} on integers")
        function = ELEMENTWISE[_ON_BOOLEANS.get(name, "clone" if name == "_to_copy" else name)]
        to_integer = name in ("_to_copy", "copy") and dtype != torch.bool and not dtype.is_floating_point
        convert = trunc if to_integer else _CONVERSIONS.get(dtype, Node.number)
        lift, names, count = self.graph.lift, list(kwargs), len(args)
        given = [
            self.symbolic(value)
            if isinstance(value, Tensor)
            else lift(value)
            if isinstance(value, (int, float))
            else value
            for value in (*args, *kwargs.values())
        ]
        operands = [value for value in given if type(value) is Symbolic]
        if (to_integer or name in JUMPS or kwargs.get("rounding_mode")) and _called_by_the_model(2):
            self.graph.edges += [node for operand in operands for node in operand.nodes.flat]

        def apply(*values: Any) -> Node:
            return convert(function(*values[:count], **dict(zip(names, values[count:]))))

        arrays = [value.nodes if type(value) is Symbolic else np.array(value, dtype=object) for value in given]
        return Symbolic(each(apply, *arrays), common_rows(operands))

    def _whole(self, name: str, args: Any, kwargs: Any) -> Any:
        rule = VIEWS.get(name) or WHOLE.get(name)
        if rule is None or (name in ("max", "min") and len(args) > 1):
            raise Untraceable(f"it uses torch's `{name}`")
        tensors, symbolic = list(_tensors(args)), self._convert(args)
        dtype = tensors[0].dtype
        if name in ("gather", "index_select", "index"):
            if tensors[-1].dtype == torch.bool:
                raise Untraceable("it selects rows by a mask; torch.where keeps them all")
        elif name in WHOLE:
            if self.in_scan and any(self.symbolic(tensor).rows for tensor in tensors):
                raise Untraceable("it works on all the rows from inside a loop over them")
            dtype = functools.reduce(torch.promote_types, [tensor.dtype for tensor in tensors])
            counts = name in ("sum", "prod", "cumsum", "cumprod") and not dtype.is_floating_point
            dtype = torch.bool if name in ("any", "all") else kwargs.get("dtype") or (torch.long if counts else dtype)
        result = rule(*symbolic, **kwargs)
        if isinstance(result, list):
            return [placeholder(part, dtype) for part in result]
        if name in WHOLE:
            convert = Node.truth if dtype == torch.bool else Node.number
            result = Symbolic(each(lambda item: convert(self.graph.lift(item)), result.nodes), result.rows)
        elif (
            name in ("select", "slice")
            and result.nodes.size
            and not np.may_share_memory(result.nodes, symbolic[0].nodes)
        ):
            self._read_by_row.append(symbolic[0].nodes)
        return placeholder(result, dtype)

    @contextmanager
    def scanning(self) -> Iterator[None]:
        if self.in_scan:
            raise Untraceable("it nests one loop over the rows in another")
        self.in_scan = True
        try:
            yield
        finally:
            self.in_scan = False


def _to_single(node: Node) -> Node:
    """Data is rounded as torch would round it. Rounding a parameter would only make the likelihood rough."""
    return node.number() if node.moves or node.boolean else node.apply("single")


_CONVERSIONS: dict[torch.dtype, Callable[[Node], Node]] = {torch.bool: Node.truth, torch.float32: _to_single}


class InputVector:
    """Stands for a vector whose length is not compiled in. Index it by a slice, or by a tensor of positions."""

    def __init__(self, tracer: Tracer, number: int) -> None:
        self._tracer, self._number = tracer, number

    def __getitem__(self, index: slice | Tensor) -> Tensor:
        graph = self._tracer.graph
        positions, rows = (np.arange(index.stop), None) if isinstance(index, slice) else self._tracer.symbolic(index)
        return placeholder(Symbolic(each(lambda at: graph.input(self._number, graph.lift(at)), positions), rows))


@leaving_torch_as_found
def trace(function: Callable[..., Tensor], columns: Sequence[Hashable], vectors: int) -> list[Node]:
    """The elements of `function(cells, *vectors)`, or of one of its rows. `cells` has these columns, in this order."""
    tracer = Tracer()
    graph = tracer.graph
    # In an order of their own, so that the graph does not depend on the file's.
    loads = {key: graph.load(key, graph.row) for key in sorted(columns, key=repr)}
    cells = placeholder(Symbolic(np.array([[loads[key] for key in columns]], dtype=object), Rows(0)))
    active_tracer.set(tracer)
    with torch.no_grad(), np.errstate(all="ignore"), tracer:
        result = function(cells, *(InputVector(tracer, number) for number in range(vectors)))
    return [node.number() for node in tracer.nodes(result).flat]
