"""A smooth function of a matrix times a vector, from a few sparse linear systems that share one factorisation.

w = (c + z) / (c - z) maps the negative half line, where a compartmental system's eigenvalues z lie, onto [-1, 1]. The
function is then a Chebyshev series in w, which converges equally fast however stiff the system is: for exp, by a factor
of 1 + √2 a term when c is the number of terms over √2. Each term is one solve with c I - z.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._native.control import Tensors, while_loop
from .._native.linearised import Linearised

_NODES = 512  # for the coefficients


class Series:
    def __init__(self, function: Callable[[np.ndarray], np.ndarray], terms: int) -> None:
        self.pole = terms / math.sqrt(2)
        angles = (np.arange(_NODES) + 0.5) * np.pi / _NODES
        values = function(-self.pole * np.tan(angles / 2) ** 2)
        coefficients = np.cos(np.outer(np.arange(terms + 8), angles)) @ values * (2 / _NODES)
        coefficients[0] /= 2
        self._coefficients, self._remainder = coefficients[:terms].tolist(), float(np.abs(coefficients[terms:]).max())

    def times(
        self, system: Linearised, step: Tensor, vector: Tensor, inflow: Tensor | None = None, held: bool = False
    ) -> Tensors:
        """f(step J) @ vector, and the size of the terms left out, which is large if the spectrum is far from the line.

        An `inflow` is one more column of J, for a further state that stays at 1.
        """
        shift = self.pole / step
        solve, coefficients = system.solver(shift, held), vector.new_tensor(self._coefficients)

        def add_term(count: Tensor, last: Tensor, before: Tensor, total: Tensor) -> Tensors:
            mapped = 2 * solve(shift * last if inflow is None else shift * last + inflow) - last
            term = torch.where(count > 1, 2.0, 1.0) * mapped - before
            # In plain torch, a member of the batch that has finished still runs the body.
            position = count.clamp(max=len(coefficients) - 1).long()
            return count + 1, term, last, total + coefficients.index_select(0, position[None]) * term

        first = torch.ones_like(step), vector, torch.zeros_like(vector), self._coefficients[0] * vector
        _, last, before, total = while_loop(lambda count, *_: count < len(coefficients), add_term, *first)
        return total, self._remainder * (last.abs() + before.abs())


EXPONENTIAL = Series(np.exp, 32)
