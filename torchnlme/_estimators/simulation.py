"""SAEM's simulation step, by the independent sampler (Karimi, Lavielle and Moulines 2018, section 5.1)."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._samplers.modes import find_modes, pick
from .._samplers.transitions import Tails, independent
from .._samplers.variational import fit_variational
from .settings import SAEM

STEPS = 4  # of the sampler, in each iteration
COLD_STEPS = 50  # of Newton's method, towards a mode that is not known to be near
_ABOVE_THE_MODE = 1.0  # A chain that stands this much higher than the mode has found a better one.


class Subjects(NamedTuple):
    """Each subject's Markov chains. The subjects come first in each."""

    modes: Tensor  # `[subjects, 1, dimension]`: where the next search for a mode begins.
    chains: Tensor  # `[subjects, chains, dimension]`
    rejections: Tensor  # Each chain's, in a row.
    heights: Tensor  # Laplace's approximation to the subject's log likelihood, when it was last simulated.

    def of(self, rows: Tensor) -> "Subjects":
        return Subjects(*(part[rows] for part in self))

    def replaced(self, rows: Tensor, others: "Subjects") -> "Subjects":
        return Subjects(*(part.index_copy(0, rows, other) for part, other in zip(self, others)))


def simulate(
    density: Density,
    settings: SAEM,
    theta: Tensor,
    old: Subjects,
    which: Tensor | None,
    warm: bool,
    generator: torch.Generator,
) -> Subjects:
    """`which` says who these subjects are. Unless they are `warm`, their chains start at their modes."""
    steps = density.cost.warm_steps if warm else COLD_STEPS
    # The proposal has the mode for its centre (equation 28), and the inverse curvature for its covariance (29).
    proposal = pick(
        find_modes(density, theta, old.modes, curvature=settings.curvature, subjects=which, warm=warm, most_steps=steps)
    )
    # A subject without a mode draws from the prior, and its next search starts from its chain.
    found = proposal.value.isfinite()
    proposal = proposal._replace(centre=torch.where(found[:, None], proposal.centre, 0.0))
    modes, heights = proposal.centre[:, None], torch.where(found, proposal.log_mass(), old.heights)

    if settings.proposal == "variational":
        proposal = fit_variational(density, theta, proposal, generator, which)
    tails: Tails = "gaussian" if settings.proposal == "gaussian" else "student"
    chains = old.chains if warm else modes.expand_as(old.chains)
    states, moved = independent(density, theta, chains, proposal, tails, STEPS, generator, which)

    higher = states.value[:, -1, 0] > proposal.value + _ABOVE_THE_MODE
    return Subjects(
        modes=torch.where(higher[:, None, None], states.u[:, -1, :1], modes),
        chains=states.u[:, -1],
        rejections=torch.where(moved.any(1) & found[:, None], 0.0, old.rejections + STEPS),
        heights=heights,
    )
