"""How many points each subject gets. A few subjects, with curved ridges or long tails, often make most of the error."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .moments import REPLICATES
from .shapes import FEW

_POINTS_IN_ALL, _PROBES_IN_ALL = 8192, 1024  # at first
_MOST_PROBES = 2048
_MEMORY = 0.6  # The weight of the earlier estimates of a subject's difficulty. Four replicates judge it only roughly.
_COMMON = 0.05  # For the same reason, each subject is credited with this much of the average.
_MOST_DOUBLINGS = 3


class Allocation(NamedTuple):
    """Points are counted in one replicate, and are powers of two."""

    points: Tensor  # For each subject, on the CPU.
    # `[subjects, 2]`: its shares of the variance of the log likelihood and of the score, were all given equal points.
    difficulty: Tensor
    probes: np.ndarray  # For each coordinate of theta, a typical subject's points for the model's Hessian along it.

    @classmethod
    def at_first(cls, density: Density) -> "Allocation":
        size, free = density.dimension, density.coordinates.free
        # A regression needs several points for each control variate. With few subjects, more cost next to nothing.
        spare = min(_POINTS_IN_ALL / REPLICATES / density.n_subjects, max(4 * density.cost.free_draws, 32))
        points = _power_of_two(max(5 * size, spare, 16)) if size else 1
        least = 4 if density.n_subjects < 1000 else 2 if size > FEW else 1
        probes = min(max(_power_of_two(_PROBES_IN_ALL / REPLICATES / density.n_subjects), least), 32) if size else 2
        while probes > 2 and probes * sum(not entry.random for entry in free) > 2 * points:
            probes //= 2
        difficulty = torch.zeros(density.size, 2, dtype=torch.float64, device=density.device)
        return cls(torch.full((density.size,), points, device="cpu"), difficulty, np.full(len(free), probes))

    @staticmethod
    def probes_for(typical: int, difficulty: float) -> int:
        """A subject that has more points than is typical gets more probes too."""
        return min(max(2 ** round(math.log2(typical * difficulty)), min(typical, 2)), _MOST_PROBES)

    def draws(self, density: Density, probed: np.ndarray) -> float:
        """About how many an estimate takes, if these coordinates need probes."""
        points = float(density.total(self.points.to(density.device)))
        return REPLICATES * (points + density.n_units * float(self.probes[probed].sum()))

    def learnt(self, density: Density, variances: Tensor, rate: float) -> "Allocation":
        """From each subject's Monte Carlo variances, which fall as the points to the power `rate`."""
        difficulty = variances.nan_to_num(0.0, 0.0) * self.points.to(variances.device)[:, None] ** rate
        shares = difficulty / density.total(difficulty).clamp(min=1e-300)
        return self._replace(difficulty=torch.lerp(shares, self.difficulty, _MEMORY))

    def with_more_points(self, density: Density, factors: tuple[float, float], rate: float, most: int) -> "Allocation":
        """As few as should divide the two variances by these factors. Each subject's rise at most eightfold."""
        points = self.points.to(density.device).double()[:, None]
        difficulty = self.difficulty + _COMMON * density.total(self.difficulty) / density.n_units + 1e-300
        # Neyman's allocation, for this rate.
        best = difficulty ** (1 / (1 + rate))
        allowed = density.total(difficulty / points**rate) / density.coordinates.tensor(factors).clamp(min=1e-9)
        wanted = (best * (density.total(best) / allowed) ** (1 / rate)).amax(1)
        doublings = (wanted / points[:, 0]).log2()
        doublings = doublings.round() if density.total(doublings >= 0.5) else doublings.ceil()
        raised = (self.points * 2 ** doublings.clamp(0, _MOST_DOUBLINGS).long().cpu()).clamp(max=most)
        return self._replace(points=raised.maximum(self.points))

    def with_half_the_points(self, density: Density) -> "Allocation":
        """But no fewer than a subject began with."""
        return self._replace(points=torch.maximum(self.points // 2, self.at_first(density).points))

    def with_more_probes(self, variances: np.ndarray, allowed: float, rate: float) -> "Allocation":
        """Likewise, as few as should bring the sum of these coordinates' variances down to what is allowed."""
        best = (variances * self.probes**rate) ** (1 / (1 + rate))
        wanted = best * (best.sum() / allowed) ** (1 / rate)
        doublings = np.log2(np.maximum(wanted / self.probes, 1e-9))
        doublings = doublings.round() if doublings.max() >= 0.5 else np.ceil(doublings)
        return self._replace(
            probes=np.minimum(self.probes * 2 ** doublings.clip(0, _MOST_DOUBLINGS).astype(int), _MOST_PROBES)
        )


def _power_of_two(least: float) -> int:
    return 2 ** max(math.ceil(math.log2(least)), 0)
