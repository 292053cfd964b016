"""Records torch operations as the interpreter's instructions, without compiling anything.

While it records, an element of a tensor holds either a constant or the **mark** of a cell. Views, copies and indexing
move marks as they would numbers, so torch itself does all of that, and only arithmetic becomes an instruction.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .graph import Untraceable
from .interpreter import ABREAST, ELEMENTWISE, OPERATIONS

_FIRST_MARK = 1.234567 * 2.0**40 // 1  # No constant is near it.
_MOVES = {"cat", "stack", "clone", "copy", "fill", "index", "index_put", "index_select", "flip", "where", "diag_embed"}
_MOVES |= {"_unsafe_view", "unsqueeze", "squeeze", "repeat", "new_empty", "new_zeros", "zeros_like", "ones_like"}
_LARGEST = sys.float_info.max


def _is_mark(values: np.ndarray) -> np.ndarray:
    return (values >= _FIRST_MARK) & (values < _FIRST_MARK + 2**31)


class Recording(TorchDispatchMode):
    """A method named after one of torch's operations takes that operation's arguments, with arrays for tensors."""

    def __init__(self) -> None:
        super().__init__()
        self.n_cells = 0
        self.constants: dict[float, int] = {}  # Their cells.
        self.instructions: list[np.ndarray] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Importing it takes over a second.

    def new_marks(self, count: int) -> np.ndarray:
        self.n_cells += count
        return _FIRST_MARK + np.arange(self.n_cells - count, self.n_cells, dtype=float)

    def cells(self, values: np.ndarray) -> np.ndarray:
        marked = _is_mark(values)
        cells = np.where(marked, values - _FIRST_MARK, 0.0).astype(np.int32)
        if not marked.all():
            numbers, which = np.unique(values[~marked], return_inverse=True)
            for number in numbers.tolist():
                if number not in self.constants:
                    self.constants[number], self.n_cells = self.n_cells, self.n_cells + 1
            cells[~marked] = np.array([self.constants[number] for number in numbers.tolist()])[which]
        return cells

    def _record(self, operation: str, count: int, operands: np.ndarray, length: int = 0) -> np.ndarray:
        head = np.array([OPERATIONS.index(operation), count, self.n_cells, length], dtype=np.int32)
        self.instructions += [head, operands.ravel()]
        return self.new_marks(count)

    def each(self, operation: str, *operands: Any) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, operands))
        cells = np.empty((*shape, len(operands)), dtype=np.int32)
        for position, operand in enumerate(operands):
            cells[..., position] = self.cells(np.asarray(operand, dtype=float))
        return self._record(operation, math.prod(shape), cells).reshape(shape)

    def dot(self, a: Any, b: Any) -> np.ndarray:
        """Along the last dimension. Terms with a constant factor of zero are left out."""
        a, b = (np.asarray(each, dtype=float) for each in (a, b))
        left, right, kept = np.broadcast_arrays(self.cells(a), self.cells(b), (a != 0) & (b != 0))
        pairs, lengths = np.stack([left, right], -1), kept.sum(-1)
        results = np.zeros(lengths.shape)
        for length in np.unique(lengths[lengths > 0]).tolist():
            chosen = lengths == length
            own = pairs[chosen] if length == kept.shape[-1] else pairs[kept & chosen[..., None]].reshape(-1, length, 2)
            padded = np.concatenate([own, own[:1].repeat(-len(own) % ABREAST, 0)])
            operands = padded.view(np.int64).reshape(-1, ABREAST, length).transpose(0, 2, 1).ravel().view(np.int32)
            results[chosen] = self._record("dot", len(padded), operands, length)[: len(own)]
        return results

    def model(self, inputs: Tensor) -> Tensor:
        """From `[1, draws, inputs]` to the kernel's value and gradient."""
        _, draws, width = inputs.shape
        marks = self._record("model", draws * (width + 1), self.cells(inputs.numpy()), draws)
        return torch.from_numpy(marks.reshape(1, draws, width + 1))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, dict(kwargs or {})
        if func.is_view or name.removesuffix("_") in _MOVES:
            return func(*args, **kwargs)
        arrays = [each.numpy() if isinstance(each, Tensor) else each for each in args]
        if not any(isinstance(each, np.ndarray) and _is_mark(each).any() for each in arrays):
            return func(*args, **kwargs)
        target, name = args[0] if name.endswith("_") else kwargs.pop("out", None), name.strip("_")
        rule = getattr(self, f"_{name}", None) or (functools.partial(self.each, name) if name in ELEMENTWISE else None)
        if rule is None:
            raise Untraceable(f"{name} cannot be recorded")
        result = rule(*arrays, **kwargs)
        if isinstance(result, tuple):
            return tuple(map(torch.from_numpy, result))
        result = torch.from_numpy(np.asarray(result))
        return result if target is None else target.copy_(result)

    # Element by element

    def _add(self, a: Any, b: Any, alpha: float = 1) -> np.ndarray:
        return self.each("add", a, b if alpha == 1 else self.each("mul", b, alpha))

    def _sub(self, a: Any, b: Any, alpha: float = 1) -> np.ndarray:
        return self.each("sub", a, b if alpha == 1 else self.each("mul", b, alpha))

    def _rsub(self, a: Any, b: Any) -> np.ndarray:
        return self.each("sub", b, a)

    def _neg(self, x: Any) -> np.ndarray:
        return self.each("mul", x, -1.0)

    def _reciprocal(self, x: Any) -> np.ndarray:
        return self.each("div", 1.0, x)

    def _rsqrt(self, x: Any) -> np.ndarray:
        return self._reciprocal(self.each("sqrt", x))

    def _sigmoid(self, x: Any) -> np.ndarray:
        return self._reciprocal(self._add(self.each("exp", self._neg(x)), 1.0))

    def _pow(self, x: Any, power: int) -> np.ndarray:
        return functools.reduce(functools.partial(self.each, "mul"), [x] * power)

    def _frac(self, x: Any) -> np.ndarray:
        return self._sub(x, self.each("trunc", x))

    def _sign(self, x: Any) -> np.ndarray:
        return self.each("if_at_most", 0.0, x, self.each("if_at_most", x, 0.0, 0.0, 1.0), -1.0)

    def _addcmul(self, x: Any, a: Any, b: Any) -> np.ndarray:
        return self._add(x, self.each("mul", a, b))

    def _clamp(self, x: Any, low: Any = None, high: Any = None) -> np.ndarray:
        x = x if low is None else self.each("maximum", x, low)
        return x if high is None else self.each("minimum", x, high)

    def _threshold(self, x: Any, threshold: float, value: float) -> np.ndarray:
        return self.each("if_at_most", x, threshold, value, x)

    def _nan_to_num(self, x: Any, nan: float = 0.0, high: float = _LARGEST, low: float = -_LARGEST) -> np.ndarray:
        return self.each("nan_to_num", x, nan, high, low)

    # Along dimensions

    def _along(self, reduce: Callable[[np.ndarray], np.ndarray], x: np.ndarray, dims: Any, keep: bool) -> np.ndarray:
        dims = tuple(dims or range(x.ndim))
        x = np.moveaxis(x, dims, range(-len(dims), 0))
        result = reduce(x.reshape(*x.shape[: -len(dims)], math.prod(x.shape[-len(dims) :])))
        return np.expand_dims(result, dims) if keep else result

    def _extreme(self, operation: str, x: np.ndarray) -> np.ndarray:
        while (size := x.shape[-1]) > 1:
            x = self.each(operation, x[..., : (size + 1) // 2], x[..., size // 2 :])
        return x[..., 0]

    def _sum(self, x: np.ndarray, dims: Any = (), keep: bool = False) -> np.ndarray:
        return self._along(lambda x: self.dot(x, 1.0), x, dims, keep)

    def _mean(self, x: np.ndarray, dims: Any = (), keep: bool = False) -> np.ndarray:
        return self._along(lambda x: self.dot(x, 1 / x.shape[-1]), x, dims, keep)

    def _amax(self, x: np.ndarray, dims: Any = (), keep: bool = False) -> np.ndarray:
        return self._along(functools.partial(self._extreme, "maximum"), x, dims, keep)

    def _amin(self, x: np.ndarray, dims: Any = (), keep: bool = False) -> np.ndarray:
        return self._along(functools.partial(self._extreme, "minimum"), x, dims, keep)

    def _median(self, x: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
        """Over the one subject that there is."""
        return x.squeeze(dim), np.zeros_like(x, dtype=int).squeeze(dim)

    def _logsumexp(self, x: np.ndarray, dims: Any, keep: bool = False) -> np.ndarray:
        peak = self._nan_to_num(self._amax(x, dims, True), 0.0, 0.0, 0.0)
        result = self._add(self.each("log", self._sum(self.each("exp", self._sub(x, peak)), dims, True)), peak)
        return result if keep else result.squeeze(tuple(dims))

    def _softmax(self, x: np.ndarray, dim: int, _: bool) -> np.ndarray:
        weights = self.each("exp", self._sub(x, self._amax(x, [dim], True)))
        return self.each("div", weights, self._sum(weights, [dim], True))

    # Matrices

    def _mm(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.dot(a[..., :, None, :], b.swapaxes(-1, -2)[..., None, :, :])

    _bmm, _mv = _mm, dot

    def _addmm(self, x: np.ndarray, a: np.ndarray, b: np.ndarray, beta: float = 1) -> np.ndarray:
        return self._add(self._mm(a, b), x, beta)

    def _linalg_solve_ex(self, matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, ...]:
        """Without pivoting, so only for a positive definite matrix. Only the first result means anything."""
        rows = np.concatenate([matrix, right], -1)
        for pivot in range(matrix.shape[-1]):
            lead = self.each("div", rows[..., pivot, None, 1:], rows[..., pivot, None, :1])
            rows = self._sub(rows[..., 1:], self.each("mul", rows[..., :1], lead))
            rows[..., pivot, None, :] = lead
        return rows, matrix, matrix, matrix
