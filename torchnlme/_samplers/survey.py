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
_IF_NEEDED, _IN_CASE = 0.5, 0.125  # What they may cost, as `Cost.share` has it.
# They are tried on so many subjects first. A second mode with even this log share hints that others have one.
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
        pairs = _RANDOM_STARTS // 2 if rounds else 0
        others = _SPREAD * normal(starts, generator, len(subjects), pairs, starts.shape[2])
        begin = torch.cat([*known, others, -others], 1)
        found = find_modes(density, theta, begin, subjects=subjects, most_steps=_MOST_STEPS)
        # What looks like a second mode may be a search that is still on its way along a ridge.
        rows = torch.nonzero(_rivals(found, _FAINT)[1])[:, 0]
        if not len(rows):
            return found
        further = find_modes(density, theta, found.centre[rows], subjects=subjects[rows.cpu()], most_steps=_MOST_STEPS)
        return Modes(*(part.index_copy(0, rows, other) for part, other in zip(found, further)))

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


def _rounds(density: Density, theta: Tensor, starts: Tensor, subjects: Tensor, generator: torch.Generator) -> int:
    """Of random starts. With many subjects, a pilot shows how much they are worth."""
    cost = density.cost

    def affordable(count: int, share: float) -> int:
        each = cost.share(_RANDOM_STARTS * count * _USUAL_STEPS * cost.newton_step, 2 * _MOST_STEPS)
        return min(int(share / each), _MOST_ROUNDS)

    if len(subjects) <= 2 * _PILOT:
        return affordable(len(subjects), _IF_NEEDED / 2)
    if not affordable(_PILOT, _IN_CASE):
        return 0
    pilot = torch.linspace(0, len(subjects) - 1, _PILOT, device="cpu").long()
    found = _searched(density, theta, starts[pilot], subjects[pilot], 1, generator)
    if _rivals(found)[1].any():
        return max(affordable(len(subjects), _IF_NEEDED), 1)
    return affordable(len(subjects), _IN_CASE) if _rivals(found, _FAINT)[1].any() else 0


def at_modes(density: Density, theta: Tensor, starts: Tensor, subjects: Tensor, generator: torch.Generator) -> Survey:
    """The searches begin at `starts`, `[subjects, searches, dimension]`, at 0, and at random if that is affordable."""
    size, width = density.dimension, len(density.expand(theta).factor)
    rounds, parts = _rounds(density, theta, starts, subjects, generator) if size else 0, []
    for chunk in density.chunks(torch.arange(len(subjects)), 8 * (size + 1) ** 2):
        found = _searched(density, theta, starts[chunk], subjects[chunk], rounds, generator)
        parts.append(_on_modes(found, subjects[chunk], width))
    proposals, mixtures, log_mass = zip(*parts)
    return Survey(Proposals(*map(torch.cat, zip(*proposals))), joined(list(mixtures)), torch.cat(log_mass))
