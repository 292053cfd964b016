"""Twins: typical values that give the same typical curves with parameters in swapped roles, as ka and k can.

Each has a maximum beside it. Only the random effects tell those apart, and no local step leads from one to the other.
Two sets of values give the same curves if they give every subject the same likelihood at u = 0. Levenberg and
Marquardt's method solves those equations, from many starts at once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._samplers.lattice import lattice
from .typical import Typical

_SPARE_SUBJECTS = 4  # There are two equations for each unknown, and so many more.
_STARTS_FOR_EACH, _MOST_STARTS = 4, 64  # typical value
_SCATTER = 1.2  # The scale of the starts' logistic distribution, on a log or logit scale.
_STEPS_FOR_EACH, _LONGEST_STEP = 4, 1.5
_SAME_CURVES = 1e-3  # They differ by less than such a change in the parameters would make.
_APART = 0.1  # Solutions that are closer are the same one.
_DETERMINED = 1e-10  # The least eigenvalue of the scaled equations. Below it, the solutions form a ridge.
_MOST_TWINS, _MOST_POSITIONS = 5, 16
_AFFORDABLE = 0.2  # In the terms of `Cost.share`.
_NEGLIGIBLE = 1e-300


class Twin(NamedTuple):
    shift: Tensor  # In the typical values, on the line.
    turn: Tensor  # The Jacobian of the twin's typical values in the original's.


def _equations(density: Density, typical: Typical, mean: Tensor, target: Tensor, shifts: Tensor) -> Tensor:
    """For each shift, the sum of the outer products of (the gradient, the residual), in units of the sizes.

    The likelihoods differ enormously far from a solution, so the residuals are their differences' asinh.
    """
    values, gradients = typical(shifts * typical.sizes, mean)
    gaps = (values - target).clamp(-1e150, 1e150)[..., None]
    rows = torch.cat([gradients * typical.sizes * gaps.square().add(1).rsqrt(), gaps.asinh()], -1).nan_to_num(0.0)
    return density.total(rows[..., :, None] * rows[..., None, :])


def _solved(density: Density, typical: Typical, mean: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Where each search ended, and its sum of squared residuals."""
    size = len(typical.sizes)
    count = min(2 ** (_STARTS_FOR_EACH * size - 1).bit_length(), _MOST_STARTS)
    shifts = _SCATTER * (lattice(count, size).to(mean.device) + 0.5 / count).frac().logit()
    sums, damping = _equations(density, typical, mean, target, shifts), torch.full_like(shifts[:, :1], 1e-3)
    for _ in range(_STEPS_FOR_EACH * size + 4):
        normal = sums[:, :size, :size]
        ridge = damping * normal.diagonal(0, 1, 2).mean(1, True) + _NEGLIGIBLE
        step = torch.linalg.solve_ex(normal + torch.diag_embed(ridge.expand(-1, size)), sums[:, :size, size])[0]
        trials = shifts - (step * (_LONGEST_STEP / step.norm(dim=1, keepdim=True)).clamp(max=1.0)).nan_to_num(0.0)
        tried = _equations(density, typical, mean, target, trials)
        better = tried[:, size, size:] < sums[:, size, size:]
        shifts, sums = torch.where(better, trials, shifts), torch.where(better[..., None], tried, sums)
        damping = torch.where(better, damping / 10, damping.clamp(min=1e-3) * 10)
    return shifts, sums[:, size, size]


def find_twins(density: Density, theta: Tensor) -> tuple[Twin, ...]:
    positions = density.coordinates.positions("typical")
    size, count = len(positions), 2 * len(positions) + _SPARE_SUBJECTS
    steps = _STEPS_FOR_EACH * size
    affordable = density.cost.affords(count * 2 * _STARTS_FOR_EACH * size * steps, steps, _AFFORDABLE)
    if not (2 <= size <= _MOST_POSITIONS and affordable):
        return ()
    typical = Typical(density, theta, density.everyone[-count:], positions)
    # Covariates would swap roles too, so all subjects get the same parameters.
    mean = (density.total(typical.mean) / density.total(torch.ones_like(typical.mean)))[None]
    target, here = typical(theta.new_zeros(1, size), mean)
    here = here[:, 0] * target.isfinite()
    normal = density.total(here[:, :, None] * here[:, None]) * typical.sizes * typical.sizes[:, None]
    least, *_, most = torch.linalg.eigvalsh(normal.nan_to_num(0.0, 0.0, 0.0)).tolist()
    if not least > _DETERMINED * most:
        return ()

    shifts, squares = _solved(density, typical, mean, target)
    found = [torch.zeros_like(shifts[0])]
    for shift in shifts[squares < _SAME_CURVES**2 * normal.trace() / size]:
        if len(found) <= _MOST_TWINS and (torch.stack(found) - shift).norm(dim=1).min() > _APART:
            found.append(shift)
    if len(found) == 1:
        return ()
    shifts = torch.stack(found[1:]) * typical.sizes
    there = (typical(shifts, mean)[1] * target.isfinite()[..., None])[..., None]
    normals, crossed = density.total(there * there.mT), density.total(there * here[:, None, None])
    return tuple(map(Twin, shifts, torch.linalg.solve_ex(normals, crossed)[0]))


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
