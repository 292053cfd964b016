"""Pools a subject's independent replicates, whose spread gives every Monte Carlo error."""

import math

import torch
from torch import Tensor

from .moments import REPLICATES

_UNBIASED = math.sqrt(REPLICATES / (REPLICATES - 1))


class Replicates:
    """Each counts by its share of the subject's weight. Values are `[subjects, replicates, ...]`."""

    def __init__(self, log_means: Tensor, log_controls: Tensor) -> None:
        both = torch.stack([log_means, log_controls])
        shares = both.softmax(2).nan_to_num_(0.0)
        uneven = (shares - 1 / REPLICATES) * _UNBIASED
        # Logs and ratios of estimates are biased by about their variance. Unlike noise, that adds up over subjects.
        loglik, control = both.logsumexp(2) + uneven.square().sum(2) / 2
        self.shares, self._uneven = shares[0], uneven[0]
        self.loglik, self.errors = loglik - control, uneven[0] - uneven[1]  # The errors' squares sum to its variance.
        halves = self.shares.view(-1, 2, REPLICATES // 2)
        self._in_halves = halves / halves.sum(2, keepdim=True).clamp_(min=1e-300)

    def mean(self, values: Tensor) -> Tensor:
        return (self.shares[:, None] @ values.flatten(2)).view(len(values), *values.shape[2:])

    def halves(self, values: Tensor) -> Tensor:
        """The mean of the first half of the replicates, and that of the second."""
        share = self._in_halves.view(len(values), REPLICATES, *[1] * (values.ndim - 2))
        return torch.addcmul(share[:, ::2] * values[:, ::2], share[:, 1::2], values[:, 1::2])

    def estimate(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The mean without its bias, and deviations whose squares sum to its variance."""
        mean = self.mean(vectors)
        deviations = self.shares[..., None] * (vectors - mean[:, None]) * _UNBIASED
        return mean + (self._uneven[:, None] @ deviations)[:, 0], deviations

    def effective(self, each: Tensor) -> Tensor:
        """The effective number of points in all, from each replicate's."""
        return (self.shares.square() / each).nan_to_num(0.0).sum(1).reciprocal().nan_to_num(0.0, 0.0)
