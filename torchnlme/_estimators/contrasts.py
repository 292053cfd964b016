"""A step in the parameters that tell a mixture's classes apart.

SAEM's M-step holds each subject's parameters still, and so can hardly move one such as a poor metaboliser's fraction of
the clearance, which a random effect could make up for. This step lets the modes move too: it is one of Berndt, Hall,
Hall and Hausman (1974) on Laplace's approximation, with each unit weighted by the probability of its class.
"""

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._samplers.modes import Modes, find_modes, pick
from .membership import log_masses
from .posterior import prior_information
from .typical import Typical

_DIFFERENCE = 0.02  # Of a parameter's size. It is long, to stand above the error of the search for the modes.
_TOLERANCE, _MOST_STEPS = 1e-5, 20  # Of that search.
_DAMPING = 1e-3  # Of the diagonal.
_SHARES = (1.0, 0.25)  # Of the step, of which the first that gains is taken.
_WORST = 1e3  # The most that the loss of one unit counts for.


def is_needed(density: Density) -> bool:
    coordinates = density.coordinates
    return density.classes > 1 and any(not coordinates.free[position].random for position in coordinates.structural)


def searches(density: Density) -> int:
    """For the modes, in one step."""
    return len(density.coordinates.structural) + 1 if is_needed(density) else 0


def contrast_step(
    density: Density, theta: Tensor, modes: Modes, weights: Tensor, units: Tensor | None, side: int
) -> tuple[Tensor, Modes]:
    """The next theta, and the modes there. The differences are taken to this `side`, which should alternate."""
    positions, here = density.coordinates.structural, log_masses(modes)
    index, sizes = density.coordinates.index(positions), Typical(density, theta, units, positions).sizes
    share = float(density.total(weights)) / density.n_subjects  # Of the prior, against these subjects.

    def moved(step: Tensor) -> tuple[Tensor, Modes, Tensor]:
        """Also gives each unit's gain."""
        trial, starts = theta.index_add(0, index, step), modes.centre[:, None]
        if density.dimension:
            starts = density.carry(theta, trial, starts, units)[0]
        found = pick(find_modes(density, trial, starts, tolerance=_TOLERANCE, subjects=units, most_steps=_MOST_STEPS))
        return trial, found, (log_masses(found) - here).nan_to_num(0.0, 0.0, -_WORST).clamp(min=-_WORST)

    scores = torch.stack([moved(step)[2] / step.sum() for step in torch.diag(side * _DIFFERENCE * sizes)], 1)
    weighted = weights[:, None] * scores
    score, outer = density.total(weighted).cpu().numpy(), density.total((weighted.T @ scores)[None]).cpu().numpy()

    full = np.zeros(len(theta))
    full[positions] = score / share
    prior = density.prior.near(theta, full)
    score = score + share * prior.gradient[positions]
    outer = outer + share * prior_information(prior)[np.ix_(positions, positions)]
    step = np.linalg.solve(outer + np.diag(_DAMPING * outer.diagonal() + 1e-300), score)
    step = step / max(np.abs(step / sizes.cpu().numpy()).max(), 1.0)
    step = step.clip(prior.lowest[positions], prior.highest[positions])

    for part in _SHARES:
        trial, found, gains = moved(theta.new_tensor(part * step))
        if float(density.total(weights * gains)) + share * (density.prior(trial) - density.prior(theta)) > 0:
            return trial, found
    return theta, modes
