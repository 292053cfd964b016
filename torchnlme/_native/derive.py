"""Forward derivatives of a graph.

Forward mode passes through loops of any length, drops what is known to be zero, and never lets a NaN in the unused
branch of a `where` reach the result.
"""

import heapq
import math
from collections.abc import Callable

from .graph import Node, State, reachable

# The derivative of each function of one argument, from its argument x and its value y.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: x.apply("exp"),
    "log": lambda x, y: 1.0 / x,
    "log1p": lambda x, y: 1.0 / (1.0 + x),
    "sqrt": lambda x, y: x.eq(0.0).where(0.0, 0.5 / y),
    "abs": lambda x, y: (x < 0.0).where(-1.0, 1.0),
    "sigmoid": lambda x, y: y * (-x).apply("sigmoid"),
    "softplus": lambda x, y: x.apply("sigmoid"),
    "tanh": lambda x, y: 1.0 - y * y,
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * (-x * x).apply("exp"),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * (-x * x).apply("exp"),
    "sin": lambda x, y: x.apply("cos"),
    "cos": lambda x, y: -x.apply("sin"),
    "atan": lambda x, y: 1.0 / (1.0 + x * x),
    "acos": lambda x, y: -1.0 / (1.0 - x * x).apply("sqrt"),
}


class Direction:
    """Derivatives in one variable. They are remembered, so that second derivatives reuse the first."""

    def __init__(self, variable: Node) -> None:
        self._graph = variable.graph
        self._active: int = variable.payload
        self._tangents = {variable: self._graph.one}

    def __call__(self, outputs: list[Node]) -> list[Node]:
        self._spread_through_loops()
        nodes = reachable(outputs, lambda node: bool(node.moves & self._active) and node not in self._tangents)
        unclosed: list[tuple[int, int, State]] = []
        for node in nodes:
            if isinstance(node, State):
                self._tangents[node] = State(self._graph, node.loop)
                heapq.heappush(unclosed, (max(node.initial.index, node.next.index), node.index, node))
        for node in nodes:
            self._close_states(unclosed, before=node.index)
            if not isinstance(node, State):
                self._tangents[node] = self._tangent(node)
        self._close_states(unclosed, before=self._graph.size)
        return [self._of(output) for output in outputs]

    def _of(self, node: Node) -> Node:
        return self._tangents.get(node, self._graph.zero)

    def _spread_through_loops(self) -> None:
        before = None
        while before != self._active:
            before = self._active
            for state in self._graph.closed:
                if (state.initial.moves | state.next.moves) & self._active:
                    self._active |= state.bit

    def _close_states(self, unclosed: list[tuple[int, int, State]], before: int) -> None:
        while unclosed and unclosed[0][0] < before:
            state = heapq.heappop(unclosed)[2]
            tangent = self._tangents[state]
            assert isinstance(tangent, State)
            tangent.close(self._of(state.initial), self._of(state.next))

    def _tangent(self, node: Node) -> Node:
        a, b = node.args[0], node.args[-1]
        da, db = self._of(a), self._of(b)
        match node.op:
            case "add" | "sub":
                return da.apply(node.op, db)
            case "mul":
                return da * b + a * db
            case "div":
                return (da - node * db) * (1.0 / b)
            case "neg":
                return -da
            case "select":
                return a.where(self._of(node.args[1]), db)
            case "variable":
                return da
            case "final":
                assert isinstance(da, State)
                return self._graph.final(da)
        return _SLOPES[node.op](a, node) * da
