"""The gradient of one node in the inputs, by reverse mode (Griewank and Walther 2008, chapter 3).

Its cost is a few times the function's, however many inputs there are. Each round of a loop leaves a record on a tape,
and a second loop, its rewind, reads the records from last to first.

Plain reverse mode turns a masked log(0) into NaN, as zero times infinity. So an adjoint here carries the conditions
under which it applies, and is made zero elsewhere only where it joins another.
"""

import operator
from collections.abc import Collection
from functools import reduce
from typing import NamedTuple

from .graph import Loop, Node, State, downstream, reachable
from .schedule import Block, arrange
from .slopes import chain, differentiable


class _Adjoint(NamedTuple):
    """`value` where all the conditions hold, and zero elsewhere."""

    value: Node
    conditions: tuple[Node, ...] = ()

    def spread(self, known: int = 0) -> Node:
        """The value in every lane, or in those where the first `known` conditions hold."""
        rest = self.conditions[known:]
        return reduce(operator.and_, rest).where(self.value, 0.0) if rest else self.value


def _grouped(terms: list[_Adjoint]) -> dict[tuple[Node, ...], Node]:
    groups: dict[tuple[Node, ...], Node] = {}
    for value, conditions in terms:
        groups[conditions] = groups[conditions] + value if conditions in groups else value
    return groups


def _total(terms: list[_Adjoint]) -> _Adjoint:
    if len(terms) == 1:
        return terms[0]
    groups = _grouped(terms)
    known = next((at for at, column in enumerate(zip(*groups)) if len(set(column)) > 1), min(map(len, groups)))
    common = next(iter(groups))[:known]
    value = reduce(operator.add, [_Adjoint(value, conditions).spread(known) for conditions, value in groups.items()])
    if common in groups:
        return _Adjoint(value, common)
    return _Adjoint(value, (*common, reduce(operator.or_, [reduce(operator.and_, each[known:]) for each in groups])))


Pending = dict[Node, list[_Adjoint]]


class _Sweep:
    def __init__(self, output: Node, vectors: Collection[int]) -> None:
        self.graph = output.graph
        needed = reachable([output], needs=differentiable)
        inputs = [node for node in needed if node.op == "input" and node.payload in vectors]
        inputs += [node for node in needed if node.op == "product" and node.payload.vector in vectors]
        self.vectors = vectors
        self.moving = downstream(inputs, needed, differentiable)
        self.rewinds: dict[Loop, Loop] = {}
        self.on_elements: dict[Node, dict[int, _Adjoint]] = {}  # For each product, by row.
        self.found: list[tuple[int, Node, Node]] = []

    def value(self, node: Node) -> Node:
        """A value of the forward pass, as the rewind of its loop reads it from the tape."""
        if node.home is None:
            return node
        recalled = self.graph.intern("recall", (node,), None)
        recalled.free, recalled.boolean = self.rewinds[node.home].bit, node.boolean
        return recalled

    def add(self, pending: Pending, node: Node, adjoint: _Adjoint) -> None:
        if node in self.moving:
            pending.setdefault(node, []).append(adjoint)

    def sweep(self, block: Block, pending: Pending) -> None:
        """Pass the adjoints of a block's nodes back to its states, and to the nodes outside it."""
        for item in reversed(block.items):
            if isinstance(item, Block):
                self._rewind(item, pending)
            elif item in self.on_elements:
                self._through_product(item, self.on_elements.pop(item), pending)
            elif item in pending and item.op != "final":
                self._propagate(item, _total(pending.pop(item)), pending)

    def _propagate(self, node: Node, adjoint: _Adjoint, pending: Pending) -> None:
        if node.op == "input":
            self.found.append((node.payload, self.value(node.args[0]), adjoint.spread()))
        elif node.op == "element":
            self.on_elements.setdefault(node.args[0], {})[node.payload] = adjoint
        elif node.op == "select":
            chosen = self.value(node.args[0])
            for arm, condition in zip(node.args[1:], (chosen, ~chosen)):
                new = () if condition in adjoint.conditions else (condition,)
                self.add(pending, arm, _Adjoint(adjoint.value, adjoint.conditions + new))
        else:
            for position, arg in enumerate(differentiable(node)):
                if arg in self.moving:
                    self.add(pending, arg, adjoint._replace(value=chain(node, position, adjoint.value, self.value)))

    def _through_product(self, node: Node, adjoints: dict[int, _Adjoint], pending: Pending) -> None:
        """For y = W x, the adjoint of x is W' times that of y, and the adjoint of W is their outer product."""
        graph, matrix = self.graph, node.payload
        conditions = _total([each._replace(value=graph.zero) for each in adjoints.values()]).conditions
        on_y = [graph.zero] * matrix.rows
        for row, adjoint in adjoints.items():
            on_y[row] = adjoint.value if adjoint.conditions == conditions else adjoint.spread()
        for arg, on_x in zip(node.args, matrix.transposed.times(on_y)):
            self.add(pending, arg, _Adjoint(on_x, conditions))
        if matrix.vector in self.vectors:
            applies = reduce(operator.and_, conditions, graph.lift(True))
            outer = Node(graph, "outer", (applies, *on_y, *map(self.value, node.args)), matrix)
            self.found.append((matrix.vector, graph.zero, outer))

    def _rewind(self, block: Block, outside: Pending) -> None:
        graph, loop = self.graph, block.loop
        assert loop is not None
        states = [state for state in block.states if state in self.moving]
        if not states:
            return
        around = graph.innermost(loop.free)
        rewind = Loop(graph, "rewind", 0 if around is None else self.rewinds[around].bit | self.rewinds[around].free)
        rewind.condition = self.value(graph.leaf("last", loop, loop.free))
        self.rewinds[loop] = rewind
        adjoints = {state: State(graph, rewind) for state in states}
        active, inside = self.value(loop.active), Pending()
        # A lane whose result is not used may hold NaN. The rows' loop serves unrelated sums, so each is asked alone.
        used = {state: ~adjoint.eq(0.0) for state, adjoint in adjoints.items()}
        any_used = reduce(operator.or_, used.values())
        for state, adjoint in adjoints.items():
            self.add(inside, state.next, _Adjoint(adjoint, (active, used[state] if loop.kind == "rows" else any_used)))
        self.sweep(block, inside)
        for state, adjoint in adjoints.items():
            before = _total(inside.pop(state, [_Adjoint(graph.zero)])).spread()
            after = _total(outside.pop(graph.final(state), [_Adjoint(graph.zero)])).spread()
            adjoint.close(after, active.where(before, adjoint))
            self._hand_out(outside, state.initial, adjoint)
        for node, terms in inside.items():  # What is left are the values that the loop took from outside.
            total = State(graph, rewind)
            total.close(graph.zero, total)
            for conditions, value in _grouped(terms).items():
                total.gains.append(Node(graph, "gain", (reduce(operator.and_, conditions), value, total)))
            self._hand_out(outside, node, total)

    def _hand_out(self, outside: Pending, node: Node, state: State) -> None:
        result = self.graph.final(state)
        self.add(outside, node, _Adjoint(result, (~result.eq(0.0),)))


def reverse(output: Node, vectors: Collection[int]) -> list[tuple[int, Node, Node]]:
    """The terms of the gradient in these input vectors: for each, the vector, the index in it, and what to add there.

    The graph must have been lowered. A term may lie in a loop, and is then added in every round. An "outer" term is
    added to a whole matrix, where its first operand holds.
    """
    sweep, pending = _Sweep(output, vectors), Pending()
    sweep.add(pending, output, _Adjoint(output.graph.one))
    sweep.sweep(arrange([output]), pending)
    return sweep.found
