"""The likelihood of some subjects with their random effects at zero, as some coordinates of theta are shifted.

The model sees theta only through its inputs, so one call serves any number of shifts.
"""

import torch
from torch import Tensor

from .._density.density import Density, no_probability_if_undefined


class Typical:
    """`positions` must be structural or error parameters, in which the inputs are linear."""

    def __init__(self, density: Density, theta: Tensor, subjects: Tensor | None, positions: list[int]) -> None:
        expansion = self._expansion = density.expand(theta)
        self._density, self._subjects = density, density.everyone if subjects is None else subjects
        self.mean = expansion.mean(subjects)
        self.slopes = expansion.mean_slopes(subjects)[0][:, [expansion.local[position] for position in positions]]
        # A change over which the model may be far from linear.
        self.sizes = torch.where(density.coordinates.reach[positions].isinf(), expansion.sizes @ self.slopes.abs(), 1.0)

    def __call__(self, shifts: Tensor) -> Tensor:
        """`[subjects, shifts]`, for `[shifts, positions]`."""
        density, moves = self._density, shifts @ self.slopes.T
        mean, parts = self.mean.expand(len(self._subjects), -1), []
        for rows in density.chunks(torch.arange(len(mean), device="cpu"), 2 * moves.numel()):
            parts.append(self._expansion.gradient(mean[rows, None] + moves, self._subjects[rows]))
        return density.marginal(no_probability_if_undefined(torch.cat(parts)[..., 0]))
