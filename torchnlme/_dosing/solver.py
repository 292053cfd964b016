"""`ode`: a subject's differential equations, with adaptive steps and a stiff method when it is needed."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import ModelError
from .._model.views import Columns, Parameters
from .._native.control import Tensors, hold, while_loop
from .regimen import ByCompartment, Value, per_row
from .scheduler import Period, follow
from .steppers import explicit_step, stiff_step

_MOST_STEPS = 20_000  # between two rows or doses
_MOST_INTERVALS = 5_000  # on the way to a steady state
_STIFF_AFTER = 4  # steps in a row whose length is set by stability
_STABLE = 2.5  # The explicit method is stable up to about 3.3 / the fastest rate.


class _Equations:
    """Its memory is the last step, the count of stiff steps, and each state's largest size so far."""

    def __init__(
        self, rates: Callable[..., Any], p: Any, x: Columns, initial: Any, rtol: float, atol: float | None, time: Tensor
    ) -> None:
        self._rates, self._p, self._table = rates, p, x._table
        self._rtol, self._atol = max(rtol, 100 * torch.finfo(time.dtype).eps), atol
        starts = initial.unbind(-1) if isinstance(initial, Tensor) and initial.ndim else initial
        if not isinstance(starts, Sequence) or not starts:
            raise ModelError(f"initial= must be a list with a value for each state; it is {initial!r}.")
        self.initial = torch.stack([per_row(value, time, "Each initial value") for value in starts], 1)
        self._varying = (
            {name: value for name, value in p._values.items() if value.ndim} if isinstance(p, Parameters) else {}
        )
        self.rows: Tensors = (x._cells, *self._varying.values())
        self.memory = time.new_zeros(2 + len(starts))

    def _bound(self, inflow: Tensor | None, now: Tensors) -> Callable[[Tensor, Tensor], Tensor]:
        p = Parameters(self._p._values | dict(zip(self._varying, now[1:]))) if self._varying else self._p
        x = Columns(self._table, now[0])

        def rates(time: Tensor, amounts: Tensor) -> Tensor:
            slope = self._rates(time, amounts, p, x)
            if isinstance(slope, (list, tuple)):
                slope = torch.stack([each if isinstance(each, Tensor) else time.new_full((), each) for each in slope])
            if not isinstance(slope, Tensor) or slope.numel() != len(amounts) or slope.ndim > 1:
                found = f"shape {tuple(slope.shape)}" if isinstance(slope, Tensor) else type(slope).__name__
                raise ModelError(
                    f"rates must return one value for each of the {len(amounts)} states in initial=, but it returned "
                    f"{found}. Use torch.stack, and read columns from the x that rates is given."
                )
            return slope.reshape(-1) if inflow is None else slope + inflow

        return rates

    def _floor(self, peak: Tensor, before: Tensor) -> Tensor:
        """The error that is always acceptable. By default it follows each state's size, so that units do not matter."""
        if self._atol is not None:
            return torch.full_like(peak, self._atol)
        # A state that has only just left zero has no size of its own to go by.
        return self._rtol * (1e-5 * peak + 1e-8 * peak.max() * (before == 0)) + torch.finfo(peak.dtype).tiny

    def advance(
        self, amounts: Tensor, memory: Tensor, start: Tensor, end: Tensor, inflow: Tensor | None, now: Tensors
    ) -> Tensors:
        """Steps are fixed shares of the interval, so that derivatives in a lag or a duration pass through its ends."""
        rates, span = self._bound(inflow, now), end - start
        length = hold(torch.where(span > 0, span, 1.0))

        def attempt(done: Tensor, share: Tensor) -> Tensors:
            left = 1 - done
            share = torch.where(1.05 * share >= left, left, torch.minimum(share, 0.5 * left))
            share = torch.where(left > 0, share, 1.0)  # Plain torch also runs the subjects that have finished.
            return share, start + done * span, share * torch.where(span > 0, span, 1.0)

        def judge(state: Tensors, taken: Tensor, new: Tensor, error: Tensor, order: int) -> tuple[Tensor, Tensors]:
            done, share, count, amounts, peak = state
            size = torch.maximum(hold(amounts).abs(), hold(new).abs())
            raised = torch.maximum(peak, size)
            excess = ((hold(error) / (self._rtol * size + self._floor(raised, peak))) ** 2).mean()
            good = excess <= 1
            growth = torch.where(
                excess < torch.inf, (0.9 * torch.exp(torch.log(excess + 1e-30) * (-0.5 / order))).clamp(0.1, 5.0), 0.1
            )
            # A step that was cut short to land on the end says little about the next.
            following = torch.where(good & (growth > 1), torch.maximum(share, taken * growth), taken * growth)
            arrived = torch.where(taken >= 1 - done, 1.0, done + taken)
            return good, (
                torch.where(good, arrived, done),
                following,
                count + 1,
                torch.where(good, new, amounts),
                torch.where(good, raised, peak),
            )

        def going(done: Tensor, share: Tensor, count: Tensor, *_: Tensor) -> Tensor:
            return (done < 1) & (share > 1e-15) & (count < _MOST_STEPS)

        def explicit(*carried: Tensor) -> Tensors:
            *state, strain, slope = carried
            taken, time, step = attempt(*state[:2])
            new, error, next_slope, stiffness = explicit_step(rates, time, state[3], slope, step)
            good, following = judge(tuple(state), taken, new, error, 5)
            strain = torch.where(hold(stiffness) > _STABLE**2, strain + 1, (strain - 0.25).clamp(min=0))
            return *following, strain, torch.where(good, next_slope, slope)

        def stiff(*carried: Tensor) -> Tensors:
            taken, time, step = attempt(*carried[:2])
            new, error, stiffness = stiff_step(rates, time, carried[3], step)
            return *judge(carried[:5], taken, new, error, 4)[1], _STIFF_AFTER * (hold(stiffness) > _STABLE).to(
                step.dtype
            )

        zero = torch.zeros_like(length)
        solvable = amounts.abs().sum() < torch.inf
        done, share = torch.where((span > 0) & solvable, zero, 1.0), torch.where(memory[0] > 0, memory[0] / length, 0.1)
        state: Tensors = done, share.clamp(min=1e-9), zero, amounts, memory[2:], memory[1]
        state = while_loop(lambda *s: going(*s) & (s[5] < _STIFF_AFTER), explicit, *state, rates(start, amounts))[:6]
        done, share, _, amounts, peak, strain = while_loop(going, stiff, *state)
        step = torch.where(span > 0, share * length, memory[0])
        return torch.where(done >= 1, amounts, torch.nan), torch.cat([torch.stack([step, strain]), peak])

    def steady(
        self, period: Period, initial: Tensor, memory: Tensor, interval: Tensor, wanted: Tensor, now: Tensors
    ) -> Tensor:
        """Repeat the interval until the changes to come, taken as a geometric series, are within the tolerance."""

        def repeat(pending: Tensor, amounts: Tensor, last: Tensor, count: Tensor) -> Tensors:
            new, used = period(amounts, memory, interval)
            change = (
                hold(new - amounts).abs() / (self._rtol * hold(new).abs() + self._floor(used[2:], used[2:]))
            ).max()
            settled = (change < 0.03) | (change * change < 3 * (last - change))
            new = torch.where(settled | (count < _MOST_INTERVALS), new, torch.nan)
            return ~settled & (new.abs().sum() < torch.inf), new, change, count + 1

        zero = torch.zeros_like(interval)
        return while_loop(lambda pending, *_: pending, repeat, wanted, initial, zero, zero)[1]


def ode(
    rates: Callable[..., Any],
    p: Any,
    x: Columns,
    *,
    initial: Sequence[Value] | Tensor,
    t0: Value | None = None,
    lag: ByCompartment = 0,
    F: ByCompartment = 1,
    rate: ByCompartment | None = None,
    duration: ByCompartment | None = None,
    rtol: float = 1e-6,
    atol: float | None = None,
) -> Tensor:
    """The `[rows, states]` solution of da/dt = `rates(t, a, p, x)`, with the subject's doses into state CMT - 1.

    Inside `rates`, `p` and `x` hold the current values, as scalars. `initial` holds at `t0`, by default the first row's
    time, and a reset restores it. `lag`, `F`, `rate` and `duration` are as in `pk.linear`. Each step's error is held to
    `rtol` times the state plus `atol`, which by default is a small share of that state's largest size so far. Where the
    equations cannot be solved the result is NaN, which rejects that draw.

    `rates` must be smooth in `t` between rows. A step can pass over a short window unseen: put a row at each jump.

    >>> def rates(self, t, a, p, x):  # doctest: +SKIP
    ...     return torch.stack([-p.ka * a[0], p.ka * a[0] - p.CL / p.V * a[1]])
    >>> conc = nlme.ode(self.rates, p, x, initial=[0.0, 0.0])[:, 1] / p.V  # doctest: +SKIP
    """
    if not 0 < rtol < 1 or (atol is not None and not atol > 0):
        raise ModelError(f"rtol must be between 0 and 1, and atol above 0; they are {rtol!r} and {atol!r}.")
    return follow(x, lambda time: _Equations(rates, p, x, initial, rtol, atol, time), lag, F, rate, duration, t0)
