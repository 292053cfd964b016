"""The limited-memory BFGS direction (Nocedal and Wright 2006, algorithm 7.4), for a maximum.

Torch's own optimiser keeps its state to itself, and cannot refuse a step at which the function fails.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_PAIRS = 60
_LEAST_CURVATURE = 1e-10  # The cosine between a step and the fall in the gradient, for the pair to be kept.


class Memory(NamedTuple):
    """`[pairs, coordinates]`, the oldest first."""

    steps: Tensor
    falls: Tensor  # Of the gradient, over each step.

    @classmethod
    def empty(cls, like: Tensor) -> "Memory":
        return cls(like.new_zeros(0, len(like)), like.new_zeros(0, len(like)))

    def after(self, step: Tensor, fall: Tensor) -> "Memory":
        if not step @ fall > _LEAST_CURVATURE * step.norm() * fall.norm():
            return self
        return Memory(torch.cat([self.steps, step[None]])[-_PAIRS:], torch.cat([self.falls, fall[None]])[-_PAIRS:])

    def direction(self, gradient: Tensor) -> Tensor:
        """The two loops, each as one triangular system (Byrd, Nocedal and Schnabel 1994). There must be a pair."""
        steps, falls = self
        products = steps @ falls.T
        upper = products.triu()
        alpha = torch.linalg.solve_triangular(upper, (steps @ gradient)[:, None], upper=True)[:, 0]
        scaled = (gradient - alpha @ falls) * products[-1, -1] / falls[-1].square().sum()
        rest = products.diagonal() * alpha - falls @ scaled
        return scaled + torch.linalg.solve_triangular(upper.T, rest[:, None], upper=False)[:, 0] @ steps
