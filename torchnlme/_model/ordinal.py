"""Ordered categories."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Categorical
from torch.nn.functional import logsigmoid


class _Ordinal(Categorical):
    """One outcome's probability needs only the two cuts around it."""

    def __init__(self, predictor: Tensor, cuts: Tensor) -> None:
        self._predictor, self._cuts = predictor, cuts
        self._gaps = torch.log(-torch.expm1(cuts[..., :-1] - cuts[..., 1:]))
        distance = cuts - predictor[..., None]
        below, above = logsigmoid(distance), logsigmoid(-distance)
        between = below[..., 1:] + above[..., :-1] + self._gaps
        super().__init__(logits=torch.cat([below[..., :1], between, above[..., -1:]], -1), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> Categorical:
        return _Ordinal(self._predictor.expand(batch_shape), self._cuts)

    def log_prob(self, value: Tensor) -> Tensor:
        cuts, gaps, last = self._cuts, self._gaps, self._cuts.shape[-1]
        lower, upper, gap = cuts[..., 0], cuts[..., 0], torch.zeros_like(cuts[..., 0])
        for category in range(1, last + 1):
            lower = torch.where(value == category, cuts[..., category - 1], lower)
            if category < last:
                upper = torch.where(value == category, cuts[..., category], upper)
                gap = torch.where(value == category, gaps[..., category - 1], gap)
        below = torch.where(value < last, logsigmoid(upper - self._predictor), 0.0)
        above = torch.where(value > 0, logsigmoid(self._predictor - lower), 0.0)
        return torch.where(gaps.isnan().any(-1), torch.nan, below + above + gap)


def ordinal(predictor: Tensor, cuts: Tensor | Sequence[Tensor | float]) -> Categorical:
    """Proportional odds over the categories 0 to len(cuts): P(y <= k) = sigmoid(cuts[k] - predictor).

    The cuts must increase: build them as a first cut plus positive gaps. Each probability is computed on the log scale,
    so it stays accurate far into the tails, where a difference of two sigmoids is zero.

    >>> nlme.ordinal(p.base + p.slope * x.time, [0.0, p.gap1, p.gap1 + p.gap2])  # doctest: +SKIP
    """
    if not isinstance(cuts, Tensor):
        each = [cut if isinstance(cut, Tensor) else predictor.new_full((), cut) for cut in cuts]
        cuts = torch.stack(torch.broadcast_tensors(*each), -1)
    return _Ordinal(predictor, cuts)
