"""The shares of a mixture's classes, from coordinates on the whole line.

They break a stick: each estimated class but the first has the log odds of itself against the estimated ones before it.
Whichever class empties, one coordinate alone then goes to its bound. Fixed shares are taken off the stick first.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._errors import ModelError
from .._model.links import LOGIT
from .._model.mixture import Mixture
from .._model.parameters import fixed
from .coordinates import Coordinate


class Shares:
    """The entries begin at `first_slot`, one for each class. There are none if a `method` of the model gives them."""

    def __init__(self, name: str, mixture: Mixture, first_slot: int) -> None:
        self.name, self.size, self._starts = name, len(mixture.shares), mixture.shares
        self.method = mixture.method
        self.slots = list(range(first_slot, first_slot + self.size)) if self.method is None else []
        estimated = [k for k, share in enumerate(mixture.shares) if not isinstance(share, fixed)]
        self._estimated = estimated if len(estimated) > 1 else []  # One alone is what the fixed ones leave.
        self._length = 1 - sum(share for k, share in enumerate(mixture.shares) if k not in self._estimated)
        self.odds_slots = [self.slots[k] for k in self._estimated[1:]]
        # Among the model's inputs: the log odds; and with covariates, what they add to each later class's log share.
        self.odds_inputs, self.tilt_inputs = slice(0), slice(0)

    def entries(self) -> list[Coordinate]:
        starts = dict(zip(self._estimated[1:], self.odds(torch.tensor(self._starts, dtype=torch.float64)).tolist()))
        return [
            Coordinate(
                f"{self.name}[{k}]",
                "share",
                start=starts.get(k, 0.0),
                fixed=k not in self._estimated,
                link=LOGIT,
                random=True,
                derived=k in self._estimated[:1],
            )
            for k in range(len(self.slots))
        ]

    def odds(self, sizes: Tensor) -> Tensor:
        """The coordinates at which the estimated classes are in proportion to these."""
        sizes = sizes[..., self._estimated].clamp(min=1e-300)
        return sizes[..., 1:].log() - sizes.cumsum(-1)[..., :-1].log()

    def log_shares(self, odds: Tensor) -> Tensor:
        """From `[..., coordinates]` to `[..., classes]`, for a subject whose covariate terms are 0."""
        zero = odds.new_zeros(odds.shape[:-1])
        logs, left = [zero + math.log(share) for share in self._starts], zero + math.log(max(self._length, 1e-300))
        for k, own in zip(reversed(self._estimated[1:]), reversed(odds.unbind(-1))):
            logs[k], left = left + logsigmoid(own), left + logsigmoid(-own)
        for first in self._estimated[:1]:
            logs[first] = left
        return torch.stack(logs, -1)

    def log_share(self, inputs: Tensor, k: int) -> Tensor:
        """That of class k for the subject that has these inputs."""
        if self.method is not None:
            raise ModelError(f"This needs the shares of {self.name} to be declared, not computed by {self.method}.")
        logs, tilts = self.log_shares(inputs[..., self.odds_inputs]), inputs[..., self.tilt_inputs]
        if tilts.shape[-1]:
            logs = torch.cat([logs[..., :1], logs[..., 1:] + tilts], -1).log_softmax(-1)
        return logs[..., k]

    def solutions(self, slot: int, share: float) -> list[tuple[int, float]]:
        """The slot of the coordinate that alone decides this share, if one does, and its value for it."""
        k = self.slots.index(slot)
        if not (0 < share < self._length and (k == self._estimated[-1] or len(self._estimated) == 2)):
            return []
        odds = LOGIT.to_line(share / self._length)
        return [(self.odds_slots[-1], odds if k == self._estimated[-1] else -odds)]
