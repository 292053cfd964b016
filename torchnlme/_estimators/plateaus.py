"""Tests what a local method cannot: whether the likelihood is higher beyond a plateau, or rises for ever."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from .._density.coordinates import AT_BOUND, AT_CORNER, UNIDENTIFIED, Coordinates
from .._density.density import Density
from .._density.ranks import is_first
from .._errors import listed
from .curves import evenly_scattered, linearised, residuals_about
from .estimate import Estimate, chiefly
from .landscape import Landscape, Spot

# On a log or logit scale: a stride; a longer one for a costly model; how far a walk goes from a bound, and otherwise.
_STRIDE, _LONG_STRIDE, _FROM_A_BOUND, _NEARBY = 1.0, 3.0, 40.0, 6.0
_USUAL_STRIDES, _AFFORDABLE = 16, 0.3  # For one coordinate; and what all may cost, as `Cost.share` has it.
# In log likelihood: a gain that disproves a bound; one that a weak direction's rise does not explain; and a clear fall.
_HIGHER, _CLEARLY_HIGHER, _FAR_BELOW = 0.05, 0.5, 5.0
_SUSPECT = 0.01  # The scores' outer product, over the information. At a regular maximum it is about 1.
_MOST_SUSPECTS = 3
_OUT = 2.0  # Standard errors, at which a quadratic is 2 lower on both sides.
_LEVEL, _WALL = 0.1, 4.0  # In log likelihood: on the open side of a supremum, and on the other.
_INVOLVED = 0.3  # Of the largest share in a direction.
_ELSEWHERE = 32  # Places at which the typical curves' freedom is counted.
_FREE = 1e-3  # A direction that changes the curves by less than this share of the most is none.
UNBOUNDED, PLATEAU = "has no finite maximum", "it is on a plateau"


def _walk(landscape: Landscape, spot: Spot, position: int, stride: float, distance: float) -> list[Spot]:
    """Along one coordinate, until the likelihood has clearly fallen."""
    spots = [spot]
    while len(spots) * abs(stride) <= distance and spots[-1].height > spot.height - _FAR_BELOW:
        theta = spots[-1].theta.clone()
        theta[position] += stride
        spots.append(landscape.beside(theta, spots[-1]))
    return spots


def walked(
    landscape: Landscape, coordinates: Coordinates, estimate: Estimate, spot: Spot
) -> tuple[Estimate, Tensor | None]:
    """Walk both ways along each flat coordinate. Also gives a higher theta, if that finds one.

    A coordinate is at its bound only if the likelihood falls on one side and not on the other. Only log and logit
    scales have plateaus: a variance at 0 is an ordinary point, where the curvature is the test.
    """
    flat = {
        position: phrase
        for position, phrase in estimate.problems.items()
        if coordinates.free[position].link.unit_free and phrase != AT_CORNER
    }
    thorough = _USUAL_STRIDES * len(flat) * landscape.cost < _AFFORDABLE
    stride, problems, higher = _STRIDE if thorough else _LONG_STRIDE, dict(estimate.problems), []
    for position, phrase in flat.items():
        bound = phrase.startswith(AT_BOUND)
        if not (bound or thorough):
            continue
        inward = stride if phrase == f"{AT_BOUND}, 0" else -stride
        inside = _walk(landscape, spot, position, inward, _FROM_A_BOUND if bound else _NEARBY)
        outside = _walk(landscape, spot, position, -inward, _LONG_STRIDE if bound else _NEARBY)
        higher += [
            each for each in inside + outside if each.height > spot.height + (_HIGHER if bound else _CLEARLY_HIGHER)
        ]
        falls = [walk[-1].height < spot.height - _CLEARLY_HIGHER for walk in (inside, outside)]
        if falls != [True, False]:
            problems[position] = UNIDENTIFIED
    highest = max(higher, key=lambda each: each.height, default=None)
    return replace(estimate, problems=problems), highest and highest.theta


def stranded(coordinates: Coordinates, estimate: Estimate, way: Tensor) -> Estimate:
    """The estimate, failed because the likelihood is higher this way from it."""
    names = chiefly(coordinates, way.cpu().numpy())
    failure = f"{PLATEAU}, beyond which the likelihood rises along {names}. Start that nearer, or fix it"
    return replace(estimate, failure=estimate.failure or failure)


def _freedom(density: Density, theta: Tensor, positions: list[int]) -> list[int]:
    """In how many directions the typical values change the typical curves: at theta, and at most."""
    if (density.distributed and not is_first()) or (found := residuals_about(density, theta, positions)) is None:
        return [0, 0]
    shifts = np.vstack([np.zeros(len(positions)), evenly_scattered(_ELSEWHERE, len(positions))])
    with np.errstate(all="ignore"):
        strengths = np.linalg.svd(np.nan_to_num(linearised(found[0], shifts)[1]), compute_uv=False)
    ranks = (strengths > _FREE * strengths[:, :1]).sum(1)
    return [ranks[0], ranks.max()]


def with_collapse(density: Density, estimate: Estimate) -> Estimate:
    """The estimate, failed if the model has lost most of its freedom there, as a sigmoid does that has saturated.

    That tells a plateau from a ridge, such as that of F and V, along which the curves stay the same everywhere.
    """
    positions = density.coordinates.positions("typical")
    named = [density.coordinates.free[each].name for each in positions if each in estimate.problems]
    if estimate.failure or 2 * len(named) <= len(positions):
        return estimate
    here, most = density.total(density.coordinates.tensor(_freedom(density, estimate.theta, positions))[None])
    if 2 * here >= most:
        return estimate
    failure = (
        f"{PLATEAU}, where {listed(named)} hardly change the predictions. Start from values that predict "
        "the data better, or simplify the model"
    )
    return replace(estimate, failure=failure)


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
