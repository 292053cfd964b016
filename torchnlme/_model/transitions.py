"""The transition probabilities of a Markov chain in continuous time, over one interval."""

import torch
from torch import Tensor

from .._native.control import Tensors, hold, while_loop

Pair = tuple[int, int]  # From a state, to a state.

_MOST_JUMPS = 1 / 16  # Expected in the short step that the series takes.
_SPARE_TERMS = 6  # Beyond the jumps of the longest path. They leave a relative error of about 1e-12.
_FASTEST = 1e30  # A rate times an interval beyond this is taken for infinite. It needs a hundred squarings.


def _normalised(matrix: Tensor) -> Tensor:
    return matrix / matrix.sum(1, keepdim=True)


def _product(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, :, None] * right).sum(1)


def _unfinished(_: Tensor, remaining: Tensor) -> Tensor:
    return remaining > 0


def transition_matrix(amounts: dict[Pair, Tensor], size: int) -> Tensor:
    """exp(Q t), from the scalars q[i, j] t of the allowed transitions. It is NaN if any is negative or infinite.

    This is uniformisation (Jensen 1953), with scaling and squaring: exp(Q t) is proportional to exp((Q + c I) t), whose
    series has no negative term once c is the highest rate of leaving. Nothing cancels, so a tiny probability keeps its
    digits, an impossible one is exactly 0, and equal eigenvalues are no special case.
    """
    given = torch.stack(list(amounts.values()))
    valid = ((given >= 0) & (given < _FASTEST)).all()
    amounts = dict(zip(amounts, torch.where(valid, given, 0.0).unbind()))
    zero, states = given.new_zeros(()), range(size)
    leaving = [sum((amounts.get((start, end), zero) for end in states), zero) for start in states]
    # The result depends neither on c nor on the number of squarings, so these need no derivative.
    highest = hold(torch.stack(leaving).max())
    squarings = torch.log2((highest / _MOST_JUMPS).clamp(min=1.0)).ceil()
    amounts |= {(state, state): highest - leaving[state] for state in states}
    shifted = torch.stack([torch.stack([amounts.get((start, end), zero) for end in states]) for start in states])
    shifted = shifted * torch.exp2(-squarings)

    identity = torch.eye(size, dtype=given.dtype, device=given.device)

    def horner(series: Tensor, order: Tensor) -> Tensors:
        return identity + _product(shifted, series) / order, order - 1

    def square(matrix: Tensor, remaining: Tensor) -> Tensors:
        # Each squaring would double the rounding error in a row's sum.
        return _normalised(_product(matrix, matrix)), remaining - 1

    # Written out, the series would take minutes to compile for six states.
    series, _ = while_loop(_unfinished, horner, identity, given.new_full((), size - 1 + _SPARE_TERMS), brief=True)
    matrix, _ = while_loop(_unfinished, square, _normalised(series), squarings, brief=True)
    return torch.where(valid, matrix, torch.nan)
