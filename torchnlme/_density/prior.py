"""The log prior as a function of theta. It is a density of the natural values, with no Jacobian.

A posterior's mode can lie where the prior ends, as a uniform one does, or has a corner, as Laplace's does. No gradient
is zero there. So steps stop at these **edges**, and a coordinate stays on one while the posterior falls on both sides:
an active-set method (Nocedal and Wright 2006, section 16.5).
"""

import copy
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import ModelError, listed
from . import families
from .coordinates import Coordinates
from .prior_terms import Priors, Term, covers, prior_terms

# As shares of a parameter's size: how far inside its support an edge is put; the distance within which a coordinate is
# on it; and that at which each side is looked at.
_INSIDE, _ON, _BESIDE = 1e-10, 1e-8, 1e-6
# Under a prior that falls from 0, an SD's sign makes a corner there. It stops where the log prior is this much lower
_NEGLIGIBLE_FALL = 1e-5
_FAR_BELOW = 1e-2  # instead, if that is within this share of its start.
_POWERS = range(-120, 60)  # Of two: the SDs at which that fall is looked for.
_LINEAR = 3.0  # Over twice the distance from 0, a fall with a corner doubles, and a smooth one is four times as great.
_NEAR_A_POLE = 1e-4  # Of its start: where an SD stops if its prior is infinite at 0.
_CLOSE, _CLOSER = 1e-8, 1e-12  # Shares of the way from an end to the start. A log prior that is higher at the second
_RISING = 1e-2  # by this much has no limit.


class Near(NamedTuple):
    """The prior about one theta. On an edge, the gradient is that of the side on which the posterior rises."""

    gradient: np.ndarray
    information: np.ndarray  # Minus its Hessian.
    lowest: np.ndarray  # The steps, in each coordinate, to the nearest edge below
    highest: np.ndarray  # and above. Both are 0 if it is held on one.

    @property
    def held(self) -> np.ndarray:
        return self.lowest == self.highest


class Prior:
    """It is false if there are no priors, and is then flat between any bounds that the model declares."""

    def __init__(self, coordinates: Coordinates, priors: Priors | None = None) -> None:
        self._coordinates, self.terms = coordinates, prior_terms(coordinates, priors)
        self.slots = {slot for term in self.terms for slot in term.covered}  # The entries that have a prior.
        self._ends: dict[int, tuple[float, float]] = {}  # By slot, on the natural scale.
        self._edges: list[tuple[int, float]] = []
        self._poles: list[tuple[int, float]] = []  # The ends at which the density is infinite.
        bounded = [
            slot for slot in coordinates.free_positions if any(map(math.isfinite, coordinates.entries[slot].bounds))
        ]
        self.bounded = bool(bounded)
        self._log_densities: list[Callable[[Tensor], Tensor]] = [term.log_density for term in self.terms]
        if self.terms or bounded:
            self._start = coordinates.natural(coordinates.start)
        for term in self.terms:
            self._check(term)
            self._find_edges(term)
        for slot in bounded:
            self._add_ends(slot, *coordinates.entries[slot].bounds)

    def covers(self, position: int) -> bool:
        return covers(self._coordinates, self.slots, position)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def times(self, log_factor: Callable[[Tensor], Tensor]) -> "Prior":
        """With a further smooth factor, of the natural values. It serves a climb, and is in no description."""
        other = copy.copy(self)
        other._log_densities = [*self._log_densities, log_factor]
        return other

    def support(self, slot: int) -> tuple[float, float]:
        """An entry's range, within any bounds and the ends of its prior."""
        least, most = self._coordinates.entries[slot].range
        lower, upper = self._ends.get(slot, (least, most))
        return max(lower, least), min(upper, most)

    def _check(self, term: Term) -> None:
        entries, start = self._coordinates.entries, self._start
        if term.log_density(start).isfinite():
            return
        slots = term.covered
        if not term.is_block:
            ranges = zip(term.slots, *map(term.by_row, families.ends(term.distribution)))
            slots = [slot for slot, lower, upper in ranges if not lower < start[slot] < upper] or slots
        starts = listed((f"{entries[slot].name} starts at {start[slot]:g}" for slot in slots), 4)
        raise ModelError(
            f"{starts}, outside the support of its prior, {families.described(term.distribution)}. "
            "Start within it, or choose another prior."
        )

    def _find_edges(self, term: Term) -> None:
        if term.is_block:
            return
        properties = *families.ends(term.distribution), families.corner(term.distribution)
        for slot, lower, upper, corner in zip(term.slots, *map(term.by_row, properties)):
            entry = self._coordinates.entries[slot]
            if entry.fixed or entry.kind == "weight":
                continue
            least, most = entry.range
            poles = [(slot, end) for end in (max(lower, least), min(upper, most)) if self._is_pole(term, slot, end)]
            self._poles += poles
            if lower <= 0 and entry.is_signed_sd:
                at_a_pole = _NEAR_A_POLE * float(self._start[slot])
                lower = at_a_pole if (slot, 0.0) in poles else self._least_sd(term, slot, lower)
            self._add_ends(slot, lower, upper, corner)

    def _add_ends(self, slot: int, lower: float, upper: float, corner: float = math.nan) -> None:
        known, (least, most) = self._ends.get(slot, (lower, upper)), self._coordinates.entries[slot].range
        self._ends[slot] = max(lower, known[0]), min(upper, known[1])
        edges = (end + side * _INSIDE * self._size(slot, end) for end, side in ((lower, 1), (upper, -1), (corner, 0)))
        self._edges += [(slot, edge) for edge in edges if least + _ON * self._size(slot, edge) < edge < most - _ON]

    def _size(self, slot: int, value: float) -> float:
        return abs(value) or abs(float(self._start[slot])) or 1.0

    def _is_pole(self, term: Term, slot: int, end: float) -> bool:
        if math.isinf(end):
            return False
        values = end + (self._start[slot] - end) * self._start.new_tensor([_CLOSER, _CLOSE])
        closer, close = term.along(self._start, slot, values).tolist()
        return closer - close > _RISING

    def _least_sd(self, term: Term, slot: int, otherwise: float) -> float:
        """It goes by the prior alone, so that a fit which starts at an earlier one's mode finds the same edge."""
        sds, start = 2 ** self._start.new_tensor(_POWERS), float(self._start[slot])
        falls = -term.along(self._start, slot, sds).diff()
        first = int((falls.abs() > _NEGLIGIBLE_FALL).int().argmax())
        if not (first and 0 < falls[first] < _LINEAR * falls[first - 1]):
            return otherwise
        least = float(sds[first - 1])
        return least if least < _FAR_BELOW * start or 0 <= start - least < _ON * least else otherwise

    def poles(self, theta: Tensor) -> Iterator[tuple[str, float, bool]]:
        """Each row whose prior rises without limit towards an end; that end; and whether theta has gone there."""
        natural = self._coordinates.natural(theta)
        for slot, end in self._poles:
            share = float((natural[slot] - end) / (self._start[slot] - end))
            yield self._coordinates.entries[slot].name, end, share < _FAR_BELOW

    def log_density(self, theta: Tensor) -> Tensor:
        """Of `[..., free]`; -inf outside the support."""
        if not (self._log_densities or self.bounded):
            return theta.new_zeros(theta.shape[:-1])
        return self.of_natural(self._coordinates.natural(theta))

    def of_weights(self, theta: Tensor, weights: Tensor, slots: Tensor) -> Tensor:
        """The same, with these weights in their slots. Torch can differentiate it twice in them, even if it is flat."""
        natural = self._coordinates.natural(theta).index_copy(0, slots, weights)
        return self.of_natural(natural) + 0 * weights.square().sum()

    def of_natural(self, natural: Tensor) -> Tensor:
        """The same, of `[..., entries]`."""
        total = sum((each(natural) for each in self._log_densities), natural.new_zeros(natural.shape[:-1]))
        values, (lower, upper) = (
            natural[..., list(self._ends)],
            natural.new_tensor([*self._ends.values()]).view(-1, 2).T,
        )
        return torch.where(((values >= lower) & (values <= upper)).all(-1), total, -torch.inf)

    def __call__(self, theta: Tensor) -> float:
        return float(self.log_density(theta)) if self._log_densities or self.bounded else 0.0

    def _derivatives(self, thetas: Tensor, second: bool) -> tuple[np.ndarray, ...]:
        """At each row j of `thetas`: the value and the gradient; and if `second`, row j of the Hessian."""
        with torch.enable_grad():
            thetas = thetas.clone().requires_grad_()
            values = self.log_density(thetas) + 0 * thetas.square().sum(1)  # Even a uniform prior then has both.
            results = [values, torch.autograd.grad(values.sum(), thetas, create_graph=second)[0]]
            if second:
                results.append(torch.autograd.grad(results[1].trace(), thetas)[0])
        heights, *derivatives = (each.detach().cpu().numpy() for each in results)
        return heights, *(np.nan_to_num(each, posinf=0.0, neginf=0.0) for each in derivatives)

    def _gaps(self, theta: Tensor) -> Iterator[tuple[int, int, float, float]]:
        """For each edge: its slot; the coordinate that leads to it, the step there, and that coordinate's size."""
        coordinates, values = self._coordinates, theta.tolist()
        for slot, edge in self._edges:
            for position, point in coordinates.solutions(theta, slot, edge):
                size = max(self._size(slot, edge), self._size(slot, 0.0))
                unitless = math.isfinite(coordinates.free[position].reach)
                yield slot, position, point - values[position], 1.0 if unitless else size

    def near(self, theta: Tensor, score: np.ndarray) -> Near:
        """`score` is the log likelihood's."""
        count = len(theta)
        lowest, highest = np.full(count, -np.inf), np.full(count, np.inf)
        gradient, hessian, on_edge = np.zeros(count), np.zeros((count, count)), {}
        if self._log_densities and count:
            _, (gradient, *_), hessian = self._derivatives(theta.expand(count, -1), second=True)
        for _, position, gap, size in self._gaps(theta):
            if abs(gap) <= _ON * size:
                on_edge[position] = _BESIDE * size
            elif gap > 0:
                highest[position] = min(highest[position], gap)
            else:
                lowest[position] = max(lowest[position], gap)
        for position, step in on_edge.items():
            sides = theta.repeat(2, 1)
            sides[:, position] += theta.new_tensor([-step, step])
            values, slopes = self._derivatives(sides, second=False)
            rises = np.where(np.isfinite(values), (score[position] + slopes[:, position]) * [-1, 1], -np.inf)
            side = int(rises.argmax())
            gradient[position] = slopes[side, position]
            lowest[position] = lowest[position] if side == 0 and rises[0] > 0 else 0.0
            highest[position] = highest[position] if side == 1 and rises[1] > 0 else 0.0
        return Near(gradient, -(hessian + hessian.T) / 2, lowest, highest)

    def within(self, theta: Tensor) -> Tensor:
        """The nearest theta in the support, if the edges lead there; or else the user's start, which is in it."""
        if math.isfinite(self(theta)):
            return theta
        natural, steps = self._coordinates.natural(theta).tolist(), dict[int, float]()
        for slot, position, gap, _ in self._gaps(theta):
            lower, upper = self._ends[slot]
            if not lower < natural[slot] < upper:
                steps[position] = min(steps.get(position, math.inf), gap, key=abs)
        moved = theta.index_add(0, self._coordinates.index(list(steps)), self._coordinates.tensor(list(steps.values())))
        return moved if math.isfinite(self(moved)) else self._coordinates.start

    def nonmems_constant(self) -> float:
        """What NONMEM's objective leaves out of the log density."""
        total = 0.0
        for term in self.terms:
            copies = 1 if term.is_block else len(term.slots) // families.shape_of(term.distribution).numel()
            total += copies * float(families.nonmems_constant(term.distribution).sum())
        return total

    def descriptions(self) -> dict[str, str]:
        return {term.label: families.described(term.distribution) for term in self.terms}

    def digest(self) -> str:
        """Equal for the same priors, in whatever order and groups they were given. Empty if there are none."""
        parts = []
        for term in self.terms:
            names = [self._coordinates.entries[slot].name for slot in term.slots]
            groups = [", ".join(names)] if families.shape_of(term.distribution) else names
            parts += [(group, *families.defining(term.distribution)) for group in groups]
        parts.sort()
        return hashlib.sha256(repr(parts).encode()).hexdigest() if parts else ""
