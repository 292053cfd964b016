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
_MOST_ROUNDS, _QUIET_ROUNDS = 12, 2
_AFFORDABLE = 0.25  # In the terms of `Cost.share`.
# Random starts are tried on so many subjects first, and on all if one has a second mode with even this log share.
_PILOT, _FAINT = 32, -25.0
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


def _rivals(found: Modes, least: float = _SLIGHT) -> tuple[Modes, Tensor]:
    """Each subject's greatest mode, and whether it has another that counts."""
    log_mass = found.log_mass()
    greatest, which = log_mass.max(1)
    best = pick(found, which)
    return best, ((_distances(found, best) > _APART) & (log_mass > greatest[:, None] + least)).any(1)


def _on_modes(found: Modes, subjects: Tensor, width: int) -> Survey:
    best, several = _rivals(found)
    proposals, rows, greatest = unfitted(best.centre, best.scale, width), torch.nonzero(several)[:, 0], best.log_mass()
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


def _greatest(found: Modes) -> tuple[Modes, Tensor]:
    """Each subject's distinct modes, padded with failed searches; and how many it has."""
    which, mass = _distinct(found)
    modes = Modes(*(part[torch.arange(len(which), device=which.device)[:, None], which] for part in found))
    return modes._replace(value=torch.where(mass > 0, modes.value, -torch.inf)), (mass > 0).sum(1)


def _searched(
    density: Density, theta: Tensor, starts: Tensor, subjects: Tensor, rounds: int, generator: torch.Generator
) -> Modes:
    """Random starts come in rounds, until some in a row find nothing new."""

    def searches(*known: Tensor) -> Modes:
        others = _SPREAD * normal(starts, generator, len(subjects), _RANDOM_STARTS // 2 * (rounds > 0), starts.shape[2])
        begin = torch.cat([*known, others, -others], 1)
        return find_modes(density, theta, begin, subjects=subjects, most_steps=_MOST_STEPS)

    found = searches(starts, torch.zeros_like(starts[:, :1]))
    if rounds < 2 or not _rivals(found)[1].any():
        return found
    (found, counts), quiet = _greatest(found), 0
    for _ in range(rounds - 1):
        found, more = _greatest(Modes(*(torch.cat(parts, 1) for parts in zip(found, searches()))))
        counts, quiet = more, 0 if (more > counts).any() else quiet + 1
        if quiet == _QUIET_ROUNDS:
            break
    return found


def at_modes(density: Density, theta: Tensor, starts: Tensor, subjects: Tensor, generator: torch.Generator) -> Survey:
    """The searches begin at `starts`, `[subjects, searches, dimension]`, at 0, and at random if that is affordable."""
    size, cost, width = density.dimension, density.cost, len(density.expand(theta).factor)
    each_round = cost.share(_RANDOM_STARTS * len(subjects) * _USUAL_STEPS * cost.newton_step, 2 * _MOST_STEPS)
    rounds, parts = min(int(_AFFORDABLE / each_round), _MOST_ROUNDS), []
    if rounds and len(subjects) > 2 * _PILOT:
        pilot = torch.linspace(0, len(subjects) - 1, _PILOT, device="cpu").long()
        rounds *= bool(
            _rivals(_searched(density, theta, starts[pilot], subjects[pilot], 1, generator), _FAINT)[1].any()
        )
    for chunk in density.chunks(torch.arange(len(subjects)), 8 * (size + 1) ** 2):
        found = _searched(density, theta, starts[chunk], subjects[chunk], rounds, generator)
        parts.append(_on_modes(found, subjects[chunk], width))
    proposals, mixtures, log_mass = zip(*parts)
    return Survey(Proposals(*map(torch.cat, zip(*proposals))), joined(list(mixtures)), torch.cat(log_mass))
