"""The score of the centred parametrisation, as one more control variate.

Stein's regression gives the least variance from point to point. A lattice's error depends on smoothness instead, and
the centred score, a polynomial in u, is sometimes far the better. The replicates' spread decides between the two.
"""

import torch
from torch import Tensor

from .._density.expansion import Expansion

Estimated = tuple[Tensor, Tensor]  # The subjects' scores, and their replicates' deviations.
_RIDGE = 0.02


def scores(expansion: Expansion, products: Tensor, centre: Tensor, subjects: Tensor) -> Tensor:
    """`[subjects, replicates, k]`, from `Moments.products`. Right only for parameters of the random effects."""
    size, centre = centre.shape[1], centre[:, None]
    e = slice(1 + 2 * size, 1 + 3 * size)
    mean = centre + products[..., 0, e]
    square = products[..., e, e] + centre[..., None] * mean[..., None, :] + products[..., e, :1] * centre[..., None, :]
    square.diagonal(0, -2, -1).sub_(1)
    local = expansion.local_scores(mean @ expansion.holding, expansion.holding.T @ square, subjects)
    return local.nan_to_num(0.0, 0.0, 0.0)


def blend(stein: Estimated, centred: Estimated, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Also gives the contrasts: the covariance of the two scores' difference with itself, and with Stein's."""
    own, difference = stein[1].flatten(0, 1), (centred[1] - stein[1]).flatten(0, 1)
    score, deviations = (torch.lerp(*pair, shares) for pair in zip(stein, centred))
    return score, deviations, difference.T @ torch.stack([difference, own])


def shares(contrasts: Tensor, metric: Tensor, among: Tensor) -> Tensor:
    """The centred score's share in each coordinate, for the least error in this metric.

    The contrasts must come from earlier points, or the score would be biased.
    """
    normal, right = torch.where(among & among[:, None], metric * contrasts[0], 0.0), (metric * contrasts[1]).sum(1)
    normal = normal + torch.diag(_RIDGE * normal.diagonal() + 1e-300)
    return torch.linalg.solve_ex(normal, -right * among)[0].nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)
