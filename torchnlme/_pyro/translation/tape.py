"""Records where every element of every tensor comes from, while a function runs.

Each element gets a number. The numbers of a tensor lie in a shadow of its storage, so views and changes in place need
no rules. The number 0 marks a plain constant, whose value is in the tensor itself.
"""

import os
import traceback
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from ..._errors import _PACKAGE
from .operations import BLANKS, ELEMENTWISE, MOVES, SYNONYMS, TAKE_NUMBERS, WRITTEN_OUT, Untranslatable, in_pairs

NOBODY = -1
_MOST_ELEMENTS, _MOST_OPERANDS = 30_000_000, 3
_LIBRARIES = tuple(folder + os.sep for folder in (_PACKAGE, *torch.__path__, *pyro.__path__))


class Kind(NamedTuple):
    """An operation, with its other arguments; or else one of these, with which one.

    "data", "theta" and "effect" start afresh, as does what is "unreadable". An element is the "same" as its operand, or
    a "join" of the numbers that a network reads, or an "output" of a network for those.
    """

    op: str
    detail: Hashable


class Elements(NamedTuple):
    """A finished tape. Its arrays have an entry for each element."""

    kinds: list[Kind]
    kind: np.ndarray  # A position in `kinds`.
    operands: np.ndarray  # `[3, elements]`; 0 where there are fewer.
    value: np.ndarray  # That of data.
    lowest: np.ndarray  # The first
    highest: np.ndarray  # and the last subject whose effects it depends on, or NOBODY.


class _Block(NamedTuple):
    span: slice
    kind: Any
    operands: Sequence[Tensor] = ()
    shape: tuple[int, ...] = ()
    value: Any = 0.0
    subject: Any = NOBODY


@dataclass
class _Shadow:
    numbers: Tensor
    owner: Tensor  # Kept, so that no other storage takes its address.
    live: bool = False  # Whether it may depend on a parameter or a latent value.


def users_line() -> str:
    """The innermost one that is running."""
    frames = [frame for frame in traceback.extract_stack() if not frame.filename.startswith((*_LIBRARIES, "<frozen"))]
    return f"{os.path.basename(frames[-1].filename)}, line {frames[-1].lineno}" if frames else "the function"


def _tensors(values: Any) -> list[Tensor]:
    if isinstance(values, Tensor):
        return [values]
    return [tensor for value in values for tensor in _tensors(value)] if isinstance(values, (list, tuple)) else []


class Tape(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self._kinds: dict[Kind, int] = {Kind("data", ""): 0}
        self._blocks: list[_Block] = []
        self._shadows: dict[int, _Shadow] = {}
        self._size = 1
        self.single = False  # Whether anything was worked out in single precision.

    def _code(self, kind: Kind) -> int:
        return self._kinds.setdefault(kind, len(self._kinds))

    def _new(self, like: torch.Size, kind: Any, **fields: Any) -> Tensor:
        span = slice(self._size, self._size + like.numel())
        if span.stop > _MOST_ELEMENTS:
            raise Untranslatable(f"it works out more than {_MOST_ELEMENTS:,} numbers. Write it as an nlme.Model")
        self._size = span.stop
        self._blocks.append(_Block(span, kind, **fields))
        return torch.arange(span.start, span.stop).view(like)

    def _shadow(self, tensor: Tensor) -> _Shadow | None:
        return self._shadows.get(tensor.untyped_storage()._cdata)

    def _view(self, tensor: Tensor) -> Tensor:
        shadow = self._shadow(tensor)
        if shadow is None:
            return torch.zeros(tensor.shape, dtype=torch.long)
        return shadow.numbers.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def _write(self, tensor: Tensor, numbers: Tensor, live: bool) -> None:
        storage = tensor.untyped_storage()
        if storage._cdata not in self._shadows:
            blank = torch.zeros(storage.nbytes() // tensor.element_size(), dtype=torch.long)
            self._shadows[storage._cdata] = _Shadow(blank, tensor)
        self._shadows[storage._cdata].live |= live
        self.single |= tensor.is_floating_point() and tensor.dtype != torch.float64
        self._view(tensor).copy_(numbers)

    def _data(self, tensor: Tensor, name: str = "") -> Tensor:
        values = tensor.detach().double().flatten().numpy().copy()
        return self._new(tensor.shape, self._code(Kind("data", name)), value=values)

    def _numbers(self, tensor: Tensor) -> Tensor:
        numbers = self._view(tensor)
        return numbers.clone() if numbers.all() else torch.where(numbers > 0, numbers, self._data(tensor))

    def is_live(self, value: Any) -> bool:
        return any((shadow := self._shadow(tensor)) is not None and shadow.live for tensor in _tensors(value))

    def numbers(self, tensor: Tensor) -> np.ndarray:
        """Those of its elements, in order."""
        with _disable_current_modes():
            return self._numbers(tensor).flatten().numpy()

    def name(self, tensor: Tensor, name: str) -> None:
        """Before the run: this is an argument of the function."""
        if tensor.is_contiguous() or 0 not in tensor.stride():
            self._write(tensor, self._data(tensor, name), live=False)

    def unknowns(self, like: Tensor, kinds: Sequence[Kind], which: np.ndarray, subject: Any = NOBODY) -> Tensor:
        """A copy whose elements start afresh. `which` has each one's position in `kinds`."""
        with _disable_current_modes():
            copy = like.detach().clone(memory_format=torch.contiguous_format)
            codes = np.array([self._code(kind) for kind in kinds])[which]
            self._write(copy, self._new(copy.shape, codes, subject=subject), live=True)
        return copy

    def kept_apart(self, tensor: Tensor, slots: np.ndarray) -> Tensor:
        """A copy whose slots are never read as one expression, however alike they are worked out."""
        with _disable_current_modes():
            copy = tensor.clone(memory_format=torch.contiguous_format)
            codes = np.array([self._code(Kind("same", slot)) for slot in range(slots.max() + 1)])[slots]
            self._write(
                copy, self._new(copy.shape, codes, operands=[self._numbers(tensor)], shape=copy.shape), live=True
            )
        return copy

    def network_output(self, number: int, arguments: Sequence[Tensor], output: Tensor, rows: int) -> Tensor:
        """A copy, each of whose rows depends on the same row of the arguments. Call it with the tape off."""
        inputs = torch.cat([self._numbers(each).reshape(rows, -1) for each in arguments], 1)
        column, code = torch.Size([rows, 1]), self._code(Kind("join", ""))

        def join(*operands: Tensor) -> Tensor:
            return self._new(column, code, operands=operands, shape=column)

        joined = in_pairs(join, [join(each) for each in inputs.split(1, 1)])
        copy, shape = output.clone(memory_format=torch.contiguous_format), (rows, output.numel() // rows)
        codes = np.tile([self._code(Kind("output", (number, at))) for at in range(shape[1])], rows)
        self._write(copy, self._new(copy.shape, codes, operands=[joined], shape=shape), live=True)
        return copy

    def unreadable(self, like: Tensor, complaint: str) -> Tensor:
        """A copy that no term of the log density may depend on."""
        return self.unknowns(like, [Kind("unreadable", complaint)], np.zeros(like.numel(), dtype=int))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func.is_view:
            return func(*args, **kwargs)
        name = func.overloadpacket.__name__.removesuffix("_")
        given = _tensors([*args, *kwargs.values()])
        if name in (*BLANKS, "_unsafe_view") or not any(map(self._shadow, given)):
            return func(*args, **kwargs)
        if torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        live = self.is_live(given)
        numbers = None if "out" in kwargs else self._follow(SYNONYMS.get(name, name), func, args, kwargs, live)
        if numbers is None and live:
            raise Untranslatable(f"{users_line()} {_complaint(name)}")
        result = func(*args, **kwargs)
        if numbers is not None:
            first = _tensors(result)[0]
            self._write(first, numbers.reshape(first.shape), live)
        elif func._schema.is_mutable:  # Data that has been changed in an unknown way is a plain constant.
            for changed in _tensors(result):
                self._view(changed).zero_()
        return result

    def _follow(self, name: str, func: Any, args: tuple, kwargs: dict, live: bool) -> Tensor | None:
        """The numbers of an operation's result, if it has a rule."""
        if name == "_to_copy":
            return self._converted(args[0], kwargs.get("dtype") or args[0].dtype)
        if name in MOVES:
            return self._moved(name, func, args, kwargs)
        if name in WRITTEN_OUT and live:
            with self:
                result = WRITTEN_OUT[name](*args, **kwargs)
            return self._numbers(result)
        if name in ELEMENTWISE and name not in WRITTEN_OUT:
            return self._elementwise(name, args, kwargs)
        return None

    def _converted(self, tensor: Tensor, dtype: torch.dtype) -> Tensor:
        if dtype == torch.bool:
            return self._elementwise("ne", (tensor, 0), {})
        if tensor.is_floating_point() and not dtype.is_floating_point:
            return self._elementwise("trunc", (tensor,), {})
        return self._view(tensor)

    def _moved(self, name: str, func: Any, args: tuple, kwargs: dict) -> Tensor | None:
        moved = MOVES[name]
        others = [arg for position, arg in enumerate(args) if position not in moved]
        accumulates = name == "index_put" and any(args[3:])
        if self.is_live(others) or accumulates or "reduce" in kwargs:
            return None

        def shadowed(arg: Any) -> Any:
            if isinstance(arg, list | tuple):
                return [shadowed(each) for each in arg]
            return self._view(arg) if isinstance(arg, Tensor) else 0

        return func(*(shadowed(arg) if position in moved else arg for position, arg in enumerate(args)), **kwargs)

    def _elementwise(self, name: str, args: tuple, kwargs: dict) -> Tensor:
        if name in TAKE_NUMBERS:
            args = tuple(
                torch.tensor(arg, dtype=torch.float64) if isinstance(arg, int | float) else arg for arg in args
            )
        operands = [self._numbers(arg) for arg in args if isinstance(arg, Tensor)]
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        template = tuple(... if isinstance(arg, Tensor) else arg for arg in args)
        kind = self._code(Kind(name, (template, tuple(kwargs.items()))))
        return self._new(torch.Size(shape), kind, operands=operands, shape=shape)

    def finish(self) -> Elements:
        self._shadows.clear()
        kind, value = np.zeros(self._size, dtype=np.int32), np.zeros(self._size)
        operands = np.zeros((_MOST_OPERANDS, self._size), dtype=np.int32)
        last = np.iinfo(np.int32).max
        lowest, highest = np.full(self._size, last, dtype=np.int32), np.full(self._size, NOBODY, dtype=np.int32)
        for block in self._blocks:
            span = block.span
            kind[span], value[span] = block.kind, block.value
            if block.subject is not NOBODY:
                lowest[span] = highest[span] = block.subject
            for position, operand in enumerate(block.operands):
                own = operands[position, span] = np.broadcast_to(operand.numpy(), block.shape).ravel()
                lowest[span] = np.minimum(lowest[span], lowest[own])
                highest[span] = np.maximum(highest[span], highest[own])
        self._blocks.clear()
        return Elements(list(self._kinds), kind, operands, value, np.minimum(lowest, highest), highest)


def _complaint(name: str) -> str:
    if name in ("_local_scalar_dense", "is_nonzero", "equal", "any", "all"):
        return "takes a parameter or a latent value out of torch, as `if` and .item() do. Use torch.where"
    if name in MOVES or name == "nonzero":
        return "indexes by a parameter or a latent value, or adds into an index. Use torch.where"
    return f"applies {name} to a parameter or a latent value. Write that with elementwise operations and sums"
