"""What is asked of the model itself: functions of one subject's inputs, in plain torch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.correlated import Correlated
from .._native.control import jacobian
from .conditioning import information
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

        linearised = self.kind != "expected"
        shared_width = 0

        def terms(at: Inputs) -> tuple[Tensor, Tensor]:
            """Quantities and their weights; then, for shared residuals, the mean and loadings, and what groups them."""
            nonlocal shared_width
            quantities, weights, shared, grouping = [], [], [], []
            distributions = subject.distributions(at, mean if self.kind == "no interaction" else None)
            for distribution, rows in subject.independent_parts(distributions):
                if isinstance(distribution, Correlated):
                    columns = distribution.loc, *distribution.loadings.unbind(1)
                    shared = [torch.where(rows.scored, column, 0.0) for column in columns]
                    grouping = [distribution.by, rows.scored.to(rows.y.dtype)]
                    continue
                for quantity, weight in information_terms(distribution, rows, linearised):
                    quantities.append(torch.where(rows.scored, quantity, 0.0))
                    weights.append(torch.where(rows.scored, weight, 0.0))
            shared_width = len(shared)
            return torch.stack(quantities + shared, 1), torch.stack(weights + grouping, 1)

        values, slopes, weights = along(terms, at, direction)
        if not shared_width:
            return 0.5 * (weights * slopes * slopes).sum(1).sum()[None]
        first = values.shape[1] - shared_width
        moving = slopes[:, first : first + 1] if linearised else slopes[:, first:]
        by_row = information(values[:, first + 1 :], moving, weights[:, -2], weights[:, -1] > 0)
        if first:
            by_row = by_row + (weights[:, :first] * slopes[:, :first] ** 2).sum(1)
        return 0.5 * by_row.sum()[None]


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
