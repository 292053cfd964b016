"""SAEM in a mixture: each subject's probabilities of the classes, which weigh its chains. No class is ever drawn.

EM from vague probabilities pulls the classes together, to where the likelihood is too flat to part them again. So a run
begins by **sorting** the subjects into classes of the starting shares, as in classification EM (Celeux and Govaert
1992).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._samplers.modes import Modes
from .._samplers.transitions import log_mass_by_sampling, normal

_SHARPNESS = 4.0  # The SD that sorting gives the log odds, for each boundary between classes.
_ALIKE = 1e-6  # An SD of the log odds that may be only the error of the search for the modes.
_OUTLYING = 5.0  # In SDs: no subject counts for more.
_BALANCINGS = 30
_DRAWS, _MOST_GAIN = 16, 0.3  # Of the correction to Laplace's approximation, in each iteration.


class Membership(NamedTuple):
    """The tensors have a value for each unit."""

    log_masses: Tensor  # Laplace's approximation to its log likelihood,
    corrections: Tensor  # and the factor that makes that exact, by stochastic approximation.
    probabilities: Tensor

    @classmethod
    def at_first(cls, density: Density, count: int) -> "Membership":
        ones = torch.ones(count, dtype=torch.float64, device=density.device)
        return cls(0 * ones, ones, ones / density.classes)


def log_masses(modes: Modes) -> Tensor:
    return modes.log_mass().double().nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def corrected(
    density: Density,
    theta: Tensor,
    modes: Modes,
    old: Tensor,
    gain: float,
    units: Tensor | None,
    generator: torch.Generator,
) -> Tensor:
    """The corrections, after one more estimate by importance sampling."""
    ratios = (log_mass_by_sampling(density, theta, modes, _DRAWS, generator, units) - log_masses(modes)).exp()
    return torch.lerp(old, ratios.nan_to_num(1.0, 1.0), min(gain, _MOST_GAIN))


def _mean(density: Density, values: Tensor) -> Tensor:
    sums = density.total(torch.cat([values, torch.ones_like(values[:, :1])], 1))
    return sums[:-1] / sums[-1]


def leanings(density: Density, log_masses: Tensor) -> Tensor:
    """`[subjects, classes]`: how much better each class suits this subject than it does the others, standardised.

    Unlike the probabilities, these say something even where one class is the likeliest for everyone.
    """
    masses = log_masses.view(-1, density.classes)
    possible = masses.isfinite()
    known = torch.where(possible, masses, 0.0)
    centred = (known - known.sum(1, True) / possible.sum(1, True).clamp(min=1)) * possible
    centred = (centred - _mean(density, centred)) * possible
    spread = _mean(density, centred.square()).mean().sqrt()
    standardised = torch.where(spread > _ALIKE, centred / spread, 0.0).clamp(-_OUTLYING, _OUTLYING)
    return torch.where(possible, standardised, -_OUTLYING)


def sorted_into(density: Density, shares: Tensor, log_masses: Tensor, generator: torch.Generator) -> Tensor:
    """Sharp probabilities whose means are these shares, by Sinkhorn's (1964) scaling.

    Classes that are alike get subjects at random. That makes them differ a little, and the next sorting magnifies it.
    """
    leaning = leanings(density, log_masses)
    leaning = torch.where(density.total(leaning.abs()).any(), leaning, normal(leaning, generator))
    odds = torch.where(log_masses.view_as(leaning).isfinite(), _SHARPNESS * (density.classes - 1) * leaning, -torch.inf)
    for _ in range(_BALANCINGS):
        probabilities = density.probabilities(odds.flatten()).view_as(odds)
        odds = odds + (shares / _mean(density, probabilities).clamp(min=1e-300)).log()
    return probabilities.flatten()
