"""Each subject's proposal for importance sampling: u = centre + scale @ z, with independent, skewed elements of z."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.expansion import Expansion
from .modes import inverse_root
from .shapes import SKEWNESS

_MOST_SKEW = 0.6  # At 1, one tail would vanish.


class Proposals(NamedTuple):
    """The subjects come first in each."""

    centre: Tensor
    scale: Tensor
    skew: Tensor
    pull: Tensor  # `[dimension, inputs]`: a change in the inputs at a fixed u moves the centre by minus this times it.
    risk: Tensor  # The log of the variance without a defensive part, over that with one.
    evidence: Tensor  # About how many independent draws it has been fitted to.

    @property
    def defended(self) -> Tensor:
        """Points that are not defended show too little of the tails, so a doubt counts for the defence."""
        return self.risk > -0.2

    def of(self, subjects: Tensor) -> "Proposals":
        return Proposals(*(part[subjects] for part in self))

    def replaced(self, subjects: Tensor, others: "Proposals") -> "Proposals":
        index = subjects.to(self.centre.device)
        return Proposals(*(part.index_copy(0, index, other) for part, other in zip(self, others)))


def unfitted(centre: Tensor, scale: Tensor, width: int) -> Proposals:
    """Proposals that no draws have yet been seen from. `width` is the number of inputs."""
    centre, scale = centre.double(), scale.double()
    pull, nothing = centre.new_zeros(*centre.shape, width), centre.new_zeros(len(centre))
    return Proposals(centre, scale, torch.zeros_like(centre), pull, nothing, nothing)


def matched(old: Proposals, mean: Tensor, covariance: Tensor, pull: Tensor, effective: Tensor) -> Proposals:
    """Move to the conditional moments of u less the old centre, as far as `effective` draws can be trusted."""
    size, earlier = mean.shape[1], torch.minimum(old.evidence, 2 * effective)

    def trust(draws: float) -> Tensor:
        return (effective / (effective + earlier + draws))[:, None]

    # The two means' distance counts as spread, as it would if their draws were pooled.
    moving = trust(1.0)
    covariance = covariance + mean[:, :, None] * ((1 - moving) * mean)[:, None]
    root, failed = torch.linalg.cholesky_ex(
        torch.lerp(old.scale @ old.scale.mT, covariance, trust(2 * size)[..., None])
    )
    scale = torch.where(((failed > 0) | ~root.sum((1, 2)).isfinite())[:, None, None], old.scale, root)
    centre = old.centre + (moving * mean).nan_to_num(0.0, 0.0, 0.0)
    return old._replace(centre=centre, scale=scale, pull=pull, evidence=earlier + effective)


def reshaped(old: Proposals, powers: Tensor, risks: Tensor, effective: Tensor) -> Proposals:
    """Likewise for the skew and the defence, once matched. `powers` and `risks` are as in `Moments`."""
    z, z2, z3 = powers.tensor_split(3, 1)
    skew = (z3 - 3 * z * z2 + 2 * z**3) / (z2 - z * z) ** 1.5 / SKEWNESS
    trust = (effective / (old.evidence + 50.0))[:, None]
    return old._replace(
        skew=torch.lerp(old.skew, skew.clamp(-_MOST_SKEW, _MOST_SKEW), trust).nan_to_num(0.0),
        risk=torch.lerp(old.risk, (risks[:, 0] - risks[:, 1]).nan_to_num(0.0).clamp(-1, 2), 0.5),
    )


def carried(proposals: Proposals, old: Expansion, new: Expansion, subjects: Tensor | None = None) -> Proposals:
    """The proposals under another theta. Each is read as the prior times a normal likelihood, which stays as it is."""
    centre, scale, skew, pull, risk, evidence = proposals
    identity = torch.eye(centre.shape[1], dtype=centre.dtype, device=centre.device)
    change = (old.holding @ new.factor).nan_to_num(0.0, 0.0, 0.0)  # From the new u to the old.
    moved = (new.mean(subjects) - old.mean(subjects)).nan_to_num(0.0) + centre @ (new.factor - old.factor).T
    inverse = torch.linalg.solve_triangular(scale, identity, upper=False)
    slope = (centre - (inverse.mT @ (inverse @ (pull @ moved[..., None])))[..., 0]) @ change - centre
    whitened = inverse @ change
    root = inverse_root(whitened.mT @ whitened - change.T @ change + identity, 0.05)
    step = (root @ (root.mT @ slope[..., None]))[..., 0]
    usable = (step.sum(1) + root.sum((1, 2))).isfinite()[:, None]
    sides = change.diagonal().sign()
    return Proposals(
        torch.where(usable, centre + step, centre),
        torch.where(usable[..., None], root, scale),
        skew * sides,
        pull,
        risk,
        evidence,
    )
