"""What samplers and estimators can ask about each subject's joint density of data and random effects."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._errors import listed
from .._native.program import Algebra
from .coordinates import Coordinates
from .cost import Cost
from .effects import NormalEffects
from .expansion import Expansion
from .prior import Prior
from .ranks import add_up

Curvature = Literal["linearised", "hessian", "expected", "outer"]
# Two more are internal. One is linearised with the residual variance held at its value for u = 0, as in FO and FOCE.
# The other is the Hessian by differences of the gradient.
Shape = Curvature | Literal["no interaction", "differences"]
Result = TypeVar("Result")

_CHUNK_VALUES = 3_000_000


class Search(NamedTuple):
    """How to look for modes. It ends when Newton's step promises less than `tolerance` in twice the log density."""

    kind: Shape
    tolerance: float
    most_steps: int
    first_radius: float = 2.0  # standard deviations of the random effects


class Density(ABC):
    """The subjects that this process holds. `subjects` picks some by position, and always lives on the CPU.

    `u` is `[subjects or 1, draws, dimension]`, and results keep its first two dimensions.

    In a mixture, each subject has a **unit** for each of the `classes`, one after another. A unit has its own random
    effects, mode and integral, and stands for a subject wherever one is picked by position, or counted in `size`.
    """

    coordinates: Coordinates
    dimension: int  # of u
    usual_curvature: Shape = "hessian"  # The one that suits this model best.
    least_precision = 1e-2  # A curvature in u below this is repaired.

    def __init__(
        self,
        labels: Sequence[Any] | np.ndarray,
        device: torch.device,
        dtype: torch.dtype,
        distributed: bool = False,
        classes: int = 1,
    ) -> None:
        self.labels, self.device, self.dtype, self.distributed = labels, device, dtype, distributed
        self.classes, self.size = classes, len(labels) * classes
        self.everyone = torch.arange(self.size, device="cpu")
        self.n_units = int(self.total(torch.ones(self.size, device=device))) if distributed else self.size
        self.n_subjects = self.n_units // classes  # These two are over all processes.

    @abstractmethod
    def log_joint(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        """log p(y, u; theta). A draw at which the model fails has no probability."""

    @abstractmethod
    def curvature(
        self, theta: Tensor, u: Tensor, kind: Shape, subjects: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log joint density, its gradient in u, and the precision of a normal approximation there."""

    @property
    def cost(self) -> Cost:
        return Cost(newton_step=self.dimension + 1)

    @cached_property
    def prior(self) -> Prior:
        """Of theta. It is flat unless another is set, before anything else is asked."""
        return Prior(self.coordinates)

    @property
    def normal_effects(self) -> NormalEffects | None:
        """If the random effects are normal, with means that are linear in theta."""
        return None

    def effects_factor(self, theta: Tensor) -> Tensor:
        """From u to the random effects on their own scale, as far as that is known."""
        if self.normal_effects is None:
            return torch.eye(self.dimension, dtype=theta.dtype, device=theta.device)
        return self.normal_effects.at(theta)[1]

    def carry(
        self, old: Tensor, new: Tensor, u: Tensor, subjects: Tensor | None = None
    ) -> tuple[Tensor, Tensor | float]:
        """The u under a new theta that gives the same individual parameters, and the log Jacobian of that change."""
        if not self.dimension:
            return u, 0.0
        matrix, offset = self.coordinates.transport(old, new)
        offset = offset if subjects is None else offset[subjects.to(u.device, non_blocking=True)]
        return (u.double() @ matrix.T + offset[:, None]).to(u.dtype), matrix.diagonal().abs().log().sum()

    def residual_counts(self) -> dict[int, np.ndarray]:
        """The coordinates whose exponential multiplies the SD of plain normal residuals, and so has a closed form.

        With each comes every subject's number of those residuals.
        """
        return {}

    @property
    def has_curves(self) -> bool:
        """Whether there are `lengths` and `predictions`."""
        return False

    @property
    def lengths(self) -> np.ndarray:
        """Each subject's number of rows, which is in ascending order."""
        raise NotImplementedError

    def predictions(self, inputs: Tensor, subjects: Tensor) -> Tensor:
        """`[all the subjects' rows, draws, endpoints]` for `[subjects or 1, draws, inputs]`."""
        raise NotImplementedError

    def expand(self, theta: Tensor) -> Expansion:
        """Only a density whose theta is estimated has this."""
        raise NotImplementedError

    def compiled_search(self, theta: Tensor, starts: Tensor, search: Search, subjects: Tensor | None) -> Tensor | None:
        """What `_samplers.modes.climb` would give, if there is machine code for it."""
        return None

    def by_subject(
        self, key: Hashable, algebra: Algebra, shared: Sequence[Tensor], own: Sequence[Tensor], subjects: Tensor
    ) -> list[Tensor] | None:
        """The results of a `Program` around the log likelihood and its gradient, if there can be one."""
        return None

    def derivatives_failed(self) -> bool:
        """Told that derivatives were not finite where the density was. Gives whether another route is now in use."""
        return False

    def chunks(self, subjects: Tensor, width: int) -> Sequence[Tensor]:
        """Pieces small enough to hold `width` numbers for each subject."""
        needed = -(-len(subjects) * width // _CHUNK_VALUES)
        # An even number of equal ones keeps two cores busy.
        return subjects.tensor_split(max(min(needed + needed % 2 * (needed > 1), len(subjects)), 1))

    def whole_chunks(self, width: int) -> list[Tensor]:
        """Likewise for everyone, with all of a subject's units in one piece."""
        return [self.units(each) for each in self.chunks(self.everyone[: len(self.labels)], width * self.classes)]

    def units(self, subjects: Tensor) -> Tensor:
        """Those of the subjects at these positions among the labels."""
        if self.classes == 1:
            return subjects
        return (subjects[:, None] * self.classes + torch.arange(self.classes, device=subjects.device)).flatten()

    def over_classes(self, values: Tensor) -> Tensor:
        """From values for whole subjects' units, their sum for each subject."""
        return values if self.classes == 1 else values.unflatten(0, (-1, self.classes)).sum(1)

    def marginal(self, log_values: Tensor) -> Tensor:
        """The same on the log scale."""
        if self.classes == 1:
            return log_values
        return no_probability_if_undefined(log_values).unflatten(0, (-1, self.classes)).logsumexp(1)

    def probabilities(self, log_values: Tensor) -> Tensor:
        """Each unit's share of that sum. They are even where no class is possible."""
        if self.classes == 1:
            return torch.ones_like(log_values)
        shares = no_probability_if_undefined(log_values).view(-1, self.classes).softmax(1)
        return shares.nan_to_num(1 / self.classes).flatten()

    def named(self, chosen: Tensor) -> str:
        """Some of the subjects that a mask over this process's subjects, or their units, picks."""
        subjects = chosen.view(len(self.labels), -1).any(1).cpu().numpy()
        return listed(np.asarray(self.labels)[subjects], 5) or "of another process"

    def for_each(self, work: Callable[[Any], Result], pieces: Sequence[Any], sizes: Sequence[int]) -> list[Result]:
        """Independent pieces of work of these relative sizes, on several threads if the density allows."""
        return [work(piece) for piece in pieces]

    def total(self, values: Tensor) -> Tensor:
        """The sum over all subjects of values that have this process's subjects, or partial sums, first.

        It is the only thing that crosses between processes, and is always taken in float64.
        """
        total = values.sum(0, dtype=torch.float64)
        return add_up(total) if self.distributed else total

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)


def no_probability_if_undefined(value: Tensor) -> Tensor:
    return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
