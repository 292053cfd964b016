"""NONMEM's own vector of parameters, in its order and units, from the rows of a fit's estimates."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .parameters import Block, Parameters, matrix_of


class Values(NamedTuple):
    theta: np.ndarray
    sigma: np.ndarray
    omega: np.ndarray

    def vector(self) -> np.ndarray:
        return np.concatenate([self.theta, *(each[np.tril_indices(len(each))] for each in (self.sigma, self.omega))])

    def names(self) -> list[str]:
        names = [f"THETA{k + 1}" for k in range(len(self.theta))]
        for name, matrix in (("SIGMA", self.sigma), ("OMEGA", self.omega)):
            names += [f"{name}({row + 1},{column + 1})" for row, column in zip(*np.tril_indices(len(matrix)))]
        return names

    def standardised(self) -> "Values":
        """With SDs on the diagonals, and correlations off them."""

        def of(matrix: np.ndarray) -> np.ndarray:
            sds = np.sqrt(matrix.diagonal())
            correlations = (matrix / np.maximum(np.outer(sds, sds), 1e-300)).clip(-1, 1)
            return np.where(np.eye(len(sds), dtype=bool), sds, correlations)

        return Values(0 * self.theta, of(self.sigma), of(self.omega))


@dataclass
class Layout:
    """The row that holds each parameter. One without a row stays at its initial value.

    A key is ("THETA", k); or ("ETA", i, j) or ("EPS", i, j), for an SD if i = j and a correlation if i < j.
    """

    parameters: Parameters
    rows: dict[tuple, str] = field(default_factory=dict)
    effects: dict[int, str] = field(default_factory=dict)  # The individual parameter of each ETA.

    def _matrix(self, kind: str, blocks: list[Block], estimates: Mapping[str, float]) -> np.ndarray:
        matrix = matrix_of(blocks)
        for block in blocks:
            first, size = (block.same_as or block).first, len(block.entries)
            own = Values(np.zeros(0), block.covariance, block.covariance).standardised().omega
            for i, j in zip(*np.triu_indices(size)):
                own[i, j] = own[j, i] = estimates.get(self.rows.get((kind, first + i, first + j), ""), own[i, j])
            sds = own.diagonal().copy()
            np.fill_diagonal(own, 1.0)
            matrix[np.ix_(block.effects, block.effects)] = own * np.outer(sds, sds)
        return matrix

    def repeated(self) -> np.ndarray:
        """Which elements of the vector lie in a block that is the SAME as another."""
        own = self.parameters
        sigma, omega = (np.zeros_like(matrix_of(blocks), dtype=bool) for blocks in (own.sigmas, own.omegas))
        for marks, blocks in ((sigma, own.sigmas), (omega, own.omegas)):
            marks[[effect for block in blocks if block.same_as for effect in block.effects]] = True
        return Values(np.zeros(len(own.thetas), dtype=bool), sigma, omega).vector()

    def values(self, estimates: Mapping[str, float]) -> Values:
        thetas = enumerate(self.parameters.thetas)
        return Values(
            np.array([estimates.get(self.rows.get(("THETA", k), ""), theta.value) for k, theta in thetas]),
            self._matrix("EPS", self.parameters.sigmas, estimates),
            self._matrix("ETA", self.parameters.omegas, estimates),
        )
