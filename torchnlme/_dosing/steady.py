"""The steady state of a system under repeated doses: the amounts a that one interval, P, leaves as they are.

Repeating the interval would take as many rounds as the slowest compartment takes intervals to fill. Newton's method
takes a ← a + (I - P')⁻¹ (P(a) - a), and here P' is taken to be exp(J τ), as it is exactly for a linear system. Aitken's
extrapolation makes up for the difference. Derivatives pass through P alone, and converge as the amounts do.
"""

import numpy as np
import torch
from torch import Tensor

from .._native.control import Tensors, hold, while_loop
from .._native.linearised import Linearised, Rates, linearise
from .chebyshev import Series
from .integration import Memory, Tolerance
from .scheduler import Cycle

_MOST_ROUNDS = 200
_PATIENCE, _ROUGH = (
    30,
    100.0,
)  # After this many rounds, the solver's own error is in the way: this many tolerances serve.
_LEAK = 1e-8  # for each interval. It keeps a conserved total, such as free plus bound target, from making J singular.
_DEEPEST_CHAIN = 3  # of states that accumulate one another

# (1 - exp(z))⁻¹ = 1 + f(z) / -z, with this f.
_FILLING = Series(lambda z: z * np.exp(z) / np.expm1(z), 12)


def _accumulating(system: Linearised, dosed: Tensor) -> Tensor:
    """The states, such as an AUC, that lose nothing and that no other needs. They have no steady state."""
    found = (system.diagonal == 0) & ~dosed
    for _ in range(_DEEPEST_CHAIN):
        found = found & ~system.feeds(~found)
    return found


def steady_state(rates: Rates, cycle: Cycle, initial: Tensor, memory: Tensor, tolerance: Tolerance) -> Tensor:
    """NaN if there is none. A state that only accumulates keeps its initial value."""
    interval = hold(cycle.interval)

    def improve(pending: Tensor, amounts: Tensor, last: Tensor, relaxation: Tensor, count: Tensor) -> Tensors:
        after, used = cycle.run(amounts, memory, pending)
        system = linearise(rates, hold(cycle.end), hold(after))
        settles = ~_accumulating(system, cycle.dosed)
        residual = torch.where(settles, after - amounts, 0.0)
        filling = _FILLING.times(system, interval, residual, held=True)[0]
        step = torch.where(settles, residual + system.solver(_LEAK / interval, held=True)(filling) / interval, 0.0)

        allowed = tolerance.allowed(hold(after).abs(), Memory.unpacked(used).peak)
        now, before = hold(step) / allowed, last / allowed
        change, turn = now.abs().max(), now - before
        # Near the end the steps are mostly the solver's error, and say nothing about the rate.
        aitken = -relaxation * (before * turn).sum() / (turn * turn).sum()
        relaxation = torch.where((count > 0) & (change > _ROUGH) & (aitken > 0), aitken.clamp(0.1, 20.0), relaxation)
        new = amounts + relaxation * step
        new = torch.where(settles & (after > 0) & (new < 0.1 * after), 0.1 * after, new)  # Amounts stay positive.

        arrived = change < torch.where(count < _PATIENCE, 1.0, _ROUGH)
        new = torch.where(arrived | (count < _MOST_ROUNDS), new, torch.nan)
        return ~arrived & (new.abs().sum() < torch.inf), new, hold(step), relaxation, count + 1

    zero = torch.zeros_like(interval)
    return while_loop(
        lambda pending, *_: pending, improve, cycle.wanted, initial, torch.zeros_like(initial), zero + 1, zero
    )[1]
