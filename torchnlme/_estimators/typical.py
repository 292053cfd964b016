"""The likelihood of some subjects with their random effects at zero, as some coordinates of theta are shifted.

The model sees theta only through its inputs, so one call serves any number of shifts.
"""

import torch
from torch import Tensor

from .._density.density import Density


class Typical:
    """`positions` must be typical values or error parameters, in which the inputs are linear."""

    def __init__(self, density: Density, theta: Tensor, subjects: Tensor | None, positions: list[int]) -> None:
        expansion = self._expansion = density.expand(theta)
        self._subjects, self.mean = subjects, expansion.mean(subjects)
        self.slopes = expansion.mean_slopes(subjects)[0][:, [expansion.local[position] for position in positions]]
        self.sizes = expansion.sizes @ self.slopes  # A change over which the model may be far from linear.

    def __call__(self, shifts: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """For `[shifts, positions]`: the log likelihoods, `[subjects, shifts]`, and their gradients in the shift."""
        inputs = (self.mean if mean is None else mean)[:, None] + shifts @ self.slopes.T
        results = self._expansion.gradient(inputs, self._subjects)
        values = results[..., 0].nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return values, results[..., 1:].nan_to_num(0.0, 0.0, 0.0) @ self.slopes
