"""The usual prior of a covariance matrix."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._errors import ModelError
from .parameters import number


class InverseWishart(Distribution):
    """A prior on the covariance matrix S of a whole block of n random effects.

        p(S) ∝ |S|^(-(df + n + 1) / 2) exp(-trace(scale S⁻¹) / 2)

    `scale` holds variances and covariances, in the order of the `omega_` rows that it is given for; for one effect it
    may be a number. The mode is scale / (df + n + 1).

    >>> priors = {("omega_CL", "omega_V"): nlme.InverseWishart(20, [[2.0, 0.5], [0.5, 1.0]])}  # doctest: +SKIP
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "df": constraints.positive,
        "scale": constraints.positive_definite,
    }
    support = constraints.positive_definite

    def __init__(self, df: float, scale: Tensor | Sequence[Sequence[float]] | float) -> None:
        matrix = torch.atleast_2d(torch.as_tensor(scale, dtype=torch.float64).detach())
        size = len(matrix)
        square = matrix.shape == (size, size) and matrix.isfinite().all() and torch.allclose(matrix, matrix.T)
        if not square or torch.linalg.cholesky_ex(matrix)[1]:
            raise ModelError(
                f"The scale of an InverseWishart must be symmetric and positive definite; it is {matrix.tolist()}."
            )
        if number(df, "df of an InverseWishart") <= size - 1:
            raise ModelError(f"df of an InverseWishart must be above {size - 1}, its size less 1; it is {df:g}.")
        self.df, self.scale = matrix.new_tensor(float(df)), matrix
        super().__init__(event_shape=matrix.shape, validate_args=False)

    @classmethod
    def from_mode(cls, mode: Tensor | Sequence[Sequence[float]] | float, subjects: float) -> "InverseWishart":
        """NONMEM's form: as much as so many subjects, whose effects have this covariance, would say.

        With 2 n subjects or fewer it is improper, and its `log_prob` has no normalising constant.
        """
        weight = number(subjects, "The subjects of an InverseWishart", 0)
        scale = weight * torch.atleast_2d(torch.as_tensor(mode, dtype=torch.float64))
        prior = cls(len(scale), scale)
        prior.df = scale.new_tensor(weight - len(scale) - 1)
        return prior

    @property
    def _log_constant(self) -> Tensor:
        size = len(self.scale)
        if self.df <= size - 1:
            return torch.zeros_like(self.df)
        half = self.df / 2
        return half * (self.scale.logdet() - size * math.log(2)) - torch.mvlgamma(half, size)

    def log_prob(self, value: Tensor) -> Tensor:
        root, failed = torch.linalg.cholesky_ex(value.to(self.scale.dtype))
        whitened = torch.linalg.solve_triangular(root, torch.linalg.cholesky(self.scale), upper=False)
        log_determinant = 2 * root.diagonal(0, -2, -1).log().sum(-1)
        kernel = -((self.df + len(self.scale) + 1) * log_determinant + whitened.square().sum((-2, -1))) / 2
        return torch.where(failed == 0, self._log_constant + kernel, -torch.inf)
