"""Distributions for event rows, for one event or repeated events.

A subject's first row is its entry time, y is 1 at an event and 0 otherwise, and its last row ends follow-up. Parameters
are scalars or have one value a row, which holds since the row before. Every function takes two options:

- `interval=True`: a row's events happened at some unknown time since the row before, and y counts them.
- `repeated`: whether a subject can have more than one event. By default it can, unless every event in the data ends its
  subject's follow-up. It matters only for `interval` and for simulation, and a fitted model remembers it.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus as _softplus

from ._model.hazard import Events as _Events
from ._model.hazard import before as _before
from ._model.views import Columns as _Columns

__all__ = ["exponential", "from_cumulative", "gompertz", "hazard", "log_logistic", "weibull"]

_Value = Tensor | float


def _tensor(x: _Columns, value: _Value) -> Tensor:
    return value if isinstance(value, Tensor) else x.time.new_full((), value)


def exponential(x: _Columns, rate: _Value, *, interval: bool = False, repeated: bool | None = None) -> _Events:
    """h(t) = rate."""
    return _Events(x.time, lambda start, end: (_tensor(x, rate).log(), rate * (end - start)), interval, repeated)


def gompertz(
    x: _Columns, rate: _Value, shape: _Value, *, interval: bool = False, repeated: bool | None = None
) -> _Events:
    """h(t) = rate exp(shape t), where `shape` may have either sign."""

    def over(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        z = shape * (end - start)
        small = z.abs() < 1e-2
        series = 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5 * (1 + z / 6))))
        growth = torch.where(small, series, torch.expm1(z) / torch.where(small, 1.0, z))
        return _tensor(x, rate).log() + shape * end, rate * torch.exp(shape * start) * (end - start) * growth

    return _Events(x.time, over, interval, repeated)


def _in_log_time(
    x: _Columns, scale: _Value, shape: _Value, logistic: bool
) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
    def at(time: Tensor) -> tuple[Tensor, Tensor]:
        log_time = torch.where(time == 0, 1.0, time).log()
        z = shape * (log_time - _tensor(x, scale).log())
        total = _softplus(z, threshold=40) if logistic else z.exp()
        log_hazard = _tensor(x, shape).log() - log_time + (z - total if logistic else z)
        return torch.where(time == 0, torch.nan, log_hazard), torch.where(time == 0, 0.0, total)

    def over(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        log_hazard, total = at(end)
        return log_hazard, total - at(start)[1]

    return over


def weibull(
    x: _Columns, scale: _Value, shape: _Value, *, interval: bool = False, repeated: bool | None = None
) -> _Events:
    """The cumulative hazard is (t / scale) ** shape."""
    return _Events(x.time, _in_log_time(x, scale, shape, logistic=False), interval, repeated)


def log_logistic(
    x: _Columns, scale: _Value, shape: _Value, *, interval: bool = False, repeated: bool | None = None
) -> _Events:
    """The cumulative hazard is log(1 + (t / scale) ** shape), so `scale` is the median time."""
    return _Events(x.time, _in_log_time(x, scale, shape, logistic=True), interval, repeated)


def hazard(
    x: _Columns,
    function: Callable[[Tensor], Tensor],
    *,
    nodes: int = 24,
    interval: bool = False,
    repeated: bool | None = None,
) -> _Events:
    """A hazard of your own, integrated from each row to the next by Gauss-Legendre quadrature on `nodes` points.

    `function(t)` gets times whose last dimension is the rows, so it may use `p` and the columns of `x`. It must be
    smooth between rows: put a row at each jump. A fit warns if more nodes would change the answer.

    >>> nlme.events.hazard(x, lambda t: p.base + p.peak * t * torch.exp(-t / p.width))  # doctest: +SKIP
    """

    def over(start: Tensor, end: Tensor, count: int = nodes) -> tuple[Tensor, Tensor]:
        points, weights = np.polynomial.legendre.leggauss(count)
        # Crowding the points towards the start copes with a hazard like 1 / sqrt(t).
        shares, widths = (
            start.new_tensor(each)[:, None] for each in (((points + 1) / 2) ** 4, 2 * weights * ((points + 1) / 2) ** 3)
        )
        return function(end).log(), (function(start + shares * (end - start)) * widths).sum(0) * (end - start)

    return _Events(x.time, over, interval, repeated, finer=lambda start, end: over(start, end, 8 * nodes))


def from_cumulative(
    x: _Columns, hazard: Tensor, cumulative: Tensor, *, interval: bool = False, repeated: bool | None = None
) -> _Events:
    """From the hazard and its integral at each row.

    For a hazard that depends on an `ode`, make the integral a state.
    """

    def over(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        gained = cumulative - _before(cumulative)
        return hazard.log(), torch.where(gained < -1e-5 * cumulative.abs() - 1e-12, torch.nan, gained.clamp(min=0))

    return _Events(x.time, over, interval, repeated)
