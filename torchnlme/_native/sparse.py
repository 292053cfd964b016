"""A Jacobian as its entries that are not zero, and Gaussian elimination on those alone.

A compartment exchanges with few others, so both take about as many operations as the equations themselves.
"""

import heapq
from collections import Counter
from collections.abc import Callable

from .forward import dependents, tangent
from .graph import Node, downstream
from .slopes import differentiable

_HUB = 8  # A value that depends on more unknowns than this, and is used more than once, becomes an unknown itself.
_LONG_SUM = 64  # So does any that depends on this many.

Row = dict[int, Node]


def sparse_jacobian(outputs: list[Node], variables: list[Node]) -> list[Row]:
    """Each output's derivatives, by the number of the variable; then a row for each hub.

    A hub, such as a total that every rate reads, would fill the whole matrix. It is numbered after the variables, and
    its row holds its own derivatives. The matrix is then the bordered one, whose Schur complement is the Jacobian.
    """
    zero, nodes = outputs[0].graph.zero, dependents(outputs, variables)
    uses = Counter(arg for node in nodes for arg in set(differentiable(node)))
    rows = {variable: {number: variable.graph.one} for number, variable in enumerate(variables)}
    hubs: list[Row] = []
    # A network's units would all be hubs, and far outnumber the variables.
    units = downstream([node for node in nodes if node.op == "product"], nodes, differentiable)
    for node in nodes:
        unknowns = sorted({number for arg in differentiable(node) for number in rows.get(arg, ())})
        row = {at: tangent(node, lambda arg, at=at: rows.get(arg, {}).get(at, zero)) for at in unknowns}  # type: ignore[misc]
        rows[node] = {at: slope for at, slope in row.items() if slope is not zero}
        if uses[node] and node not in units and len(rows[node]) > (_HUB if uses[node] > 1 else _LONG_SUM):
            hubs.append(rows[node])
            rows[node] = {len(variables) + len(hubs) - 1: node.graph.one}
    return [rows.get(output, {}) for output in outputs] + hubs


def factorise(matrix: list[Row]) -> Callable[[list[Node]], list[Node]]:
    """The solver of `matrix @ x = b`.

    Pivots lie on the diagonal, which dominates in a compartmental system. They are taken in Markowitz's order, which
    creates the fewest new entries.
    """
    rows = [dict(row) for row in matrix]
    columns: list[set[int]] = [set() for _ in rows]
    for number, row in enumerate(rows):
        for column in row:
            columns[column].add(number)

    def fill(number: int) -> int:
        return (len(rows[number]) - 1) * (len(columns[number]) - 1)

    queue = sorted((fill(number), number) for number in range(len(rows)))
    steps: dict[int, tuple[Node, Row]] = {}  # For each pivot in turn, its reciprocal and the multipliers below it.
    while queue:
        estimate, pivot = heapq.heappop(queue)
        if pivot in steps or estimate != fill(pivot):
            continue
        reciprocal = 1.0 / rows[pivot].pop(pivot)
        multipliers = {other: rows[other].pop(pivot) * reciprocal for other in sorted(columns[pivot] - {pivot})}
        steps[pivot] = reciprocal, multipliers
        for column, entry in rows[pivot].items():
            columns[column] = columns[column] - {pivot} | multipliers.keys()
            for other, multiplier in multipliers.items():
                rows[other][column] = rows[other].get(column, entry.graph.zero) - multiplier * entry
        for other in multipliers.keys() | rows[pivot].keys():
            heapq.heappush(queue, (fill(other), other))

    def solve(right: list[Node]) -> list[Node]:
        x = list(right)
        for pivot, (_, multipliers) in steps.items():
            for other, multiplier in multipliers.items():
                x[other] = x[other] - multiplier * x[pivot]
        for pivot, (reciprocal, _) in reversed(steps.items()):
            for column, entry in rows[pivot].items():
                x[pivot] = x[pivot] - entry * x[column]
            x[pivot] = x[pivot] * reciprocal
        return x

    return solve
