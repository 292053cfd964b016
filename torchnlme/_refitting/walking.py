"""One side of a profile: the highest likelihood at each value of one estimate, from the maximum outward.

The estimate need not be a coordinate of theta, as a correlation or a share is not. So it is not fixed, but tethered
by a narrow quadratic penalty. Wherever the maximum with that penalty lies, it is also the maximum among the thetas
that give the estimate the value it has there, and so a point of the profile.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._model.links import LOGIT
from .climbing import Footing, climb, likelihood_at
from .family import Family

# z is the root of twice the fall in log likelihood. It is nearly linear in the estimate, on a good scale.
_STRIDE, _BEYOND = 0.5, 0.15  # In z: the aim for a step, and how far the curve goes past the interval's end.
_SLACK = 0.25  # The tether's SD, as a share of the step.
_LEAST_GROWTH, _MOST_GROWTH = 0.3, 2.5  # of one step over the last
_MOST_POINTS, _MOST_FAILURES = 40, 4
_FARTHEST = 14.0  # On a log or logit scale, from the estimate: a factor of a million.
_MOST_STEPS = 1e6  # On any other scale: so many times the first step.
NOISE = 0.015  # In a point's log likelihood. It moves an end by under a hundredth of a standard error.


class Point(NamedTuple):
    value: float
    height: float  # The log likelihood plus the log prior.
    height_se: float
    converged: bool
    estimates: np.ndarray


class Side(NamedTuple):
    points: list[Point]
    end: float
    kind: str  # Empty where the profile crosses the level; or else "bound", "open" or "failed".


class _Axis:
    """The scale on which one row is walked: log or logit where its link is, and otherwise its own."""

    def __init__(self, family: Family, slot: int) -> None:
        entry = family.density.coordinates.entries[slot]
        self._link = LOGIT if entry.kind == "share" else entry.link
        self.is_logged, self.range = self._link.unit_free, family.density.prior.support(slot)

    def line(self, natural: Tensor) -> Tensor:
        if not self.is_logged:
            return natural
        return natural.log() if math.isinf(self._link.upper) else natural.logit()

    def natural(self, y: float) -> float:
        line = torch.tensor(y, dtype=torch.float64)
        return y if not self.is_logged else float(line.exp() if math.isinf(self._link.upper) else line.sigmoid())

    def of(self, value: float) -> float:
        return float(self.line(torch.tensor(value, dtype=torch.float64)))


def _z(top: float, height: float) -> float:
    return math.sqrt(max(2 * (top - height), 0.0))


class Walk:
    """`top` is the point at the fit's estimate, and `direction` is -1 or 1."""

    def __init__(self, family: Family, top: Point, slot: int, direction: int) -> None:
        self._family, self._top, self._slot, self._direction = family, top, slot, direction
        self._axis, self._generator = _Axis(family, slot), family.generator(slot, direction + 1)
        self._limit = self._axis.range[direction > 0]

    def _point(self, known: Footing, target: float, slack: float) -> tuple[Point, Footing | None]:
        family, axis, plain = self._family, self._axis, self._family.density

        def tether(natural: Tensor) -> Tensor:
            return -0.5 * ((axis.line(natural[..., self._slot]) - target) / slack) ** 2

        density = copy.copy(plain)
        density.prior = plain.prior.times(tether)
        estimate, footing = climb(density, family.method, known, self._generator)
        loglik, se = estimate.loglik, estimate.loglik_se
        if footing and se > NOISE:
            loglik, se = likelihood_at(plain, family.method, footing, estimate.theta, self._generator, NOISE)
        values, height = plain.coordinates.natural(estimate.theta).numpy(), loglik + plain.prior(estimate.theta)
        return Point(float(values[self._slot]), height, se, not estimate.failure, values), footing

    def _first_step(self) -> float:
        """From the standard error, if there is one."""
        value, axis = self._top.value, self._axis
        se = float(self._family.fit.standard_errors("hessian").iloc[self._slot])
        if axis.is_logged:
            step = _STRIDE * se * abs(axis.of(value * (1 - 1e-7)) - axis.of(value)) / (1e-7 * value)
            return min(step, 1.0) if step > 0 else 1.0
        return _STRIDE * se if se > 0 else max(0.1 * abs(value), 0.01)

    def _crossing(self, points: list[Point], critical: float) -> float:
        """Between the last point within the level and the first beyond it, on the walk's scale."""
        ordered = [self._top, *(each for each in points if each.converged)]
        ordered.sort(key=lambda each: self._direction * each.value)
        zs = [_z(self._top.height, each.height) for each in ordered]
        after = next(position for position, z in enumerate(zs) if z >= critical)
        pair = slice(after - 1, after + 1)
        return float(np.interp(critical, zs[pair], [self._axis.of(each.value) for each in ordered[pair]]))

    def _unreached(self, points: list[Point]) -> Side:
        return Side(points, self._limit, "bound" if math.isfinite(self._limit) else "open")

    def run(self, critical: float) -> Side:
        """`critical` is the z at the interval's end."""
        axis, direction, known = self._axis, self._direction, self._family.footing
        origin, limit, step = axis.of(self._top.value), axis.of(self._limit), self._first_step()
        # From an estimate that is itself at the other bound, the way back to the user's start does not count.
        start = axis.of(float(self._family.fit._summary.history[0, self._slot]))
        furthest = max(direction * origin, direction * start) + (_FARTHEST if axis.is_logged else _MOST_STEPS * step)
        y, z, points, last = origin, 0.0, list[Point](), (known, step)
        while z < critical + _BEYOND:
            arrived = not direction * (limit - y) > 0.1 * _SLACK * step
            at_an_end = arrived or direction * y > furthest
            given_up = sum(not each.converged for each in points) >= _MOST_FAILURES or len(points) >= _MOST_POINTS
            if at_an_end or given_up:
                if z >= critical:
                    break
                return self._unreached(points) if at_an_end else Side(points, math.nan, "failed")
            step = min(step, direction * (limit - y))
            point, footing = self._point(known, y + direction * step, _SLACK * step)
            points.append(point)
            if not (point.converged and footing):
                step *= _LEAST_GROWTH
                continue
            last = (known, step) if z < critical else last
            known, y, z, before = footing, axis.of(point.value), _z(self._top.height, point.height), z
            step *= float(np.clip(_STRIDE / max(z - before, 1e-9), _LEAST_GROWTH, _MOST_GROWTH))
        points.append(self._point(last[0], self._crossing(points, critical), _SLACK * last[1] / 2)[0])
        return Side(points, axis.natural(self._crossing(points, critical)), "")
