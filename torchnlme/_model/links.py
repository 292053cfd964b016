"""Maps between a parameter's natural range and the whole line."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor


@dataclass(frozen=True)
class Link:
    to_natural: Callable[[Tensor], Tensor]
    to_line: Callable[[float], float]
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def unit_free(self) -> bool:
        """Whether a step of 1 on the line means the same whatever the units."""
        return self.lower > -math.inf


IDENTITY = Link(lambda x: x, float)
LOG = Link(torch.exp, math.log, 0.0)
LOGIT = Link(torch.sigmoid, lambda p: math.log(p / (1 - p)), 0.0, 1.0)
PROBIT = Link(lambda x: 0.5 * torch.erfc(-x * math.sqrt(0.5)), NormalDist().inv_cdf, 0.0, 1.0)
