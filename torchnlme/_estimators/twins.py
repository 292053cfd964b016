"""Twins: typical values that give the same typical curves with parameters in swapped roles, as ka and k can.

Each has a maximum beside it. Only the random effects tell those apart, and no local step leads from one to the other.
They are found by fitting the model to its own typical curves, by Levenberg and Marquardt's method, from many starts at
once. The matrices are small, so this runs in NumPy.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.ranks import is_first
from .curves import Residuals, evenly_scattered, linearised, residuals_about

_FEWEST_STARTS, _MOST_STARTS = 16, 256
_STEPS_FOR_EACH, _LONGEST_STEP = 5, 2.0
_DAMPING = 1e-3  # At first, as a share of the mean curvature.
_STALLED = 0.7  # The share of its misfit that a search has left after as many more steps as it has unknowns.
_SAME_CURVES = 1e-4  # The root mean square of their difference, on that scale.
_APART = 0.2  # Solutions that are closer are the same one.
_DETERMINED = 1e-4  # A direction that changes the curves by less than this share of the most is a ridge.
_MOST_TWINS, _MOST_POSITIONS = 5, 12
_AFFORDABLE = 0.3  # In the terms of `Cost.share`.


class Twin(NamedTuple):
    shift: Tensor  # In the typical values, on the line.
    turn: Tensor  # The Jacobian of the twin's typical values in the original's.
    determined: Tensor  # Projects a change in the typical values off any ridge on which the curves stay the same.


def _solved(residuals: Residuals, shifts: np.ndarray) -> np.ndarray:
    """Where each search ends."""
    identity, damping = np.eye(shifts.shape[1]), np.full((len(shifts), 1, 1), _DAMPING)
    shifts, (values, slopes) = shifts.copy(), linearised(residuals, shifts)
    squares, earlier = (values * values).mean(1), [np.full(len(shifts), np.inf)] * len(identity)
    for _ in range(_STEPS_FOR_EACH * len(identity)):
        # A search ends when it has arrived, has come home, or has stalled.
        going = (squares > (_SAME_CURVES / 2) ** 2) & (np.linalg.norm(shifts, axis=1) > _APART / 2)
        left, earlier = np.flatnonzero(going & (squares < _STALLED * earlier[0])), [*earlier[1:], squares.copy()]
        if not len(left):
            break
        normal = slopes[left] @ slopes[left].swapaxes(1, 2)
        normal += (damping[left] * normal.trace(0, 1, 2)[:, None, None] / len(identity) + 1e-12) * identity
        step = np.linalg.solve(normal, slopes[left] @ values[left, :, None])[..., 0]
        trials = shifts[left] - step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
        tried, tried_slopes = linearised(residuals, trials)
        tried_squares = (tried * tried).mean(1)
        better = tried_squares < squares[left]
        moved = left[better]
        shifts[moved], squares[moved] = trials[better], tried_squares[better]
        values[moved], slopes[moved] = tried[better], tried_slopes[better]
        damping[left] *= np.where(better, 0.2, 5.0)[:, None, None]
    return shifts


def _starts(values: np.ndarray, count: int) -> np.ndarray:
    """Shifts that are evenly scattered, and those that exchange two of the values."""
    first, second = np.triu_indices(len(values), 1)
    identity = np.eye(len(values))
    swaps = (identity[first] - identity[second]) * (values[second] - values[first])[:, None]
    return np.vstack([evenly_scattered(count, len(values)), swaps])


def _own_twins(density: Density, theta: Tensor, positions: list[int], count: int) -> list[np.ndarray]:
    """Each as one matrix: its `turn`, its `determined` and its `shift`."""
    if (found := residuals_about(density, theta, positions)) is None:
        return []
    (residuals, sizes), size = found, len(positions)
    here = linearised(residuals, np.zeros((1, size)))[1][0]
    determined = here @ np.linalg.pinv(here, _DETERMINED)
    shifts = _solved(residuals, _starts(theta[positions].cpu().numpy() / sizes, count)) @ determined
    values, slopes = linearised(residuals, shifts)

    known, units = [np.zeros(size)], sizes[:, None] / sizes
    twins: list[np.ndarray] = []
    for number in np.flatnonzero((values * values).mean(1) < _SAME_CURVES**2):
        if len(twins) < _MOST_TWINS and np.linalg.norm(np.array(known) - shifts[number], axis=1).min() > _APART:
            known.append(shifts[number])
            turn = (here @ np.linalg.pinv(slopes[number], _DETERMINED)).T
            twins.append(np.vstack([turn * units, determined * units, shifts[number] * sizes]))
    return twins


def find_twins(density: Density, theta: Tensor) -> tuple[Twin, ...]:
    positions = density.coordinates.positions("typical")
    size = len(positions)
    count, steps = min(max(2 ** (size + 1), _FEWEST_STARTS), _MOST_STARTS), _STEPS_FOR_EACH * size
    if not (2 <= size <= _MOST_POSITIONS and density.cost.affords(count * (size + 1) * steps, steps, _AFFORDABLE)):
        return ()
    packed = np.zeros((_MOST_TWINS, 2 * size + 1, size))
    if not density.distributed or is_first():  # The first process decides for all.
        with np.errstate(all="ignore"):
            for place, twin in zip(packed, _own_twins(density, theta, positions, count)):
                place[:] = twin
    shared = density.total(theta.new_tensor(packed)[None])
    return tuple(Twin(each[-1], each[:size], each[size:-1]) for each in shared if each[-1].any())


def widening(density: Density, theta: Tensor, modes: Tensor, twin: Twin) -> float:
    """About how much log likelihood each subject loses at the twin, because independent effects must be wider there.

    It is 0 unless the random effects are just one for each typical value, and independent.
    """
    effects, positions = density.normal_effects, density.coordinates.positions("typical")
    if effects is None or len(effects.angles):
        return 0.0
    if effects.coefficients.tolist() != positions or len(positions) != density.dimension:
        return 0.0
    factor = effects.at(theta)[1]
    phi = modes.double() @ factor.T
    scatter = density.total(phi[:, :, None] * phi[:, None])
    sds = factor.norm(dim=1) / scatter.diagonal().sqrt()
    covariance = scatter * sds * sds[:, None]
    ratios = (twin.turn @ covariance @ twin.turn.T).diagonal() / covariance.diagonal()
    return float((ratios.log().sum() / 2 - torch.linalg.slogdet(twin.turn)[1]).nan_to_num(0.0, 0.0, 0.0))
