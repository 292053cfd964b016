"""The `Expansion` of a Pyro function. Its inputs are a subject's unconstrained latent values, then all of theta.

The latent values are centre + spread * u, in a frame that follows their prior. Whatever of the prior is not that normal
distribution counts as likelihood. Any frame gives the same integral, so this one is linear in theta.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._density.expansion import Expansion
from .._native.control import jacobian
from .density import AllSubjects

if TYPE_CHECKING:
    from .likelihood import Likelihood

_STEP = 1e-4
LogLikelihood = Callable[[Tensor, Tensor], Tensor]  # Each subject's, of theta and the unconstrained latent values.


def _by_forward_mode(function: LogLikelihood, everyone: AllSubjects, theta: Tensor, z: Tensor) -> Tensor:
    size = z.shape[1]

    def shifted(shift: Tensor) -> tuple[Tensor, Tensor]:
        return function(theta + shift[size:], z + shift[:size]), shift

    value, slopes, _ = jacobian(shifted, z.new_zeros(size + len(theta)))
    return torch.cat([value[:, None], slopes], 1)


def _by_differences(function: LogLikelihood, steps: Tensor, everyone: AllSubjects, theta: Tensor, z: Tensor) -> Tensor:
    in_z, value = everyone.gradient(partial(function, theta), z)
    rises = [function(theta + step, z) - function(theta - step, z) for step in torch.diag(steps)]
    return torch.cat([value[:, None], in_z, torch.stack(rises, 1) / (2 * steps)], 1)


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
        return self.gradient_of(self._density, inputs, subjects)

    def gradient_of(self, density: "Likelihood", inputs: Tensor, subjects: Tensor | None) -> Tensor:
        """Of a density that has the same frame."""
        size = len(self.slots)
        thetas, z = inputs[0, :, size:], inputs[..., :size]
        function = partial(self._log_likelihood, density, *self._frame_slopes)
        if not density.by_differences:
            return density.run(partial(_by_forward_mode, function), thetas, z, subjects, inputs.shape[2])
        # The draws have few values of theta between them. Each stays a plain tensor, on which `if` and .item() work.
        results = inputs.new_empty(density.size if subjects is None else len(subjects), z.shape[1], 1 + inputs.shape[2])
        distinct, which = thetas.unique(dim=0, return_inverse=True)
        task = partial(_by_differences, function, _STEP * self.sizes[size:])
        for number, theta in enumerate(distinct):
            results[:, which == number] = density.run(task, theta, z[:, which == number], subjects, size)
        return results

    def _log_likelihood(
        self, density: "Likelihood", centre_slopes: Tensor, spread_slopes: Tensor, theta: Tensor, z: Tensor
    ) -> Tensor:
        spread = self._spread + spread_slopes @ (theta - self.theta)
        u = (z - self._centre - centre_slopes @ (theta - self.theta)) / spread
        frame = -(0.5 * u * u + spread.log() + 0.5 * math.log(2 * math.pi)).sum(1)
        return density.layout.total(density.at_latent(theta, z)) - frame

    def standardised(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        size = len(self.slots)
        return (inputs[..., :size] - self.mean(subjects)[:, None, :size]) / self._spread

    def individual(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        return self._density.individual(self.theta, self.standardised(inputs, subjects), subjects)
