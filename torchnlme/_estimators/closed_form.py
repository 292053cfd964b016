"""The closed-form M-step for normal random effects.

The complete-data likelihood is in the exponential family, so its maximum is a function of a few sums (Delyon, Lavielle
and Moulines 1999). This is equation 27 of Karimi, Lavielle and Moulines (2018).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.effects import NormalEffects

_RIDGE = 1e-10  # It only matters where covariates are collinear, and leaves those directions as they are.
_SHRINKAGE = 1e-4  # Of the correlations, so that their matrix stays invertible.


class Sums(NamedTuple):
    """Over subjects, with phi the transformed individual parameters and t a subject's covariate terms."""

    first: Tensor  # phi t'
    second: Tensor  # phi phi'
    gram: Tensor  # t t'


def sums(effects: NormalEffects, theta: Tensor, u: Tensor, subjects: Tensor | None, weights: Tensor | None) -> Sums:
    """Averaged over the chains of `u`, which is `[subjects, chains, dimension]`. A mixture's units have weights."""
    means, factor = effects.at(theta)
    terms = effects.terms_of(subjects)
    phi = (terms @ means.T)[:, None] + u.double() @ factor.T
    if weights is not None:
        phi, terms = phi * weights.sqrt()[:, None, None], terms * weights.sqrt()[:, None]
    flat = phi.flatten(0, 1)
    return Sums(phi.mean(1).T @ terms, flat.T @ flat / u.shape[1], terms.T @ terms)


def _change_in_means(effects: NormalEffects, means: Tensor, factor: Tensor, sums: Sums) -> Tensor:
    """Generalised least squares, given the covariance."""
    rows, terms = effects.coefficient_effects, effects.coefficient_terms
    precision = torch.linalg.inv_ex(factor @ factor.T)[0]
    normal = precision[rows[:, None], rows] * sums.gram[terms[:, None], terms]
    normal = normal + torch.diag(_RIDGE * normal.diagonal() + 1e-300)
    return torch.linalg.solve_ex(normal, (precision @ (sums.first - means @ sums.gram))[rows, terms])[0]


def maximised(effects: NormalEffects, current: Tensor, theta: Tensor, sums: Sums, floor: float) -> Tensor:
    """`theta` with new means, and the covariance about them. No SD falls below `floor` times its `current` value."""
    means, factor = effects.at(current)
    change = _change_in_means(effects, means, factor, sums)
    theta = theta.index_add(0, effects.coefficients, change)
    means = means.index_put((effects.coefficient_effects, effects.coefficient_terms), change, accumulate=True)

    cross = sums.first @ means.T
    covariance = (sums.second - cross - cross.T + means @ sums.gram @ means.T) / sums.gram[0, 0]
    variances = covariance.diagonal().clamp(min=1e-300)
    pooled = effects.sd_members @ variances / effects.sd_members.sum(1)
    theta[effects.sds] = torch.maximum(pooled.sqrt(), floor * theta[effects.sds].abs())
    if len(effects.angles):
        sds = variances.sqrt()
        correlation = covariance / (sds[:, None] * sds) * effects.blocks
        theta[effects.angles] = effects.angles_of(torch.lerp(correlation, torch.diag(torch.ones_like(sds)), _SHRINKAGE))
    return theta
