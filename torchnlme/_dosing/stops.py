"""Times at which a model's own rates may jump. The solver ends an interval at each, as it does at a dose."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import ModelError
from .._native.control import Tensors, hold, while_loop
from .._native.linearised import Rates
from .integration import Memory, Tolerance, integrate
from .regimen import per_row

_NUDGE = 5e-14  # of the subject's largest time. It is less than any dose's, so that the two cannot tie.


def stops_by_row(stops: Any, time: Tensor) -> Tensor | None:
    """`[rows, stops, 2]`: when the rates jump, and when the solver stops for that. None if there are no stops."""
    if not isinstance(stops, Sequence) or isinstance(stops, str):
        raise ModelError(f"stops= must be a list of times, as in stops=[p.switch]; it is {type(stops).__name__}.")
    pairs = []
    for stop in stops:
        jump = per_row(stop, time, "Each of stops=")
        # A stop that ties with a row or a dose would merge with it and lose its derivative. Bring it just ahead.
        may_move = isinstance(stop, Tensor) and time.dtype == torch.float64
        halt = jump - _NUDGE * time.abs().max() if may_move else jump
        pairs.append(torch.stack([jump, halt], 1))
    return torch.stack(pairs, 1) if pairs else None


def _after(rates: Rates, jump: Tensor) -> Rates:
    """The solver stops a little before a jump, but the rates from there on must be those beyond it."""
    first = jump + hold(2 * torch.finfo(jump.dtype).eps * jump.abs())
    return lambda time, amounts: rates(torch.where(time < first, first, time), amounts)


def integrate_with_stops(
    rates: Rates, amounts: Tensor, start: Tensor, end: Tensor, memory: Tensor, tolerance: Tolerance, stops: Tensor
) -> Tensors:
    """The amounts and packed memory at `end`. `stops` is one row of `stops_by_row`; a NaN fails every comparison."""

    def piece(time: Tensor, amounts: Tensor, memory: Tensor) -> Tensors:
        until, last_jump = end, time
        for jump, halt in (pair.unbind() for pair in stops.unbind()):
            until = torch.where((halt > time) & (halt < until), halt, until)
            last_jump = torch.where((halt <= time) & (jump > last_jump), jump, last_jump)
        beyond = _after(rates, last_jump)
        amounts, following = integrate(beyond, amounts, time, until, Memory.unpacked(memory), tolerance)
        return until, amounts, following.packed()

    return while_loop(lambda time, *_: time < end, piece, start, amounts, memory)[1:]
