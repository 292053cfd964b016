"""One step of an explicit, of a stiff and of an exponential method, each with an estimate of its error."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._native.linearised import Linearised, Rates, linearise
from .chebyshev import EXPONENTIAL

# Dormand and Prince's pair of orders 5 and 4. Its last stage is the next step's first.
_TIMES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

# Hairer and Wanner's RODAS, a stiffly accurate Rosenbrock pair of orders 4 and 3.
_GAMMA = 0.25
_STIFF_TIMES = (0.386, 0.21, 0.63, 1.0, 1.0)
_STIFF_DRIFT = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STIFF_STAGES = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_STIFF_COUPLING = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)


def _mix(weights: Sequence[float], stages: list[Tensor]) -> Tensor:
    return (torch.stack(stages, 1) * stages[0].new_tensor(weights)).sum(1)


def explicit_step(rates: Rates, time: Tensor, amounts: Tensor, slope: Tensor, step: Tensor) -> tuple[Tensor, ...]:
    """The new amounts, their error, the slope there, and the square of the step times the fastest rate."""
    slopes, points = [slope], []
    for share, weights in zip(_TIMES, _STAGES):
        points.append(amounts + step * _mix(weights, slopes))
        slopes.append(rates(time + share * step, points[-1]))
    stiffness = ((step * (slopes[-1] - slopes[-2])) ** 2).sum() / ((points[-1] - points[-2]) ** 2).sum()
    return points[-1], step * _mix(_ERROR, slopes), slopes[-1], stiffness


def stiff_step(rates: Rates, time: Tensor, amounts: Tensor, step: Tensor) -> tuple[Tensor, ...]:
    """The new amounts, their error, the slope at the start, and the step times the fastest rate."""
    here = linearise(rates, time, amounts)
    solve, drift = here.solver(1 / (_GAMMA * step)), step * here.drift
    stages = [solve(here.value + _STIFF_DRIFT[0] * drift)]
    for share, weights, coupling, weight in zip(_STIFF_TIMES, _STIFF_STAGES, _STIFF_COUPLING, _STIFF_DRIFT[1:]):
        point = amounts + _mix(weights, stages)
        stages.append(solve(rates(time + share * step, point) + _mix(coupling, stages) / step + weight * drift))
    return point + stages[-1], stages[-1], here.value, step * here.diagonal.abs().max()


def exponential_step(system: Linearised, amounts: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The exact solution of da/dt = J a + b, where `system` is linearised at zero; and a bound on its rounding."""
    new, error = EXPONENTIAL.times(system, step, amounts, system.value)
    # The series knows decay. Far beyond its pole it would take fast growth for that.
    return new, torch.where(step * system.diagonal.max() > EXPONENTIAL.pole / 2, torch.inf, error)
