"""Runs a task, a function of one subject and one draw, over many subjects and draws."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .._native.emit import Mode
from .coordinates import Coordinates
from .ranks import add_up
from .subject import Curvature, Subject

_CHUNK_VALUES = 4_000_000


class Task(Protocol):
    """`own` holds numbers of this subject's, and `draw` of this draw's. Tasks that are equal share compiled code."""

    def __call__(self, subject: Any, theta: Tensor, own: Tensor, draw: Tensor, /) -> Tensor: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True)
class LogJoint:
    """The log joint density at the draw u, then the individual parameters."""

    def __call__(self, subject: Subject, theta: Tensor, own: Tensor, draw: Tensor) -> Tensor:
        value, parameters = subject.log_joint(theta, draw)
        return torch.cat([value[..., None], parameters], -1)


class Density(ABC):
    """The subjects that this process holds. `subjects` picks some by position, and always lives on the CPU.

    `own` is `[subjects, width]`, and `draws` is `[subjects or 1, draws, width]`.
    """

    coordinates: Coordinates
    dimension: int  # of u
    n_individual: int  # The number of individual parameters.
    curvature: Curvature = "hessian"  # The one that suits this model best.
    cheap = False  # Whether thousands of draws a subject cost next to nothing.

    def __init__(
        self, labels: Sequence[Any] | np.ndarray, device: torch.device, dtype: torch.dtype, distributed: bool = False
    ) -> None:
        self.labels, self.device, self.dtype, self.distributed = labels, device, dtype, distributed
        self.size = len(labels)
        self.everyone = torch.arange(self.size, device="cpu")
        self.n_subjects = int(self.total(torch.ones(self.size, device=device))) if distributed else self.size

    @abstractmethod
    def _run(self, task: Task, mode: Mode, theta: Tensor, own: Tensor, draws: Tensor, subjects: Tensor) -> Tensor: ...

    def run(
        self,
        task: Task,
        mode: Mode,
        theta: Tensor,
        draws: Tensor,
        own: Tensor | None = None,
        subjects: Tensor | None = None,
    ) -> Tensor:
        """The task's output vector, in one of three modes.

        "map" gives `[subjects, draws, outputs]`. "rows" is for a task that gives `[rows, outputs]`, and gives
        `[all the subjects' rows, draws, outputs]`. "average" takes the first output as a log weight and gives
        `[subjects, outputs + 1]`: the log of the mean weight, the weighted means, and the effective number of draws.
        """
        subjects = self.everyone if subjects is None else subjects
        own = draws.new_empty(subjects.shape[0], 0) if own is None else own
        return self._run(task, mode, theta.to(self.dtype), own.to(self.dtype), draws.to(self.dtype), subjects)

    def log_joint(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        """`[subjects, draws]`. A draw at which the model fails has no probability."""
        value = self.run(LogJoint(), "map", theta, u, subjects=subjects)[..., 0]
        return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def derivatives_failed(self) -> bool:
        """Told that derivatives were not finite where the density was. Gives whether another route is now in use."""
        return False

    def chunks(self, subjects: Tensor, width: int) -> Iterator[Tensor]:
        """Pieces small enough to hold `width` numbers for each subject."""
        yield from subjects.split(max(_CHUNK_VALUES // max(width, 1), 1))

    def total(self, values: Tensor) -> Tensor:
        """The sum over all subjects of values that have this process's subjects, or partial sums, first.

        It is the only thing that crosses between processes, and is always taken in float64.
        """
        total = values.sum(0, dtype=torch.float64)
        return add_up(total) if self.distributed else total

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)


def weighted_average(outputs: Tensor) -> Tensor:
    """The mode "average", from the mode "map"."""
    log_weights = outputs[..., 0].nan_to_num(-torch.inf, -torch.inf, -torch.inf).double()
    weights = log_weights.softmax(1)
    means = (weights[:, None, :] @ outputs[..., 1:].nan_to_num(0.0, 0.0, 0.0).double())[:, 0]
    log_mean = log_weights.logsumexp(1) - log_weights.new_full((), outputs.shape[1]).log()
    return torch.cat([log_mean[:, None], means, 1 / (weights**2).sum(1, keepdim=True)], 1)
