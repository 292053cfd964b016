"""The papers' competitors, which move in small steps. Each subject tunes its own step, in the warm-up only."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._samplers.transitions import Chains, accept, normal
from .density import AllSubjects, Block

_ADAPTATION = 0.4  # Monolix's δ
_STEPS_AT_ONCE = 50


class Walk(ABC):
    """One block's transition. `variance` is that of its steps in u."""

    target: float

    def __init__(self, block: Block, columns: int) -> None:
        self.block, self.variance = block, block.zeros(block.size, columns) + 0.25

    def tune(self, column: int, accepted: Tensor, rate: float) -> None:
        self.variance[:, column] *= 1 + rate * (accepted[:, 0].double() - self.target)

    @abstractmethod
    def __call__(self, z: Tensor, rate: float, fresh: bool) -> tuple[Tensor, Tensor]:
        """The next z, and each subject's share of accepted steps. Unless `fresh`, z is what the last call gave."""


class Coordinatewise(Walk):
    """A normal step in each coordinate in turn, tuned to Monolix's acceptance rate."""

    target = 0.3

    def __init__(self, block: Block) -> None:
        super().__init__(block, block.dimension)

    def __call__(self, z: Tensor, rate: float, fresh: bool) -> tuple[Tensor, Tensor]:
        block, moves = self.block, []
        if fresh:
            u = block.standardised(z)[:, None]
            self._chains = Chains(u, block.log_joint(z, u))
        for column in range(block.dimension):
            trial = self._chains.u.clone()
            trial[:, 0, column] += self.variance[:, column].sqrt() * normal(z, None, block.size)
            value = block.log_joint(z, trial)
            self._chains, accepted = accept(self._chains, Chains(trial, value), value - self._chains.value, None)
            self.tune(column, accepted, rate)
            moves.append(accepted)
        return block.placed(z, self._chains.u[:, 0]), torch.cat(moves, 1).double().mean(1)


def _gradient(subjects: AllSubjects, theta: Tensor, draw: Tensor) -> Tensor:
    if subjects.density.reverse:  # One draw needs no vmap, and plain autograd is quicker than torch.func.
        with torch.enable_grad():
            u = draw.detach().requires_grad_()
            value = subjects.log_joint(theta, u)
            slope = torch.autograd.grad(value.sum(), u)[0]
    else:
        slope, value = subjects.gradient(lambda u: subjects.log_joint(theta, u), draw)
    return torch.cat([value[..., None], slope], -1)


class Langevin(Walk):
    """Candidates from N(u + γ ∇log π(u), 2γ), tuned to the optimal acceptance rate."""

    target = 0.574

    def __init__(self, block: Block, z: Tensor) -> None:
        super().__init__(block, 1)
        if not block.run(_gradient, z, block.standardised(z)[:, None]).isfinite().all():
            block.derivatives_failed()

    def _at(self, z: Tensor, u: Tensor) -> tuple[Chains, Tensor]:
        outputs = self.block.run(_gradient, z, u)
        value = outputs[..., 0].nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return Chains(u, value), outputs[..., 1:].nan_to_num(0.0, 0.0, 0.0)

    def __call__(self, z: Tensor, rate: float, fresh: bool) -> tuple[Tensor, Tensor]:
        if fresh:
            self._chains, self._slope = self._at(z, self.block.standardised(z)[:, None])
        u, variance = self._chains.u, self.variance[:, None]
        noise = normal(u, None)
        candidate, slope = self._at(z, u + 0.5 * variance * self._slope + variance.sqrt() * noise)
        back = (u - candidate.u - 0.5 * variance * slope) / variance.sqrt()
        log_ratio = candidate.value - self._chains.value + 0.5 * (noise**2 - back**2).sum(-1)
        self._chains, accepted = accept(self._chains, candidate, log_ratio, None)
        self._slope = torch.where(accepted[..., None], slope, self._slope)
        self.tune(0, accepted, rate)
        return self.block.placed(z, self._chains.u[:, 0]), accepted[:, 0].double()


class Walks:
    """The blocks' transitions in turn."""

    def __init__(self, walks: list[Walk], start: Tensor, warmup: int) -> None:
        self.start, self._walks, self._warmup, self._done = start, walks, warmup, 0

    def advance(self, z: Tensor) -> tuple[Tensor, Tensor]:
        states, moves = [], []
        for step in range(_STEPS_AT_ONCE):
            # The rate falls to zero over the second half of the warm-up, so that the step that is kept is not noise.
            rate = _ADAPTATION * min(max(2 * (1 - self._done / self._warmup), 0.0), 1.0) ** 3 if self._warmup else 0.0
            shares = []
            for walk in self._walks:
                z, share = walk(z, rate, fresh=not step or len(self._walks) > 1)
                shares.append(share)
            states.append(z)
            moves.append(torch.cat(shares))
            self._done += 1
        return torch.stack(states), torch.stack(moves)
