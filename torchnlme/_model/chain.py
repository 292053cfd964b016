"""The distribution of a Markov chain's rows, and what the chain allows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from .._data.records import Endpoint


class Rules(NamedTuple):
    """What is known of a chain whatever its parameters."""

    endpoint: Endpoint  # As the model named it.
    continuous: bool
    possible: np.ndarray  # `[from, to]`: whether one observation can follow another.
    start: int | None  # The state that precedes the first observation, if the model names one.
    opening: np.ndarray | None  # Or else which states can be observed first, if the model gives their probabilities.

    @property
    def first_is_given(self) -> bool:
        return self.start is None and self.opening is None


def _log(probabilities: Tensor) -> Tensor:
    """No derivative passes through a zero, where it would be infinite."""
    zero = probabilities == 0
    return torch.where(zero, -torch.inf, torch.where(zero, 1.0, probabilities).log())


class Chain(Categorical):
    """Each row's state, given the states observed before it. Unlike torch's own, a probability of 0 stays 0.

    `known` is false on the rows before a state that is taken as given, where nothing can be predicted.
    """

    def __init__(self, probabilities: Tensor, known: Tensor, rules: Rules) -> None:
        self.probs = self._param = probabilities
        self.logits, self._num_events = _log(probabilities), probabilities.shape[-1]
        self._known, self.rules = known, rules
        Distribution.__init__(self, probabilities.shape[:-1], validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "Chain":
        return Chain(self.probs.expand(*batch_shape, -1), self._known.expand(batch_shape), self.rules)

    def log_prob(self, value: Tensor) -> Tensor:
        states = torch.arange(self._num_events, device=value.device)
        return _log(torch.where(value[..., None] == states, self.probs, 0.0).sum(-1))

    @property
    def prediction(self) -> Tensor:
        mean = (self.probs * torch.arange(self._num_events, device=self.probs.device)).sum(-1)
        return torch.where(self._known, mean, torch.nan)
