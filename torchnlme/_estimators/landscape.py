"""Laplace's approximation to the likelihood of some subjects: a quick view of where the hills and valleys lie."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._samplers.modes import find_modes, pick

_TOLERANCE, _MOST_STEPS = 1e-5, 40  # Of the search for the modes.
_USUAL_STEPS, _CALLS = 16, 4  # About as many as a spot takes.
_REMOTE = 30.0  # prior SDs, beyond which no search begins
_DEPTH = 0.5  # A valley is at least this deep, in log likelihood.
_BETWEEN = (0.5, 0.2, 0.8)  # Where a valley is looked for, as shares of the way.


class Spot(NamedTuple):
    theta: Tensor
    modes: Tensor  # `[units, dimension]`
    height: float = math.nan  # -inf if some subject has no mode.
    log_masses: Tensor = torch.empty(0)  # Each unit's part in it.


def spread_evenly(density: Density, count: int) -> Tensor | None:
    """This process's part of the units of about `count` subjects, of all lengths; or None if that is everyone."""
    if count >= density.n_subjects:
        return None
    here = len(density.labels)
    own = math.ceil(count * here / density.n_subjects)
    return density.units(((torch.arange(own, device="cpu") + 0.5) * here / own).long())


class Landscape:
    def __init__(self, density: Density, count: int) -> None:
        self._density, self.subjects = density, spread_evenly(density, count)
        self.count = min(count, density.n_subjects)
        draws = self.count * density.classes * _USUAL_STEPS * density.cost.newton_step
        self.cost = density.cost.share(draws, _CALLS)  # Of one spot.

    def own(self, values: Tensor) -> Tensor:
        """From values for all subjects, those for its own."""
        return values if self.subjects is None else values[self.subjects]

    def _highest(self, theta: Tensor, starts: list[Tensor]) -> Spot:
        density, begin = self._density, torch.stack(starts, 1).nan_to_num(0.0).clamp(-_REMOTE, _REMOTE)
        found = find_modes(density, theta, begin, tolerance=_TOLERANCE, subjects=self.subjects, most_steps=_MOST_STEPS)
        best = pick(found, found.value.argmax(1))
        log_masses = best.log_mass().double()
        height = float(density.total(density.marginal(log_masses)))
        height += density.prior(theta) * self.count / density.n_subjects  # Some subjects stand against their share.
        return Spot(theta, best.centre, height if math.isfinite(height) else -math.inf, log_masses)

    def _carried(self, spot: Spot, theta: Tensor) -> Tensor:
        return self._density.carry(spot.theta, theta, spot.modes[:, None], self.subjects)[0][:, 0]

    def spot(self, theta: Tensor, modes: Tensor) -> Spot:
        """`modes` are near those of its own subjects. The spot's theta is canonical."""
        canonical = self._density.coordinates.canonical(theta)
        return self.beside(canonical, Spot(theta, modes))

    def beside(self, theta: Tensor, *known: Spot) -> Spot:
        """At theta, with the search for the modes begun from those of other spots."""
        carried = [self._carried(each, theta) for each in known]
        return self._highest(theta, [*carried, torch.zeros_like(carried[0])])

    def next_to(self, theta: Tensor, known: Spot) -> Spot:
        """Likewise, but only following the modes of one that is near."""
        return self._highest(theta, [self._carried(known, theta)])

    def valley_between(self, one: Spot, other: Spot) -> bool:
        """The hill-valley test (Ursem 1999): whether the straight line between them dips below both."""
        floor = min(one.height, other.height) - _DEPTH
        heights = (self.beside(torch.lerp(one.theta, other.theta, share), one, other).height for share in _BETWEEN)
        return any(height < floor for height in heights)
