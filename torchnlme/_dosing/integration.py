"""Carries a system across one interval, in steps that are chosen by the values alone.

Each step is a fixed share of the interval. Derivatives are therefore those of the solver's own steps, and those in a
lag or a duration pass through the interval's ends.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._native.control import Tensors, hold, while_loop
from .._native.linearised import Linearised, Rates, if_linear
from .steppers import explicit_step, exponential_step, stiff_step

_MOST_STEPS, _MORE_STEPS = 20_000, 1_000  # A subject starts with the first, and each interval gives this many back.
_STIFF_AFTER = 4  # steps in a row whose length is set by stability
_STABLE = 2.5  # The explicit method is stable up to about 3.3 / the fastest rate.
_MILD = 0.5  # Below this, it is stable with steps several times as long.
_NEGLIGIBLE = 1e-5  # Below this share of its largest size, a state needs no more relative accuracy.
_PROBES, _PROBE_SPACING = 24, 0.3  # Times that go back from the interval's end, and the log of their ratio.
_EXACT = 1e-9  # The relative tolerance of a linear system, whose one step is usually far better still.


class Tolerance(NamedTuple):
    relative: float
    absolute: float | None

    def allowed(self, size: Tensor, peak: Tensor, relative: float | None = None) -> Tensor:
        """Each state's acceptable error. By default it follows the state's own peak, so that units do not matter."""
        floor = self.relative * _NEGLIGIBLE * peak + torch.finfo(peak.dtype).tiny
        return (relative or self.relative) * size + (floor if self.absolute is None else self.absolute)


class Memory(NamedTuple):
    """What one interval hands to the next."""

    step: Tensor  # The length to try first; 0 if there has been none.
    strain: Tensor  # About how many steps in a row stability has limited.
    debt: Tensor  # The steps that have not been given back.
    peak: Tensor  # Each state's largest size so far.

    @classmethod
    def at_first(cls, like: Tensor, size: int) -> "Memory":
        return cls.unpacked(like.new_zeros(3 + size))

    @classmethod
    def unpacked(cls, vector: Tensor) -> "Memory":
        return cls(vector[0], vector[1], vector[2], vector[3:])

    def packed(self) -> Tensor:
        return torch.cat([torch.stack([self.step, self.strain, self.debt]), self.peak])


class _Progress(NamedTuple):
    done: Tensor  # The share of the interval that is behind,
    share: Tensor  # and the share to try next.
    steps: Tensor
    amounts: Tensor
    peak: Tensor


class _Interval:
    def __init__(self, rates: Rates, start: Tensor, end: Tensor, tolerance: Tolerance) -> None:
        self.start, self.tolerance = start, tolerance
        self.span = torch.where(end > start, end - start, 1.0)
        limits = torch.finfo(start.dtype)
        self.least_share = limits.tiny**0.13  # 1e-40 in double precision
        # Rates often jump at a row, or are infinite at time 0. They are asked only about the inside of the interval.
        first = start + hold(2 * limits.eps * start.abs() + self.least_share * self.span)
        last = end - hold(2 * limits.eps * end.abs())
        self.rates: Rates = lambda time, amounts: rates(
            torch.where(time < first, first, torch.where(time > last, last, time)), amounts
        )

    def unfinished(self, *carried: Tensor) -> Tensor:
        done, share, count = carried[:3]
        return (done < 1) & (share > 1e-15 * done + 1e-6 * self.least_share) & (count < _MOST_STEPS)

    def attempt(self, at: _Progress) -> Tensors:
        """The next step: its share, its start and its length. The last two steps are made alike."""
        left = 1 - at.done
        share = torch.where(1.05 * at.share >= left, left, torch.minimum(at.share, 0.5 * left))
        share = torch.where(left > 0, share, 1.0)  # Plain torch also runs the subjects that have finished.
        return share, self.start + at.done * self.span, share * self.span

    def allowed(self, at: _Progress, taken: Tensor, new: Tensor, slope: Tensor) -> Tensor:
        """The acceptable error of a step from `at`, where the slope was `slope`."""
        before, after = hold(at.amounts), hold(new)
        size, change = torch.maximum(before.abs(), after.abs()), (after - before).abs()
        peak = torch.maximum(at.peak, size)
        # A state that leaves zero like a power of time has the same relative error at any step, however short. So one
        # that is gathering speed is judged by the size that it is heading for, or by the others' if it has none.
        gathering = change > 2 * hold(taken * self.span * slope).abs()
        heading = torch.where(gathering, change / taken, 0.0) + 1e-3 * peak.max() * (at.peak == 0)
        return self.tolerance.allowed(size, torch.maximum(peak, heading))

    def judge(self, at: _Progress, taken: Tensor, new: Tensor, excess: Tensor, order: int) -> tuple[Tensor, _Progress]:
        """Whether to keep a step whose errors are `excess` times those allowed, and how to go on."""
        square = (hold(excess) ** 2).mean()
        good = square <= 1
        growth = 0.9 * torch.exp(torch.log(square + 1e-30) * (-0.5 / order))
        growth = torch.where(square < torch.inf, growth.clamp(0.1, 5.0), 0.1)
        # A step that was cut short to land on the end says little about the next.
        share = torch.where(good & (growth > 1), torch.maximum(at.share, taken * growth), taken * growth)
        arrived = torch.where(taken >= 1 - at.done, 1.0, at.done + taken)
        peak = torch.maximum(at.peak, torch.maximum(hold(at.amounts).abs(), hold(new).abs()))
        return good, _Progress(
            torch.where(good, arrived, at.done),
            share,
            at.steps + 1,
            torch.where(good, new, at.amounts),
            torch.where(good, peak, at.peak),
        )

    def exactly(self, at: _Progress, system: Linearised) -> _Progress:
        """In one step, unless the system oscillates, grows, or is a long chain."""

        def step(*carried: Tensor) -> Tensors:
            at = _Progress(*carried)
            taken, _, length = self.attempt(at)
            new, error = exponential_step(system, at.amounts, length)
            size = hold(new).abs()
            peak = torch.maximum(at.peak, torch.maximum(size, hold(at.amounts).abs()))
            peak = peak + 1e-3 * peak.max() * (at.peak == 0)
            allowed = self.tolerance.allowed(size, peak, min(_EXACT, self.tolerance.relative))
            return self.judge(at, taken, new, error / allowed, 8)[1]

        return _Progress(*while_loop(self.unfinished, step, *at._replace(share=torch.ones_like(at.share))))

    def _foreseen(self, at: _Progress) -> Tensor:
        """The peaks, with a size for any empty state that an input in time is about to fill.

        A transit input rises through hundreds of powers of ten. Without its scale, each is followed to six digits.
        """
        amounts = hold(at.amounts)

        def probe(count: Tensor, before: Tensor, peak: Tensor) -> Tensors:
            elapsed = hold(self.span) * torch.exp(-_PROBE_SPACING * count)
            slope = hold(self.rates(hold(self.start) + elapsed, amounts))
            filled = torch.where(count > 0, 0.01 * elapsed * (slope - before).abs(), 0.0)
            return count + 1, slope, torch.where((at.peak == 0) & (filled > peak) & (filled < torch.inf), filled, peak)

        first = torch.where((at.done < 1) & (at.peak + amounts.abs() == 0).any(), torch.zeros_like(at.done), _PROBES)
        return while_loop(lambda count, *_: count < _PROBES, probe, first, torch.zeros_like(amounts), at.peak)[2]

    def by_steps(self, at: _Progress, strain: Tensor) -> tuple[_Progress, Tensor]:
        """Explicitly until stability limits the steps, and then by the stiff method until accuracy does."""

        def explicit(*carried: Tensor) -> Tensors:
            at, (strain, slope) = _Progress(*carried[:-2]), carried[-2:]
            taken, time, length = self.attempt(at)
            new, error, next_slope, stiffness = explicit_step(self.rates, time, at.amounts, slope, length)
            good, following = self.judge(at, taken, new, error / self.allowed(at, taken, new, slope), 5)
            strain = torch.where(hold(stiffness) > _STABLE**2, strain + 1, (strain - 0.25).clamp(min=0))
            return *following, strain, torch.where(good, next_slope, slope)

        def stiff(*carried: Tensor) -> Tensors:
            at = _Progress(*carried[:-1])
            taken, time, length = self.attempt(at)
            new, error, slope, stiffness = stiff_step(self.rates, time, at.amounts, length)
            following = self.judge(at, taken, new, error / self.allowed(at, taken, new, slope), 4)[1]
            needed = (hold(stiffness) > _MILD) | (following.share > 1.5 * taken)
            return *following, _STIFF_AFTER * needed.to(length.dtype)

        def by_turns(*carried: Tensor) -> Tensors:
            at = _Progress(*carried[:-1])
            slope = self.rates(self.start + at.done * self.span, at.amounts)
            carried = while_loop(lambda *c: self.unfinished(*c) & (c[-2] < _STIFF_AFTER), explicit, *carried, slope)[
                :-1
            ]
            return while_loop(lambda *c: self.unfinished(*c) & (c[-1] >= _STIFF_AFTER), stiff, *carried)

        *progress, strain = while_loop(self.unfinished, by_turns, *at._replace(peak=self._foreseen(at)), strain)
        return _Progress(*progress), strain


def integrate(
    rates: Rates, amounts: Tensor, start: Tensor, end: Tensor, memory: Memory, tolerance: Tolerance
) -> tuple[Tensor, Memory]:
    """The amounts at `end`, or NaN if the steps cannot get there."""
    interval = _Interval(rates, start, end, tolerance)
    length, zero = hold(interval.span), torch.zeros_like(start)
    needed = (end > start) & (amounts.abs().sum() < torch.inf)
    share = torch.where(memory.step > 0, memory.step / length, 0.1).clamp(min=1e-9)
    at, strain = _Progress(torch.where(needed, zero, 1.0), share, memory.debt, amounts, memory.peak), memory.strain
    if system := if_linear(rates, start, torch.zeros_like(amounts), tolerance.relative):
        at = interval.exactly(at, system)
    else:
        at, strain = interval.by_steps(at, strain)
    step = torch.where(end > start, at.share * length, memory.step)
    debt = (at.steps - _MORE_STEPS).clamp(min=0)
    return torch.where(at.done >= 1, at.amounts, torch.nan), Memory(step, strain, debt, at.peak)
