"""The structure that gives SAEM its closed-form M-step: normal random effects whose means are linear in covariates."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class NormalEffects(NamedTuple):
    """phi = means @ terms + factor @ u. The tensors are indices; those "in theta" list what has a closed form."""

    at: Callable[[Tensor], tuple[Tensor, Tensor]]  # From theta to the `[effects, terms]` means, and the factor.
    terms_of: Callable[[Tensor | None], Tensor]  # `[subjects, terms]`. The first is the constant.
    coefficients: Tensor  # In theta,
    coefficient_effects: Tensor  # with each one's effect
    coefficient_terms: Tensor  # and term.
    sds: Tensor  # In theta.
    sd_members: Tensor  # `[sds, effects]`: 1 for the effects that have this SD, as all occasions do.
    blocks: Tensor  # `[effects, effects]`: 1 where the covariance may be other than 0.
    angles: Tensor  # The correlations, in theta.
    angles_of: Callable[[Tensor], Tensor]  # Their values, from a correlation matrix.
    coordinates: frozenset[int]  # All of those in theta.
