"""Ordered categories."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Categorical
from torch.nn.functional import logsigmoid


def ordinal(predictor: Tensor, cuts: Tensor | Sequence[Tensor | float]) -> Categorical:
    """Proportional odds over the categories 0 to len(cuts): P(y <= k) = sigmoid(cuts[k] - predictor).

    The cuts must increase: build them as a first cut plus positive gaps. Each probability is computed on the log scale,
    so it stays accurate far into the tails, where a difference of two sigmoids is zero.

    >>> nlme.ordinal(p.base + p.slope * x.time, [0.0, p.gap1, p.gap1 + p.gap2])  # doctest: +SKIP
    """
    if not isinstance(cuts, Tensor):
        each = [cut if isinstance(cut, Tensor) else predictor.new_full((), cut) for cut in cuts]
        cuts = torch.stack(torch.broadcast_tensors(*each), -1)
    distance = cuts - predictor[..., None]
    below, above = logsigmoid(distance), logsigmoid(-distance)
    between = below[..., 1:] + above[..., :-1] + torch.log(-torch.expm1(cuts[..., :-1] - cuts[..., 1:]))
    return Categorical(logits=torch.cat([below[..., :1], between, above[..., -1:]], -1), validate_args=False)
