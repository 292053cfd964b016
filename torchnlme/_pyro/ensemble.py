"""Many transitions of the shared sites and the subjects, from one run of the model.

A subject's *place* is its value in the coordinates of its normal approximation, which follows the shared sites. A round
gives each subject an ensemble of places: its present one, and fresh ones from the proposal. Given the ensembles, the
shared sites have the density

    product over subjects of (sum over places of joint density * Jacobian / proposal density),

and a subject is at each of its places with a probability in proportion to that place's term. Independent
Metropolis-Hastings steps on that density, each followed by that choice, leave the posterior invariant for any size of
ensemble. No candidate depends on the steps before it, so all are scored in one batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._samplers.transitions import Tails, log_proposal, log_uniform, proposal_draws, scan_moves
from .density import Block


class Candidates(NamedTuple):
    """Values of the shared sites, with the subjects' approximations at each. Candidates come first in every field."""

    z: Tensor
    centre: Tensor
    scale: Tensor
    offset: Tensor  # The log Jacobian from places, less the candidate's log proposal density.

    def take(self, which: Tensor) -> "Candidates":
        return Candidates(*(part[which] for part in self))


class Round(NamedTuple):
    """After each step: the candidate held, the subjects' values, and who moved (the shared sites last)."""

    held: Tensor
    u: Tensor
    moved: Tensor


def ensemble_round(block: Block, u: Tensor, candidates: Candidates, size: int, tails: Tails) -> Round:
    """The chain is at the first candidate, with the subjects at `u`. There is a step for each of the others."""
    z, centre, scale, offset = candidates
    present = torch.linalg.solve_triangular(scale[0], (u - centre[0])[..., None], upper=False).mT
    places = torch.cat([present, proposal_draws(u, tails, None, block.size, size - 1, block.dimension)], 1)
    points = centre[:, :, None] + places @ scale.mT  # [candidates, subjects, places, dimension]
    values = block.log_joint(z.repeat_interleave(size, 0), points.transpose(0, 1).flatten(1, 2))
    terms = values.unflatten(1, (len(z), size)).transpose(0, 1) - log_proposal(places, tails)

    weights = (terms.logsumexp(2).sum(1) + offset)[None, :, None]
    accepted = scan_moves(weights, weights[:, 1:] - log_uniform(weights[:, 1:], None))[0, :, 0]
    held = (accepted * torch.arange(1, len(z), device=z.device)).cummax(0).values

    chosen = _choose(terms[held].softmax(2))
    changed = chosen != torch.cat([torch.zeros_like(chosen[:1]), chosen[:-1]])
    subjects = torch.arange(block.size, device=z.device)
    return Round(held, points[held[:, None], subjects, chosen], torch.cat([changed, accepted[:, None]], 1))


def _choose(probabilities: Tensor) -> Tensor:
    """From `[steps, subjects, places]`. Each variate is uniform, but they are spaced so that few places repeat."""
    steps, subjects, _ = probabilities.shape
    turns = torch.arange(steps, dtype=probabilities.dtype, device=probabilities.device)[:, None] / steps
    variates = (turns + torch.rand(subjects, dtype=turns.dtype, device=turns.device)) % 1
    ends = probabilities.cumsum(2)
    return (ends[..., :-1] <= variates[..., None] * ends[..., -1:]).sum(2)
