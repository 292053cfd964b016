"""A flat graph of scalar operations, with loops. Equal expressions are one node."""

from __future__ import annotations

import hashlib
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

# What a value may depend on, as bits of `Node.free`. Each loop state has a bit of its own above these.
SUBJECT, DRAW, ROW = 1, 2, 4
MAX_NODES = 150_000

_BOOLEAN = {"lt", "le", "eq", "and", "or", "not"}
_FLAT = _BOOLEAN | {"floor", "detach", "load"}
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
    "detach": float,
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "floor", "log1p", "expm1")},
}


class Untraceable(Exception):
    """The function does something that the graph cannot express. The message says what."""


class Loop:
    """The loop over a subject's rows (no condition), or a `while` loop."""

    def __init__(self) -> None:
        self.condition: Node | None = None
        self.bits = 0


class Node:
    """One scalar, a number or a truth value.

    `free` has a bit for everything that must be known before it is computed, `moves` one for every variable in which
    it has a derivative, and `passes` counts the passes over the rows that come before it.
    """

    __slots__ = ("args", "boolean", "free", "graph", "index", "moves", "op", "passes", "payload")
    free: int
    moves: int
    passes: int

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], payload: Any = None) -> None:
        self.graph, self.op, self.args, self.payload = graph, op, args, payload
        self.boolean = op in _BOOLEAN or payload is True or payload is False
        free = moves = passes = 0
        for arg in args:
            free |= arg.free
            moves |= arg.moves
            if arg.passes > passes:
                passes = arg.passes
        self.free, self.moves, self.passes = free, 0 if op in _FLAT else moves, passes
        self.index = graph.size
        graph.size += 1
        if graph.size > MAX_NODES:
            raise Untraceable("its derivatives make too large a graph")

    def equals(self, number: float) -> bool:
        return self.op == "const" and self.payload == number

    def apply(self, op: str, *others: Operand) -> Node:
        return self.graph.make(op, self.number(), *(self.graph.lift(other).number() for other in others))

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
        # One reciprocal serves a value and all its derivatives. Data is divided exactly: floor(time / 24) must hold.
        return self * (1.0 / self.graph.lift(other)) if self.moves else self.apply("div", other)

    def __rtruediv__(self, other: float) -> Node:
        return self.graph.lift(other).apply("div", self)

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


class State(Node):
    """A number that a loop carries: `initial` before the first round, then `next`."""

    __slots__ = ("bit", "initial", "loop", "next")
    initial: Node
    next: Node

    def __init__(self, graph: Graph, loop: Loop) -> None:
        super().__init__(graph, "state", ())
        self.loop = loop
        self.bit = self.free = self.moves = graph.new_bit()
        loop.bits |= self.bit
        graph.states[self.bit] = self

    def close(self, initial: Node, following: Node) -> None:
        self.initial, self.next = initial.number(), following.number()
        self.graph.closed.append(self)


def bits(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest
        mask ^= lowest


class Graph:
    def __init__(self) -> None:
        self.size = 0
        self.least_rows = 1  # The graph holds only for a subject with this many.
        self.counts_rows = False  # Whether the user's own code asked how many there are.
        self.states: dict[int, State] = {}
        self.closed: list[State] = []
        self._known: dict[Any, Node] = {}
        self._last_bit = ROW
        self.rows = Loop()
        self.rows.bits = ROW
        self.zero, self.one = self.lift(0.0), self.lift(1.0)
        self.row = self.leaf("row", None, ROW | SUBJECT)
        self.n_rows = self.leaf("n_rows", None, SUBJECT)

    def new_bit(self) -> int:
        self._last_bit <<= 1
        return self._last_bit

    def lift(self, value: Operand) -> Node:
        if isinstance(value, Node):
            return value
        value = value if isinstance(value, bool) else float(value)
        key = repr(value)
        if key not in self._known:
            self._known[key] = Node(self, "const", (), value)
        return self._known[key]

    def leaf(self, op: str, payload: Any, free: int, moving: bool = False) -> Node:
        node = Node(self, op, (), payload)
        node.free, node.moves = free, self.new_bit() if moving else 0
        return node

    def variable(self, value: Node) -> Node:
        """The same value, as something to differentiate by."""
        node = Node(self, "variable", (value.number(),), self.new_bit())
        node.moves |= node.payload
        return node

    def load(self, column: int, row: Node) -> Node:
        node = self._intern("load", (row,), column)
        node.free |= SUBJECT
        return node

    def make(self, op: str, *args: Node) -> Node:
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
        return self._intern(op, args, None)

    def _intern(self, op: str, args: tuple[Node, ...], payload: Any) -> Node:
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
        if op == "neg" and a is self.zero:
            return a
        if op == "select":
            return (args[1] if a.payload else b) if a.op == "const" else b if args[1] is b else None
        if op in ("and", "or"):
            for constant, other in ((a, b), (b, a)):
                if constant.op == "const":
                    return other if constant.payload == (op == "and") else constant
        if (op, a.op) in (("log", "exp"), ("neg", "neg"), ("not", "not")):
            return a.args[0]
        if (op == "div" and b is self.one) or (op == "detach" and not a.moves) or (op == "abs" and a.op == "exp"):
            return a
        return None

    def carried(self, loop: Loop, needed: int) -> list[State]:
        """The states of a loop that must run to give those whose bits are in `needed`."""
        found: list[State] = []
        seen = ROW
        needed |= loop.condition.free if loop.condition else 0
        while pending := needed & loop.bits & ~seen:
            seen |= pending
            for bit in bits(pending):
                found.append(self.states[bit])
                needed |= self.states[bit].next.free
        return found

    def final(self, state: State) -> Node:
        """The value of a state when its loop has ended."""
        node = self._known.get(state)
        if node is None:
            loop = state.loop
            parts = [part for each in self.carried(loop, state.bit) for part in (each.initial, each.next)]
            inside = Node(self, "body", (*parts, loop.condition or self.n_rows))
            node = self._known[state] = Node(self, "final", (state,))
            node.free, node.passes = inside.free & ~loop.bits, inside.passes + (loop is self.rows)
        return node

    def accumulate(self, combine: Callable[[Node, Node], Node], start: Operand, value: Node) -> State:
        """A state that folds `value` over the rows."""
        state = State(self, self.rows)
        state.close(self.lift(start), combine(state, value))
        return state

    def at_row(self, node: Node, row: Node) -> Node:
        """A row's expression, read at another row."""
        if row is self.row:
            return node
        if node.free & self.rows.bits & ~ROW:
            # It builds up over the rows, so it cannot be computed out of turn: a state has to remember it.
            if not row.free & ~SUBJECT:
                return self.final(self.accumulate(lambda kept, value: self.row.eq(row).where(value, kept), 0.0, node))
            if row is self.row - 1.0:
                return self.accumulate(lambda _, value: value, 0.0, node)
        moved = {self.row: row}
        for each in reachable([node], lambda candidate: bool(candidate.free & self.rows.bits)):
            if each.op in ("state", "final", "variable"):
                raise Untraceable("it indexes or slices the rows of a value that builds up over the rows")
            args = [moved.get(arg, arg) for arg in each.args]
            if each.op == "load":
                moved[each] = self.load(each.payload, args[0])
            elif args:
                moved[each] = self.make(each.op, *args)
        return moved.get(node, node)


def _children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, State):
        if not hasattr(node, "next"):
            return ()
        return (node.initial, node.next, node.loop.condition) if node.loop.condition else (node.initial, node.next)
    return node.args


def reachable(roots: Iterable[Node], wanted: Callable[[Node], bool] = lambda node: True) -> list[Node]:
    """The wanted nodes that the roots need, through loops too, in order of creation."""
    seen: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in seen and wanted(node):
            seen.add(node)
            stack.extend(_children(node))
    return sorted(seen, key=operator.attrgetter("index"))


def fingerprint(roots: list[Node]) -> str:
    """Equal for two graphs only if they compute the same thing, constants included."""
    rows = [
        (node.index, node.op, node.payload, [child.index for child in _children(node)]) for node in reachable(roots)
    ]
    return hashlib.sha256(repr((rows, [root.index for root in roots])).encode()).hexdigest()
