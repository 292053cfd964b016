"""Chooses how a function that runs in plain torch is differentiated, by comparing each way with differences."""

from functools import partial

import torch
from torch import Tensor

from .._native.control import hessian
from .density import AllSubjects
from .likelihood import Likelihood

_MOST = 0.75  # The share of comparisons that must agree: a difference may straddle a kink now and then.
_DOUBLE = 1e-6  # A program's rounding is below this if it works in float64 throughout.


class NotDifferentiable(Exception):
    """No way gives derivatives that match the function's values."""


def _step(subjects: AllSubjects) -> float:
    return 1e-5 if subjects.density.program.rounding < _DOUBLE else 1e-2


def _direction(theta: Tensor) -> Tensor:
    return torch.arange(1, len(theta) + 1, device=theta.device).sin() * theta.abs().clamp(0.1, 0.5)


def _along_a_line(subjects: AllSubjects, theta: Tensor, u: Tensor, moves_theta: bool) -> Tensor:
    """The value; its first two derivatives in forward mode; and the same by differences."""
    step = u.new_full((1,), _step(subjects))

    def along(step: Tensor) -> tuple[Tensor, Tensor]:
        moved = theta + step * _direction(theta) if moves_theta else theta
        return subjects.log_joint(moved, u + 0.3 * step), u[:, :0]

    (value, first, second, _), above, below = (hessian(along, at) for at in (0 * step, step, -step))
    differences = (above[0] - below[0]) / (2 * step), (above[1] - below[1])[:, 0] / (2 * step)
    return torch.stack([value, first[:, 0], second[:, 0, 0], *differences], 1)


def _in_reverse(subjects: AllSubjects, theta: Tensor, u: Tensor) -> Tensor:
    """The value; a derivative in u, in reverse mode; and the same by differences."""
    function, step = partial(subjects.log_joint, theta), _step(subjects)
    gradient, value = subjects.gradient(function, u)
    return torch.stack([value, gradient.sum(1), (function(u + step) - function(u - step)) / (2 * step)], 1)


def _at_two_steps(subjects: AllSubjects, theta: Tensor, u: Tensor) -> Tensor:
    """The value, and a derivative in theta by a short and a longer difference. Rounding sets those apart."""

    def slope(step: float) -> Tensor:
        shift = step * _direction(theta)
        return (subjects.log_joint(theta + shift, u) - subjects.log_joint(theta - shift, u)) / (2 * step)

    return torch.stack([subjects.log_joint(theta, u), slope(1e-7), slope(1e-4)], 1)


def _agree(density: Likelihood, outputs: Tensor) -> bool:
    """Of `[subjects, draws, a value and two sets of derivatives]`."""
    ours, theirs = outputs[outputs[..., 0].isfinite()][:, 1:].chunk(2, 1)
    tolerance = 1e-3 if density.program.rounding < _DOUBLE else 0.1
    return bool((torch.isclose(ours, theirs, tolerance, tolerance).double().mean(0) >= _MOST).all())


def _forward_mode_reaches_theta(density: Likelihood, theta: Tensor, u: Tensor) -> bool:
    """Not so if the function applies `if` or .item() to a parameter, or detaches one."""
    rewrites = density.program.rewrites
    try:
        return _agree(density, density.run(partial(_along_a_line, moves_theta=True), theta, u, width=4))
    except RuntimeError:
        density.program.rewrites = rewrites
        return False


def choose_derivatives(density: Likelihood, theta: Tensor, u: Tensor) -> None:
    """By comparisons at `u`, which is `[subjects, 2, dimension]`."""
    if not _forward_mode_reaches_theta(density, theta, u):
        # In the latent values there is no such way out: they are batched, and their derivatives are needed twice over.
        in_u = _agree(density, density.run(partial(_along_a_line, moves_theta=False), theta, u, width=4))
        if not (in_u and density.program.rounding < _DOUBLE and _agree(density, density.run(_at_two_steps, theta, u))):
            raise NotDifferentiable
        density.by_differences = True
    outputs = density.run(_in_reverse, theta, u)
    density.reverse &= _agree(density, outputs) and bool(outputs[outputs[..., 0].isfinite()][:, 1].isfinite().all())
