"""From a traced graph to one whose loops and operations are those that will run.

A trace has one loop over the rows, and says what to compute but not how exactly. Here that loop becomes one for each
pass that the rows need, and arithmetic is made faster wherever no jump depends on its last bit.
"""

from .graph import EXACT, ROWS, Graph, Loop, Node, State, downstream, reachable

# Marking an edge's operands stops at these. A loop's result, or the exponential of a parameter, has no exact value.
_INEXACT = {"state", "final", "hold", "settled"}
_IDENTITIES = {"hold", "settled", "variable"}


def _exact_nodes(graph: Graph) -> set[Node]:
    """Those that decide on which side of a jump a value falls, as in `log10(dose) >= 3`."""
    return set(reachable(graph.edges, lambda node: node.op not in _INEXACT and not (node.op == "exp" and node.moves)))


def _passes(nodes: list[Node]) -> list[list[Node]]:
    """The results of the loop over the rows, in groups such that each needs only those before it."""
    pending = [node for node in nodes if node.op == "final" and node.args[0].free == ROWS]
    groups = []
    while pending:
        late = downstream(pending, nodes)
        groups.append([final for final in pending if final.args[0] not in late])
        pending = [final for final in pending if final.args[0] in late]
    return groups


class _Lowering:
    def __init__(self, old: Graph) -> None:
        self.old, self.new = old, Graph()
        self.exact = _exact_nodes(old)
        self.copies: dict[Node, Node] = {}
        self.loops: dict[int, Loop] = {}  # By the bit of the original.
        self.by_row = ROWS  # The bits of the row loop and of every loop inside it.
        for loop in old.loops:
            if loop.free & self.by_row:
                self.by_row |= loop.bit

    def copy(self, roots: list[Node]) -> Node:
        """Copy what the roots need, as one more pass over the rows. Gives the number of that pass's row."""
        self.copies = {node: copy for node, copy in self.copies.items() if not node.free & self.by_row}
        nodes = reachable(roots, lambda node: node not in self.copies)
        states = [node for node in nodes if isinstance(node, State)]
        rows, row = self.new.over_rows()
        loops = self.loops = {bit: copy for bit, copy in self.loops.items() if not bit & self.by_row} | {ROWS: rows}
        for loop in sorted({state.loop for state in states}, key=lambda loop: loop.bit):
            if loop.bit not in loops:
                free = sum(copy.bit for bit, copy in loops.items() if bit & loop.free)
                loops[loop.bit] = Loop(self.new, "while", free)
        for node in nodes:
            if isinstance(node, State):
                self.copies[node] = State(self.new, loops[node.loop.bit], node.moves)
            else:
                self.copies[node] = row if node.op == "row" else self._operation(node)
        for state in states:
            copy = self.copies[state]
            assert isinstance(copy, State)
            copy.close(self.copies[state.initial], self.copies[state.next])
            if state.loop.kind == "while":
                copy.loop.condition = self.copies[state.loop.condition]
        return row

    def _operation(self, node: Node) -> Node:
        new, op = self.new, node.op
        args = [self.copies[arg] for arg in node.args]
        exact = node in self.exact
        if op == "const":
            return new.lift(node.payload)
        if op == "n_rows":
            return new.n_rows
        if op == "final":
            assert isinstance(args[0], State)
            return new.final(args[0])
        if op == "hold":
            return new.make(op, *args)
        if op in _IDENTITIES or (op == "rounded" and not exact):
            return args[0]
        if op == "rounded" and not node.moves:
            args[0] = new.zero  # The quick form would only serve derivatives.
        if op == "div" and args[0].moves and not exact:
            return args[0] * (1.0 / args[1])  # One reciprocal serves every round of a loop, and the derivatives.
        if exact and node.payload is None:
            return new.make(op, *args, payload=EXACT)
        return new.copy(node, args)


def lower(outputs: list[Node]) -> tuple[list[Node], Node]:
    """The outputs in a new graph, and the number of the row for those that have a value on each."""
    lowering = _Lowering(outputs[0].graph)
    for finals in _passes(reachable(outputs)):
        lowering.copy(finals)
    row = lowering.copy(outputs)
    return [lowering.copies[output] for output in outputs], row
