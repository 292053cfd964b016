"""Torch's operations, by their ATen names, sorted by what they do to the elements of a tensor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._native.functions import ELEMENTWISE as _COMPILED

_LONGEST_SUM = 256  # terms, each of which is written out


class Untranslatable(Exception):
    """Its text follows "because", and ends with a remedy."""


# These only move elements. The numbers are the positions of the arguments whose elements they move.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("clone", "_to_copy", "index", "index_select", "gather", "take", "masked_select"), (0,)),
    **dict.fromkeys(("cat", "stack", "repeat", "flip", "roll", "tril", "triu", "diag_embed", "zero"), (0,)),
    "copy": (0, 1),
    "fill": (0, 1),
    "index_put": (0, 2),
    "index_copy": (0, 3),
    "scatter": (0, 3),
}
# These read only a shape.
BLANKS = {"zeros_like", "ones_like", "empty_like", "full_like", "new_zeros", "new_ones", "new_empty", "new_full"}
SYNONYMS = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}
ELEMENTWISE = set(_COMPILED) - set(MOVES)
# A Python number among these ones' arguments is data, which may differ from one turn of a loop to the next.
TAKE_NUMBERS = {"add", "sub", "rsub", "mul", "div", "pow", "lt", "le", "gt", "ge", "eq", "ne", "xlogy", "masked_fill"}
TAKE_NUMBERS |= {"clamp", "clamp_min", "clamp_max"}
CONDITIONS = {"where": 0, "masked_fill": 1}  # The position of the argument that must be boolean.


def _parts(x: Tensor, dim: int) -> Sequence[Tensor]:
    if x.shape[dim] > _LONGEST_SUM:
        raise Untranslatable(f"it sums over {x.shape[dim]:,} values. Pick a subject's values as effect[subject]")
    return x.unbind(dim)


def in_pairs(combine: Callable[..., Tensor], parts: Sequence[Tensor]) -> Tensor:
    """As `reduce`. A chain of hundreds would be too deep for the recursion that reads a tape."""
    half = len(parts) // 2
    return combine(in_pairs(combine, parts[:half]), in_pairs(combine, parts[half:])) if half else parts[0]


def _fold(combine: Callable[..., Tensor], x: Tensor, dims: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    dims = [dims] if isinstance(dims, int) else dims or range(x.ndim)
    for dim in dims if x.ndim else ():
        x = in_pairs(combine, _parts(x, dim)).unsqueeze(dim)
    return x


def _mean(x: Tensor, dims: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    total = _fold(torch.add, x, dims)
    return total * (total.numel() / x.numel())


def _running(combine: Callable[..., Tensor], x: Tensor, dim: int, **_: Any) -> Tensor:
    first, *rest = _parts(x, dim)
    totals = [first]
    for part in rest:
        totals.append(combine(totals[-1], part))
    return torch.stack(totals, dim)


def _product(a: Tensor, b: Tensor) -> Tensor:
    terms = (left[..., :, None] * right[..., None, :] for left, right in zip(_parts(a, -1), _parts(b, -2)))
    return in_pairs(torch.add, list(terms))


def _log_softmax(x: Tensor, dim: int, *_: Any) -> Tensor:
    return x - _fold(torch.logaddexp, x, dim)


def _cholesky(matrix: Tensor, upper: bool = False, **_: Any) -> Tensor:
    size, root = matrix.shape[-1], torch.zeros_like(matrix)
    for row in range(size):
        for column in range(row + 1):
            left = matrix[..., row, column] - sum(root[..., row, k] * root[..., column, k] for k in range(column))
            root[..., row, column] = left.sqrt() if row == column else left / root[..., column, column]
    return root.mT if upper else root


def _solve_triangular(matrix: Tensor, right: Tensor, *, upper: bool, **options: bool) -> Tensor:
    if upper or options.get("unitriangular") or not options.get("left", True):
        raise Untranslatable("it solves with a matrix that is not lower triangular. Write the solution out")
    solved: list[Tensor] = []
    for row, part in enumerate(_parts(right, -2)):
        known = sum(matrix[..., row, column, None] * each for column, each in enumerate(solved))
        solved.append((part - known) / matrix[..., row, row, None])
    return torch.stack(solved, -2)


def _pad(x: Tensor, widths: list[int], value: float = 0.0) -> Tensor:
    for back, (before, after) in enumerate(zip(widths[::2], widths[1::2]), 1):
        edge = torch.full_like(x.narrow(-back, 0, 1), value)
        x = torch.cat([*[edge] * before, x, *[edge] * after], -back)
    return x


# These in terms of the others. A result has the right elements in the right order, but perhaps not the right shape.
WRITTEN_OUT: dict[str, Callable[..., Tensor]] = {
    "sum": partial(_fold, torch.add),
    "prod": partial(_fold, torch.mul),
    "amax": partial(_fold, torch.maximum),
    "amin": partial(_fold, torch.minimum),
    "logsumexp": partial(_fold, torch.logaddexp),
    "mean": _mean,
    "cumsum": partial(_running, torch.add),
    "cumprod": partial(_running, torch.mul),
    "mm": _product,
    "bmm": _product,
    "mv": lambda a, b: _product(a, b[:, None]),
    "dot": lambda a, b: _product(a[None], b[:, None]),
    "addmm": lambda c, a, b, beta=1, alpha=1: beta * c + alpha * _product(a, b),
    "_log_softmax": _log_softmax,
    "_softmax": lambda *args: _log_softmax(*args).exp(),
    "log_sigmoid_forward": lambda x: -torch.logaddexp(-x, torch.zeros_like(x)),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "constant_pad_nd": _pad,
}
