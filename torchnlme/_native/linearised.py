"""A system of equations near one point: its Jacobian, and the linear systems that implicit methods solve with it."""

from collections.abc import Callable
from functools import reduce
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .control import jacobian
from .graph import Node, reachable
from .sparse import factorise, sparse_jacobian
from .symbolic import Symbolic
from .trace import Tracer, active_tracer, placeholder

Rates = Callable[[Tensor, Tensor], Tensor]
Solver = Callable[[Tensor], Tensor]


class Linearised(Protocol):
    """`rates(time, state)` at one point. J is its Jacobian in the state."""

    value: Tensor
    drift: Tensor  # Its derivative in time.
    diagonal: Tensor  # Of J.

    def solver(self, shift: Tensor, held: bool = False) -> Solver:
        """From b to the x for which (shift I - J) x = b. If `held`, J has no derivative."""

    def feeds(self, among: Tensor) -> Tensor:
        """Whether each state enters the rate of any of these."""


def inverse(matrix: Tensor) -> Tensor:
    """Gauss-Jordan elimination without pivoting, which suits the dominant diagonal of a compartmental system.

    It can be traced, and torch's batched derivatives of it are right, unlike those of `linalg.solve`.
    """
    size = len(matrix)
    rows = list(torch.cat([matrix, torch.eye(size, dtype=matrix.dtype, device=matrix.device)], 1).unbind())
    for pivot in range(size):
        lead = rows[pivot][1:] / rows[pivot][0]
        rows = [lead if number == pivot else row[1:] - row[0] * lead for number, row in enumerate(rows)]
    return torch.stack(rows)


class _Dense:
    def __init__(self, rates: Rates, time: Tensor, state: Tensor) -> None:
        self.value, slopes, _ = jacobian(
            lambda both: (rates(both[0], both[1:]), both[:1]), torch.cat([time[None], state])
        )
        self.drift, self._matrix = slopes[:, 0], slopes[:, 1:]
        self.diagonal = self._matrix.diagonal()

    def solver(self, shift: Tensor, held: bool = False) -> Solver:
        matrix = inverse(torch.diag(shift.expand(len(self.value))) - (self._matrix.detach() if held else self._matrix))
        return lambda right: (matrix * right).sum(-1)

    def feeds(self, among: Tensor) -> Tensor:
        return ((self._matrix != 0) & among[:, None]).any(0)


def _vector(nodes: list[Node], dtype: torch.dtype = torch.float64) -> Tensor:
    return placeholder(Symbolic(np.array(nodes, dtype=object)), dtype)


class _Sparse:
    """The unknowns are the states, then time, then any hubs."""

    def __init__(self, tracer: Tracer, rates: Rates, time: Tensor, state: Tensor) -> None:
        self._tracer, self._size, graph = tracer, len(state), tracer.graph
        variables = [graph.variable(node) for node in (*tracer.nodes(state), tracer.nodes(time).item())]
        self.value = rates(_vector(variables)[-1], _vector(variables[:-1]))
        outputs = [node.number() for node in tracer.nodes(self.value)]
        self._rows = sparse_jacobian([*outputs, graph.zero], variables)
        self.diagonal = _vector([self._rows[own].get(own, graph.zero) for own in range(self._size)])
        self.drift = _vector(self._times({self._size: graph.one}))
        self._variables, self._outputs = variables, outputs

    def is_constant(self) -> bool:
        """A jump has no derivative, so it is the operations themselves that must be linear."""
        *states, time = self._variables
        moving = set(states)
        for node in reachable(self._outputs, lambda node: node.index >= states[0].index):
            varies = [arg in moving for arg in node.args]
            if node is time or (any(varies) and not _is_linear(node.op, varies)):
                return False
            if any(varies):
                moving.add(node)
        return True

    def _times(self, vector: dict[int, Node]) -> list[Node]:
        zero = self._tracer.graph.zero

        def product(row: dict[int, Node]) -> Node:
            return sum((entry * vector[column] for column, entry in row.items() if column in vector), zero)

        for hub in range(self._size + 1, len(self._rows)):
            vector[hub] = product(self._rows[hub])
        return [product(row) for row in self._rows[: self._size]]

    def solver(self, shift: Tensor, held: bool = False) -> Solver:
        tracer, size = self._tracer, self._size
        zero, added = tracer.graph.zero, tracer.nodes(shift).item()
        matrix = [{column: -entry for column, entry in row.items() if column != size} for row in self._rows]
        if held:
            matrix = [{column: entry.apply("hold") for column, entry in row.items()} for row in matrix]
        for own, row in enumerate(matrix):
            row[own] = row.get(own, zero) + (added if own < size else 1.0)
        solve = factorise(matrix)
        return lambda right: _vector(solve([*tracer.nodes(right), *[zero] * (len(matrix) - size)])[:size])

    def feeds(self, among: Tensor) -> Tensor:
        no = self._tracer.graph.lift(False)
        found = [*self._tracer.nodes(among), *[no] * (len(self._rows) - self._size)]
        columns: list[list[Node]] = [[no] for _ in self._rows]
        for number, row in reversed(list(enumerate(self._rows))):
            counts = reduce(Node.__or__, columns[number]) if number > self._size else found[number]
            for column, entry in row.items():
                columns[column].append(counts & ~entry.eq(0.0))
        return _vector([reduce(Node.__or__, column) for column in columns[: self._size]], torch.bool)


def _is_linear(op: str, varies: list[bool]) -> bool:
    if op in ("mul", "div", "select"):
        return not (all(varies) if op == "mul" else varies[1] if op == "div" else varies[0])
    return op in ("add", "sub", "neg", "settled", "product", "element")


def linearise(rates: Rates, time: Tensor, state: Tensor) -> Linearised:
    tracer = active_tracer.get()
    return _Dense(rates, time, state) if tracer is None else _Sparse(tracer, rates, time, state)


def if_linear(rates: Rates, time: Tensor, state: Tensor, tolerance: float) -> Linearised | None:
    """The linearisation, if the rates are J @ state + b with the same J and b at every time and state.

    Only a trace can tell, so plain torch goes on to solve the system to `tolerance`.
    """
    tracer = active_tracer.get()
    if tracer is None or not (linearised := _Sparse(tracer, rates, time, state)).is_constant():
        return None
    tracer.graph.leeway = max(tracer.graph.leeway, tolerance)
    return linearised
