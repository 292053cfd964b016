"""The `Expansion` of a Pyro function. Its inputs are a subject's unconstrained latent values, then all of theta.

The latent values are centre + spread * u, in a frame that follows their prior. Whatever of the prior is not that normal
distribution counts as likelihood. Any frame gives the same integral, so this one is linear in theta.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._density.expansion import Expansion
from .._native.control import jacobian
from .density import AllSubjects

if TYPE_CHECKING:
    from .likelihood import Likelihood

_STEP = 1e-4


class PyroExpansion(Expansion):
    def __init__(self, density: "Likelihood", theta: Tensor) -> None:
        self._density, self.theta, size, count = density, theta, density.dimension, len(theta)
        self._centre, self._spread = density.frame(theta)
        self.factor = torch.cat([torch.diag(self._spread), theta.new_zeros(count, size)])
        self.varying = torch.arange(size + count, device=theta.device)
        self.slots, self.local = self.varying[:size], list(range(count))
        self.of_effects = self.direct = [True] * count
        own = torch.maximum(theta.abs(), density.coordinates.start.abs())
        own = torch.where(density.coordinates.reach.isinf() & (own > 0), own, 1.0)
        self.sizes = torch.cat([torch.maximum(self._spread, self._centre.abs().mean(0)), own])

    @cached_property
    def _frame_slopes(self) -> tuple[Tensor, Tensor]:
        steps = _STEP * self.sizes[len(self.slots) :]
        pairs = [
            [self._density.measure_frame(self.theta + side * shift) for side in (1, -1)] for shift in torch.diag(steps)
        ]
        centre, spread = (torch.stack([above[part] - below[part] for above, below in pairs], -1) for part in (0, 1))
        return centre / (2 * steps), spread / (2 * steps)

    def mean(self, subjects: Tensor | None) -> Tensor:
        centre = self._centre if subjects is None else self._centre[subjects]
        return torch.cat([centre, self.theta.expand(len(centre), -1)], 1)

    def mean_slopes(self, subjects: Tensor | None) -> Tensor:
        centre = self._frame_slopes[0] if subjects is None else self._frame_slopes[0][subjects]
        return torch.cat([centre, torch.diag(torch.ones_like(self.theta)).expand(len(centre), -1, -1)], 1)

    @cached_property
    def factor_slopes(self) -> Tensor:
        slopes = self.factor.new_zeros(*self.factor.shape, len(self.theta))
        slopes[self.slots, self.slots] = self._frame_slopes[1]
        return slopes

    def gradient(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        """Every subject must have the same theta in each draw."""
        density, size, (centre_slopes, spread_slopes) = self._density, len(self.slots), self._frame_slopes

        def task(everyone: AllSubjects, theta: Tensor, z: Tensor) -> Tensor:
            def log_likelihood(shift: Tensor) -> tuple[Tensor, Tensor]:
                latent, moved = z + shift[:size], theta + shift[size:]
                spread = self._spread + spread_slopes @ (moved - self.theta)
                u = (latent - self._centre - centre_slopes @ (moved - self.theta)) / spread
                frame = -(0.5 * u * u + spread.log() + 0.5 * math.log(2 * math.pi)).sum(1)
                return everyone.layout.total(density.at_latent(moved, latent)) - frame, shift

            value, slopes, _ = jacobian(log_likelihood, z.new_zeros(inputs.shape[2]))
            return torch.cat([value[:, None], slopes], 1)

        return density.run(task, inputs[0, :, size:], inputs[..., :size], subjects, inputs.shape[2])

    def individual(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        size = len(self.slots)
        u = (inputs[..., :size] - self.mean(subjects)[:, None, :size]) / self._spread
        return self._density.individual(self.theta, u, subjects)
