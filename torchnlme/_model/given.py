"""A likelihood that the model computes itself, from the observed outcome."""

from typing import ClassVar, NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._errors import ModelError
from .views import Columns, internal

READS_OUTCOME = "reads the outcome"  # A key of `Table.memo`.
NO_SIMULATION = "The model computes with the observed outcome, so no other can be drawn. Return a distribution instead."


class Given(Distribution):
    """As in NONMEM, its prediction is the likelihood."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real

    def __init__(self, log_likelihood: Tensor) -> None:
        self.log_likelihood, self.prediction = log_likelihood, log_likelihood.exp()
        super().__init__(log_likelihood.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_likelihood

    def expand(self, batch_shape: torch.Size, _instance: object = None) -> "Given":  # type: ignore[override]
        return Given(self.log_likelihood.expand(batch_shape))

    def sample(self, sample_shape: object = ()) -> NoReturn:
        raise ModelError(NO_SIMULATION)


def observed(x: Columns) -> Tensor:
    """The outcome's column, on every row, with 0 where it is empty. A model that reads it cannot be simulated."""
    if not isinstance(x, Columns):
        raise ModelError(f"Pass on the `x` that forward was given; this is {type(x).__name__}.")
    x._table.memo[READS_OUTCOME] = True
    return internal(x, ("outcome",))


def likelihood(log: Tensor | float) -> Distribution:
    """For `forward` to return, when it has worked out each row's log likelihood itself.

    >>> y = nlme.observed(x)  # doctest: +SKIP
    >>> return nlme.likelihood(y * torch.log(p.rate) - p.rate - torch.lgamma(y + 1))  # doctest: +SKIP
    """
    return Given(log if isinstance(log, Tensor) else torch.tensor(float(log)))
