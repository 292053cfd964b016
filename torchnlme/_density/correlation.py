"""Correlation matrices from angles, with any of their entries fixed.

Each row of the matrix's triangular root has length 1, and each entry takes the sine of its angle from the length that
is left. Any angles give a valid matrix, and a correlation of 1 is an ordinary point that Newton's method can reach.
"""

import math

import torch
from torch import Tensor

from .._errors import ModelError
from .._model.parameters import fixed

Pair = tuple[int, int]


class Correlations:
    """`pairs` maps two effects, the earlier first, to their start. Their entries in theta begin at `first_slot`.

    `copies` maps the pairs of a block that repeats another to that one's.
    """

    def __init__(self, size: int, pairs: dict[Pair, float], first_slot: int, copies: dict[Pair, Pair]) -> None:
        self.size, self.pairs, self.copies = size, pairs, copies
        self.slots = list(range(first_slot, first_slot + len(pairs)))
        self.starts: list[float] = []
        if pairs:
            matrix = torch.eye(size, dtype=torch.float64, device="cpu")
            for (first, second), value in pairs.items():
                matrix[first, second] = matrix[second, first] = value
            if torch.linalg.eigvalsh(matrix)[0] < -1e-9:
                raise ModelError("The starting correlations contradict each other. Give a positive definite matrix.")
            angles = self.angles(matrix).tolist()
            self.starts = [value if isinstance(value, fixed) else angle for value, angle in zip(pairs.values(), angles)]

    def angles(self, matrix: Tensor) -> Tensor:
        """The angle of each pair in a correlation matrix."""
        identity = torch.eye(self.size, dtype=matrix.dtype, device=matrix.device)
        root = torch.linalg.cholesky_ex(torch.lerp(matrix, identity, 1e-8))[0]
        left = (root**2).flip(1).cumsum(1).flip(1).sqrt()
        return torch.stack([torch.atan2(root[row, column], left[row, column + 1]) for column, row in self.pairs])

    def root(self, values: Tensor) -> Tensor:
        """`[..., size, size]`, from the complete vector of parameters."""
        if not self.pairs:
            return torch.eye(self.size, dtype=values.dtype, device=values.device)
        one = torch.ones_like(values[..., 0])
        slots = dict(zip(self.pairs, self.slots))
        rows = [[torch.zeros_like(one)] * self.size for _ in range(self.size)]
        for row, entries in enumerate(rows):
            left = one
            for column in (column for column in range(row) if (column, row) in slots):
                value = values[..., slots[column, row]]
                if isinstance(self.pairs[column, row], fixed):
                    entries[column] = (value - sum(a * b for a, b in zip(entries[:column], rows[column]))) / rows[
                        column
                    ][column]
                    left = torch.sqrt(left**2 - entries[column] ** 2 + math.ulp(1.0))
                else:
                    entries[column], left = left * torch.sin(value), left * torch.cos(value)
            entries[row] = left
        for (column, row), (first, second) in self.copies.items():
            rows[row][column], rows[row][row] = rows[second][first], rows[second][second]
        return torch.stack([torch.stack(entries, -1) for entries in rows], -2)

    def natural(self, values: Tensor, sds: Tensor) -> Tensor:
        root = self.root(values) * torch.where(sds < 0, -1.0, 1.0)[..., None]
        columns, rows = zip(*self.pairs)
        return (root @ root.mT)[..., list(rows), list(columns)].clamp(-1, 1)

    def solutions(self, values: Tensor, sds: Tensor, slot: int, correlation: float) -> list[float]:
        """The nearby angles that give this correlation. Only one with its block's first effect has just one angle."""
        first, second = list(self.pairs)[self.slots.index(slot)]
        if any(later == first for _, later in self.pairs):
            return []
        angle = math.asin(-correlation if sds[first] * sds[second] < 0 else correlation)
        turns = round(float(values[slot]) / math.pi)
        return [math.pi * turn + (-1) ** turn * angle for turn in (turns - 1, turns, turns + 1)]
