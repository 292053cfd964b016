"""The distribution of event rows."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._data.records import Endpoint, Records
from .._native.control import scan

Hazard = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def before(values: Tensor) -> Tensor:
    """Each row's predecessor; the first row has itself."""
    return torch.cat([values[:1], values[:-1]])


class Events(Distribution):
    """Events from a hazard. `over(start, end)` gives, for each row, the log hazard at `end` and its integral from
    `start`.

    The endpoint's first row is the entry time, its last ends follow-up, and y counts the events on each row. With
    `interval`, a row's events happened at some time since the endpoint's row before; otherwise at the row's own time.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.nonnegative_integer

    def __init__(
        self,
        time: Tensor,
        over: Hazard,
        interval: bool,
        repeated: bool | None,
        finer: Hazard | None = None,
    ) -> None:
        super().__init__(time.shape, validate_args=False)
        self.time, self.over, self.interval, self.repeated = time, over, interval, repeated
        self.context: Callable[[], AbstractContextManager[None]] = nullcontext
        self.finer = finer  # A more accurate `over`, where that one is numerical.

    def exposure(self, scored: Tensor) -> tuple[Tensor, Tensor]:
        """The log hazard at each row, and the integral since the row before, which is 0 outside follow-up."""
        count = scored.to(self.time.dtype)
        earlier = count.cumsum(0) - count
        at_risk = (earlier > 0) & (earlier < count.sum())
        # Outside follow-up the hazard is asked about a harmless time, so that no NaN reaches a derivative.
        last = self.time.max()
        start, end = (torch.where(at_risk, time, last) for time in (before(self.time), self.time))
        with self.context():
            log_hazard, integral = self.over(start, end)
        # A negative hazard would earn likelihood.
        integral = torch.where(integral < -1e-10, torch.nan, integral)
        return log_hazard, torch.where(at_risk & (end > start), integral, 0.0)

    def row_log_density(self, value: Tensor, scored: Tensor, repeated: bool) -> Tensor:
        log_hazard, integral = self.exposure(scored)
        happened = scored & (value > 0)
        if not self.interval:
            return torch.where(happened, value * log_hazard, 0.0) - integral

        def since_last(state: tuple[Tensor, ...], row: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], Tensor]:
            total = state[0] + row[0]
            return (torch.where(row[1], 0.0, total),), total

        expected = torch.where(scored, scan(since_last, (self.time.new_zeros(()),), (integral, scored)), 0.0)
        safe = torch.where(happened, expected, 1.0)
        if repeated:
            return torch.where(happened, value * safe.log() - torch.lgamma(value + 1), 0.0) - expected
        return torch.where(happened, torch.log(-torch.expm1(-safe)), -expected)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.row_log_density(value, ~self.time.isnan(), self.repeated is not False)

    @property
    def mean(self) -> Tensor:
        """The expected number of events since the row before."""
        return self.exposure(~self.time.isnan())[1]


def is_repeated(events: Events, records: Records, endpoint: Endpoint) -> bool:
    """As the model says, or else unless every event in the data ends its subject's follow-up."""
    if events.repeated is not None:
        return events.repeated
    rows = np.flatnonzero(records.endpoints[endpoint])
    rows = rows[np.argsort(records.subject[rows], kind="stable")]
    y, last = records.role("y")[rows], np.diff(records.subject[rows], append=-1) != 0
    return bool(not y.any() or y[~last].any() or (y > 1).any())
