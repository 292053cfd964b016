"""What is asked of the model itself: functions of one subject's inputs, in plain torch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._native.control import jacobian
from .density import Shape
from .outcomes import information_terms, prediction
from .population import Inputs
from .subject import ModelSubject


class Job(NamedTuple):
    """`task(subject, *vectors)` gives a vector, or with `by_row` a vector for each row. Equal jobs share their code.

    Its first element's gradient in each of the vectors listed in `gradients` is appended.
    """

    task: Callable[..., Tensor]
    vectors: int = 1
    gradients: tuple[int, ...] = ()
    by_row: bool = False


def along(function: Callable[[Inputs], tuple[Tensor, Tensor]], at: Inputs, direction: Inputs) -> tuple[Tensor, ...]:
    """As `jacobian`, in one direction."""
    value, slope, extra = jacobian(lambda step: function(at.moved(step[0], direction)), at.own.new_zeros(1), tall=True)
    return value, slope[..., 0], extra


def _predictions(subject: ModelSubject, at: Inputs) -> Tensor:
    distributions = subject.by_key(subject.forward(at)).values()
    return torch.stack([prediction(each).expand(subject.n_rows) for each in distributions], 1)


def _log_likelihood(subject: ModelSubject, at: Inputs, _: Inputs | None = None, mean: Inputs | None = None) -> Tensor:
    return subject.log_likelihood(at, mean)[None]


@dataclass(frozen=True)
class _Fall:
    """Minus the log likelihood's slope along the direction. Its gradient is minus the Hessian times the direction."""

    interaction: bool

    def __call__(self, subject: ModelSubject, at: Inputs, direction: Inputs, mean: Inputs) -> Tensor:
        typical = None if self.interaction else mean
        return -along(lambda at: (subject.log_likelihood(at, typical), at.own), at, direction)[1][None]


@dataclass(frozen=True)
class _Form:
    """Half of direction' W direction, for one kind of curvature W. Its gradient in the direction is W times it."""

    kind: Shape

    def __call__(self, subject: ModelSubject, at: Inputs, direction: Inputs, mean: Inputs) -> Tensor:
        if self.kind == "hessian":
            return 0.5 * along(lambda at: (_Fall(True)(subject, at, direction, mean), at.own), at, direction)[1]

        def terms(at: Inputs) -> tuple[Tensor, Tensor]:
            quantities, weights = [], []
            for endpoint, distribution in subject.distributions(
                at, mean if self.kind == "no interaction" else None
            ).items():
                rows = subject.observed(endpoint)
                for quantity, weight in information_terms(distribution, rows, self.kind != "expected"):
                    quantities.append(torch.where(rows.scored, quantity, 0.0))
                    weights.append(torch.where(rows.scored, weight, 0.0))
            return torch.stack(quantities, 1), torch.stack(weights, 1)

        _, slopes, weights = along(terms, at, direction)
        return 0.5 * (weights * slopes * slopes).sum(1).sum()[None]


# Where a job has three vectors, they are the inputs, a direction in them, and their mean.
PREDICTIONS = Job(_predictions, by_row=True)
VALUE = Job(_log_likelihood)
GRADIENT = Job(_log_likelihood, gradients=(0,))


def gradient_job(kind: Shape, in_mean: bool = False) -> Job:
    """The log likelihood that a kind of curvature belongs to."""
    return Job(_log_likelihood, 3, (0, 2) if in_mean else (0,)) if kind == "no interaction" else GRADIENT


def hessian_job(kind: Shape) -> Job:
    """Minus the Hessian of that log likelihood times the direction; in the mean too, if it depends on that."""
    return Job(_Fall(False), 3, (0, 2)) if kind == "no interaction" else Job(_Fall(True), 3, (0,))


def product_job(kind: Shape) -> Job:
    """A number, then the curvature times the direction."""
    return hessian_job(kind) if kind == "hessian" else Job(_Form(kind), 3, (1,))


def form_job(kind: Shape) -> Job:
    """`_Form`, and its gradient in all three vectors."""
    return Job(_Form(kind), 3, (0, 1, 2))
