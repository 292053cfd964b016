"""Forward derivatives of a graph, along one direction.

Forward mode passes through loops of any length, drops what is known to be zero, and never lets a NaN in the unused
branch of a `where` reach the result. The graph grows by a constant factor.
"""

from collections.abc import Callable

from .graph import Node, State, downstream, reachable
from .matrices import element
from .slopes import chain, differentiable


def tangent(node: Node, of: Callable[[Node], Node]) -> Node:
    """A node's derivative, given its operands'."""
    zero = node.graph.zero
    if node.op == "select":
        return node.args[0].where(of(node.args[1]), of(node.args[2]))
    if node.op == "product":
        return node.payload.product([of(arg) for arg in node.args])
    if node.op == "element":
        return element(of(node.args[0]), node.payload)
    terms = [chain(node, position, of(arg)) for position, arg in enumerate(differentiable(node)) if of(arg) is not zero]
    return sum(terms, zero)


def dependents(outputs: list[Node], variables: list[Node]) -> list[Node]:
    """The nodes between the variables and the outputs, in order of creation."""
    first = min(variable.index for variable in variables)
    needed = reachable(outputs, lambda node: node.index >= first, differentiable)
    moving = downstream(variables, needed, differentiable) - set(variables)
    return [node for node in needed if node in moving]


def forward(outputs: list[Node], variable: Node) -> list[Node]:
    """The outputs' derivatives in the variable. A loop carries its states' derivatives beside them."""
    graph = variable.graph
    tangents = {variable: graph.one}

    def of(node: Node) -> Node:
        return tangents.get(node, graph.zero)

    carried: dict[State, State] = {}
    for node in dependents(outputs, [variable]):
        if isinstance(node, State):
            tangents[node] = carried[node] = State(graph, node.loop)
        elif node.op == "final":
            tangents[node] = graph.final(carried[node.args[0]])  # type: ignore[index]
        else:
            tangents[node] = tangent(node, of)
    for state, derivative in carried.items():
        derivative.close(of(state.initial), of(state.next))
    return [of(output) for output in outputs]
