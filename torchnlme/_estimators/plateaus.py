"""Tests what a local method cannot: whether the likelihood is higher beyond a plateau, or rises for ever.

They use Laplace's approximation on all the subjects, since a parameter may concern only a few.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._density.coordinates import AT_BOUND, AT_CORNER, AT_EDGE, UNIDENTIFIED, Coordinates
from .._density.density import Density
from .._errors import listed
from .curves import Curves
from .estimate import Estimate, chiefly
from .landscape import Landscape, Spot

# On a log or logit scale: a stride; a longer one for a costly model; how far a walk goes from a bound, and otherwise.
_STRIDE, _LONG_STRIDE, _FROM_A_BOUND, _NEARBY = 1.0, 3.0, 40.0, 6.0
_USUAL_STRIDES, _AFFORDABLE = 16, 0.3  # For one coordinate; and what all may cost, as `Cost.share` has it.
# In log likelihood: a gain that disproves a bound; a change that is more than a weak direction's; and a walk's end.
_HIGHER, _MARKED, _FAR_BELOW = 0.05, 0.5, 5.0
_SUSPECT = 0.01  # The scores' outer product, over the information. At a regular maximum it is about 1.
_MOST_SUSPECTS = 3
_OUT = 2.0  # Standard errors, at which a quadratic is 2 lower on both sides.
_LEVEL, _WALL = 0.1, 4.0  # In log likelihood: on the open side of a supremum, and on the other.
_INVOLVED = 0.3  # Of the largest share in a direction.
_UNBOUNDED = "has no finite maximum"


class Verdict(NamedTuple):
    estimate: Estimate  # With what the tests found in its `failure` and `problems`.
    higher: Tensor | None = None  # A theta at which the likelihood seems higher.
    on_a_plateau: bool = False


def tested(density: Density, estimate: Estimate, modes: Tensor) -> Verdict:
    landscape, coordinates = Landscape(density, density.n_subjects), density.coordinates
    estimate = _with_unbounded(landscape, coordinates, estimate, modes)
    if not estimate.problems:
        return Verdict(estimate)
    estimate, higher = _walked(landscape, coordinates, estimate, modes)
    named = [coordinates.free[each].name for each in coordinates.structural if each in estimate.problems]
    if estimate.failure or not named or not has_collapsed(density, estimate.theta):
        return Verdict(estimate, higher)
    failure = (
        f"it is on a plateau, where the predictions hardly change with {listed(named)}. Start from values that "
        "predict the data better, or simplify the model"
    )
    return Verdict(replace(estimate, failure=failure), higher, on_a_plateau=True)


def short_of(coordinates: Coordinates, estimate: Estimate, higher: Tensor) -> Estimate:
    """The estimate, failed because the search gives up although the likelihood is higher elsewhere."""
    names = chiefly(coordinates, (higher - coordinates.canonical(estimate.theta)).cpu().numpy())
    failure = f"it is on a plateau, beyond which the likelihood rises along {names}. Start that nearer, or fix it"
    return replace(estimate, failure=estimate.failure or failure)


def has_collapsed(density: Density, theta: Tensor) -> bool:
    """Whether the typical curves have lost over half of their freedom here, as a sigmoid does that has saturated.

    That tells a plateau from a ridge, such as that of F and V, along which the curves stay the same everywhere.
    """
    ranks = 0, 0
    if density.coordinates.structural and density.has_curves:
        with np.errstate(all="ignore"):
            ranks = Curves.about(density, theta).ranks()
    here, most = density.total(density.coordinates.tensor(ranks)[None])
    return bool(here < most / 2)


def _walk(landscape: Landscape, spot: Spot, position: int, stride: float, distance: float) -> list[Spot]:
    """Along one coordinate, until the likelihood has clearly fallen."""
    spots = [spot]
    while len(spots) * abs(stride) <= distance and spots[-1].height > spot.height - _FAR_BELOW:
        theta = spots[-1].theta.clone()
        theta[position] += stride
        spots.append(landscape.next_to(theta, spots[-1]))
    return spots


def _walked(
    landscape: Landscape, coordinates: Coordinates, estimate: Estimate, modes: Tensor
) -> tuple[Estimate, Tensor | None]:
    """Walk both ways along each flat coordinate. Also gives a higher theta, if that finds one.

    A coordinate is at its bound only if the likelihood falls on one side and not on the other. Only log and logit
    scales have plateaus: a variance at 0 is an ordinary point, where the curvature is the test.
    """
    flat = {
        position: phrase
        for position, phrase in estimate.problems.items()
        if coordinates.free[position].link.unit_free and phrase not in (AT_CORNER, AT_EDGE)
    }
    thorough = _USUAL_STRIDES * len(flat) * landscape.cost < _AFFORDABLE
    flat = {position: phrase for position, phrase in flat.items() if thorough or phrase.startswith(AT_BOUND)}
    if not flat:
        return estimate, None

    spot, stride = landscape.spot(estimate.theta, modes), _STRIDE if thorough else _LONG_STRIDE
    problems, higher = dict(estimate.problems), list[Spot]()
    for position, phrase in flat.items():
        inward = stride if phrase == coordinates.free[position].at_lower_bound else -stride
        if phrase.startswith(AT_BOUND):
            within, beyond, gain = _FROM_A_BOUND, _LONG_STRIDE, _HIGHER
        else:
            within, beyond, gain = _NEARBY, _NEARBY, _MARKED
        inside = _walk(landscape, spot, position, inward, within)
        outside = _walk(landscape, spot, position, -inward, beyond)
        higher += [each for each in inside + outside if each.height > spot.height + gain]
        if not inside[-1].height < spot.height - _MARKED <= outside[-1].height:
            problems[position] = UNIDENTIFIED
    highest = max(higher, key=lambda each: each.height, default=None)
    return replace(estimate, problems=problems), highest and highest.theta


def _suspects(estimate: Estimate, among: list[int]) -> Iterator[np.ndarray]:
    """Directions, one standard error long, in which the subjects' scores are far smaller than the curvature implies.

    That breaks Bartlett's identity, as a likelihood does that nears its supremum exponentially.
    """
    block = np.ix_(among, among)
    size = np.sqrt(np.abs(estimate.information[block].diagonal())) + 1e-150
    curvatures, axes = np.linalg.eigh(estimate.information[block] / np.outer(size, size))
    root = axes[:, curvatures > 0] / np.sqrt(curvatures[curvatures > 0]) / size[:, None]
    ratios, turn = np.linalg.eigh(root.T @ estimate.outer[block] @ root)
    for suspect in (root @ turn[:, ratios < _SUSPECT]).T[:_MOST_SUSPECTS]:
        direction = np.zeros(len(estimate.theta))
        direction[among] = suspect
        yield direction


def _with_unbounded(landscape: Landscape, coordinates: Coordinates, estimate: Estimate, modes: Tensor) -> Estimate:
    """The estimate, failed if a coefficient has no finite maximum, as under separation (Albert and Anderson 1984)."""
    among = [each for each in coordinates.positions("typical", "coefficient", "other") if each not in estimate.problems]
    if not among or not np.isfinite(estimate.information + estimate.outer).all():
        return estimate
    for direction in _suspects(estimate, among):
        spot = landscape.beside(estimate.theta, Spot(estimate.theta, modes))
        step = _OUT * estimate.theta.new_tensor(direction)
        low, high = sorted(landscape.beside(spot.theta + side * step, spot).height - spot.height for side in (-1, 1))
        if abs(high) < _LEVEL and low < -_WALL:
            shares = np.abs(direction) / estimate.theta.abs().clamp(min=1.0).cpu().numpy()
            involved = np.flatnonzero(shares > _INVOLVED * shares.max()).tolist()
            failure = (
                f"the likelihood rises for ever along {chiefly(coordinates, shares)}, as when a group's outcomes are "
                "all the same. Fix it, take it out, or merge the group with another"
            )
            problems = estimate.problems | dict.fromkeys(involved, _UNBOUNDED)
            estimate = replace(estimate, failure=failure, problems=problems)
    return estimate
