"""Checks each fast route against the model as it was written, once a fit, and falls back where they differ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._errors import ModelError
from .._model.table import Table
from .._native.kernel import Kernel
from .batched import Batched
from .compiled import Compiled, Function
from .jobs import GRADIENT, Job
from .population import Population

_ROWS_THROUGH_A_SOLVER = 3  # Plain torch takes a tenth of a second, or several, for each.


def _same(a: Tensor, b: Tensor, leeway: float) -> bool:
    tolerance = max(1e-5 if a.dtype == torch.float64 else 1e-2, 10 * leeway)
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


@dataclass
class Probe:
    """The job that routes are compared on, at points near the start which are the same in every fit."""

    population: Population
    dtype: torch.dtype
    function: Callable[[Callable[..., Tensor]], Function]
    job: Job

    @property
    def theta(self) -> Tensor:
        """Off the start, where a coefficient of 0 could hide a term, or a lag sit exactly on a sampling time."""
        start = self.population.start
        return start + 0.0123 * start.abs().clamp(min=0.1)

    def draws(self, subjects: np.ndarray, count: int) -> Tensor:
        shape = len(subjects), count, len(self.population.effects)
        return self.population.start.new_tensor(0.5 * np.random.default_rng(0).standard_normal(shape))

    def inputs(self, subjects: np.ndarray) -> Tensor:
        return self.population.inputs(self.theta, self.draws(subjects, 1), torch.from_numpy(subjects)).to(self.dtype)

    def matches(
        self,
        cells: Tensor,
        starts: np.ndarray,
        lengths: np.ndarray,
        inputs: Tensor,
        result: Tensor,
        leeway: float = 0.0,
    ) -> bool:
        """Whether a batched result is what the function gives on subjects' own rows."""
        function = self.function(self.job.task)
        plain = [function(cells[start : start + length], own[0]) for start, length, own in zip(starts, lengths, inputs)]
        return _same(torch.cat(plain).flatten(), result.flatten(), leeway)


def code_matches_plain_torch(compiled: Compiled, table: Table, probe: Probe) -> bool:
    """A trace cannot see a branch on the number of rows, or on state that the model keeps."""
    traits, data = compiled.traits, compiled.data
    if not (compiled.is_new or traits.counts_rows):
        return True
    subjects = of_each_length(table.lengths, len(table.lengths) if traits.counts_rows else 1 if traits.loops else 4)
    inputs, starts, lengths = probe.inputs(subjects), table.starts[subjects], table.lengths[subjects]
    if traits.loops and not traits.counts_rows:
        lengths = lengths.clip(max=max(_ROWS_THROUGH_A_SOLVER, traits.least_rows))
        data, subjects = data._replace(starts=torch.tensor([starts[0], starts[0] + lengths[0]])), np.array([0])
    kernel = compiled.kernel(probe.job, probe.function(probe.job.task))
    assert isinstance(kernel, Kernel)
    result = kernel(data, torch.from_numpy(subjects), inputs, inputs.shape[2])
    # Plain torch would take minutes to give up on the same equations.
    if traits.loops and result.isnan().any():
        return True
    return probe.matches(data.cells, starts, lengths, inputs, result, traits.leeway)


def choose_batching(batched: Batched, probe: Probe) -> str:
    """Set how `batched` groups subjects. Gives the reason, if it has to loop over them."""
    table = batched.table
    subjects = of_each_length(table.lengths, len(table.lengths))
    inputs = probe.inputs(subjects)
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
            result = batched(probe.function(probe.job.task), probe.job, inputs, torch.from_numpy(subjects))
            if probe.matches(batched.cells, table.starts[subjects], table.lengths[subjects], inputs, result):
                return reason
        except (RuntimeError, NotImplementedError, TypeError):
            if not batched.over_draws:
                raise
    raise ModelError(
        "The model gives different results for the same input. Keep random numbers and state out of forward."
    )


def _slopes(batched: Batched, probe: Probe, subjects: np.ndarray) -> tuple[Tensor, Tensor]:
    """The slope of the log likelihood along one line through theta and u: as derived, and by differences."""
    theta, u, chosen = probe.theta, probe.draws(subjects, 2), torch.from_numpy(subjects)
    step, function = 1e-5 if probe.dtype == torch.float64 else 1e-2, probe.function(GRADIENT.task)
    at, above, below = (
        probe.population.inputs(theta + shift * 0.1 * theta.abs().clamp(min=0.01), u + shift, chosen)
        for shift in (0.0, step, -step)
    )
    direction = ((above - below) / (2 * step)).nan_to_num(0.0)
    gradient = batched(function, GRADIENT, at.to(probe.dtype), chosen)[..., 1:]
    heights = batched(function, Job(GRADIENT.task), torch.cat([above, below], 1).to(probe.dtype), chosen)[..., 0]
    derived = torch.where(direction == 0, 0.0, gradient * direction).sum(-1).to(probe.dtype)
    return derived.flatten(), ((heights[:, :2] - heights[:, 2:]) / (2 * step)).flatten()


def choose_modes(batched: Batched, probe: Probe) -> None:
    """Keep the modes of differentiation that give this model's true slope.

    Reverse mode turns a masked log(0) into NaN, and torch 2.13's batched forward mode is wrong for `linalg.solve`.
    """
    subjects = np.unique(np.linspace(0, len(batched.table.lengths) - 1, 32 if batched.over_subjects else 6).astype(int))
    right, raised = [], []
    for mode in batched.modes:
        try:
            derived, difference = _slopes(replace(batched, modes=(mode,)), probe, subjects)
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
