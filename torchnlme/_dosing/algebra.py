"""Small dense algebra in operations that can be traced."""

import torch
from torch import Tensor


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector).sum(-1)


def inverse(matrix: Tensor) -> Tensor:
    """Gauss-Jordan elimination without pivoting, which suits the dominant diagonal of a compartmental system."""
    size = len(matrix)
    rows = list(torch.cat([matrix, torch.eye(size, dtype=matrix.dtype, device=matrix.device)], 1).unbind())
    for pivot in range(size):
        lead = rows[pivot][1:] / rows[pivot][0]
        rows = [lead if number == pivot else row[1:] - row[0] * lead for number, row in enumerate(rows)]
    return torch.stack(rows)
