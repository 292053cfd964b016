"""A density near one theta, in the form from which estimators take their derivatives.

A subject's data depends on theta and u only through a short vector of **inputs**,

    inputs = mean(theta) + factor(theta) @ u,    u standard normal.

Only the log likelihood of the inputs needs the model. Derivatives in theta follow from its gradient by small matrix
products. They are taken first in a subject's **local** parameters: a parameter's mean, say, however many covariates it
has. `scores` and `matrices` then carry them to theta.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor


class Expansion(ABC):
    """Its tensors are in float64. `subjects` picks some by position, and None is all."""

    factor: Tensor  # `[inputs, dimension]`
    slots: Tensor  # The inputs that are random. Their rows of the factor are lower triangular, and the others zero.
    sizes: Tensor  # For each input, a change over which the model may be far from linear.
    varying: Tensor  # The inputs that are random or estimated.
    local: list[int]  # For each coordinate of theta, the local parameter that it changes.
    of_effects: list[bool]  # For each local parameter, whether it changes the distribution of the random inputs,
    direct: list[bool]  # and whether it changes any other input.

    @abstractmethod
    def mean(self, subjects: Tensor | None) -> Tensor:
        """`[subjects or 1, inputs]`."""

    @abstractmethod
    def mean_slopes(self, subjects: Tensor | None) -> Tensor:
        """`[subjects or 1, inputs, local parameters]`."""

    @property
    @abstractmethod
    def factor_slopes(self) -> Tensor:
        """`[inputs, dimension, local parameters]`."""

    @abstractmethod
    def gradient(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        """For `[subjects, draws, inputs]`: the log likelihood, then its gradient, along the last dimension."""

    @abstractmethod
    def individual(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        """The random individual parameters on their natural scale, likewise."""

    def scores(self, local: Tensor, subjects: Tensor | None) -> Tensor:
        """From `[subjects, ..., local parameters]` to the same for theta."""
        return local

    def matrices(self, local: Tensor, subjects: Tensor | None) -> Tensor:
        """From `[subjects, ..., local parameters, local parameters]` to the sum over subjects, for theta."""
        return local.sum(0)

    def bend(self, on_factor: Tensor) -> Tensor | float:
        """The Hessian in theta of `(on_factor * factor).sum()`."""
        return 0.0

    @cached_property
    def factor_entries(self) -> tuple[Tensor, Tensor]:
        """The rows and columns of the factor's entries that change with theta."""
        rows, columns = torch.nonzero(self.factor_slopes.any(2)).T
        return rows, columns

    def inputs(self, u: Tensor, subjects: Tensor | None) -> Tensor:
        return self.mean(subjects)[:, None] + u.double() @ self.factor.T

    def local_scores(self, on_mean: Tensor, on_factor: Tensor, subjects: Tensor | None) -> Tensor:
        """The chain rule, from a gradient in the mean `[subjects, k, inputs]` and one in the factor."""
        return on_mean @ self.mean_slopes(subjects) + on_factor.flatten(-2) @ self.factor_slopes.flatten(0, 1)

    @cached_property
    def holding(self) -> Tensor:
        """`[dimension, inputs]`: the change in u that undoes a change in the random inputs is minus this times it."""
        chosen = torch.nn.functional.one_hot(self.slots, len(self.factor)).to(self.factor.dtype)
        return torch.linalg.solve_triangular(self.factor[self.slots], chosen, upper=False)


class Restated(Expansion):
    """An expansion for one subject, in which every number that changes with theta is an argument."""

    def __init__(self, like: Expansion, model: Callable[[Tensor], Tensor], mean: Tensor, *shared: Tensor) -> None:
        self._like, self._model, self._mean = like, model, mean
        self.slots, self.varying = like.slots, like.varying
        self.factor, self.sizes, self._mean_slopes, self._factor_slopes, self.holding = shared
        self.factor_entries = like.factor_entries

    @staticmethod
    def shared(like: Expansion) -> list[Tensor]:
        return [like.factor, like.sizes, like.mean_slopes(None), like.factor_slopes, like.holding]

    def mean(self, subjects: Tensor | None) -> Tensor:
        return self._mean

    def mean_slopes(self, subjects: Tensor | None) -> Tensor:
        return self._mean_slopes

    @property
    def factor_slopes(self) -> Tensor:
        return self._factor_slopes

    def gradient(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        return self._model(inputs)

    def individual(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        return self._like.individual(inputs, subjects)
