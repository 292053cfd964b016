"""A matrix of inputs, such as a layer's weights, times a vector, as one node.

A solver calls its rates some twenty times, so a node for each weight would take minutes to compile. A "product" has
no value of its own: each of its "element"s reads one from it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .graph import Node

_FEWEST_ENTRIES = 32  # A smaller matrix runs faster when it is written out.


class Matrix(NamedTuple):
    """Entry (i, j) is element `first + i * down + j * across` of one of the input vectors."""

    vector: int
    first: int
    rows: int
    columns: int
    down: int
    across: int

    @property
    def transposed(self) -> "Matrix":
        return self._replace(rows=self.columns, columns=self.rows, down=self.across, across=self.down)

    def product(self, x: Sequence[Node]) -> Node:
        graph = x[0].graph
        if all(each is graph.zero for each in x):
            return graph.zero
        return graph.product(self, [each.number() for each in x])

    def times(self, x: Sequence[Node]) -> list[Node]:
        product = self.product(x)
        return [element(product, row) for row in range(self.rows)]


def element(product: Node, row: int) -> Node:
    return product if product is product.graph.zero else product.graph.make("element", product, payload=row)


def as_matrix(nodes: np.ndarray) -> Matrix | None:
    """If they are many inputs, evenly spaced in one vector."""
    if nodes.ndim != 2 or nodes.size < _FEWEST_ENTRIES:
        return None
    vector = nodes[0, 0].payload
    if not all(node.op == "input" and node.payload == vector and node.args[0].op == "const" for node in nodes.flat):
        return None
    positions = np.array([int(node.args[0].payload) for node in nodes.flat]).reshape(nodes.shape)
    (rows, columns), first = nodes.shape, int(positions[0, 0])
    down, across = int(positions[1 % rows, 0]) - first, int(positions[0, 1 % columns]) - first
    spaced = first + down * np.arange(rows)[:, None] + across * np.arange(columns)
    return Matrix(vector, first, rows, columns, down, across) if np.array_equal(positions, spaced) else None
