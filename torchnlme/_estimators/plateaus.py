"""Tests what a local method cannot: whether the likelihood is higher beyond a plateau, or rises for ever."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from .._density.coordinates import AT_BOUND, AT_CORNER, Coordinates
from .estimate import Estimate, chiefly
from .landscape import Landscape, Spot

_STRIDE, _MOST_STRIDES = 1.0, 40  # On a log or logit scale.
# In log likelihood: a gain that disproves a bound; one that a weak direction's rise does not explain; and a clear fall.
_HIGHER, _CLEARLY_HIGHER, _FAR_BELOW = 0.05, 0.5, 5.0
_SUSPECT = 0.01  # The scores' outer product, over the information. At a regular maximum it is about 1.
_MOST_SUSPECTS = 3
_OUT = 2.0  # Standard errors, at which a quadratic is 2 lower on both sides.
_LEVEL, _WALL = 0.1, 4.0  # In log likelihood: on the open side of a supremum, and on the other.
_INVOLVED = 0.3  # Of the largest share in a direction.
UNBOUNDED = "has no finite maximum"


def _strides(landscape: Landscape, spot: Spot, position: int, side: int, count: int) -> Iterator[Spot]:
    """Along one coordinate, until the likelihood has clearly fallen."""
    last = spot
    for _ in range(count):
        theta = last.theta.clone()
        theta[position] += side * _STRIDE
        last = landscape.beside(theta, last)
        yield last
        if last.height < spot.height - _FAR_BELOW:
            return


def beyond(landscape: Landscape, coordinates: Coordinates, estimate: Estimate, spot: Spot) -> Tensor | None:
    """A higher theta, if walking away from a bound or along a flat coordinate finds one.

    Only log and logit scales have plateaus. A variance at 0 is an ordinary point, where the curvature is the test.
    """
    higher = []
    for position, phrase in estimate.problems.items():
        if not coordinates.free[position].link.unit_free or phrase == AT_CORNER:
            continue
        sides, count, gain = [-1, 1], _MOST_STRIDES // 4, _CLEARLY_HIGHER
        if phrase.startswith(AT_BOUND):
            sides, count, gain = [1 if phrase == f"{AT_BOUND}, 0" else -1], _MOST_STRIDES, _HIGHER
        for side in sides:
            higher += [
                each for each in _strides(landscape, spot, position, side, count) if each.height > spot.height + gain
            ]
    return max(higher, key=lambda each: each.height).theta if higher else None


def _suspects(estimate: Estimate, among: list[int]) -> Iterator[np.ndarray]:
    """Directions, one standard error long, in which the subjects' scores are far smaller than the curvature implies.

    That breaks Bartlett's identity, as a likelihood does that nears its supremum exponentially.
    """
    block = np.ix_(among, among)
    size = np.sqrt(np.abs(estimate.information[block].diagonal())) + 1e-150
    curvatures, axes = np.linalg.eigh(estimate.information[block] / np.outer(size, size))
    root = axes[:, curvatures > 0] / np.sqrt(curvatures[curvatures > 0]) / size[:, None]
    ratios, turn = np.linalg.eigh(root.T @ estimate.outer[block] @ root)
    for own in (root @ turn[:, ratios < _SUSPECT]).T[:_MOST_SUSPECTS]:
        direction = np.zeros(len(estimate.theta))
        direction[among] = own
        yield direction


def with_unbounded(landscape: Landscape, coordinates: Coordinates, estimate: Estimate, modes: Tensor) -> Estimate:
    """The estimate, failed if a coefficient has no finite maximum, as under separation. `modes` are the landscape's."""
    among = [each for each in coordinates.positions("typical", "coefficient", "other") if each not in estimate.problems]
    if not among or not np.isfinite(estimate.information + estimate.outer).all():
        return estimate
    for direction in _suspects(estimate, among):
        spot = landscape.beside(estimate.theta, Spot(estimate.theta, modes, np.nan))
        step = _OUT * estimate.theta.new_tensor(direction)
        low, high = sorted(landscape.beside(spot.theta + side * step, spot).height - spot.height for side in (-1, 1))
        if abs(high) < _LEVEL and low < -_WALL:
            shares = np.abs(direction) / estimate.theta.abs().clamp(min=1.0).cpu().numpy()
            involved = np.flatnonzero(shares > _INVOLVED * shares.max()).tolist()
            failure = (
                f"the likelihood rises for ever along {chiefly(coordinates, shares)}, as when a group's outcomes are "
                "all the same. Fix it, take it out, or merge the group with another"
            )
            problems = estimate.problems | dict.fromkeys(involved, UNBOUNDED)
            estimate = replace(estimate, failure=failure, problems=problems)
    return estimate
