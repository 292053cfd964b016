"""Each subject's proposal for importance sampling: u = centre + scale @ z, with independent, skewed elements of z."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._density.expansion import Expansion
from .modes import find_modes, inverse_root, pick
from .shapes import SKEWNESS
from .transitions import normal

_MOST_SKEW = 0.6  # At 1, one tail would vanish.
_RANDOM_STARTS, _MOST_STEPS = 6, 40
_APART = 4.0  # The squared distance, in SDs, beyond which a second search has found a second mode.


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


def at_modes(
    density: Density, theta: Tensor, starts: Tensor, subjects: Tensor, generator: torch.Generator
) -> Proposals:
    """On the modes found from `starts` and from draws of the prior, widened to cover a second one."""
    size = density.dimension
    # A search takes some twenty steps, and a step a gradient for each dimension. Far out, a solver is slower too.
    cost = 20 * (size + 1) * (1 if density.usual_curvature == "hessian" else 6)
    spare = density.cheap and cost * (2 + _RANDOM_STARTS) * len(subjects) < density.spare_draws / 8
    centres, scales = [starts[:0]], [starts.new_empty(0, size, size)]
    for chunk in density.chunks(torch.arange(len(subjects)), 8 * (size + 1) ** 2):
        others = normal(starts, generator, len(chunk), _RANDOM_STARTS * spare, size)
        begin = torch.cat([starts[chunk, None], torch.zeros_like(starts[chunk, None]), others], 1)
        modes = find_modes(density, theta, begin, subjects=subjects[chunk], most_steps=_MOST_STEPS)
        mass = modes.log_mass()
        best = pick(modes, mass.argmax(1))
        gaps = torch.linalg.solve_triangular(best.scale.mT, modes.centre - best.centre[:, None], upper=True, left=False)
        mass, which = torch.where((gaps * gaps).sum(-1) > _APART, mass, -torch.inf).max(1)
        second, share = pick(modes, which), torch.sigmoid(mass - best.log_mass()).nan_to_num(0.0)[:, None]
        gap = second.centre - best.centre
        covariance = torch.lerp(best.scale @ best.scale.mT, second.scale @ second.scale.mT, share[..., None])
        root, failed = torch.linalg.cholesky_ex(covariance + (gap * share)[:, :, None] * (gap * (1 - share))[:, None])
        centres.append(best.centre + share * gap)
        scales.append(torch.where(failed[:, None, None] > 0, best.scale, root))
    centre, scale = torch.cat(centres).double(), torch.cat(scales).double()
    pull = centre.new_zeros(len(centre), size, len(density.expand(theta).factor))
    return Proposals(
        centre, scale, torch.zeros_like(centre), pull, centre.new_zeros(len(centre)), centre.new_zeros(len(centre))
    )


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


def carried(proposals: Proposals, old: Expansion, new: Expansion) -> Proposals:
    """The proposals under another theta. Each is read as the prior times a normal likelihood, which stays as it is."""
    centre, scale, skew, pull, risk, evidence = proposals
    identity = torch.eye(centre.shape[1], dtype=centre.dtype, device=centre.device)
    change = (old.holding @ new.factor).nan_to_num(0.0, 0.0, 0.0)  # From the new u to the old.
    moved = (new.mean(None) - old.mean(None)).nan_to_num(0.0) + centre @ (new.factor - old.factor).T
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
