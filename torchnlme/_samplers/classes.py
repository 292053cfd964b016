"""The exact sum over a mixture's classes, from each unit's own integral (McLachlan and Peel 2000, sections 2.8, 2.15).

With l_k and s_k a subject's log likelihood and score in class k, its share included, and w the softmax of l,

    log likelihood = log Σ exp(l_k),    score = s = Σ w_k s_k,    information = Σ w_k (I_k - (s_k - s)(s_k - s)').
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density

NEGLIGIBLE = 1e-4  # A probability of a class, below which its integral need not be accurate.
_ABSURD = 1e30  # A score, in whatever units.


class Marginal(NamedTuple):
    loglik: Tensor  # For each subject,
    score: Tensor  # like this.
    variance: Tensor  # Each unit's part of the Monte Carlo variance of its subject's log likelihood,
    deviations: Tensor  # and of the replicates' deviations in the score.
    between: Tensor | float  # The information that is lost by not knowing the classes.
    gaps: Tensor  # s_k - s for each unit, which is the slope of log w_k. Without a mixture it has no columns.


def _like(each: Tensor, values: Tensor) -> Tensor:
    return each.view(-1, *[1] * (values.ndim - 1))


class Classes:
    """For the units of some whole subjects. Without a mixture, nothing is changed."""

    def __init__(self, density: Density, loglik: Tensor, score: Tensor) -> None:
        self._density, self._loglik, self._single = density, loglik, density.classes == 1
        self.probabilities = density.probabilities(loglik)
        self.matters = self.probabilities > NEGLIGIBLE
        self._counted = self.matters if self._single else self.matters | (score.abs() < _ABSURD).all(1)

    def known(self, values: Tensor) -> Tensor:
        """A class that is as good as impossible may have no derivatives, or ones that overflow."""
        if self._single:
            return values
        return torch.where(
            _like(self.matters, values), values, values.nan_to_num(0.0, 0.0, 0.0) * _like(self._counted, values)
        )

    def weighted(self, values: Tensor) -> Tensor:
        return values if self._single else _like(self.probabilities, values) * self.known(values)

    def mean(self, values: Tensor) -> Tensor:
        """For each subject."""
        return self._density.over_classes(self.weighted(values))

    def marginal(self, score: Tensor, deviations: Tensor, errors: Tensor) -> Marginal:
        """`deviations` are those of the score, already weighted, and `errors` those of the log likelihood."""
        if self._single:
            return Marginal(self._loglik, score, errors.square().sum(1), deviations, 0.0, score[:, :0])
        density, w, errors = self._density, self.probabilities[:, None], self.known(errors)
        mean, variance = self.mean(score), errors.square().sum(1, keepdim=True)
        gaps = self.known(score) - mean.repeat_interleave(density.classes, 0)
        # The sums are not linear in the estimates, and unlike noise, their bias would add up over subjects.
        loglik_bias = w * (1 - w) * variance / 2
        score_bias = (1 - w) * (errors[:, None] @ deviations)[:, 0] + w * (1 - 2 * w) * variance * gaps / 2
        return Marginal(
            loglik=density.marginal(self._loglik) - density.over_classes(loglik_bias[:, 0]),
            score=mean - density.over_classes(score_bias),
            variance=(w**2 * variance)[:, 0],
            deviations=deviations + errors[..., None] * (w * gaps)[:, None],
            between=(w * gaps).T @ gaps,
            gaps=gaps,
        )
