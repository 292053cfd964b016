"""Checks each fast route against the model as it was written, once a fit, and falls back where they differ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._errors import ModelError
from .._model.table import Table
from .._native.control import jacobian
from .._native.emit import Mode
from .batched import Batched, Function
from .density import LogJoint, Task
from .subject import ModelSubject, Predictions


def _same(a: Tensor, b: Tensor) -> bool:
    tolerance = 1e-5 if a.dtype == torch.float64 else 1e-2
    # Far out, one route may overflow a little sooner than the other.
    a, b = (
        values.nan_to_num(1e100, 1e100, 1e100).abs().clamp(max=1e30).copysign(values.nan_to_num(1, 1, 1))
        for values in (a, b)
    )
    return bool((torch.isclose(a, b, rtol=tolerance, atol=tolerance) | (torch.minimum(a.abs(), b.abs()) > 1e12)).all())


def of_each_length(lengths: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` subjects: one of each length, and others too if there are few lengths."""
    positions = np.unique(lengths, return_index=True)[1]
    positions = np.union1d(positions, np.linspace(0, len(lengths) - 1, max(6 - len(positions), 0)).astype(int))
    return positions[np.unique(np.linspace(0, len(positions) - 1, most).round().astype(int))]


def matches_plain_torch(
    table: Table,
    cells: Tensor,
    function: Function,
    mode: Mode,
    theta: Tensor,
    own: Tensor,
    draws: Tensor,
    subjects: Tensor,
    result: Tensor,
) -> bool:
    """Whether a batched result is what the function gives on subjects' own rows, at their first draw."""
    lengths = table.lengths[subjects.numpy()]
    offsets = np.cumsum(lengths) - lengths
    plain, batched = [], []
    for unit in range(len(lengths)):
        start = table.starts[int(subjects[unit])]
        plain.append(function(theta, cells[start : start + lengths[unit]], own[unit], draws[unit % len(draws), 0]))
        batched.append(result[offsets[unit] : offsets[unit] + lengths[unit], 0] if mode == "rows" else result[unit, 0])
    return _same(torch.cat(plain), torch.cat(batched))


@dataclass
class Probe:
    """Points near the start, the same in every fit."""

    theta: Tensor
    dimension: int
    function: Callable[[Task], Function]
    scoring: bool

    @property
    def values(self) -> tuple[Task, Mode]:
        """The task that routes are compared on."""
        return (LogJoint(), "map") if self.scoring else (Predictions(), "rows")

    def job(
        self, task: Task, mode: Mode, subjects: np.ndarray, draws: int
    ) -> tuple[Function, Mode, Tensor, Tensor, Tensor, Tensor]:
        u = 0.5 * np.random.default_rng(0).standard_normal((len(subjects), draws, self.dimension))
        own = self.theta.new_empty(len(subjects), 0)
        # Off the start, where a coefficient of 0 could hide a term, or a lag sit exactly on a sampling time.
        theta = self.theta + 0.0123 * self.theta.abs().clamp(min=0.1)
        return self.function(task), mode, theta, own, self.theta.new_tensor(u), torch.from_numpy(subjects)


def choose_batching(batched: Batched, probe: Probe) -> str:
    """Set how `batched` groups subjects. Gives the reason, if it has to loop over them."""
    subjects = of_each_length(batched.table.lengths, len(batched.table.lengths))
    job = probe.job(*probe.values, subjects, 1)
    padded = batched.padded
    for batched.padded, batched.over_subjects, batched.over_draws, reason in [
        (padded, True, True, ""),
        (False, True, True, ""),
        (
            False,
            False,
            True,
            "it branches on data with a Python `if`, picks rows by a mask, or cannot be batched. Use torch.where",
        ),
        (False, False, False, "it branches on a parameter with a Python `if`, or cannot be batched. Use torch.where"),
    ]:
        try:
            if matches_plain_torch(batched.table, batched.cells, *job, batched(*job)):
                return reason
        except (RuntimeError, NotImplementedError, TypeError):
            if not batched.over_draws:
                raise
    raise ModelError(
        "The model gives different results for the same input. Keep random numbers and state out of forward."
    )


@dataclass(frozen=True)
class _Slope:
    """The slope of the log joint density along one line through theta and u: as derived, and by differences."""

    def __call__(self, subject: ModelSubject, theta: Tensor, own: Tensor, u: Tensor) -> Tensor:
        def along(step: Tensor) -> tuple[Tensor, Tensor]:
            return subject.log_joint(theta + step * 0.1 * theta.abs().clamp(min=0.01), u + step)

        step = u.new_full((1,), 1e-5 if u.dtype == torch.float64 else 1e-2)
        slope = jacobian(along, 0 * step)[1]
        return torch.cat([slope, (along(step)[0] - along(-step)[0]) / (2 * step)])


def choose_modes(batched: Batched, probe: Probe) -> None:
    """Keep the modes of differentiation that give this model's true slope.

    Reverse mode turns a masked log(0) into NaN, and torch 2.13's batched forward mode is wrong for `linalg.solve`.
    """
    subjects = np.unique(np.linspace(0, len(batched.table.lengths) - 1, 32 if batched.over_subjects else 6).astype(int))
    job = probe.job(_Slope(), "map", subjects, 2)
    right, raised = [], []
    for mode in batched.modes:
        try:
            derived, difference = replace(batched, modes=(mode,))(*job).flatten(0, 1).unbind(1)
        except (RuntimeError, NotImplementedError) as error:
            raised.append(str(error).splitlines()[0])
            continue
        usable = difference.isfinite()
        tolerance = 1e-3 if derived.dtype == torch.float64 else 0.1
        wrong = ~torch.isclose(derived, difference, rtol=tolerance, atol=tolerance) & usable
        # A difference may straddle a kink now and then.
        if derived[usable].isfinite().all() and wrong.sum() <= 0.1 * usable.sum():
            right.append(mode)
    if len(raised) == len(batched.modes):
        if not batched.over_draws:
            raise ModelError(
                f"torch.func cannot differentiate the model ({raised[0]}). Use other operations in forward."
            )
        batched.padded = batched.over_subjects = batched.over_draws = False
        return choose_modes(batched, probe)
    if not right:
        raise ModelError(
            "The model's derivatives do not match its values. Keep parameters in torch throughout forward: "
            "no float(), .item(), .detach(), math or numpy on them."
        )
    batched.modes = tuple(right)
