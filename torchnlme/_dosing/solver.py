"""`ode`: a subject's differential equations, solved exactly if they are linear, and otherwise by adaptive steps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import ModelError
from .._model.views import Columns, Parameters
from .._native.control import Tensors, settled
from .._native.linearised import Rates
from .integration import Memory, Tolerance, integrate
from .regimen import ByCompartment, Value, per_row
from .scheduler import Cycle, follow
from .steady import steady_state
from .stops import integrate_with_stops, stops_by_row
from .switches import switches_of, while_on


def _varies(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


def _with_further_values(p: Any, using: Any, time: Tensor) -> Any:
    """The `p` that `rates` reads, before it is narrowed to one row."""
    if using is None:
        return p
    if not isinstance(using, Mapping) or not all(isinstance(name, str) for name in using):
        raise ModelError('using= must be a dict from names to values, as in using={"CL": CL}.')
    if not isinstance(p, Parameters):
        raise ModelError(f"using= adds to the `p` that forward was given, so pass that on; this is {type(p).__name__}.")
    values = dict(p._values)
    for name, value in using.items():
        per_row(value, time, f"using[{name!r}]")  # Only to check it: a number or a condition must keep its type.
        values[name] = value.expand(time.shape) if _varies(value) else value
    return Parameters(values)


class _Equations:
    """The user's rates as a `System`."""

    def __init__(
        self,
        rates: Callable[..., Any],
        p: Any,
        x: Columns,
        initial: Any,
        stops: Any,
        off: Any,
        tolerance: Tolerance,
        time: Tensor,
    ) -> None:
        self._rates, self._p, self._table = rates, p, x._table
        self._tolerance = tolerance._replace(relative=max(tolerance.relative, 100 * torch.finfo(time.dtype).eps))
        starts = initial.unbind(-1) if isinstance(initial, Tensor) and initial.ndim else initial
        if not isinstance(starts, Sequence) or not starts:
            raise ModelError(f"initial= must be a list with a value for each state; it is {initial!r}.")
        self.initial = torch.stack([per_row(value, time, "Each initial value") for value in starts], 1)
        self._varying = (
            {name: value for name, value in p._values.items() if _varies(value)} if isinstance(p, Parameters) else {}
        )
        self._stops = stops_by_row(stops, time)
        self.rows: Tensors = (x._cells, *self._varying.values(), *([] if self._stops is None else [self._stops]))
        self.switches = switches_of(x, len(starts), off)
        self.memory = Memory.at_first(time, len(starts)).packed()

    def _bound(self, inflow: Tensor | None, now: Tensors, on: Tensor | None) -> Rates:
        p = Parameters(self._p._values | dict(zip(self._varying, now[1:]))) if self._varying else self._p
        x = Columns(self._table, now[0])

        def rates(time: Tensor, amounts: Tensor) -> Tensor:
            slope = self._rates(settled(time), while_on(settled(amounts), on), p, x)
            if isinstance(slope, (list, tuple)):
                slope = torch.stack([each if isinstance(each, Tensor) else time.new_full((), each) for each in slope])
            if not isinstance(slope, Tensor) or slope.numel() != len(amounts) or slope.ndim > 1:
                found = f"shape {tuple(slope.shape)}" if isinstance(slope, Tensor) else type(slope).__name__
                raise ModelError(
                    f"rates must return one value for each of the {len(amounts)} states in initial=, but it returned "
                    f"{found}. Use torch.stack, and read columns from the x that rates is given."
                )
            return while_on(slope.reshape(-1) if inflow is None else slope + inflow, on)

        return rates

    def advance(
        self,
        amounts: Tensor,
        memory: Tensor,
        start: Tensor,
        end: Tensor,
        inflow: Tensor | None,
        now: Tensors,
        on: Tensor | None,
    ) -> Tensors:
        rates = self._bound(inflow, now, on)
        if self._stops is not None:
            return integrate_with_stops(rates, amounts, start, end, memory, self._tolerance, now[-1])
        amounts, following = integrate(rates, amounts, start, end, Memory.unpacked(memory), self._tolerance)
        return amounts, following.packed()

    def steady(self, cycle: Cycle, initial: Tensor, memory: Tensor, now: Tensors) -> Tensor:
        return steady_state(self._bound(None, now, cycle.on), cycle, initial, memory, self._tolerance)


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
    at_entry: bool = False,
    zero_order: bool = False,
    off: Sequence[int] | None = None,
    using: Mapping[str, Value] | None = None,
    stops: Sequence[Value] = (),
    rtol: float = 1e-6,
    atol: float | None = None,
) -> Tensor:
    """The `[rows, states]` solution of da/dt = `rates(t, a, p, x)`, with the subject's doses into state CMT - 1.

    Inside `rates`, `p` and `x` hold the current values, as scalars. `initial` holds at `t0`, by default the first row's
    time, and a reset restores it. The arguments from `lag` to `zero_order` are as in `pk.linear`. Each step's
    error is held to `rtol` times the state plus `atol`, which by default is a small share of that state's largest size
    so far. Where the equations cannot be solved the result is NaN, which rejects that draw.

    CMT = -n on an EVID 2 row empties compartment n and turns it off; CMT = n there, or a dose, turns it on. `off` lists
    those that start off. If it is given, even empty, an observation with CMT = -n also turns n off, once it is read.

    `using={"CL": CL}` gives `rates` further values, which it reads as `p.CL`. `rates` must be smooth in `t` except at
    rows and at the times in `stops`: a step can pass over a short window unseen. Each of these values and times is a
    number, a scalar or has one value a row.

    >>> def rates(self, t, a, p, x):  # doctest: +SKIP
    ...     return torch.stack([-p.ka * a[0], p.ka * a[0] - p.CL / p.V * a[1]])
    >>> conc = nlme.ode(self.rates, p, x, initial=[0.0, 0.0])[:, 1] / p.V  # doctest: +SKIP
    """
    if not 0 < rtol < 1 or (atol is not None and not atol > 0):
        raise ModelError(f"rtol must be between 0 and 1, and atol above 0; they are {rtol!r} and {atol!r}.")

    def system(time: Tensor) -> _Equations:
        return _Equations(
            rates, _with_further_values(p, using, time), x, initial, stops, off, Tolerance(rtol, atol), time
        )

    return follow(x, system, lag, F, rate, duration, t0, at_entry, zero_order)
