"""Walks a subject's rows, stopping at every start and end of a dose. It serves closed forms and solvers alike.

NONMEM's rules hold: between two rows the later row's parameters apply, a lagged or additional bolus comes before a row
at the same time, and rows at one time keep their order.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._errors import ModelError
from .._model.views import Columns, internal
from .._native.control import Tensors, hold, scan, while_loop
from .regimen import ByCompartment, Train, Value, by_compartment, inspect, per_row, trains


class Cycle(NamedTuple):
    """One dosing interval of a regimen at steady state, which ends at the present row."""

    # From the amounts and memory at its start to those at its end. With a false third argument it does nothing.
    run: Callable[[Tensor, Tensor, Tensor], Tensors]
    interval: Tensor
    end: Tensor
    dosed: Tensor  # Whether each compartment gets the doses.
    wanted: Tensor  # Whether this row asks for a steady state at all.


class System(Protocol):
    """`rows` are tensors with the rows first, and `now` is one row of them. `memory` is the system's own to carry."""

    initial: Tensor  # `[rows, states]`
    rows: Tensors
    memory: Tensor

    def advance(
        self, amounts: Tensor, memory: Tensor, start: Tensor, end: Tensor, inflow: Tensor | None, now: Tensors
    ) -> Tensors:
        """The amounts and memory at `end`, with a constant inflow."""

    def steady(self, cycle: Cycle, initial: Tensor, memory: Tensor, now: Tensors) -> Tensor:
        """If it is wanted, the amounts that the cycle leaves as they are."""


def _slack(time: Tensor) -> Tensor:
    """Times this close are the same time."""
    return hold(time).abs() * (1e-14 if time.dtype == torch.float64 else 5e-7) + torch.finfo(time.dtype).tiny ** 0.25


def _begun(train: Train, first: Tensor, time: Tensor) -> Tensor:
    """How many of the times `first + k * interval` have come, counted from k = 0."""
    reached = torch.floor((time - first + _slack(time) + _slack(first)) / train.interval) + 1
    return torch.minimum(torch.maximum(reached, train.lowest), train.total)


class _Schedule:
    def __init__(
        self, system: System, doses: Train, last_row: Tensor, infusions: bool, compartments: tuple[int, ...]
    ) -> None:
        self.system, self.infusions, self.compartments = system, infusions, compartments
        self.last_row = last_row
        self.size, self.doses = system.initial.shape[1], torch.stack(doses, 1)

    def into(self, train: Train, amount: Tensor) -> Tensor:
        zero = torch.zeros_like(amount)
        numbers = range(1, self.size + 1)
        return torch.stack(
            [torch.where(train.compartment == n, amount, zero) if n in self.compartments else zero for n in numbers]
        )

    def train(self, row: Tensor) -> Train:
        # In plain torch, a subject that has finished its loop still runs the body beside those that have not.
        return Train(*self.doses.index_select(0, torch.minimum(row, self.last_row).long()[None])[0].unbind())

    def run(
        self, amounts: Tensor, memory: Tensor, start: Tensor, end: Tensor, oldest: Tensor, stop: Tensor, now: Tensors
    ) -> Tensors:
        """Advance with the doses of rows `oldest` to `stop - 1`.

        Also gives the oldest row that still has doses to come.
        """

        def among(row: Tensor, *_: Tensor) -> Tensor:
            return row < stop

        def segment(time: Tensor, amounts: Tensor, memory: Tensor, oldest: Tensor) -> Tensors:
            def look_ahead(row: Tensor, until: Tensor, inflow: Tensor) -> Tensors:
                train = self.train(row)
                edges = [train.start, train.start + train.duration] if self.infusions else [train.start]
                counts = [_begun(train, edge, time) for edge in edges]
                for edge, count in zip(edges, counts):
                    coming = edge + count * train.interval
                    until = torch.where(
                        (count < train.total) & (coming < until - _slack(until)) & (coming > time), coming, until
                    )
                return train.next_dose, until, inflow + self.into(train, train.rate * (counts[0] - counts[-1]))

            _, until, inflow = while_loop(among, look_ahead, oldest, end, torch.zeros_like(amounts))
            amounts, memory = self.system.advance(amounts, memory, time, until, inflow if self.infusions else None, now)

            def deliver(row: Tensor, amounts: Tensor, oldest: Tensor) -> Tensors:
                train = self.train(row)
                given = _begun(train, train.start, until) - _begun(train, train.start, time)
                over = _begun(train, train.start + train.duration, until) >= train.total
                return (
                    train.next_dose,
                    amounts + self.into(train, train.bolus * given),
                    torch.where(over & (row == oldest), train.next_dose, oldest),
                )

            _, amounts, oldest = while_loop(among, deliver, oldest, amounts, oldest)
            return until, amounts, memory, oldest

        return while_loop(lambda time, *_: time < end, segment, start, amounts, memory, oldest)[1:]


def follow(
    x: Columns,
    make_system: Callable[[Tensor], System],
    lag: ByCompartment,
    fraction: ByCompartment,
    rate: ByCompartment | None,
    duration: ByCompartment | None,
    t0: Value | None = None,
) -> Tensor:
    """The `[rows, states]` amounts, each after its row's dose or reset. `make_system` is given the rows' times."""
    if not isinstance(x, Columns):
        raise ModelError(f"Pass on the `x` that forward was given; this is {type(x).__name__}.")
    time = x.time
    system = make_system(time)
    size = system.initial.shape[1]
    lags, fractions, rates, durations = (
        by_compartment(given, name, size)
        for name, given in {"lag": lag, "F": fraction, "rate": rate, "duration": duration}.items()
    )
    features = inspect(x._table, size, frozenset(rates), frozenset(durations))
    lagged = any(isinstance(value, Tensor) or value != 0 for value in lags.values())
    # Where every dose is a bolus at its row's time, nothing happens between rows.
    between_rows = bool(features.compartments) and (lagged or features.infusions or features.repeats or features.steady)
    zero = torch.zeros_like(time)
    doses = (
        trains(x, features, lags, fractions, rates, durations)
        if features.compartments
        else Train(*[zero] * len(Train._fields))
    )
    numbers = torch.arange(len(time), dtype=time.dtype, device=time.device)
    schedule = _Schedule(system, doses, numbers[-1], features.infusions, features.compartments)
    resets = internal(x, ("reset",)) > 0 if features.resets else zero > 0

    def step(state: Tensors, row: Tensors) -> tuple[Tensors, Tensor]:
        amounts, memory, start, oldest = state
        end, number, reset, fields, initial, *rest = row
        train, now = Train(*fields.unbind()), tuple(rest)
        start = torch.where(reset, end, start)
        if between_rows:
            amounts, memory, oldest = schedule.run(amounts, memory, start, end, oldest, number, now)
        else:
            amounts, memory = system.advance(amounts, memory, start, end, None, now)
        amounts, oldest = torch.where(reset, initial, amounts), torch.where(reset, number, oldest)
        given = schedule.into(train, train.bolus * _begun(train, train.start, end) if between_rows else train.bolus)
        if features.steady:

            def period(amounts: Tensor, memory: Tensor, really: Tensor) -> Tensors:
                begin = torch.where(really, end - train.interval, end)
                return schedule.run(amounts, memory, begin, end, number, number + 1, now)[:2]

            dosed = schedule.into(train, torch.ones_like(end)) > 0
            cycle = Cycle(period, train.interval, end, dosed, train.lowest < 0)
            given = torch.where(cycle.wanted, system.steady(cycle, initial, memory, now) - initial, given)
        return (amounts + given, memory, end, oldest), amounts + given

    first, amounts = time[0], system.initial[0]
    if t0 is not None:
        if not isinstance(t0, Tensor):
            records = x._table.records
            records.refuse(records.role("time") < t0, f"the time is before t0 = {t0:g}. Lower t0, or drop the row.")
        first = per_row(t0, time, "t0")[0]
        amounts = torch.where(first > time[0], torch.nan, amounts)
    return scan(
        step,
        (amounts, system.memory, first, zero[0]),
        (time, numbers, resets, schedule.doses, system.initial, *system.rows),
    )
