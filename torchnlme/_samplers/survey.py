"""Looks for all of each subject's modes, and puts the first proposals on them."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .mixtures import COMPONENTS, Mixture, joined
from .modes import Modes, find_modes, pick
from .proposals import Proposals, unfitted
from .transitions import normal

_RANDOM_STARTS, _MOST_STEPS, _USUAL_STEPS = 6, 40, 20
_SPREAD = 1.5  # Of the random starts, in prior SDs. A mode far out has its basin further out still.
_APART = 4.0  # The squared distance, in SDs, beyond which a second search has found a second mode.
_SLIGHT = -7.0  # The log of a mode's mass, over the largest, below which it is left out.


class Survey(NamedTuple):
    proposals: Proposals  # Each covers all its subject's modes.
    mixture: Mixture | None  # For the subjects that have several.
    log_mass: Tensor  # Of each subject's greatest mode.


def _distances(found: Modes, mode: Modes) -> Tensor:
    """Squared, from each subject's `mode` to all that were found, in its SDs."""
    gaps = torch.linalg.solve_triangular(mode.scale.mT, found.centre - mode.centre[:, None], upper=True, left=False)
    return gaps.square().sum(-1)


def _distinct(found: Modes) -> tuple[Tensor, Tensor]:
    """Which searches found each subject's greatest modes, and their masses: `[subjects, COMPONENTS]` both."""
    left, chosen, masses = found.log_mass().nan_to_num(-torch.inf, -torch.inf, -torch.inf), [], []
    for _ in range(COMPONENTS):
        mass, which = left.max(1)
        chosen.append(which)
        masses.append(mass)
        left = torch.where(
            (_distances(found, pick(found, which)) > _APART) & (left > masses[0][:, None] + _SLIGHT), left, -torch.inf
        )
    return torch.stack(chosen, 1), torch.stack(masses, 1).softmax(1)


def _on_modes(found: Modes, subjects: Tensor, width: int) -> Survey:
    log_mass = found.log_mass()
    greatest, which = log_mass.max(1)
    best = pick(found, which)
    rivals = (_distances(found, best) > _APART) & (log_mass > greatest[:, None] + _SLIGHT)
    proposals, rows = unfitted(best.centre, best.scale, width), torch.nonzero(rivals.any(1))[:, 0]
    if not len(rows):
        return Survey(proposals, None, greatest)
    which, mass = _distinct(Modes(*(part[rows].double() for part in found)))
    centres, scales = found.centre[rows[:, None], which].double(), found.scale[rows[:, None], which].double()
    mean = (mass[..., None] * centres).sum(1)
    spread = torch.cat([scales, (centres - mean[:, None])[..., None]], -1)
    root, failed = torch.linalg.cholesky_ex((mass[..., None, None] * spread @ spread.mT).sum(1))
    overall = unfitted(mean, torch.where(failed[:, None, None] > 0, scales[:, 0], root), width)
    mixture = Mixture(subjects[rows.cpu()], mass, unfitted(centres.flatten(0, 1), scales.flatten(0, 1), width))
    return Survey(proposals.replaced(rows, overall), mixture, greatest)


def at_modes(density: Density, theta: Tensor, starts: Tensor, subjects: Tensor, generator: torch.Generator) -> Survey:
    """The searches begin at `starts`, `[subjects, searches, dimension]`, at 0, and at random if that is affordable."""
    size, cost, width = density.dimension, density.cost, len(density.expand(theta).factor)
    affordable = cost.affords(
        (2 + _RANDOM_STARTS) * len(subjects) * _USUAL_STEPS * cost.newton_step, _MOST_STEPS, 1 / 8
    )
    parts = []
    for chunk in density.chunks(torch.arange(len(subjects)), 8 * (size + 1) ** 2):
        others = normal(starts, generator, len(chunk), _RANDOM_STARTS // 2 * affordable, size) * _SPREAD
        begin = torch.cat([starts[chunk], torch.zeros_like(starts[chunk, :1]), others, -others], 1)
        found = find_modes(density, theta, begin, subjects=subjects[chunk], most_steps=_MOST_STEPS)
        parts.append(_on_modes(found, subjects[chunk], width))
    proposals, mixtures, log_mass = zip(*parts)
    return Survey(Proposals(*map(torch.cat, zip(*proposals))), joined(list(mixtures)), torch.cat(log_mass))
