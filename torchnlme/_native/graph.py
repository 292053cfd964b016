"""A flat graph of scalar operations, with loops. Equal expressions are one node.

A node belongs to the innermost loop whose values it needs, so whatever does not change in a loop is outside it.
"""

from __future__ import annotations

import hashlib
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, Literal

from .._errors import ModelError

MOST_NODES = 3_000_000  # A system of a thousand states has about a third of this.
ROWS = 1  # The bit of the loop over the rows, as it is traced.

_BOOLEAN = {"lt", "le", "eq", "and", "or", "not", "active"}
FLAT = _BOOLEAN | {"floor", "hold", "load", "entry"}  # These have no derivative.
_FOLD: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.not_,
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "floor", "log1p", "expm1", "fmod")},
}


class Untraceable(Exception):
    """The function does something that the graph cannot express. The message says what."""


class TooLarge(ModelError):
    """Plain torch would not finish either, so this is no reason to try it."""


class Loop:
    """A loop over a subject's rows, a `while` loop, or a "rewind", which revisits another's rounds from last to first.

    `bit` stands for it in `Node.free`; a loop's is higher than that of any loop around it. `free` has the bits of the
    loops whose values it needs. It goes on while `condition` holds, which for a rewind is its source's last record.
    """

    condition: Node

    def __init__(self, graph: Graph, kind: Literal["rows", "while", "rewind"], free: int = 0) -> None:
        self.kind, self.free, self.bit = kind, free, 1 << len(graph.loops)
        self.brief = False  # Whether it is known to end within a few cheap rounds.
        self.active = graph.leaf("active", self, self.bit)  # The lanes that take part in this round.
        graph.loops.append(self)


class Node:
    """One scalar, a number or a truth value.

    `free` has the bit of each loop whose values it needs, and `moves` says whether it can depend on an input. A payload
    of `EXACT` asks for the operation to be rounded just as torch rounds it.
    """

    __slots__ = ("args", "boolean", "free", "graph", "index", "moves", "op", "payload")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], payload: Any = None) -> None:
        self.graph, self.op, self.args, self.payload = graph, op, args, payload
        self.boolean: bool = op in _BOOLEAN or payload is True or payload is False
        free, moves = 0, False
        for arg in args:
            free |= arg.free
            moves |= arg.moves
        self.free: int = free
        self.moves: bool = moves
        self.index: int = graph.size
        graph.size += 1
        if graph.size > MOST_NODES:
            raise TooLarge(
                f"The model and its derivatives take more than {MOST_NODES:,} operations, which is the limit. "
                "Use fewer states or weights, and arithmetic on whole columns in place of a loop in Python."
            )

    @property
    def home(self) -> Loop | None:
        """The loop that computes it."""
        return self.graph.innermost(self.free)

    def equals(self, number: float) -> bool:
        return self.op == "const" and self.payload == number

    def apply(self, op: str, *others: Operand) -> Node:
        return self.graph.make(op, self.number(), *[self.graph.lift(other).number() for other in others])

    def number(self) -> Node:
        return self.where(1.0, 0.0) if self.boolean else self

    def truth(self) -> Node:
        return self if self.boolean else ~self.eq(0.0)

    def where(self, yes: Operand, no: Operand) -> Node:
        yes, no = self.graph.lift(yes), self.graph.lift(no)
        if yes.boolean and no.boolean:
            return (self & yes) | (~self & no)
        return self.graph.make("select", self.truth(), yes.number(), no.number())

    def eq(self, other: Operand) -> Node:
        return self.apply("eq", other)

    def __add__(self, other: Operand) -> Node:
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> Node:
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> Node:
        return self.graph.lift(other) - self

    def __mul__(self, other: Operand) -> Node:
        return self.apply("mul", other)

    def __truediv__(self, other: Operand) -> Node:
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> Node:
        return self.graph.lift(other) / self

    def __neg__(self) -> Node:
        return self.apply("neg")

    def __abs__(self) -> Node:
        return self.apply("abs")

    def __lt__(self, other: Operand) -> Node:
        return self.apply("lt", other)

    def __le__(self, other: Operand) -> Node:
        return self.apply("le", other)

    def __gt__(self, other: Operand) -> Node:
        return self.graph.lift(other).apply("lt", self)

    def __ge__(self, other: Operand) -> Node:
        return self.graph.lift(other).apply("le", self)

    def __and__(self, other: Node) -> Node:
        return self.graph.make("and", self.truth(), other.truth())

    def __or__(self, other: Node) -> Node:
        return self.graph.make("or", self.truth(), other.truth())

    def __invert__(self) -> Node:
        return self.graph.make("not", self.truth())

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Node | float
EXACT = "exact"


class State(Node):
    """A number that a loop carries: `initial` before the first round, then `next`.

    A running total that only its loop's end reads has `gains` instead. Each adds to it where a condition holds.
    """

    __slots__ = ("gains", "initial", "loop", "next")
    initial: Node
    next: Node

    def __init__(self, graph: Graph, loop: Loop, moves: bool = True) -> None:
        super().__init__(graph, "state", ())
        self.loop, self.free, self.moves = loop, loop.bit, moves
        self.gains: list[Node] = []

    def close(self, initial: Node, following: Node) -> None:
        self.initial, self.next = initial.number(), following.number()


class Graph:
    def __init__(self) -> None:
        self.size = 0
        self.loops: list[Loop] = []
        self._known: dict[Any, Node] = {}
        self.zero, self.one = self.lift(0.0), self.lift(1.0)
        self.n_rows = self.leaf("n_rows", None, 0)
        self.rows, self.row = self.over_rows()
        # What the tracer learns on the way.
        self.least_rows = 1  # The graph holds only for a subject with this many.
        self.leeway = 0.0  # The tolerance to which plain torch finds what the graph has exactly.
        self.counts_rows = False  # Whether the user's own code asked how many there are.
        self.edges: list[Node] = []  # Values at which the user's code jumps.

    def over_rows(self) -> tuple[Loop, Node]:
        """A new loop over the rows, and the number of its row."""
        loop = Loop(self, "rows")
        row = self.leaf("row", loop, loop.bit)
        loop.condition = row < self.n_rows
        return loop, row

    def innermost(self, free: int) -> Loop | None:
        return self.loops[free.bit_length() - 1] if free else None

    def lift(self, value: Operand) -> Node:
        if isinstance(value, Node):
            return value
        value = value if isinstance(value, bool) else float(value)
        key = repr(value)
        if key not in self._known:
            self._known[key] = Node(self, "const", (), value)
        return self._known[key]

    def leaf(self, op: str, payload: Any, free: int) -> Node:
        node = self.intern(op, (), payload)
        node.free = free
        return node

    def input(self, vector: int, index: Node) -> Node:
        """An element of one of the vectors that the function is given."""
        node = self.intern("input", (index,), vector)
        node.moves = True
        return node

    def product(self, matrix: Any, x: list[Node]) -> Node:
        """As in `matrices`. The matrix is of inputs."""
        node = self.intern("product", tuple(x), matrix)
        node.moves = True
        return node

    def variable(self, value: Node) -> Node:
        """The same value, as something to differentiate by."""
        node = Node(self, "variable", (value.number(),))
        node.moves = True
        return node

    def load(self, column: Any, row: Node) -> Node:
        return self.intern("load", (row,), column)

    def final(self, state: State) -> Node:
        """The value of a state when its loop has ended."""
        node = self.intern("final", (state,), None)
        node.free = state.loop.free
        return node

    def make(self, op: str, *args: Node, payload: Any = None) -> Node:
        if op in _FOLD and args[0].op == "const" and args[-1].op == "const":
            try:
                return self.lift(_FOLD[op](*(arg.payload for arg in args)))
            except (ArithmeticError, ValueError):
                pass  # The machine code gives the infinity or NaN.
        simpler = self._simplify(op, args)
        if simpler is not None:
            return simpler
        if op in ("add", "mul") and args[0].index > args[1].index:
            args = args[::-1]
        return self.intern(op, args, payload)

    def intern(self, op: str, args: tuple[Node, ...], payload: Any) -> Node:
        key = (op, args, payload)
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = Node(self, op, args, payload)
        return node

    def _simplify(self, op: str, args: tuple[Node, ...]) -> Node | None:
        a, b = args[0], args[-1]
        if op == "mul":
            if a is self.zero or b is self.zero:
                return self.zero
            return b if a is self.one else a if b is self.one else None
        if op == "add":
            return b if a is self.zero else a if b is self.zero else None
        if op == "sub":
            return a if b is self.zero else -b if a is self.zero else None
        if op == "select":
            if a.op == "const":
                return args[1] if a.payload else b
            return b if args[1] is b else None
        if op in ("and", "or"):
            for constant, other in ((a, b), (b, a)):
                if constant.op == "const":
                    return other if constant.payload == (op == "and") else constant
            return a if a is b else None
        if (op, a.op) in (("neg", "neg"), ("not", "not")) or ((op, a.op) == ("log", "exp") and a.moves):
            return a.args[0]
        if op in ("hold", "settled"):
            return None if a.moves else a
        if (op == "div" and b is self.one) or (op == "abs" and a.op == "exp") or (op == "neg" and a is self.zero):
            return a
        return None

    def accumulate(self, combine: Callable[[Node, Node], Node], start: Operand, value: Node) -> State:
        """A state that folds `value` over the rows."""
        state = State(self, self.rows, value.moves)
        state.close(self.lift(start), combine(state, value))
        return state

    def at_row(self, node: Node, row: Node) -> Node:
        """A row's expression, read at another row."""
        if row is self.row:
            return node
        parts = reachable([node], lambda part: bool(part.free & ROWS))
        if any(part.op in ("state", "final") for part in parts):
            # It builds up over the rows, so it cannot be computed out of turn: a state has to remember it.
            if not row.free:
                return self.final(self.accumulate(lambda kept, value: self.row.eq(row).where(value, kept), 0.0, node))
            if row is self.row - 1.0:
                return self.accumulate(lambda _, value: value, 0.0, node)
            raise Untraceable("it indexes or slices the rows of a value that builds up over the rows")
        moved = {self.row: row}
        for part in parts:
            if part.args:
                moved[part] = self.copy(part, [moved.get(arg, arg) for arg in part.args])
        self.edges += [moved[edge] for edge in self.edges if edge in moved]
        return moved.get(node, node)

    def copy(self, node: Node, args: list[Node]) -> Node:
        """The same operation on other operands."""
        if node.op == "input":
            return self.input(node.payload, *args)
        if node.op == "product":
            return self.product(node.payload, args)
        return self.make(node.op, *args, payload=node.payload)


def operands(node: Node) -> tuple[Node, ...]:
    """All that a node needs, through loops too. A loop that is still being traced has no condition yet."""
    if isinstance(node, State):
        if not hasattr(node, "next"):
            return ()
        own = node.initial, node.next, *node.gains
        return own if node.loop.kind == "rows" else (*own, node.loop.condition)
    return node.args


def reachable(
    roots: Iterable[Node],
    wanted: Callable[[Node], bool] = lambda node: True,
    needs: Callable[[Node], Iterable[Node]] = operands,
) -> list[Node]:
    """The wanted nodes that the roots need, in order of creation."""
    seen: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in seen and wanted(node):
            seen.add(node)
            stack.extend(needs(node))
    return sorted(seen, key=operator.attrgetter("index"))


def downstream(
    sources: Iterable[Node], among: Iterable[Node], needs: Callable[[Node], Iterable[Node]] = operands
) -> set[Node]:
    """The sources, and those nodes that depend on one."""
    users: dict[Node, list[Node]] = {}
    for node in among:
        for operand in needs(node):
            users.setdefault(operand, []).append(node)
    return set(reachable(sources, needs=lambda node: users.get(node, ())))


def fingerprint(roots: list[Node]) -> str:
    """Equal for two graphs only if they compute the same thing, constants included."""
    nodes = reachable(roots)
    rank = {node: number for number, node in enumerate(nodes)}
    rows = [(node.op, node.op != "row" and node.payload, [rank[each] for each in operands(node)]) for node in nodes]
    edges = [rank.get(edge) for edge in roots[0].graph.edges]
    return hashlib.sha256(repr((rows, edges, [rank[root] for root in roots])).encode()).hexdigest()
