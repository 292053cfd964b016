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
from .._native.control import Tensors, scan, while_loop
from .entry import Entries, changes_by_row
from .regimen import (
    ByCompartment,
    Dosing,
    Features,
    Train,
    Value,
    begun,
    by_compartment,
    inspect,
    per_row,
    slack,
    trains,
)
from .switches import Switches, while_on


class Cycle(NamedTuple):
    """One dosing interval of a regimen at steady state, which ends at the present row."""

    # From the amounts and memory at its start to those at its end. With a false third argument it does nothing.
    run: Callable[[Tensor, Tensor, Tensor], Tensors]
    interval: Tensor
    end: Tensor
    dosed: Tensor  # Whether each compartment gets the doses.
    wanted: Tensor  # Whether this row asks for a steady state at all.
    on: Tensor | None  # Whether each compartment is on, if any can be off.


class System(Protocol):
    """`rows` are tensors with the rows first, and `now` is one row of them. `memory` is the system's own to carry."""

    initial: Tensor  # `[rows, states]`
    rows: Tensors
    memory: Tensor
    switches: Switches | None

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
        """The amounts and memory at `end`, with a constant inflow. Without `on`, every compartment is on."""

    def steady(self, cycle: Cycle, initial: Tensor, memory: Tensor, now: Tensors) -> Tensor:
        """If it is wanted, the amounts that the cycle leaves as they are."""


class _State(NamedTuple):
    time: Tensor
    amounts: Tensor
    memory: Tensor
    on: Tensor  # Whether each compartment is on.
    oldest: Tensor  # The oldest row that still has doses to come, or to end.
    running: Tensor  # With `Entries`: no infusion that entered before this row is still running.


class _Row(NamedTuple):
    """The row that the walk is heading for."""

    number: Tensor
    now: Tensors  # The system's values.
    at_entry: Tensor  # Its row of `Entries.values`.


class _Schedule:
    def __init__(
        self, system: System, doses: Train, last_row: Tensor, features: Features, entries: Entries | None
    ) -> None:
        self.system, self.entries, self.last_row = system, entries, last_row
        self.infusions, self.compartments = features.infusions, features.compartments
        self.size, self.doses = system.initial.shape[1], torch.stack(doses, 1)

    def into(self, train: Train, amount: Tensor) -> Tensor:
        zero = torch.zeros_like(amount)
        numbers = range(1, self.size + 1)
        return torch.stack(
            [torch.where(train.compartment == n, amount, zero) if n in self.compartments else zero for n in numbers]
        )

    def boluses(self, train: Train, count: Tensor, target: _Row) -> Tensor:
        """What `count` of the train's doses add to the amounts, on the way to the target row or at it."""
        if self.entries is None or self.infusions:
            return self.into(train, train.bolus * count)
        return self.into(train, train.bolus * count * self.entries.fraction(train, target.at_entry, count > 0))

    def flags(self, on: Tensor) -> Tensor | None:
        return None if self.system.switches is None else self.system.switches.known(on)

    def opened(self, on: Tensor, train: Train, entered: Tensor) -> Tensor:
        """A dose turns its compartment on when it enters."""
        return on if self.system.switches is None else on | (self.into(train, entered) > 0)

    def _existing(self, row: Tensor) -> Tensor:
        # In plain torch, a subject that has finished its loop still runs the body beside those that have not.
        return torch.minimum(row, self.last_row)

    def _train(self, row: Tensor) -> Train:
        return Train(*self.doses.index_select(0, self._existing(row).long()[None])[0].unbind())

    def _each_part(
        self, visit: Callable[..., Tensors], train: Train, row: Tensor, state: _State, target: _Row, *carried: Tensor
    ) -> Tensors:
        """Repeat `carried = visit(part, entry row, *carried)` for each part of a train whose infusions are alike."""
        entries = self.entries
        if entries is None or not self.infusions:
            return visit(train, row, *carried)

        def one(entry: Tensor, *carried: Tensor) -> Tensors:
            part = entries.part(train, self._existing(row), self._existing(entry))
            return entry + 1, *visit(part, entry, *carried)

        first = torch.maximum(row, state.running)
        return while_loop(lambda entry, *_: entry <= target.number, one, first, *carried)[1:]

    def _look_ahead(self, state: _State, end: Tensor, stop: Tensor, target: _Row) -> Tensors:
        """The next start or end of a dose, or else `end`; and the inflow until then."""

        def of_part(part: Train, _: Tensor, until: Tensor, inflow: Tensor) -> Tensors:
            edges = [part.start, part.start + part.duration] if self.infusions else [part.start]
            counts = [begun(part, edge, state.time) for edge in edges]
            for edge, count in zip(edges, counts):
                coming = edge + count * part.interval
                sooner = (count < part.total) & (coming < until - slack(until)) & (coming > state.time)
                until = torch.where(sooner, coming, until)
            return until, inflow + self.into(part, part.rate * (counts[0] - counts[-1]))

        def of_row(row: Tensor, *carried: Tensor) -> Tensors:
            train = self._train(row)
            return train.next_dose, *self._each_part(of_part, train, row, state, target, *carried)

        return while_loop(lambda row, *_: row < stop, of_row, state.oldest, end, torch.zeros_like(state.amounts))[1:]

    def _deliver(self, state: _State, until: Tensor, stop: Tensor, target: _Row) -> _State:
        """Give the doses that enter after `state.time` and by `until`, and forget those that are over."""

        def of_part(part: Train, entry: Tensor, amounts: Tensor, on: Tensor, running: Tensor, over: Tensor) -> Tensors:
            count = begun(part, part.start, until) - begun(part, part.start, state.time)
            ended = begun(part, part.start + part.duration, until) >= part.total
            running = torch.where(ended, running, torch.minimum(running, entry))
            return amounts + self.boluses(part, count, target), self.opened(on, part, count), running, over & ended

        def of_row(row: Tensor, oldest: Tensor, *carried: Tensor) -> Tensors:
            train = self._train(row)
            # The parts hold only the doses that enter by the target row.
            in_parts = self.entries is not None and self.infusions
            entered = (
                begun(train, train.start, until) >= train.total if in_parts else row.new_ones((), dtype=torch.bool)
            )
            *following, over = self._each_part(of_part, train, row, state, target, *carried, entered)
            return train.next_dose, torch.where(over & (row == oldest), train.next_dose, oldest), *following

        first = state.oldest, state.oldest, state.amounts, state.on, target.number
        _, oldest, amounts, on, running = while_loop(lambda row, *_: row < stop, of_row, *first)
        return _State(until, amounts, state.memory, on, oldest, running)

    def advance(self, state: _State, end: Tensor, inflow: Tensor | None, target: _Row) -> _State:
        """With the amounts and memory at `end`."""
        on = self.flags(state.on)
        amounts, memory = self.system.advance(state.amounts, state.memory, state.time, end, inflow, target.now, on)
        return state._replace(amounts=amounts, memory=memory)

    def run(self, state: _State, end: Tensor, stop: Tensor, target: _Row) -> _State:
        """Advance with the doses of rows `state.oldest` to `stop - 1`."""

        def segment(*carried: Tensor) -> Tensors:
            state = _State(*carried)
            until, inflow = self._look_ahead(state, end, stop, target)
            state = self.advance(state, until, inflow if self.infusions else None, target)
            return self._deliver(state, until, stop, target)

        return _State(*while_loop(lambda time, *_: time < end, segment, *state))

    def cycle(self, train: Train, end: Tensor, on: Tensor, target: _Row) -> Cycle:
        """The last interval in the history of the target row's own doses, should they be at steady state."""
        number = target.number

        def period(amounts: Tensor, memory: Tensor, really: Tensor) -> Tensors:
            begin = torch.where(really, end - train.interval, end)
            after = self.run(_State(begin, amounts, memory, on, number, number), end, number + 1, target)
            return after.amounts, after.memory

        dosed = self.into(train, torch.ones_like(end)) > 0
        return Cycle(period, train.interval, end, dosed, train.lowest < 0, self.flags(on))


def _at_first(x: Columns, system: System, t0: Value | None) -> _State:
    time = x.time
    first, amounts, zero = time[0], system.initial[0], torch.zeros_like(time[0])
    on = amounts.new_ones(len(amounts), dtype=torch.bool) if system.switches is None else system.switches.at_first
    amounts = while_on(amounts, None if system.switches is None else on)
    if t0 is not None:
        if not isinstance(t0, Tensor):
            records = x._table.records
            records.refuse(records.role("time") < t0, f"the time is before t0 = {t0:g}. Lower t0, or drop the row.")
        first = per_row(t0, time, "t0")[0]
        amounts = torch.where(first > time[0], torch.nan, amounts)
    return _State(first, amounts, system.memory, on, zero, zero)


def follow(
    x: Columns,
    make_system: Callable[[Tensor], System],
    lag: ByCompartment,
    fraction: ByCompartment,
    rate: ByCompartment | None,
    duration: ByCompartment | None,
    t0: Value | None = None,
    at_entry: bool = False,
    zero_order: bool = False,
) -> Tensor:
    """The `[rows, states]` amounts, each after its row's dose or reset. `make_system` is given the rows' times."""
    if not isinstance(x, Columns):
        raise ModelError(f"Pass on the `x` that forward was given; this is {type(x).__name__}.")
    for name, flag in {"at_entry": at_entry, "zero_order": zero_order}.items():
        if not isinstance(flag, bool):
            raise ModelError(f"{name}= must be True or False; it is {flag!r}.")
    if zero_order and duration is None:
        raise ModelError("zero_order=True needs the time that absorption takes. Pass that as duration=.")
    time = x.time
    system = make_system(time)
    size, switches = system.initial.shape[1], system.switches
    options = {"lag": lag, "F": fraction, "rate": rate, "duration": duration}
    dosing = Dosing(*(by_compartment(given, name, size) for name, given in options.items()))
    features = inspect(x._table, size, frozenset(dosing.rate), frozenset(dosing.duration), zero_order)
    lagged = any(isinstance(value, Tensor) or value != 0 for value in dosing.lag.values())
    enter_later = bool(features.compartments) and (lagged or features.repeats)
    # Where every dose is a bolus at its row's time, nothing happens between rows.
    between_rows = enter_later or features.infusions or features.steady
    zero = torch.zeros_like(time)
    at_entry = at_entry and enter_later and changes_by_row(dosing)
    # Where all doses are boluses, F is then applied on entry, and no other row's need be looked up.
    in_trains = dosing._replace(fraction={}) if at_entry and not features.infusions else dosing
    doses = trains(x, features, in_trains) if features.compartments else Train(*[zero] * len(Train._fields))
    entries = Entries(x, features, dosing, doses) if at_entry else None
    numbers = torch.arange(len(time), dtype=time.dtype, device=time.device)
    schedule = _Schedule(system, doses, numbers[-1], features, entries)
    resets = internal(x, ("reset",)) > 0 if features.resets else zero > 0

    def step(carried: Tensors, row: Tensors) -> tuple[Tensors, Tensor]:
        end, number, reset, fields, initial, entering, orders, *now = row
        state, train, target = _State(*carried), Train(*fields.unbind()), _Row(number, tuple(now), entering)
        state = state._replace(time=torch.where(reset, end, state.time))
        state = schedule.run(state, end, number, target) if between_rows else schedule.advance(state, end, None, target)
        amounts, on = state.amounts, state.on
        if switches is not None:
            on = switches.at_row(on, orders)
            amounts, initial = while_on(amounts, on), while_on(initial, on & switches.at_first)
        amounts = torch.where(reset, initial, amounts)

        count = begun(train, train.start, end) if between_rows else train.total
        given = schedule.boluses(train, count, target) if between_rows else schedule.into(train, train.bolus)
        on = schedule.opened(on, train, count - train.lowest)
        if features.steady:
            cycle = schedule.cycle(train, end, on, target)
            given = torch.where(cycle.wanted, system.steady(cycle, initial, state.memory, target.now) - initial, given)
        amounts = shown = amounts + given

        if switches is not None:
            on = switches.after_row(on, orders)
            amounts = while_on(amounts, on)
        return _State(end, amounts, state.memory, on, torch.where(reset, number, state.oldest), state.running), shown

    optional = zero if entries is None else entries.values, zero if switches is None else switches.rows
    rows = time, numbers, resets, schedule.doses, system.initial, *optional, *system.rows
    return scan(step, _at_first(x, system, t0), rows)
