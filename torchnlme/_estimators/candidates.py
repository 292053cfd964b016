"""The maxima that the search has found, and the choice between them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._density.coordinates import Coordinates
from .estimate import Estimate
from .landscape import Spot
from .method import Position
from .twins import Twin

# In log likelihood. Short of this the start decides: a user can tell absorption from elimination, where data cannot.
CLEARLY_HIGHER = 8.0
_SETTLED = 0.5  # standard errors, within which a climb's height is good enough to compare
_FAILURE = 0.3  # In log likelihood: a climb that failed must be this much higher than one that did not, to be kept.
_BESIDE_A_TWIN = 0.5  # Of the distance to it.


class Candidate(NamedTuple):
    """A climb from one start."""

    approach: tuple[Tensor, ...]  # From the user's start to where the climb began.
    climb: Any  # The `Method`'s state,
    position: Position  # and what that amounts to.
    heights: tuple[float, ...] = ()  # That before each of its steps.
    closest: float = math.inf  # The least that has remained, in standard errors.
    twins: tuple[Twin, ...] | None = None  # None until they have been looked for.
    spot: Spot | None = None  # On the search's landscape, once that has been needed.
    numbered: bool = False  # Whether the numbers of its classes have been checked against the start.
    estimate: Estimate | None = None  # Once the climb has finished and been tested.

    @property
    def height(self) -> float:
        return self.position.height

    @property
    def path(self) -> tuple[Tensor, ...]:
        return self.approach + self.position.path

    @property
    def settled(self) -> bool:
        """Whether it is at a maximum, or near one."""
        if self.estimate is not None:
            return not self.estimate.failure
        return self.closest < _SETTLED

    @property
    def merit(self) -> float:
        return self.height - _FAILURE * (not self.settled)


def _structural(coordinates: Coordinates, theta: Tensor) -> Tensor:
    return theta[coordinates.structural]


def _lengths(coordinates: Coordinates, shifts: Tensor) -> Tensor:
    """Of changes in the structural parameters. One that has units is measured against its start."""
    start, reach = _structural(coordinates, coordinates.start).abs(), _structural(coordinates, coordinates.reach)
    return (shifts / torch.where(reach.isinf() & (start > 0), start, 1.0)).norm(dim=-1)


def distance_from_start(coordinates: Coordinates, theta: Tensor, shift: Tensor | float = 0.0) -> float:
    """That of the structural parameters, after any `shift` in them."""
    return float(_lengths(coordinates, _structural(coordinates, theta - coordinates.start) + shift))


def lies_at_twin(coordinates: Coordinates, theta: Tensor, original: Tensor, twin: Twin) -> bool:
    """Whether theta lies beside this twin of another."""
    gap = twin.determined @ _structural(coordinates, theta - original) - twin.shift
    return bool(_lengths(coordinates, gap) < _BESIDE_A_TWIN * _lengths(coordinates, twin.shift))


def are_twins(coordinates: Coordinates, one: Candidate, other: Candidate) -> bool:
    pairs = (one, other), (other, one)
    return any(
        lies_at_twin(coordinates, b.position.theta, a.position.theta, twin) for a, b in pairs for twin in a.twins or ()
    )


def choose(coordinates: Coordinates, candidates: tuple[Candidate, ...]) -> int:
    """The highest; or of its twins that are not clearly lower, the nearest to the user's start."""
    top = max(range(len(candidates)), key=lambda number: candidates[number].merit)
    highest = candidates[top]
    eligible = [
        number
        for number, each in enumerate(candidates)
        if number != top
        and each.settled
        and each.height > highest.height - CLEARLY_HIGHER
        and are_twins(coordinates, highest, each)
    ]
    if not eligible or not math.isfinite(highest.height):
        return top
    return min([top, *eligible], key=lambda number: distance_from_start(coordinates, candidates[number].position.theta))
