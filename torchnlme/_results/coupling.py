"""Turns draws from one distribution into draws from another of its family, changing as few as can be.

This is the maximal coupling of the two (Thorisson 2000, chapter 1).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._density.outcomes import in_support
from .families import rebuilt

_PROPOSALS_AT_ONCE = 1_000_000
_MOST_ROUNDS = 100  # Beyond these the two distributions are the same but for rounding, and any proposal serves.


def _log_density(example: Any, values: Tensor, y: Tensor) -> Tensor:
    distribution = rebuilt(example, values)
    density = distribution.log_prob(y)
    if getattr(example, "positive", False):
        density = density - torch.special.log_ndtr(distribution.loc / distribution.scale)
    return torch.where(in_support(distribution, y) & ~density.isnan(), density, -torch.inf)


def _in_excess(example: Any, own: Tensor, other: Tensor, y: Tensor) -> Tensor:
    """For draws from `own`: whether a point at a random height under its density lies above the other's."""
    return torch.rand_like(y).log() + _log_density(example, own, y) > _log_density(example, other, y)


def coupled(example: Any, sample: Callable[[Tensor], Tensor], old: Tensor, new: Tensor, y: Tensor) -> Tensor:
    """`old` and `new` are `[draws, arguments]`, and `y` was drawn from `old`. `sample` draws from such arguments."""
    y, pending, tries = y.clone(), _in_excess(example, old, new, y).nonzero()[:, 0], 1
    for _ in range(_MOST_ROUNDS):
        if not len(pending):
            break
        own = new[pending, None].expand(-1, tries, -1)
        proposals = sample(own)
        accepted, first = _in_excess(example, own, old[pending, None], proposals).max(1)
        y[pending] = proposals.gather(1, first[:, None])[:, 0]
        pending = pending[~accepted]
        tries = max(min(2 * tries, _PROPOSALS_AT_ONCE // max(len(pending), 1)), 1)
    return y
