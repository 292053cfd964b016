"""Which other starts the search tries, and what they may cost."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._density.density import Density
from .candidates import CLEARLY_HIGHER, Candidate, distance_from_start, lies_at_twin
from .estimate import Estimate
from .twins import widening

# In the terms of `Cost.share`: as a rule, and once there is a sign of another maximum.
USUAL_BUDGET, RAISED_BUDGET = 0.4, 0.8
_FIRST_COUNT, _MOST_COUNT = 3, 8  # of random starts
_EASY = 3  # Up to so many structural parameters, each with a random effect, need none.
_MORE = 4  # A start that beats the user's, or a variance at its bound, hints at further maxima.
_PAIRS = 5  # Of a far start and a near one. Any other problem may mean that the user's start was far off.
_WIDER = 0.2  # For each subject. A twin that would lose more than this, and is clearly lower by it, is not tried.


class Start(NamedTuple):
    theta: Tensor | None = None  # None is one at random.
    modes: Tensor | None = None  # If they are given, the climb begins without SAEM.
    far: bool = False  # Whether one at random may lie very far off.
    budget: float = 0.0  # One that it may have, if the search's own is less.
    partition: Tensor | None = None  # The probabilities of a mixture's classes that it begins by keeping to.
    renumbers: bool = False  # Whether it is meant to end at a known maximum, with the classes under other numbers.


def essential(theta: Tensor, modes: Tensor | None = None) -> Start:
    """One that is tried whatever it costs."""
    return Start(theta, modes, budget=math.inf)


def usual(density: Density) -> list[Start]:
    """The random starts that a model deserves before anything has gone wrong.

    SAEM begins with wide random effects, so the subjects themselves search along every parameter that has one. Along
    the others it takes only local steps, as it does in sorting subjects into classes.
    """
    entries = [density.coordinates.free[position] for position in density.coordinates.structural]
    difficulty = 2 * sum(not entry.random for entry in entries) + max(len(entries) - _EASY, 0)
    count = min(max(difficulty // density.classes, _FIRST_COUNT), _MOST_COUNT)  # Each class may have its own.
    return [Start(far=True), *[Start()] * (count - 1)] if difficulty or density.classes > 1 else []


def after_a_better_start() -> list[Start]:
    return [Start()] * _MORE


def after_a_problem(density: Density, estimate: Estimate) -> list[Start]:
    if not estimate.failure and all(density.coordinates.free[each].is_variance for each in estimate.problems):
        return [Start()] * _MORE
    return [Start(far=True), Start()] * _PAIRS


def at_twins(density: Density, candidate: Candidate, known: Sequence[Candidate]) -> list[Start]:
    """Those of a candidate's twins that are new, and might be chosen."""
    coordinates, theta, found = density.coordinates, candidate.position.theta, []
    for twin in candidate.twins or ():
        if any(each.settled and lies_at_twin(coordinates, each.position.theta, theta, twin) for each in known):
            continue
        loss = widening(density, theta, candidate.position.modes, twin)
        further = distance_from_start(coordinates, theta, twin.shift) > distance_from_start(coordinates, theta)
        if not (further and loss > max(_WIDER, CLEARLY_HIGHER / density.n_subjects)):
            swapped = coordinates.canonical(theta).index_add(0, coordinates.index(coordinates.structural), twin.shift)
            found.append(Start(swapped, budget=RAISED_BUDGET))
    return found
