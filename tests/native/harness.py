"""Runs `function(t, w, u)` as machine code and in plain torch. `t` and `w` are columns, and `u` is a vector."""

from itertools import pairwise
from typing import NamedTuple

import torch

from torchnlme._native.control import jacobian
from torchnlme._native.kernel import Data, Kernel
from torchnlme._native.trace import trace


class Problems(NamedTuple):
    table: torch.Tensor  # [rows, 2]
    starts: torch.Tensor  # [subjects + 1]
    draws: torch.Tensor  # [subjects, draws, size]

    @property
    def size(self):
        return self.draws.shape[2]


def problems(lengths=(3, 5, 7), draws=3, size=2):
    generator = torch.Generator().manual_seed(0)
    return Problems(
        0.2 + torch.rand(sum(lengths), 2, generator=generator),
        torch.tensor([0, *lengths]).cumsum(0),
        0.2 + torch.rand(len(lengths), draws, size, generator=generator),
    )


def kernel_of(function, size, **options):
    return Kernel(trace(lambda cells, u: function(cells[:, 0], cells[:, 1], u[:size]), ["t", "w"], 1), **options)


def run(kernel, given, threads=1):
    data = Data(given.table, given.starts, {"t": 0, "w": 1}, int(given.starts.diff().max()))
    return kernel(data, torch.arange(len(given.draws)), given.draws, given.size, threads)


def compiled(function, given, **options):
    return run(kernel_of(function, given.size, **options), given)


def plain(function, given, by_row=False):
    subjects = [
        torch.stack([function(*given.table[first:last].T, u) for u in draws], int(by_row))
        for (first, last), draws in zip(pairwise(given.starts), given.draws)
    ]
    return torch.cat(subjects) if by_row else torch.stack(subjects)


def check_with_derivatives(expression, given=None):
    """The expression's sum and its gradient by reverse mode; its slope by forward mode, and that slope's gradient."""
    given = given or problems()
    direction = torch.linspace(1.0, -0.7, given.size)

    def total(t, w, u):
        return (expression(t, w, u) * 1.0).sum()

    def slope(t, w, u):
        return jacobian(lambda step: (total(t, w, u + step * direction), step), torch.zeros(1))[1]

    def reference(t, w, u):
        gradient, times_hessian, value = torch.func.vjp(
            torch.func.grad_and_value(lambda u: total(t, w, u)), u, has_aux=True
        )
        return torch.cat([value[None], gradient, (gradient @ direction)[None], *times_hessian(direction)])

    got = torch.cat([compiled(function, given, gradients=(0,)) for function in (total, slope)], 2)
    torch.testing.assert_close(got, plain(reference, given), rtol=1e-9, atol=1e-9)
