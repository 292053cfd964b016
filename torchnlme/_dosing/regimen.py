"""Dose records: what the data holds, whether it makes sense, and each row as a train of doses."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import ModelError
from .._model.table import Table
from .._model.views import Columns, internal
from .._native.control import hold
from .doubts import NEEDS_DOSES, note_unused
from .switches import add_switches

Value = Tensor | float
ByCompartment = Value | Mapping[int, Value]


def add_doses(table: Table) -> None:
    records = table.records
    add_switches(table)
    if not records.evid.any():
        return
    table.add(("dose",), records.is_dose, zero_in_padding=True)
    table.add(("reset",), (records.evid >= 3) | (records.is_dose & (records.role("ss") == 1)), zero_in_padding=True)
    position = np.arange(len(table.rows))
    following = np.minimum.accumulate(np.where(records.is_dose[table.rows], position, len(position))[::-1])[::-1]
    next_dose = np.zeros(len(records))
    next_dose[table.rows] = np.append(following[1:], len(position)) - np.repeat(table.starts[:-1], table.lengths)
    table.add(("next dose",), next_dose)


class Features(NamedTuple):
    """What the data set uses. The scheduler leaves out the rest."""

    compartments: tuple[int, ...]
    infusions: bool
    repeats: bool
    steady: bool
    resets: bool
    long_time: float
    zero_order: tuple[int, ...]  # The compartments into which a plain dose takes the model's duration.


def inspect(table: Table, size: int, rated: frozenset[int], timed: frozenset[int], zero_order: bool) -> Features:
    """Check the records for a model with `size` compartments, some with a modelled rate or duration."""
    key = ("features", size, rated, timed, zero_order)
    if key in table.memo:
        return table.memo[key]
    records = table.records
    dose, refuse = records.is_dose, records.refuse
    time, amount, rate, duration, interval, extra, steady, target = (
        records.numbers(records.column("time")),
        *map(records.role, ("amt", "rate", "duration", "ii", "addl", "ss", "cmt")),
    )
    refuse(~dose & (amount > 0), "AMT is positive, but EVID is not 1 or 4. Correct EVID, or set AMT to 0.")
    target = np.where(target == 0, 1, target)
    resets = (records.evid >= 3) | (dose & (steady == 1))
    backwards = (time < time[records.previous]) & ~resets
    refuse(
        backwards, "the time runs backwards. Sort the subject's rows by time, or mark a fresh start with EVID 3 or 4."
    )
    constant = dose & (steady > 0) & (amount == 0)
    for wrong, problem in [
        (
            np.isnan(records.role("amt", np.nan)) & ~constant,
            "the dose has no amount. Give AMT, or name its column with amt=.",
        ),
        (~np.isin(target, range(1, size + 1)), f"CMT is not one of the model's compartments, 1 to {size}. Correct it."),
        (~np.isin(steady, (0, 1, 2)), "SS must be 0, 1 or 2. Correct it."),
        ((rate < 0) & ~np.isin(rate, (-1, -2)), "RATE must be 0 or more, -1 or -2. Correct it."),
        (
            (duration < 0) | ((duration > 0) & (rate != 0) & ~np.isclose(rate * duration, amount, 1e-3)),
            "the infusion's duration is negative or contradicts RATE. Give one of the two.",
        ),
        ((extra < 0) | (extra % 1 != 0), "ADDL must be a whole number, 0 or more. Correct it."),
        (
            ((extra > 0) | (steady > 0)) & ~constant & (interval <= 0),
            "ADDL and SS need a positive II. Give the dosing interval.",
        ),
        (
            constant & ((rate == 0) | (rate == -2) | (extra > 0)),
            "a steady state with no amount is a constant infusion: it needs a RATE, and no ADDL.",
        ),
        (
            (rate == -1) & ~np.isin(target, list(rated)),
            "RATE is -1, but the model gives no rate for this compartment. Pass rate={compartment: value}.",
        ),
        (
            (rate == -2) & ~np.isin(target, list(timed)),
            "RATE is -2, but the model gives no duration for this compartment. Pass duration={compartment: value}.",
        ),
    ]:
        refuse(dose & wrong, problem)
    spread = dose & (rate == 0) & (duration == 0) & np.isin(target, list(timed)) & zero_order
    rate = np.where(spread, -2, rate)
    if dose.any():  # Or else the equations start from their initial values, and need none.
        table.memo[NEEDS_DOSES] = True
        note_unused(table, "rate", rated, target[dose & (rate == -1)], zero_order)
        note_unused(table, "duration", timed, target[dose & (rate == -2)], zero_order)
    table.memo[key] = Features(
        compartments=tuple(np.unique(target[dose]).astype(int).tolist()),
        infusions=bool(((rate != 0) | (duration > 0))[dose].any()),
        repeats=bool((extra[dose] > 0).any()),
        steady=bool((steady[dose] > 0).any()),
        resets=bool(resets.any()),
        long_time=100 * max(float(np.ptp(time)), 1.0) if constant.any() else 0.0,
        zero_order=tuple(np.unique(target[spread]).astype(int).tolist()),
    )
    return table.memo[key]


def by_compartment(given: ByCompartment | None, name: str, size: int) -> dict[int, Value]:
    values = {} if given is None else dict(given) if isinstance(given, Mapping) else {1: given}
    if wrong := [key for key in values if key not in range(1, size + 1)]:
        raise ModelError(f"{name}= names compartment {wrong[0]!r}, but the model's are numbered 1 to {size}.")
    return values


class Dosing(NamedTuple):
    """What the model says of the doses into each compartment."""

    lag: dict[int, Value]
    fraction: dict[int, Value]
    rate: dict[int, Value]
    duration: dict[int, Value]


def per_row(value: Value, time: Tensor, name: str) -> Tensor:
    if not isinstance(value, (Tensor, Real)) and getattr(value, "shape", None) != ():
        raise ModelError(f"{name} must be a number or a tensor, but it is {type(value).__name__}.")
    value = value.to(time.dtype) if isinstance(value, Tensor) else time.new_full((), value)
    if value.shape not in ((), (1,), time.shape):
        raise ModelError(f"{name} must be a scalar or have one value a row, but its shape is {tuple(value.shape)}.")
    return value.expand(time.shape)


class Train(NamedTuple):
    """A row's doses: number k starts at `start + k * interval`, for `lowest <= k < total`.

    At steady state `lowest` is minus infinity, so that doses given before the row, and still on their way, arrive.
    """

    start: Tensor
    interval: Tensor
    lowest: Tensor
    total: Tensor
    bolus: Tensor
    rate: Tensor
    duration: Tensor
    compartment: Tensor
    next_dose: Tensor


def slack(time: Tensor) -> Tensor:
    """Times this close are the same time."""
    return hold(time).abs() * (1e-14 if time.dtype == torch.float64 else 5e-7) + torch.finfo(time.dtype).tiny ** 0.25


def begun(train: Train, first: Tensor, time: Tensor) -> Tensor:
    """How many of the times `first + k * interval` have come, counted from k = 0."""
    reached = torch.floor((time - first + slack(time) + slack(first)) / train.interval) + 1
    return torch.minimum(torch.maximum(reached, train.lowest), train.total)


def dose_column(x: Columns, role: str) -> Tensor:
    """Zero on a row that is no dose, and where the data lacks the column."""
    roles = x._table.records.roles
    if role not in roles:
        return torch.zeros_like(x.time)
    return torch.where(internal(x, ("dose",)) > 0, internal(x, roles[role]), 0.0)


def rate_column(x: Columns, features: Features, compartment: Tensor) -> Tensor:
    """RATE, which is -2 for a plain dose that is absorbed at zero order."""
    rate = dose_column(x, "rate")
    for each in features.zero_order:
        plain = (internal(x, ("dose",)) > 0) & (rate == 0) & (dose_column(x, "duration") == 0)
        rate = torch.where(plain & (compartment == each), -2.0, rate)
    return rate


def delivery(
    amount: Tensor, given: Tensor, stated: Tensor, rate: Tensor, duration: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A dose's bolus, rate and duration. `given` and `stated` are its RATE and TINF; the last two are the model's."""
    by_rate, by_length = (given > 0) | (given == -1), (given == -2) | ((given == 0) & (stated > 0))
    flow = torch.where(given > 0, given, rate)
    length = torch.where((given == 0) & (stated > 0), stated, duration)
    return (
        torch.where(by_rate | by_length, 0.0, amount),
        torch.where(by_rate, flow, by_length * amount / length),
        torch.where(by_rate, amount / flow, by_length * length),
    )


def nudge_of(time: Tensor, compartment: Tensor) -> Tensor:
    """A start or end that ties with another time would merge with it and lose its derivative. It is this early."""
    return 2e-13 * time.abs().max() * compartment if time.dtype == torch.float64 else torch.zeros_like(time)


def shortened(length: Tensor, nudge: Tensor) -> Tensor:
    return length - 0.5 * nudge * (length > nudge)


def trains(x: Columns, features: Features, dosing: Dosing) -> Train:
    """Each field has a value for every row. A row that is no dose has an empty train."""
    lag, fraction, rate, duration = dosing
    time, dose = x.time, internal(x, ("dose",)) > 0
    zero = torch.zeros_like(time)

    def column(role: str, used: bool = True) -> Tensor:
        return dose_column(x, role) if used else zero

    several = len(features.compartments) > 1
    target = column("cmt").clamp(min=1) if several else zero + features.compartments[0]

    def chosen(values: dict[int, Value], name: str, default: float, where: Tensor = dose) -> Tensor:
        result = zero + default
        for compartment in sorted(values.keys() & features.compartments):
            result = torch.where(where & (target == compartment), per_row(values[compartment], time, name), result)
        return result

    delay, amount = chosen(lag, "lag", 0.0), column("amt") * chosen(fraction, "F", 1.0)
    steady, interval = column("ss", features.steady) > 0, column("ii", features.repeats or features.steady)
    count, interval = dose + column("addl", features.repeats), torch.where(interval > 0, interval, 1.0)
    flow, length, bolus = zero, zero, amount
    if features.infusions:
        given = rate_column(x, features, target)
        modelled = chosen(rate, "rate", 1.0, given == -1), chosen(duration, "duration", 1.0, given == -2)
        bolus, flow, length = delivery(amount, given, column("duration"), *modelled)
    if time.dtype == torch.float64:
        nudge = nudge_of(time, target)
        delay = delay - nudge * (delay > 2 * nudge) if any(isinstance(each, Tensor) for each in lag.values()) else delay
        if features.infusions and any(
            isinstance(each, Tensor) for each in (*fraction.values(), *rate.values(), *duration.values())
        ):
            length = shortened(length, nudge)
    if features.long_time:
        # A constant infusion at steady state is a train of infusions back to back, which ends at this row.
        constant = steady & (column("amt") == 0)
        interval, length = (torch.where(constant, features.long_time, value) for value in (interval, length))
        delay, count = (torch.where(constant, 0.0, value) for value in (delay, count))
    bolus = torch.where((delay < 0) | (length < 0), torch.nan, bolus)
    lowest = torch.where(steady, -torch.inf, zero)
    return Train(time + delay, interval, lowest, count, bolus, flow, length, target, internal(x, ("next dose",)))
