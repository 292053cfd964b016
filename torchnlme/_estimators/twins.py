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
from .curves import RIDGE, Curves, evenly_scattered

_FEWEST_STARTS, _MOST_STARTS = 16, 256
_STEPS_FOR_EACH, _LONGEST_STEP = 5, 2.0  # For each parameter; and in units of their sizes.
_DAMPING = 1e-3  # At first, as a share of the mean curvature,
_RELAXING, _STIFFENING = 0.2, 5.0  # and its factors after a step that gains and one that does not.
_STALLED = 0.7  # The share of its misfit that a search has left after as many more steps as it has unknowns.
_SAME_CURVES = 1e-4  # The root mean square of their difference, on about a log scale.
_APART = 0.2  # Solutions that are closer are the same one.
_MOST_TWINS = 5  # As many as three exponentials have other orders.
_MOST_PARAMETERS = 12  # With more, so few starts stand little chance.
_AFFORDABLE, _IF_DECISIVE = 0.3, 3.0  # In the terms of `Cost.share`.


class Twin(NamedTuple):
    shift: Tensor  # In the structural parameters, on the line.
    turn: Tensor  # The Jacobian of the twin's in the original's.
    determined: Tensor  # Projects a change in them off any ridge on which the curves stay the same.


def _solved(curves: Curves, shifts: np.ndarray) -> np.ndarray:
    """Where each search ends."""
    size, shifts = shifts.shape[1], shifts.copy()
    gaps, slopes = curves.linearised(shifts)
    misfits, damping = (gaps**2).mean(1), np.full(len(shifts), _DAMPING)
    earlier = [np.full(len(shifts), np.inf)] * size  # The misfits of the last few steps.
    for _ in range(_STEPS_FOR_EACH * size):
        arrived = misfits <= (_SAME_CURVES / 2) ** 2
        at_home = np.linalg.norm(shifts, axis=1) <= _APART / 2
        going = np.flatnonzero(~arrived & ~at_home & (misfits < _STALLED * earlier[0]))
        earlier = [*earlier[1:], misfits.copy()]
        if not len(going):
            break
        normal = slopes[going] @ slopes[going].swapaxes(1, 2)
        ridge = damping[going] * normal.trace(0, 1, 2) / size + 1e-12
        normal += ridge[:, None, None] * np.eye(size)
        step = np.linalg.solve(normal, slopes[going] @ gaps[going, :, None])[..., 0]
        trials = shifts[going] - step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP, 1.0)

        trial_gaps, trial_slopes = curves.linearised(trials)
        trial_misfits = (trial_gaps**2).mean(1)
        better = trial_misfits < misfits[going]
        moved = going[better]
        shifts[moved], misfits[moved] = trials[better], trial_misfits[better]
        gaps[moved], slopes[moved] = trial_gaps[better], trial_slopes[better]
        damping[going] *= np.where(better, _RELAXING, _STIFFENING)
    return shifts


def _starts(values: np.ndarray, count: int) -> np.ndarray:
    """Shifts that are evenly scattered, and those that exchange two of the values."""
    first, second = np.triu_indices(len(values), 1)
    identity = np.eye(len(values))
    swaps = (identity[first] - identity[second]) * (values[second] - values[first])[:, None]
    return np.vstack([evenly_scattered(count, len(values)), swaps])


def _twins(density: Density, theta: Tensor, count: int) -> list[Twin]:
    curves = Curves.about(density, theta)
    here, sizes = curves.jacobian, curves.sizes
    rank, highest = curves.ranks()
    if rank < highest:  # Curves that have gone flat are the same in many places, none of them a twin.
        return []
    determined = here @ np.linalg.pinv(here, RIDGE)
    starts = _starts(theta[density.coordinates.structural].cpu().numpy() / sizes, count)
    shifts = _solved(curves, starts) @ determined
    gaps, slopes = curves.linearised(shifts)

    known, units, twins = [np.zeros(len(sizes))], sizes[:, None] / sizes, list[Twin]()
    for number in np.flatnonzero((gaps**2).mean(1) < _SAME_CURVES**2):
        if len(twins) < _MOST_TWINS and np.linalg.norm(np.array(known) - shifts[number], axis=1).min() > _APART:
            known.append(shifts[number])
            turn = (here @ np.linalg.pinv(slopes[number], RIDGE)).T
            twins.append(Twin(*map(theta.new_tensor, (shifts[number] * sizes, turn * units, determined * units))))
    return twins


def _from_the_first_process(density: Density, twins: list[Twin], size: int) -> list[Twin]:
    """The others have none. Only sums cross between processes, so each field goes as one of fixed length."""
    shifts = torch.zeros(_MOST_TWINS, size, dtype=torch.float64, device=density.device)
    turns, projections = shifts.new_zeros(2, _MOST_TWINS, size, size)
    for number, twin in enumerate(twins):
        shifts[number], turns[number], projections[number] = twin
    fields = (density.total(field[None]) for field in (shifts, turns, projections))
    return [twin for twin in map(Twin, *fields) if twin.shift.any()]


def find_twins(density: Density, theta: Tensor, decisive: bool = False) -> tuple[Twin, ...]:
    """None are looked for if that costs too much. More may be spent if the choice of a maximum depends on them."""
    size = len(density.coordinates.structural)
    count, steps = min(max(2 ** (size + 1), _FEWEST_STARTS), _MOST_STARTS), _STEPS_FOR_EACH * size
    affordable = density.cost.affords(count * (size + 1) * steps, steps, _IF_DECISIVE if decisive else _AFFORDABLE)
    if not (2 <= size <= _MOST_PARAMETERS and affordable):
        return ()
    looking = (not density.distributed or is_first()) and density.has_curves
    with np.errstate(all="ignore"):
        twins = _twins(density, theta, count) if looking else []
    return tuple(_from_the_first_process(density, twins, size) if density.distributed else twins)


def widening(density: Density, theta: Tensor, modes: Tensor, twin: Twin) -> float:
    """About how much log likelihood each subject loses at the twin, because independent effects must be wider there.

    It is 0 unless the random effects are just one for each typical value, and independent.
    """
    effects, positions = density.normal_effects, density.coordinates.structural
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
