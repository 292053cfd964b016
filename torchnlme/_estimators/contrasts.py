"""A step in the parameters that tell a mixture's classes apart.

SAEM's M-step holds each subject's parameters still, and so can hardly move one such as a poor metaboliser's fraction of
the clearance, which a random effect could make up for. This step lets the modes move too: it is one of Berndt, Hall,
Hall and Hausman (1974) on Laplace's approximation, with each unit weighted by the probability of its class.
"""

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.prior import Near
from .._samplers.modes import Modes, find_modes, pick
from .membership import log_masses
from .posterior import prior_information
from .typical import Typical

_DIFFERENCE = 0.02  # Of a parameter's size. It is long, to stand above the error of the search for the modes.
_TOLERANCE, _MOST_STEPS = 1e-5, 20  # Of that search.
_DAMPING = 1e-3  # Of the diagonal.
_OFF_CENTRE = (
    0.01  # The share of the mean score's square that is kept, for a class whose subjects' scores are all alike.
)
_NEAR_ENOUGH, _SHORTEST = (
    1.6,
    0.05,
)  # Factors of the step, within which it is taken as it is; and the least that is tried.
_WORST = 1e3  # The most that the loss of one unit counts for.


def is_needed(density: Density) -> bool:
    coordinates = density.coordinates
    return density.classes > 1 and any(not coordinates.free[position].random for position in coordinates.structural)


def searches(density: Density) -> int:
    """For the modes, in one step."""
    return len(density.coordinates.structural) + 1 if is_needed(density) else 0


def _score_and_outer(density: Density, scores: Tensor, weights: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The outer product is about each class's mean score. Far from the maximum, that mean would make the step tiny."""
    weighted = weights[:, None] * scores
    by_class = density.total(weighted.view(-1, density.classes, scores.shape[1]))
    sizes = density.total(weights.view(-1, density.classes)).clamp(min=1e-300)
    outer = density.total((weighted.T @ scores)[None]) - (1 - _OFF_CENTRE) * by_class.T @ (by_class / sizes[:, None])
    return by_class.sum(0).cpu().numpy(), outer.cpu().numpy()


def _direction(
    density: Density, theta: Tensor, scores: Tensor, weights: Tensor, share: float
) -> tuple[np.ndarray, np.ndarray, Near]:
    """The step in the structural parameters, their score, and the prior, of which these subjects bear this share."""
    positions, (score, outer) = density.coordinates.structural, _score_and_outer(density, scores, weights)
    in_all = np.zeros(len(theta))
    in_all[positions] = score / share
    prior = density.prior.near(theta, in_all)
    moving = ~prior.held[positions]
    score = (score + share * prior.gradient[positions]) * moving
    outer = (outer + share * prior_information(prior)[np.ix_(positions, positions)]) * np.outer(moving, moving)
    return np.linalg.solve(outer + np.diag(_DAMPING * outer.diagonal() + 1e-300), score), score, prior


def contrast_step(
    density: Density, theta: Tensor, modes: Modes, weights: Tensor, units: Tensor | None, side: int
) -> tuple[Tensor, Modes]:
    """The next theta, and the modes there. The differences are taken to this `side`, which should alternate."""
    coordinates, here = density.coordinates, log_masses(modes)
    positions, share = coordinates.structural, float(density.total(weights)) / density.n_subjects

    def moved(step: Tensor) -> tuple[Tensor, Modes, Tensor]:
        """Also gives each unit's gain."""
        trial, starts = theta.index_add(0, coordinates.index(positions), step), modes.centre[:, None]
        starts = density.carry(theta, trial, starts, units)[0]
        found = pick(find_modes(density, trial, starts, tolerance=_TOLERANCE, subjects=units, most_steps=_MOST_STEPS))
        return trial, found, (log_masses(found) - here).nan_to_num(0.0, 0.0, -_WORST).clamp(min=-_WORST)

    differences = torch.diag(side * _DIFFERENCE * Typical(density, theta, units, positions).sizes)
    scores = torch.stack([moved(difference)[2] / difference.sum() for difference in differences], 1)
    step, score, prior = _direction(density, theta, scores, weights, share)
    longest = 1 / max(np.abs(step / coordinates.reach[positions].cpu().numpy()).max(), 1e-300)

    def tried(length: float) -> tuple[float, Tensor, Modes]:
        trial, found, gains = moved(
            theta.new_tensor((length * step).clip(prior.lowest[positions], prior.highest[positions]))
        )
        gain = float(density.total(weights * gains)) + share * (density.prior(trial) - density.prior(theta))
        return gain, trial, found

    # While the variances are far off, so is the step's length. A parabola through its ends gives a better one.
    length = min(1.0, longest)
    trials, promised = [(0.0, theta, modes), tried(length)], length * float(score @ step)
    factor = min(
        max(promised / max(2 * (promised - trials[1][0]), _SHORTEST * promised, 1e-300), _SHORTEST), longest / length
    )
    if not 1 / _NEAR_ENOUGH < factor < _NEAR_ENOUGH:
        trials.append(tried(factor * length))
    return max(trials, key=lambda each: each[0])[1:]
